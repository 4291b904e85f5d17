"""The first stage of a pooling: each city's coefficients for one pollutant, on one basis."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.core.hinges import Hinges
from tsexposure.errors import DataError
from tsexposure.series.effects.response import Response, Spread
from tsexposure.series.storage import pack_shape, pack_term, unpack_shape, unpack_term
from tsexposure.series.terms.shapes import Shape
from tsexposure.series.terms.term import PERCENTILES, ExposureTerm

_OF_PERCENTILES = Spread(50, 0, 5, 25, 50, 75, 95, 100)
_FINE = np.linspace(0, 100, 10001)


@dataclass(frozen=True)
class OverPercentiles(Shape):
    """A curve whose level is a percentile. It is the ``asked`` spline on the cities' mean
    distribution, which has these ``levels`` at the ``PERCENTILES``."""

    asked: Shape
    levels: tuple[float, ...]
    _over_percentiles = True

    @cached_property
    def _on_levels(self) -> Shape:
        return self.asked._learn(np.interp(_FINE, PERCENTILES, self.levels), "the mean city")

    def _functions(self) -> Hinges:
        """Return the spline's values at the percentiles, joined by straight lines."""
        values = self._on_levels._functions()(np.array(self.levels))
        slopes = np.diff(values) / np.diff(PERCENTILES)
        weights = np.column_stack([values[:, 0], slopes[:, 0], np.diff(slopes)])
        return Hinges(tuple((float(each), 1) for each in PERCENTILES[1:-1]), weights)

    def _names(self, name: str) -> list[str]:
        return self._on_levels._names(name)

    def __str__(self) -> str:
        return str(self.asked)


@dataclass(frozen=True)
class FirstStage:
    """``asked`` is the shape from which the cities learnt knots of their own, if they did."""

    terms: list[ExposureTerm]  # each city's, with only the group that is pooled
    spreads: list[Spread]
    coefficients: Array  # cities by coefficients
    covariances: Array
    asked: Shape | None = None

    @cached_property
    def term(self) -> ExposureTerm:
        """The pooled term. Its percentiles are the means of the cities'."""
        first, known = self.terms[0], [e.levels for e in self.terms if e.levels is not None]
        levels = np.mean(known, axis=0) if len(known) == len(self.terms) else None
        if self.asked is None or levels is None:
            return replace(first, levels=levels)
        return replace(first, shape=OverPercentiles(self.asked, tuple(levels)), levels=PERCENTILES)

    @property
    def spread(self) -> Spread:
        return _OF_PERCENTILES if self.asked else Spread.of_cities(self.spreads)

    def reduced(self, rows: Array) -> tuple[Array, Array]:
        """Return each city's estimates of some combinations of its coefficients, and their
        covariance."""
        return self.coefficients @ rows.T, rows @ self.covariances @ rows.T

    @property
    def summing(self) -> Array:
        """The combinations that sum over the lags."""
        return np.kron(np.eye(self.term.places.shape[1]), self.term.basis.sum(axis=0))

    def pack(self) -> dict[str, Any]:
        return {
            "terms": [pack_term(each) for each in self.terms],
            "spreads": [each._asdict() for each in self.spreads],
            "coefficients": self.coefficients,
            "covariances": self.covariances,
            "asked": self.asked and pack_shape(self.asked),
        }

    @classmethod
    def unpack(cls, packed: dict[str, Any]) -> FirstStage:
        """Before format 9 the cities shared one ``term``."""
        spreads = [Spread(**each) for each in packed["spreads"]]
        terms = [unpack_term(e) for e in packed.get("terms") or [packed["term"]] * len(spreads)]
        asked = unpack_shape(packed["asked"]) if packed.get("asked") else None
        return cls(terms, spreads, packed["coefficients"], packed["covariances"], asked)


def first_stage(responses: Mapping[Any, Response], shapes: set[Shape]) -> FirstStage | None:
    """Return the cities' coefficients, or None for slopes whose lags are on different bases: only
    their sums can be pooled. ``shapes`` are those that the cities' models were given."""
    (city, first), *others = responses.items()
    asked = next((each for each in shapes if each._by_percentiles and len(shapes) == 1), None)
    for other, response in others:
        ours, theirs = first.term, response.term
        if ours.shape != theirs.shape and not asked:
            raise DataError(
                f"Curves pool only on one basis, but {city} has {ours.shape}, and {other} has "
                f"{theirs.shape}. fit_many takes the knots from all the cities' readings together; "
                "or give each model the same shape, with its percentiles=, or with its knots= and "
                "boundary_knots=."
            )
        if ours.lag != theirs.lag and ours.curved:
            raise DataError(
                f"Curves pool only on one basis, but {city} has {ours.lag!r}, and {other} has "
                f"{theirs.lag!r}."
            )
    if any(response.term.lag != first.term.lag for _, response in others):
        return None
    whole = [each.reduce(np.eye(first.term.places[0].size)) for each in responses.values()]
    return FirstStage(
        [replace(each.term, groups=(first.group,)) for each in responses.values()],
        [each.spread for each in responses.values()],
        np.array([beta for beta, _ in whole]),
        np.array([cov for _, cov in whole]),
        asked,
    )
