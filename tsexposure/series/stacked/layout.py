"""What a stacked model learns from its table, and the columns that it builds from any rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from tsexposure.core.arrays import Array
from tsexposure.errors import DataError
from tsexposure.formula.design import Design, Outcome, Product, read_outcome
from tsexposure.formula.stacked import StackedTable
from tsexposure.formula.table import Lookup
from tsexposure.series.setup.layout import (
    check_terms,
    check_variation,
    offset_of,
    read_formula,
    require_exact,
)
from tsexposure.series.setup.settings import Settings
from tsexposure.series.setup.strata import CALENDAR_STRATA, stratum_labels
from tsexposure.series.stacked.places import check_assigned, places_of
from tsexposure.series.terms.term import ExposureTerm, places

_FIRST_LOOK = 200  # rows, which usually show that a column varies between series


@dataclass(frozen=True)
class Lagged:
    """One pollutant's readings at each of its lags, for some rows. A lag is an array of ``values``
    and the rows' places in it. Lags by date share one array, and lags in columns have one each."""

    values: Sequence[Array]
    lookups: Sequence[Lookup]

    def of(self, change: Callable[[Array], Array] | None = None) -> Iterator[Array]:
        """Yield each lag's readings or, with one row for each, these functions of them."""
        made = {id(each): change(each) if change else each for each in self._distinct}
        for values, (rows, _) in zip(self.values, self.lookups, strict=True):
            yield made[id(values)].take(rows, axis=-1)

    @property
    def _distinct(self) -> list[Array]:
        return list({id(each): each for each in self.values}.values())

    def rows(self, chosen: Array) -> Lagged:
        return Lagged(self.values, [Lookup(rows[chosen], ok[chosen]) for rows, ok in self.lookups])

    def used(self) -> Array:
        """Return each reading that any lag takes, once."""
        masks = {id(each): np.zeros(len(each), dtype=bool) for each in self._distinct}
        for values, (rows, _) in zip(self.values, self.lookups, strict=True):
            masks[id(values)][rows] = True
        return np.concatenate([each[masks[id(each)]] for each in self._distinct])


@dataclass(frozen=True)
class Confounders:
    """The confounders' columns for some rows, as a ``Block`` holds them, and the rows that lack
    each factor. ``dates`` are those of the rows of ``by_day``."""

    days: Array
    dates: Array
    by_day: Array
    day_at: Array
    by_row: list[Array]
    row_at: Array
    missing: dict[str, Array]


class StackedLayout:
    """Learns the model's knots and levels from a table, and holds none of its rows.

    ``names`` and ``terms`` are those of the confounders' columns, of which the intercept is none.
    """

    def __init__(self, settings: Settings, table: StackedTable) -> None:
        self.settings, self.timed, self.dated = settings, table.timed, table.dated
        self.period, self.step = (
            (table.spacing.period, table.spacing.step) if table.spacing else ("day", 1)
        )
        self.response, terms, self.modifier, outcome = read_formula(settings, table)
        self.design = Design(terms, table)
        check_terms(self.design, self.response, outcome, settings.names, self.modifier)
        self.design.require_unpenalised("a model of many series")
        if settings.negative_binomial:
            require_exact(outcome)
        self._first = int(self.design.has_intercept)
        self.names, self.terms = self.design.names[self._first :], self.design.terms[self._first :]
        self.exposure_terms = tuple(self._learn_terms(table))
        self._refuse_faults(table, outcome)

    def _learn_terms(self, table: StackedTable) -> Iterator[ExposureTerm]:
        groups = self.modifier.groups if self.modifier else (None,)
        for each in self.settings.pollutants:
            columns = self._reading_columns(table, each.name, each.lag.lags)
            readings = columns[0] if len(columns) == 1 else np.concatenate(columns)
            check_variation(each.name, readings)
            term = ExposureTerm(
                each.name, each.lag, False, each.shape, self.settings.modifier, groups
            )
            yield term.learn(readings)

    @staticmethod
    def _reading_columns(table: StackedTable, name: str, lags: Array) -> list[Array]:
        if table.lag_columns:
            return [table.numbers(table.lag_column(name, lag), "exposure") for lag in lags.tolist()]
        return [table.numbers(name, "exposure")]

    def _refuse_faults(self, table: StackedTable, outcome: Outcome) -> None:
        """Read what the design does not, so that a fault is refused before any piece is made."""
        if self.settings.strata in CALENDAR_STRATA:
            stratum_labels(self.settings.strata, table.take(slice(1)))
        self._require_strata(table, outcome)
        if self.settings.offset:
            offset_of(self.settings.offset, table)
        for term, each in zip(self.exposure_terms, self.settings.pollutants, strict=True):
            self.lagged(table.take(slice(1)), np.zeros(1, dtype=int), term)
            if each.held_out:
                first = term.lag.first if table.lag_columns else 0
                (values,) = self._reading_columns(table, each.name, np.array([first]))
                check_assigned(each.held_out, table, each.name, values, first)

    def check(self, table: StackedTable) -> None:
        """Refuse, or note, what is wrong with the counts of another table than the one learnt
        from."""
        if (table.timed, table.dated) != (self.timed, self.dated):
            raise DataError("The dates must be of one kind throughout: all dates, or all numbers.")
        self._require_strata(table, outcome := read_outcome(self.response, table))
        if self.settings.negative_binomial:
            require_exact(outcome)

    def _require_strata(self, table: StackedTable, outcome: Outcome) -> None:
        if self.settings.strata and self.settings.strata not in CALENDAR_STRATA:
            stratum_labels(self.settings.strata, table, needed=~np.isnan(outcome.low))

    @cached_property
    def exposure_size(self) -> int:
        return sum(term.places.size for term in self.exposure_terms)

    @property
    def exposure_at(self) -> Array:
        """The exposure's positions in the design, which follow the confounders'."""
        return len(self.names) + np.arange(self.exposure_size)

    @property
    def corrected_terms(self) -> list[int]:
        """The terms that have an error. The design ends with a column of each one's first lag,
        which is not fitted, but measures the variance that an error fraction is a share of."""
        each = enumerate(self.settings.pollutants)
        return [index for index, own in each if own.correction]

    @property
    def kriged_terms(self) -> list[int]:
        """The terms whose kriged values are not their exposure. The design ends with their columns
        from those values, which are not fitted either."""
        each = enumerate(self.settings.pollutants)
        return [index for index, own in each if own.held_out and not own.held_out._is_kriged]

    def kriged(self, table: StackedTable, rows: Array, term: int) -> Lagged:
        """Return one of those terms' kriged values, at each lag of these rows."""
        error, lags = self.settings.pollutants[term].held_out, self.exposure_terms[term].lag.lags
        assert error is not None
        places, days = places_of(error, table)[rows], table.days[rows] - lags[:, None]
        values = error._values(np.tile(places, len(lags)), days.ravel(), kriged=True)
        assert values is not None
        own = Lookup(np.arange(len(rows)), np.ones(len(rows), dtype=bool))
        return Lagged(list(values.reshape(days.shape)), [own] * len(lags))

    def groups(self, table: StackedTable, rows: Array) -> Array:
        """Return these rows' groups of the modifier, or -1 where one has none."""
        return self.modifier.codes(table)[rows] if self.modifier else np.zeros(len(rows), np.int8)

    def lagged(self, table: StackedTable, rows: Array, term: ExposureTerm) -> Lagged:
        lags, own = term.lag.lags.tolist(), Lookup(rows, np.ones(len(rows), dtype=bool))
        columns = self._reading_columns(table, term.pollutant, term.lag.lags)
        if table.lag_columns:
            return Lagged(columns, [own] * len(lags))
        return Lagged(columns * len(lags), [table.rows_before(k, rows) if k else own for k in lags])

    def exposure_columns(
        self, lagged: Sequence[Lagged], kriged: Mapping[int, Lagged], groups: Array
    ) -> list[Array]:
        """Return the exposure's columns, and then those of the ``kriged_terms`` or the
        ``corrected_terms``."""
        blocks = [
            term_columns(self.exposure_terms[index], own, groups)
            for index, own in (*enumerate(lagged), *kriged.items())
        ]
        return blocks + [next(lagged[index].of())[:, None] for index in self.corrected_terms]

    def places(self, term: int) -> Array:
        return places(self.exposure_terms)[term]

    def confounders(self, table: StackedTable, rows: Array) -> Confounders:
        """Return the columns of these rows. What depends on the day alone is built once a day."""
        own = table.take(rows)
        position = own.days - table.first_day
        example = np.full(table.span, -1)
        example[position] = np.arange(len(rows))  # one row of each day
        present = example >= 0
        days, example = (np.cumsum(present) - 1).astype(np.int32)[position], example[present]

        shared = {n for n in self.design.columns if _same_each_day(own, n, example, days)}
        factors = self.design.factors
        daily = {c for c, f in factors.items() if not f.lagged and shared.issuperset(f.columns)}
        products = self.design.products[self._first :]
        is_daily = [daily.issuperset(each.factors) for each in products]
        of_days, of_rows = (
            [each for each, kind in zip(products, is_daily, strict=True) if kind == wanted]
            for wanted in (True, False)
        )
        calendar = own.take(example)
        on_days = {code: factors[code].evaluate(calendar) for code in _factors(of_days)}
        on_rows = {
            code: factors[code].evaluate_rows(table, rows, own) for code in _factors(of_rows)
        }
        missing = {code: gaps[days] for code, (_, gaps) in on_days.items() if gaps.any()}
        missing |= {code: gaps for code, (_, gaps) in on_rows.items() if gaps.any()}
        blocks = [_dense(each.columns(on_days, len(example))) for each in of_days]
        kinds = np.repeat(is_daily, [each.width for each in products]).astype(bool)
        return Confounders(
            days=days,
            dates=calendar.days,
            by_day=np.nan_to_num(
                np.hstack([np.empty((len(example), 0)), *blocks]), posinf=0, neginf=0
            ),
            day_at=np.flatnonzero(kinds),
            by_row=[_dense(each.columns(on_rows, len(rows))) for each in of_rows],
            row_at=np.flatnonzero(~kinds),
            missing={code: missing[code] for code in factors if code in missing},
        )


def term_columns(term: ExposureTerm, lagged: Lagged, groups: Array) -> Array:
    by_lag = lagged.of(None if term.straight else term.functions)
    return by_group(over_lags(by_lag, term), term, groups)


def over_lags(by_lag: Iterator[Array], term: ExposureTerm) -> Array:
    """Return a term's columns in one group, from each lag's functions of the readings."""
    values = np.array([np.atleast_2d(each) for each in by_lag])  # lags by functions by rows
    return (
        np.tensordot(values, term.basis, (0, 0))
        .transpose(1, 0, 2)
        .reshape(values.shape[2], values.shape[1] * term.basis.shape[1])
    )


def by_group(columns: Array, term: ExposureTerm, groups: Array) -> Array:
    if term.modifier is None:
        return columns
    return np.hstack([columns * (groups == code)[:, None] for code in range(len(term.groups))])


def _factors(products: Sequence[Product]) -> dict[str, None]:
    return dict.fromkeys(code for each in products for code in each.factors)


def _dense(columns: Array) -> Array:
    return columns.toarray() if issparse(columns) else columns  # type: ignore[attr-defined]


def _same_each_day(table: StackedTable, name: str, example: Array, days: Array) -> bool:
    """Return whether a column has one value a day, whatever the series."""
    if name == table.date:
        return True
    if not table.timed or table.has_only_lags(name):
        return False
    column = table.variable(name, as_labels=True)
    values = column.to_numpy() if column.dtype == float else pd.factorize(column)[0]
    by_day = values[example]
    return all(
        np.array_equal(values[rows], own := by_day.take(days[rows]))
        or np.array_equal(values[rows], own, equal_nan=True)
        for rows in (slice(_FIRST_LOOK), slice(None))
    )
