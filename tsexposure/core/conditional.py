"""Conditional Poisson regression by blocks of strata, for more rows than one design could hold.

Within a stratum, mu = total * softmax(eta). With x a row of the design, w its weight (which is mu
for an exact count) and s = sum w x over a stratum,

    score = sum x (count - mu)        information = sum w x x' - sum over strata of s s' / sum w

Both add across blocks, so each of Newton's steps is one pass over them, wherever they are held.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array

from tsexposure.core import outer
from tsexposure.core.arrays import Array, Cholesky, Strata
from tsexposure.core.censoring import Censoring
from tsexposure.core.families import Family, NegativeBinomial, negative_binomial
from tsexposure.core.solver import (
    MAX_ITERATIONS,
    RUNS_AWAY,
    censored_stratum_effects,
    share_seen,
)
from tsexposure.errors import ConvergenceError

_TOLERANCE = 1e-9  # the squared length of a step, in standard errors, after which the fit stands
_SHORT, _FAINT = 1e-4, 1e-12  # or that length, and the mean square by which it moves a log risk
_RUNAWAY = 1e-4  # a settled step's mean square in the first pass's metric
_MAX_HALVINGS = 40
POISSON = Family(1.0)
# A column is aliased if the strata and the earlier columns leave less than these shares of its
# sum of squares within strata, and before the strata were taken out. The latter is only rounding.
_ALIASED, _ROUNDING = 1e-10, 1e-12


class Means(NamedTuple):
    """Each row's fitted count, residual and weight. A censored count's residual is that of its
    conditional mean, and it has a ``hidden`` variance. A negative binomial one's is its score."""

    fitted: Array
    residuals: Array
    weights: Array
    hidden: Array | float
    objective: float


class Sums(NamedTuple):
    """What a pass adds up. ``squares`` is the information's diagonal before strata come out, and
    ``log_weights`` the sum of the logs of the strata's weights."""

    objective: float
    score: Array
    information: Array
    squares: Array
    pearson: float
    weight: float
    log_weights: float


@dataclass(frozen=True)
class Block:
    """Some whole strata, each of which has an event. A stratum's rows lie together, from its
    place in ``starts``.

    A column that depends only on the day is held once for each day, in ``by_day``; ``days`` gives
    each row's place there. ``day_at`` and ``row_at`` are the two kinds' positions in the design.
    """

    counts: Array
    starts: Array
    days: Array
    by_day: Array
    day_at: Array
    by_row: Array
    row_at: Array
    offset: Array | None = None
    censoring: Censoring | None = None
    centres: tuple[Array, Array] | None = None  # that were taken from each kind of column

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def width(self) -> int:
        return len(self.day_at) + len(self.row_at)

    @cached_property
    def sizes(self) -> Array:
        return np.diff(self.starts)

    @cached_property
    def totals(self) -> Array:
        return self.by_stratum(self.counts)

    def by_stratum(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts[:-1], axis=0)

    def spread(self, by_stratum: Array) -> Array:
        return np.repeat(by_stratum, self.sizes, axis=0)

    def centred(self, *, reversibly: bool = False) -> Block:
        """Return the same model with columns near zero, so that its sums lose few digits."""
        means = self._strata_matrix(self.spread(1 / self.sizes)) @ self.by_row
        by_row = self.by_row - self.spread(means)
        # Rounding leaves noise in a column that is constant within strata; it must read as aliased.
        left, before = np.einsum("ij,ij->j", by_row, by_row), self.sizes @ means**2
        by_row[:, left <= 1e-20 * before] = 0
        first = self.by_day[self.days[0]].copy()
        centres = (means, first) if reversibly else None
        return replace(self, by_row=by_row, by_day=self.by_day - first, centres=centres)

    def design(self, rows: Array) -> Array:
        """Return these rows of the design, as they were before it was reversibly centred."""
        assert self.centres is not None
        (means, first), strata = self.centres, np.searchsorted(self.starts, rows, "right") - 1
        return self._in_order(
            self.by_row[rows] + means[strata], self.by_day[self.days[rows]] + first
        )

    def times(self, coefficients: Array) -> Array:
        """Return the design times a vector, or times each column of a matrix."""
        out = self.by_row @ coefficients[self.row_at]
        if len(self.day_at):
            out += (self.by_day @ coefficients[self.day_at]).take(self.days, axis=0)
        return out

    def within(self, values: Array, weights: Array) -> Array:
        """Return some columns less their strata's weighted means."""
        means = self._strata_matrix(weights) @ values / self.by_stratum(weights)[:, None]
        return values - self.spread(means)

    def means(self, params: Array, family: Family = POISSON) -> Means:
        """Return the fit at these parameters. Only censored counts depend on a dispersion."""
        eta = self.times(params)
        if self.offset is not None:
            eta += self.offset
        if np.ptp(eta) > 300:  # the exponential could overflow
            eta -= self.spread(np.maximum.reduceat(eta, self.starts[:-1]))
        else:
            eta -= eta[0]
        fitted = np.exp(eta)
        factors = self.totals / self.by_stratum(fitted)
        if self.censoring:
            return self._censored(eta, np.log(factors), family.dispersion or 1)
        if isinstance(family, NegativeBinomial):
            return self._negative_binomial(eta, np.log(factors), family)
        fitted *= self.spread(factors)
        objective = self.counts @ eta + self.totals @ np.log(factors)
        return Means(fitted, self.counts - fitted, fitted, 0.0, float(objective))

    def _negative_binomial(self, eta: Array, effects: Array, family: NegativeBinomial) -> Means:
        effects = family.stratum_effects(self.counts, eta, effects, self.by_stratum, self.spread)
        fitted, variance, objective, weights = family.moments(
            self.counts, eta + self.spread(effects)
        )
        values, times = self._tally
        whole = objective.sum() + times @ family.constant(values)
        return Means(
            fitted, (self.counts - fitted) * (fitted / variance), weights, 0.0, float(whole)
        )

    @cached_property
    def _tally(self) -> tuple[Array, Array]:
        return np.unique(self.counts, return_counts=True)

    def _censored(self, eta: Array, effects: Array, dispersion: float) -> Means:
        assert self.censoring is not None
        censoring = replace(self.censoring, dispersion=dispersion)
        strata = Strata(self.spread(np.arange(len(self.sizes))))
        logs = eta + self.spread(
            censored_stratum_effects(self.counts, censoring, strata, eta, effects)
        )
        fitted, counts, hidden = np.exp(logs), self.counts.copy(), np.zeros(len(logs))
        objective, rows = counts * logs - fitted, censoring.rows
        counts[rows], hidden[rows], objective[rows] = censoring.moments(logs[rows])
        weights = fitted * share_seen(hidden, fitted, censoring)
        return Means(fitted, counts - fitted, weights, hidden, float(objective.sum()))

    def _strata_matrix(self, values: Array) -> csr_array:
        rows = np.arange(len(self), dtype=self.starts.dtype)
        return csr_array((values, rows, self.starts), shape=(len(self.sizes), len(self)))

    def _in_order(self, of_rows: Array, of_days: Array) -> Array:
        """Return values for the two kinds of column, which run along the last axis, as one."""
        out = np.empty((*of_rows.shape[:-1], self.width))
        out[..., self.row_at], out[..., self.day_at] = of_rows, of_days
        return out

    def sums_by(self, groups: Array, count: int, values: Array, weights: Array) -> Array:
        """Return, for each group of rows, the sum of these residuals times the design's rows less
        their strata's weighted means."""
        one_each = np.arange(len(self) + 1, dtype=self.starts.dtype)
        by_group = csc_array((values, groups, one_each), shape=(count, len(self)))
        of_rows = by_group @ self.by_row
        on_days = csr_array(
            (np.ones(len(self)), self.days, one_each), (len(self), len(self.by_day))
        )
        of_days = (by_group @ on_days) @ self.by_day
        # A stratum's residuals sum to zero, so its means matter only if it is split between groups.
        if not np.array_equal(groups, self.spread(groups[self.starts[:-1]])):
            shares = weights / self.spread(self.by_stratum(weights))
            by_strata = csr_array((values, groups, self.starts), (len(self.sizes), count)).T
            of_rows -= by_strata @ (self._strata_matrix(shares) @ self.by_row)
            of_days -= by_strata @ (self._days_matrix(shares) @ self.by_day)
        return self._in_order(of_rows, of_days)

    def _days_matrix(self, values: Array) -> csr_array:
        """Return each stratum's values (rows) on each day (columns)."""
        return csr_array((values, self.days, self.starts), (len(self.sizes), len(self.by_day)))

    def sums(self, params: Array, family: Family = POISSON) -> Sums:
        with np.errstate(all="ignore"):  # a wild trial step is caught by its objective
            fitted, residuals, weights, hidden, objective = self.means(params, family)
            days, size = len(self.by_day), len(self.row_at)
            by_day = np.bincount(self.days, residuals, days) @ self.by_day
            score = self._in_order(residuals @ self.by_row, by_day)

            products = np.empty((self.width, self.width))  # the rows' columns, then the days'
            rooted = self.by_row * np.sqrt(weights)[:, None]
            products[:size, :size] = rooted.T @ rooted
            one_each = np.arange(len(self) + 1, dtype=self.starts.dtype)
            on_days = csc_array((weights, self.days, one_each), shape=(days, len(self)))
            products[size:, :size] = self.by_day.T @ (on_days @ self.by_row)
            products[:size, size:] = products[size:, :size].T
            rooted = self.by_day * np.sqrt(np.bincount(self.days, weights, days))[:, None]
            products[size:, size:] = rooted.T @ rooted
            squares = products.diagonal().copy()

            totals = self.totals if weights is fitted else self.by_stratum(weights)
            scaled = weights * self.spread(1 / np.sqrt(totals))
            of_rows = self._strata_matrix(scaled) @ self.by_row
            of_days = self._days_matrix(scaled) @ self.by_day
            products[:size, :size] -= of_rows.T @ of_rows
            products[size:, size:] -= of_days.T @ of_days
            products[size:, :size] -= of_days.T @ of_rows
            products[:size, size:] = products[size:, :size].T

            order = np.argsort(np.concatenate([self.row_at, self.day_at]))
            pearson = np.sum(
                (residuals**2 + hidden) / np.maximum(fitted if self.censoring else weights, 1e-300)
            )
            of_strata = totals.sum(), np.log(totals).sum()
        return Sums(
            objective, score, products[np.ix_(order, order)], squares[order], pearson, *of_strata
        )


@dataclass(frozen=True)
class BlockFit:
    """A solved problem. ``params`` has a value for every column, which is zero unless it is among
    the ``kept``. ``sums`` is the last pass, and the design times ``null`` is constant in strata."""

    params: Array
    kept: Array
    null: Array
    sums: Sums
    family: Family = POISSON  # whose dispersion is what censored counts were given

    @cached_property
    def information(self) -> Array:
        """The kept columns' information."""
        return self.sums.information[np.ix_(self.kept, self.kept)]

    @cached_property
    def bread(self) -> Array:
        """The inverse of that."""
        return Cholesky(self.information).inverse()


Pass = Callable[[Array, Family], Sums]  # from the parameters and a family


def added(parts: Iterable[Sums]) -> Sums:
    total = None
    for part in parts:
        total = part if total is None else Sums._make(map(operator.add, total, part))
    return total or Sums(0, np.zeros(0), np.zeros((0, 0)), np.zeros(0), 0, 0, 0)


def start(first: Sums, columns: int) -> BlockFit:
    """Return the fit at zero, from a pass there. Only so many leading ``columns`` are in the model,
    and of those it keeps each that the strata and the earlier ones do not span."""
    information, kept = first.information, list[int]()
    axes, null = np.zeros((len(information), columns)), []  # the design times axes is orthonormal
    for index in range(columns):
        overlaps = information[index] @ axes[:, : len(kept)]
        rest = -axes[:, : len(kept)] @ overlaps
        rest[index] = 1
        left = information[index, index] - overlaps @ overlaps
        if left <= _ALIASED * information[index, index] + _ROUNDING * (rest**2 @ first.squares):
            null.append(rest)
            continue
        axes[:, len(kept)] = rest / np.sqrt(left)
        kept.append(index)
    nulls = np.reshape(null, (-1, len(information))).T
    return BlockFit(np.zeros(len(information)), np.array(kept, dtype=int), nulls, first)


def climb(run: Pass, fit: BlockFit, exposure: Array) -> BlockFit:
    """Return the solution, by Newton's steps from this fit. ``exposure`` has the positions of the
    coefficients that must be finite."""
    at_start = fit.sums.information[np.ix_(exposure, exposure)] / fit.sums.weight
    for _ in range(MAX_ITERATIONS):
        step, sums = np.zeros(len(fit.params)), fit.sums
        try:
            step[fit.kept] = Cholesky(fit.information).solve(sums.score[fit.kept])
        except np.linalg.LinAlgError:
            break
        length = step @ sums.score
        if length < max(_TOLERANCE, min(_SHORT, _FAINT * sums.weight)):
            if step[exposure] @ at_start @ step[exposure] > _RUNAWAY:
                raise ConvergenceError(RUNS_AWAY)
            # So short a step leaves the information as it is, and needs no pass of its own.
            return replace(fit, params=fit.params + step)
        slack = 1e-12 * (abs(sums.objective) + sums.weight)
        for share in 0.5 ** np.arange(_MAX_HALVINGS):
            trial = run(fit.params + share * step, fit.family)
            if trial.objective >= sums.objective + share * length / 4 - slack:
                break
        else:
            break
        fit = replace(fit, params=fit.params + share * step, sums=trial)
    raise ConvergenceError(
        "The fit did not converge. There may be too few events for so many terms, or extreme "
        "values in the exposure or the counts."
    )


def _under(family: Family, run: Pass, fit: BlockFit, exposure: Array) -> BlockFit:
    return climb(run, replace(fit, family=family, sums=run(fit.params, family)), exposure)


def settle_dispersion(run: Pass, fit: BlockFit, exposure: Array, df_resid: int) -> BlockFit:
    """Return the solution at which censored counts have the fit's own dispersion."""

    def step(fit: BlockFit) -> BlockFit | None:
        found = max(fit.sums.pearson / df_resid, 1)
        if abs(found / (fit.family.dispersion or 1) - 1) < 100 * outer.SETTLED_DISPERSION:
            return None
        return _under(Family(found), run, fit, exposure)

    return outer.settle(fit, [step], outer.UNSETTLED_DISPERSION)


def settle_theta(run: Pass, fit: BlockFit, exposure: Array, df_resid: int, mean: float) -> BlockFit:
    """Return the negative binomial solution, from Poisson's. Theta is by REML, since maximum
    likelihood makes it far too large beside so many strata."""

    def at_theta(start: BlockFit, theta: float) -> BlockFit:
        family = NegativeBinomial(theta=theta, observed=True) if theta < np.inf else POISSON
        return _under(family, run, start, exposure)

    def criterion(fit: BlockFit) -> float:
        factor, score = Cholesky(fit.information), fit.sums.score[fit.kept]
        last_step = score @ factor.solve(score)  # which the sums do not have
        return factor.log_determinant + fit.sums.log_weights - 2 * fit.sums.objective - last_step

    def step(fit: BlockFit) -> BlockFit | None:
        return outer.theta_step(fit, fit.family.theta, partial(at_theta, fit), criterion, mean)

    fit = at_theta(fit, outer.first_theta(fit.sums.pearson / df_resid, mean))
    fit = outer.settle(fit, [step], outer.UNSETTLED_THETA)
    return _under(negative_binomial(fit.family.theta), run, fit, exposure)
