"""What all figures share."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib import dates as mdates
from matplotlib.axes import Axes

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#8a8a8a"
COLOURS = (BLUE, "#009E73", "#CC79A7", "#E69F00", "#000000")  # beside ORANGE


def axes(ax: Axes | None, size: tuple[float, float] = (7.5, 3.8)) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def label(ax: Axes, x: str, y: str) -> Axes:
    # A dollar sign in a column's name is not mathematics.
    ax.set_xlabel(wrapped(x, 80), parse_math=False)
    ax.set_ylabel(wrapped(y, 42), parse_math=False)
    return ax


def time_axis(ax: Axes, index: pd.Index) -> str:
    """Mark an axis of dates concisely, and return its label."""
    if not isinstance(index, pd.DatetimeIndex):
        return "Day"
    ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    return ""


def wrapped(text: str, width: int) -> str:
    return "\n".join(textwrap.fill(line, width, max_lines=2) for line in text.splitlines())


def short(name: object, most: int = 32) -> str:
    """Return a name that leaves room for the plot; the tables have it in full."""
    text = str(name)
    return text if len(text) <= most else text[: most - 1] + "…"


def legend(ax: Axes, columns: int = 3) -> None:
    box = ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        borderaxespad=0.2,
        fontsize="small",
        columnspacing=1,
    )
    for text in box.get_texts():
        text.set_parse_math(False)


def intervals(ax: Axes, x: Any, table: Any, colour: str = BLUE, name: str = "") -> None:
    """Draw relative risks with their intervals, about a line at 1."""
    ax.axhline(1, color=GREY, linewidth=0.8)
    errors = [table["ratio"] - table["lower"], table["upper"] - table["ratio"]]
    ax.errorbar(x, table["ratio"], errors, fmt="o", color=colour, capsize=3, label=name)
    ax.ticklabel_format(axis="y", useOffset=False)


def band(ax: Axes, x: Any, table: Any, colour: str = BLUE, name: str = "") -> None:
    """Shade between a table's ``lower`` and ``upper``."""
    ax.fill_between(
        x, table["lower"], table["upper"], color=colour, alpha=0.18, linewidth=0, label=name
    )


def put_units(ax: Axes, units: Mapping[str, str]) -> None:
    """Add units to a figure's labels. A result knows no units, so its figure's labels get them
    afterwards."""
    for text in (ax.xaxis.label, ax.yaxis.label):
        words = text.get_text()
        for name, unit in units.items():
            named = words == name or words.startswith(f"{name} where ")
            if named and not name.endswith((")", "]")):
                words = f"{name} ({unit}){words.removeprefix(name)}"
            words = re.sub(
                rf"\bunits?(?=\s+of\s+{re.escape(name)})", unit.replace("\\", r"\\"), words
            )
        text.set_text(words)
