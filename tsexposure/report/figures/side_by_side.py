"""Many estimates in one figure: a line for each effect, and a colour for each error."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from tsexposure.comparison.results import Comparison, contents
from tsexposure.errors import OptionError, check_choice
from tsexposure.exposure.units import UnitsArgument, printed_units
from tsexposure.present.tables import joined
from tsexposure.report.entries import Entry, Style, alike, error_headings, grouped, interval_words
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
from tsexposure.report.labels import NONE
from tsexposure.series.effects.rows import finest
from tsexposure.series.error.labels import UNCORRECTED

Placing = Callable[[Entry], tuple[str, str]]  # the heading of an entry's block, and its own line
_MARKERS = "o^Dv<>"


def figure_size(entries: Sequence[Entry], placing: Placing) -> tuple[float, float]:
    lines = set(map(placing, entries))
    each = max(0.3, 0.1 * len(alike(entries, "error")) + 0.06)
    return 7.5, min(1.3 + each * (len(lines) + len({heading for heading, _ in lines})), 60)


def draw_estimates(
    entries: Sequence[Entry], placing: Placing, outcome: str, *, ax: Axes | None = None
) -> Axes:
    ax, headings = axes(ax, figure_size(entries, placing)), error_headings(entries)
    ticks: list[str] = []
    places, bold = {}, []
    for block in grouped(dict.fromkeys(map(placing, entries)), lambda place: place[0]):
        bold.append(len(ticks))
        ticks.append(wrapped(block[0][0], 34))
        for place in block:
            places[place] = len(ticks)
            ticks.append(wrapped(place[1], 40))
    ax.axvline(0, color=GREY, linewidth=0.8)
    for index, (error, heading) in enumerate(headings.items()):
        own = [entry for entry in entries if entry.row.error == error and entry.row.fitted]
        if not own:
            continue
        shift = 0.72 * (index - (len(headings) - 1) / 2) / len(headings)
        middle, lower, upper = (
            100 * (np.array([entry.values[name] for entry in own]) - 1)
            for name in ("ratio", "lower", "upper")
        )
        ax.errorbar(
            middle, [places[placing(entry)] + shift for entry in own],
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
    return label(ax, f"Change in {outcome}, % ({interval_words(entries)})", "")


def _look(error: str, index: int) -> dict[str, Any]:
    """Return an error's marker and colour. The markers differ too, for a page that is printed in
    grey."""
    if error == UNCORRECTED:
        return {"fmt": "s", "color": ORANGE, "markerfacecolor": "white"}
    return {"fmt": _MARKERS[index % len(_MARKERS)], "color": COLOURS[index % len(COLOURS)]}


def plot_comparison(
    comparison: Comparison,
    *,
    count: str | None = None,
    units: UnitsArgument = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one outcome's rows of ``tx.compare``, as percent changes, with a colour for each error.

    ``count`` names the outcome, if there are several. ``units`` are as in ``write_report``.
    """
    if not isinstance(comparison, Comparison):
        raise OptionError(
            f"This figure takes what tx.compare returns; found a {type(comparison).__name__}."
        )
    plan, rows, *_ = contents(comparison)
    count = plan.counts[0] if count is None and len(plan.counts) == 1 else count
    check_choice("count", count, plan.counts)
    known = printed_units(comparison.data, plan.exposures, units)

    def placing(entry: Entry) -> tuple[str, str]:
        row = entry.row
        adjusted = row.adjusted_for and f"with {row.adjusted_for}"
        return entry.increment, joined(adjusted, row.subgroup, row.effect.group, row.effect.lags)

    entries = [
        Entry.of(row, Style(known, NONE, finest(rows))) for row in rows if row.count == count
    ]
    return draw_estimates(entries, placing, str(count), ax=ax)
