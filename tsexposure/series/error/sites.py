"""Several sites' readings of one pollutant: the city's series, and how they disagree about it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tsexposure.core.arrays import Array
from tsexposure.core.basis import LeastSquares
from tsexposure.core.columns import Columns
from tsexposure.formula.splines import NaturalSpline
from tsexposure.formula.terms import YEAR
from tsexposure.io.cells.dates import day_values
from tsexposure.series.error.process import MIN_PAIRS
from tsexposure.series.error.scales import SCALES

MIN_SHARED_DAYS = 30
_TREND_DF_PER_YEAR = 7
_LEVELS = 10  # groups of days, between which the error's size is compared
_SAME, _UNLIKE = 0.02, 0.1  # typical distances between two series, in SDs of one


class SiteReadings:
    """Each reading's day, site and value, and the ``scale`` on which they make the city's series.

    ``codes`` are positions among the sites' ``names``.
    """

    def __init__(
        self,
        days: Array,
        codes: Array,
        values: Array,
        names: list[Any],
        dated: bool,
        scale: str,
    ) -> None:
        self.days, self.codes, self.values = days, codes, values
        self.names, self.dated, self.scale = names, dated, scale
        self._fits: dict[str, TwoWay] = {}

    def on(self, scale: str) -> TwoWay:
        """Return the fit of value = site + day on this scale."""
        if scale not in self._fits:
            self._fits[scale] = TwoWay(self, scale)
        return self._fits[scale]

    @property
    def table(self) -> pd.DataFrame:
        """The readings, as ``combine_monitors`` takes them."""
        sites = pd.Index(self.names)[self.codes]
        dates = day_values(self.days, self.dated)
        return pd.DataFrame({"date": dates, "site": sites, "value": self.values})

    def units_of(self, days: Array, values: Array) -> float | None:
        """Return how many of a column's units make one of the sites'; None if that column is not
        their series in any units."""
        own = self.on(self.scale)
        city = pd.Series(own.city, own.calendar).reindex(days).to_numpy()
        both = ~np.isnan(city + values)
        if both.sum() < MIN_SHARED_DAYS or not city[both].std() > 0:
            return 1.0
        city, values = city[both], values[both]

        def distance(units: float) -> float:
            differences = values - units * city
            return np.median(np.abs(differences - np.median(differences))) / values.std()

        middle = city <= np.quantile(city, 0.9)  # a user may have capped the highest values
        middle = middle if city[middle].std() > 0 else np.ones(len(city), dtype=bool)
        units = float(np.polyfit(city[middle], values[middle], 1)[0])
        if abs(units - 1) > _SAME and distance(units) < min(_UNLIKE, distance(1) / 2):
            return units
        return 1.0 if distance(1) < _UNLIKE else None

    def swing_of(self, values: Array) -> float:
        """Return how many times as widely a column varies as the sites' series does."""
        return float(np.nanstd(values) / self.on(self.scale).city.std())

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SiteReadings):
            return NotImplemented
        ours, theirs = self.pack(), other.pack()
        return self is other or all(np.array_equal(ours[key], theirs[key]) for key in ours)

    def pack(self) -> dict[str, Any]:
        """Return the arguments that make it, as plain values."""
        return {name: getattr(self, name) for name in _STORED}

    def __repr__(self) -> str:
        return f"<SiteReadings: {len(self.values):,} from {len(self.names):,} sites>"


_STORED = ("days", "codes", "values", "names", "dated", "scale")


class TwoWay:
    """The least squares fit of value = site + day on one scale, with the days eliminated.

    ``city`` and ``counts`` have a value for each day of the ``calendar``. ``days``, ``codes``,
    ``deviations`` and ``sites`` have one for each reading that has a place on the scale. The sites
    fall into so many ``groups``, which never report on the same day.
    """

    def __init__(self, readings: SiteReadings, scale_name: str) -> None:
        scale = SCALES[scale_name]
        self.calendar, day = np.unique(readings.days, return_inverse=True)
        reporting = np.bincount(day)
        plain_mean = np.bincount(day, readings.values) / reporting
        values = scale.transform(readings.values)
        usable = ~np.isnan(values)
        used, site = np.unique(readings.codes[usable], return_inverse=True)
        day, values, length = day[usable], values[usable], len(self.calendar)

        present = sparse.csr_array((np.ones(len(day)), (day, site)), shape=(length, len(used)))
        counts = np.bincount(day, minlength=length)
        share = 1 / np.maximum(counts, 1)
        overlap = (present.T @ present.multiply(share[:, None])).toarray()
        self.groups, group = connected_components(overlap, directed=False)
        # Adding each group's indicator pins its effects' sum at zero.
        system = np.diag(np.bincount(site)) - overlap + (group[:, None] == group)
        centred = values - (np.bincount(day, values, length) * share)[day]
        effects = np.linalg.solve(system, np.bincount(site, centred))
        # The city is the mean of its sites, on the readings' own scale.
        means = np.bincount(group, scale.restore(effects)) / np.bincount(group)
        effects -= scale.transform(means)[group]
        by_day = np.bincount(day, values - effects[site], length) * share

        # A day with no positive reading has no logarithm at all, and keeps its plain mean.
        self.city = np.where(counts > 0, scale.restore(by_day), plain_mean)
        self.counts = np.where(counts > 0, counts, reporting)
        names = pd.Index([readings.names[code] for code in used], name="site")
        self.levels = pd.Series(scale.restore(effects), index=names)
        self.days, self.codes, self.sites = readings.days[usable], site, counts[day]
        self.deviations = values - effects[site] - by_day[day]

    @property
    def table(self) -> pd.DataFrame:
        """Each reading's ``day``, ``site`` and ``deviation``, and that day's ``sites``."""
        names = self.levels.index.astype(str)[self.codes]
        columns = {"site": names, "deviation": self.deviations, "sites": self.sites}
        return pd.DataFrame({"day": self.days} | columns)

    @cached_property
    def disagreement(self) -> tuple[float, float]:
        """One site's variance about the city and its lag-1 autocorrelation, or NaN for either."""
        days, codes, sites = self.days - self.days.min(), self.codes, self.sites
        cells = days * (codes.max() + 1) + codes
        # By day, how many of its sites report on the next day too.
        staying = np.bincount(days, np.isin(cells + codes.max() + 1, cells))
        squares = freedom = 0.0
        correlations, weights = [], []
        for code in range(codes.max() + 1):
            rows = np.flatnonzero((codes == code) & (sites > 1))
            if len(rows) < MIN_SHARED_DAYS:
                continue
            rows = rows[np.argsort(days[rows])]
            residuals, rank = detrend(days[rows], self.deviations[rows])
            # A deviation from the mean of k sites keeps (k - 1) / k of the error's variance.
            kept = 1 - 1 / sites[rows]
            squares += residuals @ residuals
            freedom += kept.sum() * (1 - rank / len(rows))
            pairs = np.flatnonzero(np.diff(days[rows]) == 1)
            if len(pairs) >= MIN_PAIRS and residuals.any():
                # Likewise its covariance with the next day's, less again if the sites change.
                today, tomorrow = sites[rows[pairs]], sites[rows[pairs + 1]]
                shared = (
                    1 - 1 / today - 1 / tomorrow + staying[days[rows[pairs]]] / today / tomorrow
                )
                covariance = residuals[pairs] @ residuals[pairs + 1] / shared.sum()
                correlations.append(covariance / (residuals @ residuals / kept.sum()))
                weights.append(len(pairs))
        if not freedom:
            return np.nan, np.nan
        autocorrelation = np.average(correlations, weights=weights) if weights else np.nan
        return float(squares / freedom), float(autocorrelation)

    @cached_property
    def power(self) -> float:
        """The slope of the log of the deviations' SD on the log of the level, over tenths of the
        days; NaN if there are too few, or if their levels are not positive."""
        table = self.table.assign(level=self.city[np.searchsorted(self.calendar, self.days)])
        table = table[table["sites"] > 1]
        if table["day"].nunique() < _LEVELS * MIN_PAIRS:
            return np.nan
        tenth = pd.qcut(table["level"], _LEVELS, labels=False, duplicates="drop")
        # About each site's own mean at that level, so that a steady offset or ratio is no error.
        own = table["deviation"] - table.groupby([tenth, "site"])["deviation"].transform("mean")
        variances = (own**2 / (1 - 1 / table["sites"])).groupby(tenth).mean().to_numpy()
        levels = table["level"].groupby(tenth).mean().to_numpy()
        if len(levels) < 3 or levels.min() <= 0 or variances.min() <= 0:
            return np.nan
        return float(np.polyfit(np.log(levels), np.log(variances) / 2, 1)[0])

    def shares_of_error(self, days: Array) -> Iterator[tuple[str, Array]]:
        """Yield each site's name and its deviations on these sorted days, so scaled that the sum
        of all their squares estimates that of the city's errors.

        On a day with n sites they are divided by sqrt(n (n - 1)). A day with one site has no
        deviation, so the other days' are raised to stand for its error too.
        """
        counts = self.counts[np.isin(self.calendar, days)]
        kept = np.isin(self.days, days) & (self.sites > 1)
        if not kept.any():
            return
        n, at = self.sites[kept], np.searchsorted(days, self.days[kept])
        raised = np.sqrt(np.sum(1 / counts) / np.sum(1 / counts[counts > 1]))
        scaled = raised * self.deviations[kept] / np.sqrt(n * (n - 1))
        for code, rows in pd.Series(at).groupby(self.codes[kept]).indices.items():
            yield str(self.levels.index[code]), np.bincount(at[rows], scaled[rows], len(days))


def power_words(pollutant: str, power: float) -> str:
    return (
        f"The SD of a site's error in {pollutant} grows as the level to the power {power:.2f}. The "
        "additive scale takes that power as 0, and the log scale as 1."
    )


def detrend(days: Array, values: Array) -> tuple[Array, int]:
    """Return residuals from a smooth trend and the weekday, and the rank of that fit."""
    # Long gaps hold no data, and earn no degrees of freedom.
    covered = np.minimum(np.diff(days), 12).sum() + 1
    df = int(np.clip(round(_TREND_DF_PER_YEAR * covered / YEAR), 1, len(days) // 5))
    trend = NaturalSpline.learn(days.astype(float), df).sparse(days.astype(float))
    regression = LeastSquares(Columns.join([np.eye(7)[days % 7], trend]))
    return regression.residuals(values), regression.rank
