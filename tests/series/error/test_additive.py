"""Error that is added to the level. Its algebra is checked with the log scale's."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import tsexposure as tx
from tests.support import autoregression, lag_mean
from tsexposure.series.error.scales import SCALES

EFFECT = 0.001
ERROR = tx.MonitorError(variance=49, scale="additive")


def simulate(days=40_000, lags=(0, 0)):
    """A skewed truth, whose error grows with it. The counts are free of noise."""
    rng = np.random.default_rng(1)
    truth = 15 * np.exp(0.7 * autoregression(rng, days))
    size = np.sqrt((truth + 20) / (truth + 20).mean())
    columns = {"x": truth, "w": truth + 7 * size * rng.normal(size=days)}
    columns["y"] = 100 * np.exp(EFFECT * lag_mean(truth, *lags))
    return pd.DataFrame({"date": pd.date_range("1900", periods=days)} | columns)


def fit(data, exposure="w", **options):
    return tx.DailyCountModel("y ~ 1", data, exposure=exposure, **options).fit("model")


@pytest.mark.parametrize("options", [{}, {"lag": tx.MeanLag(0, 2)}, {"strata": "month-weekday"}])
def test_the_slope_is_right_whatever_the_truths_shape(options):
    data = simulate(lags=(0, 2 if "lag" in options else 0))
    assert (data["w"] <= 0).mean() > 0.04
    assert fit(data, **options).params["w"] < 0.91 * EFFECT
    result = fit(data, error=ERROR, **options)
    assert result.params["w"] == pytest.approx(EFFECT, rel=0.02)
    assert result.nobs == fit(data, **options).nobs


def test_centring_the_readings_changes_only_the_intercept():
    data, error = simulate(500), tx.MonitorError(0.2, scale="additive")
    data.loc[[5, 90], "w"] = np.nan
    plain, centred = (
        fit(each, error=error, missing="impute") for each in (data, data.assign(w=data["w"] - 19))
    )
    assert str(plain.effect()) == str(centred.effect())
    assert_allclose(plain.fittedvalues, centred.fittedvalues)
    assert str(pickle.loads(pickle.dumps(centred)).model.fit("model").effect()) == str(
        plain.effect()
    )


def test_half_of_the_ambient_level_doubles_the_slope():
    data = simulate(500)
    ambient = fit(data, error=ERROR).params["w"]
    assert fit(data, error=ERROR, personal=0.5).params["w"] == pytest.approx(2 * ambient)
    varying = fit(data, error=ERROR, personal=tx.PersonalExposure(0.5, sd=0.1))
    assert 1.98 * ambient < varying.params["w"] < 2 * ambient


@pytest.mark.parametrize("reference", [10, 30])
def test_attributable_cases_are_those_of_the_truth(reference):
    data = simulate()
    data["w"] = data["x"] + np.random.default_rng(2).normal(0, 7, len(data))
    truth = fit(data, "x").attributable(reference).cases
    assert fit(data, error=ERROR).attributable(reference).cases == pytest.approx(truth, rel=0.025)


@pytest.mark.parametrize(("knot", "power"), [(22, 1), (22, 2), (22, 3), (-3, 3)])
@pytest.mark.parametrize(("scale", "centre", "sd"), [("log", 3.0, 0.4), ("additive", 18.0, 6.0)])
def test_a_hinges_mean_is_its_integral(scale, centre, sd, knot, power):
    own = SCALES[scale]
    start = np.nan_to_num(own.transform(np.array(1.0 * knot)), nan=centre - 12 * sd)
    integral = integrate.quad(
        lambda x: (own.restore(x) - knot) ** power * stats.norm.pdf(x, centre, sd),
        start,
        centre + 12 * sd,
    )[0]
    assert own.excess(np.array(centre), np.array(sd**2), knot, power) == pytest.approx(integral)
    levels = np.array([20.0, 25])
    known = own.excess(own.transform(levels), np.zeros(2), knot, power)
    assert known == pytest.approx(np.maximum(levels - knot, 0) ** power)


def test_monitors_combine_as_site_plus_day():
    rng, days = np.random.default_rng(1), 3000
    city, offsets = rng.normal(2, 5, days), np.array([-4, 0, 1, 3])
    table = pd.DataFrame(city[:, None] + offsets + rng.normal(0, 2, (days, 4)))
    table = table.assign(date=pd.date_range("2000", periods=days)).melt("date", var_name="site")
    table = table[(table["site"] != 0) | (table["date"].dt.year < 2004)]
    combined = tx.combine_monitors(table, scale="additive")
    assert_allclose(combined.site_levels, offsets, atol=0.1)
    assert abs((combined.daily["value"] - city)[1461:].mean()) < 0.1
    assert combined.site_variance == pytest.approx(4, rel=0.05)
    assert combined.error().scale == "additive"
    with pytest.raises(tx.OptionError, match="Give scale='log' to combine_monitors"):
        combined.error(scale="log")


def test_a_series_that_is_mostly_zero_is_sent_to_the_additive_scale_for_its_zeros():
    data = tx.simulate_series(600, baseline=40, correlation="ar", seed=1)
    smoke, centred = (data["pm10"] - 40).clip(lower=0), data["pm10"] - 40

    def fit(values, **scale):
        table, error = data.assign(x=values), tx.MonitorError(0.1, **scale)
        return tx.DailyCountModel("asthma ~ 1", table, exposure="x", error=error).fit()

    with pytest.raises(
        tx.DataError, match='are zero, and the error model takes logarithms. Use scale="additive"'
    ):
        fit(smoke)
    with pytest.raises(tx.DataError, match="may be detrended or centred"):
        fit(centred)
    assert fit(smoke, scale="additive").nobs == 600
