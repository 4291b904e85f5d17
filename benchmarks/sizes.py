"""How often the tests of many degrees of freedom reject a true null, on simulated counts.

python benchmarks/sizes.py [REPLICATES]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import tsexposure as tx
from tsexposure.parallel.replicates import run_replicates

TERMS = "~ ns(date, per_year=7) + weekday(date)"


def autoregression(rng, days, sd):
    return lfilter([1], [1, -0.6], rng.normal(0, sd, days))


def pvalues(rng, noise):
    """``noise`` is the SD of the innovations in the log of the counts' mean."""
    date = pd.date_range("2010-01-01", periods=1095)
    data = pd.DataFrame({"date": date, "month": date.month})
    data["x"] = np.exp(3.4 + autoregression(rng, 1095, 0.28))
    shared = autoregression(rng, 1095, noise)
    data["y"] = rng.poisson(100 * np.exp(shared))

    def fit(**options):
        return tx.DailyCountModel(f"y {TERMS}", data, exposure="x", **options).fit()

    def age_group(age):
        logs = (shared[:730] + autoregression(rng, 730, noise)) / np.sqrt(2)
        return data[:730].assign(age=age, y=rng.poisson(20 * np.exp(logs)))

    ages = pd.concat(map(age_group, range(18)))
    by_age = tx.compare(TERMS, ages, counts="y", exposures="x", subgroup="age", progress=False)
    surface = fit(shape=tx.Spline(4), lag=tx.DistributedLag(0, 7))
    return {
        "Linearity at 8 lags": surface.linearity().pvalue,
        "Modification by 12 months": fit(modifier="month").modification().pvalue,
        "Differences between 18 subgroups": by_age.differences["pvalue"][0],
    }


def replicate(seed):
    warnings.simplefilter("ignore", tx.TsExposureWarning)
    rng = np.random.default_rng(seed)
    return [
        {"counts": counts, "test": test, "pvalue": pvalue}
        for counts, noise in (("Independent", 0), ("Autocorrelated", 0.08))
        for test, pvalue in pvalues(rng, noise).items()
    ]


if __name__ == "__main__":
    outcomes = run_replicates(
        replicate, int(sys.argv[1]) if sys.argv[1:] else 1000, seed=1, jobs=-1
    )
    rows = pd.DataFrame(row for each in outcomes for row in each["rows"])
    rows["rejected"] = rows["pvalue"] < 0.05
    print(rows.pivot_table("rejected", "test", "counts", sort=False).map("{:.1%}".format))
