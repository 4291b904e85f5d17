"""An exposure term: pollutant by shape by lags by modifier. It owns its coefficients' names and
their order, so nothing else needs to know how many it has or where they stand."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from tsexposure.core.arrays import Array, quantiles
from tsexposure.core.hinges import Hinges
from tsexposure.series.terms.lags import LagRange
from tsexposure.series.terms.shapes import LINE, Shape

# In halves, and in tenths within the tails.
PERCENTILES = np.r_[0:10, 10:990:5, 990:1001] / 10
Point = float | str  # a reading, a percentile such as "99%", or MINIMUM
MINIMUM = "minimum"


@dataclass(frozen=True)
class ExposureTerm:
    """The ``shape`` has learnt its knots. Without a ``modifier`` there is one group, None.

    ``levels`` are the readings at the ``PERCENTILES``. A straight line does without them.
    """

    pollutant: str
    lag: LagRange
    personal: bool = False
    shape: Shape = LINE
    modifier: str | None = None
    groups: tuple[Any, ...] = (None,)
    levels: Array | None = field(default=None, compare=False)

    def learn(self, readings: Array) -> ExposureTerm:
        """Return the term with the knots and the percentiles of these readings."""
        if self.straight:
            return self
        levels = quantiles(readings[~np.isnan(readings)], PERCENTILES / 100)
        return replace(self, shape=self.shape._learn(readings, self.pollutant), levels=levels)

    @property
    def label(self) -> str:
        """What an effect is the effect of."""
        return f"personal exposure to {self.pollutant}" if self.personal else self.pollutant

    @property
    def straight(self) -> bool:
        """Whether the log risk is linear in the level."""
        return self.shape._straight

    @property
    def curved(self) -> bool:
        """Whether it has no one slope."""
        return self.shape._curved

    @property
    def threshold(self) -> float | None:
        return self.shape._threshold

    @property
    def slope_label(self) -> str:
        return self.label if self.threshold is None else f"{self.label} above {self.threshold:g}"

    def change_words(self, at: Point, reference: Point) -> str:
        return f"for {self.label} at {point_words(at)} against {point_words(reference)}"

    def group_words(self, group: Any) -> str:
        return "" if self.modifier is None else f"where {self.modifier} is {group}"

    @property
    def function_names(self) -> list[str]:
        return self.shape._names(self.pollutant)

    @property
    def names(self) -> list[str]:
        own = [name for part in self.function_names for name in self.lag.names(part)]
        if self.modifier is None:
            return own
        return [f"{name}:{self.modifier}[{group}]" for group in self.groups for name in own]

    @property
    def reach(self) -> int:
        """How many days lie between the first lag and the last."""
        return self.lag.last - self.lag.first

    @cached_property
    def functions(self) -> Hinges:
        """The shape's basis."""
        return self.shape._functions()

    @cached_property
    def basis(self) -> Array:
        """The slope at each lag (rows) for a unit of each coefficient (columns)."""
        return self.lag.basis()

    @cached_property
    def places(self) -> Array:
        """Each coefficient's position, by group, function of the level, and column of the lags."""
        sizes = len(self.groups), len(self.functions.weights), self.basis.shape[1]
        return np.arange(np.prod(sizes)).reshape(sizes)

    def nearest_line(self, low: float, high: float) -> tuple[Array, bool]:
        """Return the functions' coefficients that come nearest to a slope of 1 between two levels,
        and whether they give that line exactly. A threshold has that slope above it."""
        if not self.curved:
            return np.ones(1), self.straight
        levels = np.linspace(low, high, 10 * len(self.functions.weights))
        columns = self.functions.relative_to(low)(levels).T
        coefficients = np.linalg.lstsq(columns, levels - low, rcond=None)[0]
        miss = np.abs(columns @ coefficients - (levels - low)).max()
        return coefficients, bool(miss < 1e-6 * (high - low))


def point_words(point: Point) -> str:
    if not isinstance(point, str):
        return f"{point:.4g}"
    return "the minimum-risk point" if point == MINIMUM else f"percentile {point.rstrip('% ')}"


def places(terms: Sequence[ExposureTerm]) -> list[Array]:
    """Return each term's ``places`` among the coefficients of all."""
    starts = accumulate((term.places.size for term in terms), initial=0)
    return [term.places + start for term, start in zip(terms, starts, strict=False)]


def joint_reach(terms: Sequence[ExposureTerm]) -> int:
    """Return how far apart two days can be, and both act on one count."""
    return max(term.lag.last for term in terms) - min(term.lag.first for term in terms)
