import json
import shutil

import numpy as np
import pandas as pd
import pytest

import tsexposure as tx
from tests.areas.test_model import model, study
from tests.support import ROOT
from tsexposure.studies import _convolution, _propensity

USUAL = ["--count", "Cases", "--adjust", "z", "--population", "n"]


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    areas, people = study()
    areas.to_csv("areas.csv", index=False)
    people[:800].assign(n=25).rename(columns={"area": "AREA"}).to_csv("people.csv", index=False)
    return areas, people[:800]


def fits(cli, *arguments):
    status, out, err = cli("areas", *arguments, "--json")
    assert status == 0, err
    return json.loads(out)["fits"]


@pytest.mark.parametrize(
    ("arguments", "exposure"),
    [
        (["--exposure", "m"], lambda people: "m"),
        (
            ["--exposure", "m", "--variance", "v", "--distribution", "gamma"],
            lambda people: tx.Gamma("m", "v"),
        ),
        (["--exposure", "m", "--half-width", "v"], lambda people: tx.Uniform("m", "v")),
        (
            ["--exposure", "x", "--sub-areas", "people.csv", "--profile"],
            lambda people: tx.SubAreas(people, value="x"),
        ),
        (
            ["--exposure", "x", "--sample", "people.csv", "--prior", "m,v", "--prior-size", 5],
            lambda people: tx.Sample(people, value="x", prior=tx.Normal("m", "v"), prior_size=5),
        ),
    ],
)
def test_json_equals_the_library(cli, files, arguments, exposure, tmp_path):
    found = fits(cli, "areas.csv", *USUAL, *arguments, "--report", "r.html")
    own = model(files[0], exposure(files[1]))
    effect = own.fit().effect(interval="profile" if "--profile" in arguments else "wald")
    assert (found[-1]["beta"], found[-1]["lower"]) == pytest.approx((effect.estimate, effect.lower))
    assert found[0]["beta"] == pytest.approx(own.ecological().fit().effect().estimate)
    assert f"{effect.lower:.4f} to {effect.upper:.4f}" in (tmp_path / "r.html").read_text()
    assert (
        f"{effect.lower:.4f} to {effect.upper:.4f}"
        in cli("areas", "areas.csv", *USUAL, *arguments)[1]
    )


def test_kriging_says_what_its_interval_is_worth(cli, tmp_path):
    monitors, districts = _convolution.simulate(1, np.random.default_rng(3))
    near = districts[districts["distance"] < 0.6]
    tables = {
        "areas": near.groupby("area", as_index=False)[["cases", "people"]].sum(),
        "parts": near,
        "sites": monitors,
    }
    for name, table in tables.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    status, out, _ = cli(
        "areas",
        tmp_path / "areas.csv",
        "--count",
        "cases",
        "--population",
        "people",
        "--exposure",
        "value",
        "--sub-areas",
        tmp_path / "parts.csv",
        "--monitors",
        tmp_path / "sites.csv",
        "--cap",
        8,
        "--bootstrap",
        49,
    )
    assert status == 0
    assert "(bootstrap)" in out
    assert "about 70%" in out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--distribution", "gamma"], "--distribution needs --variance"),
        (["--variance", "v", "--sample", "people.csv"], "cannot go together"),
        (["--survey", "people.csv"], "--survey needs --confounder"),
        (["--where", "n=3"], "No row has n=3"),
        (["--link", "probit"], "link must be one of"),
        (["--sample", "people.csv", "--report", "people.csv"], "is an input"),
    ],
)
def test_a_mistake_gets_one_message(cli, files, arguments, message):
    status, out, err = cli("areas", "areas.csv", *USUAL, "--exposure", "m", *arguments)
    assert (status, out) == (2, "")
    assert message in err


@pytest.mark.slow
def test_neighbours_and_a_survey(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    areas, pairs = _propensity.simulate(np.random.default_rng(1), grid=(8, 10))
    areas.drop(columns=_propensity.CONFOUNDERS).to_csv("areas.csv", index=False)
    pairs.to_csv("pairs.csv", index=False)
    people = _propensity.ask(areas, 100, np.random.default_rng(2))
    people.assign(W=2).to_csv("people.csv", index=False)
    flags = "--expected expected --exposure x --neighbours pairs.csv --survey people.csv"
    flags += " --weights w --chains 1 --draws 200 --report r.html --loo --by-method --json"
    confounders = (f"--confounder=M{k}" for k in range(1, 5))
    # The comparison's own fits are tested with the model.
    methods = pd.DataFrame({"method": ["MICE", "score"], "note": ["", "Not binary."]})
    methods[["ratio", "lower", "upper"]] = [[1.5, 1.25, 1.75], [np.nan] * 3]
    monkeypatch.setattr(tx.bayes.PropensityModel, "by_method", lambda *_, **__: methods)
    status, out, err = cli(
        "areas", "areas.csv", "--formula", "observed ~ c1 + c2", *flags.split(), *confounders
    )
    assert status == 0, err
    printed, page = json.loads(out), (tmp_path / "r.html").read_text()
    (found,) = printed["fits"]
    assert abs(found["beta"] - 0.5) < 3 * found["se"] < 0.25
    assert {"r_hat", "ess", "divergences"} <= found.keys()
    assert {row["model"] for row in printed["loo"]} == {"with neighbours", "without neighbours"}
    assert [row["ratio"] for row in printed["by_method"]] == [1.5, None]
    for text in ("BYM2 on 142 pairs", "weighted by W", "ELPD", "1.2500 to 1.7500", "Not binary."):
        assert text in page


def test_where_strata_and_missing_codes_reach_the_other_files(cli, files):
    areas, people = files
    areas = pd.concat([areas.assign(Sex="f"), areas.assign(Sex="m", cases=areas["cases"] + 1)])
    people = pd.concat([people.assign(Sex="f"), people.assign(Sex="m", x=people["x"] + 1)])
    years = pd.concat([areas.assign(year=1), areas.assign(year=2, area="B" + areas["area"])])
    years.to_csv("areas.csv", index=False)
    others = [people.assign(x=0, year=2), people.assign(area="BA1", year=1)]
    coded = people[:1].assign(x=555, year=1)
    asked = pd.concat([people.assign(year=1), *others, coded])
    asked.rename(columns=str.upper).to_csv("people.csv", index=False)
    chosen = ["--where", "year=1", "--strata", "sex", "--na-value", 555]
    found = fits(cli, "areas.csv", *USUAL, "--exposure", "x", "--sample", "people.csv", *chosen)
    own = model(areas, tx.Sample(people, value="x"), strata="Sex").fit()
    assert found[-1]["beta"] == pytest.approx(own.params["x"])


def test_a_variance_may_be_one_number(cli, files):
    found = fits(cli, "areas.csv", *USUAL, "--exposure", "m", "--variance", 2.5)
    assert found[-1]["beta"] == pytest.approx(model(files[0], "m").fit().params["m"])


def test_a_bayesian_fit_gets_expected_counts_and_the_chosen_areas_pairs(cli, files, monkeypatch):
    areas = files[0].assign(north=np.arange(40) // 20)
    areas.to_csv("areas.csv", index=False)
    pairs = pd.DataFrame({"one": areas["area"][:-1].array, "other": areas["area"][1:].array})
    pairs.to_csv("pairs.csv", index=False)
    seen = []

    def stop(self, **_):
        seen.append(self._areas)
        raise tx.DataError("stopped")

    monkeypatch.setattr("tsexposure.bayes.SpatialModel.fit", stop)
    chosen = ["--exposure", "m", "--neighbours", "pairs.csv", "--where", "north=0"]
    assert "stopped" in cli("areas", "areas.csv", *USUAL, *chosen)[2]
    assert seen[0].smr == pytest.approx(areas["cases"][:20] / areas["cases"][:20].mean())
    assert seen[0].graph.describe().startswith("19 pairs")


STROKES = [
    ROOT / "data" / "simulated_strata.csv", "--count", "strokes", "--population", "people",
    "--strata", "age", "--exposure", "no2", "--adjust", "deprivation",
]  # fmt: skip
SHAPES = ROOT / "data" / "simulated_shapes.geojson"


@pytest.mark.slow
def test_from_stratified_counts_and_shapes_to_a_spatial_fit_a_map_and_a_table(cli, tmp_path):
    outputs = ["--report", tmp_path / "r.html", "--table", tmp_path / "t.csv"]
    (found,) = fits(cli, *STROKES, "--neighbours", SHAPES, "--chains", 1, "--draws", 300, *outputs)
    assert abs(found["beta"] - 0.02) < 3 * found["se"] < 0.02
    page = (tmp_path / "r.html").read_text()
    assert "BYM2 on 342 pairs" in page
    assert "relative risk under the model" in page
    table = pd.read_csv(tmp_path / "t.csv")
    assert list(table["area"]) == list(range(1, 101))
    assert table["relative_risk"].corr(table["smr"]) > 0.8


def test_shapes_alone_test_the_residuals(cli, tmp_path):
    status, out, _ = cli("areas", *STROKES, "--shapes", SHAPES, "--table", tmp_path / "t.csv")
    assert status == 0
    assert "Use the spatial model" in out
    assert len(pd.read_csv(tmp_path / "t.csv")) == 100
    copy = shutil.copy(SHAPES, tmp_path)
    assert "is an input" in cli("areas", *STROKES, "--shapes", copy, "--table", copy)[2]
