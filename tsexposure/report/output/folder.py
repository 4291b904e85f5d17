"""A report as the files of a folder: the page, each table and figure, the data and a script."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator

import pandas as pd

from tsexposure.io.output import csv_text
from tsexposure.present.tables import Table, latex_columns, latex_table, latex_text
from tsexposure.report.document import Document, Kind, Picture, image
from tsexposure.report.output.page import page

_ONE_PAGE = 40  # rows
_SMALL = r"\footnotesize\setlength{\tabcolsep}{4pt}"


def folder_files(
    document: Document, estimates: pd.DataFrame, script: dict[str, str]
) -> dict[str, bytes]:
    """Return the folder's files. ``script`` has the script's own, and those of its data."""
    texts = dict(script)
    for name, table in _named(document.parts(Table)):
        texts[f"tables/{name}.csv"] = csv_text(
            table.shown if table.numbers is None else table.numbers
        )
        texts[f"tables/{name}.tex"] = _latex(table)
    texts["tables/estimates.csv"] = csv_text(estimates)
    texts["methods.txt"] = "\n\n".join([document.methods, *document.references]) + "\n"
    files: dict[str, bytes] = {}
    on_page = []
    for name, picture in _named(document.parts(Picture)):
        figure = document.figure(picture)
        on_page.append(image(figure, "page"))
        files |= {f"figures/{name}.{kind}": image(figure, kind) for kind in ("png", "pdf")}
    texts["report.html"] = page(document, on_page)
    return {name: text.encode() for name, text in texts.items()} | files


def _named(parts: Iterable[Kind]) -> Iterator[tuple[str, Kind]]:
    """Yield each with its file's name. Those that share a name are numbered, in the report's
    order."""
    listed = list(parts)
    total, seen = Counter(each.name for each in listed), Counter[str]()
    for each in listed:
        seen[each.name] += 1
        yield (f"{each.name}-{seen[each.name]}" if total[each.name] > 1 else each.name), each


def _latex(table: Table) -> str:
    caption = rf"\caption{{{latex_text(table.caption)}}}"
    footnote = [rf"\par{{\footnotesize {latex_text(table.footnote)}}}"] if table.footnote else []
    body = latex_table(table.shown, latex_columns(table.shown))
    if len(table.shown) <= _ONE_PAGE:
        lines = [r"\begin{table}", _SMALL, caption, body, *footnote, r"\end{table}"]
        return "\n".join(lines) + "\n"
    opening, rule, headings, _, *rows, _ = body.splitlines()
    return "\n".join(
        [
            r"% This table runs over pages, and needs \usepackage{longtable}.",
            "{" + _SMALL,
            opening.replace("tabular", "longtable", 1),
            *(caption + r" \\", rule, headings, rule, r"\endfirsthead"),
            *(rule, headings, rule, r"\endhead"),
            *rows,
            r"\end{longtable}}",
            *footnote,
            "",
        ]
    )
