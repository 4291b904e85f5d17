"""The examples and the README's code run, and say what they should."""

import re
import runpy
import shlex
import shutil
import sys

import numpy as np
import pytest
from matplotlib import pyplot

import tsexposure as tx
from tests.support import ROOT, shared


def run(name, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    found = runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    pyplot.close("all")
    return found


def test_seattle(monkeypatch):
    found = run("seattle.py", monkeypatch)
    assert found["table"]["ratio"].is_monotonic_increasing
    assert found["result"].effect().lower < 1.030 < found["result"].effect().upper


@pytest.mark.slow
def test_chicago(monkeypatch, tmp_path):
    found = run("chicago.py", monkeypatch, tmp_path)
    assert 1 < found["result"].effect().lower < found["result"].effect().upper < 1.02
    assert {each.name for each in tmp_path.iterdir()} == {
        "correction.png",
        "checks.png",
        "report.html",
    }


@pytest.mark.slow
def test_the_page_on_several_terms_quotes_its_example(monkeypatch, tmp_path, capsys):
    run("several.py", monkeypatch, tmp_path)
    printed, page = capsys.readouterr().out, (ROOT / "docs" / "terms.md").read_text()
    quoted = re.findall(r"\d\.\d{2,}", " ".join(re.findall(r"  # .*", page)))
    assert len(quoted) > 20
    assert [each for each in quoted if each not in printed] == []


@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("area_distribution.py", 0.08),
        ("area_sub_areas.py", 0.04),
        ("area_sample.py", 0.04),
        ("area_monitors.py", 0.04),
    ],
)
def test_each_area_example_covers_its_truth(name, truth, monkeypatch, tmp_path):
    effect = run(name, monkeypatch, tmp_path)["effect"]
    assert effect.lower < np.exp(10 * truth) < effect.upper


def test_the_example_with_means_alone(monkeypatch, tmp_path):
    found = run("area_means.py", monkeypatch, tmp_path)
    assert found["assumed"]["ratio"].is_monotonic_increasing
    assert (found["expected"]["bias"] < 0).all()
    assert (tmp_path / "area_means.png").exists()


@pytest.mark.filterwarnings("ignore:The run.* is not reliable")
@pytest.mark.slow
def test_the_survey_example(monkeypatch):
    found = run("area_survey.py", monkeypatch)
    assert found["effect"].lower < np.exp(0.1) < found["effect"].upper < found["crude"].ratio


@pytest.mark.slow
def test_the_spatial_example_on_glasgow(monkeypatch):
    files = (shared(f"areas/glasgow_{name}.csv") for name in ("respiratory", "neighbours"))
    result = run("area_spatial.py", monkeypatch, *files)["result"]
    assert result.params["pm10"] == pytest.approx(0.0185, abs=0.002)
    assert result.bse["pm10"] == pytest.approx(0.0123, rel=0.15)
    assert result.diagnostics["r_hat"].max() < 1.01
    assert result.divergences == 0


def test_the_page_on_many_areas_prints_what_it_shows(monkeypatch, capsys, cli):
    monkeypatch.chdir(ROOT)
    page, names = (ROOT / "docs" / "stacked.md").read_text(encoding="utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", page, re.S):
        exec(code, names)
    assert "Relative risk 1.0555 (95% CI 1.0443 to 1.0667)" in capsys.readouterr().out
    assert names["matched"].fit().effect().lower > 1
    command, shown = re.search(r"\$ tsexposure (.*?)\n(Relative.*?)```", page, re.S).groups()
    assert cli(*shlex.split(command.replace("\\\n", " ")))[1] == shown


@pytest.mark.usefixtures("no_pictures")
def test_the_tutorial_for_areas_prints_what_it_shows_and_its_command_agrees(
    monkeypatch, tmp_path, capsys, cli
):
    monkeypatch.chdir(ROOT)
    page, names = (ROOT / "docs" / "tutorial-areas.md").read_text(encoding="utf-8"), {}
    steps = re.findall(r"```python\n(.*?)```\n\n```text\n(.*?)```", page, re.S)
    assert len(steps) == 4
    for code, shown in steps:
        exec(code, names)
        assert capsys.readouterr().out.split() == shown.split()
    command = re.search(r"```sh\ntsexposure (.*?) paper\n```", page, re.S)[1].replace("\\\n", " ")
    assert (
        f"{names['result'].effect().upper:.4f}" in cli(*shlex.split(command), tmp_path / "paper")[1]
    )


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
def test_the_page_on_pooling_prints_what_it_shows(monkeypatch, tmp_path, capsys, cli):
    monkeypatch.chdir(ROOT)
    page, names = (ROOT / "docs" / "pooling.md").read_text(encoding="utf-8"), {}
    steps = re.findall(r"```python\n(.*?)```\n\n```text\n(.*?)```", page, re.S)
    assert len(steps) == 3
    for code, shown in steps:
        exec(code, names)
        assert capsys.readouterr().out.split() == shown.split()
    for command in re.search(r"```sh\n(.*?)```", page, re.S)[1].replace("\\\n", " ").splitlines():
        _, *flags, folder = shlex.split(command)
        assert cli(*flags, tmp_path / folder)[0] == 0


def test_the_page_on_smooths_prints_what_it_shows(capsys):
    page = (ROOT / "docs" / "smooths.md").read_text(encoding="utf-8")
    code, shown = re.search(r"```python\n(.*?)```\n\n```text\n(.*?)```", page, re.S).groups()
    exec(code, {})
    assert capsys.readouterr().out == shown


def test_the_readme_prints_what_it_shows_notes_included(monkeypatch, capsys, cli, tmp_path):
    monkeypatch.chdir(tmp_path)
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", readme, re.S)[1], {})
    assert f"```text\n{capsys.readouterr().out}```" in readme
    assert cli(*re.search(r"```sh\ntsexposure (.*)", readme)[1].split())[0] == 0
    pages = readme + (ROOT / "docs" / "overview.md").read_text(encoding="utf-8")
    runs = re.findall(r"\$ tsexposure (.*?[^\\])\n(.*?)```", pages, re.S)
    assert len(runs) == 3
    for command, shown in runs:
        _, printed, told = cli(*shlex.split(command.replace("\\\n", " ")))
        assert told + printed == shown


def test_the_citation_has_the_version():
    assert f"\nversion: {tx.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows_and_its_command_agrees(
    monkeypatch, tmp_path, capsys, cli
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        "tsexposure.report.output.folder.image", lambda figure, use: b""
    )  # it is slow
    page, names = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8"), {}
    steps = re.findall(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", page, re.S)
    assert len(steps) == 5
    for code, shown in steps:
        exec(code, names)
        assert capsys.readouterr().out.split() == shown.split()
    assert "4 days beyond 4" in (tmp_path / "paper" / "tables" / "checks.csv").read_text()

    shutil.copy(names["path"], "chicago.csv")
    command = re.search(r"```sh\ntsexposure (.*?)```", page, re.S)[1].replace("\\\n", " ")
    assert cli(*shlex.split(command))[0] == 0
    for path in (tmp_path / "paper").glob("tables/*.tex"):
        assert path.read_bytes() == (tmp_path / "paper2" / "tables" / path.name).read_bytes()


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    for module in (tx, tx.studies, tx.report, tx.bayes):
        assert [
            name for name in module.__all__ if name not in reference or not getattr(module, name)
        ] == []
