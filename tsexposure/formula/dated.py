"""The terms that need a real calendar: public holidays, and a trend within each season."""

from __future__ import annotations

import calendar
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from tsexposure.core.arrays import Array
from tsexposure.errors import OptionError, as_list, check_whole, listing, plural, suggestion
from tsexposure.formula.splines import NaturalSpline
from tsexposure.formula.terms import SPARSE_FROM, Context, SparseBasis


def _dates(value: Any) -> Array:
    if not (isinstance(value, pd.Series) and value.dtype.kind == "M"):
        raise OptionError("it needs calendar dates, not day numbers")
    return value.dt.tz_localize(None).to_numpy().astype("datetime64[D]")


def holiday(
    context: Context,
    date: Any,
    country: str,
    subdiv: str | None = None,
    *,
    categories: str | list[str] | None = None,
) -> pd.Series:
    """The term is 1 on a public holiday and 0 on other days, from the package ``holidays``.

    ``country`` is an ISO code. ``subdiv`` adds the holidays of a state or a region, and
    ``categories`` are that package's, by default "public". Days that are observed in place of a
    holiday count too.

    For example: holiday(date, "US"); holiday(date, "GB", "ENG"); lag(holiday(date, "US"), 1)
    """
    return _marked(context, date, country, subdiv, categories, working=False)


def workday(
    context: Context,
    date: Any,
    country: str,
    subdiv: str | None = None,
    *,
    categories: str | list[str] | None = None,
) -> pd.Series:
    """The term is 1 on a working day, and 0 on a holiday or the country's weekend. A weekend day
    that is worked to make up for a holiday, as in China, is a working day.

    The arguments are those of ``holiday``.

    For example: workday(date, "CN"); workday(date, "HK", categories=["public", "optional"])
    """
    return _marked(context, date, country, subdiv, categories, working=True)


def _marked(
    context: Context, date: Any, country: str, subdiv: Any, categories: Any, *, working: bool
) -> pd.Series:
    days = _dates(date)
    known = ~np.isnat(days)
    distinct = np.unique(days[known])
    years = (np.unique(distinct.astype("datetime64[Y]").astype(int)) + 1970).tolist()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        listed = _holidays(country, subdiv, categories, years)
        chosen = filter(listed.is_working_day, distinct.tolist()) if working else listed
        marked = np.isin(days, np.array(list(chosen), dtype="datetime64[D]"))
        if context.memory:
            return pd.Series(np.where(known, marked, np.nan))
        context.memory["told"] = True
        told = dict.fromkeys(
            str(each.message) for each in caught if each.category in (UserWarning, Warning)
        )
        note = _holiday_note(context.source, listed, int(marked.sum()), distinct, working)
    context.table.notes.append(note)
    if told:
        doubt = f"{context.source} may miss some holidays. Its package says: {' '.join(told)}"
        context.table.doubt(str(date.name), doubt)
    return pd.Series(np.where(known, marked, np.nan))


def _holidays(country: Any, subdiv: Any, categories: Any, years: list[int]) -> Any:
    import holidays  # slow to import, and most formulas do without it

    supported, code = holidays.list_supported_countries(), str(country).upper()
    if code not in supported:
        raise OptionError(
            f'there are no holidays for {country!r}. Give an ISO code, such as "US" or "GB".'
            + suggestion(code, supported)
        )
    kinds = None if categories is None else tuple(as_list(categories))
    try:
        listed = holidays.country_holidays(code, subdiv=subdiv, years=years, categories=kinds)
    except NotImplementedError:
        regions = listing(supported[code], 60) or "none"
        raise OptionError(f"{code} has no region {subdiv!r}. Its regions are: {regions}") from None
    # Outside the years that it knows, the package gives no holidays and no error.
    if lacking := sorted(set(years) - {day.year for day in listed}):
        raise OptionError(
            f"the package holidays lists none for {code} in {listing(lacking)}. Mark them in a "
            "column of your own"
        )
    return listed


def _holiday_note(source: str, listed: Any, marked: int, days: Array, working: bool) -> str:
    import holidays

    def among(dates: Any) -> int:
        return int(np.isin(days, np.array(list(dates), dtype="datetime64[D]")).sum())

    note = f"{source} marks {plural(marked, 'day')}, by version {holidays.__version__} of holidays."
    if listed.subdivisions and not listed.subdiv:
        note += f" Those of one region only, such as {listed.subdivisions[0]}, need subdiv=."
    if others := sorted(set(listed.supported_categories) - set(listed.categories)):
        more = type(listed)(years=listed.years, subdiv=listed.subdiv, categories=others)
        note += (
            f" It leaves out the categories {listing(others)}, which have "
            f"{plural(among(set(more) - set(listed)), 'other day')}; categories= chooses."
        )
    if not working and (worked := among(listed.weekend_workdays)):
        note += f" It does not know the {plural(worked, 'weekend day')} worked; workday() does."
    return note


@dataclass(frozen=True)
class Seasons:
    """The same run of months in each year. A season is named by the year in which it starts."""

    first: int  # month, from 1
    length: int  # in months

    @classmethod
    def of(cls, days: Array) -> Seasons | None:
        """Return the months that these dates have, if they are one run with a break."""
        months = days[~np.isnat(days)].astype("datetime64[M]").astype(int) % 12
        present = np.isin(np.arange(12), months)
        starts = np.flatnonzero(present & ~np.roll(present, 1))
        return cls(int(starts[0]) + 1, int(present.sum())) if len(starts) == 1 else None

    @property
    def last(self) -> int:
        return (self.first + self.length - 2) % 12 + 1

    def locate(self, days: Array) -> tuple[Array, Array]:
        """Return each date's season, and its day within that season, which is NaN outside them."""
        years, month = np.divmod(days.astype("datetime64[M]").astype(int) - (self.first - 1), 12)
        inside = ~np.isnat(days) & (month < self.length)
        starts = (12 * np.where(inside, years, 0) + self.first - 1).astype("datetime64[M]")
        return years, np.where(inside, (days - starts).astype(float), np.nan)

    def __str__(self) -> str:
        return f"{calendar.month_name[self.first]} to {calendar.month_name[self.last]}"


def season_trend(
    context: Context,
    date: Any,
    df: int = 3,
    *,
    months: list[int] | None = None,
    shared: bool = False,
) -> Array | SparseBasis:
    """A trend for a series of one season a year: each year's own level, and its own natural spline
    of the day within the season, with ``df`` degrees of freedom.

    The season is the run of months that the table has, and may cross the new year. With
    ``months``, the first and the last, days outside it are left out of the fit but still serve the
    lags. With ``shared=True`` all years have the same spline.

    For example: season_trend(date, 3); season_trend(date, 4, months=[6, 9], shared=True)
    """
    days = _dates(date)
    seasons, years, spline = context.learnt(
        "seasons", lambda: _learn_seasons(context, days, df, months)
    )
    year, within = seasons.locate(days)
    missing = np.isnan(within) | ~np.isin(year, years)
    rows = np.flatnonzero(~missing)
    which, basis = np.searchsorted(years, year[rows]), spline(within[rows])

    # First a level for every season, and then the splines.
    starts = len(years) + (0 if shared else spline.df) * which
    columns = np.column_stack([which, starts[:, None] + np.arange(spline.df)])
    values = np.column_stack([np.ones(len(rows)), basis])
    width = len(years) + spline.df * (1 if shared else len(years))
    places = np.repeat(rows, values.shape[1]), columns.ravel()
    # The first season's level is the model's intercept.
    found = SparseBasis(csr_array((values.ravel(), places), (len(days), width))[:, 1:], missing)
    return found if width > SPARSE_FROM else found.toarray()


def _learn_seasons(
    context: Context, days: Array, df: int, months: list[int] | None
) -> tuple[Seasons, Array, NaturalSpline]:
    seasons = Seasons.of(days) if months is None else _given_seasons(months)
    if seasons is None:
        raise OptionError(
            "the table's dates are not one run of months a year. Name the season's first and last "
            "month, as in months=[6, 8]; or for whole years use ns(date, per_year=7)"
        )
    year, within = seasons.locate(days)
    years = np.unique(year[~np.isnan(within)])
    if not len(years):
        raise OptionError(f"the table has no day from {seasons}")
    context.table.notes.append(
        f"{context.source} has {plural(len(years), 'season')}, each from {seasons}."
    )
    return seasons, years, NaturalSpline.learn(within, check_whole("df", df, 1))


def _given_seasons(months: Any) -> Seasons:
    if not isinstance(months, list) or len(months) != 2:
        raise OptionError("months must be the season's first and last, such as [6, 8]")
    first, last = (check_whole("a month", each, 1, 12) for each in months)
    return Seasons(first, (last - first) % 12 + 1)
