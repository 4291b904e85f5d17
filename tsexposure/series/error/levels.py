"""What is known of a pollutant's true level on each calendar day.

This is all that the exposure terms see of the error model.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import ndtr

from tsexposure.core.arrays import Array


class Level(Protocol):
    @property
    def mean(self) -> Array:
        """By day; NaN where nothing is known."""

    @property
    def exact(self) -> bool:
        """Whether the level has no variance."""

    def covariance(self, apart: int) -> Array:
        """Between day t and day t + ``apart``, for each t that has such a later day."""

    def log_moment_ratios(self, days: Array, moments: int) -> Array:
        """log(E[X^j] / E[X]^j) for j = 0..moments, with one column for each of ``days``."""

    def slopes(self, days: Array, tilt: Array) -> Array:
        """How ``mean + tilt`` on each of ``days`` moves with that day's conditional mean on the
        error's scale. ``tilt`` is the level's covariance with the log risk's exponent."""


@dataclass(frozen=True)
class ExactLevel:
    """Readings taken as true."""

    mean: Array
    exact = True

    def covariance(self, apart: int) -> Array:
        return np.zeros_like(self.mean[apart:])

    def log_moment_ratios(self, days: Array, moments: int) -> Array:
        return np.zeros((moments + 1, len(days)))

    def slopes(self, days: Array, tilt: Array) -> Array:
        return np.zeros_like(tilt)

    def capped(self, reference: float) -> ExactLevel:
        return ExactLevel(np.minimum(self.mean, reference))


@dataclass(frozen=True)
class LognormalLevel:
    """``log_cov[k, t]`` is the covariance of the logs on days t and t + k."""

    mean: Array
    log_cov: Array
    exact = False

    def covariance(self, apart: int) -> Array:
        later = self.mean[apart:]
        return self.mean[: len(later)] * later * np.expm1(self.log_cov[apart, : len(later)])

    def log_moment_ratios(self, days: Array, moments: int) -> Array:
        orders = np.arange(moments + 1)
        return np.outer(orders * (orders - 1) / 2, self.log_cov[0, days])

    def slopes(self, days: Array, tilt: Array) -> Array:
        return self.mean[days] + tilt

    def capped(self, reference: float) -> Level:
        """min(A, reference): its mean exactly, and its small covariances to first order."""
        if not reference:
            return ExactLevel(np.minimum(self.mean, 0))
        sd = np.sqrt(np.maximum(self.log_cov[0], 1e-300))
        z = np.log(reference / self.mean) / sd + sd / 2
        below = self.mean * ndtr(z - sd)
        mean = below + reference * ndtr(-z)
        share = below / mean  # d log(mean) / d log(level)
        later = np.array([np.roll(share, -k) for k in range(len(self.log_cov))])
        return LognormalLevel(mean, self.log_cov * share * later)
