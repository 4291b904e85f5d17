"""The files of ``tsexposure areas``, with --where applied to them all."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.areas.rows import identifiers, positions
from tsexposure.cli import names
from tsexposure.cli.areas.options import AreaOptions
from tsexposure.core.arrays import Array
from tsexposure.errors import DataError, OptionError, listing
from tsexposure.formula.design import split_formula
from tsexposure.io.marks import ABSENT
from tsexposure.io.table import read_table


class AreaTables:
    def __init__(self, options: AreaOptions) -> None:
        self._options = options
        self._conditions = [each.partition("=")[::2] for each in options.where or ()]
        if not all("=" in each for each in options.where or ()):
            raise OptionError("--where takes COLUMN=VALUE, such as year=2010.")
        count = options.count or split_formula(options.formula or "")[0]
        marked = names.with_marks([count], options.suppressed)
        whole = read_table(
            options.file, footer=options.footer, keep_marks=marked, **options.reading()
        )
        area = options.area or ("area" if names.has(whole.columns, "area") else None)
        self.area = area and names.column(list(whole.columns), area)
        self.strata = [names.column(list(whole.columns), each) for each in options.strata or ()]
        whole = names.suppressed(whole, [count], options.suppressed, **self._for_absent(whole))
        self.areas = _where(whole, self._conditions, options.file)
        if options.where:
            kept = f"Used {len(self.areas):,} of {len(whole):,} rows: {listing(options.where)}."
            self.areas.attrs["notes"] = [*whole.attrs["notes"], kept]
        self._whole = whole

    def _for_absent(self, whole: pd.DataFrame) -> dict[str, Any]:
        """Return the table of --all-rows, and the columns that it is matched by."""
        path = self._options.all_rows
        if (path is None) == any(
            t.startswith(f"{ABSENT}=") for t in self._options.suppressed or ()
        ):
            raise OptionError(
                "--suppressed absent= goes with --all-rows, a table of every area with its people "
                "and its exposure."
            )
        if path is None:
            return {}
        rows = read_table(path, na_values=self._options.na_value or ())
        whole.attrs["notes"] += [f"{path.name}: {note}" for note in rows.attrs["notes"]]
        spelt = {str(name).casefold(): name for name in whole.columns}
        rows = rows.rename(columns=lambda name: spelt.get(name.casefold(), name))
        chosen = [names.column(list(whole.columns), name) for name, _ in self._conditions]
        keys = [self.area, *self.strata, *chosen] if self.area else []
        return {"rows": rows, "series": list(dict.fromkeys(keys))}

    @cached_property
    def _area_names(self) -> list[pd.Index]:
        """The areas' names before and after --where."""
        return [
            identifiers(each[self.area].dropna(), self._options.file.name)[1]
            for each in (self._whole, self.areas)
        ]

    def excluded(self, areas: pd.Series, table: str) -> Array:
        """Return which rows name an area that --where left out."""
        if not self._conditions:
            return np.zeros(len(areas), dtype=bool)
        every, kept = self._area_names
        codes, found = identifiers(areas, table)
        at = positions(every, found)
        return ((at >= 0) & ~every[at].isin(kept))[codes]

    def other(self, path: Path, shared: Sequence[str | None]) -> tuple[pd.DataFrame, list[str]]:
        """Return another file, with the columns that it shares spelt as in the first."""
        table = read_table(path, na_values=self._options.na_value or ())
        notes = [f"{path.name}: {note}" for note in table.attrs["notes"]]
        table = _where(
            table, [each for each in self._conditions if names.has(table.columns, each[0])], path
        )
        shared = [*shared, *(name for name in self.strata if names.has(table.columns, name))]
        table = table.rename(columns={names.column(list(table.columns), n): n for n in shared if n})
        if self.area and self.area in shared:
            table = table[~self.excluded(table[self.area], path.name)]
        table.attrs["notes"] = notes
        return table, list(table.columns)


def _where(table: pd.DataFrame, conditions: list[tuple[str, str]], path: Path) -> pd.DataFrame:
    for name, value in conditions:
        codes, found = identifiers(table[names.column(list(table.columns), name)], path.name)
        wanted = positions(found, pd.Index([value]))[0]
        if wanted < 0:
            raise DataError(
                f"No row has {name}={value} in {path.name}. That column holds: "
                f"{listing(found, 20)}."
            )
        table = table[codes == wanted]
    return table
