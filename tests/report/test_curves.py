"""Figures of curves and of several effects draw the numbers that the results give."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import tsexposure as tx
from tsexposure import report

ERROR = tx.MonitorError(0.05)
SURFACE = {"exposure": "pm10", "shape": tx.Spline(2), "lag": tx.DistributedLag(0, 2)}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def simulate(seed=1):
    return tx.simulate_series(500, baseline=50, correlation="ar", co_pollutant=0.4, seed=seed)


def line(ax, name):
    return next(each.get_xydata() for each in ax.lines if each.get_label().startswith(name))


def test_the_corrected_curve_stands_beside_the_uncorrected_over_a_rug():
    data = simulate()
    model = tx.DailyCountModel("asthma ~ 1", data, error=ERROR, **SURFACE)
    ax = report.plot_curve(model.fit(), reference=20, lag=1)
    for name, result in (("Corrected", model.fit()), ("Uncorrected", model.with_error(0).fit())):
        x, y = line(ax, name).T
        assert_allclose(y, result.curve(x, 20, lag=1)["ratio"])
    assert np.isin(ax.lines[-1].get_xdata(), data["pm10"]).sum() > 490


def test_the_surface_has_each_lags_curve():
    result = tx.DailyCountModel("asthma ~ 1", simulate(), **SURFACE).fit()
    mesh = report.plot_surface(result, at=[15, 30, 60], reference=20).collections[0].get_array()
    assert_allclose(mesh[:, 2], result.lag_effects(at=60, reference=20)["estimate"])
    with pytest.raises(tx.OptionError, match="needs several lags"):
        report.plot_surface(tx.DailyCountModel("asthma ~ 1", simulate(), exposure="pm10").fit())


def test_pollutants_and_groups_stand_side_by_side():
    data = simulate().assign(late=lambda frame: frame.index > 250)
    options = {"exposure": ["pm10", "no2"], "modifier": "late", "error": ERROR}
    result = tx.DailyCountModel("asthma ~ 1", data, **options).fit()
    ax = report.plot_effects(result, per=10)
    assert_allclose(ax.containers[1][0].get_xdata(), result.effects(10)["ratio"])
    assert ax.get_yticklabels()[3].get_text() == "per 10 units of no2\nlag 0\nwhere late is True"
    assert len(report.plot_sensitivity(result.model.sensitivity([0, 0.05])).containers) == 4
    assert report.plot_exposure(result, exposure="no2").get_ylabel() == "no2"


def test_the_pooled_curve_lies_over_its_cities():
    data = pd.concat(simulate(seed).assign(city=seed) for seed in range(5))
    fits = tx.fit_many("asthma ~ 1", data, by="city", **SURFACE)
    ax = report.plot_pooled_curve(tx.pool(fits), reference=20)
    for name, result in (("Pooled", tx.pool(fits)), ("Cities", fits[0])):
        x, y = line(ax, name).T
        assert_allclose(y, result.curve(x, 20)["ratio"])
    assert len(ax.lines) == 7


def test_the_additive_scale_has_its_figures():
    data = simulate().assign(pm10=lambda frame: frame["pm10"] - 30)
    error = tx.MonitorError(0.1, scale="additive", predictors="stagnation")
    result = tx.DailyCountModel("asthma ~ 1", data, exposure="pm10", error=error).fit()
    assert_allclose(report.plot_predictor(result, "stagnation").lines[0].get_ydata(), data["pm10"])
    assert_allclose(
        line(report.plot_exposure(result), "True")[:, 1], result.exposure_model.moments["mean"][:90]
    )
    assert "log" not in report.plot_exposure_acf(result).get_ylabel()
