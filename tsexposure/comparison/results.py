"""The result of ``compare``."""

from __future__ import annotations

import copy
from collections.abc import Hashable
from typing import Any

import pandas as pd

from tsexposure.comparison.notes import is_among
from tsexposure.comparison.plan import Cell, Plan, held_to
from tsexposure.comparison.rows import Row
from tsexposure.core.arrays import Array
from tsexposure.errors import check_whole, plural
from tsexposure.exposure.units import units_of
from tsexposure.pooling.cities import CityResults, fit_many
from tsexposure.pooling.coefficients import METHODS
from tsexposure.pooling.parts import parts_of
from tsexposure.present.effects import Effect
from tsexposure.present.storage import Stored, stored_as
from tsexposure.present.summary import Block, Summarised, Summary, summary_text
from tsexposure.present.tables import percent_text, pvalue_text, ratio_columns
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


class Comparison(Stored, Summarised):
    """The effects of outcomes by pollutants by lags by errors, from ``tx.compare``.

    ``tx.report.write_folder`` makes a paper's tables and figures of it.

    Attributes
    ----------
    notes
        What was dropped, guessed or warned of, each after the name of the fits that it is about.
    """

    _STORED_AS = stored_as(
        _arguments="arguments", _data="data", _held="held", _rows="rows", _tests="tests",
        _units="units",
    )  # fmt: skip

    def __init__(
        self,
        plan: Plan,
        data: pd.DataFrame,
        held: dict[Hashable, Array],
        rows: list[Row],
        tests: list[Row],
        notes: list[str],
    ) -> None:
        self._arguments, self._data, self._held = dict(vars(plan)), data, held
        self._rows, self._tests, self.notes = rows, tests, notes
        self._units = units_of(data, plan.exposures)

    @property
    def _plan(self) -> Plan:
        return Plan(**self._arguments)

    @property
    def arguments(self) -> dict[str, Any]:
        """What repeats it, as in ``tx.compare(data=found.data, **found.arguments)``."""
        return copy.deepcopy(self._arguments)

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the columns that the models read."""
        data = self._data.copy()
        data.attrs["units"] = dict(self._units)
        return data

    @property
    def _error_column(self) -> list[str]:
        """It is needed only where the fraction does not say which error a row has."""
        errors = self._plan.errors
        fractions = [{each.fraction for each in own.values()} for own in errors]
        plain = all(len(each) == 1 and None not in each for each in fractions)
        return [] if plain and len(set().union(*fractions)) == len(errors) else ["error"]

    @property
    def table(self) -> pd.DataFrame:
        """One row an effect, named by ``count``, ``exposure``, ``adjusted_for``, ``subgroup``,
        ``lags`` and ``error_fraction``. A name that does not apply is "".

        ``beta`` and ``se`` are per unit. ``ratio``, ``lower``, ``upper`` and ``percent`` are for
        ``per`` units. ``note`` has the fit's warnings, or why it failed. Pooled rows add their
        number of ``cities`` and ``i2``. Where the fraction does not tell the errors apart,
        ``error`` does so in words.
        """
        pooled = ["cities", "i2"] if self._plan.by else []
        table = pd.DataFrame(self._rows, columns=[*COLUMNS, *pooled, *self._error_column])
        return table.astype({"error_fraction": float, "per": float})

    @property
    def differences(self) -> pd.DataFrame:
        """For each model, Wald's test that the subgroups have one effect: its ``statistic``, ``df``
        and ``pvalue``. It allows for their being observed on the same days."""
        return pd.DataFrame(self._tests, columns=[*_OF_A_TEST, *self._error_column])

    @property
    def warnings(self) -> list[str]:
        """How many rows failed or have a warning, with the first of each."""
        found = []
        failed = [row for row in self._rows if not row["nobs"]]
        warned = [row for row in self._rows if row["nobs"] and row["note"]]
        for rows, words in ((failed, "without an estimate"), (warned, "with a warning")):
            if rows:
                found.append(
                    f"The table has {plural(len(rows), 'row')} {words}; see its column 'note'. "
                    f"For {row_words(rows[0])}: {rows[0]['note']}"
                )
        return found

    def fit(self, row: int) -> DailyCountResults | CityResults:
        """Fit one row of the table again, and give its whole results. With cities those are what
        ``fit_many`` gives."""
        plan, own = self._plan, self._rows[check_whole("row", row, 0, len(self._rows) - 1)]
        cities = parts_of(parts_of(self._data, plan.subgroup)[own["subgroup"]], plan.by)
        chosen = {city: cities[city] for city in own.get("pooled") or cities}
        data = pd.concat(
            held_to(part, plan.date, self._held.get(city)) for city, part in chosen.items()
        )
        data.attrs = self.data.attrs
        settings = plan.settings(Cell(*own["cell"]), list(data.columns))
        options: dict[str, Any] = {
            "exposure": settings.names, "date": plan.date, "lag": settings.pollutants[0].lag,
            "error": {each.name: each.error for each in settings.pollutants},
            "error_correlation": settings.error_correlation, "offset": settings.offset,
            "strata": plan.strata, "missing": plan.missing,
        }  # fmt: skip
        covariance: dict[str, Any] = {"cov_type": plan.cov_type, "lags": plan.cov_lags}
        if plan.by:
            return fit_many(settings.formula, data, by=plan.by, **options, **covariance)
        return DailyCountModel(settings.formula, data, **options).fit(**covariance)

    def summary(self) -> Summary:
        """The table as a reader sees it, the tests between subgroups, and the notes."""
        return summary_text("Comparison", facts(self), readable(self), other_notes(self))

    def __repr__(self) -> str:
        failed = sum(not row["nobs"] for row in self._rows)
        return f"<Comparison: {plural(len(self._rows), 'row')}, {failed} without an estimate>"


def row_words(row: Row) -> str:
    adjusted = f" adjusted for {row['adjusted_for']}" if row["adjusted_for"] else ""
    parts = [f"{row['count']} on {row['exposure']}{adjusted}", row["subgroup"], row["lags"]]
    return ", ".join(str(part) for part in [*parts, row["error"]] if part != "")


def plan_of(comparison: Comparison) -> Plan:
    return comparison._plan


def effect_rows(comparison: Comparison) -> list[Row]:
    """The table's rows, each with its ``error`` in words, and its ``effect`` unless it failed."""
    level, rows = comparison._plan.level, []
    for row in comparison._rows:
        asked = {name: row[name] for name in ("per", "exposure", "lags")}
        effect = Effect.wald(row["beta"], row["se"], level=level, **asked) if row["nobs"] else None
        rows.append(row | {"effect": effect})
    return rows


def difference_rows(comparison: Comparison) -> list[Row]:
    return [dict(row) for row in comparison._tests]


def facts(comparison: Comparison) -> dict[str, str]:
    """What all of the rows share."""
    plan = comparison._plan
    errors = [each for own in plan.errors for each in own.values() if each.corrects]
    assumed = "; ".join(dict.fromkeys(map(assumption_words, errors)))
    together = errors and plan.adjusted
    found = {
        "Formula": plan.formula,
        "Strata": plan.strata,
        "Offset": plan.offset,
        "Monitor error": assumed + ("; calibrated" if plan.calibrated else ""),
        "Errors' correlation": together and correlation_words(plan.error_correlation),
        "Covariance": covariance_words(plan.cov_type, plan.cov_lags),
        "Cities": plan.by and f"pooled by {METHODS[plan.pooling]}",
        "Days": plan.same_days and "the same in every row",
    }
    return {name: str(value) for name, value in found.items() if value}


def readable(comparison: Comparison) -> list[Block]:
    """The table as text, its rows' warnings, and any tests between subgroups."""
    plan, rows = comparison._plan, effect_rows(comparison)
    table, effects = pd.DataFrame(rows), [row["effect"] for row in rows if row["effect"]]
    fitted = table["nobs"] > 0
    shown = _name_columns(plan, table)
    units = table["exposure"].map(lambda name: comparison._units.get(name, ""))
    shown["Per"] = [
        f"{per:.4g} {unit}".strip() for per, unit in zip(table["per"], units, strict=True)
    ]
    if effects:
        like = max(effects, key=lambda effect: effect.decimals)
        shown["Change"] = [percent_text(each, like) + "%" for each in table["ratio"]]
        shown["Change"] = shown["Change"].where(fitted, "")
        shown = shown.assign(**ratio_columns(table, like, "no fit"))
    shown["Days"] = table["nobs"].map("{:,}".format).where(fitted, "")
    if plan.by:
        shown["Cities"] = table["cities"].map(str)
        shown["I-squared"] = table["i2"].map("{:.0%}".format).where(fitted, "")
    blocks: list[Block] = [shown]
    if notes := [note for note in dict.fromkeys(table["note"]) if note]:
        marks = {note: f"[{number}]" for number, note in enumerate(notes, 1)}
        shown["Note"] = table["note"].map(lambda note: marks.get(note, ""))
        blocks.append("\n".join(f"{mark} {note}" for note, mark in marks.items()))
    if comparison._tests:
        tests = pd.DataFrame(comparison._tests)
        blocks.append(f"Tests that all groups of {plan.subgroup} have one effect:")
        blocks.append(_name_columns(plan, tests).assign(p=tests["pvalue"].map(pvalue_text)))
    return blocks


def other_notes(comparison: Comparison) -> list[str]:
    """Those that ``readable`` has not given already."""
    given = " ".join(dict.fromkeys(row["note"] for row in comparison._rows))
    return [note for note in comparison.notes if not is_among(note, given)]


def _name_columns(plan: Plan, table: pd.DataFrame) -> pd.DataFrame:
    names = {"count": "Count", "exposure": "Exposure"}
    if plan.adjusted:
        names["adjusted_for"] = "Adjusted for"
    if plan.subgroup and "subgroup" in table:
        names["subgroup"] = "Subgroup"
    names |= {"lags": "Lags", "error": "Correction"}
    return table[list(names)].map(str).rename(columns=names)
