"""The first stage of a pooling: each city's coefficients for one pollutant, on one basis."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.errors import DataError
from tsexposure.series.effects.response import Response, Spread
from tsexposure.series.storage import pack_term, unpack_term
from tsexposure.series.terms.term import ExposureTerm


@dataclass(frozen=True)
class FirstStage:
    term: ExposureTerm  # with only the group that is pooled
    spreads: list[Spread]
    coefficients: Array  # cities by coefficients
    covariances: Array

    @property
    def spread(self) -> Spread:
        return Spread.of_cities(self.spreads)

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
            "term": pack_term(self.term),
            "spreads": [each._asdict() for each in self.spreads],
            "coefficients": self.coefficients,
            "covariances": self.covariances,
        }

    @classmethod
    def unpack(cls, packed: dict[str, Any]) -> FirstStage:
        spreads = [Spread(**each) for each in packed["spreads"]]
        return cls(
            unpack_term(packed["term"]), spreads, packed["coefficients"], packed["covariances"]
        )


def first_stage(responses: Mapping[Any, Response]) -> FirstStage | None:
    """Return the cities' coefficients, or None for slopes whose lags are on different bases: only
    their sums can be pooled."""
    (city, first), *others = responses.items()
    for other, response in others:
        ours, theirs = first.term, response.term
        if ours.shape != theirs.shape:
            raise DataError(
                f"Curves pool only on one basis, but {city} has {ours.shape}, and {other} has "
                f"{theirs.shape}. fit_many takes the knots from all the cities' readings together; "
                "or give each model the same shape, with its knots= and boundary_knots=."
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
        replace(first.term, groups=(first.group,)),
        [each.spread for each in responses.values()],
        np.array([beta for beta, _ in whole]),
        np.array([cov for _, cov in whole]),
    )
