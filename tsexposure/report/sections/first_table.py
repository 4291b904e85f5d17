"""A report's description of its data."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.comparison.describe import (
    AT_THE_MIDDLE,
    STATISTICS,
    absent_days,
    summarise,
    values_of,
)
from tsexposure.errors import attempt
from tsexposure.formula.calendar import measured_columns
from tsexposure.formula.design import Design, quote, split_formula
from tsexposure.formula.table import DailyTable, DataTable
from tsexposure.formula.words import code_in_words
from tsexposure.io.cells.dates import day_label
from tsexposure.pooling.parts import Parts, once_a_day
from tsexposure.present.tables import Table, joined
from tsexposure.report.analysis import Analysis
from tsexposure.report.document import Part
from tsexposure.report.sections.stacked import sizes_table
from tsexposure.series.summary import how_often

_HEADINGS = ["Missing", "Mean", "SD", "Min", "25%", "Median", "75%", "Max", "IQR"]


def description(analysis: Analysis) -> list[Part]:
    """Return the tables that describe the data of the cities that were fitted."""
    settings, plan, period = analysis.requests[0].settings, analysis.plan, analysis.account.period
    if settings.series:
        return [sizes_table(analysis), _of_all_rows(analysis)]
    parts_by_city = Parts(analysis.data, analysis.stage.by)
    subgroup = plan.subgroup if plan else None
    cities = [
        _subgroups(parts_by_city[city], subgroup, settings.date) for city in analysis.account.cities
    ]
    tables = [table for city in cities for table in city.values()]
    first, (response, terms) = tables[0], split_formula(settings.formula)
    named = next((name for name in first.columns if quote(str(name)) == response), response)
    counts = plan.counts if plan else [named]
    confounders = measured_columns(
        Design(terms or "1", first, np.zeros(len(first), dtype=bool)), first
    )
    levels = [
        name for name in dict.fromkeys([*analysis.exposures, *confounders]) if name not in counts
    ]

    by_city = [_columns(city, counts, levels, analysis.exposures) for city in cities]
    absent = sum(min(map(absent_days, city.values())) for city in cities)
    numbers = pd.concat(
        summarise(pd.concat(own[name] for own, _ in by_city if name in own).to_frame(name), absent)
        for name in dict.fromkeys(
            [*(n for own, _ in by_city for n in own if n not in levels), *levels]
        )
    )[STATISTICS]
    ends = [
        day_label(int(end([t.days[[0, -1]] for t in tables])), first.dated)
        for end in (np.min, np.max)
    ]
    values = f"{how_often(period).lower()} values"
    whose = f"The {values} of {len(cities)} cities together" if len(cities) > 1 else f"The {values}"
    shown = pd.DataFrame(map(_line, numbers.to_numpy()), columns=[f"{period.title()}s", *_HEADINGS])
    shown.insert(0, "Variable", [_with_unit(name, analysis) for name in numbers.index])
    caption = f"{whose}, from {' to '.join(ends)}. Pollutants are as read, without correction."
    if any(own[name].index.has_duplicates for own, _ in by_city for name in levels):
        caption += f" Where the groups of {subgroup} have readings of their own, all of them count."
    if any(AT_THE_MIDDLE in note for table in tables for note in table.notes):
        caption += f" {AT_THE_MIDDLE.capitalize()}."
    parts: list[Part] = [Table("descriptive", caption, shown, numbers.reset_index())]
    if len(levels) > 1:
        # About each series' own means, since that is the variation that the models use.
        within = pd.concat(each for _, each in by_city).corr()
        shown = within.map("{:.2f}".format).where(np.tril(within.notna()), "")
        where = ", within cities" if len(cities) > 1 else ""
        caption = f"Pearson's correlations between the {values}{where}."
        parts.append(Table("correlations", caption, _named(shown), _named(within)))
    return parts


def _of_all_rows(analysis: Analysis) -> Table:
    """Return the description of a stacked table, over all of its series' rows."""
    settings, plan, data = analysis.requests[0].settings, analysis.plan, analysis.data
    table, response = DataTable(data), split_formula(settings.formula)[0]
    named = next((name for name in data if quote(str(name)) == response), response)
    counts, labels = (
        plan.counts if plan else [named],
        [settings.date, settings.strata, *settings.series],
    )
    levels = [
        name
        for name, column in data.items()
        if name not in (*counts, *labels)
        and (name in analysis.exposures or (column.dtype.kind == "f" and column.nunique() > 2))
    ]
    values = values_of(table, [*counts, *levels], analysis.exposures)
    values = values[values[counts].notna().any(axis=1)]  # the others serve only the lags
    numbers = summarise(values, 0)[STATISTICS].rename(columns={"days": "rows"})
    shown = pd.DataFrame(map(_line, numbers.to_numpy()), columns=["Rows", *_HEADINGS])
    shown.insert(0, "Variable", [_with_unit(name, analysis) for name in numbers.index])
    caption = "The values in all the rows that have a count. Pollutants are as read."
    return Table("descriptive", caption, shown, numbers.reset_index())


def _subgroups(city: pd.DataFrame, subgroup: str | None, date: str) -> dict[Any, DailyTable]:
    """Return each subgroup's table, but for one whose dates stopped its fits too."""
    found = {n: attempt(partial(DailyTable, own, date)) for n, own in Parts(city, subgroup).items()}
    return {name: table for name, table in found.items() if isinstance(table, DailyTable)}


def _columns(
    city: Mapping[Any, DailyTable], counts: list[str], levels: list[str], exposures: list[str]
) -> tuple[dict[str, pd.Series], pd.DataFrame]:
    """Return a city's values by day for each line of the table, and its centred levels."""
    frames = {
        name: values_of(table, [*counts, *levels], exposures).set_axis(table.days)
        for name, table in city.items()
    }
    stacked, columns = pd.concat(frames.values()), {}
    for (name, frame), count in product(frames.items(), counts):
        words = count if count in city[name].columns else code_in_words(count)
        columns[joined(words, name)] = frame[count].reindex(stacked.index.unique())
    columns |= {name: once_a_day(stacked[name]) for name in levels}
    series = list(frames.values())
    if not any(columns[name].index.has_duplicates for name in levels):
        series = [pd.DataFrame({name: columns[name] for name in levels})]
    return columns, pd.concat(each[levels] - each[levels].mean() for each in series)


def _with_unit(name: str, analysis: Analysis) -> str:
    unit, name = analysis.units.get(name), analysis.style.labels.within(name, certain=True)
    return f"{name} ({unit})" if unit and not name.endswith((")", "]")) else name


def _named(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename_axis("").reset_index()


def _line(values: np.ndarray) -> list[str]:
    """Return the cells, to three figures of the SD and at least one decimal place."""
    days, missing, *rest = values
    sd = rest[1]
    places = int(np.clip(2 - np.floor(np.log10(sd)), 1, 8)) if sd > 0 else 1
    cells = ["" if np.isnan(each) else f"{each:,.{places}f}" for each in rest]
    return [f"{days:,.0f}", f"{missing:,.0f}", *cells]
