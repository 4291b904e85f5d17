"""The scale that a fit takes where none is named, and what it says of the other one."""

import json
import pickle
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import tsexposure as tx
from tests.support import autoregression
from tsexposure.cli import main

CALIBRATED = {
    "curve": {"shape": tx.Spline(2)},
    "threshold": {"shape": tx.Threshold(40)},
    "modifier": {"modifier": "late"},
    "two": {"exposure": ["w", "gas"]},
}


def ozone(days=1500, sites=3, power=0):
    """Simulated: a level that is far from lognormal, read by sites with error of this power."""
    rng, dates = np.random.default_rng(3), pd.date_range("2001", periods=days)
    truth = 22 + 40 / (1 + np.exp(-2 * autoregression(rng, days)))
    truth = np.where(truth < 28, truth - 12, truth)
    values = truth + 4 * (truth / 40) ** power * rng.uniform(-1.7, 1.7, (sites, days))
    counts = pd.DataFrame({"date": dates, "y": 150 * np.exp(0.002 * truth), "late": dates.day > 15})
    counts = counts.assign(w=values[0], gas=30 * np.exp(0.3 * autoregression(rng, days)))
    return counts, pd.DataFrame(values.T).assign(date=dates).melt("date", var_name="site")


def fit(data, error, formula="y ~ 1", **options):
    model = tx.DailyCountModel(formula, data, **{"exposure": "w", "error": error} | options)
    return model._fit("sandwich")


def scales(result):
    models = result.exposure_model
    return {each.scale for each in (models.values() if isinstance(models, dict) else [models])}


@pytest.mark.parametrize("options", CALIBRATED.values(), ids=CALIBRATED)
def test_a_calibrated_fit_is_additive_unless_a_scale_is_named(options):
    data, _ = ozone(400)
    usual, named = (
        fit(data, tx.MonitorError(0.1, scale=scale), **options) for scale in (None, "additive")
    )
    assert scales(usual) == {usual.model.errors["w"].scale} == {"additive"}
    pd.testing.assert_frame_equal(usual.tidy(), named.tidy())
    assert "additive scale" in str(usual.summary())
    for error in (
        tx.MonitorError(0.02, scale="log"),
        tx.MonitorError(0.02, calibrate=False),
        tx.MonitorError(variance=0.005),
    ):
        assert scales(fit(data, error, **options)) == {"log"}


def test_an_error_without_a_scale_takes_each_models_own():
    data, error = ozone(400)[0], tx.MonitorError(0.1)
    assert error.scale == "log"
    assert replace(error, calibrate=True).scale == "additive"
    curve = fit(data, error, shape=tx.Spline(2))
    assert curve.model.error == error
    for model in (curve.model, pickle.loads(pickle.dumps(curve)).model):
        assert scales(fit(data, model.error)) == {"log"}
        assert model.with_error(0).with_error(0.2).error.scale == "additive"
    named = pickle.loads(pickle.dumps(tx.MonitorError(0.02, scale="log")))
    assert scales(fit(data, named, shape=tx.Spline(2))) == {"log"}


@pytest.mark.filterwarnings("ignore::tsexposure.TsExposureWarning")
def test_a_comparison_keeps_a_named_scale_apart_from_the_usual_one():
    data, errors = ozone(400)[0], [tx.MonitorError(0.1), tx.MonitorError(0.1, scale="log")]
    found = tx.compare("y ~ 1", data, exposures=["w", "gas"], errors=errors, adjusted=True)
    labels = ["error fraction 0.1 (additive)", "error fraction 0.1 (log)"]
    assert list(found.table["error"].unique()) == labels
    assert [scales(found.fit(row)) for row in (0, 1)] == [{"additive"}, {"log"}]


def test_sites_without_a_scale_keep_their_series_and_lend_either_variance():
    data, readings = ozone()
    usual, on_logs, additive = (
        tx.combine_monitors(readings, scale=scale) for scale in (None, "log", "additive")
    )
    pd.testing.assert_frame_equal(usual.daily, on_logs.daily)
    assert (usual.scale, usual.site_variance) == ("log", on_logs.site_variance)
    assert additive.site_variance == pytest.approx(4**2 * 1.7**2 / 3, rel=0.05)
    data = data.assign(w=usual.daily["value"])
    for city in (usual, pickle.loads(pickle.dumps(usual))):
        assert fit(data, city.error()).model.error.variance == on_logs.site_variance
        taken = fit(data, city.error(), shape=tx.Spline(2)).model.error
        assert (taken.variance, taken.autocorrelation) == (
            additive.site_variance,
            additive.autocorrelation,
        )
    assert scales(fit(data, on_logs.error(), shape=tx.Spline(2))) == {"log"}
    assert usual.error(calibrate=True, autocorrelation=0.3).autocorrelation == 0.3
    own = usual.error(variance=0.01, calibrate=True)
    assert (own.scale, own.variance) == ("log", 0.01)


@pytest.mark.parametrize("power", [0, 0.5, 1])
def test_sites_measure_the_power_of_their_error(power):
    data, readings = ozone(3000, power=power)
    readings["value"] = readings["value"] * (1 + 0.02 * readings["site"]) + 3 * (
        readings["site"] - 1
    )
    city = tx.combine_monitors(readings)
    assert city.error_power == pytest.approx(power, abs=0.06)
    notes = fit(data.assign(w=city.daily["value"]), city.error()).notes
    assert f"to the power {city.error_power:.2f}" in " ".join(notes)
    assert np.isnan(tx.combine_monitors(readings[readings["date"] < "2001-04"]).error_power)


def told_ratios(result):
    (told,) = [each for each in result.notes if "The additive scale gives" in each]
    found = re.search(r"relative risk of about ([\d.]+) .* against ([\d.]+) here", told)
    return told, float(found[1]), float(found[2])


@pytest.mark.parametrize(
    "error",
    [{"fraction": 0.2}, {"fraction": 0.2, "scale": "log", "calibrate": True}, {"variance": 0.06}],
    ids=["failed check", "calibrated", "variance"],
)
def test_a_fit_that_rests_on_the_log_scale_gives_what_its_advice_leads_to(error):
    data = ozone()[0]
    result = fit(data, tx.MonitorError(**error))
    told, additive, ours = told_ratios(result)
    assert re.search("depends on the (error's )?scale", told)
    assert not re.search("too (small|large)|calibrate=", told)
    advised = error | {"scale": "additive"}
    if "variance" in error:
        advised["variance"] = float(re.search(r"variance is about ([\d.]+\d)", told)[1])
    assert additive == pytest.approx(fit(data, tx.MonitorError(**advised)).effect().ratio, abs=1e-4)
    assert ours == pytest.approx(result.effect().ratio, abs=1e-4)


def test_a_variance_of_logs_is_restated_as_the_same_share():
    data, readings = ozone(3000, sites=8)
    variance = tx.combine_monitors(readings).site_variance
    result = fit(data, tx.MonitorError(variance=variance))
    told, additive, _ = told_ratios(result)
    restated, proportional = map(float, re.search(r"about ([\d.]+), or ([\d.]+) if", told).groups())
    assert restated / data["w"].var() == pytest.approx(result.error_fraction, rel=0.01)
    other = fit(data, tx.MonitorError(variance=proportional, scale="additive"))
    assert abs(np.log(additive) - 0.02) < abs(other.effect().estimate - 0.02) / 3


def test_advice_that_would_be_refused_says_so():
    told = " ".join(fit(ozone()[0], tx.MonitorError(0.36)).warnings)
    assert "There, though, this fit is refused. The readings rule out" in told


def test_following_the_advice_for_measured_sites_recovers_the_effect():
    data, readings = ozone(3000, sites=2)
    readings["value"] += np.random.default_rng(0).uniform(-1, 1, len(readings)) * np.minimum(
        readings["value"] - 0.5, 12
    )
    city = tx.combine_monitors(readings)
    data = data.assign(w=city.daily["value"])
    result = fit(data, city.error(scale="log", calibrate=True))
    told, additive, _ = told_ratios(result)
    assert "in combine_monitors" in told
    advised = fit(data, city.error(scale="additive", calibrate=True))
    assert advised.effect().ratio == pytest.approx(additive, abs=1e-4)
    city = tx.combine_monitors(readings, scale="additive")
    advised = fit(data.assign(w=city.daily["value"]), city.error(calibrate=True))
    assert abs(advised.params["w"] / 0.002 - 1) < abs(result.params["w"] / 0.002 - 1) / 2


def test_a_calibration_on_the_log_scale_is_quiet_where_the_scales_agree():
    data = tx.simulate_series(2000, baseline=200, correlation="ar", seed=1)
    error = tx.MonitorError(0.1, scale="log", calibrate=True)
    assert fit(data, error, "asthma ~ 1", exposure="pm10").warnings == []


def test_an_exposure_model_without_a_confounder_is_not_sent_to_another_scale():
    rng = np.random.default_rng(0)
    heat, own = autoregression(rng, 3000), autoregression(rng, 3000)
    truth = 30 * np.exp(0.3 * heat + 0.15 * own)
    data = pd.DataFrame({"date": range(3000), "heat": heat, "y": 150 * np.exp(0.002 * truth)})
    data["w"] = truth * np.exp(rng.normal(-0.005, 0.1, 3000))
    result = fit(data, tx.MonitorError(variance=0.01, formula="1"), "y ~ heat")
    (told,) = result.warnings
    assert "formula= lacks heat" in told
    assert "additive" not in told
    advised = fit(data, tx.MonitorError(variance=0.01), "y ~ heat")
    assert abs(advised.params["w"] / 0.002 - 1) < 0.03 < abs(result.params["w"] / 0.002 - 1)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ([], "log"),
        (["--calibrate"], "additive"),
        (["--shape", "threshold:40"], "additive"),
        (["--calibrate", "--error-scale", "log"], "log"),
    ],
)
@pytest.mark.parametrize("size", ["0.1", "monitors"])
def test_the_command_takes_the_same_scale(tmp_path, capsys, flags, expected, size):
    data, readings = ozone(300)
    data[["date", "y"]].round({"y": 0}).to_csv(tmp_path / "counts.csv", index=False)
    readings.assign(pollutant="o3", unit="ppb").to_csv(tmp_path / "sites.csv", index=False)
    files = [str(tmp_path / "counts.csv"), "--monitors", str(tmp_path / "sites.csv")]
    with pytest.raises(SystemExit, match="0"):
        main(["fit", *files, "--count", "y", "--error-fraction", size, "--json", *flags])
    printed = json.loads(capsys.readouterr().out)
    assert printed["error_scale"] == printed["fits"][1]["error_scale"] == expected


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The table has")
@pytest.mark.parametrize("scale", [None, "log", "additive"])
def test_a_folders_script_repeats_the_scale_and_the_sites(tmp_path, scale):
    data, readings = ozone(300)
    city = tx.combine_monitors(
        readings.assign(site="=" + readings["site"].astype(str)), scale=scale
    )
    data = data.assign(w=city.daily["value"], y=data["y"].round())
    errors = [0, tx.MonitorError(0.1, scale=scale), city.error(order=2)]
    found = tx.compare("y ~ 1", data, exposures="w", errors=errors, shape=tx.Threshold(40))
    tx.report.write_folder(tmp_path, found)
    run = subprocess.run(
        [sys.executable, tmp_path / "analysis.py"], capture_output=True, check=True
    )
    (tmp_path / "again.csv").write_bytes(run.stdout)
    again, first = (pd.read_csv(tmp_path / name) for name in ("again.csv", "tables/estimates.csv"))
    pd.testing.assert_frame_equal(again, first, rtol=1e-8)
    assert len((tmp_path / "analysis.py").read_text()) < 2000


def test_a_copy_with_a_new_variance_or_scale_keeps_the_two_together():
    assert (
        replace(tx.MonitorError(0.1, calibrate=True), fraction=None, variance=0.02).scale == "log"
    )
    city = tx.combine_monitors(ozone(300)[1])
    measured = city.error(calibrate=True)
    assert replace(measured, variance=2 * city.site_variance).scale == "log"
    assert replace(measured, scale="log").variance == city.site_variance
    assert replace(city.error(), scale="additive").variance == measured.variance
