"""What a daily model needs of an error that monitors measure by being held out."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.core.places import Places
from tsexposure.io.cells.dates import day_values

FEWEST_MONITORS = 4


class Monitors(NamedTuple):
    """Some sites' ``readings``, with one row a day from the ``first``."""

    sites: Places
    first: int
    readings: Array


class HeldOutError(ABC):
    """The error in the exposure of each place that the column ``series`` names.

    At its ``_monitors`` it knows both the reading and what the exposure would have been. ``label``
    names it in a table. Errors are equal if they were made from the same values.
    """

    corrects = True
    series: str
    label: str
    _monitors: Monitors
    _places: Places | None

    @abstractmethod
    def _predictions(self, sites: Places) -> tuple[Array, Array]:
        """Return the exposure and the kriged value at these sites, each without any monitor there.
        They are on the days of ``_monitors``, and NaN where they are unknown."""

    @property
    def _is_kriged(self) -> bool:
        """Whether the exposure is its own best estimate of the truth."""
        return True

    def _values(self, places: Array, days: Array, *, kriged: bool) -> Array | None:
        """Return the exposure or the kriged value for these places and days, if it can be known."""
        return None

    def _doubts(self, places: Array | None) -> list[str]:
        """Return the warnings for a fit of these places, or else of all."""
        return []

    @property
    def _notes(self) -> list[str]:
        return []

    @property
    def held_out(self) -> pd.DataFrame:
        """Each monitor's ``reading`` by ``date`` and ``site``, and its ``prediction``."""
        sites, first, readings = self._monitors
        predictions = self._predictions(sites)[0]
        site, day = np.nonzero(~np.isnan(readings + predictions).T)
        return pd.DataFrame(
            {
                "date": day_values(first + day, True),
                "site": sites.names[site],
                "reading": readings[day, site],
                "prediction": predictions[day, site],
            }
        )

    @abstractmethod
    def _identity(self) -> Any:
        """Return all that decides its numbers."""

    @cached_property
    def _digest(self) -> str:
        return joblib.hash(self._identity())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HeldOutError) and (self is other or self._digest == other._digest)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __deepcopy__(self, memo: Any) -> HeldOutError:
        return self  # which nothing changes

    def __repr__(self) -> str:
        return f"<{self.label.capitalize()}, at {len(self._monitors.sites)} sites>"
