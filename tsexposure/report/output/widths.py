"""How wide a table's columns are on paper. The unit is the width of a digit."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array

GAP = 1.5  # between columns
LONGEST_WORD = 18  # letters, after which one may break


def with_minus(text: str) -> str:
    """Return the text with minus signs. A line could end after a hyphen, and so hide the sign."""
    return re.sub(r"(?<![^\s(])-(?=\d)", "−", text)


def width(text: str) -> float:
    """Return about how wide a text is, and seldom less."""
    narrow, wide = " .,;:()iljft'", "mw%<>=+-"
    sizes = (
        dict.fromkeys(narrow, 0.75) | dict.fromkeys(wide, 1.7) | dict.fromkeys("0123456789", 1.0)
    )
    return sum(sizes.get(c, 1.7 if c.isupper() or not c.isascii() else 1.1) for c in text)


def extents(table: pd.DataFrame) -> tuple[Array, Array]:
    """Return each column's width if it wraps at every space, and if it does not wrap."""
    least, most = [], []
    for name, cells in table.items():
        texts = {str(name), *map(str, cells)}
        words = [word[:LONGEST_WORD] for text in texts for word in text.split()]
        least.append(max(map(width, words), default=1) + GAP)
        most.append(max(*map(width, texts), 1) + GAP)
    return np.array(least), np.maximum(most, least)


def fitted(table: pd.DataFrame, line: float) -> Array:
    """Return the columns' widths within a line, which the widest give way to first."""
    least, most = extents(table)
    # A heading wraps before the figures under it do.
    cells = np.maximum(extents(table.set_axis([""] * table.shape[1], axis=1))[1], least)
    for low, high in ((most, most), (cells, most)):
        if low.sum() <= line:
            return low + (high - low) * min((line - low.sum()) / max((high - low).sum(), 1), 1)
    for factor in np.linspace(np.sqrt(cells.max()), 0, 100):
        if (found := np.clip(factor * np.sqrt(cells), least, cells)).sum() <= line:
            break
    return found * line / found.sum()


def in_parts(table: pd.DataFrame, line: float) -> list[list[int]]:
    """Return the columns of each part that fits the line. All repeat those that name the
    rows."""
    least = extents(table)[0]
    figures = [own.map(str).str.match(r"$|[-<\d]").all() for _, own in table.items()]
    keys = max(figures.index(True) if any(figures) else 1, 1)
    keys = max(int(np.sum(np.cumsum(least[:keys]) < line / 2)), 1)
    parts = [list(range(keys))]
    for at in range(keys, table.shape[1]):
        if len(parts[-1]) > keys and least[[*parts[-1], at]].sum() > line:
            parts.append(list(range(keys)))
        parts[-1].append(at)
    return parts
