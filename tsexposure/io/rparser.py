"""R's serialised objects, by the library rdata.

It stops at a few kinds of object that a saved workspace may hold, inside a fitted model or a
function. None is part of a table, so they are stepped over here.
"""

from __future__ import annotations

from typing import Any

from tsexposure.errors import DataError, import_extra
from tsexposure.io.source import Source

# The types' numbers in R's serialize.c.
_WEAK_REFERENCE, _RAW, _NULL = 23, 24, 254
_MARKERS = (250, 252)  # the base namespace, and a promise's unbound value
_ENVIRONMENTS_BY_NAME = (247, 248, 249)
_HAS_ATTRIBUTES = 1 << 9


def parse_r(source: Source) -> Any:
    rdata = import_extra("rdata", "r", "Reading R's files")
    try:
        return rdata.parser.parse_data(source.data, extension=f".{source.kind}").object
    except (ValueError, NotImplementedError, RecursionError) as problem:
        try:
            return _leniently(source.data)
        except Exception:
            raise DataError(
                f"Cannot read {source.name} as an R file ({problem}). If it is not damaged, save "
                "the data frame alone in R, with saveRDS."
            ) from None


def _leniently(data: bytes) -> Any:
    from rdata.parser import DEFAULT_ALTREP_MAP
    from rdata.parser._xdr import ParserXDR

    class Lenient(ParserXDR):
        peeked: int | None = None

        def parse_int(self) -> int:
            value, self.peeked = self.peeked, None
            return super().parse_int() if value is None else value

        def parse_R_object(self, references: Any = None, *more: Any, **named: Any) -> Any:  # type: ignore[override]
            references = [] if references is None else references
            if named.get("info_int") in (2, 6, 21, 239, 240, 243, 244):  # byte code has no flags
                return super().parse_R_object(references, *more, **named)
            self.peeked = flags = self.parse_int()
            kind = flags & 255
            if kind not in (_WEAK_REFERENCE, _RAW, *_MARKERS, *_ENVIRONMENTS_BY_NAME):
                return super().parse_R_object(references, *more, **named)
            self.peeked = _NULL
            nothing = super().parse_R_object(references)
            if kind == _RAW:
                self.parse_string(self.parse_int())
            if kind in _ENVIRONMENTS_BY_NAME:
                self.parse_int()
                for _ in range(self.parse_int()):
                    self.parse_R_object(references)
            if kind in (_WEAK_REFERENCE, *_ENVIRONMENTS_BY_NAME):
                references.append(nothing)
            if flags & _HAS_ATTRIBUTES:
                self.parse_R_object(references, *more)
            return nothing

    body = memoryview(data)[data.index(b"X\n", 0, 7) + 2 :]
    parser = Lenient(body, expand_altrep=True, altrep_constructor_dict=DEFAULT_ALTREP_MAP)
    return parser.parse_all().object
