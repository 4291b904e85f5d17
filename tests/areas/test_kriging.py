import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import null_space
from scipy.spatial.distance import cdist

import tsexposure as tx
from tests.support import REFERENCE
from tsexposure.studies import _convolution


@pytest.fixture
def london():
    return _convolution.simulate(1, np.random.default_rng(3))


@pytest.mark.parametrize("nugget", [0, 0.2])
def test_the_field_maximises_reml_and_predicts_by_conditioning(nugget):
    rng = np.random.default_rng(1)
    points = rng.uniform(0, 20, (45, 2))
    logs = rng.multivariate_normal(np.ones(45), 0.3 * np.exp(-0.3 * cdist(points, points)))
    frame = pd.DataFrame(points, columns=["x", "y"]).assign(no2=np.exp(logs))
    field = tx.Field(frame[:40], value="no2", nugget=nugget)

    def cov(variance, decay):
        return variance * (
            (1 - nugget) * np.exp(-decay * cdist(points, points))
            + nugget * np.diag(np.arange(45) < 40)
        )

    def reml(variance, decay):
        contrasts = null_space(np.ones((1, 40)))
        return stats.multivariate_normal.logpdf(
            logs[:40] @ contrasts, cov=contrasts.T @ cov(variance, decay)[:40, :40] @ contrasts
        )

    for by_variance, by_decay in ((1.02, 1), (0.98, 1), (1, 1.2), (1, 0.8)):
        assert reml(field.variance, field.decay) > reml(
            field.variance * by_variance, field.decay * by_decay
        )
    whole = cov(field.variance, field.decay)
    gain = np.linalg.solve(whole[:40, :40], whole[:40, 40:]).T
    mean, variance = (
        field.mean + gain @ (logs[:40] - field.mean),
        np.diag(whole[40:, 40:] - gain @ whole[:40, 40:]),
    )
    assert_allclose(
        field.predict(frame[40:]).T, [mean, variance, np.exp(mean + variance / 2)], rtol=1e-6
    )


def test_degrees_give_the_same_field_as_kilometres(london):
    def degrees(frame):
        return frame.assign(
            x=frame["x"] / 111.2 / np.cos(np.radians(51.5)), y=51.365 + frame["y"] / 111.2
        )

    monitors, districts = london
    flat, round_ = (
        tx.Field(monitors, value="value"),
        tx.Field(degrees(monitors), value="value", degrees=True),
    )
    assert_allclose(
        round_.predict(degrees(districts))["mean"], flat.predict(districts)["mean"], rtol=0.01
    )


def test_a_kriged_fit_says_so_and_its_bootstrap_is_wider(london):
    monitors, districts = london
    near = districts[districts["distance"] < 0.6]
    areas = near.groupby("area", as_index=False)[["cases", "people"]].sum()
    exposure = tx.SubAreas(
        near, value=tx.Field(monitors, value="value", cap=_convolution.CAP), population="people"
    )
    with pytest.warns(tx.TsExposureWarning, match="about 70%"):
        result = tx.AreaModel("cases ~ 1", areas, area="area", exposure=exposure).fit()
    plain, carried, again = (
        result.effect(),
        *(result.effect(interval="bootstrap", replicates=99) for _ in range(2)),
    )
    assert carried.upper / carried.lower > 1.1 * plain.upper / plain.lower
    assert (carried.lower, carried.upper) == (again.lower, again.upper)
    assert "bootstrap CI" in str(carried)


def test_the_bootstraps_exposures_scatter_as_the_kriging_errors_do():
    rng = np.random.default_rng(1)
    points = rng.uniform(0, 20, (205, 2))
    logs = rng.multivariate_normal(np.ones(205), 0.3 * np.exp(-0.3 * cdist(points, points)))
    frame = pd.DataFrame(points, columns=["x", "y"]).assign(no2=np.exp(logs))
    field = tx.Field(frame[:200], value="no2")
    draws, kriged = np.log(list(field._draws(frame[200:], 4000, rng))), field.predict(frame[200:])
    assert_allclose(draws.mean(axis=0), kriged["log_mean"], atol=0.03)
    assert_allclose(draws.var(axis=0), kriged["log_variance"], rtol=0.1)


@pytest.mark.filterwarnings("ignore:Column .value. has exactly")  # two monitors are at the cap
def test_each_radius_fits_the_people_within_it(london):
    monitors, districts = london
    table = tx.compare_radii(
        districts,
        tx.Field(monitors, value="value"),
        cases="cases",
        population="people",
        radii=[0.01, 0.5, 1],
    )
    near = districts[districts["distance"] <= 0.5]
    areas = near.groupby("area")[["cases", "people"]].sum().join(monitors)
    expected = (
        tx.AreaModel("cases ~ 1", areas, population="people", exposure="value")
        .fit()
        .params["value"]
    )
    assert table["beta"][2] == pytest.approx(expected)
    assert list(table["sub_areas"]) == [0, 0, len(near), len(near), 1027, 1027]
    assert table["kriging_sd"][3] < table["kriging_sd"][5]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m[:3], "needs 4 to"),
        (lambda m: m.assign(value=m["value"] - 2), "needs a positive"),
        (lambda m: pd.concat([m, m[:1]]), "shares its place"),
        (lambda m: m.assign(x=np.nan), "no valid coordinates"),
    ],
)
def test_bad_monitors_are_refused(london, change, message):
    with pytest.raises(tx.DataError, match=message):
        tx.Field(change(london[0]), value="value")


def test_the_information_lost_under_the_logit_link_matches_linked_records():
    means = pd.DataFrame({"m": np.linspace(2, 8, 30)})
    table = tx.ecological_bias(
        means, exposure=tx.Normal("m", 4), effect=0.5, intercept=-3, population=2000, link="logit"
    )
    x = (
        means["m"].to_numpy()[:, None] + 2 * stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    ).ravel()
    linked = pd.DataFrame({"x": x, "n": 1, "cases": stats.logistic.cdf(-3 + 0.5 * x)})
    result = tx.AreaModel("cases ~ 1", linked, population="n", exposure="x", link="logit").fit(
        "unscaled"
    )
    assert table["individual_se"][0] == pytest.approx(result.bse["x"], rel=1e-3)


def test_an_estimated_nugget_equals_nlmes():
    frozen = json.loads((REFERENCE / "nugget.json").read_text())
    field = tx.Field(pd.DataFrame(frozen.pop("monitors")), value="pm10", nugget="estimate")
    found = {"range": 1 / field.decay, "nugget": field.nugget}
    assert found | {"mean": field.mean, "variance": field.variance} == pytest.approx(
        frozen, rel=1e-3
    )


def test_kriging_names_what_is_wrong_with_its_places_or_its_cap():
    rng = np.random.default_rng(1)
    monitors, parts = (
        pd.DataFrame({"x": rng.uniform(2, 4, 40), "y": rng.uniform(44, 46, 40)}) for _ in range(2)
    )
    monitors["no2"] = 20 * np.exp(np.sin(3 * monitors["x"]) / 2)
    parts = parts.assign(area=range(40), cases=rng.poisson(50, 40), people=1e4)

    def notes(places=parts, **options):
        exposure = tx.SubAreas(places, value=tx.Field(monitors, value="no2", **options))
        model = tx.AreaModel(
            "cases ~ 1", parts, area="area", population="people", exposure=exposure
        )
        return " ".join(model._fit().notes)

    assert not re.search("outside|cap of|longitude", notes(degrees=True))
    assert "look like longitude and latitude" in notes()
    assert "The cap of 20 is below" in notes(degrees=True, cap=20)
    assert "50% of the sub-areas lie outside" in notes(
        parts.assign(x=parts["x"] + 5 * (parts.index % 2))
    )
    with pytest.raises(tx.DataError, match="wrong way round"):
        notes(parts.assign(x=parts["y"], y=parts["x"]), degrees=True)
    with pytest.raises(tx.DataError, match="same units"):
        notes(parts.assign(x=1000 * parts["x"], y=1000 * parts["y"]))
