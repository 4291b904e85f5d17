"""Coverage and bias for many series, with a real network's sites as the areas' true exposure.

    python benchmarks/stacked_accuracy.py FILE [REPLICATES]

FILE has the columns date, site and value. The counts and the readings' errors are simulated.
"""

import functools
import sys
import warnings

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import tsexposure as tx
from tsexposure.parallel.replicates import run_replicates

EVENTS, EFFECT = 5, 0.02  # an area-day, and for one SD
SHOCKS, STRONG = 0.03, 0.1  # their SD on the log scale
LAGS = {
    "lag 0": 0,
    "the mean of lags 0-1": tx.MeanLag(0, 1),
    "free lags 0-2": tx.DistributedLag(0, 2),
}


def persistent(rng, phi, shape):
    return lfilter(
        [np.sqrt(1 - phi**2)], [1, -phi], rng.normal(size=(50 + shape[0], *shape[1:])), 0
    )[50:]


def fit(sites, counts, readings, **options):
    data = pd.DataFrame({"y": counts.ravel(), "x": readings.ravel()})
    data["date"] = np.repeat(sites.index, sites.shape[1])
    data["area"] = np.tile(sites.columns, len(sites))
    options = {"strata": "month-weekday", "formula": "y ~ 1"} | options
    return tx.DailyCountModel(data=data, exposure="x", series="area", **options).fit()


def row(name, result, beta):
    effect, plain = result.effect(1), result.with_cov("model").effect(1)
    covered = [bool(each.lower < np.exp(beta) < each.upper) for each in (effect, plain)]
    return {
        "name": name,
        "bias": effect.estimate / beta - 1,
        "default": covered[0],
        "model": covered[1],
    }


def replicate(sites, seed):
    warnings.simplefilter("ignore", tx.TsExposureWarning)
    rng, rows = np.random.default_rng(seed), []
    beta = EFFECT / sites.stack().std()

    def drawn(exposure, shocks):
        log_risk = beta * exposure + shocks * persistent(rng, 0.7, (len(exposure), 1))
        return np.where(
            np.isnan(log_risk), np.nan, rng.poisson(EVENTS * np.exp(np.nan_to_num(log_risk)))
        )

    first = rng.integers(len(months := sites.index.to_period("M").unique()) - 2)
    short = sites[sites.index.to_period("M").isin(months[first : first + 3])]
    trend = {"strata": None, "formula": "y ~ ns(date, per_year=7) + weekday(date)"}
    for name, own, shocks, options in (
        ("No shared shocks", sites, 0, {}),
        ("Shared shocks", sites, SHOCKS, {}),
        ("Shared shocks, three months", short, SHOCKS, {}),
        ("Shared shocks, a trend and no strata", sites, SHOCKS, trend),
    ):
        rows.append(row(name, fit(own, drawn(own.values, shocks), own.values, **options), beta))

    within = sites - sites.groupby([sites.index.to_period("M"), sites.index.day_of_week]).transform(
        "mean"
    )
    variance = within.stack().var() / 3
    error = tx.MonitorError(variance=variance, autocorrelation=0.3, scale="additive")
    readings = sites.values + np.sqrt(variance) * persistent(rng, 0.3, sites.shape)
    for words, lag in LAGS.items():
        exposure = np.mean([sites.shift(k).values for k in getattr(lag, "lags", [0])], axis=0)
        counts, exact = drawn(exposure, SHOCKS), EVENTS * np.exp(beta * exposure)
        for kind, given in (("uncorrected", None), ("corrected", error)):
            found = row(
                f"Error, {words}, {kind}", fit(sites, counts, readings, lag=lag, error=given), beta
            )
            without_noise = fit(sites, exact, readings, lag=lag, error=given).effect(1).estimate
            rows.append(found | {"bias": without_noise / beta - 1})
    for name, own in (("Strong shocks", sites), ("Strong shocks, three months", short)):
        rows.append(row(name, fit(own, drawn(own.values, STRONG), own.values), beta))
    return rows


if __name__ == "__main__":
    table = pd.read_csv(sys.argv[1], parse_dates=["date"]).pivot_table("value", "date", "site")
    table = table.asfreq("D").loc[:, lambda own: own.notna().mean() > 0.9]
    count = int(sys.argv[2]) if sys.argv[2:] else 1000
    outcomes = run_replicates(functools.partial(replicate, table), count, seed=1, jobs=-1)
    found = pd.DataFrame(each for outcome in outcomes for each in outcome.get("rows", []))
    failed = sum("error" in each for each in outcomes)
    print(f"{table.shape[1]} areas, {len(table):,} days; {failed} of {count} replicates failed.\n")
    print("| Design | Bias | Default interval | Quasi-Poisson interval |\n|---|---|---|---|")
    for name, own in found.groupby("name", sort=False):
        bias = f"{own['bias'].mean():+.1%} ({100 * own['bias'].sem():.1f})"
        print(f"| {name} | {bias} | {own['default'].mean():.1%} | {own['model'].mean():.1%} |")
