"""A report's parts, which the page and the folder each write in their own way."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

from matplotlib import rc_context
from matplotlib.figure import Figure

from tsexposure.present.tables import Table
from tsexposure.report.figures.style import put_units

_DPI = {"page": 130, "png": 300, "pdf": 300}
_MOST_PIXELS = 8000  # in a picture's height


@dataclass(frozen=True)
class Picture:
    name: str
    caption: str
    draw: Callable[..., Any]  # takes ax=
    size: tuple[float, float] = (7.5, 3.6)


Part = str | Table | Picture  # text is a paragraph
Kind = TypeVar("Kind", Table, Picture)


@dataclass(frozen=True)
class Document:
    title: str
    lead: list[str]
    sections: dict[str, list[Part]]
    notes: list[str]
    methods: str
    references: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)  # by pollutant

    def parts(self, kind: type[Kind]) -> Iterator[Kind]:
        return (part for own in self.sections.values() for part in own if isinstance(part, kind))

    def figure(self, picture: Picture) -> Figure:
        """Return the figure, drawn without pyplot, so that no window opens and no figure is left
        behind."""
        figure = Figure(picture.size, layout="constrained")
        picture.draw(ax=(ax := figure.add_subplot()))
        put_units(ax, self.units)
        return figure


def image(figure: Figure, use: str) -> bytes:
    """Return a PNG for the ``"page"``, or a ``"png"`` or a ``"pdf"`` for print."""
    kind, buffer = "pdf" if use == "pdf" else "png", io.BytesIO()
    dpi = min(_DPI[use], _MOST_PIXELS / figure.get_figheight())
    stamps = {"Creator": None, "CreationDate": None} if kind == "pdf" else {"Software": None}
    with warnings.catch_warnings(), rc_context({"pdf.fonttype": 42}):  # journals refuse type 3
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables show such names in full
        figure.savefig(buffer, format=kind, dpi=dpi, metadata=stamps)
    return buffer.getvalue()
