"""Which days' exposure acts on a day's count, and how their coefficients are tied."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.errors import OptionError, as_list, check_number, check_whole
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
        """Each lag, from the first to the last."""
        return np.arange(self.first, self.last + 1)

    def basis(self) -> Array:
        """Return the coefficient of each lag (rows) for a unit of each parameter (columns)."""
        return np.full((len(self.lags), 1), 1 / len(self.lags))

    def names(self, exposure: str) -> list[str]:
        """Return the names of a pollutant's coefficients."""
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
    """A coefficient for each lag from ``first`` to ``last``, or fewer that tie them together.

    Parameters
    ----------
    df, knots
        A natural spline through the lags, with so many degrees of freedom or these inner knots.
    degree
        A polynomial through the lags.
    breaks
        One coefficient for each stretch of lags, where each break starts a new one.
        ``DistributedLag(0, 7, breaks=[1, 3])`` has lags 0, 1-2 and 3-7.

    Examples
    --------
    >>> import tsexposure as tx
    >>> data = tx.simulate_series(1000, baseline=40, correlation="ar", seed=1)
    >>> lag = tx.DistributedLag(0, 2)
    >>> result = tx.DailyCountModel("asthma ~ 1", data, exposure="pm10", lag=lag).fit()
    >>> result.lag_effects()[["lag", "ratio"]].round(3)
       lag  ratio
    0    0  1.031
    1    1  1.008
    2    2  0.999
    """

    df: int | None = None
    _: KW_ONLY
    knots: Sequence[float] | None = None
    degree: int | None = None
    breaks: Sequence[int] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.df is not None:
            object.__setattr__(self, "df", check_whole("df", self.df, 1, len(self.lags)))
        for name in ("knots", "breaks"):
            if (values := getattr(self, name)) is not None:
                object.__setattr__(
                    self, name, tuple(check_number(name, v) for v in as_list(values))
                )
        try:
            self.basis()
        except OptionError as problem:
            raise OptionError(f"In DistributedLag, {str(problem).rstrip('.')}.") from None
        if self.breaks is not None:
            object.__setattr__(self, "breaks", tuple(map(int, self.breaks)))

    @property
    def _free(self) -> bool:
        return all(each is None for each in (self.df, self.knots, self.degree, self.breaks))

    def basis(self) -> Array:
        if self._free:
            return np.eye(len(self.lags))
        return lag_basis(
            self.first, self.last, self.df, self.knots, degree=self.degree, breaks=self.breaks
        )

    def names(self, exposure: str) -> list[str]:
        if self._free or self.breaks is not None:
            stretches = (self.lags[column > 0] for column in self.basis().T)
            return [f"{exposure}[{_stretch_words(each)}]" for each in stretches]
        return [f"{exposure}[basis {index}]" for index in range(self.basis().shape[1])]

    def __str__(self) -> str:
        if self.first == self.last:
            return super().__str__()
        return f"cumulative over lags {self.first}-{self.last}"


def constraint_words(lag: DistributedLag) -> str:
    """Return how the lags' coefficients are tied, as a sentence."""
    if lag.breaks is not None:
        stretches = (_stretch_words(lag.lags[column > 0]) for column in lag.basis().T)
        return f"There was one coefficient each for {', '.join(stretches)}."
    if lag.degree is not None:
        curve = f"a polynomial of degree {lag.degree}"
    elif lag.knots is not None:
        curve = f"a natural spline with knots at {', '.join(f'{knot:g}' for knot in lag.knots)}"
    elif lag.df is not None:
        curve = f"a natural spline with {lag.df} degrees of freedom"
    else:
        return "Each lag had its own coefficient."
    return f"The lags' coefficients followed {curve}."


def _stretch_words(lags: Array) -> str:
    return f"lag {lags[0]}" if len(lags) == 1 else f"lags {lags[0]}-{lags[-1]}"


def as_lag_range(lag: int | LagRange) -> LagRange:
    if isinstance(lag, LagRange):
        return lag
    if isinstance(lag, tuple | list | range | str):
        raise OptionError(
            "lag must be a whole number, tx.MeanLag(first, last) or "
            f"tx.DistributedLag(first, last); found {lag!r}."
        )
    return MeanLag(lag, lag)
