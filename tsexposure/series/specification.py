"""A daily model's table and settings, which it shares with its results."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import pandas as pd

from tsexposure.formula.table import DailyTable
from tsexposure.series import storage
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.rows import Layout
from tsexposure.series.settings import Settings
from tsexposure.series.terms.lags import LagRange
from tsexposure.series.terms.personal import PersonalExposure

Same = TypeVar("Same", bound="Specification")


class Specification:
    def __init__(self, settings: Settings, data: pd.DataFrame) -> None:
        self._settings, self._data = settings, data
        self._columns = list(self._layout.rows.table.used)

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self._settings, DailyTable(self._data, self._settings.date))

    def _changed(self: Same, **changes: Any) -> Same:
        """With other settings, and without the working arrays."""
        model = object.__new__(type(self))
        model._data, model._columns = self._data, self._columns
        model._settings = replace(self._settings, **changes)
        return model

    def _trimmed(self: Same) -> Same:
        """With only the columns that it reads, and without the working arrays."""
        model = self._changed()
        model._data = self._data[[name for name in self._data if name in self._columns]].copy()
        return model

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the table. A stored model has kept only the columns that it reads."""
        return self._data.copy()

    @property
    def formula(self) -> str:
        return self._settings.formula

    @property
    def exposure(self) -> str:
        return self._settings.exposure

    @property
    def date(self) -> str:
        return self._settings.date

    @property
    def lag(self) -> LagRange:
        """A ``MeanLag`` or a ``DistributedLag``. A single lag is the mean of that one lag."""
        return self._settings.lag

    @property
    def error(self) -> MonitorError | None:
        return self._settings.error

    @property
    def offset(self) -> str | None:
        return self._settings.offset

    @property
    def strata(self) -> str | None:
        return self._settings.strata

    @property
    def personal(self) -> PersonalExposure | None:
        return self._settings.personal

    @property
    def missing(self) -> str:
        return self._settings.missing

    def __getstate__(self) -> dict[str, Any]:
        return storage.pack_model(self._settings, self._data, self._columns)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._settings, self._data = storage.unpack_model(state)
        self._columns = list(self._data.columns)
