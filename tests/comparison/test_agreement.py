"""A row of compare, the single fit, the commands' JSON and the folders' scripts are one number."""

import json
import runpy
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tsexposure as tx

pytestmark = [
    pytest.mark.filterwarnings("ignore::tsexposure.errors.TsExposureWarning"),
    pytest.mark.usefixtures("no_pictures"),
]
NUMBERS = ["beta", "se", "ratio", "lower", "upper", "nobs"]
LEVELS = {"at": 40.0, "reference": 20.0}, "--at 40 --reference 20"

# Each choice is the arguments in Python, and the same as flags.
CHOICES = {
    "lag": [
        ({"lag": 0}, "--lag 0"),
        ({"lag": 2}, "--lag 2"),
        ({"lag": tx.MeanLag(0, 1)}, "--lag 0-1"),
        ({"lag": tx.DistributedLag(0, 3, df=2)}, "--lag 0-3 --lag-df 2"),
    ],
    "shape": [
        ({}, ""),
        ({"personal": 0.6}, "--ambient-fraction 0.6"),
        ({"shape": tx.Threshold(22)}, "--shape threshold:22"),
        ({"shape": tx.Spline(2)}, "--shape spline:2"),
    ],
    "modifier": [({}, ""), ({"modifier": "late"}, "--modifier late")],
    "strata": [({}, ""), ({"strata": "month-weekday"}, "--strata month-weekday")],
    "offset": [({}, ""), ({"offset": "size"}, "--offset size")],
    "missing": [({}, ""), ({"missing": "impute"}, "--missing impute")],
    "error": [
        ({"error": tx.MonitorError(0.1)}, ""),
        ({"error": tx.MonitorError(0.1, scale="additive")}, "--error-scale additive"),
        ({"error": tx.MonitorError(0.1, calibrate=True)}, "--calibrate"),
        ({"error": tx.MonitorError(0.1, autocorrelation=0.3)}, "--error-autocorrelation 0.3"),
    ],
    "covariance": [
        ({"cov_type": "weave"}, ""),
        ({"cov_type": "spectral"}, "--cov-type spectral"),
        ({"cov_type": "newey-west"}, "--cov-type newey-west"),
        ({"cov_type": "newey-west", "cov_lags": 12}, "--cov-type newey-west --cov-lags 12"),
    ],
    "cities": [
        ({}, ""),
        ({"by": "city", "pooling": "reml"}, "--by city"),
        ({"by": "city", "pooling": "fixed"}, "--by city --pooling fixed"),
    ],
    "level": [({"level": 0.95}, ""), ({"level": 0.8}, "--level 0.8")],
}


def table(cities):
    parts = []
    for city in range(cities):
        data = tx.simulate_series(
            300, baseline=60, correlation="ar", effect=0.004 * city, seed=city
        )
        data = data.assign(city=f"c{city}", late=data.index % 50 > 24, size=np.sin(data.index) / 9)
        data.loc[[7, 90, 91], "pm10"] = np.nan
        parts.append(data)
    return pd.concat(parts, ignore_index=True)


def single_fits(formula, data, given, asked):
    """Each group's effect and days, and the fit, without any table of effects."""
    model = {k: v for k, v in given.items() if k not in ("cov_lags", "pooling", "level")}
    lags, cov_type = given.get("cov_lags"), model.pop("cov_type")
    groups = [False, True] if "modifier" in given else [None]
    if "by" in given:
        fit = tx.fit_many(formula, data, exposure="pm10", cov_type=cov_type, lags=lags, **model)
        pools = [tx.pool(fit, method=given["pooling"], group=group) for group in groups]
        effects = [each.effect(level=given["level"], **asked) for each in pools]
        nobs = sum(each.nobs for each in fit.values())
    else:
        fit = tx.DailyCountModel(formula, data, exposure="pm10", **model).fit(cov_type, lags=lags)
        effects = [fit.effect(level=given["level"], group=group, **asked) for group in groups]
        nobs = fit.nobs
    return fit, [
        [e.estimate / e.per, e.se / e.per, e.ratio, e.lower, e.upper, nobs] for e in effects
    ]


def corrected(rows):
    rows = pd.DataFrame(rows)
    return rows.loc[rows["error_fraction"] > 0, NUMBERS].to_numpy(float)


@pytest.mark.slow
@settings(max_examples=20, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.fixed_dictionaries({name: st.sampled_from(each) for name, each in CHOICES.items()}))
def test_every_way_to_an_effect_gives_the_same_numbers(cli, tmp_path_factory, monkeypatch, chosen):
    given = {name: value for arguments, _ in chosen.values() for name, value in arguments.items()}
    curved = isinstance(given.get("shape"), tx.Spline)
    asked, asked_flags = LEVELS if curved else ({"per": 5}, "--per 5")
    folder, data = tmp_path_factory.mktemp("agreement"), table(3 if "by" in given else 1)
    formula = "asthma ~ temperature" + ("" if "strata" in given else " + ns(date, 4)")
    fit, expected = single_fits(formula, data, given, asked)

    rest = {name: value for name, value in given.items() if name not in ("lag", "error")}
    found = tx.compare(
        formula, data, exposures="pm10", lags=[given["lag"]], errors=[0, given["error"]],
        **rest, **asked,
    )  # fmt: skip
    ways = {"compare": corrected(found.table)}

    data.to_csv(folder / "days.csv", index=False)
    flags = " ".join([asked_flags, *(flags for _, flags in chosen.values())]).split()
    line = [folder / "days.csv", "--formula", formula, "--exposure", "pm10", *flags]
    line += ["--error-fraction", 0.1, "--json"]
    printed = {name: json.loads(cli(name, *line)[1])["fits"] for name in ("compare", "fit")}
    ways["compare --json"] = corrected(printed["compare"])
    ways["fit --json"] = corrected([printed["fit"][1] | e for e in printed["fit"][1]["effects"]])

    about = asked | {name: given[name] for name in ("level", "pooling") if name in given}
    monkeypatch.setattr(sys, "argv", ["analysis.py"])
    for name, what, options in (("comparison", found, {}), ("fit", fit, about)):
        tx.report.write_folder(folder / name, what, **options)
        ways[f"the {name}'s table"] = corrected(pd.read_csv(folder / name / "tables/estimates.csv"))
        script = runpy.run_path(str(folder / name / "analysis.py"))
        ways[f"the {name}'s script"] = corrected(script["table"])
    cli("--version")  # which empties what the scripts printed
    for way, numbers in ways.items():
        assert_allclose(numbers, expected, rtol=1e-5, err_msg=way)
