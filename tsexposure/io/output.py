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
    _require_reachable(path)
    if path.is_dir():
        raise OptionError(f"{path} is a folder. Name a file to write.")
    if not path.parent.is_dir():
        raise OptionError(f"Cannot write {path}: there is no folder {path.parent}.")
    # A name may end in a layer of its file.
    files = (name for each in inputs for name in (each, str(each).rpartition(":")[0]))
    if path.exists() and any(os.path.exists(each) and path.samefile(each) for each in files):
        raise OptionError(f"{path} is an input, and would be overwritten. Choose another name.")


def _require_reachable(path: Path) -> None:
    """Refuse a name that is too long, or that lies in a folder which the user may not enter."""
    try:
        os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        pass
    except OSError as problem:
        raise OptionError(f"Cannot write {path}: {problem.strerror}.") from None


def write_text(path: Path, text: str) -> None:
    """Write through a temporary file, so that a reader or a crash never sees half of it."""
    _require_reachable(path)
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
    check_new_folder(path)
    write_files(path, files)


def write_files(path: Path, files: Mapping[str, bytes]) -> None:
    """Write all of these new files, by their paths within a folder; or, if one fails, none."""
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
    except BaseException as problem:  # Ctrl-C among them
        for each in reversed(made):
            with contextlib.suppress(OSError):
                each.rmdir() if each.is_dir() else each.unlink()
        if not isinstance(problem, OSError):
            raise
        raise OptionError(f"Cannot write to {path}: {problem.strerror}.") from None
