"""Help, lists with commas, the simulated files, and faults from outside."""

import os
import re
import subprocess
import sys
from unittest import mock

import pandas as pd
import pytest
import typer

import tsexposure as tx
from tests.interface import flags
from tests.support import ROOT
from tsexposure.cli import app
from tsexposure.io.output import write_new_folder
from tsexposure.parallel.workers import map_unordered

COMMANDS = {" ".join(name.split()[3:]): own for name, own in flags() if len(own) > 3}
ASTHMA = [ROOT / "data" / "simulated_asthma.csv", "--count", "asthma", "--exposure", "pm10"]


@pytest.mark.parametrize("command", COMMANDS)
def test_short_help_has_an_example_and_long_help_has_every_flag(cli, command):
    short, whole = (cli(*command.split(), each)[1] for each in ("-h", "--help-all"))
    assert len(re.findall(r"^  -", short, re.M)) <= 25
    assert f"Example:\n  tsexposure {command}" in short
    assert [flag for flag in COMMANDS[command] if flag not in whole] == []


def test_the_main_help_is_that_of_the_whole_app(cli):
    listed = cli("--help")[1].partition("Commands:")[2].splitlines()[1:]
    whole = typer.main.get_command(app).commands
    assert {line.split()[0]: line.split()[1] for line in listed} == {
        name: each.help.split()[0] for name, each in whole.items()
    }


def test_a_list_with_commas_is_the_repeated_flag(cli):
    repeated = ["--lag", "0", "--lag", "0-1", "--error-fraction", "0.1", "--error-fraction", "0.2"]
    found = cli("compare", *ASTHMA, "--lag", "0, 0-1", "--error-fraction=0.1,0.2")
    assert found == cli("compare", *ASTHMA, *repeated)
    assert found[0] == 0
    assert "found '0,05'" in cli("fit", *ASTHMA, "--error-fraction", "0,05")[2]


def test_a_value_that_is_valid_whole_is_not_split(cli, year, tmp_path):
    year.rename(columns={"pm10": "1,3"}).to_csv(tmp_path / "a.csv", index=False)
    model = ["--count", "asthma", "--exposure", "1,3", "--per", "1,3=7"]
    assert "ncorrected  7 " in cli("compare", tmp_path / "a.csv", *model)[1]


def test_the_simulated_files_are_loaded_and_written_without_loss(cli, tmp_path):
    assert len(tx.load_simulated()) == 2922
    assert "geometry" in tx.load_simulated("shapes")
    with pytest.raises(tx.OptionError, match="area_days"):
        tx.load_simulated("real")
    assert cli("demo", "--out", tmp_path)[0] == cli("demo", "--out", tmp_path)[0] == 0
    assert tx.read_table(tmp_path / "simulated_areas.csv").equals(tx.load_simulated("areas"))
    (tmp_path / "README.md").write_text("mine")
    assert "would be overwritten" in cli("demo", "--out", tmp_path)[2]
    assert (tmp_path / "README.md").read_text() == "mine"


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("asthma ~ as.factor(temperature)", r"Write C\(x\)"),
        ("asthma ~ splines::ns(date, 3)", "package's name"),
        ("asthma ~ .", "Name each term"),
        ("asthma ~ I(temperature %in% 3)", "isin"),
        ("asthma ~ (1|date)", "series="),
        (object(), "From R, write it in quotes"),
    ],
)
def test_rs_way_of_writing_a_formula_gets_ours(year, formula, advice):
    with pytest.raises(tx.FormulaError, match=advice):
        tx.DailyCountModel(formula, year, exposure="pm10")


def test_a_level_for_each_day_is_refused_before_it_is_coded():
    data = pd.DataFrame({"date": range(30_000), "y": 3}).assign(x=lambda own: own["date"] % 7)
    with pytest.raises(tx.FormulaError, match="30,000 levels"):
        tx.DailyCountModel("y ~ C(date)", data, exposure="x")


def test_an_interrupted_folder_leaves_nothing(tmp_path):
    files = mock.Mock()
    files.items.return_value = map(mock.Mock(side_effect=[("a/b", b""), KeyboardInterrupt]), "12")
    with pytest.raises(KeyboardInterrupt):
        write_new_folder(tmp_path / "out", files)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("flag", ["--report", "--out", "--save"])
def test_a_name_that_is_too_long(cli, flag, tmp_path):
    status, _, told = cli("fit", *ASTHMA, flag, tmp_path / ("x" * 300))
    assert (status, told.count("\n")) == (2, 1)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="this system has no full device")
def test_a_full_disk_is_one_message():
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "tsexposure", "--version"]
        run = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (run.returncode, run.stderr.count("\n")) == (2, 1)


@pytest.mark.slow
def test_a_worker_that_dies_is_one_message():
    with pytest.raises(tx.TsExposureError, match="A worker died.*--jobs"):
        list(map_unordered(os._exit, [1, 1], 2, None))


@pytest.mark.slow
def test_a_scheduler_that_closes_is_one_message(cluster):
    results = map_unordered(abs, range(10_000), 1, cluster.scheduler_address)
    next(results)
    cluster.close()
    with pytest.raises(tx.TsExposureError, match="scheduler at .* closed"):
        list(results)
