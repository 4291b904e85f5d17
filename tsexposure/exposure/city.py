"""One city series from several monitors, and their error as measured by their disagreement."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tsexposure import choices
from tsexposure.core.arrays import Array
from tsexposure.core.basis import LeastSquares
from tsexposure.core.columns import Columns
from tsexposure.errors import DataError, OptionError, check_choice, listing, plural
from tsexposure.formula.splines import NaturalSpline
from tsexposure.formula.table import require_frame
from tsexposure.formula.terms import YEAR
from tsexposure.io.cells.codes import mask_sentinels, suspected_codes, suspicion
from tsexposure.io.cells.columns import find_column, to_numbers
from tsexposure.io.cells.dates import day_label, day_numbers, day_values
from tsexposure.io.monitors.vocabulary import pollutant_name
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.error.process import MIN_PAIRS
from tsexposure.series.error.scales import SCALES

_TREND_DF_PER_YEAR = 7
_MIN_SHARED_DAYS = 30
_MAX_SITES = 10_000


class CitySeries:
    """What ``combine_monitors`` returns.

    Attributes
    ----------
    daily
        ``date``, ``value``, and the number of ``sites`` behind it.
    site_levels
        Each site's level as a multiple of the city's or, on the additive scale, less the city's.
    pollutant, unit, scale, notes
    """

    scale = "log"  # of one that was stored before there was a choice

    def __init__(self, readings: pd.DataFrame, *, scale: choices.Scale = "log") -> None:
        check_choice("scale", scale, SCALES)
        self.scale = scale
        self.notes: list[str] = list(require_frame(readings).attrs.get("notes", []))
        self.pollutant, self.unit = _only(readings, "pollutant"), _only(readings, "unit")
        date, site, value = (
            readings[find_column(readings.columns, n)] for n in ("date", "site", "value")
        )
        days, dated = day_numbers(date, self.notes)
        values = mask_sentinels(to_numbers(value, self.notes), "value", self.notes)
        told = any("far from all its other values" in note for note in self.notes)
        if not told and (suspects := suspected_codes(values)):
            self.notes.append(suspicion(suspects, "Column 'value'", "make it NaN"))
        if site.isna().any():
            raise DataError(
                f"In column 'site', row {site.isna().to_numpy().argmax() + 1} is blank."
            )
        known = ~np.isnan(values)
        days, site, values = days[known], site[known], values[known]
        repeated = pd.DataFrame({"day": days, "site": site.to_numpy()}).duplicated().to_numpy()
        if repeated.any():
            at = int(repeated.argmax())
            raise DataError(
                f"Site {site.iloc[at]!r} has more than one value on {day_label(days[at], dated)}. "
                "tx.read_monitors averages hours and instruments first."
            )
        transformed = SCALES[scale].transform(values)
        usable = ~np.isnan(transformed)
        if not usable.any():
            raise DataError(
                f"There are no {'positive ' if len(values) else ''}readings to combine."
            )

        calendar, day = np.unique(days, return_inverse=True)
        codes, names = pd.factorize(site[usable], sort=True)
        if len(names) > _MAX_SITES:
            raise DataError(
                f"There are {len(names):,} sites; the limit for one city is {_MAX_SITES:,}."
            )
        city, sites, levels, deviations = self._two_way(
            day[usable], codes, transformed[usable], len(calendar)
        )
        reporting = np.bincount(day)
        if not usable.all():
            # A day with no positive reading has no logarithm at all, and keeps its plain mean.
            city = np.where(sites > 0, city, np.bincount(day, values) / reporting)
            self.notes.append(
                f"{plural(int(np.sum(~usable)), 'reading')} at or below zero counted only on days "
                "when no site read higher, because sites are combined on the log scale. "
                'scale="additive" (--error-scale additive) counts them all.'
            )
        self.site_levels = pd.Series(levels, index=pd.Index(names, name="site"))
        self.daily = pd.DataFrame(
            {
                "date": day_values(calendar, dated),
                "value": city,
                "sites": np.where(sites > 0, sites, reporting),
            }
        )
        self._sample = (days[usable], codes, deviations, sites[day[usable]])

    def _two_way(
        self, day: Array, site: Array, values: Array, days: int
    ) -> tuple[Array, Array, Array, Array]:
        """Return the least squares fit of value = site + day on the error's scale, with the days
        eliminated."""
        present = sparse.csr_array((np.ones(len(day)), (day, site)), shape=(days, site.max() + 1))
        sites = np.bincount(day, minlength=days)
        share = 1 / np.maximum(sites, 1)
        overlap = (present.T @ present.multiply(share[:, None])).toarray()
        parts, part = connected_components(overlap, directed=False)
        if parts > 1:
            self.notes.append(
                f"The sites fall into {parts} groups that never report on the same day. Their "
                "levels cannot be compared, so the series may jump from one group to another."
            )
        # Adding each group's indicator pins its effects' sum at zero.
        system = np.diag(np.bincount(site)) - overlap + (part[:, None] == part)
        centred = values - (np.bincount(day, values, days) * share)[day]
        effects = np.linalg.solve(system, np.bincount(site, centred))
        # The city is the mean of its sites, on the readings' own scale.
        scale = SCALES[self.scale]
        means = np.bincount(part, scale.restore(effects)) / np.bincount(part)
        effects -= scale.transform(means)[part]
        by_day = np.bincount(day, values - effects[site], days) * share
        deviations = values - effects[site] - by_day[day]
        return scale.restore(by_day), sites, scale.restore(effects), deviations

    @cached_property
    def _disagreement(self) -> tuple[float, float]:
        days, codes, deviations, sites = self._sample
        days = days - days.min()
        cells = days * (codes.max() + 1) + codes
        # By day, how many of its sites report on the next day too.
        staying = np.bincount(days, np.isin(cells + codes.max() + 1, cells))
        squares = freedom = 0.0
        correlations, weights = [], []
        for code in range(codes.max() + 1):
            rows = np.flatnonzero((codes == code) & (sites > 1))
            if len(rows) < _MIN_SHARED_DAYS:
                continue
            rows = rows[np.argsort(days[rows])]
            residuals, rank = _detrend(days[rows], deviations[rows])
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
        return squares / freedom, float(autocorrelation)

    @property
    def site_variance(self) -> float:
        """The variance of one site about the city, on the ``scale``; NaN if sites never overlap."""
        return float(self._disagreement[0])

    @property
    def autocorrelation(self) -> float:
        """The mean of the sites' lag-1 autocorrelations of that error; NaN without daily pairs."""
        return self._disagreement[1]

    def error(self, **options: Any) -> MonitorError:
        """Return the city series' error: ``site_variance`` over each day's sites, and AR(1).

        ``options`` go to ``MonitorError``, as in ``predictors="stagnation"``.
        """
        if np.isnan(self.site_variance):
            raise DataError(
                "Measuring the error needs at least two sites that report together on "
                f"{_MIN_SHARED_DAYS} days or more. Assume an error fraction instead."
            )
        if options.get("scale", self.scale) != self.scale and "variance" not in options:
            raise OptionError(
                f"These sites were combined on the {self.scale} scale, and their error is measured "
                f"there. Give scale={options['scale']!r} to combine_monitors."
            )
        measured = {
            "scale": self.scale,
            "variance": self.site_variance,
            "sites": self.daily.set_index("date")["sites"],
            "autocorrelation": float(np.clip(np.nan_to_num(self.autocorrelation), -0.99, 0.99)),
        }
        return MonitorError(**measured | options)

    def error_correlation(self, other: CitySeries) -> float:
        """Return the correlation between this series' error and another pollutant's, from the sites
        that read both.

        It is for a model's ``error_correlation=``. Sites that read only one of them dilute it.
        """
        if not isinstance(other, CitySeries):
            raise OptionError(f"other must be what tx.combine_monitors returns; found {other!r}.")
        both = self._deviations().merge(other._deviations(), on=["day", "site"])
        in_common = both.groupby("day")["site"].transform("size")
        ours, theirs = both["sites_x"], both["sites_y"]
        # Each deviation is from its own pollutant's mean, which takes some of their covariance.
        both["kept"] = 1 - 1 / ours - 1 / theirs + in_common / (ours * theirs)
        products = freedom = 0.0
        for _, site in both[(ours > 1) & (theirs > 1)].sort_values("day").groupby("site"):
            if len(site) >= _MIN_SHARED_DAYS:
                days = site["day"].to_numpy()
                one, rank = _detrend(days, site["deviation_x"].to_numpy())
                products += one @ site["deviation_y"].to_numpy()
                freedom += site["kept"].sum() * (1 - rank / len(site))
        if not (freedom and self.site_variance > 0 and other.site_variance > 0):
            raise DataError(
                "Measuring the errors' correlation needs a site that reads both pollutants on "
                f"{_MIN_SHARED_DAYS} days or more, beside another site for each. Assume one "
                "instead."
            )
        at_a_site = products / freedom / np.sqrt(self.site_variance * other.site_variance)
        days = np.intersect1d(self._sample[0], other._sample[0])
        shared = np.sum(1 / np.sqrt(ours * theirs)) / len(days)
        return float(np.clip(at_a_site * shared, -0.99, 0.99))

    def _deviations(self) -> pd.DataFrame:
        days, codes, deviations, sites = self._sample
        names = self.site_levels.index.astype(str)[codes]
        return pd.DataFrame({"day": days, "site": names, "deviation": deviations, "sites": sites})

    def __repr__(self) -> str:
        return (
            f"<CitySeries: {len(self.daily):,} days from {plural(len(self.site_levels), 'site')}>"
        )


def combine_monitors(
    readings: pd.DataFrame, *, pollutant: str | None = None, scale: choices.Scale = "log"
) -> CitySeries:
    """Return a daily city series that does not jump when a site is missing.

    The fit is log value = site effect + day effect. A day's value is exp(day effect) times the mean
    of exp(site effect).

    Parameters
    ----------
    readings
        With ``date``, ``site`` and ``value``, as from ``read_monitors``.
    pollutant
        The one to combine, where the readings have several.
    scale
        With ``"additive"`` the fit is value = site effect + day effect, and readings at or below
        zero count like any others.

    Returns
    -------
    CitySeries
        ``daily`` is the series, and ``error()`` the error that the sites' disagreement implies.

    Examples
    --------
    >>> import pandas as pd
    >>> import tsexposure as tx
    >>> readings = pd.DataFrame({"date": [1, 1, 2], "site": list("aba"), "value": [10, 30, 20]})
    >>> tx.combine_monitors(readings).daily
       date  value  sites
    0     1   20.0      2
    1     2   40.0      1
    """
    if pollutant is not None:
        names = require_frame(readings)[find_column(readings.columns, "pollutant")]
        same = [
            each
            for each in names.unique()
            if pollutant_name(str(each)) == pollutant_name(pollutant)
        ]
        if not same:
            raise DataError(
                f"There are no readings of {pollutant!r}. The pollutants are: "
                f"{listing(names.unique(), 40)}."
            )
        readings = readings[names.isin(same)]
    return CitySeries(readings, scale=scale)


def _only(readings: pd.DataFrame, column: str) -> str | None:
    found = readings[column].dropna().unique() if column in readings else []
    if len(found) > 1:
        remedy = " Choose one with pollutant=." if column == "pollutant" else ""
        raise DataError(f"Only one {column} can be combined; found {listing(found)}.{remedy}")
    return str(found[0]) if len(found) else None


def _detrend(days: Array, values: Array) -> tuple[Array, int]:
    """Return residuals from a smooth trend and the weekday, and the rank of that fit."""
    # Long gaps hold no data, and earn no degrees of freedom.
    covered = np.minimum(np.diff(days), 12).sum() + 1
    df = int(np.clip(round(_TREND_DF_PER_YEAR * covered / YEAR), 1, len(days) // 5))
    trend = NaturalSpline.learn(days.astype(float), df).sparse(days.astype(float))
    regression = LeastSquares(Columns.join([np.eye(7)[days % 7], trend]))
    return regression.residuals(values), regression.rank
