"""Functions of the exposure, written as a straight line plus hinges max(x - knot, 0)^power.

A threshold and a cubic spline both have this form, and a hinge's mean under a normal or a lognormal
level has a closed form. So the correction needs no quadrature.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from tsexposure.core.arrays import Array


@dataclass(frozen=True)
class Hinges:
    """Several functions. ``weights`` has one row for each: a constant, a slope, and then a weight
    for each of the ``hinges``, which are pairs of a knot and a power."""

    hinges: tuple[tuple[float, int], ...]
    weights: Array

    def combine(self, mean: Array, parts: Iterable[Array]) -> Array:
        """Return the functions (rows), from the values or the means of x and of each hinge."""
        return self.weights[:, :1] + self.weights[:, 1:] @ np.array([mean, *parts])

    def __call__(self, x: Array) -> Array:
        return self.combine(x, (np.maximum(x - knot, 0) ** power for knot, power in self.hinges))

    def relative_to(self, reference: float) -> Hinges:
        """Return f(x) - f(reference)."""
        weights = self.weights.copy()
        weights[:, :1] -= self(np.array([reference]))
        return Hinges(self.hinges, weights)

    def above(self, reference: float) -> Hinges:
        """Return f(max(x, reference)) - f(reference)."""
        parts = {(reference, 1): self.weights[:, 1]}
        for (knot, power), weight in zip(self.hinges, self.weights.T[2:], strict=True):
            if knot > reference:
                parts[knot, power] = weight
                continue
            for order in range(1, power + 1):  # the binomial expansion about the reference
                part = weight * math.comb(power, order) * (reference - knot) ** (power - order)
                parts[reference, order] = parts.get((reference, order), 0) + part
        none = np.zeros(len(self.weights))
        return Hinges(tuple(parts), np.column_stack([none, none, *parts.values()]))

    def below(self, reference: float) -> Hinges:
        """Return f(min(x, reference)) - f(reference)."""
        whole, above = self.relative_to(reference), self.above(reference)
        return Hinges(
            whole.hinges + above.hinges, np.hstack([whole.weights, -above.weights[:, 2:]])
        )
