"""A design matrix as an operator: products and Gram matrices, whatever its columns' storage.

A long series' trend has hundreds of columns, and a day touches four of them. Those are held
sparse and the rest dense, so that no array is days by trend columns.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array, hstack, issparse, vstack

from tsexposure.core.arrays import ALIASED, Array, Strata

TILE_ROWS = 512
_MARGIN = 16  # rows on each side of a tile, so that it serves for sums over short lags too


class _Prepared:
    """Forms of a sparse block that are made once, as a fit takes many products with it."""

    def __init__(self, block: csr_array) -> None:
        self.block = block
        self._last: tuple[Array, _Prepared] | None = None

    def rows(self, chosen: Array) -> _Prepared:
        """Return these rows' forms. Fits that follow one another often take the same rows, and then
        share their forms."""
        last = self._last
        if last is None or not np.array_equal(last[0], chosen):
            self._last = last = chosen.copy(), _Prepared(self.block[chosen])
        return last[1]

    @cached_property
    def transposed(self) -> csc_array:
        return self.block.T

    @cached_property
    def _tiles(self) -> list[tuple[Array, Array]]:
        starts = range(0, self.block.shape[0], TILE_ROWS)
        return [_tile(self.block, max(at - _MARGIN, 0), at + TILE_ROWS + _MARGIN) for at in starts]

    def tile(self, start: int, stop: int) -> tuple[Array, Array]:
        """Return the few columns that these rows may touch, and their values as rows."""
        index = min((start + _MARGIN) // TILE_ROWS, len(self._tiles) - 1)
        (at, values), first = self._tiles[index], max(index * TILE_ROWS - _MARGIN, 0)
        if min(stop, self.block.shape[0]) > first + values.shape[1]:
            return _tile(self.block, start, stop)
        return at, values[:, start - first : stop - first]


@dataclass(frozen=True)
class Columns:
    """A ``dense`` and a ``sparse`` block, and where each block's columns stand in the whole."""

    dense: Array
    dense_at: Array
    sparse: csr_array | None = None
    sparse_at: Array = field(default_factory=lambda: np.arange(0))
    inherited: _Prepared | None = None  # from columns with the same sparse block

    @cached_property
    def _prepared(self) -> _Prepared:
        return self.inherited or _Prepared(self.sparse)

    @classmethod
    def of(cls, values: Columns | Array | csr_array) -> Columns:
        if isinstance(values, Columns):
            return values
        places = np.arange(values.shape[1])
        if issparse(values):
            return cls(np.empty((values.shape[0], 0)), np.arange(0), values, places)
        return cls(values, places)

    @classmethod
    def join(cls, blocks: Sequence[Columns | Array | csr_array]) -> Columns:
        """Return the blocks side by side."""
        parts = [cls.of(block) for block in blocks]
        starts = np.cumsum([0, *(part.width for part in parts[:-1])])
        placed = list(zip(parts, starts, strict=True))
        sparse = [part._prepared for part in parts if part.sparse is not None]
        if len(sparse) > 1:
            sparse = [_Prepared(csr_array(hstack([each.block for each in sparse], format="csr")))]
        # Stored column by column, so that scaling the rows and joining again are long, quick runs.
        dense = np.empty((len(parts[0]), sum(len(part.dense_at) for part in parts)), order="F")
        return cls(
            np.concatenate([part.dense for part in parts], axis=1, out=dense),
            np.concatenate([part.dense_at + start for part, start in placed]),
            sparse[0].block if sparse else None,
            np.concatenate([part.sparse_at + start for part, start in placed]),
            sparse[0] if sparse else None,
        )

    def __len__(self) -> int:
        return len(self.dense)

    @property
    def width(self) -> int:
        return len(self.dense_at) + len(self.sparse_at)

    def toarray(self) -> Array:
        out = np.empty((len(self), self.width))
        out[:, self.dense_at] = self.dense
        if self.sparse is not None:
            out[:, self.sparse_at] = self.sparse.toarray()
        return out

    def _each(self, change: Any) -> Columns:
        """Return the same change of rows or values, made to both blocks."""
        sparse = None if self.sparse is None else csr_array(change(self.sparse))
        return Columns(change(self.dense), self.dense_at, sparse, self.sparse_at)

    def rows(self, chosen: Array | slice) -> Columns:
        """Return the rows in a slice, at these positions, or under this mask."""
        if isinstance(chosen, slice):
            return self._each(lambda block: block[chosen])
        if chosen.dtype == bool:
            if chosen.all():
                return self
            chosen = np.flatnonzero(chosen)
        dense = self.dense.T.take(chosen, axis=1).T
        if self.sparse is None:
            return Columns(dense, self.dense_at)
        prepared = self._prepared.rows(chosen)
        return Columns(dense, self.dense_at, prepared.block, self.sparse_at, prepared)

    def over(self, below: Array) -> Columns:
        """Return the columns with these further rows, which have a value for each of them."""
        dense = np.vstack([self.dense, below[:, self.dense_at]])
        if self.sparse is None:
            return Columns(dense, self.dense_at)
        sparse = vstack([self.sparse, csr_array(below[:, self.sparse_at])], format="csr")
        return Columns(dense, self.dense_at, csr_array(sparse), self.sparse_at)

    def select(self, chosen: Array) -> Columns:
        """Return the columns at these positions, in this order."""
        if np.array_equal(chosen, np.arange(self.width)):
            return self
        places = np.full(self.width, -1)
        places[chosen] = np.arange(len(chosen))
        dense_at, sparse_at = places[self.dense_at], places[self.sparse_at]
        dense, kept = np.flatnonzero(dense_at >= 0), np.flatnonzero(sparse_at >= 0)
        sparse = self.sparse if len(kept) else None
        if sparse is not None and len(kept) < len(sparse_at):
            sparse = sparse[:, kept]
        inherited = self._prepared if sparse is not None and sparse is self.sparse else None
        return Columns(self.dense.T[dense].T, dense_at[dense], sparse, sparse_at[kept], inherited)

    def scaled(self, by_row: Array) -> Columns:
        sparse = None if self.sparse is None else _scaled(self.sparse, by_row)
        return Columns(self.dense * by_row[:, None], self.dense_at, sparse, self.sparse_at)

    def mixed(self, mixing: csr_array) -> Columns:
        """Return ``mixing @ X``: each new row is a sum of a few of these."""
        return self._each(lambda block: mixing @ block)

    def __abs__(self) -> Columns:
        return self._each(abs)

    def __sub__(self, other: Columns) -> Columns:
        """Return the difference from these columns' values for other rows of the same columns."""
        sparse = None if self.sparse is None else self.sparse - other.sparse
        return Columns(self.dense - other.dense, self.dense_at, sparse, self.sparse_at)

    def __matmul__(self, coefficients: Array) -> Array:
        out = self.dense @ coefficients[self.dense_at]
        if self.sparse is not None:
            out += self.sparse @ coefficients[self.sparse_at]
        return out

    def cross(self, values: Array) -> Array:
        """Return ``X' values``."""
        out = np.empty((self.width, *values.shape[1:]))
        out[self.dense_at] = self.dense.T @ values
        if self.sparse is not None:
            out[self.sparse_at] = self._prepared.transposed @ values
        return out

    def gram(self, weights: Array | None = None) -> Array:
        """Return ``X' diag(weights) X``, for weights that are not negative."""
        roots = np.ones(len(self)) if weights is None else np.sqrt(weights)
        step = max(len(self), 1) if self.sparse is None else TILE_ROWS
        windows = (self.window(start, start + step, roots) for start in range(0, len(self), step))
        return sum_of_blocks(self.width, ((at, values.T @ values) for at, values in windows))

    def window(self, start: int, stop: int, scale: Array) -> tuple[Array, Array]:
        """Return the positions of the columns that these rows touch, and their values, dense, with
        each row times its ``scale``."""
        dense, scale = self.dense[start:stop], scale[start:stop]
        if self.sparse is None:
            return self.dense_at, dense * scale[:, None]
        at, tile = self._prepared.tile(start, stop)
        values = np.concatenate([dense.T, tile])
        values *= scale
        return np.concatenate([self.dense_at, self.sparse_at[at]]), values.T

    def quadratic(self, matrix: Array) -> Array:
        """Return ``x' matrix x`` for each row x."""
        out, ones, step = np.empty(len(self)), np.ones(len(self)), TILE_ROWS
        for start in range(0, len(self), step):
            at, values = self.window(start, start + step, ones)
            weighted = values @ matrix[np.ix_(at, at)]
            out[start : start + step] = np.einsum("ij,ij->i", weighted, values)
        return out

    def squares(self) -> Array:
        """Return each column's sum of squares."""
        out = np.empty(self.width)
        out[self.dense_at] = np.einsum("ij,ij->j", self.dense, self.dense)
        if self.sparse is not None:
            stored = self.sparse
            out[self.sparse_at] = np.bincount(stored.indices, stored.data**2, stored.shape[1])
        return out

    def centred(self, strata: Strata | None, weights: Array) -> Columns:
        """Return the columns less each stratum's weighted mean."""
        if strata is None:
            return self
        return self - self.mixed(strata.averaging(weights)).rows(strata.codes)

    def within(self, strata: Strata | None) -> Columns:
        """Return the columns less each stratum's plain mean, for telling which columns the strata
        span."""
        if strata is None:
            return self
        centred = self.centred(strata, np.ones(len(self)))
        # Rounding leaves noise in a column that is constant within strata; it must read as aliased.
        flat = centred.squares() <= ALIASED**2 * self.squares()
        centred.dense[:, flat[self.dense_at]] = 0
        if centred.sparse is not None:
            centred.sparse.data[flat[self.sparse_at][centred.sparse.indices]] = 0
        return centred


def sum_of_blocks(width: int, blocks: Iterable[tuple[Array, Array]]) -> Array:
    """Return a square matrix with each block added at its positions, as rows and as columns."""
    total = np.zeros(width * width)
    for at, block in blocks:
        np.add.at(total, (width * at[:, None] + at).ravel(), block.ravel())
    return total.reshape(width, width)


def _scaled(block: csr_array, by_row: Array) -> csr_array:
    data = block.data * np.repeat(by_row, np.diff(block.indptr))
    return csr_array((data, block.indices, block.indptr), shape=block.shape)


def _tile(block: csr_array, start: int, stop: int) -> tuple[Array, Array]:
    """Return the columns that these rows touch, and their values, with a row for each column."""
    bounds = block.indptr[start : stop + 1]
    stored, size = slice(bounds[0], bounds[-1]), len(bounds) - 1
    indices = block.indices[stored]
    touched = np.bincount(indices, minlength=block.shape[1]) > 0
    values = np.zeros((touched.sum(), size))
    rows = np.repeat(np.arange(size), bounds[1:] - bounds[:-1])
    values.ravel()[(size * (np.cumsum(touched) - 1))[indices] + rows] = block.data[stored]
    return np.flatnonzero(touched), values
