"""Downloads at the command line."""

import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import tsexposure as tx


@pytest.fixture
def files(year, tmp_path):
    rng = np.random.default_rng(1)
    hours = pd.date_range(year["date"][0], periods=24 * len(year), freq="h")
    levels = np.repeat(year["pm10"].to_numpy(), 24)
    noise = rng.lognormal(0, 0.4, (2, len(hours)))
    table = pd.DataFrame({"date": hours, "PM10": levels * noise[0], "O3": levels[::-1] * noise[1]})
    table.to_csv(tmp_path / "air.csv", index=False, float_format="%.2f")
    year[["date", "asthma"]].to_csv(tmp_path / "counts.csv", index=False)
    return tmp_path / "counts.csv", tmp_path / "air.csv"


def test_two_pollutants_of_one_download_in_one_fit_each_with_its_statistic(cli, files):
    counts, air = files
    status, out, _ = cli(
        "fit", counts, "--count", "asthma", "--monitors", air, "--exposure", "pm10",
        "--co-exposure", "o3", "--statistic", "o3=max-8h", "--json",
    )  # fmt: skip
    assert status == 0
    readings = tx.read_monitors(air, pollutant="all", statistic={"o3": "max-8h"})
    cities = [tx.combine_monitors(readings, pollutant=name) for name in ("pm10", "o3")]
    data = tx.join_readings(tx.read_table(counts), cities)
    result = tx.DailyCountModel(tx.default_formula("asthma"), data, exposure=["pm10", "o3"]).fit()
    assert json.loads(out)["fits"][0]["beta"] == pytest.approx(result.params["pm10"])
    assert "European rule" in out

    status, out, _ = cli("monitors", air, "--pollutant", "all", "--combine")
    assert (status, len(out.splitlines())) == (0, 1 + 2 * 365)


def test_weekly_counts(cli, files):
    counts, air = files
    pd.read_csv(counts)[::7].to_csv(counts, index=False)
    usual = ["fit", counts, "--count", "asthma", "--monitors", air, "--pollutant", "pm10"]
    assert "--date-marks start" in cli(*usual)[2]
    assert cli(*usual, "--date-marks", "start")[0] == 0
    assert (
        "one day's error" in cli(*usual, "--date-marks", "end", "--error-fraction", "monitors")[2]
    )


def test_advice_on_a_download_names_the_command_that_takes_it(cli, files):
    counts, air = files
    air.write_text("fecha,lectura\n1987-01-01,5\n1987-01-02,6\n")
    status, _, err = cli("fit", counts, "--count", "asthma", "--monitors", air)
    assert status == 2
    assert "--column value=NAME" in err
    assert "'tsexposure monitors FILE -o daily.csv'" in err
    assert cli("monitors", air, "--column", "value=lectura")[0] == 0


@pytest.mark.parametrize("output", [[], ["-o", "/dev/stdout"]], ids=["plain", "device"])
@pytest.mark.slow
def test_a_pipe_gets_utf_8(tmp_path, output):
    if output and not os.path.exists("/dev/stdout"):
        pytest.skip("there is no such device here")
    (tmp_path / "a.csv").write_text("date,site,value\n2022-03-01,Kraków Śródmieście,1\n", "utf-8")
    command = [sys.executable, "-m", "tsexposure", "monitors", tmp_path / "a.csv", *output]
    done = subprocess.run(
        command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"}
    )
    assert "Kraków Śródmieście" in done.stdout.decode()
