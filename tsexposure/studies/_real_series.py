"""A real pollutant as the truth, with simulated error and counts.

A simulator that draws the true level from the model cannot show where the model fails.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from tsexposure import choices
from tsexposure.core.covariance import check_cov_type
from tsexposure.errors import (
    OptionError,
    as_list,
    check_choice,
    check_number,
    check_whole,
)
from tsexposure.io.formats.source import PathLike
from tsexposure.io.frames import as_pandas
from tsexposure.present.effects import critical_value
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.error.scales import SCALES
from tsexposure.series.setup.arguments import default_formula, exposure_names
from tsexposure.series.terms.lags import DistributedLag, MeanLag, as_lag_range
from tsexposure.series.terms.shapes import Shape
from tsexposure.studies import summaries
from tsexposure.studies.real_design import (
    TRUE,
    RealDesign,
    find_targets,
    model_of,
    replicate,
    true_log_risk,
)
from tsexposure.studies.study import Study, StudyPlan, run_study
from tsexposure.studies.truth import COUNT, TrueSeries, real_truth

METHODS = ("uncorrected", "log", "log, calibrated", "additive", "additive, calibrated")
CURVES = ("linear", "concave", "threshold")


def real_series(
    data: pd.DataFrame,
    replicates: int = 200,
    *,
    exposure: str | Sequence[str],
    adjust: str | Sequence[str] = (),
    date: str = "date",
    df_per_year: float = 7,
    lag: int | MeanLag | DistributedLag = 0,
    strata: choices.Strata | None = None,
    shape: Shape | None = None,
    modifier: str | None = None,
    curve: choices.TrueCurve | None = None,
    days: int | None = None,
    error_fraction: float = 0.2,
    error_scale: choices.Scale | Sequence[choices.Scale] = ("log", "additive"),
    error_correlation: float = 0,
    methods: str | Sequence[str] | None = None,
    effect: float = 0.02,
    baseline: float = 100,
    noise: bool = True,
    cov_type: choices.CovType = "weave",
    seed: int = 1,
    jobs: int = 1,
    scheduler: str | None = None,
    out: PathLike | None = None,
    progress: bool | None = None,
) -> Study:
    """Return how well each correction would do, with these readings as the truth and this much
    error.

    Parameters
    ----------
    data, exposure
        One row a day, and the column that stands for the true level. No counts are needed. Of
        several columns, the first has the effect and the others are harmless.
    adjust, date, df_per_year, lag, strata, cov_type
        The model, as in ``default_formula`` and ``DailyCountModel``.
    shape, curve
        The first pollutant's shape in the model, with its knots from the truth; and its true curve,
        ``"linear"``, ``"concave"`` or ``"threshold"``. That is by default the model's threshold, or
        else linear.
    modifier
        The true effect in its last group is twice that in its first.
    days
        Use only so many, from the first.
    error_fraction, error_scale, error_correlation
        The error that is added, on each scale in turn. A correction is given its variance.
    methods
        Any of ``"uncorrected"``, ``"log"``, ``"log, calibrated"``, ``"additive"`` and
        ``"additive, calibrated"``. By default all are run, but for one straight line not the last.
    effect, baseline
        The log relative risk for one standard deviation of the truth, and the mean daily count.
    noise
        Without Poisson noise in the counts, 20 replicates show the bias; coverage needs it.
    seed, jobs, scheduler, out, progress
        As in ``seattle``.
    """
    data = as_pandas(data)
    check_cov_type(cov_type, None)
    check_number("error_fraction", error_fraction, above=0, below=1)
    check_number("baseline", baseline, above=0)
    if not check_number("effect", effect, above=-1, below=1):
        raise OptionError("Bias is a share of the effect, so effect= (--effect) cannot be 0.")
    scales = list(dict.fromkeys(as_list(error_scale)))
    for scale in scales:
        check_choice("error_scale", scale, SCALES)
    names = exposure_names(exposure)
    if methods is None:
        methods = METHODS if shape or modifier or len(names) > 1 else METHODS[:-1]
    for method in as_list(methods):
        check_choice("methods", method, METHODS)
    cells = [
        (scale, method) for scale in scales for method in METHODS if method in as_list(methods)
    ]
    if not cells:
        raise OptionError("Give at least one error scale and one method.")
    check_choice("curve", curve or "linear", CURVES)

    formula = default_formula(
        COUNT, date=date, df_per_year=df_per_year, adjust=adjust, strata=strata
    )
    options: dict[str, Any] = {
        "exposure": names, "date": date, "lag": as_lag_range(lag), "strata": strata,
        "shape": {names[0]: shape}, "modifier": modifier, "error_correlation": error_correlation,
    }  # fmt: skip
    days = None if days is None else check_whole("days", days, 30)
    truth = real_truth(data, formula, options, days, scales)
    curve = curve or ("linear" if truth.terms[0].threshold is None else "threshold")
    if shape:  # every fit has the same knots, so that only the error sets them apart
        options["shape"] = {names[0]: truth.terms[0].shape}
    means = baseline * np.exp(effect * true_log_risk(truth, curve))
    design = RealDesign(
        truth, means, error_fraction, error_correlation, cells, noise, cov_type, options
    )
    design = replace(design, targets=find_targets(design))
    # Errors that cannot go together are refused now, not counted as failed replicates.
    model_of(design, truth.levels, means, dict.fromkeys(names, MonitorError(error_fraction)))

    settings = {
        "data": truth.fingerprint, "formula": formula, "exposure": names,
        "lag": repr(options["lag"]), "strata": strata, "error_fraction": float(error_fraction),
        "cells": cells, "effect": float(effect), "baseline": float(baseline), "noise": bool(noise),
        "cov_type": cov_type, "shape": shape and repr(shape), "modifier": modifier, "curve": curve,
        "error_correlation": float(error_correlation),
    }  # fmt: skip
    counts = "Poisson" if noise else "free of noise"
    several = {"Effect": "{effect}"} if len(design.targets) > 1 else {}
    plan = StudyPlan(
        "real-series",
        f"The readings of {' and '.join(names)} as the truth",
        settings,
        functools.partial(replicate, design),
        functools.partial(_tabulate, design),
        functools.partial(summaries.shown, columns=several | _COLUMNS),
        [
            *truth.notes,
            f"The error is {error_fraction:.0%} of the residual variance on its scale. The counts "
            f"are {counts}, about {baseline:g} a day. The true response to {names[0]} is {curve}, "
            f"with a log relative risk of {effect:g} for one SD of it, {options['lag']}.",
            "Bias is the difference from the fit on the true exposure in the same replicate, as a "
            "share of the effect, with its Monte Carlo error in brackets. SD and SE are shares of "
            "the effect too. Warned is the share of fits that warned.",
            *_about_targets(truth),
        ],
    )
    return run_study(plan, replicates, seed, jobs, scheduler, out, progress)


def _about_targets(truth: TrueSeries) -> list[str]:
    notes = []
    if len(truth.terms) > 1:
        notes.append(
            f"Only {truth.names[0]} has an effect, of which every bias for one SD is a share."
        )
    if truth.terms[0].curved:
        notes.append(
            "A curve is against its median, and its effect is its whole rise from the 5th "
            "percentile to the 95th."
        )
    if truth.terms[0].modifier:
        notes.append("The effect rises from the modifier's first group to twice that in its last.")
    return notes


def _tabulate(design: RealDesign, estimates: pd.DataFrame, replicates: int) -> pd.DataFrame:
    fits = functools.partial(summaries.fits_with, estimates)
    rows, cells = [], [TRUE, *({"error_scale": s, "method": m} for s, m in design.cells)]
    for target, cell in product(design.targets, cells):
        which = {"effect": target.name}
        own, size = fits(cell | which), target.size
        bias = ((own["estimate"] - fits(TRUE | which)["estimate"]) / size).dropna()
        missed = (own["estimate"] - target.truth).abs() / own["se"]
        covered = (missed <= critical_value(0.95)).astype(float)
        rows.append(
            which
            | cell
            | {
                "bias": bias.mean(),
                "bias_mcse": bias.sem(),
                "sd": own["estimate"].std() / abs(size),
                "se": np.sqrt((own["se"] ** 2).mean()) / abs(size),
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
