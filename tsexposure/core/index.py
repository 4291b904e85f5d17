"""What each row of a fit is: its series, its day, its stratum and its cluster."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tsexposure.core.arrays import Array


@dataclass(frozen=True)
class RowIndex:
    """Each array has a value for each row. Rows of different series may share a day.

    Values by day, such as true levels, are held series after series, with ``span`` days for each.
    """

    series: Array  # numbered from 0
    days: Array  # from the calendar's first
    strata: Array | None
    clusters: Array  # in the order of time. A sandwich sums the scores of each
    span: int
    step: int = 1  # the days from one cluster to the next: 7 for weekly counts

    @classmethod
    def of_one_series(cls, days: Array, strata: Array | None = None, step: int = 1) -> RowIndex:
        """Return the index of rows on these increasing days, each a cluster of its own."""
        steps = np.maximum(np.rint(np.diff(days) / step), 1).astype(int)
        clusters, span = np.append(0, np.cumsum(steps)), int(days[-1] - days[0]) + 1
        return cls(np.zeros(len(days), dtype=int), days - days[0], strata, clusters, span, step)

    def __len__(self) -> int:
        return len(self.days)

    def rows(self, chosen: Array) -> RowIndex:
        """Return the index of these rows, on the same calendar."""
        return replace(
            self,
            series=self.series[chosen],
            days=self.days[chosen],
            strata=None if self.strata is None else self.strata[chosen],
            clusters=self.clusters[chosen],
        )

    @property
    def positions(self) -> Array:
        """Where each row's own day stands among the values by day."""
        return self.series * self.span + self.days

    def sources(self, lags: Array) -> Array:
        """Return the position that each row reads at each lag (columns), or -1 where the lag
        reaches before its series' first day."""
        return np.where(self.days[:, None] < lags, -1, self.positions[:, None] - lags)
