"""Samples with a confounder beside the exposure, and a prior's size for each area."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import expit

import tsexposure as tx
from tests.support import jacobian
from tsexposure.areas.samples.roots import _together

LINKS = {"log": np.exp, "logit": expit}
AREAS = 60


def study(link, people=300):
    """The confounder w goes with the exposure x within areas."""
    rng = np.random.default_rng(1)
    means, noise = rng.uniform(3, 8, (2, 1, AREAS)), rng.normal(size=(2, people, AREAS))
    x, w = means[0] + noise[0], means[1] + 0.6 * noise[0] + 0.8 * noise[1]
    ill = rng.random(x.shape) < LINKS[link]((-7 if link == "log" else -4) + 0.4 * x + 0.3 * w)
    areas = pd.DataFrame({"area": range(AREAS), "cases": ill.sum(axis=0), "n": people})
    everyone = {"area": np.tile(range(AREAS), people), "x": x, "w": w, "ill": 1 * ill}
    return (
        areas.assign(mx=means[0, 0], mw=means[1, 0]),
        pd.DataFrame({name: values.ravel() for name, values in everyone.items()}),
    )


def fit(areas, people, link="log", **options):
    sample = tx.Sample(people, **{"value": ["x", "w"]} | options)
    return tx.AreaModel(
        "cases ~ 1", areas, exposure=sample, area="area", population="n", link=link
    ).fit()


def rows(people):
    """(1, x, w) by person and area."""
    return people.assign(one=1)[["one", "x", "w"]].to_numpy().reshape(-1, AREAS, 3)


def agree(result, scores):
    theta = optimize.root(lambda t: scores(t).sum(axis=0), result.params * 1.01, tol=1e-13).x
    slopes = jacobian(lambda t: scores(t).ravel(), theta).reshape(AREAS, len(theta), -1)
    pulls = np.linalg.solve(slopes.sum(axis=0) - slopes, scores(theta)[:, :, None])[:, :, 0]
    assert_allclose(result.params, theta, rtol=1e-6)
    assert_allclose(result.cov_params(), pulls.T @ pulls, rtol=1e-3)


def test_the_uncorrected_fit_maximises_the_binomial_likelihood_of_the_mean_risk():
    areas, people = study("logit")
    z = rows(people[: 20 * AREAS])

    def deviance(theta):
        p = expit(z @ theta).mean(axis=0)
        return -np.sum(areas["cases"] * np.log(p) + (300 - areas["cases"]) * np.log1p(-p))

    options = {"xatol": 1e-8, "fatol": 1e-10}
    best = optimize.minimize(deviance, [-4, 0.4, 0.3], method="Nelder-Mead", options=options)
    result = fit(areas, people[: 20 * AREAS], "logit", method="uncorrected")
    assert_allclose(result.params, best.x, rtol=1e-5)


def test_the_corrected_fit_equals_the_written_equation():
    areas, people = study("logit")
    z, cases = rows(people[: 20 * AREAS]), areas["cases"].to_numpy()
    naive = sm.GLM(np.c_[cases, 300 - cases], z.mean(axis=0), sm.families.Binomial()).fit().mu

    def scores(theta):
        risk = expit(z @ theta)[..., None]
        d, s = (np.mean(z * risk**power * (1 - risk), axis=0) for power in (1, 2))
        p = risk.mean(axis=0)
        own = d * (cases[:, None] - 300 * p) + 280 / 19 * (s - d * p)
        return own / (naive * (1 - naive))[:, None]

    result = fit(areas, people[: 20 * AREAS], "logit")
    agree(result, scores)
    assert result.effect(exposure="w").estimate == pytest.approx(result.params["w"])
    assert list(result.model.ecological().fit().params.index) == ["Intercept", "x", "w"]


def test_leave_one_out_with_a_prior_size_for_each_area_equals_the_written_equation():
    areas, people = study("log")
    areas["worth"] = np.tile([0, 4, 30], AREAS // 3)
    z, share = rows(people[: 10 * AREAS]), (areas["worth"] / (areas["worth"] + 10)).to_numpy()
    means, covariance = areas[["mx", "mw"]].to_numpy(), np.array([[1, 0.6], [0.6, 1]])

    def scores(theta):
        prior = np.exp(theta[0] + means @ theta[1:] + theta[1:] @ covariance @ theta[1:] / 2)
        risk = share * prior + (1 - share) * np.exp(z @ theta)
        residuals = areas["cases"].to_numpy() - 300 * risk
        return np.mean((z.sum(axis=0) - z) / 9 * residuals[..., None], axis=0)

    prior = tx.Normal(["mx", "mw"], [1, 1], correlation=0.6)
    result = fit(areas, people[: 10 * AREAS], prior=prior, prior_size="worth")
    agree(result, scores)
    assert "prior worth the people in worth" in str(result.summary())
    assert_allclose(pickle.loads(pickle.dumps(result)).model.fit().params, result.params)


@pytest.mark.parametrize("link", LINKS)
def test_with_everyones_outcome_it_is_the_individual_fit(link):
    areas, people = study(link, people=100)
    family = sm.families.Poisson() if link == "log" else sm.families.Binomial()
    individual = smf.glm("ill ~ x + w", people, family=family).fit()
    assert_allclose(fit(areas, people, link, outcome="ill").params, individual.params, rtol=1e-6)


def test_only_a_root_that_falls_in_every_direction_is_a_solution():
    root = np.array([0.3, -0.2])
    assert_allclose(_together(lambda move: np.array([-1, -2]) * (move - root), 2), root)
    assert _together(lambda move: np.array([-1, 2]) * (move - root), 2) is None
    assert _together(lambda move: -1 - move**2, 2) is None


def test_an_area_that_sets_its_prior_aside_is_not_judged_by_it():
    areas, people = study("log")
    areas["worth"] = np.tile([0, 10], AREAS // 2)
    options = {"value": "x", "prior": tx.Normal("mx", 1), "prior_size": "worth"}
    wrong = areas.assign(mx=areas["mx"].where(areas["worth"] > 0, areas["mx"] + 3))
    results = [fit(each, people[: 30 * AREAS], **options) for each in (areas, wrong)]
    assert_allclose(results[0].params, results[1].params)


def test_bad_input():
    areas, people = study("log")
    prior = tx.Normal("mx", 1)
    with pytest.raises(tx.OptionError, match="a mean and a variance for each"):
        fit(areas, people, prior=prior)
    with pytest.raises(tx.OptionError, match="several different"):
        fit(areas, people, value=["x", "x"])
    with pytest.raises(tx.OptionError, match="needs a prior="):
        fit(areas, people, prior_size="n")
    options = {"value": "x", "prior": prior, "prior_size": "worth", "method": "corrected"}
    with pytest.raises(tx.DataError, match="'worth' is negative in: 0"):
        fit(areas.assign(worth=np.arange(AREAS) - 1), people, **options)
    with pytest.raises(tx.DataError, match=r"two sampled people in each area.*fewer: 0\.$"):
        fit(areas.assign(worth=np.arange(AREAS)), people[:AREAS], **options)


def test_the_command_line(cli, tmp_path):
    areas, people = study("log")
    areas, people = areas.assign(v=1.0, worth=np.arange(AREAS)), people[: 30 * AREAS]
    areas.to_csv(tmp_path / "areas.csv", index=False)
    people.to_csv(tmp_path / "people.csv", index=False)

    def beta(*flags):
        files = [tmp_path / "areas.csv", "--sample", tmp_path / "people.csv"]
        common = ["--count", "cases", "--population", "n", "--exposure", "x", "--json"]
        return json.loads(cli("areas", *files, *common, *flags)[1])["fits"][-1]["beta"]

    assert beta("--adjust-within", "w") == pytest.approx(fit(areas, people).params["x"])
    hybrid = fit(areas, people, value="x", prior=tx.Normal("mx", "v"), prior_size="worth")
    assert beta("--prior", "mx,v", "--prior-size", "worth") == pytest.approx(hybrid.params["x"])
