"""Assigning, joining and the corrected fit, against the uncorrected fit alone, on simulated data.

    python benchmarks/network_speed.py

Each row has a process of its own, whose peak memory includes its table of counts.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.spatial.distance import cdist
from stacked import AREAS, areas
from timing import medians

import tsexposure as tx

# Monitors, places, days, the rule and the formula.
ROWS = {
    "50 monitors, 1,000 areas, 3,650 days, kriging": (50, 1000, 3650, "kriging", AREAS),
    "The same, the nearest monitor": (50, 1000, 3650, "nearest", AREAS),
    "The same, kriging and no confounders": (50, 1000, 3650, "kriging", "y ~ 1"),
    "A tenth of the areas": (50, 100, 3650, "kriging", AREAS),
    "A tenth of the days": (50, 1000, 365, "kriging", AREAS),
    "500 monitors": (500, 1000, 3650, "kriging", AREAS),
    "50 monitors, 200,000 patients' own places": (50, 200_000, 3650, "kriging", "case ~ 1"),
}


def network(count, days, rng):
    """Return the readings, of which a tenth are missing, and the sites."""
    sites = pd.DataFrame(rng.uniform(0, 300, (count, 2)), columns=["x", "y"])
    root = np.linalg.cholesky(
        0.5 + 0.45 * np.exp(-cdist(sites, sites) / 100) + 0.05 * np.eye(count)
    )
    values = 30 + 8 * lfilter([0.8], [1, -0.6], root @ rng.normal(size=(count, days)))
    dates, names = (
        np.tile(pd.date_range("2010", periods=days), count),
        np.repeat(range(count), days),
    )
    readings = pd.DataFrame({"date": dates, "site": names, "value": values.ravel()})
    return readings.sample(frac=0.9, random_state=0), sites.assign(site=range(count))


def child(monitors, count, days, rule, formula):
    rng, patients = np.random.default_rng(0), formula.startswith("case")
    readings, sites = network(monitors, days, rng)
    places = pd.DataFrame(rng.uniform(0, 300, (count, 2)), columns=["x", "y"])
    places["area"] = [f"A{each:05}" for each in range(count)]
    if patients:
        dates = rng.choice(pd.date_range("2010", periods=days), count)
        counts, design = tx.matched_days(places[["area"]].assign(date=dates)), {"series": "set"}
    else:
        counts = areas(count, days, 2).drop(columns="pm")
        design = {"series": "area", "strata": "month-weekday"}

    def fit(data, error):
        own = {"exposure": "pm", "lag": tx.DistributedLag(0, 2), "error": error}
        return tx.DailyCountModel(formula, data, **own, **design).fit().effect()

    def joined():
        assigned = tx.assign_monitors(readings, sites, places, method=rule)
        return tx.join_readings(counts, assigned, name="pm", lag=2), assigned.error()

    fit(*joined())
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    data = joined()[0]
    plain, whole = medians(lambda: fit(data, None), lambda: fit(*joined()), rounds=3)
    print(f"{plain:.2f} s | {whole:.2f} s | {whole / plain:.2f} | {peak:,.0f} MB |")


if __name__ == "__main__":
    if sys.argv[1:]:
        child(*ROWS[sys.argv[1]])
    else:
        print("| Work | Uncorrected fit | All three | Ratio | Peak memory |\n|---|---|---|---|---|")
        for name in ROWS:
            print(f"| {name} | ", end="", flush=True)
            subprocess.run([sys.executable, __file__, name], check=True)
