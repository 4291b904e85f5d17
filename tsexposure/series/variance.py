"""The coefficients' covariance: that of the counts, and what the correction adds to it."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from tsexposure.core.arrays import Array
from tsexposure.core.columns import Columns
from tsexposure.core.covariance import Covariance, strata_stretch
from tsexposure.core.lagged import lagged_gram
from tsexposure.series.estimation import Estimate


def exposure_covariance(solved: Estimate, covariance: Covariance) -> tuple[Array, Array]:
    """That of the exposure's coefficients, and the correction's own term in it."""
    block = solved.fit.exposure_block
    if solved.calibration:
        return _calibrated(solved, covariance, block)
    counts = covariance.of_exposure
    added = solved.nuisance.matrix(block) if solved.nuisance else np.zeros_like(counts)
    return counts + added, added


def whole_covariance(solved: Estimate, covariance: Covariance) -> Array:
    if solved.calibration:
        return _calibrated(solved, covariance, slice(None))[0]
    cov = covariance.matrix()
    return cov + solved.nuisance.matrix() if solved.nuisance else cov


def _calibrated(solved: Estimate, covariance: Covariance, block: slice) -> tuple[Array, Array]:
    """For a block that holds the exposure's coefficients, which alone are calibrated.

    Where the Gaussian model misjudges a day's level, that day moves the fit and Lambda alike, and
    the two cancel. So a sandwich takes each row's two pulls together. The other kinds assume
    residuals that have nothing to do with the exposure, and then the two variances simply add.
    """
    fit, calibration, beta, days = solved.fit, solved.calibration, solved.beta, solved.days
    assert calibration is not None
    assert solved.exposure_fit is not None
    places = np.arange(len(fit.params))
    is_exposure = np.isin(places[block], places[fit.exposure_block])
    own, identity = np.ix_(is_exposure, is_exposure), np.eye(len(is_exposure))
    calibrate = identity.copy()
    calibrate[own] = np.linalg.inv(calibration.matrix)

    pulls = calibration.pulls(beta)
    long_run = calibration.long_run(pulls)
    of_sizes = calibration.through_error_variances(beta, solved.exposure_fit.error_uncertainty)
    if covariance.is_sandwich and not solved.as_format_3:
        weights, by_row = covariance.weights, covariance.by_row
        assert weights is not None
        assert by_row is not None
        pulls = pulls * strata_stretch(fit)
        scores = Columns.join([fit.gradient.scaled(by_row), pulls])
        directions = np.vstack([fit.bread(block) @ calibrate.T, -identity[is_exposure]])
        cov = lagged_gram(scores, days, weights, directions=directions)
        if np.linalg.eigvalsh(cov[own])[0] > 0:  # which WEAVE's weights do not promise
            # Weights that suit the counts may stop short of the lags over which errors overlap.
            beyond = _positive_part(long_run - lagged_gram(pulls, days, weights), cov[own])
            cov[own] += beyond + calibration.hidden_error(beta) + of_sizes
            return cov, long_run + of_sizes
    cov = calibrate @ covariance.matrix(block) @ calibrate.T
    cov[own] += long_run + of_sizes
    return cov, long_run + of_sizes


def _positive_part(matrix: Array, metric: Array) -> Array:
    """Without its negative directions. The ``metric`` makes that the same in any units."""
    values, vectors = linalg.eigh(matrix, metric)
    directions = metric @ vectors
    return directions * np.maximum(values, 0) @ directions.T


def daily_pulls(solved: Estimate, contrast: Array) -> Array:
    """What each fitted day's residual adds to a contrast of the exposure's coefficients."""
    fit = solved.fit
    if solved.calibration:
        contrast = np.linalg.solve(solved.calibration.matrix.T, contrast)
    return fit.gradient @ (fit.bread(fit.exposure_block) @ contrast) * fit.residuals
