"""Natural cubic splines, column for column those of R's ``splines::ns``."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline
from scipy.sparse import csr_array

from tsexposure.core.arrays import Array, quantiles
from tsexposure.errors import OptionError, as_list, check_whole

MAX_CELLS = 200_000_000
_LONGEST = 400_000  # more values are those of stacked series, which are evaluated in pieces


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
        """Return the spline with knots at equally spaced quantiles of the finite values, unless
        they are given."""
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
        if df > len(x) or df * min(len(x), _LONGEST) > MAX_CELLS:
            raise OptionError(f"{df:,} degrees of freedom are too many for {len(x):,} values")
        probabilities = np.linspace(0, 1, df + 1 - intercept)[1:-1]
        inner = quantiles(x if boundary is None else x[(low <= x) & (x <= high)], probabilities)
        # Tied values, such as days without rain, can put knots on the boundary; they add nothing.
        inner = inner[(low < inner) & (inner < high)]
        inner = np.concatenate([inner[:3], inner[3:][inner[3:] > inner[:-3]]])
        return cls(inner, low, high, intercept)

    @property
    def df(self) -> int:
        return len(self.knots) + 1 + self.intercept

    def __call__(self, x: Array) -> Array:
        known = np.isfinite(x)
        if self.low == self.high:  # a constant: the solver reports the column as aliased
            return np.where(known, 0.0, np.nan)[:, None]
        place, distinct = pd.factorize(x, use_na_sentinel=False)  # readings are rounded, and repeat
        basis = (self._splines(distinct) @ self._natural).take(place, axis=0)
        basis[~known] = np.nan
        return basis

    def sparse(self, x: Array) -> csr_array:
        """Return the basis, with a few values in each row. Where x is missing, they mean
        nothing."""
        if self.low == self.high:
            return csr_array((len(x), 1))
        rows, columns = np.nonzero(self._natural)
        starts = np.searchsorted(rows, np.arange(len(self._natural) + 1))
        natural = csr_array((self._natural[rows, columns], columns, starts), self._natural.shape)
        return self._splines(x) @ natural

    @cached_property
    def _sequence(self) -> Array:
        return np.concatenate([[self.low] * 4, self.knots, [self.high] * 4])

    @cached_property
    def _at_ends(self) -> Array:
        """Which B-splines reach either end."""
        order = np.arange(len(self.knots) + 4)
        return (order < 3) | (order[::-1] < 3)

    def _derivatives(self, order: int) -> Array:
        """Return the derivatives of each B-spline (columns) at each end (rows)."""
        coefficients = np.zeros((len(self._at_ends), self._at_ends.sum()))
        coefficients[self._at_ends] = np.eye(coefficients.shape[1])
        splines = BSpline.construct_fast(self._sequence, coefficients, 3)
        return splines([self.low, self.high], nu=order) @ coefficients.T

    def _splines(self, x: Array) -> csr_array:
        """Return the B-splines, going on in straight lines beyond the ends."""
        x = np.where(np.isfinite(x), x, self.low)
        inside = np.clip(x, self.low, self.high)
        splines = BSpline.design_matrix(inside, self._sequence, 3, extrapolate=True)
        beyond = np.flatnonzero(x != inside)
        if not len(beyond):
            return splines
        sides = (x[beyond] > self.high).astype(int)
        distances = csr_array(((x - inside)[beyond], (beyond, sides)), shape=(len(x), 2))
        return splines + distances @ csr_array(self._derivatives(1))

    @cached_property
    def _natural(self) -> Array:
        """The combinations of B-splines without curvature at either end.

        R takes them from a QR decomposition, whose reflections mix only the B-splines at the
        ends. The others pass through as they are, which keeps the basis sparse.
        """
        skip = 0 if self.intercept else 1
        mixed, plain = np.flatnonzero(self._at_ends)[skip:], np.flatnonzero(~self._at_ends)
        mixing = np.linalg.qr(self._derivatives(2)[:, mixed].T, mode="complete")[0][:, 2:]
        natural = np.zeros((len(self._at_ends), self.df))
        natural[plain, plain - skip - 2] = 1
        natural[np.ix_(mixed, mixed[2:] - skip - 2)] = mixing
        return natural


def lag_basis(
    first: int,
    last: int,
    df: int | None = None,
    knots: ArrayLike | None = None,
    *,
    degree: int | None = None,
    breaks: ArrayLike | None = None,
) -> Array:
    """Return the lags' basis, with one row a lag. A natural spline with an intercept, or one level
    for all if ``df`` is 1; a polynomial; or a level for each stretch of lags, where each of
    ``breaks`` starts a new one."""
    if sum(each is not None for each in (df, knots, degree, breaks)) != 1:
        raise OptionError("give just one of the lags' df, knots, degree and breaks")
    lags = np.arange(first, last + 1.0)
    if degree is not None:
        degree = check_whole("the lags' degree", degree, 0, len(lags) - 1)
        # Legendre's polynomials span the same curves as powers, and are far from collinear.
        return np.polynomial.legendre.legvander(np.linspace(-1, 1, len(lags)), degree)
    if breaks is not None:
        starts = [check_whole("a break", each, first + 1, last) for each in as_list(breaks)]
        if starts != sorted(set(starts)):
            raise OptionError(f"the breaks must increase; found {starts}")
        return np.eye(len(starts) + 1)[np.searchsorted(starts, lags, side="right")]
    if df == 1:
        return np.ones((len(lags), 1))
    basis = NaturalSpline.learn(lags, df, knots=knots, intercept=True)(lags)
    if knots is not None and np.linalg.matrix_rank(basis) < basis.shape[1]:
        raise OptionError(f"the lags' knots are too many, or too close, for lags {first}-{last}")
    return basis
