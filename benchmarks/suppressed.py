"""Bias and coverage with suppressed counts, and with strata within areas.

    python benchmarks/suppressed.py [REPLICATES]

The counts are simulated, but for the last table, which hides Chicago's own.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from timing import chicago

import tsexposure as tx
from tsexposure.parallel.replicates import run_replicates

DAILY = "y ~ ns(date, per_year=7) + weekday(date)"


def hide(counts, below=5):
    return np.where(counts < below, f"<{below}", np.asarray(counts).astype(str))


def counts_with(rng, mean, dispersion):
    if dispersion > 1:
        mean = rng.gamma(mean / (dispersion - 1), dispersion - 1)
    return rng.poisson(mean)


def row(name, result, truth, counts=(), below=5):
    effect = result.effect(per=1)
    return {
        "name": name,
        "bias": effect.estimate / truth - 1,
        "covered": bool(effect.lower < np.exp(truth) < effect.upper),
        "hidden": float(np.mean(np.asarray(counts) < below)) if len(counts) else 0.0,
    }


def areas(rng):
    data = pd.DataFrame({"x": rng.uniform(10, 40, 300), "people": rng.integers(3000, 9000, 300)})
    for dispersion in (1, 2):
        y = counts_with(rng, data["people"] * np.exp(-7.5 + 0.03 * data["x"]), dispersion)
        ways = {"censored": hide(y), "left out": np.where(y < 5, np.nan, y)}
        for way, shown in ways.items():
            model = tx.AreaModel("y ~ 1", data.assign(y=shown), exposure="x", population="people")
            yield row(f"300 areas, dispersion {dispersion}, {way}", model.fit(), 0.03, y)


def days(rng):
    data = tx.simulate_series(1461, correlation="ar", seed=int(rng.integers(2**31)))
    season = 0.2 * np.cos(np.arange(len(data)) / 58.1)
    y = rng.poisson(6.4 * np.exp(season + 0.01 * (data["true_pm10"] - data["true_pm10"].mean())))
    # The simulator's fraction is of the variance that its weather leaves, which no model here has.
    error = tx.MonitorError(variance=0.1 * 0.11, calibrate=True)
    designs = {
        "": (DAILY, {"exposure": "true_pm10"}),
        ", case-crossover": ("y ~ 1", {"exposure": "true_pm10", "strata": "month-weekday"}),
        ", calibrated": (
            DAILY,
            {"exposure": "pm10", "error": error},
        ),
    }
    for name, (formula, options) in designs.items():
        for way, shown, small in (("all counts", y, ()), ("censored", hide(y), y)):
            model = tx.DailyCountModel(formula, data.assign(y=shown), **options)
            yield row(f"1,461 days{name}, {way}", model.fit(), 0.01, small)


def mostly_hidden(rng):
    x = tx.simulate_series(1461, correlation="ar", seed=int(rng.integers(2**31)))
    season = 0.2 * np.cos(np.arange(len(x)) / 58.1)
    y = rng.poisson(9 * np.exp(season + 0.01 * (x["true_pm10"] - x["true_pm10"].mean())))
    data = x.assign(y=hide(y, 10))
    for name, formula, strata in (("strata", "y ~ 1", "month-weekday"), ("a trend", DAILY, None)):
        model = tx.DailyCountModel(formula, data, exposure="true_pm10", strata=strata)
        yield row(f"Under 10 hidden, with {name}", model.fit(), 0.01, y, 10)


def strata(rng):
    data = pd.DataFrame({"area": np.repeat(range(100), 16), "age": np.tile(range(16), 100)})
    x, own = rng.uniform(10, 30, 100)[data["area"]], rng.normal(0, 0.15, 100)[data["area"]]
    y = rng.poisson(5000 * np.exp(-8 + 0.15 * data["age"] + 0.02 * x + own))
    data = data.assign(x=x, y=y, people=5000)
    model = tx.AreaModel(
        "y ~ 1", data, exposure="x", area="area", population="people", strata="age"
    )
    result = model.fit()
    yield row("100 areas by 16 ages, default", result, 0.02)
    yield row("100 areas by 16 ages, `model`", result.with_cov("model"), 0.02)


def replicate(seed):
    warnings.simplefilter("ignore", tx.TsExposureWarning)
    rng = np.random.default_rng(seed)
    return [*areas(rng), *days(rng), *strata(rng), *mostly_hidden(rng)]


def real():
    data = chicago()
    print(
        "\n| Chicago's deaths | Hidden | All counts | Censored | Left out |\n|---|---|---|---|---|"
    )
    for count, exposure in (("resp", "temp"), ("cvd", "temp"), ("death", "pm10")):
        below = int(data[count].quantile(0.25)) + 1
        small = data[count] < below
        cells = []
        for y in (data[count], hide(data[count], below), data[count].mask(small)):
            effect = (
                tx.DailyCountModel(DAILY, data.assign(y=y), exposure=exposure).fit().effect(1000)
            )
            cells.append(f"{effect.estimate:.2f} ({effect.se:.2f})")
        print(f"| {count} on {exposure} | {small.mean():.0%} | {' | '.join(cells)} |")


if __name__ == "__main__":
    replicates = int(sys.argv[1]) if sys.argv[1:] else 1000
    outcomes = run_replicates(replicate, replicates, seed=1, jobs=-1)
    rows = pd.DataFrame(row for each in outcomes for row in each.get("rows", []))
    print(f"{sum('error' in each for each in outcomes)} of {replicates} replicates failed.\n")
    print("| Design | Suppressed | Bias | Coverage |\n|---|---|---|---|")
    for name, own in rows.groupby("name", sort=False):
        bias = f"{own['bias'].mean():+.1%} ({100 * own['bias'].sem():.1f})"
        print(f"| {name} | {own['hidden'].mean():.0%} | {bias} | {own['covered'].mean():.1%} |")
    warnings.simplefilter("ignore", tx.TsExposureWarning)
    real()
