"""What a comparison was asked for, and the models that this makes."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsexposure import choices
from tsexposure.core.arrays import Array
from tsexposure.core.covariance import check_cov_type
from tsexposure.errors import FormulaError, OptionError, as_list, check_choice, listing
from tsexposure.formula.design import quote, split_formula
from tsexposure.formula.stacked import check_lag_columns, own_lags
from tsexposure.io.cells.columns import find_column
from tsexposure.io.cells.dates import day_numbers
from tsexposure.pooling.cities import with_shared_shapes
from tsexposure.pooling.coefficients import METHODS
from tsexposure.pooling.groups import groups_in, read_groups
from tsexposure.pooling.pool import SecondStage
from tsexposure.series.effects.rows import EffectRow
from tsexposure.series.error.labels import distinguished, error_labels
from tsexposure.series.error.monitor import AnyError, MonitorError
from tsexposure.series.setup import arguments
from tsexposure.series.setup.layout import SAME_DAYS_COLUMN
from tsexposure.series.setup.settings import Request, Settings, one_if_alike
from tsexposure.series.terms.lags import LagRange, as_lag_range
from tsexposure.series.terms.term import Point


class Cell(NamedTuple):
    """One model of the table. ``lag`` and ``error`` are positions in the plan's lists."""

    outcome: str
    exposures: tuple[str, ...]
    lag: int
    error: int


@dataclass(frozen=True)
class Plan:
    """The arguments of ``compare``, each in one form. ``model`` has those that all cells share: it
    has every pollutant, and no left side to its formula."""

    model: Settings
    responses: dict[str, str]  # each of the counts, as a formula writes it
    lags: list[dict[str, LagRange]]
    errors: list[dict[str, AnyError]]
    adjusted: bool
    subgroup: str | None
    by: str | None
    same_days: bool
    per: float | str | Mapping[str, float | str]
    at: Point | Mapping[str, Point] | None
    reference: Point | Mapping[str, Point] | None
    level: float
    cov_type: choices.CovType | None
    cov_lags: int | None
    pooling: choices.Pooling
    within: str | None

    @classmethod
    def of(cls, given: Mapping[str, Any], columns: Sequence[str]) -> Plan:
        """Return the plan for these arguments, on a table with these columns."""
        terms, counts = _outcomes(given["formula"], given["counts"], columns)
        if given["lag_columns"] is not None:  # which may stand for a column that is not there
            check_lag_columns(given["lag_columns"])
            columns = [*dict.fromkeys([*columns, *own_lags(columns, given["lag_columns"])])]
        names = [
            find_column(columns, name) for name in arguments.exposure_names(given["exposures"])
        ]
        model = arguments.read_settings(
            {**given, "formula": terms, "exposure": names, "lag": 0, "error": None}
        )
        lags = [
            dict(
                zip(
                    names,
                    map(as_lag_range, arguments.for_each("lags", each, names, 0)),
                    strict=True,
                )
            )
            for each in _distinct("lags", given["lags"])
        ]
        read = {
            "model": model,
            "cov_type": Request(model, given["cov_type"]).cov_type,
            **{name: copy.copy(given[name]) for name in ("per", "at", "reference")},
            "responses": {name: _as_term(name, columns) for name in counts},
            "lags": _distinct("lags", lags),
            "errors": _errors(given["errors"], model, adjusted=given["adjusted"]),
        }
        plan = cls(**{each.name: {**given, **read}[each.name] for each in fields(cls)})
        plan._check()
        return plan

    def _check(self) -> None:
        check_cov_type(self.cov_type, self.cov_lags)
        check_choice("pooling", self.pooling, METHODS)
        if self.adjusted and len(self.exposures) < 2:
            raise OptionError("adjusted=True (--adjusted) needs two or more pollutants.")
        if self.model.error_correlation and not self.adjusted:
            raise OptionError("error_correlation is for the rows of adjusted=True (--adjusted).")
        if self.same_days and self.model.series:
            raise OptionError(
                "same_days holds a table to whole days, but many series lack different ones. Blank "
                "the counts in the rows that any of the models drops, and compare again."
            )
        if self.within is not None and not (self.by and isinstance(self.within, str)):
            raise OptionError("within= names the column of the cities' groups, and needs by=.")
        if self.subgroup is not None and self.subgroup == self.by:
            raise OptionError(f"{self.by!r} cannot hold both the cities and the subgroups.")
        for cell in self.cells:  # what no error could mend
            self.request(cell).with_error(0).settings.check()

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments of ``compare`` that give this plan."""
        model = {
            n: v for n, v in self.model.arguments.items() if n not in ("exposure", "lag", "error")
        }
        own = {each.name: getattr(self, each.name) for each in fields(self)[3:]}
        lags = [one_if_alike(each) for each in self.lags]
        return {"counts": self.counts, "exposures": self.exposures, "lags": lags} | own | model

    def each(self, option: str) -> list[Any]:
        """Return each pollutant's ``per``, ``at`` or ``reference``."""
        return arguments.for_each(option, getattr(self, option), self.exposures, None)

    @property
    def counts(self) -> list[str]:
        return list(self.responses)

    @property
    def exposures(self) -> list[str]:
        return self.model.names

    @property
    def cells(self) -> list[Cell]:
        models = [(name,) for name in self.exposures]
        pairs = list(combinations(self.exposures, 2)) if self.adjusted else []
        choices = range(len(self.lags)), range(len(self.errors))
        return [Cell(*each) for each in product(self.counts, [*models, *pairs], *choices)]

    def cell_of(self, row: EffectRow) -> Cell:
        """Return a row's cell. Both pollutants of a pair have their rows from one fit."""
        names = tuple(name for name in self.exposures if name in (row.exposure, row.adjusted_for))
        return Cell(row.count, names, row.lag_choice, self.error_labels.index(row.error))

    def request(self, cell: Cell) -> Request:
        model = self.model.with_each("lag", self.lags[cell.lag])
        model = model.with_each("error", self.errors[cell.error])
        correlation = model.error_correlation if len(cell.exposures) > 1 else 0
        if isinstance(correlation, dict):
            correlation = {pair: r for pair, r in correlation.items() if pair == cell.exposures}
        settings = replace(
            model,
            formula=f"{self.responses[cell.outcome]} {model.formula}",
            pollutants=tuple(each for each in model.pollutants if each.name in cell.exposures),
            error_correlation=correlation,
        )
        return Request(settings, self.cov_type, self.cov_lags)

    def for_cities(self, tables: Mapping[Hashable, pd.DataFrame]) -> Plan:
        """Return the plan for one subgroup's tables. Cities share their knots, so as to pool."""
        return replace(self, model=with_shared_shapes(self.model, tables)) if self.by else self

    def stage(self, data: pd.DataFrame) -> SecondStage:
        """Return how this table's cities are pooled."""
        if not (self.by and self.within):
            return SecondStage(self.by, self.pooling)
        groups = groups_in(data, self.by, self.within)
        read_groups(groups, list(groups.index), {}, self.pooling)
        return SecondStage(self.by, self.pooling, None, groups)

    @property
    def calibrated(self) -> bool:
        """Whether the corrected rows are calibrated."""
        return any(each.calibrate for each in assumed_errors(self.errors))

    @cached_property
    def error_labels(self) -> list[str]:
        return distinguished(error_labels(self.errors))

    def lag_labels(self, exposure: str | None = None) -> list[str]:
        """Return a name for each choice of lags, which is one pollutant's lags if that will do."""

        def of_all(lags: dict[str, LagRange], words: Any) -> str:
            each = (f"{words(lag)} for {name}" for name, lag in lags.items())
            return (
                ", ".join(each) if len(set(lags.values())) > 1 else words(lags[self.exposures[0]])
            )

        tried = [[str(each[exposure]) for each in self.lags]] if exposure else []
        tried += [[of_all(each, words) for each in self.lags] for words in (str, repr)]
        return next(labels for labels in tried if len(set(labels)) == len(labels))


def _as_term(text: str, columns: Sequence[str]) -> str:
    return quote(text) if text in columns else text


def held_to(part: pd.DataFrame, date: str, days: Array | None) -> pd.DataFrame:
    """Return the table, with the column that leaves all but these ``days`` out of a fit."""
    if days is None:
        return part
    kept = np.isin(day_numbers(part[date], [])[0], days)
    return part.assign(**{SAME_DAYS_COLUMN: np.where(kept, 0, np.nan)})


def _outcomes(formula: str, counts: Any, columns: Sequence[str]) -> tuple[str, list[str]]:
    """Return the formula without its left side, and the counts' columns or expressions."""
    response, terms = split_formula(formula)
    if counts is None and not response:
        raise OptionError("Name the columns of counts, as in counts=['resp', 'cardio'].")
    if counts is None:
        counts = next((name for name in columns if quote(str(name)) == response), response)
    names = _distinct("counts", counts)
    for name in names:
        if not isinstance(name, str):
            raise OptionError(f"counts must be the names of columns; found {name!r}.")
        if "(" not in name:
            find_column(columns, name)
    if response and response not in [_as_term(name, columns) for name in names]:
        raise FormulaError(
            f"The formula has {response} on its left, but counts= names {listing(names)}. Start "
            "the formula with '~'."
        )
    return f"~ {terms or 1}", names


def calibrates_by_default(model: Settings, *, adjusted: bool) -> bool:
    """Return whether any of a table's models is other than the paper's, and so is calibrated."""
    return bool(adjusted or model.modifier or model.series) or not all(
        p.shape._straight for p in model.pollutants
    )


def assumed_errors(tried: Iterable[Mapping[str, AnyError]]) -> list[MonitorError]:
    return [each for own in tried for each in own.values() if isinstance(each, MonitorError)]


def _errors(given: Any, model: Settings, *, adjusted: bool) -> list[dict[str, AnyError]]:
    """Return each choice's error for each pollutant. All calibrate, or none: otherwise a change of
    estimator would pass for the effect of adjusting for another pollutant."""
    listed = [
        {name: error or MonitorError(0) for name, error in model.with_error(change).errors.items()}
        for change in _listed("errors", given)
    ]
    chosen = {each.calibrate for each in assumed_errors(listed) if each.corrects} - {None}
    if len(chosen) > 1:
        raise OptionError(
            "All corrected rows of a table use one estimator, so its errors cannot disagree about "
            "calibrate=."
        )
    calibrate = bool(chosen.pop()) if chosen else calibrates_by_default(model, adjusted=adjusted)

    def in_table(error: AnyError) -> AnyError:
        if not isinstance(error, MonitorError):
            return error
        return replace(error, calibrate=calibrate) if error.corrects else MonitorError(0)

    alike = [{name: in_table(each) for name, each in own.items()} for own in listed]
    return _distinct("errors", alike)


def _distinct(name: str, given: Any) -> list[Any]:
    listed = _listed(name, given)
    return [each for index, each in enumerate(listed) if each not in listed[:index]]


def _listed(name: str, given: Any) -> list[Any]:
    """Return the values of an option. A dict by pollutant is one value."""
    listed = [given] if isinstance(given, Mapping) else as_list(given)
    if not listed:
        raise OptionError(f"{name}= needs at least one value.")
    return listed
