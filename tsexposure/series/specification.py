"""A daily model's table and settings, which it shares with its results."""

from __future__ import annotations

from functools import cached_property
from typing import Any, TypeVar

import pandas as pd

from tsexposure.core.threads import one_thread
from tsexposure.errors import OptionError
from tsexposure.formula.table import DailyTable, with_date_column
from tsexposure.series import storage
from tsexposure.series.setup.layout import Layout
from tsexposure.series.setup.settings import Settings
from tsexposure.series.stacked.source import ParquetFolder
from tsexposure.series.stacked.stack import Stack
from tsexposure.series.terms.personal import PersonalExposure

Same = TypeVar("Same", bound="Specification")


class Specification:
    """``_data`` is a DataFrame or, for many series, perhaps a ``ParquetFolder``."""

    def __init__(self, settings: Settings, data: Any, layout: Layout | None = None) -> None:
        settings.check()
        self._settings, self._data = settings, data
        if layout:
            self._layout = layout
        self._columns = (
            self._stack.columns if settings.series else list(self._layout.rows.table.used)
        )

    @classmethod
    def _of(cls: type[Same], settings: Settings, data: pd.DataFrame, layout: Layout | None) -> Same:
        """Return the model with these settings. A ``layout`` spares reading the table again."""
        model = object.__new__(cls)
        Specification.__init__(model, settings, data, layout)
        return model

    @cached_property
    @one_thread()
    def _layout(self) -> Layout:
        return Layout(self._settings, DailyTable(self._data, self._settings.date))

    @cached_property
    @one_thread()
    def _stack(self) -> Stack:
        return Stack(self._settings, self._data)

    @property
    def _in_folder(self) -> bool:
        return isinstance(self._data, ParquetFolder)

    @property
    def _table_notes(self) -> list[str]:
        return [] if self._in_folder else self._data.attrs.get("notes", [])

    def _trimmed(self: Same) -> Same:
        """Return the model with only the columns that it reads, and without the working arrays."""
        model = object.__new__(type(self))
        model._settings, model._columns = self._settings, self._columns
        model._data = self._data
        if not self._in_folder:
            model._data = self._data[[name for name in self._data if name in self._columns]].copy()
        return model

    @property
    def data(self) -> Any:
        """A copy of the table, or a folder's path. A stored model has kept only the columns that it
        reads."""
        return self._data.path if self._in_folder else self._data.copy()

    @property
    def formula(self) -> str:
        """The counts and the confounders, as given."""
        return self._settings.formula

    @property
    def exposures(self) -> list[str]:
        """The pollutants' names, always as a list."""
        return self._settings.names

    @property
    def exposure(self) -> Any:
        """The pollutant's name or, with several, the list of them."""
        return self._settings.arguments["exposure"]

    @property
    def date(self) -> str:
        """The name of the column of dates."""
        return self._settings.date

    @property
    def lag(self) -> Any:
        """A ``MeanLag`` or a ``DistributedLag``. A single lag is the mean of that one lag.

        Like ``shape`` and ``error``, it is a dict by pollutant where they differ in it.
        """
        return self._settings.arguments["lag"]

    @property
    def shape(self) -> Any:
        """A ``Spline`` or a ``Threshold``; None for a straight line."""
        return self._settings.arguments["shape"]

    @property
    def error(self) -> Any:
        """The ``MonitorError`` or a measured error, or None."""
        return self._settings.arguments["error"]

    @property
    def errors(self) -> dict[str, Any]:
        """The errors, always by pollutant."""
        return self._settings.errors

    @property
    def error_correlation(self) -> float | dict[tuple[str, str], float]:
        """The correlation between the pollutants' errors: a number, or a dict by pair."""
        return self._settings.arguments["error_correlation"]

    @property
    def modifier(self) -> str | None:
        """The column or term in whose groups the effect differs, or None."""
        return self._settings.modifier

    @property
    def offset(self) -> str | None:
        """The offset's column or expression, or None."""
        return self._settings.offset

    @property
    def strata(self) -> str | None:
        """The kind of strata, or their column, or None."""
        return self._settings.strata

    @property
    def series(self) -> Any:
        """The column that names the series or, with several, the list of them; or None."""
        return self._settings.arguments["series"]

    @property
    def family(self) -> str:
        """The counts' distribution."""
        return self._settings.family

    @property
    def smoothing(self) -> str:
        """How the smoothness of any ``s()`` is chosen."""
        return self._settings.smoothing

    @property
    def lag_columns(self) -> str | None:
        """The pattern of the columns in which each row holds its own lags, or None."""
        return self._settings.lag_columns

    @property
    def personal(self) -> PersonalExposure | None:
        """The ``PersonalExposure``, or None."""
        return self._settings.personal

    @property
    def missing(self) -> str:
        """Whether days without a reading are dropped or imputed."""
        return self._settings.missing

    def __getstate__(self) -> dict[str, Any]:
        return storage.pack_model(self._settings, self._data, self._columns)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._settings, self._data = storage.unpack_model(state)
        self._columns = [] if self._in_folder else list(self._data.columns)


def columns_read(model: Specification) -> pd.DataFrame:
    """Return a copy of the table with only the columns that the model reads, and its dates."""
    if model._in_folder:
        raise OptionError(
            "This needs the table in memory, and the model's is a folder. Its summary(), effects "
            "and diagnostics() do not; or read the folder with pd.read_parquet."
        )
    table = model._trimmed()._data
    return with_date_column(table, model.date) if _has_dates(model) else table


def _has_dates(model: Specification) -> bool:
    return not model._settings.series or model._stack.layout.timed
