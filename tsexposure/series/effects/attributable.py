"""Cases that would not have occurred had the exposure never exceeded a reference level.

Each day's count is multiplied by 1 - R(capped exposure) / R(exposure): the backward perspective
of Gasparrini and Leone (2014), with the average risk R in place of exp(beta x).

That takes the true level's distribution from the exposure model. Where a fit does not rely on that
distribution, its cases do not either: they use an unbiased estimate of each day's excess.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.core.hinges import Hinges
from tsexposure.errors import check_choice, check_number
from tsexposure.present.effects import critical_value
from tsexposure.present.notebook import one_row
from tsexposure.series.correction.kinds import CALIBRATED
from tsexposure.series.effects.fitted import Fitted
from tsexposure.series.error.levels import Level, Levels, UncertainLevel
from tsexposure.series.error.objections import MOST_NOT_POSITIVE
from tsexposure.series.estimation import Estimate
from tsexposure.series.terms.personal import PersonalFactor
from tsexposure.series.terms.term import ExposureTerm

_MOST_CASES = 0.75
SIDES = {"above": "above", "below": "below", "both": "above or below"}


@dataclass(frozen=True, kw_only=True)
class Attributable:
    """Attributable ``cases`` and their ``fraction`` of the ``total`` on the days fitted.

    ``table_total`` also has the cases on days that were dropped, and ``table_cases`` is the same
    fraction of those. Both are NaN in an object that was stored without them.
    """

    cases: float
    cases_lower: float
    cases_upper: float
    total: float
    reference: float
    exposure: str
    lags: str
    level: float
    side: str = "above"
    group: str = ""
    table_total: float = float("nan")

    @property
    def table_cases(self) -> float:
        """The ``fraction`` of all of the table's cases, which is what R's ``attrdl`` gives."""
        return self.fraction * self.table_total

    @property
    def fraction(self) -> float:
        """The attributable share of all cases on the days fitted."""
        return self.cases / self.total

    @property
    def fraction_lower(self) -> float:
        """The lower limit of its interval."""
        return self.cases_lower / self.total

    @property
    def fraction_upper(self) -> float:
        """The upper limit of its interval."""
        return self.cases_upper / self.total

    @property
    def _levels(self) -> str:
        return f"{self.exposure} {SIDES[self.side]} {self.reference:g}"

    def __str__(self) -> str:
        whole = ""
        if self.table_total > self.total + 0.5:
            whole = (
                f". Those are on the days fitted; the same share of the table's "
                f"{self.table_total:,.0f} cases is {self.table_cases:,.0f}"
            )
        return (
            f"{self.cases:,.0f} of {self.total:,.0f} cases ({100 * self.level:g}% CI "
            f"{self.cases_lower:,.0f} to {self.cases_upper:,.0f}), or {self.fraction:.2%} "
            f"({self.fraction_lower:.2%} to {self.fraction_upper:.2%}), are attributable to "
            f"{self._levels}, {self.lags}" + (f", {self.group}" if self.group else "") + whole
        )

    def _repr_html_(self) -> str:
        share = f"{self.fraction:.2%} ({self.fraction_lower:.2%} to {self.fraction_upper:.2%})"
        cells = {
            "Attributable to": ", ".join(filter(None, [self._levels, self.lags, self.group])),
            "Cases": f"{self.cases:,.0f} of {self.total:,.0f}",
            f"{100 * self.level:g}% CI": f"{self.cases_lower:,.0f} to {self.cases_upper:,.0f}",
            "Share": share,
        }
        if not np.isnan(self.table_total):
            cells["With the days dropped"] = f"{self.table_cases:,.0f} of {self.table_total:,.0f}"
        return one_row(cells)


class CasesAsked(NamedTuple):
    """Whose cases are wanted: a term's, on the days of one group or of all."""

    term: int
    group: int | None
    reference: float
    side: str


class Exposed(NamedTuple):
    """The ``counts`` of the rows fitted; each one's log risk less what it would have been, and its
    slopes, as a function of beta; and the cases in the rows that were dropped. Where monitors
    estimate how far the true levels exceed the reference, that adds a standard error to the
    cases."""

    counts: Array
    log_ratio: Callable[[Array], tuple[Array, Array]]
    dropped: float
    levels_se: float = 0
    levels_df: float = np.inf


def exposed(solved: Estimate, asked: CasesAsked) -> Exposed:
    counts, dropped = solved.fit.problem.counts, ~solved.selection.kept
    if asked.group is not None:
        counts = np.where(solved.exposure.groups == asked.group, counts, 0)
        dropped &= solved.rows.groups == asked.group
    return Exposed(counts, _log_ratio(solved, asked), np.nansum(solved.layout.counts[dropped]))


def excess_functions(term: ExposureTerm, reference: float, side: str) -> Hinges:
    sides = {"above": Hinges.above, "below": Hinges.below, "both": Hinges.relative_to}
    return sides[side](term.functions, reference)


def daily_excess(level: Level, personal: PersonalFactor | None, functions: Hinges) -> Array:
    """Return unbiased estimates of these functions (rows) of each calendar day's true level."""
    if isinstance(level, UncertainLevel):
        excess = level.unbiased(functions).value
        excess = np.where(np.isnan(excess), level.expected(functions).value, excess)
    else:
        excess = functions(level.mean)
    return excess * personal.mean if personal else excess


def check_asked(asked: CasesAsked, *, anywhere: bool) -> None:
    """Refuse an unknown side, or a reference below zero unless it may lie ``anywhere``."""
    check_choice("side", asked.side, SIDES)
    check_number("reference", asked.reference, at_least=-np.inf if anywhere else 0)


def attributable(rows: Exposed, fit: Fitted, asked: CasesAsked, level: float) -> Attributable:
    term, (counts, log_ratio, dropped, levels_se, levels_df) = fit.terms[asked.term], rows

    def cases(beta: Array) -> tuple[float, Array]:
        value, slopes = log_ratio(beta)
        remaining = counts * np.exp(-value)
        return float(np.sum(counts - remaining)), remaining @ slopes

    # The limits of beta along the direction that moves the total. With one coefficient this is
    # the exact image of its interval, and it needs no random draws.
    estimate, slope = cases(fit.beta)
    cov = fit.exposure_cov
    centre, variance = float(slope @ fit.beta), float(slope @ cov @ slope)
    lower, upper = (
        cases(fit.beta + (limit - centre) * cov @ slope / (variance or 1))[0]
        if np.isfinite(limit)
        else limit
        for limit in fit.freedom.limits(slope, centre, variance, level)
    )
    if margin := critical_value(level, levels_df) * levels_se:
        lower = estimate - float(np.hypot(estimate - lower, margin))
        upper = estimate + float(np.hypot(upper - estimate, margin))
    return Attributable(
        cases=estimate,
        cases_lower=lower,
        cases_upper=upper,
        total=float(counts.sum()),
        table_total=float(counts.sum() + dropped),
        reference=float(asked.reference),
        exposure=term.pollutant,
        lags=str(term.lag),
        level=level,
        side=asked.side,
        group="" if asked.group is None else term.group_words(term.groups[asked.group]),
    )


def doubts(solved: Estimate, term: int) -> list[str]:
    """Return why the cases may not be what they seem."""
    readings, found = solved.rows.readings[term], []
    negative = np.mean(readings.values[~np.isnan(readings.values)] < 0)
    if negative > MOST_NOT_POSITIVE and not solved.exposure.terms[term].curved:
        found.append(
            f"{negative:.0%} of the readings of {readings.name} are negative, as when a series is "
            "centred or detrended. The reference is then no concentration, and 0 is not clean "
            "air. For cases above a concentration, add the series' level back and refit."
        )
    share = solved.fit.problem.counts.sum() / np.nansum(solved.layout.counts)
    return found + few_cases(share)


def few_cases(share: float) -> list[str]:
    """Return a warning, if the rows fitted have only this share of the cases."""
    if share >= _MOST_CASES:
        return []
    return [
        f"The days fitted hold {share:.0%} of the table's cases, and the attributable cases are of "
        "those days alone. For the whole period, table_cases applies their fraction."
    ]


def _log_ratio(solved: Estimate, asked: CasesAsked) -> Callable[[Array], tuple[Array, Array]]:
    """Return each day's log risk less what it would have been, and its slopes, as a function of
    beta."""
    actual, (index, _, reference, side) = solved.exposure, asked
    term, level = actual.terms[index], actual.ambient.each[index]
    in_paper = len(actual.terms) == 1 and term.straight and side == "above"
    if in_paper and not (level.normal or solved.correction.label == CALIBRATED):
        capped = replace(actual, ambient=Levels((level.capped(reference),)))

        def of_average_risks(beta: Array) -> tuple[Array, Array]:
            high, low = actual.value(beta), capped.value(beta)
            return high.log_risk - low.log_risk, high.by_effect - low.by_effect

        return of_average_risks

    excess = daily_excess(level, actual.personal, excess_functions(term, reference, side))
    none = np.zeros(len(level.mean))
    columns = actual.sums.columns(
        [excess[each.function] if each.term == index else none for each in actual.sums.strands]
    )
    return lambda beta: (columns @ beta, columns)
