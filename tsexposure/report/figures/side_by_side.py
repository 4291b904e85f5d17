"""Many estimates in one figure: a line for each effect, and a colour for each error."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from tsexposure.comparison.results import Comparison, effect_rows, plan_of
from tsexposure.errors import OptionError, check_choice
from tsexposure.exposure.units import UnitsArgument, printed_units
from tsexposure.present.effects import Effect
from tsexposure.report import estimates
from tsexposure.report.estimates import Row
from tsexposure.report.figures.style import (
    COLOURS,
    GREY,
    ORANGE,
    axes,
    label,
    legend,
    short,
    wrapped,
)
from tsexposure.series.error.labels import UNCORRECTED

_MARKERS = "o^Dv<>"


def figure_size(rows: Sequence[Row]) -> tuple[float, float]:
    """A row has the ``heading`` of its block, and its own ``line``, both in words."""
    lines, blocks = (
        len(estimates.grouped(rows, keys)) for keys in (["heading", "line"], ["heading"])
    )
    each = max(0.3, 0.1 * len(estimates.grouped(rows, ["error"])) + 0.06)
    return 7.5, min(1.3 + each * (lines + blocks), 60)


def draw_estimates(rows: Sequence[Row], outcome: str, *, ax: Axes | None = None) -> Axes:
    ax, headings = axes(ax, figure_size(rows)), estimates.error_headings(rows)
    ticks: list[str] = []
    places, bold = {}, []
    for block in estimates.grouped(rows, ["heading"]):
        bold.append(len(ticks))
        ticks.append(wrapped(block[0]["heading"], 34))
        for own in estimates.grouped(block, ["line"]):
            places[own[0]["heading"], own[0]["line"]] = len(ticks)
            ticks.append(wrapped(own[0]["line"], 40))
    ax.axvline(0, color=GREY, linewidth=0.8)
    for index, (error, heading) in enumerate(headings.items()):
        own = [row for row in rows if row["error"] == error and row["effect"]]
        if not own:
            continue
        shift = 0.72 * (index - (len(headings) - 1) / 2) / len(headings)
        middle, lower, upper = (
            100 * (np.array([row[name] for row in own]) - 1) for name in ("ratio", "lower", "upper")
        )
        ax.errorbar(
            middle, [places[row["heading"], row["line"]] + shift for row in own],
            xerr=[middle - lower, upper - middle], markersize=4, linewidth=1.2,
            label=short(heading, 48), **_look(error, index - (UNCORRECTED in headings)),
        )  # fmt: skip
    ax.set_yticks(range(len(ticks)), ticks, parse_math=False, fontsize="small")
    for index in bold:
        ax.get_yticklabels()[index].set_fontweight("bold")
        ax.axhline(index - 0.5, color="#dddddd", linewidth=0.6)
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(len(ticks) - 0.4, -0.6)
    legend(ax, columns=3 if max(map(len, headings.values())) < 20 else 1)
    return label(ax, f"Change in {outcome}, % ({estimates.interval_words(rows)})", "")


def _look(error: str, index: int) -> dict[str, Any]:
    """The markers differ too, for a page that is printed in grey."""
    if error == UNCORRECTED:
        return {"fmt": "s", "color": ORANGE, "markerfacecolor": "white"}
    return {"fmt": _MARKERS[index % len(_MARKERS)], "color": COLOURS[index % len(COLOURS)]}


def comparison_rows(comparison: Comparison, units: dict[str, str]) -> list[Row]:
    """Each with its ``increment`` of exposure in words."""
    rows = effect_rows(comparison)
    for row in rows:
        like = Effect.wald(0, 1, per=row["per"], exposure=row["exposure"])
        row["increment"] = estimates.change_words(like, units.get(row["exposure"]))
    return rows


def plot_comparison(
    comparison: Comparison,
    *,
    count: str | None = None,
    units: UnitsArgument = None,
    ax: Axes | None = None,
) -> Axes:
    """One outcome's rows of ``tx.compare``, as percent changes, with a colour for each error.

    ``count`` names the outcome, if there are several. ``units`` are as in ``write_report``.
    """
    if not isinstance(comparison, Comparison):
        raise OptionError(
            f"This figure takes what tx.compare returns; found a {type(comparison).__name__}."
        )
    plan = plan_of(comparison)
    count = plan.counts[0] if count is None and len(plan.counts) == 1 else count
    check_choice("count", count, plan.counts)
    rows = []
    for row in comparison_rows(comparison, printed_units(comparison.data, plan.exposures, units)):
        adjusted = row["adjusted_for"] and f"with {row['adjusted_for']}"
        line = ", ".join(
            str(part) for part in (adjusted, row["subgroup"], row["lags"]) if part != ""
        )
        if row["count"] == count:
            rows.append(row | {"heading": row["increment"], "line": line})
    return draw_estimates(rows, str(count), ax=ax)
