"""The bias analysis's coverage, with a real site as the monitor and the others' mean as the truth.

    python benchmarks/one_monitor.py FOLDER

FOLDER has madrid.csv.gz and chicago.csv.gz, with the columns date, site, pollutant, value and temp.
More files of readings may follow it. The counts are simulated.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import tsexposure as tx

FITS = 500


def networks(folder, *downloads):
    for city in ("madrid", "chicago"):
        rows = pd.read_csv(Path(folder) / f"{city}.csv.gz", parse_dates=["date"])
        yield city, rows[rows["date"].dt.month.between(4, 10)] if city == "chicago" else rows
    for path in downloads:
        yield Path(path).stem, tx.read_monitors(path)


def covered(sites, temp, rng):
    """Whether the uncorrected interval and the bias analysis's hold the true effect."""
    site = rng.choice(sites.columns)
    others = sites.drop(columns=site)
    usual = others.mean()  # a site's gaps are filled in proportion to its usual level
    truth = others.sum(axis=1, min_count=1) / (others.notna() * usual).sum(axis=1) * usual.mean()
    beta = 0.02 / truth.std()
    mean = 100 * np.exp(beta * (truth - truth.mean()))
    data = pd.DataFrame({"x": sites[site], "temp": temp, "mean": mean}).dropna(subset=["mean"])
    data["y"] = rng.poisson(data["mean"])
    formula = "y ~ ns(date, per_year=7) + weekday(date)" + " + ns(temp, 4)" * (temp is not None)
    result = tx.DailyCountModel(formula, data, exposure="x").fit()
    return [e.lower <= np.exp(beta) <= e.upper for e in (result.effect(1), result.bias_analysis(1))]


if __name__ == "__main__":
    warnings.simplefilter("ignore", tx.TsExposureWarning)
    rng = np.random.default_rng(1)
    print("| Series | Sites | Uncorrected | Bias analysis |\n|---|---|---|---|")
    for city, rows in networks(*sys.argv[1:]):
        temp = rows.groupby("date")["temp"].first() if "temp" in rows else None
        for name, own in rows.groupby("pollutant", observed=True):
            sites = own.pivot_table("value", "date", "site", observed=True)
            plain, analysed = np.mean([covered(sites, temp, rng) for _ in range(FITS)], axis=0)
            print(f"| {city}, {name} | {sites.shape[1]} | {plain:.1%} | {analysed:.1%} |")
