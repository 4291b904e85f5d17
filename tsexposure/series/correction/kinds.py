"""The corrections. Each is one object, with a label, a matrix, a covariance and any doubt."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import linalg

from tsexposure.core.arrays import Array
from tsexposure.core.columns import Columns
from tsexposure.core.covariance import Covariance, strata_stretch
from tsexposure.core.lagged import lagged_gram
from tsexposure.core.solver import Fit
from tsexposure.series.correction import recovery
from tsexposure.series.correction.nuisance import Nuisance
from tsexposure.series.correction.over_sites import SitePulls, SiteVariance, site_pulls
from tsexposure.series.correction.truth import OwnReadings
from tsexposure.series.error.joint import ExposureFit
from tsexposure.series.error.objections import Doubt
from tsexposure.series.terms.exposure import Exposure

NONE, CONDITIONAL, CALIBRATED = "none", "conditional", "calibrated"  # which results store


class Correction:
    """No correction, and the members that every other one has.

    The solver's coefficients for the exposure estimate ``matrix`` times the true ones.
    """

    label = NONE

    def __init__(self, fit: Fit, sites: SitePulls | None = None) -> None:
        self.fit, self.matrix = fit, np.eye(len(fit.beta))
        self.sites = sites

    @cached_property
    def beta(self) -> Array:
        """The exposure's corrected coefficients."""
        return np.linalg.solve(self.matrix, self.fit.beta)

    @property
    def doubt(self) -> Doubt | None:
        """What the user should know of how far the correction holds."""
        return None

    @property
    def recovered(self) -> float | None:
        """The share of an effect that the fit recovers before its matrix is applied."""
        return None

    def covariance(self, counts: Covariance, block: slice) -> tuple[Array, Array]:
        """Return the covariance of a block of parameters that includes the exposure's, and the
        correction's own term in the exposure's part of it. The sites' is not in that term."""
        cov, added = self._covariance(counts, block)
        if self.over_sites:
            own, cov = self._is_exposure(block), cov.copy()
            cov[np.ix_(own, own)] += self.over_sites.cov
        return cov, added

    @cached_property
    def over_sites(self) -> SiteVariance | None:
        """What the choice of sites adds to the exposure's covariance, where they are known."""
        return self.sites.variance if self.sites else None

    def _covariance(self, counts: Covariance, block: slice) -> tuple[Array, Array]:
        return counts.matrix(block), np.zeros_like(self.matrix)

    def pulls(self, contrast: Array) -> Array:
        """Return what each row's residual adds to a contrast of the corrected coefficients."""
        return self.per_case(contrast) * self.fit.scores

    def per_case(self, contrast: Array) -> Array:
        """Return what one more unit of each row's score, such as one case, would add to that
        contrast."""
        fit, uncorrected = self.fit, np.linalg.solve(self.matrix.T, contrast)
        return fit.gradient @ (fit.bread(fit.exposure_block) @ uncorrected)

    def _is_exposure(self, block: slice) -> Array:
        places = np.arange(len(self.fit.params))
        return np.isin(places[block], places[self.fit.exposure_block])


class Conditional(Correction):
    """Sheppard and Damian's: the fit has averaged each day's risk over its true level already.
    That leaves Liang and Liu's term to add, and the check."""

    label = CONDITIONAL

    def __init__(self, fit: Fit, exposure: Exposure, model: ExposureFit) -> None:
        super().__init__(fit, site_pulls(fit, exposure, model))
        self.nuisance, self._exposure, self._model = Nuisance(fit, exposure, model), exposure, model

    @cached_property
    def _check(self) -> recovery.Recovery:
        return recovery.check(self.fit, self._exposure, None)

    @property
    def doubt(self) -> Doubt | None:
        return self._check.doubt(self._model)

    @property
    def recovered(self) -> float:
        return self._check.share

    def _covariance(self, counts: Covariance, block: slice) -> tuple[Array, Array]:
        added, own = self.nuisance.matrix(block), self._is_exposure(block)
        return counts.matrix(block) + added, added[np.ix_(own, own)]


class Calibrated(Correction):
    """The same fit, divided by the regression of the readings on its columns."""

    label = CALIBRATED

    def __init__(self, fit: Fit, exposure: Exposure, model: ExposureFit) -> None:
        super().__init__(fit, site_pulls(fit, exposure, model))
        self._exposure, self._model, self._truth = exposure, model, OwnReadings(fit, exposure)
        self._calibration = self._truth.calibrate()
        recovery.require_strength(self._calibration, model)
        self.matrix = self._calibration.matrix

    @property
    def doubt(self) -> Doubt | None:
        return recovery.doubt_of_log_scale(self._model)

    @cached_property
    def recovered(self) -> float:
        return recovery.check(self.fit, self._exposure, self._calibration).share

    def _covariance(self, counts: Covariance, block: slice) -> tuple[Array, Array]:
        calibration, beta, is_exposure = self._calibration, self.beta, self._is_exposure(block)
        own, dividing = np.ix_(is_exposure, is_exposure), np.eye(len(is_exposure))
        dividing[own] = np.linalg.inv(self.matrix)
        long_run = calibration.long_run(calibration.pulls(beta))
        uncertainty = self._model.error_uncertainty
        of_sizes = self._truth.through_error_variances(calibration, beta, uncertainty)
        cov = self._joint_sandwich(counts, block, dividing, long_run)
        if cov is None:  # the residuals are taken to be unrelated to the exposure, so the two add
            cov = dividing @ counts.matrix(block) @ dividing.T
            cov[own] += long_run
        cov[own] += of_sizes
        return cov, long_run + of_sizes

    def _joint_sandwich(
        self, counts: Covariance, block: slice, dividing: Array, long_run: Array
    ) -> Array | None:
        """Return a sandwich of each row's pulls on the fit and on Lambda together, if there is one.

        Where the Gaussian model misjudges a day's level, that day moves the fit and Lambda alike,
        and the two cancel.
        """
        if not counts.is_sandwich or counts.weights is None or counts.by_row is None:
            return None
        fit, is_exposure = self.fit, self._is_exposure(block)
        own, pulls = np.ix_(is_exposure, is_exposure), self._calibration.pulls(self.beta)
        pulls = pulls * strata_stretch(fit)
        scores = Columns.join([fit.gradient.scaled(counts.by_row), pulls])
        directions = np.vstack([fit.bread(block) @ dividing.T, -np.eye(len(dividing))[is_exposure]])
        cov = lagged_gram(scores, counts.clusters, counts.weights, directions=directions)
        if np.linalg.eigvalsh(cov[own])[0] <= 0:  # which WEAVE's weights allow
            return None
        if fit.penalty is not None:
            cov += dividing @ fit.smoothing_bias(block) @ dividing.T
        # Weights that suit the counts may stop short of the lags over which errors overlap.
        beyond = long_run - lagged_gram(pulls, counts.clusters, counts.weights)
        hidden = self._truth.hidden_error(self._calibration, self.beta)
        cov[own] += _positive_part(beyond, cov[own]) + hidden
        return cov


def _positive_part(matrix: Array, metric: Array) -> Array:
    """Return the matrix without its negative directions, which ``metric`` frees from units."""
    values, vectors = linalg.eigh(matrix, metric)
    directions = metric @ vectors
    return directions * np.maximum(values, 0) @ directions.T
