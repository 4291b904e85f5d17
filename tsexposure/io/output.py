"""Writing files: whole or not at all, never over an input, and with text that stays text."""

from __future__ import annotations

import contextlib
import os
import re
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tsexposure.errors import OptionError

if TYPE_CHECKING:
    import pandas as pd

_STREAM = re.compile(r"/dev/(stdout|stderr|fd/\d+)")
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def check_output(path: Path, inputs: Iterable[Path]) -> None:
    """Refuse, before any work is done, a path that cannot or must not be written."""
    if path.is_dir():
        raise OptionError(f"{path} is a folder. Name a file to write.")
    if not path.parent.is_dir():
        raise OptionError(f"Cannot write {path}: there is no folder {path.parent}.")
    inputs = (
        each if each.exists() else Path(str(each).rpartition(":")[0]) for each in inputs
    )  # less a layer
    if path.exists() and any(each.exists() and path.samefile(each) for each in inputs):
        raise OptionError(f"{path} is an input, and would be overwritten. Choose another name.")


def write_text(path: Path, text: str) -> None:
    """Write through a temporary file, so that a reader or a crash never sees half of it."""
    # A device or a pipe must not be replaced, nor the file to which a shell sends the output.
    if _STREAM.fullmatch(str(path)) or (path.exists() and not path.is_file()):
        try:
            with open(path, "a", encoding="utf-8", newline="") as stream:
                stream.write(text)
        except OSError as problem:
            raise OptionError(f"Cannot write {path}: {problem.strerror}.") from None
        return
    path = path.resolve()
    temporary = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "x", encoding="utf-8", newline="") as stream:
            stream.write(text)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, path)
    except OSError as problem:
        raise OptionError(f"Cannot write {path}: {problem.strerror}.") from None
    finally:
        if temporary.exists():
            temporary.unlink()


def inert(value: Any) -> Any:
    """Return the value, after an apostrophe if a spreadsheet would run it as a formula."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def csv_text(frame: pd.DataFrame) -> str:
    """Return CSV in which no text would be run as a formula."""
    safe = frame.copy()
    for place, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O":
            safe.isetitem(place, safe.iloc[:, place].astype(object).map(inert))
    return safe.rename(columns=inert).to_csv(index=False, lineterminator="\n")


def check_new_folder(path: Path) -> None:
    """Refuse, before any work is done, a folder in which something could be overwritten."""
    try:
        if path.is_dir() and not any(path.iterdir()):
            return
    except OSError as problem:
        raise OptionError(f"Cannot write to {path}: {problem.strerror}.") from None
    if path.is_dir():
        raise OptionError(
            f"The folder {path} is not empty. Name a new one, so that nothing is overwritten."
        )
    if os.path.lexists(path):
        raise OptionError(f"{path} is a file. Name a new folder.")
    if not path.parent.is_dir():
        raise OptionError(f"Cannot make {path}: there is no folder {path.parent}.")


def write_new_folder(path: Path, files: Mapping[str, bytes]) -> None:
    """Write all of the files, by their paths within it; or, if one cannot be written, none."""
    check_new_folder(path)
    made: list[Path] = []
    try:
        for name, content in files.items():
            for folder in (path, (path / name).parent):
                if not folder.is_dir():
                    folder.mkdir()
                    made.append(folder)
            with open(path / name, "xb") as stream:
                made.append(path / name)
                stream.write(content)
    except OSError as problem:
        for each in reversed(made):
            with contextlib.suppress(OSError):
                each.rmdir() if each.is_dir() else each.unlink()
        raise OptionError(f"Cannot write to {path}: {problem.strerror}.") from None
