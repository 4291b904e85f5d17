import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest
import typer
from numpy.testing import assert_allclose

import tsexposure as tx
from tsexposure.cli import app

BOTH = ["--exposure", "PM10", "--exposure", "no2"]


@pytest.fixture
def data():
    found = tx.simulate_series(500, baseline=40, correlation="ar", co_pollutant=0.4, seed=1)
    return found.assign(other=np.random.default_rng(1).poisson(20, 500))


@pytest.fixture
def run(cli, data, tmp_path):
    def compare(*arguments, table=data):
        table.to_csv(tmp_path / "a.csv", index=False)
        return cli("compare", tmp_path / "a.csv", *arguments)

    return compare


def test_json_has_an_entry_for_each_row_equal_to_the_fit_command(run, cli, tmp_path):
    shared = ["--adjust", "temperature", "--error-fraction", 0.1, "--error-fraction", 0.9, "--json"]
    status, out, _ = run(
        "--count", "asthma", "--count", "other", *BOTH, "--lag", 1, "--lag", "0-2", "--distributed",
        "--per", "no2=5", *shared,
    )  # fmt: skip
    rows = json.loads(out)["fits"]
    assert (status, len(rows)) == (0, 24)
    alone = ["--count", "other", "--exposure", "no2", "--lag", "0-2", "--distributed", "--per", 5]
    theirs = json.loads(cli("fit", tmp_path / "a.csv", *alone, *shared)[1])["fits"]
    for ours, single in zip(rows[-3:], theirs, strict=True):
        for name in (
            "error_fraction",
            "beta",
            "se",
            "ratio",
            "per" if ours["nobs"] else "nobs",
            "lags",
        ):
            assert ours[name] == pytest.approx(single[name])
    assert "rule out" in rows[-1]["note"]
    assert (rows[0]["per"], rows[0]["lags"]) == (10, "lag 1")


@pytest.mark.slow
def test_the_table_its_warnings_and_its_folder(run, tmp_path):
    asked = ["--count", "asthma", *BOTH, "--adjusted", "--error-fraction", 0.1, "--unit", "ppb"]
    status, out, err = run(*asked, "--error-fraction", 0.9, "--out", tmp_path / "paper")
    table = pd.read_csv(tmp_path / "paper" / "tables" / "estimates.csv")
    assert (status, len(table)) == (0, 12)
    row = table.iloc[4]
    assert re.search(
        rf"pm10 +no2 +lag 0 +error fraction 0.1 +10 ppb +{row.percent:.2f}% +{row.ratio:.4f}", out
    )
    assert "[1] The readings rule out" in out
    assert "rule out" not in err
    assert "per 10 ppb of no2" in (tmp_path / "paper" / "report.html").read_text(encoding="utf-8")
    status, out, err = run(*asked, "--out", tmp_path / "paper")
    assert (status, out) == (2, "")
    assert "not empty" in err


def test_subgroups_get_their_readings_from_monitors(run, data, tmp_path):
    sites = [
        data[["date"]].assign(site=k, value=data["pm10"], pollutant="pm10", unit="ug/m3")
        for k in "ab"
    ]
    pd.concat(sites).to_csv(tmp_path / "m.csv", index=False)
    counts = data.melt("date", ["asthma", "other"], "cause", "n").query("date > '1987-01-05'")
    _, out, _ = run(
        "--count", "n", "--subgroup", "cause", "--monitors", tmp_path / "m.csv", "--lag", 2,
        "--json", table=counts,
    )  # fmt: skip
    found = json.loads(out)
    assert [(row["subgroup"], row["nobs"]) for row in found["fits"]] == [
        ("asthma", 495),
        ("other", 495),
    ]
    assert (found["units"], len(found["differences"])) == ({"pm10": "ug/m3"}, 1)
    alone = data[3:].assign(other=data["other"][5:])
    single = tx.DailyCountModel(tx.default_formula("other"), alone, exposure="pm10", lag=2).fit()
    assert_allclose(found["fits"][1]["beta"], single.effect(1).estimate)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--exposure pm10", "--count"),
        ("--count asthma --count astma --exposure pm10", "Did you mean 'asthma'"),
        ("--count asthma --exposure pm10 --adjusted", "two or more"),
        ("--count asthma --exposure pm10 --lag-df 3", "need a range"),
        ("--count asthma --exposure pm10 --per 5 --per 10", "--per pm10=10"),
        ("--count asthma --exposure pm10 --unit o3=ppb", "not among the exposures"),
        ("--count asthma --exposure pm10 --attributable 20", "give --report or --out"),
        (
            "--count asthma --exposure pm10 --strata month-weekday --vary-trend 4 --out new",
            "no trend",
        ),
    ],
)
def test_mistakes(arguments, message, run, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    status, out, err = run(*arguments.split())
    assert (status, out) == (2, "")
    assert message in err


def test_fit_points_to_compare_when_a_flag_is_repeated(cli, data, tmp_path):
    data.to_csv(tmp_path / "a.csv", index=False)
    err = cli(
        "fit", tmp_path / "a.csv", "--count", "asthma", *BOTH, "--level", 0.9, "--level", 0.8
    )[2]
    warnings = [line for line in err.splitlines() if line.startswith("Warning")]
    assert ["tsexposure compare" in line for line in warnings] == [True, False]


def commands(group=None, path=()):
    for name, each in (group or typer.main.get_command(app)).commands.items():
        if hasattr(each, "commands"):
            yield from commands(each, (*path, name))
        elif each.params:
            yield (*path, name), each


def test_each_commands_help_has_topics_and_an_example_that_parses(cli):
    for path, command in commands():
        out = cli(*path, "--help-all")[1]
        example = re.search(r"Example:\n(.*?)\n\n", out, re.S)[1]
        words = shlex.split(example.replace("\\\n", " "))
        assert words[: 1 + len(path)] == ["tsexposure", *path]
        command.make_context(path[-1], words[1 + len(path) :])
        assert "Help:\n  -h, --help  Show this message and exit.\n" in out
        assert all(each.opts[-1] in out for each in command.params if each.opts[-1].startswith("-"))
