"""What a fit absorbs of a series at each lag: the sums of its hat matrix's diagonals."""

from __future__ import annotations

import numpy as np

from tsexposure.core.arrays import Array, Cholesky, Strata
from tsexposure.core.columns import TILE_ROWS, Columns
from tsexposure.core.lagged import lagged_products

_CHUNK = 16  # columns
_NEGLIGIBLE = 1e-10
_FEW_LAGS = 50


def hat_diagonals(
    columns: Columns,
    strata: Strata | None,
    weights: Array,
    days: Array,
    penalty: Array | None = None,
) -> Array:
    """Return sum_t H[t, t + k] for each calendar lag k, where H projects on the weighted columns.

    The columns are independent, and have had their strata's weighted means taken out. Under a
    ``penalty`` on their coefficients, H is the smoother.
    """
    # H is Q Q' for orthonormal columns Q. Made from the trend's columns first, each fades within
    # a few years of its own knot, so only those years need be looked at.
    columns = columns.select(order := np.concatenate([columns.sparse_at, columns.dense_at]))
    factor = Cholesky(
        columns.gram(weights) + (0 if penalty is None else penalty[np.ix_(order, order)])
    )
    root, (first, last) = factor.inverse_root, _extents(columns)
    total = np.zeros(days[-1] - days[0] + 1)
    for start in range(0, columns.width, _CHUNK):
        part = root[:, start : start + _CHUNK]
        used = np.abs(part).max(axis=1) > _NEGLIGIBLE * factor.scale
        rows = slice(first[used].min(), last[used].max() + 1)
        orthonormal = (columns.rows(rows) @ part) * np.sqrt(weights[rows, None])
        products = lagged_products(orthonormal, days[rows])
        total[: len(products)] += products
    if strata:
        total += _strata_diagonals(strata, weights, days)
    return total


def near_hat_diagonals(
    columns: Columns,
    factor: Cholesky,
    strata: Strata | None,
    weights: Array,
    days: Array,
    furthest: int,
    penalty: Array | None = None,
) -> Array:
    """Return the same up to lag ``furthest``, given the ``factor`` of the weighted Gram matrix."""
    total = np.zeros(max(furthest, days[-1] - days[0]) + 1)
    if furthest > _FEW_LAGS:
        total[: days[-1] - days[0] + 1] = hat_diagonals(columns, strata, weights, days, penalty)
        return total[: furthest + 1]
    # H[s, t] is u_s' inverse u_t, and a window of rows touches few of a trend's columns.
    inverse, roots = factor.inverse(), np.sqrt(weights)
    entries = np.zeros((min(furthest + 1, len(days)), len(days)))  # H[t, t + apart], by row
    for start in range(0, len(days), TILE_ROWS):
        at, values = columns.window(start, start + TILE_ROWS + furthest, roots)
        first = inverse.take(at, 0).take(at, 1) @ values[:TILE_ROWS].T
        for apart in range(min(furthest + 1, len(values))):
            second = values[apart : apart + TILE_ROWS].T
            pairs = second.shape[1]
            entries[apart, start : start + pairs] = np.einsum("ji,ji->i", first[:, :pairs], second)
    # Rows so many apart lie at least as many days apart.
    for apart, own in enumerate(entries):
        pairs = len(days) - apart
        total += np.bincount(days[apart:] - days[:pairs], own[:pairs], len(total))
    if strata:
        total[: days[-1] - days[0] + 1] += _strata_diagonals(strata, weights, days)
    return total[: furthest + 1]


def _extents(columns: Columns) -> tuple[Array, Array]:
    """Return each column's first and last row with a value."""
    first, last = np.zeros(columns.width, dtype=int), np.full(columns.width, len(columns) - 1)
    if columns.sparse is not None:
        by_column = columns.sparse.tocsc()
        filled = np.diff(by_column.indptr) > 0  # a smooth may have a column without data
        first[columns.sparse_at[filled]] = by_column.indices[by_column.indptr[:-1][filled]]
        last[columns.sparse_at[filled]] = by_column.indices[by_column.indptr[1:][filled] - 1]
    return first, last


def _strata_diagonals(strata: Strata, weights: Array, days: Array) -> Array:
    """Return the same for the strata's indicators, through their few pairs of days."""
    order = np.argsort(strata.codes, kind="stable")
    codes, days = strata.codes[order], days[order]
    unit = np.sqrt(weights[order] / strata.sum(weights)[codes])
    total = np.zeros(np.ptp(days) + 1)
    total[0] = strata.count
    for apart in range(1, np.bincount(codes).max()):
        same = codes[apart:] == codes[:-apart]
        lags = (days[apart:] - days[:-apart])[same]
        total += np.bincount(lags, (unit[apart:] * unit[:-apart])[same], len(total))
    return total
