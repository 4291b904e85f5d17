"""Which days' exposure acts on a day's count, and how their coefficients are tied."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.errors import OptionError, check_whole
from tsexposure.formula.splines import lag_basis

MAX_LAG = 366


@dataclass(frozen=True)
class LagRange:
    first: int
    last: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "first", check_whole("The lag", self.first, 0, MAX_LAG))
        object.__setattr__(
            self, "last", check_whole("The last lag", self.last, self.first, MAX_LAG)
        )

    @property
    def lags(self) -> Array:
        return np.arange(self.first, self.last + 1)

    def basis(self) -> Array:
        """The coefficient of each lag (rows) for a unit of each parameter (columns)."""
        return np.full((len(self.lags), 1), 1 / len(self.lags))

    def names(self, exposure: str) -> list[str]:
        return [exposure]

    def __str__(self) -> str:
        if self.first == self.last:
            return f"lag {self.first}"
        return f"mean of lags {self.first}-{self.last}"


@dataclass(frozen=True)
class MeanLag(LagRange):
    """One coefficient for the mean exposure over lags ``first`` to ``last``, in calendar days."""


@dataclass(frozen=True)
class DistributedLag(LagRange):
    """A coefficient for each lag or, with ``df``, a natural spline through them."""

    df: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.df is not None:
            object.__setattr__(self, "df", check_whole("df", self.df, 1, len(self.lags)))

    def basis(self) -> Array:
        if self.df is None:
            return np.eye(len(self.lags))
        return lag_basis(self.first, self.last, self.df)

    def names(self, exposure: str) -> list[str]:
        if self.df is None:
            return [f"{exposure}[lag {lag}]" for lag in self.lags]
        return [f"{exposure}[basis {index}]" for index in range(self.df)]

    def __str__(self) -> str:
        if self.first == self.last:
            return super().__str__()
        return f"cumulative over lags {self.first}-{self.last}"


def as_lag_range(lag: int | LagRange) -> LagRange:
    if isinstance(lag, LagRange):
        return lag
    if isinstance(lag, tuple | list | range | str):
        raise OptionError(
            "lag must be a whole number, tx.MeanLag(first, last) or "
            f"tx.DistributedLag(first, last); found {lag!r}."
        )
    return MeanLag(lag, lag)
