"""The degrees of freedom of a variance that rests on few sites or on few clusters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.core.clusters import ClusterShares
from tsexposure.present.effects import Effect
from tsexposure.series.correction.over_sites import SiteVariance


class Parts(NamedTuple):
    """A contrast's ``df`` for its interval; and the ``se`` and ``test_df`` for its test of no
    effect. The sites' variance grows with the effect, so that test goes without it."""

    df: float
    se: float
    test_df: float


@dataclass(frozen=True)
class Freedom:
    """What the exposure's covariance rests on. With neither, its quantiles are normal."""

    sites: SiteVariance | None = None
    clusters: ClusterShares | None = None

    def of(self, places: Array, size: int) -> Freedom:
        """Return the same for the coefficients at these places, among so many."""
        return Freedom(
            self.sites and self.sites.of(places),
            self.clusters and self.clusters.of(np.eye(size)[places]),
        )

    def parts(self, contrast: Array, variance: float) -> Parts:
        """Return the parts of a contrast with this variance, by Satterthwaite's rule."""
        test_df = self.clusters.freedom(contrast) if self.clusters else np.inf
        if self.sites is None or not variance > 0:
            return Parts(test_df, np.sqrt(max(variance, 0)), test_df)
        share = min(float(contrast @ self.sites.cov @ contrast) / variance, 1)
        inverse = share**2 / (self.sites.count - 1) + (1 - share) ** 2 / test_df
        return Parts(1 / inverse if inverse else np.inf, np.sqrt(variance * (1 - share)), test_df)

    def effect(self, contrast: Array, beta: float, variance: float, **words: Any) -> Effect:
        """Return a contrast's effect, with Student's interval where that is due."""
        df, se, test_df = self.parts(contrast, variance)
        effect = Effect.wald(beta, np.sqrt(max(variance, 0)), df=df, **words)
        if self.sites is None:
            return effect
        return replace(effect, pvalue=Effect.wald(beta, se, df=test_df, **words).pvalue)


NORMAL = Freedom()
