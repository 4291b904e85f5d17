"""What a fit says of its smooths: their freedom, their curves, and the check on a chosen trend."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.core.solver import solve
from tsexposure.errors import OptionError, TsExposureError, attempt, check_choice
from tsexposure.formula.calendar import trend_terms
from tsexposure.formula.design import Design
from tsexposure.formula.terms import YEAR
from tsexposure.present.effects import critical_value
from tsexposure.present.results import positions
from tsexposure.series.effects.fitted import Fitted, SmoothFit
from tsexposure.series.effects.response import main_contrasts
from tsexposure.series.effects.rows import Increments
from tsexposure.series.estimation import Estimate
from tsexposure.series.setup.layout import Layout

MOST_SHIFT = 0.5  # standard errors
_LEAST_A_YEAR, _LONG_GAP = 4, 45  # degrees of freedom; days
_GRID = 400
_FEW_EVENTS = 3  # in a stratum


def theta_notes(theta: float | None, events: float, strata: int) -> list[str]:
    if theta == np.inf:
        return [
            "The counts vary no more than Poisson counts do, so the negative binomial's theta is "
            "infinite, and the fit is Poisson's."
        ]
    if theta is None or events >= _FEW_EVENTS * strata:
        return []
    return [
        f"With {events / strata:.1f} events a stratum, the negative binomial's theta tends to be "
        "too large, by a fifth or more. That matters little to the effect."
    ]


def _trends(layout: Layout) -> dict[str, str]:
    """Return the smooths that are trends, each with its column."""
    design = layout.design
    trends = trend_terms(design, layout.rows.table) if design.smooths else []
    return {term: min(design.sources[term]) for term in trends if term in design.smooths}


def smooth_clocks(layout: Layout) -> list[str]:
    return list(_trends(layout).values())


def checked_smooths(solved: Estimate, fitted: Fitted) -> tuple[list[SmoothFit], list[str]]:
    """Return each smooth's freedom, and the notes on a trend that may leave confounding."""
    fit, layout, trends, smooths = solved.fit, solved.layout, _trends(solved.layout), []
    kept = [layout.terms[index] for index in fit.basis.kept]
    for term, lost in zip(layout.design.smooths, fit.df_penalised, strict=True):
        most = kept.count(term)
        smooths.append(SmoothFit(term, most - lost, most, trends.get(term)))
    notes = _stiff_trend(solved, [each for each in smooths if each.clock])
    chosen = [
        at for at, e in enumerate(smooths) if e.clock and layout.design.smooths[e.term].penalised
    ]
    if not (chosen and fit.problem.penalty):
        return smooths, notes
    free = fit.problem.penalty.with_weights(dict.fromkeys(chosen, 0))
    other = attempt(lambda: solve(replace(fit.problem, penalty=free)))
    term = smooths[chosen[0]].term
    if isinstance(other, TsExposureError):
        return smooths, [
            *notes,
            f"The trend {term} could not be checked without its penalty. {other}",
        ]
    beta = np.linalg.solve(solved.correction.matrix, other.beta)
    contrasts = main_contrasts(fitted.terms, fitted.spreads)
    se = np.sqrt(np.einsum("ij,ij->i", contrasts @ fitted.exposure_cov, contrasts))
    shifts = contrasts @ (beta - fitted.beta) / np.where(se > 0, se, np.inf)
    worst = int(np.abs(shifts).argmax())
    for at in chosen:
        smooths[at] = smooths[at]._replace(shift=float(shifts[worst]))
    if abs(shifts[worst]) > MOST_SHIFT:
        ours, theirs = (
            Increments(None, 0.95).effect(each.responses[worst])
            for each in (fitted, fitted.brief(beta=beta))
        )
        notes.append(
            f"With the trend unpenalised, the relative risk {ours.increment} moves by "
            f"{abs(shifts[worst]):.1f} standard errors, from {ours.ratio:.{ours.decimals}f} to "
            f"{theirs.ratio:.{ours.decimals}f}. Smoothness that is chosen to predict the counts "
            f"can leave confounding by season. Add fx=TRUE to {term}, and report that fit too."
        )
    return smooths, notes


def _stiff_trend(solved: Estimate, trends: list[SmoothFit]) -> list[str]:
    if not trends or solved.settings.strata in ("month", "month-weekday"):
        return []
    steps = np.diff(solved.days)
    years = (1 + np.where(steps > _LONG_GAP, 1, steps).sum()) / YEAR
    edf, trend = sum(each.edf for each in trends), trends[0]
    if edf >= _LEAST_A_YEAR * years:
        return []
    k = round(7 * years) + 1
    return [
        f"The trend {trend.term} has {edf / years:.1f} effective degrees of freedom a year. Under "
        f"{_LEAST_A_YEAR} may leave confounding by season, unless other terms cover it. For the "
        "usual "
        f'7, give it k={k}, bs="cr", fx=TRUE.'
    ]


def smooth_curve(
    design: Design, dates: str | None, params: pd.Series, cov: Array, term: str | None, level: float
) -> pd.DataFrame:
    """Return one smooth over the values that were fitted, less its mean on those. ``dates`` names
    any column of dates."""
    smooths = design.smooths
    if not smooths:
        raise OptionError("This model's formula has no s().")
    if term is None and len(smooths) == 1:
        (term,) = smooths
    by_column = {design.factors[code].first_argument: code for code in smooths}
    term = by_column.get(term or "", term)
    check_choice("term", term, smooths)
    assert term is not None
    own = smooths[term]
    assert own.basis is not None
    values = np.linspace(own.basis.low, own.basis.high, max(_GRID, 6 * own.k))
    names = np.array(design.names)[design.positions([term])]
    kept = np.isin(names, params.index)
    columns = (own.basis(values) - own.means)[:, kept]
    at = positions(list(params.index), names[kept])
    estimate = columns @ params.to_numpy()[at]
    se = np.sqrt(np.maximum(np.einsum("ij,ij->i", columns @ cov[np.ix_(at, at)], columns), 0))
    margin = critical_value(level) * se
    found = pd.DataFrame(
        {"value": values, "estimate": estimate, "se": se, "ratio": np.exp(estimate)}
    )
    found = found.assign(lower=np.exp(estimate - margin), upper=np.exp(estimate + margin))
    found.attrs = {"term": term, "variable": design.factors[term].first_argument}
    if found.attrs["variable"] == dates:
        found["value"] = pd.to_datetime(values, unit="D")
    return found
