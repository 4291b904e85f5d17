"""Figures of a pooling: the forest plot, the pooled curve, and pages of the cities' curves."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from tsexposure.errors import as_list, check_whole, collected_warnings
from tsexposure.pooling.coefficients import PooledCoefficients
from tsexposure.pooling.results import PooledResults, response_of
from tsexposure.report.figures.curves import draw_curve, require
from tsexposure.report.figures.style import BLUE, GREY, ORANGE, axes, label, legend, short
from tsexposure.series.effects.minimum import levels_at
from tsexposure.series.terms.term import MINIMUM, Point, point_words

_FEW_ROWS = 40  # more are set closer, in smaller type
_MOST_NAMED, _MOST_NAMED_IN_GROUPS = 500, 60  # cities
_COLUMNS, CURVES_A_PAGE = 5, 40
_PANEL = (0.88, 0.62)  # the width and the height of a curve, as shares of its cell


def names_cities(pooled: PooledCoefficients) -> bool:
    """Return whether, by default, each city has a row of the forest plot with its name."""
    return pooled.nobs <= (_MOST_NAMED_IN_GROUPS if pooled.within else _MOST_NAMED)


def forest_size(pooled: PooledCoefficients, each_city: bool | None = None) -> tuple[float, float]:
    named = names_cities(pooled) if each_city is None else each_city
    rows = len(set(pooled.within.values())) + named * pooled.nobs or _FEW_ROWS // 2
    return 7.5, min(1.7 + (0.26 if rows <= _FEW_ROWS else 0.11) * rows, 60)


def plot_forest(
    pooled: PooledCoefficients,
    *,
    per: float | None = None,
    level: float = 0.95,
    at: Any = None,
    reference: Any = None,
    each_city: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each city's effect and its shrunken value, by any group, and then the pooled effect.

    Without ``each_city``, a group has one row with its cities as dots, and cities without groups
    are sorted and not named. That is the default beyond 60 cities in groups, or 500 without.
    """
    require(pooled, PooledCoefficients, "what tx.pool or tx.pool_coefficients returns")
    asked: dict[str, Any] = {"per": per, "level": level, "at": at, "reference": reference}
    cities, effect = pooled.cities(**asked), pooled.effect(**asked)
    groups = pooled.groups(**asked) if "group" in cities else None
    named = names_cities(pooled) if each_city is None else each_city
    ax = axes(ax, forest_size(pooled, named))
    ax.axvline(1, color=GREY, linewidth=0.8)
    if named:
        names = _named_rows(ax, cities, groups, random=pooled.method != "fixed")
    else:
        names = _sorted_cities(ax, cities) if groups is None else _group_rows(ax, cities, groups)
    last = len(names) + 0.5
    if pooled.method != "fixed":
        new = pooled.prediction(**asked)
        limits = [new.lower, new.upper]
        ax.plot(limits, [last, last], "|:", color="black", label="Prediction interval")
    _diamond(ax, effect, last, "black")
    rows = [row for row, name in enumerate(names) if name]
    ax.set_yticks([*rows, last], [*(names[row] for row in rows), "Pooled"], parse_math=False)
    if len(names) > _FEW_ROWS:
        ax.tick_params(axis="y", labelsize=6.5, length=0)
        ax.grid(axis="x", color="#e6e6e6", linewidth=0.6)
    if named and groups is not None:
        for row in np.cumsum(groups["cities"] + 1) - 1:
            ax.get_yticklabels()[row].set_fontweight("bold")
    ax.set_ylim(last + 1, -1)
    ax.ticklabel_format(axis="x", useOffset=False)
    legend(ax, columns=4)
    return label(ax, f"{effect.measure} {effect.increment}", "")


def _diamond(ax: Axes, effect: Any, row: float, colour: str, name: str | None = None) -> None:
    corners = [effect.lower, effect.ratio, effect.upper, effect.ratio]
    ax.fill(corners, row + np.array([0, 0.4, 0, -0.4]), colour, label=name, zorder=3)


def _bars(ax: Axes, table: pd.DataFrame, rows: Any, **style: Any) -> None:
    errors = [table["ratio"] - table["lower"], table["upper"] - table["ratio"]]
    ax.errorbar(table["ratio"], rows, xerr=errors, **style)


def _named_rows(
    ax: Axes, cities: pd.DataFrame, groups: pd.DataFrame | None, *, random: bool
) -> list[str]:
    """Draw a row for each city and, below its cities, for each group. Return the rows' names."""
    codes = np.zeros(len(cities), dtype=int) if groups is None else pd.factorize(cities["group"])[0]
    cities = cities.iloc[np.argsort(codes, kind="stable")]
    rows = np.arange(len(cities)) + np.sort(codes)
    names = dict(zip(rows, map(short, cities["city"]), strict=True))
    _bars(ax, cities, rows, fmt="s", color=BLUE, markersize=4, label="Own estimate")
    if random:
        style: dict[str, Any] = {"color": ORANGE, "fillstyle": "none", "markersize": 5}
        ax.plot(cities["shrunken_ratio"], rows, "o", label="Shrunken", **style)
    for code, group in enumerate(() if groups is None else groups.itertuples()):
        row = rows[np.sort(codes) == code][-1] + 1
        _diamond(ax, group, row, ORANGE, None if code else "Group, shrunken")
        names[row] = short(group.group)
    return [names[row] or " " for row in sorted(names)]


def _shown_range(cities: pd.DataFrame) -> tuple[float, float]:
    """Return limits that a few small cities' wild estimates do not stretch."""
    low = min(cities["ratio"].quantile(0.02), cities["shrunken_lower"].min())
    high = max(cities["ratio"].quantile(0.98), cities["shrunken_upper"].max())
    return low, high


def _group_rows(ax: Axes, cities: pd.DataFrame, groups: pd.DataFrame) -> list[str]:
    """Draw a row for each group, from the lowest effect, with its cities as dots."""
    groups, (low, high) = groups.sort_values("ratio", kind="stable"), _shown_range(cities)
    rows = pd.Index(groups["group"]).get_indexer(cities["group"])
    rows = rows + 0.5 * (np.arange(len(rows)) * 0.618 % 1 - 0.5)  # so that the dots stand apart
    sizes = np.clip(10 * cities["se"].median() / cities["se"], 2, 40)
    for marker, own in (
        ("o", cities["ratio"].between(low, high)),
        ("<", cities["ratio"] < low),
        (">", cities["ratio"] > high),
    ):
        ax.scatter(
            cities["ratio"][own].clip(low, high), rows[own], sizes[own] if marker == "o" else 14,
            BLUE, marker=marker, alpha=0.45, linewidths=0,
            label="Cities' own" if marker == "o" else None,
        )  # fmt: skip
    style = {"fmt": "D", "color": ORANGE, "markersize": 4, "zorder": 3}
    _bars(ax, groups, np.arange(len(groups)), label="Group, shrunken", **style)
    return [f"{short(each.group)} ({each.cities})" for each in groups.itertuples()]


def _sorted_cities(ax: Axes, cities: pd.DataFrame) -> list[str]:
    """Draw the cities without their names, from the lowest effect, over a few rows."""
    cities, height = cities.sort_values("ratio"), _FEW_ROWS // 2
    rows = np.linspace(0, height - 1, len(cities))
    ax.hlines(rows, cities["lower"], cities["upper"], BLUE, linewidth=0.3, alpha=0.4)
    ax.plot(cities["ratio"], rows, ".", color=BLUE, markersize=2, label="Own estimate")
    ax.plot(cities["shrunken_ratio"], rows, ".", color=ORANGE, markersize=2, label="Shrunken")
    ax.set_xlim(cities["lower"].quantile(0.05), cities["upper"].quantile(0.95))
    return [f"{len(cities):,} cities" * (row == height // 2) for row in range(height)]


def plot_pooled_curve(
    pooled: PooledResults,
    *,
    at: Any = None,
    reference: Point | None = None,
    level: float = 0.95,
    shrunken: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw the pooled curve and its band, over each city's own curve or its ``shrunken`` one.

    By default ``at`` spans the levels that at least a quarter of the cities have, or for a curve
    over percentiles those from 0.5 to 99.5.
    """
    require(pooled, PooledResults, "what tx.pool returns")
    response = response_of(pooled)
    x, centre = (
        "percentile" if response.over_percentiles else "value",
        response.reference(reference),
    )
    reference = response.point(centre)
    cities = pooled.city_curves(reference, shrunken=shrunken).groupby("city", sort=False)
    if at is None:
        ends = cities[x].min().quantile(0.25), cities[x].max().quantile(0.75)
        grid = np.linspace(0.5, 99.5, 199) if response.over_percentiles else np.linspace(*ends, 200)
        at = [response.point(each) for each in np.union1d(grid, [centre])]
    curve = pooled.curve(np.ravel(at).tolist(), reference, level=level).sort_values("value")
    ax = axes(ax)
    ax.axhline(1, color=GREY, linewidth=0.8)
    draw_curve(ax, curve, BLUE, "Pooled")
    shown = [city[city[x].between(*curve["value"].iloc[[0, -1]])] for _, city in cities]
    for index, city in enumerate(shown):
        name = "Cities, shrunken" if shrunken else "Cities"
        ax.plot(
            city[x], city["ratio"], color=GREY, linewidth=0.7,
            alpha=float(np.clip(8 / len(shown), 0.1, 0.8)), label=None if index else name,
        )  # fmt: skip
    # A small city's wild tail should not flatten the pooled curve.
    ratios = pd.concat(shown)["ratio"].quantile([0.02, 0.98])
    low, high = min(ratios.min(), curve["lower"].min()), max(ratios.max(), curve["upper"].max())
    ax.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    ax.ticklabel_format(axis="y", useOffset=False)
    legend(ax)
    effect = pooled.effect(at=reference, reference=reference)
    title = ", ".join(filter(None, [effect.exposure, effect.group]))
    title = f"Each city's percentile of {title}" if response.over_percentiles else title
    return label(ax, title, f"Relative risk against {point_words(reference)}\n({effect.lags})")


def page_size(cities: int) -> tuple[float, float]:
    return 7.5, 0.6 + 1.15 * math.ceil(min(cities, CURVES_A_PAGE) / _COLUMNS)


def plot_city_curves(
    pooled: PooledResults,
    *,
    cities: Iterable[Any] | None = None,
    page: int = 1,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw one ``page`` of 40 cities' shrunken curves, each against its minimum-risk point.

    ``cities`` chooses and orders them. A panel spans its city's percentiles 0.5 to 99.5, and all
    the panels of a page have one scale of risk.
    """
    require(pooled, PooledResults, "what tx.pool returns")
    names = list(pooled.shrunken().index) if cities is None else as_list(cities)
    page = check_whole("page", page, 1, math.ceil(len(names) / CURVES_A_PAGE))
    curves = {}
    for city in names[(page - 1) * CURVES_A_PAGE :][:CURVES_A_PAGE]:
        low, high = levels_at(response_of(pooled, city).term, [0.5, 99.5])
        with collected_warnings():  # of levels that the table has and the days fitted lack
            curves[city] = pooled.curve(np.linspace(low, high, 80), MINIMUM, level=level, city=city)
    rise = float(np.quantile([each["ratio"].max() for each in curves.values()], 0.9)) - 1 or 0.1
    scale = (1 - 0.25 * rise, 1 + 1.25 * rise)
    ticks = np.array(MaxNLocator(3, steps=[1, 2, 5, 10]).tick_values(1, scale[1]))
    ticks = ticks[(ticks >= 1) & (ticks <= scale[1])]
    ax, rows = axes(ax, page_size(len(curves))), math.ceil(len(curves) / _COLUMNS)
    for index, (city, curve) in enumerate(curves.items()):
        _panel(ax, city, curve, (index % _COLUMNS, rows - 1 - index // _COLUMNS), scale, ticks)
    heights = np.add.outer(np.arange(rows), np.interp(ticks, scale, [0, _PANEL[1]]))
    ax.set_yticks(heights.ravel(), [f"{each:.4g}" for each in ticks] * rows, fontsize=7)
    ax.set(xticks=[], xlim=(-0.03, _COLUMNS), ylim=(-0.2, rows - 0.15))
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    term = response_of(pooled).term
    return label(ax, term.label, f"Relative risk\n({term.lag})")


def _panel(
    ax: Axes,
    city: Any,
    curve: pd.DataFrame,
    corner: tuple[int, int],
    scale: tuple[float, float],
    ticks: np.ndarray,
) -> None:
    """Draw one city's curve in its cell. Hundreds of real axes would take minutes to lay out."""
    (left, bottom), ends = corner, curve["value"].iloc[[0, -1]].to_numpy()
    across, least = [left, left + _PANEL[0]], curve.attrs["reference"]

    def up(ratios: Any) -> np.ndarray:
        return bottom + np.interp(ratios, scale, [0, _PANEL[1]])

    x, dot = np.interp(curve["value"], ends, across), np.interp(least, ends, across)
    ax.hlines(up(ticks), across[0], across[1], "#dddddd", linewidth=0.6)
    ax.fill_between(x, up(curve["lower"]), up(curve["upper"]), color=BLUE, alpha=0.18, linewidth=0)
    ax.plot(x, np.where(curve["ratio"] <= scale[1], up(curve["ratio"]), np.nan), color=BLUE, lw=1)
    ax.plot(dot, up(1), "o", color=ORANGE, markersize=3.5)
    ax.text(left, bottom + _PANEL[1] + 0.04, short(city, 22), fontsize=7.5, parse_math=False)
    below: dict[str, Any] = {"y": bottom - 0.02, "va": "top", "fontsize": 6.5}
    ax.text(across[0], s=f"{ends[0]:.3g}", color=GREY, **below)
    ax.text(across[1], s=f"{ends[1]:.3g}", color=GREY, ha="right", **below)
    ax.text(sum(across) / 2, s=f"least at {least:.3g}", color=ORANGE, ha="center", **below)
