import pickle
import subprocess
import sys
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import tsexposure as tx
from tests.support import REFERENCE
from tsexposure import bayes, report
from tsexposure.areas.spatial.graph import Graph
from tsexposure.areas.spatial.neighbours import read_pairs
from tsexposure.bayes import mice
from tsexposure.bayes.sampler import Sampling
from tsexposure.studies import _convolution, _propensity
from tsexposure.studies._propensity import CONFOUNDERS

pytestmark = [
    pytest.mark.slow,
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


def test_leave_one_out_is_near_the_glms_own_and_ranks_the_fits(spatial):
    formula = spatial.description.formula
    # There is no extra variation, so a Poisson regression without each area predicts as well.
    glm = smf.glm(formula + " + x", TRUTH, family=sm.families.Poisson()).fit()
    leverage = glm.get_influence().hat_matrix_diag
    means = glm.mu * np.exp(-leverage / (1 - leverage) * (TRUTH["observed"] / glm.mu - 1))
    left_out = stats.poisson.logpmf(TRUTH["observed"], means)
    assert spatial.loo()["elpd_loo"] == pytest.approx(left_out.sum(), abs=2)

    # The same shapes need no more compiling. The areas come in another order.
    noise = dict(zip(CONFOUNDERS, np.random.default_rng(1).normal(size=(4, 300)), strict=True))
    model = bayes.SpatialModel(formula, TRUTH.assign(**noise)[::-1], neighbours=PAIRS, **COMMON)
    worse = model._fit(Sampling(chains=2, warmup=300, draws=400))
    table = bayes.compare({"noise": worse, "true": spatial})
    gaps = worse.loo()["loo_i"].to_numpy()[::-1] - spatial.loo()["loo_i"].to_numpy()
    assert list(table["model"]) == ["true", "noise"]
    assert_allclose(table["difference"], [0, gaps.sum()])
    assert_allclose(table["difference_se"], [0, np.sqrt(300 * gaps.var())])
    assert gaps.sum() < -100

    stored = pickle.loads(pickle.dumps(spatial))
    stored._log_likelihood[0, :25, 7] -= np.exp(np.linspace(0, 3, 25))
    with pytest.warns(tx.TsExposureWarning, match=r"unreliable in 1 of 300 areas.*: 7\."):
        assert bayes.compare({"swayed": stored})["unreliable"].item() == 1
    worse._areas.loc[4, "count"] += 1
    with pytest.raises(tx.DataError, match="same counts; see areas 4"):
        bayes.compare({"one": spatial, "other": worse})


def test_the_logit_link_recovers_an_odds_ratio_that_the_means_halve():
    rng, mean = np.random.default_rng(1), np.linspace(15, 35, 60)
    x = rng.normal(mean, np.sqrt(2 * mean), (400, 60))
    cases = np.sum(rng.random(x.shape) < expit(-11 + 0.4 * x + rng.normal(0, 0.3, 60)), axis=0)
    areas = pd.DataFrame({"area": range(60), "n": 400, "mean": mean, "cases": cases})
    common = {"area": "area", "population": "n", "link": "logit"}
    normal = tx.Normal("mean", "I(2 * mean)", nodes=20)
    result = bayes.SpatialModel("cases ~ 1", areas, exposure=normal, **common).fit(**SHORT)
    assert tx.AreaModel("cases ~ 1", areas, exposure="mean", **common).fit().params["mean"] < 0.27
    assert abs(result.params["mean"] - 0.4) < 2.5 * result.bse["mean"] < 0.07
    assert result.params["Intercept"] == pytest.approx(-11, abs=1.5)
    assert str(result.effect()).startswith("Odds ratio")
    assert "logistic" in report.methods_paragraph(result)


def test_only_the_berkson_model_takes_smaller_steps(monkeypatch):
    monitors, parts = _convolution.simulate(1, np.random.default_rng(1))
    areas = parts.groupby("area", as_index=False)[["cases", "people"]].sum()
    exposure = tx.SubAreas(parts[::5], value=tx.Field(monitors, value="value"))
    monkeypatch.setattr(
        bayes.SpatialModel, "_fit", lambda _, settings: mock.Mock(_warned=lambda: settings)
    )

    def used(error, **sampling):
        options = {"area": "area", "population": "people", "kriging_error": error}
        model = bayes.SpatialModel("cases ~ 1", areas, exposure=exposure, **options)
        return model.fit(**sampling).target_accept

    assert [used(True), used(False), used(True, target_accept=0.8)] == [0.99, 0.9, 0.8]


def test_a_result_in_format_1_opens_whole():
    result = pickle.loads((REFERENCE / "bayes-format-1.pickle").read_bytes())
    assert result.effect().estimate == pytest.approx(result.draws["x"].mean())
    assert "Sampling" in result.summary()
    assert result.idata.posterior["relative_risk"].shape == (1, 20, len(result.areas()))
    with pytest.raises(tx.OptionError, match="Fit the model again"):
        result.loo()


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


def test_mice_with_every_area_known_is_the_plain_fit_and_rubins_rules_hold():
    halves = [
        TRUTH.assign(age=age, people=1000, observed=TRUTH["observed"] // age) for age in (1, 2)
    ]
    cells, sizes = pd.concat(halves), {"area": "area", "population": "people", "strata": "age"}
    model = bayes.PropensityModel("observed ~ c1", cells, exposure="x", confounders="m1", **sizes)
    plain = tx.AreaModel("observed ~ c1 + m1", cells, exposure="x", **sizes).fit().effect(per=2)
    found = model._mice(TRUTH[["m1"]].to_numpy(), np.random.default_rng(1), per=2)
    assert (found.estimate, found.se) == pytest.approx((plain.estimate, plain.se))

    pooled = mice.rubin([tx.Effect.wald(b, 1.0, per=1, exposure="x") for b in (0, 1, 2)], 1, 0.95)
    assert (pooled.estimate, pooled.se) == pytest.approx((1, np.sqrt(1 + 4 / 3)))
    assert np.log(pooled.upper) == pytest.approx(1 + stats.t.ppf(0.975, 2 * 1.75**2) * pooled.se)


def test_the_table_by_method():
    table = propensity().by_method(**SHORT).set_index("method")
    assert list(table.index) == ["unadjusted", "MICE", "score", "joint"]
    assert table["beta"]["unadjusted"] > 0.7
    assert_allclose(table["beta"][1:], 0.5, atol=0.1)
    assert "too narrow" in table["note"]["MICE"]
    graded = propensity(AREAS.assign(x=AREAS["x"] + AREAS["area"] / 1e4)).by_method(**SHORT)
    assert graded["beta"].isna().tolist() == [False, False, True, False]
    assert "needs a binary exposure" in graded["note"][2]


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
