"""The scales on which a monitor's error may be normal: log readings, or the readings themselves.

A level is given on that scale by a ``centre`` and a ``variance``.
"""

from __future__ import annotations

import math
from typing import Any, Protocol

import numpy as np
from scipy.special import ndtr

from tsexposure.core.arrays import Array


class Scale(Protocol):
    name: str
    readings: str  # what the readings are called on it

    def transform(self, levels: Array) -> Array:
        """Return the levels, taken to this scale; NaN where a level has no place on it."""

    def restore(self, centre: Array) -> Array:
        """Return the levels, taken back from this scale."""

    def shortfall(self, variance: float) -> float:
        """Return by how much a monitor that is right on average reads low on this scale."""

    def mean(self, centre: Array, variance: Array) -> Array:
        """Return E[level]."""

    def slope(self, mean: Array) -> Array:
        """Return d E[level] / d centre, from that mean."""

    def bend(self, mean: Array) -> Array | None:
        """Return the next derivative; None where it is zero."""

    def relative_covariance(self, cov: Array) -> Array:
        """Return two levels' covariance over the product of their slopes, from that on this
        scale."""

    def excess(self, centre: Array, variance: Array, knot: float, power: int) -> Array:
        """Return E[max(level - knot, 0)^power]."""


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

    def bend(self, mean: Array) -> Array | None:
        return mean

    def relative_covariance(self, cov: Array) -> Array:
        return np.expm1(cov)

    def excess(self, centre: Array, variance: Array, knot: float, power: int) -> Array:
        sd, median = _sd(variance), np.exp(centre)
        z = (centre - np.log(knot)) / sd if knot > 0 else np.inf
        total, moment = (-knot) ** power * ndtr(z), np.ones_like(centre)
        for order in range(1, power + 1):
            moment = moment * median * np.exp((order - 0.5) * variance)  # E[level^order]
            weight = math.comb(power, order) * (-knot) ** (power - order)
            total = total + weight * moment * ndtr(z + order * sd)
        return total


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

    def bend(self, mean: Array) -> Array | None:
        return None

    def relative_covariance(self, cov: Array) -> Array:
        return cov

    def excess(self, centre: Array, variance: Array, knot: float, power: int) -> Array:
        sd, distance = _sd(variance), centre - knot
        z = distance / sd
        density = np.exp(-(np.minimum(np.abs(z), 37) ** 2) / 2) / np.sqrt(2 * np.pi)
        lower = ndtr(z)
        moment = distance * lower + sd * density
        for order in range(2, power + 1):
            lower, moment = moment, distance * moment + (order - 1) * variance * lower
        return moment


def _sd(variance: Array) -> Array:
    """Return the SD, never quite zero, so that a known level needs no case of its own."""
    return np.sqrt(np.maximum(variance, 1e-200))


LOG, ADDITIVE = LogScale(), AdditiveScale()
SCALES: dict[str, Scale] = {scale.name: scale for scale in (LOG, ADDITIVE)}


class Unnamed(str):
    """A scale that the user did not name, and which a fit may therefore choose.

    It is text, so that an error's ``scale`` always reads as "log" or "additive".
    """

    __slots__ = ()


UNNAMED: Any = Unnamed("log")


def pack_scale(scale: str) -> dict[str, Any]:
    return {"name": str(scale), "named": not isinstance(scale, Unnamed)}


def unpack_scale(packed: dict[str, Any]) -> Any:
    return packed["name"] if packed["named"] else Unnamed(packed["name"])
