"""One of every public object that can be pickled, on simulated data.

    python tests/reference/freeze_objects.py tests/reference/objects-format-N.pickle

Run it once, at the release that brings format N. The file then stands for what users have stored.
A file named comparison-format-N.pickle gets comparisons alone, which have a format of their own.
One named defaults-format-N.pickle gets the fits whose defaults changed after format 5, and one
named stacked-format-N.pickle or network-format-N.pickle those of many series.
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


def several_terms(data):
    data = data.assign(late=data.index % 60 > 30, city=np.repeat(["a", "b", "c"], 80))
    shape, lag = tx.Spline(2), tx.DistributedLag(0, 3, breaks=[1])
    fit = tx.DailyCountModel(
        "asthma ~ 1", data, exposure=["pm10", "stagnation"], modifier="late", lag={"pm10": lag},
        shape={"pm10": shape, "stagnation": tx.Threshold(5)},
        error=tx.MonitorError(0.05, scale="additive"),
        error_correlation={("pm10", "stagnation"): 0.2},
    ).fit()  # fmt: skip
    cities = tx.fit_many("asthma ~ 1", data, by="city", exposure="pm10", shape=shape, lag=lag)
    return {
        "shapes": [shape, tx.Spline(knots=[20, 30]), tx.Threshold(5), lag],
        "several terms": fit,
        "joint effect": fit.joint_effect({"pm10": (20, 40), "stagnation": 1}, group=True),
        "test": fit.modification(),
        "pooled curve": tx.pool(cities, method="fixed", moderators={"a": 1, "b": 2, "c": 4}),
        "pooled coefficients": tx.pool_coefficients([[0, 1], [2, 0], [1, 5]], [np.eye(2)] * 3),
    }


def comparison():
    data = pd.concat([days().assign(age="young"), days().assign(age="old")], ignore_index=True)
    data.loc[240:, "asthma"] = data["asthma"].to_numpy()[239::-1]
    return tx.compare(
        "~ ns(date, 3)", data, counts=["asthma"], exposures=["pm10", "stagnation"],
        lags=[0, tx.MeanLag(0, 1)], errors=[0, tx.MonitorError(0.05, scale="additive")],
        adjusted=True, subgroup="age", same_days=True,
    )  # fmt: skip


def comparison_of_curves():  # since format 2
    data = days().assign(late=lambda d: d.index % 40 > 19, city=np.repeat(["a", "b", "c"], 80))
    data.loc[239, "date"] = pd.NaT
    return tx.compare(
        "~ 1", data, counts="asthma", exposures="pm10", shape=tx.Spline(2), modifier="late",
        errors=[0, tx.MonitorError(0.05, scale="additive")], by="city", pooling="fixed",
    )  # fmt: skip


def defaults():
    """Calibrated fits with no scale named. The first has a season beside incomplete rows."""
    data = days().assign(season=lambda d: np.where(d["date"].dt.month >= 5, "a warm", "cool"))
    city = tx.combine_monitors(data.melt("date", ["pm10", "true_pm10"], "site"))
    seasonal = tx.DailyCountModel(
        "asthma ~ lag_mean(temperature, 1, 2)", data, exposure="pm10", lag=tx.MeanLag(0, 3),
        modifier="season", error=tx.MonitorError(0.1),
    )  # fmt: skip
    data = data.assign(pm10=city.daily["value"])
    measured = tx.DailyCountModel(
        "asthma ~ 1", data, exposure="pm10", error=city.error(calibrate=True)
    )
    return {"seasonal": seasonal.fit(), "measured": measured.fit(), "error": measured.error}


def stacked():  # since format 7, and for the comparison since its format 4
    data = pd.read_csv(DATA / "simulated_area_days.csv", nrows=4 * 365, parse_dates=["date"])
    data, error = data[data["date"].dt.month <= 7], tx.MonitorError(0.1)
    design = {"series": "area", "strata": "month-weekday"}
    sets = tx.matched_days(data.loc[::9, ["area", "date"]]).merge(data).drop(columns="date")
    return {
        "areas": tx.DailyCountModel(
            "admissions ~ temperature", data, exposure="pm10", lag=tx.DistributedLag(0, 1),
            error=error, **design,
        ).fit(),
        "sets": tx.DailyCountModel(
            "case ~ 1", sets.rename(columns={"pm10": "pm10_0"}), exposure="pm10", series="set",
            family="poisson", lag_columns="{column}_{lag}",
        ).fit(),
        "comparison": tx.compare(
            "~ 1", data, counts="admissions", exposures="pm10", errors=[0, error], **design
        ),
    }  # fmt: skip


def network():  # since format 8, and for the comparison since its format 5
    counts, readings = (
        pd.read_csv(DATA / f"simulated_{name}.csv", parse_dates=["date"]).query("date < '2021-07'")
        for name in ("district_days", "readings")
    )
    sites, places = DATA / "simulated_sites.csv", DATA / "simulated_districts.geojson"
    assigned = tx.assign_monitors(readings, sites, places, series="district", method="idw")
    data = tx.join_readings(counts[counts["district"] < 4], assigned)
    validation = tx.Validation(assigned.error().held_out, sites, places, series="district")
    design = {"series": "district", "strata": "month-weekday"}
    model = tx.DailyCountModel("admissions ~ 1", data, exposure="pm10", **design)
    return {
        "assigned": assigned,
        "network": model.with_error(assigned.error()).fit(),
        "validation": model.with_error(validation).fit(),
        "comparison": tx.compare(
            "admissions ~ 1", data, exposures="pm10", errors=[0, assigned.error()], **design
        ),
    }


def nested():  # since format 9, and for the comparison since its format 6
    data = days().assign(city=np.repeat(list("abcd"), 60), country=np.repeat(["x", "y"], 120))
    model = {"shape": tx.Spline(percentiles=[50], degree=2), "cov_type": "model", "by": "city"}
    fits = tx.fit_many("asthma ~ 1", data, exposure="pm10", **model)
    pooled = tx.pool(fits, within=list("xxyy"), method="ml")
    return {
        "result": fits["a"],
        "pooled": pooled,
        "cases": pooled.attributable(),
        "coefficients": tx.pool_coefficients([1, 2, 6, 9], [0.1] * 4, within=list("xxyy")),
        "comparison": tx.compare(
            "asthma ~ 1", data, exposures="pm10", within="country", at="90%", **model
        ),
    }


def smooths():  # since format 10, and for the comparison since its format 7
    data, formula = days(), 'asthma ~ s(date, k=8, bs="cr") + s(temperature, k=4)'
    data["asthma"] *= 3  # so that they are overdispersed
    model = tx.DailyCountModel(formula, data, exposure="pm10", family="negative-binomial")
    return {
        "result": model.with_error(0.1).fit(),
        "comparison": tx.compare(formula, data, exposures="pm10", errors=[0, 0.1], smoothing="gcv"),
    }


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
        **several_terms(data),  # since format 3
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
        kind = Path(file.name).name.partition("-")[0]
        makers = {
            "comparison": lambda: [comparison(), comparison_of_curves()],
            "defaults": defaults,
            "stacked": stacked,
            "network": network,
            "nested": nested,
            "smooths": smooths,
        }
        pickle.dump(makers.get(kind, objects)(), file, protocol=4)
