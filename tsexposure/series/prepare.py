"""Before a fit: one table from counts and monitors, and the usual formula."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tsexposure import choices
from tsexposure.errors import DataError, OptionError, as_list, check_number, listing, plural
from tsexposure.formula.design import quote
from tsexposure.formula.table import require_frame
from tsexposure.io.columns import find_column
from tsexposure.io.dates import day_label, day_numbers, day_values
from tsexposure.series.error.city import CitySeries
from tsexposure.series.terms.lags import DistributedLag, MeanLag, as_lag_range

DF_PER_YEAR = 7


def default_formula(
    count: str,
    *,
    date: str = "date",
    df_per_year: float = DF_PER_YEAR,
    adjust: str | Sequence[str] = (),
    strata: choices.Strata | None = None,
) -> str:
    """The formula that ``tsexposure fit --count`` builds: a trend, the weekday, and ``adjust``.

    ``df_per_year=0`` leaves out the trend. ``strata`` stand in for both trend and weekday.
    """
    check_number("df_per_year", df_per_year, at_least=0)
    terms = []
    if not strata:
        if df_per_year:
            terms.append(f"ns({quote(date)}, per_year={df_per_year:g})")
        terms.append(f"weekday({quote(date)})")
    return f"{quote(count)} ~ {' + '.join([*terms, *as_list(adjust)]) or 1}"


def join_readings(
    counts: pd.DataFrame,
    city: CitySeries,
    *,
    date: str = "date",
    name: str | None = None,
    lag: int | MeanLag | DistributedLag = 0,
) -> pd.DataFrame:
    """The table of ``counts`` with a column of readings from ``combine_monitors``, by date.

    The column has the pollutant's name, unless ``name`` gives another. Readings that the model's
    ``lag`` needs from days without a count are kept too, in rows of their own.
    """
    if not isinstance(city, CitySeries):
        raise OptionError(
            f"city must be what tx.combine_monitors returns; found a {type(city).__name__}."
        )
    name = name or city.pollutant or "value"
    if name in require_frame(counts).columns:
        raise DataError(f"The counts' table has a column {name!r} already. Give another name=.")
    days, dated = day_numbers(counts[find_column(counts.columns, date)], [])
    read_days, read_dated = day_numbers(city.daily["date"], [])
    if not (dated and read_dated):
        numbered = "the readings have" if dated else f"column {date!r} holds"
        raise DataError(f"Readings are joined by date, but {numbered} day numbers.")
    values = pd.Series(city.daily["value"].to_numpy(), read_days)
    matched = int(np.isin(np.unique(days), read_days).sum())
    if not matched:
        raise DataError(
            f"No day matches: the counts run from {day_label(days.min(), True)} to "
            f"{day_label(days.max(), True)}, and the readings from "
            f"{day_label(read_days.min(), True)} to {day_label(read_days.max(), True)}."
        )

    joined = counts.assign(**{date: day_values(days, True), name: values.reindex(days).to_numpy()})
    needed = days[:, None] - np.arange(1, as_lag_range(lag).last + 1)
    before = np.setdiff1d(np.intersect1d(needed, read_days), days)
    if len(before):
        extra = pd.DataFrame({date: day_values(before, True), name: values[before].to_numpy()})
        joined = pd.concat([joined, extra], ignore_index=True)
    sites = city.site_levels.index
    joined.attrs["units"] = {**counts.attrs.get("units", {}), name: city.unit}
    joined.attrs["notes"] = [
        *counts.attrs.get("notes", []),
        *(f"Monitors: {note}" for note in city.notes),
        f"Monitors: combined {plural(len(sites), 'site')}: {listing(sites, 8)}.",
        f"Joined by date: {matched:,} of the {len(np.unique(days)):,} days with counts matched a "
        f"reading; the monitors cover {len(values):,} days.",
    ]
    return joined
