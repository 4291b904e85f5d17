"""Intervals for a coefficient other than Wald's: profile likelihood, and a bootstrap for
kriging."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from tsexposure.areas.estimation import AreaEstimate
from tsexposure.areas.kriging import Field
from tsexposure.areas.members import SubAreas
from tsexposure.areas.risks import DiscreteRisk, HeldRisk
from tsexposure.core.arrays import Array
from tsexposure.core.censoring import Censoring
from tsexposure.core.solver import Fit, Problem, solve, solve_at_dispersion
from tsexposure.errors import ConvergenceError, DataError, OptionError
from tsexposure.present.effects import critical_value

_LARGEST_COUNT = 1e15


def profile_limits(fit: Fit, index: int, scale: float, level: float) -> tuple[float, float]:
    """Return where the quasi-likelihood, at its best over the other parameters, has fallen
    enough."""
    design = fit.confounders.toarray()
    if not design.shape[1]:
        raise OptionError("A profile interval needs the formula's intercept.")
    at = fit.exposure_block.start + index
    cov = fit.unscaled_cov()
    step = np.sqrt(scale * cov[at, at])

    def excess(distance: float) -> float:
        params = fit.params + distance * step * cov[at] / cov[at, at]
        risk = HeldRisk(fit.problem.risk, index, params[at], design[:, 0])
        params[at] = params[0]
        start = params[fit.confounder_block][1:], params[fit.exposure_block]
        try:
            held = solve_at_dispersion(replace(fit.problem, design=design[:, 1:], risk=risk), start)
        except (ConvergenceError, DataError):  # beyond where the risk is finite
            return 1e6
        return 2 * (fit.objective - held.objective) / scale - critical_value(level) ** 2

    def limit(sign: int) -> float:
        inner = 0.0
        for outer in sign * 2.0 ** np.arange(1, 7):
            if excess(outer) > 0:
                found = brentq(excess, inner, outer, xtol=1e-8)
                # A jump is where the fits fail, not where the likelihood has fallen.
                return fit.params[at] + step * found if abs(excess(found)) < 1e-3 else sign * np.inf
            inner = outer
        return sign * np.inf

    return limit(-1), limit(1)


def bootstrap_limits(
    solved: AreaEstimate, exposure: SubAreas, replicates: int, seed: int, level: float
) -> tuple[float, float]:
    """Draw the true exposures given the monitors, then counts, and refit on the kriged values.

    The errors are studentised, which lets the interval follow the data's own dispersion.
    """
    fit, inputs, field = solved.fit, solved.inputs, exposure.value
    kriged = inputs.risk
    assert isinstance(field, Field)
    assert isinstance(kriged, DiscreteRisk)
    rng = np.random.default_rng(seed)
    baseline = fit.confounders @ fit.gamma
    used, positions = np.unique(inputs.members, return_inverse=True)

    def counts(values: Array) -> Array:
        true = DiscreteRisk(values[positions, None], kriged.weights, kriged.sizes, inputs.link)
        with np.errstate(over="ignore", invalid="ignore"):
            risk = np.exp(true(baseline, fit.beta).log_risk)
        return draw_counts(inputs.size, risk, inputs.link, rng)

    pivots = []
    for values in field._draws(exposure.frame.iloc[used], replicates, rng):
        with contextlib.suppress(ConvergenceError, DataError):
            again = solve(as_published(fit.problem, counts(values)))
            pivots.append((again.beta[0] - fit.beta[0]) / _se(again))
    if len(pivots) < 0.9 * replicates:
        raise ConvergenceError(
            f"{replicates - len(pivots)} of {replicates} bootstrap fits failed, too many for an "
            "interval. A lognormal field can reach absurd exposures; give the Field a cap=."
        )
    high, low = np.quantile(pivots, [(1 + level) / 2, (1 - level) / 2], method="weibull")
    return fit.beta[0] - high * _se(fit), fit.beta[0] - low * _se(fit)


def draw_counts(size: Array, risk: Array, link: str, rng: np.random.Generator) -> Array:
    if link == "logit":
        return np.minimum(rng.binomial(np.ceil(size).astype(int), risk), size)
    return rng.poisson(np.fmin(size * risk, _LARGEST_COUNT)).astype(float)


def as_published(problem: Problem, counts: Array) -> Problem:
    """Return the problem with these counts, suppressed in the same ranges as its own."""
    low, high = counts.copy(), counts.copy()
    if problem.censoring:
        for first, last in set(zip(problem.censoring.low, problem.censoring.high, strict=True)):
            within = (counts >= first) & (counts <= last)
            low[within], high[within] = first, last
    return replace(problem, counts=(low + high) / 2, censoring=Censoring.of(low, high))


def _se(fit: Fit) -> float:
    return float(np.sqrt(fit.scale * fit.unscaled_cov(fit.exposure_block)[0, 0]))
