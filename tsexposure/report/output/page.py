"""A report as one self-contained HTML page."""

from __future__ import annotations

import base64
import platform
from collections.abc import Iterable
from importlib import metadata

import jinja2

from tsexposure.present.tables import Table
from tsexposure.report.document import Document, Picture, image
from tsexposure.report.output.widths import extents
from tsexposure.version import __version__

_PRINTED_LINE = 100  # in the widths of digits
_PACKAGES = ("numpy", "scipy", "pandas", "patsy", "statsmodels", "matplotlib")


def page(document: Document, images: Iterable[bytes] | None = None) -> str:
    """Return the page's HTML. ``images`` are the pictures' PNGs, if they are drawn already."""
    if images is None:
        images = (image(document.figure(each), "page") for each in document.parts(Picture))
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tsexposure.report.output"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.tests["table"] = lambda part: isinstance(part, Table)
    environment.tests["crowded"] = lambda table: extents(table.shown)[0].sum() > _PRINTED_LINE
    versions = {"tsexposure": __version__, "Python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in _PACKAGES}
    return environment.get_template("report.html").render(
        document=document,
        images=[base64.b64encode(each).decode() for each in images],
        versions=versions,
    )
