"""Several pollutants, curves and modifiers at the command line."""

import json

import numpy as np
import pandas as pd
import pytest

import tsexposure as tx

TREND = "asthma ~ ns(date, per_year=7) + weekday(date)"
ERROR = tx.MonitorError(0.05)


@pytest.fixture
def data():
    frames = [
        tx.simulate_series(400, baseline=50, correlation="ar", co_pollutant=0.4, seed=k).assign(
            city=f"c{k}", lat=30 + k * k, half=np.where(np.arange(400) % 60 < 30, "a", "b")
        )
        for k in range(5)
    ]
    return pd.concat(frames)


@pytest.fixture
def fit(cli, data, tmp_path):
    data.to_csv(tmp_path / "all.csv", index=False)
    data[:400].to_csv(tmp_path / "one.csv", index=False)

    def run(*arguments):
        file = tmp_path / ("all.csv" if "--by" in arguments else "one.csv")
        return cli("fit", file, "--count", "asthma", "--exposure", "pm10", *arguments)

    return run


def test_two_pollutants_in_groups_equal_the_library(fit, data, tmp_path):
    arguments = ["--co-exposure", "NO2", "--modifier", "Half", "--error-correlation", 0.3]
    arguments += ["--error-fraction", 0.05, "--error-fraction", 0.9]
    content = json.loads(fit(*arguments, "--json")[1])
    result = tx.DailyCountModel(
        TREND, data[:400], exposure=["pm10", "no2"], modifier="half", error=ERROR,
        error_correlation=0.3,
    ).fit()  # fmt: skip
    _, found, ruled_out = content["fits"]
    expected = result.effects(10)
    for key in ("exposure", "group", "ratio", "upper"):
        assert [each[key] for each in found["effects"]] == pytest.approx(list(expected[key]))
    assert found["modification"]["pvalue"] == pytest.approx(
        result.modification(exposure="pm10").pvalue
    )
    assert (content["co_exposures"], found["calibrated"]) == (["no2"], True)
    assert [each["ratio"] for each in ruled_out["effects"]] == [None] * 4

    out = fit(*arguments, "--report", tmp_path / "a.html")[1]
    page = (tmp_path / "a.html").read_text()
    for text in (out, page):
        assert "lag 0, where half is b" in text
        assert f"{expected['upper'][3]:.4f}" in text
    assert "Errors' correlation: 0.30" in out


@pytest.mark.parametrize("by", [[], ["--by", "city", "--moderator", "lat"]], ids=["one", "pooled"])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The exposure is spiky")  # as it is, in a year of each city
def test_a_surface_equals_the_library(fit, data, by, tmp_path):
    arguments = ["--shape", "spline:2", "--lag", "0-2", "--lag-degree", 1, "--error-fraction", 0.05]
    arguments += ["--at", 20, "--at", 45, "--reference", 25, *by]
    found = json.loads(fit(*arguments, "--json")[1])["fits"][1]
    options = {"exposure": "pm10", "shape": tx.Spline(2), "error": ERROR}
    options["lag"] = tx.DistributedLag(0, 2, degree=1)
    if by:
        fits = tx.fit_many(TREND, data, by="city", **options)
        result = tx.pool(fits, moderators=data[["city", "lat"]])
    else:
        result = tx.DailyCountModel(TREND, data[:400], **options).fit()
        assert found["linearity"]["df"] == 2
    assert [each["se"] for each in found["curve"]] == pytest.approx(
        list(result.curve([20, 45], 25)["se"])
    )
    assert found["ratio"] == pytest.approx(result.effect(at=45, reference=25).ratio)
    by_lag = result.lag_effects(at=45, reference=25)["ratio"]
    assert [each["ratio"] for each in found["by_lag"]] == pytest.approx(list(by_lag))
    out = fit(*arguments, "--report", tmp_path / "a.html")[1]
    assert "The curve of pm10, against 25" in out
    assert "percentiles of pm10, against 25" in (tmp_path / "a.html").read_text()


def test_a_level_beyond_the_readings_gets_a_note(fit):
    assert "at 900 the curve is an extrapolation" in fit("--shape", "spline:2", "--at", 900)[2]


def test_a_threshold_has_one_slope(fit):
    out = fit("--shape", "threshold:30")[1]
    assert out.startswith("Relative risk per 10 units of pm10 above 30, lag 0")


def test_both_pollutants_and_their_errors_come_from_one_download(cli, data, tmp_path):
    rng, one, tables = np.random.default_rng(1), data[:400], []
    for site in "abc":
        errors = rng.multivariate_normal([0, 0], 0.02 * np.array([[1, 0.5], [0.5, 1]]), 400)
        for name, error in zip(("pm10", "no2"), errors.T, strict=True):
            values = one[f"true_{name}"] * np.exp(error)
            tables.append(
                one[["date"]].assign(site=site, pollutant=name, value=values, unit="ug/m3")
            )
    pd.concat(tables).to_csv(tmp_path / "sites.csv", index=False)
    one[["date", "asthma"]].to_csv(tmp_path / "counts.csv", index=False)
    status, out, err = cli(
        "fit", tmp_path / "counts.csv", "--count", "asthma", "--monitors", tmp_path / "sites.csv",
        "--exposure", "pm10", "--co-exposure", "no2", "--error-fraction", "monitors",
        "--error-correlation", "monitors",
    )  # fmt: skip
    assert status == 0, err
    assert out.startswith("Relative risks (pm10 in ug/m3, no2 in ug/m3)")
    assert float(out.split("correlation: ")[1][:4]) == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--shape", "cubic"], "spline:DF"),
        (["--shape", "threshold"], "threshold:LEVEL"),
        (["--shape", "threshold:900"], "outside the readings"),
        (["--shape", "spline:3", "--per", 5], "Give --at and --reference"),
        (["--reference", 20], "give both"),
        (["--error-correlation", 0.3, "--error-fraction", 0.1], "needs --co-exposure"),
        (["--co-exposure", "no2", "--error-variance", 0.01], "give --error-fraction"),
        (["--co-exposure", "pm10"], "twice"),
        (["--moderator", "lat"], "needs --by"),
        (["--by", "city", "--moderator", "temperature"], "varies within"),
        (["--adjust", "pm10:half"], "--modifier"),
    ],
)
def test_a_mistake_gets_one_message(fit, arguments, message):
    status, out, err = fit(*arguments)
    assert (status, out) == (2, "")
    assert message in err
