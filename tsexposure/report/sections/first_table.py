"""A report's description of its data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tsexposure.comparison.describe import (
    AT_THE_MIDDLE,
    STATISTICS,
    absent_days,
    summarise,
    values_of,
)
from tsexposure.formula.calendar import measured_columns
from tsexposure.formula.design import Design, split_formula
from tsexposure.formula.table import DailyTable
from tsexposure.formula.words import code_in_words
from tsexposure.io.cells.dates import day_label
from tsexposure.pooling.parts import parts_of
from tsexposure.present.tables import Table
from tsexposure.report.document import Part

_HEADINGS = ["Days", "Missing", "Mean", "SD", "Min", "25%", "Median", "75%", "Max", "IQR"]


@dataclass(frozen=True)
class Data:
    """The table behind a report. ``counts`` are columns or expressions."""

    table: pd.DataFrame
    formula: str
    date: str
    counts: Sequence[str]
    exposures: Sequence[str]
    by: str | None = None
    subgroup: str | None = None

    def series(self) -> list[dict[object, DailyTable]]:
        """For each city, each subgroup's table."""
        return [
            {
                name: DailyTable(own, self.date)
                for name, own in parts_of(city, self.subgroup).items()
            }
            for city in parts_of(self.table, self.by).values()
        ]


def description(data: Data, units: Mapping[str, str]) -> list[Part]:
    cities = data.series()
    first = next(iter(cities[0].values()))
    confounders = measured_columns(Design(split_formula(data.formula)[1] or "1", first), first)
    levels = [
        name for name in dict.fromkeys([*data.exposures, *confounders]) if name not in data.counts
    ]
    frames = [_side_by_side(data, city, levels) for city in cities]
    absent = sum(min(map(absent_days, city.values())) for city in cities)
    numbers = summarise(pd.concat(frames), absent)
    names = [_with_unit(name, units.get(name)) for name in numbers.index]

    days = [table.days[[0, -1]] for city in cities for table in city.values()]
    period = " to ".join(day_label(int(end(days)), first.dated) for end in (np.min, np.max))
    whose = f"The daily values of {len(cities)} cities together" if data.by else "The daily values"
    shown = pd.DataFrame(map(_line, numbers[STATISTICS].to_numpy()), columns=_HEADINGS)
    shown.insert(0, "Variable", names)
    caption = f"{whose}, from {period}. Pollutants are as read, without correction."
    if any(AT_THE_MIDDLE in note for city in cities for t in city.values() for note in t.notes):
        caption += f" {AT_THE_MIDDLE.capitalize()}."
    parts: list[Part] = [Table("descriptive", caption, shown, numbers[STATISTICS].reset_index())]
    if len(levels) > 1:
        # About each city's own means, since that is the variation that the models use.
        within = pd.concat([frame[levels] - frame[levels].mean() for frame in frames]).corr()
        shown = within.map("{:.2f}".format).where(np.tril(within.notna()), "")
        where = ", within cities" if data.by else ""
        caption = f"Pearson's correlations between the daily values{where}."
        parts.append(Table("correlations", caption, _named(shown), _named(within)))
    return parts


def _side_by_side(data: Data, city: Mapping[object, DailyTable], levels: list[str]) -> pd.DataFrame:
    """One row a day: each subgroup's counts, and the levels, which they share."""
    counts, shared = {}, None
    for name, table in city.items():
        values = values_of(table, [*data.counts, *levels], data.exposures).set_axis(table.days)
        for count in data.counts:
            words = count if count in table.columns else code_in_words(count)
            counts[f"{words}, {name}" if data.subgroup else words] = values[count]
        shared = values[levels] if shared is None else shared.combine_first(values[levels])
    return pd.concat([pd.DataFrame(counts), shared[levels]], axis=1, sort=True)  # type: ignore[index]


def _with_unit(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit and not name.endswith((")", "]")) else name


def _named(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename_axis("").reset_index()


def _line(values: np.ndarray) -> list[str]:
    """To three figures of the standard deviation, and at least one decimal place."""
    days, missing, *rest = values
    sd = rest[1]
    places = int(np.clip(2 - np.floor(np.log10(sd)), 1, 8)) if sd > 0 else 1
    cells = ["" if np.isnan(each) else f"{each:,.{places}f}" for each in rest]
    return [f"{days:,.0f}", f"{missing:,.0f}", *cells]
