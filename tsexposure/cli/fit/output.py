"""``tsexposure fit``: its tables."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from tsexposure.cli.fit import entries
from tsexposure.cli.fit.inputs import Analysis
from tsexposure.cli.fit.options import FitOptions
from tsexposure.pooling.coefficients import METHODS
from tsexposure.pooling.sensitivity import Pooled
from tsexposure.present.tables import coefficient_table, ratio_columns, text_table
from tsexposure.series import tables
from tsexposure.series.effects.contrasts import responses
from tsexposure.series.effects.response import Response
from tsexposure.series.results import DailyCountResults
from tsexposure.series.sensitivity import (
    Questions,
    Row,
    Trial,
    says_which,
    trial_rows,
)
from tsexposure.series.summary import (
    assumption_words,
    correlation_words,
    covariance_words,
    period_words,
    verdicts,
)


@dataclass(frozen=True)
class Printed:
    """The same results for a reader and, in ``fits``, for a program."""

    text: str
    fits: list[Row]
    rows: list[Row]  # of the uncorrected fit

    @property
    def notes(self) -> list[str]:
        return [note for fit in self.fits for note in fit["notes"]]


def one_city(
    analysis: Analysis,
    trials: Sequence[Trial[DailyCountResults]],
    questions: Questions,
    options: FitOptions,
) -> Printed:
    by_trial = trial_rows(trials, questions.rows, str(analysis.arguments["lag"]))
    fits = []
    for rows, trial in zip(by_trial, trials, strict=True):
        if trial.fit is None:
            fits.append(entries.ruled_out(rows))
            continue
        extras = [
            entries.details(analysis, each, questions, options) for each in responses(trial.fit)
        ]
        fits.append(entries.entry(rows, extras) | entries.about_one(trial.fit))

    results = [trial.fit for trial in trials if trial.fit]
    last, rows = results[-1], [row for each in by_trial for row in each]
    table = tables.quotable(rows, _labels(analysis, trials, by_trial))
    fraction = f"at error fraction {last.error_fraction:.3g}"
    blocks = [_title(analysis, rows), text_table(table)]
    blocks += _blocks(analysis, responses(last), questions, options, fraction)
    if tests := verdicts(last):
        blocks.append("\n".join([f"Tests, {fraction}:", *tests]))
    facts = [
        f"Covariance: {covariance_words(last.cov_type, last.cov_lags)}",
        *_days(results, len(analysis.data)),
    ]
    return Printed("\n\n".join([*blocks, _footer(analysis, last, facts, rows)]), fits, by_trial[0])


def many_cities(
    analysis: Analysis, trials: Sequence[Trial[Pooled]], questions: Questions, options: FitOptions
) -> Printed:
    by_trial = trial_rows(trials, lambda run: run.rows(questions), str(analysis.arguments["lag"]))
    fits, labels = [], []
    for rows, trial in zip(by_trial, trials, strict=True):
        run = trial.fit
        if run is None:
            fits.append(entries.ruled_out(rows))
            labels += _labels(analysis, [trial], [rows])
            continue
        extras = [
            entries.details(analysis, response, questions, options)
            | entries.about_pool(run, pooled, response, questions)
            for pooled, response in zip(run.pools.values(), run.responses, strict=True)
        ]
        fits.append(entries.entry(rows, extras) | entries.about_many(run, analysis))
        labels += run.labels(rows)

    runs = [trial.fit for trial in trials if trial.fit]
    last, rows = runs[-1], [row for each in by_trial for row in each]
    fraction = f"at error fraction {last.fraction_words(analysis.exposure)}"
    title = f"{_title(analysis, rows)}, pooled by {METHODS[options.pooling]}"
    if analysis.moderators is not None:
        title += ", at the moderators' means"
    blocks = [title, text_table(tables.quotable(rows, labels))]
    blocks += _blocks(analysis, last.responses, questions, options, fraction)
    for pooled, response in zip(last.pools.values(), last.responses, strict=True):
        cities = entries.city_effects(last, pooled, response, questions)
        like = questions.row(response)["effect"]
        each = pd.DataFrame({analysis.by: cities["city"]} | ratio_columns(cities, like))
        each["Days"] = cities["nobs"].map("{:,}".format)
        which = f", {like.increment}" if says_which(rows) else ""
        blocks.append(f"Each city{which}, {fraction}:\n{text_table(each)}")
        if analysis.moderators is not None:
            slopes = text_table(coefficient_table(pooled.tidy(), list(pooled.params.index)))
            blocks.append(f"Moderators{which}, {fraction}: {pooled.moderation()}\n{slopes}")
    failures = dict.fromkeys(note for run in runs for note in run.fits.notes)
    example = next(iter(last.fits.values()))
    blocks.append(_footer(analysis, example, [f"Covariance: {options.cov_type}", *failures], rows))
    return Printed("\n\n".join(blocks), fits, by_trial[0])


def _blocks(
    analysis: Analysis,
    listed: list[Response],
    questions: Questions,
    options: FitOptions,
    fraction: str,
) -> list[str]:
    found = tables.details(listed, questions, {analysis.exposure: options.at or []})
    return [f"{heading}, {fraction}:\n{text_table(table)}" for heading, table in found.items()]


def _title(analysis: Analysis, rows: list[Row]) -> str:
    if says_which(rows):
        units = [f"{name} in {unit}" for name, unit in analysis.units.items()]
        return f"Relative risks ({', '.join(units)})" if units else "Relative risks"
    title = f"Relative risk {rows[0]['effect'].increment}"
    if unit := analysis.units.get(analysis.exposure):
        return re.sub(r" units? of ", lambda _: f" {unit} of ", title, count=1)
    return title


def _labels(
    analysis: Analysis, trials: Sequence[Trial[Any]], by_trial: list[list[Row]]
) -> list[str]:
    personal = analysis.arguments["personal"] is not None
    return [
        tables.fraction_words(row, trial.errors, personal=personal)
        for trial, rows in zip(trials, by_trial, strict=True)
        for row in rows
    ]


def _footer(analysis: Analysis, last: DailyCountResults, facts: list[str], rows: list[Row]) -> str:
    lines = [f"Formula: {analysis.formula}"]
    for name in ("modifier", "strata", "offset"):
        if analysis.arguments[name]:
            lines.append(f"{name.title()}: {analysis.arguments[name]}")
    if last.model.shape:
        lines.append(f"Shape: {responses(last)[0].term.shape}")
    errors = [each for errors in analysis.errors[1:] for each in errors.values() if each]
    calibrated = "; calibrated" if last.calibrated else ""
    lines += dict.fromkeys(
        f"Monitor error: {assumption_words(each)}{calibrated}" for each in errors
    )
    if errors and len(last.model.exposures) > 1:
        lines.append(f"Errors' correlation: {correlation_words(last.model.error_correlation)}")
    cautions = dict.fromkeys(row["note"] for row in rows if row["note"])
    return "\n".join([*lines, *facts, *cautions])


def _days(results: list[DailyCountResults], rows: int) -> list[str]:
    """The days used and dropped: once, or twice where the correction changes them."""
    accounts: dict[tuple[str, ...], str] = {}
    for result in results:
        used = f"{result.nobs:,} of {rows:,}, {period_words(result.dates)}"
        kind = "corrected" if result.error_fraction else "uncorrected"
        accounts.setdefault((used, *result.day_notes), kind)
    lines = []
    for (used, *notes), kind in accounts.items():
        lines.append(f"Days used, {kind}: {used}" if len(accounts) > 1 else f"Days used: {used}")
        lines += [f"  {note}" for note in notes]
    return lines
