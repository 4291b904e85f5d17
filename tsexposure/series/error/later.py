"""The confounders of the later days on which a reading acts.

Day s's level enters the count of day s + l. What that count is adjusted for must be in day s's
exposure model, or the correction takes part of the confounder's effect for the pollutant's.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.formula.calendar import calendar_terms
from tsexposure.formula.design import Design, Matrix
from tsexposure.formula.splines import lag_basis
from tsexposure.formula.table import DailyTable

_MOST_SHIFTS = 7  # with more, the later rows are summed under a few smooth weights
_SMOOTH_WEIGHTS = 4
_DAYS_PER_COLUMN = 20  # each column takes a little of the error for signal


class LaterDays:
    """Learns from the fitted table which columns to shift, and shifts them in any table.

    Rows that are ``blank``, with neither a count nor a reading, are as good as absent.
    """

    def __init__(
        self, design: Design, terms: Collection[str], table: DailyTable, lags: Array, blank: Array
    ) -> None:
        # The trend, season and weekday of a later day add nothing to those of the same day.
        self._columns = design.positions(set(terms) - calendar_terms(design, table))
        self._shifts, self._blank_days = lags[lags > 0], table.days[blank]
        affordable = int(np.sum(~blank)) // _DAYS_PER_COLUMN // max(len(self._columns), 1)
        self._weights = _weights(len(self._shifts), affordable)

    @property
    def needed(self) -> bool:
        return bool(len(self._columns) and len(self._shifts))

    def columns(self, table: DailyTable, confounders: Matrix) -> Array:
        """One row for each of the table's. Where a later row is absent or incomplete, its columns
        are interpolated and an indicator says so."""
        known = confounders.complete & ~np.isin(table.days, self._blank_days)
        days, calendar = table.positions[known], np.arange(table.span + self._shifts[-1])
        by_day = np.zeros((len(calendar), len(self._columns) + 1))
        if known.any():
            for column, values in enumerate(confounders.values.select(self._columns).toarray().T):
                by_day[:, column] = np.interp(calendar, days, values[known])
        by_day[:, -1] = ~np.isin(calendar, days)
        blocks = np.zeros((self._weights.shape[1], table.span, by_day.shape[1]))
        for shift, weights in zip(self._shifts, self._weights, strict=True):
            for index in np.flatnonzero(weights):
                blocks[index] += weights[index] * by_day[shift : shift + table.span]
        return np.hstack(list(blocks))[table.positions]


def _weights(shifts: int, most: int) -> Array:
    """One row for each later day, and one column for each sum of them that the model gets."""
    if shifts <= max(min(_MOST_SHIFTS, most), 1):
        return np.eye(shifts)
    return lag_basis(1, shifts, int(np.clip(most, 1, min(_SMOOTH_WEIGHTS, shifts))))
