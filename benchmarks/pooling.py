"""The second stage on real exposures: coverage of total cases, sparse places and spiky exposures.

    python benchmarks/pooling.py [cases] [corrected] [sparse] [spiky]

The exposures are real, and so are London's deaths. The other counts are simulated.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
from scipy.signal import lfilter
from timing import chicago

import tsexposure as tx
from tsexposure.errors import collected_warnings
from tsexposure.parallel.replicates import run_replicates

DATA = Path(__file__).parents[2] / "shared" / "data"
SHAPE = tx.Spline(percentiles=[10, 75, 90], degree=2)
# A curve with 1.3 times the risk in the cold and 1.25 in the heat, and how far places differ in it.
CURVE, SPREAD = np.array([-0.10, -0.25, -0.30, -0.26, -0.05]), 0.03


def table(name):
    return pd.read_csv(DATA / name, parse_dates=["date"])


def places(rng, count, spread, groups):
    """Return places with three of Chicago's years each, and their true cases against the
    minimum."""
    parts, truth, temperatures = [], 0, chicago()["temp"].to_numpy()
    of_group = rng.normal(0, spread, (groups or 1, 5)) * bool(groups)
    for place in range(count):
        start, group = 365 * rng.integers(11), place % (groups or 1)
        temp = rng.uniform(0.6, 1) * temperatures[start : start + 1095] + rng.uniform(0, 10)
        knots = np.percentile(temp, [10, 75, 90])
        basis = np.asarray(patsy.bs(temp, knots=knots, degree=2))
        risk = basis @ (CURVE + of_group[group] + rng.normal(0, spread, 5))
        searched = (temp >= np.percentile(temp, 1)) & (temp <= np.percentile(temp, 99))
        risk -= risk[searched].min()
        mean = rng.uniform(10, 100) * np.exp(risk)
        truth += mean @ (1 - np.exp(-risk))
        own = {"date": range(1095), "temp": temp, "y": rng.poisson(mean)}
        parts.append(pd.DataFrame(own).assign(place=place, group=group))
    return pd.concat(parts), truth


def total_cases(count, spread, groups, seed):
    data, truth = places(np.random.default_rng(seed), count, spread, groups)
    model = {"by": "place", "exposure": "temp", "shape": SHAPE, "cov_type": "model"}
    within = data.groupby("place")["group"].first() if groups else None
    with collected_warnings() as told:
        pooled = tx.pool(tx.fit_many("y ~ ns(date, 6)", data, **model), within=within)
    found = pooled.attributable(draws=1000)
    covered = found.cases_lower < truth < found.cases_upper
    return [{"bias": found.cases / truth - 1, "covered": bool(covered), "warned": bool(told)}]


def measured_cases(calibrate, seed):
    """Each place has some of Madrid's years: two sites are its monitors, and the rest its truth."""
    rng, parts, errors, truth = np.random.default_rng(seed), [], {}, 0
    wide = table("networks/madrid.csv.gz").query("pollutant == 'no2'")
    wide = wide.pivot(index="date", columns="site", values="value")
    for place in range(30):
        start = rng.integers(len(wide) - 730)
        own = wide.iloc[start : start + 730].dropna(axis=1, thresh=650)
        sites = rng.permutation(own.columns)
        readings = own[sites[:2]].reset_index().melt("date").dropna()
        city, true = tx.combine_monitors(readings, scale="additive"), own[sites[2:]].mean(axis=1)
        slope, true = rng.normal(0.002, 0.0003), true.dropna()
        mean = 100 * np.exp(slope * true)
        truth += mean @ (1 - np.exp(-slope * (true - 20).clip(0)))
        days = pd.DataFrame({"date": true.index, "y": rng.poisson(mean), "place": place})
        parts.append(tx.join_readings(days, city, name="no2"))
        errors[place] = city.error(calibrate=True) if calibrate else None
    model = {"by": "place", "exposure": "no2", "error": errors, "cov_type": "model"}
    with collected_warnings():
        fits = tx.fit_many("y ~ ns(date, per_year=7) + weekday(date)", pd.concat(parts), **model)
    with collected_warnings() as told:
        found = tx.pool(fits).attributable(20, draws=1000)
    covered = found.cases_lower < truth < found.cases_upper
    return [{"bias": found.cases / truth - 1, "covered": bool(covered), "warned": bool(told)}]


def placebo(seed):
    data, model = (
        table("stacked/london_areas.csv.gz"),
        {"exposure": "pm10", "strata": "month-weekday"},
    )
    pm10 = table("networks/madrid.csv.gz").query("pollutant == 'pm10'").groupby("date")["value"]
    pm10 = pm10.mean().to_numpy()
    starts = np.random.default_rng(seed).integers(0, len(pm10) - 92, len(data) // 92)
    data = data.assign(pm10=np.concatenate([pm10[start : start + 92] for start in starts]))
    warnings.simplefilter("ignore", tx.TsExposureWarning)
    fits = tx.fit_many("deaths ~ 1", data, by="msoa", **model)
    effects = {
        "own estimates": tx.pool([each.effect() for each in fits.values()]).effect(),
        "pooled": tx.pool(fits).effect(),
        "one stage": tx.DailyCountModel("deaths ~ 1", data, series="msoa", **model).fit().effect(),
    }
    return [{name: each.percent for name, each in effects.items()}]


def heterogeneity(kind, correlation, seed):
    rng, data = np.random.default_rng(seed), table("stacked/california_smoke.csv.gz")
    means = data.groupby("county")["resp"].transform("mean").to_numpy()
    if correlation:  # with as much variance again as the counts' own
        noise = lfilter(
            [np.sqrt(1 - correlation**2)], [1, -correlation], rng.normal(size=len(data))
        )
        means = means * np.exp(noise / np.sqrt(means) - 0.5 / means)
    data = data.assign(y=rng.poisson(means))
    formula, model = "y ~ ns(tmax, 3)", {"exposure": "smoke", "strata": "month-weekday"}
    if kind == "temperature":
        formula, model = "y ~ ns(date, 4)", {"exposure": "tmax", "shape": SHAPE}
    found = {}
    for cov_type in ("weave", "spectral"):
        with collected_warnings():
            pooled = tx.pool(tx.fit_many(formula, data, by="county", cov_type=cov_type, **model))
        found[f"{cov_type} rejects"] = bool(pooled.q_pvalue < 0.05)
        found[f"{cov_type} warns"] = bool(pooled.warnings)
    return [found]


def show(name, replicate, replicates):
    outcomes = run_replicates(replicate, replicates, seed=1, jobs=-1)
    rows = pd.DataFrame(row for each in outcomes for row in each.get("rows", []))
    means = ", ".join(
        f"{column} {own.mean():.4f} ({own.sem():.4f})" for column, own in rows.items()
    )
    failures = [each["error"] for each in outcomes if "error" in each]
    print(f"{name}, {len(rows)} of {replicates} replicates: {means}", *failures[:1], flush=True)


STUDIES = {
    "cases": [
        ("60 places", partial(total_cases, 60, SPREAD, 0), 500),
        ("60 nearly alike", partial(total_cases, 60, SPREAD / 10, 0), 200),
        ("60 in 12 groups", partial(total_cases, 60, SPREAD, 12), 200),
        ("10 places", partial(total_cases, 10, SPREAD, 0), 500),
    ],
    "corrected": [
        ("Two sites, uncorrected", partial(measured_cases, False), 100),
        ("Two sites, calibrated", partial(measured_cases, True), 100),
    ],
    "sparse": [("Percent change for a placebo", placebo, 20)],
    "spiky": [
        ("Smoke", partial(heterogeneity, "smoke", 0), 200),
        ("Smoke, AR(1)", partial(heterogeneity, "smoke", 0.6), 100),
        ("A curve of temperature", partial(heterogeneity, "temperature", 0), 100),
    ],
}

if __name__ == "__main__":
    for part in sys.argv[1:] or STUDIES:
        for study in STUDIES[part]:
            show(*study)
