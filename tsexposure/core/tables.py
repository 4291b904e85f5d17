"""Tables as a reader sees them: plain text, Markdown and LaTeX. Their cells are text already."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from tsexposure.core.effects import Effect

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}


def _cells(table: pd.DataFrame) -> list[list[str]]:
    """The headings, and then each row."""
    return [list(map(str, row)) for row in (table.columns, *table.to_numpy())]


def text_table(table: pd.DataFrame) -> str:
    rows = _cells(table)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def markdown_table(table: pd.DataFrame) -> str:
    rows = _cells(table)
    rows.insert(1, ["---"] * table.shape[1])
    escaped = ([cell.replace("|", "\\|") for cell in row] for row in rows)
    return "\n".join(f"| {' | '.join(row)} |" for row in escaped)


def latex_table(table: pd.DataFrame) -> str:
    headings, *body = map(_latex_row, _cells(table))
    opening = rf"\begin{{tabular}}{{{'l' * table.shape[1]}}}"
    return "\n".join([opening, r"\hline", headings, r"\hline", *body, r"\hline", r"\end{tabular}"])


def _latex_row(cells: Iterable[str]) -> str:
    def escape(match: re.Match[str]) -> str:
        return _LATEX.get(match[0], "\\" + match[0])

    return " & ".join(re.sub(r"[&%$#_{}\\~^]", escape, cell) for cell in cells) + r" \\"


def ratios_text(ratios: Iterable[float], like: Effect) -> list[str]:
    """To the precision that ``like`` needs."""
    return [f"{ratio:.{like.decimals}f}" for ratio in ratios]


def intervals_text(table: pd.DataFrame, like: Effect) -> list[str]:
    limits = zip(ratios_text(table["lower"], like), ratios_text(table["upper"], like), strict=True)
    return [f"{lower} to {upper}" for lower, upper in limits]


def ratio_heading(like: Effect) -> str:
    return "OR" if like.measure == "Odds ratio" else "RR"


def ratio_columns(table: pd.DataFrame, like: Effect) -> dict[str, list[str]]:
    """A table's ``ratio``, ``lower`` and ``upper`` under their headings. NaN is ruled out."""
    fitted = table["ratio"].notna()
    return {
        ratio_heading(like): np.where(
            fitted, ratios_text(table["ratio"], like), "ruled out"
        ).tolist(),
        f"{100 * like.level:g}% CI": np.where(fitted, intervals_text(table, like), "").tolist(),
    }


def coefficient_table(tidy: pd.DataFrame, names: Sequence[str]) -> str:
    """The named rows of a result's ``tidy()``, as plain text."""
    rows = [
        [row.Index, f"{row.estimate: .4g}", f"{row.se:.4g}", f"{row.z: .2f}", f"{row.pvalue:.3f}",
         f"{row.lower: .4g}", f"{row.upper: .4g}"]
        for row in tidy.set_index("term").loc[list(names)].itertuples()
    ]  # fmt: skip
    headings = ["Term", "Estimate", "SE", "z", "p", "2.5%", "97.5%"]
    return text_table(pd.DataFrame(rows, columns=headings))
