"""One city series from several monitors, and their error as measured by their disagreement."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from tsexposure import choices
from tsexposure.errors import DataError, OptionError, check_choice, plural
from tsexposure.exposure.readings import of_pollutant, only, site_days
from tsexposure.formula.table import require_frame
from tsexposure.io.cells.dates import day_numbers, day_values
from tsexposure.io.frames import as_pandas
from tsexposure.present.storage import DAILY_FORMAT, check_format, pack_frame, unpack_frame
from tsexposure.series.error.monitor import MonitorError, measured_error
from tsexposure.series.error.scales import SCALES, UNNAMED, pack_scale, unpack_scale
from tsexposure.series.error.sites import MIN_SHARED_DAYS, SiteReadings, detrend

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

    scale: str = UNNAMED

    def __init__(self, readings: pd.DataFrame, *, scale: choices.Scale | None = UNNAMED) -> None:
        readings = as_pandas(readings)
        self.scale = scale = UNNAMED if scale is None else scale
        check_choice("scale", scale, SCALES)
        self.notes: list[str] = list(require_frame(readings).attrs.get("notes", []))
        self.pollutant, self.unit = only(readings, "pollutant"), only(readings, "unit")
        days, dated, site, values = site_days(readings, self.notes)
        unusable = int(np.isnan(SCALES[scale].transform(values)).sum())
        if unusable == len(values):
            raise DataError(f"There are no {'positive ' if unusable else ''}readings to combine.")
        codes, names = pd.factorize(site, sort=True)
        if len(names) > _MAX_SITES:
            raise DataError(
                f"There are {len(names):,} sites; the limit for one city is {_MAX_SITES:,}."
            )
        self._readings = SiteReadings(days, codes, values, names.tolist(), dated, str(scale))
        fit = self._readings.on(scale)
        if fit.groups > 1:
            self.notes.append(
                f"The sites fall into {fit.groups} groups that never report on the same day. Their "
                "levels cannot be compared, so the series may jump from one group to another."
            )
        if unusable:
            self.notes.append(
                f"{plural(unusable, 'reading')} at or below zero counted only on days "
                "when no site read higher, because sites are combined on the log scale. "
                'scale="additive" (--error-scale additive) counts them all.'
            )
        self.site_levels = fit.levels.copy()
        self.daily = pd.DataFrame(
            {"date": day_values(fit.calendar, dated), "value": fit.city, "sites": fit.counts}
        )

    @property
    def site_variance(self) -> float:
        """The variance of one site about the city, on the ``scale``; NaN if sites never overlap."""
        return self._readings.on(self.scale).disagreement[0]

    @property
    def autocorrelation(self) -> float:
        """The mean of the sites' lag-1 autocorrelations of that error; NaN without daily pairs."""
        return self._readings.on(self.scale).disagreement[1]

    @property
    def error_power(self) -> float:
        """The power of the level by which the SD of a site's error grows: 0 for additive error,
        and 1 for error in proportion to the level. It is NaN with under 200 shared days."""
        return self._readings.on("additive").power

    def error(self, **options: Any) -> MonitorError:
        """Return the city series' error: ``site_variance`` over each day's sites, and AR(1).

        ``options`` go to ``MonitorError``, as in ``predictors="stagnation"``. Where no scale was
        named, a calibrated fit takes the sites' variance on the additive scale instead.
        """
        if np.isnan(self.site_variance):
            raise DataError(
                "Measuring the error needs at least two sites that report together on "
                f"{MIN_SHARED_DAYS} days or more. Assume an error fraction instead."
            )
        scale = options.pop("scale", None) or self.scale
        if scale == "log" and self.scale == "additive" and "variance" not in options:
            raise OptionError(
                "These sites were combined on the additive scale, and their error is measured "
                "there. Give scale='log' to combine_monitors."
            )
        sites = self.daily.set_index("date")["sites"]  # which a user may have cut or changed
        return measured_error(self._readings, scale, **{"sites": sites} | options)

    def error_correlation(self, other: CitySeries) -> float:
        """Return the correlation between this series' error and another pollutant's, from the sites
        that read both.

        It is for a model's ``error_correlation=``. Sites that read only one of them dilute it.
        """
        if not isinstance(other, CitySeries):
            raise OptionError(f"other must be what tx.combine_monitors returns; found {other!r}.")
        first, second = self._readings.on(self.scale), other._readings.on(other.scale)
        both = first.table.merge(second.table, on=["day", "site"])
        in_common = both.groupby("day")["site"].transform("size")
        ours, theirs = both["sites_x"], both["sites_y"]
        # Each deviation is from its own pollutant's mean, which takes some of their covariance.
        both["kept"] = 1 - 1 / ours - 1 / theirs + in_common / (ours * theirs)
        products = freedom = 0.0
        for _, site in both[(ours > 1) & (theirs > 1)].sort_values("day").groupby("site"):
            if len(site) >= MIN_SHARED_DAYS:
                days = site["day"].to_numpy()
                one, rank = detrend(days, site["deviation_x"].to_numpy())
                products += one @ site["deviation_y"].to_numpy()
                freedom += site["kept"].sum() * (1 - rank / len(site))
        if not (freedom and self.site_variance > 0 and other.site_variance > 0):
            raise DataError(
                "Measuring the errors' correlation needs a site that reads both pollutants on "
                f"{MIN_SHARED_DAYS} days or more, beside another site for each. Assume one "
                "instead."
            )
        at_a_site = products / freedom / np.sqrt(self.site_variance * other.site_variance)
        days = np.intersect1d(first.days, second.days)
        shared = np.sum(1 / np.sqrt(ours * theirs)) / len(days)
        return float(np.clip(at_a_site * shared, -0.99, 0.99))

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": DAILY_FORMAT,
            "values": {name: getattr(self, name) for name in ("notes", "pollutant", "unit")},
            "scale": pack_scale(self.scale),
            "readings": self._readings.pack(),
            "daily": pack_frame(self.daily),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "format" not in state:
            vars(self).update(_before_format_6(state))
            return
        check_format(state, DAILY_FORMAT)
        vars(self).update(state["values"])
        self.scale, self.daily = unpack_scale(state["scale"]), unpack_frame(state["daily"])
        self._readings = SiteReadings(**state["readings"])
        self.site_levels = self._readings.on(self.scale).levels.copy()

    def __repr__(self) -> str:
        return (
            f"<CitySeries: {len(self.daily):,} days from {plural(len(self.site_levels), 'site')}>"
        )


def combine_monitors(
    readings: pd.DataFrame, *, pollutant: str | None = None, scale: choices.Scale | None = UNNAMED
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
        zero count like any others. A scale that is named is also that of every fit with this
        series' ``error()``.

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
    readings = as_pandas(readings)
    return CitySeries(of_pollutant(readings, pollutant), scale=scale)


def _before_format_6(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a series that was stored with its sites' deviations. Those give
    back every reading that had a place on its scale."""
    kept = {name: state[name] for name in ("notes", "pollutant", "unit", "daily", "site_levels")}
    name, levels = state.get("scale", "log"), state["site_levels"]
    scale, (days, codes, deviations, _) = SCALES[name], state["_sample"]
    calendar, dated = day_numbers(state["daily"]["date"], [])
    # On a day that was cut from the series, any level gives the same deviations.
    city = pd.Series(state["daily"]["value"].to_numpy(), calendar).reindex(days).to_numpy()
    fitted = np.nan_to_num(scale.transform(city)) + scale.transform(levels.to_numpy())[codes]
    values = scale.restore(fitted + deviations)
    readings = SiteReadings(days, codes, values, levels.index.tolist(), dated, name)
    return kept | {"scale": name, "_readings": readings}
