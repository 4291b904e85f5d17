"""The result of ``compare``."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from tsexposure.comparison import storage
from tsexposure.comparison.differences import Difference
from tsexposure.comparison.notes import is_among
from tsexposure.comparison.plan import Plan, held_to
from tsexposure.core.arrays import Array
from tsexposure.errors import check_whole, listing, plural
from tsexposure.exposure.units import units_of
from tsexposure.pooling.cities import CityResults, city_results, fit_cities
from tsexposure.pooling.coefficients import METHODS
from tsexposure.pooling.parts import Parts
from tsexposure.present.summary import Block, Summarised, Summary, summary_text
from tsexposure.present.tables import joined, percent_text, pvalue_text, ratio_columns
from tsexposure.series.effects.account import Account
from tsexposure.series.effects.rows import EffectRow, finest, size_columns
from tsexposure.series.model import DailyCountModel
from tsexposure.series.results import DailyCountResults
from tsexposure.series.summary import assumption_words, correlation_words, covariance_words

COLUMNS = [
    "count", "exposure", "adjusted_for", "subgroup", "lags", "error_fraction", "calibrated",
    "beta", "se", "per", "ratio", "lower", "upper", "percent", "nobs", "note",
]  # fmt: skip
_OF_A_TEST = [
    "count", "exposure", "adjusted_for", "lags", "error_fraction", "statistic", "df", "pvalue",
]  # fmt: skip


class Comparison(Summarised):
    """The effects of outcomes by pollutants by lags by errors, from ``tx.compare``.

    ``tx.report.write_folder`` makes a paper's tables and figures of it.

    Attributes
    ----------
    notes
        What was dropped, guessed or warned of, each after the name of the fits that it is about.
    """

    def __init__(
        self,
        plan: Plan,
        data: pd.DataFrame,
        held: dict[Hashable, Array],
        rows: list[EffectRow],
        tests: list[Difference],
        notes: list[str],
        account: Account,
    ) -> None:
        self._plan, self._data, self._held = plan, data, held
        self._rows, self._differences, self._account, self.notes = rows, tests, account, notes
        self._units = units_of(data, plan.exposures)

    def __getstate__(self) -> dict[str, Any]:
        return storage.pack(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        Comparison.__init__(self, *storage.unpack(state))

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments that repeat it: ``tx.compare(data=found.data, **found.arguments)``."""
        return copy.deepcopy(self._plan.arguments)

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the columns that the models read."""
        data = self._data.copy()
        data.attrs["units"] = dict(self._units)
        return data

    @property
    def _more_columns(self) -> list[str]:
        """The columns that only some tables need to tell their rows apart."""
        plan, model = self._plan, self._plan.model
        fractions = [
            {getattr(each, "fraction", None) for each in own.values()} for own in plan.errors
        ]
        plain = all(len(each) == 1 and None not in each for each in fractions)
        more = [] if plain and len(set().union(*fractions)) == len(fractions) else ["error"]
        if model.modifier or model.personal or model.arguments["shape"]:
            more += ["group", "change"]
        return more + ["at", "reference"] * any(row.effect.change for row in self._rows)

    @property
    def table(self) -> pd.DataFrame:
        """One row an effect, named by ``count``, ``exposure``, ``adjusted_for``, ``subgroup``,
        ``lags`` and ``error_fraction``. A name that does not apply is "".

        ``beta`` and ``se`` are per unit. ``ratio``, ``lower``, ``upper`` and ``percent`` are for
        ``per`` units. ``note`` has the fit's warnings, or why it failed. Pooled rows add their
        number of ``cities`` and ``i2``. Where the fraction does not tell the errors apart,
        ``error`` does so in words.

        A shape, a modifier or personal exposure adds ``group``, and the ``change`` in words. A row
        that compares the level ``at`` with a ``reference`` has no ``per``, and its ``beta`` is for
        that whole change.
        """
        columns = [*COLUMNS, *(["cities", "i2"] if self._plan.by else []), *self._more_columns]
        table = pd.DataFrame([row.columns for row in self._rows], columns=columns)
        levels = table.filter(["per", "at", "reference"]).items()  # a percentile stays text
        return table.astype({n: float for n, own in levels if str not in map(type, own.tolist())})

    @property
    def differences(self) -> pd.DataFrame:
        """The Wald test for each model that the subgroups have one effect: its ``statistic``,
        ``df`` and ``pvalue``. It allows for their being observed on the same days."""
        tests = [row.columns | test._asdict() for row, test in self._differences]
        return pd.DataFrame(tests, columns=[*_OF_A_TEST, *self._more_columns])

    @property
    def warnings(self) -> list[str]:
        """How many rows failed or have a warning, with the first of each."""
        found = []
        failed = [row for row in self._rows if not row.fitted]
        warned = [row for row in self._rows if row.fitted and row.note]
        for rows, words in ((failed, "without an estimate"), (warned, "with a warning")):
            if rows:
                found.append(
                    f"The table has {plural(len(rows), 'row')} {words}; see its column 'note'. "
                    f"For {row_words(rows[0])}: {rows[0].note}"
                )
        return found

    def fit(self, row: int) -> DailyCountResults | CityResults:
        """Fit one row of the table again, and give its whole results. With cities those are what
        ``fit_many`` gives."""
        own = self._rows[check_whole("row", row, 0, len(self._rows) - 1)]
        plan, tables = subgroup_tables(self, own.subgroup)
        request = plan.request(plan.cell_of(own))
        if plan.by is None:
            model = DailyCountModel._of(request.settings, tables[""], None)
            return model.fit(request.cov_type, lags=request.cov_lags)
        return city_results(
            fit_cities(dict.fromkeys(own.cities or tables, request), tables), plan.by
        )

    def summary(self) -> Summary:
        """Return the table as a reader sees it, the tests between subgroups, and the notes."""
        return summary_text("Comparison", facts(self), readable(self), other_notes(self))

    def __repr__(self) -> str:
        failed = sum(not row.fitted for row in self._rows)
        return f"<Comparison: {plural(len(self._rows), 'row')}, {failed} without an estimate>"


class Contents(NamedTuple):
    """What a report reads of a comparison."""

    plan: Plan
    rows: list[EffectRow]
    differences: list[Difference]
    account: Account


def contents(comparison: Comparison) -> Contents:
    return Contents(
        comparison._plan, comparison._rows, comparison._differences, comparison._account
    )


def subgroup_tables(
    comparison: Comparison, subgroup: Hashable
) -> tuple[Plan, dict[Hashable, pd.DataFrame]]:
    """Return the plan and each city's table, as a subgroup's rows were fitted."""
    plan, held = comparison._plan, comparison._held
    cities = Parts(Parts(comparison.data, plan.subgroup)[subgroup], plan.by)
    tables = {city: held_to(part, plan.model.date, held.get(city)) for city, part in cities.items()}
    return plan.for_cities(cities), tables


def row_words(row: EffectRow) -> str:
    adjusted = f" adjusted for {row.adjusted_for}" if row.adjusted_for else ""
    parts = [f"{row.count} on {row.exposure}{adjusted}", row.subgroup, row.effect.group]
    return joined(*parts, row.effect.lags, row.error)


def facts(comparison: Comparison) -> dict[str, str]:
    """Return what all of the rows share."""
    plan, model = comparison._plan, comparison._plan.model
    errors = [each for own in plan.errors for each in own.values() if each.corrects]
    assumed = "; ".join(dict.fromkeys(map(assumption_words, errors)))
    missing = dict.fromkeys(city for row in comparison._rows for city in row.missing)
    found = {
        "Formula": model.formula,
        "Shape": "; ".join(f"{words} for {name}" for name, words in comparison._account.shapes),
        "Modifier": model.modifier,
        "Series": ", ".join(model.series),
        "Strata": model.strata,
        "Offset": model.offset,
        "Monitor error": assumed + ("; calibrated" if plan.calibrated else ""),
        "Errors' correlation": errors
        and plan.adjusted
        and correlation_words(model.error_correlation),
        "Covariance": covariance_words(plan.cov_type, plan.cov_lags),
        "Cities": plan.by
        and f"pooled by {METHODS[plan.pooling]}" + f", within {plan.within}" * bool(plan.within),
        "Cities missing from some or all rows": listing(missing, 20),
        f"{comparison._account.period.title()}s": plan.same_days and "the same in every row",
    }
    return {name: str(value) for name, value in found.items() if value}


def readable(comparison: Comparison) -> list[Block]:
    """Return the table as text, its rows' warnings, and any tests between subgroups."""
    plan, rows, table = comparison._plan, comparison._rows, comparison.table
    fitted, like, shown = table["nobs"] > 0, finest(rows), _name_columns(plan, rows)
    shown["Per"] = [_increment_words(row, comparison._units.get(row.exposure, "")) for row in rows]
    if fitted.any():
        shown["Change"] = [percent_text(each, like) + "%" for each in table["ratio"]]
        shown["Change"] = shown["Change"].where(fitted, "")
        shown = shown.assign(**ratio_columns(table, like, "no fit"))
    shown = shown.assign(**size_columns(rows, comparison._account.row, pooled=bool(plan.by)))
    blocks: list[Block] = [shown]
    if notes := [note for note in dict.fromkeys(table["note"]) if note]:
        marks = {note: f"[{number}]" for number, note in enumerate(notes, 1)}
        shown["Note"] = table["note"].map(lambda note: marks.get(note, ""))
        blocks.append("\n".join(f"{mark} {note}" for note, mark in marks.items()))
    if tests := comparison._differences:
        names = _name_columns(plan, [row for row, _ in tests]).drop(columns="Subgroup")
        blocks.append(f"Tests that all groups of {plan.subgroup} have one effect:")
        blocks.append(names.assign(p=[pvalue_text(test.pvalue) for _, test in tests]))
    return blocks


def _increment_words(row: EffectRow, unit: str) -> str:
    per, at, reference = row.increment
    if per is None:
        return f"{at:.4g} against {reference:.4g} {unit}".strip()
    of = "" if row.effect.exposure == row.exposure else f"of {row.effect.exposure}"
    return " ".join(filter(None, [f"{per:.4g}", unit, of]))


def other_notes(comparison: Comparison) -> list[str]:
    """Return the notes that ``readable`` has not given already."""
    given = " ".join(dict.fromkeys(row.note for row in comparison._rows))
    return [note for note in comparison.notes if not is_among(note, given)]


def _name_columns(plan: Plan, rows: Sequence[EffectRow]) -> pd.DataFrame:
    names = {
        "count": "Count",
        "exposure": "Exposure",
        "adjusted_for": plan.adjusted and "Adjusted for",
        "subgroup": plan.subgroup and "Subgroup",
        "group": plan.model.modifier and "Group",
        "lags": "Lags",
        "error": "Correction",
    }
    names = {column: heading for column, heading in names.items() if heading}
    table = pd.DataFrame([row.columns for row in rows], columns=list(names), dtype=object)
    return table.map(lambda name: "" if name is None else str(name)).rename(columns=names)
