"""Bias and coverage in simulation, beyond the paper's own study.

    python benchmarks/accuracy.py corrections [REPLICATES]
    python benchmarks/accuracy.py covariances REPLICATES FILE

FILE is the Hong Kong admissions series (HKdata in the R package VGAMextra), with the columns
date, resp, rsp and temp.
"""

import functools
import sys

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import tsexposure as tx
from tsexposure.parallel.replicates import run_replicates

DAYS, EFFECT, VARIANCE, FRACTION = 1096, 0.001, 0.15, 0.2
Z = 1.959964


def autoregression(rng, coefficients, days, sd):
    denominator = np.append(1, -np.array(coefficients))
    impulse = lfilter([1], denominator, np.eye(1, 1000)[0])
    return (
        sd
        / np.linalg.norm(impulse)
        * lfilter([1], denominator, rng.normal(size=days + 1000))[1000:]
    )


def estimate(result, **labels):
    effect = result.effect(per=1)
    return labels | {"beta": effect.estimate, "se": effect.se}


def city(rng):
    """Four monitors with their own levels, AR(1) errors and gaps; f is about 0.2 for their mean."""
    data = pd.DataFrame({"date": pd.date_range("2001-01-01", periods=DAYS)})
    season = np.cos(2 * np.pi * np.arange(DAYS) / 365.25)
    signal = autoregression(rng, [0.6], DAYS, np.sqrt(VARIANCE * (1 - FRACTION)))
    data["true"] = np.exp(3.3 + 0.17 * season + signal)

    def monitor(variance, phi):
        error = autoregression(rng, [phi], DAYS, np.sqrt(variance))
        return data["true"] * np.exp(error - variance / 2)

    data["one"] = monitor(FRACTION * VARIANCE, 0)
    sites = []
    for site, level in enumerate((0.8, 0.9, 1.1, 1.2)):
        values = level * monitor(2.7 * FRACTION * VARIANCE, 0.4)
        reports = rng.random(DAYS) > 0.15
        start = rng.integers(DAYS - 120)
        reports[start : start + 120] = False
        sites.append(data[["date"]].assign(site=site, value=values)[reports])
    combined = tx.combine_monitors(pd.concat(sites))
    data["four"] = data["date"].map(combined.daily.set_index("date")["value"])
    return data, combined.error()


def corrections(seed):
    rng = np.random.default_rng(seed)
    data, measured = city(rng)
    assumed = tx.MonitorError(FRACTION)
    cases = {
        "Mean of lags 0-1": ([0.5, 0.5], "one", assumed, {"lag": tx.MeanLag(0, 1)}),
        "Cumulative, lags 0-2": ([0.5, 0.3, 0.2], "one", assumed, {"lag": tx.DistributedLag(0, 2)}),
        "Case-crossover": ([1], "one", assumed, {"strata": "month-weekday"}),
        "Four monitors, `.error()`": ([1], "four", measured, {}),
    }
    rows = []
    for case, (weights, column, error, options) in cases.items():
        data["count"] = rng.poisson(300 * np.exp(EFFECT * lfilter(weights, 1, data["true"])))
        formula = "count ~ 1" if "strata" in options else "count ~ ns(date, 12) + weekday(date)"
        fits = {"uncorrected": (column, None), "corrected": (column, error), "true": ("true", None)}
        for fit, (exposure, assumed_error) in fits.items():
            model = tx.DailyCountModel(
                formula, data, exposure=exposure, error=assumed_error, **options
            )
            rows.append(estimate(model.fit(), case=case, fit=fit))
    return rows


def report_corrections(rows):
    print(
        "| Analysis | Uncorrected bias | Corrected bias | Corrected coverage |\n|---|---|---|---|"
    )
    for case, own in rows.groupby("case", sort=False):
        beta = own.pivot(index="replicate", columns="fit", values="beta")
        bias = [100 * (beta[fit] - beta["true"]) / EFFECT for fit in ("uncorrected", "corrected")]
        corrected = own[own["fit"] == "corrected"]
        covered = (corrected["beta"] - EFFECT).abs() < Z * corrected["se"]
        cells = " | ".join(f"{each.mean():+.1f}% ({each.sem():.1f})" for each in bias)
        print(f"| {case} | {cells} | {covered.mean():.1%} |")


FORMULA = "resp ~ ns(date, 21) + ns(temp, 4) + weekday(date)"
PROCESSES = {
    "None": None,
    "AR(1), 0.5": [0.5],
    "AR(1), 0.8": [0.8],
    "AR(1), 0.95": [0.95],
    "AR(2), 1.1 and -0.35": [1.1, -0.35],
}
KINDS = ("model", "weave", "spectral")


def covariances(data, means, seed):
    rng, rows = np.random.default_rng(seed), []
    for process, coefficients in PROCESSES.items():
        latent = autoregression(rng, coefficients, len(data), 0.08) if coefficients else 0
        redrawn = data.assign(resp=rng.poisson(means * np.exp(latent)))
        result = tx.DailyCountModel(FORMULA, redrawn, exposure="rsp").fit("model")
        rows += [estimate(result.with_cov(kind), process=process, kind=kind) for kind in KINDS]
    return rows


def report_covariances(rows, truth):
    rows["covered"] = (rows["beta"] - truth).abs() < Z * rows["se"]
    print("| Latent process | `model` | `weave` | `spectral` |\n|---|---|---|---|")
    for process, own in rows.groupby("process", sort=False):
        coverage = own.groupby("kind")["covered"].mean()
        print(f"| {process} | {' | '.join(f'{coverage[kind]:.1%}' for kind in KINDS)} |")


def run(replicate, count):
    outcomes = run_replicates(replicate, count, seed=1, jobs=-1)
    errors = [each["error"] for each in outcomes if "error" in each]
    print(f"{count} replicates, {len(errors)} failed. {errors[0] if errors else ''}\n")
    return pd.DataFrame(
        row | {"replicate": index}
        for index, each in enumerate(outcomes)
        for row in each.get("rows", [])
    )


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["corrections", *count]:
            report_corrections(run(corrections, int(count[0]) if count else 2000))
        case ["covariances", count, path]:
            table = tx.read_table(path)
            real = tx.DailyCountModel(FORMULA, table, exposure="rsp").fit()
            rows = run(functools.partial(covariances, table, real.fittedvalues), int(count))
            report_covariances(rows, real.params["rsp"])
        case _:
            sys.exit(__doc__)
