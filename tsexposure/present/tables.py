"""Tables as a reader sees them: plain text, Markdown and LaTeX. Their cells are text
already."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tsexposure.present.effects import Effect

_LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "†": r"\dag{}",
    "µ": r"$\mu$", "μ": r"$\mu$", "³": r"$^3$", "²": r"$^2$", "≥": r"$\geq$", "≤": r"$\leq$",
    "×": r"$\times$", "±": r"$\pm$", "−": "$-$", "≈": r"$\approx$", "≠": r"$\neq$", "·": r"$\cdot$",
    "°": r"$^\circ$", "⁻": "$^-$", "⁺": "$^+$", "→": r"$\to$", "…": r"\ldots{}",
    "[": "{[}", "*": "{*}",  # at the start of a row these would belong to the line break before it
} | {character: "\\" + character for character in "&%$#_{}"}  # fmt: skip
_LATEX_KNOWS = "ßæÆœŒøØłŁı–—‘’“”§¶¡¿£©"
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)


@dataclass(frozen=True)
class Table:
    """``shown`` is text, as a reader sees it, and ``numbers`` is the same for a program.

    ``name`` is for its files, and is never a user's text.
    """

    name: str
    caption: str
    shown: pd.DataFrame
    numbers: pd.DataFrame | None = None
    footnote: str = ""


def _cells(table: pd.DataFrame) -> list[list[str]]:
    """Return the headings, and then each row."""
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


def latex_text(text: str) -> str:
    """Return LaTeX for a text, which pdflatex compiles whatever characters it has."""
    words = unicodedata.normalize("NFC", " ".join(text.split()))
    return "".join(_LATEX.get(each) or _latex_character(each) for each in words).replace(
        "--", "-{}-"
    )


def _latex_character(character: str) -> str:
    name, plain = unicodedata.name(character, ""), unicodedata.normalize("NFKD", character)
    if not character.isprintable():
        return ""
    if character.isascii() or character in _LATEX_KNOWS:
        return character
    for kind in ("sub", "super"):
        if unicodedata.decomposition(character).startswith(f"<{kind}>"):
            return rf"\text{kind}script{{{latex_text(plain)}}}"
    if len(plain) == 2 and plain[0].isascii() and plain[0].isalpha() and plain[1] in _ACCENTS:
        letter = {"i": r"\i", "j": r"\j"}.get(plain[0], plain[0])
        return character if ord(character) < 256 else rf"\{_ACCENTS[plain[1]]}{{{letter}}}"
    if greek := re.fullmatch(
        r"GREEK (?:SMALL LETTER (?!OMICRON|LAMDA)(\w+)|CAPITAL LETTER DELTA)", name
    ):
        return rf"$\{greek[1].lower() if greek[1] else 'Delta'}$"
    if plain != character and plain.isascii():
        return latex_text(plain)
    # XeLaTeX and LuaLaTeX can print it, given a font. In pdflatex its code shows what is lacking.
    return rf"\ifdefined\Umathcode {character}\else{{[U+{ord(character):04X}]}}\allowbreak\fi{{}}"


def _latex_row(cells: Iterable[str]) -> str:
    return " & ".join(map(latex_text, cells)) + r" \\"


def span(values: Sequence[float], text: Callable[[float], str]) -> str:
    """Return the least value to the greatest, or one value if they print alike."""
    return " to ".join(dict.fromkeys(text(end(values)) for end in (min, max)))


def ratios_text(ratios: Iterable[float], like: Effect) -> list[str]:
    """Return the ratios as text, to the precision that ``like`` needs."""
    return [f"{ratio:.{like.decimals}f}" for ratio in ratios]


def intervals_text(table: pd.DataFrame, like: Effect) -> list[str]:
    limits = zip(ratios_text(table["lower"], like), ratios_text(table["upper"], like), strict=True)
    return [f"{lower} to {upper}" for lower, upper in limits]


def ratio_heading(like: Effect) -> str:
    return "OR" if like.measure == "Odds ratio" else "RR"


def percent_text(ratio: float, like: Effect) -> str:
    """Return the percent change that a ratio stands for, without the sign of percent."""
    places = like.decimals - 2
    return f"{round(100 * (ratio - 1), places) + 0:.{places}f}"  # adding 0 turns -0 into 0


def pvalue_text(pvalue: float) -> str:
    if np.isnan(pvalue):
        return ""
    return "<0.001" if pvalue < 0.001 else f"{pvalue:.3f}"


def ratio_columns(
    table: pd.DataFrame, like: Effect, lacking: str = "ruled out"
) -> dict[str, list[str]]:
    """Return a table's ``ratio``, ``lower`` and ``upper`` under their headings."""
    fitted = table["ratio"].notna()
    return {
        ratio_heading(like): np.where(fitted, ratios_text(table["ratio"], like), lacking).tolist(),
        f"{100 * like.level:g}% CI": np.where(fitted, intervals_text(table, like), "").tolist(),
    }


def coefficient_table(tidy: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Return the named rows of a result's ``tidy()``."""
    rows = [
        [row.Index, f"{row.estimate: .4g}", f"{row.se:.4g}", f"{row.z: .2f}", f"{row.pvalue:.3f}",
         f"{row.lower: .4g}", f"{row.upper: .4g}"]
        for row in tidy.set_index("term").loc[list(names)].itertuples()
    ]  # fmt: skip
    headings = ["Term", "Estimate", "SE", "z", "p", "2.5%", "97.5%"]
    return pd.DataFrame(rows, columns=headings)


def joined(*parts: object) -> str:
    """Return the parts that are not blank, with commas between."""
    return ", ".join(str(part) for part in parts if part != "")
