"""Attributable cases from each city's shrunken curve or slope, by city, by group and in total.

A curve that is summed over its lags allows only the forward perspective (Gasparrini and Leone
2014): a day's cases are 1 - exp(-f) times the mean count of the days that it acts on, where f is
its log relative risk against the reference.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsexposure import choices
from tsexposure.core.arrays import Array, Strata
from tsexposure.core.hinges import Hinges
from tsexposure.core.pooling import MetaRegression
from tsexposure.errors import DataError, check_number, listing
from tsexposure.present.storage import Stored
from tsexposure.series.effects.attributable import (
    SIDES,
    Attributable,
    daily_excess,
    excess_functions,
)
from tsexposure.series.effects.response import Response
from tsexposure.series.error.levels import Level
from tsexposure.series.estimation import Estimate
from tsexposure.series.terms.personal import PersonalFactor
from tsexposure.series.terms.term import Point, point_words

_FEW_CITIES = 30
USUAL_LEVELS = (
    "Cases beyond a fixed level take each city's usual level from its monitors. The intervals do "
    "not allow for monitors that read higher or lower than their city throughout."
)
_BLOCK = 250  # draws, which keeps a long series' risks in the cache


@dataclass(frozen=True, kw_only=True)
class PooledAttributable(Stored, Attributable):
    """The cities' attributable ``cases``, and their ``fraction`` of all the cities' ``total``.

    ``table`` has the same by city, with each one's ``reference``, and ``groups`` by any group. The
    cities' limits do not add up to the total's. ``asked`` is the reference as it was given, and
    ``reference`` is NaN where each city has its own.
    """

    asked: Point
    table: pd.DataFrame = field(repr=False, compare=False)
    groups: pd.DataFrame | None = field(repr=False, compare=False)
    notes: tuple[str, ...] = ()

    @property
    def _levels(self) -> str:
        words = point_words(self.asked)
        if isinstance(self.asked, str):
            words = f"each city's {words.removeprefix('the ')}"
        return f"{self.exposure} {SIDES[self.side]} {words}"

    def __str__(self) -> str:
        return f"{super().__str__()}. {' '.join(self.notes)}".removesuffix(". ")


class CityDays(NamedTuple):
    """A city's true ``level`` on each calendar day, and the mean count of the days that it acts on,
    which is NaN if any is missing. ``total`` has all of the city's counts."""

    level: Level
    personal: PersonalFactor | None
    ahead: Array
    total: float

    @classmethod
    def of(cls, solved: Estimate, term: int, group: int) -> CityDays:
        table, lags = solved.rows.table, solved.exposure.terms[term].lag.lags
        own = solved.layout.counts * (solved.rows.groups == group)
        counts = table.spread(own)
        if table.step > 1:  # a week's count stands for the days between
            counts = np.nan_to_num(counts)
        counts = np.append(counts, np.full(lags[-1], np.nan))
        ahead = np.mean([counts[lag : lag + table.span] for lag in lags], axis=0)
        exposure = solved.exposure
        return cls(exposure.ambient.each[term], exposure.personal, ahead, float(np.nansum(own)))

    def cases(self, excess: Hinges, coefficients: Array, city: Any) -> Array:
        """Return the cases for each column of coefficients: the share on the days that have both a
        level and counts, of all the counts."""
        values = daily_excess(self.level, self.personal, excess)
        known = np.isfinite(values).all(axis=0) & np.isfinite(self.ahead)
        if not self.ahead[known].any():
            raise DataError(
                f"In {city}, no day has both a reading and the counts at all of its lags. Each "
                "city's own attributable() needs only the day's count."
            )
        # Readings are rounded, so many days have the same.
        distinct, place = np.unique(values[:, known], axis=1, return_inverse=True)
        shares = np.bincount(place.ravel(), self.ahead[known]) / self.ahead[known].sum()
        blocks = np.split(-coefficients.T, range(_BLOCK, coefficients.shape[1], _BLOCK))
        return self.total * np.concatenate([-np.expm1(each @ distinct) @ shares for each in blocks])


class CityCases(NamedTuple):
    """What one city's cases come from. ``drawn`` has its coefficients' draws as columns."""

    name: Any
    response: Response
    days: CityDays
    drawn: Array

    def cases(self, reference: float, side: str) -> Array:
        """Return the estimate, and then its draws."""
        excess = excess_functions(self.response.term, reference, side)
        coefficients = np.column_stack([self.response.summed[0], self.drawn])
        return self.days.cases(excess, coefficients, self.name)


def pooled_cases(
    cities: Sequence[CityCases], reference: Point, side: str, level: float, within: list[Any] | None
) -> PooledAttributable:
    """Return the cases. The draws of a group, and of the total, are the sums of their cities'."""
    tail = (1 - check_number("level", level, above=0, below=1)) / 2
    references = [city.response.reference(reference) for city in cities]
    cases = np.array([each.cases(own, side) for each, own in zip(cities, references, strict=True)])
    totals, first = np.array([city.days.total for city in cities]), cities[0].response

    def table(labels: Any, index: pd.Index) -> pd.DataFrame:
        parts = Strata(pd.factorize(pd.Series(labels))[0])
        sums, total = parts.sum(cases), parts.sum(totals)
        lower, upper = np.quantile(sums[:, 1:], [tail, 1 - tail], axis=1)
        own = pd.DataFrame({"cases": sums[:, 0], "cases_lower": lower, "cases_upper": upper}, index)
        shares = own.div(total, axis=0).rename(columns=lambda n: n.replace("cases", "fraction"))
        return pd.concat([own.assign(total=total), shares], axis=1)

    whole = table([0] * len(cities), pd.RangeIndex(1)).iloc[0]
    by_city = table(range(len(cities)), city_index([city.name for city in cities]))
    return PooledAttributable(
        **whole[["cases", "cases_lower", "cases_upper", "total"]].to_dict(),
        table_total=float(whole["total"]),
        reference=np.nan if isinstance(reference, str) else float(reference),
        asked=reference,
        exposure=first.term.pollutant,
        lags=str(first.term.lag),
        level=level,
        side=side,
        group=first.term.group_words(first.group),
        table=by_city.assign(reference=references),
        groups=within and table(within, pd.Index(within, name="group").unique()),
    )


def city_index(cities: list[Any]) -> pd.Index:
    return pd.Index(cities, name="city", tupleize_cols=False)


def narrow_notes(fit: MetaRegression, method: choices.Pooling) -> tuple[str, ...]:
    count, kind = (fit.groups.count, "groups") if fit.groups else (len(fit.estimates), "cities")
    if method == "fixed" or count >= _FEW_CITIES:
        return ()
    return (
        f"The intervals take the variances between {kind} as known, so with only {count} {kind} "
        "they run narrow.",
    )


def beyond_readings(cities: Sequence[CityCases], found: PooledAttributable) -> str:
    """Return a warning on any cities whose cases rest on their curve beyond their readings."""
    far = [
        city.name
        for city in cities
        if city.response.term.curved
        and (
            (found.reference < city.response.spread.low and found.side != "below")
            or (found.reference > city.response.spread.high and found.side != "above")
        )
    ]
    return (
        f"The reference lies beyond the readings of {listing(far)}, so the cases there rest on an "
        'extrapolation of the curve. A percentile, such as reference="5%", lies within them.'
    ) * bool(far)
