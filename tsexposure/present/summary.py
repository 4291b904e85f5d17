"""A result in words and tables: text at a prompt, and HTML in a notebook."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import TypeAlias

import pandas as pd

from tsexposure.present.notebook import html_table, in_notebook
from tsexposure.present.tables import text_table

Block: TypeAlias = str | pd.DataFrame  # a table's cells are text already
_OPEN_NOTES = 12  # more are folded away in a notebook


class Summary(str):
    """Text that shows as itself at a prompt, and as tables in a notebook."""

    _html = ""

    def __repr__(self) -> str:
        return str(self)

    def as_text(self) -> str:
        """Return the summary as a plain string."""
        return str(self)

    def _repr_html_(self) -> str:
        return in_notebook(self._html or f"<pre>{escape(self)}</pre>")


class Summarised:
    """A result that a notebook shows by its summary."""

    def summary(self) -> Summary:
        """Return the results in words and tables."""
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def summary_text(
    title: str, facts: Mapping[str, object], blocks: Sequence[Block], notes: Sequence[str]
) -> Summary:
    """Return a title, aligned facts, blocks of text or tables, then the notes."""
    width = max(map(len, facts), default=0) + 2
    lines = [title, "=" * len(title)]
    lines += [f"{name + ':':<{width}}{value}" for name, value in facts.items()]
    for block in blocks:
        lines += ["", block if isinstance(block, str) else text_table(block)]
    if notes:
        lines += ["", "Notes:"]
        lines += [
            textwrap.fill(
                note, 96, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False
            )
            for note in notes
        ]
    summary = Summary("\n".join(lines))
    summary._html = "".join(_html_parts(title, facts, blocks, notes))
    return summary


def _html_parts(
    title: str, facts: Mapping[str, object], blocks: Sequence[Block], notes: Sequence[str]
) -> Iterable[str]:
    if facts:
        yield html_table([title, ""], facts.items())
    else:
        yield f"<p><b>{escape(title)}</b></p>"
    for block in blocks:
        if isinstance(block, str):
            yield "".join(f"<p>{escape(line)}</p>" for line in block.splitlines())
        else:
            yield html_table(block.columns, block.to_numpy())
    if notes:
        items = "".join(f"<li>{escape(note)}</li>" for note in notes)
        shown = " open" if len(notes) <= _OPEN_NOTES else ""
        yield f"<details{shown}><summary>Notes</summary><ul>{items}</ul></details>"
