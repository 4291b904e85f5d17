"""HTML for a notebook, in which a user's text stays text."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from html import escape


def html_table(headings: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    body = "".join(_row("td", row) for row in rows)
    return f"<table><thead>{_row('th', headings)}</thead><tbody>{body}</tbody></table>"


def _row(tag: str, cells: Iterable[object]) -> str:
    opening = f'<{tag} style="text-align: left">'
    return f"<tr>{''.join(f'{opening}{escape(str(cell))}</{tag}>' for cell in cells)}</tr>"


def in_notebook(html: str) -> str:
    """Return the HTML for a notebook. These classes keep a name with dollar signs from being
    typeset as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{html}</div>'


def one_row(cells: Mapping[str, object]) -> str:
    """Return a small result, with each value under its heading."""
    return in_notebook(html_table(cells, [cells.values()]))
