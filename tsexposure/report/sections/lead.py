"""What a report opens with: each uncorrected estimate, and the range of the corrected ones."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from tsexposure.errors import listing
from tsexposure.formula.words import in_a_sentence
from tsexposure.present.effects import Effect
from tsexposure.present.tables import Table, percent_text, ratios_text, span
from tsexposure.report import entries as printed
from tsexposure.report.analysis import Analysis
from tsexposure.report.document import Part
from tsexposure.report.entries import Entry, alike
from tsexposure.report.sections.network import STAND_FOR

_MOST_SENTENCES = 2  # more effects go into a table
_FRACTION = (
    "An error fraction is the share of the readings' variance, beyond what the confounders "
    "explain, that is taken to be error."
)


def lead(analysis: Analysis) -> tuple[list[str], list[Part]]:
    """Return the opening paragraphs, and a table if there are too many effects for words."""
    entries = [entry for model in analysis.models for entry in model.entries]
    effects, pooled = alike(entries, "outcome", "change"), "pooled " if analysis.pooled else ""
    paragraphs = [_in_words(own, pooled) for own in effects]
    tables: list[Part] = []
    if len(effects) > _MOST_SENTENCES:
        paragraphs, tables = [_about_table(entries, pooled)], [_table(effects)]
    if (plan := analysis.plan) and len(plan.lags) > 1:
        opening = (
            f"The main results are at the first of the lags asked for ({plan.lag_labels()[0]})."
        )
        paragraphs[0] = f"{opening} {paragraphs[0]}"
    if any(np.isnan(entry.fraction) for entry in _split(entries)[1]):
        paragraphs[-1] += f" {STAND_FOR}"
    if any(not np.isnan(entry.fraction) for entry in _split(entries)[1]):
        paragraphs[-1] = " ".join([paragraphs[-1], _FRACTION, *_whose_fractions(analysis, entries)])
    if warned := [entry for entry in entries if entry.row.fitted and entry.row.note]:
        last = warned[-1]
        which = f"{last.outcome}, {last.change}, {last.row.error}"
        opening = (
            f"Of these fits, {len(warned)} have a warning. For" if warned[1:] else "A warning for"
        )
        paragraphs.append(f"{opening} {which}: {last.row.note}")
    return [*_missing_cities(entries), *paragraphs], tables


def _whose_fractions(analysis: Analysis, entries: Sequence[Entry]) -> list[str]:
    """Return a sentence for each way in which a fraction is not simply that of the effect."""
    sentences = []
    rows = [entry.row for entry in _split(entries)[1]]
    if exact := list(dict.fromkeys(row.exposure for row in rows if not row.error_fraction)):
        sentences.append(
            f"Where {in_a_sentence(exact, 'or')} was taken as exact, the fraction is that of the "
            "other pollutants in its model."
        )
    in_rows = {entry.row.error_fraction for entry in analysis.entries}
    if analysis.pooled and not in_rows.issuperset(analysis.account.fractions):
        sentences.append(
            f"The cities' fractions run from {span(analysis.account.fractions, '{:.3g}'.format)}, "
            "and one that is given here is their median."
        )
    return sentences


def _missing_cities(entries: Sequence[Entry]) -> list[str]:
    rows = [entry.row for entry in entries if entry.row.fitted]
    missing = list(dict.fromkeys(city for row in rows for city in row.missing))
    if not missing:
        return []
    cities = list(dict.fromkeys(city for row in rows for city in row.cities))
    which = (
        "these results"
        if all(len(row.missing) == len(missing) for row in rows)
        else "some of these results"
    )
    alone = f" They are those of {cities[0]} alone." if len(cities) == 1 else ""
    return [
        f"Of the {len({*cities, *missing}):,} cities, {listing(missing, 20)} could not be fitted, "
        f"and {'is' if len(missing) == 1 else 'are'} missing from {which}.{alone} The notes say "
        "why."
    ]


def _split(entries: Sequence[Entry]) -> tuple[list[Entry], list[Entry]]:
    """Return the uncorrected entries and the corrected ones, but for any that failed."""
    fitted = [entry for entry in entries if entry.row.fitted]
    return [e for e in fitted if not e.row.corrected], [e for e in fitted if e.row.corrected]


def _fractions(corrected: Sequence[Entry]) -> str:
    """Return how these were corrected, as in "at an error fraction of 0.1"."""
    known = [entry.fraction for entry in corrected if not np.isnan(entry.fraction)]
    ways = ["as held-out monitors measure it"] * (len(known) < len(corrected))
    if known:
        values = span(known, "{:.3g}".format)
        ways.append(
            f"at error fractions from {values}"
            if " " in values
            else f"at an error fraction of {values}"
        )
    return ", and ".join(ways)


def _several(corrected: Sequence[Entry]) -> bool:
    return len({entry.row.error for entry in corrected}) > 1


def _percent(like: Effect, ratio: float) -> str:
    return f"{percent_text(ratio, like)}%"


def _ratio(like: Effect, ratio: float) -> str:
    return ratios_text([ratio], like)[0]


def _in_words(entries: Sequence[Entry], pooled: str) -> str:
    (plain, corrected), like = _split(entries), printed.finest_of(entries)
    subject = f"the {pooled}change in {entries[0].outcome} {entries[0].change}"
    percent, ratio = partial(_percent, like), partial(_ratio, like)

    def one(entry: Entry) -> str:
        effect = entry.row.effect
        return (
            f"{percent(effect.ratio)} ({printed.interval_words(entries)} {percent(effect.lower)} "
            f"to {percent(effect.upper)}), a relative risk of {printed.as_ratio(entry, like)}."
        )

    sentences = [f"Uncorrected, {subject} was {one(plain[0])}"] if plain else []
    if not corrected:
        if not plain:
            return f"No fit gave {subject}."
        name = plain[0].row.exposure
        return f"{sentences[0]} No estimate was corrected for monitor error in {name}."
    opening = (
        f"Corrected for monitor error, {_fractions(corrected)}, {'it' if plain else subject} was"
    )
    if len(corrected) == 1:
        return " ".join([*sentences, opening, one(corrected[0])])
    ratios = [entry.row.effect.ratio for entry in corrected]
    limits = [getattr(entry.row.effect, end) for entry in corrected for end in ("lower", "upper")]
    return " ".join(
        [
            *sentences,
            f"{opening} {span(ratios, percent)}, a relative risk of {span(ratios, ratio)}.",
            f"Those fits' intervals together run from {span(limits, percent)}.",
        ]
    )


def _about_table(entries: Sequence[Entry], pooled: str) -> str:
    plain, corrected = _split(entries)
    parts = [f"each {pooled}effect without correction"] if plain else []
    if corrected:
        which = "the range of the estimates" if _several(corrected) else "the estimate"
        parts.append(f"{which} corrected for monitor error, {_fractions(corrected)}")
    lacking = "" if corrected else " No estimate was corrected for monitor error."
    return f"Table 1 gives {', and '.join(parts) or 'no estimate'}.{lacking}"


def _table(effects: Sequence[Sequence[Entry]]) -> Table:
    entries = [entry for own in effects for entry in own]
    like, interval = printed.finest_of(entries), printed.interval_words(entries)
    any_plain, any_corrected = _split(entries)
    lines = []
    for own in effects:
        plain, corrected = _split(own)
        line = {"Outcome": own[0].outcome, "Change in exposure": own[0].change}
        if any_plain:
            text = printed.marked(printed.as_percent, plain[0], like) if plain else printed.FAILED
            line[f"Uncorrected, % ({interval})"] = text
            line["RR"] = _ratio(like, plain[0].row.effect.ratio) if plain else ""
        if corrected:
            ratios = [entry.row.effect.ratio for entry in corrected]
            mark = printed.WARNED if any(entry.row.note for entry in corrected) else ""
            line["Corrected, %"] = span(ratios, lambda each: percent_text(each, like)) + mark
            line["Corrected RR"] = span(ratios, partial(_ratio, like))
        elif any_corrected and all(entry.row.fitted for entry in own):
            line |= {"Corrected, %": "not corrected", "Corrected RR": ""}
        lines.append(line)
    caption = "The main effects, as percent changes and relative risks (RR)."
    if any_corrected:
        which = "the lowest and highest estimates " if _several(any_corrected) else ""
        caption += (
            f" The corrected ones are {which}{_fractions(any_corrected)}; the tables below have "
            "their intervals."
        )
    shown = printed.without_repeats(pd.DataFrame(lines).fillna(printed.FAILED), 1)
    numbers = printed.numbers_of(entries, ["outcome", "change", "error", *printed.NUMBERS])
    return Table("main", caption, shown, numbers, printed.footnote(entries))
