"""The scales on which a monitor's error may be normal: log readings, or the readings themselves.

A level is given on that scale by a ``centre`` and a ``variance``.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np
from scipy.special import ndtr

from tsexposure.core.arrays import Array


class Scale(Protocol):
    name: str
    readings: str  # what the readings are called on it

    def transform(self, levels: Array) -> Array:
        """To this scale; NaN where a level has no place on it."""

    def restore(self, centre: Array) -> Array:
        """Back from this scale."""

    def shortfall(self, variance: float) -> float:
        """By how much a monitor that is right on average reads low on this scale."""

    def mean(self, centre: Array, variance: Array) -> Array:
        """E[level]."""

    def slope(self, mean: Array) -> Array:
        """d E[level] / d centre, from that mean."""

    def relative_covariance(self, cov: Array) -> Array:
        """Two levels' covariance over the product of their slopes, from that on this scale."""

    def excess(self, centre: Array, variance: Array, threshold: float) -> Array:
        """E[max(level - threshold, 0)]."""


class LogScale:
    name, readings = "log", "log readings"

    def transform(self, levels: Array) -> Array:
        return np.log(np.where(levels > 0, levels, np.nan))

    def restore(self, centre: Array) -> Array:
        return np.exp(centre)

    def shortfall(self, variance: float) -> float:
        return variance / 2

    def mean(self, centre: Array, variance: Array) -> Array:
        return np.exp(centre + variance / 2)

    def slope(self, mean: Array) -> Array:
        return mean

    def relative_covariance(self, cov: Array) -> Array:
        return np.expm1(cov)

    def excess(self, centre: Array, variance: Array, threshold: float) -> Array:
        if threshold <= 0:
            return self.mean(centre, variance) - threshold
        sd = _sd(variance)
        z = (centre - np.log(threshold)) / sd
        return self.mean(centre, variance) * ndtr(z + sd) - threshold * ndtr(z)


class AdditiveScale:
    name, readings = "additive", "readings"

    def transform(self, levels: Array) -> Array:
        return levels

    def restore(self, centre: Array) -> Array:
        return centre

    def shortfall(self, variance: float) -> float:
        return 0

    def mean(self, centre: Array, variance: Array) -> Array:
        return centre

    def slope(self, mean: Array) -> Array:
        return np.ones_like(mean)

    def relative_covariance(self, cov: Array) -> Array:
        return cov

    def excess(self, centre: Array, variance: Array, threshold: float) -> Array:
        sd = _sd(variance)
        z = (centre - threshold) / sd
        density = np.exp(-(np.minimum(np.abs(z), 37) ** 2) / 2) / np.sqrt(2 * np.pi)
        return (centre - threshold) * ndtr(z) + sd * density


def _sd(variance: Array) -> Array:
    """Never quite zero, so that a known level needs no case of its own."""
    return np.sqrt(np.maximum(variance, 1e-200))


LOG, ADDITIVE = LogScale(), AdditiveScale()
SCALES: dict[str, Scale] = {scale.name: scale for scale in (LOG, ADDITIVE)}
