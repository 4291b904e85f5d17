import pickle
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import tsexposure as tx
from tests.support import REFERENCE
from tsexposure import bayes, report
from tsexposure.areas.graph import Graph
from tsexposure.areas.neighbours import read_pairs
from tsexposure.studies import _propensity
from tsexposure.studies._propensity import CONFOUNDERS

pytestmark = [
    pytest.mark.filterwarnings("ignore:The run.* is not reliable"),
    pytest.mark.xdist_group("bayes"),  # one worker, so that each model compiles once
]
SHORT = {"chains": 1, "warmup": 400, "draws": 300}
TRUTH, PAIRS = _propensity.simulate(np.random.default_rng(1))
PEOPLE = _propensity.ask(TRUTH, 100, np.random.default_rng(2))
AREAS = TRUTH.drop(columns=CONFOUNDERS)
COMMON = {"area": "area", "expected": "expected", "exposure": "x"}


def propensity(areas=AREAS, **options):
    return bayes.PropensityModel(
        "observed ~ c1 + c2",
        areas,
        **COMMON | {"survey": PEOPLE, "confounders": CONFOUNDERS} | options,
    )


@pytest.fixture(scope="module")
def spatial():
    formula = "observed ~ c1 + c2 + m1 + m2 + m3 + m4"
    return bayes.SpatialModel(formula, TRUTH, neighbours=PAIRS, **COMMON).fit(
        chains=2, warmup=300, draws=400
    )


def test_without_extra_variation_the_posterior_is_the_glms(spatial):
    glm = tx.AreaModel(spatial.description.formula, TRUTH, **COMMON).fit("unscaled")
    assert_allclose(spatial.params / glm.bse, glm.params / glm.bse, atol=0.3)
    assert_allclose(spatial.bse, glm.bse, rtol=0.2)
    effect, draws = spatial.effect(per=2), spatial.idata.posterior["x"].to_numpy()
    assert (effect.estimate, effect.lower) == pytest.approx(
        (2 * draws.mean(), np.exp(2 * np.quantile(draws, 0.025)))
    )
    assert spatial.effect(per="iqr").per == 1
    areas = spatial.areas(threshold=1.2)
    assert_allclose(areas["relative_risk"], glm.fittedvalues / 100, rtol=0.05)
    assert ((areas["exceedance"] > 0.99) <= (areas["lower"] > 1.2)).all()
    assert spatial.tidy()["r_hat"].max() < 1.03


def test_a_seed_repeats_a_run_and_a_short_one_warns_in_its_summary(spatial):
    model = bayes.SpatialModel(spatial.description.formula, TRUTH, neighbours=PAIRS, **COMMON)
    with pytest.warns(tx.TsExposureWarning, match="effective sample size is small"):
        short = model.fit(chains=2, warmup=300, draws=30)
    assert "WARNING: The run is not reliable" in short.summary()
    assert np.array_equal(short.draws["x"], spatial.draws["x"][:, :30])
    assert not np.array_equal(
        model.fit(chains=2, warmup=300, draws=30, seed=2).draws["x"], short.draws["x"]
    )
    assert pickle.loads(pickle.dumps(short)).summary() == short.summary()


def test_a_result_in_format_1_opens_whole():
    result = pickle.loads((REFERENCE / "bayes-format-1.pickle").read_bytes())
    assert result.effect().estimate == pytest.approx(result.draws["x"].mean())
    assert "Sampling" in result.summary()
    assert result.idata.posterior["relative_risk"].shape == (1, 20, len(result.areas()))


@pytest.mark.parametrize("method", ["joint", "score"])
def test_the_survey_removes_the_confounding(method, tmp_path):
    result = propensity(method=method).fit(**SHORT)
    naive = tx.AreaModel("observed ~ c1 + c2", AREAS, **COMMON).fit().params["x"]
    assert naive > 0.7
    assert abs(result.params["x"] - 0.5) < 3 * result.bse["x"] < 0.1
    assert list(result.areas()["surveyed"]) == list(TRUTH["surveyed"])
    if method == "joint":
        assert result.params[CONFOUNDERS].mean() == pytest.approx(0.6, abs=0.1)
    else:
        assert np.corrcoef(result.areas()["score"], TRUTH[CONFOUNDERS].sum(axis=1))[0, 1] > 0.9
        curve = report.plot_score(result).lines[0].get_ydata()
        assert curve[-1] > curve[0] + 1
    assert len(report.plot_surveyed(result, "c1").patches) == 2
    report.write_report(tmp_path / "r.html", result)
    assert (tmp_path / "r.html").read_text().count("<figure>") == 2 + (method == "score")
    pyplot.close("all")


def test_the_study_has_the_papers_rows_beside_ours():
    models = ["MICE", "score", "joint"]
    table = tx.studies.propensity(1, people=100, area_level=False, models=models, draws=100).table
    assert list(table["model"]) == models
    assert list(table["published_mean"][:2]) == [0.56, 0.51]
    assert_allclose(table["mean"], 0.5, atol=0.12)


def test_the_table_by_survey_size(monkeypatch):
    # Each cell is an ordinary fit; what is tested here is which areas and answers go into it.
    def counted(model, data, settings):
        size, asked = (
            len(data["counts"]),
            data["survey"]["people"][0].sum() if "survey" in data else 0,
        )
        coef = np.random.default_rng(0).normal(0, 1e-6, (1, 20, 4 + 4 * ("survey" in data)))
        coef[..., 3] += asked * np.std(TRUTH["x"][TRUTH["surveyed"] | (size == 300)]) / 1e5
        return {
            "coef": coef,
            "diverging": np.zeros((1, 20), bool),
            "log_risk": np.zeros((1, 20, size)),
            "log_likelihood": np.zeros((1, 20, size)),
        }

    monkeypatch.setattr("tsexposure.bayes.propensity.sample", counted)
    people = PEOPLE[np.arange(len(PEOPLE)) % 100 < np.repeat([3, 50], 7500)]
    table = propensity(survey=people).by_survey_size([1, 5])
    assert list(table["nobs"]) == [150, 150, 300, 300, 75, 75, 300, 300]
    assert list(table["unsurveyed"]) == [0.5] * 4 + [0.75] * 4
    assert_allclose(1e5 * table.query("areas == 'all'")["beta"], [0, 75 * 53, 0, 75 * 50], atol=0.5)
    assert "no answers" in propensity(survey=people).by_survey_size([51])["note"].item()
    with pytest.raises(tx.OptionError, match="yes or no"):
        propensity(survey=people, cut=0.5).fit().effect(per=10)


def test_a_person_who_lacks_one_answer_counts_for_the_others():
    areas, survey = propensity(
        survey=PEOPLE.assign(m1=PEOPLE["m1"].mask(np.arange(len(PEOPLE)) % 2 == 0))
    )._inputs
    assert list(survey.arrays(areas.rows.kept)[0]["people"].sum(axis=1)) == [
        7500,
        15000,
        15000,
        15000,
    ]


def test_a_cut_makes_the_exposure_binary():
    areas = propensity(AREAS.assign(x=np.arange(300.0)), method="score", cut="median")._inputs[0]
    assert (areas.exposure, areas.columns[:, -1].sum()) == ("x > 149.5", 150)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"neighbours": pd.concat([PAIRS, pd.DataFrame({"area": [1], "neighbour": [777]})])},
            "neighbours are not in the table of areas: 777",
        ),
        (
            {"survey": PEOPLE.assign(area=PEOPLE["area"].replace(PEOPLE["area"].iloc[0], 888))},
            "survey are not in the table of areas: 888",
        ),
        ({"areas": AREAS.assign(expected=AREAS["area"] - 1)}, "not positive in: 0, 1"),
        ({"survey": PEOPLE.assign(m2=np.nan)}, "'m2' has no answers"),
        ({"survey": PEOPLE.assign(m3=1)}, "'m3' does not vary"),
        ({"areas": AREAS.assign(x=1)}, "'x' has one level only"),
        ({"areas": AREAS.assign(x=AREAS["surveyed"] * 1)}, "one level only in the surveyed areas"),
        ({"areas": AREAS.assign(x=AREAS["area"]), "method": "score"}, "needs a binary exposure"),
        ({"areas": AREAS.assign(m1=35.0)}, "Give shares from 0 to 1"),
        (
            {"survey": PEOPLE.assign(m1=np.append(9, PEOPLE["m1"].iloc[1:]))},
            "also 9",
        ),
        ({"families": "binary"}, "families must be like"),
        ({"area": None}, "needs area="),
        ({"neighbours": {1: 2}}, "each area a list"),
        ({"neighbours": PAIRS.set_axis(["0", "1"], axis=1)}, "Give it a header row"),
        ({"confounders": ["m1", "mm2"]}, "Did you mean 'm2'"),
        (
            {"survey": PEOPLE.assign(m1=PEOPLE["m1"] + 1), "families": {"m1": "binary"}},
            "must be 0 or 1",
        ),
    ],
)
def test_bad_input_is_refused_by_name(options, message):
    with pytest.raises(tx.TsExposureError, match=message):
        propensity(**options)


def test_every_form_of_graph_is_the_same_graph(tmp_path):
    (tmp_path / "a.gal").write_text("0 4 zones id\na 2\nb c\nb 1\na\nd 0\n\nc 1\na\n")
    (tmp_path / "a.csv").write_text("zone,neighbour\na,b\nb,a\nc,a\nd,\n")
    weights = SimpleNamespace(neighbors={"a": ["b", "c"], "b": ["a"], "c": ["a"], "d": []})
    for given in (tmp_path / "a.gal", tmp_path / "a.csv", weights):
        graph = Graph.among(read_pairs(given), pd.Index(list("abcd")))
        assert graph.edges.tolist() == [[0, 1], [0, 2]]
        assert graph.describe() == "2 pairs in 1 connected part; 1 island"
    (tmp_path / "cut.gal").write_text("4\na 2\nb c\nb 1\n")
    with pytest.raises(tx.DataError, match="breaks off"):
        read_pairs(tmp_path / "cut.gal")


def test_the_map_and_the_trace(spatial):
    geopandas = pytest.importorskip("geopandas")
    centres = geopandas.points_from_xy(TRUTH["area"] % 20, TRUTH["area"] // 20)
    shapes = geopandas.GeoDataFrame(
        {"area": TRUTH["area"].astype(str)}, geometry=centres.buffer(0.5, cap_style="square")
    )[::-1]
    assert_allclose(
        report.plot_map(spatial, shapes).collections[0].get_array(),
        spatial.areas()["relative_risk"][::-1],
    )
    assert_allclose(report.plot_trace(spatial).lines[1].get_ydata(), spatial.draws["x"][1])
    with pytest.raises(tx.DataError, match="have no shape: 299"):
        report.plot_map(spatial, shapes[1:])
    pyplot.close("all")


def test_importing_changes_no_jax_setting_and_a_missing_extra_is_named():
    unchanged = (
        "import jax, numpyro, os; before = dict(jax.config.values), dict(os.environ); "
        "import tsexposure.bayes;"
        "assert before == (dict(jax.config.values), dict(os.environ))"
    )
    subprocess.run([sys.executable, "-c", unchanged], check=True)
    blocked = "import sys; sys.modules['numpyro'] = None; import tsexposure.bayes"
    assert (
        'pip install "numpyro'
        in subprocess.run([sys.executable, "-c", blocked], capture_output=True, text=True).stderr
    )
