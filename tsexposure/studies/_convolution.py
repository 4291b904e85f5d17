"""Wakefield and Shaddick's convolution study, on a stand-in for London's unpublished layout."""

from __future__ import annotations

import functools
import itertools
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from tsexposure.areas.distributions import Normal
from tsexposure.areas.kriging import Field
from tsexposure.areas.members import SubAreas
from tsexposure.areas.model import AreaModel
from tsexposure.areas.planning import ecological_bias
from tsexposure.core.arrays import Array
from tsexposure.errors import check_whole
from tsexposure.io.formats.source import PathLike
from tsexposure.parallel.replicates import Records
from tsexposure.studies.study import Study, StudyPlan, attempt, run_study
from tsexposure.studies.summaries import outcome, shown, tabulate

# The paper's Table 1: respiratory deaths over 65 within 1 km of each London monitor, and SO2.
LONDON: dict[str, Any] = {
    "districts": [33, 28, 84, 31, 102, 124, 16, 12, 42, 100, 99, 87, 23, 57, 42, 147],
    "cases": [18, 13, 20, 12, 46, 16, 16, 4, 53, 16, 40, 43, 24, 35, 43, 28],
    "people": [2365.0, 1847.2, 3377.6, 1494.5, 5218.9, 3808.0, 1615.9, 929.1,
               2688.7, 4138.0, 4332.5, 5497.4, 1763.4, 3015.8, 2912.2, 4260.5],
    "so2": [0.90, 2.83, 4.96, 1.64, 2.64, 4.38, 2.06, 3.80,
            2.94, 5.03, 2.44, 2.88, 2.21, 3.66, 3.14, 0.31],
}  # fmt: skip
# Its Table 2: the variance's slope, the intercept and the relative risk; then what it prints.
INFORMATION = {
    (0.1, -5, 1.2): (0.68, 1.47, 0.002),
    (0.2, -9, 2): (0.52, 2.03, 0.05),
    (0.2, -10, 3): (0.52, 2.27, 0.12),
    (0.3, -9, 2): (0.42, 2.38, 0.07),
    (0.3, -10, 3): (0.42, 2.66, 0.18),
}
RADII = (1.0, 0.5, 0.3)
MODELS: dict[tuple[str, str], tuple[float, ...]] = {  # with its one realisation at each radius
    ("individual", "known"): (0.67, 0.68, 0.64),
    ("convolution", "known"): (0.68, 0.69, 0.64),
    ("ecological", "monitor"): (0.46, 0.55, 0.63),
    ("ecological", "area mean"): (np.nan,) * 3,
    ("individual", "kriged median"): (1.04, 0.88, 0.85),
    ("convolution", "kriged median"): (1.19, 0.92, 0.85),
    ("individual", "kriged mean"): (np.nan,) * 3,
    ("convolution", "kriged mean"): (np.nan,) * 3,
}
INTERCEPT, EFFECT = -5.5, float(np.log(2))
CAP = -INTERCEPT / EFFECT  # where a person's risk reaches 1


def convolution(
    replicates: int = 500,
    *,
    seed: int = 1,
    jobs: int = 1,
    scheduler: str | None = None,
    out: PathLike | None = None,
    progress: bool | None = None,
    bootstrap: int = 0,
) -> Study:
    """Return the study of known and kriged exposures around 16 monitors, fitted by person, sub-area
    and area.

    With ``bootstrap`` replicates, the kriged convolution model at 1 km also gets its bootstrap
    interval. The other options are those of ``seattle``.
    """
    bootstrap = check_whole("bootstrap", bootstrap, 39 if bootstrap else 0)
    cells = [
        (_labels(radius, *model), EFFECT, {"estimate": published[index]})
        for (index, radius), (model, published) in itertools.product(
            enumerate(RADII), MODELS.items()
        )
    ]
    if bootstrap:
        cells.insert(
            len(MODELS), (_labels(1.0, "convolution, bootstrap", "kriged mean"), EFFECT, {})
        )
    columns = {
        "Radius": "{radius:g} km", "Model": "{model}", "Exposure": "{exposure}",
        "Median": "{median:.3f}", "SD": "{sd:.3f}", "Coverage": "{coverage:.1%}",
        "Dispersion": "{dispersion:.1f}", "Failed": "{failed}",
        "Published": "{published_estimate:.2f}",
    }  # fmt: skip
    plan = StudyPlan(
        "convolution",
        "The convolution model, with known and kriged exposures",
        {"bootstrap": bootstrap},
        functools.partial(_replicate, seed, bootstrap),
        functools.partial(tabulate, cells, medians=["dispersion"]),
        functools.partial(shown, columns=columns),
        [
            f"The true effect is {EFFECT:.3f}. The paper shows one realisation on its own "
            "layout, so "
            f"only directions compare. Exposure is capped at {CAP:.2f}, where the risk reaches 1.",
        ],
        batch=2 if bootstrap else 10,
        exact={
            "London's ecological fit": _london(),
            "Information lost by aggregation": _information(),
        },
    )
    return run_study(plan, replicates, seed, jobs, scheduler, out, progress)


def _labels(radius: float, model: str, exposure: str) -> dict[str, Any]:
    return {"radius": radius, "model": model, "exposure": exposure}


def _london() -> pd.DataFrame:
    result = AreaModel("cases ~ 1", pd.DataFrame(LONDON), population="people", exposure="so2").fit()
    return pd.DataFrame(
        [{"beta": result.params["so2"], "se": result.bse["so2"], "dispersion": result.scale}]
    )


def _information() -> pd.DataFrame:
    rows, names = [], ["between_share", "variance_ratio", "bias"]
    for (slope, intercept, ratio), published in INFORMATION.items():
        areas = pd.DataFrame({"mean": np.linspace(2, 5, 1000)}).eval(f"variance = {slope} * mean")
        found = ecological_bias(
            areas,
            exposure=Normal("mean", "variance"),
            effect=np.log(ratio),
            intercept=intercept,
            population=400,
        )
        row = {"slope": slope, "intercept": intercept, "relative_risk": ratio} | dict(
            found.iloc[0][names]
        )
        rows.append(
            row | {f"published_{n}": value for n, value in zip(names, published, strict=True)}
        )
    return pd.DataFrame(rows)


@functools.lru_cache(maxsize=1)
def _layout(seed: int) -> tuple[pd.DataFrame, pd.DataFrame, Array]:
    """Return monitors on a 30 km square, districts in 1 km discs, and the field's root at them
    all."""
    rng = np.random.default_rng(seed)
    sites = rng.uniform(0, 30, (16, 2))
    while np.sort(cdist(sites, sites))[:, 1].min() < 2:
        sites = rng.uniform(0, 30, (16, 2))
    area = np.repeat(np.arange(16), LONDON["districts"])
    distance, angle = np.sqrt(rng.random(len(area))), rng.uniform(0, 2 * np.pi, len(area))
    places = sites[area] + distance[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    people = (np.array(LONDON["people"]) / LONDON["districts"])[area]
    districts = pd.DataFrame(places, columns=["x", "y"]).assign(
        area=area, distance=distance, people=people
    )
    points = np.vstack([sites, places])
    root = 0.71 * np.linalg.cholesky(np.exp(-0.84 * cdist(points, points)))
    return pd.DataFrame(sites, columns=["x", "y"]), districts, root


def simulate(study_seed: int, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the monitors with their ``value``, and the districts with ``known`` exposure and
    cases."""
    monitors, districts, root = _layout(study_seed)
    values = np.minimum(np.exp(0.69 + root @ rng.normal(size=len(root))), CAP)
    cases = rng.poisson(districts["people"] * np.exp(INTERCEPT + EFFECT * values[16:]))
    return monitors.assign(value=values[:16]), districts.assign(known=values[16:], cases=cases)


def _replicate(study_seed: int, bootstrap: int, seed: np.random.SeedSequence) -> Records:
    rng = np.random.default_rng(seed)
    monitors, districts = simulate(study_seed, rng)
    field = Field(monitors, value="value", decay_range=(0.12, 1.15), cap=CAP)
    kriged = field.predict(districts)
    districts["kriged median"] = np.minimum(np.exp(kriged["log_mean"]), CAP)
    districts["kriged mean"] = kriged["mean"]

    def fit(radius: float, model: str, exposure: str) -> dict[str, Any]:
        near = districts[districts["distance"] <= radius]
        areas = near.groupby("area", as_index=False).agg(
            cases=("cases", "sum"), people=("people", "sum"), **{"area mean": ("known", "mean")}
        )
        areas["monitor"] = monitors["value"].to_numpy()[areas["area"]]
        given: Any = exposure
        options: dict[str, Any] = {}
        if model == "convolution, bootstrap":
            options = {
                "interval": "bootstrap",
                "replicates": bootstrap,
                "seed": int(rng.integers(2**31)),
            }
        if model.startswith("convolution"):
            given = SubAreas(near, value=field if options else exposure, population="people")
        # A Poisson draw can exceed its people, so they enter as an offset and not as a bound.
        data, area = (near, None) if model == "individual" else (areas, "area")
        result = AreaModel("cases ~ 1", data, area=area, expected="people", exposure=given)._fit()
        return outcome(result.effect(**options), EFFECT, dispersion=result.scale)

    cells = [(radius, *model) for radius in RADII for model in MODELS]
    if bootstrap:
        cells.append((1.0, "convolution, bootstrap", "kriged mean"))
    return [attempt(_labels(*cell), functools.partial(fit, *cell)) for cell in cells]
