"""Exposure between monitors: a Gaussian field for the log readings, and kriging."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
import pandas as pd
from scipy import linalg, optimize
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from tsexposure.core.arrays import Array
from tsexposure.core.places import as_points, look_like_degrees
from tsexposure.errors import DataError, OptionError, as_list, check_number, listing, plural
from tsexposure.formula.table import DataTable, require_frame
from tsexposure.io.frames import as_pandas
from tsexposure.present.storage import Stored, stored_as

MAX_JOINT = 6000  # points drawn jointly, which takes a dense matrix
_MAX_MONITORS = 2000
_GRID = 40
_NUGGETS = (0.02, 0.2, 0.5, 0.8)  # from which the search starts
_MOST_OUTSIDE = 0.2
_PARAMETER_DRAWS = 8


class Field(Stored):
    """log exposure ~ N(mean, variance * exp(-decay * distance)), fitted to monitors by REML.

    ``tx.SubAreas(frame, value=field, ...)`` kriges it to sub-areas.

    Parameters
    ----------
    monitors
        One row a monitor, with its long-term ``value`` and ``coordinates``.
    coordinates
        Two columns, in the same units of length; or with ``degrees``, longitude and latitude,
        and then distances are in kilometres.
    nugget
        The share of the variance that is a monitor's own noise, or ``"estimate"``.
    decay_range
        Bounds on the decay. By default, what the monitors' spacing can tell apart.
    cap
        The highest exposure that is thought possible.
    """

    _STORED_AS = stored_as(_logs="_logs", _points="_points", _decays="_decays", _fits="_fits")

    def __init__(
        self,
        monitors: pd.DataFrame,
        *,
        value: str,
        coordinates: Sequence[str] = ("x", "y"),
        degrees: bool = False,
        nugget: float | Literal["estimate"] = 0,
        decay_range: tuple[float, float] | None = None,
        cap: float | None = None,
    ) -> None:
        monitors = as_pandas(monitors)
        if isinstance(coordinates, str) or len(coordinates) != 2:
            raise OptionError("coordinates must name two columns, such as ('x', 'y').")
        self.value, self.coordinates, self.degrees = value, tuple(coordinates), degrees
        estimated = isinstance(nugget, str) and nugget == "estimate"
        self.nugget = (
            _NUGGETS[1]
            if estimated
            else check_number("nugget, unless 'estimate',", nugget, at_least=0, below=1)
        )
        self.cap = np.inf if cap is None else check_number("cap", cap, above=0)
        table = DataTable(require_frame(monitors))
        readings = table.numbers(value, "exposure")
        if not (readings > 0).all():
            where = table.place(int(np.argmin(readings > 0)))
            raise DataError(
                f"The field is for log readings, so each needs a positive {value!r}; see {where}."
            )
        self._logs, self._points = np.log(readings), self._locate(monitors)
        if not 4 <= len(readings) <= _MAX_MONITORS or not np.ptp(readings):
            raise DataError(
                f"A field needs 4 to {_MAX_MONITORS:,} monitors whose values differ; found "
                f"{plural(len(readings), 'monitor')}."
            )
        distances = cdist(self._points, self._points)
        nearest = np.sort(distances, axis=1)[:, 1]
        if not nearest.all() and not (self.nugget and nearest.any()):
            raise DataError(
                f"The monitor in {table.place(int(nearest.argmin()))} shares its place with "
                "another. Give one row a monitor, or a nugget=."
            )
        if decay_range is not None and len(as_list(decay_range)) != 2:
            raise OptionError(f"decay_range must be like (0.1, 2); found {decay_range!r}.")
        low, high = (
            as_list(decay_range)
            if decay_range is not None
            else (1 / distances.max(), 4 / np.median(nearest[nearest > 0]))
        )
        check_number("decay_range", low, above=0, at_most=check_number("decay_range", high))

        self._decays = np.geomspace(low, high, _GRID)
        if estimated:
            decay = self._estimate_nugget(distances, low, high, shared=not nearest.all())
            self._decays[np.abs(np.log(self._decays / decay)).argmin()] = decay
        best = self._choose_decay(distances)
        self.notes = [*monitors.attrs.get("notes", []), *table.notes]
        if not degrees and look_like_degrees(self._points, self.coordinates):
            self.notes.append(
                f"{listing(self.coordinates)} look like longitude and latitude, but were taken for "
                "lengths. If they are degrees, give degrees=True (--degrees)."
            )
        if estimated:
            self.notes.append(
                f"The field's nugget was estimated as {self.nugget:.2g} of its variance, and its "
                f"range as {1 / self.decay:.3g}. Intervals take the nugget as known."
            )
        if best in (0, _GRID - 1) and low < high:
            self.notes.append(
                f"The field's decay, {self.decay:.3g}, is at the end of its range: the monitors "
                "say little about how far a reading carries."
            )

    def _choose_decay(self, distances: Array) -> int:
        """Set the field's parameters, and return the decay's place in its grid."""
        self._fits = np.array([self._reml(decay, distances) for decay in self._decays])
        best = int(self._fits[:, 0].argmax())
        self.decay = float(self._decays[best])
        self.mean, self.variance = self._fits[best, 1:3].tolist()
        return best

    def _refitted(self, readings: Array) -> Field:
        """Return the field, fitted to other readings at the same monitors, with the same nugget."""
        field = copy.copy(self)
        field._logs = np.log(readings)
        field._choose_decay(cdist(self._points, self._points))
        return field

    def _estimate_nugget(self, distances: Array, low: float, high: float, *, shared: bool) -> float:
        """Set the nugget, and return the decay that goes with it."""

        def deviance(point: Array) -> float:
            self.nugget = float(point[1])
            return -self._reml(float(np.exp(point[0])), distances)[0]

        grid = itertools.product(np.linspace(np.log(low), np.log(high), 6), _NUGGETS)
        bounds = [(np.log(low), np.log(high)), (1e-6 if shared else 0, 0.999)]
        found = optimize.minimize(
            deviance, min(map(np.array, grid), key=deviance), method="L-BFGS-B", bounds=bounds,
            options={"ftol": 1e-13, "gtol": 1e-7, "eps": 1e-6}, jac="3-point",
        )  # fmt: skip
        self.nugget = float(found.x[1])
        return float(np.exp(found.x[0]))

    def _doubts(self, places: pd.DataFrame) -> list[str]:
        """Return what speaks against kriging to these places. A mismatch of coordinates is
        refused."""
        found, readings = [], np.exp(self._logs)
        if (above := int(np.sum(readings > self.cap * (1 + 1e-9)))) > 0:
            found.append(
                f"The cap of {self.cap:g} is below {above:,} of the {len(readings):,} monitors' "
                "readings, so it flattens real differences and inflates the effect. Raise it to "
                f"{readings.max():.3g} or more."
            )
        outside = self._outside(places)
        if outside.all():
            first, second = self.coordinates
            swapped = places.rename(columns={first: second, second: first})
            possible = not self.degrees or np.abs(DataTable(places).numbers(first)).max() <= 90
            if possible and self._outside(swapped).mean() < 0.5:
                raise DataError(
                    f"The sub-areas lie far from the monitors, but among them once {first!r} and "
                    f"{second!r} are swapped. One table has them the wrong way round."
                )
            raise DataError(
                "Every sub-area lies outside the network of monitors, where kriging gives only "
                "their mean. Are both tables' coordinates in the same units and projection?"
            )
        if outside.mean() > _MOST_OUTSIDE:
            found.append(
                f"{outside.mean():.0%} of the sub-areas lie outside the network of monitors, where "
                "kriging gives little but their mean. Consider leaving those areas out."
            )
        return found

    def _outside(self, places: pd.DataFrame) -> Array:
        """Return which points lie beyond the monitors' extent, and further from them all than any
        is from its nearest."""
        points, tree = self._locate(places), KDTree(self._points)
        reach = tree.query(self._points, 2)[0][:, 1].max()
        beyond = (points < self._points.min(axis=0)) | (points > self._points.max(axis=0))
        return beyond.any(axis=1) & (tree.query(points)[0] > reach)

    def _locate(self, frame: pd.DataFrame) -> Array:
        table = DataTable(frame)
        points = np.column_stack([table.numbers(name) for name in self.coordinates])
        bad = np.isnan(points).any(axis=1) | (self.degrees & (np.abs(points[:, 1]) > 90))
        if bad.any():
            raise DataError(f"There are no valid coordinates in {table.place(int(bad.argmax()))}.")
        return as_points(points, self.degrees)

    def _factor(self, decay: float, distances: Array) -> Array:
        own = (self.nugget + 1e-10) * np.eye(len(distances))
        return np.linalg.cholesky((1 - self.nugget) * np.exp(-decay * distances) + own)

    def _reml(self, decay: float, distances: Array) -> tuple[float, float, float, float]:
        """Return the restricted log likelihood, the mean, the variance and the mean's precision."""
        factor, df = self._factor(decay, distances), len(self._logs) - 1
        ones, logs = linalg.solve_triangular(
            factor, np.column_stack([self._logs**0, self._logs]), lower=True
        ).T
        mean = ones @ logs / (ones @ ones)
        variance = np.sum((logs - mean * ones) ** 2) / df
        deviance = df * np.log(variance) + 2 * np.log(factor.diagonal()).sum() + np.log(ones @ ones)
        return -deviance / 2, mean, variance, ones @ ones

    def _weights(self, points: Array, decay: float) -> tuple[Array, Array]:
        """Return the kriging weights, and each point's correlation with each monitor."""
        factor = self._factor(decay, cdist(self._points, self._points))
        cross = (1 - self.nugget) * np.exp(-decay * cdist(points, self._points))
        return cross @ linalg.cho_solve((factor, True), np.eye(len(factor))), cross

    def predict(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return ``log_mean``, ``log_variance`` and the lognormal ``mean`` at each row's
        coordinates."""
        frame = as_pandas(frame)
        points = self._locate(require_frame(frame))
        parts = []
        for piece in np.array_split(points, 1 + len(points) * len(self._logs) // 2**22):
            weights, cross = self._weights(piece, self.decay)
            left = np.maximum(1 - self.nugget - np.sum(weights * cross, axis=1), 0)
            parts.append([self.mean + weights @ (self._logs - self.mean), self.variance * left])
        log_mean, log_variance = np.hstack(parts)
        mean = np.minimum(np.exp(log_mean + log_variance / 2), self.cap)
        return pd.DataFrame(
            {"log_mean": log_mean, "log_variance": log_variance, "mean": mean}, frame.index
        )

    def _error_root(self, points: Array, decay: float) -> tuple[Array, Array]:
        """Return the weights, and a root of the kriging errors' covariance over the field's
        variance."""
        check_joint(len(points))
        weights, cross = self._weights(points, decay)
        cov = (1 - self.nugget) * np.exp(-decay * cdist(points, points)) - weights @ cross.T
        return weights, np.linalg.cholesky(cov + 1e-8 * np.eye(len(points)))

    def _draws(self, frame: pd.DataFrame, count: int, rng: np.random.Generator) -> Iterator[Array]:
        """Return exposures that the monitors leave possible, the field's parameters being uncertain
        too."""
        points, df = self._locate(frame), len(self._logs) - 1
        support = np.cumsum(np.exp(self._fits[:, 0] - self._fits[:, 0].max()))
        # Each decay needs a large factorisation, so a few quantiles stand for them all.
        quantiles = (np.arange(count) * _PARAMETER_DRAWS // count + 0.5) / _PARAMETER_DRAWS
        chosen = np.searchsorted(support, quantiles * support[-1])
        for index, repeats in zip(*np.unique(chosen, return_counts=True), strict=True):
            weights, root = self._error_root(points, self._decays[index])
            _, centre, scale, precision = self._fits[index]
            sd = np.sqrt(scale * df / rng.chisquare(df, (repeats, 1)))
            mean = centre + sd * rng.normal(size=(repeats, 1)) / np.sqrt(precision)
            errors = sd * (rng.normal(size=(repeats, len(points))) @ root.T)
            yield from np.minimum(np.exp(mean + (self._logs - mean) @ weights.T + errors), self.cap)

    def __repr__(self) -> str:
        return (
            f"<Field of log {self.value} at {len(self._logs)} monitors: mean {self.mean:.3g}, "
            f"variance {self.variance:.3g}, decay {self.decay:.3g}>"
        )


def check_joint(places: int) -> None:
    if places > MAX_JOINT:
        raise DataError(
            f"Drawing the field takes at most {MAX_JOINT:,} sub-areas; found {places:,}. Merge "
            "neighbouring ones."
        )
