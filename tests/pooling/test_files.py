"""Results as JSON, and pooling them."""

import json
import runpy
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsexposure as tx
from tests.support import REFERENCE, stacked_areas

pytestmark = pytest.mark.filterwarnings("ignore::tsexposure.errors.TsExposureWarning")
FORMULA = "asthma ~ ns(date, 4) + temperature"


@pytest.fixture(scope="module")
def cities():
    made = (tx.simulate_series(500, baseline=30, confounded=True, seed=n) for n in range(6))
    return {f"c{n}": each.assign(half=each.index % 2) for n, each in enumerate(made)}


def saved(fits, folder):
    for city, each in fits.items():
        each.to_json(folder / f"{city}.json")
    return sorted(folder.glob("*.json"))


@pytest.mark.parametrize(
    ("options", "choice"),
    [
        ({"error": tx.MonitorError(0.1), "lag": tx.DistributedLag(0, 4, knots=[2])}, {}),
        ({"shape": tx.Spline(percentiles=[30, 70], degree=2), "lag": tx.MeanLag(0, 1)}, {}),
        (
            {
                "shape": tx.Spline(knots=[25], boundary_knots=[10, 60]),
                "error": tx.MonitorError(0.05),
            },
            {},
        ),
        ({"shape": tx.Threshold(20), "modifier": "half"}, {"group": 1}),
        ({"exposure": ["pm10", "stagnation"], "strata": "month-weekday"}, {"exposure": "pm10"}),
    ],
)
def test_files_pool_as_their_results_do(cities, options, choice, tmp_path):
    options = {"exposure": "pm10"} | options
    fits = {c: tx.DailyCountModel(FORMULA, own, **options).fit() for c, own in cities.items()}
    choice = choice | {"within": dict(zip(fits, "aabbcc", strict=True))}
    expected, found = tx.pool(fits, **choice), tx.pool(saved(fits, tmp_path), **choice)
    assert_allclose(found.params, expected.params, rtol=1e-6)  # the optimiser's own tolerance
    assert_allclose(found.cov_params(), expected.cov_params(), rtol=1e-5)
    assert (
        str(found.summary()).partition("Notes")[0] == str(expected.summary()).partition("Notes")[0]
    )
    assert set(expected.notes) <= set(found.notes)
    with pytest.raises(tx.OptionError, match="a result's file does not keep"):
        found.attributable(20)


def test_a_file_has_the_numbers_and_none_of_the_data(cities, tmp_path):
    rng, data = np.random.default_rng(0), cities["c0"]
    sites = pd.concat(
        data.assign(site=n, value=data["pm10"] * rng.lognormal(0, 0.1, 500)) for n in "NSE"
    )
    city = tx.combine_monitors(sites[["date", "site", "value"]])
    joined = tx.join_readings(data, city, name="x")
    areas = {"exposure": "no2", "population": "people"}
    for result in (
        tx.DailyCountModel(FORMULA, joined, exposure="x", error=city.error()).fit(),
        tx.DailyCountModel(
            "y ~ 1", stacked_areas(), exposure="x", series="area", strata="month"
        ).fit(),
        tx.AreaModel("deaths ~ 1", tx.load_simulated("areas"), **areas).fit(),
        tx.pool_coefficients([0.1, 0.3, 0.2], [0.01, 0.02, 0.01]),
    ):
        text = result.to_json(tmp_path / "a.json", name="Ürümqi")
        json.loads(text, parse_constant=pytest.fail)
        assert text.count("\n") < 250
        found = tx.read_result(tmp_path / "a.json")
        assert (found.name, found.version, found.notes) == ("Ürümqi", tx.__version__, result.notes)
        assert found.params.equals(result.params)
        assert found.cov_params().equals(result.cov_params())
        assert str(found.effects[0]) == str(result.effect())


def test_format_1_opens_whole():
    found = tx.read_result(REFERENCE / "result-format-1.json")
    content = json.loads((REFERENCE / "result-format-1.json").read_text())
    assert found.params.tolist() == content["estimates"]["values"]
    assert tx.pool([found]).effect(10).ratio == pytest.approx(content["effects"][0]["ratio"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:300], "not a whole result"),
        (lambda text: '{"schema": 1, "fits": []}', "fit --save"),
        (lambda text: text.replace('"covariance"', '"other"'), "lacks 'covariance'"),
        (lambda text: text.replace('"format": 1', '"format": 2'), "Upgrade"),
        (lambda text: text, "there twice"),
        (lambda text: text.replace('"name": null', '"name": "c0"'), "Two results are named 'c0'"),
    ],
)
def test_a_file_that_cannot_be_pooled_is_named(cities, change, message, tmp_path):
    text = (
        tx.DailyCountModel(FORMULA, cities["c0"], exposure="pm10")
        .fit()
        .to_json(tmp_path / "c0.json")
    )
    (tmp_path / "b.json").write_text(change(text))
    with pytest.raises(tx.DataError, match=message):
        tx.pool([tmp_path / "c0.json", tmp_path / "b.json"])


@pytest.mark.usefixtures("no_pictures")
def test_a_consortium_at_the_command_line(cities, cli, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model = ["--formula", FORMULA, "--exposure", "pm10", "--error-fraction", "0.1"]
    for city, own in cities.items():
        own.to_csv(f"{city}.csv", index=False)
        assert cli("fit", f"{city}.csv", *model, "--save", f"{city}.json")[0] == 0
    about = pd.DataFrame({"city": list(cities), "land": list("aabbcc"), "lat": [3, 1, 4, 1, 5, 9]})
    about[::-1].to_csv("about.csv", index=False)
    files = [f"{city}.json" for city in cities]
    second = ["about.csv", "--by", "city", "--within", "land", "--moderator", "lat"]
    found = json.loads(cli("pool", *files, *second, "--json", "--out", "paper")[1])["effects"][0]
    fits = {
        c: tx.DailyCountModel(FORMULA, own, exposure="pm10", error=tx.MonitorError(0.1)).fit()
        for c, own in cities.items()
    }
    about = about.set_index("city")
    expected = tx.pool(fits, within=about["land"], moderators=about["lat"]).effect(10)
    assert found["upper"] == pytest.approx(expected.upper)
    assert str(tx.pool(fits).effect(10)) in cli("pool", *files)[1]
    monkeypatch.setattr(sys, "argv", ["analysis.py"])
    assert runpy.run_path("paper/analysis.py")["table"]["upper"][0] == pytest.approx(expected.upper)
    assert "one error at most" in cli("fit", "c0.csv", *model[:-1], "0.1,0.2", "--save", "x")[2]
    assert "would be overwritten" in cli("fit", "c0.csv", *model, "--save", "c0.csv")[2]
