"""The loop around a solver, which settles what that takes as given: censored counts' dispersion,
the negative binomial's theta, and the smoothing parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.errors import ConvergenceError

Solved = TypeVar("Solved")
Step = Callable[[Solved], Solved | None]  # gives a better fit, or None where this one stands

FLAT = 1e-4  # a criterion's slope, at which it is at its least
MOST_THETA = 10_000  # times the mean count, beyond which the counts are Poisson's
SETTLED_DISPERSION = 1e-7
UNSETTLED_DISPERSION = (
    "The fit did not converge: so many counts are suppressed that their dispersion cannot be "
    "estimated. Use larger areas, longer periods or fewer strata."
)
UNSETTLED_THETA = (
    "The fit did not converge: the negative binomial's theta did not settle. Look for extreme "
    "counts, or use the default family."
)
_MOST_ROUNDS, _MOST_HALVINGS = 200, 20
_LONGEST, _NEAR = 3, 0.02  # a step, and that of a numerical derivative, on the log scale
_NO_GAIN = 1e-5  # a fall in the criterion that rounding could hide


def settle(fit: Solved, steps: Sequence[Step[Solved]], failure: str) -> Solved:
    """Return the fit that none of the ``steps`` changes. They take turns."""
    for _ in range(_MOST_ROUNDS):
        before = fit
        for step in steps:
            fit = step(fit) or fit
        if fit is before:
            return fit
    raise ConvergenceError(failure)


def descend(
    moved: Callable[[Array], Solved],
    criterion: Callable[[Solved], float],
    now: float,
    gradient: Array,
    hessian: Array,
    failure: str,
) -> Solved | None:
    """Return the fit after Newton's step, which is halved until the criterion falls below ``now``.
    ``moved`` gives the fit after a step."""
    values, vectors = np.linalg.eigh(hessian)
    values = np.maximum(np.abs(values), 1e-8 * np.abs(values).max() + 1e-300)
    step = -vectors @ (vectors.T @ gradient / values)
    step *= min(1, _LONGEST / np.abs(step).max())
    for share in 0.5 ** np.arange(_MOST_HALVINGS):
        trial = moved(share * step)
        if criterion(trial) < now:
            return trial
        if -gradient @ step < _NO_GAIN:
            return None
    raise ConvergenceError(failure)


def theta_step(
    fit: Solved,
    theta: float,
    refit: Callable[[float], Solved],
    criterion: Callable[[Solved], float],
    mean: float,
) -> Solved | None:
    """Return the fit at a better theta, which is infinite if the counts are Poisson's."""
    if theta == np.inf:
        return None
    if theta > MOST_THETA * mean:
        return refit(np.inf)
    below, now, above = map(
        criterion, (refit(theta * np.exp(-_NEAR)), fit, refit(theta * np.exp(_NEAR)))
    )
    slope, bend = (above - below) / (2 * _NEAR), (above - 2 * now + below) / _NEAR**2
    if abs(slope) < FLAT * bend:
        return None
    if -slope > 0.9 * abs(bend):  # as where the criterion falls in proportion to 1 / theta
        bend /= _LONGEST

    def moved(step: Array) -> Solved:
        return refit(theta * math.exp(step.item()))

    return descend(moved, criterion, now, np.array([slope]), np.array([[bend]]), UNSETTLED_THETA)


def first_theta(pearson_scale: float, mean: float) -> float:
    """Return a start from a Poisson fit's dispersion, which is about 1 + mean / theta."""
    return float(mean / max(pearson_scale - 1, 0.01))
