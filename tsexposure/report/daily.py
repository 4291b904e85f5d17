"""The report on a daily analysis, of one city or many."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path

import pandas as pd

from tsexposure.core.effects import increment
from tsexposure.core.tables import ratio_columns
from tsexposure.errors import OptionError, listing
from tsexposure.formula.design import split_formula
from tsexposure.multi.cities import CityResults
from tsexposure.multi.pooling import METHODS, cities_text
from tsexposure.multi.sensitivity import pool_each
from tsexposure.report import plots
from tsexposure.report.page import Picture, picture, write_page
from tsexposure.series.error.readings import predictor_terms
from tsexposure.series.error.scales import SCALES
from tsexposure.series.model import DailyCountModel
from tsexposure.series.results import DailyCountResults
from tsexposure.series.sensitivity import fraction_words, quotable, result_row
from tsexposure.series.summary import assumption_words, covariance_words, period_words
from tsexposure.series.terms.lags import DistributedLag, constraint_words
from tsexposure.version import __version__

_SETTINGS = ("formula", "exposure", "lag", "strata", "offset", "personal")
_CALIBRATED = (
    "The estimate was then calibrated by two-stage least squares, with the conditional mean as an "
    "instrument for the readings, so that it does not rest on the true level's distribution."
)


def write_daily_report(
    path: Path,
    listed: Sequence[object],
    per: float | str,
    level: float,
    pooling: str,
    notes: Iterable[str],
) -> None:
    singles = [each for each in listed if isinstance(each, DailyCountResults)]
    cities = [each for each in listed if isinstance(each, CityResults)]
    examples = singles or [next(iter(each.values())) for each in cities]
    _require_one_model(examples, by_city=bool(cities))
    last = examples[-1]
    if singles:
        per = singles[0].effect(per).per
        effect = last.effect(per, level=level)
        table = pd.DataFrame(result_row(each, per, level) for each in singles)
        labels = _labels(singles)
        tables, pictures = _one_city(singles[-1], per, level)
        told = [note for each in singles for note in each.notes]
        methods = daily_methods(last, per, level)
    else:
        per, runs = increment(per, None), pool_each(cities, pooling)
        pools = [run.pooled for run in runs]
        effect, own = pools[-1].effect(per, level=level), pools[-1].cities(per, level=level)
        table = pd.DataFrame(run.row(per, level) for run in runs)
        labels = [
            run.label if run.errors_differ else label
            for run, label in zip(runs, _labels(examples), strict=True)
        ]
        shown = cities_text(own, effect, cities[-1].by)
        tables = {f"Cities, at the last error fraction (I-squared {pools[-1].i2:.0%})": shown}
        draw = partial(plots.plot_forest, pools[-1], per=per, level=level)
        pictures = [
            picture("Each city's effect, and the pooled effect.", draw, plots.forest_size(len(own)))
        ]
        told = [note for each in pools for note in each.notes]
        told += [
            f"{city}: {note}" for city, result in runs[-1].fits.items() for note in result.notes
        ]
        methods = (
            f"Each of {len(own)} cities was analysed by itself, and their effects were pooled by "
            f"{METHODS[pooling]}. For {next(iter(cities[-1]))}, as an example: "
            + daily_methods(last, per, level)
        )

    if len(table) > 1:
        caption = "The effect under each error fraction."
        pictures.insert(0, picture(caption, partial(plots.plot_sensitivity, table)))
    correction = f"corrected for an error fraction of {last.error_fraction:.3g}"
    if not last.error_fraction:
        correction = "not corrected for monitor error"
    if cities and runs[-1].errors_differ:
        correction = f"the cities' errors differ, with fractions of {runs[-1].fraction_words}"
    write_page(
        path,
        title=f"{split_formula(last.model.formula)[0]} and {last.model.exposure}",
        lead=f"{effect}; {correction}.",
        tables={f"Relative risk {effect.increment}": quotable(table, effect, labels)} | tables,
        methods=methods,
        pictures=pictures,
        notes=[*notes, *told],
    )


def _require_one_model(fits: Sequence[DailyCountResults], by_city: bool) -> None:
    """The report's table has a row for each error, so nothing else may differ between rows."""

    def counts(fit: DailyCountResults) -> pd.Series:
        return pd.Series(fit.counts.to_numpy(), fit.dates.to_numpy())

    first = fits[0]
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
                f"other setting. These differ in: {listing(differing)}. Give each its own report."
            )


def _labels(fits: Sequence[DailyCountResults]) -> list[str]:
    errors = [fit.model.error for fit in fits]
    in_full = len({assumption_words(each) for each in errors if each and each.corrects}) > 1
    return [
        fraction_words(fit.error_fraction, error, fit.model.personal is not None, in_full=in_full)
        for fit, error in zip(fits, errors, strict=True)
    ]


def _one_city(
    result: DailyCountResults, per: float, level: float
) -> tuple[dict[str, pd.DataFrame], list[Picture]]:
    model: DailyCountModel = result.model
    checks = result.diagnostics()
    last = checks.counts.iloc[-1]
    facts = {
        "Dispersion": f"{checks.dispersion:.3f}",
        f"Ljung-Box to lag {last.lag:.0f}": f"{last.ljung_box:.1f} (p = {last.pvalue:.3g})",
        "Most influential day": "{date}, by {dfbetas:+.2f} standard errors".format(
            date=checks.influence["date"].head(1).astype(str).item(),
            dfbetas=checks.influence["dfbetas"].iloc[0],
        ),
    }
    if checks.calibration is not None:
        facts["Share of an effect recovered without calibration"] = f"{checks.calibration:.0%}"
    tables = {"Checks": pd.DataFrame({"Check": list(facts), "Result": list(facts.values())})}
    drawings = {"Daily counts and the fitted means.": partial(plots.plot_series, result)}
    if isinstance(model.lag, DistributedLag):
        by_lag = result.lag_effects(per, level=level)
        columns = {"Lag": by_lag["lag"]} | ratio_columns(by_lag, result.effect(per, level=level))
        tables = {"By lag": pd.DataFrame(columns)} | tables
        drawings["The effect at each lag."] = partial(plots.plot_lags, result, per=per, level=level)
    drawings["Autocorrelation left in the counts. Dotted lines bound noise."] = partial(
        plots.plot_residual_acf, result
    )
    if model.error and result.error_fraction:
        drawings["The first readings, and the true level that they imply."] = partial(
            plots.plot_exposure, result
        )
        data = model.data
        for name in predictor_terms(model.error):
            if name in data and data[name].dtype.kind in "iuf" and data[name].nunique() > 1:
                readings = SCALES[model.error.scale].readings.capitalize()
                drawings[f"{readings} against {name}."] = partial(
                    plots.plot_predictor, result, name
                )
        drawings["Autocorrelation in the exposure model, which the correction uses."] = partial(
            plots.plot_exposure_acf, result
        )
    return tables, [picture(caption, draw) for caption, draw in drawings.items()]


def daily_methods(result: DailyCountResults, per: float | str, level: float) -> str:
    model: DailyCountModel = result.model
    effect = result.effect(per, level=level)
    counts, terms = split_formula(model.formula)
    kind = "quasi-Poisson regression"
    if model.strata:
        kind = "conditional quasi-Poisson regression, within strata of year, month and weekday"
    adjusted = "without other terms" if terms == "1" else f"adjusted for {terms}"
    sentences = [
        f"Daily counts ({counts}) on {result.nobs:,} days from {period_words(result.dates)} were "
        f"related to {model.exposure} ({model.lag}) by {kind}, {adjusted}"
        + (f", with the offset {model.offset}." if model.offset else ".")
    ]
    if isinstance(model.lag, DistributedLag):
        sentences.append(constraint_words(model.lag))
    sentences += _error_sentences(result)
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
    sentences += [
        f"Relative risks are {effect.increment}, with {100 * level:g}% Wald intervals (covariance: "
        f"{covariance}).",
        f"The analysis used tsexposure {__version__}.",
    ]
    return " ".join(sentences)


def _error_sentences(result: DailyCountResults) -> list[str]:
    model: DailyCountModel = result.model
    error = model.error
    if error is None or not error.corrects:
        return ["The readings were taken as the true exposure."]
    terms = error.formula or "the same terms"
    if error.predictors:
        terms += " and " + ", ".join(predictor_terms(error))
    if error.formula is None and model.lag.last:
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
    expansion = f"{error.moments} {error.expansion} conditional moments"
    if len(model.lag.lags) > 1 or error.scale == "additive":
        expansion = "its conditional means and covariances between days"
    return [
        f"To correct for monitor error, {readings} were regressed on {terms}, and "
        f"{result.error_fraction:.1%} of their residual variance was attributed to error, {noise}; "
        f"the remainder {signal}.",
        f"Risk was averaged over the true exposure given the whole series, using {expansion}.",
        *([_CALIBRATED] if result.calibrated else []),
        f"Days without a {'positive ' if error.scale == 'log' else ''}reading were "
        + ("imputed from this model." if model.missing == "impute" else "left out."),
    ]
