"""Quadratic penalties on some of a design's coefficients: b'Sb, where S = sum weight_j R_j'R_j."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tsexposure.core.arrays import Array


@dataclass(frozen=True)
class Roughness:
    """One smooth's penalty. ``root`` is R, with independent rows and a column for each of the
    design's in ``at``. The ``weight`` is its smoothing parameter, which is chosen if ``free``."""

    at: Array
    root: Array
    weight: float = 1.0
    free: bool = True

    def in_design(self, width: int) -> Array:
        """Return the root of weight R'R, with a column for each of the design's."""
        out = np.zeros((len(self.root) * (self.weight > 0), width))
        out[:, self.at] = np.sqrt(self.weight) * self.root[: len(out)]
        return out


@dataclass(frozen=True)
class Penalty:
    parts: tuple[Roughness, ...]

    @property
    def free(self) -> list[int]:
        return [index for index, part in enumerate(self.parts) if part.free]

    def with_weights(self, weights: dict[int, float]) -> Penalty:
        """Return the penalty with other weights for some parts, which are by position."""
        parts = enumerate(self.parts)
        return Penalty(tuple(replace(p, weight=weights.get(at, p.weight)) for at, p in parts))
