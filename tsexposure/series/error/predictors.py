"""How the exposure model's terms differ from the health model's confounders.

It gains those of later days. Day s's level enters the count of day s + l, so what that count is
adjusted for must be in day s's exposure model. Otherwise the correction takes part of the
confounder's effect for the pollutant's.

It loses those that are made from the counts. Each day's true level draws on its neighbours'
residuals. Were yesterday's count among today's terms, it would reach yesterday's exposure, and the
response would stand on both sides of the fit.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.formula.design import Design, Matrix
from tsexposure.formula.splines import lag_basis
from tsexposure.formula.table import DailyTable
from tsexposure.formula.terms import as_numbers

_MOST_SHIFTS = 7  # with more, the later rows are summed under a few smooth weights
_SMOOTH_WEIGHTS = 4
_DAYS_PER_COLUMN = 20  # each column takes a little of the error for signal


class LaterDays:
    """Learns from the fitted table how to shift these terms' columns, and shifts them in any table.

    Rows that are ``blank``, with neither a count nor a reading, are as good as absent.
    """

    def __init__(
        self, design: Design, terms: Collection[str], table: DailyTable, lags: Array, blank: Array
    ) -> None:
        self._columns = design.positions(terms)
        self._shifts, self._blank_days = lags[lags > 0], table.days[blank]
        affordable = int(np.sum(~blank)) // _DAYS_PER_COLUMN // max(len(self._columns), 1)
        self._weights = _weights(len(self._shifts), affordable)

    @property
    def needed(self) -> bool:
        return bool(len(self._columns) and len(self._shifts))

    def columns(self, table: DailyTable, confounders: Matrix) -> Array:
        """Return the predictors, with one row for each of the table's. Where a later row is absent
        or incomplete, its columns are interpolated and an indicator says so."""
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
    """Return one row for each later day, and one column for each sum of them that the model
    gets."""
    if shifts <= max(min(_MOST_SHIFTS, most), 1):
        return np.eye(shifts)
    return lag_basis(1, shifts, int(np.clip(most, 1, min(_SMOOTH_WEIGHTS, shifts))))


_COPY = 0.9  # the correlation beyond which a column is taken to be made from the counts
_NEIGHBOURS = 7  # days


def made_from_counts(table: DailyTable, name: str, counts: Array, last_lag: int) -> bool:
    """Return whether a user made this column from an earlier count: a copy, its log or a
    residual."""
    column = table.raw(name)
    if column.dtype.kind not in "iuf":
        return False
    values = as_numbers(column)[table.order]
    if np.all((values == 0) | (values == 1) | np.isnan(values)):  # such as the day after a holiday
        return False
    own, theirs = _surprises(table, values), _surprises(table, counts)
    lags = range(1, min(last_lag + _NEIGHBOURS + 1, len(own)))
    closest = max((abs(own[lag:] @ theirs[:-lag]) for lag in lags), default=0)
    return bool(closest > _COPY * np.linalg.norm(own) * np.linalg.norm(theirs))


def _surprises(table: DailyTable, values: Array) -> Array:
    """Return each day's change less that of a week before, which rids it of season and weekday."""
    with np.errstate(invalid="ignore"):
        changes = np.diff(table.spread(values))
        surprises = changes[7:] - changes[:-7]
    return np.where(np.isfinite(surprises), surprises, 0)
