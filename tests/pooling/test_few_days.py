"""Sparse places and spiky exposures."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import tsexposure as tx

STRATA = {"exposure": "pm10", "strata": "month"}


def places(count, days, mean, sd, seed=0):
    """Simulated: a lognormal exposure that has no effect."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"date": np.tile(pd.date_range("2001", periods=days), count)})
    return data.assign(
        city=np.repeat(range(count), days),
        pm10=10 * rng.lognormal(0, sd, len(data)),
        temp=rng.normal(size=len(data)),
        y=rng.poisson(mean, len(data)),
    )


@pytest.fixture(scope="module")
def sparse():
    return places(60, 59, 0.5, 0.8)


def test_the_skew_and_the_days_are_the_dense_ones():
    city = places(1, 59, 5, 0.8)
    result = tx.DailyCountModel("y ~ temp", city, **STRATA).fit()
    mu, others = result.fittedvalues, pd.get_dummies(city["date"].dt.month) * 1.0
    x = sm.WLS(city["pm10"], others.assign(temp=city["temp"]), mu).fit().resid
    information = mu @ x**2
    expected = result.scale**0.5 * (mu @ x**3) / information**1.5, information**2 / (mu**2 @ x**4)
    assert_allclose(result._record.spikes[0][0], expected)


@pytest.mark.parametrize("lag", [0, tx.DistributedLag(0, 1)], ids=["one lag", "two"])
def test_the_remedy_gives_the_fit_to_all_the_places_at_once(sparse, lag):
    fits = tx.fit_many("y ~ temp", sparse, by="city", lag=lag, **STRATA)
    pooled = tx.pool(fits, method="fixed")
    assert "one step from the slope of all" in pooled.notes[-1]
    whole = tx.DailyCountModel("y ~ C(city):temp", sparse, series="city", lag=lag, **STRATA)
    whole, dispersion = whole.fit("model"), np.mean([each.scale for each in fits.values()])
    ours, theirs = pooled.lag_effects(), whole.lag_effects()
    assert_allclose(ours["estimate"], theirs["estimate"], atol=1e-5)
    assert_allclose(ours["se"] / dispersion**0.5, theirs["se"] / whole.scale**0.5, rtol=1e-3)


def test_the_predicted_bias_is_that_of_the_places_own_estimates():
    gaps, predicted = [], []
    for seed in range(4):
        fits = tx.fit_many(
            "y ~ 1", places(100, 59, 1, 0.8, seed), by="city", cov_type="model", **STRATA
        )
        own, pooled = (
            tx.pool(e, method="fixed") for e in ([f.effect() for f in fits.values()], fits)
        )
        gaps.append((own.effect().estimate - pooled.effect().estimate) / own.effect().se)
        predicted.append(float(pooled.notes[-1].partition("by about ")[2].split()[0]))
    assert np.mean(predicted) == pytest.approx(np.mean(gaps), rel=0.2)


@pytest.mark.usefixtures("no_pictures")
def test_a_comparison_and_a_report_apply_it_too(sparse, tmp_path):
    fits = tx.fit_many("y ~ 1", sparse, by="city", **STRATA)
    found = tx.compare("y ~ 1", sparse, exposures="pm10", by="city", strata="month")
    assert found.table["se"].item() == pytest.approx(tx.pool(fits).effect(1).se)
    assert any("one step" in note for note in found.notes)
    assert "one step from the slope" in tx.report.methods_paragraph(fits)


@pytest.mark.parametrize(
    "options", [{"strata": None}, {"error": tx.MonitorError(0.05, scale="additive")}]
)
def test_other_sparse_models_warn_and_point_to_one_table(sparse, options):
    fits = tx.fit_many("y ~ 1", sparse, by="city", cov_type="model", **STRATA | options)
    with pytest.warns(tx.TsExposureWarning, match="too few events.*series="):
        pooled = tx.pool(fits)
    assert_allclose(pooled.cities(1)["beta"], [each.effect(1).estimate for each in fits.values()])


def test_large_places_keep_their_own_estimates():
    fits = tx.fit_many("y ~ 1", places(20, 365, 30, 0.4), by="city", **STRATA)
    pooled = tx.pool(fits)
    assert not any("few events" in note or "spiky" in note for note in pooled.notes)
    assert_allclose(pooled.cities(1)["se"], [each.effect(1).se for each in fits.values()])


def test_a_spiky_exposure_warns_and_the_advice_removes_the_false_heterogeneity():
    fits = tx.fit_many("y ~ 1", places(60, 200, 500, 1.6), by="city", **STRATA)
    with pytest.warns(tx.TsExposureWarning, match='spiky.*cov_type="spectral"'):
        assert tx.pool(fits).q_pvalue < 1e-4
    assert tx.pool({city: each.with_cov("spectral") for city, each in fits.items()}).q_pvalue > 0.05


def test_a_curves_days_are_those_of_all_of_its_coefficients():
    city = places(1, 200, 50, 0.8)
    result = tx.DailyCountModel("y ~ 1", city, exposure="pm10", shape=tx.Spline(3)).fit()
    columns = np.column_stack(
        [np.ones(200), *result._record.terms[0].functions(city["pm10"].to_numpy())]
    )
    mu = result.fittedvalues.to_numpy()
    hat = np.sum(np.linalg.qr(np.sqrt(mu)[:, None] * columns)[0] ** 2, axis=1) - mu / mu.sum()
    assert result._record.spikes[0][0].days == pytest.approx(3 / (hat @ hat))
