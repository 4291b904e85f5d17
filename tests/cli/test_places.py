"""From counts by place, and monitors or a grid, to a corrected effect and a folder."""

import contextlib
import io
import json
import runpy
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import tsexposure as tx
from tests.support import simulated_network

MODEL = {"series": "area", "strata": "month-weekday"}
COUNTS = ["counts.csv", "--count", "y", "--series", "area", "--strata", "month-weekday"]
NETWORK = ["--monitors", "readings.csv", "--site-file", "sites.csv", "--places", "places.csv"]
pytestmark = pytest.mark.usefixtures("no_pictures")


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    readings, sites, places, data = simulated_network(9, 6, seed=4, own=0.3)
    readings = readings.replace({"pollutant": {"x": "pm10", "gas": "no2"}}).round({"value": 2})
    counts = data.loc[data["date"] > "2020-01-12", ["area", "date", "y"]]
    for name, table in {
        "readings": readings,
        "sites": sites,
        "places": places,
        "counts": counts,
    }.items():
        table.to_csv(f"{name}.csv", index=False)
    return readings, sites, places, counts


def fits(cli, *arguments):
    status, out, err = cli(*arguments, "--json")
    assert status == 0, err
    return json.loads(out)["fits"]


def assert_same(entry, effect):
    assert_allclose(
        [entry[key] for key in ("ratio", "lower", "upper")],
        [effect.ratio, effect.lower, effect.upper],
    )


def assert_script_repeats(folder, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["analysis.py"])
    with contextlib.redirect_stdout(io.StringIO()):
        table = runpy.run_path(f"{folder}/analysis.py")["table"]
    written = pd.read_csv(f"{folder}/tables/estimates.csv")
    assert_allclose(table[["ratio", "lower", "upper"]], written[["ratio", "lower", "upper"]])


def test_one_command_gives_both_effects_and_a_folder(cli, files, tmp_path, monkeypatch):
    readings, sites, places, counts = files
    chosen = [f"s{each}" for each in range(1, 9)]
    flags = ["--exposure", "pm10", "--co-exposure", "no2", "--assign", "idw", "--lag", "0-1"]
    flags += [f"--validate-on={each}" for each in chosen]
    plain, corrected = fits(
        cli, "fit", *COUNTS, *NETWORK, *flags, "--out", "paper", "--attributable", "30"
    )
    each = {
        name: tx.assign_monitors(
            readings, sites, places, method="idw", pollutant=name, validate_on=chosen
        )
        for name in ("pm10", "no2")
    }
    model = tx.DailyCountModel(
        "y ~ 1",
        tx.join_readings(counts, list(each.values()), lag=1),
        exposure=list(each),
        lag=tx.MeanLag(0, 1),
        error={name: own.error() for name, own in each.items()},
        **MODEL,
    )
    assert_same(plain, model.with_error(0).fit().effect(exposure="pm10"))
    assert_same(corrected, model.fit().effect(exposure="pm10"))
    assert (corrected["error_fraction"], corrected["recovered"][1]["monitors"]) == (None, 8)
    page = (tmp_path / "paper" / "report.html").read_text()
    for words in (
        "assumed to stand for the places",
        "inverse square",
        "Share recovered",
        "s7 and s8 only",
    ):
        assert words in page
    assert " nan" not in page.lower()
    assert_script_repeats("paper", monkeypatch)


@pytest.mark.parametrize(
    "more",
    [
        ["--shape", "spline:2"],
        ["--lag", "0-2", "--distributed", "--modifier", "date.dt.day > 15"],
    ],
)
@pytest.mark.parametrize("command", ["fit", "compare"])
def test_curves_lags_and_tables_say_how_they_were_corrected(
    cli, files, tmp_path, monkeypatch, command, more
):
    status, out, err = cli(
        command, *COUNTS, *NETWORK, "--exposure", "pm10", *more, "--out", "paper"
    )
    assert status == 0, err
    assert "measured by the network" in out
    for text in (out, err, (tmp_path / "paper" / "report.html").read_text()):
        assert " nan" not in text.lower()
    assert_script_repeats("paper", monkeypatch)


def test_patients_own_places_go_from_a_list_of_events(cli, files):
    readings, sites, places, counts = files
    events = counts.loc[counts.index.repeat(counts["y"] // 3), ["area", "date"]].merge(places)
    events = events.assign(id=range(len(events)))
    events.to_csv("events.csv", index=False)
    flags = [
        "events.csv",
        "--events",
        "--series",
        "id",
        *NETWORK[:-1],
        "events.csv",
        "--pollutant",
        "pm10",
        "--lag",
        "1",
    ]
    assigned = tx.assign_monitors(readings, sites, events, series="id", pollutant="pm10")
    sets = tx.join_readings(tx.matched_days(events), assigned, lag=1)
    model = tx.DailyCountModel(
        "case ~ 1", sets, exposure="pm10", series="set", lag=1, error=assigned.error()
    )
    assert_same(fits(cli, "fit", *flags)[1], model.fit().effect())


def test_monitors_writes_the_places_daily_values(cli, files):
    readings, sites, places, _ = files
    status, out, _ = cli("monitors", *NETWORK[1:], "--pollutant", "all", "--assign", "nearest")
    found = pd.read_csv(io.StringIO(out))
    assert (status, list(found)) == (0, ["date", "area", "no2", "pm10"])
    wanted = tx.assign_monitors(readings, sites, places, method="nearest", pollutant="no2").daily
    assert_allclose(found["no2"], wanted["value"])


@pytest.fixture
def grid(files):
    readings, rng = files[0], np.random.default_rng(0)
    mean = readings[readings["pollutant"] == "pm10"].groupby("date")["value"].mean()
    values = 1.2 * mean.to_numpy()[:, None, None] + rng.normal(0, 2, (len(mean), 5, 5))
    axes = {name: (name, np.arange(5, 50, 10), {"units": "km"}) for name in "xy"}
    kelvin = ("time", "y", "x"), 280 + rng.normal(size=values.shape), {"units": "K"}
    data = xr.Dataset(
        {"PM10": (("time", "y", "x"), values), "t2m": kelvin}, {"time": mean.index.values, **axes}
    )
    data.to_netcdf("grid.nc")
    return ["--grid", "grid.nc", "--variable", "t2m", "--adjust", "lag(t2m, 2)"]


def test_a_grid_is_corrected_by_monitors_or_by_a_table_of_pairs(cli, files, grid, monkeypatch):
    readings, sites, places, counts = files
    flags = ["fit", *COUNTS, *grid, "--variable", "pm10", "--exposure", "pm10"]
    at_sites = tx.read_grid("grid.nc", sites, series="site", variable="pm10").rename(
        columns={"value": "prediction"}
    )
    pairs = (
        readings[readings["pollutant"] == "pm10"]
        .rename(columns={"value": "reading"})
        .merge(at_sites)
    )
    pairs.merge(sites).to_csv("pairs.csv", index=False)
    both = [tx.read_grid("grid.nc", places, variable=name) for name in ("pm10", "t2m")]
    data = tx.join_readings(counts, both, name=["pm10", "t2m"], lag=2)
    model = tx.DailyCountModel(
        "y ~ lag(t2m, 2)", data, exposure="pm10", error=tx.Validation(pairs, sites, places), **MODEL
    )
    assert_same(fits(cli, *flags, *NETWORK, "--out", "paper")[1], model.fit().effect())
    assert_script_repeats("paper", monkeypatch)
    assert_same(
        fits(cli, *flags, *NETWORK[-2:], "--validation", "pairs.csv")[1], model.fit().effect()
    )
    assert "To correct a grid, add --monitors" in cli(*flags, *NETWORK[-2:])[2]


def test_a_grids_temperature_goes_beside_the_monitors_pollutant(cli, grid):
    status, out, err = cli("fit", *COUNTS, *NETWORK, *grid, "--exposure", "pm10")
    assert (status, "measured by the network" in out) == (0, True)
    assert "Converted t2m from K to °C" in err


def test_the_uncorrected_fit_can_be_had_alone(cli, files):
    assert (
        len(fits(cli, "fit", *COUNTS, *NETWORK, "--exposure", "pm10", "--error-fraction", "0")) == 1
    )


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ([*NETWORK, "--error-fraction", "0.2"], "none is assumed"),
        ([*NETWORK, "--by", "area"], "give --modifier"),
        ([*NETWORK, "--assign", "krige"], "Did you mean"),
        ([*NETWORK, "--variable", "t2m"], "only with --grid"),
        ([*NETWORK[:2], "--assign", "idw"], "only with --places"),
        ([*NETWORK[:2], *NETWORK[4:]], "no coordinates. Give a table of the sites (--site-file)"),
        (NETWORK[4:], "from --monitors or --grid"),
        ([*NETWORK, "--report", "places.csv"], "places.csv"),
    ],
)
def test_flags_that_cannot_be_right_are_refused(cli, files, flags, words):
    status, out, err = cli("fit", *COUNTS, "--exposure", "pm10", *flags)
    assert (status, out) == (2, "")
    assert words in " ".join(err.split())


def test_the_study_tries_each_rule(cli, files):
    flags = [
        "readings.csv",
        "--pollutant",
        "pm10",
        "--site-file",
        "sites.csv",
        "--replicates",
        "3",
        "--sites",
        "6",
    ]
    assert cli("reproduce", "real-error", *flags, "--assign", "all", "--out", "study")[0] == 0
    table = pd.read_csv("study/table.csv").set_index(["rule", "method"])
    assert table["bias"]["nearest", "uncorrected"] < -abs(table["bias"]["nearest", "corrected"])
    assert len(table) == 8
    status, _, err = cli("reproduce", "real-error", *flags[:-1], "7", "--assign", "idw")
    assert (status, "needs 10 sites" in err) == (2, True)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--variable", "t2m", "--exposure", "pm10"], "Nothing uses t2m"),
        (["--variable", "t2m", "--exposure", "pm10", *NETWORK[:4]], "Nothing uses t2m"),
        (["--variable", "pm10", "--error-fraction", "monitors"], "needs --monitors"),
    ],
)
def test_a_grid_is_never_taken_for_something_else(cli, grid, flags, words):
    status, _, err = cli("fit", *COUNTS, *grid[:2], *NETWORK[4:], *flags)
    assert status == 2
    assert words in " ".join(err.split())


def test_a_grid_is_found_under_another_spelling_and_in_other_units(cli, files, grid):
    wanted = fits(cli, "fit", *COUNTS, *NETWORK, *grid[:2], "--variable", "PM10")[1]["ratio"]
    with xr.open_dataset("grid.nc") as data:
        data[["PM10"]].rename(PM10="pm2p5").assign(
            pm2p5=lambda d: d["pm2p5"].assign_attrs(units="ug m-3")
        ).to_netcdf("fine.nc")
    own = files[0].query("pollutant == 'pm10'")
    own.assign(pollutant="PM2.5", value=own["value"] / 1000, unit="mg/m3").to_csv(
        "readings.csv", index=False
    )
    found = fits(cli, "fit", *COUNTS, *NETWORK, "--grid", "fine.nc", "--exposure", "pm25")[1]
    assert found["ratio"] == pytest.approx(wanted)


def test_a_validation_must_say_which_of_several_exposures_it_is_of(cli, files):
    readings, sites, places, counts = files
    each = [tx.assign_monitors(readings, sites, places, pollutant=name) for name in ("no2", "pm10")]
    tx.join_readings(counts, each).to_csv("counts.csv", index=False)
    pairs = each[1].error().held_out.merge(sites)
    flags = [
        "compare",
        *COUNTS,
        "--exposure",
        "no2",
        "--exposure",
        "pm10",
        "--validation",
        "pairs.csv",
    ]
    pairs.to_csv("pairs.csv", index=False)
    assert "does not say which of no2, pm10" in cli(*flags)[2]
    pairs.assign(pollutant="PM10").to_csv("pairs.csv", index=False)
    corrected = [row["exposure"] for row in fits(cli, *flags) if row["error_fraction"] is None]
    assert corrected == ["pm10"]
