"""tsexposure pool, and the second stage's flags, report and figures."""

import json
import subprocess
import sys
from io import StringIO

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsexposure as tx
from tests.pooling.test_nested import GROUP, LATITUDE, THETA, S
from tests.pooling.test_percentiles import COUNTRY, MODEL, SHAPE, simulate

pytestmark = pytest.mark.usefixtures("no_pictures")
ONE = ["--estimate", "b1", "--variance", "v1", "--by", "city", "--within", "country"]
TRIANGLE = [f"v{at}" for at in range(1, 7)]


@pytest.fixture
def table():
    columns, rows = np.triu_indices(3)
    table = pd.DataFrame(
        np.hstack([THETA, S[:, rows, columns]]), columns=["b1", "b2", "b3", *TRIANGLE]
    )
    names = ["=1+1", "<b>", *(f"c{at}" for at in range(18))]
    return table.assign(city=names, country=[f"g{each}" for each in GROUP], lat=LATITUDE)


@pytest.fixture
def run(cli, table, tmp_path):
    def run(*flags, table=table):
        table.to_csv(tmp_path / "cities.csv", index=False)
        return cli("pool", tmp_path / "cities.csv", *flags)

    return run


def test_several_coefficients_are_those_of_the_function(run, cli, tmp_path):
    flags = ["--within", "country", "--moderator", "lat", "--pooling", "ml", "--json"]
    flags += ["--estimate", "b1", "b2", "--estimate", "B3", "--variance", *TRIANGLE]
    found = json.loads(run(*flags)[1])
    expected = tx.pool_coefficients(THETA, S, LATITUDE, within=GROUP, method="ml")
    assert_allclose([each["se"] for each in found["coefficients"]], expected.bse)
    assert_allclose(found["between_groups"], expected.between_groups, atol=1e-7)
    assert found["effects"][1]["lower"] == pytest.approx(expected.effect(at="coef2").lower)
    ratio = found["moderators"]["lat"]["lr"]["pvalue"]
    assert ratio == pytest.approx(expected.moderation(test="lr").pvalue)
    assert json.loads(cli("pool", *flags, tmp_path / "cities.csv")[1]) == found  # the file last


def test_standard_errors_serve_for_variances(run, table):
    expected = tx.pool_coefficients(THETA[:, 0], S[:, 0, 0]).effect(10)
    table["se"] = table["v1"] ** 0.5
    flags = ["--estimate", "b1", "--per", "10", "--exposure", "PM10", "--unit", "ug/m3"]
    assert f"{expected.upper:.4f}) per 10 ug/m3 of PM10" in run(*flags, "--se", "se")[1]
    assert "For standard errors, use --se" in run(*flags, "--variance", "se")[2]


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        ({}, ["--estimate", "b2"], "--variance takes 3 columns"),
        ({}, ["--se", "v2"], "either --variance or --se"),
        ({}, ["--moderator", "country"], "span the groups' indicators"),
        ({"b1": np.nan}, [], "'b1' has no value for c1"),
        ({"lat": "40 N"}, ["--moderator", "lat"], "holds numbers, but c1 has '40 N'"),
        ({"v1": -1}, [], "positive definite; see c1"),
        ({"country": None}, [], "there is none for c1"),
        ({"city": None}, [], "row 4 is blank"),
    ],
)
def test_bad_input_is_named(run, table, change, flags, message):
    for name, value in change.items():
        table[name] = table[name].astype(object)
        table.loc[3, name] = value
    status, _, told = run(*ONE, *flags)
    assert status == 2
    assert message in told


def test_a_name_may_recur_only_in_another_group(run, table):
    assert "several rows for c0" in run(*ONE, table=table.iloc[[*range(20), 2]])[2]
    table.loc[table["country"].drop_duplicates().index[:2], "city"] = "Santiago"
    cities = json.loads(run(*ONE, "--json")[1])["effects"][0]["cities"]
    assert cities[0]["city"] == f"Santiago ({table['country'][0]})"


def test_a_folders_script_repeats_the_pooling_and_names_stay_text(run, table, tmp_path):
    table["coast"] = np.where(table["lat"] > 40, "yes", "no")
    assert run(*ONE, "--moderator", "lat", "coast", "--per", 2, "--out", tmp_path / "out")[0] == 0
    page = (tmp_path / "out" / "report.html").read_text()
    assert "&lt;b&gt;" in page
    assert "nested in 6 groups" in page
    assert "regressed on lat and coast" in page
    assert "\n=1+1" not in (tmp_path / "out" / "tables" / "cities.csv").read_text()
    again = subprocess.run(
        [sys.executable, tmp_path / "out" / "analysis.py"],
        capture_output=True,
        text=True,
        check=True,
    )
    written = pd.read_csv(tmp_path / "out" / "tables" / "estimates.csv")
    pd.testing.assert_frame_equal(pd.read_csv(StringIO(again.stdout)), written, rtol=1e-6)


def test_a_pooling_of_fits_has_a_report_but_no_folder(tmp_path):
    pooled = tx.pool([tx.Effect.wald(b, 0.01, per=10, exposure="o3") for b in (0.01, 0.02, 0.06)])
    tx.report.write_report(tmp_path / "a.html", pooled)
    assert f"was {pooled.effect().ratio:.4f}" in (tmp_path / "a.html").read_text()
    with pytest.raises(tx.OptionError, match="give it what fit_many returns"):
        tx.report.write_folder(tmp_path / "b", pooled)
    with pytest.raises(tx.OptionError, match="pooled already, so they take no within"):
        tx.report.write_report(tmp_path / "c.html", pooled, within=[1, 1, 2])


@pytest.mark.slow
def test_one_command_makes_the_usual_analysis_of_curves(cli, tmp_path):
    data = pd.concat(map(simulate, range(8)))
    data.to_csv(tmp_path / "days.csv", index=False)
    flags = ["fit", tmp_path / "days.csv", "--formula", "deaths ~ 1", "--exposure", "temp"]
    flags += ["--shape", "bspline2:10%,75%,90%", "--by", "city", "--within", "country"]
    flags += ["--cov-type", "model"]
    assert "name a city" in cli(*flags, "--at", 25)[2]
    flags += ["--at", "99%", "--reference", "minimum"]
    (found,) = json.loads(cli(*flags, "--json")[1])["fits"]
    pooled = tx.pool(tx.fit_many("deaths ~ 1", data, shape=SHAPE, **MODEL), within=COUNTRY)
    assert found["se"] == pytest.approx(pooled.effect(at="99%", reference="minimum").se)
    assert [each["value"] for each in found["minimum"]] == list(pooled.minimum()["value"])
    assert [each["group"] for each in found["groups"]] == list("xyz")

    assert "least risk" in cli(*flags, "--attributable", "minimum", "--out", tmp_path / "out")[1]
    tables = tmp_path / "out" / "tables"
    cold = pd.read_csv(tables / "attributable-by-group.csv").query("side == 'below'")
    assert_allclose(cold["cases_lower"], pooled.attributable(side="below").groups["cases_lower"])
    assert pd.read_csv(tables / "heterogeneity.csv")["q"][0] == pytest.approx(pooled.q)
    again = subprocess.run(
        [sys.executable, tmp_path / "out" / "analysis.py"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert pd.read_csv(StringIO(again.stdout))["se"].item() == pytest.approx(found["se"])


def test_the_forest_plot_goes_by_group(table):
    table = table.set_index("city")
    pooled = tx.pool_coefficients(table["b1"], table["v1"], within=table["country"])
    ax = tx.report.plot_forest(pooled)
    rows = {each.get_text(): each.get_position()[1] for each in ax.get_yticklabels()}
    drawn = dict(zip(*ax.containers[0][0].get_data()[::-1], strict=True))
    assert_allclose([drawn[rows[city]] for city in table.index], np.exp(table["b1"]))
    for group, own in table.groupby("country"):
        assert sorted(rows[group] - rows[city] for city in own.index) == [*range(1, len(own) + 1)]

    ax, groups = (
        tx.report.plot_forest(pooled, each_city=False),
        pooled.groups().sort_values("ratio"),
    )
    assert_allclose(ax.containers[0][0].get_xdata().astype(float), groups["ratio"])
    assert ax.get_yticklabels()[0].get_text().startswith(groups["group"].iloc[0])
    assert sum(len(each.get_offsets()) for each in ax.collections[:3]) == 20


def test_a_page_of_curves_marks_each_minimum():
    fits = tx.fit_many("deaths ~ 1", pd.concat(map(simulate, range(3))), shape=SHAPE, **MODEL)
    pooled = tx.pool(fits)
    texts = [each.get_text() for each in tx.report.plot_city_curves(pooled).texts]
    assert texts[3::4] == [f"least at {each:.3g}" for each in pooled.minimum()["value"]]
    assert texts[::4] == list(fits)
    with pytest.raises(tx.OptionError, match="page must be a whole number from 1 to 1"):
        tx.report.plot_city_curves(pooled, page=2)


def test_many_cities_notes_of_one_kind_are_told_once(cli, tmp_path):
    data = pd.concat(tx.simulate_series(100, baseline=30, seed=n).assign(city=n) for n in range(25))
    data.to_csv(tmp_path / "days.csv", index=False)
    flags = ["--formula", "asthma ~ 1", "--exposure", "pm10", "--lag", 1, "--by", "city"]
    told = cli("fit", tmp_path / "days.csv", *flags, "--cov-type", "model")[2]
    assert told.count("Dropped 1 day") == 1
    assert "24 more notes of this kind" in told
