"""A real pollutant as the truth, with simulated error and counts.

A simulator that draws the true level from the model cannot show where the model fails.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.core.covariance import check_cov_type
from tsexposure.core.effects import critical_value
from tsexposure.errors import (
    OptionError,
    as_list,
    check_choice,
    check_number,
    check_whole,
)
from tsexposure.io.source import PathLike
from tsexposure.parallel.replicates import Rows
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.error.scales import SCALES
from tsexposure.series.model import DailyCountModel
from tsexposure.series.terms.lags import DistributedLag, MeanLag, as_lag_range
from tsexposure.studies import summaries
from tsexposure.studies.study import Plan, Study, attempt, run_study
from tsexposure.studies.truth import COUNT, Truth, real_truth

METHODS = ("uncorrected", "log", "log, calibrated", "additive")
_TRUE = {"error_scale": "none", "method": "true exposure"}


@dataclass(frozen=True)
class Design:
    truth: Truth
    means: Array  # of the counts
    slope: float
    fraction: float
    cells: list[tuple[str, str]]  # the error's scale, and the method
    noise: bool
    cov_type: str
    options: dict[str, Any]  # the model's


def real_series(
    data: pd.DataFrame,
    replicates: int = 200,
    *,
    exposure: str,
    adjust: str | Sequence[str] = (),
    date: str = "date",
    df_per_year: float = 7,
    lag: int | MeanLag | DistributedLag = 0,
    strata: str | None = None,
    days: int | None = None,
    error_fraction: float = 0.2,
    error_scale: str | Sequence[str] = ("log", "additive"),
    methods: str | Sequence[str] = METHODS,
    effect: float = 0.02,
    baseline: float = 100,
    noise: bool = True,
    cov_type: str = "weave",
    seed: int = 1,
    jobs: int = 1,
    scheduler: str | None = None,
    out: PathLike | None = None,
    progress: bool | None = None,
) -> Study:
    """With these readings as the truth, and this much error, how well would each correction do?

    Parameters
    ----------
    data, exposure
        One row a day, and the column that stands for the true level. No counts are needed.
    adjust, date, df_per_year, lag, strata, cov_type
        The model, as in ``default_formula`` and ``DailyCountModel``.
    days
        Use only so many, from the first.
    error_fraction, error_scale
        The error that is added, on each scale in turn. A correction is given its variance.
    methods
        Any of ``"uncorrected"``, ``"log"``, ``"log, calibrated"`` and ``"additive"``.
    effect, baseline
        The log relative risk for one standard deviation of the truth, and the mean daily count.
    noise
        Without Poisson noise in the counts, 20 replicates show the bias; coverage needs it.
    seed, jobs, scheduler, out, progress
        As in ``seattle``.
    """
    check_cov_type(cov_type, None)
    check_number("error_fraction", error_fraction, above=0, below=1)
    check_number("baseline", baseline, above=0)
    if not check_number("effect", effect, above=-1, below=1):
        raise OptionError("Bias is a share of the effect, so effect= (--effect) cannot be 0.")
    for scale in as_list(error_scale):
        check_choice("error_scale", scale, SCALES)
    for method in as_list(methods):
        check_choice("methods", method, METHODS)
    scales = list(dict.fromkeys(as_list(error_scale)))
    cells = [
        (scale, method) for scale in scales for method in METHODS if method in as_list(methods)
    ]
    if not cells:
        raise OptionError("Give at least one error scale and one method.")

    truth = real_truth(
        data, exposure, date=date, adjust=adjust, df_per_year=df_per_year, strata=strata,
        days=None if days is None else check_whole("days", days, 30), scales=scales,
    )  # fmt: skip
    lags = as_lag_range(lag)
    slope = effect / truth.sd
    means = baseline * np.exp(slope * (truth.lagged(truth.level, lags) - np.nanmean(truth.level)))
    options = {"exposure": exposure, "date": date, "lag": lags, "strata": strata}
    design = Design(truth, means, slope, error_fraction, cells, noise, cov_type, options)
    _model(design, truth.level, means)._fit("model")  # a model that cannot be fitted is refused now

    settings = {
        "data": truth.fingerprint, "formula": truth.formula, "exposure": exposure,
        "lag": repr(lags), "strata": strata, "error_fraction": float(error_fraction),
        "cells": cells, "effect": float(effect), "baseline": float(baseline), "noise": bool(noise),
        "cov_type": cov_type,
    }  # fmt: skip
    counts = "Poisson" if noise else "free of noise"
    plan = Plan(
        "real-series",
        f"The readings of {exposure} as the truth",
        settings,
        functools.partial(_replicate, design),
        functools.partial(_tabulate, design),
        functools.partial(summaries.shown, columns=_COLUMNS),
        [
            *truth.notes,
            f"The error is {error_fraction:.0%} of the residual variance on its scale. The counts "
            f"are {counts}, about {baseline:g} a day, with a log relative risk of {effect:g} for "
            f"one SD ({truth.sd:.3g}), {lags}.",
            "Bias is the difference from the fit on the true exposure in the same replicate, as a "
            "share of the effect, with its Monte Carlo error in brackets. SD and SE are shares of "
            "the effect too. Warned is the share of fits that warned.",
        ],
    )
    return run_study(plan, replicates, seed, jobs, scheduler, out, progress)


def _model(
    design: Design, readings: Array, counts: Array, error: MonitorError | None = None
) -> DailyCountModel:
    data = design.truth.table.assign(**{COUNT: counts, design.options["exposure"]: readings})
    return DailyCountModel(design.truth.formula, data, error=error, **design.options)


def _assumed(design: Design, scale: str, method: str, readings: Array) -> MonitorError | None:
    """The error that a method is given: its variance wherever that has a meaning."""
    variance = design.truth.error_variance(scale, design.fraction)
    if method == "uncorrected":
        return None
    if method == "additive":
        if scale == "log":
            variance = np.nanmean(readings**2) * -np.expm1(-variance)
        return MonitorError(variance=variance, scale="additive")
    calibrate = method == "log, calibrated"
    if scale == "log":
        return MonitorError(variance=variance, calibrate=calibrate)
    return MonitorError(design.fraction, calibrate=calibrate)


def _replicate(design: Design, seed: np.random.SeedSequence) -> Rows:
    rng, truth = np.random.default_rng(seed), design.truth
    normal = rng.standard_normal(len(truth.level))
    counts = design.means
    if design.noise:
        counts = np.where(np.isnan(counts), np.nan, rng.poisson(np.nan_to_num(counts)))

    def fit(readings: Array, error: MonitorError | None) -> dict[str, Any]:
        result = _model(design, readings, counts, error)._fit(design.cov_type)
        found = result.effect(per=1)
        return {
            "estimate": found.estimate,
            "se": found.se,
            "se_nuisance": result.se_nuisance,
            "warned": bool(result.warnings),
        }

    rows = [attempt(_TRUE, functools.partial(fit, truth.level, None))]
    for scale, method in design.cells:
        readings = truth.readings(scale, design.fraction, normal)
        error = _assumed(design, scale, method, readings)
        labels = {"error_scale": scale, "method": method}
        rows.append(attempt(labels, functools.partial(fit, readings, error)))
    return rows


def _tabulate(design: Design, estimates: pd.DataFrame, replicates: int) -> pd.DataFrame:
    def fits(labels: dict[str, str]) -> pd.DataFrame:
        wanted = pd.Series(labels)
        return estimates[(estimates[wanted.index] == wanted).all(axis=1)].set_index("replicate")

    rows, size = [], abs(design.slope)
    for labels in [_TRUE, *({"error_scale": s, "method": m} for s, m in design.cells)]:
        own = fits(labels)
        bias = ((own["estimate"] - fits(_TRUE)["estimate"]) / design.slope).dropna()
        missed = (own["estimate"] - design.slope).abs() / own["se"]
        covered = (missed <= critical_value(0.95)).astype(float)
        rows.append(
            labels
            | {
                "bias": bias.mean(),
                "bias_mcse": bias.sem(),
                "sd": own["estimate"].std() / size,
                "se": np.sqrt((own["se"] ** 2).mean()) / size,
                "coverage": covered.mean() if design.noise else np.nan,
                "coverage_mcse": covered.sem() if design.noise else np.nan,
                "warned": own["warned"].astype(float).mean(),
                "failed": replicates - len(own),
            }
        )
    return pd.DataFrame(rows)


_COLUMNS = {
    "Error": "{error_scale}",
    "Correction": "{method}",
    "Bias": "{bias:+.1%} ({bias_mcse:.1%})",
    "SD": "{sd:.1%}",
    "SE": "{se:.1%}",
    "Coverage": "{coverage:.1%}",
    "Warned": "{warned:.0%}",
    "Failed": "{failed}",
}
