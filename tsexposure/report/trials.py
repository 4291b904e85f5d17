"""One daily model under several errors, for one city or for many pooled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from tsexposure.errors import OptionError, listing
from tsexposure.pooling.cities import CityResults
from tsexposure.pooling.refit import Fit, by_city, refit, without_error
from tsexposure.pooling.sensitivity import Pooled, pool_each
from tsexposure.report.requests import Requests
from tsexposure.series.effects.contrasts import responses
from tsexposure.series.effects.response import Response
from tsexposure.series.error.labels import UNCORRECTED, error_labels
from tsexposure.series.results import DailyCountResults
from tsexposure.series.sensitivity import Questions, Row
from tsexposure.series.summary import correlation_words, covariance_words

_SETTINGS = ("formula", "exposure", "lag", "shape", "modifier", "strata", "offset", "personal")


@dataclass(frozen=True)
class Trial:
    """``error`` names it. With cities, ``fit`` has those that every trial has."""

    error: str
    fit: Fit
    pooled: Pooled | None

    @property
    def example(self) -> DailyCountResults:
        return _example(self.fit)

    @cached_property
    def responses(self) -> list[Response]:
        return self.pooled.responses if self.pooled else responses(self.example)

    def rows(self, questions: Questions) -> list[Row]:
        rows = self.pooled.rows(questions) if self.pooled else questions.rows(self.example)
        if not self.pooled:  # that a pollutant is exact is in the error's name, and is no warning
            rows = [row | {"note": " ".join(self.example.warnings)} for row in rows]
        return [row | {"error": self.error} for row in rows]


def _example(fit: Fit) -> DailyCountResults:
    return next(iter(by_city(fit).values()))


def _largest_fraction(fit: Fit) -> float:
    return max(each.error_fraction for each in by_city(fit).values())


def ordered_trials(fits: Sequence[Fit], requests: Requests) -> list[Trial]:
    """From the uncorrected fit, which is made if it is not among them, to the largest error."""
    _require_one_model([_example(fit) for fit in fits], isinstance(fits[0], CityResults))
    fits = sorted(fits, key=_largest_fraction)
    if _largest_fraction(fits[0]):
        fits.insert(0, refit(fits[0], without_error))
    return as_trials(dict(zip(_labels(fits), fits, strict=True)), requests)


def as_trials(fits: dict[str, Fit], requests: Requests) -> list[Trial]:
    cities = [fit for fit in fits.values() if isinstance(fit, CityResults)]
    if not cities:
        return [Trial(error, fit, None) for error, fit in fits.items()]
    runs = pool_each(cities, requests.pooling, requests.moderators)
    return [Trial(error, run.fits, run) for error, run in zip(fits, runs, strict=True)]


def _labels(fits: Sequence[Fit]) -> list[str]:
    examples = [_example(fit) for fit in fits]
    labels = error_labels([each.model.errors for each in examples])
    for index, fit in enumerate(fits):
        first, *others = (each.model.errors for each in by_city(fit).values())
        if any(each != first for each in others):
            fractions = [each.error_fraction for each in by_city(fit).values()]
            labels[index] = (
                f"error fraction {min(fractions):.3g} to {max(fractions):.3g} (differs by city)"
            )
    corrected = [index for index, label in enumerate(labels) if label != UNCORRECTED]
    for words in (_correlation, _imputation):
        if len({words(examples[index]) for index in corrected}) > 1:
            for index in corrected:
                labels[index] += f", {words(examples[index])}"
    if len({each.cov_type for each in examples}) > 1:
        for index, each in enumerate(examples):
            if index:
                labels[index] += f", {covariance_words(each.cov_type, None)}"
    return [
        f"{label} (fit {index + 1})" if label in labels[:index] else label
        for index, label in enumerate(labels)
    ]


def _correlation(result: DailyCountResults) -> str:
    return f"correlation {correlation_words(result.model.error_correlation)}"


def _imputation(result: DailyCountResults) -> str:
    return "imputed" if result.model.missing == "impute" else "not imputed"


def _require_one_model(fits: Sequence[DailyCountResults], by_city: bool) -> None:
    """The report's table has a row for each error, so nothing else may differ between rows."""

    def counts(fit: DailyCountResults) -> pd.Series:
        # A suppressed count's conditional mean is fractional, and differs from fit to fit.
        return pd.Series(fit.counts.where(fit.counts % 1 == 0).to_numpy(), fit.dates.to_numpy())

    first: Any = fits[0]
    for fit in fits[1:]:
        differing = [
            name for name in _SETTINGS if getattr(fit.model, name) != getattr(first.model, name)
        ]
        # With cities, these examples need not be of the same city.
        same_rows = len(fit.model.data) == len(first.model.data)
        if not by_city and not (same_rows and (counts(fit) - counts(first)).fillna(0).eq(0).all()):
            differing.append("data")
        if differing:
            raise OptionError(
                "A report's fits may differ in their error, but not in formula or lags, nor in any "
                f"other setting. These differ in: {listing(differing)}. Give each its own report, "
                "or put outcomes, pollutants and lags together with tx.compare."
            )
