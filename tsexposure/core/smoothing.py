"""Choosing the smoothing parameters and theta, by REML or by GCV, as R's mgcv defines them.

With S = sum S_j the penalty, each S_j = exp(rho_j) R_j'R_j of rank r_j; A = X'WX + S; D the
deviance; P = D + b'Sb; edf = p - tr(inv(A) S); and M the number of unpenalised columns, these are
minimised, with a new fit at each rho:

            the dispersion is estimated                      it is known
    REML    (n - M) log P + log det A - sum r_j rho_j        P + log det A - sum r_j rho_j
    GCV     n log D - 2n log(n - edf)                        D + 2 edf

The gradients are exact. The Hessians hold W still, which costs only a step or two.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tsexposure import choices
from tsexposure.core import outer
from tsexposure.core.arrays import Array
from tsexposure.core.families import Family, NegativeBinomial, negative_binomial
from tsexposure.core.penalty import Penalty
from tsexposure.core.solver import Fit, Problem, refit, solve

_FURTHEST = 18  # from its start, where a rho is as good as infinite
_UNSETTLED = (
    "The fit did not converge: its smoothness did not settle. Give the smooths a smaller k, or fix "
    "their degrees of freedom with fx=TRUE."
)


@dataclass(frozen=True)
class _Criterion:
    """One fit's criterion. Without a ``method`` it is the deviance, for maximum likelihood."""

    fit: Fit
    method: choices.Smoothing | None

    @cached_property
    def _deviance(self) -> float:
        """D or, for the negative binomial, minus twice the whole log likelihood."""
        family, counts, fitted = self.fit.problem.family, self.fit.problem.counts, self.fit.fitted
        if isinstance(family, NegativeBinomial):
            return -2 * float(family.log_likelihoods(counts, fitted).sum())
        return float(family.deviances(counts, fitted).sum())

    @cached_property
    def _pulled(self) -> list[Array]:
        """Each R_j b, with its weight."""
        return [root @ self.fit.working_params for root in self.fit.roots]

    @cached_property
    def _penalised(self) -> float:
        return self._deviance + sum(float(each @ each) for each in self._pulled)

    @property
    def _free_rows(self) -> float:
        """n - M."""
        fit = self.fit
        return len(fit.fitted) - len(fit.params) - fit.absorbed + sum(map(len, fit.roots))

    @cached_property
    def value(self) -> float:
        fit, problem = self.fit, self.fit.problem
        known, rows = problem.family.dispersion, len(fit.fitted)
        if self.method is None:
            return self._deviance
        if self.method == "gcv":
            if known:
                return self._deviance - 2 * fit.df_resid
            return rows * (np.log(self._deviance) - 2 * np.log(fit.df_resid))
        value = self._penalised if known else self._free_rows * np.log(self._penalised)
        value += fit.information.log_determinant
        if problem.strata:
            value += np.log(problem.strata.sum(fit.weights)).sum()
        parts = problem.penalty.parts if problem.penalty else ()
        return value - sum(len(each.root) * np.log(each.weight) for each in parts if each.free)

    def _drift(self, matrix: Array, *, of_strata: bool) -> Array:
        """Return the derivative by b of tr(matrix X'WX), as W moves with b."""
        fit, strata = self.fit, self.fit.problem.strata
        leverage = fit.gradient.quadratic(matrix)
        if strata and of_strata:
            leverage += 1 / strata.sum(fit.weights)[strata.codes]
        return fit.gradient.cross(
            fit.problem.family.weight_slopes(fit.fitted, fit.weights) * leverage
        )

    def derivatives(self) -> tuple[Array, Array]:
        """Return the gradient and the Hessian in every rho.

        They are worked in the coordinates in which A is the identity. There S_j is ``shares[j]``,
        and b moves with rho_j by minus ``pulls[j]``.
        """
        fit, axes = self.fit, self.fit.information.inverse_root
        roots = [root @ axes for root in fit.roots]
        shares = np.array([each.T @ each for each in roots])
        pulls = np.array([own @ root for own, root in zip(self._pulled, roots, strict=True)])
        traces, products = (
            np.einsum("jaa->j", shares),
            np.tensordot(shares, shares, ([1, 2], [1, 2])),
        )
        known, rows = fit.problem.family.dispersion, len(fit.fitted)
        if self.method == "reml":
            first = np.array([each @ each for each in self._pulled])
            second = np.diag(first) - 2 * pulls @ pulls.T
            if not known:
                first, second = _of_log(self._free_rows, self._penalised, first, second)
            drift = self._drift(axes @ axes.T, of_strata=True) @ axes
            ranks = np.array([len(each) for each in roots])
            return first + traces - ranks - pulls @ drift, second + np.diag(traces) - products

        whole, pull = shares.sum(axis=0), pulls.sum(axis=0)
        first, crossed = 2 * pulls @ pull, shares @ pull @ pulls.T
        second = np.diag(first) + 2 * (pulls @ (pulls - pulls @ whole).T - crossed - crossed.T)
        of_edf = np.tensordot(shares, whole) - traces
        edf_bend = np.diag(of_edf) + 2 * (
            products - np.tensordot(shares @ whole, shares, ([1, 2], [1, 2]))
        )
        of_edf = of_edf - pulls @ (self._drift(axes @ whole @ axes.T, of_strata=False) @ axes)
        if known:
            return first + 2 * of_edf, second + 2 * edf_bend
        first, second = _of_log(rows, self._deviance, first, second)
        of_df, df_bend = _of_log(-2 * rows, fit.df_resid, -of_edf, -edf_bend)
        return first + of_df, second + df_bend


def _of_log(factor: float, value: float, first: Array, second: Array) -> tuple[Array, Array]:
    """Return the derivatives of factor * log(value), from the value's own."""
    return factor * first / value, factor * (second - np.outer(first, first) / value) / value


def tune(problem: Problem, method: choices.Smoothing, *, with_theta: bool) -> Fit:
    """Return the fit at the best smoothing parameters and, ``with_theta``, at the best theta.

    The problem is a Poisson GLM. Theta is by maximum likelihood if it has neither smooths nor
    strata, and else by REML.
    """
    if problem.penalty:
        problem = replace(problem, penalty=_half_free(problem, problem.penalty))
    first, mean = solve(problem), float(problem.counts.mean())
    kind = method if not with_theta else "reml" if problem.penalty or problem.strata else None
    free = problem.penalty.free if problem.penalty else []

    def logs(fit: Fit) -> Array:
        assert fit.problem.penalty is not None
        return np.log([fit.problem.penalty.parts[at].weight for at in free])

    def value(found: _Criterion) -> float:
        return found.value

    def smoothness(now: _Criterion) -> _Criterion | None:
        (gradient, hessian), rho, penalty = (
            now.derivatives(),
            logs(now.fit),
            now.fit.problem.penalty,
        )
        gradient, away = gradient[free], rho - logs(first)
        moving = ~((np.abs(away) >= _FURTHEST) & (gradient * away < 0))
        if not (np.abs(gradient[moving]) > outer.FLAT).any():
            return None
        at = np.array(free)[moving]

        def moved(step: Array) -> _Criterion:
            assert penalty is not None
            weights = dict(zip(at.tolist(), np.exp(rho[moving] + step), strict=True))
            return _Criterion(refit(now.fit, penalty=penalty.with_weights(weights)), kind)

        own = gradient[moving], hessian[np.ix_(at, at)]
        return outer.descend(moved, value, now.value, *own, _UNSETTLED)

    def at_theta(fit: Fit, theta: float) -> _Criterion:
        family = NegativeBinomial(theta=theta, observed=True) if theta < np.inf else Family(1.0)
        return _Criterion(refit(fit, family=family), kind)

    def theta(now: _Criterion) -> _Criterion | None:
        return outer.theta_step(
            now, now.fit.problem.family.theta, lambda t: at_theta(now.fit, t), value, mean
        )

    start = _Criterion(first, kind)
    if with_theta:
        start = at_theta(first, outer.first_theta(first.pearson_scale, mean))
    steps = [theta] * with_theta + [smoothness] * bool(free)
    fit = outer.settle(start, steps, _UNSETTLED if free else outer.UNSETTLED_THETA).fit
    return refit(fit, family=negative_binomial(fit.problem.family.theta)) if with_theta else fit


def _half_free(problem: Problem, penalty: Penalty) -> Penalty:
    """Return the penalty at which each smooth keeps about half of its freedom."""
    information, weights = problem.counts.mean() * problem.columns.squares(), {}
    for at in penalty.free:
        part = penalty.parts[at]
        own, roughness = information[part.at], np.sum(part.root**2, axis=0)
        both = (own > 0) & (roughness > 0)
        weights[at] = float(np.median(own[both] / roughness[both]))
    return penalty.with_weights(weights)
