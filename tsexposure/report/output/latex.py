"""A report's table as LaTeX that needs no package, and stays within the margins of ``article``."""

from __future__ import annotations

import re

import pandas as pd

from tsexposure.present.tables import Table, latex_text
from tsexposure.report.output import widths

_LINES = {r"\footnotesize": 80, r"\scriptsize": 85}  # the digits that a line holds
_ONE_PAGE = 45  # lines


def latex_file(table: Table) -> str:
    caption = rf"\caption{{{_text(table.caption)}}}\smallskip"
    footnote = [rf"\par{{\footnotesize\raggedright {_text(table.footnote)}\par}}"] * bool(
        table.footnote
    )
    printed = table.shown.map(_as_printed).rename(columns=_as_printed)
    size = min(_LINES, key=lambda each: len(widths.in_parts(printed, _LINES[each])))
    small, line = size + r"\setlength{\tabcolsep}{3pt}", _LINES[size]
    parts = [
        _lines(table.shown.iloc[:, part], printed.iloc[:, part], line)
        for part in widths.in_parts(printed, line)
    ]
    if sum(height for *_, height in parts) <= _ONE_PAGE:
        lines = [r"\begin{table}", small, caption]
        for columns, headings, rows, _ in parts:
            lines += [rf"\begin{{tabular}}{{{columns}}}", *headings, *rows, r"\hline"]
            lines += [r"\end{tabular}\par\medskip"]
        return "\n".join([*lines, *footnote, r"\end{table}", ""])
    # So that no package is needed, each page's worth is a table of its own.
    lines = ["% This table runs over pages."]
    for number, (columns, headings, rows, height) in enumerate(parts):
        step = max(int(_ONE_PAGE * len(rows) / height) - 3, 1)
        for start in range(0, len(rows), step):
            lines += [r"\begin{table}[p]", small, *[caption] * (not number and not start)]
            lines += [rf"\begin{{tabular}}{{{columns}}}", *headings, *rows[start : start + step]]
            last = number == len(parts) - 1 and start + step >= len(rows)
            lines += [r"\hline", r"\end{tabular}", *footnote * last, r"\end{table}", r"\clearpage"]
    return "\n".join([*lines, ""])


def _lines(
    table: pd.DataFrame, printed: pd.DataFrame, line: int
) -> tuple[str, list[str], list[str], int]:
    """Return the columns' layout, the lines of the headings and of the rows, and their height."""
    sizes, most = widths.fitted(printed, line), widths.extents(printed)[1]
    wraps = (sizes < most).any()
    columns = "".join(
        rf"p{{\dimexpr {size / line - 0.0005:.3f}\linewidth-2\tabcolsep}}" if wraps else "l"
        for size in sizes
    )
    cells = [list(map(str, row)) for row in (table.columns, *table.to_numpy())]
    opening, end = (r"\raggedright ", r" \tabularnewline") if wraps else ("", r" \\")
    headings, *rows = (" & ".join(opening + _text(cell) for cell in row) + end for row in cells)
    height = sum(
        1
        + max(
            int(widths.width(c) / (size - widths.GAP + 0.01))
            for c, size in zip(row, sizes, strict=True)
        )
        for row in (printed.columns, *printed.to_numpy())
    )
    return columns, [r"\hline", headings, r"\hline"], rows, height


def _as_printed(cell: object) -> str:
    """Return a text as wide as the cell is in pdflatex, which gives some characters by their
    codes."""
    return (
        "".join(" [U+0000] " if "[U+" in latex_text(c) else c for c in str(cell))
        if not str(cell).isascii()
        else str(cell)
    )


def _text(text: str) -> str:
    """Return LaTeX in which a long word may break."""
    pieces = re.split(rf"(?<=\S{{{widths.LONGEST_WORD - 1}}})(?=\S\S)", widths.with_minus(text))
    return r"\allowbreak{}".join(map(latex_text, pieces))
