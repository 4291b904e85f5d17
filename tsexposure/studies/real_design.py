"""The real-series study's design: its true risk, the effects that it follows, and one replicate."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tsexposure import choices
from tsexposure.core.arrays import Array
from tsexposure.errors import (
    TsExposureError,
    TsExposureWarning,
)
from tsexposure.parallel.replicates import Records
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.model import DailyCountModel
from tsexposure.studies.truth import COUNT, TrueSeries

TRUE = {"error_scale": "none", "method": "true exposure"}
_PERCENTILES = (5, 10, 25, 75, 90, 95)
_BEND = 70  # the percentile at which a true threshold lies, where the model has none


@dataclass(frozen=True)
class Target:
    """One effect that the study follows: the ``arguments`` of ``effect``, its ``truth``, and the
    ``size`` of which a bias is a share."""

    name: str
    arguments: dict[str, Any]
    truth: float
    size: float


@dataclass(frozen=True)
class RealDesign:
    truth: TrueSeries
    means: Array  # of the counts
    fraction: float
    error_correlation: float
    cells: list[tuple[str, str]]  # the error's scale, and the method
    noise: bool
    cov_type: choices.CovType
    options: dict[str, Any]  # the model's
    targets: Sequence[Target] = ()


def true_log_risk(truth: TrueSeries, curve: str) -> Array:
    """Return the true log risk by day, scaled so that the curve has a standard deviation of 1."""
    level, threshold = truth.levels[:, 0], truth.terms[0].threshold
    if curve == "concave":
        level = np.sqrt(level - min(np.nanmin(level), 0))
    elif curve == "threshold":
        bend = np.nanpercentile(level, _BEND) if threshold is None else threshold
        level = np.maximum(level - bend, 0)
    standard = (level - np.nanmean(level)) / np.nanstd(level, ddof=1)
    return truth.lagged(standard) * np.linspace(1, 2, len(truth.terms[0].groups))[truth.groups]


def find_targets(design: RealDesign) -> list[Target]:
    """Return the effects that the study follows. Their truths are what the model finds with neither
    error nor noise."""
    truth, found = design.truth, []
    result = model_of(design, truth.levels, design.means)._fit("model")
    for group in truth.terms[0].groups:
        size = np.nan
        for term, levels, sd in zip(truth.terms, truth.levels.T, truth.sd, strict=True):
            asked: dict[str, dict[str, Any]] = {term.slope_label: {"per": sd}}
            if term.curved:
                median, *points = np.nanpercentile(levels, [50, *_PERCENTILES])
                asked = {
                    f"{term.pollutant}, {percentile}th percentile": {"at": at, "reference": median}
                    for percentile, at in zip(_PERCENTILES, points, strict=True)
                }
            which = {"exposure": term.pollutant, "group": group}
            truths = [result.effect(**own, **which).estimate for own in asked.values()]
            if term is truth.terms[0]:  # the others have no effect of their own to be a share of
                size = truths[-1] - truths[0] if term.curved else truths[0]
            for (name, own), value in zip(asked.items(), truths, strict=True):
                name = ", ".join(filter(None, [name, term.group_words(group)]))
                found.append(Target(name, own | which, value, size))
    return found


def model_of(
    design: RealDesign, readings: Array, counts: Array, error: Any = None
) -> DailyCountModel:
    columns = dict(zip(design.truth.names, readings.T, strict=True))
    data = design.truth.table.assign(**{COUNT: counts} | columns)
    return DailyCountModel(design.truth.formula, data, error=error, **design.options)


def _assumed(
    design: RealDesign, scale: str, method: str, readings: Array
) -> dict[str, MonitorError]:
    """Return the errors that a method is given: their variances, wherever those have a meaning."""
    if method == "uncorrected":
        return {}
    assumed = method.partition(",")[0]
    variances = design.truth.error_variances(scale, design.fraction)
    if (scale, assumed) == ("log", "additive"):
        variances = np.nanmean(readings**2, axis=0) * -np.expm1(-variances)
    shared: dict[str, Any] = {"scale": assumed, "calibrate": method.endswith("calibrated")}
    if (scale, assumed) == ("additive", "log"):
        return dict.fromkeys(design.truth.names, MonitorError(design.fraction, **shared))
    pairs = zip(design.truth.names, variances, strict=True)
    return {name: MonitorError(variance=variance, **shared) for name, variance in pairs}


def replicate(design: RealDesign, seed: np.random.SeedSequence) -> Records:
    rng, truth, r = np.random.default_rng(seed), design.truth, design.error_correlation
    together = np.linalg.cholesky(r + (1 - r) * np.eye(len(truth.terms)))
    normal = rng.standard_normal(truth.levels.shape) @ together.T
    counts = design.means
    if design.noise:
        counts = np.where(np.isnan(counts), np.nan, rng.poisson(np.nan_to_num(counts)))

    def fit(labels: dict[str, str], readings: Array, error: Any) -> Records:
        try:
            result = model_of(design, readings, counts, error)._fit(design.cov_type)
        except TsExposureError as problem:
            return [labels | {"error": str(problem)}]
        with warnings.catch_warnings():  # a percentile may lie beyond one replicate's readings
            warnings.simplefilter("ignore", TsExposureWarning)
            effects = [result.effect(**target.arguments) for target in design.targets]
        warned = bool(result.warnings)
        return [
            labels
            | {"effect": target.name, "estimate": each.estimate, "se": each.se, "warned": warned}
            for target, each in zip(design.targets, effects, strict=True)
        ]

    rows = fit(TRUE, truth.levels, None)
    for scale, method in design.cells:
        readings = truth.readings(scale, design.fraction, normal)
        labels = {"error_scale": scale, "method": method}
        rows += fit(labels, readings, _assumed(design, scale, method, readings))
    return rows
