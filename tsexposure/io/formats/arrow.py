"""A shortcut for large text files: Arrow's parser, where it is installed and every line is a row.

It gives the same cells as the line-by-line reader, or None, which leaves the file to that reader.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.io.cells.grid import Body, as_cells

# 12.5 cannot be a code or have a thousands separator, as 012 and 12.500 can.
_PROVES_DECIMAL = re.compile(r"-?\d+\.(\d{1,2}|\d{4,})")


def regular_body(
    data: bytes,
    line: int,
    separator: str,
    width: int,
    wanted: Sequence[int],
    sample: list[list[str]],
) -> Body | None:
    try:
        import pyarrow
        import pyarrow.csv
    except ImportError:
        return None
    start, stop = 0, len(data)
    for _ in range(line - 1):
        start = data.index(b"\n", start) + 1
    while data[stop - 1] in b"\n ":
        stop -= 1
    names = [str(index) for index in range(width)]
    as_text = dict.fromkeys(names, pyarrow.dictionary(pyarrow.int32(), pyarrow.string()))
    measured = {
        names[index]: pyarrow.float64()
        for index in wanted
        if separator == ","
        and any(_PROVES_DECIMAL.fullmatch(row[index]) for row in sample if index < len(row))
    }

    def parse(types: dict[str, Any]) -> Any:
        try:
            return pyarrow.csv.read_csv(
                pyarrow.py_buffer(data)[start:stop],
                pyarrow.csv.ReadOptions(column_names=names, block_size=2**22),
                pyarrow.csv.ParseOptions(delimiter=separator),
                pyarrow.csv.ConvertOptions(
                    include_columns=[names[index] for index in wanted],
                    column_types=types,
                    null_values=[""],
                    check_utf8=False,
                ),
            )
        except pyarrow.ArrowInvalid:
            return None

    table = parse(as_text | measured)
    if table is None and measured:  # some cell is not a number
        table = parse(as_text)
    pieces = np.array_split(np.frombuffer(data, np.uint8)[start:stop], 1 + len(data) // 2**18)
    rows = 1 + sum(int(np.count_nonzero(piece == ord("\n"))) for piece in pieces)
    if table is None or table.num_rows != rows:
        return None

    cells, filled = {}, np.zeros(rows, dtype=bool)
    for index, chunks in zip(wanted, table.columns, strict=True):
        column = _numbers(chunks) if chunks.type == pyarrow.float64() else _texts(chunks)
        if column is None:
            return None
        cells[index] = column
        if not filled.all():
            filled |= (column != "").to_numpy()
    # A row may be blank in these columns only, and must not then pass for an empty line.
    return (
        Body(cells, line + np.arange(rows), np.full(rows, width), filled) if filled.all() else None
    )


def _numbers(chunks: Any) -> pd.Series | None:
    codes, values = pd.factorize(chunks.to_numpy())
    if not np.isfinite(values).all():
        return None
    if codes.min() >= 0:
        return pd.Series(pd.Categorical.from_codes(codes, values, validate=False))
    cells = pd.Index([*values.tolist(), ""], dtype=object)
    return pd.Series(pd.Categorical.from_codes(codes % len(cells), cells, validate=False))


def _texts(chunks: Any) -> pd.Series | None:
    column = chunks.combine_chunks()
    texts = column.dictionary.to_numpy(zero_copy_only=False).tolist()
    if ' "' in "".join(texts) and any(each.lstrip().startswith('"') for each in texts):
        return None  # Arrow does not see a quote that follows a space
    return as_cells(column.indices.to_numpy(), texts)
