"""Intervals and tests for a variance that rests on few sites or on few clusters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import stdtrit

from tsexposure.core.arrays import Array
from tsexposure.core.clusters import ClusterShares
from tsexposure.present.effects import Effect, critical_value, two_sided, with_limits
from tsexposure.series.correction.over_sites import SiteVariance

_LEAST_LOG_P = -200


@dataclass(frozen=True)
class NetworkVariance:
    """What held-out monitors add to some coefficients' covariance, with its ``df``. If the model
    has only one coefficient, ``relative`` is that variance at a coefficient of 1; else NaN."""

    cov: Array
    df: float
    relative: float

    def of(self, places: Array) -> NetworkVariance:
        return replace(self, cov=self.cov[np.ix_(places, places)])


class Recovered(NamedTuple):
    """The ``share`` of a term's effect in one group that an uncorrected fit finds, as so many
    ``monitors`` measure it. ``correlation`` is their median one with their kriged values."""

    term: int
    group: int
    share: float
    se: float
    df: float
    monitors: int
    correlation: float


@dataclass(frozen=True)
class Freedom:
    """What the exposure's covariance rests on. With none of these, its quantiles are normal."""

    sites: SiteVariance | None = None
    clusters: ClusterShares | None = None
    network: NetworkVariance | None = None

    def of(self, places: Array, size: int) -> Freedom:
        """Return the same for the coefficients at these places, among so many."""
        return Freedom(
            self.sites and self.sites.of(places),
            self.clusters and self.clusters.of(np.eye(size)[places]),
            self.network and self.network.of(places),
        )

    def of_counts(self, contrast: Array, variance: float) -> float:
        """Return the part of a contrast's variance that is not due to the choice of monitors."""
        added = self.sites or self.network
        return max(variance - (float(contrast @ added.cov @ contrast) if added else 0), 0)

    def _counts_df(self, contrast: Array) -> float:
        return self.clusters.freedom(contrast) if self.clusters else np.inf

    def joint_df(self, contrasts: Array, cov: Array) -> float:
        """Return the degrees of freedom of these contrasts' covariance."""
        df = self.clusters.joint_freedom(contrasts) if self.clusters else np.inf
        if not self.network:
            return df
        added = contrasts @ self.network.cov @ contrasts.T
        return mixed_df(df, self.network.df, np.trace(np.linalg.solve(cov, added)) / len(cov))

    def limits(
        self, contrast: Array, beta: float, variance: float, level: float
    ) -> tuple[float, float]:
        """Return the interval of a contrast with this estimate and variance."""
        own, df, variance = (
            self.of_counts(contrast, variance),
            self._counts_df(contrast),
            max(variance, 0),
        )
        if self.network:
            counts = critical_value(level, df) ** 2 * own
            factor = critical_value(level, self.network.df) ** 2
            if not np.isnan(self.network.relative):
                return _fieller(beta, counts, factor * self.network.relative)
            margin = np.sqrt(counts + factor * (variance - own))
            return beta - margin, beta + margin
        if self.sites and variance:
            df = mixed_df(df, self.sites.count - 1, 1 - own / variance)
        margin = critical_value(level, df) * np.sqrt(variance)
        return beta - margin, beta + margin

    def test_se(self, contrast: Array, variance: float) -> float:
        """Return the standard error for a test of no effect. The monitors' variance grows with the
        effect, so the test goes without it, unless other coefficients can leak into this one."""
        leaks = self.network and np.isnan(self.network.relative)
        return float(np.sqrt(max(variance, 0) if leaks else self.of_counts(contrast, variance)))

    def pvalue(self, contrast: Array, beta: float, variance: float) -> float:
        """Return the p-value for no effect."""
        se, df = self.test_se(contrast, variance), self._counts_df(contrast)
        if not se:
            return np.nan
        if not (self.network and np.isnan(self.network.relative)):
            return float(two_sided(beta / se, df))
        own, dfs = self.of_counts(contrast, variance), [min(df, 1e9), self.network.df]

        def beyond_zero(log_p: float) -> float:  # how far the interval at that level reaches
            squares = stdtrit(dfs, np.exp(log_p) / 2) ** 2 @ [own, variance - own]
            return float(np.log(squares + 1e-300) - np.log(beta**2 + 1e-300))

        if beyond_zero(_LEAST_LOG_P) <= 0 or beyond_zero(0) >= 0:
            return float(beyond_zero(0) >= 0)
        return float(np.exp(brentq(beyond_zero, _LEAST_LOG_P, 0)))

    def effect(
        self, contrast: Array, beta: float, variance: float, *, level: float, **words: Any
    ) -> Effect:
        """Return a contrast's effect, with that interval and that p-value."""
        effect = Effect.wald(beta, np.sqrt(max(variance, 0)), level=level, **words)
        if not (self.sites or self.clusters or self.network):
            return effect
        effect = with_limits(effect, *self.limits(contrast, beta, variance, level), effect.interval)
        return replace(effect, pvalue=self.pvalue(contrast, beta, variance))


def mixed_df(first: float, second: float, share: float) -> float:
    """Return Satterthwaite's degrees of freedom for a variance of two parts, of which the second
    has this share."""
    inverse = (1 - share) ** 2 / max(first, 1e-9) + share**2 / second
    return 1 / inverse if inverse else np.inf


def _fieller(beta: float, counts: float, relative: float) -> tuple[float, float]:
    """Return the values x for which (x - beta)^2 is at most counts + relative x^2."""
    if relative >= 1:
        return -np.inf, np.inf
    margin = np.sqrt(counts * (1 - relative) + relative * beta**2)
    return (beta - margin) / (1 - relative), (beta + margin) / (1 - relative)


NORMAL = Freedom()
