"""What a report adds on request: other trends and a bias analysis."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import pandas as pd

from tsexposure.errors import DataError
from tsexposure.present.tables import Table
from tsexposure.report.analysis import Analysis
from tsexposure.report.document import Part
from tsexposure.report.entries import (
    NUMBERS,
    Entry,
    alike,
    as_percent,
    as_ratio,
    by_error,
    finest_of,
    footnote,
    interval_words,
    marked,
    numbers_of,
    together,
)
from tsexposure.report.sections.estimates import estimates_picture
from tsexposure.series.effects.bias import BiasAnalysis, Departures
from tsexposure.series.setup.settings import Request


def trend_parts(analysis: Analysis, trend: Sequence[float]) -> tuple[list[Part], list[str]]:
    """Return the main effects under each trend, and the notes on fits that failed or warned."""
    entries, notes = [], []
    for df in trend:
        change = partial(Request.with_trend, per_year=df, clocks=analysis.account.clocks)
        rows = [row for model in analysis.models for row in model.changed(change)]
        had_fits = any(model.errors for model in analysis.models)
        if had_fits and not any(row.fitted for row in rows):
            raise DataError(f"With {df:g} degrees of freedom a year in the trend: {rows[0].note}")
        for entry in (Entry.of(row, analysis.style).having(per_year=f"{df:g}") for row in rows):
            entries.append(entry)
            whose = f"{entry.outcome}, {entry.change}, " if analysis.plan else ""
            if note := entry.row.note:
                notes.append(f"For {whose}{entry.row.error}, {df:g} df a year: {note}")
    entries = together(entries, "outcome", "change")
    keys = {"outcome": "Outcome", "change": "Change in exposure", "per_year": "Df a year"}
    caption = (
        f"The percent change ({interval_words(entries)}) with fewer or more degrees of freedom "
        "(df) in the trend. An estimate that moves much may be confounded by season."
    )
    parts: list[Part] = [by_error("trend", caption, entries, keys)]
    for own in alike(entries, "outcome"):
        caption = f"The change in {own[0].outcome}, by the flexibility of the trend."
        parts += estimates_picture("trend", caption, own, _by_trend, own[0].outcome)
    return parts, notes


def _by_trend(entry: Entry) -> tuple[str, str]:
    return entry.change, f"{entry.values['per_year']} df a year"


def bias_parts(analysis: Analysis, bias: BiasAnalysis) -> tuple[list[str], list[Part]]:
    """Return a line for the lead if there is one main slope, and the table of all of them."""
    models = [request.settings for request in analysis.requests]
    main = [entry.row for model in analysis.models for entry in model.entries]
    rows = bias.rows(main, analysis.plan.model if analysis.plan else models[0])
    entries = [Entry.of(row, analysis.style) for row in rows]
    if not entries:
        return [], ["No uncorrected main effect has an estimate to start from."]
    like, interval = finest_of(entries), f"{100 * rows[0].effect.level:g}% interval"
    shown = pd.DataFrame(
        {
            "Outcome": each.outcome,
            "Change in exposure": each.change,
            f"Change, % ({interval})": marked(as_percent, each, like),
            f"Relative risk ({interval})": as_ratio(each, like),
        }
        for each in entries
    )
    assumed = f"{bias}{', shared by the cities' * analysis.pooled}"
    caption = (
        f"Each uncorrected effect after allowing for {assumed}. The attenuation is the share of "
        "the true slope that one monitor recovers."
    )
    numbers = numbers_of(entries, ["outcome", "change", *NUMBERS[1:]])
    line = (
        f"In a bias analysis that allowed for {assumed}, the relative risk and its {interval} were "
        f"{as_ratio(entries[0], like)}."
    )
    in_one_model = [model for model in models if not analysis.plan or len(model.names) == 1]
    table = Table("bias-analysis", caption, shown, numbers, footnote(entries))
    one_effect = len(main) == len({row.error for row in main})
    return [line] if one_effect else [], [table, *bias.doubts(Departures.of(in_one_model))]
