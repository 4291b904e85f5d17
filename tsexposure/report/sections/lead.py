"""What a report opens with: each uncorrected estimate, and the range of the corrected ones."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import pandas as pd

from tsexposure.present.effects import Effect
from tsexposure.present.tables import Table, percent_text, ratios_text
from tsexposure.report import estimates
from tsexposure.report.estimates import Row, span
from tsexposure.series.error.labels import UNCORRECTED

_MOST_SENTENCES = 2  # more effects go into a table
_FRACTION = (
    "An error fraction is the share of the readings' variance, beyond what the confounders "
    "explain, that is taken to be error."
)


def lead(rows: Sequence[Row], pooled: str = "") -> tuple[list[str], list[Table]]:
    """Beside their numbers, the rows have their ``outcome`` and ``change`` in words."""
    effects = estimates.grouped(rows, ["outcome", "change"])
    paragraphs = [_in_words(own, pooled) for own in effects]
    tables = []
    if len(effects) > _MOST_SENTENCES:
        paragraphs, tables = [_about_table(rows, pooled)], [_table(effects)]
    if _split(rows)[1]:
        paragraphs[-1] += f" {_FRACTION}"
    if warned := [row for row in rows if row["effect"] and row["note"]]:
        row = warned[-1]
        which = f"{row['outcome']}, {row['change']}, {row['error']}"
        opening = (
            f"Of these fits, {len(warned)} have a warning. For" if warned[1:] else "A warning for"
        )
        paragraphs.append(f"{opening} {which}: {row['note']}")
    return paragraphs, tables


def _split(rows: Sequence[Row]) -> tuple[list[Row], list[Row]]:
    """The uncorrected rows and the corrected ones, but for any that failed."""
    fitted = [row for row in rows if row["effect"]]
    return (
        [row for row in fitted if row["error"] == UNCORRECTED],
        [row for row in fitted if row["error"] != UNCORRECTED],
    )


def _fractions(corrected: Sequence[Row]) -> str:
    values = span([row["error_fraction"] for row in corrected], "{:.3g}".format)
    return f"error fractions from {values}" if " " in values else f"an error fraction of {values}"


def _several(corrected: Sequence[Row]) -> bool:
    return len({row["error"] for row in corrected}) > 1


def _percent(like: Effect, ratio: float) -> str:
    return f"{percent_text(ratio, like)}%"


def _ratio(like: Effect, ratio: float) -> str:
    return ratios_text([ratio], like)[0]


def _in_words(rows: Sequence[Row], pooled: str) -> str:
    (plain, corrected), like = _split(rows), estimates.finest(rows)
    subject = f"the {pooled}change in {rows[0]['outcome']} {rows[0]['change']}"
    percent, ratio = partial(_percent, like), partial(_ratio, like)

    def one(row: Row) -> str:
        return (
            f"{percent(row['ratio'])} ({estimates.interval_words(rows)} {percent(row['lower'])} to "
            f"{percent(row['upper'])}), a relative risk of {estimates.as_ratio(row, like)}."
        )

    sentences = [f"Uncorrected, {subject} was {one(plain[0])}"] if plain else []
    if not corrected:
        if not plain:
            return f"No fit gave {subject}."
        return f"{sentences[0]} No estimate was corrected for monitor error."
    opening = (
        f"Corrected for monitor error, at {_fractions(corrected)}, {'it' if plain else subject} was"
    )
    if len(corrected) == 1:
        return " ".join([*sentences, opening, one(corrected[0])])
    ratios = [row["ratio"] for row in corrected]
    limits = [row[end] for row in corrected for end in ("lower", "upper")]
    return " ".join(
        [
            *sentences,
            f"{opening} {span(ratios, percent)}, a relative risk of {span(ratios, ratio)}.",
            f"Those fits' intervals together run from {span(limits, percent)}.",
        ]
    )


def _about_table(rows: Sequence[Row], pooled: str) -> str:
    plain, corrected = _split(rows)
    parts = [f"each {pooled}effect without correction"] if plain else []
    if corrected:
        which = "the range of the estimates" if _several(corrected) else "the estimate"
        parts.append(f"{which} corrected for monitor error, at {_fractions(corrected)}")
    lacking = "" if corrected else " No estimate was corrected for monitor error."
    return f"Table 1 gives {', and '.join(parts) or 'no estimate'}.{lacking}"


def _table(effects: Sequence[Sequence[Row]]) -> Table:
    rows = [row for own in effects for row in own]
    like, interval = estimates.finest(rows), estimates.interval_words(rows)
    any_plain, any_corrected = _split(rows)
    lines = []
    for own in effects:
        plain, corrected = _split(own)
        line = {"Outcome": own[0]["outcome"], "Change in exposure": own[0]["change"]}
        if any_plain:
            row: Row = plain[0] if plain else {"effect": None}
            line[f"Uncorrected, % ({interval})"] = estimates.marked(estimates.as_percent, row, like)
            line["RR"] = _ratio(like, row["ratio"]) if plain else ""
        if corrected:
            ratios = [row["ratio"] for row in corrected]
            mark = estimates.WARNED if any(row["note"] for row in corrected) else ""
            line["Corrected, %"] = span(ratios, lambda each: percent_text(each, like)) + mark
            line["Corrected RR"] = span(ratios, partial(_ratio, like))
        lines.append(line)
    caption = "The main effects, as percent changes and relative risks (RR)."
    if any_corrected:
        which = "the lowest and highest estimates " if _several(any_corrected) else ""
        caption += (
            f" The corrected ones are {which}at {_fractions(any_corrected)}; the tables below have "
            "their intervals."
        )
    shown = estimates.without_repeats(pd.DataFrame(lines).fillna(estimates.FAILED), 1)
    numbers = pd.DataFrame(rows)[["outcome", "change", "error", *estimates.NUMBERS]]
    return Table("main", caption, shown, numbers, estimates.footnote(rows))
