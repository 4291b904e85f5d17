"""A report's tables and methods as a Word file."""

from __future__ import annotations

import io
import re
import zipfile
from typing import Any

import docx
import pandas as pd
from docx.oxml import OxmlElement, parse_xml
from docx.oxml.ns import nsdecls, qn
from docx.shared import Cm, Pt

from tsexposure.present.tables import Table
from tsexposure.report.document import Document
from tsexposure.report.output import widths

_LINE, _LINE_CM = 102, 17  # digits of the tables' type, in what A4 and Letter both have room for
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def word_file(document: Document) -> bytes:
    """Return the file. Its tables have the numbers that they have on the page."""
    file = docx.Document()
    file.styles["Normal"].font.name = "Times New Roman"
    file.sections[0].left_margin = file.sections[0].right_margin = Cm(2)
    about = file.core_properties
    about.author, about.comments, about.title = "tsexposure", "", _text(document.title)[:250]
    file.add_heading(_text(document.title), 1)
    for paragraph in document.lead:
        file.add_paragraph(_text(paragraph))
    file.add_heading("Methods", 2)
    for paragraph in document.methods.split("\n\n"):
        file.add_paragraph(_text(paragraph))
    file.add_heading("Tables", 2)
    for number, table in enumerate(document.parts(Table), 1):
        caption = file.add_paragraph()
        caption.add_run(f"Table {number}. ").bold = True
        caption.add_run(_text(table.caption))
        caption.paragraph_format.keep_with_next = True
        for part in widths.in_parts(table.shown, _LINE):
            _add_table(file, table.shown.iloc[:, part])
            after = file.add_paragraph()
        after.add_run(_text(table.footnote)).font.size = Pt(8.5)
    for heading, items in (("Notes", document.notes), ("References", document.references)):
        if items:
            file.add_heading(heading, 2)
        for item in items:
            file.add_paragraph(_text(item), "List Bullet")
    file.save(saved := io.BytesIO())
    return _without_times(saved)


def _add_table(file: Any, shown: pd.DataFrame) -> None:
    table = file.add_table(0, shown.shape[1], "Light Shading")
    table.autofit = False
    for column, size in zip(table.columns, widths.fitted(shown, _LINE), strict=True):
        column.width = Cm(size * _LINE_CM / _LINE)
    margins = "".join(f'<w:{side} w:w="60" w:type="dxa"/>' for side in ("left", "right"))
    look = table._tbl.tblPr.find(qn("w:tblLook"))  # noqa: SLF001
    for name, value in {"val": "0620", "firstColumn": "0", "noHBand": "1"}.items():
        look.set(qn(f"w:{name}"), value)
    look.addprevious(parse_xml(f"<w:tblCellMar {nsdecls('w')}>{margins}</w:tblCellMar>"))
    for at, texts in enumerate([shown.columns, *shown.to_numpy()]):
        row = table.add_row()
        for mark in ["cantSplit", "tblHeader"][: 1 + (not at)]:  # headings repeat on each page
            row._tr.get_or_add_trPr().append(OxmlElement(f"w:{mark}"))  # noqa: SLF001
        for cell, text in zip(row.cells, texts, strict=True):
            cell.paragraphs[0].add_run(widths.with_minus(_text(str(text)))).font.size = Pt(8)


def _text(text: str) -> str:
    return _NOT_XML.sub("\ufffd", text)


def _without_times(saved: io.BytesIO) -> bytes:
    """Return the archive without the time at which it was made, so that a script repeats it."""
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(again := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(zipfile.ZipInfo(name), old.read(name), zipfile.ZIP_DEFLATED)
    return again.getvalue()
