"""A paper's first table: the daily series' summary statistics and their correlations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from tsexposure.core.index import RowIndex
from tsexposure.errors import OptionError, as_list, check_choice, plural
from tsexposure.formula.design import evaluate_column
from tsexposure.formula.table import DailyTable, DataTable
from tsexposure.io.cells.columns import find_column
from tsexposure.io.cells.suppressed import split_ranges
from tsexposure.io.frames import as_pandas
from tsexposure.io.monitors.vocabulary import is_pollutant
from tsexposure.pooling.parts import Parts

AT_THE_MIDDLE = "each suppressed count is described by the middle of its range"
STATISTICS = ["days", "missing", "mean", "sd", "min", "q1", "median", "q3", "max", "iqr"]


def describe(
    data: pd.DataFrame,
    columns: str | Sequence[str],
    *,
    date: str = "date",
    by: str | None = None,
    method: Literal["pearson", "spearman"] = "pearson",
) -> pd.DataFrame:
    """Summarise daily counts, pollutants and weather, as a paper's first table does.

    Parameters
    ----------
    data, columns
        One row a day, and the columns to describe. They are read as a model reads them, so a code
        such as -999 counts as missing.
    date
        The column of dates. A table without a column "date" is described by its rows.
    by
        A column of cities or subgroups, each of which is described by itself.
    method
        Of the correlations, which use the days that have both values.

    Returns
    -------
    DataFrame
        One row a column, with the ``days`` that have a value, the ``missing`` ones, ``mean``,
        ``sd``, ``min``, ``q1``, ``median``, ``q3``, ``max`` and ``iqr``; and then its correlation
        with each column, as ``r_pm10``. A day that is absent from the table is missing, unless the
        table never has its month, as in a series of summers. Weekly or monthly rows count
        weeks or months. ``attrs["notes"]`` has the notes.

    Examples
    --------
    >>> import tsexposure as tx
    >>> data = tx.simulate_series(1000, co_pollutant=0.5, seed=1)
    >>> first = tx.describe(data, ["asthma", "pm10", "no2"])
    >>> first[["days", "missing", "median", "r_pm10"]].round(2)
            days  missing  median  r_pm10
    column
    asthma  1000        0    3.00    0.03
    pm10    1000        0   25.71    1.00
    no2     1000        0   34.66    0.64
    """
    data = as_pandas(data)
    check_choice("method", method, ("pearson", "spearman"))
    names, parts = list(dict.fromkeys(as_list(columns))), Parts(data, by)
    if not names or not all(isinstance(name, str) for name in names):
        raise OptionError("columns must be the name of a column, or a list of such names.")
    tables, notes = {}, list(data.attrs.get("notes", []))
    for label, part in parts.items():
        table = _table(part, date)
        tables[label] = summarise(values_of(table, names), absent_days(table), method)
        notes += [f"{label}: {note}" if by else note for note in _notes(table)]
    found = pd.concat(tables, names=[by]) if by else tables[""]
    found.attrs = {"notes": list(dict.fromkeys(notes))}
    return found


def _table(part: pd.DataFrame, date: str) -> DataTable:
    indexed = part.index.name == date or isinstance(part.index, pd.DatetimeIndex | pd.PeriodIndex)
    if date == "date" and date not in part.columns and not indexed:
        return DataTable(part)
    return DailyTable(part, date)


def values_of(
    table: DataTable, names: Sequence[str], exposures: Sequence[str] = ()
) -> pd.DataFrame:
    """Return the values of columns, or of expressions such as I(resp + cardio)."""
    values = {}
    for name in names:
        if "(" not in name:
            find_column(table.columns, name)
        role = "exposure" if name in exposures or is_pollutant(name) else "covariate"
        if name in table.columns and not np.isnan(split_ranges(table.raw(name))[0]).all():
            values[name] = np.mean(table.bounds(name), axis=0)
            table.notes.append(f"In {name}, {AT_THE_MIDDLE}.")
        else:
            values[name] = evaluate_column(name, table, role)[0]
    return pd.DataFrame(values)


def absent_days(table: DataTable) -> int:
    """Return the number of days or weeks that the table lacks, in the months that it ever has."""
    if not isinstance(table, DailyTable):
        return 0
    numbers = RowIndex.of_one_series(table.days, step=table.step).clusters
    absent = np.interp(np.setdiff1d(np.arange(numbers[-1]), numbers), numbers, table.days)
    if not table.dated:
        return len(absent)
    months = table.calendar_index(np.rint(absent).astype(int)).month
    return int(months.isin(table.calendar_index(table.days).month).sum())


def _notes(table: DataTable) -> list[str]:
    if isinstance(table, DailyTable) and (absent := absent_days(table)):
        return [
            *table.notes,
            f"The table lacks {plural(absent, table.period)}, counted as missing.",
        ]
    return table.notes


def summarise(values: pd.DataFrame, absent: int, method: str = "pearson") -> pd.DataFrame:
    table = values.describe().T.set_axis(["days", *STATISTICS[2:-1]], axis=1)
    table["days"] = table["days"].astype(int)
    table["missing"] = len(values) + absent - table["days"]
    table["iqr"] = table["q3"] - table["q1"]
    return table[STATISTICS].join(values.corr(method).add_prefix("r_")).rename_axis("column")
