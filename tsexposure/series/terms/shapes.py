"""How the log risk depends on the level: a straight line, a threshold or a spline."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy.interpolate import BSpline

from tsexposure.core.arrays import Array, quantiles
from tsexposure.core.hinges import Hinges
from tsexposure.errors import DataError, OptionError, as_list, check_number, check_whole, listing
from tsexposure.formula.splines import NaturalSpline

_USUAL_DF, _MOST_DF = 3, 20
_KINDS = {
    None: "natural spline",
    1: "linear B-spline",
    2: "quadratic B-spline",
    3: "cubic B-spline",
}


class Shape(ABC):
    """All that the package knows of a shape. Each one is a frozen dataclass of its arguments.

    The members are private, since users only make shapes and pass them on.
    """

    _straight = False  # whether the log risk is linear in the level
    _curved = True  # whether it lacks one slope, so that its effects compare two levels
    _over_percentiles = False  # whether its levels are percentiles, and not readings

    @property
    def _by_percentiles(self) -> bool:
        """Whether each city learns its own, at percentiles that they share."""
        return False

    @property
    def _threshold(self) -> float | None:
        """The level up to which there is no effect, if there is one."""
        return None

    def _learn(self, readings: Array, name: str) -> Shape:
        """Return the shape with whatever it was not given, such as knots, taken from the readings.
        A shape that has learnt must come back unchanged."""
        return self

    @abstractmethod
    def _functions(self) -> Hinges:
        """Return the functions of the level, each of which gets a coefficient."""

    def _names(self, name: str) -> list[str]:
        """Return the names of those coefficients, for the pollutant with this name."""
        return [f"{name}[function {at}]" for at in range(len(self._functions().weights))]

    @abstractmethod
    def __str__(self) -> str:
        """Return the words that complete "The response was"."""


@dataclass(frozen=True)
class Line(Shape):
    _straight, _curved = True, False

    def _functions(self) -> Hinges:
        return Hinges((), np.array([[0.0, 1.0]]))

    def _names(self, name: str) -> list[str]:
        return [name]

    def __str__(self) -> str:
        return "a straight line"


@dataclass(frozen=True)
class Threshold(Shape):
    """No effect up to ``at``, and a straight line above it."""

    at: float
    _curved = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "at", check_number("The threshold", self.at))

    @property
    def _threshold(self) -> float:
        return self.at

    def _learn(self, readings: Array, name: str) -> Threshold:
        low, high = np.nanmin(readings), np.nanmax(readings)
        if not low < self.at < high:
            raise DataError(
                f"The threshold {self.at:g} lies outside the readings of {name!r}, which run from "
                f"{low:.4g} to {high:.4g}."
            )
        return self

    def _functions(self) -> Hinges:
        return Hinges(((self.at, 1),), np.array([[0.0, 0.0, 1.0]]))

    def _names(self, name: str) -> list[str]:
        return [f"{name}[above {self.at:g}]"]

    def __str__(self) -> str:
        return f"a threshold at {self.at:g}"


@dataclass(frozen=True)
class Spline(Shape):
    """A natural cubic spline in the exposure, as R's ``ns`` makes it, or a B-spline.

    Parameters
    ----------
    df
        The degrees of freedom, with knots at equally spaced quantiles of the readings; 3 if
        neither this nor ``knots`` nor ``percentiles`` is given.
    knots, boundary_knots
        The inner knots; and the two beyond which the curve is straight, by default the lowest and
        the highest reading.
    percentiles
        The inner knots as percentiles of the readings, such as ``[10, 75, 90]``. With many cities,
        each has its own, and their curves are pooled over percentiles.
    degree
        1, 2 or 3 for a B-spline of that degree, as R's ``bs`` makes it.

    Examples
    --------
    >>> import tsexposure as tx
    >>> data = tx.simulate_series(1000, baseline=40, correlation="ar", seed=1)
    >>> model = tx.DailyCountModel("asthma ~ 1", data, exposure="pm10", shape=tx.Spline(3))
    >>> print(model.fit().effect(at=50, reference=20))
    Relative risk 1.0965 (95% CI 1.0653 to 1.1287) for pm10 at 50 against 20, lag 0
    """

    df: int | None = None
    _: KW_ONLY
    knots: Sequence[float] | None = None
    boundary_knots: Sequence[float] | None = None
    percentiles: Sequence[float] | None = None
    degree: int | None = None

    def __post_init__(self) -> None:
        given = [name for name in ("df", "knots", "percentiles") if getattr(self, name) is not None]
        if len(given) > 1:
            raise OptionError(f"Give Spline either {given[0]} or {given[1]}, but not both.")
        if self.degree is not None:
            object.__setattr__(self, "degree", check_whole("degree", self.degree, 1, 3))
        if self.knots is None and self.percentiles is None:
            least = (self.degree or 1) + 1
            df = max(_USUAL_DF, least) if self.df is None else self.df
            object.__setattr__(self, "df", check_whole("df", df, least, _MOST_DF))
        for name in ("knots", "boundary_knots", "percentiles"):
            if getattr(self, name) is None:
                continue
            bounds = {"above": 0, "below": 100} if name == "percentiles" else {}
            values = sorted(check_number(name, v, **bounds) for v in as_list(getattr(self, name)))
            if not values or len(set(values)) < len(values):
                raise OptionError(f"{name} must be numbers that differ; found {values}.")
            object.__setattr__(self, name, tuple(values))
        if self.boundary_knots is not None and len(self.boundary_knots) != 2:
            raise OptionError("boundary_knots must be two numbers.")
        if self.percentiles and self.percentiles[-1] < 1:
            raise OptionError(
                f"percentiles run from 0 to 100, so write {100 * self.percentiles[-1]:g} for "
                f"{self.percentiles[-1]:g}."
            )

    @property
    def _by_percentiles(self) -> bool:
        return self.percentiles is not None

    def _learn(self, readings: Array, name: str) -> Spline:
        # A natural spline has one degree of freedom more than its inner knots, as a linear one has.
        df = self.df and self.df - (self.degree or 1) + 1
        given = self._at_percentiles(readings, name) if self.percentiles else self.knots
        try:
            spline = NaturalSpline.learn(readings, df, knots=given, boundary=self.boundary_knots)
        except (OptionError, ValueError) as problem:
            raise DataError(f"In the spline of {name!r}, {str(problem).rstrip('.')}.") from None
        knots = np.unique(spline.knots).tolist()
        if len(knots) < (df or 0) - 1:
            raise DataError(
                f"The readings of {name!r} have too many tied values for a spline with {self.df} "
                "degrees of freedom. Give fewer, or give knots=."
            )
        return Spline(knots=knots, boundary_knots=(spline.low, spline.high), degree=self.degree)

    def _at_percentiles(self, readings: Array, name: str) -> list[float]:
        shares = np.array([0, *(self.percentiles or ()), 100])
        found = quantiles(readings[np.isfinite(readings)], shares / 100)
        for at in np.flatnonzero(np.diff(found) <= 0):
            raise DataError(
                f"Percentiles {shares[at]:g} and {shares[at + 1]:g} of {name!r} are both "
                f"{found[at]:g}, so they cannot be two knots. Give other percentiles."
            )
        return found[1:-1].tolist()

    def _functions(self) -> Hinges:
        return self._natural() if self.degree is None else self._b_spline(self.degree)

    def _b_spline(self, degree: int) -> Hinges:
        """Return the B-splines but the first, as hinges. Where derivative r jumps by d, a hinge of
        power r has the weight d / r!."""
        assert self.knots is not None
        assert self.boundary_knots is not None
        low, high = self.boundary_knots
        corners = np.array([low, *self.knots, high])
        knots = np.pad(corners, degree, mode="edge")
        spline = BSpline(knots, np.eye(len(self.knots) + degree + 1)[:, 1:], degree)
        steps = np.diff(spline((corners[:-1] + corners[1:]) / 2, degree), axis=0)
        jumps = {(knot, degree): step for knot, step in zip(self.knots, steps, strict=True)}
        for power in range(2, degree + 1):  # so that it is straight beyond its boundary
            jumps |= {(low, power): spline(low, power), (high, power): -spline(high, power)}
        slope = spline(low, 1)
        parts = (jump / math.factorial(power) for (_, power), jump in jumps.items())
        return Hinges(tuple(jumps), np.column_stack([-slope * low, slope, *parts]))

    def _natural(self) -> Hinges:
        """Return the spline as hinges. A cubic spline is a line plus a cubic hinge wherever its
        third derivative jumps."""
        assert self.knots is not None
        assert self.boundary_knots is not None
        low, high = self.boundary_knots
        spline, knots = NaturalSpline(np.array(self.knots), low, high), [low, *self.knots, high]
        # Four points give a cubic's leading coefficient exactly.
        steps = np.diff(knots)[:, None] / 3
        points = np.array(knots[:-1])[:, None] + steps * np.arange(4)
        values = spline(points.ravel()).reshape(*points.shape, -1)
        leading = np.diff(values, 3, axis=1)[:, 0] / (6 * steps**3)
        jumps = np.diff(leading, axis=0, prepend=0, append=0)
        outside, at_low = spline(np.array([2 * low - high, low]))
        slope = (at_low - outside) / (high - low)
        weights = np.vstack([at_low - slope * low, slope, jumps]).T
        return Hinges(tuple((knot, 3) for knot in knots), weights)

    def _names(self, name: str) -> list[str]:
        count = len(self.knots or ()) + (self.degree or 1)
        return [f"{name}[spline {index}]" for index in range(count)]

    def __str__(self) -> str:
        if self.df is not None:
            return f"a {_KINDS[self.degree]} with {self.df} degrees of freedom"
        places = listing((f"{each:.4g}" for each in self.knots or self.percentiles or ()), 20)
        words = f"a {_KINDS[self.degree]} with knots at {'percentiles ' * (not self.knots)}{places}"
        if self.boundary_knots is None:
            return words
        return "{}, and its boundary at {:.4g} and {:.4g}".format(words, *self.boundary_knots)


LINE = Line()


def is_curve(shape: Shape | None) -> bool:
    return shape is not None and shape._curved
