"""Salway and Wakefield's study of the aggregate and hybrid models."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.areas.distributions import Normal
from tsexposure.areas.estimation import LITTLE_VARIATION
from tsexposure.areas.members import Sample
from tsexposure.areas.model import AreaModel
from tsexposure.errors import OptionError, as_list, check_number, check_whole
from tsexposure.io.formats.source import PathLike
from tsexposure.parallel.replicates import Records
from tsexposure.studies.study import Study, StudyPlan, attempt, run_study
from tsexposure.studies.summaries import BIAS_AND_COVERAGE, BIAS_NOTE, outcome, shown, tabulate

AREAS, PEOPLE, INTERCEPT, EFFECT = 50, 2000, 5.0, -float(np.log(2))
SIZES = (20, 5)
# The range of the areas' means, and their variances as a line in the mean. The fifth is the
# first with each area's mean known from another sample of 100, as in the paper's Table 5.
SCENARIOS = {
    1: (10, 15, -3, 0.4),
    2: (10, 15, -3.7, 0.38),
    3: (11, 15, -10, 1),
    4: (13.5, 14.5, -12.5, 1),
}
SCENARIOS[5] = SCENARIOS[1]
_PRIORS = ("true", "good", "poor")
_HYBRIDS = list(itertools.product(("corrected", "leave-one-out"), _PRIORS))
MODELS = {
    1: [
        *itertools.product(
            ("simple", "parametric", "uncorrected", "uncorrected-constant"), ["none"]
        ),
        *itertools.product(["corrected"], ("none", "true", "good", "good, smoothed", "poor")),
        *itertools.product(["corrected-poisson"], ("none", *_PRIORS)),
        *itertools.product(["leave-one-out"], ("none", *_PRIORS, "distorted")),
        *itertools.product(["prior-instrument"], ("good", "distorted")),
    ],
    2: _HYBRIDS,
    3: _HYBRIDS,
    4: _HYBRIDS,
    5: [("simple", "none"), ("parametric", "none"), ("corrected", "good"), ("corrected", "poor")],
}
# Bias in % and the standard error, for samples of 20 and of 5.
PUBLISHED = {
    (1, "simple", "none"): (-20, 0.025, -28, 0.036),
    (1, "parametric", "none"): (-14, 0.034, -32, 0.040),
    (1, "uncorrected", "none"): (-15, 0.033, -29, 0.038),
    (1, "corrected", "none"): (0, 0.096, -9, 0.141),
    (1, "corrected", "true"): (-1, 0.054, -2, 0.055),
    (1, "corrected", "good"): (0, 0.059, -12, 0.046),
    (1, "corrected", "good, smoothed"): (1, 0.059, -11, 0.045),
    (1, "corrected", "poor"): (-9, 0.062, -8, 0.081),
    (2, "corrected", "true"): (-2, 0.035, -2, 0.034),
    (2, "corrected", "good"): (-3, 0.036, -4, 0.039),
    (2, "corrected", "poor"): (-9, 0.047, -24, 0.058),
    (3, "corrected", "true"): (-16, 0.126, -20, 0.121),
    (3, "corrected", "good"): (-14, 0.133, -21, 0.110),
    (3, "corrected", "poor"): (-20, 0.118, -31, 0.073),
    (4, "corrected", "true"): (-48, 0.243, -49, 0.170),
    (4, "corrected", "good"): (-48, 0.222, -53, 0.138),
    (4, "corrected", "poor"): (-63, 0.153, -76, 0.098),
    (5, "simple", "none"): (-17, 0.020, -17, 0.020),
    (5, "parametric", "none"): (-10, 0.029, -22, 0.029),
    (5, "corrected", "good"): (-1, 0.054, -3, 0.053),
    (5, "corrected", "poor"): (-3, 0.051, -2, 0.061),
}
# The papers' forms keep the papers' variances; ours get the leverage correction.
_COVARIANCES: dict[str, Any] = {
    "simple": "model",
    "parametric": "model",
} | dict.fromkeys(("uncorrected", "uncorrected-constant", "corrected"), "sandwich")


def hybrid(
    replicates: int = 100,
    *,
    seed: int = 1,
    jobs: int = 1,
    scheduler: str | None = None,
    out: PathLike | None = None,
    progress: bool | None = None,
    scenario: int | Sequence[int] = (1, 2, 3, 4, 5),
    prior_size: float = 10,
    sample_size: int | Sequence[int] = SIZES,
) -> Study:
    """Return the study of 50 areas of 2,000 people, with samples of each ``sample_size``.

    Many sizes give the paper's Figures 3 and 5, which ``report.plot_sample_sizes`` draws. Other
    options are as in ``seattle``.
    """
    sizes = [check_whole("sample_size", each, 2, PEOPLE) for each in as_list(sample_size)]
    sizes = list(dict.fromkeys(sizes))
    if not sizes:
        raise OptionError("sample_size needs at least one size.")
    scenarios = sorted({check_whole("scenario", each, 1, 5) for each in as_list(scenario)})
    prior_size = check_number("prior_size", prior_size, at_least=0)
    cells = []
    for number, size in itertools.product(scenarios, sizes):
        for model in MODELS[number]:
            figures = PUBLISHED.get((number, *model), (np.nan,) * 4)
            bias, se = {20: figures[:2], 5: figures[2:]}.get(size, (np.nan, np.nan))
            cells.append((_labels(number, size, *model), EFFECT, {"bias": bias / 100, "se": se}))
    columns = {
        "Scenario": "{scenario}",
        "Sample": "{sample_size}",
        "Model": "{model}",
        "Prior": "{prior}",
    }
    columns |= BIAS_AND_COVERAGE | {
        "Published: bias, SE": "{published_bias:+.0%}, {published_se:.3f}"
    }
    settings: dict[str, Any] = {"scenarios": scenarios, "prior_size": prior_size}
    if tuple(sizes) != SIZES:  # a folder without this setting has the paper's sizes
        settings["sample_sizes"] = sizes
    plan = StudyPlan(
        "hybrid",
        "Aggregate and hybrid models",
        settings,
        functools.partial(_replicate, scenarios, prior_size, sizes),
        functools.partial(tabulate, cells),
        functools.partial(shown, columns=columns),
        [
            BIAS_NOTE,
            f"The prior counts as {prior_size:g} people; the paper does not give its value. "
            "Scenario 5 is scenario 1 with each area's mean from another sample of 100.",
        ],
        batch=4,
    )
    return run_study(plan, replicates, seed, jobs, scheduler, out, progress)


def _labels(scenario: int, size: int, model: str, prior: str) -> dict[str, Any]:
    return {"scenario": scenario, "sample_size": size, "model": model, "prior": prior}


def simulate(
    scenario: int, rng: np.random.Generator, sampled: int = max(SIZES)
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the areas, with each prior's mean and variance; and their first people, with a
    ``rank``."""
    low, high, constant, slope = SCENARIOS[scenario]
    mean = rng.uniform(low, high, AREAS)
    variance = constant + slope * mean
    x = rng.normal(mean, np.sqrt(variance), (PEOPLE, AREAS))
    cases = np.sum(rng.random(x.shape) < np.exp(INTERCEPT + EFFECT * x), axis=0)
    columns = {"area": np.arange(AREAS), "n": PEOPLE, "cases": cases}
    columns["outside"] = rng.normal(mean, np.sqrt(variance / 100))
    for prior, noise in zip(_PRIORS, (0, 0.25, 0.5), strict=True):
        columns[f"{prior}_mean"] = columns["outside"] if scenario == 5 else rng.normal(mean, noise)
        columns[f"{prior}_variance"] = np.maximum(rng.normal(variance, noise), 0.01)
    columns |= {"distorted_mean": 13 + 0.8 * (mean - 12.5), "distorted_variance": 1.5 * variance}
    rank, area = np.indices((sampled, AREAS)).reshape(2, -1)
    return pd.DataFrame(columns), pd.DataFrame({"area": area, "rank": rank, "x": x[rank, area]})


def _fit(
    areas: pd.DataFrame, people: pd.DataFrame, prior_size: float, model: Any, prior: str
) -> dict[str, Any]:
    source = prior.partition(",")[0]
    exposure: Any = "mean" if model == "simple" else Normal("mean", "variance")
    if model not in ("simple", "parametric"):
        moments = None if prior == "none" else Normal(f"{source}_mean", f"{source}_variance")
        exposure = Sample(
            people,
            value="x",
            prior=moments,
            prior_size=prior_size,
            smooth_prior=source != prior,
            method=model,
        )
    result = AreaModel("cases ~ 1", areas, area="area", population="n", exposure=exposure)._fit(
        _COVARIANCES.get(model)
    )
    # The scenarios are chosen for their little variation between areas, so that is no news.
    warned = any(not each.startswith(LITTLE_VARIATION) for each in result.warnings)
    return outcome(result.effect(), EFFECT, warned=warned)


def _replicate(
    scenarios: list[int], prior_size: float, sizes: list[int], seed: np.random.SeedSequence
) -> Records:
    rows, seeds = [], seed.spawn(len(SCENARIOS))
    for scenario in scenarios:
        areas, sampled = simulate(scenario, np.random.default_rng(seeds[scenario - 1]), max(sizes))
        for size in sizes:
            people = sampled[sampled["rank"] < size]
            values = people["x"].to_numpy().reshape(size, AREAS)
            mean = areas["outside"] if scenario == 5 else values.mean(axis=0)
            data = areas.assign(mean=mean, variance=values.var(axis=0, ddof=1))
            for model in MODELS[scenario]:
                fit = functools.partial(_fit, data, people, prior_size, *model)
                rows.append(attempt(_labels(scenario, size, *model), fit))
    return rows
