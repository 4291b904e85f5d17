"""Counts that are known only to lie in a range, as when small ones are suppressed.

Such a row's score is that of its conditional mean, and its information is less by its conditional
variance. Both need a distribution, where the rest of the fit needs only a mean and a variance. It
is Efron's (1986) double Poisson or double binomial, which has the fit's own dispersion:

    P(y) is proportional to f(y; mean)^(1 / dispersion) * f(y; y)^(1 - 1 / dispersion)

At a dispersion of 1 that is f, the Poisson or the binomial itself.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp, xlogy

from tsexposure.core.arrays import Array


class Moments(NamedTuple):
    """The moments of each censored row. The ``objective``'s derivative is the row's score."""

    mean: Array
    variance: Array
    objective: Array


@dataclass(frozen=True)
class Censoring:
    """The counts in these ``rows`` lie from ``low`` to ``high``."""

    rows: Array
    low: Array
    high: Array
    dispersion: float = 1.0

    @classmethod
    def of(cls, low: Array, high: Array) -> Censoring | None:
        """Return the censoring, if any, from the bounds of every row, which are equal where its
        count is exact."""
        rows = np.flatnonzero(high > low)
        return cls(rows, low[rows], high[rows]) if len(rows) else None

    def grid(self) -> tuple[Array, Array]:
        """Return the counts that each row may have, padded to one length; and which are not
        padding."""
        values = self.low[:, None] + np.arange((self.high - self.low).max() + 1)
        return np.minimum(values, self.high[:, None]), values <= self.high[:, None]

    def moments(self, log_risk: Array, trials: Array | None = None) -> Moments:
        """Return each censored row's moments. ``log_risk`` is the log of each censored row's mean
        or, with its trials, of its risk."""
        y, possible = self.grid()
        log_risk = log_risk[:, None]
        if trials is None:
            kernel = y * log_risk - np.exp(log_risk)
            best, constant = xlogy(y, y) - y, -gammaln(y + 1)
        else:
            n = trials[:, None]
            possible, y = possible & (y <= n), np.minimum(y, n)
            kernel = y * log_risk + (n - y) * np.log(np.maximum(-np.expm1(log_risk), 1e-300))
            best = xlogy(y, y / n) + xlogy(n - y, 1 - y / n)
            constant = gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)
        logs = kernel / self.dispersion + best * (1 - 1 / self.dispersion) + constant
        logs = np.where(possible, logs, -np.inf)
        total = logsumexp(logs, axis=1)
        chances = np.exp(logs - total[:, None])
        mean = np.sum(chances * y, axis=1)
        variance = np.sum(chances * (y - mean[:, None]) ** 2, axis=1)
        return Moments(mean, variance, self.dispersion * total)
