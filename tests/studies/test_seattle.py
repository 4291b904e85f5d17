import contextlib
import io
import os
import runpy
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import tsexposure as tx
from tests.support import REFERENCE, ROOT

SMALL = {"days": 200, "rho": (0.4,), "error_fraction": 0.1}
COUNT = 200


@pytest.fixture(scope="module")
def alone():
    return tx.studies.seattle(COUNT, **SMALL).table


def saved(folder):
    return sorted(folder.glob("replicates/*.json"))


def wait_for_a_batch(folder):
    deadline = time.monotonic() + 120
    while not saved(folder):
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.mark.slow
def test_the_correction_removes_the_attenuation():
    study = tx.studies.seattle(150, jobs=2)
    table = study.table.set_index("exposure")
    assert len(table) == 12
    corrected, measured = table.loc["corrected"], table.loc["measured"]
    expected = measured["error_fraction"].map({0.1: -0.13e-3, 0.2: -0.28e-3})
    assert (corrected["paired_difference"].abs() < 3 * corrected["paired_difference_mcse"]).all()
    assert (
        (measured["paired_difference"] - expected).abs() < 3 * measured["paired_difference_mcse"]
    ).all()
    assert corrected["coverage"].between(0.9, 0.99).all()
    assert list(corrected["published_mean"]) == [0.0031, 0.00327, 0.00301, 0.00319]
    assert not table["failed"].any()


@pytest.mark.slow
def test_two_workers_give_the_same_table(alone):
    pd.testing.assert_frame_equal(
        tx.studies.seattle(COUNT, jobs=2, **SMALL).table, alone, check_exact=True
    )


@pytest.mark.parametrize("kill", [False, True], ids=["whole", "a worker killed"])
@pytest.mark.slow
def test_dask_gives_the_same_table(alone, cluster, tmp_path, kill):
    with ThreadPoolExecutor(1) as background:
        run = background.submit(
            tx.studies.seattle, COUNT, scheduler=cluster.scheduler_address, out=tmp_path, **SMALL
        )
        if kill:
            wait_for_a_batch(tmp_path)
            os.kill(cluster.workers[0].pid, signal.SIGKILL)
            assert not run.done()
        pd.testing.assert_frame_equal(run.result(120).table, alone, check_exact=True)


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_table(alone, tmp_path):
    command = [
        sys.executable, "-m", "tsexposure", "reproduce", "seattle", "--replicates", str(COUNT),
        "--days", "200", "--rho", "0.4", "--error-fraction", "0.1", "--jobs", "1",
        "--out", tmp_path,
    ]  # fmt: skip
    with (
        subprocess.Popen(command, stderr=subprocess.DEVNULL) as process,
        contextlib.ExitStack() as end,
    ):
        end.callback(process.kill)
        wait_for_a_batch(tmp_path)
    before = {path: path.stat().st_mtime_ns for path in saved(tmp_path)}
    assert not (tmp_path / "table.csv").exists()

    study = tx.studies.seattle(COUNT, out=tmp_path, **SMALL)
    pd.testing.assert_frame_equal(study.table, alone, check_exact=True)
    assert before == {path: path.stat().st_mtime_ns for path in before}
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "table.csv", dtype={"rho": str}), alone)
    assert "| corrected |" in (tmp_path / "table.md").read_text()
    assert r"Coverage \% &" in (tmp_path / "table.tex").read_text()


def test_a_folder_in_format_1_resumes(tmp_path):
    shutil.copytree(REFERENCE / "study-format-1", tmp_path / "run")
    resumed = tx.studies.seattle(3, out=tmp_path / "run", **SMALL)
    assert len(saved(tmp_path / "run")) == 3
    pd.testing.assert_frame_equal(resumed.table, tx.studies.seattle(3, **SMALL).table)


def test_another_runs_folder_is_refused_untouched(tmp_path):
    tx.studies.seattle(2, out=tmp_path, **SMALL)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    for change, message in (
        ({"seed": 2}, "seed is 1, not 2"),
        ({"effect": 0}, "effect is 0.003, not 0"),
    ):
        with pytest.raises(tx.OptionError, match=message):
            tx.studies.seattle(2, out=tmp_path, **SMALL, **change)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    saved(tmp_path)[0].write_text("{")
    with pytest.raises(tx.DataError, match="is damaged"):
        tx.studies.seattle(2, out=tmp_path, **SMALL)
    (tmp_path / "settings.json").unlink()
    with pytest.raises(tx.OptionError, match="would overwrite"):
        tx.studies.seattle(2, out=tmp_path, **SMALL)


def test_failed_fits_are_counted_and_the_rest_stand():
    study = tx.studies.seattle(20, correlation="ar", assumed_fraction=0.65, **SMALL)
    failed = study.table.set_index("exposure")["failed"]
    assert 0 < failed["corrected"] == len(study.failures) < 20
    assert failed["measured"] == 0
    assert "rule out" in study.summary()
    assert "Published" not in study.summary()


@pytest.mark.slow
def test_power_is_the_level_without_an_effect_and_high_with_a_large_one():
    power = [
        tx.studies.seattle(100, effect=effect, dispersion=2, baseline=50, **SMALL).table["power"]
        for effect in (0, 0.005)
    ]
    assert (power[0] < 0.13).all()
    assert (power[1] > 0.95).all()


@pytest.mark.parametrize("correlation", ["ar", "banded"])
def test_the_simulator_has_the_moments_asked_for(correlation):
    data = tx.simulate_series(
        100_000, error_fraction=0.2, dispersion=2, correlation=correlation, seed=1
    )
    assert np.log(data["pm10"] / data["true_pm10"]).var() == pytest.approx(0.022, rel=0.03)
    assert (data["pm10"] / data["true_pm10"]).mean() == pytest.approx(1, abs=0.002)
    error = tx.MonitorError(0.2, predictors="stagnation + harmonic(date, 1) + weekday(date)")
    result = tx.DailyCountModel("asthma ~ 1", data, exposure="pm10", error=error).fit()
    assert result.scale == pytest.approx(2, rel=0.03)
    assert result.exposure_model.residual_variance == pytest.approx(0.11, rel=0.03)
    assert result.exposure_model.signal_acf == pytest.approx([0.45, 0.24, 0.15], abs=0.02)
    fourth = sm.tsa.acf(result.exposure_model.moments["residual"], nlags=4)[4]
    assert fourth == pytest.approx(0.066 if correlation == "ar" else 0, abs=0.015)


def test_the_data_files_come_from_their_script():
    script = runpy.run_path(str(ROOT / "data" / "simulate.py"))
    assert script["shapes"]() == (ROOT / "data" / "simulated_shapes.geojson").read_text()
    made = script["tables"]()
    assert {f"simulated_{name}.csv" for name in made} == {p.name for p in ROOT.glob("data/*.csv")}
    for name, table in made.items():
        stored = pd.read_csv(ROOT / "data" / f"simulated_{name}.csv")
        pd.testing.assert_frame_equal(stored, pd.read_csv(io.StringIO(table.to_csv(index=False))))
