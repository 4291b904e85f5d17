"""Pooling several coefficients, lag effects and curves, with moderators."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsexposure as tx
from tests.support import REFERENCE

METAFOR = json.loads((REFERENCE / "pooling.json").read_text())
THETA, S, LATITUDE = (np.array(METAFOR[key]) for key in ("coefficients", "covariances", "latitude"))
OPTIONS = {"by": "city", "exposure": "pm10", "cov_type": "model"}


@pytest.mark.parametrize("key", ["plain", "by_latitude"])
def test_several_coefficients_equal_metafor(key):
    expected = METAFOR[key]
    pooled = tx.pool_coefficients(THETA, S, LATITUDE if key == "by_latitude" else None)
    pooled = pickle.loads(pickle.dumps(pooled))
    assert_allclose(pooled.params, expected["params"], atol=1e-5)
    assert_allclose(pooled.bse, expected["bse"], rtol=1e-4)
    assert_allclose(pooled.between, expected["between"], atol=1e-5)
    assert (pooled.q, pooled.q_df) == pytest.approx((expected["q"], expected["q_df"]))
    assert pooled.i2 == pytest.approx(1 - expected["q_df"] / expected["q"])


def test_one_effect_on_a_moderator_equals_metafor():
    expected = METAFOR["first_by_latitude"]
    effects = {
        f"c{at}": tx.Effect.wald(THETA[at, 0], S[at, 0, 0] ** 0.5, per=1, exposure="x")
        for at in range(20)
    }
    pooled = tx.pool(effects, moderators=pd.Series(LATITUDE, list(effects), name="lat")[::-1])
    assert list(pooled.params.index) == ["x", "x:lat"]
    found = (
        pooled.params,
        pooled.bse,
        pooled.tau2,
        pooled.i2,
        pooled.q,
        pooled.moderation().statistic,
    )
    for ours, key in zip(found, ("params", "bse", "tau2", "i2", "q", "moderation"), strict=True):
        assert_allclose(ours, expected[key], rtol=1e-7)
    effect, new = (ask(1, moderators={"lat": 40}) for ask in (pooled.effect, pooled.prediction))
    assert_allclose([effect.estimate, effect.se], expected["at_40"])
    assert_allclose(np.log([new.lower, new.upper]), expected["prediction"])
    assert_allclose(pooled.cities(1)["shrunken_beta"], expected["shrunken"])
    assert_allclose(pooled.cities(1)["shrunken_se"], expected["shrunken_se"])


def test_units_and_ways_of_writing_change_nothing():
    plain, cities = tx.pool_coefficients(THETA, S, LATITUDE), [f"c{at}" for at in range(20)]
    columns, rows = np.triu_indices(3)
    units = np.array([1e-6, 1, 1e4])
    triangles = pd.DataFrame((S * np.outer(units, units))[:, rows, columns], cities)
    pooled = tx.pool_coefficients(
        pd.DataFrame(THETA * units, cities, list("abc")),
        triangles[::-1],
        dict(zip(cities, LATITUDE, strict=True)),
    )
    assert list(pooled.params.index[2:4]) == ["c", "a:moderator"]
    assert_allclose(pooled.params / np.tile(units, 2), plain.params, atol=1e-6)


def test_alike_cities_have_nothing_between_them():
    pooled = tx.pool_coefficients(0.1 * (THETA - THETA.mean(axis=0)), S)
    fixed = tx.pool_coefficients(0.1 * (THETA - THETA.mean(axis=0)), S, method="fixed")
    assert np.abs(pooled.between).max() < 1e-9
    assert_allclose(pooled.bse, fixed.bse, rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((THETA, S[:, :2, :2]), r"must have the shape \(20, 3, 3\) or \(20, 6\)"),
        (
            (THETA, S * np.where(np.arange(20) == 4, -1, 1)[:, None, None]),
            "positive definite; see 5",
        ),
        ((THETA, np.tril(S)), "symmetric"),
        ((THETA, S, np.where(LATITUDE[2] == LATITUDE, np.nan, LATITUDE)), "no value for 3"),
        ((THETA, S, np.ones(20)), "the same in every city"),
        ((THETA, S, {"a": LATITUDE, "b": 2 * LATITUDE}), "'b' is collinear"),
        ((THETA, S, {"name": list("abcdefghijklmnopqrst")}), "too many for 20 cities"),
        ((THETA, S, LATITUDE[:15]), "15 rows, for 20 cities"),
    ],
    ids=range(8),
)
def test_bad_first_stage_results_are_refused(arguments, message):
    with pytest.raises(tx.DataError, match=message):
        tx.pool_coefficients(*arguments)


@pytest.fixture(scope="module")
def cities():
    frames = [
        tx.simulate_series(
            500, baseline=100, correlation="ar", co_pollutant=0.4, seed=k,
            curve=lambda x, k=k: (0.05 + 0.03 * k) * np.log(x),
        ).assign(city=f"c{k}", warm=np.arange(500) % 100 < 50)
        for k in range(6)
    ]  # fmt: skip
    return pd.concat(frames)


def test_curves_pool_on_knots_from_all_cities(cities):
    lag = tx.DistributedLag(0, 2, degree=1)
    fits = tx.fit_many("asthma ~ 1", cities, shape=tx.Spline(3), lag=lag, **OPTIONS)
    knots = fits["c0"].model.shape.knots
    assert_allclose(knots, cities["pm10"].quantile([1 / 3, 2 / 3]))
    pooled = pickle.loads(pickle.dumps(tx.pool(fits)))

    # Three levels fix a curve of three coefficients, and REML does not depend on the basis.
    def pool_by_hand(weights):
        spline = fits["c0"].model.shape._functions().relative_to(25)(np.array([15.0, 40, 60])).T
        rows = np.kron(spline, weights)
        first = [
            (rows @ each.params[1:], rows @ each.cov_params().iloc[1:, 1:] @ rows.T)
            for each in fits.values()
        ]
        return tx.pool_coefficients(*zip(*first, strict=True))

    for one_lag, weights in ((None, lag.basis().sum(axis=0)), (1, lag.basis()[1])):
        curve, expected = pooled.curve([15, 40, 60], 25, one_lag), pool_by_hand(weights)
        assert_allclose(curve["estimate"], expected.params, atol=1e-6)
        assert_allclose(curve["se"], expected.bse, rtol=1e-4)
    assert pooled.effect(at=60, reference=25).ratio == pytest.approx(
        pooled.curve(60, 25)["ratio"][0]
    )
    own = pooled.cities(at=60, reference=25).set_index("city")["ratio"]
    assert own["c2"] == pytest.approx(fits["c2"].effect(at=60, reference=25).ratio)
    assert pooled.linearity().df == 2
    assert "at 3" in pooled.summary()
    with pytest.raises(tx.OptionError, match="is a curve"):
        pooled.effect(10)


def test_lag_effects_pool_together_and_the_effect_is_as_before(cities):
    fits = tx.fit_many("asthma ~ 1", cities, lag=tx.DistributedLag(0, 2), **OPTIONS)
    pooled = tx.pool(fits)
    expected = tx.pool_coefficients(
        [each.params[1:] for each in fits.values()],
        [each.cov_params().iloc[1:, 1:] for each in fits.values()],
    )
    assert_allclose(pooled.lag_effects(1)["estimate"], expected.params, atol=1e-8)
    assert_allclose(pooled.lag_effects(10)["se"], 10 * expected.bse, rtol=1e-5)
    of_effects = tx.pool([each.effect() for each in fits.values()])
    assert str(pooled.effect()) == str(of_effects.effect())
    with pytest.raises(tx.OptionError, match="single effects"):
        of_effects.lag_effects()


def test_cities_on_different_bases_are_refused_with_the_cause(cities):
    fits = {
        name: tx.DailyCountModel("asthma ~ 1", city, exposure="pm10", shape=tx.Spline(3)).fit()
        for name, city in cities.groupby("city")
    }
    with pytest.raises(tx.DataError, match="one basis, but c0 has a natural spline with knots at"):
        tx.pool(fits)
    assert "at 50 against 20" in str(
        tx.pool([each.effect(at=50, reference=20) for each in fits.values()]).effect()
    )
    with pytest.raises(tx.DataError, match="different levels"):
        tx.pool([fits["c0"].effect(at=50, reference=20), fits["c1"].effect(at=50, reference=30)])


def test_each_pollutant_and_group_is_pooled_by_name(cities):
    options = OPTIONS | {"exposure": ["pm10", "no2"], "modifier": "warm"}
    errors = {"pm10": tx.MonitorError(0.05), "no2": None}
    fits = tx.fit_many("asthma ~ 1", cities, error=errors, **options)
    with pytest.raises(tx.OptionError, match="several pollutants"):
        tx.pool(fits)
    effect = tx.pool(fits, exposure="no2", group=True).effect()
    assert str(effect) == str(
        tx.pool([each.effect(exposure="no2", group=True) for each in fits.values()]).effect()
    )
    table = tx.pooled_sensitivity("asthma ~ 1", cities, [0, 0.05], error=errors, **options)
    assert table.iloc[-1][["exposure", "group", "ratio"]].tolist() == [
        "no2",
        True,
        pytest.approx(effect.ratio),
    ]
    assert len(fits.tidy()) == 24


def test_moderators_are_matched_by_name_and_plain_values_by_position(cities):
    codes = {"c0": 3, "c1": 1, "c2": 0, "c3": 5, "c4": 2, "c5": 4}
    fits = tx.fit_many("asthma ~ 1", cities.assign(city=cities["city"].map(codes)), **OPTIONS)
    values = [30, 33, 41, 42, 50, 58]
    by_code = dict(zip(fits, values, strict=True))
    expected = tx.pool(list(fits.values()), moderators=values).params
    for given in (values, {"x": values}, by_code, pd.Series(by_code).sort_index()):
        assert_allclose(tx.pool(fits, moderators=given).params, expected)
    del by_code[5]
    with pytest.raises(tx.DataError, match="no row for 5"):
        tx.pool(fits, moderators=by_code)
    table = tx.pooled_sensitivity("asthma ~ 1", cities, [0], moderators=values, **OPTIONS)
    assert table["ratio"][0] == pytest.approx(tx.pool(fits, moderators=values).effect().ratio)


def test_names_that_cannot_be_matched_are_refused_or_told():
    names = [f"c{at}" for at in range(20)]
    pooled = tx.pool_coefficients(THETA, S, pd.Series(LATITUDE, names))
    assert "taken in their own order: c0, c1" in pooled.notes[0]
    with pytest.raises(tx.DataError, match="coefficients' cities; see c0"):
        tx.pool_coefficients(
            pd.Series(THETA[:, 0], names), pd.Series(S[:, 0, 0], ["C0", *names[1:]])
        )


def test_a_factor_among_the_moderators_is_given_by_its_level():
    region = np.array(["north", "south", "west", "north"] * 5)
    pooled = tx.pool_coefficients(THETA, S, {"region": region}, method="fixed")
    for level in ("north", "west"):
        alone = tx.pool_coefficients(THETA[region == level], S[region == level], method="fixed")
        assert_allclose(pooled.predict({"region": level})[0], alone.params)
    assert pooled.moderation("region").df == 6
    with pytest.raises(tx.OptionError, match="must be one of 'north', 'south', 'west'"):
        pooled.predict({"region": "east"})


def test_shrunken_coefficients_minimise_each_citys_penalised_squares():
    pooled = tx.pool_coefficients(THETA, S)
    spreads, axes = np.linalg.eigh(pooled.between)
    root, mean = axes * np.sqrt(spreads.clip(0)), pooled.params.to_numpy()
    for own, cov, found in zip(THETA, S, pooled.shrunken().to_numpy(), strict=True):
        # The city is at mean + root @ u, where u is standard normal.
        whiten = np.linalg.inv(np.linalg.cholesky(cov))
        design = np.vstack([whiten @ root, np.eye(len(mean))])
        u = np.linalg.lstsq(design, np.append(whiten @ (own - mean), 0 * mean), rcond=None)[0]
        assert_allclose(found, mean + root @ u, atol=1e-9)
