"""What estimating the exposure model adds to the variance (Liang and Liu 1991).

The meat gains A cov(tau) A', where A = sum_t d_t (d mu_t / d tau)' and tau = (alpha, s2, c).
cov(tau) is block diagonal: H S H' for alpha, with S the residuals' covariance and H the least
squares map; 2 tr(S^2) / n^2 for s2; and Bartlett's formula for the autocorrelations c.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from tsexposure.core.arrays import Array
from tsexposure.core.lagged import lagged_gram, pair_counts
from tsexposure.core.solver import Fit
from tsexposure.errors import ErrorFractionError
from tsexposure.series.exposure import Exposure
from tsexposure.series.exposure_model import ExposureFit
from tsexposure.series.inputs import Settings

_STEP = 1e-7


def nuisance_meat(
    fit: Fit, days: Array, exposure: Exposure, model: ExposureFit, settings: Settings
) -> Array:
    signal = model.process.signal_autocovariance()
    error = model.process.error_acf()
    autocovariance = np.zeros(max(len(signal), len(error)))
    autocovariance[: len(signal)] += signal
    autocovariance[: len(error)] += model.error_variance * error
    return _mean_part(fit, days, exposure, model, autocovariance) + _covariance_part(
        fit, days, exposure, model, settings, autocovariance
    )


def _mean_part(
    fit: Fit, days: Array, exposure: Exposure, model: ExposureFit, autocovariance: Array
) -> Array:
    inputs, process = model.inputs, model.process
    positions = inputs.table.positions
    # How the score moves with each day's log level...
    slopes = exposure.level_slopes(days, fit.beta) * fit.fitted[:, None]
    sources = (days[:, None] - exposure.lags).ravel()
    starts = np.arange(0, slopes.size + 1, len(exposure.lags))
    shape = (inputs.table.span, len(days))
    pull = sparse.csc_array((slopes.ravel(), sources, starts), shape=shape) @ fit.gradient.toarray()
    # ...and so with its regression mean m, as the log level is m + G (log reading - m)...
    pull -= process.posterior().adjoint(pull)
    # ...and so with each reading's residual.
    observed = positions[model.rows]
    imputed = (~np.isnan(model.series.mean) & ~model.series.observed)[positions]
    columns, coefficients = model.regression.adjoint(
        [(pull[observed], pull[positions[imputed]])],
        inputs.predictors.values.rows(imputed),
        None if inputs.strata is None else inputs.strata[imputed],
    )
    influence = columns @ coefficients
    error_sd = np.sqrt(process.error_variance[observed])
    if np.ptp(error_sd) == 0:
        return lagged_gram(influence, observed, autocovariance)
    return lagged_gram(influence, observed, process.signal_autocovariance()) + lagged_gram(
        influence, observed, process.error_acf(), error_sd
    )


def _covariance_part(
    fit: Fit,
    days: Array,
    exposure: Exposure,
    model: ExposureFit,
    settings: Settings,
    autocovariance: Array,
) -> Array:
    lags = np.flatnonzero(~np.isnan(model.acf)) + 1
    tau = np.append(model.variance, model.acf)
    base = exposure.log_risk(days, fit.beta)

    def derivative(index: int, step: float) -> Array:
        moved = tau.copy()
        moved[index] += step
        level = model.level(len(exposure.lags) - 1, variance=moved[0], acf=moved[1:])
        return (
            Exposure(level, model.inputs.personal, settings).log_risk(days, fit.beta) - base
        ) / step

    columns = []
    for index, step in zip([0, *lags], [_STEP * tau[0], *[_STEP] * len(lags)], strict=True):
        try:
            columns.append(derivative(index, step))
        except ErrorFractionError:  # at the edge of what is possible, look the other way
            columns.append(derivative(index, -step))
    slopes = fit.gradient.cross(np.column_stack(columns) * fit.fitted[:, None])

    nobs = model.regression.nobs
    pairs = pair_counts(np.flatnonzero(model.series.observed))
    squares = autocovariance[: len(pairs)] ** 2
    cov = np.zeros((len(columns), len(columns)))
    cov[0, 0] = 2 * (2 * pairs[: len(squares)] @ squares - nobs * squares[0]) / nobs**2
    cov[1:, 1:] = bartlett(autocovariance / autocovariance[0], lags) / nobs
    return slopes @ cov @ slopes.T


def bartlett(acf: Array, lags: Array) -> Array:
    """n times the covariance of sample autocorrelations at ``lags``; ``acf`` starts at lag 0."""
    reach = int(lags.max(initial=0))
    rho = np.append(acf, np.zeros(2 * reach + 1))
    k = np.arange(1, len(acf) + reach + 1)[:, None]
    terms = rho[k + lags] + rho[np.abs(k - lags)] - 2 * rho[lags] * rho[k]
    return terms.T @ terms
