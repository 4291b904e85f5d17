"""A report as the files of a folder: the page, each table and figure, the data and a script."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator

import pandas as pd

from tsexposure.io.output import csv_text
from tsexposure.present.tables import Table
from tsexposure.report.document import Document, Kind, Picture, image
from tsexposure.report.output.latex import latex_file
from tsexposure.report.output.page import page
from tsexposure.report.output.word import word_file


def folder_files(
    document: Document, estimates: pd.DataFrame, script: dict[str, str]
) -> dict[str, bytes]:
    """Return the folder's files. ``script`` has the script's own, and those of its data."""
    texts = dict(script)
    for name, table in _named(document.parts(Table)):
        texts[f"tables/{name}.csv"] = csv_text(
            table.shown if table.numbers is None else table.numbers
        )
        texts[f"tables/{name}.tex"] = latex_file(table)
    texts["tables/estimates.csv"] = csv_text(estimates)
    texts["methods.txt"] = "\n\n".join([document.methods, *document.references]) + "\n"
    files = {"report.docx": word_file(document)}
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
