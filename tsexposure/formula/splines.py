"""Natural cubic splines, column for column those of R's ``splines::ns``."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline
from scipy.sparse import csr_array

from tsexposure.core.arrays import Array
from tsexposure.errors import OptionError, check_whole

MAX_CELLS = 200_000_000


@dataclass(frozen=True)
class NaturalSpline:
    """A basis that remembers its knots, and goes on in straight lines beyond them."""

    knots: Array  # the interior ones
    low: float
    high: float
    intercept: bool = False

    @classmethod
    def learn(
        cls,
        x: Array,
        df: int | None,
        *,
        knots: ArrayLike | None = None,
        boundary: ArrayLike | None = None,
        intercept: bool = False,
    ) -> NaturalSpline:
        """Knots at equally spaced quantiles of the finite values, unless they are given."""
        x = x[np.isfinite(x)]
        if not len(x):
            raise OptionError("its variable has no values")
        ends = np.array([x.min(), x.max()]) if boundary is None else np.asarray(boundary, float)
        if ends.shape != (2,) or not ends[0] <= ends[1]:
            raise OptionError("boundary_knots must be two increasing numbers")
        low, high = float(ends[0]), float(ends[1])
        if (df is None) == (knots is None):
            raise OptionError("give either the degrees of freedom or the knots")
        if knots is not None:
            inner = np.sort(np.atleast_1d(np.asarray(knots, dtype=float)))
            if not ((low < inner) & (inner < high)).all():
                raise OptionError(f"the knots must lie between {low:g} and {high:g}")
            return cls(inner, low, high, intercept)
        df = check_whole("df", df, 1 + intercept)
        if df > len(x) or df * len(x) > MAX_CELLS:
            raise OptionError(f"{df:,} degrees of freedom are too many for {len(x):,} values")
        probabilities = np.linspace(0, 1, df + 1 - intercept)[1:-1]
        ordered = np.sort(x[(low <= x) & (x <= high)])
        inner = np.interp(probabilities * (len(ordered) - 1), np.arange(len(ordered)), ordered)
        # Tied values, such as days without rain, can put knots on the boundary; they add nothing.
        inner = inner[(low < inner) & (inner < high)]
        inner = np.concatenate([inner[:3], inner[3:][inner[3:] > inner[:-3]]])
        return cls(inner, low, high, intercept)

    @property
    def df(self) -> int:
        return len(self.knots) + 1 + self.intercept

    def __call__(self, x: Array) -> Array:
        basis = self.sparse(x).toarray()
        basis[~np.isfinite(x)] = np.nan
        return basis

    def sparse(self, x: Array) -> csr_array:
        """The basis, with a few values in each row. Where x is missing, they mean nothing."""
        if self.low == self.high:  # a constant: the solver reports the column as aliased
            return csr_array((len(x), 1))
        x = np.where(np.isfinite(x), x, self.low)
        inside = np.clip(x, self.low, self.high)
        knots = np.concatenate([[self.low] * 4, self.knots, [self.high] * 4])
        splines = BSpline.design_matrix(inside, knots, 3, extrapolate=True)
        at_ends, slopes, curvatures = _at_ends(knots)
        beyond = np.flatnonzero(x != inside)
        if len(beyond):
            sides = (x[beyond] > self.high).astype(int)
            distances = csr_array(((x - inside)[beyond], (beyond, sides)), shape=(len(x), 2))
            lines = np.zeros((2, splines.shape[1]))
            lines[:, at_ends] = slopes
            splines = splines + distances @ csr_array(lines)
        return csr_array(splines @ self._natural(at_ends, curvatures))

    def _natural(self, at_ends: Array, curvatures: Array) -> csr_array:
        """The combinations of B-splines without curvature at either end.

        R takes them from a QR decomposition, whose reflections mix only the B-splines at the
        ends. The others pass through as they are, which keeps the basis sparse.
        """
        skip, count = int(not self.intercept), at_ends[-1] + 1
        mixed, plain = at_ends[skip:], np.setdiff1d(np.arange(count), at_ends)
        mixing = np.linalg.qr(curvatures[:, skip:].T, mode="complete")[0][:, 2:]
        rows = np.concatenate([plain, np.repeat(mixed, len(mixed) - 2)])
        columns = np.concatenate([plain, np.tile(mixed[2:], len(mixed))]) - skip - 2
        values = np.concatenate([np.ones(len(plain)), mixing.ravel()])
        return csr_array((values, (rows, columns)), shape=(count, self.df))


def _at_ends(knots: Array) -> tuple[Array, Array, Array]:
    """The B-splines that reach either end, and their first and second derivatives at both."""
    count = len(knots) - 4
    at_ends = np.union1d(np.arange(3), np.arange(count - 3, count))
    coefficients = np.zeros((count, len(at_ends)))
    coefficients[at_ends] = np.eye(len(at_ends))
    splines = BSpline.construct_fast(knots, coefficients, 3)
    return at_ends, splines(knots[[0, -1]], nu=1), splines(knots[[0, -1]], nu=2)


def lag_basis(first: int, last: int, df: int | None, knots: ArrayLike | None = None) -> Array:
    """One row a lag: a natural spline with an intercept, or one level for all if ``df`` is 1."""
    lags = np.arange(first, last + 1.0)
    if df == 1:
        return np.ones((len(lags), 1))
    return NaturalSpline.learn(lags, df, knots=knots, intercept=True)(lags)
