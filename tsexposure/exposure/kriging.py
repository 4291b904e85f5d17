"""Kriging of a network's daily readings.

A reading is its site's level, plus its month's mean over the network, plus an anomaly r. Anomalies
at places d apart have the covariance s exp(-d / range), and each monitor has a variance of its own.
With Q as the inverse covariance of the day's reporting monitors, and c a place's covariances with
them, the place's anomaly is c'Q r. Monitor j's, from the others, is r_j - (Q r)_j / Q_jj.

The weights are not made to sum to 1, as that loses part of a particle's effect. So the values vary
a little too much or too little, which the network's correction then measures.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array, Cholesky
from tsexposure.errors import DataError
from tsexposure.exposure.rules import Rule, paired

_LEAST_FREEDOM, _FULL_FREEDOM = 20, 100  # for a pair of sites to count, and to count in full
_RANGES = 2 ** (np.arange(-9, 28) / 3)  # times the pairs' median distance


class Variogram(NamedTuple):
    """``sill`` is s, and ``variances`` are the monitors' own."""

    sill: float
    range: float
    variances: Array

    def covariance(self, distances: Array) -> Array:
        return self.sill * np.exp(-distances / self.range)


class Kriging(Rule):
    def __init__(self, points: Array, values: Array, months: Array) -> None:
        super().__init__(points, values)
        self._levels = _site_levels(values)
        centred = pd.DataFrame(values - self._levels)
        sums, counts = (
            each.groupby(months).transform("sum")
            for each in (centred.sum(axis=1), centred.count(axis=1))
        )
        self._monthly = (sums / counts).to_numpy()
        self._anomalies = np.nan_to_num(centred.to_numpy() - self._monthly[:, None])
        self.variogram = _variogram(self._anomalies, self.read, months, self.distances)
        self._cov = self.variogram.covariance(self.distances)
        np.fill_diagonal(self._cov, self.variogram.variances)
        self._precision = Cholesky(self._cov).inverse()

    @cached_property
    def _solved(self) -> tuple[Array, Array]:
        """Q r on each day, with zeros for the absent monitors; and each one's anomaly from the
        others."""
        weights, predicted = np.zeros((2, *self.values.shape))
        patterns = pd.factorize(np.array([each.tobytes() for each in self.read], dtype=object))[0]
        for days in pd.Series(patterns).groupby(patterns).indices.values():
            read = self.read[days[0]]
            if read.any():
                own, diagonal = self._solve(read, self._anomalies[days])
                weights[np.ix_(days, read)] = own
                predicted[days] = own @ self._cov[read]
                predicted[np.ix_(days, read)] -= own / diagonal
        return weights, predicted

    def _solve(self, read: Array, anomalies: Array) -> tuple[Array, Array]:
        """Return Q r for days with one pattern of gaps, and Q's diagonal."""
        if 2 * read.sum() < len(read):
            precision = np.linalg.inv(self._cov[read][:, read])
            return anomalies[:, read] @ precision, precision.diagonal()
        # With few gaps it is quicker to take the absent monitors out of the whole network's Q.
        across = self._precision[~read]
        reduced = np.linalg.solve(across[:, ~read], across)
        weights = anomalies @ self._precision - anomalies @ across.T @ reduced
        diagonal = self._precision.diagonal() - np.einsum("ij,ij->j", across, reduced)
        return weights[:, read], diagonal[read]

    @cached_property
    def held_out(self) -> Array:
        levels = self._levels - self._precision @ self._levels / self._precision.diagonal()
        found = self._solved[1] + self._monthly[:, None] + levels
        return np.where(self.read.any(axis=1, keepdims=True), found, np.nan)

    def _at(self, distances: Array, rows: Array, days: Array) -> Array:
        covariances = self.variogram.covariance(distances)
        levels = covariances @ (self._precision @ self._levels)
        return paired(covariances, self._solved[0], rows, days) + levels[rows] + self._monthly[days]


def _site_levels(values: Array) -> Array:
    """Return the sites' terms in the least-squares fit of site + day, centred on zero."""
    read, filled = ~np.isnan(values), np.nan_to_num(values)
    shares = read / np.maximum(read.sum(axis=1), 1)[:, None]
    normal = np.diag(read.sum(axis=0)) - shares.T @ read
    right = filled.sum(axis=0) - shares.T @ filled.sum(axis=1)
    return np.linalg.lstsq(normal, right, rcond=1e-10)[0]  # the shortest solution is centred


def _variogram(anomalies: Array, read: Array, months: Array, distances: Array) -> Variogram:
    """Return the fit of gamma = V - s exp(-d / range) + e_i + e_j.

    Gamma is half the variance of a pair's difference about its monthly means, and V is the mean of
    the sites' variances about theirs. A monitor's own variance is V + 2 max(e, 0).
    """
    squares, freedom = np.zeros((2, *distances.shape))
    own_squares = np.zeros(len(distances))
    for days in np.split(np.arange(len(months)), np.flatnonzero(np.diff(months)) + 1):
        r, seen = anomalies[days], read[days].astype(float)
        shared, sums, powers = seen.T @ seen, r.T @ seen, (r**2).T @ seen
        size = np.maximum(shared, 1)
        squares += powers + powers.T - 2 * r.T @ r - (sums - sums.T) ** 2 / size
        own_squares += (powers - sums**2 / size).diagonal()
        freedom += size - 1
    one, other = np.nonzero(np.triu(freedom >= _LEAST_FREEDOM, 1))
    if not len(one):
        raise DataError(
            f"No two sites report together on over {_LEAST_FREEDOM} days, so the network cannot "
            "show how far a reading carries. Use a longer period."
        )
    varies = freedom.diagonal() > 0
    total = np.mean(own_squares[varies] / freedom.diagonal()[varies])
    if not total > 1e-12 * np.mean(anomalies**2):
        raise DataError("The readings do not vary from day to day within any month.")
    gamma, apart = squares[one, other] / freedom[one, other] / 2, distances[one, other]
    weights = np.minimum(freedom[one, other], _FULL_FREEDOM)
    weights /= np.maximum(apart, np.quantile(apart, 0.05))

    def fit(reach: float) -> tuple[float, float, float, Array]:
        shape = np.exp(-apart / reach)
        sill = (weights * shape) @ (total - gamma) / (weights @ shape**2)
        # The last bound keeps the covariance invertible where two sites have the same readings.
        sill = min(max(min(sill, total - gamma.min() / 2), total / 100), total * (1 - 1e-8))
        left = gamma - total + sill * shape
        return weights @ left**2, sill, reach, left

    _, sill, reach, left = min(map(fit, np.median(apart) * _RANGES), key=lambda each: each[0])
    normal, right = np.zeros((2, *distances.shape))
    normal[one, other], right[one, other] = weights, weights * left
    normal += normal.T
    own = np.linalg.lstsq(
        normal + np.diag(normal.sum(axis=0)), (right + right.T).sum(axis=0), 1e-10
    )[0]
    return Variogram(float(sill), float(reach), total + 2 * np.maximum(own, 0))
