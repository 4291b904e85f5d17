"""Rows that share a day, and rows that are not daily."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import tsexposure as tx
from tsexposure.core.covariance import covariance
from tsexposure.core.index import RowIndex
from tsexposure.core.lagged import lagged_gram
from tsexposure.core.risk import KnownRisk
from tsexposure.core.solver import Problem, solve


def stacked(series, span):
    days = np.tile(np.arange(span), series)
    return RowIndex(np.repeat(np.arange(series), span), days, None, days, span)


def test_a_lag_reads_its_own_series_or_nothing():
    sources = stacked(2, 3).sources(np.array([0, 2]))
    assert sources.tolist() == [[0, -1], [1, -1], [2, 0], [3, -1], [4, -1], [5, 3]]


@given(st.integers(1, 300), st.sampled_from([0, 3, 300]), st.sampled_from([1, 2, 30]))
def test_rows_that_share_a_day_all_count_in_any_order(rows, lags, width):
    rng = np.random.default_rng(rows)
    days = rng.integers(50, 50 + rng.choice([5, 400]), rows)
    scores, scale, weights = rng.normal(size=(rows, width)), rng.random(rows), rng.random(lags + 1)
    dense = np.append(weights, np.zeros(400))[np.abs(days[:, None] - days)] * np.outer(scale, scale)
    assert_allclose(lagged_gram(scores, days, weights, scale), scores.T @ dense @ scores, atol=1e-8)


@pytest.mark.parametrize("kind", ["sandwich", "newey-west", "weave", "weave-smooth"])
def test_copies_of_a_series_tell_no_more_than_the_series(year, kind):
    def se(copies):
        counts, x = (np.tile(year[name].to_numpy(float), copies) for name in ("asthma", "pm10"))
        fit = solve(Problem(counts, np.ones((len(x), 1)), KnownRisk(x[:, None])))
        return np.sqrt(covariance(fit, stacked(copies, 365), kind).matrix().diagonal())

    assert_allclose(se(49), se(1), rtol=1e-6)


def periodic(frequency, rows=300):
    rng = np.random.default_rng(0)
    no2, level = (lfilter([1], [1, -0.65], rng.normal(0, sd, rows)) for sd in (0.2, 0.07))
    dates = pd.date_range("1990-01-01", periods=rows, freq=frequency)
    data = pd.DataFrame(
        {"date": dates, "no2": 30 * np.exp(no2), "y": rng.poisson(500 * np.exp(level))}
    )
    return data.drop([20, 21, 100])


def fit(data, *covariance, **options):
    return tx.DailyCountModel("y ~ 1", data, exposure="no2").fit(*covariance, **options)


@pytest.mark.parametrize("frequency", ["7D", "14D", "MS"])
@pytest.mark.parametrize("kind", ["newey-west", "weave", "spectral"])
def test_weeks_and_months_have_the_interval_of_their_rows_numbered(frequency, kind):
    data = periodic(frequency)
    dated, numbered = fit(data, kind), fit(data.assign(date=data.index), kind)
    assert_allclose(dated.bse, numbered.bse)
    assert dated.cov_lags == numbered.cov_lags
    assert dated.bse["no2"] > 1.2 * fit(data, "sandwich").bse["no2"]
    assert_allclose(dated.diagnostics().counts, numbered.diagnostics().counts)
    assert tx.describe(data, "y")["missing"].item() == 3


def test_lags_given_for_weekly_rows_count_days_unless_they_would_reach_no_row():
    data = periodic("7D")
    wanted = fit(data.assign(date=data.index), "newey-west", lags=4)
    for lags, words in ((34, "count days, and so reach 4 rows"), (4, "they mean 4 rows")):
        found = fit(data, "newey-west", lags=lags)
        assert_allclose(found.bse, wanted.bse)
        assert words in " ".join(found.notes)
