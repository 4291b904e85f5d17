"""Sums over pairs of rows, weighted by how many calendar days lie between them."""

from __future__ import annotations

import numpy as np
from scipy import fft, linalg

from tsexposure.core.arrays import Array
from tsexposure.core.columns import Columns

_LONGEST_DIRECT = 256  # beyond this many lags the FFT is quicker
_CHUNK_CELLS = 2**18
_WINDOW_ROWS = 1024
_FEW_DIRECTIONS = 25


def on_calendar(values: Array, days: Array, length: int | None = None) -> Array:
    """Rows placed at their increasing ``days``, from the first, with zeros in the gaps."""
    out = np.zeros((length or days[-1] - days[0] + 1, *values.shape[1:]))
    out[days - days[0]] = values
    return out


def lagged_products(values: Array, days: Array) -> Array:
    """sum_t values_t' values_(t+k), for every lag k that the calendar holds."""
    series = on_calendar(values.reshape(len(days), -1), days).T
    span = series.shape[1]
    size = fft.next_fast_len(2 * span, real=True)
    transform = fft.rfft(series, size)
    return fft.irfft(np.sum(transform.real**2 + transform.imag**2, axis=0), size)[:span]


def pair_counts(days: Array) -> Array:
    """The number of pairs of rows at each lag."""
    if days[-1] - days[0] + 1 == len(days):
        return np.arange(len(days), 0, -1.0)
    return np.rint(lagged_products(np.ones(len(days)), days))


def lagged_gram(
    columns: Columns | Array,
    days: Array,
    weights: Array,
    scale: Array | None = None,
    directions: Array | None = None,
) -> Array:
    """sum_(s,t) weights[|day_s - day_t|] u_s u_t', where u_t = scale_t * columns_t @ directions."""
    columns, weights = Columns.of(columns), weights[: days[-1] - days[0] + 1]
    scale = np.ones(len(days)) if scale is None else scale
    if directions is not None:
        if directions.shape[1] <= _FEW_DIRECTIONS:
            return lagged_gram(columns @ directions, days, weights, scale)
        total = directions.T @ lagged_gram(columns, days, weights, scale) @ directions
        return (total + total.T) / 2
    if len(weights) - 1 > _LONGEST_DIRECT:
        return _by_transform(columns.scaled(scale), days, weights)

    # A window of rows touches few of a trend's columns. It takes the pairs whose later day it
    # holds: all those among itself and its lead-in, less those within the lead-in.
    total = np.zeros((columns.width, columns.width))
    step = len(days) if columns.sparse is None else _WINDOW_ROWS
    for start in range(0, len(days), step):
        first = int(np.searchsorted(days, days[start] - (len(weights) - 1)))
        rows = slice(first, start + step)
        at, values = columns.window(first, start + step)
        scores, lead = values * scale[rows, None], start - first
        part = _directly(scores, days[rows], weights)
        if lead:
            part -= _directly(scores[:lead], days[first:start], weights)
        total[np.ix_(at, at)] += part
    return total


def _directly(scores: Array, days: Array, weights: Array) -> Array:
    lags, width = len(weights) - 1, scores.shape[1]
    if lags == 0 or width == 0:
        return weights[0] * (scores.T @ scores)
    # Cut into blocks no shorter than the lags, the lower half of the weight matrix has just two
    # distinct blocks, so its product with the scores is two batched matrix products.
    block = max(lags, 8)
    blocks = (days[-1] - days[0]) // block + 1
    stacked = on_calendar(scores, days, blocks * block).reshape(blocks, block, width)
    column = np.zeros(2 * block)
    column[: lags + 1] = weights
    column[0] /= 2
    lower = linalg.toeplitz(column, np.zeros(block))
    half = np.zeros((width, width))
    step = max(1, 512 // block, 2**16 // (block * width))
    for start in range(0, blocks, step):
        chunk = stacked[start : start + step]
        past = lower[:block] @ chunk
        before = stacked[max(start - 1, 0) : start + len(chunk) - 1]
        past[len(chunk) - len(before) :] += lower[block:] @ before
        half += chunk.reshape(-1, width).T @ past.reshape(-1, width)
    return half + half.T


def _by_transform(scores: Columns, days: Array, weights: Array) -> Array:
    size = fft.next_fast_len(int(days[-1] - days[0]) + len(weights), real=True)
    window = 2 * fft.rfft(weights, size).real - weights[0]
    total = np.empty((scores.width, scores.width))
    for chunk in np.array_split(np.arange(scores.width), 1 + scores.width * size // _CHUNK_CELLS):
        transform = fft.rfft(on_calendar(scores.select(chunk).toarray(), days).T, size)
        total[:, chunk] = scores.cross(fft.irfft(transform * window, size)[:, days - days[0]].T)
    return (total + total.T) / 2
