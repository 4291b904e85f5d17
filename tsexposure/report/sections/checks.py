"""A report's checks: of one fit, or of many side by side."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.comparison.results import row_words
from tsexposure.errors import listing
from tsexposure.pooling.results import PooledResults
from tsexposure.pooling.runs import PooledRun, pool_runs
from tsexposure.present.effects import Effect, effect_columns
from tsexposure.present.tables import Table, percent_text, pvalue_text, span
from tsexposure.report.analysis import Analysis, MainModel
from tsexposure.report.document import Part, Picture
from tsexposure.report.entries import Entry, error_headings, grouped, without_repeats
from tsexposure.report.figures import daily as plots
from tsexposure.report.sections import verdicts
from tsexposure.report.sections.verdicts import Verdict
from tsexposure.series.effects.account import Account
from tsexposure.series.effects.fitted import Fitted
from tsexposure.series.error.readings import predictor_terms
from tsexposure.series.error.scales import SCALES
from tsexposure.series.results import DailyCountResults, fitted_of
from tsexposure.series.runs import Run
from tsexposure.series.summary import how_often

_KINDS: dict[Any, str] = {"model": "Quasi-Poisson", "weave": "WEAVE", "spectral": "Spectral"}
_STACKED_KINDS: dict[Any, str] = {"model": "Quasi-Poisson", None: "Clustered"}  # None: the default
_MOST_NAMED = 6


def checks(analysis: Analysis) -> tuple[list[Part], list[str]]:
    """Return the checks of each main model's first effect, under the smallest error, and the
    names of those that failed. Cities are many, so with them each outcome is checked on its first
    pollutant alone."""
    fitted = [entry for model in analysis.models for entry in model.entries if entry.row.fitted]
    if not fitted:
        return [], []
    error, by, plan = next(iter(error_headings(fitted))), analysis.stage.by, analysis.plan
    models = [model for model in analysis.models if error in model.errors]
    leading = [own[0] for own in grouped(models, lambda model: model.entries[0].outcome)]
    models = leading if by else models
    found: dict[str, dict[str, Verdict]] = {}
    intervals, pools = [], []
    for model in models:
        entry = _checked(model, error)
        whose = f"{entry.outcome} on {entry.text('exposure')}" if len(models) > 1 else ""
        effects, own = _check(model, entry, whose, found)
        intervals.append((entry, effects))
        pools += [(entry, own)] * analysis.pooled
    pictures: list[Part] = []
    for model in [] if by else leading:
        whose = row_words(_checked(model, error).row) if plan else error
        pictures += _residual_pictures(model.run(error).example, whose)
        if not (plan or analysis.account.series):
            pictures += _exposure_pictures(model.runs[-1].example, model.errors[-1])
    if plan:
        error = f"{plan.lag_labels()[0]}, {error}"
        if len(models) == 1:
            error = f"{entry.outcome} on {entry.text('exposure')}, {error}"
    failed = []
    for check, by_fit in found.items():
        if count := sum(not each.passed for each in by_fit.values()):
            name = check[0].lower() + check[1:].partition(", ")[0]
            failed.append(name + f", in {count:,} of {len(by_fit):,} fits" * (len(by_fit) > 1))
    return [
        _verdict_table(found, error),
        _interval_table(intervals, error, analysis.account),
        *([_heterogeneity_table(pools, error, analysis.account)] if pools else []),
        *pictures,
    ], failed


def _usual(negative_binomial: bool) -> str:
    return "negative binomial" if negative_binomial else "quasi-Poisson"


def _headings(account: Account) -> dict[Any, str]:
    kinds = _STACKED_KINDS if account.series else _KINDS
    return kinds | ({"model": "Negative binomial"} if account.theta else {})


def _checked(model: MainModel, error: str) -> Entry:
    return next(entry for entry in model.entries if entry.row.error == error)


def _check(
    model: MainModel, entry: Entry, whose: str, found: dict[str, dict[str, Verdict]]
) -> tuple[dict[str, Effect], dict[str, PooledResults]]:
    """Add each city's verdicts to ``found``, and return the entry's effect under each covariance,
    pooled just as the entry is; and those poolings."""
    row, largest = entry.row, model.run(model.errors[-1])
    run = model.run(row.error)
    kinds = _STACKED_KINDS if run.request.settings.series else _KINDS
    fits: dict[str, dict[Any, Fitted]] = {kind: {} for kind in kinds}
    for city, result in run.results.items():
        by_kind = {kind: result.with_cov(kind) for kind in kinds}
        for kind, each in by_kind.items():
            fits[kind][city] = fitted_of(each).brief()
        if row.cities and city not in row.cities:  # which lacks the entry's group
            continue
        responses = {
            kind: own[city].response(row.exposure, row.group) for kind, own in fits.items()
        }
        se = {kind: model.increments.effect(each).se for kind, each in responses.items()}
        name = " in ".join(part for part in (whose, str(city)) if part)
        for check, verdict in _verdicts(result, by_kind, se, largest.results.get(city)).items():
            found.setdefault(check, {})[name] = verdict
    effects, pools = {}, {}
    for kind, own in fits.items():
        (again,) = pool_runs(model.stage, [Run(run.request, own, results=run.results)])
        rows = again.rows(model.increments)
        index = [(each.exposure, each.group) for each in rows].index((row.exposure, row.group))
        effects[kind] = rows[index].effect
        if isinstance(again, PooledRun):
            pools[kind] = again.pools[index]
    return effects, pools


def _heterogeneity_table(
    pools: Sequence[tuple[Entry, dict[str, PooledResults]]], error: str, account: Account
) -> Table:
    kinds, lines, numbers = _headings(account), [], []
    for entry, own in pools:
        lines.append({"Outcome": entry.outcome, "Change in exposure": entry.change})
        for kind, each in own.items():
            lines[-1][kinds[kind]] = f"{each.q:.1f} ({pvalue_text(each.q_pvalue)}); {each.i2:.0%}"
            numbers.append(
                {"outcome": entry.outcome, "change": entry.change, "cov_type": kind or "default"}
                | {name: getattr(each, name) for name in ("q", "q_df", "q_pvalue", "i2")}
            )
    caption = f"Cochran's Q with its p-value, and I-squared, under the same covariances ({error})."
    footnote = (
        "Trust the spectral one. With a spiky exposure WEAVE finds differences between cities that "
        "are not there, and with autocorrelated counts so does the quasi-Poisson one."
    ) * (not account.series)
    shown = without_repeats(pd.DataFrame(lines), 1)
    return Table("heterogeneity", caption, shown, pd.DataFrame(numbers), footnote)


def _verdicts(
    result: DailyCountResults,
    by_kind: dict[str, DailyCountResults],
    se: dict[str, float],
    largest: DailyCountResults | None,
) -> dict[str, Verdict]:
    diagnostics, period = result.diagnostics(), fitted_of(result).period
    if diagnostics.series is not None:
        return verdicts.of_many_series(result, diagnostics, se)
    found = {
        "Dispersion": verdicts.dispersion(diagnostics),
        "Largest partial autocorrelation": verdicts.autocorrelation(result, diagnostics),
        "Largest deviance residual, in SDs": verdicts.extreme_days(result),
        f"Most influential {period}, in standard errors": verdicts.influence(diagnostics, period),
        f"Standard error over the {_usual(bool(result.theta))} one": verdicts.standard_errors(
            by_kind, se
        ),
    }
    for shift in [each.shift for each in fitted_of(result).smooths if each.shift is not None][:1]:
        found["Move with the trend unpenalised, in standard errors"] = verdicts.chosen_trend(shift)
    if largest and largest.corrected:
        found["Share of an effect recovered without calibration"] = verdicts.correction(largest)
    return found


def _verdict_table(found: dict[str, dict[str, Verdict]], error: str) -> Table:
    lines, numbers = [], []
    for check, by_fit in found.items():
        lines += [[check, *line] for line in _lines(by_fit)]
        numbers += [
            {"check": check, "fit": name, **verdict._asdict()} for name, verdict in by_fit.items()
        ]
    headings = ["Check", "Fits", "Result", "Verdict", "What it means, and what to do"]
    shown, fits = pd.DataFrame(lines, columns=headings), len(next(iter(found.values())))
    if fits == 1:
        shown = shown.drop(columns="Fits")
    whose = "the fit" if fits == 1 else f"{fits:,} fits"
    caption = f"Checks of {whose} ({error})."
    if any("calibration" in check for check in found):
        caption += " The correction itself is checked under the largest error."
    return Table("checks", caption, without_repeats(shown, 1), pd.DataFrame(numbers))


def _lines(by_fit: dict[str, Verdict]) -> list[list[str]]:
    """Return one line for each piece of advice, with the failures first."""
    alike: dict[tuple[bool, str], dict[str, Verdict]] = {}
    for name, verdict in by_fit.items():
        alike.setdefault((verdict.passed, verdict.advice), {})[name] = verdict
    lines = []
    for (passed, advice), own in sorted(alike.items(), key=lambda item: item[0][0]):
        first, *others = own.values()
        values = [each.value for each in own.values() if not np.isnan(each.value)]
        result = first.result
        if others and values and passed:
            result = span(values, "{:.2f}".format)
        elif others and values:
            usual = np.median([each.value for each in by_fit.values() if each.passed] or [0])
            result = (
                f"At worst {max(own.values(), key=lambda each: abs(each.value - usual)).result}"
            )
        which = listing(own, _MOST_NAMED)
        if len(own) == len(by_fit) or passed:
            which = f"{len(own):,} of {len(by_fit):,}"
        lines.append([which, result, "Passed" if passed else "Look into it", advice])
    return lines


def _interval_table(
    intervals: Sequence[tuple[Entry, dict[str, Effect]]], error: str, account: Account
) -> Table:
    kinds, period = _headings(account), account.period
    like = intervals[0][0].style.like
    lines, numbers = [], []
    for entry, own in intervals:
        line = {"Outcome": entry.outcome, "Change in exposure": entry.change}
        for kind, effect in own.items():
            limits = (percent_text(each, like) for each in (effect.lower, effect.upper))
            line[kinds[kind]] = f"{100 * effect.se:.{like.decimals - 1}f} ({' to '.join(limits)})"
            numbers.append(
                {"outcome": entry.outcome, "change": entry.change, "cov_type": kind or "default"}
                | effect_columns(effect)
            )
        lines.append(line)
    caption = (
        f"The standard error of the log relative risk, times 100, and the {100 * like.level:g}% "
        f"interval of the percent change, under "
        f"{'two' if account.series else 'three'} covariances ({error})."
    )
    footnote = (
        f"The quasi-Poisson one is that of R's glm, and takes the {period}s as independent. WEAVE "
        "allows for autocorrelation and for uneven variance. The spectral one allows for "
        "autocorrelation, also that which the trend has absorbed."
    )
    if account.series:
        footnote = (
            "The quasi-Poisson one is that of R's gnm or, with the dispersion fixed at 1, of "
            "clogit. It takes the rows as independent. The clustered one is the default, and with "
            "dates allows for epidemics and weather that the series share."
        )
    if account.theta or account.edf:
        rest = footnote.partition(". ")[2].removeprefix("It takes the rows as independent. ")
        footnote = (
            f"The {_usual(bool(account.theta))} one is that of R's "
            f"{'gam' if account.edf or account.series else 'glm.nb'}, and takes the "
            f"{account.row}s as independent. {rest}"
        )
    shown = without_repeats(pd.DataFrame(lines), 1)
    return Table("standard-errors", caption, shown, pd.DataFrame(numbers), footnote)


def _residual_pictures(result: DailyCountResults, whose: str) -> list[Part]:
    if not fitted_of(result).dates[0]:
        return []
    kind = "Deviance residuals"
    if result.model.series:
        kind, whose = "Pearson residuals", f"summed over the series; {whose}"
    return [
        Picture(
            "counts",
            f"{how_often(fitted_of(result).period)} counts and the fitted means ({whose}).",
            partial(plots.plot_series, result),
        ),
        Picture(
            "residuals",
            f"{kind}, scaled by the dispersion ({whose}). They should form an even band, with 95% "
            "of them between the dotted lines.",
            partial(plots.plot_residuals, result),
        ),
        Picture(
            "partial-autocorrelation",
            f"The residuals' partial autocorrelations ({whose}). The dotted lines bound noise."
            + " Strata by weekday make those at whole weeks negative."
            * fitted_of(result).by_weekday,
            partial(plots.plot_residual_acf, result, partial=True),
        ),
    ]


def _exposure_pictures(result: DailyCountResults, whose: str) -> list[Part]:
    """Return the pictures of the exposure model. ``whose`` names the fit."""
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
