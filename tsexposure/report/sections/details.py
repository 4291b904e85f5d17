"""The parts of a report that only some models have: tests, curves, lags and cities."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from tsexposure.pooling.runs import PooledRun
from tsexposure.present.tables import Table, joined
from tsexposure.report.analysis import Analysis, MainModel
from tsexposure.report.document import Part, Picture
from tsexposure.report.entries import (
    Entry,
    as_ratio,
    by_error,
    increment_words,
    interval_words,
    without_repeats,
)
from tsexposure.report.figures import curves
from tsexposure.report.figures import daily as plots
from tsexposure.report.figures.pooled import plot_pooled_curve
from tsexposure.report.sections.cities import city_parts, heterogeneity_parts, minimum_parts
from tsexposure.report.sections.estimates import estimates_picture
from tsexposure.series.effects.response import FIELDS, Response
from tsexposure.series.summary import shape_tests
from tsexposure.series.terms.term import MINIMUM, point_words

_NUMBERS = ["error_fraction", *FIELDS]
_MOST_LINES = 12  # more lags are drawn along an axis


def detail_sections(analysis: Analysis) -> dict[str, list[Part]]:
    """Return the parts for each main model that has more than one slope, by their headings."""
    compared = analysis.plan is not None
    sections: dict[str, list[Part]] = {}
    for model in analysis.models:
        request = next(iter(next(iter(model.requests.values())).values()))
        shapes = request.settings.arguments["shape"] or request.settings.modifier
        lagged = any(each.lag.basis().shape[1] > 1 for each in request.settings.pollutants)
        if not model.errors or (compared and not (shapes or lagged)):
            continue
        found = {
            "Tests" if compared else "Estimates": _test_parts(model),
            "Curves": _curve_parts(model, analysis.units),
            "Each lag" if compared else "Lags": _lag_parts(
                model, "each-lag" if compared else "lags"
            ),
            "Cities": [] if compared else _city_parts(model, analysis.units),
        }
        whose = f"For {model.entries[0].outcome} on {model.entries[0].row.exposure}. " * compared
        for heading, parts in found.items():
            sections.setdefault(heading, []).extend(
                p if isinstance(p, str) else replace(p, caption=whose + p.caption) for p in parts
            )
    return sections


def _entries(model: MainModel, index: int, table_of: Any) -> list[Entry]:
    """Return an entry for each line of the table that one response gives under each error."""
    entries = []
    for run in model.runs:
        response = run.responses[index]
        which = run.error, response.term.pollutant, response.group
        whole = next(
            e for e in model.entries if (e.row.error, e.row.exposure, e.row.group) == which
        )
        entries += [whole.having(**line) for line in table_of(response).to_dict("records")]
    return entries


def _subject(model: MainModel, index: int) -> tuple[Any, dict[str, Any]]:
    """Return what a figure draws under the largest error, and the arguments that pick an effect."""
    last = model.runs[-1]
    if isinstance(last, PooledRun):
        return last.pools[index], {}
    return last.example, last.responses[index].which


def _curve_parts(model: MainModel, units: Mapping[str, str]) -> list[Table | Picture]:
    parts: list[Table | Picture] = []
    level, error = model.increments.level, model.errors[-1]
    for index, response in enumerate(model.runs[0].responses):
        term = response.term
        if term.straight:
            continue
        centre = response.reference(model.reference) if term.curved else response.spread.low
        reference = response.point(centre)
        if (first := response.short_curve(None, reference, level)) is not None:
            curve_of = partial(
                Response.curve,
                at=[*map(response.point, first["value"])],
                reference=reference,
                lag=None,
                level=level,
            )
            entries = [
                e.having(level=f"{e.values['value']:.4g}") for e in _entries(model, index, curve_of)
            ]
            unit = "" if response.over_percentiles else units.get(term.pollutant, "")
            against = f"{point_words(reference)} {unit}".strip()
            caption = (
                f"The relative risk ({interval_words(entries)}) at the 5th, 25th, 50th, 75th and "
                f"95th percentiles of {response.title}, against {against}; {term.lag}."
            )
            heading = "Percentile" if response.over_percentiles else term.pollutant
            keys, numbers = {"level": heading}, ["value", *_NUMBERS]
            parts.append(by_error("curve", caption, entries, keys, as_ratio, numbers))
        subject, which = _subject(model, index)
        if model.stage.by:
            draw = partial(plot_pooled_curve, subject, reference=reference, level=level)
            caption = f"The pooled curve of {response.title}, over the cities' own ({error})."
        else:
            draw = partial(curves.plot_curve, subject, reference=reference, level=level, **which)
            caption = f"The curve of {response.title}, over a rug of the readings ({error})."
        parts.append(Picture("curve", caption, draw))
        if term.curved and term.basis.shape[1] > 1 and not model.stage.by:
            draw = partial(curves.plot_surface, subject, reference=reference, **which)
            caption = f"The effect of {response.title} by level and lag ({error})."
            parts.append(Picture("surface", caption, draw))
        asked = {each.name: each for each in model.runs[0].request.settings.pollutants}
        if term.curved and (asked[term.pollutant].by_percentiles or model.reference == MINIMUM):
            parts += minimum_parts(subject, which, f"of {response.title} ({error})", level)
    return parts


def _lag_parts(model: MainModel, name: str) -> list[Table | Picture]:
    parts: list[Table | Picture] = []
    for index, response in enumerate(model.runs[0].responses):
        if response.term.basis.shape[1] == 1:
            continue
        increment, level = model.increments.of(response), model.increments.level
        entries = _entries(model, index, partial(Response.each_lag, asked=increment, level=level))
        change = joined(entries[0].increment, entries[0].row.effect.group)
        outcome = entries[0].outcome
        caption = f"The percent change ({interval_words(entries)}) at each lag, {change}."
        parts.append(by_error(name, caption, entries, {"lag": "Lag"}, numbers=_NUMBERS))
        caption = f"The change in {outcome} at each lag, {change}"
        if len(response.term.lag.lags) <= _MOST_LINES:
            parts += estimates_picture(name, f"{caption}.", entries, _by_lag, outcome)
        else:
            subject, which = _subject(model, index)
            draw = partial(plots.plot_lags, subject, level=level, **increment._asdict(), **which)
            parts.append(Picture(name, f"{caption} ({model.errors[-1]}).", draw))
    return parts


def _by_lag(entry: Entry) -> tuple[str, str]:
    return joined(entry.increment, entry.row.effect.group), f"lag {entry.values['lag']}"


def _test_parts(model: MainModel) -> list[Table | Picture]:
    """Return the tests of linearity, and of a difference between a modifier's groups."""
    lines = []
    for run in model.runs:
        if isinstance(run, PooledRun):
            curved = (each for each in run.responses if each.nests_line)
            tests = {f"Linearity in {each.title}": each.overall_linearity() for each in curved}
        else:
            tests = shape_tests(run.example)
        lines += [[hypothesis, run.error, str(test)] for hypothesis, test in tests.items()]
    if not lines:
        return []
    shown = pd.DataFrame(lines, columns=["Hypothesis", "Correction", "Wald's test"])
    shown = shown.iloc[pd.factorize(shown["Hypothesis"])[0].argsort(kind="stable")]
    caption = "Tests of the model's shape. A small p is evidence against the hypothesis."
    return [Table("tests", caption, without_repeats(shown, 1), shown)]


def _city_parts(model: MainModel, units: Mapping[str, str]) -> list[Table | Picture]:
    run, level = model.runs[-1], model.increments.level
    if not isinstance(run, PooledRun):
        return []
    parts: list[Any] = []
    for pooled, response in zip(run.pools, run.responses, strict=True):
        asked: dict[str, Any] = model.increments.of(response)._asdict() | {"level": level}
        effect = pooled.effect(**asked)
        change = increment_words(effect, units.get(response.term.pollutant))
        which = f"{joined(change, effect.lags, effect.group)} ({run.error})"
        parts += city_parts(pooled, asked, which, str(model.stage.by))
        parts += heterogeneity_parts(pooled, f" of {response.title} ({run.error})", level)
    return parts
