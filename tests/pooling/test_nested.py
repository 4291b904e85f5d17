"""Cities within groups, against metafor, dense matrices and mixmeta."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import tsexposure as tx
from tests.support import REFERENCE, shared

METAFOR = json.loads((REFERENCE / "pooling.json").read_text())
THETA, S, LATITUDE, GROUP = (
    np.array(METAFOR[key]) for key in ("nested", "covariances", "latitude", "group")
)


@pytest.fixture(scope="module")
def pooled():
    return tx.pool_coefficients(THETA, S, LATITUDE, within=GROUP)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_several_coefficients_equal_metafor(method):
    expected = METAFOR[method]
    found = tx.pool_coefficients(THETA, S, LATITUDE, within=GROUP, method=method)
    found = pickle.loads(pickle.dumps(found))
    for name in ("params", "bse", "between", "between_groups", "llf", "aic"):
        assert_allclose(getattr(found, name), expected[name], atol=1e-4, err_msg=name)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_one_effect_its_groups_and_its_tests_equal_metafor(method):
    expected = METAFOR[method]["first"]
    effects = [
        tx.Effect.wald(y, v**0.5, per=1, exposure="x")
        for y, v in zip(THETA[:, 0], S[:, 0, 0], strict=True)
    ]
    found = tx.pool(effects, moderators=LATITUDE, within=GROUP, method=method)
    groups = found.groups(1).sort_values("group")
    ours = {
        "params": found.params,
        "bse": found.bse,
        "variances": [found.tau2_groups, found.tau2],
        "llf": found.llf,
        "wald": found.moderation().statistic,
        "deviation": groups["deviation"],
        "deviation_se": groups["deviation_se"],
    }
    for name, value in ours.items():
        assert_allclose(value, expected[name], rtol=2e-4, err_msg=name)
    ratio = found.moderation(test="lr").statistic  # which is ML's under either method
    assert ratio == pytest.approx(METAFOR["ml"]["first"]["lr"], rel=1e-5)
    new, mean = found.prediction(1), found.effect(1)
    assert new.se**2 == pytest.approx(mean.se**2 + sum(expected["variances"]), rel=1e-4)


def dense_predictions(pooled, *, cities):
    """The BLUPs of the cities or of their groups, and the covariance of all of their errors."""
    x = np.kron(np.column_stack([np.ones(20), LATITUDE]), np.eye(3))
    of_groups = np.kron(np.equal.outer(GROUP, GROUP), pooled.between_groups)
    of_both = of_groups + np.kron(np.eye(20), pooled.between)
    inverse, own = np.linalg.inv(of_both + block_diag(*S)), of_both if cities else of_groups
    cov = np.linalg.inv(x.T @ inverse @ x)
    mean = x @ cov @ x.T @ inverse @ THETA.ravel()
    moves = x - own @ inverse @ x
    values = mean + own @ inverse @ (THETA.ravel() - mean)
    return values.reshape(20, 3), own - own @ inverse @ own + moves @ cov @ moves.T


@pytest.mark.parametrize("groups", [False, True])
def test_shrunken_estimates_and_their_covariances_are_the_dense_ones(pooled, groups):
    values, cov = dense_predictions(pooled, cities=not groups)
    assert_allclose(pooled.shrunken(groups=groups), values, atol=1e-10)
    blocks = np.einsum("iaib->iab", cov.reshape(20, 3, 20, 3))
    assert_allclose(pooled.shrunken_cov(groups=groups), blocks, atol=1e-10)


def test_the_cities_draws_are_joint():
    pooled = tx.pool_coefficients(THETA, S, LATITUDE, within=GROUP)
    values, cov = dense_predictions(pooled, cities=True)
    drawn = np.vstack(list(pooled._fit.shrunken_draws(np.random.default_rng(0), 200_000)))
    sd = np.sqrt(cov.diagonal())
    assert_allclose(drawn.mean(axis=1) / sd, values.ravel() / sd, atol=0.01)
    assert_allclose(np.cov(drawn) / np.outer(sd, sd), cov / np.outer(sd, sd), atol=0.012)
    assert np.abs(cov / np.outer(sd, sd))[:3, 3:].max() > 0.05  # so that it could tell


def test_the_weights_give_the_mean():
    found = tx.pool_coefficients(THETA[:, 0], S[:, 0, 0], within=GROUP)
    cities = found.cities()
    assert cities["weight"] @ cities["beta"] == pytest.approx(found.params.item())
    assert list(cities["group"]) == list(GROUP)


@given(st.permutations(range(20)), st.floats(-6, 4))
def test_neither_the_order_nor_the_unit_matters(order, power):
    plain, unit = tx.pool_coefficients(THETA[:, 0], S[:, 0, 0], within=GROUP), 10**power
    moved = tx.pool_coefficients(
        unit * THETA[order, 0], unit**2 * S[order, 0, 0], within=GROUP[order]
    )
    assert_allclose(moved.conf_int() / unit, plain.conf_int(), rtol=1e-5)


def test_an_effect_is_of_a_coefficient_or_of_two_rows_of_a_basis(pooled):
    mean, cov = pooled.predict()
    assert pooled.effect(2, at="coef2").estimate == pytest.approx(2 * mean["coef2"])
    effect, weights = pooled.effect(at=[1, 0.5, 0], reference=[0, 0, 1]), np.array([1, 0.5, -1])
    assert [effect.estimate, effect.se**2] == pytest.approx(
        [weights @ mean, weights @ cov @ weights]
    )
    for asked, message in (({}, "3 coefficients. Name one"), ({"at": [1, 2]}, "each of the 3")):
        with pytest.raises(tx.OptionError, match=message):
            pooled.effect(**asked)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"within": ["a"] * 20}, "in one group, a"),
        ({"within": range(20)}, "Every group has a single city"),
        ({"within": [None, *GROUP[1:]]}, "needs a group, but there is none for 1\\."),
        ({"within": [*map(str, GROUP[1:]), " "]}, "there is none for 20"),
        ({"within": GROUP[1:]}, "within= have 19 rows, for 20"),
        ({"within": "country"}, "not a column's name"),
        ({"within": GROUP, "method": "fixed"}, "no variance between groups"),
        ({"within": GROUP, "moderators": GROUP.astype(str)}, "span the groups' indicators"),
        ({"within": GROUP > 2, "moderators": 0.1 + 0.7 * (GROUP > 2)}, "span the groups'"),
        (
            {"within": [0, *range(19)], "moderators": LATITUDE},
            "every difference between the cities",
        ),
    ],
)
def test_groups_that_cannot_be_estimated_are_refused(options, message):
    with pytest.raises(tx.TsExposureError, match=message):
        tx.pool_coefficients(THETA, S, **options)


def test_a_moderator_of_the_groups_is_allowed_while_it_leaves_room():
    assert tx.pool_coefficients(THETA[:, 0], S[:, 0, 0], GROUP * 1.0, within=GROUP).between_groups


@pytest.mark.parametrize(
    ("values", "zero"),
    [([0, 0, 5, 5, 9, 9], "the cities of a group"), ([0, 5, 5, 0, 1, 4], "between groups")],
)
def test_a_variance_at_its_boundary_is_zero_and_gets_a_note(values, zero):
    found = tx.pool_coefficients(values, [0.1] * 6, within=list("aabbcc"))
    (note,) = (each for each in found.notes if "boundary" in each)
    assert zero in note
    assert (found.between.item() == 0) != (found.between_groups.item() == 0)


def of_the_reference(key):
    method = key.partition("_")[2]
    if key.startswith("mcc"):
        data = pd.read_csv(shared("series/mcc_pm25.csv"))
        given, within, names = (data[["coef"]], data["v"]), data["country"], ["pc1", "pc2", "lpmci"]
    else:
        data = pd.read_csv(shared("series/us_heat_coefficients.csv"))
        given = data.filter(like="coef"), data.filter(like="vcov")
        within, names = data["lat"].clip(28, 44) // 2, ["lat"]
    moderators = data[names] if method == "ml" else None
    return tx.pool_coefficients(*given, moderators, within=within, method=method), names[-1]


@pytest.mark.parametrize("key", ["mcc_reml", "mcc_ml", "us_reml", "us_ml"])
def test_real_cities_equal_mixmeta(key):
    expected = json.loads(shared("series/reference_pooling.json").read_text())[key]
    (found, last), exact = of_the_reference(key), expected["exact"]
    assert_allclose((found.params - expected["coef"]) / found.bse, 0, atol=0.01)
    assert_allclose(found.bse, expected["se"], rtol=0.01)
    assert [found.llf, found.aic] == pytest.approx([expected["loglik"], expected["aic"]], abs=0.001)
    assert_allclose(
        [found.q, found.q_df, found.i2], [expected[n] for n in ("q", "q_df", "i2")], 1e-5
    )
    theirs = np.array([expected["psi_inner"], expected["psi_outer"]])
    assert_allclose([found.between, found.between_groups], theirs, atol=0.001 * theirs.sum(0).max())
    rows = np.array(expected["rows_from_1"]) - 1
    for groups, values, se in (
        (False, expected["mixmeta_inner"]["blup"], exact["inner_se"]),
        (True, exact["outer_blup"], exact["outer_se"]),
    ):
        assert_allclose(
            (found.shrunken(groups=groups).to_numpy()[rows] - values) / se, 0, atol=0.01
        )
        assert_allclose(found.shrunken_cov(groups=groups)[rows].diagonal(0, 1, 2) ** 0.5, se, 0.01)
    if "lr_last_moderator" in expected:
        wald, ratio = (found.moderation(last, test=test).statistic for test in ("wald", "lr"))
        assert wald == pytest.approx(expected["wald_last_moderator"], rel=0.001)
        assert ratio == pytest.approx(expected["lr_last_moderator"], abs=0.001)
    if ranef := expected.get("metafor_outer_deviation"):
        groups = found.groups().set_index("group").loc[ranef["group"]]
        assert_allclose((groups["deviation"] - ranef["blup"]) / ranef["se"], 0, atol=0.01)
        assert_allclose(groups["deviation_se"], ranef["se"], rtol=0.01)
