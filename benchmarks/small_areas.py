"""The Bayesian models at full size, and their accuracy. All data are simulated.

    python benchmarks/small_areas.py london | large
    python benchmarks/small_areas.py berkson | logit | survey [REPLICATES]

Each runs in a process of its own, so that compiling is part of its time and memory.
"""

import resource
import sys
import time
from functools import partial

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter
from scipy.special import expit, softmax

import tsexposure as tx
from tsexposure import bayes
from tsexposure.bayes.sampler import Sampling
from tsexposure.parallel.replicates import run_replicates
from tsexposure.studies import _convolution, _non_rare, _propensity


def region(rng, grid, count):
    """Areas on a grid, their pairs, and a BYM-like effect."""
    areas, pairs = _propensity.simulate(rng, grid=grid)
    smooth = gaussian_filter(rng.normal(size=grid), 2).ravel()
    effect = 0.12 * smooth / smooth.std() + rng.normal(0, 0.08, len(areas))
    return areas[["area", "c1", "c2"]][:count], pairs[pairs.max(axis=1) < count], effect[:count]


def report(name, model):
    start = time.perf_counter()
    result = model.fit(seed=1)
    seconds, own = time.perf_counter() - start, result.diagnostics.loc["x"]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(
        f"| {name} | {seconds:.0f} s | {peak:,.0f} MB | {own['mean']:.3f} ({own['sd']:.3f}) "
        f"| {own['ess']:,.0f} | {result.diagnostics['r_hat'].max():.3f} | {result.divergences} |"
    )
    print(*result.warnings, file=sys.stderr)


def london():
    rng = np.random.default_rng(1)
    areas, pairs, effect = region(rng, (26, 30), 757)
    links = (
        rng.normal(-0.5, 0.5, 12)
        + 0.3 * rng.normal(size=(757, 1))
        + 0.4 * rng.normal(size=(757, 12))
    )
    shares, names = expit(links), [f"m{q}" for q in range(12)]
    m = (shares - shares.mean(axis=0)).sum(axis=1)
    x = rng.binomial(1, expit(m + areas["c1"] - 0.5))
    counts = rng.poisson(70 * np.exp(0.1 * x + 0.2 * (areas["c1"] - 0.5) + 0.2 * m + effect))
    asked = rng.choice(rng.choice(757, 659, replace=False), 11_364)
    survey = pd.DataFrame(rng.binomial(1, shares[asked]), columns=names).assign(area=asked)
    model = bayes.PropensityModel(
        "observed ~ c1 + c2", areas.assign(x=x, observed=counts, expected=70), area="area",
        expected="expected", exposure="x", survey=survey, confounders=names, neighbours=pairs,
    )  # fmt: skip
    report("Joint: 757 areas, 11,364 people, 12 confounders", model)


def large():
    rng = np.random.default_rng(1)
    areas, pairs, effect = region(rng, (70, 100), 7000)
    x = rng.normal(size=7000)
    areas = areas.assign(x=x, expected=30, observed=rng.poisson(30 * np.exp(0.1 * x + effect)))
    model = bayes.SpatialModel(
        "observed ~ c1", areas, area="area", expected="expected", exposure="x", neighbours=pairs
    )
    report("Spatial: 7,000 areas", model)


def berkson_replicate(seed):
    rng = np.random.default_rng(seed)
    monitors, districts = _convolution.simulate(1, rng)
    near = districts[districts["distance"] <= 0.5]
    areas = near.groupby("area", as_index=False)[["cases", "people"]].sum()
    field = tx.Field(monitors, value="value", decay_range=(0.12, 1.15), cap=_convolution.CAP)
    rows = []
    for name, value, error in (
        ("Known", "known", False),
        ("Kriged, taken as true", field, False),
        ("Kriged, Berkson error", field, True),
    ):
        exposure = tx.SubAreas(near, value=value, population="people")
        model = bayes.SpatialModel(
            "cases ~ 1",
            areas,
            area="area",
            expected="people",
            exposure=exposure,
            kriging_error=error,
        )
        rows.append(short_fit(name, model, np.log(2), rng))
    return rows


def logit_replicate(seed):
    """The non-rare study's normal exposure at an odds ratio of 1.5, with BYM-like effects."""
    rng = np.random.default_rng(seed)
    areas, pairs, effect = region(rng, (10, 10), 100)
    order = rng.permutation(100)
    areas = areas.assign(mean=_non_rare.MEANS[order], variance=_non_rare.VARIANCES[order], n=400)
    x = rng.normal(areas["mean"], np.sqrt(areas["variance"]), (400, 100))
    areas["cases"] = np.sum(rng.random(x.shape) < expit(-11 + np.log(1.5) * x + 2 * effect), axis=0)
    common = {"area": "area", "population": "n", "link": "logit"}
    normal = tx.Normal("mean", "variance")
    plain = tx.AreaModel("cases ~ 1", areas, exposure=normal, **common).fit("unscaled").effect()
    rows = [row("Normal within areas, binomial without area effects", plain, np.log(1.5), 0)]
    for name, exposure in (
        ("Spatial, the mean alone", "mean"),
        ("Spatial, normal within areas", normal),
    ):
        model = bayes.SpatialModel(
            "cases ~ 1", areas, exposure=exposure, neighbours=pairs, **common
        )
        rows.append(short_fit(name, model, np.log(1.5), rng))
    return rows


def survey_replicate(seed):
    """Smoking has three categories. In exposed areas the survey reaches half as many smokers."""
    rng = np.random.default_rng(seed)
    shares = softmax(rng.normal([0, -0.5, -0.7], [0, 0.5, 0.6], (200, 3)), axis=1)
    x = rng.binomial(1, expit(6 * (shares[:, 2] - 0.25)))
    counts = rng.poisson(100 * np.exp(0.5 * x + shares @ [0, 0.5, 1.5] - 0.7))
    areas = pd.DataFrame({"area": range(200), "x": x, "expected": 100, "observed": counts})
    chance = np.where(x[:, None] == 1, [1, 1, 0.5], 1)
    reached = np.cumsum(shares * chance, axis=1)
    area = np.repeat(rng.choice(200, 120, replace=False), 40)
    answer = np.sum(rng.random((len(area), 1)) * reached[area, 2:] > reached[area], axis=1)
    people = pd.DataFrame({"area": area, "weight": 1 / chance[area, answer]})
    people["smoking"] = np.array(["never", "former", "current"])[answer]
    rows = []
    for name, weights in (("Unweighted", None), ("Weighted", "weight")):
        model = bayes.PropensityModel(
            "observed ~ 1", areas, area="area", expected="expected", exposure="x", survey=people,
            confounders="smoking", weights=weights,
        )  # fmt: skip
        rows.append(short_fit(name, model, 0.5, rng))
    return rows


def short_fit(name, model, truth, rng):
    seed = int(rng.integers(2**31))
    result = model._fit(Sampling(seed, 1, 400, 500, model._target_accept(), progress=False))
    return row(name, result.effect(), truth, result.divergences)


def row(name, effect, truth, divergences):
    covered = bool(effect.lower < np.exp(truth) < effect.upper)
    return {"name": name, "beta": effect.estimate, "covered": covered, "divergences": divergences}


def accuracy(replicate, replicates=200):
    outcomes = run_replicates(replicate, int(replicates), seed=1, jobs=-1)
    rows = pd.DataFrame(row for each in outcomes for row in each.get("rows", []))
    print(f"{sum('error' in each for each in outcomes)} of {replicates} replicates failed.\n")
    print("| Model | Mean | SD | Coverage | Fits with a divergence |\n|---|---|---|---|---|")
    for name, own in rows.groupby("name", sort=False):
        print(
            f"| {name} | {own['beta'].mean():.3f} | {own['beta'].std():.3f} "
            f"| {own['covered'].mean():.0%} | {(own['divergences'] > 0).mean():.0%} |"
        )


if __name__ == "__main__":
    parts = {
        "london": london,
        "large": large,
        "berkson": partial(accuracy, berkson_replicate),
        "logit": partial(accuracy, logit_replicate),
        "survey": partial(accuracy, survey_replicate),
    }
    if sys.argv[1:2] not in ([name] for name in parts):
        sys.exit(__doc__)
    parts[sys.argv[1]](*sys.argv[2:])
