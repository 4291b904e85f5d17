"""Chicago's ozone as the truth: the paper's correction falls short, and the others do not."""

import pytest

import tsexposure as tx
from tests.support import chicago

MODEL = {"exposure": "o3", "adjust": "ns(temp, 4)", "days": 1826, "progress": False}


@pytest.mark.slow
def test_the_calibrated_and_the_additive_corrections_hold_on_real_ozone():
    table = tx.studies.real_series(chicago(), 20, noise=False, **MODEL).table
    rows = table.set_index(["error_scale", "method"])
    assert rows["bias"]["log", "uncorrected"] == pytest.approx(-0.30, abs=0.02)
    assert rows["bias"]["log", "log"] == pytest.approx(-0.12, abs=0.02)
    assert rows["warned"]["log", "log"] > 0.8
    for cell in [("log", "log, calibrated"), ("log", "additive"), ("additive", "additive")]:
        assert abs(rows["bias"][cell]) < 0.03
        # No readings show which scale is right, so the log scale warns even where it is.
        assert rows["warned"][cell] == (cell[1] == "log, calibrated")
    assert not table["failed"].any()


@pytest.mark.parametrize(
    "design", [{"lag": tx.MeanLag(0, 1)}, {"lag": 1, "strata": "month-weekday"}], ids=str
)
def test_the_calibration_holds_over_lags_and_in_strata(design):
    options = {"error_scale": "log", "methods": "log, calibrated", "noise": False}
    table = tx.studies.real_series(chicago(), 20, **options, **design, **MODEL).table
    assert abs(table["bias"][1]) < 0.03


def test_the_command_resumes_its_own_folder_and_no_other_datas(cli, tmp_path):
    chicago()[:400].to_csv(tmp_path / "a.csv", index=False)
    arguments = [
        "reproduce", "real-series", tmp_path / "a.csv", "--exposure", "O3", "--lag", "0-1",
        "--adjust", "ns(Temp, 3)", "--error-scale", "log", "--replicates", 3, "--jobs", 1,
    ]  # fmt: skip
    status, out, _ = cli(*arguments, "--out", tmp_path / "run")
    assert status == 0
    assert "Only the errors and the counts are simulated" in out
    assert cli(*arguments, "--out", tmp_path / "run")[1] == out == cli(*arguments)[1]
    chicago()[1:401].to_csv(tmp_path / "a.csv", index=False)
    assert "other settings (data is" in cli(*arguments, "--out", tmp_path / "run")[2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exposure": "temp", "adjust": ()}, 'scale="additive"'),
        ({"exposure": "ozone"}, "no column 'ozone'"),
        ({"effect": 0}, "cannot be 0"),
        ({"methods": "paper"}, "must be one of"),
    ],
)
def test_a_study_that_cannot_run_is_refused_at_once(options, message):
    with pytest.raises(tx.TsExposureError, match=message):
        tx.studies.real_series(chicago(), **MODEL | options)


@pytest.mark.parametrize(
    ("options", "effects"),
    [
        ({"exposure": ["pm10", "o3"], "error_correlation": 0.3}, 2),
        ({"shape": tx.Spline(3), "curve": "concave"}, 6),
        ({"shape": tx.Threshold(25)}, 1),
        ({"modifier": "date.dt.month.between(4, 9)"}, 2),
    ],
    ids=["two pollutants", "curve", "threshold", "modifier"],
)
def test_the_calibration_holds_for_several_terms(options, effects):
    methods = {"error_scale": "log", "methods": ["uncorrected", "log, calibrated"], "noise": False}
    table = tx.studies.real_series(chicago(), 25, **MODEL | methods | options).table
    largest = table.groupby("method")["bias"].agg(lambda bias: bias.abs().max())
    assert table["effect"].nunique() == effects
    assert largest["uncorrected"] > 0.15
    assert largest["log, calibrated"] < 0.05
