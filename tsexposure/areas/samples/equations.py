"""Estimating equations for a sample of each area's people (Prentice and Sheppard; Salway and
Wakefield).

The sample's mean risk T estimates the area's, but its error is shared by the derivative D that
weights the residual, and that biases the usual score. Each method is one answer:

    corrected          D (y - n T) + n g / (1 - g) (S - D T)     S = mean of (1, x) risk^2
    corrected-poisson  the same over T
    leave-one-out      each person's residual, weighted by the other people's mean exposure
    prior-instrument   the sample's residual, weighted by the prior mean

g is the sampling variance's share. Every equation has two parts: one that multiplies the
confounders, and one for each variable that was measured on the sampled people.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from tsexposure.areas.risks import DiscreteRisk
from tsexposure.core.arrays import Array


class Terms(NamedTuple):
    baseline: Array
    exposure: Array  # rows by the sample's variables
    slope: Array  # about -d baseline / d eta, to steer the search
    fitted: Array


@dataclass(frozen=True)
class Equations:
    """One value for each row of areas, but ``outcomes``, which has one for each sampled person."""

    method: str
    sample: DiscreteRisk
    counts: Array
    size: Array  # people, or the expected count
    population: Array  # that the sample was drawn from; inf if unknown
    prior: tuple[Array, Array] | None = None  # means, and covariance matrices
    prior_size: Array | float = 0
    outcomes: Array | None = None
    weights: Array | float = 1.0  # under the logit link: 1 / (p (1 - p)), held fixed

    def at(self, beta: Array) -> Callable[[Array], Terms]:
        """Return the equations as a function of the confounders' linear predictor, eta."""
        sample, counts, size = self.sample, self.counts, self.size
        m, x = sample.sizes, sample.points
        prior_share = self.prior_size / (self.prior_size + m) if self.prior else np.zeros(len(m))
        unsampled = (1 - m / self.population) / np.maximum(1 - 1 / self.population, 1e-12)
        if self.outcomes is not None:
            # The sampled are counted one by one, and the others are independent of them.
            counts = counts - m * sample.average(self.outcomes)
            size, unsampled = size * (1 - m / self.population), np.ones(len(m))
        g = (1 - prior_share) ** 2 * unsampled / m
        corrected = self.method.startswith("corrected")
        correction = size * g / (1 - g) if corrected else np.zeros_like(size)
        form = self._log if sample.link == "log" else self._logit
        aggregate = form(beta, counts, size, correction, prior_share)
        outcomes = self.outcomes
        if outcomes is None:
            return aggregate

        def combined(eta: Array) -> Terms:
            predictor = sample.each(eta) + x @ beta
            risk = np.exp(predictor) if sample.link == "log" else expit(predictor)
            slope = risk if sample.link == "log" else risk * (1 - risk)
            others, residual = aggregate(eta), outcomes - risk
            return Terms(
                others.baseline + m * sample.average(residual),
                others.exposure + m[:, None] * sample.average(x * residual[:, None]),
                others.slope + m * sample.average(slope),
                others.fitted + m * sample.average(risk),
            )

        return combined

    @cached_property
    def _z(self) -> Array:
        """Each person's (1, x)."""
        return _with_ones(self.sample.points)

    def _log(
        self, beta: Array, counts: Array, size: Array, correction: Array, share: Array
    ) -> Callable[[Array], Terms]:
        """Return the terms under the log link. Each matrix has a column for the baseline, and then
        one for each variable."""
        sample, method = self.sample, self.method
        counts, size, correction, share, m = (
            each[:, None] for each in (counts, size, correction, share, sample.sizes)
        )
        risk = np.exp(sample.points @ beta)[:, None]
        own_d, own_s = sample.average(self._z * risk), sample.average(self._z * risk**2)
        prior_d = prior_s = np.zeros_like(own_d)
        if self.prior:
            mean, tilt = self.prior[0], self.prior[1] @ beta
            t0 = np.exp(mean @ beta + tilt @ beta / 2)[:, None]
            prior_d = _with_ones(mean + tilt) * t0
            prior_s = _with_ones(mean + 2 * tilt) * t0**2 * np.exp(tilt @ beta)[:, None]
        d, s = share * prior_d + (1 - share) * own_d, share * prior_s + (1 - share) * own_s
        t = d[:, :1]

        # Each part is count * a - exp(eta) * b, and under a constant variance times exp(eta) again.
        if method == "leave-one-out":
            a = _with_ones(sample.mean)
            others = (m * a * own_d[:, :1] - own_d) / (m - 1)
            b = size * (share * a * prior_d[:, :1] + (1 - share) * others)
        elif method == "prior-instrument":
            assert self.prior
            a, t = _with_ones(self.prior[0]), own_d[:, :1]
            b = size * t * a
        else:
            a, b = d, size * d * t - correction * (s - d * t)
        constant = method in ("corrected", "uncorrected-constant")
        poisson = method in ("corrected-poisson", "uncorrected")

        def terms(eta: Array) -> Terms:
            level = np.exp(eta)[:, None]
            weight = level if constant else 1 / t if poisson else 1
            parts, slopes = weight * (counts * a - level * b), weight * level * b
            return Terms(parts[:, 0], parts[:, 1:], slopes[:, 0], (size * level * t)[:, 0])

        return terms

    def _logit(
        self, beta: Array, counts: Array, size: Array, correction: Array, share: Array
    ) -> Callable[[Array], Terms]:
        sample, effect = self.sample, self.sample.points @ beta
        weights = np.broadcast_to(self.weights, len(size))

        def terms(eta: Array) -> Terms:
            risk = expit(sample.each(eta) + effect)
            gradient = self._z * (risk * (1 - risk))[:, None]
            p, d, s = map(sample.average, (risk, gradient, gradient * risk[:, None]))
            residual = (counts - size * p)[:, None]
            parts = weights[:, None] * (d * residual + correction[:, None] * (s - d * p[:, None]))
            return Terms(parts[:, 0], parts[:, 1:], weights * size * d[:, 0] ** 2, size * p)

        return terms


def _with_ones(columns: Array) -> Array:
    return np.column_stack([np.ones(len(columns)), columns])
