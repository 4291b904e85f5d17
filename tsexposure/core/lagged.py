"""Sums over pairs of rows, weighted by how many days lie between them. Rows may share a day."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import fft

from tsexposure.core.arrays import Array, Strata
from tsexposure.core.columns import TILE_ROWS, Columns, sum_of_blocks

_LONGEST_DIRECT = 256  # beyond this many lags the FFT is quicker
_CHUNK_CELLS = 2**18
_FEW_DIRECTIONS = 25


def _one_row_a_day(days: Array) -> bool:
    return bool((days[1:] > days[:-1]).all())


def on_calendar(values: Array, days: Array, length: int | None = None) -> Array:
    """Return the sum of each day's rows, from the first day on, with zeros in the gaps."""
    if not _one_row_a_day(days):
        groups = Strata(days)
        values, days = groups.sum(values), groups.labels
    out = np.zeros((length or days[-1] - days[0] + 1, *values.shape[1:]))
    out[days - days[0]] = values
    return out


def lagged_products(values: Array, days: Array) -> Array:
    """Return sum_t values_t' values_(t+k), for every lag k that the calendar holds."""
    series = on_calendar(values.reshape(len(days), -1), days).T
    span = series.shape[1]
    size = fft.next_fast_len(2 * span, real=True)
    transform = fft.rfft(series, size)
    return fft.irfft(np.sum(transform.real**2 + transform.imag**2, axis=0), size)[:span]


def pair_counts(days: Array, lags: int | None = None) -> Array:
    """Return the number of pairs of days at each lag that the calendar holds, or the first few."""
    days = days if _one_row_a_day(days) else np.unique(days)
    span = days[-1] - days[0] + 1
    lags = span if lags is None else min(lags, span)
    if span == len(days):
        return np.arange(span, span - lags, -1.0)
    if lags > _LONGEST_DIRECT:
        return np.rint(lagged_products(np.ones(len(days)), days))[:lags]
    present = on_calendar(np.ones(len(days)), days) > 0
    return np.array(
        [np.count_nonzero(present[k:] & present[: span - k]) for k in range(lags)], float
    )


def lagged_gram(
    columns: Columns | Array,
    days: Array,
    weights: Array,
    scale: Array | None = None,
    directions: Array | None = None,
) -> Array:
    """Return sum_(s,t) weights[|day_s - day_t|] u_s u_t', where u_t = scale_t * columns_t @
    directions."""
    columns, weights = Columns.of(columns), weights[: np.ptp(days) + 1]
    scale = np.ones(len(days)) if scale is None else scale
    if directions is not None:
        if directions.shape[1] <= _FEW_DIRECTIONS:
            return lagged_gram(columns @ directions, days, weights, scale)
        total = directions.T @ lagged_gram(columns, days, weights, scale) @ directions
        return (total + total.T) / 2
    if not _one_row_a_day(days):
        groups = Strata(days)
        return lagged_gram(columns.scaled(scale).mixed(groups.members), groups.labels, weights)
    if len(weights) - 1 > _LONGEST_DIRECT:
        return _by_transform(columns.scaled(scale), days, weights)

    if columns.width == 1:  # the usual effect, for which a convolution takes a third of the time
        series = on_calendar(columns.toarray()[:, 0] * scale, days)
        past = np.convolve(series, np.append(weights[0] / 2, weights[1:]))[: len(series)]
        return np.array([[2 * np.sum(series * past)]])

    half = sum_of_blocks(columns.width, _window_products(columns, days, weights, scale))
    return half + half.T


def _window_products(
    columns: Columns, days: Array, weights: Array, scale: Array
) -> Iterator[tuple[Array, Array]]:
    """Yield each window's columns, and its part of the sum over the pairs whose later day it holds.

    A window of rows touches few of a trend's columns, and needs a lead-in of earlier days.
    """
    lags, kernel = len(weights) - 1, _lower_blocks(weights)
    step = TILE_ROWS if columns.width > _FEW_DIRECTIONS else len(days)
    for start in range(0, len(days), step):
        first = int(np.searchsorted(days, days[start] - lags))
        rows = slice(first, start + step)
        at, scores = columns.window(first, start + step, scale)
        past = _past(scores, days[rows], kernel) if lags else scores * (weights[0] / 2)
        yield at, scores[start - first :].T @ past[start - first :]


def lagged_cross(
    first: Array, first_days: Array, second: Array, second_days: Array, ahead: Array, behind: Array
) -> Array:
    """Return sum_(s,t) w first_s second_t', where w is ``ahead[k]`` if s lies k days after t, and
    ``behind[k]`` if it lies k days before."""
    span = max(first_days[-1], second_days[-1]) + 1
    size = fft.next_fast_len(int(span) + len(ahead), real=True)
    kernel, series = np.zeros(size), np.zeros((size, second.shape[1]))
    kernel[-np.arange(len(behind))] = behind
    kernel[: len(ahead)] = ahead
    series[second_days] = second
    weighed = fft.irfft(fft.rfft(series, axis=0) * fft.rfft(kernel)[:, None], size, axis=0)
    return first.T @ weighed[first_days]


def _lower_blocks(weights: Array) -> Array:
    """Return the lower half of the weight matrix for one block of days, no shorter than the lags,
    against the block before it and then itself."""
    block = max(len(weights) - 1, 8)
    column = np.zeros(3 * block)  # a later day's place is negative, and finds a zero
    column[: len(weights)] = weights
    column[0] /= 2
    return column[np.arange(block, 2 * block)[:, None] - np.arange(2 * block)]


def _past(scores: Array, days: Array, kernel: Array) -> Array:
    """Return, for each row, the weighted sum of the rows before it and half of itself."""
    block, width, places = len(kernel), scores.shape[1], days - days[0]
    calendar = np.zeros((places[-1] // block + 2, block, width))  # after a block of zeros
    calendar.reshape(-1, width)[block + places] = scores
    both = as_strided(calendar, (len(calendar) - 1, 2 * block, width), calendar.strides)
    return (kernel @ both).reshape(-1, width).take(places, axis=0)


def _by_transform(scores: Columns, days: Array, weights: Array) -> Array:
    size = fft.next_fast_len(int(days[-1] - days[0]) + len(weights), real=True)
    window = 2 * fft.rfft(weights, size).real - weights[0]
    total = np.empty((scores.width, scores.width))
    for chunk in np.array_split(np.arange(scores.width), 1 + scores.width * size // _CHUNK_CELLS):
        transform = fft.rfft(on_calendar(scores.select(chunk).toarray(), days).T, size)
        total[:, chunk] = scores.cross(fft.irfft(transform * window, size)[:, days - days[0]].T)
    return (total + total.T) / 2
