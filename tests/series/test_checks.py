from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import tsexposure as tx
from tests.support import autoregression


def model(data, formula="asthma ~ temperature", **options):
    return tx.DailyCountModel(formula, data, exposure="pm10", **options)


def test_autocorrelations_and_ljung_box_equal_statsmodels(year):
    result = model(year, error=tx.MonitorError(0.1)).fit()
    checks = result.diagnostics(10)
    pairs = (
        (checks.counts, result.resid_pearson),
        (checks.exposure, result.exposure_model.moments["residual"]),
    )
    for table, residuals in pairs:
        assert_allclose(table["acf"], sm.tsa.acf(residuals, nlags=10)[1:])
        assert_allclose(table[["ljung_box", "pvalue"]], acorr_ljungbox(residuals, 10))
    assert "Ljung-Box" in repr(checks)


def test_autocorrelations_go_by_the_calendar(year):
    table = model(year[::2]).fit().diagnostics(4).counts
    assert list(table["pairs"]) == [0, 182, 0, 181]
    assert list(table["acf"].isna()) == [True, False, True, False]


@pytest.mark.parametrize("strata", [None, "month-weekday"])
def test_influence_approximates_refitting_without_the_day(year, strata):
    year.loc[year["pm10"].nlargest(12).index[-1], "asthma"] += 40
    result = model(year, strata=strata).fit("model")
    influence = result.diagnostics().influence
    without = model(year.drop(index=influence.index[0]), strata=strata).fit()
    change = (result.params["pm10"] - without.params["pm10"]) / result.bse["pm10"]
    assert influence["dfbetas"].iloc[0] == pytest.approx(change, rel=0.05)
    assert influence["leverage"].sum() == pytest.approx(result.nobs - result.df_resid)


def test_a_days_influence_on_a_calibrated_effect(year):
    """Blanking the count leaves the exposure model as it is."""
    error, day = (
        tx.MonitorError(0.1, scale="log", calibrate=True),
        year["pm10"].nlargest(12).index[-1],
    )
    year["pm10"] = year["pm10"].clip(lower=year["pm10"].quantile(0.5)) - year["pm10"].median() + 1
    year.loc[day, "asthma"] += 40
    result = model(year, error=error)._fit("model")
    assert abs(result.diagnostics().calibration - 1) > 0.15
    blanked = year.assign(asthma=year["asthma"].mask(year.index == day))
    without = model(blanked, error=error)._fit("weave")
    change = (result.params["pm10"] - without.params["pm10"]) / result.bse["pm10"]
    assert result.diagnostics().influence["dfbetas"][day] == pytest.approx(change, rel=0.05)


def test_leverage_and_cooks_distance_equal_statsmodels(year):
    ours = model(year).fit().diagnostics().influence.sort_index()
    design = sm.add_constant(year[["temperature", "pm10"]])
    peer = sm.GLM(year["asthma"], design, sm.families.Poisson()).fit(scale="X2").get_influence()
    assert_allclose(ours["leverage"], peer.hat_matrix_diag, rtol=1e-5)
    assert_allclose(ours["cooks_distance"], peer.cooks_distance[0], rtol=1e-4)


def test_qaic_shares_the_largest_models_dispersion(year):
    fits = {
        "small": model(year, "asthma ~ 1").fit(),
        "large": model(year, "asthma ~ ns(date, 5)").fit(),
    }
    table = tx.qaic(fits).set_index("model")
    assert fits["small"].scale > 1.3 * fits["large"].scale
    for name, result in fits.items():
        loglik = stats.poisson.logpmf(year["asthma"], result.fittedvalues).sum()
        assert table["qaic"][name] == pytest.approx(
            -2 * loglik / fits["large"].scale + 2 * len(result.params)
        )
    with pytest.raises(tx.DataError, match="same days"):
        tx.qaic([fits["small"], model(year, lag=1).fit()])


def test_trend_sensitivity_varies_only_the_trend(year):
    error = tx.MonitorError(0.1)
    table = model(year, "asthma ~ ns(date, 2) + ns(temperature, 2)", error=error).trend_sensitivity(
        [4, 9]
    )
    refit = model(year, "asthma ~ ns(date, 9) + ns(temperature, 2)", error=error).fit()
    assert table["beta"][1] == pytest.approx(refit.params["pm10"])
    with pytest.raises(tx.FormulaError, match="no trend"):
        model(year).trend_sensitivity()


@pytest.mark.parametrize("reference", [0, 30])
def test_attributable_cases_equal_the_textbook_sum(year, reference):
    result = model(year, lag=tx.MeanLag(0, 1)).fit()
    excess = (year["pm10"] - reference).clip(lower=0).rolling(2).mean()
    betas = [result.params["pm10"], *result.conf_int().loc["pm10"]]
    expected = [(year["asthma"] * -np.expm1(-beta * excess)).sum() for beta in betas]
    found = result.attributable(reference)
    assert_allclose([found.cases, found.cases_lower, found.cases_upper], expected)
    assert found.fraction == pytest.approx(expected[0] / year["asthma"][1:].sum())
    assert f"above {reference}, mean of lags 0-1" in str(found)


@pytest.mark.parametrize("reference", [0, 30])
def test_corrected_attributable_cases_equal_integration(year, reference):
    result = model(year, error=tx.MonitorError(0.2)).fit()
    moments, beta = result.exposure_model.moments, result.params["pm10"]
    z = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    levels = np.exp(moments["log_mean"].to_numpy() + np.outer(z, np.sqrt(moments["log_variance"])))
    remaining = np.exp(beta * np.minimum(levels, reference)).mean(axis=0) / np.exp(
        beta * levels
    ).mean(axis=0)
    assert result.attributable(reference).cases == pytest.approx(
        year["asthma"] @ (1 - remaining), rel=2e-3
    )


def test_the_attributable_interval_over_several_lags_matches_simulation(year):
    result = model(year, lag=tx.DistributedLag(0, 2)).fit()
    draws = np.random.default_rng(1).multivariate_normal(
        result.params[-3:], result.cov_params().iloc[-3:, -3:], 20_000
    )
    lagged = np.column_stack([year["pm10"].shift(k)[2:] for k in range(3)])
    limits = np.quantile(-np.expm1(-draws @ lagged.T) @ year["asthma"][2:], [0.025, 0.975])
    found = result.attributable()
    assert_allclose([found.cases_lower, found.cases_upper], limits, atol=0.02 * np.ptp(limits))


def test_deviance_residuals_and_partial_autocorrelations_equal_statsmodels(seattle):
    result = tx.DailyCountModel("asthma ~ temperature", seattle, exposure="pm10").fit()
    design = sm.add_constant(seattle[["temperature", "pm10"]])
    theirs = sm.GLM(seattle["asthma"], design, sm.families.Poisson()).fit()
    assert (seattle["asthma"] == 0).any()
    assert_allclose(result.resid_deviance, theirs.resid_deviance, atol=1e-6)
    partial = sm.tsa.pacf(theirs.resid_pearson, 10, method="ywm")[1:]
    assert_allclose(result.diagnostics(10).counts["pacf"], partial, atol=1e-6)


def disturbed(kind):
    rng = np.random.default_rng(4)
    data = pd.DataFrame({"date": pd.date_range("2002", periods=1500)})
    data["x"] = 40 + 10 * autoregression(rng, 1500)
    log_mean = np.zeros(1500)
    if kind == "episode":
        data.loc[580:588, "x"], log_mean[580:589] = np.linspace(89.9, 90.1, 9), 0.4
        log_mean[585] = 0.6
    elif kind == "autocorrelation":
        data["x"] = data["x"].rolling(8, min_periods=1).mean()
        log_mean = 0.3 * pd.Series(rng.normal(size=1500)).rolling(8, min_periods=1).mean()
    elif kind == "uneven":
        log_mean = 0.2 * (abs(data["x"] - 40) > 15) * rng.normal(size=1500)
    data["y"] = rng.poisson(400 * np.exp(log_mean))
    return tx.DailyCountModel("y ~ 1", data, exposure="x").fit()


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        ("episode", "the days around 2003-08-09"),
        ("autocorrelation", "residuals are autocorrelated"),
        ("uneven", "largest on the days with unusual exposure"),
    ],
)
def test_a_fit_explains_a_standard_error_far_from_glms(kind, cause):
    result = disturbed(kind)
    ratio = result.effect().se / result.with_cov("model").effect().se
    (note,) = result.notes
    assert note.startswith(f"The WEAVE standard error is {ratio:.2g} times")
    assert cause in note
    assert not result.with_cov("model").notes
    assert not disturbed("none").notes


@pytest.mark.parametrize("group", [None, "late"])
def test_attributable_cases_are_also_given_for_the_whole_table(year, group):
    year["half"] = np.where(year.index < 180, "early", "late")
    year["pm10"] = year["pm10"].mask(year.index % 10 == 0)
    found = model(year, modifier="half").fit().attributable(group=group)
    own = year[year["half"] == group] if group else year
    assert (found.total, found.table_total) == (own.dropna()["asthma"].sum(), own["asthma"].sum())
    assert "With the days dropped" in found._repr_html_()
    assert "nan" not in replace(found, table_total=np.nan)._repr_html_()  # as in a stored one
    assert found.table_cases == pytest.approx(found.cases * found.table_total / found.total)
    assert str(found).endswith(f"{found.table_total:,.0f} cases is {found.table_cases:,.0f}")
