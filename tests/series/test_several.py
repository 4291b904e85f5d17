"""Several pollutants, curves and groups, corrected: against dense matrices and known truths."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.hermite_e import hermegauss
from numpy.testing import assert_allclose
from scipy import linalg

import tsexposure as tx
from tests.support import (
    DenseExposure,
    autoregression,
    dense_log_risk,
    dense_posterior,
    jacobian,
    later_columns,
    stacked,
    with_error,
)
from tsexposure.formula.splines import NaturalSpline

BOTH = ["pm10", "no2"]


def simulate(days, **options):
    options = {"baseline": 200, "correlation": "ar", "co_pollutant": 0.6, "seed": 5} | options
    data = tx.simulate_series(days, **options)
    data.attrs.clear()
    return data


def fit(data, formula="asthma ~ temperature", **options):
    return tx.DailyCountModel(formula, data, **{"exposure": BOTH} | options)._fit("sandwich")


class DensePair:
    """Two pollutants' exposure model as one normal vector, laid out day by day."""

    def __init__(self, readings, design, fractions, together, phi, logs):
        self.values = np.where(logs, np.log(np.abs(readings)), readings)
        self.seen, self.design, self.logs = ~np.isnan(self.values), design, np.array(logs)
        self.fractions, self.together, self.phi = np.array(fractions), together, np.array(phi)
        self.maps = [np.linalg.pinv(design[seen]) for seen in self.seen.T]
        self.alpha = np.array([self.maps[p] @ self.values[self.seen[:, p], p] for p in (0, 1)])
        r = self.values - design @ self.alpha.T
        self.s2 = np.nansum(r**2, axis=0) / (self.seen.sum(axis=0) - design.shape[1])
        z = r / np.sqrt(np.nanmean(r**2, axis=0))
        self.acf = np.array(
            [np.nanmean(z[k:, :, None] * z[: len(z) - k, None], axis=0) for k in range(4)]
        )

    def covariances(self):
        days, sd = len(self.values), np.sqrt(self.fractions * self.s2)
        same_day = np.outer(sd, sd) * np.array([[1, self.together], [self.together, 1]])
        error = [np.diag(self.phi**k) @ same_day for k in range(days)]
        signal = list(self.acf * np.sqrt(np.outer(self.s2, self.s2)) - error[:4])
        window = stacked(signal)
        coefficients = window[6:, :6] @ np.linalg.inv(window[:6, :6])
        while len(signal) < days:
            signal.append(coefficients @ np.vstack(signal[-3:]))
        return stacked(signal), stacked(error)

    def level(self, alpha=None):
        """The conditional means on the readings' own scale; and on the errors', their
        covariance."""
        fitted = self.design @ (self.alpha if alpha is None else alpha.reshape(2, -1)).T
        residuals = (self.values - fitted).ravel()
        mean, cov = dense_posterior(*self.covariances(), self.seen.ravel(), residuals)
        centre = fitted + mean.reshape(-1, 2) + self.logs * self.fractions * self.s2 / 2
        lognormal = np.exp(np.where(self.logs, centre + np.diag(cov).reshape(-1, 2) / 2, 0))
        return np.where(self.logs, lognormal, centre), cov


def with_gaps(days=200):
    data = simulate(days)
    data.loc[[0, 17, 40, 41, 42, 90], "pm10"] = np.nan
    data.loc[[17, 18, 41, 60, 61, 130, days - 1], "no2"] = np.nan
    return data


PAIRS = {
    "independent errors": ((0.08, 0.05), 0, (0, 0), (True, True)),
    "correlated errors": ((0.15, 0.1), 0.4, (0, 0), (True, True)),
    "autocorrelated too": ((0.15, 0.1), 0.4, (0.3, 0.1), (True, True)),
    "one additive": ((0.15, 0.1), 0.3, (0, 0), (True, False)),
    "one exact": ((0.15, 0), 0, (0.3, 0), (True, True)),
}


def pair(name, data, **options):
    fractions, together, phi, logs = PAIRS[name]
    errors = {
        column: tx.MonitorError(f, autocorrelation=r, scale="log" if log else "additive", **options)
        for column, f, r, log in zip(BOTH, fractions, phi, logs, strict=True)
        if f
    }
    design = np.column_stack([np.ones(len(data)), data["temperature"]])
    dense = DensePair(data[BOTH].to_numpy(), design, fractions, together, phi, logs)
    return {"error": errors, "error_correlation": together}, dense


@pytest.mark.parametrize("missing", ["drop", "impute"])
@pytest.mark.parametrize("name", PAIRS)
def test_two_pollutants_with_gaps_equal_dense_conditioning_and_calibration(name, missing):
    data = with_gaps()
    options, dense = pair(name, data)
    result = fit(data, missing=missing, **options)
    mean, cov = dense.level()
    for p, column in enumerate(BOTH):
        known = dense.seen[:, p] | (missing == "impute")
        model = result.exposure_model[column]
        assert_allclose(model.moments["mean"][known], mean[known, p])
        assert model.residual_variance == pytest.approx(dense.s2[p])

    rows = data.index.isin(result.dates.index)
    assert rows.sum() == (200 if missing == "impute" else 189)
    readings = data[BOTH].to_numpy()
    logs = np.tile(dense.logs, 200)
    first, second = (np.where(logs, each.ravel(), 1) for each in (mean, readings))
    shared = np.outer(first, second) * np.where(np.outer(logs, logs), 1 - np.exp(-cov), cov)
    shared = np.where(dense.seen.ravel(), shared, 0).reshape(200, 2, 200, 2).transpose(0, 2, 1, 3)
    columns = mean[rows], np.where(dense.seen, readings, mean)[rows]
    expected = dense_lambda(*columns, shared[np.ix_(rows, rows)], dense.design[rows], result)
    assert_allclose(result._estimate.correction.matrix, expected, atol=1e-4)


def dense_lambda(h, y, shared, design, result):
    """``shared[s, t]`` is the error that row s of h shares with row t of y."""
    days, mu = result.dates.index.to_numpy(), result.fittedvalues.to_numpy()
    root, apart = np.sqrt(mu)[:, None], days - days[:, None]
    hat = root * design @ np.linalg.pinv(root * design)
    g = h - hat @ (root * h) / root
    total = np.einsum("t,ttij->ij", mu, shared)
    for k in range(-30, 31):
        total -= mu.mean() * hat[apart == k].sum() * shared[apart == k].mean(axis=0)
    return np.linalg.solve(g.T * mu @ h, g.T * mu @ y - total)


@pytest.mark.parametrize("name", ["autocorrelated too", "one additive", "one exact"])
def test_the_uncalibrated_risk_and_its_regressions_variance_equal_dense_matrices(name):
    data = with_gaps(140)
    options, dense = pair(name, data, calibrate=False, formula="temperature")
    options["error"].setdefault("no2", tx.MonitorError(0, formula="temperature"))
    result = fit(data, lag={"pm10": tx.MeanLag(0, 1), "no2": 2}, **options)
    solved, days = result._estimate, result.dates.index.to_numpy()
    beta, logs = result.params[BOTH].to_numpy(), np.tile(dense.logs, 140)
    weights = np.zeros((len(days), 140, 2))
    for lag, p, slope in [(0, 0, beta[0] / 2), (1, 0, beta[0] / 2), (2, 1, beta[1])]:
        weights[np.arange(len(days)), days - lag, p] = slope
    weights = weights.reshape(len(days), -1)

    def log_risk(alpha):
        mean, cov = dense.level(alpha)
        slopes, own = (
            np.where(logs, mean.ravel(), 1),
            np.kron(np.ones((140, 140)), np.diag(dense.logs)),
        )
        spread = np.outer(slopes, slopes) * np.where(own, np.expm1(cov), cov)
        return weights @ mean.ravel() + np.sum(weights @ spread * weights, axis=1) / 2

    assert_allclose(solved.exposure.value(beta).log_risk, log_risk(dense.alpha), rtol=1e-8)
    gradient = solved.fit.gradient.toarray() * solved.fit.fitted[:, None]
    pull = solved.fit.bread().T @ gradient.T @ jacobian(log_risk, dense.alpha.ravel())
    order = np.concatenate([2 * np.flatnonzero(dense.seen[:, p]) + p for p in (0, 1)])
    by_reading = pull @ linalg.block_diag(*dense.maps)
    expected = by_reading @ sum(dense.covariances())[np.ix_(order, order)] @ by_reading.T
    ours = solved.exposure_fit.mean_covariance(
        solved.correction.nuisance._pulls(solved.fit.bread())
    )
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert_allclose(ours / scale, expected / scale, atol=0.01)

    def moved(k, p, q):
        before, change = dense.acf, np.zeros_like(dense.acf)
        change[k, p, q] = 1e-6
        change[0] += change[0].T.copy()
        dense.acf = before + change
        after = log_risk(dense.alpha)
        dense.acf = before
        return gradient.T @ (after - log_risk(dense.alpha)) / 1e-6

    # After the two variances come the same-day correlation, and then lag 1's four.
    expected = np.column_stack([moved(0, 0, 1), moved(1, 0, 0), moved(1, 0, 1), moved(1, 1, 0)])
    assert_allclose(
        solved.correction.nuisance._process_slopes[:, 2:6],
        expected,
        atol=1e-3 * np.abs(expected).max(),
    )


@pytest.mark.parametrize("scale", ["log", "additive"])
@pytest.mark.parametrize("lags", [1, 2])
def test_a_curve_in_groups_equals_quadrature_and_dense_calibration(scale, lags):
    data = with_gaps(400)
    data["late"] = data.index // 50 % 2
    error, lag = tx.MonitorError(0.15, scale=scale), tx.DistributedLag(0, lags - 1)
    result = fit(
        data,
        "asthma ~ ns(date, 20) + temperature",
        exposure="pm10",
        shape=tx.Spline(2),
        modifier="late",
        lag=lag,
        error=error,
    )
    design = result._estimate.rows.confounders.values.toarray()
    later = later_columns(data[["temperature", "late"]], range(1, lags))
    dense = DenseExposure(data["pm10"], design, fraction=0.15, scale=scale, later=later)
    (centre, cov), variance = dense.level(), dense.covariances(dense.tau)[2]
    spline, (nodes, masses) = NaturalSpline.learn(data["pm10"].to_numpy(), 2), hermegauss(60)

    def smoothed(at, variance):
        points = at[:, None] + np.sqrt(variance * np.ones(400))[:, None] * nodes
        values = spline((np.exp(points) if dense.log else points).ravel())
        return np.einsum("tnj,n->tj", values.reshape(400, 60, 2), masses / masses.sum())

    def derivatives(function, at):
        step = 0.3 * np.sqrt(variance)
        below, value, above = (function(at + each * step) for each in (-1, 0, 1))
        return value, (above - below) / (2 * step), (above - 2 * value + below) / step**2

    h = derivatives(lambda at: smoothed(at, np.diag(cov)), centre)
    y = derivatives(
        lambda at: 3 * smoothed(at, 0) - 3 * smoothed(at, variance) + smoothed(at, 2 * variance),
        dense.values + dense.log * variance / 2,
    )
    pairs = np.einsum("ab,ai,bj->abij", cov, h[1], y[1]) - np.einsum(
        "ab,ai,bj->abij", cov**2 / 2, h[2], y[2]
    )
    days = result.dates.index.to_numpy()
    sources, member = days[:, None] - lag.lags, np.eye(2)[data["late"][days]]
    columns = [
        np.einsum("tg,tlj->tgjl", member, each[0][sources]).reshape(len(days), -1)
        for each in (h, y)
    ]
    assert_allclose(
        result._estimate.exposure.sums.columns(result._estimate.exposure.means),
        columns[0],
        atol=1e-5,
    )
    by_lags = pairs[sources[:, None, :, None], sources[None, :, None, :]]
    shared = np.einsum("sg,th,stlmij->stgilhjm", member, member, by_lags)
    shared = shared.reshape(len(days), len(days), 4 * lags, 4 * lags)
    expected = dense_lambda(*columns, shared, design[days], result)
    # What the confounders absorb is averaged over each group's days here, and over pairs of rows
    # there.
    assert_allclose(result._estimate.correction.matrix, expected, atol=5e-3)


def test_a_curves_level_slopes_are_its_log_risks_derivatives():
    options = {"shape": tx.Spline(3), "lag": tx.MeanLag(0, 1), "error": tx.MonitorError(0.1)}
    exposure = fit(simulate(200), exposure="pm10", **options)._estimate.exposure
    beta, level = np.array([0.02, -0.01, 0.03]), exposure.ambient.each[0]

    def log_risk(shift):
        moved = replace(level, centre=level.centre + shift * (np.arange(200) == 100))
        return (
            replace(exposure, ambient=replace(exposure.ambient, each=(moved,))).value(beta).log_risk
        )

    on_that_day = exposure.sums.sources[0] == 100
    ours = (exposure.level_slopes(beta)[0] * on_that_day).sum(axis=1)
    assert_allclose(ours, (log_risk(1e-6) - log_risk(-1e-6)) / 2e-6, rtol=0.01, atol=1e-9)


def test_what_a_fraction_adds_to_the_variance_is_what_changing_each_error_does():
    data = harmless_beside_causal(3000)
    data["asthma"] *= np.exp(0.001 * data["true_no2"])
    by_fraction = fit(data, "asthma ~ 1", error=tx.MonitorError(0.2, scale="log"))
    variances = np.array([by_fraction.exposure_model[name].error_variance for name in BOTH])

    def by_variance(logs):
        errors = [tx.MonitorError(variance=each) for each in variances * np.exp(logs)]
        return fit(data, "asthma ~ 1", error=dict(zip(BOTH, errors, strict=True)))

    slopes = jacobian(lambda logs: by_variance(logs).params[BOTH].to_numpy(), np.zeros(2), 1e-3)
    added = by_fraction.cov_params() - by_variance(np.zeros(2)).cov_params()
    uncertainty = by_fraction._estimate.exposure_fit.error_uncertainty
    assert_allclose(added.loc[BOTH, BOTH], slopes @ uncertainty @ slopes.T, rtol=0.1)


def test_one_pollutant_in_a_list_is_todays_model(year):
    options = {"error": tx.MonitorError(0.1), "lag": tx.MeanLag(0, 1)}
    alone, listed = (fit(year, exposure=each, **options) for each in ("pm10", ["pm10"]))
    assert not listed.calibrated
    assert listed.summary() == alone.summary()
    assert listed.model.exposure == "pm10"


def test_without_error_a_second_pollutant_is_a_confounder():
    data = with_gaps()
    both = fit(data, error=tx.MonitorError(0), lag={"no2": 1})
    expected = fit(data, "asthma ~ temperature + lag(no2, 1)", exposure="pm10")
    assert_allclose(both.tidy().iloc[[0, 1, 3, 2], 1:], expected.tidy().iloc[:, 1:], rtol=1e-6)


def harmless_beside_causal(days=20_000, together=0.0):
    rng = np.random.default_rng(1)
    first = autoregression(rng, days)
    truth = 25 * np.exp(0.4 * np.array([first, 0.75 * first + 0.66 * autoregression(rng, days)]))
    errors = rng.multivariate_normal(
        [-0.02] * 2, 0.04 * np.array([[1, together], [together, 1]]), days
    )
    readings = dict(zip(BOTH, truth * np.exp(errors.T), strict=True))
    columns = {"date": pd.date_range("1950", periods=days), "true_no2": truth[1]}
    return pd.DataFrame(columns | readings | {"asthma": 150 * np.exp(0.002 * truth[0])})


@pytest.mark.parametrize("together", [0, 0.5])
@pytest.mark.parametrize("calibrate", [None, False])
def test_a_harmless_pollutant_is_cleared(together, calibrate):
    data, error = (
        harmless_beside_causal(together=together),
        tx.MonitorError(0.2, scale="log", calibrate=calibrate),
    )
    assert fit(data, "asthma ~ 1").params["pm10"] < 0.0016
    result = fit(data, "asthma ~ 1", error=error, error_correlation=together)
    assert result.calibrated == (calibrate is None)
    assert_allclose(result.params[BOTH], [0.002, 0], atol=6e-5)


def test_an_exact_second_pollutant_leaves_the_fraction_its_meaning():
    data, error = harmless_beside_causal(), tx.MonitorError(0.2, scale="log")
    result = fit(data, "asthma ~ 1", exposure=["pm10", "true_no2"], error={"pm10": error})
    assert_allclose(result.params[1:], [0.002, 0], atol=6e-5)
    assert "The readings of true_no2 were taken as true." in result.notes
    in_formula = fit(
        data.assign(no2=data["true_no2"]), "asthma ~ no2", exposure="pm10", error=error
    )
    assert in_formula.params["pm10"] < 0.0017
    assert "list them in exposure=" in " ".join(in_formula.notes)


@pytest.mark.parametrize("scale", ["log", "additive"])
def test_a_threshold_a_curve_and_their_cases_are_recovered(scale):
    rng, days = np.random.default_rng(1), 40_000
    truth = 25 * np.exp(0.4 * autoregression(rng, days))
    readings = with_error(rng, truth) if scale == "log" else truth + rng.normal(0, 5, days)
    data = pd.DataFrame({"date": range(days), "x": truth, "w": readings})
    data["asthma"] = 150 * np.exp(0.003 * np.maximum(truth - 30, 0))
    error = tx.MonitorError(variance=0.04 if scale == "log" else 25, scale=scale)
    for shape in (tx.Threshold(30), tx.Spline(knots=[22, 32], boundary_knots=[10, 70])):
        true, plain, corrected = (
            fit(data, "asthma ~ 1", exposure=column, shape=shape, error=own)
            for column, own in (("x", None), ("w", None), ("w", error))
        )
        wanted, found, before = (
            each.curve([14, 35, 50], 25)["estimate"] for each in (true, corrected, plain)
        )
        assert np.abs(before - wanted).max() > 0.1 * wanted.max()
        assert np.abs(found - wanted).max() < 0.025 * wanted.max()
        assert corrected.attributable(30).cases == pytest.approx(
            true.attributable(30).cases, rel=0.04
        )


def test_five_pollutants_with_autocorrelated_errors_and_gaps():
    rng, days, names = np.random.default_rng(1), 6000, list("abcde")
    common = autoregression(rng, days)
    truth = np.array([25 * np.exp(0.25 * common + 0.3 * autoregression(rng, days)) for _ in names])
    errors = np.array([0.15 * autoregression(rng, days, 0.3) - 0.15**2 / 2 for _ in names])
    data = pd.DataFrame((truth * np.exp(errors)).T, columns=names).mask(
        rng.random((days, 5)) < 0.03
    )
    slopes = np.array([0.002, 0, 0.001, 0, 0])
    data = data.assign(date=range(days), asthma=150 * np.exp(slopes @ truth))
    error = tx.MonitorError(variance=0.15**2, autocorrelation=0.3)
    assert_allclose(
        fit(data, "asthma ~ 1", exposure=names, error=error).params[names], slopes, atol=8e-5
    )


def test_a_pollutant_read_one_day_in_three_is_corrected_beside_a_daily_one():
    data = harmless_beside_causal(30_000)
    data["pm10"] = data["pm10"].where(data.index % 3 == 0)
    result = fit(data, "asthma ~ 1", error=tx.MonitorError(0.2, scale="log"))
    assert_allclose(result.params[BOTH], [0.002, 0], atol=1e-4)
    assert "Too few pairs of readings of pm10" in " ".join(result.notes)


def test_errors_that_the_readings_cannot_hold_together_give_the_largest_multiple():
    data = harmless_beside_causal(2000, together=0.9)
    errors = {"pm10": tx.MonitorError(0.3, scale="log"), "no2": tx.MonitorError(0.24, scale="log")}
    for name, error in errors.items():
        assert fit(data, "asthma ~ 1", exposure=name, error=error).nobs == 2000
    with pytest.raises(
        tx.ErrorFractionError, match="0.24 for no2.* times.* error_correlation="
    ) as refused:
        fit(data, "asthma ~ 1", error=errors)
    multiple = refused.value.largest / 0.3
    smaller = {
        n: tx.MonitorError(0.99 * multiple * e.fraction, calibrate=False) for n, e in errors.items()
    }
    assert fit(data, "asthma ~ 1", error=smaller).nobs == 2000
    with pytest.raises(tx.ErrorFractionError):
        fit(
            data,
            "asthma ~ 1",
            error={n: replace(e, fraction=1.01 * multiple * e.fraction) for n, e in errors.items()},
        )


def test_a_fraction_changes_only_the_pollutants_that_have_an_error():
    model = tx.DailyCountModel(
        "asthma ~ 1", simulate(200), exposure=BOTH, error={"pm10": tx.MonitorError(0.1)}
    )
    assert model.with_error(0).with_error(0.2).error == {"pm10": tx.MonitorError(0.2), "no2": None}
    notes = model.sensitivity([0.05])["note"]
    assert list(notes.str.startswith("no2 is taken as exact")) == [False, True]
    assert model.with_error({"no2": 0.1}).error == tx.MonitorError(0.1)


def test_one_pollutant_may_fall_as_another_rises():
    result = fit(simulate(300))
    joint = result.joint_effect({"pm10": 10, "no2": -5})
    assert joint.estimate == pytest.approx(result.params[BOTH] @ np.array([10, -5]))
    assert "10 more of pm10 and 5 less of no2" in str(joint)


def test_the_joint_effect_adds_the_changes():
    result = fit(simulate(300), shape={"no2": tx.Spline(2)}, lag={"no2": 1})
    joint = result.joint_effect({"pm10": 10, "no2": (30, 50)})
    parts = result.effect(exposure="pm10"), result.effect(exposure="no2", at=50, reference=30)
    assert joint.estimate == pytest.approx(parts[0].estimate + parts[1].estimate)
    assert str(joint).endswith("for 10 more of pm10 (lag 0) and no2 at 50 against 30 (lag 1)")


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda d: fit(d).effect(), "exposure='pm10'.* effects"),
        (lambda d: fit(d).attributable(), "several pollutants"),
        (lambda d: fit(d).effect(exposure="no3"), "Did you mean 'no2'"),
        (lambda d: fit(d, shape=tx.Spline(2)).joint_effect({"no2": 10}), "two levels"),
        (lambda d: fit(d, exposure=["pm10", "pm10"]), "names a pollutant twice"),
        (lambda d: fit(d, lag={"o3": 1}), "lag= names 'o3'"),
        (lambda d: fit(d, exposure="pm10", error_correlation=0.3), "needs two or more"),
        (lambda d: fit(d, error_correlation={("pm10", "o3"): 0.3}), "names 'o3'"),
        (lambda d: fit(d, error=tx.MonitorError(0.1, correlation="banded")), "one pollutant only"),
        (lambda d: fit(d.assign(no2=d["pm10"])), "collinear"),
        (
            lambda d: fit(d, error={n: tx.MonitorError(0.1, calibrate=n == "no2") for n in BOTH}),
            "calibrated as a whole",
        ),
        (
            lambda d: fit(
                d, exposure=[*BOTH, "true_no2"], error=tx.MonitorError(0.1), error_correlation=-0.6
            ),
            "can have these correlations together",
        ),
    ],
)
def test_what_cannot_be_done_with_several_is_refused(ask, message):
    with pytest.raises(tx.TsExposureError, match=message):
        ask(simulate(200))


def test_the_simulator_makes_a_curve_and_a_second_pollutant():
    options = {"co_effect": 0.002, "error_correlation": 0.5, "error_fraction": 0.2}
    data = simulate(20_000, curve=lambda x: 0.004 * np.maximum(x - 30, 0), **options)
    errors = np.log(data[BOTH].to_numpy() / data[["true_pm10", "true_no2"]].to_numpy())
    assert np.corrcoef(errors.T)[0, 1] == pytest.approx(0.5, abs=0.02)
    result = fit(data, exposure=["true_pm10", "true_no2"], shape={"true_pm10": tx.Threshold(30)})
    assert_allclose(result.effects(per=1)["estimate"], [0.004, 0.002], atol=1.5e-4)


def test_each_group_has_its_own_slopes_in_the_second_order_term():
    data = with_gaps(140)
    data["late"] = data.index // 20 % 2
    error = tx.MonitorError(0.15, calibrate=False, formula="temperature")
    result = fit(data, exposure="pm10", error=error, lag=tx.MeanLag(0, 1), modifier="late")
    design = np.column_stack([np.ones(140), data["temperature"]])
    mean, cov = DenseExposure(data["pm10"], design, fraction=0.15).level()
    beta, days = np.array([0.004, 0.03]), result.dates.index
    by_group = [dense_log_risk(mean, cov, np.full(2, slope / 2)) for slope in beta]
    assert_allclose(
        result._estimate.exposure.value(beta).log_risk,
        np.choose(data["late"], by_group)[days],
        rtol=1e-8,
    )


@pytest.mark.parametrize("calibrate", [True, False])
def test_the_order_of_two_pollutants_changes_nothing(calibrate):
    data = with_gaps(300)
    data["no2"] **= 1.8  # so that the two variances differ on the log scale
    errors = {
        "pm10": tx.MonitorError(0.05, calibrate=calibrate),
        "no2": tx.MonitorError(0.2, scale="log", calibrate=calibrate),
    }
    one, other = (fit(data, exposure=order, error=errors) for order in (BOTH, BOTH[::-1]))
    assert_allclose(one.params[BOTH], other.params[BOTH], rtol=1e-8)
    assert_allclose(one.bse[BOTH], other.bse[BOTH], rtol=1e-6)
