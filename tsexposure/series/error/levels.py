"""What is known of a pollutant's true level on each calendar day.

This is all that the exposure terms see of the error model.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtr

from tsexposure.core.arrays import Array
from tsexposure.core.hinges import Hinges
from tsexposure.core.pairs import Pairs
from tsexposure.series.error.scales import ADDITIVE, Scale

_STEP = 0.3  # of the error's SD, for derivatives. A finer one would feel a threshold's corner.


class Derivatives(NamedTuple):
    """Some functions of the level (rows) by day, and their first two derivatives on the error's
    scale. Where ``bend`` is None it is zero."""

    value: Array
    slope: Array
    bend: Array | None


class Level(Protocol):
    @property
    def mean(self) -> Array:
        """The mean by day, which is NaN where nothing is known."""

    @property
    def exact(self) -> bool:
        """Whether the level has no variance."""

    @property
    def normal(self) -> bool:
        """Whether the monitor's error leaves it normal, and so perhaps at or below zero."""

    def covariance(self, apart: int) -> Array:
        """Return the covariance between day t and day t + ``apart``, for each t that has such a
        later day."""

    def covariance_slope(self, apart: int) -> Array:
        """Return its derivative by the same days' covariance on the error's scale, at fixed
        means."""

    def log_moment_ratios(self, days: Array, moments: int) -> Array:
        """Return log(E[X^j] / E[X]^j) for j = 0..moments, with one column for each of ``days``. A
        ``normal`` level has none."""

    def slopes(self, days: Array, tilt: Array) -> Array:
        """Return how ``mean + tilt`` on each of ``days`` moves with that day's conditional mean on
        the error's scale. ``tilt`` is the level's covariance with the log risk's exponent."""


@dataclass(frozen=True)
class ExactLevel:
    """Readings taken as true."""

    mean: Array
    exact = True
    normal = False

    def covariance(self, apart: int) -> Array:
        return np.zeros_like(self.mean[apart:])

    covariance_slope = covariance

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

    def covariance_slope(self, apart: int) -> Array:
        later = self.mean[apart:]
        if self.normal:
            return np.ones(len(later))
        return self.covariance(apart) + self.mean[: len(later)] * later

    def log_moment_ratios(self, days: Array, moments: int) -> Array:
        orders = np.arange(moments + 1)
        return np.outer(orders * (orders - 1) / 2, self.cov[0, days])

    def slopes(self, days: Array, tilt: Array) -> Array:
        return self.scale.slope(self.mean[days] + tilt)

    def expected(self, functions: Hinges) -> Derivatives:
        """Return the functions' conditional means."""
        if not functions.hinges:
            return self._straight(functions, self.mean)
        return self._around(self.centre, lambda at: self._smoothed(functions, at, self.cov[0]))

    def unbiased(self, functions: Hinges) -> Derivatives:
        """Return estimates of the functions from each day's own reading, which do not rest on the
        truth's distribution. They are NaN on an imputed day.

        Error smooths a function c by its density S. As 3c - 3Sc + SSc nearly undoes that, its mean
        is nearly c of the truth.
        """
        if not functions.hinges:
            return self._straight(functions, self.scale.mean(self.reading, -self.noise))

        def sharpened(at: Array) -> Array:
            once, twice = (self._smoothed(functions, at, times * self.noise) for times in (1, 2))
            return 3 * functions(self.scale.restore(at)) - 3 * once + twice

        return self._around(self.reading, sharpened)

    def _smoothed(self, functions: Hinges, centre: Array, variance: Array) -> Array:
        parts = (self.scale.excess(centre, variance, *hinge) for hinge in functions.hinges)
        return functions.combine(self.scale.mean(centre, variance), parts)

    def _straight(self, functions: Hinges, mean: Array) -> Derivatives:
        weights, bend = functions.weights[:, 1:], self.scale.bend(mean)
        slope = weights * self.scale.slope(mean)
        return Derivatives(functions(mean), slope, None if bend is None else weights * bend)

    def _around(self, at: Array, function: Callable[[Array], Array]) -> Derivatives:
        step = _STEP * np.sqrt(np.maximum(self.noise, self.cov[0]))
        below, value, above = function(at - step), function(at), function(at + step)
        return Derivatives(
            value, (above - below) / (2 * step), (above - 2 * value + below) / step**2
        )

    def capped(self, reference: float) -> ExactLevel | UncertainLevel:
        """Return min(A, reference) of a lognormal: its mean exactly, and its small covariances to
        first order."""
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


@dataclass(frozen=True)
class Levels:
    """Each pollutant's level and, where there is error, how they vary together.

    ``cov[p, q, k, t]`` is the covariance of p on day t and q on day t + k, on their errors' scales.
    """

    each: tuple[ExactLevel | UncertainLevel, ...]
    cov: Array | None = None

    @property
    def uncertain(self) -> dict[int, UncertainLevel]:
        return {p: level for p, level in enumerate(self.each) if isinstance(level, UncertainLevel)}

    def pairs(self, p: int, q: int, width: int | None = None) -> Pairs:
        """Return that covariance up to ``width`` days apart, or as far as it is held."""
        assert self.cov is not None
        held = slice(None if width is None else width + 1)
        return Pairs.of(self.cov[p, q, held], self.cov[q, p, held])
