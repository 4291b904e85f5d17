"""Real series, against values computed in R and with dense matrices."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsexposure as tx
from tests.support import chicago, shared

PLAIN = {"uncorrected": 0, "uncorrected_lag_1": 1, "uncorrected_mean_lag_0_1": tx.MeanLag(0, 1)}


def load(city):
    entry = json.loads(shared("series/reference.json").read_text())[city]
    data = chicago() if city == "chicago" else tx.read_table(shared(f"series/{entry['file']}"))

    def model(formula=entry["formula"], **options):
        return tx.DailyCountModel(
            formula, data, exposure=entry["exposure"], date=entry["date"], **options
        )

    return entry, model


@pytest.mark.parametrize("city", ["nottingham", "hongkong", "chicago"])
def test_uncorrected_fits(city):
    entry, model = load(city)
    by_row = 0.03 if city == "chicago" else 1e-6  # R's lags ignore Chicago's gaps
    for key in PLAIN.keys() & entry.keys():
        expected, result = entry[key], model(lag=PLAIN[key]).fit()
        assert result.nobs == expected["nobs"]
        assert result.cov_lags == (3 if city == "chicago" else expected["weave_lags"])
        assert result.effect(1).estimate == pytest.approx(expected["beta"], rel=1e-6)
        assert result.scale == pytest.approx(expected["dispersion"], rel=1e-6)
        for name, kind, lags, tolerance in [
            ("se_model", "model", None, 1e-6),
            ("se_sandwich", "sandwich", None, 1e-6),
            ("se_weave", "weave", None, by_row),
            ("se_weave_smooth", "weave-smooth", None, by_row),
            ("se_newey_west_7", "newey-west", 7, by_row),
        ]:
            assert result.with_cov(kind, lags=lags).effect(1).se == pytest.approx(
                expected[name], rel=tolerance
            )


@pytest.mark.parametrize("expansion", ["raw", "centred"])
@pytest.mark.parametrize("city", ["nottingham", "hongkong", "chicago"])
def test_corrected_fits(city, expansion):
    entry, model = load(city)
    for expected in entry["corrected"]:
        error = tx.MonitorError(
            expected["fraction"], correlation=expected["correlation"], expansion=expansion
        )
        result = model(error=error).fit()
        assert result.nobs == expected["nobs"]
        assert result.effect(1).estimate == pytest.approx(
            expected["beta"], abs=0.001 * expected["se"]
        )
        assert result.effect(1).se == pytest.approx(
            expected["se"], rel=0.03 if city == "chicago" else 0.005
        )
        assert result.se_nuisance == pytest.approx(expected["se_nuisance"], rel=0.1)
        assert result.exposure_model.residual_variance == pytest.approx(
            expected["residual_variance"]
        )
        assert result.exposure_model.residual_acf == pytest.approx(expected["residual_acf"])


def test_hong_kong_distributed_lag_case_crossover_and_spectral():
    entry, model = load("hongkong")
    expected, result = (
        entry["uncorrected_distributed_lag_0_3"],
        model(lag=tx.DistributedLag(0, 3)).fit("model"),
    )
    assert list(result.lag_effects(1)["estimate"]) == pytest.approx(expected["beta"], rel=1e-6)
    assert list(result.lag_effects(1)["se"]) == pytest.approx(expected["se_model"], rel=1e-6)
    assert result.effect(1).estimate == pytest.approx(expected["cumulative"], rel=1e-6)
    assert result.effect(1).se == pytest.approx(expected["cumulative_se_model"], rel=1e-6)

    expected = entry["case_crossover"]
    result = model(expected["formula"], strata="month-weekday").fit("model")
    found = (result.params["rsp"], result.bse["rsp"], result.scale)
    assert found == pytest.approx(
        (expected["beta"], expected["se_model"], expected["dispersion"]), rel=1e-6
    )
    assert model().fit("spectral").bse["rsp"] == pytest.approx(0.000238, abs=5e-7)


def test_londons_sites_give_their_error():
    city = tx.combine_monitors(
        tx.read_monitors(shared("monitors/laqn_daily_pm10_london_2002_2006.csv"))
    )
    assert city.site_variance == pytest.approx(0.030, rel=0.1)
    assert city.autocorrelation == pytest.approx(0.40, rel=0.1)


@pytest.fixture(params=["chicago", "hong_kong"])
def terms(request):
    """A city's reference values for models with several terms, and a function that fits one."""
    entry = json.loads(shared("series/reference_terms.json").read_text())[request.param]
    data = chicago()
    if request.param == "hong_kong":
        data = tx.read_table(shared("series/hong_kong_admissions.csv"))
    data["season"] = np.where(data["date"].dt.month.between(4, 9), "warm", "cold")

    def fit(key, **options):
        options = {"exposure": entry["exposure"], "lag": tx.MeanLag(0, 1)} | options
        result = tx.DailyCountModel(entry["formula"], data, **options).fit("model")
        assert result.nobs == entry[key]["nobs"]
        return result

    return entry, fit


def agree(estimate, se, expected, prefix=""):
    theirs = np.array(expected[f"{prefix}se"])
    assert np.all(np.abs(estimate - np.array(expected[f"{prefix}estimate"])) < 1e-4 * theirs)
    assert_allclose(se, theirs, rtol=1e-4)


def agrees(effect, expected):
    agree(effect.estimate, effect.se, expected)


def test_slopes_of_several_terms(terms):
    entry, fit = terms
    first, second = entry["exposure"], entry["second"]
    both = fit("two_pollutants", exposure=[first, second])
    agrees(both.effect(1, exposure=first), entry["two_pollutants"]["first"])
    agrees(both.effect(1, exposure=second), entry["two_pollutants"]["second"])
    agrees(both.joint_effect({first: 1, second: 1}), entry["two_pollutants"]["joint"])
    for key, options in {
        "lag_breaks": {"lag": tx.DistributedLag(0, 7, breaks=[1, 3])},
        "lag_polynomial": {"lag": tx.DistributedLag(0, 15, degree=4)},
        "threshold": {"shape": tx.Threshold(entry["threshold_at"])},
    }.items():
        agrees(fit(key, **options).effect(1), entry[key])
    seasons, expected = fit("modifier", modifier="season"), entry["modifier"]
    for group in ("warm", "cold"):
        agrees(seasons.effect(1, group=group), expected[group])
    assert seasons.modification()[:2] == pytest.approx(tuple(expected["test"].values()), rel=1e-4)


def test_a_curve_and_a_surface(terms):
    entry, fit = terms
    shape = tx.Spline(knots=entry["knots"])
    result, expected = fit("curve", lag=0, shape=shape), entry["curve"]
    curve = result.curve(expected["at"], expected["reference"])
    agree(curve["estimate"], curve["se"], expected)
    assert result.linearity()[:2] == pytest.approx(tuple(expected["linearity"].values()), rel=1e-4)
    result, expected = (
        fit("surface", lag=tx.DistributedLag(0, 5, df=3), shape=shape),
        entry["surface"],
    )
    for lag, prefix in ((None, ""), (1, "lag_1_")):
        curve = result.curve(expected["at"], expected["reference"], lag)
        agree(curve["estimate"], curve["se"], expected, prefix)


@pytest.mark.parametrize("key", ["plain", "by_latitude"])
def test_pooled_heat_coefficients(key):
    expected = json.loads(shared("series/reference_terms.json").read_text())["pooled"][key]
    table = pd.read_csv(shared("series/us_heat_coefficients.csv"), index_col="city")
    moderators = table["lat"] if key == "by_latitude" else None
    pooled = tx.pool_coefficients(table.filter(like="coef"), table.filter(like="vcov"), moderators)
    assert np.all(np.abs(pooled.params - expected["params"]) < 0.01 * np.array(expected["bse"]))
    assert_allclose(pooled.bse, expected["bse"], rtol=0.01)
    assert_allclose(pooled.between, expected["between"], rtol=0.01)
    assert (pooled.q, pooled.q_df) == pytest.approx((expected["q"], expected["q_df"]), rel=1e-4)
