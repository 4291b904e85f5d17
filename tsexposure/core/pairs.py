"""A value for each pair of nearby days, such as a covariance, and its sums over pairs of lags.

Each pair of days is held once, not once for each row that needs it, so no array is rows by lags by
lags.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tsexposure.core.arrays import Array


@dataclass(frozen=True)
class Pairs:
    """``values[width + d, s]`` belongs to days s and s + d. Pairs further apart have zero."""

    values: Array

    @classmethod
    def of(cls, later: Sequence[Array] | Array, earlier: Sequence[Array] | Array) -> Pairs:
        """Return the pairs with these diagonals. ``later[k][t]`` belongs to days t and t + k, and
        ``earlier[k][t]`` to days t + k and t."""
        width, span = len(later) - 1, len(later[0])
        values = np.zeros((2 * width + 1, span))
        for apart in range(min(width + 1, span)):
            pairs = span - apart
            values[width - apart, apart:] = earlier[apart][:pairs]
            values[width + apart, :pairs] = later[apart][:pairs]
        values[np.isnan(values)] = 0
        return cls(values)

    @property
    def width(self) -> int:
        return len(self.values) // 2

    def _second(self, by_day: Array) -> Array:
        """Return each pair's second day's value, laid out as ``values`` is."""
        padded = np.zeros(len(by_day) + 2 * self.width)
        padded[self.width : self.width + len(by_day)] = _zero_for_nan(by_day)
        return np.lib.stride_tricks.sliding_window_view(padded, len(by_day))

    def scaled(self, first: Array, second: Array) -> Pairs:
        """Return the values times a factor for each pair's first day, and one for its second. NaN
        counts as zero."""
        values = self.values * _zero_for_nan(first)
        values *= self._second(second)
        return Pairs(values)

    def _places(self, lags: Array, others: Array) -> tuple[Array, Array, Array]:
        """Return the pairs of lags that the band holds, by position, and their rows of
        ``values``."""
        apart = lags[:, None] - others  # seen from day t - l, day t - m lies l - m days on
        first, second = np.nonzero(np.abs(apart) <= self.width)
        return first, second, self.width + apart[first, second]

    def by_day(self, lags: Array, others: Array, weights: Array) -> Array:
        """Return sum_m weights[m] value(s, s + l - m), with one row a lag l and one column a day
        s."""
        first, second, rows = self._places(lags, others)
        spread = np.zeros((len(lags), len(self.values)))
        spread[first, rows] = weights[second]
        return spread @ self.values

    def by_lags(self, days: Array, lags: Array, others: Array, weights: Array) -> Array:
        """Return sum_t weights[t] value(t - l, t - m), with one row a lag l and one column a lag
        m."""
        spread = np.zeros((len(lags), self.values.shape[1]))
        spread[np.arange(len(lags)), days[:, None] - lags] = weights[:, None]
        first, second, rows = self._places(lags, others)
        out = np.zeros((len(lags), len(others)))
        out[first, second] = (spread @ self.values.T)[first, rows]
        return out

    def averages(self, first: Array, second: Array) -> Array:
        """Return each distance's mean over the pairs whose days are under these two masks."""
        chosen = self._second(second) * first
        return np.einsum("ds,ds->d", self.values, chosen) / np.maximum(chosen.sum(axis=1), 1)


def _zero_for_nan(values: Array) -> Array:
    return np.where(np.isnan(values), 0, values)
