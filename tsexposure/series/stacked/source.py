"""Where a stacked model's rows come from: one table in memory, or a folder of Parquet files."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.errors import DataError, TsExposureError, import_extra
from tsexposure.formula.stacked import MOST_ROWS, StackedTable, own_lags
from tsexposure.formula.table import DataTable
from tsexposure.io.formats.source import PathLike
from tsexposure.series.setup.settings import Settings

_LEARNT_FROM = 2_000_000  # rows, beyond which knots come from an even sample of the series
_MOST_LEVELS = 2000  # a column with more distinct values is no factor


def stacked_table(frame: pd.DataFrame, settings: Settings) -> StackedTable:
    return StackedTable(frame, settings.date, settings.series, settings.lag_columns)


def readings_in(frame: pd.DataFrame, name: str, lag_columns: str | None) -> Array:
    """Return all of a table's readings of a pollutant, in every column of lags that it has."""
    own = own_lags(list(frame.columns), lag_columns) if lag_columns else {}
    table, columns = DataTable(frame), own.get(name, {0: name}).values()
    return np.concatenate([table.numbers(each, "exposure") for each in columns])


@dataclass(frozen=True)
class File:
    """One file of a folder, and the columns that are read from it."""

    path: Path
    rows: int
    columns: list[str]

    def read(self) -> pd.DataFrame:
        frame = _parquet().ParquetFile(self.path).read(self.columns).to_pandas(date_as_object=False)
        return frame if frame.index.names == [None] else frame.reset_index()

    @contextlib.contextmanager
    def named(self) -> Iterator[None]:
        """Put the file's name before any refusal."""
        try:
            yield
        except TsExposureError as problem:
            raise type(problem)(f"{self.path.name}: {problem}") from None


class ParquetFolder:
    """The files of a folder, in which no series is split between files. They are read again for
    whatever needs their rows."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).absolute()

    @cached_property
    def _schemas(self) -> dict[Path, tuple[int, list[str]]]:
        if not self.path.is_dir():
            raise DataError(
                f"The data must be a DataFrame or a folder of Parquet files, and {self.path} is no "
                "folder. tx.read_table(path) reads one file."
            )
        found = {}
        paths = (
            each for each in self.path.rglob("*") if each.suffix.lower() in (".parquet", ".pq")
        )
        for path in sorted(each for each in paths if each.is_file() and each.name[0] not in "._"):
            try:
                file = _parquet().ParquetFile(path)
            except (OSError, ValueError) as problem:
                raise DataError(f"{path} cannot be read as Parquet: {problem}") from None
            if file.metadata.num_rows > MOST_ROWS:
                raise DataError(
                    f"{path.name} has {file.metadata.num_rows:,} rows, and the limit for one file "
                    f"is {MOST_ROWS:,}. Split it between its series."
                )
            if file.metadata.num_rows:
                found[path] = file.metadata.num_rows, file.schema_arrow.names
        if not found:
            raise DataError(f"{self.path} has no rows in files that end in .parquet.")
        return found

    @property
    def columns(self) -> list[str]:
        return next(iter(self._schemas.values()))[1]

    def first_file(self) -> pd.DataFrame:
        path, (rows, columns) = next(iter(self._schemas.items()))
        return File(path, rows, columns).read()

    def files(self, settings: Settings) -> list[File]:
        """Return the files, each with the columns that this model may read."""
        named = [settings.date, settings.strata, *settings.series, *settings.names]
        named += [each.series for each in settings.held_out]
        text = " ".join(
            filter(None, [settings.formula, settings.offset, settings.modifier, *named])
        )
        wanted = [name for name in self.columns if name in text or settings.lag_columns]
        if any(name not in self.columns for name in (*settings.series, *settings.names)):
            wanted = self.columns  # so that the refusal can list them all
        for path, (_, own) in self._schemas.items():
            if lacking := [name for name in wanted if name not in own]:
                raise DataError(f"{path.name} lacks the column {lacking[0]!r}, which others have.")
        return [File(path, rows, wanted) for path, (rows, _) in self._schemas.items()]

    def sample(self, settings: Settings) -> StackedTable:
        """Return the rows from which the model learns its knots and levels.

        In a large folder they are every so many series, with a row for each date, level and extreme
        that those would lack.
        """
        files = self.files(settings)
        every = -(-sum(each.rows for each in files) // _LEARNT_FROM)
        homes: dict[Any, File] = {}
        seen: dict[str, set[Any]] = {}
        parts, numbers = [], []
        for file in files:
            with file.named():
                table = stacked_table(frame := file.read(), settings)
            chosen = np.zeros(len(frame), dtype=bool)
            chosen[table.order] = (table.series + len(homes)) % every == 0
            for name in table.series_names(np.flatnonzero(np.diff(table.series, prepend=-1))):
                if homes.setdefault(name, file) is not file:
                    raise DataError(
                        f"The series {name} is in both {homes[name].path.name} and "
                        f"{file.path.name}. Each series must be wholly in one file."
                    )
            for name in (each for each in frame if every > 1 and each not in settings.series):
                unseen = _unseen(frame[name], seen.setdefault(name, set()), name == settings.date)
                chosen[unseen] = True
            parts.append(frame[chosen])
            numbers.append(np.flatnonzero(chosen))
        table = stacked_table(pd.concat(parts, ignore_index=True), settings)
        table.numbering = np.concatenate(numbers)[table.order]
        return table


def _unseen(column: pd.Series, seen: set[Any], is_date: bool) -> Array:
    """Return a row for each of the column's levels that is not yet ``seen``; or, if it has too many
    for a factor, the rows of its extremes."""
    column = column.reset_index(drop=True)
    if not is_date and column.head(10 * _MOST_LEVELS).nunique() > _MOST_LEVELS:
        ordered = column.dtype.kind in "iuf"
        return np.array([column.idxmin(), column.idxmax()] if ordered else [], dtype=int)
    first = column.dropna().drop_duplicates()
    first = first[[value not in seen for value in first]]
    seen.update(first)
    return first.index.to_numpy()


def _parquet() -> Any:
    return import_extra("pyarrow.parquet", "parquet", "Reading a folder of Parquet files")
