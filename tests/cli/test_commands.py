import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import tsexposure as tx
from tests.support import ROOT, SEATTLE

FILE = ROOT / "data" / "simulated_asthma.csv"
USUAL = ["fit", FILE, "--count", "asthma", "--exposure", "pm10"]
TREND = "asthma ~ ns(date, per_year=7) + weekday(date)"


def fits(cli, *arguments):
    status, out, err = cli(*arguments, "--json")
    assert status == 0, err
    content = json.loads(out)
    assert content["schema"] == 1
    return content["fits"]


@pytest.mark.parametrize(
    ("arguments", "formula", "options"),
    [
        ([], TREND, {}),
        (["--df-per-year", 4, "--adjust", "ns(Temperature, 4)"], SEATTLE, {}),
        (["--formula", SEATTLE.replace("asthma", "ASTHMA"), "--lag", 1], SEATTLE, {"lag": 1}),
        (
            ["--lag", "0-1", "--ambient-fraction", 0.5],
            TREND,
            {"lag": tx.MeanLag(0, 1), "personal": 0.5},
        ),
        (["--lag", "0-4", "--lag-df", 3], TREND, {"lag": tx.DistributedLag(0, 4, 3)}),
        (["--lag", "0-4", "--lag-degree", 2], TREND, {"lag": tx.DistributedLag(0, 4, degree=2)}),
        (
            ["--lag", "0-4", "--lag-breaks", "1,3"],
            TREND,
            {"lag": tx.DistributedLag(0, 4, breaks=[1, 3])},
        ),
        (["--strata", "month-weekday"], "asthma ~ 1", {"strata": "month-weekday"}),
        (["--offset", "np.log(stagnation + 50)"], TREND, {"offset": "np.log(stagnation + 50)"}),
    ],
)
def test_json_equals_the_library(cli, seattle, arguments, formula, options):
    found = fits(cli, *USUAL, *arguments, "--error-fraction", 0.1, "--predictors", "Stagnation")
    error = tx.MonitorError(0.1, predictors="stagnation")
    table = tx.DailyCountModel(
        formula, seattle, exposure="pm10", error=error, **options
    ).sensitivity([0, 0.1])
    for key in ("error_fraction", "beta", "se", "nobs", "ratio", "lower", "upper"):
        assert [each[key] for each in found] == pytest.approx(list(table[key]))


def test_the_table_can_be_quoted(cli, seattle, tmp_path):
    seattle.loc[[5, 6], "pm10"] = [np.nan, 0]
    seattle.rename(columns={"pm10": "PM 2.5", "date": "Day"}).to_csv(
        tmp_path / "a.csv", sep=";", index=False
    )
    status, out, err = cli(
        "fit", tmp_path / "a.csv", "--count", "Asthma", "--exposure", "pm 2.5", "--per", 5,
        "--error-fraction", 0.1, "--error-fraction", 0.9,
    )  # fmt: skip
    effect = (
        tx.DailyCountModel(TREND, seattle, exposure="pm10", error=tx.MonitorError(0.1))
        .fit()
        .effect(5)
    )
    assert status == 0
    assert out.startswith("Relative risk per 5 units of PM 2.5, lag 0")
    for words in (
        f"{effect.lower:.4f} to {effect.upper:.4f}",
        "ruled out",
        "Formula: asthma ~ ns(Day, per_year=7) + weekday(Day)",
        "Days used, corrected: 2,920 of 2,922",
        "Dropped 1 day: no reading of PM 2.5 (1987-01-06)",
    ):
        assert words in out
    assert "semicolons" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "nowhere.csv", "--count", "a", "--exposure", "b"], "Cannot open nowhere.csv"),
        (["fit", FILE, "--count", "astma", "--exposure", "pm10"], "Did you mean 'asthma'"),
        (["fit", FILE, "--exposure", "pm10"], "--count"),
        (["fit", FILE, "--count", "asthma"], "--exposure"),
        ([*USUAL, "--adjust", "ns(temp"], "Cannot read the formula"),
        ([*USUAL, "--error-fraction", "10"], "below 1"),
        ([*USUAL, "--error-fraction", "some"], "one number"),
        ([*USUAL, "--error-fraction", "0.9"], "largest that they allow"),
        ([*USUAL, "--error-fraction", "monitors"], "give --monitors"),
        ([*USUAL, "--lag", "01"], "such as 0-1"),
        ([*USUAL, "--events"], "counted, not summed"),
        ([*USUAL, "--per", "0"], "--per"),
        ([*USUAL, "--cov-type", "robust"], "must be one of"),
        ([*USUAL, "--missing", "impute"], "need --error-fraction"),
        ([*USUAL, "--calibrate"], "need --error-fraction"),
        ([*USUAL, "--error-fraction", "0.1", "--error-scale", "aditive"], "mean 'additive'"),
        ([*USUAL, "--error-variance", "25"], "largest that they allow is 0.0"),
        ([*USUAL, "--report", FILE], "is an input"),
        ([*USUAL, "--frobnicate"], "No such option"),
        (["monitors", FILE.with_name("simulated_areas.csv")], "none of the known layouts"),
        (["reproduce", "seattle", "--rho", "0.9"], "No series has"),
        (["reproduce", "seattle", "--replicates", "0"], "replicates must be"),
    ],
)
def test_a_mistake_gets_one_message_and_status_2(cli, arguments, message):
    status, out, err = cli(*arguments)
    assert (status, out) == (2, "")
    assert message in err
    assert err.count("Error") == 1


def test_many_cities(cli, tmp_path):
    frames = [tx.simulate_series(400, baseline=20, seed=k).assign(city=f"c{k}") for k in range(3)]
    data = pd.concat([*frames, frames[0].assign(city="empty", asthma=0)])
    data.to_csv(tmp_path / "a.csv", index=False)
    arguments = ["fit", tmp_path / "a.csv", *USUAL[2:], "--error-fraction", 0.1]
    assert "--by" in cli(*arguments)[2]
    found = fits(cli, *arguments, "--by", "City")[1]
    pooled = tx.pool(
        tx.fit_many(
            TREND, pd.concat(frames), by="city", exposure="pm10", error=tx.MonitorError(0.1)
        )
    )
    assert (found["beta"], found["se"]) == pytest.approx(
        (pooled.params["pm10"], pooled.bse["pm10"])
    )
    assert (found["nobs"], len(found["cities"]), list(found["failures"])) == (1200, 3, ["empty"])
    assert "empty was not fitted" in cli(*arguments, "--by", "city")[1]


@pytest.fixture
def download(year, tmp_path):
    rng = np.random.default_rng(1)
    rows = [
        pd.DataFrame(
            {
                "Site": site,
                "ReadingDateTime": year["date"],
                "Value": year["true_pm10"] * rng.lognormal(0, 0.2, 365),
            }
        )
        for site in ("=A1", "B", "C")
    ]
    table = pd.concat(rows).assign(Species="PM10", Units="ug/m3").sample(frac=0.9, random_state=1)
    table.to_csv(tmp_path / "download.csv", index=False, date_format="%d/%m/%Y %H:%M")
    return tmp_path / "download.csv"


def test_events_and_a_download_become_one_fit(cli, year, download, tmp_path):
    year.loc[[40, 41], "asthma"] = 0
    events = year[10:].loc[lambda frame: frame.index.repeat(frame["asthma"]), ["date"]]
    pd.DataFrame({"Admitted": events["date"] + pd.Timedelta(hours=9), "age": 7}).to_excel(
        tmp_path / "a.xlsx", index=False
    )
    arguments = [
        "fit",
        tmp_path / "a.xlsx",
        "--events",
        "--monitors",
        download,
        "--pollutant",
        "PM10",
    ]
    found = fits(cli, *arguments, "--formula", "n ~ 1", "--error-fraction", "monitors")

    city = tx.combine_monitors(tx.read_monitors(download))
    data = year[10:].merge(city.daily, on="date")
    expected = tx.DailyCountModel("asthma ~ 1", data, exposure="value").sensitivity(
        [0, city.error()]
    )
    assert [each["beta"] for each in found] == pytest.approx(list(expected["beta"]))
    assert f"{len(data)} of the 355 days with counts matched" in " ".join(found[0]["notes"])
    assert "no readings of 'no2'" in cli(*arguments[:-2], "--exposure", "no2")[2]
    assert "No event falls in the 2 days from 1987-02-10" in " ".join(found[0]["notes"])
    assert (
        fits(cli, *arguments, "--lag", 2)[0]["nobs"]
        == city.daily["date"].isin(year["date"][8:-2]).sum()
    )


def test_monitors_writes_a_table_that_reads_back(cli, download, tmp_path):
    status, out, err = cli("monitors", download, "-o", tmp_path / "daily.csv")
    assert (status, out) == (0, "")
    assert "pm10: 3 sites" in err
    assert ",'=A1," in (tmp_path / "daily.csv").read_text()
    pd.testing.assert_frame_equal(
        tx.read_monitors(tmp_path / "daily.csv"), tx.read_monitors(download)
    )
    assert cli("monitors", download, "--combine")[1].startswith(
        "date,value,sites,pollutant,unit\n1987-01-01,"
    )
    before = download.read_bytes()
    assert cli("monitors", download, "-o", download)[0] == 2
    assert download.read_bytes() == before


def test_the_demo_analyses_the_series_in_data(cli, seattle):
    status, out, _ = cli("demo")
    error = tx.MonitorError(0.1, predictors="stagnation")
    beta = tx.DailyCountModel(SEATTLE, seattle, exposure="pm10", error=error).fit().params["pm10"]
    assert status == 0
    assert out.startswith("Simulated data")
    assert f"error fraction 0.1   {1000 * beta:.2f}" in out


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import tsexposure.cli", {"numpy", "pandas"}),
        (
            "import tsexposure as tx; tx.DailyCountModel; tx.read_table",
            {"matplotlib", "jax", "statsmodels.api"},
        ),
    ],
)
@pytest.mark.slow
def test_imports_stay_light(code, absent):
    loaded = subprocess.check_output(
        [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"], text=True
    )
    assert not absent & set(loaded.split())


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        (["--error-fraction", 0.1, "--calibrate"], {"fraction": 0.1, "calibrate": True}),
        (["--error-variance", 0.02], {"variance": 0.02}),
        (
            ["--error-variance", 30, "--error-scale", "additive"],
            {"variance": 30, "scale": "additive"},
        ),
    ],
)
def test_the_scale_the_calibration_and_a_known_variance(cli, seattle, arguments, error):
    found = fits(cli, *USUAL, *arguments)[1]
    result = tx.DailyCountModel(
        TREND, seattle, exposure="pm10", error=tx.MonitorError(**error)
    ).fit()
    assert found["beta"] == pytest.approx(result.params["pm10"])
    assert found["se"] == pytest.approx(result.bse["pm10"])
    assert found["calibration"] == pytest.approx(result.diagnostics().calibration)
    assert found["calibrated"] == ("calibrate" in error)


def test_rows_are_labelled_for_what_they_are(cli):
    out = cli(*USUAL, "--ambient-fraction", 0.5, "--error-variance", 0.02)[1]
    assert "uncorrected" not in out
    assert "0 (ambient fraction only)" in out
    assert "(variance 0.02)" in out


def test_a_flag_repeated_in_vain_keeps_its_last_value_and_warns(cli):
    repeated = cli(
        *USUAL, "--lag", 0, "--lag=2", "--adjust", "temperature", "--adjust", "stagnation"
    )
    once = cli(*USUAL, "--lag", 2, "--adjust", "temperature + stagnation")
    assert repeated[:2] == once[:2]
    assert "Warning: --lag was given 2 times" in repeated[2]
    assert repeated[2].count("Warning") == 1
