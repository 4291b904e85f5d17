"""Figures for the daily model."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from tsexposure.errors import OptionError, TsExposureWarning
from tsexposure.formula.design import split_formula
from tsexposure.formula.table import DailyTable
from tsexposure.io.frames import as_pandas
from tsexposure.pooling.results import PooledResults
from tsexposure.report.figures.style import (
    BLUE,
    COLOURS,
    GREY,
    ORANGE,
    axes,
    band,
    intervals,
    label,
    legend,
    short,
    time_axis,
)
from tsexposure.series.error.exposure_model import ExposureModel
from tsexposure.series.error.scales import LOG, SCALES
from tsexposure.series.results import DailyCountResults, fitted_of


def _whole_calendar(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with a blank row for each absent day, so that no line is drawn across a
    gap."""
    index = table.index
    if isinstance(index, pd.DatetimeIndex):
        return table.reindex(pd.date_range(index[0], index[-1]))
    return table.reindex(range(index[0], index[-1] + 1))


def _pollutant(result: DailyCountResults, exposure: str | None) -> str:
    return result.model.exposures[fitted_of(result).which_term(exposure)]


def _exposure_model(result: DailyCountResults, name: str) -> ExposureModel:
    model = result.exposure_model
    if model is None:
        raise OptionError(
            "This figure shows the exposure model, so it needs a fit with error=, of one series."
        )
    return model[name] if isinstance(model, dict) else model


_NO_DATES = "This figure goes by date, and these sets were fitted without dates."


def _by_day(result: DailyCountResults) -> pd.DataFrame:
    """Return each day's count, fitted mean and residual, which many series sum."""
    if not result.model.series:
        columns = result.dates, result.counts, result.fittedvalues, result.resid_deviance
        return pd.DataFrame(
            dict(
                zip(
                    ("date", "count", "fitted", "residual"),
                    (each.to_numpy() for each in columns),
                    strict=True,
                )
            )
        )
    if not fitted_of(result).dates[0]:
        raise OptionError(_NO_DATES)
    days = result.diagnostics().influence.sort_values("date")
    return days.rename(columns={"resid_pearson": "residual"})


def plot_series(result: DailyCountResults, *, ax: Axes | None = None) -> Axes:
    """Draw the daily counts and the fitted means, summed over any series."""
    days = _by_day(result)
    table = days.set_index("date")[["count", "fitted"]]
    one_day = np.timedelta64(1, "D") if days["date"].dtype.kind == "M" else 1
    sparse = days["date"].diff().median() > one_day
    table = table if sparse else _whole_calendar(table)
    ax = axes(ax)
    ax.plot(table.index, table["count"], ".", color=GREY, markersize=2.5, label="Observed")
    ax.plot(table.index, table["fitted"], color=BLUE, linewidth=0.7, label="Fitted")
    legend(ax)
    return label(ax, time_axis(ax, table.index), split_formula(result.model.formula)[0])


def plot_exposure(
    result: DailyCountResults,
    *,
    start: Any = None,
    days: int = 90,
    exposure: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the readings, and the true level's conditional mean and 95% band, for ``days`` from
    ``start``."""
    name = _pollutant(result, exposure)
    moments = _exposure_model(result, name).moments
    start = moments["mean"].first_valid_index() if start is None else start
    table = _whole_calendar(moments).loc[start:].iloc[:days]
    if table["mean"].isna().all():
        raise OptionError(f"There are no readings in the {days} days from {start}.")
    ax = axes(ax)
    ax.plot(
        table.index, table["reading"], "o", color=ORANGE, markersize=3, label="Reading", zorder=3
    )
    ax.plot(
        table.index,
        table["mean"],
        ".-",
        color=BLUE,
        linewidth=1,
        markersize=2,
        label="True level, given the series",
    )
    band(ax, table.index, table, name="95% band")
    legend(ax)
    return label(ax, time_axis(ax, table.index), name)


def plot_predictor(
    result: DailyCountResults,
    predictor: str,
    *,
    exposure: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the readings, on the error's scale, against one column such as stagnation, with a lowess
    curve."""
    from statsmodels.nonparametric.smoothers_lowess import lowess

    table = DailyTable(result.model.data, result.model.date)
    name = _pollutant(result, exposure)
    x, readings = table.numbers(predictor), table.numbers(name, "exposure")
    error = result.model.errors[name]
    scale = SCALES[error.scale] if error else LOG
    y = scale.transform(readings)
    shown = ~np.isnan(x + y)
    x, y = x[shown], y[shown]
    if not len(x) or not np.ptp(x):
        raise OptionError(f"{predictor!r} does not vary on the days with a reading.")
    ax = axes(ax)
    ax.plot(x, y, ".", color=GREY, markersize=3, alpha=0.5)
    with np.errstate(all="ignore"):  # many ties can leave a window without width
        ax.plot(*lowess(y, x, it=0, delta=np.ptp(x) / 100).T, color=BLUE)
    return label(ax, predictor, f"log {name}" if scale is LOG else name)


def _bars(
    ax: Axes, table: pd.DataFrame, shift: float = 0, color: str = BLUE, label: str = ""
) -> None:
    ax.bar(table["lag"] + shift, table["acf"], width=0.35, color=color, label=label)
    noise = 1.96 / np.sqrt(max(table["pairs"].max(), 1))
    for height, dashes in ((0, "-"), (noise, ":"), (-noise, ":")):
        ax.axhline(height, color=GREY, linewidth=0.8, linestyle=dashes)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def plot_exposure_acf(
    result: DailyCountResults,
    *,
    lags: int = 21,
    exposure: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the exposure model's residual autocorrelations, with and without its ``predictors``."""
    name = _pollutant(result, exposure)
    readings = SCALES[_exposure_model(result, name).scale].readings
    error = result.model.errors[name]
    ax = axes(ax)
    own = result.diagnostics(lags, exposure=name).exposure
    if error and error.predictors:
        slight = replace(error, fraction=1e-6, variance=None, sites=None, predictors=None)
        plain = result.model.with_error(dict.fromkeys(result.model.exposures) | {name: slight})
        with warnings.catch_warnings():  # only this fit's exposure model is of interest
            warnings.simplefilter("ignore", TsExposureWarning)
            without = plain.fit("model").diagnostics(lags, exposure=name).exposure
        _bars(ax, without, -0.2, color=ORANGE, label="Confounders only")
        _bars(ax, own, 0.2, label="With the predictors")
        legend(ax)
    else:
        _bars(ax, own)
    return label(
        ax, f"Lag ({fitted_of(result).period}s)", f"Autocorrelation of {readings}' residuals"
    )


def plot_residual_acf(
    result: DailyCountResults, *, lags: int = 21, partial: bool = False, ax: Axes | None = None
) -> Axes:
    """Draw the autocorrelations of the counts' Pearson residuals, or their ``partial`` ones."""
    table = result.diagnostics(lags).counts
    if table is None:
        raise OptionError(_NO_DATES)
    ax = axes(ax)
    _bars(ax, table.assign(acf=table["pacf"]) if partial else table)
    kind = "Partial autocorrelation" if partial else "Autocorrelation"
    return label(ax, f"Lag ({fitted_of(result).period}s)", f"{kind} of counts' residuals")


def plot_residuals(result: DailyCountResults, *, ax: Axes | None = None) -> Axes:
    """Draw the deviance residuals over time, divided by the root of the dispersion. For many
    series they are Pearson's, of each day's total."""
    days, kind = _by_day(result), "Pearson" if result.model.series else "deviance"
    ax, dates = axes(ax), pd.Index(days["date"])
    ax.plot(dates, days["residual"] / np.sqrt(result.scale), ".", color=BLUE, markersize=2.5)
    for height, dashes in ((0, "-"), (1.96, ":"), (-1.96, ":")):
        ax.axhline(height, color="black", linewidth=0.8, linestyle=dashes)
    return label(ax, time_axis(ax, dates), f"Scaled {kind} residual")


def _against(table: pd.DataFrame, column: str, title: str, ax: Axes | None) -> Axes:
    table = table.dropna(subset=["ratio"])
    if table.empty:
        raise OptionError("The table holds no estimate to draw.")
    ax = axes(ax)
    if "change" not in table:
        intervals(ax, table[column], table)
        per = f"Relative risk per {table['per'].iloc[0]:g} units\n({table['lags'].iloc[0]})"
        return label(ax, title, per)
    names = table["change"].map(lambda text: short(text, 40)) + [
        "" if pd.isna(group) else f" ({short(group)})" for group in table["group"]
    ]
    step = np.ptp(table[column]) / 60  # so that the effects stand side by side
    effects = table.groupby(names, sort=False)
    for index, (name, own) in enumerate(effects):
        shift = step * (index - (len(effects) - 1) / 2)
        intervals(ax, own[column] + shift, own, (*COLOURS, ORANGE)[index % 6], name)
    legend(ax, columns=2)
    return label(ax, title, "Relative risk")


def plot_sensitivity(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw the effect against the error fraction, from ``model.sensitivity()``."""
    table = as_pandas(table)
    title, fractions = "Error fraction (0 is uncorrected)", table["error_fraction"]
    measured = fractions.isna() & table["ratio"].notna()
    if not measured.any():
        return _against(table, "error_fraction", title, ax)
    known = sorted(fractions.dropna().unique())
    beyond = 1.3 * max(known, default=0) or 0.1  # an error that monitors measured has no fraction
    ax = _against(
        table.assign(error_fraction=fractions.fillna(beyond)), "error_fraction", title, ax
    )
    ax.set_xticks([*known, beyond], [*(f"{each:.3g}" for each in known), "Measured"])
    return ax


def plot_trend_sensitivity(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw the effect against the trend's flexibility, from ``model.trend_sensitivity()``."""
    table = as_pandas(table)
    return _against(table, "per_year", "Degrees of freedom a year in the trend", ax)


def plot_lags(
    result: DailyCountResults | PooledResults,
    *,
    per: float | str | None = None,
    level: float = 0.95,
    cumulative: bool = False,
    ax: Axes | None = None,
    **which: Any,
) -> Axes:
    """Draw the effect at each lag or, with ``cumulative``, up to each lag. ``which`` may hold the
    other arguments of ``lag_effects``, such as ``exposure`` or ``at``."""
    table = result.lag_effects(per, level=level, cumulative=cumulative, **which)
    ax = axes(ax)
    intervals(ax, table["lag"], table)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    kind = "Cumulative relative risk" if cumulative else "Relative risk"
    return label(ax, "Lag (days)", f"{kind}\n{table.attrs['change']}")
