"""``tsexposure fit``: its table and its JSON."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from tsexposure.cli.fit.inputs import Analysis
from tsexposure.cli.fit.options import FitOptions
from tsexposure.cli.options import json_text
from tsexposure.core.effects import Effect
from tsexposure.core.tables import ratio_columns, text_table
from tsexposure.multi.pooling import METHODS
from tsexposure.multi.sensitivity import Pooled, pooled_rows
from tsexposure.series.results import DailyCountResults
from tsexposure.series.sensitivity import COLUMNS, Trial, fraction_words, quotable, trial_rows
from tsexposure.series.summary import assumption_words, covariance_words, period_words

Row = dict[str, Any]


@dataclass(frozen=True)
class Printed:
    """The same results for a reader and, in ``fits``, for a program."""

    text: str
    fits: list[Row]
    per: float

    @property
    def notes(self) -> list[str]:
        return [note for fit in self.fits for note in fit["notes"]]


def as_json(analysis: Analysis, printed: Printed, options: FitOptions) -> str:
    return json_text(
        {
            "formula": analysis.formula,
            "exposure": analysis.arguments["exposure"],
            "offset": analysis.arguments["offset"],
            "strata": analysis.arguments["strata"],
            "unit": analysis.unit or None,
            "error_scale": options.error_scale,
            "cov_type": options.cov_type,
            "level": options.level,
            "fits": printed.fits,
        }
    )


def one_city(
    analysis: Analysis,
    trials: Sequence[Trial[DailyCountResults]],
    per: float | str,
    options: FitOptions,
) -> Printed:
    rows = trial_rows(trials, str(analysis.arguments["lag"]), per, options.level)
    per = float(rows[0]["per"])
    fits = [
        _entry(row, _about_one(trial.fit, per, options.level) if trial.fit else None)
        for row, trial in zip(rows, trials, strict=True)
    ]
    results = [trial.fit for trial in trials if trial.fit]
    last, effect = results[-1], results[-1].effect(per, level=options.level)
    blocks = [_title(analysis, effect), text_table(_table(analysis, rows, effect))]
    if _has_lag_table(last):
        lags = last.lag_effects(per, level=options.level)
        table = pd.DataFrame({"Lag": lags["lag"].map(str)} | ratio_columns(lags, effect))
        heading = f"Each lag, at error fraction {last.error_fraction:.3g}"
        blocks.append(f"{heading}:\n{text_table(table)}")
    facts = [
        f"Covariance: {covariance_words(last.cov_type, last.cov_lags)}",
        *_days(results, len(analysis.data)),
    ]
    return Printed("\n\n".join([*blocks, _footer(analysis, facts, rows)]), fits, per)


def many_cities(
    analysis: Analysis, trials: Sequence[Trial[Pooled]], per: float, options: FitOptions
) -> Printed:
    level = options.level
    rows = pooled_rows(trials, str(analysis.arguments["lag"]), per, level)
    fits = [
        _entry(row, _about_many(trial.fit, analysis, per, level) if trial.fit else None)
        for row, trial in zip(rows, trials, strict=True)
    ]
    runs = [trial.fit for trial in trials if trial.fit]
    effect, cities = runs[-1].pooled.effect(per, level=level), _cities(runs[-1], per, level)
    table = _table(analysis, rows, effect)
    for index, trial in enumerate(trials):
        if trial.fit and trial.error.variance:  # which is another fraction in each city
            table.iloc[index, 0] = trial.fit.label
    table["Cities"] = [str(row["cities"]) for row in rows]
    table["I-squared"] = [f"{row['i2']:.0%}" if row["cities"] else "" for row in rows]
    each = pd.DataFrame({analysis.by: cities["city"]} | ratio_columns(cities, effect))
    each["Days"] = cities["nobs"].map("{:,}".format)
    failures = dict.fromkeys(note for run in runs for note in run.fits.notes)
    blocks = [
        f"{_title(analysis, effect)}, pooled by {METHODS[options.pooling]}",
        text_table(table),
        f"Each city, at error fraction {runs[-1].fraction_words}:\n{text_table(each)}",
        _footer(analysis, [f"Covariance: {options.cov_type}", *failures], rows),
    ]
    return Printed("\n\n".join(blocks), fits, per)


def _entry(row: Row, about: Row | None) -> Row:
    """An entry of ``fits``. A row that is ruled out has only its reason to add."""
    shared = {name: row[name] for name in COLUMNS if name != "note"}
    return shared | (about or {"notes": [row["note"]]})


def _has_lag_table(result: DailyCountResults) -> bool:
    return result.model.lag.basis().shape[1] > 1


def _about_one(result: DailyCountResults, per: float, level: float) -> Row:
    about = {
        "calibrated": result.calibrated,
        "calibration": result.diagnostics().calibration,
        "dispersion": result.scale,
        "cov_lags": result.cov_lags,
        "dropped": result.dropped["reason"].value_counts(sort=False).to_dict(),
        "notes": result.notes,
    }
    if _has_lag_table(result):
        about["by_lag"] = result.lag_effects(per, level=level).to_dict("records")
    return about


def _cities(run: Pooled, per: float, level: float) -> pd.DataFrame:
    cities = run.pooled.cities(per, level=level)
    nobs = [result.nobs for result in run.fits.values()]
    return cities.assign(city=cities["city"].map(str), nobs=nobs)


def _about_many(run: Pooled, analysis: Analysis, per: float, level: float) -> Row:
    new, of_the_file = run.pooled.prediction(per, level=level), analysis.data.attrs["notes"]
    own = [
        f"{city}: {note}"
        for city, result in run.fits.items()
        for note in result.notes
        if note not in of_the_file
    ]
    return {
        "calibrated": all(result.calibrated for result in run.fits.values()),
        "pooling": run.pooled.method,
        "tau2": run.pooled.tau2,
        "i2": run.pooled.i2,
        "prediction_lower": new.lower,
        "prediction_upper": new.upper,
        "cities": _cities(run, per, level).to_dict("records"),
        "failures": {str(city): reason for city, reason in run.fits.failures.items()},
        "notes": [*run.pooled.notes, *own],
    }


def _title(analysis: Analysis, effect: Effect) -> str:
    title = f"Relative risk {effect.increment}"
    if not analysis.unit:
        return title
    return re.sub(r" units? of ", lambda _: f" {analysis.unit} of ", title, count=1)


def _table(analysis: Analysis, rows: list[Row], like: Effect) -> pd.DataFrame:
    labels = [
        fraction_words(row["error_fraction"], error, analysis.arguments["personal"] is not None)
        for row, error in zip(rows, analysis.errors, strict=True)
    ]
    return quotable(pd.DataFrame(rows), like, labels)


def _footer(analysis: Analysis, facts: list[str], rows: list[Row]) -> str:
    lines = [f"Formula: {analysis.formula}"]
    for name in ("strata", "offset"):
        if analysis.arguments[name]:
            lines.append(f"{name.title()}: {analysis.arguments[name]}")
    assumed = dict.fromkeys(assumption_words(error) for error in analysis.errors[1:])
    lines += [f"Monitor error: {words}" for words in assumed]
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
