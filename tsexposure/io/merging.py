"""One table's columns added to another, by series and date."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tsexposure.errors import DataError, listing
from tsexposure.io.cells.dates import day_label, day_numbers


def merged(
    table: pd.DataFrame, other: pd.DataFrame, series: Sequence[str], dates: Sequence[str], name: str
) -> pd.DataFrame:
    """Return the table with the other's columns, and a note on how many rows found theirs.

    The two are matched by those of the ``series`` that the other has, and by their ``dates``, which
    are the two columns' names or none. ``name`` is what the other is called.
    """
    keys = [each for each in series if each in other.columns]
    if not keys and not dates:
        raise DataError(f"{name} has neither dates nor the column {listing(series)} to join by.")
    added = other.drop(columns=[*keys, *dates[1:]])
    if both := [each for each in added.columns if each in table.columns]:
        raise DataError(
            f"Both the table and {name} have the column {listing(map(repr, both))}. Rename it in "
            "one of them or, if it tells series apart, give it to --series."
        )
    notes = [*table.attrs.get("notes", []), *(f"{name}: {n}" for n in other.attrs.get("notes", []))]
    ours, theirs = ([labels_of(each[key]) for key in keys] for each in (table, other))
    if dates:
        (first, dated), (second, also) = (
            day_numbers(each[date], []) for each, date in zip((table, other), dates, strict=True)
        )
        if dated != also:
            raise DataError(f"Only one of the table and {name} has dates; the other numbers days.")
        ours, theirs = [*ours, first], [*theirs, second]
    wanted, known = pd.MultiIndex.from_arrays(ours), pd.MultiIndex.from_arrays(theirs)

    def place(key: tuple[Any, ...]) -> str:
        own = [f"{each} {value}" for each, value in zip(keys, key, strict=False)]
        return " on ".join(
            filter(None, [", ".join(own), day_label(key[-1], dated) if dates else ""])
        )

    if not known.is_unique:
        row = int(known.duplicated().argmax())
        raise DataError(
            f"{name} has more than one row for {place(known[row])} (row {row + 1}). If another "
            "column tells such rows apart, give it to --series."
        )
    rows = known.get_indexer(wanted)
    if (rows < 0).all():
        raise DataError(
            f"No row matches: the table starts with {place(wanted[0])}, and {name} with "
            f"{place(known[0])}."
        )
    note = f"Joined {name}: {np.sum(rows >= 0):,} of the {len(rows):,} rows matched."
    if (rows < 0).any():
        note += f" The first without a match is {place(wanted[int(rows.argmin())])}."
    added = added.reset_index(drop=True).reindex(rows).set_axis(table.index)
    whole = pd.concat([table, added], axis=1)
    whole.attrs = {**other.attrs, **table.attrs, "notes": [*notes, note]}
    return whole


def label_positions(wanted: Any, known: Any) -> NDArray:
    """Return each label's position among the ``known`` ones, which are distinct, or else -1."""
    known, wanted = pd.Index(known), pd.Index(wanted)
    found = known.get_indexer(wanted)
    if (found < 0).any() and (spelt := labels_of(pd.Series(known))).is_unique:
        found[found < 0] = spelt.get_indexer(labels_of(pd.Series(wanted[found < 0])))
    return found


def labels_of(column: pd.Series) -> pd.Index:
    """Return labels as text, so that 6001 matches "06001" and 6001.0, as files write a code."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    text = pd.Series(np.asarray(distinct, dtype=object)).map(str).str.strip()
    return pd.Index(text.str.replace(r"^0*(\d+?)(\.0)?$", r"\1", regex=True).to_numpy()[codes])
