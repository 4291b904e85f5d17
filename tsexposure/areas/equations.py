"""Estimating equations for a sample of each area's people (Prentice and Sheppard; Salway and
Wakefield).

The sample's mean risk T estimates the area's, but its error is shared by the derivative D that
weights the residual, and that biases the usual score. Each method is one answer:

    corrected          D (y - n T) + n g / (1 - g) (S - D T)     S = mean of (1, x) risk^2
    corrected-poisson  the same over T
    leave-one-out      each person's residual, weighted by the other people's mean exposure
    prior-instrument   the sample's residual, weighted by the prior mean

g is the sampling variance's share. Every equation has two parts: one that multiplies the
confounders, and one for the exposure.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from tsexposure.areas.risks import DiscreteRisk
from tsexposure.core.arrays import Array


class Terms(NamedTuple):
    baseline: Array
    exposure: Array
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
    prior: tuple[Array, Array] | None = None
    prior_size: float = 0
    outcomes: Array | None = None
    weights: Array | float = 1.0  # under the logit link: 1 / (p (1 - p)), held fixed

    def at(self, beta: float) -> Callable[[Array], Terms]:
        """The equations as a function of the confounders' linear predictor, eta."""
        sample, counts, size = self.sample, self.counts, self.size
        m, x = sample.sizes, sample.points[:, 0]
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
            predictor = sample.each(eta) + beta * x
            risk = np.exp(predictor) if sample.link == "log" else expit(predictor)
            slope = risk if sample.link == "log" else risk * (1 - risk)
            own = (outcomes - risk, x * (outcomes - risk), slope, risk)
            return Terms(
                *(a + m * sample.average(b) for a, b in zip(aggregate(eta), own, strict=True))
            )

        return combined

    def _log(
        self, beta: float, counts: Array, size: Array, correction: Array, share: Array
    ) -> Callable[[Array], Terms]:
        sample, method = self.sample, self.method
        x, mean = sample.points[:, 0], sample.mean[:, 0]
        risk = np.exp(beta * x)
        own = np.array([sample.average(each) for each in (risk, x * risk, risk**2, x * risk**2)])
        prior = np.zeros_like(own)
        if self.prior:
            m0, v0 = self.prior
            t0 = np.exp(beta * m0 + beta**2 * v0 / 2)
            s0 = t0**2 * np.exp(beta**2 * v0)
            prior = np.array([t0, (m0 + beta * v0) * t0, s0, (m0 + 2 * beta * v0) * s0])
        t, d, s, sx = share * prior + (1 - share) * own

        # Each part is count * a - exp(eta) * b, and under a constant variance times exp(eta) again.
        if method == "leave-one-out":
            others = (sample.sizes * mean * own[0] - own[1]) / (sample.sizes - 1)
            a, b = (1, mean), (size * t, size * (share * mean * prior[0] + (1 - share) * others))
        elif method == "prior-instrument":
            assert self.prior
            t = own[0]
            a, b = (1, self.prior[0]), (size * t, size * t * self.prior[0])
        else:
            a = (t, d)  # type: ignore[assignment]
            b = (size * t * t - correction * (s - t * t), size * d * t - correction * (sx - d * t))
        constant = method in ("corrected", "uncorrected-constant")
        poisson = method in ("corrected-poisson", "uncorrected")

        def terms(eta: Array) -> Terms:
            level = np.exp(eta)
            weight = level if constant else 1 / t if poisson else 1
            parts = [weight * (counts * a[i] - level * b[i]) for i in (0, 1)]
            return Terms(parts[0], parts[1], weight * level * b[0], size * level * t)

        return terms

    def _logit(
        self, beta: float, counts: Array, size: Array, correction: Array, share: Array
    ) -> Callable[[Array], Terms]:
        sample, x = self.sample, self.sample.points[:, 0]

        def terms(eta: Array) -> Terms:
            risk = expit(sample.each(eta) + beta * x)
            q = risk * (1 - risk)
            p, d, dx, s, sx = map(sample.average, (risk, q, x * q, q * risk, x * q * risk))
            residual = counts - size * p
            return Terms(
                self.weights * (d * residual + correction * (s - d * p)),
                self.weights * (dx * residual + correction * (sx - dx * p)),
                self.weights * size * d * d,
                size * p,
            )

        return terms
