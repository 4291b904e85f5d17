"""The report on coefficients that were fitted elsewhere, and pooled here."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pandas as pd

from tsexposure.errors import OptionError, listing
from tsexposure.exposure.units import printed_units
from tsexposure.formula.words import in_a_sentence
from tsexposure.pooling.coefficients import PooledCoefficients
from tsexposure.pooling.results import PooledResults, usual_effect
from tsexposure.present.effects import effect_columns
from tsexposure.present.tables import Table, intervals_text, joined, ratio_columns
from tsexposure.report.document import Document, Part
from tsexposure.report.entries import increment_words
from tsexposure.report.labels import NONE, Labels
from tsexposure.report.options import ReportOptions
from tsexposure.report.references import references
from tsexposure.report.sections.cities import city_parts, heterogeneity_parts
from tsexposure.report.sections.methods import pooling_sentences
from tsexposure.version import __version__

_OPTIONS = ("per", "level", "at", "reference", "units")


def _asked(pooled: PooledCoefficients, options: ReportOptions) -> list[dict[str, Any]]:
    """Return the arguments of each effect: the one that was asked for, or each coefficient's."""
    if unused := [name for name in options.given() if name not in (*_OPTIONS, "labels")]:
        raise OptionError(f"These effects are pooled already, so they take no {listing(unused)}.")
    given = {name: getattr(options, name) for name in _OPTIONS[:-1]}
    if options.at is not None or options.reference is not None:
        return [given]
    if isinstance(pooled, PooledResults):
        return [given | usual_effect(pooled, given["per"])]
    return [given | {"at": name} for name in pooled.shrunken().columns]


def pooled_estimates(pooled: PooledCoefficients, options: ReportOptions) -> pd.DataFrame:
    """Return a row for each effect, with the limits of that in one more city."""
    rows = []
    for asked in _asked(pooled, options):
        effect, new = pooled.effect(**asked), pooled.prediction(**asked)
        limits = {"prediction_lower": new.lower, "prediction_upper": new.upper}
        rows.append({"change": effect.increment} | effect_columns(effect) | limits)
    return pd.DataFrame(rows).assign(cities=pooled.nobs, i2=pooled.i2)


def pooled_document(
    pooled: PooledCoefficients, options: ReportOptions, notes: Iterable[str]
) -> Document:
    asked, numbers = _asked(pooled, options), pooled_estimates(pooled, options)
    effects = [pooled.effect(**each) for each in asked]
    names = list(dict.fromkeys(effect.exposure for effect in effects))
    units = printed_units(pd.DataFrame(), names, options.units)
    changes = [joined(increment_words(e, units.get(e.exposure)), e.lags, e.group) for e in effects]
    like, percent = max(effects, key=lambda each: each.decimals), f"{100 * options.level:g}%"
    shown = pd.DataFrame({"Effect": changes} | ratio_columns(numbers, like))
    footnote = ""
    if pooled.method != "fixed":
        limits = numbers.filter(like="prediction").set_axis(["lower", "upper"], axis=1)
        shown[f"{percent} prediction interval"] = intervals_text(limits, like)
        footnote = "The prediction interval is for the true effect in one more city."
    at_means = ", at the moderators' means" * bool(pooled.moderators)
    caption = f"The pooled effect{at_means}."
    cities: list[Part] = []
    for own, change in zip(asked, changes, strict=True):
        cities += city_parts(pooled, own, change, "City")
    groups = len(set(pooled.within.values()))
    where = f"{pooled.nobs:,} cities" + f" in {groups:,} groups" * bool(groups)
    size = len(pooled.between)
    methods = [
        f"Each of {pooled.nobs:,} cities gave "
        + (
            "an estimate and its variance."
            if size == 1
            else f"{size} estimates and their covariance."
        ),
        *pooling_sentences(pooled.method, groups, pooled.moderators),
        f"Intervals are {percent} Wald intervals. The analysis used tsexposure {__version__}.",
    ]
    lead = f"{size} coefficients were pooled together over {where}."
    if len(effects) == 1:
        lead = (
            f"Over {where}, the pooled {like.measure.lower()} was {shown.iloc[0, 1]} ({percent} CI "
            f"{shown.iloc[0, 2]}) {changes[0]}{at_means}."
        )
    return Document(
        title=f"The pooled effect of {in_a_sentence(names)}",
        lead=[f"{lead} I-squared was {pooled.i2:.0%}."],
        sections={
            "Main results": [Table("pooled", caption, shown, numbers, footnote)],
            "Differences between cities": heterogeneity_parts(pooled, "", options.level),
            "Cities": cities,
        },
        notes=[*notes, *pooled.notes],
        methods=" ".join(methods),
        references=references(" ".join(methods)),
        units=units,
        labels=Labels(options.labels, [*names, *pooled.moderators]) if options.labels else NONE,
    ).finished()
