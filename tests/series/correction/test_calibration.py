"""The calibration, against a dense version of its formulas and against known truths."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsexposure as tx
from tests.support import DenseExposure, autoregression, later_columns, with_error


def dense_calibration(exposure, design, rows, fitted, lag, share):
    """Lambda, and a function for the variances, row by row and pair by pair."""
    centre, cov = exposure.level()
    one_site, read = exposure.covariances(exposure.tau)[2], exposure.observed
    if exposure.log:
        mean = np.exp(centre + np.diag(cov) / 2)
        unbiased = np.exp(exposure.values + one_site * (1 - 1 / exposure.sites) / 2)
        pairs = np.outer(mean, unbiased) * (1 - np.exp(-cov))
    else:
        mean, unbiased, pairs = centre, exposure.values, cov
    pairs = np.where(read, pairs, 0) * np.outer(share, share)
    days, basis, n = np.flatnonzero(rows), lag.basis(), rows.sum()
    h, y = (
        np.array([(share * each)[day - lag.lags] @ basis for day in days])
        for each in (mean, np.where(read, unbiased, mean))
    )

    def shared(day):
        return basis.T @ pairs[np.ix_(day - lag.lags, day - lag.lags)] @ basis

    root = np.sqrt(fitted)[:, None]
    hat = root * design[rows] @ np.linalg.pinv(root * design[rows])
    adjust = (np.eye(n) - hat) / root * root.T
    used = np.unique(days[:, None] - lag.lags)
    distances, among_used = used - used[:, None], pairs[np.ix_(used, used)]
    average = {d: among_used[distances == d].mean() for d in range(-60, 61)}
    absorbed = 0
    for k in range(-40, 41):
        between_rows = [[average[k + one - other] for other in lag.lags] for one in lag.lags]
        absorbed += hat[days - days[:, None] == k].sum() / n * basis.T @ between_rows @ basis
    own = np.array([shared(day) - absorbed for day in days])
    g = adjust @ h
    total = np.tensordot(fitted, own, 1)
    matrix = np.linalg.solve(g.T * fitted @ h, g.T * fitted @ y - total)

    def variances(beta, gradient, residuals, kernel, stretch):
        """The calibration's own term, the whole sandwich under these weights on pairs of rows, and
        the covariance with the last confounder."""
        bread = np.linalg.inv(g.T * fitted @ h @ matrix).T
        u = fitted[:, None] * (g * (adjust @ (y - h @ matrix) @ beta)[:, None] - own @ beta)
        u = (u - u.mean(axis=0)) @ bread
        long_run, sizes = u.T @ np.maximum(1 - np.abs(days[:, None] - days) / 8, 0) @ u, 0
        if exposure.fraction:
            relative = exposure.tau_covariance()[-4, -4] / exposure.tau[-4] ** 2
            sizes = relative * np.outer(total @ beta @ bread, total @ beta @ bread)
        d = adjust @ gradient
        of_counts = residuals[:, None] * d @ np.linalg.inv(d.T * fitted @ d @ matrix).T
        joint = stretch**2 * (of_counts - u).T @ kernel @ (of_counts - u)
        lower = np.linalg.cholesky(joint)
        excess = long_run - stretch**2 * u.T @ kernel @ u
        values, vectors = np.linalg.eigh(np.linalg.solve(lower, np.linalg.solve(lower, excess).T))
        beyond = lower @ vectors @ np.diag(np.maximum(values, 0)) @ vectors.T @ lower.T
        leverage = np.diag(fitted[:, None] * g @ np.linalg.inv(g.T * fitted @ g) @ g.T)
        error = np.array([beta @ shared(day) @ beta for day in days]).clip(0)
        hidden = (g @ bread).T * (fitted**2 * error * leverage * (2 - leverage)) @ g @ bread
        every = np.column_stack([design[rows], gradient])
        last = residuals * np.linalg.pinv(root * every)[design.shape[1] - 1] / np.sqrt(fitted)
        with_last = stretch**2 * last @ kernel @ (of_counts - u)
        return long_run + sizes, joint + beyond + hidden + sizes, with_last

    return matrix, variances


CASES = {
    "plain": {},
    "gaps": {"gaps": True},
    "lag 2": {"gaps": True, "lag": tx.MeanLag(2, 2)},
    "strata": {"gaps": True, "strata": "month-weekday"},
    "imputed": {"gaps": True, "missing": "impute"},
    "sites": {"gaps": True, "sites": True, "phi": 0.4},
    "personal": {"gaps": True, "personal": "indoors"},
    "mean lag": {"gaps": True, "lag": tx.MeanLag(0, 3)},
    "free lags in strata": {
        "gaps": True,
        "lag": tx.DistributedLag(0, 2),
        "strata": "month-weekday",
    },
    "smoothed, imputed": {"gaps": True, "lag": tx.DistributedLag(1, 4, 2), "missing": "impute"},
}


@pytest.mark.parametrize("scale", ["log", "additive"])
@pytest.mark.parametrize("name", CASES)
def test_the_calibration_and_its_variance_equal_dense_matrices(name, scale):
    case, days = dict(CASES[name]), 300
    data = tx.simulate_series(days, baseline=200, correlation="ar", seed=5)
    data = data.assign(sites=1, indoors=0.5 + 0.3 * np.sin(data.index / 9))
    if case.pop("gaps", False):
        data.loc[[17, 40, 41, 42, 43, 44, 90, 200], "pm10"] = np.nan
        data.loc[[60, 61, 250], "asthma"] = np.nan
    size, phi = {"fraction": 0.12}, case.pop("phi", 0)
    if case.pop("sites", False):
        data["sites"] = np.where(data["pm10"].isna(), 1, 1 + data.index % 4)
        size = {"variance": 0.05 if scale == "log" else 60}
    terms = "temperature" if "strata" in case else "ns(date, 22) + temperature"

    def fit(calibrate):
        error = tx.MonitorError(
            **size, sites="sites" if "variance" in size else None, autocorrelation=phi,
            scale=scale, calibrate=calibrate,
        )  # fmt: skip
        model = tx.DailyCountModel(f"asthma ~ {terms}", data, exposure="pm10", error=error, **case)
        return model._fit("sandwich")

    plain, result, lag = fit(False), fit(True), case.get("lag", tx.MeanLag(0, 0))
    design = plain._estimate.rows.confounders.values.toarray()
    if "strata" in case:
        design = np.column_stack([pd.get_dummies(data["date"].dt.strftime("%m%a")), design]) * 1.0
    exposure = DenseExposure(
        data["pm10"], design, **size, sites=data["sites"].to_numpy(), phi=phi, scale=scale,
        later=later_columns(data[["temperature"]], lag.lags[lag.lags > 0]),
    )  # fmt: skip
    matrix, variances = dense_calibration(
        exposure, design, data.index.isin(plain.dates.index), plain.fittedvalues.to_numpy(), lag,
        data["indoors"].to_numpy() if "personal" in case else np.ones(days),
    )  # fmt: skip

    tolerance = 1e-4  # ours leaves out the faintest covariances between days
    assert_allclose(result._estimate.correction.matrix, matrix, atol=tolerance)
    names, contrast = result.params.index[-len(matrix) :], lag.basis().sum(axis=0)
    beta, inverse = np.linalg.solve(matrix, plain.params[names]), np.linalg.inv(matrix)
    assert result.effect(per=1).estimate == pytest.approx(contrast @ beta, rel=2 * tolerance)
    dates = plain.dates.index.to_numpy()
    strata = data.loc[dates, "date"].dt.strftime("%m%a").nunique() if "strata" in case else 0
    residuals = (data.loc[dates, "asthma"] - plain.fittedvalues).to_numpy()
    fit, stretch = plain._estimate.fit, (1 - strata / len(dates)) ** -0.5
    gradient = fit.gradient.toarray()[:, fit.exposure_block]
    for cov_type, lags in [("sandwich", None), ("newey-west", 3)]:
        kernel = np.maximum(1 - np.abs(dates[:, None] - dates) / (1 + (lags or 0)), 0)
        added, expected, with_last = variances(beta, gradient, residuals, kernel, stretch)
        each = result.with_cov(cov_type, lags=lags)
        assert each.se_nuisance**2 == pytest.approx(contrast @ added @ contrast, rel=0.01)
        assert_allclose(each.cov_params().loc[names, names], expected, rtol=0.01)
        assert_allclose(each.cov_params().loc["temperature", names], with_last, rtol=0.01)
        assert each.effect(per=1).se ** 2 == pytest.approx(contrast @ expected @ contrast, rel=0.01)
    of_counts = fit.scale * fit.unscaled_cov(fit.exposure_block)
    assert_allclose(
        result.with_cov("model").cov_params().loc[names, names],
        inverse @ of_counts @ inverse.T + added,
        rtol=0.01,
    )
    equal = np.linalg.pinv(lag.basis()).sum(axis=1)
    share = contrast @ matrix @ equal / (contrast @ equal)
    for each in (plain, result):
        assert each.diagnostics().calibration == pytest.approx(share, abs=tolerance)
    assert_allclose(result.predict(data)[plain.dates.index], plain.fittedvalues)


def ozone(days, seed=1, variance=0.04):
    """A level that is nearly normal, with a floor near zero. The counts are free of noise."""
    rng = np.random.default_rng(seed)
    truth = 4 * np.logaddexp(0, (36 + 15 * autoregression(rng, days)) / 4) + 2
    columns = {"x": truth, "w": with_error(rng, truth, variance), "y": 150 * np.exp(0.002 * truth)}
    return pd.DataFrame({"date": pd.date_range("1950", periods=days)} | columns)


def model(data, error=None, exposure="w", **options):
    return tx.DailyCountModel("y ~ 1", data, exposure=exposure, error=error, **options)


def test_the_default_warns_of_its_bias_and_the_calibration_removes_it():
    data = ozone(20_000)
    with pytest.warns(
        tx.TsExposureWarning, match=r"about 8\d% of the effect, if the error"
    ) as told:
        default = model(data, tx.MonitorError(variance=0.04)).fit()
    variance = re.search(r'scale="additive".* or ([\d.]+) if it is known', str(told[0].message))[1]
    advised = model(data, tx.MonitorError(variance=float(variance), scale="additive")).fit()
    assert advised.params["w"] == pytest.approx(0.002, rel=0.015)
    assert default.params["w"] / 0.002 == pytest.approx(
        default.diagnostics().calibration, abs=0.015
    )
    with pytest.warns(tx.TsExposureWarning, match="depends on the error's scale"):
        calibrated = model(data, tx.MonitorError(variance=0.04, calibrate=True)).fit()
    assert (calibrated.calibrated, default.calibrated) == (True, False)
    assert calibrated.params["w"] == pytest.approx(0.002, rel=0.015)
    assert "calibrated" in calibrated.summary()
    for reference in (0, 50):
        truth = model(data, exposure="x").fit("model").attributable(reference).cases
        assert calibrated.attributable(reference).cases == pytest.approx(truth, rel=0.03)


def test_a_smaller_shortfall_is_a_note():
    result = model(ozone(5000, variance=0.015), tx.MonitorError(variance=0.015)).fit()
    assert 0.9 < result.diagnostics().calibration < 0.95
    assert "depends on the scale" in result.notes[-1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This estimate depends on the error's scale")
def test_without_noise_in_the_counts_the_standard_error_is_the_estimates_spread():
    fits = [
        model(ozone(1000, seed), tx.MonitorError(variance=0.04, calibrate=True)).fit().effect()
        for seed in range(200)
    ]
    spread = np.std([each.estimate for each in fits])
    assert np.mean([each.se for each in fits]) == pytest.approx(spread, rel=0.2)


@pytest.mark.parametrize("scale", ["log", "additive"])
@pytest.mark.slow
def test_one_extreme_day_is_not_counted_twice_in_the_standard_error(scale):
    """The model shrinks that day too far, which shows in its residual and in Lambda alike."""
    data = tx.simulate_series(700, seed=2)[["date", "pm10"]]
    data.loc[300, "pm10"] = 7 * data["pm10"].median()
    row = tx.studies.real_series(
        data, 150, exposure="pm10", df_per_year=1, error_scale=scale,
        methods=f"{scale}, calibrated", noise=False, progress=False,
    ).table.iloc[1]  # fmt: skip
    assert row["se"] == pytest.approx(row["sd"], rel=0.2)


def test_as_the_error_vanishes_a_calibrated_curve_has_the_plain_fits_covariance():
    data = tx.simulate_series(400, seed=3)
    plain, calibrated = (
        tx.DailyCountModel(
            "asthma ~ temperature", data, exposure="pm10", shape=tx.Spline(3), error=error
        ).fit()
        for error in (None, tx.MonitorError(1e-7, calibrate=True))
    )
    assert calibrated.calibrated
    assert_allclose(calibrated.cov_params(), plain.cov_params(), rtol=1e-3)


def test_weights_that_give_a_negative_joint_variance_fall_back_on_the_sum():
    result = model(ozone(300), tx.MonitorError(variance=0.04, calibrate=True)).fit("sandwich")
    negative = replace(result._covariance, weights=-np.ones(1))
    found, added = result._estimate.correction.covariance(negative, negative.fit.exposure_block)
    share = result.diagnostics().calibration
    assert found == pytest.approx(negative.of_exposure / share**2 + added, rel=1e-9, abs=0)


@pytest.mark.slow
def test_a_lognormal_level_is_seldom_warned_of():
    def warns(seed):
        data = tx.simulate_series(error_fraction=0.2, correlation="ar", confounded=True, seed=seed)
        formula = "asthma ~ ns(date, per_year=7) + weekday(date) + ns(temperature, 4)"
        error = tx.MonitorError(0.2, predictors="stagnation")  # given which it is lognormal
        unfitted = tx.DailyCountModel(formula, data, exposure="pm10", error=error)
        return any("check" in text for text in unfitted._fit("model").warnings)

    assert sum(map(warns, range(150))) <= 1


@pytest.mark.parametrize(
    "size", [{"fraction": 0.2}, {"fraction": 0.2, "scale": "log", "calibrate": True}]
)
def test_readings_near_zero_are_named_and_sent_to_the_additive_scale(size):
    rng = np.random.default_rng(1)
    truth = 25 * np.exp(0.4 * autoregression(rng, 1461))
    data = ozone(1461).assign(w=with_error(rng, truth), y=150 * np.exp(0.002 * truth))
    lowest = data["w"].nsmallest(7).index
    data.loc[lowest, "w"] = 0.01
    with pytest.warns(tx.TsExposureWarning) as caught:
        model(data, tx.MonitorError(**size)).fit()
    said = " ".join(str(each.message) for each in caught)
    assert "7 readings near zero: 0.01 on 195" in said
    assert 'scale="additive"' in said
    assert "calibrate" not in said
    advised = model(data, tx.MonitorError(0.2, scale="additive")).fit()
    assert advised.params["w"] == pytest.approx(0.002, rel=0.05)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda w: w, "Use scale=.* or 6[5-9][.0-9]* if it is known"),  # var(w - x) is 67
        (lambda w: w.clip(lower=10), "readings are 10, as from rounding.* Compare with scale="),
        (lambda w: w.mask(w < 3, w - 3), "no readings at or below zero.* Use scale="),
    ],
    ids=["as assumed", "a floor", "negatives"],
)
def test_a_failed_check_on_the_log_scale_sends_to_the_additive_scale_with_its_reason(change, words):
    data = ozone(3000)
    result = model(data.assign(w=change(data["w"])), tx.MonitorError(variance=0.04))._fit("model")
    assert re.search(words, result._estimate.exposure_fit.pollutants[0].remedy(too_weak=False).text)


def test_a_calibration_on_the_log_scale_warns_of_error_that_is_additive():
    data = ozone(3000)
    data["w"] = data["x"] + np.random.default_rng(2).normal(0, 7, 3000)
    result = model(data, tx.MonitorError(0.2, scale="log", calibrate=True))._fit("model")
    assert result.params["w"] > 1.2 * 0.002
    assert "can then be far too large" in " ".join(result.warnings)


def test_many_free_lags_are_checked_by_their_mean_and_never_refused_for_it(year):
    def fit(lag, **options):
        error = tx.MonitorError(0.3, scale="log", **options)
        formula = "asthma ~ ns(date, 14)"
        return tx.DailyCountModel(formula, year, exposure="pm10", lag=lag, error=error).fit("model")

    free = fit(tx.DistributedLag(0, 60))
    assert "too uncertain to tell" in " ".join(free.notes)
    of_the_mean = fit(tx.MeanLag(0, 60)).diagnostics().calibration
    assert free.diagnostics().calibration == pytest.approx(of_the_mean, rel=0.1)
    with pytest.raises(tx.DataError, match="cannot be calibrated.*additive.*fewer coefficients"):
        fit(tx.DistributedLag(0, 60), calibrate=True)


def test_a_calibrated_result_is_stored_whole():
    result = model(ozone(400), tx.MonitorError(0.1, calibrate=True), lag=tx.MeanLag(0, 1)).fit()
    opened = pickle.loads(pickle.dumps(result))
    assert opened.calibrated
    assert opened.summary() == result.summary()
    assert str(opened.attributable(40)) == str(result.attributable(40))
    assert opened.model.sensitivity([0.1])["beta"][0] == pytest.approx(result.params["w"])


def test_a_days_influence_is_on_the_calibrated_estimate():
    data = ozone(400)
    data["y"] = np.random.default_rng(1).poisson(data["y"]).astype(float)
    unfitted = model(data, tx.MonitorError(variance=0.04, calibrate=True))
    result = unfitted.fit()
    day = result.diagnostics().influence.iloc[:1]
    data.loc[day.index, "y"] = day["fitted"]
    change = result.params["w"] - model(data, unfitted.error).fit().params["w"]
    assert change / result.bse["w"] == pytest.approx(
        (day["dfbetas"] * (1 - day["leverage"])).item(), rel=0.03
    )


@pytest.mark.parametrize("lag", [0, tx.MeanLag(0, 1)], ids=str)
@pytest.mark.slow
def test_one_extreme_day_does_not_bend_a_calibrated_curve(lag):
    """That day alone sets the spline's far end, so its error is never averaged out."""
    data = tx.simulate_series(700, seed=2)[["date", "pm10"]]
    data.loc[300, "pm10"] = 12 * data["pm10"].median()
    table = tx.studies.real_series(
        data, 60, exposure="pm10", df_per_year=3, lag=lag, shape=tx.Spline(3), curve="threshold",
        error_fraction=0.25, error_scale="log", methods="log, calibrated", noise=False,
        progress=False,
    ).table  # fmt: skip
    assert table["bias"].abs().max() < 0.04


@pytest.mark.parametrize("lag", [0, tx.DistributedLag(0, 3)], ids=str)
def test_the_checks_standard_error_is_the_spread_of_its_share(lag):
    checks = []
    for seed in range(60):
        data = tx.simulate_series(400, baseline=40, correlation="ar", seed=seed)
        error = tx.MonitorError(0.1, calibrate=False)
        model = tx.DailyCountModel("asthma ~ 1", data, exposure="pm10", lag=lag, error=error)
        checks.append(model._fit("model")._estimate.correction._check)
    spread = np.std([each.share for each in checks], ddof=1)
    assert np.mean([each.se for each in checks]) == pytest.approx(spread, rel=0.3)
