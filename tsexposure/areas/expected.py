"""Expected counts from populations, by indirect standardisation."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tsexposure.areas.rows import AreaRows
from tsexposure.core.arrays import Array
from tsexposure.errors import DataError, OptionError, as_list, listing
from tsexposure.formula.design import Outcome, read_outcome
from tsexposure.formula.table import require_frame
from tsexposure.io.frames import as_pandas

_MOST_ROUNDS = 500


def expected_counts(
    data: pd.DataFrame,
    *,
    count: str,
    population: str,
    strata: str | Sequence[str] = (),
    area: str | None = None,
    name: str = "expected",
) -> pd.DataFrame:
    """Return the table with each area's ``expected`` count: its people times the whole table's
    rate.

    With ``strata``, such as age and sex, each stratum has its own rate, and the result has one
    row an ``area``. Its counts and people are summed, and its other columns are kept where they
    do not vary within areas. An area without people has no expected count.
    """
    data = as_pandas(data)
    strata = [] if strata is None else as_list(strata)
    if name in require_frame(data).columns:
        raise DataError(f"The table has a column {name!r} already. Give another name=.")
    rows = AreaRows(data, area, strata)
    outcome, people = read_outcome(count, rows.table), rows.table.numbers(population)
    expected = standardise(rows, outcome, people, population)
    if strata:
        if count not in data.columns:
            raise OptionError(f"With strata, count must be a column to sum; found {count!r}.")
        if (outcome.high > outcome.low).any():
            raise DataError(
                f"Some counts in {count!r} are suppressed, so an area's total is unknown. Give the "
                "model population= and strata=, and it will fit each stratum's count as it is."
            )
        table = by_area(data, rows, {count: outcome.low, population: people, name: expected})
    else:
        table = data.assign(**{name: expected})
    table[name] = table[name].where(table[name] > 0)
    table.attrs["notes"] = [*data.attrs.get("notes", []), *rows.table.notes]
    return table


def standardise(rows: AreaRows, outcome: Outcome, people: Array, population: str) -> Array:
    """Return each row's people times its stratum's rate; NaN for a stratum without a known
    count."""
    rows.refuse(people < 0, "The population is negative in")
    known = (outcome.low >= 0) & (people > 0)
    if not outcome.high[known].any():
        raise DataError(
            f"No row has both people and cases, in {population!r} and {listing(outcome.columns)!r}."
        )
    groups = rows.stratum_codes()
    size = groups.max() + 1
    at_risk = np.bincount(groups[known], people[known], size)
    counts, censoring = outcome.middle[known], outcome.censoring(known)
    # A suppressed count is replaced by its mean at the rate, until the rate has settled.
    for _ in range(_MOST_ROUNDS):
        rates = np.bincount(groups[known], counts, size) / np.where(at_risk > 0, at_risk, np.nan)
        if censoring is None:
            break
        means = (people * rates[groups])[known][censoring.rows]
        before, counts[censoring.rows] = counts.copy(), censoring.moments(np.log(means)).mean
        if np.abs(counts - before).max() < 1e-9:
            break
    how = f" by {listing(rows.strata)}" if rows.strata else f", {rates[0]:.4g}"
    rows.table.notes.append(f"Expected counts are {population} times the overall rate{how}.")
    return np.where(people == 0, 0, people * rates[groups])


def by_area(data: pd.DataFrame, rows: AreaRows, summed: dict[str, Array]) -> pd.DataFrame:
    others = data.drop(columns=[*rows.strata, *summed], errors="ignore")
    varies = others.groupby(rows.clusters).nunique(dropna=False).max() > 1
    varying = [name for name in others if varies[name] and name != rows.area]
    if varying:
        rows.table.notes.append(f"Left out the columns that vary within areas: {listing(varying)}.")
    first = np.unique(rows.clusters, return_index=True)[1]
    table = others.drop(columns=varying).iloc[first].reset_index(drop=True)
    # A sum with a missing part is missing.
    return table.assign(**{name: np.bincount(rows.clusters, each) for name, each in summed.items()})
