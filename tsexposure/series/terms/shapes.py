"""How the log risk depends on the level: a straight line, a threshold or a spline."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.core.hinges import Hinges
from tsexposure.errors import DataError, OptionError, as_list, check_number, check_whole, listing
from tsexposure.formula.splines import NaturalSpline

_USUAL_DF, _MOST_DF = 3, 20


class Shape(ABC):
    """All that the package knows of a shape. Each one is a frozen dataclass of its arguments.

    The members are private, since users only make shapes and pass them on.
    """

    _straight = False  # whether the log risk is linear in the level
    _curved = True  # whether it lacks one slope, so that its effects compare two levels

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
    """A natural cubic spline in the exposure, as R's ``ns`` makes it.

    Parameters
    ----------
    df
        The degrees of freedom, with knots at equally spaced quantiles of the readings; 3 if
        neither this nor ``knots`` is given.
    knots, boundary_knots
        The inner knots; and the two beyond which the curve is straight, by default the lowest and
        the highest reading.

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

    def __post_init__(self) -> None:
        if self.knots is None:
            df = _USUAL_DF if self.df is None else check_whole("df", self.df, 2, _MOST_DF)
            object.__setattr__(self, "df", df)
        elif self.df is not None:
            raise OptionError("Give Spline either df or knots, but not both.")
        for name in ("knots", "boundary_knots"):
            if getattr(self, name) is None:
                continue
            values = sorted(check_number(name, each) for each in as_list(getattr(self, name)))
            if not values or len(set(values)) < len(values):
                raise OptionError(f"{name} must be numbers that differ; found {values}.")
            object.__setattr__(self, name, tuple(values))
        if self.boundary_knots is not None and len(self.boundary_knots) != 2:
            raise OptionError("boundary_knots must be two numbers.")

    def _learn(self, readings: Array, name: str) -> Spline:
        try:
            spline = NaturalSpline.learn(
                readings, self.df, knots=self.knots, boundary=self.boundary_knots
            )
        except (OptionError, ValueError) as problem:
            raise DataError(f"In the spline of {name!r}, {str(problem).rstrip('.')}.") from None
        knots = np.unique(spline.knots).tolist()
        if len(knots) < (self.df or 0) - 1:
            raise DataError(
                f"The readings of {name!r} have too many tied values for a spline with {self.df} "
                "degrees of freedom. Give fewer, or give knots=."
            )
        return Spline(knots=knots, boundary_knots=(spline.low, spline.high))

    def _functions(self) -> Hinges:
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
        return [f"{name}[spline {index}]" for index in range(len(self.knots or ()) + 1)]

    def __str__(self) -> str:
        if self.knots is None:
            return f"a natural spline with {self.df} degrees of freedom"
        words = f"a natural spline with knots at {listing((f'{k:.4g}' for k in self.knots), 20)}"
        if self.boundary_knots is None:
            return words
        return "{}, and its boundary at {:.4g} and {:.4g}".format(words, *self.boundary_knots)


LINE = Line()


def is_curve(shape: Shape | None) -> bool:
    return shape is not None and shape._curved
