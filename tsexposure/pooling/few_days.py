"""What goes wrong in a pooling when each city's estimate rests on few events or few days.

With a right-skewed exposure, a place whose estimate is high by chance also gets a smaller variance,
and so more weight. More places do not shrink that bias, but they do shrink the standard error.
And a sandwich from few days is noisy and too small, which passes for heterogeneity.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.core.covariance import SANDWICHES
from tsexposure.core.risk import KnownRisk
from tsexposure.core.solver import Problem, solve
from tsexposure.errors import ConvergenceError
from tsexposure.series.effects.fitted import Fitted, Spikes
from tsexposure.series.estimation import Estimate
from tsexposure.series.saved import SavedFit
from tsexposure.series.terms.term import places

MOST_BIAS = 0.3  # of the pooled standard error
_SETTLED, _MOST_ROUNDS = 1e-6, 30  # a step's squared length, in standard errors


def sparse_bias(spikes: Sequence[Spikes | None], se: Array, between: float, shares: Array) -> float:
    """Return the pooled effect's bias: sum(w (w v - 1/2) phi K / I^2) / sum(w), where v is a city's
    variance and w its weight. ``shares`` are the weights over their sum."""
    skews = np.array([each.skew if each else 0 for each in spikes])
    return float(shares @ ((se**2 / (se**2 + between) - 0.5) * skews * se))


def has_remedy(fit: Fitted) -> bool:
    """Return whether it is an uncorrected fit of straight lines, with strata."""
    settings = fit.request.settings
    plain = not (fit.corrected or fit.suppressed or fit.stacked or settings.personal)
    plain &= not (fit.smooths or fit.theta or isinstance(fit, SavedFit))  # which lacks its days
    return plain and bool(settings.strata) and all(term.straight for term in fit.terms)


class HeldFit:
    """One city's model with one pollutant's coefficients held, in one group. The rest are free."""

    def __init__(self, solved: Estimate, term: int, group: int) -> None:
        problem, own = solved.fit.problem, places(solved.exposure.terms)[term][group].ravel()
        columns = solved.exposure.sums.columns(solved.exposure.means)
        self._held = columns[:, own]
        self._problem: Problem = replace(problem, risk=KnownRisk(np.delete(columns, own, axis=1)))

    def score(self, beta: Array) -> tuple[Array, Array]:
        """Return the score and the information of the held coefficients, at these values."""
        problem, x = self._problem, self._held
        fit = solve(replace(problem, offset=problem.offset + x @ beta))
        assert problem.strata is not None
        x = x - (problem.strata.averaging(fit.weights) @ x)[problem.strata.codes]
        x = x - fit.gradient @ fit.information.solve(fit.gradient.cross(fit.weights[:, None] * x))
        return x.T @ fit.residuals, x.T @ (fit.weights[:, None] * x)


def one_step(cities: Iterable[HeldFit], start: Array) -> tuple[Array, Array]:
    """Return each city's estimates one step from the common ones, and its inverse information.

    The common ones are those of a fit to all the cities at once, so no city's weight depends on
    its own estimate.
    """
    cities, beta = list(cities), start
    for _ in range(_MOST_ROUNDS):
        scores, information = map(np.array, zip(*(e.score(beta) for e in cities), strict=True))
        step = np.linalg.solve(information.sum(axis=0), scores.sum(axis=0))
        if step @ scores.sum(axis=0) < _SETTLED:
            inverses = np.linalg.inv(information)
            return beta + np.einsum("ijk,ik->ij", inverses, scores), inverses
        beta = beta + step
    raise ConvergenceError("The sparse places' common slope did not settle.")


def sparse_words(bias: float) -> str:
    return (
        "These places have too few events to pool their own estimates: with a skewed exposure, "
        f"those that are {'high' if bias > 0 else 'low'} by chance get more weight, which biases "
        f"the pooled effect by about {abs(bias):.1f} standard errors."
    )


REMEDIED = (
    "So each place's estimate is one step from the slope of all the places together, and its "
    "variance is the quasi-Poisson one at that slope, with the places' mean dispersion. That "
    "takes the days and the places as independent, which one table with series= (--series) need "
    "not."
)
NO_REMEDY = (
    "Fit them as one table instead, with series= (--series) in place of by= (--by), or pool larger "
    "places."
)


def spiky_warnings(
    fits: Sequence[Fitted], spikes: Sequence[Spikes | None], size: int, df: int
) -> list[str]:
    """Return a warning if the sandwiches, of ``size`` coefficients each, inflate Cochran's Q by
    over half of its SD."""
    pairs = zip(fits, spikes, strict=True)
    days = np.array([own.days for fit, own in pairs if own and fit.cov_type in SANDWICHES])
    if not df or size * np.sum(4 / days) <= np.sqrt(2 * df) / 2:
        return []
    return [
        f"The exposure is spiky: in the median city, the standard error rests on about "
        f"{np.median(days):.0f} days. A sandwich covariance is then noisy and too small, so the "
        "test of heterogeneity and I-squared find differences between the cities that are not "
        'there. Fit the cities with cov_type="spectral" (--cov-type spectral).'
    ]
