"""Figures of curves, surfaces, and several effects side by side."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.ticker import FuncFormatter, MaxNLocator

from tsexposure.errors import OptionError
from tsexposure.report.figures.style import (
    BLUE,
    COLOURS,
    GREY,
    ORANGE,
    axes,
    band,
    label,
    legend,
    short,
    time_axis,
)
from tsexposure.report.fits import uncorrected as without_error
from tsexposure.series.effects.rows import Increments
from tsexposure.series.results import DailyCountResults, fitted_of
from tsexposure.series.runs import run_of
from tsexposure.series.specification import columns_read
from tsexposure.series.stacked.source import readings_in
from tsexposure.series.terms.term import Point

_MOST_IN_A_RUG = 6000  # more marks would each be too faint to draw
_SHOWN = (0.005, 0.995)  # one extreme day would squeeze the rest of a curve into a corner


def require(given: object, kind: Any, wanted: str) -> None:
    if not isinstance(given, kind):
        raise OptionError(f"This figure takes {wanted}; found a {type(given).__name__}.")


def _readings(result: DailyCountResults, name: str) -> np.ndarray:
    values = readings_in(columns_read(result.model), name, result.model.lag_columns)
    return values[~np.isnan(values)]


def draw_curve(ax: Axes, curve: pd.DataFrame, colour: str, name: str, style: str = "-") -> None:
    ax.plot(curve["value"], curve["ratio"], style, color=colour, label=name, zorder=3)
    band(ax, curve["value"], curve, colour)


def _levels(result: DailyCountResults, exposure: str | None, group: Any, at: Any) -> np.ndarray:
    if at is not None:
        return np.sort(np.ravel(at))
    response = fitted_of(result).response(exposure, group)
    low, high = np.quantile(_readings(result, response.term.pollutant), _SHOWN)
    corners = [knot for knot, power in response.term.functions.hinges if power == 1]
    grid = np.linspace(max(low, response.spread.low), min(high, response.spread.high), 200)
    return np.union1d(grid, np.clip(corners, grid[0], grid[-1]))


def plot_curve(
    result: DailyCountResults,
    *,
    at: Any = None,
    reference: Point | None = None,
    lag: int | None = None,
    level: float = 0.95,
    exposure: str | None = None,
    group: Any = None,
    uncorrected: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw the exposure-response curve with its band, over a rug of the readings.

    A corrected curve has the ``uncorrected`` one beside it. By default ``at`` spans the middle 99%
    of the readings. The rest is as in ``curve``.
    """
    require(result, DailyCountResults, "one city's results (for many, see plot_pooled_curve)")
    response = fitted_of(result).response(exposure, group)
    values = _levels(result, exposure, group, at)
    reference = response.reference(reference)
    if values[0] < reference < values[-1]:
        values = np.union1d(values, [reference])
    asked: dict[str, Any] = {
        "at": values,
        "reference": reference,
        "lag": lag,
        "level": level,
    } | response.which
    ax = axes(ax)
    ax.axhline(1, color=GREY, linewidth=0.8)
    if result.corrected and uncorrected:
        draw_curve(
            ax, without_error(run_of(result)).example.curve(**asked), ORANGE, "Uncorrected", "--"
        )
    name = f"Corrected for an {fitted_of(result).error_words}".replace("fraction", "fraction of")
    draw_curve(ax, result.curve(**asked), BLUE, name if result.corrected else "Uncorrected")
    readings = _readings(result, response.term.pollutant)
    readings = readings[(values[0] <= readings) & (readings <= values[-1])]
    readings = np.sort(readings)[:: 1 + len(readings) // _MOST_IN_A_RUG]
    ax.plot(
        readings, np.full(len(readings), 0.015), "|", color="black", markersize=7,
        alpha=min(0.5, 150 / max(len(readings), 1)), transform=ax.get_xaxis_transform(),
    )  # fmt: skip
    ax.ticklabel_format(axis="y", useOffset=False)
    legend(ax)
    lags = response.term.lag if lag is None else f"lag {lag}"
    return label(ax, response.title, f"Relative risk against {reference:.4g}\n({lags})")


def plot_smooth(
    result: DailyCountResults,
    term: str | None = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw one ``s()`` of the formula with its band. The arguments are as in ``smooth``."""
    require(result, DailyCountResults, "one city's results")
    curve, ax = result.smooth(term, level=level), axes(ax)
    ax.axhline(1, color=GREY, linewidth=0.8)
    draw_curve(ax, curve, BLUE, "")
    ax.ticklabel_format(axis="y", useOffset=False)
    time_axis(ax, pd.Index(curve["value"]))
    edf = result.edf[curve.attrs["term"]]
    return label(ax, curve.attrs["variable"], f"Relative risk\n({edf:.1f} effective df)")


def plot_surface(
    result: DailyCountResults,
    *,
    at: Any = None,
    reference: Point | None = None,
    exposure: str | None = None,
    group: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the relative risk by level and lag. A dashed line marks the reference."""
    require(result, DailyCountResults, "one city's results (for many, see plot_pooled_curve)")
    response = fitted_of(result).response(exposure, group)
    values = _levels(result, exposure, group, at)
    lags, reference = response.term.lag.lags, response.reference(reference)
    if len(lags) < 2:
        raise OptionError("A surface needs several lags, as in lag=tx.DistributedLag(0, 5, df=3).")
    surface = [result.curve(values, reference, lag, **response.which)["estimate"] for lag in lags]
    ax = axes(ax)
    mesh = ax.pcolormesh(
        values, lags, np.array(surface), cmap="RdBu_r", norm=CenteredNorm(), rasterized=True
    )
    if values[0] < reference < values[-1]:
        ax.axvline(reference, color=GREY, linestyle="--", linewidth=0.8)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    # The colours are even in the log, and the bar is marked in round relative risks.
    ends = np.exp(mesh.get_clim())
    ticks = MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(*ends)
    bar = ax.figure.colorbar(
        mesh, ax=ax, ticks=np.log(ticks[(ends[0] <= ticks) & (ticks <= ends[1])]),
        format=FuncFormatter(lambda value, _: f"{np.exp(value):.5g}"),
    )  # fmt: skip
    bar.set_label(f"Relative risk against {reference:.4g}")
    return label(ax, response.title, "Lag (days)")


def plot_effects(
    fits: DailyCountResults | Sequence[DailyCountResults],
    *,
    per: float | str = "iqr",
    level: float = 0.95,
    at: Point | None = None,
    reference: Point | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each pollutant's and group's effect, side by side, as in ``effects``.

    ``fits`` is one model under several errors, or one fit, which if it is corrected gets the
    uncorrected one beside it.
    """
    if isinstance(fits, DailyCountResults):
        fits = [without_error(run_of(fits)).example, fits] if fits.corrected else [fits]
    require(fits, list | tuple, "one city's results, or a list of them")
    for fit in fits:
        require(fit, DailyCountResults, "one city's results, or a list of them")
    increments = Increments(per, level, at, reference)
    by_fit = [[row.effect for row in run_of(fit).rows(increments)] for fit in fits]
    if len({tuple(each.increment for each in effects) for effects in by_fit}) != 1:
        raise OptionError("plot_effects takes fits of one model, which differ only in their error.")
    rows = np.arange(len(by_fit[0]))
    ax = axes(ax, effects_size(len(rows), len(fits)))
    ax.axvline(1, color=GREY, linewidth=0.8)
    for index, (fit, effects) in enumerate(zip(fits, by_fit, strict=True)):
        ratio, lower, upper = np.array([(each.ratio, each.lower, each.upper) for each in effects]).T
        corrected = sum(each.corrected for each in fits[:index])
        name = fitted_of(fit).error_words.capitalize()
        ax.errorbar(
            ratio, rows + 0.5 * (index - (len(fits) - 1) / 2) / len(fits),
            xerr=[ratio - lower, upper - ratio], fmt="o" if fit.corrected else "s", capsize=3,
            color=COLOURS[corrected % len(COLOURS)] if fit.corrected else ORANGE,
            label=name if fit.corrected else "Uncorrected",
        )  # fmt: skip
    names = [
        "\n".join(
            short(part, 44)
            for part in (replace(each, lags="", group="").increment, each.lags, each.group)
            if part
        )
        for each in by_fit[0]
    ]
    ax.set_yticks(rows, names, parse_math=False, fontsize="small")
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.ticklabel_format(axis="x", useOffset=False)
    legend(ax)
    return label(ax, "Relative risk", "")


def effects_size(effects: int, fits: int) -> tuple[float, float]:
    return 7.5, min(1.3 + effects * max(0.6, 0.25 * fits), 40)
