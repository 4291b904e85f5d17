"""The coefficients' covariance: that of the counts, and what the correction adds to it."""

from __future__ import annotations

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.core.covariance import Covariance
from tsexposure.series.estimation import Estimate


def exposure_covariance(solved: Estimate, covariance: Covariance) -> tuple[Array, Array]:
    """The two parts, for the exposure's coefficients."""
    counts = covariance.of_exposure
    if solved.calibration and solved.exposure_fit:
        inverse = np.linalg.inv(solved.calibration.matrix)
        added = solved.calibration.covariance(solved.beta, solved.exposure_fit.error_uncertainty)
        return inverse @ counts @ inverse.T, added
    if solved.nuisance:
        return counts, solved.nuisance.matrix(solved.fit.exposure_block)
    return counts, np.zeros_like(counts)


def whole_covariance(solved: Estimate, covariance: Covariance) -> Array:
    cov = covariance.matrix()
    if solved.calibration:  # which changes the exposure's coefficients alone
        own, inverse = solved.fit.exposure_block, np.linalg.inv(solved.calibration.matrix)
        cov[own] = inverse @ cov[own]
        cov[:, own] = cov[:, own] @ inverse.T
        cov[own, own] += exposure_covariance(solved, covariance)[1]
    return cov + solved.nuisance.matrix() if solved.nuisance else cov


def daily_pulls(solved: Estimate, contrast: Array) -> Array:
    """What each fitted day's residual adds to a contrast of the exposure's coefficients."""
    fit = solved.fit
    if solved.calibration:
        contrast = np.linalg.solve(solved.calibration.matrix.T, contrast)
    return fit.gradient @ (fit.bread(fit.exposure_block) @ contrast) * fit.residuals
