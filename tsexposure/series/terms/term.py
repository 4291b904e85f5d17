"""An exposure term: a pollutant over its lags. It owns its coefficients' names, its columns and
its contrasts, so nothing else needs to know how many coefficients it has or where they stand."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from tsexposure.core.arrays import Array
from tsexposure.series.terms.lags import LagRange


@dataclass(frozen=True)
class ExposureTerm:
    pollutant: str
    lag: LagRange
    personal: bool = False

    @property
    def label(self) -> str:
        """What an effect is the effect of."""
        return f"personal exposure to {self.pollutant}" if self.personal else self.pollutant

    @property
    def names(self) -> list[str]:
        return self.lag.names(self.pollutant)

    @property
    def reach(self) -> int:
        """How many days lie between the first lag and the last."""
        return self.lag.last - self.lag.first

    @cached_property
    def basis(self) -> Array:
        """The slope at each lag (rows) for a unit of each coefficient (columns)."""
        return self.lag.basis()

    def sources(self, days: Array) -> Array:
        """The calendar days that act on each of ``days``, with one column a lag."""
        return days[:, None] - self.lag.lags

    def columns(self, by_day: Array, days: Array) -> Array:
        """The term's columns on ``days``, from a level for each day of the calendar."""
        return by_day[self.sources(days)] @ self.basis

    def contrast(self) -> Array:
        """The coefficients' weights for one more unit at every lag."""
        return self.basis.sum(axis=0)

    def lag_contrasts(self, cumulative: bool) -> Array:
        """One row a lag: the weights for one more unit at that lag, or up to it."""
        return self.basis.cumsum(axis=0) if cumulative else self.basis
