"""The counts' distributions, as the solver needs them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, kl_div, xlogy

from tsexposure.core.arrays import Array

_MOST_STEPS, _LARGE = 200, 1000


class Moments(NamedTuple):
    """Each row's mean, its variance function, its log likelihood up to a constant, and its weight
    in the information."""

    fitted: Array
    variance: Array
    objective: Array
    weights: Array


def _mean(log_mean: Array) -> Array:
    return np.maximum(np.exp(log_mean), 1e-300)


@dataclass(frozen=True)
class Family:
    """Poisson's variance times a dispersion, which is estimated unless it is given."""

    dispersion: float | None = None
    theta: float = np.inf  # at which the negative binomial is Poisson's

    def moments(self, counts: Array, log_mean: Array) -> Moments:
        fitted = _mean(log_mean)
        return Moments(fitted, fitted, counts * log_mean - fitted, fitted)

    def weight_slopes(self, fitted: Array, weights: Array) -> Array:
        """Return the weights' derivatives by the log of the mean."""
        return weights

    def deviances(self, counts: Array, fitted: Array) -> Array:
        return 2 * kl_div(counts, fitted)

    def log_likelihoods(self, counts: Array, fitted: Array) -> Array:
        return xlogy(counts, fitted) - fitted - gammaln(counts + 1)

    def stratum_effects(
        self,
        counts: Array,
        log_mean: Array,
        poissons: Array,
        total: Callable[[Array], Array],
        spread: Callable[[Array], Array],
    ) -> Array:
        """Return the strata's effects, from those that Poisson counts would have. ``total`` sums
        the rows by stratum, and ``spread`` gives each row its stratum's value."""
        return poissons


@dataclass(frozen=True, kw_only=True)
class Binomial(Family):
    """So many ``trials`` in each row, where the log mean is that of one trial."""

    trials: Array

    def moments(self, counts: Array, log_mean: Array) -> Moments:
        fitted, spared = self.trials * _mean(log_mean), np.maximum(-np.expm1(log_mean), 1e-300)
        objective = counts * log_mean + (self.trials - counts) * np.log(spared)
        variance = fitted * spared
        return Moments(fitted, variance, objective, fitted * (fitted / variance))


@dataclass(frozen=True, kw_only=True)
class NegativeBinomial(Family):
    """The variance is mu + mu^2 / theta. The weights are the expected ones, which give standard
    errors, or the ``observed`` ones, which REML needs."""

    observed: bool = False
    dispersion: float | None = 1.0

    def moments(self, counts: Array, log_mean: Array) -> Moments:
        fitted, theta = _mean(log_mean), self.theta
        widening = 1 + fitted / theta
        objective = counts * log_mean - (counts + theta) * np.log1p(fitted / theta)
        weights = fitted / widening
        if self.observed:
            weights = weights * (1 + counts / theta) / widening
        return Moments(fitted, fitted * widening, objective, weights)

    def constant(self, counts: Array) -> Array:
        """Return what the objective lacks of the log likelihood."""
        theta = self.theta
        ratio = gammaln(counts + theta) - gammaln(theta) - counts * np.log(theta)
        if theta > _LARGE:  # by Stirling's series, as that difference would lose its digits
            sizes = counts + theta
            ratio = (sizes - 0.5) * np.log1p(counts / theta) - counts + (1 / sizes - 1 / theta) / 12
        return ratio - gammaln(counts + 1)

    def weight_slopes(self, fitted: Array, weights: Array) -> Array:
        return weights * (self.theta - self.observed * fitted) / (self.theta + fitted)

    def deviances(self, counts: Array, fitted: Array) -> Array:
        return 2 * (kl_div(counts, fitted) - kl_div(counts + self.theta, fitted + self.theta))

    def log_likelihoods(self, counts: Array, fitted: Array) -> Array:
        return self.moments(counts, np.log(fitted)).objective + self.constant(counts)

    def stratum_effects(
        self,
        counts: Array,
        log_mean: Array,
        poissons: Array,
        total: Callable[[Array], Array],
        spread: Callable[[Array], Array],
    ) -> Array:
        """Return them by Newton's steps, as they have no closed form."""
        effects, risks, sizes = poissons, np.exp(log_mean + spread(poissons)), counts + self.theta
        for _ in range(_MOST_STEPS):
            shares = risks / (risks + self.theta)
            score, curvature = total(counts - sizes * shares), total(sizes * shares * (1 - shares))
            step = np.clip(score / curvature, -1, 1)
            effects, risks = effects + step, risks * spread(np.exp(step))
            if not np.abs(step).max() > 1e-7:  # the next would be its square
                break
        return effects


def negative_binomial(theta: float | None) -> Family:
    """Return the family with this theta, which without a finite one is Poisson's."""
    return Family(1.0) if theta is None or theta == np.inf else NegativeBinomial(theta=theta)
