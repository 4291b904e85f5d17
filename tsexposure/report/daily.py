"""The report on a daily analysis, of one city or many."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from tsexposure.errors import OptionError, listing
from tsexposure.formula.design import split_formula
from tsexposure.multi.cities import CityResults
from tsexposure.multi.coefficients import METHODS
from tsexposure.multi.results import cities_text
from tsexposure.multi.sensitivity import Pooled, pool_each
from tsexposure.report import curves, plots
from tsexposure.report.methods import daily_methods
from tsexposure.report.page import Picture, picture, write_page
from tsexposure.series import tables
from tsexposure.series.effects import responses
from tsexposure.series.error.readings import predictor_terms
from tsexposure.series.error.scales import SCALES
from tsexposure.series.results import DailyCountResults
from tsexposure.series.sensitivity import Questions, says_which, sensitivity_table
from tsexposure.series.summary import (
    correlation_words,
    verdicts,
)
from tsexposure.series.terms.lags import DistributedLag
from tsexposure.series.terms.shapes import LINE

_SETTINGS = ("formula", "exposure", "lag", "shape", "modifier", "strata", "offset", "personal")
Tables = dict[str, pd.DataFrame]


def write_daily_report(
    path: Path,
    listed: Sequence[object],
    questions: Questions,
    pooling: str,
    moderators: Any,
    notes: Iterable[str],
) -> None:
    singles = [each for each in listed if isinstance(each, DailyCountResults)]
    cities = [each for each in listed if isinstance(each, CityResults)]
    examples = singles or [next(iter(each.values())) for each in cities]
    _require_one_model(examples, by_city=bool(cities))
    last, settings = examples[-1], _differing_settings(examples)
    correction = "not corrected for monitor error"
    if last.error_fraction:
        fractions = dict.fromkeys(f"{each:.3g}" for each in last.error_fractions.values())
        correction = f"corrected for an error fraction of {' and '.join(fractions)}"
    if singles:
        by_fit = [questions.rows(each) for each in singles]
        labels = [
            tables.labels(*each)
            for each in zip(by_fit, (fit.model for fit in singles), settings, strict=True)
        ]
        shown, pictures = _one_city(last, questions)
        told = [note for each in singles for note in each.notes]
        methods = daily_methods(last, [row["effect"] for row in by_fit[-1]])
    else:
        runs = pool_each(cities, pooling, moderators)
        by_fit = [run.rows(questions) for run in runs]
        labels = [
            run.labels(rows, words) for run, rows, words in zip(runs, by_fit, settings, strict=True)
        ]
        run, city = runs[-1], next(iter(runs[-1].fits))
        shown, pictures = _many_cities(run, questions)
        told = [note for each in runs for pooled in each.pools.values() for note in pooled.notes]
        told += [f"{name}: {note}" for name, result in run.fits.items() for note in result.notes]
        regressed = "" if moderators is None else ", and are given at the moderators' means"
        methods = (
            f"Each of {len(run.fits)} cities was analysed by itself, and their effects were pooled "
            f"by {METHODS[pooling]}{regressed}. For {city}, as an example: "
            + daily_methods(run.fits[city], [row["effect"] for row in by_fit[-1]])
        )
        if run.errors_differ:
            fractions_differ = run.fraction_words(last.model.exposures[0])
            correction = f"the cities' errors differ, with fractions of {fractions_differ}"

    rows = [row for each in by_fit for row in each]
    if len(by_fit) > 1:
        draw = partial(plots.plot_sensitivity, sensitivity_table(by_fit))
        pictures.insert(0, picture("The effect under each error fraction.", draw))
    effects = [row["effect"] for row in by_fit[-1]]
    heading = "Relative risks" if says_which(rows) else f"Relative risk {effects[0].increment}"
    lead = f"{effects[0]}; {correction}."
    if len(effects) > 1:
        lead = f"{correction.capitalize()}: {'. '.join(map(str, effects))}."
    write_page(
        path,
        title=f"{split_formula(last.model.formula)[0]} and {', '.join(last.model.exposures)}",
        lead=lead,
        tables={heading: tables.quotable(rows, [text for each in labels for text in each])} | shown,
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


def _differing_settings(fits: Sequence[DailyCountResults]) -> list[str]:
    """What each corrected fit assumes beside its fraction, if they do not all assume the same."""

    def words(fit: DailyCountResults) -> str:
        errors = [each for each in fit.model.errors.values() if each and each.corrects]
        parts = [each.scale for each in errors]
        parts += [
            f"autocorrelation {each.autocorrelation:.2f}" for each in errors if each.autocorrelation
        ]
        if len(errors) > 1 and fit.model.error_correlation:
            parts.append(f"correlation {correlation_words(fit.model.error_correlation)}")
        if fit.calibrated:
            parts.append("calibrated")
        return ", ".join(dict.fromkeys(parts))

    found = [words(fit) for fit in fits]
    return found if len(set(found) - {""}) > 1 else [""] * len(fits)


def _many_cities(run: Pooled, questions: Questions) -> tuple[Tables, list[Picture]]:
    shown, pictures = tables.details(run.responses, questions, {}), []
    for pooled, response in zip(run.pools.values(), run.responses, strict=True):
        asked: dict[str, Any] = questions.change(response).arguments | {"level": questions.level}
        which = f" for {response.title}" if len(run.pools) > 1 else ""
        own = cities_text(pooled.cities(**asked), pooled.effect(**asked), run.fits.by)
        shown[f"Cities{which}, at the last error fraction (I-squared {pooled.i2:.0%})"] = own
        if len(pooled.params) > len(pooled.between):
            slopes = pooled.tidy(level=questions.level).set_index("term").map("{:.3g}".format)
            shown[f"Moderators{which}: {pooled.moderation()}"] = slopes.reset_index()
        draw = partial(plots.plot_forest, pooled, **asked)
        caption = f"Each city's effect{which}, and the pooled effect."
        pictures.append(picture(caption, draw, plots.forest_size(len(own))))
        if response.term.curved:
            draw = partial(
                curves.plot_pooled_curve,
                pooled,
                reference=questions.reference,
                level=questions.level,
            )
            pictures.append(picture(f"The pooled curve{which}, over the cities' own.", draw))
    return shown, pictures


def _one_city(result: DailyCountResults, questions: Questions) -> tuple[Tables, list[Picture]]:
    listed = responses(result)
    shown = tables.details(listed, questions, {})
    if tests := verdicts(result):
        shown["Tests"] = pd.DataFrame(
            [each.rsplit(": ", 1) for each in tests], columns=["Hypothesis", "Result"]
        )
    drawings: dict[str, Callable[..., Any]] = {}
    for response in listed:
        of = f" of {response.title}" if len(listed) > 1 else ""
        asked: dict[str, Any] = response.which | {"level": questions.level}
        if response.term.shape != LINE:
            reference = questions.reference if response.term.curved else response.spread.low
            drawings[f"The curve{of}, over a rug of the readings."] = partial(
                curves.plot_curve, result, reference=reference, **asked
            )
        if isinstance(response.term.lag, DistributedLag):
            drawings[f"The effect{of} at each lag."] = partial(
                plots.plot_lags, result, **questions.change(response).arguments, **asked
            )
            if response.term.curved and response.term.reach:
                drawings[f"The effect{of} by level and lag."] = partial(
                    curves.plot_surface, result, reference=questions.reference, **response.which
                )
    drawings["Daily counts and the fitted means."] = partial(plots.plot_series, result)
    drawings["Autocorrelation left in the counts. Dotted lines bound noise."] = partial(
        plots.plot_residual_acf, result
    )
    for name in result.model.exposures:
        drawings |= _exposure_drawings(result, name)
    shown["Checks"] = _checks(result)
    return shown, [picture(caption, draw) for caption, draw in drawings.items()]


def _checks(result: DailyCountResults) -> pd.DataFrame:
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
    return pd.DataFrame({"Check": list(facts), "Result": list(facts.values())})


def _exposure_drawings(result: DailyCountResults, name: str) -> dict[str, Callable[..., Any]]:
    error, data = result.model.errors[name], result.model.data
    if not (error and error.corrects):
        return {}
    of = f" of {name}" if len(result.model.exposures) > 1 else ""
    drawings: dict[str, Callable[..., Any]] = {
        f"The first readings{of}, and the true level that they imply.": partial(
            plots.plot_exposure, result, exposure=name
        )
    }
    for term in predictor_terms(error):
        if term in data and data[term].dtype.kind in "iuf" and data[term].nunique() > 1:
            readings = SCALES[error.scale].readings.capitalize()
            drawings[f"{readings}{of} against {term}."] = partial(
                plots.plot_predictor, result, term, exposure=name
            )
    drawings[f"Autocorrelation in the exposure model{of}, which the correction uses."] = partial(
        plots.plot_exposure_acf, result, exposure=name
    )
    return drawings
