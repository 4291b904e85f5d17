import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import tsexposure as tx
from tests.support import SEATTLE, R
from tsexposure.core import covariance, spectral
from tsexposure.core.hat import hat_diagonals
from tsexposure.core.lagged import lagged_gram, on_calendar


@pytest.mark.parametrize("response", ["asthma", "wavy"])
def test_every_covariance_equals_r(seattle, response):
    seattle["wavy"] = seattle["asthma"] + np.round(1 + np.sin(np.arange(1, len(seattle) + 1) / 3))
    result = tx.DailyCountModel(SEATTLE.replace("asthma", response), seattle, exposure="pm10").fit()
    frozen = R["glm"][response]
    assert result.params["pm10"] == pytest.approx(frozen["beta"], rel=1e-7)
    assert result.scale == pytest.approx(frozen["dispersion"], rel=1e-7)
    assert result.cov_lags == frozen["lags"]
    for kind, se in frozen["se"].items():
        other = result.with_cov(kind, lags=7 if kind == "newey-west" else None)
        assert other.bse["pm10"] == pytest.approx(se, rel=1e-6), kind


@given(
    st.integers(1, 900),
    st.sampled_from([0, 1, 7, 8, 9, 40, 256, 257, 2000]),
    st.floats(0, 0.9),
    st.integers(1, 140),
)
def test_the_lagged_sum_equals_a_dense_one_on_the_calendar(span, lags, gaps, width):
    rng = np.random.default_rng(span)
    days = 100 + np.flatnonzero(np.append(True, rng.random(span) >= gaps))
    scores, scale, weights = (
        rng.normal(size=(len(days), width)),
        rng.random(len(days)),
        rng.random(lags + 1),
    )
    dense = np.append(weights, np.zeros(1000))[np.abs(days[:, None] - days)] * np.outer(
        scale, scale
    )
    assert_allclose(lagged_gram(scores, days, weights, scale), scores.T @ dense @ scores, atol=1e-8)


def test_a_negative_variance_falls_back_to_bartlett_weights(monkeypatch):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"date": range(200), "x": rng.normal(size=200), "y": [5, 25] * 100})
    monkeypatch.setattr(covariance, "weave_weights", lambda *args, **options: np.ones(2))
    result = tx.DailyCountModel("y ~ 1", data, exposure="x").fit()
    assert "Bartlett weights over the same 1 lag" in result.notes[-1]
    assert_allclose(result.bse, result.with_cov("newey-west", lags=1).bse)


def test_weave_finds_autocorrelation_in_a_series_sampled_every_sixth_day():
    residuals = lfilter([1], [1, -0.6], np.random.default_rng(1).normal(size=300))
    daily = covariance.weave_weights(residuals, np.arange(300))
    sparse = covariance.weave_weights(residuals, 6 * np.arange(300))
    assert len(sparse) - 1 == 6 * (len(daily) - 1) > 0


@pytest.mark.parametrize("gaps", [0, 0.3])
def test_the_spectral_fit_recovers_what_the_trend_absorbs(gaps):
    rng = np.random.default_rng(2)
    latent = lfilter([0.6], [1, -0.8], rng.normal(size=8000))
    data = pd.DataFrame({"date": range(8000), "x": rng.normal(size=8000), "y": 1e4 + 100 * latent})
    data = data[rng.random(8000) >= gaps]
    solved = tx.DailyCountModel("y ~ ns(date, 160)", data, exposure="x").fit()._estimate
    truth = 0.8 ** np.arange(6)
    assert_allclose(spectral.residual_autocovariance(solved.fit, solved.days)[:6], truth, atol=0.08)
    assert np.var(solved.fit.pearson) < 0.88  # which the residuals themselves understate


def test_absorbed_strata_have_the_power_of_their_indicators(year):
    year = year.drop(index=range(40, 55))
    solved = (
        tx.DailyCountModel("asthma ~ 1", year, exposure="pm10", strata="month-weekday")
        .fit()
        ._estimate
    )
    fit, strata = solved.fit, solved.fit.problem.strata
    columns = np.column_stack([np.eye(strata.count)[strata.codes], year["pm10"]])
    basis = np.linalg.qr(columns * np.sqrt(fit.fitted)[:, None])[0]
    power = np.sum(np.abs(np.fft.rfft(on_calendar(basis, solved.days), axis=0)) ** 2, axis=1)
    assert_allclose(spectral._absorbed_power(fit, solved.days), power, atol=1e-7)


@pytest.mark.parametrize("strata", [None, "month-weekday"])
def test_a_sparse_trends_hat_diagonals_equal_a_dense_projections(seattle, strata):
    data = seattle[:1500].drop(index=range(400, 420))
    model = tx.DailyCountModel("asthma ~ ns(date, 150)", data, exposure="pm10", strata=strata)
    solved = model.fit()._estimate
    fit, groups = solved.fit, solved.fit.problem.strata
    columns = np.column_stack([fit.confounders.toarray(), data["pm10"][solved.days]])
    if groups:
        columns = np.column_stack([columns, np.eye(groups.count)[groups.codes]])
    basis = on_calendar(np.linalg.qr(columns * np.sqrt(fit.fitted)[:, None])[0], solved.days)
    hat = basis @ basis.T
    ours = hat_diagonals(fit.gradient, groups, fit.fitted, solved.days)
    assert_allclose(ours, [np.trace(hat, k) for k in range(1500)], atol=1e-7)


def test_weave_stops_where_the_evidence_for_a_correlation_falls_to_four():
    residuals = lfilter([1], [1, -0.85], np.random.default_rng(3).normal(size=120))
    centred = residuals - residuals.mean()
    acf = np.append(np.correlate(centred, centred, "full")[120:-1] / (centred @ centred), 0)
    # A decreasing fit, from its min-max formula.
    sums, last = np.append(0, np.cumsum(acf)), len(acf)
    decreasing = [
        min(
            max((sums[b] - sums[a]) / (b - a) for b in range(k + 1, last + 1)) for a in range(k + 1)
        )
        for k in range(20)
    ]
    evidence = 120 * np.square(decreasing)
    lags = [int(np.sum(evidence > threshold)) for threshold in (2, 4, 8)]
    assert lags[0] > lags[1] > lags[2]
    assert list(covariance.weave_weights(residuals, np.arange(120))) == [1] * (lags[1] + 1)


def test_the_spectral_standard_error_is_the_true_one_under_a_known_autoregression():
    rng, days = np.random.default_rng(1), 6000
    x, latent = (lfilter([0.6], [1, -0.8], rng.normal(size=days)) for _ in range(2))
    data = pd.DataFrame({"date": range(days), "x": x, "y": 1e4 + 100 * latent})
    result = tx.DailyCountModel("y ~ 1", data, exposure="x").fit("spectral")
    x -= x.mean()
    products = np.correlate(x, x, "full") @ 0.8 ** np.abs(np.arange(1 - days, days))
    assert result.effect(1).se == pytest.approx(0.01 * np.sqrt(products) / (x @ x), rel=0.08)


@pytest.mark.parametrize(("days", "lags"), [(100, 4), (365, 5), (2922, 8)])
def test_newey_wests_default_is_their_rule(seattle, days, lags):
    result = tx.DailyCountModel("asthma ~ 1", seattle[:days], exposure="pm10").fit("newey-west")
    assert result.cov_lags == lags
    assert_allclose(result.bse, result.with_cov("newey-west", lags=lags).bse)


def test_a_confounders_negative_variance_also_falls_back(monkeypatch):
    x = np.sin(np.arange(200) / 9)
    data = pd.DataFrame({"date": range(200), "x": x, "z": [1, 0, 0, 1] * 50, "y": 100.0})
    data["y"] += 5 * np.sin(np.arange(200) / 5)
    monkeypatch.setattr(covariance, "weave_weights", lambda *args, **options: np.ones(3))
    result = tx.DailyCountModel("y ~ z", data, exposure="x").fit()
    assert any("Bartlett weights" in note for note in result.notes)
    assert (result.bse > 0).all()
