"""The algebra of a random-effects mean: estimate_i ~ N(mean, tau2 + variance_i)."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from tsexposure.core.arrays import Array


def reml_variance(beta: Array, variance: Array) -> float:
    """The restricted likelihood can have two peaks, so a grid finds the higher before the root."""

    def parts(tau2: float) -> tuple[Array, Array]:
        weights = 1 / (variance + tau2)
        return weights, beta - np.average(beta, weights=weights)

    def deviance(tau2: float) -> float:
        weights, residuals = parts(tau2)
        return np.log(weights.sum()) - np.log(weights).sum() + weights @ residuals**2

    def score(tau2: float) -> float:
        weights, residuals = parts(tau2)
        return weights**2 @ (residuals**2 + 1 / weights.sum()) - weights.sum()

    top = 10 * (np.ptp(beta) ** 2 + variance.max())
    grid = np.append(0, np.geomspace(1e-4 * variance.min(), top, 100))
    rising = np.array([score(each) > 0 for each in grid])
    peaks = [
        optimize.brentq(score, grid[at], grid[at + 1], xtol=1e-14 * variance.min())
        for at in np.flatnonzero(rising[:-1] & ~rising[1:])
    ]
    return float(min([0.0, *peaks], key=deviance))
