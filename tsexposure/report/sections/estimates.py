"""A report's tables and figures of estimates: one model's, or a comparison's."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from tsexposure.comparison.plan import Plan
from tsexposure.present.tables import Table, joined, pvalue_text, span
from tsexposure.report import entries as printed
from tsexposure.report.analysis import Analysis
from tsexposure.report.document import Part, Picture
from tsexposure.report.entries import Entry, alike, by_error, interval_words, together
from tsexposure.report.figures.side_by_side import Placing, draw_estimates, figure_size
from tsexposure.series.effects.rows import size_columns


def estimate_sections(analysis: Analysis) -> dict[str, list[Part]]:
    plan = analysis.plan
    if plan is None:
        return {"Estimates": _of_one_model(analysis)}
    return {
        "Lags" if len(plan.lags) > 1 else "Estimates": _by_lag(analysis, plan),
        "Two pollutants": _adjusted(analysis.entries, plan) if plan.adjusted else [],
        "Subgroups": _differences(analysis.differences, plan) if analysis.differences else [],
    }


def estimates_picture(
    name: str, caption: str, entries: Sequence[Entry], placing: Placing, outcome: str
) -> list[Picture]:
    """Return the figure of these entries, unless none has an estimate."""
    if not any(entry.row.fitted for entry in entries):
        return []
    draw = partial(draw_estimates, entries, placing, outcome)
    return [Picture(name, caption, draw, figure_size(entries, placing))]


def _of_one_model(analysis: Analysis) -> list[Part]:
    entries, outcome = analysis.entries, analysis.entries[0].outcome
    like, interval = printed.finest_of(entries), interval_words(entries)
    headings, several = printed.error_headings(entries), len(alike(entries, "change")) > 1
    lines = [
        ({"Change in exposure": entry.change} if several else {})
        | {
            "Correction": headings[entry.row.error],
            f"Change, % ({interval})": printed.marked(printed.as_percent, entry, like),
            f"Relative risk ({interval})": printed.as_ratio(entry, like),
            "Beta (SE)": "{} ({})".format(
                *(_three_figures(entry.values[n]) for n in ("beta", "se"))
            ),
        }
        for entry in entries
    ]
    rows = [entry.row for entry in entries]
    sizes = size_columns(rows, analysis.account.row, pooled=bool(analysis.stage.by))
    caption = (
        f"The change in {outcome}{'' if several else f' {entries[0].change}'}, under each error."
    )
    footnote = "Beta is the log relative risk for one unit or, for a curve, for the whole change."
    shown = printed.without_repeats(pd.DataFrame(lines).assign(**sizes), int(several))
    table = Table(
        "estimates",
        caption,
        shown,
        analysis.table,
        f"{footnote} {printed.footnote(entries)}".strip(),
    )

    def placing(entry: Entry) -> tuple[str, str]:
        lags, group = entry.row.effect.lags, entry.style.labels.within(entry.row.effect.group)
        return (joined(entry.increment, lags), group) if group else (entry.increment, lags)

    if len(entries) == 1:
        return [table]
    return [table, *estimates_picture("estimates", caption, entries, placing, outcome)]


def _three_figures(value: float) -> str:
    return np.format_float_positional(value, 3, unique=False, fractional=False, trim="-")


def _keys(plan: Plan) -> dict[str, str]:
    """Return the columns that name a comparison's lines, with their headings."""
    keys = {
        "increment": "Change in exposure",
        "subgroup": plan.subgroup,
        "group": plan.model.modifier,
    }
    return {key: heading for key, heading in keys.items() if heading} | {"lags": "Lags"}


def _numbers(plan: Plan) -> list[str]:
    pooled = ["cities", "i2"] if plan.by else []
    return ["count", "exposure", "calibrated", *printed.NUMBERS, "percent", *pooled]


def _placing(last: Callable[[Entry], str]) -> Placing:
    return lambda each: (
        each.increment,
        joined(each.text("subgroup"), each.style.labels.within(each.row.effect.group), last(each)),
    )


def _by_lag(analysis: Analysis, plan: Plan) -> list[Part]:
    parts: list[Part] = []
    for own in alike((each for each in analysis.entries if not each.row.adjusted_for), "count"):
        outcome, pooled = (
            analysis.style.labels(own[0].row.outcome),
            "pooled " if analysis.pooled else "",
        )
        caption = (
            f"The {pooled}percent change in {outcome} ({interval_words(own)}), with one pollutant "
            "in each model."
        )
        table = by_error("lags", caption, own, _keys(plan), numbers=_numbers(plan))
        sizes = _sizes(own, analysis.account.row)
        parts.append(replace(table, footnote=f"{sizes} {table.footnote}".strip()))
        placing = _placing(lambda each: each.row.effect.lags)
        parts += estimates_picture("lags", caption, own, placing, outcome)
    return parts


def _sizes(entries: Sequence[Entry], period: str) -> str:
    rows = [entry.row for entry in entries if entry.row.fitted]
    if not rows:
        return ""
    days = f"{span([row.nobs for row in rows], '{:,}'.format)} {period}s"
    if max(len(row.cities) for row in rows) < 2:
        return f"The fits have {days}."
    cities = span([len(row.cities) for row in rows], str)
    i2 = span([row.i2 for row in rows], "{:.0%}".format)
    return f"The estimates pool {cities} cities, with {days} in all. I-squared is {i2}."


def _adjusted(entries: Sequence[Entry], plan: Plan) -> list[Part]:
    """Return each outcome's table, which has every lag, and its figure, which has the first."""
    parts: list[Part] = []
    keys = _keys(plan) | {"adjusted_for": "Adjusted for"}
    placing = _placing(lambda each: f"adjusted for {each.text('adjusted_for')}")
    for own in alike(entries, "count"):
        own = [each.having(adjusted_for=each.row.adjusted_for or "nothing") for each in own]
        own, outcome = together(own, *_keys(plan)), own[0].style.labels(own[0].row.outcome)
        caption = (
            f"The percent change in {outcome} ({interval_words(own)}) for each pollutant alone, "
            "and adjusted for each other. The two are corrected together."
        )
        parts.append(by_error("two-pollutants", caption, own, keys, numbers=_numbers(plan)))
        caption = f"The change in {outcome}, alone and adjusted ({plan.lag_labels()[0]})."
        first = [entry for entry in own if not entry.row.lag_choice]
        parts += estimates_picture("two-pollutants", caption, first, placing, outcome)
    return parts


def _differences(tests: Sequence[Entry], plan: Plan) -> list[Part]:
    keys = {"count": "Outcome", "exposure": "Pollutant"}
    keys |= {"adjusted_for": "Adjusted for"} if plan.adjusted else {}
    keys |= {key: heading for key, heading in _keys(plan).items() if key in ("group", "lags")}
    caption = (
        f"The p-value of the test that all groups of {plan.subgroup} have one effect. A small one "
        "is evidence that they differ."
    )
    numbers = ["error_fraction", "statistic", "df", "pvalue"]
    return [
        by_error(
            "subgroups", caption, tests, keys, lambda e, _: pvalue_text(e.values["pvalue"]), numbers
        )
    ]
