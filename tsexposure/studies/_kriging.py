"""Is kriging worth it on this layout? The check that Wakefield and Shaddick recommend."""

from __future__ import annotations

import functools
import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from tsexposure.areas.intervals import as_published, draw_counts
from tsexposure.areas.kriging import Field, check_joint
from tsexposure.areas.members import SubAreas
from tsexposure.areas.results import AreaResults
from tsexposure.areas.risks import DiscreteRisk
from tsexposure.areas.variance import area_df, fit_covariance
from tsexposure.core.arrays import Array
from tsexposure.core.risk import KnownRisk
from tsexposure.core.solver import Problem, solve
from tsexposure.errors import OptionError, check_number
from tsexposure.io.formats.source import PathLike
from tsexposure.parallel.replicates import Records
from tsexposure.present.effects import Effect
from tsexposure.studies.study import Study, StudyPlan, attempt, run_study
from tsexposure.studies.summaries import outcome, shown, tabulate

MODELS = (
    ("ecological", "nearest monitor"),
    ("ecological", "kriged"),
    ("convolution", "kriged"),
    ("ecological", "true"),
    ("convolution", "true"),
)
_COLUMNS: dict[str, Any] = {
    "Model": "{model}",
    "Exposure": "{exposure}",
    "Correlation": "{correlation:.2f}",
    "Spread": "{spread:.2f}",
    "Bias": "{bias:+.1%} ({bias_mcse:.1%})",
    "Median's bias": lambda row: f"{row['median'] / row['truth'] - 1:+.1%}",
    "SD": "{sd:.3g}",
    "Coverage": "{coverage:.0%}",
    "Failed": "{failed}",
}


def kriging(
    result: AreaResults,
    replicates: int = 200,
    *,
    effect: float | None = None,
    seed: int = 1,
    jobs: int = 1,
    scheduler: str | None = None,
    out: PathLike | None = None,
    progress: bool | None = None,
) -> Study:
    """Return each model's bias on your own monitors and sub-areas, if the fitted field were the
    truth.

    A replicate draws a new field at the monitors and the sub-areas, and counts from it. It then
    fits a field to those monitors alone, kriges, and fits each model.

    Parameters
    ----------
    result
        A fit of ``SubAreas`` with a ``Field``. Its rows, confounders and covariance are used.
    effect
        The true log relative risk per unit. The default is the result's estimate.

    The other options are those of ``seattle``.
    """
    exposure = result.model.exposure if isinstance(result, AreaResults) else None
    if not (isinstance(exposure, SubAreas) and isinstance(exposure.value, Field)):
        raise OptionError("This check takes the fit of an AreaModel of SubAreas with a Field.")
    if "Intercept" not in result.params:
        raise OptionError("This check needs the formula's intercept.")
    solved = result._estimate
    effect = float(solved.fit.beta[0]) if effect is None else check_number("effect", effect)
    if not effect:
        raise OptionError("Bias is relative to the effect, so effect= cannot be 0.")
    used, positions = np.unique(solved.inputs.members, return_inverse=True)
    check_joint(len(used))
    layout = Geography(
        exposure.value,
        exposure.frame.iloc[used][list(exposure.value.coordinates)],
        positions,
        solved.fit.problem,
        solved.fit.confounders @ solved.fit.gamma,
        solved.inputs.size,
        solved.inputs.clusters,
        result.cov_type,
        effect,
    )
    cells: Any = [({"model": model, "exposure": known}, effect, {}) for model, known in MODELS]
    plan = StudyPlan(
        "kriging",
        "Each model's bias on this layout, if the fitted field were the truth",
        {"data": layout.fingerprint(), "effect": f"{effect:.8g}", "cov_type": result.cov_type},
        layout.replicate,
        functools.partial(tabulate, cells, medians=["correlation", "spread"]),
        functools.partial(shown, columns=_COLUMNS),
        [
            f"The true effect is {effect:.3g} per unit, and each replicate expects as many cases "
            "as were observed. Bias is relative, with its Monte Carlo error in brackets.",
            "Correlation and spread compare the sub-areas' exposures with the true ones: spread "
            "is the ratio of their SDs. Both are medians.",
            "The field has the right form here, and the areas differ in nothing else, so real "
            "data will do no better.",
        ],
        batch=25,
    )
    return run_study(plan, replicates, seed, jobs, scheduler, out, progress)


@dataclass(frozen=True)
class Geography:
    """``positions`` takes the ``places`` to the points of the problem's risk."""

    field: Field
    places: pd.DataFrame
    positions: Array
    problem: Problem
    baseline: Array
    size: Array
    clusters: Array
    cov_type: str
    effect: float

    def fingerprint(self) -> str:
        field = self.field
        arrays = [field._logs, field._points, field._locate(self.places), self.baseline, self.size]
        arrays += [self.positions, self._kriged.weights, field._decays]
        arrays.append(np.array([field.nugget, field.cap]))
        single = np.concatenate([each.ravel() for each in arrays]).astype(np.float32)
        return hashlib.sha256(single.tobytes()).hexdigest()[:16]

    @property
    def _kriged(self) -> DiscreteRisk:
        assert isinstance(self.problem.risk, DiscreteRisk)
        return self.problem.risk

    @functools.cached_property
    def _root(self) -> Array:
        """The root of the field's covariance at the monitors and then the places, less the
        nugget."""
        field = self.field
        points = np.vstack([field._points, field._locate(self.places)])
        correlation = np.exp(-field.decay * cdist(points, points)) + 1e-8 * np.eye(len(points))
        return np.sqrt(field.variance * (1 - field.nugget)) * np.linalg.cholesky(correlation)

    @functools.cached_property
    def _nearest(self) -> Array:
        """Each place's nearest monitor."""
        return KDTree(self.field._points).query(self.field._locate(self.places))[1]

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the monitors' readings, and the places' true exposures."""
        field, monitors = self.field, len(self.field._points)
        logs = field.mean + self._root @ rng.normal(size=len(self._root))
        logs[:monitors] += np.sqrt(field.variance * field.nugget) * rng.normal(size=monitors)
        values = np.minimum(np.exp(logs), field.cap)
        return values[:monitors], values[monitors:]

    def risk(self, values: Array) -> DiscreteRisk:
        kriged = self._kriged
        return DiscreteRisk(values[self.positions, None], kriged.weights, kriged.sizes, kriged.link)

    def counts(self, true: Array, rng: np.random.Generator) -> Array:
        """Return simulated counts. The intercept moves, so that the cases expected are those that
        were observed."""
        risk, beta = self.risk(true), np.array([self.effect])

        def excess(shift: float) -> float:
            logs = risk(self.baseline + shift, beta).log_risk
            return logsumexp(logs, b=self.size) - np.log(self.problem.counts.sum())

        reach = 50 + np.abs(self.baseline).max() + abs(self.effect) * true.max()
        risks = np.exp(risk(self.baseline + brentq(excess, -reach, reach), beta).log_risk)
        return draw_counts(self.size, risks, risk.link, rng)

    def replicate(self, seed: np.random.SeedSequence) -> Records:
        rng = np.random.default_rng(seed)
        readings, true = self.draw(rng)
        problem = as_published(self.problem, self.counts(true, rng))
        exposures = {
            "nearest monitor": readings[self._nearest],
            "kriged": self.field._refitted(readings).predict(self.places)["mean"].to_numpy(),
            "true": true,
        }

        def fit(model: str, values: Array) -> dict[str, Any]:
            risk: Any = self.risk(values)
            if model == "ecological":
                risk = KnownRisk(risk.mean, risk.link)
            found = solve(replace(problem, risk=risk))
            at = found.exposure_block.start
            se = np.sqrt(fit_covariance(found, self.clusters, self.cov_type)[at, at])
            df = area_df(found, self.clusters) if self.cov_type == "leverage" else None
            return outcome(
                Effect.wald(found.beta[0], se, per=1, exposure="", df=df),
                self.effect,
                correlation=float(np.corrcoef(values, true)[0, 1]),
                spread=float(values.std() / true.std()),
            )

        return [
            attempt(
                {"model": model, "exposure": known}, functools.partial(fit, model, exposures[known])
            )
            for model, known in MODELS
        ]
