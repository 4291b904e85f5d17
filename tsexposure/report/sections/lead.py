"""What a report opens with: each uncorrected estimate, the corrected ones, and any doubts."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from tsexposure.comparison.notes import is_among
from tsexposure.errors import listing, plural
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
        paragraphs, tables = [paragraphs[0], _about_table(entries, pooled)], [_table(effects)]
    if (plan := analysis.plan) and len(plan.lags) > 1:
        opening = (
            f"The main results are at the first of the lags asked for ({plan.lag_labels()[0]})."
        )
        paragraphs[0] = f"{opening} {paragraphs[0]}"
    if any(np.isnan(entry.fraction) for entry in _split(entries)[1]):
        paragraphs[-1] += f" {STAND_FOR}"
    if any(not np.isnan(entry.fraction) for entry in _split(entries)[1]):
        paragraphs[-1] = " ".join([paragraphs[-1], _FRACTION, *_whose_fractions(analysis, entries)])
    return [*_missing_cities(entries), *paragraphs], tables


def cautions(analysis: Analysis, notes: Sequence[str], failed: Sequence[str]) -> list[str]:
    """Return what the opening says of the main fits' warnings, and of the checks that
    ``failed``."""
    rows = [entry.row for model in analysis.models for entry in model.entries if entry.row.fitted]
    warned, paragraphs = [row.note for row in rows if row.note], []
    if warned:
        texts = " ".join(dict.fromkeys(warned))
        own = [note for note in notes if is_among(note, texts)] or warned[-1:]
        which = f"Of these fits, {len(warned)} have" if warned[1:] else "One of these fits has"
        more = f" The notes have {len(own) - 1:,} more." * (len(own) > 1)
        paragraphs.append(f"{which if rows[1:] else 'This fit has'} a warning. {own[0]}{more}")
    if failed:
        paragraphs.append(
            f"{plural(len(failed), 'check')} failed: {'; '.join(failed)}. The section on checks "
            "says what to do."
        )
    return paragraphs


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
    percent = partial(_percent, like)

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
        name = plain[0].text("exposure")
        return f"{sentences[0]} No estimate was corrected for monitor error in {name}."
    for entry in _ends(corrected):
        opening = "Corrected for monitor error," if entry is _ends(corrected)[0] else "Corrected"
        how = _fractions([entry])
        if len({_fractions([each]) for each in _ends(corrected)}) < len(_ends(corrected)):
            how = f"under {entry.row.error}"
        sentences.append(f"{opening} {how}, {'it' if sentences else subject} was {one(entry)}")
    if len(corrected) > 2:
        sentences.append(f"Those are the lowest and highest of {len(corrected)} corrections.")
    return " ".join(sentences)


def _ends(corrected: Sequence[Entry]) -> list[Entry]:
    """Return the lowest and the highest estimate. Each is given with its own interval, as two
    numbers alone would read as one."""
    ordered = sorted(corrected, key=lambda entry: entry.row.effect.ratio)
    return [*ordered[:1], *ordered[1:][-1:]]


def _about_table(entries: Sequence[Entry], pooled: str) -> str:
    plain, corrected = _split(entries)
    parts = [f"each {pooled}effect without correction"] if plain else []
    if corrected:
        which = "the lowest and highest of the estimates" if _several(corrected) else "the estimate"
        parts.append(f"{which} corrected for monitor error, {_fractions(corrected)}")
    lacking = "" if corrected else " No estimate was corrected for monitor error."
    return f"Table 1 gives {', and '.join(parts) or 'no estimate'}.{lacking}"


def _table(effects: Sequence[Sequence[Entry]]) -> Table:
    entries = [entry for own in effects for entry in own]
    like, interval = printed.finest_of(entries), printed.interval_words(entries)
    any_plain, any_corrected = _split(entries)
    headings = (
        ["Lowest corrected", "Highest corrected"] if _several(any_corrected) else ["Corrected"]
    )
    lines, headings = [], headings * bool(any_corrected)
    for own in effects:
        plain, corrected = _split(own)
        line = {"Outcome": own[0].outcome, "Change in exposure": own[0].change}
        if any_plain:
            text = printed.marked(printed.as_percent, plain[0], like) if plain else printed.FAILED
            line[f"Uncorrected, % ({interval})"] = text
            line["RR"] = _ratio(like, plain[0].row.effect.ratio) if plain else ""
        ends = _ends(corrected)
        for heading, entry in zip(headings, ends * 2 if len(ends) == 1 else ends, strict=False):
            line[f"{heading}, % ({interval})"] = printed.marked(printed.as_percent, entry, like)
            line[f"{heading.split()[0]} RR"] = _ratio(like, entry.row.effect.ratio)
        if not corrected and all(entry.row.fitted for entry in own):
            for heading in headings:
                line |= {
                    f"{heading}, % ({interval})": "not corrected",
                    f"{heading.split()[0]} RR": "",
                }
        lines.append(line)
    caption = "The main effects, as percent changes and relative risks (RR)."
    if any_corrected:
        which = "the lowest and highest estimates " if _several(any_corrected) else ""
        caption += f" The corrected ones are {which}{_fractions(any_corrected)}."
    shown = printed.without_repeats(pd.DataFrame(lines).fillna(printed.FAILED), 1)
    numbers = printed.numbers_of(entries, ["outcome", "change", "error", *printed.NUMBERS])
    return Table("main", caption, shown, numbers, printed.footnote(entries))
