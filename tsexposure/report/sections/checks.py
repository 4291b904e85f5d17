"""A report's checks: of one fit, or of many side by side."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.errors import listing
from tsexposure.pooling.pool import pool
from tsexposure.pooling.refit import Fit, by_city
from tsexposure.present.effects import Effect, effect_columns
from tsexposure.present.tables import Table, percent_text
from tsexposure.report import estimates
from tsexposure.report.document import Part, Picture
from tsexposure.report.figures import daily as plots
from tsexposure.report.sections import verdicts
from tsexposure.report.sections.verdicts import Verdict
from tsexposure.series.results import DailyCountResults

_KINDS: dict[Any, str] = {"model": "Quasi-Poisson", "weave": "WEAVE", "spectral": "Spectral"}
_MOST_NAMED = 6


@dataclass(frozen=True)
class Checked:
    """One model under its ``smallest`` and its ``largest`` error.

    ``asked`` are the arguments of ``effect`` for the effect whose ``change`` is given in words.
    """

    outcome: str
    exposure: str
    change: str
    asked: dict[str, Any]
    smallest: Fit
    largest: Fit


def checks(models: Sequence[Checked], error: str, level: float, pooling: Any) -> list[Part]:
    """``error`` names the smallest error, under which all but the correction itself is checked."""
    found: dict[str, dict[str, Verdict]] = {}
    intervals = []
    for model in models:
        effects: dict[str, dict[Hashable, Effect]] = {kind: {} for kind in _KINDS}
        largest = by_city(model.largest)
        for city, result in by_city(model.smallest).items():
            name = _fit_name(model, city, alone=len(models) == 1)
            by_kind = {kind: result.with_cov(kind) for kind in _KINDS}
            for kind, each in by_kind.items():
                effects[kind][city] = each.effect(**model.asked, level=level)
            se = {kind: own[city].se for kind, own in effects.items()}
            for check, verdict in _verdicts(result, by_kind, se, largest.get(city)).items():
                found.setdefault(check, {})[name] = verdict
        intervals.append({kind: _together(own, level, pooling) for kind, own in effects.items()})
    return [_verdict_table(found, error), _interval_table(models, intervals, error)]


def _fit_name(model: Checked, city: Hashable, *, alone: bool) -> str:
    own = "" if alone else f"{model.outcome} on {model.exposure}"
    return " in ".join(part for part in (own, str(city)) if part)


def _verdicts(
    result: DailyCountResults,
    by_kind: dict[str, DailyCountResults],
    se: dict[str, float],
    corrected: DailyCountResults | None,
) -> dict[str, Verdict]:
    diagnostics = result.diagnostics()
    found = {
        "Dispersion": verdicts.dispersion(diagnostics),
        "Largest partial autocorrelation": verdicts.autocorrelation(result, diagnostics),
        "Largest deviance residual, in SDs": verdicts.extreme_days(result),
        "Most influential day, in standard errors": verdicts.influence(diagnostics),
        "Standard error over the quasi-Poisson one": verdicts.standard_errors(by_kind, se),
    }
    if corrected and corrected.error_fraction:
        found["Share of an effect recovered without calibration"] = verdicts.correction(corrected)
    return found


def _together(effects: dict[Hashable, Effect], level: float, pooling: Any) -> Effect:
    first, *others = effects.values()
    if not others:
        return first
    return pool(effects, method=pooling).effect(None if first.change else first.per, level=level)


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
    if len(found) > 5:
        caption += " The correction itself is checked under the largest error."
    return Table("checks", caption, estimates.without_repeats(shown, 1), pd.DataFrame(numbers))


def _lines(by_fit: dict[str, Verdict]) -> list[list[str]]:
    """One for each piece of advice, with the failures first."""
    alike: dict[tuple[bool, str], dict[str, Verdict]] = {}
    for name, verdict in by_fit.items():
        alike.setdefault((verdict.passed, verdict.advice), {})[name] = verdict
    lines = []
    for (passed, advice), own in sorted(alike.items(), key=lambda item: item[0][0]):
        first, *others = own.values()
        values = [each.value for each in own.values() if not np.isnan(each.value)]
        result = first.result
        if others and values and passed:
            result = estimates.span(values, "{:.2f}".format)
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
    models: Sequence[Checked], intervals: Sequence[dict[str, Effect]], error: str
) -> Table:
    like = max((own["model"] for own in intervals), key=lambda effect: effect.decimals)
    lines, numbers = [], []
    for model, own in zip(models, intervals, strict=True):
        line = {"Outcome": model.outcome, "Change in exposure": model.change}
        for kind, effect in own.items():
            limits = (percent_text(each, like) for each in (effect.lower, effect.upper))
            line[_KINDS[kind]] = f"{100 * effect.se:.{like.decimals - 1}f} ({' to '.join(limits)})"
            numbers.append(
                {"outcome": model.outcome, "change": model.change, "cov_type": kind}
                | effect_columns(effect)
            )
        lines.append(line)
    caption = (
        f"The standard error of the log relative risk, times 100, and the {100 * like.level:g}% "
        f"interval of the percent change, under three covariances ({error})."
    )
    footnote = (
        "The quasi-Poisson one is that of R's glm, and takes the days as independent. WEAVE allows "
        "for autocorrelation and for uneven variance. The spectral one allows for autocorrelation, "
        "also that which the trend has absorbed."
    )
    shown = estimates.without_repeats(pd.DataFrame(lines), 1)
    return Table("standard-errors", caption, shown, pd.DataFrame(numbers), footnote)


def residual_pictures(result: DailyCountResults, whose: str) -> list[Part]:
    """``whose`` names the fit."""
    return [
        Picture(
            "counts",
            f"Daily counts and the fitted means ({whose}).",
            partial(plots.plot_series, result),
        ),
        Picture(
            "residuals",
            f"Deviance residuals, scaled by the dispersion ({whose}). They should form an even "
            "band, with 95% of them between the dotted lines.",
            partial(plots.plot_residuals, result),
        ),
        Picture(
            "partial-autocorrelation",
            f"The residuals' partial autocorrelations ({whose}). The dotted lines bound noise.",
            partial(plots.plot_residual_acf, result, partial=True),
        ),
    ]
