"""Which clusters a fit's interval rests on.

Series that share epidemics and weather also share residuals for days on end, which clusters of
whole months allow for. Where months are too few, or strata outlast them, other clusters take over.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.core.clusters import ClusterShares, ClusterSums, clustered
from tsexposure.errors import DataError, plural
from tsexposure.present.effects import critical_value
from tsexposure.series.setup.strata import months_of

MONTH, WEEK, SERIES, DAY = "month", "week", "series", "day"
_FEWEST = 6  # months or series
LEAST_FREEDOM = 2
_MOST_OF_STRATUM = 0.5


class Clustered(NamedTuple):
    """Every parameter's covariance, what its degrees of freedom need, and what to tell."""

    cov: Array
    shares: ClusterShares
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class Calendar(NamedTuple):
    """The first day fitted, and whether days are dates."""

    first: int
    dated: bool

    def clusters(self, unit: str, days: Array) -> Array:
        """Return each day's cluster. Without dates, a month is any 30 days."""
        if unit == MONTH:
            return months_of(days) if self.dated else days // 30
        return (days - self.first) // 7 if unit == WEEK else days


def week_stretch(weeks: Array, strata: Array) -> Array:
    """Return the factor that restores each residual. A stratum's level takes from its residuals in
    one week the share of its days that fall there."""
    _, cells, sizes = np.unique(
        strata * (weeks.max() + 1) + weeks, return_inverse=True, return_counts=True
    )
    shares = sizes[cells] / np.bincount(strata)[strata]
    return 1 / np.sqrt(1 - np.minimum(shares, _MOST_OF_STRATUM))


class Clustering:
    """``sums_by`` gives a unit's sums. ``contrasts`` are the main effects, one in each row."""

    def __init__(
        self, sums_by: Callable[[str], ClusterSums], bread: Array, contrasts: Array
    ) -> None:
        self._sums_by, self._bread, self._contrasts = sums_by, bread, contrasts

    def _by(self, unit: str) -> Clustered:
        cov, shares = clustered(self._sums_by(unit), self._bread, self._contrasts.shape[1], unit)
        if shares.count < 2:
            raise DataError(
                f"All of the rows fitted are in one {unit}, so no interval can be clustered by it. "
                'Use cov_type="model" (--cov-type model).'
            )
        return Clustered(cov, shares)

    def _freedom(self, found: Clustered) -> float:
        return min(map(found.shares.freedom, self._contrasts))

    def _width(self, found: Clustered) -> float:
        """Return the mean of the logs of the main effects' intervals' widths."""
        size = self._contrasts.shape[1]
        variances = np.einsum(
            "ij,ij->i", self._contrasts @ found.cov[-size:, -size:], self._contrasts
        )
        factors = [critical_value(0.95, found.shares.freedom(each)) for each in self._contrasts]
        return float(np.mean(np.log(factors * np.sqrt(np.maximum(variances, 1e-300)))))

    def by_series(self) -> Clustered:
        return self._by(SERIES)

    def by_month(self, months: int, series: int, *, spans_months: bool) -> Clustered:
        """Return the covariance for so many months and series, whose strata may span months."""
        found = self._by(MONTH) if months >= _FEWEST else None
        if found is None or self._freedom(found) < LEAST_FREEDOM:
            cause = f"The study has only {plural(months, 'month')}"
            if found:
                cause = "Nearly all that is known of the effect comes from one or two months"
            warning = (
                f"{cause}, so the interval is clustered by weeks instead. It may be too narrow if "
                "the series share an epidemic or a spell of weather that lasts longer than a week."
            )
            found = self._by(WEEK)._replace(warnings=(warning,))
        if not spans_months or series < _FEWEST:
            return found
        other = self.by_series()
        wider = max(found, other, key=self._width)
        note = (
            "The strata span months, so series may have slow trends of their own. The interval "
            f"was clustered both by {found.shares.unit} and by series, and the wider is given, "
            f"which is by {wider.shares.unit}."
        )
        return wider._replace(notes=(note,), warnings=found.warnings)
