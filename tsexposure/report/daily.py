"""The report on one daily model under several errors, for one city or many."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from tsexposure.comparison.notes import named_notes, warnings_first
from tsexposure.errors import TsExposureError
from tsexposure.exposure.units import printed_units
from tsexposure.formula.design import quote, split_formula
from tsexposure.formula.words import code_in_words, in_a_sentence
from tsexposure.pooling.refit import by_city, refit
from tsexposure.present.tables import Table
from tsexposure.report import estimates
from tsexposure.report.document import Document, Part
from tsexposure.report.estimates import Row
from tsexposure.report.requests import Requests
from tsexposure.report.sections import checks, details, further
from tsexposure.report.sections.first_table import Data, description
from tsexposure.report.sections.further import estimates_picture
from tsexposure.report.sections.lead import lead
from tsexposure.report.sections.methods import model_methods, references
from tsexposure.report.trials import Trial, as_trials
from tsexposure.series.model import with_trend
from tsexposure.series.sensitivity import Questions, sensitivity_table
from tsexposure.series.specification import columns_read


def data_of(trials: Sequence[Trial]) -> Data:
    """The columns that any of the fits reads, with the cities one under another."""
    model, by = trials[-1].example.model, trials[-1].pooled and trials[-1].pooled.fits.by
    cities = []
    for city in by_city(trials[-1].fit):
        tables = [columns_read(by_city(trial.fit)[city].model) for trial in trials]
        columns = {name: table[name].array for table in tables for name in table}
        cities.append(pd.DataFrame(columns | ({by: [city] * len(tables[0])} if by else {})))
    table = pd.concat(cities, ignore_index=True)
    table.attrs["units"] = model.data.attrs.get("units", {})
    response = split_formula(model.formula)[0]
    count = next((name for name in table if quote(str(name)) == response), response)
    return Data(table, model.formula, model.date, [count], model.exposures, by or None)


def estimates_table(trials: Sequence[Trial], requests: Requests) -> pd.DataFrame:
    """As ``sensitivity()`` gives it, with each row's ``error`` in words."""
    questions = requests.questions()
    after = ["cities", "i2"] if trials[0].pooled else []
    return sensitivity_table([trial.rows(questions) for trial in trials], after=[*after, "error"])


def model_document(trials: Sequence[Trial], requests: Requests, notes: Iterable[str]) -> Document:
    data, questions, first, last = data_of(trials), requests.questions(), trials[0], trials[-1]
    units = printed_units(data.table, data.exposures, requests.units)
    outcome = code_in_words(split_formula(data.formula)[0])
    rows = _rows(trials, questions, units, outcome)
    paragraphs, summary = lead(rows, "pooled " if last.pooled else "")
    sections: dict[str, list[Part]] = {
        "Main results": list(summary),
        "Data": description(data, units),
        "Estimates": [
            *_estimates(rows, outcome, estimates_table(trials, requests)),
            *details.test_parts(trials),
        ],
        "Curves": details.curve_parts(trials, questions, units),
        "Lags": details.lag_parts(trials, questions, units, outcome),
        "Cities": details.city_parts(last, questions, units),
    }
    told = [*notes, *_notes(trials)]
    if requests.trend:
        varied, failures = _other_trends(trials, requests, questions, units, outcome)
        sections["Trend"], told = further.trend_parts(varied), told + failures
    if levels := requests.references(data.exposures):
        sections["Attributable cases"] = _attributable(trials, rows, levels, units, requests.level)

    response = first.responses[0]
    asked = questions.change(response).arguments | response.which
    checked = checks.Checked(
        outcome, data.exposures[0], rows[0]["change"], asked, first.fit, last.fit
    )
    sections["Checks"] = checks.checks([checked], first.error, requests.level, requests.pooling)
    if not last.pooled:
        sections["Checks"] += checks.residual_pictures(first.example, first.error)
        sections["Checks"] += details.exposure_pictures(last.example, last.error)
    methods = model_methods(trials, rows, requests)
    return Document(
        title=f"Daily {outcome} in relation to {in_a_sentence(list(data.exposures))}",
        lead=paragraphs,
        sections={heading: parts for heading, parts in sections.items() if parts},
        notes=warnings_first(told, [row["note"] for row in rows]),
        methods=methods,
        references=references(methods),
        units=units,
    )


def methods_of(trials: Sequence[Trial], requests: Requests) -> str:
    model = trials[-1].example.model
    units = printed_units(model.data, model.exposures, requests.units)
    return model_methods(trials, _rows(trials, requests.questions(), units, ""), requests)


def _rows(
    trials: Sequence[Trial], questions: Questions, units: Mapping[str, str], outcome: str
) -> list[Row]:
    """Those of one effect stand together."""
    rows = [row for trial in trials for row in trial.rows(questions)]
    for row in rows:
        effect = row["effect"]
        row["increment"] = estimates.change_words(effect, units.get(row["exposure"]))
        when = ", ".join(filter(None, [effect.lags, effect.group]))
        row |= {"outcome": outcome, "change": f"{row['increment']} ({when})"}
        row |= {"heading": row["increment"], "line": effect.lags}
        if effect.group:
            row |= {"heading": f"{row['increment']}, {effect.lags}", "line": effect.group}
    return [row for own in estimates.grouped(rows, ["change"]) for row in own]


def _estimates(rows: Sequence[Row], outcome: str, numbers: pd.DataFrame) -> list[Part]:
    like, interval = estimates.finest(rows), estimates.interval_words(rows)
    headings, several = estimates.error_headings(rows), len(estimates.grouped(rows, ["change"])) > 1
    lines = []
    for row in rows:
        line = {"Change in exposure": row["change"]} if several else {}
        line |= {
            "Correction": headings[row["error"]],
            f"Change, % ({interval})": estimates.marked(estimates.as_percent, row, like),
            f"Relative risk ({interval})": estimates.as_ratio(row, like),
            "Beta (SE)": f"{_three_figures(row['beta'])} ({_three_figures(row['se'])})",
            "Days": f"{row['nobs']:,}",
        }
        if "i2" in row:
            line |= {"Cities": str(row["cities"]), "I-squared": f"{row['i2']:.0%}"}
        lines.append(line)
    caption = f"The change in {outcome}" + ("" if several else f" {rows[0]['change']}")
    footnote = "Beta is the log relative risk for one unit or, for a curve, for the whole change."
    table = Table(
        "estimates",
        f"{caption}, under each error.",
        estimates.without_repeats(pd.DataFrame(lines), int(several)),
        numbers,
        f"{footnote} {estimates.footnote(rows)}".strip(),
    )
    if len(rows) == 1:
        return [table]
    return [table, *estimates_picture("estimates", table.caption, rows, outcome)]


def _three_figures(value: float) -> str:
    return np.format_float_positional(value, 3, unique=False, fractional=False, trim="-")


def _notes(trials: Sequence[Trial]) -> list[str]:
    pooled = [
        ((trial.error,), [note for each in trial.pooled.pools.values() for note in each.notes])
        for trial in trials
        if trial.pooled
    ]
    own = [
        ((str(city), trial.error), result.notes)
        for trial in trials
        for city, result in by_city(trial.fit).items()
    ]
    return [*named_notes(pooled), *named_notes(own)]


def _other_trends(
    trials: Sequence[Trial],
    requests: Requests,
    questions: Questions,
    units: Mapping[str, str],
    outcome: str,
) -> tuple[list[Row], list[str]]:
    """The rows under each trend, and the notes on the fits that failed or warned."""
    rows, notes = [], []
    for df in requests.trend:
        fits, change = {}, partial(with_trend, per_year=df)
        for trial in trials:
            try:
                fits[trial.error] = refit(trial.fit, change)
            except TsExposureError as problem:
                if trial is trials[0]:
                    raise
                notes.append(f"For {trial.error}, {df:g} df a year: Not fitted. {problem}")
        for row in _rows(as_trials(fits, requests), questions, units, outcome):
            rows.append(row | {"per_year": f"{df:g}"})
            if row["note"]:
                notes.append(f"For {row['error']}, {df:g} df a year: {row['note']}")
    return rows, notes


def _attributable(
    trials: Sequence[Trial],
    rows: Sequence[Row],
    levels: Mapping[str, float],
    units: Mapping[str, str],
    level: float,
) -> list[Part]:
    found, doubts = [], []
    for name, reference in levels.items():
        for trial in trials:
            like = next(
                row for row in rows if (row["exposure"], row["error"]) == (name, trial.error)
            )
            numbers, own = further.attributable_numbers(trial.fit, name, reference, level)
            above = f"{further.above_words(name, reference, units.get(name))} ({like['lags']})"
            found.append(like | numbers | {"above": above})
            doubts += own
    return further.attributable_parts(found, doubts)
