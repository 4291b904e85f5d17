"""How the posterior of the signals moves with the exposure model's parameters.

Let m and K be its mean and covariance, G the map from the residuals to m, and P the signal's prior
precision. A parameter does one of two things.

- It changes the signal's covariances alone. Then dm = -K dP m and dK = -K dP K.
- It scales one pollutant's signal and error alike, as s2 does under a fraction. With T a half for
  that pollutant and 0 for the others, dm = T m - G T r and dK = T K + K T.

K fades within days of its diagonal, so K dP K needs only a band of it.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.series.error.banded import block_toeplitz
from tsexposure.series.error.posterior import Process, SignalChange

_FADED = 1e-6  # the share of K's squared diagonal that its furthest kept diagonal may have
_WIDEST = 128  # days


class Move(NamedTuple):
    """The derivatives of the levels' ``centre`` by day and pollutant, and of ``Levels.cov``."""

    centre: Array
    cov: Array


class PosteriorMoves:
    """``used`` marks the days and pollutants that have a level. A move's covariances run to
    ``reach`` days apart, or until they are negligible."""

    def __init__(self, process: Process, residuals: Array, used: Array, reach: int) -> None:
        self._process, self._residuals, self._used, self._reach = process, residuals, used, reach
        self._mean = process.posterior.mean(residuals)

    def of_scale(self, pollutant: int) -> Move:
        posterior = self._process.posterior
        half = (np.arange(self._mean.shape[1]) == pollutant) / 2
        centre = np.zeros(self._mean.shape)  # which it is for a pollutant alone
        if len(half) > 1:
            centre = self._mean * half - posterior.mean(self._residuals * half)
        both = (half[:, None] + half)[:, :, None, None]
        return Move(centre, both * self._band[:, :, : self._reach + 1])

    def of_signal(self, change: Array) -> Move:
        """Return the move as the signal's covariances, laid out as the process has them, change."""
        posterior, rows = self._process.posterior, self._rows
        size, places, days = rows.shape
        moved = posterior.derivatives(change, self._residuals, self._mean)
        blocks = np.zeros((places // size, size, size))
        blocks[: len(change)] = moved.blocks
        left = block_toeplitz(blocks) @ rows
        _add_ends(left, rows, moved)
        cov = np.zeros((size, size, min(self._reach + 1, len(blocks), days), days))
        for k in range(cov.shape[2]):
            # Seen from day t + k, the days around t stand k places earlier.
            pair = left[:, k * size :, : days - k], rows[:, : places - k * size, k:]
            cov[:, :, k, : days - k] = np.einsum("pit,qit->pqt", *pair)
        return Move(moved.centre, cov)

    @cached_property
    def _band(self) -> Array:
        """The band of K, as far from its diagonal as it matters."""
        width, order = 8, len(self._process.signal_cov) - 1
        while True:
            band = self._process.posterior.covariance(max(width, order))
            squares = np.einsum("ppkt,ppkt,tp->pk", band, band, self._used)
            if (squares[:, -2:] <= _FADED * squares[:, :1]).all() or width >= _WIDEST:
                return band
            width += width // 2

    @cached_property
    def _rows(self) -> Array:
        """The outer matrix's entries for a pollutant on day t (first and last axes) with each
        pollutant on each day around t, from the earliest."""
        size, _, diagonals, days = self._band.shape
        rows, width = np.zeros((size, 2 * diagonals - 1, size, days)), diagonals - 1
        for k in range(min(diagonals, days)):
            later = self._band[:, :, k, : days - k]
            rows[:, width + k, :, : days - k] = later
            rows[:, width - k, :, k:] = later.transpose(1, 0, 2)
        rows = rows.reshape(size, -1, days)
        return self._process.posterior.outer_rows(rows)


def _add_ends(left: Array, rows: Array, moved: SignalChange) -> None:
    """Add to A B what B has more at the series' ends, for the days whose ``rows`` reach them."""
    size, places, days = rows.shape
    width = places // size // 2
    reach, day = width + len(moved.blocks), np.arange(days)
    near = day[(day < reach) | (day >= days - reach), None]
    at = moved.ends + (width - near) * size
    inside = (at >= 0) & (at < places)
    where = (np.arange(size)[:, None, None], at * inside, near)
    np.add.at(left, where, (rows[where] * inside) @ moved.at_ends * inside)
