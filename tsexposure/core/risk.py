"""Average risk over what is known about exposure. A new exposure model is one class like these."""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import expit, log_expit

from tsexposure.core.arrays import Array

_SETTLED = 1e-4


class RiskValue(NamedTuple):
    """The log of each row's average risk, and its derivatives."""

    log_risk: Array
    by_effect: Array  # rows by exposure coefficients
    by_baseline: Array | None = None  # None means 1, as under the log link


class AverageRisk(Protocol):
    """Each row's risk, given the confounders' linear predictor and the exposure coefficients."""

    @property
    def size(self) -> int:
        """The number of exposure coefficients."""

    def __call__(self, baseline: Array, beta: Array) -> RiskValue:
        """Return each row's risk and its derivatives. ``log_risk`` is NaN where ``beta`` is out of
        bounds; the solver then steps back."""


class KnownRisk:
    """Exposure taken as true: the ordinary GLM, under the log or the logit link."""

    def __init__(self, exposure: Array, link: str = "log") -> None:
        self.exposure = exposure
        self.link = link
        self.size: int = exposure.shape[1]

    def __call__(self, baseline: Array, beta: Array) -> RiskValue:
        predictor = baseline + self.exposure @ beta
        if self.link == "log":
            return RiskValue(predictor, self.exposure)
        slope = expit(-predictor)
        return RiskValue(log_expit(predictor), self.exposure * slope[:, None], slope)


class Polynomial(NamedTuple):
    """How many moments stand for E[exp(beta X)], and what they are taken about."""

    moments: int = 6
    expansion: str = "centred"


class MomentRisk:
    """E[exp(beta X)] as a polynomial in X's moments, under the log link.

    A lognormal has no moment generating function, so the series is cut off. With m = E[X]:

        raw:      sum_j E[X^j] beta^j / j!
        centred:  exp(beta m) sum_j E[(X - m)^j] beta^j / j!

    ``log_ratios[j]`` is log(E[X^j] / m^j) for j = 0..J, one column a row of the data.
    """

    size = 1

    def __init__(self, mean: Array, log_ratios: Array, expansion: str = "centred") -> None:
        self.mean, self._log_ratios = mean, log_ratios
        self.centred = expansion == "centred"
        if self.centred:
            # The binomial weights sum to zero, so expm1 changes nothing but saves the digits. It
            # leaves nothing of the first two ratios, which are 1.
            self.coefficients = _centring(len(log_ratios))[:, 2:] @ np.expm1(log_ratios[2:])
            self.coefficients[0] = 1
        else:
            self.coefficients = np.exp(log_ratios) / _factorials(len(log_ratios))

    def __call__(self, baseline: Array, beta: Array) -> RiskValue:
        scaled = beta[0] * self.mean
        value, slope = _series(self.coefficients, scaled)
        value = np.where(value > 0, value, np.nan)
        log_risk, log_slope = np.log(value), slope / value
        if self.centred:
            log_risk, log_slope = log_risk + scaled, log_slope + 1
        return RiskValue(baseline + log_risk, (self.mean * log_slope)[:, None])

    def by_log_variance(self, beta: Array) -> Array:
        """Return the log risk's derivative by a lognormal X's variance of logs, at a fixed mean.
        The j-th log ratio has j (j - 1) / 2 of that variance."""
        count, scaled = len(self._log_ratios), beta[0] * self.mean
        slopes = np.exp(self._log_ratios) * np.cumsum([0, *range(count - 1)])[:, None]
        slopes = _centring(count) @ slopes if self.centred else slopes / _factorials(count)
        return _series(slopes, scaled)[0] / _series(self.coefficients, scaled)[0]

    def inaccuracy(self, beta: Array, row: str) -> str | None:
        """Return a warning, if the last term shows that the series has not settled."""
        scaled = beta[0] * self.mean
        last = self.coefficients[-1] * scaled ** (len(self.coefficients) - 1)
        share = np.abs(last / _series(self.coefficients, scaled)[0])
        if share.max() <= _SETTLED:
            return None
        return (
            f"The moment polynomial's last term is over {_SETTLED:g} of the sum for "
            f"{np.sum(share > _SETTLED):,} of {len(share):,} {row}s (at most "
            f"{share.max():.2g}), so "
            "the estimate may be inaccurate. Try more moments="
            + ("." if self.centred else ", or expansion='centred'.")
        )


def _series(coefficients: Array, at: Array) -> tuple[Array, Array]:
    """Return a polynomial and its derivative, by Horner's rule."""
    value, slope = coefficients[-1].copy(), np.zeros_like(at)
    for coefficient in coefficients[-2::-1]:
        slope *= at
        slope += value
        value *= at
        value += coefficient
    return value, slope


def _factorials(count: int) -> Array:
    return np.array([[float(math.factorial(j))] for j in range(count)])


@cache
def _centring(count: int) -> Array:
    """Return the matrix that takes the moments of X / m to those of X / m - 1, each over its
    order's factorial."""
    orders = range(count)
    binomial = [[math.comb(j, i) * (-1) ** ((j - i) % 2) for i in orders] for j in orders]
    return np.array(binomial, dtype=float) / _factorials(count)


class NormalRisk:
    """log E[exp(beta' X)] = beta' mean + beta' covariance beta / 2, under the log link.

    Exact for normal exposures, and right to second order for any others.
    """

    def __init__(self, mean: Array, covariance: Array) -> None:
        self.mean = mean
        self.covariance = covariance
        self.size: int = mean.shape[1]

    def __call__(self, baseline: Array, beta: Array) -> RiskValue:
        tilt = (self.covariance.reshape(-1, self.size) @ beta).reshape(self.mean.shape)
        return RiskValue(baseline + (self.mean + tilt / 2) @ beta, self.mean + tilt)
