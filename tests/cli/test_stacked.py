"""Many series in tables of effects, in reports, and at the command line."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsexposure as tx
from tests.support import by_date, stacked_areas

AREAS = {"series": "area", "strata": "month-weekday"}
FLAGS = ["--count", "y", "--exposure", "x", "--series", "Area", "--strata", "month-weekday"]
pytestmark = pytest.mark.usefixtures("no_pictures")


@pytest.fixture
def data():
    return stacked_areas(6, 240, mean=1).round({"x": 2, "temp": 2, "gas": 2})


def first_fit(cli, *arguments):
    status, out, err = cli(*arguments, "--json")
    assert status == 0, err
    return json.loads(out)["fits"][0]


def assert_same(entry, effect):
    assert_allclose(
        [entry[key] for key in ("ratio", "lower", "upper")],
        [effect.ratio, effect.lower, effect.upper],
    )


def test_compare_and_fit_many_give_the_single_fits(data):
    options = {"lag": 1, "error": tx.MonitorError(0.1)} | AREAS
    single = tx.DailyCountModel("y ~ temp", data[data["poor"]], exposure="x", **options).fit()
    regions = tx.fit_many("y ~ temp", data, by="poor", exposure="x", **options)
    assert regions[True].effect() == single.effect()
    assert tx.pool(regions).nobs == 2
    found = tx.compare(
        "y ~ temp", data, exposures="x", lags=1, errors=0.1, subgroup="poor", **AREAS
    )
    assert_same(found.table.iloc[1], single.effect())
    assert found.fit(1).effect() == single.effect()
    # With strata and terms of their own, the subgroups' fit is that of a modifier.
    both = tx.DailyCountModel("y ~ temp:poor", data, exposure="x", modifier="poor", **options).fit()
    assert found.differences["pvalue"][0] == pytest.approx(both.modification().pvalue, rel=0.1)


@pytest.mark.parametrize("command", ["fit", "compare"])
def test_the_commands_equal_the_library(cli, data, tmp_path, command):
    data.to_csv(tmp_path / "areas.csv", index=False)
    expected = tx.DailyCountModel("y ~ temp", data, exposure="x", lag=1, **AREAS).fit()
    line = command, tmp_path / "areas.csv", *FLAGS, "--adjust", "temp", "--lag", 1
    assert_same(first_fit(cli, *line), expected.effect())
    out = cli(*line, "--error-fraction", 0.1)[1]
    assert "clustered by month" in out
    assert " Rows" in out


def test_a_folder_of_files_and_a_joined_table_give_the_same(cli, data, tmp_path):
    expected = tx.DailyCountModel("y ~ flu", data, exposure="x", **AREAS).fit().effect()
    (tmp_path / "files").mkdir()
    for name, own in data.groupby("area"):
        own.to_parquet(tmp_path / "files" / f"{name}.parquet")
    assert_same(first_fit(cli, "fit", tmp_path / "files", *FLAGS, "--adjust", "flu"), expected)
    data["area"] = data["area"].str[1]
    data[["area", "date", "y"]].to_csv(tmp_path / "counts.csv", index=False)
    levels = data.assign(AREA="0" + data["area"], Day=data["date"])[["x", "AREA", "Day"]]
    levels[::-1].to_csv(tmp_path / "levels.csv", index=False)
    data[["date", "flu"]].drop_duplicates().to_csv(tmp_path / "flu.csv", index=False)
    joins = ["--join", tmp_path / "levels.csv", "--join", tmp_path / "flu.csv", "--adjust", "flu"]
    assert_same(first_fit(cli, "fit", tmp_path / "counts.csv", *FLAGS, *joins), expected)


def test_a_list_of_events_is_matched_and_keeps_its_columns(cli, data, tmp_path):
    assert "control days fall on 34 dates beyond" in tx.matched_days(data).attrs["notes"][-1]
    data = data[data["date"] < "2020-09"]
    events = data.loc[data.index.repeat(data["y"]), ["area", "date", "poor"]]
    events.to_csv(tmp_path / "events.csv", index=False)
    data[["area", "date", "x", "temp"]].to_csv(tmp_path / "levels.csv", index=False)
    formula, options = "y ~ lag_mean(temp, 1, 3)", {"modifier": "poor", "family": "poisson"}
    expected = tx.DailyCountModel(formula, data, exposure="x", lag=1, **options, **AREAS)
    line = [
        "fit", tmp_path / "events.csv", "--events", "--series", "area", "--exposure", "x",
        "--join", tmp_path / "levels.csv", "--adjust", "lag_mean(temp, 1, 3)", "--lag", 1,
        "--modifier", "poor",
    ]  # fmt: skip
    for kind in ("model", "month"):
        assert_same(
            first_fit(cli, *line, "--cov-type", kind), expected.fit(kind).effect(group=False)
        )


def matched(data):
    data = data.assign(x_lag1=by_date(data, "x", 1)).rename(columns={"x": "x_lag0"})
    events = data.loc[data.index.repeat(data["y"]), ["area", "date"]]
    return tx.matched_days(events).merge(data)[["set", "date", "case", "x_lag0", "x_lag1", "temp"]]


@pytest.mark.parametrize("dated", [True, False])
@pytest.mark.parametrize("command", ["fit", "compare"])
def test_sets_get_no_trend_and_their_report_says_what_was_done(cli, data, tmp_path, dated, command):
    sets = matched(data).drop(columns=["date"] * (not dated))
    sets.to_csv(tmp_path / "sets.csv", index=False)
    options = {"series": "set", "lag_columns": "{column}_lag{lag}", "family": "poisson"}
    expected = tx.DailyCountModel("case ~ 1", sets, exposure="x", lag=tx.MeanLag(0, 1), **options)
    line = [
        command, tmp_path / "sets.csv", "--count", "case", "--exposure", "x", "--series", "set",
        "--lag", "0-1", "--lag-columns", options["lag_columns"], "--family", "poisson",
        "--report", tmp_path / "report.html", "--attributable", 30,
    ]  # fmt: skip
    assert_same(first_fit(cli, *line), expected.fit().effect())
    page = " ".join((tmp_path / "report.html").read_text().split())
    assert "conditional logistic regression" in page
    assert f"clustered by {'month' if dated else 'series'}" in page
    assert "Most influential series" in page


@pytest.mark.slow
@pytest.mark.parametrize(
    "more",
    [
        ["fit", "--shape", "spline:2", "--lag", "0-1", "--distributed"],
        ["fit", "--error-fraction", 0.1, "--by", "poor", "--bias-analysis"],
        [
            "compare",
            "--error-fraction",
            0.1,
            "--exposure",
            "gas",
            "--adjusted",
            "--subgroup",
            "poor",
        ],
    ],
    ids=["curve", "regions", "compare"],
)
def test_a_folders_script_repeats_the_analysis(cli, data, tmp_path, more):
    data.to_csv(tmp_path / "areas.csv", index=False)
    status, _, err = cli(
        more[0], tmp_path / "areas.csv", *FLAGS, *more[1:], "--out", tmp_path / "out"
    )
    assert status == 0, err
    run = subprocess.run(
        [sys.executable, tmp_path / "out/analysis.py"], capture_output=True, check=True
    )
    (tmp_path / "again.csv").write_bytes(run.stdout)
    again, first = (
        pd.read_csv(tmp_path / name) for name in ("again.csv", "out/tables/estimates.csv")
    )
    pd.testing.assert_frame_equal(again, first, rtol=1e-7)
    kinds = pd.read_csv(tmp_path / "out/tables/standard-errors.csv")["cov_type"]
    assert set(kinds) == {"model", "default"}
    sizes = pd.read_csv(tmp_path / "out/tables/sizes.csv")
    assert np.all(sizes["Events"] <= data["y"].sum())
    assert sizes["Series"].isin([3, 6]).all()


@pytest.mark.parametrize(
    ("change", "flags", "words"),
    [
        (lambda d: pd.concat([d, d[3:4]]), [], "more than one row for area a0 on 2020-01-18"),
        (lambda d: d.assign(area=d["area"] + "b"), [], "No row matches"),
        (lambda d: d.assign(y=1), [], "have the column 'y'"),
        (lambda d: d, ["--events"], "leave out --strata"),
    ],
)
def test_a_join_that_cannot_be_right_is_refused(cli, data, tmp_path, change, flags, words):
    data[["area", "date", "y"]].to_csv(tmp_path / "counts.csv", index=False)
    change(data[["area", "date", "x"]]).to_csv(tmp_path / "levels.csv", index=False)
    status, out, err = cli(
        "fit", tmp_path / "counts.csv", *FLAGS, "--join", tmp_path / "levels.csv", *flags
    )
    assert (status, out) == (2, "")
    assert words in " ".join(err.split())
