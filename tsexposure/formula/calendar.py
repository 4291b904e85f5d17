"""Which of a formula's terms say only where a day stands in the calendar.

Analysts write these with their own columns too (``time``, ``dow``, ``month``), so a column is
judged by its values and not by its name.
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.formula.design import Design
from tsexposure.formula.table import DailyTable
from tsexposure.formula.terms import as_numbers

_STEADY = 0.95  # the share of rows on which a clock keeps its pace; a day of the year starts again
_LEAST_PAIRS = 20
_SPLINE = re.compile(r"\b(?:ns|s|bs|cr|te|season_trend)\(")


def calendar_terms(design: Design, table: DailyTable, complete: Array) -> set[str]:
    """Return the intercept, and the terms for trend, season and weekday. Holidays are not among
    them. Only the ``complete`` rows of the design hold its values."""
    regular = {
        name
        for name in design.columns
        if _is_clock(table, name) or _repeats_weekly(table, _codes(table, name))
    }
    found = set()
    for term, sources in design.sources.items():
        if sources <= regular and not _marks_days(design, term, table, complete):
            found.add(term)
    return found


def trend_terms(design: Design, table: DailyTable) -> list[str]:
    """Return the splines of the date, or of a column that numbers the days."""
    return [
        term
        for term, sources in design.sources.items()
        if _SPLINE.search(term)
        and ".dt." not in term
        and any(_is_clock(table, name, share=1) for name in sources)
    ]


def measured_columns(design: Design, table: DailyTable) -> list[str]:
    """Return the columns of numbers that the terms read, such as a temperature; but no calendar's,
    and no indicator."""
    return [
        name
        for name in table.columns
        if name in design.columns
        and not (_is_clock(table, name) or _repeats_weekly(table, _codes(table, name)))
        and table.variable(name).dtype.kind == "f"
        and table.variable(name).nunique() > 2
    ]


def _is_clock(table: DailyTable, name: str, share: float = _STEADY) -> bool:
    """Return whether a column rises by the same step with each calendar day."""
    if name == table.date:
        return True
    column = table.raw(name)
    if column.dtype.kind not in "iuf" or len(table) <= _LEAST_PAIRS:
        return False
    steps = np.diff(as_numbers(column)[table.order]) / np.diff(table.days)
    usual = np.median(steps)
    return bool(usual > 0 and np.mean(np.abs(steps - usual) < 0.01 * usual) >= share)


def _codes(table: DailyTable, name: str) -> Array:
    return pd.factorize(table.raw(name))[0][table.order]


def _repeats_weekly(table: DailyTable, values: Array, known: Array | None = None) -> bool:
    """Return whether the values depend only on the year, the month and the weekday."""
    before = table.rows_before(7)
    pairs = before.found if known is None else before.found & known & known[before.rows]
    if table.dated:
        months = table.days.astype("datetime64[D]").astype("datetime64[M]")
        pairs = pairs & (months == months[before.rows])
    return pairs.sum() >= _LEAST_PAIRS and np.array_equal(values[pairs], values[before.rows[pairs]])


def _marks_days(design: Design, term: str, table: DailyTable, complete: Array) -> bool:
    """Return whether a term picks out some days by their dates, as a list of holidays does."""
    if not design.sources[term] or _SPLINE.search(term) or term.startswith("weekday("):
        return False
    values = design.matrix.values.select(design.positions([term])).toarray()
    return bool(np.isin(values, (0, 1)).all()) and not _repeats_weekly(table, values, complete)
