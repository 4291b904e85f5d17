"""The real-error study, on a simulated network whose error is known, and on real ones."""

import numpy as np
import pandas as pd
import pytest

import tsexposure as tx
from tests.support import autoregression, shared
from tsexposure.cli import main


def network(sites=8, days=400):
    """Simulated: each site is the city plus an error with a quarter of the city's variance."""
    rng, dates = np.random.default_rng(0), pd.date_range("2001", periods=days)
    values = 60 + 8 * autoregression(rng, days) + rng.normal(0, 4, (sites, days))
    wide = pd.DataFrame(values.T).add_prefix("s").assign(date=dates, temp=rng.normal(size=days))
    return wide.melt(["date", "temp"], var_name="site").assign(pollutant="no2", unit="ppb")


def study(readings, replicates=2, **options):
    options = {"df_per_year": 0, "progress": False} | options
    return tx.studies.real_error(readings, replicates, **options)


@pytest.mark.slow
def test_the_biases_are_those_of_classical_error():
    found = study(network(days=3000), 12, error_fraction=0.2, methods=["uncorrected", "additive"])
    table = found.table.set_index(["method", "sites"])
    for sites in (1, 2, 4):
        expected = 64 / (64 + 16 / sites) - 1
        assert table.loc[("uncorrected", sites), "bias"] == pytest.approx(expected, abs=0.015)
        assert table.loc[("additive", sites), "bias"] == pytest.approx(0, abs=0.02)
    assert table.loc["additive", "coverage"].mean() > 0.85 > table.loc["uncorrected", "coverage"][1]
    assert "Only the counts are simulated" in str(found.summary())


@pytest.mark.parametrize(
    "options",
    [{"lag": tx.MeanLag(1, 2)}, {"shape": tx.Spline(2)}, {"strata": "month-weekday"}],
    ids=["lag", "shape", "strata"],
)
def test_sites_without_error_have_no_bias(options):
    readings = network().assign(value=lambda d: d.groupby("date")["value"].transform("first"))
    readings = readings.sample(frac=0.9, random_state=0)
    readings["value"] += np.random.default_rng(0).normal(0, 0.01, len(readings))
    table = study(readings, sites=2, methods="default", adjust="temp", **options).table
    assert table["bias"].item() == pytest.approx(0, abs=0.003)


def test_a_small_network_is_refused_with_the_sites_that_it_needs():
    with pytest.raises(tx.DataError, match="needs 6 sites of no2.* There are 5"):
        study(network(5))
    with pytest.raises(tx.DataError, match="needs 9 sites"):
        study(network(8), sites=[1, 5])
    assert set(study(network(7), methods="uncorrected").table["sites"]) == {1, 2}
    readings = network(6)
    readings = readings[(readings["site"] != "s0") | (readings["date"] < "2001-02")]
    with pytest.raises(tx.DataError, match="There are 5, beside 1 with few readings"):
        study(readings)


def test_days_that_few_sites_read_are_left_out_and_counted():
    readings = network()
    readings = readings[(readings["date"] > "2001-01-31") | readings["site"].isin(["s0", "s1"])]
    notes = " ".join(study(readings, methods="uncorrected", sites=1).notes)
    assert "8 sites on 369 days" in notes
    assert "Left out 31 days" in notes


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"adjust": "wind"}, "wind"),
        ({"methods": "best"}, "methods"),
        ({"sites": 0}, "sites"),
        ({"sites": 2, "methods": "bias analysis"}, "for one site"),
        ({"effect": 0}, "cannot be 0"),
    ],
)
def test_bad_options_are_refused_before_any_replicate(options, words):
    with pytest.raises(tx.TsExposureError, match=words) as refused:
        study(network(), **options)
    assert "Every fit failed" not in str(refused.value)


def test_a_folder_resumes_on_its_own_readings_only(tmp_path):
    options = {"methods": "uncorrected", "sites": 1}
    study(network(), 2, out=tmp_path, **options)
    resumed = study(network(), 4, out=tmp_path, **options)
    pd.testing.assert_frame_equal(resumed.table, study(network(), 4, **options).table)
    with pytest.raises(tx.OptionError, match="other settings"):
        study(network(9), 4, out=tmp_path, **options)


@pytest.mark.parametrize("apart", [False, True])
def test_the_command_prints_the_same_table(tmp_path, capsys, apart):
    readings = network().round({"value": 2, "temp": 2})
    readings.drop(columns=["temp"] * apart).to_csv(tmp_path / "sites.csv", index=False)
    weather = readings[["date", "temp"]].drop_duplicates().rename(columns={"date": "Day"})
    weather.to_csv(tmp_path / "weather.csv", index=False)
    flags = ["--replicates", "2", "--jobs", "1", "--sites", "2", "--method", "default"]
    flags += ["--adjust", "temp", "--df-per-year", "0"]
    flags += ["--confounders", str(tmp_path / "weather.csv")] * apart
    with pytest.raises(SystemExit, match="0"):
        main(["reproduce", "real-error", str(tmp_path / "sites.csv"), *flags])
    row = study(readings, sites=2, methods="default", adjust="temp").shown.iloc[0]
    assert " ".join(row) in " ".join(capsys.readouterr().out.split())


@pytest.mark.slow
def test_madrids_ozone_is_overcorrected_only_on_a_named_log_scale():
    readings = pd.read_csv(shared("networks/madrid.csv.gz"))
    methods = ["default", "calibrated", "log, calibrated"]
    found = study(
        readings, 12, pollutant="o3", sites=[1, 2], methods=methods, adjust="ns(temp, 4)",
        df_per_year=7,
    )  # fmt: skip
    table = found.table.set_index("method")
    assert table.loc[methods[:2], "bias"].abs().max() < 0.08
    assert table.loc["log, calibrated", "bias"].min() > 0.12
    assert table.loc["log, calibrated", "warned"].min() > 0.9


@pytest.mark.slow
def test_every_rule_is_corrected_on_madrids_no2():
    readings, sites = (
        pd.read_csv(shared("networks/madrid.csv.gz")),
        shared("networks/madrid_sites.csv"),
    )
    study = tx.studies.real_error(
        readings,
        24,
        pollutant="no2",
        assign="all",
        site_table=sites,
        lag=tx.MeanLag(0, 1),
        progress=False,
    )
    table = study.table.set_index(["method", "rule"])
    assert table["bias"]["uncorrected", "nearest"] < -0.07
    assert table["bias"]["corrected"].abs().max() < 0.04


def test_the_fused_surface_has_seen_its_monitors_and_cmaq_has_not():
    def validation(name, column):
        wide = pd.read_csv(shared(f"networks/{name}.csv.gz")).pivot_table(
            "value", ["site", "date"], "pollutant"
        )
        pairs = wide[["pm25", column]].set_axis(["reading", "prediction"], axis=1).reset_index()
        return tx.Validation(pairs, shared(f"networks/{name}_sites.csv"))

    assert validation("southeast", "cmaq").own_share < 0.25
    with pytest.warns(tx.TsExposureWarning, match="look in-sample"):
        validation("uscities", "faqsd")
