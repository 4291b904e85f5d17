"""A daily model's table and settings, which it shares with its results."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import pandas as pd

from tsexposure.formula.table import DailyTable, with_date_column
from tsexposure.series import storage
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.setup.layout import Layout
from tsexposure.series.setup.settings import Settings
from tsexposure.series.terms.personal import PersonalExposure

Same = TypeVar("Same", bound="Specification")


class Specification:
    def __init__(self, settings: Settings, data: pd.DataFrame) -> None:
        self._settings, self._data = settings, data
        self._columns = list(self._layout.rows.table.used)

    @classmethod
    def _on_layout(cls: type[Same], settings: Settings, data: pd.DataFrame, layout: Layout) -> Same:
        """For many models of one table, which read it once and share its design."""
        model = object.__new__(cls)
        model._layout = layout
        Specification.__init__(model, settings, data)
        return model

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
        """The counts and the confounders, as given."""
        return self._settings.formula

    @property
    def exposures(self) -> list[str]:
        """The pollutants' names, always as a list."""
        return self._settings.names

    @property
    def exposure(self) -> Any:
        """The pollutant's name or, with several, the list of them."""
        return self.exposures[0] if len(self.exposures) == 1 else self.exposures

    @property
    def date(self) -> str:
        """The name of the column of dates."""
        return self._settings.date

    def _shared(self, values: list[Any]) -> Any:
        if all(each == values[0] for each in values):
            return values[0]
        return dict(zip(self.exposures, values, strict=True))

    @property
    def lag(self) -> Any:
        """A ``MeanLag`` or a ``DistributedLag``. A single lag is the mean of that one lag.

        Like ``shape`` and ``error``, it is a dict by pollutant where they differ in it.
        """
        return self._shared([each.lag for each in self._settings.pollutants])

    @property
    def shape(self) -> Any:
        """A ``Spline`` or a ``Threshold``; None for a straight line."""
        shapes = [each.shape for each in self._settings.pollutants]
        return self._shared([None if each._straight else each for each in shapes])

    @property
    def error(self) -> Any:
        """The ``MonitorError``, or None."""
        return self._shared([each.error for each in self._settings.pollutants])

    @property
    def errors(self) -> dict[str, MonitorError | None]:
        """Always by pollutant."""
        return {each.name: each.error for each in self._settings.pollutants}

    @property
    def error_correlation(self) -> float | dict[tuple[str, str], float]:
        """Between the pollutants' errors: a number, or a dict by pair."""
        return copy.copy(self._settings.error_correlation)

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
        """The kind of case-crossover strata, or None."""
        return self._settings.strata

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
        self._columns = list(self._data.columns)


def columns_read(model: Specification) -> pd.DataFrame:
    """A copy of the table with only the columns that the model reads, and its dates among them."""
    return with_date_column(model._trimmed()._data, model.date)
