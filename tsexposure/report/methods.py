"""The methods paragraph of a daily analysis, made from its own settings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from tsexposure.core.effects import Effect
from tsexposure.formula.design import split_formula
from tsexposure.series.effects import responses
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.error.readings import predictor_terms
from tsexposure.series.error.scales import SCALES
from tsexposure.series.model import DailyCountModel
from tsexposure.series.results import DailyCountResults
from tsexposure.series.summary import (
    correlation_words,
    covariance_words,
    period_words,
)
from tsexposure.series.terms.lags import DistributedLag, constraint_words
from tsexposure.series.terms.shapes import LINE
from tsexposure.series.terms.term import ExposureTerm
from tsexposure.version import __version__

_CALIBRATED = (
    "The estimate was then calibrated by two-stage least squares, with the conditional mean as an "
    "instrument for the readings, so that it does not rest on the true level's distribution."
)


def daily_methods(result: DailyCountResults, effects: Sequence[Effect]) -> str:
    model: DailyCountModel = result.model
    exposures = list(dict.fromkeys(each.term for each in responses(result)))
    related = " and ".join(f"{term.pollutant} ({term.lag})" for term in exposures)
    counts, terms = split_formula(model.formula)
    kind = "quasi-Poisson regression"
    if model.strata:
        kind = "conditional quasi-Poisson regression, within strata of year, month and weekday"
    adjusted = "without other terms" if terms == "1" else f"adjusted for {terms}"
    sentences = [
        f"Daily counts ({counts}) on {result.nobs:,} days from {period_words(result.dates)} were "
        f"related to {related} by {kind}, {adjusted}"
        + (f", with the offset {model.offset}." if model.offset else ".")
    ]
    for term in exposures:
        sentences += _term_sentences(term, alone=len(exposures) == 1)
    if model.modifier:
        sentences.append(
            f"The effect was estimated in each group of {model.modifier}, whose main effect was "
            "among the terms."
        )
    sentences += _error_sentences(result, exposures)
    if personal := model.personal:
        given = ", ".join(
            f"{name.replace('_', ' ')} {value}" for name, value in vars(personal).items() if value
        )
        sentences.append(
            f"Personal exposure was a share of the ambient level ({given or 'all of it'})."
        )
    covariance = covariance_words(result.cov_type, result.cov_lags)
    if result.calibrated:
        covariance += ", with a term for the estimated calibration"
    elif result.error_fraction:
        covariance += ", with Liang and Liu's term for the estimated exposure model"
    increments = dict.fromkeys(replace(each, group="").increment for each in effects)
    sentences += [
        f"Relative risks are {'; and '.join(increments)}, with {100 * effects[0].level:g}% Wald "
        f"intervals (covariance: {covariance}).",
        f"The analysis used tsexposure {__version__}.",
    ]
    return " ".join(sentences)


def _term_sentences(term: ExposureTerm, alone: bool) -> list[str]:
    sentences = []
    if term.shape != LINE:
        sentences.append(f"The response to {term.pollutant} had {term.shape}.")
    if isinstance(term.lag, DistributedLag):
        words = constraint_words(term.lag)
        sentences.append(words if alone else f"For {term.pollutant}, {words[0].lower()}{words[1:]}")
    return sentences


def _error_sentences(result: DailyCountResults, terms: list[ExposureTerm]) -> list[str]:
    model: DailyCountModel = result.model
    errors = {name: error for name, error in model.errors.items() if error and error.corrects}
    if not errors:
        return ["The readings were taken as the true exposure."]
    lagged, alone = any(term.lag.last for term in terms), len(terms) == 1
    sentences = [
        _error_sentence(error, result.error_fractions[name], "" if alone else f" of {name}", lagged)
        for name, error in errors.items()
    ]
    error = next(iter(errors.values()))
    if not alone:
        sentences.append("The pollutants were modelled together, as a vector autoregression.")
        sentences += [
            f"The readings of {name} were taken as true."
            for name in model.exposures
            if name not in errors
        ]
    if len(errors) > 1:
        sentences.append(
            f"The errors' correlation was {correlation_words(model.error_correlation)}."
        )
    expansion = "its conditional means and covariances between days"
    if (
        alone
        and terms[0].places.size == 1
        and not terms[0].reach
        and terms[0].shape == LINE
        and error.scale == "log"
    ):
        expansion = f"{error.moments} {error.expansion} conditional moments"
    sentences.append(
        f"Risk was averaged over the true exposure given the whole series, using {expansion}."
    )
    if result.calibrated:
        sentences.append(_CALIBRATED)
    positive = "positive " if any(each.scale == "log" for each in errors.values()) else ""
    fate = "imputed from this model" if model.missing == "impute" else "left out"
    return [*sentences, f"Days without a {positive}reading were {fate}."]


def _error_sentence(error: MonitorError, fraction: float, whose: str, lagged: bool) -> str:
    terms = error.formula or "the same terms"
    if error.predictors:
        terms += " and " + ", ".join(predictor_terms(error))
    if error.formula is None and lagged:
        terms += " (with the confounders of the later days that a reading acts on)"
    readings = SCALES[error.scale].readings
    noise = "independent from day to day"
    if error.autocorrelation:
        noise = f"AR(1) with autocorrelation {error.autocorrelation:.2f}"
    if error.sites is not None:
        noise += f", with variance {error.variance:.3g} divided by the number of monitors reporting"
    signal = f"followed an autoregression of order {error.order}"
    if error.correlation == "banded":
        signal = f"was correlated up to lag {error.order}"
    return (
        f"To correct for monitor error, {readings}{whose} were regressed on {terms}, and "
        f"{fraction:.1%} of their residual variance was attributed to error, {noise}; the "
        f"remainder {signal}."
    )
