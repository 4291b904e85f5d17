"""Wang and others' study of the ecological propensity score, with the joint model beside it."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter
from scipy.special import expit

from tsexposure.errors import as_list, check_choice, check_whole, import_extra
from tsexposure.io.formats.source import PathLike
from tsexposure.parallel.replicates import Records
from tsexposure.studies.study import Study, StudyPlan, attempt, run_study
from tsexposure.studies.summaries import outcome, shown, tabulate

EFFECT, GRID = 0.5, (15, 20)
CONFOUNDERS = ["m1", "m2", "m3", "m4"]
FORMULA = "observed ~ c1 + c2"
MODELS = ("direct", "naive", "score, surveyed areas", "MICE", "score", "joint")
# The paper's Table 1, by what is known of the confounders: mean, interval width, coverage in %.
PUBLISHED = {
    ("everywhere", "direct"): (0.50, 0.054, 90),
    ("everywhere", "score"): (0.50, 0.062, 95),
    ("nowhere", "naive"): (0.78, 0.049, 0),
    ("half the areas", "score, surveyed areas"): (0.51, 0.087, 89),
    ("half the areas", "MICE"): (0.54, 0.107, 65),
    ("half the areas", "score"): (0.50, 0.084, 90),
    ("5 people", "score, surveyed areas"): (0.59, 0.094, 16),
    ("5 people", "MICE"): (0.62, 0.132, 20),
    ("5 people", "score"): (0.57, 0.087, 32),
    ("10 people", "score, surveyed areas"): (0.59, 0.094, 47),
    ("10 people", "MICE"): (0.62, 0.129, 51),
    ("10 people", "score"): (0.57, 0.086, 60),
    ("20 people", "score, surveyed areas"): (0.59, 0.094, 52),
    ("20 people", "MICE"): (0.60, 0.128, 53),
    ("20 people", "score"): (0.57, 0.085, 65),
    ("100 people", "score, surveyed areas"): (0.52, 0.088, 78),
    ("100 people", "MICE"): (0.56, 0.119, 56),
    ("100 people", "score"): (0.51, 0.083, 85),
}


def propensity(
    replicates: int = 100,
    *,
    seed: int = 1,
    jobs: int = 1,
    scheduler: str | None = None,
    out: PathLike | None = None,
    progress: bool | None = None,
    people: int | Sequence[int] = (5, 10, 20, 100),
    models: str | Sequence[str] = MODELS,
    area_level: bool = True,
    nonlinear: bool = False,
    draws: int = 500,
) -> Study:
    """Return the study of 300 areas, half of them surveyed, with so many ``people`` in each.

    ``area_level`` adds the rows in which the confounders themselves are known. With ``nonlinear``
    they are spatially structured and act on the log risk through a curve. Each fit is one chain of
    ``draws``. The other options are those of ``seattle``.
    """
    import_extra("numpyro", "bayes", "The propensity study")
    sizes = [check_whole("people", each, 1, 1000) for each in as_list(people)]
    for model in as_list(models):
        check_choice("models", model, MODELS)
    rows = [cell for cell in PUBLISHED if area_level and "people" not in cell[0]]
    rows += [(f"{size} people", model) for size in dict.fromkeys(sizes) for model in MODELS[2:]]
    rows = [cell for cell in rows if cell[1] in as_list(models)]
    cells = []
    for known, model in rows:
        mean, width, coverage = (
            (np.nan,) * 3 if nonlinear else PUBLISHED.get((known, model), (np.nan,) * 3)
        )
        cells.append(
            (
                {"known": known, "model": model},
                EFFECT,
                {"mean": mean, "width": width, "coverage": coverage / 100},
            )
        )
    columns: dict[str, Any] = {
        "Confounders known": "{known}",
        "Model": "{model}",
        "Mean": lambda row: f"{row['mean']:.3f} ({row['bias_mcse'] * EFFECT:.3f})",
        "RMSE": lambda row: f"{row['mse'] ** 0.5:.3f}",
        "Width": "{width:.3f}",
        "Coverage": "{coverage:.0%}",
        "Divergences": "{divergences:g}",
        "Failed": "{failed}",
    }
    if not nonlinear:
        columns["Published: mean, width, coverage"] = (
            "{published_mean:.2f}, {published_width:.3f}, {published_coverage:.0%}"
        )
    plan = StudyPlan(
        "propensity",
        "Confounders from a survey" + ", non-linear and spatial" * nonlinear,
        {"rows": rows, "nonlinear": nonlinear, "draws": check_whole("draws", draws, 20)},
        functools.partial(_replicate, rows, nonlinear, draws),
        functools.partial(tabulate, cells, medians=["width", "divergences"]),
        functools.partial(shown, columns=columns),
        [
            f"The true effect is {EFFECT}. Monte Carlo errors are in brackets; the "
            "interval's width "
            "and the divergences in a fit are medians.",
            "The paper's settings are not published in full; these match its first rows. MICE's "
            "imputations are analysed by quasi-Poisson regression and Rubin's rules.",
        ],
        batch=1,
    )
    return run_study(plan, replicates, seed, jobs, scheduler, out, progress)


def simulate(
    rng: np.random.Generator, nonlinear: bool = False, grid: tuple[int, int] = GRID
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return areas on a grid, with their true confounders and whether ``surveyed``; and their
    pairs."""
    count = grid[0] * grid[1]
    noise = rng.normal(size=(7, count))
    if nonlinear:
        fields = gaussian_filter(rng.normal(size=(4, *grid)), (0, 2, 2)).reshape(4, -1)
        noise[3:] = np.sqrt(0.3) * noise[3:] + np.sqrt(0.7) * fields / fields.std()
    shares = expit(np.sqrt(0.3) * noise[0] + np.sqrt(0.7) * noise[1:])
    c, m = (shares[:2] - 0.5).sum(axis=0), (shares[2:] - 0.5).sum(axis=0)
    x = 1 * (rng.random(count) < expit(c + 2.5 * m))
    log_risk = -0.2 + EFFECT * x + 0.2 * c + 0.6 * m + nonlinear * 0.5 * np.maximum(m, 0) ** 2
    weights = np.exp(2 * shares[0])
    surveyed = rng.choice(count, count // 2, replace=False, p=weights / weights.sum())
    areas = pd.DataFrame(shares.T, columns=["c1", "c2", *CONFOUNDERS]).assign(
        area=range(count), x=x, expected=100, observed=rng.poisson(100 * np.exp(log_risk)),
        surveyed=np.isin(range(count), surveyed),
    )  # fmt: skip
    cell = np.arange(count).reshape(grid)
    ends = {
        "area": np.append(cell[1:], cell[:, 1:]),
        "neighbour": np.append(cell[:-1], cell[:, :-1]),
    }
    return areas, pd.DataFrame(ends)


def ask(areas: pd.DataFrame, people: int, rng: np.random.Generator) -> pd.DataFrame:
    asked = areas.loc[areas.index[areas["surveyed"]].repeat(people)]
    return (asked[CONFOUNDERS] > rng.random((len(asked), 4))).astype(int).assign(area=asked["area"])


def _replicate(
    cells: list[tuple[str, str]], nonlinear: bool, draws: int, seed: np.random.SeedSequence
) -> Records:
    from tsexposure.bayes import PropensityModel, SpatialModel
    from tsexposure.bayes.sampler import Sampling

    rng = np.random.default_rng(seed)
    areas, pairs = simulate(rng, nonlinear)
    own = int(rng.integers(2**31))
    settings = Sampling(own, chains=1, warmup=400, draws=draws, progress=False)
    shared: dict[str, Any] = {
        "area": "area",
        "expected": "expected",
        "exposure": "x",
        "neighbours": pairs if nonlinear else None,
    }

    def model(known: str, **options: Any) -> PropensityModel:
        data, survey = areas, None
        if known == "half the areas":
            data = areas.assign(**areas[CONFOUNDERS].where(areas["surveyed"]))
        elif known != "everywhere":
            size = int(known.split()[0])
            data = areas.drop(columns=CONFOUNDERS)
            survey = ask(areas, size, np.random.default_rng([own, size]))
        return PropensityModel(
            FORMULA, data, survey=survey, confounders=CONFOUNDERS, **shared, **options
        )

    @functools.cache
    def first_step(known: str) -> Any:
        return model(known, method="score")._confounder_draws(settings)

    def fit(known: str, name: str) -> dict[str, Any]:
        if name == "MICE":
            levels = first_step(known)[0].mean(axis=0)
            effect, divergences = model(known)._mice(levels, np.random.default_rng(own)), np.nan
        else:
            if name in ("direct", "naive"):
                formula = " + ".join([FORMULA, *CONFOUNDERS * (name == "direct")])
                result = SpatialModel(formula, areas, **shared)._fit(settings)
            elif name == "joint":
                result = model(known)._fit(settings)
            else:
                scored = model(known, method="score", surveyed_only=name != "score")
                result = scored._fit_score(settings, *first_step(known))
            effect, divergences = result.effect(), result.divergences
        more = {} if name == "MICE" else {"divergences": divergences}
        return outcome(effect, EFFECT, width=float(np.log(effect.upper / effect.lower)), **more)

    return [
        attempt({"known": known, "model": name}, functools.partial(fit, known, name))
        for known, name in cells
    ]
