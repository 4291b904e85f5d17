"""MkDocs hooks, which add the pages that lie outside ``docs`` and those made from docstrings."""

import importlib
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
SUBPACKAGES = ("report", "studies", "bayes")


def on_files(files: Any, config: Any) -> Any:
    pages = {"index.md": (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")}
    for path in (
        ROOT / "data/README.md",
        ROOT / "CITATION.cff",
        ROOT / "LICENSE",
        *ROOT.glob("examples/*.py"),
    ):
        pages[path.relative_to(ROOT).as_posix()] = path.read_text(encoding="utf-8")
    for module in ("tsexposure", *(f"tsexposure.{name}" for name in SUBPACKAGES)):
        names = [
            n
            for n in importlib.import_module(module).__all__
            if n not in SUBPACKAGES and n[0] != "_"
        ]
        entries = "".join(f"\n::: {module}.{name}\n" for name in names)
        pages[f"api/{module.rpartition('.')[2]}.md"] = f"# {module}\n{entries}"
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Return the page with its links to the folder above, which is the site's own top."""
    return markdown.replace("](../", "](")
