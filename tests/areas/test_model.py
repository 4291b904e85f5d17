import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit

import tsexposure as tx
from tests.support import REFERENCE, jacobian
from tsexposure.areas.estimation import KRIGED
from tsexposure.studies import _hybrid

LINKS = {"log": np.exp, "logit": expit}
STORED_CAUTION = (
    "The exposures are kriged estimates, taken as true. In simulations such intervals covered "
    "about 70% of the time, not 95%; effect(interval='bootstrap') (--bootstrap) carries the "
    "kriging error."
)


def study(link="log", areas=40, people=500):
    """Areas with a confounder, and everyone in them."""
    rng = np.random.default_rng(1)
    mean, z = rng.uniform(3, 8, areas), rng.normal(size=areas)
    x = rng.normal(mean, np.sqrt(mean / 4), (people, areas))
    ill = rng.random(x.shape) < LINKS[link]((-6 if link == "log" else -3) + 0.5 * x + 0.2 * z)
    names = np.array([f"A{k}" for k in range(areas)])
    table = pd.DataFrame(
        {"area": names, "cases": ill.sum(axis=0), "n": people, "m": mean, "v": mean / 4, "z": z}
    )
    return table, pd.DataFrame(
        {"area": np.tile(names, people), "x": x.ravel(), "ill": 1 * ill.ravel()}
    )


def model(areas, exposure, formula="cases ~ z", **options):
    return tx.AreaModel(
        formula, areas, exposure=exposure, **{"area": "area", "population": "n"} | options
    )


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(
    "kind", ["column", "Normal", "LogNormal", "Gamma", "Uniform", "SubAreas", "Sample"]
)
def test_no_variation_within_areas_gives_statsmodels(link, kind):
    areas = study(link)[0]
    twice = pd.concat([areas, areas])
    exposure = (
        "m"
        if kind == "column"
        else getattr(tx, kind)(twice, value="m")
        if kind.startswith("S")
        else getattr(tx, kind)("m", 0)
    )
    ours = model(areas, exposure, link=link).fit("sandwich")
    if link == "log":
        glm = smf.glm("cases ~ z + m", areas, family=sm.families.Poisson(), exposure=areas["n"])
    else:
        glm = smf.glm("cases + I(n - cases) ~ z + m", areas, family=sm.families.Binomial())
    peer = glm.fit(cov_type="HC0", tol=1e-13)
    assert list(ours.params.index) == list(peer.params.index)
    assert_allclose(ours.params, peer.params, rtol=1e-7)
    assert ours.scale == pytest.approx(peer.pearson_chi2 / peer.df_resid)
    if kind != "Sample":
        assert_allclose(ours.bse, peer.bse, rtol=1e-6)
        assert_allclose(ours.with_cov("unscaled").bse, glm.fit(tol=1e-13).bse, rtol=1e-6)
        assert_allclose(
            ours.with_cov("model").bse, glm.fit(tol=1e-13).bse * np.sqrt(ours.scale), rtol=1e-6
        )


def test_the_leverage_correction_is_hc3_with_t_quantiles():
    areas = study()[0]
    ours = model(areas, "m").fit("leverage")
    root = np.sqrt(ours.fittedvalues.to_numpy())
    peer = sm.OLS(ours.resid_pearson, sm.add_constant(areas[["z", "m"]]) * root[:, None]).fit(
        cov_type="HC3"
    )
    assert_allclose(ours.bse, peer.bse, rtol=1e-6)
    assert np.log(ours.effect().upper) == pytest.approx(
        ours.params["m"] + stats.t.ppf(0.975, 37) * ours.bse["m"]
    )


@pytest.mark.parametrize("link", LINKS)
def test_the_convolution_fit_and_its_profile_equal_brute_force(link):
    areas, people = study(link, people=300)
    x = people["x"].to_numpy().reshape(300, 40)

    def deviance(gamma, beta):
        risk = LINKS[link](gamma[0] + gamma[1] * areas["z"].to_numpy() + beta * x).mean(axis=0)
        each = stats.poisson(300 * risk) if link == "log" else stats.binom(300, risk)
        return -2 * each.logpmf(areas["cases"]).sum()

    result = model(
        areas, tx.SubAreas(people.sample(frac=1, random_state=1), value="x"), link=link
    ).fit()

    def profile(beta):
        return optimize.minimize(
            deviance, result.params[:2], args=(beta,), method="Nelder-Mead", tol=1e-7
        ).fun

    best = optimize.minimize_scalar(profile, (0.4, 0.6), tol=1e-6)
    assert result.params["x"] == pytest.approx(best.x, abs=1e-5)
    effect = result.effect(interval="profile")
    for limit in (effect.lower, effect.upper):
        assert (profile(np.log(limit)) - best.fun) / result.scale == pytest.approx(
            3.841459, abs=1e-3
        )
    assert str(effect).startswith("Relative risk" if link == "log" else "Odds ratio")
    means = areas.assign(x=x.mean(axis=0))
    assert_allclose(
        result.model.ecological().fit().params, model(means, "x", link=link).fit().params
    )


def test_strata_share_or_own_their_sub_areas_and_cluster_by_area():
    areas, people = study(people=200)
    parts = people[:400].assign(n=20)
    long = pd.concat([areas.assign(age="young"), areas.assign(age="old", cases=2 * areas["cases"])])
    whole = model(
        areas.assign(cases=3 * areas["cases"]), tx.SubAreas(parts, value="x", population="n")
    ).fit("sandwich")
    shared = model(long, tx.SubAreas(parts, value="x", population="n"), strata="age").fit(
        "sandwich"
    )
    own = tx.SubAreas(
        pd.concat([parts.assign(age="old"), parts.assign(age="young")]), value="x", population="n"
    )
    assert_allclose(model(long, own, strata="age", population=None).fit().params, shared.params)
    assert shared.params["C(age)[T.young]"] == pytest.approx(-np.log(2))
    assert (shared.params["x"], shared.bse["x"]) == pytest.approx(
        (whole.params["x"], whole.bse["x"])
    )


def test_leave_one_out_and_its_variance_equal_the_written_equation():
    areas, people = study()
    x, w = people["x"].to_numpy().reshape(500, 40)[:8], 10 / 18
    result = model(areas, tx.Sample(people[:320], value="x", prior=tx.Normal("m", "v"))).fit()

    def scores(theta):
        level = np.exp(theta[0] + theta[1] * areas["z"]).to_numpy()
        prior = np.exp(theta[2] * areas["m"] + theta[2] ** 2 * areas["v"] / 2).to_numpy()
        residuals = areas["cases"].to_numpy() - 500 * level * (
            w * prior + (1 - w) * np.exp(theta[2] * x)
        )
        others = (x.sum(axis=0) - x) / 7
        return np.column_stack(
            [
                residuals.mean(axis=0),
                areas["z"] * residuals.mean(axis=0),
                (others * residuals).mean(axis=0),
            ]
        )

    theta = optimize.root(lambda t: scores(t).sum(axis=0), [-6, 0.2, 0.5], tol=1e-13).x
    slopes = jacobian(lambda t: scores(t).ravel(), theta).reshape(40, 3, 3)
    pulls = np.linalg.solve(slopes.sum(axis=0) - slopes, scores(theta)[:, :, None])[:, :, 0]
    assert result.cov_type == "leverage"
    assert_allclose(result.params, theta, rtol=1e-7)
    assert_allclose(result.cov_params(), pulls.T @ pulls, rtol=1e-4)
    assert "method='prior-instrument'" in " ".join(result.notes)


@pytest.mark.parametrize("link", LINKS)
def test_with_everyones_outcome_the_combined_fit_is_the_individual_one(link):
    areas, people = study(link, people=150)
    combined = model(areas, tx.Sample(people, value="x", outcome="ill"), link=link).fit()
    family = sm.families.Poisson() if link == "log" else sm.families.Binomial()
    assert_allclose(
        combined.params,
        smf.glm("ill ~ z + x", people.merge(areas), family=family).fit().params,
        rtol=1e-6,
    )


def test_some_outcomes_sharpen_the_aggregate_fit():
    areas, people = study("logit", areas=300)
    alone, combined = (
        model(areas, tx.Sample(people[:9000], value="x", outcome=each), link="logit").fit().effect()
        for each in (None, "ill")
    )
    assert abs(combined.estimate - 0.5) < 2.5 * combined.se < 2.5 * alone.se


def test_a_systematically_wrong_prior_is_warned_of_and_a_noisy_one_seldom():
    def warned(prior, seed):
        areas, people = _hybrid.simulate(1, np.random.default_rng(seed))
        sample = tx.Sample(people, value="x", prior=tx.Normal(f"{prior}_mean", f"{prior}_variance"))
        return "systematically wrong" in "".join(model(areas, sample, "cases ~ 1")._fit().warnings)

    assert sum(warned("distorted", seed) for seed in range(20)) >= 19
    assert sum(warned("poor", seed) for seed in range(20)) <= 1


@pytest.mark.filterwarnings("ignore:The exposure varies less")
def test_only_a_downward_crossing_is_a_solution():
    outcomes = []
    for seed in range(12):
        areas, people = _hybrid.simulate(3, np.random.default_rng(seed))
        x = people["x"].to_numpy().reshape(20, 50) - 13
        plain = model(areas, tx.Sample(people, value="x", method="uncorrected"), "cases ~ 1").fit()
        grid = plain.params["x"] + np.linspace(-5, 5, 1001) / x.std()
        risk = np.exp(grid[:, None, None] * x)
        t, d, s, sx = (each.mean(axis=1) for each in (risk, x * risk, risk**2, x * risk**2))
        correction, cases = 1980 / 19, areas["cases"].to_numpy()
        b0 = np.sum(2000 * t * t - correction * (s - t * t), axis=1)
        b1 = np.sum(2000 * d * t - correction * (sx - d * t), axis=1)
        h = np.where(b0 > 0, d @ cases / (t @ cases) - b1 / b0, np.nan)
        roots = grid[:-1][(h[:-1] > 0) & (h[1:] <= 0)]
        fit = model(areas, tx.Sample(people, value="x", method="corrected"), "cases ~ 1")._fit
        if len(roots):
            result = fit()
            assert np.abs(roots - result.params["x"]).min() < 0.005
            assert ("far from" in "".join(result.warnings)) == (result.params["x"] < -1.5)
        else:
            with pytest.raises(tx.ConvergenceError, match="No solution"):
                fit()
        outcomes.append(bool(len(roots)))
    assert set(outcomes) == {True, False}


def test_approximations_warn_when_they_fail():
    areas = study()[0]
    with pytest.warns(tx.AccuracyWarning, match="last term"):
        model(areas, tx.LogNormal("m", "v")).fit()
    with pytest.warns(tx.AccuracyWarning, match="more nodes"):
        model(study("logit")[0], tx.Normal("m", "v", nodes=2), link="logit").fit()


@pytest.mark.parametrize("noise", [0, 0.02])
def test_collinear_means_get_a_warning(noise):
    areas = study("logit")[0]
    areas["twin"] = areas["m"] + noise * areas["z"] ** 2
    with pytest.warns(tx.TsExposureWarning, match="nearly collinear"):
        model(areas, tx.Normal(["m", "twin"], ["I(3 * v)", 0.1]), link="logit").fit()


def test_sensitivity_refits_under_each_assumption():
    areas = study("logit")[0]
    table = model(areas, "m", link="logit").sensitivity(variances=[0, 1], slopes=[0, 0.25])
    for row, exposure in ((0, "m"), (1, tx.Normal("m", "v")), (2, tx.Normal("m", 1))):
        assert table["beta"][row] == pytest.approx(
            model(areas, exposure, link="logit").fit().params["m"]
        )
    both = [
        model(areas, tx.Normal(["m", "z"], ["v", 1], correlation=r), "cases ~ 1", link="logit")
        for r in (0, 0.8)
    ]
    assert both[0].sensitivity(correlations=[0.8])["beta"][0] == pytest.approx(
        both[1].fit().params["m"]
    )


def test_incomplete_areas_are_dropped_by_name():
    areas, people = study(people=100)
    areas.loc[3, "z"] = areas.loc[5, "v"] = np.nan
    result = model(areas, tx.Normal("m", "v")).fit()
    assert result.notes[:2] == [
        "Dropped 1 area: no value for z (A3).",
        "Dropped 1 area: no value for v (A5).",
    ]
    assert_allclose(result.params, model(areas.dropna(), tx.Normal("m", "v")).fit().params)
    rest = (areas.drop(index=3), tx.Sample(people[people["area"] != "A3"], value="x"))
    assert_allclose(
        model(areas, tx.Sample(people, value="x")).fit().params, model(*rest).fit().params
    )


def changed(table, column, value):
    table = table.astype({column: object})
    table.loc[7, column] = value
    return table


BAD = {
    "missing from the table of sub-areas: A7": lambda a, p: (
        a,
        tx.SubAreas(p[p["area"] != "A7"], value="x"),
    ),
    "not in the table of areas: A7": lambda a, p: (a.drop(index=7), tx.Sample(p, value="x")),
    "has no exposure in: A7": lambda a, p: (a, tx.SubAreas(changed(p, "x", None), value="x")),
    "missing or negative in: A7": lambda a, p: (
        a,
        tx.SubAreas(changed(p.assign(n=1), "n", -1), value="x", population="n"),
    ),
    "is negative in these areas: A7": lambda a, p: (changed(a, "v", -1), tx.Normal("m", "v")),
    "positive mean.*: A7": lambda a, p: (changed(a, "m", 0), tx.Gamma("m", "v")),
    "more cases than people in: A7": lambda a, p: (changed(a, "cases", 101), "m"),
    "larger than the population in: A7": lambda a, p: (
        changed(a, "n", 50),
        tx.Sample(p, value="x"),
    ),
    "needs two sampled people.*: A7": lambda a, p: (a, tx.Sample(p[:80].drop(index=7), value="x")),
    "is not 0 or 1 in: A7": lambda a, p: (
        a,
        tx.Sample(changed(p, "ill", 2), value="x", outcome="ill"),
    ),
    "These repeat: A6": lambda a, p: (changed(a, "area", "A6"), "m"),
    r"row 8 \(A7\) has 'few'": lambda a, p: (changed(a, "cases", "few"), "m"),
    "correlations are impossible": lambda a, p: (a, tx.Normal(["m", "n"], [1, 1], correlation=2)),
    "constant, or collinear": lambda a, p: (a.assign(m=2), "m"),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused_naming_the_areas(message):
    with pytest.raises(tx.DataError, match=message):
        model(*BAD[message](*study(people=100))).fit()


def stored_examples():
    areas = pd.DataFrame(
        {
            "area": list("abcdef"),
            "n": 900,
            "cases": [9, 14, 22, 25, 41, 60],
            "m": [1.0, 2, 3, 4, 5, 6],
        }
    )
    parts = pd.DataFrame(
        {
            "area": list("abcdef") * 3,
            "x": np.tile(areas["m"], 3) + np.sin(np.arange(18)) / 2,
            "y": 0,
        }
    )
    field = tx.Field(areas.assign(x=areas["m"], y=0.5), value="m")
    exposures = [
        tx.Gamma("m", 1),
        tx.Sample(parts, value="x", prior=tx.Normal("m", 0.1)),
        tx.SubAreas(parts, value=field),
    ]
    return [model(areas, each, "cases ~ 1")._fit() for each in exposures]


@pytest.mark.parametrize("frozen", [False, True], ids=["now", "format 1"])
def test_stored_results_open_whole(frozen):
    results = stored_examples()
    stored = (REFERENCE / "areas-format-1.pickle").read_bytes() if frozen else pickle.dumps(results)
    assert b"pandas" not in stored
    for opened, result in zip(pickle.loads(stored), results, strict=True):
        if frozen:  # a stored note keeps the words that it had
            result.notes = [STORED_CAUTION if note == KRIGED else note for note in result.notes]
        assert opened.summary() == result.summary()
        assert_allclose(opened.with_cov("sandwich").bse, result.with_cov("sandwich").bse, rtol=1e-5)
