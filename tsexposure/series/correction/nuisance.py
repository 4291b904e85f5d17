"""What estimating the exposure model adds to the variance (Liang and Liu 1991).

The meat gains A cov(tau) A', where A = sum_t d_t (d mu_t / d tau)' and tau = (alpha, s2, c).
cov(tau) is block diagonal: H S H' for alpha, with S the residuals' covariance and H the least
squares map; 2 tr(S^2) / n^2 for s2; and Bartlett's formula for the autocorrelations c.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from tsexposure.core.arrays import Array
from tsexposure.core.solver import Fit
from tsexposure.series.error.joint import ExposureFit
from tsexposure.series.terms.exposure import Exposure
from tsexposure.series.terms.term import joint_reach

_CHUNK_CELLS = 2**17


@dataclass(frozen=True)
class Nuisance:
    fit: Fit
    exposure: Exposure
    model: ExposureFit

    def matrix(self, block: slice = slice(None)) -> Array:
        """Return what the covariance of a block of parameters gains."""
        bread = self.fit.bread(block)
        slopes = bread.T @ self._process_slopes
        through_process = slopes @ self.model.parameter_covariance @ slopes.T
        return self.model.mean_covariance(self._pulls(bread)) + through_process

    @cached_property
    def _level_slopes(self) -> dict[int, Array]:
        return self.exposure.level_slopes(self.fit.beta)

    def _pulls(self, bread: Array) -> Iterator[Array]:
        """Yield how the estimates move with each day's conditional mean, a few at a time."""
        fit, exposure = self.fit, self.exposure
        span, size = self.model.process.observed.shape
        to_days = {}
        for p, slopes in self._level_slopes.items():
            weighted = slopes * fit.weights[:, None]
            sources = exposure.sums.sources[p]
            starts = np.arange(0, slopes.size + 1, slopes.shape[1])
            to_days[p] = sparse.csc_array(
                (weighted.ravel(), sources.ravel(), starts), (span, len(slopes))
            )
        step = max(8, _CHUNK_CELLS // span)
        for start in range(0, bread.shape[1], step):
            by_row = fit.gradient @ bread[:, start : start + step]
            pulls = np.zeros((span, size, by_row.shape[1]))
            for p, spread in to_days.items():
                pulls[:, p] = spread @ by_row
            yield pulls

    @cached_property
    def _process_slopes(self) -> Array:
        """The score's derivatives by each log s2 and each c."""
        fit, moves = self.fit, self.model.moves(joint_reach(self.exposure.terms))
        by_row = self.exposure.risk_slopes(fit.beta, self._level_slopes, moves)
        return fit.gradient.cross(by_row * fit.weights[:, None])
