"""From the fits that a user hands to a report, to named runs of one model."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tsexposure.errors import DataError, OptionError, listing
from tsexposure.formula.table import DailyTable
from tsexposure.pooling.cities import CityResults, fit_cities
from tsexposure.present.tables import span
from tsexposure.series.error.labels import distinguished, error_labels
from tsexposure.series.results import DailyCountResults, fitted_of
from tsexposure.series.runs import Run, run_of
from tsexposure.series.setup.settings import ABOUT_ERROR
from tsexposure.series.specification import columns_read
from tsexposure.series.summary import correlation_words, covariance_words

# Beside their sizes, what may tell the corrected fits apart.
_OTHER_WORDS = (
    lambda request: f"correlation {correlation_words(request.settings.error_correlation)}",
    lambda request: "imputed" if request.settings.missing == "impute" else "not imputed",
)


def as_run(fit: DailyCountResults | CityResults) -> Run:
    if isinstance(fit, DailyCountResults):
        return run_of(fit)
    failures = {city: DataError(reason) for city, reason in fit.failures.items()}
    return Run.of(fitted_of(next(iter(fit.values()))).request, {**fit, **failures})


def uncorrected(run: Run) -> Run:
    """Return the same model's run with the readings taken as true."""
    requests = {city: fit.request.with_error(0) for city, fit in run.fits.items()}
    found = fit_cities(requests, {city: each.model.data for city, each in run.results.items()})
    if found.problem:
        raise found.problem
    return replace(found, failures={**run.failures, **found.failures})


def ordered_runs(fits: Sequence[DailyCountResults | CityResults]) -> list[Run]:
    """Return the runs from the uncorrected one, which is made if need be, to the largest error."""
    runs = sorted(map(as_run, fits), key=lambda run: np.nan_to_num(run.fractions(), nan=1).max())
    first = runs[0].request.settings.arguments
    for run in runs[1:]:
        own = run.request.settings.arguments
        _refuse([name for name in own if name not in ABOUT_ERROR and own[name] != first[name]])
    if runs[0].corrected:
        runs.insert(0, uncorrected(runs[0]))
    return [replace(run, error=label) for run, label in zip(runs, _labels(runs), strict=True)]


def _labels(runs: Sequence[Run]) -> list[str]:
    labels = error_labels([run.request.settings.errors for run in runs])
    corrected = [run.request for run in runs if run.corrected]
    for index, run in enumerate(runs):
        request = run.request
        errors = [fit.request.settings.errors for fit in run.fits.values()]
        if (
            run.corrected
            and not request.settings.held_out
            and any(each != errors[0] for each in errors)
        ):
            labels[index] = (
                f"error fraction {span(run.fractions(), '{:.3g}'.format)} (differs by city)"
            )
        for words in _OTHER_WORDS if run.corrected else ():
            if len(set(map(words, corrected))) > 1:
                labels[index] += f", {words(request)}"
        if index and len({(each.request.cov_type, each.request.cov_lags) for each in runs}) > 1:
            labels[index] += f", {covariance_words(request.cov_type, request.cov_lags)}"
    return distinguished(labels)


def city_tables(runs: Sequence[Run]) -> dict[Hashable, pd.DataFrame]:
    """Return each city's table in date order, with the columns that any of its fits reads."""
    tables = {}
    for city in runs[0].results:
        columns: dict[str, pd.Series] = {}
        for model in (run.results[city].model for run in runs):
            table = columns_read(model)
            if not model.series:
                days = DailyTable(table, model.date)
                dates = days.calendar_index(days.days)
                table = table.iloc[days.order].assign(**{model.date: dates})
            own = {name: column.reset_index(drop=True) for name, column in table.items()}
            differing = [name for name in own if not _same(columns.get(name, own[name]), own[name])]
            _refuse([f"data ({listing(differing)})"] if differing else [])
            columns = own | columns
        tables[city] = pd.DataFrame(columns)
    return tables


def _same(one: pd.Series, other: pd.Series) -> bool:
    """Return whether two columns have the same values, whatever types storage has left them."""
    if one.equals(other):
        return True
    first, second = (
        each.astype(object).where(each.notna(), None).tolist() for each in (one, other)
    )
    return first == second or list(map(str, first)) == list(map(str, second))


def _refuse(differing: list[str]) -> None:
    """The report's table has a row for each error, so nothing else may differ between rows."""
    if differing:
        raise OptionError(
            "A report's fits may differ in their error, but not in formula or lags, nor in any "
            f"other setting. These differ in: {listing(differing)}. Give each its own report, "
            "or put outcomes, pollutants and lags together with tx.compare."
        )
