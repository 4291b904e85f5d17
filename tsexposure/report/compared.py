"""The report on a comparison of outcomes by pollutants by lags by errors."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from tsexposure.comparison.compare import compare
from tsexposure.comparison.notes import warnings_first
from tsexposure.comparison.plan import Plan
from tsexposure.comparison.results import Comparison, difference_rows, plan_of, row_words
from tsexposure.errors import OptionError, TsExposureWarning, check_number, listing
from tsexposure.exposure.units import printed_units
from tsexposure.formula.design import replace_trend
from tsexposure.formula.words import code_in_words, in_a_sentence
from tsexposure.pooling.refit import Fit, by_city
from tsexposure.present.tables import pvalue_text
from tsexposure.report import estimates
from tsexposure.report.document import Document, Part
from tsexposure.report.estimates import Row
from tsexposure.report.figures.side_by_side import comparison_rows
from tsexposure.report.requests import Requests
from tsexposure.report.sections import checks, further
from tsexposure.report.sections.first_table import Data, description
from tsexposure.report.sections.further import estimates_picture
from tsexposure.report.sections.lead import lead
from tsexposure.report.sections.methods import comparison_methods, references


def comparison_data(comparison: Comparison) -> Data:
    plan = plan_of(comparison)
    return Data(
        comparison.data,
        plan.formula,
        plan.date,
        plan.counts,
        plan.exposures,
        plan.by,
        plan.subgroup,
    )


def comparison_document(
    comparison: Comparison, requests: Requests, notes: Iterable[str]
) -> Document:
    if settled := requests.given("per", "level", "pooling", "moderators", "at", "reference"):
        raise OptionError(
            f"A comparison has its effects already, so its report takes no {listing(settled)}."
        )
    plan, data = plan_of(comparison), comparison_data(comparison)
    units = printed_units(data.table, plan.exposures, requests.units)
    rows = _rows(comparison, units)
    if not any(row["effect"] for row in rows):
        raise OptionError(f"No row has an estimate to report. {rows[0]['note']}")
    main = [row for row in rows if row["lags"] == plan.lag_labels[0] and not row["adjusted_for"]]
    paragraphs, summary = lead(main, "pooled " if plan.by else "")
    if len(plan.lags) > 1:
        opening = f"The main results are for {plan.lag_labels[0]}, the first of the lags asked for."
        paragraphs[0] = f"{opening} {paragraphs[0]}"
    told = [*notes, *comparison.notes]
    sections: dict[str, list[Part]] = {
        "Main results": list(summary),
        "Data": description(data, units),
        "Lags" if len(plan.lags) > 1 else "Estimates": _by_lag(plan, rows),
        "Two pollutants": _adjusted(plan, rows) if plan.adjusted else [],
        "Subgroups": _differences(comparison, plan),
    }
    with warnings.catch_warnings():  # the rows that are fitted again have warned already
        warnings.simplefilter("ignore", TsExposureWarning)
        if requests.trend:
            varied, failures = _other_trends(comparison, requests.trend, units)
            sections["Trend"], told = further.trend_parts(varied), told + failures
        if levels := requests.references(plan.exposures):
            sections["Attributable cases"] = _attributable(comparison, main, levels, units)
        sections["Checks"] = _checks(comparison, plan, main)
    methods = comparison_methods(plan, data, rows, requests)
    outcomes = list(dict.fromkeys(row["count_words"] for row in rows))
    return Document(
        title=f"Daily {in_a_sentence(outcomes)} in relation to {in_a_sentence(plan.exposures)}",
        lead=paragraphs,
        sections={heading: parts for heading, parts in sections.items() if parts},
        notes=warnings_first(told, [row["note"] for row in rows]),
        methods=methods,
        references=references(methods),
        units=units,
    )


def methods_of(comparison: Comparison, requests: Requests) -> str:
    plan, data = plan_of(comparison), comparison_data(comparison)
    rows = _rows(comparison, printed_units(data.table, plan.exposures, requests.units))
    return comparison_methods(plan, data, rows, requests)


def _rows(comparison: Comparison, units: dict[str, str]) -> list[Row]:
    """Each with its ``position`` in the table, and its ``outcome`` and ``change`` in words."""
    rows, columns = comparison_rows(comparison, units), comparison.data.columns
    for position, row in enumerate(rows):
        count = row["count"] if row["count"] in columns else code_in_words(row["count"])
        group = "" if row["subgroup"] == "" else f" ({row['subgroup']})"
        row |= {"position": position, "count_words": count, "outcome": count + group}
        row["change"] = f"{row['increment']} ({row['lags']})"
    return rows


def _keys(plan: Plan) -> dict[str, str]:
    return {"increment": "Change in exposure"} | (
        {"subgroup": plan.subgroup} if plan.subgroup else {}
    )


def _numbers(plan: Plan) -> list[str]:
    return [
        "count",
        "exposure",
        "calibrated",
        *estimates.NUMBERS,
        "percent",
        *(["cities", "i2"] if plan.by else []),
    ]


def _line(*parts: object) -> str:
    return ", ".join(str(part) for part in parts if part != "")


def _by_lag(plan: Plan, rows: Sequence[Row]) -> list[Part]:
    parts: list[Part] = []
    for own in estimates.grouped((row for row in rows if not row["adjusted_for"]), ["count"]):
        outcome, pooled = own[0]["count_words"], "pooled " if plan.by else ""
        caption = (
            f"The {pooled}percent change in {outcome} ({estimates.interval_words(own)}), with one "
            "pollutant in each model."
        )
        keys = _keys(plan) | {"lags": "Lags"}
        table = estimates.by_error("lags", caption, own, keys, numbers=_numbers(plan))
        parts.append(replace(table, footnote=f"{_sizes(plan, own)} {table.footnote}".strip()))
        lines = [
            row | {"heading": row["increment"], "line": _line(row["subgroup"], row["lags"])}
            for row in own
        ]
        parts += estimates_picture("lags", caption, lines, outcome)
    return parts


def _sizes(plan: Plan, rows: Sequence[Row]) -> str:
    fitted = [row for row in rows if row["effect"]]
    if not fitted:
        return ""
    days = estimates.span([row["nobs"] for row in fitted], "{:,}".format)
    if not plan.by:
        return f"The fits have {days} days."
    cities = estimates.span([row["cities"] for row in fitted], str)
    i2 = estimates.span([row["i2"] for row in fitted], "{:.0%}".format)
    return f"The estimates pool {cities} cities, with {days} days in all. I-squared is {i2}."


def _adjusted(plan: Plan, rows: Sequence[Row]) -> list[Part]:
    """The table has every lag, and the figure the first."""
    parts: list[Part] = []
    for own in estimates.grouped(rows, ["count"]):
        outcome = own[0]["count_words"]
        own = [row | {"adjusted_for": row["adjusted_for"] or "nothing"} for row in own]
        keys = _keys(plan) | {"lags": "Lags"}
        own = [row for alike in estimates.grouped(own, keys) for row in alike]
        caption = (
            f"The percent change in {outcome} ({estimates.interval_words(own)}) for each pollutant "
            "alone, and adjusted for each other. The two are corrected together."
        )
        keys["adjusted_for"] = "Adjusted for"
        parts.append(
            estimates.by_error("two-pollutants", caption, own, keys, numbers=_numbers(plan))
        )
        lines = [
            row
            | {
                "heading": row["increment"],
                "line": _line(row["subgroup"], f"adjusted for {row['adjusted_for']}"),
            }
            for row in own
            if row["lags"] == plan.lag_labels[0]
        ]
        caption = f"The change in {outcome}, alone and adjusted ({plan.lag_labels[0]})."
        parts += estimates_picture("two-pollutants", caption, lines, outcome)
    return parts


def _differences(comparison: Comparison, plan: Plan) -> list[Part]:
    tests, like = difference_rows(comparison), estimates.finest([])
    if not tests:
        return []
    rows = [row | {"effect": like if row["pvalue"] >= 0 else None, "note": ""} for row in tests]
    keys = {"count": "Outcome", "exposure": "Pollutant"}
    keys |= ({"adjusted_for": "Adjusted for"} if plan.adjusted else {}) | {"lags": "Lags"}
    caption = (
        f"The p-value of the test that all groups of {plan.subgroup} have one effect. A small one "
        "is evidence that they differ."
    )
    numbers = ["error_fraction", "statistic", "df", "pvalue"]
    return [
        estimates.by_error(
            "subgroups", caption, rows, keys, lambda row, _: pvalue_text(row["pvalue"]), numbers
        )
    ]


def _other_trends(
    comparison: Comparison, trend: Sequence[float], units: dict[str, str]
) -> tuple[list[Row], list[str]]:
    """The main rows under each trend, and the notes on the fits that failed or warned."""
    plan, rows, notes = plan_of(comparison), [], []
    fewer: dict[str, Any] = {"lags": plan.lags[0], "adjusted": False, "error_correlation": 0}
    for df in trend:
        formula = replace_trend(plan.formula, plan.date, check_number("trend", df, above=0))
        fewer["formula"] = formula
        again = compare(data=comparison.data, **comparison.arguments | fewer)
        for row in _rows(again, units):
            rows.append(row | {"per_year": f"{df:g}"})
            if row["note"]:
                notes.append(f"For {row_words(row)}, {df:g} df a year: {row['note']}")
    return rows, notes


def _attributable(
    comparison: Comparison,
    main: Sequence[Row],
    levels: Mapping[str, float],
    units: Mapping[str, str],
) -> list[Part]:
    found, level = [], plan_of(comparison).level
    doubts: list[str] = []
    for row in main:
        name = row["exposure"]
        if name not in levels:
            continue
        row = row | {
            "above": f"{further.above_words(name, levels[name], units.get(name))} ({row['lags']})"
        }
        if row["effect"]:
            fit = comparison.fit(row["position"])
            numbers, own = further.attributable_numbers(fit, name, levels[name], level)
            row, doubts = row | numbers, doubts + own
        found.append(row)
    return further.attributable_parts(found, doubts)


def _checks(comparison: Comparison, plan: Plan, main: Sequence[Row]) -> list[Part]:
    """Of each outcome on each pollutant, at the first lags. Cities are many, so with them it is on
    the first pollutant alone."""
    errors = list(estimates.error_headings([row for row in main if row["effect"]]))
    if not errors:
        return []
    models: list[checks.Checked] = []
    pictures: list[Part] = []
    for own in estimates.grouped(main, ["outcome", "exposure"]):
        fitted = {row["error"]: row for row in own if row["effect"]}
        seen = any(model.outcome == own[0]["outcome"] for model in models)
        if errors[0] not in fitted or (plan.by and seen):
            continue
        first, last = fitted[errors[0]], fitted[[each for each in errors if each in fitted][-1]]
        fits: list[Fit] = [comparison.fit(row["position"]) for row in (first, last)]
        asked = {"per": first["per"]}
        models.append(
            checks.Checked(first["outcome"], first["exposure"], first["change"], asked, *fits)
        )
        if not (plan.by or seen):
            pictures += checks.residual_pictures(by_city(fits[0])[""], row_words(first))
    whose = f"{plan.lag_labels[0]}, {errors[0]}"
    if len(models) == 1:
        whose = f"{models[0].outcome} on {models[0].exposure}, {whose}"
    return [*checks.checks(models, whose, plan.level, plan.pooling), *pictures]
