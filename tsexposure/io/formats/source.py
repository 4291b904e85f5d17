"""A file's bytes, unpacked and within limits, and what kind of file they are."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

from tsexposure.errors import DataError, OptionError, listing, suggestion

MAX_BYTES = 2**30  # a national year of US daily readings is under a third of this
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_DAMAGED = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
_SIGNATURES = {
    b"PK\x03\x04": "excel",
    b"\xd0\xcf\x11\xe0": "excel",
    b"PAR1": "parquet",
    b"<stata_dta>": "stata",
    b"HEADER RECORD*******LIB": "xport",
    bytes(12) + b"\xc2\xea\x81\x60": "sas",
    b"$FL2": "spss",
    b"$FL3": "spss",
    b"X\n\x00\x00\x00": "rds",
    b"RDX": "rda",
    b"RDA2\n": "rda",
    b"RDA3\n": "rda",
}

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Source:
    name: str
    data: bytes

    @property
    def kind(self) -> str:
        for signature, kind in _SIGNATURES.items():
            if self.data.startswith(signature):
                return kind
        if re.match(rb"A\r?\n[23]\r?\n(\d{6}\r?\n){2}", self.data[:30]):  # R's versions, as text
            return "rds"
        old_stata = b"f" <= self.data[:1] <= b"s" and self.data[1:3] in (b"\x01\x01", b"\x02\x01")
        return "stata" if old_stata else "text"


def open_sources(path: PathLike | IO[Any], member: str | None = None) -> list[Source]:
    """Return the file, or the tables in its archive."""
    if isinstance(path, str | os.PathLike):
        name = Path(path).name
        try:
            with open(Path(path).expanduser(), "rb") as stream:
                size = os.fstat(stream.fileno()).st_size
                check_size(size, name)
                data = _read_within(stream, name, MAX_BYTES, size)
        except OSError as problem:
            parent = Path(path).parent
            near = (
                suggestion(name, os.listdir(parent))
                if os.access(parent, os.R_OK | os.X_OK) and parent.is_dir()
                else ""
            )
            hint = near if isinstance(problem, FileNotFoundError) else ""
            raise DataError(f"Cannot open {os.fspath(path)}: {problem.strerror}.{hint}") from None
    elif hasattr(path, "read"):
        name, data = "the input", path.read(MAX_BYTES + 1)
        data = data.encode() if isinstance(data, str) else data
        check_size(len(data), name)
    else:
        raise OptionError(f"Expected a file's path; found {type(path).__name__}.")
    try:
        return list(_unpack(Source(name, data), member, [MAX_BYTES], 0))
    except _DAMAGED as problem:
        raise DataError(f"Cannot unpack {name}: it is damaged or locked ({problem}).") from None


def check_size(size: int, name: str) -> None:
    if size > MAX_BYTES:
        raise DataError(
            f"{name} holds more than {MAX_BYTES / 2**20:,.0f} MiB when unpacked, which is the "
            "limit. Split it, or keep only the rows that you need."
        )


def _read_within(stream: IO[bytes], name: str, room: int, expected: int = 0) -> bytes:
    pieces = []
    while piece := stream.read(expected or 2**22):
        room -= len(piece)
        check_size(MAX_BYTES - room, name)
        pieces.append(piece)
        expected = 0
    return b"".join(pieces)


def _unpack(source: Source, member: str | None, room: list[int], depth: int) -> Iterator[Source]:
    """Yield an archive's tables. ``room`` is shared by all of an archive's members, however they
    are nested."""
    name, data = source.name, source.data
    if depth > 3:
        raise DataError(f"{name} is packed inside too many archives. Unpack it first.")

    def inner(name: str, stream: IO[bytes]) -> Iterator[Source]:
        with stream:
            unpacked = _read_within(stream, source.name, room[0])
        room[0] -= len(unpacked)
        return _unpack(Source(name, unpacked), None, room, depth + 1)

    for signature, opener in _COMPRESSIONS.items():
        if data.startswith(signature):
            yield from inner(name, opener(io.BytesIO(data)))
            return
    if not data.startswith(b"PK\x03\x04"):
        yield source
        return
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(sum(entry.file_size for entry in archive.infolist()), name)
        if {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):  # a workbook
            yield source
            return
        for entry in _members(archive.namelist(), member, name):
            yield from inner(entry, archive.open(entry))


def _members(names: list[str], member: str | None, archive: str) -> list[str]:
    if member is not None:
        chosen = [name for name in names if member in (name, PurePosixPath(name).name)]
        if not chosen:
            raise DataError(f"{archive} has no file {member!r}. It holds: {listing(names, 20)}.")
        return chosen
    ignored = (".", "readme", "licen")
    chosen = [
        name
        for name in names
        if not name.lower().endswith(("/", ".pdf", ".md", ".html", ".docx", ".xml", ".json"))
        and not name.startswith("__MACOSX")
        and not PurePosixPath(name).name.lower().startswith(ignored)
    ]
    if not chosen:
        raise DataError(f"{archive} holds no table.")
    return chosen
