"""A report's parts, which the page and the folder each write in their own way."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from matplotlib import rc_context
from matplotlib.figure import Figure

from tsexposure.present.tables import Table
from tsexposure.report.figures.style import put_units
from tsexposure.report.labels import NONE, Labels

_DPI = {"page": 130, "png": 300, "pdf": 300}
_A_SHORT_REMARK = 80  # characters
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
    labels: Labels = NONE

    def finished(self) -> Document:
        """Return it with the labels in place, and with each note once. Notes keep the columns' own
        names, as their advice needs those."""
        within = self.labels.within
        texts = [
            *self.lead,
            *(p for own in self.sections.values() for p in own if isinstance(p, str)),
        ]
        named = {note.partition(": ")[2] for note in self.notes}
        notes = [
            n
            for n in dict.fromkeys(self.notes)
            if n not in named and not any(n in t for t in texts)
        ]

        def labelled(part: Part) -> Part:
            if isinstance(part, str):
                return within(part)
            if isinstance(part, Table) and self.labels is not NONE:
                shown = part.shown.map(lambda cell: within(str(cell))).rename(
                    columns=lambda name: within(str(name))
                )
                part = replace(part, shown=shown, footnote=within(part.footnote))
            return replace(part, caption=within(part.caption))

        return replace(
            self,
            title=within(self.title),
            lead=list(map(within, self.lead)),
            sections={name: list(map(labelled, own)) for name, own in self.sections.items()},
            notes=_said_once(notes, self.lead),
            methods=within(self.methods),
        )

    def parts(self, kind: type[Kind]) -> Iterator[Kind]:
        return (part for own in self.sections.values() for part in own if isinstance(part, kind))

    def figure(self, picture: Picture) -> Figure:
        """Return the figure, drawn without pyplot, so that no window opens and no figure is left
        behind."""
        figure = Figure(picture.size, layout="constrained")
        picture.draw(ax=(ax := figure.add_subplot()))
        put_units(ax, self.units)
        legends = [each for each in (ax.get_legend(), *figure.legends) if each]
        for text in (ax.xaxis.label, ax.yaxis.label, *(t for own in legends for t in own.texts)):
            words = text.get_text()
            text.set_text(self.labels.within(words) if " " in words else self.labels(words))
        return figure


def _said_once(notes: list[str], earlier: list[str]) -> list[str]:
    """Return the notes without any explanation that an earlier one has given. Many fits have one
    fault, each to its own degree."""
    said, found = " ".join(earlier), []
    for note in notes:
        first, *rest = re.split(r"(?<=\.) (?=[A-Z])", note)
        repeats = bool(rest) and " ".join(rest) in said and len(note) - len(first) > _A_SHORT_REMARK
        found.append(f"{first} The rest is as above." if repeats else note)
        said += f" {note}"
    return found


def image(figure: Figure, use: str) -> bytes:
    """Return a PNG for the ``"page"``, or a ``"png"`` or a ``"pdf"`` for print."""
    kind, buffer = "pdf" if use == "pdf" else "png", io.BytesIO()
    dpi = min(_DPI[use], _MOST_PIXELS / figure.get_figheight())
    stamps = {"Creator": None, "CreationDate": None} if kind == "pdf" else {"Software": None}
    with warnings.catch_warnings(), rc_context({"pdf.fonttype": 42}):  # journals refuse type 3
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables show such names in full
        figure.savefig(buffer, format=kind, dpi=dpi, metadata=stamps)
    return buffer.getvalue()
