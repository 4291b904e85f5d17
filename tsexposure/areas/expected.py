"""Expected counts from populations, by indirect standardisation."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tsexposure.areas.rows import Rows, keys
from tsexposure.core.arrays import Array
from tsexposure.errors import DataError, OptionError, as_list, listing
from tsexposure.formula.design import read_counts
from tsexposure.formula.table import require_frame


def expected_counts(
    data: pd.DataFrame,
    *,
    count: str,
    population: str,
    strata: str | Sequence[str] = (),
    area: str | None = None,
    name: str = "expected",
) -> pd.DataFrame:
    """The table with each area's ``expected`` count: its people times the whole table's rate.

    With ``strata``, such as age and sex, each stratum has its own rate, and the result has one
    row an ``area``. Its counts and people are summed, and its other columns are kept where they
    do not vary within areas. An area without people has no expected count.
    """
    strata = [] if strata is None else as_list(strata)
    if name in require_frame(data).columns:
        raise DataError(f"The table has a column {name!r} already. Give another name=.")
    rows = Rows(data, area, strata)
    counts, people = read_counts(count, rows.table)[0], rows.table.numbers(population)
    rows.refuse(people < 0, "The population is negative in")
    known = (counts >= 0) & (people > 0)
    if not counts[known].any():
        raise DataError(f"No row has both people and cases, in {population!r} and {count!r}.")

    if strata:
        if count not in data.columns:
            raise OptionError(f"With strata, count must be a column to sum; found {count!r}.")
        groups = keys(rows.table, strata, "the table of areas")[0]
        expected = np.where(people == 0, 0, people * _rates(counts, people, known, groups))
        table = _by_area(data, rows, {count: counts, population: people, name: expected})
        note = f"Expected counts are {population} times the overall rate by {listing(strata)}."
    else:
        rate = counts[known].sum() / people[known].sum()
        table = data.assign(**{name: people * rate})
        note = f"Expected counts are {population} times the overall rate, {rate:.4g}."
    table[name] = table[name].where(table[name] > 0)
    table.attrs["notes"] = [*data.attrs.get("notes", []), *rows.table.notes, note]
    return table


def _rates(counts: Array, people: Array, known: Array, groups: Array) -> Array:
    """Each row's stratum's rate; NaN for a stratum without a known count."""
    cases, at_risk = (np.bincount(groups, np.where(known, each, 0)) for each in (counts, people))
    return (cases / np.where(at_risk > 0, at_risk, np.nan))[groups]


def _by_area(data: pd.DataFrame, rows: Rows, summed: dict[str, Array]) -> pd.DataFrame:
    others = data.drop(columns=[*rows.strata, *summed], errors="ignore")
    varies = others.groupby(rows.clusters).nunique(dropna=False).max() > 1
    varying = [name for name in others if varies[name] and name != rows.area]
    if varying:
        rows.table.notes.append(f"Left out the columns that vary within areas: {listing(varying)}.")
    first = np.unique(rows.clusters, return_index=True)[1]
    table = others.drop(columns=varying).iloc[first].reset_index(drop=True)
    # A sum with a missing part is missing.
    return table.assign(**{name: np.bincount(rows.clusters, each) for name, each in summed.items()})
