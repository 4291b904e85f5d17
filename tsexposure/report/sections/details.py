"""The parts of one model's report that only some models have: curves, lags, cities, and the
exposure model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd

from tsexposure.pooling.results import cities_text
from tsexposure.present.tables import Table
from tsexposure.report import estimates
from tsexposure.report.document import Part, Picture
from tsexposure.report.estimates import Row
from tsexposure.report.figures import curves
from tsexposure.report.figures import daily as plots
from tsexposure.report.sections.further import estimates_picture
from tsexposure.report.trials import Trial
from tsexposure.series import tables
from tsexposure.series.effects.response import FIELDS
from tsexposure.series.error.readings import predictor_terms
from tsexposure.series.error.scales import SCALES
from tsexposure.series.results import DailyCountResults
from tsexposure.series.sensitivity import Questions
from tsexposure.series.summary import verdicts

_NUMBERS = ["error_fraction", *FIELDS]
_MOST_LINES = 12  # more lags are drawn along an axis


def _rows(table: pd.DataFrame, whole: Row) -> list[Row]:
    """A curve's or the lags' rows, each with what names the ``whole`` effect's error."""
    about = {name: whole[name] for name in ("error", "error_fraction", "effect", "note")}
    return [row | about for row in table.to_dict("records")]


def curve_parts(
    trials: Sequence[Trial], questions: Questions, units: Mapping[str, str]
) -> list[Part]:
    parts: list[Part] = []
    last = trials[-1]
    for index, response in enumerate(trials[0].responses):
        term, level = response.term, questions.level
        if term.straight:
            continue
        reference = response.reference(questions.reference) if term.curved else response.spread.low
        if (first := tables.curve_table(response, questions, ())) is not None:
            rows = []
            for trial in trials:
                curve = trial.responses[index].curve(first["value"], reference, None, level)
                rows += _rows(curve, trial.rows(questions)[index])
            rows = [row | {"level": f"{row['value']:.4g}"} for row in rows]
            unit = f" {units[term.pollutant]}" if term.pollutant in units else ""
            caption = (
                f"The relative risk ({estimates.interval_words(rows)}) at the 5th, 25th, 50th, "
                f"75th and 95th percentiles of {response.title}, against {reference:.4g}{unit}; "
                f"{term.lag}."
            )
            keys, numbers = {"level": term.pollutant}, ["value", *_NUMBERS]
            parts.append(
                estimates.by_error("curve", caption, rows, keys, estimates.as_ratio, numbers)
            )
        asked: dict[str, Any] = {"reference": reference, "level": level}
        if last.pooled:
            pooled = list(last.pooled.pools.values())[index]
            caption = f"The pooled curve of {response.title}, over the cities' own ({last.error})."
            parts.append(
                Picture("curve", caption, partial(curves.plot_pooled_curve, pooled, **asked))
            )
            continue
        draw = partial(curves.plot_curve, last.example, **asked, **response.which)
        caption = f"The curve of {response.title}, over a rug of the readings ({last.error})."
        parts.append(Picture("curve", caption, draw))
        if term.curved and term.basis.shape[1] > 1:
            draw = partial(curves.plot_surface, last.example, reference=reference, **response.which)
            caption = f"The effect of {response.title} by level and lag ({last.error})."
            parts.append(Picture("surface", caption, draw))
    return parts


def lag_parts(
    trials: Sequence[Trial], questions: Questions, units: Mapping[str, str], outcome: str
) -> list[Part]:
    parts: list[Part] = []
    for index, response in enumerate(trials[0].responses):
        rows = []
        for trial in trials:
            if (table := tables.lag_table(trial.responses[index], questions)) is not None:
                rows += _rows(table, trial.rows(questions)[index])
        if not rows:
            continue
        effect = rows[0]["effect"]
        change = estimates.change_words(effect, units.get(response.term.pollutant))
        change = ", ".join(filter(None, [change, effect.group]))
        caption = f"The percent change ({estimates.interval_words(rows)}) at each lag, {change}."
        parts.append(estimates.by_error("lags", caption, rows, {"lag": "Lag"}, numbers=_NUMBERS))
        caption = f"The change in {outcome} at each lag, {change}"
        if len(response.term.lag.lags) <= _MOST_LINES:
            lines = [row | {"heading": change, "line": f"lag {row['lag']}"} for row in rows]
            parts += estimates_picture("lags", f"{caption}.", lines, outcome)
            continue
        last = trials[-1]
        asked: dict[str, Any] = questions.change(response).arguments | {"level": questions.level}
        source: Any = list(last.pooled.pools.values())[index] if last.pooled else last.example
        draw = partial(plots.plot_lags, source, **asked, **({} if last.pooled else response.which))
        parts.append(Picture("lags", f"{caption} ({last.error}).", draw))
    return parts


def test_parts(trials: Sequence[Trial]) -> list[Part]:
    """Of linearity, and of a difference between a modifier's groups."""
    lines = []
    for trial in trials:
        if not trial.pooled:
            tests = [each.rsplit(": ", 1) for each in verdicts(trial.example)]
        else:
            pairs = zip(trial.responses, trial.pooled.pools.values(), strict=True)
            tests = [
                [f"Linearity in {response.title}", str(pooled.linearity())]
                for response, pooled in pairs
                if response.nests_line
            ]
        lines += [[hypothesis, trial.error, result] for hypothesis, result in tests]
    if not lines:
        return []
    shown = pd.DataFrame(lines, columns=["Hypothesis", "Correction", "Wald's test"])
    shown = shown.iloc[pd.factorize(shown["Hypothesis"])[0].argsort(kind="stable")]
    caption = "Tests of the model's shape. A small p is evidence against the hypothesis."
    return [Table("tests", caption, estimates.without_repeats(shown, 1), shown)]


def city_parts(trial: Trial, questions: Questions, units: Mapping[str, str]) -> list[Part]:
    if not trial.pooled:
        return []
    parts: list[Part] = []
    for pooled, response in zip(trial.pooled.pools.values(), trial.responses, strict=True):
        asked: dict[str, Any] = questions.change(response).arguments | {"level": questions.level}
        cities, effect = pooled.cities(**asked), pooled.effect(**asked)
        change = estimates.change_words(effect, units.get(response.term.pollutant))
        which = f"{', '.join(filter(None, [change, effect.lags, effect.group]))} ({trial.error})"
        draw = partial(plots.plot_forest, pooled, **asked)
        caption = f"Each city's relative risk and the pooled one, {which}."
        parts.append(Picture("cities", caption, draw, plots.forest_size(len(cities))))
        caption = f"Each city's relative risk, {which}. I-squared is {pooled.i2:.0%}."
        parts.append(
            Table("cities", caption, cities_text(cities, effect, trial.pooled.fits.by), cities)
        )
        if len(pooled.params) > len(pooled.between):
            slopes = pooled.tidy(level=questions.level)
            shown = slopes.set_index("term").map("{:.3g}".format).reset_index()
            caption = f"The moderators of {response.title} ({trial.error}): {pooled.moderation()}."
            parts.append(Table("moderators", caption, shown, slopes))
    return parts


def exposure_pictures(result: DailyCountResults, whose: str) -> list[Part]:
    """Of the exposure model. ``whose`` names the fit."""
    pictures: list[Part] = []
    data = result.model.data
    for name, error in result.model.errors.items():
        if not (error and error.corrects):
            continue
        caption = f"The first readings of {name}, and the true level that they imply ({whose})."
        pictures.append(
            Picture("true-level", caption, partial(plots.plot_exposure, result, exposure=name))
        )
        for term in predictor_terms(error):
            if term in data and data[term].dtype.kind in "iuf" and data[term].nunique() > 1:
                caption = f"{SCALES[error.scale].readings.capitalize()} of {name} against {term}."
                draw = partial(plots.plot_predictor, result, term, exposure=name)
                pictures.append(Picture("predictor", caption, draw))
        caption = f"The autocorrelation in {name}, by which the correction tells signal from error."
        draw = partial(plots.plot_exposure_acf, result, exposure=name)
        pictures.append(Picture("exposure-autocorrelation", caption, draw))
    return pictures
