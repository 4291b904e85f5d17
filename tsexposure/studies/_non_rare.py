"""Salway and Wakefield's study of outcomes that are not rare."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from tsexposure import choices
from tsexposure.areas.distributions import LogNormal, Normal, Uniform
from tsexposure.areas.members import Sample
from tsexposure.areas.model import AreaModel
from tsexposure.areas.planning import ecological_bias
from tsexposure.io.formats.source import PathLike
from tsexposure.parallel.replicates import Records
from tsexposure.studies.folder import stored_settings
from tsexposure.studies.study import Study, StudyPlan, attempt, run_study
from tsexposure.studies.summaries import BIAS_AND_COVERAGE, BIAS_NOTE, outcome, shown, tabulate

AREAS, PEOPLE, SAMPLED = 100, 400, 100
MEANS, VARIANCES = np.linspace(15, 35, AREAS), np.linspace(10, 100, AREAS)
INTERCEPTS = {1.1: -3.5, 1.5: -11.0}
SCENARIOS = list(itertools.product(("normal", "lognormal"), INTERCEPTS))
MODELS = (
    "individual",
    "naive",
    "probit",
    "aggregate",
    "quadrature",
    "quadrature, as normal",
    "corrected aggregate",
)
# Tables 2 and 3: bias in %, 100 times the standard error, and coverage in %, for each scenario.
PUBLISHED = {
    "individual": ((0, 0.14, 94), (0, 0.42, 95), (0, 0.14, 95), (0, 0.42, 95)),
    "naive": ((-2, 0.21, 91), (-48, 0.24, 0), (-4, 0.21, 60), (-49, 0.24, 0)),
    "probit": ((0, 0.23, 95), (-3, 1.37, 94), (-2, 0.23, 86), (-16, 1.00, 0)),
    "aggregate": ((-1, 0.24, 91), (-3, 1.52, 83), (-1, 0.26, 90), (-5, 1.80, 76)),
}
# Table 1: the naive slope for each odds ratio, at half-widths of 2, 5, 10 and 15.
UNIFORM = {
    1.2: (0.180, 0.172, 0.148, 0.121),
    1.5: (0.392, 0.341, 0.247, 0.174),
    2: (0.644, 0.500, 0.320, 0.215),
}
CORRELATIONS = (0, 0.8, -0.8)
CONFOUNDED = ("naive", "probit", "probit, as uncorrelated", "quadrature")
CONFOUNDED_SAMPLES = ("aggregate", "corrected aggregate")


def non_rare(
    replicates: int = 1000,
    *,
    seed: int = 1,
    jobs: int = 1,
    scheduler: str | None = None,
    out: PathLike | None = None,
    progress: bool | None = None,
) -> Study:
    """Return the study of 100 areas of 400 people under the logit link. The options are those of
    ``seattle``."""
    # A folder from before the samples had a confounder has no settings, and keeps its own rows.
    earlier = out is not None and stored_settings(Path(out)) == {}
    confounded = CONFOUNDED if earlier else CONFOUNDED + CONFOUNDED_SAMPLES
    cells = []
    for index, (family, ratio) in enumerate(SCENARIOS):
        for model in _models(family):
            figures = (
                np.array(PUBLISHED[model][index]) / 100 if model in PUBLISHED else [np.nan] * 3
            )
            published = dict(zip(("bias", "se", "coverage"), figures, strict=True))
            cells.append((_labels(family, ratio, model), np.log(ratio), published))
    for rho, model in itertools.product(CORRELATIONS, confounded):
        cells.append((_labels(f"confounder, rho {rho:g}", 1.1, model), np.log(1.1), {}))
    columns = {
        "Scenario": "{scenario}",
        "OR": "{odds_ratio:g}",
        "Model": "{model}",
    } | BIAS_AND_COVERAGE
    columns["Published: bias, SE, coverage"] = (
        "{published_bias:+.0%}, {published_se:.3g}, {published_coverage:.0%}"
    )
    plan = StudyPlan(
        "non-rare",
        "Ecological bias when the outcome is not rare",
        {} if earlier else {"confounded": confounded},
        functools.partial(_replicate, confounded),
        functools.partial(tabulate, cells),
        functools.partial(shown, columns=columns),
        [
            BIAS_NOTE,
            "The paper's confounder has the same means as its exposure, which leaves the effects "
            "all but unidentified; here those means are shuffled over the areas.",
        ],
        batch=4,
        exact={"The naive slope under uniform exposure": _uniform()},
    )
    return run_study(plan, replicates, seed, jobs, scheduler, out, progress)


def _models(family: str) -> list[str]:
    return [model for model in MODELS if family == "lognormal" or model != "quadrature, as normal"]


def _labels(scenario: str, ratio: float, model: str) -> dict[str, Any]:
    return {"scenario": scenario, "odds_ratio": ratio, "model": model}


def _uniform() -> pd.DataFrame:
    # The paper says 20 to 40, but its figures come from means of 2.5 to 22.5.
    areas, rows = pd.DataFrame({"mean": np.linspace(2.5, 22.5, 100)}), []
    for ratio, figures in UNIFORM.items():
        for width, published in zip((2, 5, 10, 15), figures, strict=True):
            found = ecological_bias(
                areas,
                exposure=Uniform("mean", width),
                effect=np.log(ratio),
                intercept=-2,
                population=PEOPLE,
                link="logit",
            )
            rows.append(
                {
                    "odds_ratio": ratio,
                    "half_width": width,
                    "ecological": found["ecological"][0],
                    "published": published,
                }
            )
    return pd.DataFrame(rows)


def _fit(
    data: pd.DataFrame, exposure: Any, ratio: float, cov_type: choices.AreaCovType = "unscaled"
) -> dict[str, Any]:
    area = "area" if "area" in data else None
    model = AreaModel("cases ~ 1", data, area=area, population="n", link="logit", exposure=exposure)
    return outcome(model._fit(cov_type).effect(), np.log(ratio))


def _replicate(confounded: Sequence[str], seed: np.random.SeedSequence) -> Records:
    rng, rows = np.random.default_rng(seed), []
    areas = pd.DataFrame({"area": range(AREAS), "n": PEOPLE, "mean": MEANS, "variance": VARIANCES})
    for family, ratio in SCENARIOS:
        noise, spread = rng.normal(size=(PEOPLE, AREAS)), np.log1p(VARIANCES / MEANS**2)
        x = MEANS + np.sqrt(VARIANCES) * noise
        if family == "lognormal":
            x = MEANS * np.exp(np.sqrt(spread) * noise - spread / 2)
        ill = rng.random(x.shape) < expit(INTERCEPTS[ratio] + np.log(ratio) * x)
        data = areas.assign(cases=ill.sum(axis=0))
        sample = pd.DataFrame({"area": np.tile(areas["area"], SAMPLED), "x": x[:SAMPLED].ravel()})
        fits: dict[str, tuple[Any, ...]] = {
            "individual": (
                pd.DataFrame({"cases": ill.ravel(), "n": 1, "x": x.ravel()}),
                "x",
                ratio,
            ),
            "naive": (data, "mean", ratio),
            "probit": (data, Normal("mean", "variance", approximation="probit"), ratio),
            "aggregate": (data, Sample(sample, value="x", method="uncorrected"), ratio, "model"),
            "quadrature": (
                data,
                (Normal if family == "normal" else LogNormal)("mean", "variance"),
                ratio,
            ),
            "quadrature, as normal": (data, Normal("mean", "variance"), ratio),
            "corrected aggregate": (data, Sample(sample, value="x"), ratio, "sandwich"),
        }
        rows += [
            attempt(_labels(family, ratio, m), functools.partial(_fit, *fits[m]))
            for m in _models(family)
        ]

    shuffled = 37 * np.arange(AREAS) % AREAS
    areas = areas.assign(other=MEANS[shuffled], other_variance=np.linspace(3, 8, AREAS)[shuffled])
    for rho in CORRELATIONS:
        one, two = rng.normal(size=(2, PEOPLE, AREAS))
        x = MEANS + np.sqrt(VARIANCES) * one
        z = MEANS[shuffled] + np.sqrt(areas["other_variance"].to_numpy()) * (
            rho * one + np.sqrt(1 - rho**2) * two
        )
        data = areas.assign(
            cases=np.sum(
                rng.random(x.shape) < expit(-9 + np.log(1.1) * x + np.log(1.22) * z), axis=0
            )
        )
        both = functools.partial(Normal, ["mean", "other"], ["variance", "other_variance"])
        people = sample.assign(x=x[:SAMPLED].ravel(), z=z[:SAMPLED].ravel())
        sampled = functools.partial(Sample, people, value=["x", "z"])
        fits = {
            "naive": (Normal(["mean", "other"], [0, 0], approximation="probit"), 1.1),
            "probit": (both(correlation=rho, approximation="probit"), 1.1),
            "probit, as uncorrelated": (both(approximation="probit"), 1.1),
            "quadrature": (both(correlation=rho), 1.1),
            "aggregate": (sampled(method="uncorrected"), 1.1, "model"),
            "corrected aggregate": (sampled(), 1.1, "sandwich"),
        }
        for model in confounded:
            labels = _labels(f"confounder, rho {rho:g}", 1.1, model)
            rows.append(attempt(labels, functools.partial(_fit, data, *fits[model])))
    return rows
