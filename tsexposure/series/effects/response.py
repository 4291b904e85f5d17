"""One pollutant's estimated exposure-response, in one group of days, for one city or many
pooled."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from tsexposure.core.arrays import Array, quantiles
from tsexposure.errors import (
    OptionError,
    TsExposureWarning,
    as_list,
    check_number,
    check_whole,
    listing,
)
from tsexposure.present.effects import Effect, WaldTest, increment, wald_test
from tsexposure.series.effects.freedom import NORMAL, Freedom
from tsexposure.series.effects.minimum import levels_at, lowest
from tsexposure.series.terms.shapes import Shape
from tsexposure.series.terms.term import MINIMUM, ExposureTerm, Point, places

USUAL_PER = 10
_GRID = 101
FIELDS = ("estimate", "se", "ratio", "lower", "upper")


class Spread(NamedTuple):
    """The spread of a fit's readings. A result stored before format 3 knows only its ``iqr``."""

    iqr: float
    low: float = -np.inf
    fifth: float = np.nan  # percentile
    lower_quartile: float = np.nan
    median: float = np.nan
    upper_quartile: float = np.nan
    ninety_fifth: float = np.nan
    high: float = np.inf

    @property
    def ends(self) -> tuple[float, float]:
        return self.low, self.high

    @property
    def binary(self) -> bool:
        """Whether the readings run from 0 to 1, as those that mark days of smoke do."""
        return self.ends == (0, 1)

    @property
    def usual_per(self) -> float:
        return 1 if self.binary else USUAL_PER

    @classmethod
    def of(cls, readings: Array) -> Spread:
        shares = [0, 0.05, 0.25, 0.5, 0.75, 0.95, 1]
        found = quantiles(readings[~np.isnan(readings)], shares).tolist()
        return cls(found[4] - found[2], *found)

    @classmethod
    def of_cities(cls, spreads: list[Spread]) -> Spread:
        """Return the range of all the cities' readings, with the medians of their quantiles."""
        low, high = min(each.low for each in spreads), max(each.high for each in spreads)
        return cls(*np.median(spreads, axis=0).tolist())._replace(low=low, high=high)


class Change(NamedTuple):
    """A change of exposure: what it adds to each function of the level, over ``per``."""

    weights: Array
    per: float
    words: str


class Increment(NamedTuple):
    """The arguments of ``effect`` that say what an effect is for: ``per`` units, or two levels."""

    per: float | None = None
    at: Point | None = None
    reference: Point | None = None

    @classmethod
    def usual(cls, shape: Shape, spread: Spread, per: Any, at: Any, reference: Any) -> Increment:
        """Return the one for a table of all effects, which is ``per`` for a slope and else ``at``
        against ``reference``. A curve has by default its upper quartile against its lower."""
        if shape._straight or (at is None and not shape._curved):
            unasked = per is None or (per == "iqr" and spread.binary and not spread.iqr)
            return cls(increment(spread.usual_per if unasked else per, lambda: spread.iqr))
        if at is None:
            lower = spread.lower_quartile
            return cls(None, spread.upper_quartile, lower if reference is None else reference)
        at = at if isinstance(at, str) else check_number("at", at)
        return cls(None, at, spread.median if reference is None else reference)

    @classmethod
    def of_percentiles(cls, at: Point | None, reference: Point | None) -> Increment:
        """Return the same for cities whose curves are pooled over percentiles."""
        usual = "25%" if at is None else "50%"
        return cls(None, "75%" if at is None else at, usual if reference is None else reference)


@dataclass(frozen=True)
class Response:
    """``reduce`` gives the estimates of some combinations (rows) of the coefficients, and their
    covariance. Cities pool those combinations, so each question asks for no more than it needs.

    Where ``pooled``, the cities have no one interquartile range.
    """

    term: ExposureTerm
    group: Any
    spread: Spread
    reduce: Callable[[Array], tuple[Array, Array]]
    pooled: bool = False
    freedom: Freedom = NORMAL

    @property
    def which(self) -> dict[str, Any]:
        """The arguments that choose it among a fit's."""
        return {"exposure": self.term.pollutant, "group": self.group}

    @property
    def title(self) -> str:
        return f"{self.term.label} {self.term.group_words(self.group)}".strip()

    @property
    def over_percentiles(self) -> bool:
        """Whether the curve's levels are percentiles, which differ in each city's readings."""
        return self.term.shape._over_percentiles

    @property
    def summed(self) -> tuple[Array, Array]:
        """The coefficients of the curve summed over its lags, and their covariance."""
        return self.reduce(self._by_function(self.term.basis.sum(axis=0)))

    def level(self, name: str, point: Any) -> float:
        """Return the level that the argument of this name asks for."""
        if not isinstance(point, str):
            value = check_number(name, point)
            if self.over_percentiles:
                raise OptionError(
                    f"Each city has its knots at its own percentiles of {self.term.pollutant}, so "
                    f"the pooled curve is one over percentiles, and {name}={value:g} is no one "
                    "point on it. For a level, name a city (city= of a pooled result). For the "
                    f'pooled curve, give a percentile, such as {name}="90%" (--{name} 90%).'
                )
            return value
        if point == MINIMUM:
            return float(lowest(self.term, self.summed[0])[0])
        if not (re.fullmatch(r"\d+(\.\d+)? ?%", point) and float(point[:-1]) <= 100):
            raise OptionError(
                f'{name} must be a finite number or, for a curve, a percentile such as "99%" or '
                f'"minimum"; found {point!r}.'
            )
        return float(levels_at(self.term, float(point[:-1])))

    def point(self, level: float) -> Point:
        """Return the argument that asks for one of the curve's levels."""
        return f"{level:g}%" if self.over_percentiles else level

    def change(self, per: float | str | None, at: Point | None, reference: Point | None) -> Change:
        term = self.term
        if at is not None:
            if per is not None:
                raise OptionError("Give either per= or at=, but not both.")
            at, reference = self.level("at", at), self.reference(reference)
            self.check_range([at, reference])
            weights = term.functions.relative_to(reference)(np.array([at]))[:, 0]
            if at == reference:  # rounding would leave a tiny effect with a tinier variance
                weights[:] = 0
            return Change(weights, 1, term.change_words(self.point(at), self.point(reference)))
        if term.curved:
            high, low = (
                f'"{each}"' if isinstance(each, str) else f"{each:.3g}"
                for each in self.usual_increment()[1:]
            )
            raise OptionError(
                f"The effect of {term.pollutant} is a curve, which has no one effect per unit. "
                f"Give two levels, as in effect(at={high}, reference={low}), or ask for curve()."
            )
        if reference is not None:
            raise OptionError("reference= is the level that at= is compared with; give both.")
        iqr = None if self.pooled else lambda: self.spread.iqr
        units = increment(self.spread.usual_per if per is None else per, iqr)
        if doubt := self.impossible(units):
            warnings.warn(doubt, TsExposureWarning, stacklevel=3)
        return Change(np.ones(1), units, "")

    def impossible(self, per: float | None) -> str:
        """Return a warning, if a binary exposure cannot rise by so many units."""
        if not (self.spread.binary and per and per > 1):
            return ""
        return (
            f"{self.term.pollutant} runs only from 0 to 1, so an effect per {per:g} units is of a "
            "change that cannot happen. Give per=1 (--per 1) for 1 against 0."
        )

    def usual_increment(self, per: Any = None, at: Any = None, reference: Any = None) -> Increment:
        if self.pooled and isinstance(per, str) and not self.term.curved:
            increment(per, None)  # which says why cities have no interquartile range
        if self.over_percentiles:
            return Increment.of_percentiles(at, reference)
        return Increment.usual(self.term.shape, self.spread, per, at, reference)

    def reference(self, reference: Point | None) -> float:
        if reference is None and np.isnan(self.spread.median):
            raise OptionError("This result was stored without its median, so give reference=.")
        return self.spread.median if reference is None else self.level("reference", reference)

    def extrapolation(self, levels: Iterable[Point | None]) -> str:
        """Return a warning on those of these levels that lie beyond the readings, if any do."""
        low, high = self.spread.ends
        numbers = (each for each in levels if not isinstance(each, str | None))
        beyond = [f"{each:g}" for each in numbers if not low <= each <= high]
        if not beyond:
            return ""
        return (
            f"The readings of {self.title} run from {low:.4g} to {high:.4g}, so at "
            f"{listing(beyond)} the curve is an extrapolation beyond them."
        )

    def check_range(self, levels: list[float]) -> None:
        if doubt := self.extrapolation(levels):
            warnings.warn(doubt, TsExposureWarning, stacklevel=5)

    def contrast(self, change: Change) -> Array:
        """Return the coefficients' weights for this change at every lag, over ``change.per``."""
        return np.kron(change.weights, self.term.basis.sum(axis=0))

    def _effect(
        self, change: Change, contrast: Array, beta: float, variance: float, level: float
    ) -> Effect:
        """Return the effect of this ``contrast`` of all of the response's coefficients."""
        label = self.term.label if change.words else self.term.slope_label
        effect = self.freedom.effect(
            contrast, beta, variance, per=change.per, exposure=label, level=level
        )
        group, binary = self.term.group_words(self.group), self.spread.binary and self.term.straight
        return replace(effect, change=change.words, group=group, binary=binary)

    def _by_function(self, by_lag: Array) -> Array:
        """Return the rows that give the curve's coefficients, with these weights on the lags'
        columns."""
        return np.kron(np.eye(len(self.term.functions.weights)), by_lag)

    def _effects(self, change: Change, contrasts: Array, rows: Array, level: float) -> list[Effect]:
        """Return the effect for each of the ``contrasts`` of the combinations in ``rows``."""
        beta, cov = np.zeros(len(rows)), np.zeros((len(rows), len(rows)))
        if rows.any():
            beta, cov = self.reduce(rows)
        variances = np.einsum("ij,ij->i", contrasts @ cov, contrasts)
        each = zip(contrasts @ rows, contrasts @ beta, variances, strict=True)
        return [self._effect(change, *own, level) for own in each]

    def effect(self, change: Change, level: float) -> Effect:
        rows = self._by_function(self.term.basis.sum(axis=0))
        (effect,) = self._effects(change, change.weights[None], rows, level)
        return replace(effect, lags=str(self.term.lag))

    def lag_effects(self, change: Change, level: float, cumulative: bool) -> pd.DataFrame:
        basis = self.term.basis
        rows = np.kron(change.weights, np.eye(basis.shape[1]))
        effects = self._effects(change, basis.cumsum(axis=0) if cumulative else basis, rows, level)
        table = _table(effects)
        table.insert(0, "lag", self.term.lag.lags)
        table.attrs["change"] = effects[0].increment
        return table.assign(per=np.nan if change.words else change.per)

    def each_lag(self, asked: Increment, level: float) -> pd.DataFrame | None:
        """Return the effect at each lag, or None if the lags share one coefficient."""
        if self.term.basis.shape[1] == 1:
            return None
        return self.lag_effects(self.change(*asked), level, cumulative=False)

    def short_curve(self, at: Any, reference: Point | None, level: float) -> pd.DataFrame | None:
        """Return the curve at these levels or else at five percentiles, or None for a slope."""
        if not (self.term.curved or at):
            return None
        return self.curve(
            at or [self.point(each) for each in self.spread[2:-1]], reference, None, level
        )

    def grid(self) -> Array:
        """Return levels across the readings, with any corner of the curve."""
        low, high = self.spread.ends
        if not np.isfinite(low):
            raise OptionError("This result was stored without its readings' range, so give at=.")
        corners = [knot for knot, power in self.term.functions.hinges if power == 1]
        return np.union1d(np.linspace(low, high, _GRID), np.clip(corners, low, high))

    def curve(
        self, at: Any, reference: Point | None, lag: int | None, level: float
    ) -> pd.DataFrame:
        term, reference = self.term, self.reference(reference)
        if at is None:
            values = np.union1d(self.grid(), [reference])
        else:
            values = np.array([self.level("at", each) for each in as_list(at)])
        self.check_range(list(dict.fromkeys([*values, reference])))
        by_lag = term.basis.sum(axis=0)
        if lag is not None:
            lag = check_whole("lag", lag, term.lag.first, term.lag.last)
            by_lag = term.basis[lag - term.lag.first]
        contrasts = term.functions.relative_to(reference)(values).T
        contrasts[values == reference] = 0
        rows = self._by_function(by_lag)
        table = _table(self._effects(Change(by_lag, 1, ""), contrasts, rows, level))
        table.insert(0, "value", values)
        table.attrs["reference"] = reference
        return table

    @property
    def nests_line(self) -> bool:
        """Whether the curve has a straight line as a special case, which can then be tested."""
        term, spread = self.term, self.spread
        curved = term.curved and not self.over_percentiles
        return curved and term.places.shape[1] > 1 and term.nearest_line(*spread.ends)[1]

    def bends(self) -> Array:
        """Return the combinations of the coefficients that a straight line makes zero."""
        if self.over_percentiles:
            raise OptionError(
                "On each city's own knots a straight line has other coefficients, so the pooled "
                "curve has no test of linearity. Give the cities one basis, as tx.Spline(3) does."
            )
        if not self.nests_line:
            raise OptionError(
                f"A test of linearity needs shape=tx.Spline(...), but {self.term.pollutant} has "
                f"{self.term.shape}."
            )
        return null_space(self.term.nearest_line(*self.spread.ends)[0][None]).T

    def overall_linearity(self) -> WaldTest:
        """Return the test of linearity for the curve summed over the lags."""
        bends = self.bends()
        beta, cov = self.summed
        return wald_test(bends @ beta, bends @ cov @ bends.T)


def main_contrasts(terms: Sequence[ExposureTerm], spreads: list[list[Spread]]) -> Array:
    """Return a row for each term and group: its slope, or a curve's rise between its quartiles."""
    rows, size = [], sum(term.places.size for term in terms)
    for term, own, (spread, *_) in zip(terms, places(terms), spreads, strict=True):
        ends = np.array(
            [spread.lower_quartile, spread.upper_quartile] if spread.iqr else spread.ends
        )
        by_value = np.diff(term.functions(ends))[:, 0] if term.curved else np.ones(1)
        for at in own:
            rows.append(np.zeros(size))
            rows[-1][at] = np.outer(by_value, term.basis.sum(axis=0))
    return np.array(rows)


def _table(effects: list[Effect]) -> pd.DataFrame:
    return pd.DataFrame({name: [getattr(each, name) for each in effects] for name in FIELDS})
