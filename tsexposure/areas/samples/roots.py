"""Solving a sample's estimating equations, which can have a false root or none.

They are no likelihood's score, so the quasi-likelihood solver does not apply. The confounders
are profiled out, and the exposure's equation is searched outwards from a simpler estimate. Only
a crossing from positive to negative is a solution. Several variables have no line to search along,
so their equations are solved together from that estimate, and must fall in every direction.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from tsexposure.areas.samples.equations import Equations, Terms
from tsexposure.core.arrays import Array, Cholesky
from tsexposure.errors import ConvergenceError

_STEP, _STEPS = 0.1, 50  # in log risk for one SD of exposure
_BALANCED = 1e-6


@dataclass(frozen=True)
class Root:
    params: Array
    fitted: Array
    scores: Array  # rows by parameters
    slopes: Array  # for each row, -d scores / d params


def find_root(equations: Equations, design: Array, start: Array) -> Root:
    """Return a root of the estimating equations. ``design`` has the intercept first, and the
    sample's variables are centred."""
    gamma, beta = np.split(start, [design.shape[1]])
    sd = equations.sample.points.std(axis=0)

    def balance(move: Array) -> Array:
        """Return the variables' equations, so many SDs' worth of log risk from the start."""
        found = _profile(equations, design, gamma, beta + move / sd)
        if found is None:
            return np.full(len(sd), np.nan)
        return found[1].exposure.sum(axis=0) / abs(found[1].slope.sum()) / sd

    with np.errstate(all="ignore"):
        move = _along_a_line(balance) if len(sd) == 1 else _together(balance, len(sd))
        if move is not None and (found := _profile(equations, design, gamma, beta + move / sd)):
            return _linearise(equations, design, found[0], beta + move / sd, 1e-5 / sd)
    advice = ""
    if equations.method != "leave-one-out" and equations.sample.link == "log":
        advice = " Try method='leave-one-out'."
    raise ConvergenceError(
        f"No solution: the {equations.method} estimating equation has no root. The samples may be "
        f"too small, or exposure may vary too little between areas.{advice}"
    )


def _profile(
    equations: Equations, design: Array, gamma: Array, beta: Array
) -> tuple[Array, Terms] | None:
    """Return the confounders' coefficients that solve their own equations, and the terms there."""
    terms, gamma = equations.at(beta), gamma.copy()
    if equations.sample.link == "log":
        gamma[0] += np.log(equations.counts.sum() / terms(design @ gamma).fitted.sum())
    for _ in range(100):
        now = terms(design @ gamma)
        try:
            step = Cholesky(design.T @ (design * now.slope[:, None])).solve(design.T @ now.baseline)
        except np.linalg.LinAlgError:
            return None
        change = np.abs(design @ step).max()
        if np.isnan(change):
            return None
        if change <= 1e-10:
            return gamma, now
        gamma += step / max(1, change)
    return None


def _along_a_line(balance: Callable[[Array], Array]) -> Array | None:
    def at(move: float) -> float:
        return balance(np.array([move]))[0]

    seen = {0: at(0)}
    # Look first on the side where a proper root would be.
    side = 1 if seen[0] > 0 else -1
    for place in (sign * distance for distance in range(1, _STEPS + 1) for sign in (side, -side)):
        seen[place] = at(place * _STEP)
        low, high = sorted((place, place - np.sign(place)))
        if not seen[low] > 0 >= seen[high]:
            continue
        try:
            move = optimize.brentq(at, low * _STEP, high * _STEP, xtol=1e-11)
        except ValueError:
            continue
        if abs(at(move)) < _BALANCED:  # and not a pole
            return np.array([move])
    return None


def _together(balance: Callable[[Array], Array], size: int) -> Array | None:
    def slopes(move: Array) -> Array:
        here = balance(move)
        return np.transpose([(balance(move + step) - here) / 1e-5 for step in 1e-5 * np.eye(size)])

    # The first step is kept short, so that the root found is one near the start.
    options = {"factor": _STEP, "diag": np.ones(size), "xtol": 1e-9}
    found = optimize.root(balance, np.zeros(size), jac=slopes, options=options)
    if not (np.abs(found.fun).max() < _BALANCED and np.abs(found.x).max() < _STEP * _STEPS):
        return None
    there = slopes(found.x)
    falls = np.isfinite(there).all() and (np.linalg.eigvals(there).real < 0).all()
    return found.x if falls else None


def _linearise(
    equations: Equations, design: Array, gamma: Array, beta: Array, steps: Array
) -> Root:
    eta = design @ gamma

    def scores(shift: float, move: Array | float) -> Array:
        terms = equations.at(beta + move)(eta + shift)
        return np.column_stack([design * terms.baseline[:, None], terms.exposure])

    by_eta = (scores(-1e-5, 0) - scores(1e-5, 0)) / 2e-5
    by_beta = [(scores(0, -move) - scores(0, move)) / (2 * move.sum()) for move in np.diag(steps)]
    slopes = np.dstack([by_eta[:, :, None] * design[:, None, :], *by_beta])
    return Root(np.append(gamma, beta), equations.at(beta)(eta).fitted, scores(0, 0), slopes)
