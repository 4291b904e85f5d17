"""Cases that would not have occurred had the exposure never exceeded a reference level.

Each day's count is multiplied by 1 - R(capped exposure) / R(exposure): the backward perspective
of Gasparrini and Leone (2014), with the average risk R in place of exp(beta x).

That takes the true level's distribution from the exposure model. Where a fit does not rely on that
distribution, its cases do not either: they use an unbiased estimate of each day's excess.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.core.effects import critical_value
from tsexposure.errors import check_number
from tsexposure.series.error.cautions import MOST_NOT_POSITIVE
from tsexposure.series.error.levels import ExactLevel, UncertainLevel
from tsexposure.series.estimation import Estimate
from tsexposure.series.terms.exposure import Exposure

_MOST_CASES = 0.75


@dataclass(frozen=True, kw_only=True)
class Attributable:
    """Attributable ``cases`` and their ``fraction`` of the ``total`` on the days fitted."""

    cases: float
    cases_lower: float
    cases_upper: float
    total: float
    reference: float
    exposure: str
    lags: str
    level: float

    @property
    def fraction(self) -> float:
        return self.cases / self.total

    @property
    def fraction_lower(self) -> float:
        return self.cases_lower / self.total

    @property
    def fraction_upper(self) -> float:
        return self.cases_upper / self.total

    def __str__(self) -> str:
        return (
            f"{self.cases:,.0f} of {self.total:,.0f} cases ({100 * self.level:g}% CI "
            f"{self.cases_lower:,.0f} to {self.cases_upper:,.0f}), or {self.fraction:.2%} "
            f"({self.fraction_lower:.2%} to {self.fraction_upper:.2%}), are attributable to "
            f"{self.exposure} above {self.reference:g}, {self.lags}"
        )


def attributable(solved: Estimate, cov: Array, reference: float, level: float) -> Attributable:
    fit, term = solved.fit, solved.exposure.term
    lowest = -np.inf if solved.level.normal else min(np.nanmin(solved.level.mean), 0)
    reference = check_number("reference", reference, at_least=lowest)
    actual, capped = _compared(solved, reference)
    counts = fit.problem.counts

    def cases(beta: Array) -> tuple[float, Array]:
        high, low = actual.value(beta), capped.value(beta)
        remaining = counts * np.exp(low.log_risk - high.log_risk)
        return float(np.sum(counts - remaining)), remaining @ (high.by_effect - low.by_effect)

    # The limits of beta along the direction that moves the total. With one coefficient this is
    # the exact image of its interval, and it needs no random draws.
    estimate, slope = cases(solved.beta)
    spread = np.sqrt(max(slope @ cov @ slope, 0))
    shift = critical_value(level) * cov @ slope / (spread or 1)
    lower, upper = cases(solved.beta - shift)[0], cases(solved.beta + shift)[0]
    return Attributable(
        cases=estimate,
        cases_lower=lower,
        cases_upper=upper,
        total=float(counts.sum()),
        reference=reference,
        exposure=term.pollutant,
        lags=str(term.lag),
        level=level,
    )


def doubts(solved: Estimate) -> list[str]:
    """Why the cases may not be what they seem."""
    readings, found = solved.rows.readings, []
    negative = np.mean(readings.values[~np.isnan(readings.values)] < 0)
    if negative > MOST_NOT_POSITIVE:
        found.append(
            f"{negative:.0%} of the readings of {readings.name} are negative, as when a series is "
            "centred or detrended. The reference is then no concentration, and 0 is not clean "
            "air. For cases above a concentration, add the series' level back and refit."
        )
    share = solved.fit.problem.counts.sum() / np.nansum(solved.layout.counts)
    if share < _MOST_CASES:
        found.append(
            f"The days fitted hold {share:.0%} of the table's cases, and the attributable cases "
            "are of those days alone. For the whole period, apply their fraction."
        )
    return found


def _compared(solved: Estimate, reference: float) -> tuple[Exposure, Exposure]:
    """The exposure as it was, and as it would have been."""
    actual, level = solved.exposure, solved.level
    if isinstance(level, UncertainLevel) and (level.normal or solved.calibration):
        capped = ExactLevel(level.mean - level.unbiased_excess(reference))
        return replace(actual, ambient=ExactLevel(level.mean)), replace(actual, ambient=capped)
    return actual, replace(actual, ambient=level.capped(reference))
