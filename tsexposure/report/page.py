"""One self-contained HTML page: tables, figures, notes and versions."""

from __future__ import annotations

import base64
import io
import platform
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from tsexposure.io.output import write_text
from tsexposure.version import __version__

_PACKAGES = ("numpy", "scipy", "pandas", "patsy", "statsmodels", "matplotlib")


@dataclass(frozen=True)
class Picture:
    caption: str
    png: str  # base64


def picture(
    caption: str, draw: Callable[..., Any], size: tuple[float, float] = (7.5, 3.6)
) -> Picture:
    """Drawn without pyplot, so that no window opens and no figure is left behind."""
    figure = Figure(size, dpi=130, layout="constrained")
    draw(ax=figure.add_subplot())
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables show such names in full
        figure.savefig(buffer, format="png", metadata={"Software": None})
    return Picture(caption, base64.b64encode(buffer.getvalue()).decode())


def write_page(
    path: Path,
    *,
    title: str,
    lead: str,
    tables: Mapping[str, pd.DataFrame],
    methods: str,
    pictures: Iterable[Picture],
    notes: Iterable[str],
) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tsexposure.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    versions = {"tsexposure": __version__, "Python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in _PACKAGES}
    page = environment.get_template("report.html").render(
        title=title, lead=lead, tables=tables, methods=methods,
        pictures=pictures, notes=list(dict.fromkeys(notes)), versions=versions,
    )  # fmt: skip
    write_text(path, page)
