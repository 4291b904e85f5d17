"""One of every public object that can be pickled, on simulated data.

    python tests/reference/freeze_objects.py tests/reference/objects-format-N.pickle

Run it once, at the release that brings format N. The file then stands for what users have stored.
"""

import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import tsexposure as tx

DATA = Path(__file__).parents[2] / "data"


def days():
    return pd.read_csv(DATA / "simulated_asthma.csv", nrows=240, parse_dates=["date"])


def objects():
    data = days()
    error = tx.MonitorError(0.1, autocorrelation=0.2)
    personal = tx.PersonalExposure(0.6, sd=0.1)
    model = tx.DailyCountModel(
        "asthma ~ ns(date, 3) + temperature", data, exposure="pm10", error=error, personal=personal
    )
    result = model.fit()
    cities = tx.fit_many(
        "asthma ~ weekday(date)", data.assign(city=np.repeat(["a", "b"], 120)), by="city",
        exposure="pm10", lag=tx.MeanLag(0, 1), error=error,
    )  # fmt: skip
    columns = data.melt("date", ["pm10", "true_pm10"], "site")
    return {
        "error": error,
        "personal": personal,
        "mean lag": tx.MeanLag(0, 1),
        "distributed lag": tx.DistributedLag(0, 4, 2),
        "model": model,
        "result": result,
        "calibrated": tx.DailyCountModel(  # since format 2
            "asthma ~ temperature", data, exposure="pm10", lag=tx.MeanLag(0, 1),
            error=tx.MonitorError(0.1, scale="additive", calibrate=True),
        ).fit(),
        "effect": result.effect(),
        "attributable": result.attributable(20),
        "summary": result.summary(),
        "cities": cities,
        "pooled": tx.pool(cities),
        "refusal": tx.ErrorFractionError("Too large.", 0.25),
        # These hold pandas' own objects, which only pandas can promise to open.
        "with tables": pickle.dumps(
            {
                "diagnostics": result.diagnostics(),
                "exposure model": result.exposure_model,
                "city": tx.combine_monitors(columns),
            }
        ),
    }  # fmt: skip


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with open(sys.argv[1], "xb") as file:
        pickle.dump(objects(), file, protocol=4)
