import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import tsexposure as tx

LEVELS = np.array([0.5, 1, 1.2, 1.3])


def sites(true, variance, phi=0.0):
    rng = np.random.default_rng(2)  # not the true series' own stream
    noise = lfilter([np.sqrt(variance * (1 - phi**2))], [1, -phi], rng.normal(size=(4, len(true))))
    wide = pd.DataFrame(
        (LEVELS[:, None] * true.to_numpy() * np.exp(noise - variance / 2)).T, true.index
    )
    long = wide.melt(var_name="site", ignore_index=False).reset_index()
    return long[rng.random(len(long)) > 0.25]


def test_the_series_does_not_jump_when_a_site_is_missing(year):
    true = year.set_index("date")["true_pm10"]
    readings = sites(true, 0)
    city = tx.combine_monitors(readings)
    assert_allclose(city.daily["value"], true[city.daily["date"]])
    assert_allclose(city.site_levels, LEVELS)
    assert list(city.daily["sites"]) == list(readings.groupby("date").size())


def test_the_series_equals_least_squares_with_dummies(year):
    readings = sites(year.set_index("date")["true_pm10"][:40], 0.1)
    days, places = pd.get_dummies(readings["date"]), pd.get_dummies(readings["site"])
    effects = np.linalg.lstsq(
        np.hstack([days, places]).astype(float), np.log(readings["value"]), rcond=None
    )[0]
    assert_allclose(
        tx.combine_monitors(readings).daily["value"],
        np.exp(effects[:-4]) * np.exp(effects[-4:]).mean(),
    )


def test_the_measured_error_recovers_the_truth_and_corrects_the_fit():
    data = tx.simulate_series(
        12_000, baseline=3000, effect=0.001, error_fraction=0, correlation="ar", seed=1
    )
    city = tx.combine_monitors(sites(data.set_index("date")["true_pm10"], 0.1, 0.4))
    assert city.site_variance == pytest.approx(0.1, rel=0.05)
    assert city.autocorrelation == pytest.approx(0.4, abs=0.06)
    data = data.merge(city.daily, on="date")
    error = city.error(predictors="stagnation + harmonic(date, 1) + weekday(date)")
    table = tx.DailyCountModel("asthma ~ 1", data, exposure="value").sensitivity([0, error])
    assert table["beta"][0] < 0.00093
    assert table["beta"][1] == pytest.approx(0.001, rel=0.025)
    with pytest.raises(tx.DataError, match="no monitor for that day"):
        tx.DailyCountModel(
            "asthma ~ 1", data.assign(date=range(len(data))), exposure="value", error=error
        )


def test_awkward_readings():
    readings = pd.DataFrame(
        {"date": [1, 1, 2, 2, 3, 9], "site": list("ababac"), "value": [4, 4, -1, 0, 5, 7.0]}
    )
    city = tx.combine_monitors(readings)
    assert_allclose(city.daily["value"], [4, -0.5, 5, 7])
    assert "2 groups that never report on the same day" in city.notes[0]
    assert "2 readings at or below zero" in city.notes[1]
    with pytest.raises(tx.DataError, match="at least two sites"):
        city.error()
    with pytest.raises(tx.DataError, match="Site 'a' has more than one value on day 1"):
        tx.combine_monitors(readings.assign(site="a"))
    with pytest.raises(tx.DataError, match="Only one unit"):
        tx.combine_monitors(readings.assign(unit=["ppb", "ug/m3"] * 3))


def test_two_pollutants_monitors_measure_their_errors_correlation():
    rng, days = np.random.default_rng(1), 4000
    errors = rng.multivariate_normal([0, 0], 0.04 * np.array([[1, 0.6], [0.6, 1]]), (days, 5))
    levels, dates = rng.normal(3, 0.4, (days, 1, 2)), pd.date_range("2000", periods=days)
    cities, city_errors = [], []
    for p, sites in enumerate([[0, 1, 2], [1, 2, 3, 4]]):
        own = pd.DataFrame(errors[:, sites, p], columns=sites).mask(
            rng.random((days, len(sites))) < 0.1
        )
        city_errors.append(own.mean(axis=1))
        table = np.exp(own + levels[:, :, p]).assign(date=dates).melt("date", var_name="site")
        cities.append(tx.combine_monitors(table))
    assert city_errors[0].corr(city_errors[1]) == pytest.approx(0.31, abs=0.03)
    assert cities[0].error_correlation(cities[1]) == pytest.approx(0.31, abs=0.025)
    with pytest.raises(tx.DataError, match="a site that reads both"):
        cities[0].error_correlation(tx.combine_monitors(table[table["site"] > 2]))
