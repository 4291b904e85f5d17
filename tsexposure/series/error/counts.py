"""The confounders that are made from the counts, which the exposure model must not have.

Each day's true level draws on its neighbours' residuals. Were yesterday's count among today's
terms, it would reach yesterday's exposure, and the response would stand on both sides of the fit.
"""

from __future__ import annotations

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.formula.table import DailyTable
from tsexposure.formula.terms import as_numbers

_COPY = 0.9  # the correlation beyond which a column is taken to be made from the counts
_NEIGHBOURS = 7  # days


def made_from_counts(table: DailyTable, name: str, counts: Array, last_lag: int) -> bool:
    """Whether a user made this column from an earlier count: a copy, its log or a residual."""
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
    """Each day's change less that of a week before, which rids it of season and weekday."""
    with np.errstate(invalid="ignore"):
        changes = np.diff(table.spread(values))
        surprises = changes[7:] - changes[:-7]
    return np.where(np.isfinite(surprises), surprises, 0)
