"""The corrected fit, against dense matrices, simulation and its own invariances."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import cholesky, toeplitz

import tsexposure as tx
from tests.support import DenseExposure, dense_fit, dense_pull, later_columns, signal_acf
from tsexposure.core.covariance import covariance
from tsexposure.core.risk import MomentRisk
from tsexposure.core.solver import Problem, solve

FORMULA = "asthma ~ ns(date, 3) + temperature"


def model(data, error=0.1, formula=FORMULA, **options):
    error = tx.MonitorError(error) if isinstance(error, int | float) else error
    return tx.DailyCountModel(formula, data, exposure="pm10", error=error, **options)


CASES = {
    "ar": {},
    "banded": {"correlation": "banded"},
    "gaps": {"gaps": True},
    "banded, imputed": {"gaps": True, "correlation": "banded", "missing": "impute"},
    "imputed mean lag": {"gaps": True, "missing": "impute", "lag": tx.MeanLag(0, 1)},
    "distributed": {"gaps": True, "lag": tx.DistributedLag(0, 2)},
    "smoothed, banded": {"correlation": "banded", "lag": tx.DistributedLag(0, 4, df=3)},
    "several sites": {"gaps": True, "sites": True, "phi": 0.4, "lag": tx.MeanLag(0, 2)},
    "strata": {"gaps": True, "strata": "month-weekday"},
    "imputed in strata": {"gaps": True, "strata": "month-weekday", "missing": "impute"},
}


@pytest.mark.parametrize("scale", ["log", "additive"])
@pytest.mark.parametrize("name", CASES)
def test_estimate_and_nuisance_variance_equal_dense_matrices(name, scale):
    case = dict(CASES[name])
    correlation, phi = case.pop("correlation", "ar"), case.pop("phi", 0)
    data = tx.simulate_series(151, baseline=200, correlation="ar", seed=5).assign(sites=1)
    if case.pop("gaps", False):
        data.loc[[0, 17, 40, 41, 42, 43, 44, 90, 150], "pm10"] = np.nan
    if scale == "additive":
        data["pm10"] -= 30
    size = {"fraction": 0.12}
    if case.pop("sites", False):
        data["sites"] = np.where(data["pm10"].isna(), 1, 1 + np.arange(151) % 4)
        size = {"variance": 0.03 if scale == "log" else 30}
    error = tx.MonitorError(
        **size, sites="sites" if "variance" in size else None, correlation=correlation,
        autocorrelation=phi, predictors="stagnation", expansion="raw", scale=scale,
    )  # fmt: skip
    result = model(data, error, "asthma ~ temperature", **case)._fit("weave")

    groups = pd.get_dummies(data["date"].dt.strftime("%m%a") if "strata" in case else np.zeros(151))
    design = np.column_stack([groups, data["temperature"]]).astype(float)
    basis = case.get("lag", tx.MeanLag(0, 0)).basis()
    exposure = DenseExposure(
        data["pm10"], np.column_stack([design, data["stagnation"]]),
        **size, sites=data["sites"].to_numpy(), phi=phi, correlation=correlation,
        later=later_columns(data[["temperature"]], range(1, len(basis))), scale=scale,
    )  # fmt: skip
    usable = data["pm10"].fillna(1) if "missing" in case else data["pm10"]
    rows = usable.rolling(len(basis)).sum().notna().to_numpy()
    beta, nuisance = dense_fit(data["asthma"].to_numpy(), design, exposure, basis, rows)

    total = basis.sum(axis=0)
    assert result.nobs == rows.sum()
    assert_allclose(result.params[-len(beta) :], beta, rtol=1e-5)
    assert result.se_nuisance == pytest.approx(np.sqrt(total @ nuisance @ total), rel=0.01)
    assert result.exposure_model.residual_variance == pytest.approx(exposure.tau[-4])
    assert_allclose(result.exposure_model.residual_acf, exposure.tau[-3:])
    mean, cov = exposure.level()
    moments, known = result.exposure_model.moments, usable.notna().to_numpy()
    if scale == "log":
        assert_allclose(moments["log_mean"][known], mean[known])
        assert_allclose(moments["log_variance"][known], np.diag(cov)[known])
    else:
        assert_allclose(moments["mean"][known], mean[known])
        assert_allclose(moments["sd"][known] ** 2, np.diag(cov)[known])
    assert_allclose(result.predict(data)[rows], result.fittedvalues)


def test_the_regressions_share_of_every_variance_equals_dense_matrices_with_unequal_sites():
    data = tx.simulate_series(150, effect=0.012, baseline=200, correlation="ar", seed=5)
    data["sites"] = np.where(data["stagnation"] > data["stagnation"].median(), 1, 20)
    terms, lag = "ns(date, 26)", tx.MeanLag(0, 1)
    error = tx.MonitorError(variance=0.04, sites="sites", formula=f"stagnation + {terms}")
    solved = model(data, error, f"asthma ~ {terms}", lag=lag)._fit("model")._estimate

    design = solved.rows.confounders.values.toarray()
    exposure = DenseExposure(
        data["pm10"], np.column_stack([design, data["stagnation"]]),
        variance=0.04, sites=data["sites"].to_numpy(),
    )  # fmt: skip
    counts, rows = data["asthma"].to_numpy(), data.index > 0
    pull = dense_pull(counts, design, exposure, lag.basis(), rows)[1][:, :-4]
    expected = pull @ exposure.tau_covariance()[:-4, :-4] @ pull.T
    ours = solved.exposure_fit.mean_covariance(
        solved.correction.nuisance._pulls(solved.fit.bread())
    )
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert_allclose(ours / scale, expected / scale, atol=1e-4)


@pytest.mark.parametrize("lag", [1, tx.DistributedLag(1, 3)])
def test_level_slopes_are_the_log_risks_derivatives(year, lag):
    personal = tx.PersonalExposure(0.6, sd=0.15)
    exposure = model(year, 0.2, lag=lag, personal=personal)._fit("model")._estimate.exposure
    beta, level = np.array([0.02, 0.01, 0.015])[: exposure.sums.size], exposure.ambient.each[0]

    def log_risk(shift):
        moved = replace(level, centre=level.centre + shift * (year.index == 100))
        return (
            replace(exposure, ambient=replace(exposure.ambient, each=(moved,))).value(beta).log_risk
        )

    numerical = (log_risk(1e-6) - log_risk(-1e-6)) / 2e-6
    on_that_day = exposure.sums.sources[0] == 100
    assert_allclose(
        (exposure.level_slopes(beta)[0] * on_that_day).sum(axis=1), numerical, atol=1e-8
    )


def test_a_large_effect_over_several_lags_warns():
    data = tx.simulate_series(400, effect=0.05, error_fraction=0.2, correlation="ar", seed=1)
    error = tx.MonitorError(0.2, predictors="stagnation")
    with pytest.warns(tx.AccuracyWarning, match="taken to second order"):
        model(data, error, "asthma ~ 1", lag=tx.DistributedLag(0, 1)).fit()


@pytest.mark.slow
def test_the_nuisance_term_matches_refitting_with_the_true_parameters():
    days, s2, f, rng = 365, 0.11, 0.3, np.random.default_rng(1)
    v = f * s2
    signal = (s2 - v) * toeplitz(signal_acf(np.array([0.45, 0.24, 0.15]), "banded", days))
    root, precision = cholesky(signal, lower=True), np.linalg.inv(signal + v * np.eye(days))
    variance = v - v**2 * np.diag(precision)
    ratios = np.outer(np.arange(7) * np.arange(-1, 6) / 2, variance)
    moved, claimed = [], []
    for _ in range(300):
        level = 3.3 + root @ rng.normal(size=days)
        logs = level + rng.normal(0, np.sqrt(v), days)
        counts = rng.poisson(2000 * np.exp(0.01 * np.exp(level + v / 2))).astype(float)
        data = pd.DataFrame({"date": range(days), "asthma": counts, "pm10": np.exp(logs)})
        result = model(data, tx.MonitorError(f, correlation="banded"), "asthma ~ 1")._fit("weave")
        mean = np.exp(logs - v * precision @ (logs - 3.3) + v / 2 + variance / 2)
        known = solve(Problem(counts, np.ones((days, 1)), MomentRisk(mean, ratios)))
        moved.append(result.params["pm10"] - known.beta[0])
        claimed.append(result.se_nuisance)
    assert np.mean(claimed) == pytest.approx(1.17e-4, rel=0.15)
    assert np.std(moved) == pytest.approx(1.30e-4, rel=0.2)
    assert np.mean(claimed) == pytest.approx(np.std(moved), rel=0.2)


@pytest.mark.parametrize(
    "kind", ["weave", "weave-smooth", "newey-west", "spectral", "sandwich", "model"]
)
def test_every_covariance_includes_the_nuisance_term(year, kind):
    result = model(year, 0.2).fit(kind)
    alone = covariance(result._estimate.fit, result._estimate.exposure.index, kind).matrix()[-1, -1]
    assert result.bse["pm10"] ** 2 - alone == pytest.approx(result.se_nuisance**2, rel=1e-6)


def test_the_risk_over_several_lags_matches_monte_carlo(year):
    data = year[:60]
    personal = tx.PersonalExposure(0.6, sd=0.15, spatial_variance=0.02)
    solved = (
        model(data, 0.15, "asthma ~ 1", lag=tx.DistributedLag(0, 2), personal=personal)
        ._fit("model")
        ._estimate
    )
    mean, cov = DenseExposure(data["pm10"], np.ones((60, 1)), fraction=0.15).level()
    rng, beta, draws = np.random.default_rng(1), np.array([0.004, 0.003, 0.002]), 1_000_000
    size = 0.6 * 0.4 / 0.15**2 - 1
    person = rng.beta(0.6 * size, 0.4 * size, draws) * rng.lognormal(-0.01, np.sqrt(0.02), draws)
    days = [30, 29, 28]
    total = person * (
        np.exp(rng.multivariate_normal(mean[days], cov[np.ix_(days, days)], draws)) @ beta
    )
    ours = solved.exposure.value(beta).log_risk[list(solved.days).index(30)]
    first_order = solved.exposure.breathed[0].mean[days] @ beta
    assert first_order == pytest.approx(total.mean(), rel=1e-3)
    assert ours - first_order == pytest.approx(
        np.log(np.exp(total).mean()) - total.mean(), rel=0.03
    )


def test_no_error_is_the_uncorrected_fit_and_little_error_is_near_it(year):
    year.loc[5, "pm10"] = -1
    plain, zero = model(year, None).fit(), model(year, 0).fit()
    assert zero.nobs == 365
    assert zero.exposure_model is None
    pd.testing.assert_frame_equal(zero.tidy(), plain.tidy())
    positive = year.assign(pm10=year["pm10"].abs())
    assert_allclose(model(positive, 1e-9).fit().bse, model(positive, None).fit().bse, rtol=1e-6)


@given(
    seed=st.integers(0, 1000),
    factor=st.sampled_from([1e-4, 0.5, 1e3]),
    fraction=st.sampled_from([0, 0.15]),
)
def test_shuffling_changes_nothing_and_rescaling_rescales(seed, factor, fraction):
    data = tx.simulate_series(300, baseline=20, correlation="ar", seed=seed).drop(
        index=range(50, 60)
    )
    changed = data.sample(frac=1, random_state=seed).assign(pm10=data["pm10"] * factor)
    one, other = (model(each, fraction, lag=1)._fit("weave") for each in (data, changed))
    assert other.effect(per=10 * factor).estimate == pytest.approx(one.effect().estimate, rel=1e-6)
    assert other.effect(per=10 * factor).se == pytest.approx(one.effect().se, rel=1e-6)
    pd.testing.assert_series_equal(one.fittedvalues, other.fittedvalues)


def test_a_lag_moves_the_conditional_moments_by_the_calendar(year):
    year = year.drop(index=[100, 200])
    lagged = model(year, 0.1, "asthma ~ 1", lag=2).fit()
    later = year.set_index("date")["asthma"].shift(-2, freq="D")
    moved = model(year.assign(asthma=year["date"].map(later)), 0.1, "asthma ~ 1").fit()
    assert lagged.nobs == 359
    assert_allclose(lagged.tidy()[["estimate", "se"]], moved.tidy()[["estimate", "se"]])


def test_readings_at_or_below_zero_are_missing_only_when_corrected(year):
    year.loc[[3, 9], "pm10"] = [0, -2]
    table = model(year).sensitivity([0, 0.1])
    assert list(table["nobs"]) == [365, 363]
    assert any(
        note.startswith("2 readings of pm10 at or below zero") for note in model(year).fit().notes
    )
    with pytest.raises(tx.DataError, match='may be detrended.* scale="additive"'):
        model(year.assign(pm10=year["pm10"] - 20)).fit()


def test_an_impossible_fraction_gives_the_largest_possible(year):
    acf = model(year).fit().exposure_model.residual_acf
    largest = np.linalg.eigvalsh(toeplitz(np.append(1, acf)))[0]
    with pytest.raises(
        tx.ErrorFractionError, match=f"largest that they allow is {int(1000 * largest) / 1000}"
    ) as caught:
        model(year, 0.9).fit()
    assert caught.value.largest == pytest.approx(largest, abs=1e-6)
    with pytest.warns(tx.TsExposureWarning, match=r"recovers about 2\d\d%"):
        table = model(year).sensitivity([0, 0.9, largest - 1e-4])
    assert list(table["beta"].isna()) == [False, True, False]
    assert "rule out" in table["note"][1]
    with pytest.raises(tx.ErrorFractionError, match="no signal is left"):
        model(year, tx.MonitorError(variance=5)).fit()


def test_a_banded_signal_warns_and_then_refuses():
    data = tx.simulate_series(3000, rho=(0.6, 0.4, 0.05), seed=1)

    def fit(fraction):
        error = tx.MonitorError(
            fraction,
            correlation="banded",
            predictors="stagnation + harmonic(date, 1) + weekday(date)",
        )
        return model(data, error, "asthma ~ 1").fit()

    assert not fit(0.05).warnings
    with pytest.warns(tx.TsExposureWarning, match="spectrum dips below zero"):
        assert fit(0.3).params["pm10"] > 0
    with pytest.raises(tx.ErrorFractionError, match="negative variance"):
        fit(0.7)


@pytest.mark.parametrize(
    ("step", "words"), [(6, "each day was corrected by itself"), (3, "only lag 3 was used")]
)
def test_sparse_sampling_uses_the_lags_that_it_can(seattle, step, words):
    sampled = seattle[::step]
    result = model(sampled, 0.1).fit()
    assert any(words in note for note in result.notes)
    packed = sampled.assign(date=range(len(sampled)))
    same = model(packed, tx.MonitorError(0.1, order=int(step == 3))).fit()
    assert result.params["pm10"] == pytest.approx(same.params["pm10"])


def test_a_large_effect_warns_of_the_polynomial():
    data = tx.simulate_series(400, effect=0.03, correlation="ar", seed=1)
    with pytest.warns(tx.AccuracyWarning, match="last term"):
        result = model(data, tx.MonitorError(0.02, expansion="raw")).fit()
    assert "last term" in result.summary()
    assert not model(data, 0.02).fit().warnings


def test_imputing_stops_where_a_spline_has_no_readings(seattle):
    seattle.loc[[50, 60], "pm10"] = seattle.loc[1000:1700, "pm10"] = np.nan
    result = model(seattle, 0.1, "asthma ~ ns(date, 56)", missing="impute").fit()
    assert {50, 60} <= set(result.fittedvalues.index)
    assert 1350 in result.dropped.index
    with pytest.raises(tx.OptionError, match="needs error="):
        model(seattle, None, missing="impute").fit()


def test_formula_replaces_the_exposure_design_and_predictors_extend_it(year):
    extended = model(year, tx.MonitorError(0.1, predictors=["stagnation"])).fit()
    spelt_out = model(
        year, tx.MonitorError(0.1, formula="ns(date, 3) + temperature + stagnation")
    ).fit()
    assert_allclose(extended.params, spelt_out.params)
    bare = model(year, tx.MonitorError(0.1, formula="1")).fit()
    assert bare.exposure_model.residual_variance == pytest.approx(np.log(year["pm10"]).var())


@pytest.mark.parametrize(
    ("days", "options"),
    [(50_000, {}), (18_262, {"cov_type": "spectral"}), (2922, {"lag": tx.DistributedLag(0, 200)})],
    ids=["137 years", "spectral", "201 lags"],
)
def test_no_array_is_days_by_trend_columns_or_by_lags_twice(days, options):
    data = tx.simulate_series(days, correlation="ar", seed=1)
    unfitted = model(data, 0.1, "asthma ~ ns(date, per_year=7)", lag=options.get("lag", 0))
    tracemalloc.start()
    result = unfitted.fit(options.get("cov_type", "weave"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    lags = len(result.lag_effects())
    assert peak < 8 * days * max(7 * days / 365, lags**2 / 5)


@pytest.mark.parametrize("step", [2, 3, 6])
def test_imputing_over_several_lags_needs_an_autocorrelation(seattle, step):
    seattle["pm10"] = seattle["pm10"].where(seattle.index % step == 0)
    assert model(seattle, 0.1, missing="impute", lag=1).fit().nobs == 2921
    with pytest.raises(tx.DataError, match="cannot be estimated from 0 pairs of readings 1 day"):
        model(seattle, 0.1, missing="impute", lag=tx.MeanLag(0, 1)).fit()
    seattle.loc[1000:1039, "pm10"] = seattle["true_pm10"]
    with pytest.warns(tx.TsExposureWarning, match="rests on (39|40|41) pairs"):
        model(seattle, tx.MonitorError(0.01, order=1), missing="impute", lag=tx.MeanLag(0, 1)).fit()


@pytest.mark.parametrize(
    "options", [{"variance": 5}, {"variance": 0.1}, {"fraction": 0.8, "correlation": "banded"}]
)
def test_every_refusal_has_the_largest_error_that_works(year, options):
    with pytest.raises(tx.ErrorFractionError, match="largest that they allow") as refused:
        model(year, tx.MonitorError(**options)).fit()
    unfitted, largest = model(year, tx.MonitorError(**options)), refused.value.largest
    assert unfitted.with_error(0.98 * largest)._fit("model").nobs == 365
    with pytest.raises(tx.ErrorFractionError):
        unfitted.with_error(1.02 * largest).fit()


def test_a_fraction_that_is_ruled_out_is_fitted_with_the_autocorrelation_advised():
    data = tx.simulate_series(1000, baseline=40, correlation="ar", rho=(0.8, 0.64, 0.5), seed=1)
    with pytest.raises(tx.ErrorFractionError, match="give its autocorrelation="):
        model(data, 0.5)._fit("weave")
    assert model(data, tx.MonitorError(0.5, autocorrelation=0.6))._fit("weave").nobs == 1000
