"""Quasi-likelihood by Fisher scoring, for any average risk, family and penalty."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from tsexposure.core.arrays import Array, Cholesky, Strata
from tsexposure.core.basis import Basis, LeastSquares
from tsexposure.core.censoring import Censoring
from tsexposure.core.columns import Columns
from tsexposure.core.families import Binomial, Family
from tsexposure.core.outer import SETTLED_DISPERSION, UNSETTLED_DISPERSION, settle
from tsexposure.core.penalty import Penalty
from tsexposure.core.risk import AverageRisk, RiskValue
from tsexposure.errors import ConvergenceError, DataError, plural

MAX_ITERATIONS = 200
_MAX_HALVINGS = 40
# The squared length of a step, in standard errors, after which the estimate stands.
_TOLERANCE = 1e-9
# A settled step that still moves the log risk this much is on its way to infinity.
_RUNAWAY = 0.01
_LEAST_SEEN = 1e-6

# For a wide design the information is most of the work, and an old one steers as well as a new
# one while the weights have barely moved.
_WIDE = 30  # columns
_MOST_DRIFT = 0.05  # in any row's weight
_LEAST_PROGRESS = 25  # the factor by which each step's squared length must fall
_STRICTER = 1e-5  # on the tolerance, as such steps converge more slowly

RUNS_AWAY = (
    "The fit did not converge: the exposure's effect runs off to infinity. That happens when all "
    "events fall at one extreme of the exposure. Use more data or fewer terms."
)


class AliasedExposureError(DataError):
    """The confounders leave no variation in the exposure."""


Start = tuple[Array, Array]  # a gamma for all of the design's columns, and a beta


@dataclass(frozen=True)
class Problem:
    """E[count] = risk(offset + design @ gamma, beta), times a binomial ``family``'s trials.

    ``strata`` gives each group a free intercept (not for the binomial); each must have an event.
    In rows under ``censoring`` the counts are only a start, and a fit's problem has their
    conditional means. A ``penalty`` is on gamma, and is solved for as it stands.
    """

    counts: Array
    design: Columns | Array
    risk: AverageRisk
    offset: Array | float = 0.0
    family: Family = field(default_factory=Family)
    strata: Strata | None = None
    censoring: Censoring | None = None
    penalty: Penalty | None = None

    @property
    def trials(self) -> Array | None:
        return self.family.trials if isinstance(self.family, Binomial) else None

    @property
    def columns(self) -> Columns:
        return Columns.of(self.design)

    @property
    def absorbed(self) -> int:
        return self.strata.count if self.strata else 0


@dataclass(frozen=True)
class Fit:
    """A solved problem. Its parameters are two blocks: ``confounder_block`` and ``exposure_block``.

    ``gradient`` and ``information`` are in the basis's working columns. ``params`` and every
    covariance are in the design's own. The ``information`` includes any penalty, whose parts have
    these ``roots``, in the working columns too.
    """

    problem: Problem
    basis: Basis  # of the design
    gamma: Array  # for the basis's kept columns
    beta: Array
    fitted: Array
    variance: Array  # the variance function at the fitted values
    gradient: Columns  # d log(fitted) / d params, less its strata's means
    information: Cholesky
    stratum_effects: Array | None
    objective: float  # the quasi-likelihood, up to a constant and the dispersion
    weights: Array  # each row's in the information
    hidden: Array | float  # a censored count's conditional variance
    working_params: Array
    roots: list[Array]

    @property
    def params(self) -> Array:
        return np.concatenate([self.gamma, self.beta])

    @property
    def as_start(self) -> Start:
        gamma = np.zeros(self.problem.columns.width)
        gamma[self.basis.kept] = self.gamma
        return gamma, self.beta

    @property
    def confounder_block(self) -> slice:
        return slice(0, len(self.gamma))

    @property
    def exposure_block(self) -> slice:
        return slice(len(self.gamma), len(self.gamma) + len(self.beta))

    def names(self, design: list[str], exposure: list[str]) -> list[str]:
        """Return the parameters' names, from those of the design's columns and the exposure's."""
        return [*(design[index] for index in self.basis.kept), *exposure]

    @property
    def confounders(self) -> Columns:
        """The columns that ``gamma`` belongs to."""
        return self.problem.columns.select(self.basis.kept)

    @property
    def absorbed(self) -> int:
        return self.problem.absorbed

    @cached_property
    def penalty(self) -> Array | None:
        """S, in the working columns."""
        return _squared(self.roots)

    @cached_property
    def df_penalised(self) -> list[float]:
        """The degrees of freedom that each part of the penalty takes away."""
        return [float(np.sum((each @ self.information.inverse_root) ** 2)) for each in self.roots]

    @property
    def edf(self) -> float:
        """The parameters' effective number, without the strata's."""
        return len(self.params) - sum(self.df_penalised)

    @property
    def df_resid(self) -> float:
        return len(self.fitted) - self.edf - self.absorbed

    @property
    def residuals(self) -> Array:
        return self.problem.counts - self.fitted

    @property
    def scores(self) -> Array:
        """What each row's gradient is multiplied by in the estimating equations."""
        return self.residuals * (self.fitted / self.variance)

    @cached_property
    def pearson(self) -> Array:
        return self.residuals / np.sqrt(self.variance)

    @property
    def scale(self) -> float:
        """The dispersion. With smooths it is Fletcher's, as in R's mgcv."""
        if self.problem.family.dispersion or not self.problem.penalty:
            return self.problem.family.dispersion or self.pearson_scale
        return self.pearson_scale / (1 + max(-0.9, float(np.mean(self.residuals / self.fitted))))

    @property
    def pearson_scale(self) -> float:
        squares = self.pearson @ self.pearson + np.sum(self.hidden / self.variance)
        return float(squares / self.df_resid)

    @property
    def root_weights(self) -> Array:
        """A row's score is its gradient times this, times its Pearson residual."""
        return self.fitted / np.sqrt(self.variance)

    def _selector(self, block: slice) -> Array:
        """Return the matrix that takes the working parameters to this block of the design's own."""
        size = len(self.params)
        if block == self.exposure_block:  # which is the same in both
            return np.eye(len(self.beta), size, block.start)
        selector = np.eye(size)
        selector[self.confounder_block] = self.basis.from_working(selector[self.confounder_block])
        return selector[block]

    def bread(self, block: slice = slice(None)) -> Array:
        """Return the bread. A score, as a row, times this is the change that it makes in a block of
        parameters."""
        return self.information.solve(self._selector(block).T)

    def unscaled_cov(self, block: slice = slice(None)) -> Array:
        """Return the inverse of the information: a block's covariance at a dispersion of 1."""
        cov = self._selector(block) @ self.bread(block)
        return (cov + cov.T) / 2

    def smoothing_bias(self, block: slice = slice(None)) -> Array | float:
        """Return what the penalty's bias adds to a sandwich for a block: its meat gains phi S."""
        if self.penalty is None:
            return 0.0
        pulls = np.vstack(self.roots) @ self.bread(block)
        return self.scale * pulls.T @ pulls

    def predict(
        self,
        design: Columns | Array,
        risk: AverageRisk,
        offset: Array,
        strata: Array | None = None,
    ) -> Array:
        """Return the mean on new rows, per trial; NaN where the fitted rows say nothing about
        it."""
        design, own = Columns.of(design), self.problem
        baseline = offset + design.select(self.basis.kept) @ self.gamma
        if own.strata and strata is not None and self.stratum_effects is not None:
            codes, known = own.strata.locate(strata)
            baseline += np.where(known, self.stratum_effects[codes], np.nan)
            means = own.columns.mixed(own.strata.averaging(np.ones(len(self.fitted))))
            design = design - means.rows(codes)
        mean = np.exp(risk(baseline, self.beta).log_risk)
        return np.where(self.basis.estimable(design), mean, np.nan)


class _Point(NamedTuple):
    gamma: Array  # for the working columns
    beta: Array
    risk: RiskValue
    fitted: Array
    variance: Array
    objective: float
    stratum_effects: Array | None
    counts: Array
    hidden: Array | float
    weights: Array


def solve(problem: Problem, start: Start | None = None) -> Fit:
    """Solve sum_t gradient_t (count_t - fitted_t) fitted_t / variance_t = 0."""
    fit = solve_at_dispersion(problem, start)

    def dispersion(fit: Fit) -> Fit | None:
        """What a range hides depends on the dispersion, which depends on what is hidden."""
        censoring, found = problem.censoring, max(fit.scale, 1)
        assert censoring is not None
        assert fit.problem.censoring is not None
        if abs(found / fit.problem.censoring.dispersion - 1) < SETTLED_DISPERSION:
            return None
        again = replace(problem, censoring=replace(censoring, dispersion=found))
        return solve_at_dispersion(again, fit.as_start)

    return settle(fit, [dispersion], UNSETTLED_DISPERSION) if problem.censoring else fit


def solve_at_dispersion(problem: Problem, start: Start | None = None) -> Fit:
    """Return the same, with any censored counts' dispersion held as the problem has it."""
    with np.errstate(all="ignore"):
        return _solve_from(problem, *_start(problem, start))


def refit(fit: Fit, **changes: Any) -> Fit:
    """Return the fit after a change to its family or to its penalty's weights, which leaves the
    same columns aliased."""
    gamma, beta = np.split(fit.working_params, [len(fit.gamma)])
    return _solve_from(replace(fit.problem, **changes), fit.basis, gamma, beta)


@dataclass(frozen=True)
class _Working:
    """A problem in its basis's working columns."""

    problem: Problem
    design: Columns
    roots: list[Array]

    @cached_property
    def penalty(self) -> Array | float:
        found = _squared(self.roots)
        return 0.0 if found is None else found

    def roughness(self, point: _Point) -> tuple[float, Array | float]:
        """Return half of b'Sb, and Sb. The roots keep digits that S would lose."""
        pulled = [(root, root[:, : len(point.gamma)] @ point.gamma) for root in self.roots]
        return sum(own @ own for _, own in pulled) / 2, sum(own @ root for root, own in pulled)

    def evaluate(self, gamma: Array, beta: Array) -> _Point:
        point = _evaluate(self.problem, self.design, gamma, beta)
        return point._replace(objective=point.objective - self.roughness(point)[0])


def _squared(roots: list[Array]) -> Array | None:
    root = np.vstack(roots or [np.zeros((0, 0))])
    return root.T @ root if len(root) else None


def _roots(problem: Problem, basis: Basis) -> list[Array]:
    """Return the root of each part of the penalty, with a column for each working parameter."""
    roots = []
    for part in problem.penalty.parts if problem.penalty else ():
        root = part.in_design(problem.columns.width)[:, basis.kept]
        root[:, basis.replaced] = root @ basis.replacements
        roots.append(np.pad(root, ((0, 0), (0, problem.risk.size))))
    return roots


def _solve_from(problem: Problem, basis: Basis, gamma: Array, beta: Array) -> Fit:
    working = _Working(problem, basis.working(problem.columns), _roots(problem, basis))
    with np.errstate(all="ignore"):  # a wild trial step is caught by its objective
        point = working.evaluate(gamma, beta)
        if not np.isfinite(point.objective):
            point = working.evaluate(gamma, np.zeros_like(beta))
        point, gradient = _climb(working, point)
        information = _factor(gradient.gram(point.weights) + working.penalty)
    return Fit(
        replace(problem, counts=point.counts),
        basis,
        basis.from_working(point.gamma),
        point.beta,
        point.fitted,
        point.variance,
        gradient,
        information,
        point.stratum_effects,
        point.objective,
        point.weights,
        point.hidden,
        np.concatenate([point.gamma, point.beta]),
        working.roots,
    )


def _climb(working: _Working, point: _Point) -> tuple[_Point, Columns]:
    """Return the solution, and the gradient there."""
    problem, design = working.problem, working.design
    tolerance = _TOLERANCE * min(1.0, problem.counts.mean())
    narrow = design.width + problem.risk.size < _WIDE
    stale, old_weights, length = True, point.fitted, np.inf
    for _ in range(MAX_ITERATIONS):
        gradient = _gradient(problem, design, point)
        ratio = point.fitted / point.variance
        weights = point.weights
        renewed = narrow or stale or np.abs(old_weights / weights - 1).max() > _MOST_DRIFT
        if renewed:
            old_weights, information = weights, _factor(gradient.gram(weights) + working.penalty)
        score = gradient.cross((point.counts - point.fitted) * ratio) - working.roughness(point)[1]
        step = information.solve(score)
        before, length = length, float(score @ step)
        stale = not renewed and length > before / _LEAST_PROGRESS
        settled = length < (tolerance if renewed else tolerance * _STRICTER)
        by_gamma, by_beta = step[: design.width], step[design.width :]
        if settled and np.ptp(point.risk.by_effect @ by_beta) > _RUNAWAY:
            raise ConvergenceError(RUNS_AWAY)
        if length < tolerance * _STRICTER:  # too short a step to be worth taking
            return point, gradient
        point = _advance(working, point, by_gamma, by_beta, length)
        if settled:
            return point, _gradient(problem, design, point)
    raise ConvergenceError(
        f"The fit did not converge in {MAX_ITERATIONS} iterations. Look for extreme "
        "values in the exposure and the counts, or use fewer terms."
    )


def _start(problem: Problem, start: Start | None) -> tuple[Basis, Array, Array]:
    """Return the basis without aliased columns, and ``start`` or else least squares on the link
    scale."""
    counts, design, size = problem.counts, problem.columns, problem.risk.size
    if not counts.any():
        raise DataError("All counts in the fit are zero, so there is no effect to estimate.")
    if problem.censoring and np.delete(counts, problem.censoring.rows).sum() == 0:
        raise DataError("All counts in the fit are suppressed or zero, which is too little to fit.")
    gamma, beta = start or (np.zeros(design.width), np.zeros(size))
    value = problem.risk(design @ gamma, beta)
    slopes = value.by_effect
    if value.by_baseline is not None:
        slopes = slopes / value.by_baseline[:, None]
    columns = Columns.join([design, slopes]).within(problem.strata)
    # A penalty stands for more rows, and so settles a column that the data leave open.
    parts = problem.penalty.parts if problem.penalty else ()
    below = [part.in_design(columns.width) / np.sqrt(counts.mean()) for part in parts]
    regression = LeastSquares(columns.over(np.vstack(below)) if below else columns)
    basis = regression.basis.leading(design.width)

    if len(counts) <= len(basis.kept) + size + problem.absorbed:
        raise DataError(
            f"Too few data: {plural(len(counts), 'usable row')} for "
            f"{plural(design.width + size + problem.absorbed, 'coefficient')}. Use fewer terms or "
            "more data."
        )
    if regression.rank < len(basis.kept) + size:
        raise AliasedExposureError(
            "The exposure is collinear with the other terms, so its effect cannot be estimated."
        )

    if start is not None:
        return basis, basis.to_working(gamma[basis.kept]), beta
    padding = min(1.0, counts.mean()) / 2
    target = np.log(counts + padding) - problem.offset
    if problem.trials is not None:
        target -= np.log(problem.trials - counts + padding)
    params = regression.basis.from_working(
        regression.coefficients(np.pad(target, (0, sum(map(len, below)))))
    )
    gamma, beta = np.split(params, [len(basis.kept)])
    return basis, basis.to_working(gamma), beta


def _evaluate(problem: Problem, design: Columns, gamma: Array, beta: Array) -> _Point:
    counts, trials, censoring = problem.counts, problem.trials, problem.censoring
    risk = problem.risk(problem.offset + design @ gamma, beta)
    log_mean, effects = risk.log_risk, None
    if problem.strata:
        effects = _stratum_effects(problem, problem.strata, log_mean)
        log_mean = log_mean + effects[problem.strata.codes]
    fitted, variance, objective, weights = problem.family.moments(counts, log_mean)
    hidden: Array | float = 0.0
    if censoring:
        rows, counts, hidden = censoring.rows, counts.copy(), np.zeros(len(counts))
        counts[rows], hidden[rows], objective[rows] = censoring.moments(
            log_mean[rows], None if trials is None else trials[rows]
        )
        weights = weights * share_seen(hidden, variance, censoring)
    total = float(objective.sum())
    return _Point(gamma, beta, risk, fitted, variance, total, effects, counts, hidden, weights)


def share_seen(hidden: Array, variance: Array, censoring: Censoring) -> Array:
    """Return each censored row's share of the information that an exact count would have."""
    return np.maximum(1 - hidden / (censoring.dispersion * variance), _LEAST_SEEN)


def _stratum_effects(problem: Problem, strata: Strata, log_mean: Array) -> Array:
    """Return the strata's effects. For Poisson counts each makes its stratum's fitted total equal
    to its observed total."""
    shift = strata.sum(log_mean) / strata.sum(np.ones_like(log_mean))
    totals = strata.sum(np.exp(log_mean - shift[strata.codes]))
    effects = np.log(strata.sum(problem.counts) / totals) - shift
    if problem.censoring is None:
        spread = partial(np.take, indices=strata.codes)
        return problem.family.stratum_effects(problem.counts, log_mean, effects, strata.sum, spread)
    return censored_stratum_effects(problem.counts, problem.censoring, strata, log_mean, effects)


def censored_stratum_effects(
    counts: Array, censoring: Censoring, strata: Strata, log_mean: Array, effects: Array
) -> Array:
    """Return the same by Newton's steps from these ``effects``. With censored counts, the observed
    total moves with the effect too."""
    rows, counts, hidden = censoring.rows, counts.copy(), np.zeros(len(log_mean))
    for _ in range(MAX_ITERATIONS):
        logs = log_mean + effects[strata.codes]
        fitted = np.exp(logs)
        counts[rows], hidden[rows], _ = censoring.moments(logs[rows])
        weights = fitted * share_seen(hidden, fitted, censoring)
        step = strata.sum(counts - fitted) / strata.sum(weights)
        effects = effects + np.clip(step, -0.5, 0.5)
        if not np.abs(step).max() > 1e-10:
            break
    return effects


def _gradient(problem: Problem, design: Columns, point: _Point) -> Columns:
    if point.risk.by_baseline is not None:
        design = design.scaled(point.risk.by_baseline)
    return Columns.join([design, point.risk.by_effect]).centred(problem.strata, point.weights)


def _factor(information: Array) -> Cholesky:
    try:
        return Cholesky(information)
    except np.linalg.LinAlgError:
        raise ConvergenceError(
            "The fit did not converge: its information matrix became singular. There may be too "
            "few events for so many terms, or extreme values in the data."
        ) from None


def _advance(
    working: _Working, point: _Point, by_gamma: Array, by_beta: Array, gain: float
) -> _Point:
    """Return the next point, halving the step until it makes a fair part of the ``gain`` that it
    promised."""
    slack = 1e-12 * (abs(point.objective) + working.problem.counts.sum())
    for halvings in range(_MAX_HALVINGS):
        share = 0.5**halvings
        gamma, beta = point.gamma + share * by_gamma, point.beta + share * by_beta
        trial = working.evaluate(gamma, beta)
        if trial.objective >= point.objective + share * gain / 4 - slack:
            return trial
    raise ConvergenceError(
        "The fit did not converge: no step improves it. Look for extreme values in the exposure "
        "and the counts, or use fewer terms."
    )
