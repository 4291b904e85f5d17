"""What is known of a pollutant's true level on each calendar day.

This is all that the exposure terms see of the error model.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.special import ndtr

from tsexposure.core.arrays import Array
from tsexposure.series.error.scales import ADDITIVE, Scale


class Level(Protocol):
    @property
    def mean(self) -> Array:
        """By day; NaN where nothing is known."""

    @property
    def exact(self) -> bool:
        """Whether the level has no variance."""

    @property
    def normal(self) -> bool:
        """Whether the monitor's error leaves it normal, and so perhaps at or below zero."""

    def covariance(self, apart: int) -> Array:
        """Between day t and day t + ``apart``, for each t that has such a later day."""

    def log_moment_ratios(self, days: Array, moments: int) -> Array:
        """log(E[X^j] / E[X]^j) for j = 0..moments, with one column for each of ``days``.
        A ``normal`` level has none."""

    def slopes(self, days: Array, tilt: Array) -> Array:
        """How ``mean + tilt`` on each of ``days`` moves with that day's conditional mean on the
        error's scale. ``tilt`` is the level's covariance with the log risk's exponent."""


@dataclass(frozen=True)
class ExactLevel:
    """Readings taken as true."""

    mean: Array
    exact = True
    normal = False

    def covariance(self, apart: int) -> Array:
        return np.zeros_like(self.mean[apart:])

    def log_moment_ratios(self, days: Array, moments: int) -> Array:
        return np.zeros((moments + 1, len(days)))

    def slopes(self, days: Array, tilt: Array) -> Array:
        return np.zeros_like(tilt)

    def capped(self, reference: float) -> ExactLevel:
        return ExactLevel(np.minimum(self.mean, reference))


@dataclass(frozen=True)
class UncertainLevel:
    """A level that, given all the readings, is normal on the error's scale.

    On that scale ``centre`` is its mean, and ``cov[k, t]`` the covariance of days t and t + k.
    The day's own ``reading`` is the truth plus normal error of variance ``noise``; it is NaN
    where the level is imputed.
    """

    scale: Scale
    centre: Array
    cov: Array
    reading: Array
    noise: Array
    exact = False

    @cached_property
    def mean(self) -> Array:
        return self.scale.mean(self.centre, self.cov[0])

    @property
    def normal(self) -> bool:
        return self.scale is ADDITIVE

    def covariance(self, apart: int) -> Array:
        slope = self.scale.slope(self.mean)
        pairs = len(slope[apart:])
        return (
            slope[:pairs] * slope[apart:] * self.scale.relative_covariance(self.cov[apart, :pairs])
        )

    def log_moment_ratios(self, days: Array, moments: int) -> Array:
        orders = np.arange(moments + 1)
        return np.outer(orders * (orders - 1) / 2, self.cov[0, days])

    def slopes(self, days: Array, tilt: Array) -> Array:
        return self.scale.slope(self.mean[days] + tilt)

    @property
    def unbiased(self) -> Array:
        """An estimate of the level from its own day's reading; NaN on an imputed day."""
        return self.scale.mean(self.reading, -self.noise)

    def unbiased_excess(self, threshold: float) -> Array:
        """An estimate of the excess over a threshold that does not rest on the truth's shape.

        Error smooths the excess c by its density S. As 3c - 3Sc + SSc nearly undoes that, its
        mean is nearly c of the truth. An imputed day has its conditional mean.
        """
        plain, once, twice = (
            self.scale.excess(self.reading, times * self.noise, threshold) for times in range(3)
        )
        expected = self.scale.excess(self.centre, self.cov[0], threshold)
        return np.where(np.isnan(self.reading), expected, 3 * plain - 3 * once + twice)

    def capped(self, reference: float) -> Level:
        """min(A, reference) of a lognormal: its mean exactly, and its small covariances to first
        order."""
        if not reference:
            return ExactLevel(np.minimum(self.mean, 0))
        sd = np.sqrt(np.maximum(self.cov[0], 1e-300))
        z = np.log(reference / self.mean) / sd + sd / 2
        below = self.mean * ndtr(z - sd)
        mean = below + reference * ndtr(-z)
        share = below / mean  # d log(mean) / d log(level)
        later = np.array([np.roll(share, -k) for k in range(len(self.cov))])
        cov = self.cov * share * later
        return replace(self, centre=np.log(mean) - cov[0] / 2, cov=cov)
