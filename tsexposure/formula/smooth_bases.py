"""The bases of penalised smooths. Each spans what R's mgcv does, under the same penalty.

The columns are not mgcv's. Wherever a basis allows they are B-splines, so that a long trend stays
sparse. The model's intercept stands for the smooth's constant, which leaves one column fewer, and
an unpenalised straight line has a column of its own, the last.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline, CubicSpline
from scipy.sparse import csr_array, hstack
from scipy.sparse.linalg import eigsh

from tsexposure.core.arrays import Array, quantiles

_MOST_KNOTS = 2000  # of a thin plate spline
_APART = 1e-6  # of the range; closer knots cannot be interpolated between


class SmoothBasis(ABC):
    """The basis for these fitted values ``x``. The penalty on its coefficients is root' root."""

    root: Array

    def __init__(self, x: Array) -> None:
        self.low, self.high = float(x.min()), float(x.max())

    def _unit(self, x: Array) -> Array:
        return (x - self.low) / (self.high - self.low)

    @abstractmethod
    def __call__(self, x: Array) -> Array | csr_array:
        """Return the columns, at values that are all finite."""

    def sp_scale(self, x: Array) -> float:
        """Return what mgcv multiplies the penalty by, beside ``sp``."""
        raise NotImplementedError


def distinct(x: Array) -> Array:
    """Return the values that differ by more than rounding."""
    values = np.unique(x)
    return values[np.diff(values, prepend=-np.inf) > 1e-12 * np.ptp(values)]


class _OfSplines(SmoothBasis):
    """Its functions are cubic B-splines on a ``_sequence`` of knots, times ``_mixing``. They sum
    to one, and ``_penalty`` is on their coefficients. mgcv's are those times ``_to_mgcv``."""

    _sequence: Array
    _mixing: csr_array
    _penalty: Array
    _has_line = True

    def _functions(self, x: Array) -> csr_array:
        """Return the functions, which go on in straight lines beyond the ends."""
        ends = self._sequence[[3, -4]]
        inside = np.clip(x, *ends)
        splines = BSpline.design_matrix(inside, self._sequence, 3, extrapolate=True)
        if len(beyond := np.flatnonzero(x != inside)):
            sides = (x[beyond] > ends[1]).astype(int)
            distances = csr_array(((x - inside)[beyond], (beyond, sides)), shape=(len(x), 2))
            splines = splines + distances @ csr_array(_derivatives(self._sequence, ends, 1))
        return csr_array(splines @ self._mixing)

    def _curvature(self, knots: Array) -> Array:
        """Return the matrix of the integral of f''^2, where f'' is straight between the knots."""
        second, steps = _derivatives(self._sequence, knots, 2) @ self._mixing, np.diff(knots)
        middles = second[:-1] + second[1:]
        ends = np.append(steps, 0) + np.append(0, steps)
        return (middles.T * steps @ middles + second.T * ends @ second) / 6

    def _set_root(self) -> None:
        if self._has_line:  # which stands for the last function, as the intercept does the first
            self.root = np.pad(linalg.cholesky(self._penalty[1:-1, 1:-1]), ((0, 0), (0, 1)))
        else:
            self.root = linalg.cholesky(self._penalty[1:, 1:])

    def __call__(self, x: Array) -> csr_array:
        functions = self._functions(x)
        if not self._has_line:
            return functions[:, 1:]
        line = csr_array(self._unit(x)[:, None] - 0.5)
        return csr_array(hstack([functions[:, 1:-1], line], format="csr"))

    def _to_mgcv(self) -> Array:
        return np.eye(len(self._penalty))

    def sp_scale(self, x: Array) -> float:
        theirs = self._to_mgcv()
        rows = np.abs(self._functions(np.unique(x)) @ theirs).sum(axis=1).max()
        return float(rows**2 / np.abs(theirs.T @ self._penalty @ theirs).sum(axis=0).max())


def _derivatives(sequence: Array, x: Array, order: int) -> Array:
    return BSpline.construct_fast(sequence, np.eye(len(sequence) - 4), 3)(x, nu=order)


def _knots(x: Array, k: int) -> Array:
    return quantiles(distinct(x), np.linspace(0, 1, k))


class CubicRegression(_OfSplines):
    """A natural cubic spline, with k knots at even quantiles of the distinct values."""

    def __init__(self, x: Array, k: int) -> None:
        super().__init__(x)
        self._knots = _knots(x, k)
        self._sequence = np.pad(self._knots, 3, mode="edge")
        # The outermost B-splines are shared out so that no function is curved at either end.
        (left, right), mixing = _derivatives(self._sequence, self._knots[[0, -1]], 2), np.eye(k + 2)
        mixing[0], mixing[-1] = -left / left[0], -right / right[-1]
        self._mixing = csr_array(mixing[:, 1:-1])
        self._penalty = self._curvature(self._knots)
        self._set_root()

    def _to_mgcv(self) -> Array:
        """mgcv's coefficients are the values at the knots."""
        return np.linalg.inv(self._functions(self._knots).toarray())


class Shrinkage(CubicRegression):
    """The same, where the straight line is penalised a little too."""

    def __init__(self, x: Array, k: int) -> None:
        super().__init__(x, k)
        theirs, at_knots = self._to_mgcv(), self._functions(self._knots).toarray()
        values, vectors = np.linalg.eigh(theirs.T @ self._penalty @ theirs)
        values[:2] = values[2] * np.array([0.01, 0.1])
        root = np.sqrt(values)[:, None] * vectors.T @ at_knots
        self._penalty, self._has_line = root.T @ root, False
        # The constant is penalised, so it matters that the smooth's mean is zero.
        centring = np.eye(k) - self._functions(x).mean(axis=0)
        self.root = np.linalg.qr(root @ centring[:, 1:])[1]


class Cyclic(CubicRegression):
    """A cubic spline on the same knots, which is periodic over the range of the values."""

    _has_line = False

    def __init__(self, x: Array, k: int) -> None:
        SmoothBasis.__init__(self, x)
        knots, period = _knots(x, k), self.high - self.low
        self._sequence = np.concatenate([knots[-4:-1] - period, knots, knots[1:4] + period])
        self._mixing = csr_array(np.eye(k - 1)[np.arange(k + 2) % (k - 1)])
        self._knots, self._penalty = knots[:-1], self._curvature(knots)
        self._set_root()

    def _functions(self, x: Array) -> csr_array:
        return super()._functions(self.low + (x - self.low) % (self.high - self.low))


class PSpline(_OfSplines):
    """Evenly spaced cubic B-splines, whose coefficients' second differences are penalised."""

    def __init__(self, x: Array, k: int) -> None:
        super().__init__(x)
        places = -0.001 + 1.002 * np.arange(-3, k + 1) / (k - 3)
        self._sequence, self._mixing = (
            self.low + (self.high - self.low) * places,
            csr_array(np.eye(k)),
        )
        differences = np.diff(np.eye(k), 2, axis=0)
        self._penalty = differences.T @ differences
        self._set_root()


class ThinPlate(SmoothBasis):
    """The k largest eigenfunctions of |x_i - x_j|^3 over the distinct values, or 2,000 of them."""

    def __init__(self, x: Array, k: int) -> None:
        super().__init__(x)
        knots = self._unit(distinct(x))
        knots = knots[np.unique(np.linspace(0, len(knots) - 1, _MOST_KNOTS).round().astype(int))]
        self._spline, self.root = _thin_plate(knots.tobytes(), k)

    def __call__(self, x: Array) -> Array:
        at = self._unit(x)
        inside = np.clip(at, 0, 1)
        beyond = self._spline([0, 1], 1)[(at > 1).astype(int)] * (at - inside)[:, None]
        return np.column_stack([self._spline(inside) + beyond, at - 0.5])


@lru_cache(maxsize=8)  # many fits have one trend, and this takes most of their time
def _thin_plate(key: bytes, k: int) -> tuple[CubicSpline, Array]:
    """Return the penalised functions, which are natural splines on the knots, and their root."""
    knots = np.frombuffer(key)
    cubes = np.abs(knots[:, None] - knots)
    cubes *= cubes * cubes
    if len(knots) > 8 * k:
        values, vectors = eigsh(cubes, k, v0=np.cos(np.arange(len(knots)) ** 2.0))
    else:
        values, vectors = np.linalg.eigh(cubes)
        largest = np.argsort(np.abs(values))[-k:]
        values, vectors = values[largest], vectors[:, largest]
    null = linalg.null_space(np.vander(knots, 2).T @ vectors)
    roughness, turn = np.linalg.eigh(null.T * values @ null)
    columns = vectors * values @ null @ turn
    columns -= np.vander(knots, 2) @ np.linalg.lstsq(np.vander(knots, 2), columns, rcond=None)[0]
    sizes, apart = columns.std(axis=0), np.diff(knots, prepend=-1) > _APART
    spline = CubicSpline(knots[apart], (columns / sizes)[apart], bc_type="natural")
    return spline, np.pad(np.diag(np.sqrt(np.abs(roughness)) / sizes), ((0, 0), (0, 1)))


BASES: dict[str, Callable[[Array, int], SmoothBasis]] = {
    "tp": ThinPlate, "cr": CubicRegression, "cs": Shrinkage, "cc": Cyclic, "ps": PSpline,
}  # fmt: skip
WORDS = {
    "tp": "thin plate spline",
    "cr": "cubic regression spline",
    "cs": "cubic regression spline with shrinkage",
    "cc": "cyclic cubic spline",
    "ps": "P-spline",
}
