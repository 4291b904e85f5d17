"""Which confounders the exposure model gets: the later days', and none made from the counts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsexposure as tx
from tests.support import autoregression, lag_mean, with_error

EFFECT, DAYS = 0.002, 30_000
ERROR = tx.MonitorError(variance=0.04)


def simulate(exposure_lags, weather_lags, days=DAYS):
    """Temperature explains half of the log level. The counts are free of noise."""
    rng = np.random.default_rng(1)
    weather = autoregression(rng, days)
    truth = 25 * np.exp(0.4 * (0.7 * weather + 0.71 * autoregression(rng, days)))
    log_mean = EFFECT * lag_mean(truth, *exposure_lags) + 0.025 * lag_mean(weather, *weather_lags)
    columns = {"y": 150 * np.exp(log_mean), "x": truth, "w": with_error(rng, truth), "t": weather}
    return pd.DataFrame({"date": pd.date_range("1940", periods=days)} | columns)


def fit(data, terms, exposure="w", **options):
    return tx.DailyCountModel(f"y ~ {terms}", data, exposure=exposure, **options).fit("model")


def bias(data, terms, **options):
    truth = fit(data, terms, "x", lag=options["lag"])
    return (fit(data, terms, **options).params["w"] - truth.params["x"]) / EFFECT


@pytest.mark.parametrize("missing", [0, 0.05])
@pytest.mark.parametrize(
    ("exposure", "weather"),
    [((1, 1), (1, 1)), ((1, 1), (0, 0)), ((1, 2), (1, 2)), ((0, 7), (0, 7))],
)
def test_a_lagged_confounder_leaves_no_bias(exposure, weather, missing):
    data = simulate(exposure, weather)
    data["t"] = data["t"].mask(np.random.default_rng(2).random(DAYS) < missing)
    terms, lag = f"ns(lag_mean(t, {weather[0]}, {weather[1]}), 3)", tx.MeanLag(*exposure)
    assert abs(bias(data, terms, lag=lag, error=ERROR)) < 0.02


def test_a_few_sums_of_later_rows_do_for_a_long_range():
    data, options = simulate((0, 14), (0, 14)), {"lag": tx.MeanLag(0, 14), "error": ERROR}
    assert abs(bias(data, "ns(lag_mean(t, 0, 14), 3)", **options)) < 0.02


def test_an_own_formula_gets_nothing_added():
    error = tx.MonitorError(variance=0.04, formula="lag(t, 1)")
    with pytest.warns(tx.TsExposureWarning, match=r"recovers about 8\d%"):
        found = bias(simulate((1, 1), (1, 1)), "lag(t, 1)", lag=1, error=error)
    assert found < -0.1


@pytest.mark.parametrize("term", ["lag(y, 1)", "np.log(lag_mean(y, 1, 2))", "yesterday"])
@pytest.mark.parametrize("lags", [(0, 0), (0, 1)])
def test_a_lagged_count_among_the_confounders_leaves_no_bias(term, lags):
    data = simulate(lags, (0, 0))
    data["y"] = np.random.default_rng(3).poisson(5 * data["y"])
    data["yesterday"] = np.log(data["y"].shift(1))
    options = {"lag": tx.MeanLag(*lags), "error": ERROR}
    assert abs(bias(data, f"t + {term}", **options)) < 0.025
    assert f"as made from the counts: {term}." in " ".join(fit(data, term, **options).notes)


def test_one_fraction_is_one_error_at_every_lag():
    data, error = simulate((1, 1), (1, 1), 1000), tx.MonitorError(0.1)
    same_day, lagged = (fit(data, "lag(t, 1)", lag=lag, error=error) for lag in (0, 1))
    assert lagged.error_fraction == 0.1
    assert lagged.exposure_model.error_variance == same_day.exposure_model.error_variance
    assert lagged.exposure_model.residual_variance < 0.8 * same_day.exposure_model.residual_variance
    with pytest.raises(tx.ErrorFractionError) as refused:
        fit(data, "lag(t, 1)", lag=1, error=tx.MonitorError(0.6))
    largest = refused.value.largest
    tx.DailyCountModel("y ~ lag(t, 1)", data, exposure="w", lag=1, error=error).with_error(
        largest - 1e-4
    )._fit("model")
    with pytest.raises(tx.ErrorFractionError):
        fit(data, "lag(t, 1)", lag=1, error=tx.MonitorError(largest + 1e-4))


@pytest.mark.parametrize(
    ("terms", "shifted"),
    [
        ("ns(date, 8) + weekday(date) + harmonic(date, 2)", False),
        ("ns(time, 8) + C(dow) + C(date.dt.month)", False),
        ("ns(doy, 3):C(year) + weekend", False),
        ("holiday", True),
        ("I(date.dt.day == 1)", True),
        ("ns(date, 8):t", True),
    ],
)
def test_the_calendar_is_not_shifted_but_holidays_are(terms, shifted):
    data = simulate((1, 1), (0, 0), 1000)
    date = data["date"].dt
    data = data.assign(
        time=range(1000), dow=date.day_name(), doy=date.day_of_year, year=date.year,
        weekend=(date.day_of_week > 4) * 1, holiday=(data.index % 45 == 0) * 1,
    )  # fmt: skip
    same_day, lagged = (
        fit(data, terms, lag=lag, error=ERROR).exposure_model.residual_variance for lag in (0, 1)
    )
    assert (same_day != lagged) == shifted


def test_a_new_table_is_predicted_to_its_last_day():
    data = simulate((0, 1), (0, 1), 500)
    result = fit(data, "t + lag(t, 1)", lag=tx.MeanLag(0, 1), error=ERROR)
    assert_allclose(result.predict(data)[2:], result.fittedvalues)
    part = result.predict(data[:300])[2:]
    assert_allclose(part[:280], result.fittedvalues[:280])
    assert_allclose(part, result.fittedvalues[:298], rtol=0.01)
