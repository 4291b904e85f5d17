"""Which of a design's columns are independent, and a form of them that is safe to solve with."""

from __future__ import annotations

import bisect
from dataclasses import dataclass

import numpy as np

from tsexposure.core.arrays import ALIASED, Array, Cholesky
from tsexposure.core.columns import Columns

# Where the earlier columns leave less than this share of one, the normal equations would lose
# too many digits. What they leave of it is then computed from the rows.
_ILL_CONDITIONED = 1e-3


@dataclass(frozen=True)
class Basis:
    """The ``kept`` columns. In the *working* columns, each one that the earlier ones nearly span
    is replaced by what they leave of it."""

    kept: Array
    dropped: Array
    null: Array  # design @ null is zero, with one column for each that was dropped
    replaced: Array  # positions among the kept
    replacements: Array  # kept by replaced: each working column as a sum of kept ones

    def working(self, design: Columns) -> Columns:
        kept = design.select(self.kept)
        if not len(self.replaced):
            return kept
        order = np.arange(kept.width)
        order[self.replaced] = kept.width + np.arange(len(self.replaced))
        return Columns.join([kept, kept @ self.replacements]).select(order)

    def from_working(self, coefficients: Array) -> Array:
        """Return the kept columns' coefficients, from the working columns'. They run down the
        rows."""
        out = coefficients.copy()
        out[self.replaced] = 0
        return out + self.replacements @ coefficients[self.replaced]

    def to_working(self, coefficients: Array) -> Array:
        if not len(self.replaced):
            return coefficients
        return np.linalg.solve(self.from_working(np.eye(len(self.kept))), coefficients)

    def leading(self, width: int) -> Basis:
        """Return the basis of the design's first ``width`` columns."""
        kept, dropped = self.kept[self.kept < width], self.dropped < width
        replaced = self.replaced < len(kept)
        return Basis(
            kept,
            self.dropped[dropped],
            self.null[:width, dropped],
            self.replaced[replaced],
            self.replacements[: len(kept), replaced],
        )

    def estimable(self, design: Columns) -> Array:
        """Return which rows of a new design lie in the span of the rows that were fitted."""
        if not len(self.dropped):
            return np.ones(len(design), dtype=bool)
        size = abs(design) @ np.abs(self.null)
        return np.all(np.abs(design @ self.null) <= 1e-6 * size + 1e-9, axis=1)


class LeastSquares:
    """Regression on each column of a design that the ones before it do not span."""

    def __init__(self, design: Columns | Array) -> None:
        design = Columns.of(design)
        products = design.gram()
        if factor := _clear_factor(products):
            none = np.zeros((design.width, 0))
            self.basis = Basis(np.arange(design.width), np.arange(0), none, np.arange(0), none)
            self.columns, self.factor = design, factor
            return
        self.basis = _sweep(design, products)
        self.columns = self.basis.working(design)
        if len(self.basis.replaced):
            self.factor = Cholesky(self.columns.gram())
        else:
            self.factor = Cholesky(products[np.ix_(self.basis.kept, self.basis.kept)])

    @property
    def rank(self) -> int:
        return len(self.basis.kept)

    def coefficients(self, values: Array) -> Array:
        """Return the least squares coefficients of the working columns."""
        return self.factor.solve(self.columns.cross(values))

    def residuals(self, values: Array) -> Array:
        return values - self.columns @ self.coefficients(values)


def _clear_factor(products: Array) -> Cholesky | None:
    """Return the factor, if each column stands well clear of the ones before it."""
    try:
        factor = Cholesky(products)
    except np.linalg.LinAlgError:
        return None
    return factor if (factor.lower.diagonal() > _ILL_CONDITIONED).all() else None


def _sweep(design: Columns, products: Array) -> Basis:
    """Return what is kept by Gram and Schmidt's sweep, on the columns' ``products`` wherever those
    are precise enough."""
    width, lengths = design.width, np.sqrt(products.diagonal())
    # Bisection finds how many columns, from the first, need no sweeping.
    clear = bisect.bisect_left(
        range(width), True, key=lambda last: not _clear_factor(products[: last + 1, : last + 1])
    )
    # design @ axes is orthonormal, and spans the columns swept so far.
    axes = np.zeros((width, width), order="F")
    axes[:clear, :clear] = Cholesky(products[:clear, :clear]).inverse_root
    kept, dropped, null, replaced = list(range(clear)), [], [], []
    for index in range(clear, width):
        earlier = axes[:, : len(kept)]
        overlaps = products[index] @ earlier
        rest = -earlier @ overlaps  # design @ rest is what the earlier columns leave of this one
        rest[index] = 1
        length = np.sqrt(max(lengths[index] ** 2 - overlaps @ overlaps, 0))
        if lengths[index] > 0 and length <= _ILL_CONDITIONED * lengths[index]:
            for _ in range(2):
                rest -= earlier @ (design.cross(design @ rest) @ earlier)
            length = np.linalg.norm(design @ rest)
        if length <= ALIASED * lengths[index]:
            dropped.append(index)
            null.append(rest)
            continue
        if length <= _ILL_CONDITIONED * lengths[index]:
            replaced.append(len(kept))
        axes[:, len(kept)] = rest / length
        kept.append(index)
    return Basis(
        np.array(kept, dtype=int),
        np.array(dropped, dtype=int),
        np.reshape(null, (-1, width)).T,
        np.array(replaced, dtype=int),
        axes[:, replaced][kept],
    )
