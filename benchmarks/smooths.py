"""Smooths and the negative binomial, with real pollutants as the truth and simulated counts.

python benchmarks/smooths.py [correction] [stress] [theta] [trend] [sites]
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from pooling import show, table
from scipy.signal import lfilter
from timing import chicago

import tsexposure as tx

SMOOTH = 'y ~ weekday(date) + s(date, k=30, bs="cr") + s(temp, bs="cr")'
BETA, THETA, NB = 0.002, 50, "negative-binomial"


def counts(rng, mean, family, correlation=0):
    if correlation:
        noise = lfilter(
            [np.sqrt(1 - correlation**2)], [1, -correlation], rng.normal(size=len(mean))
        )
        mean = mean * np.exp(0.07 * noise)
    return rng.poisson(rng.gamma(THETA, mean / THETA) if family == NB else mean)


def effects(data, model, truth, errors):
    """Return each fit's slope over that of the fit to the truth, and whether it covers BETA."""
    exact = tx.DailyCountModel(data=data.assign(x=truth), exposure="x", **model).fit().effect(1)
    found = {"truth covers": bool(exact.lower < np.exp(BETA) < exact.upper)}
    noisy = tx.DailyCountModel(data=data, exposure="x", **model)
    for name, error in errors.items():
        effect = noisy.with_error(error).fit().effect(1)
        found[f"{name} bias"] = (effect.estimate - exact.estimate) / BETA
        found[f"{name} covers"] = bool(effect.lower < np.exp(BETA) < effect.upper)
    return [found]


def corrected(pollutant, lag, family, seed, formula=SMOOTH, strata=None, correlation=0):
    warnings.simplefilter("ignore", tx.TsExposureWarning)
    rng, data = np.random.default_rng(seed), table("series/hong_kong_admissions.csv")
    model = {"formula": formula, "strata": strata, "lag": lag, "family": family}
    real = data.assign(y=data["resp"], x=data[pollutant])
    base = tx.DailyCountModel(formula, real, exposure="x", strata=strata)
    fit = base.with_error(tx.MonitorError(1e-6, scale="additive")).fit("model")
    baseline = fit.fittedvalues / np.exp(fit.params["x"] * real["x"])
    levels = real["x"].rolling(len(lag.lags), min_periods=1).mean()
    variance = fit.exposure_model.residual_variance / 4  # a fraction of 0.2
    data = real.assign(
        y=counts(rng, (baseline * np.exp(BETA * levels)).to_numpy(), family, correlation),
        x=real["x"] + rng.normal(0, np.sqrt(variance), len(real)),
    )
    errors = {
        name: tx.MonitorError(variance=variance, scale="additive", calibrate=name == "calibrated")
        for name in ("additive", "calibrated")
    }
    return effects(data, model, real["x"], {"uncorrected": 0} | errors)


def real_sites(family, seed):
    """Two of Madrid's sites are the monitors of NO2, and the mean of the others is the truth."""
    warnings.simplefilter("ignore", tx.TsExposureWarning)
    rng, wide = np.random.default_rng(seed), table("networks/madrid.csv.gz")
    wide = wide.query("pollutant == 'no2'").pivot(index="date", columns="site", values="value")
    sites = rng.permutation(wide.dropna(axis=1, thresh=int(0.9 * len(wide))).columns)
    usual = wide[sites].mean()
    level = wide[sites] / usual * usual.mean()  # sites differ in level, which is no daily error
    city = tx.combine_monitors(
        level[sites[:2]].reset_index().melt("date").dropna(), scale="additive"
    )
    truth = level[sites[2:]].mean(axis=1).dropna()
    season = 0.15 * np.cos(2 * np.pi * truth.index.day_of_year.to_numpy() / 365)
    mean = 100 * np.exp(season + BETA * truth.to_numpy())
    data = pd.DataFrame(
        {"date": truth.index, "y": counts(rng, mean, family), "truth": truth.values}
    )
    data = tx.join_readings(data, city, name="x").dropna()
    k = 7 * len(data) // 365
    model = {"formula": f'y ~ weekday(date) + s(date, k={k}, bs="cr")', "family": family}
    return effects(data, model, data["truth"], {"calibrated": city.error(calibrate=True)})


def theta(areas, mean, true, seed):
    warnings.simplefilter("ignore", tx.TsExposureWarning)
    rng, real = np.random.default_rng(seed), table("series/hong_kong_admissions.csv")
    data = pd.concat(real.assign(area=area) for area in range(areas))
    data["x"] = data["rsp"] + rng.normal(0, 10, len(data))
    level = mean * np.exp(BETA * (data["x"] - 50) + 0.1 * np.cos(data["date"].dt.month / 2))
    data["y"] = rng.poisson(rng.gamma(true, level / true))
    model = {"exposure": "x", "strata": "month-weekday", "series": "area" if areas > 1 else None}
    result = tx.DailyCountModel("y ~ 1", data, family=NB, **model).fit("model")
    effect = result.effect(1)
    covers = bool(effect.lower < np.exp(BETA) < effect.upper)
    return [{"1/theta over the truth's": true / result.theta, "covers": covers}]


def trend(days, seed):
    """Chicago's PM10 has no effect, but the counts' trend has a ripple that follows PM10's own,
    averaged over so many days."""
    warnings.simplefilter("ignore", tx.TsExposureWarning)
    rng, data = np.random.default_rng(seed), chicago().dropna(subset="pm10")
    slow = data["pm10"].rolling(days, center=True, min_periods=1, win_type="triang").mean()
    ripple = slow - slow.rolling(4 * days - 3, center=True, min_periods=1).mean()
    season = 0.1 * np.cos(2 * np.pi * data["date"].dt.day_of_year / 365)
    data["y"] = rng.poisson(115 * np.exp(season + 0.01 * ripple / ripple.std()))
    formula = 'y ~ s(date, k=169, bs="cr"{})'
    chosen, fixed = (
        tx.DailyCountModel(formula.format(more), data, exposure="pm10").fit()
        for more in ("", ", fx=TRUE")
    )
    noted = any("trend unpenalised" in note for note in chosen.notes)
    rejects = [bool(each.effect().pvalue < 0.05) for each in (chosen, fixed)]
    followed = rejects[noted]
    return [
        dict(zip(("chosen", "fx", "noted", "advice"), (*rejects, noted, followed), strict=True))
    ]


SAME_DAY, TWO_DAYS = tx.MeanLag(0, 0), tx.MeanLag(0, 1)
FAMILIES, IN_STRATA = ("quasi-poisson", NB), {"formula": "y ~ s(temp)", "strata": "month-weekday"}
STRESSES = {
    "free lags 0-3": (tx.DistributedLag(0, 3), {}),
    "strata": (TWO_DAYS, IN_STRATA),
    "autocorrelated counts": (TWO_DAYS, {"correlation": 0.6}),
}
STUDIES = {
    "correction": [
        (f"{pollutant}, {lag}, {family}", partial(corrected, pollutant, lag, family), 1000)
        for pollutant in ("rsp", "o3")
        for lag in (SAME_DAY, TWO_DAYS)
        for family in FAMILIES
    ],
    "stress": [
        (f"o3, {name}, {family}", partial(corrected, "o3", lag, family, **options), 400)
        for name, (lag, options) in STRESSES.items()
        for family in FAMILIES
    ],
    "theta": [
        (f"{areas} by {mean} a day, theta {true}", partial(theta, areas, mean, true), replicates)
        for areas, mean, true, replicates in (
            (1, 100, 50, 400), (1, 5, 5, 400), (20, 5, 5, 100), (20, 1, 2, 100), (50, 0.2, 1, 50)
        )
    ],
    "trend": [(f"No effect, {days} days", partial(trend, days), 400) for days in (91, 61, 31)],
    "sites": [(f"Two sites, {family}", partial(real_sites, family), 200) for family in FAMILIES],
}  # fmt: skip

if __name__ == "__main__":
    for part in sys.argv[1:] or STUDIES:
        for study in STUDIES[part]:
            show(*study)
