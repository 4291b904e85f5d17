import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import tsexposure as tx
from tests.support import jacobian
from tsexposure.areas.estimation import AreaInputs
from tsexposure.areas.risks import DiscreteRisk, HeldRisk
from tsexposure.areas.rows import AreaRows
from tsexposure.areas.samples.equations import Equations

AREAS = pd.DataFrame(
    {"area": list("abc"), "m": [3.0, 5, 9], "v": [0.4, 2, 5], "z": [1.0, -1, 0], "w": [1, 0.5, 2]}
)
PARTS = pd.DataFrame(
    {
        "area": list("cabcab"),
        "x": [1.0, 2, 3, 4, 5, 6],
        "z": [2.0, 0, 1, 1, 3, 0],
        "n": [1, 2, 3, 4, 5, 0],
    }
)
BASELINE = np.array([-3.0, -2, -4])
LINKS = {"log": np.exp, "logit": expit}
FAMILIES = {
    "normal": (tx.Normal("m", "v"), lambda m, v: stats.norm(m, np.sqrt(v))),
    "lognormal": (
        tx.LogNormal("m", "v"),
        lambda m, v: stats.lognorm(np.sqrt(np.log1p(v / m**2)), scale=m / np.sqrt(1 + v / m**2)),
    ),
    "gamma": (tx.Gamma("m", "v"), lambda m, v: stats.gamma(m**2 / v, scale=v / m)),
    "uniform": (tx.Uniform("m", "v"), lambda m, v: stats.uniform(m - v, 2 * v)),
}
PAIR = tx.Normal(["m", "z"], ["v", "w"], correlation=0.6)


def risk(exposure, link):
    return AreaInputs(AreaRows(AREAS, "area"), exposure, link, None, 100, None).risk


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("beta", [-0.6, -0.2, 0, 1e-4, 0.1])
@pytest.mark.parametrize("family", FAMILIES)
def test_each_risk_equals_numerical_integration(family, beta, link):
    exposure, distribution = FAMILIES[family]
    expected = []
    for baseline, mean, spread in zip(BASELINE, AREAS["m"], AREAS["v"], strict=True):
        own = distribution(mean, spread)
        edges = np.linspace(*own.ppf([1e-13, 1 - 1e-13]), 20_001)
        expected.append(
            LINKS[link](baseline + beta * (edges[1:] + edges[:-1]) / 2) @ np.diff(own.cdf(edges))
        )
    polynomial = (family, link) == ("lognormal", "log") and beta > 0
    found = np.exp(risk(exposure, link)(BASELINE, np.array([beta])).log_risk)
    assert_allclose(found, expected, rtol=1e-3 if polynomial else 1e-7)


@pytest.mark.parametrize("link", LINKS)
def test_correlated_normals_equal_integration_in_two_dimensions(link):
    beta, grid = (
        np.array([0.3, -0.5]),
        np.stack(np.meshgrid(*[np.linspace(-15, 30, 450)] * 2), axis=-1),
    )
    expected = []
    for baseline, row in zip(BASELINE, AREAS.itertuples(), strict=True):
        between = 0.6 * np.sqrt(row.v * row.w)
        density = stats.multivariate_normal.pdf(
            grid, [row.m, row.z], [[row.v, between], [between, row.w]]
        )
        expected.append(np.average(LINKS[link](baseline + grid @ beta), weights=density))
    assert_allclose(np.exp(risk(PAIR, link)(BASELINE, beta).log_risk), expected, rtol=1e-7)


def test_the_probit_form_is_close_to_quadrature():
    exact, rough = (
        np.exp(
            risk(tx.Normal("m", "v", approximation=each), "logit")(
                BASELINE, np.array([0.8])
            ).log_risk
        )
        for each in (None, "probit")
    )
    assert 1e-4 < np.abs(exact - rough).max() < 0.011


@pytest.mark.parametrize("link", LINKS)
def test_sub_areas_are_a_weighted_mean(link):
    own = LINKS[link](PARTS["area"].map(dict(zip("abc", BASELINE, strict=True))) + 0.3 * PARTS["x"])
    expected = (own * PARTS["n"]).groupby(PARTS["area"]).sum() / PARTS.groupby("area")["n"].sum()
    found = risk(tx.SubAreas(PARTS, value="x", population="n"), link)(BASELINE, np.array([0.3]))
    assert_allclose(np.exp(found.log_risk), expected)


EVERY = [
    *itertools.product(
        [
            *(each for each, _ in FAMILIES.values()),
            PAIR,
            tx.SubAreas(PARTS, value=["x", "z"], population="n"),
        ],
        LINKS,
    ),
    (tx.Normal(["m", "z"], ["v", "w"], correlation=-0.3, approximation="probit"), "logit"),
    (tx.Gamma("m", 0), "log"),
    (tx.Gamma("m", 0), "logit"),
]


@pytest.mark.parametrize("beta", [-0.2, 0, 1e-4, 0.3])
@pytest.mark.parametrize(("exposure", "link"), EVERY)
def test_each_derivative_matches_finite_differences(exposure, link, beta):
    plain = risk(exposure, link)
    for each in (plain, HeldRisk(plain, 0, 0.1, np.array([1.0, 2, 3]))):
        at = np.full(each.size, float(beta))
        value = each(BASELINE, at)
        by_effect = jacobian(lambda b, each=each: each(BASELINE, b).log_risk, at)
        by_baseline = jacobian(
            lambda shift, each=each, at=at: each(BASELINE + shift, at).log_risk, np.zeros(1)
        )
        assert_allclose(value.by_effect, by_effect, rtol=1e-6, atol=1e-8)
        assert_allclose(
            by_baseline[:, 0], 1 if value.by_baseline is None else value.by_baseline, rtol=1e-6
        )


@pytest.mark.parametrize("link", LINKS)
def test_the_corrected_equation_averages_to_zero_over_all_samples(link):
    people, beta = np.random.default_rng(1).normal(0, 1.5, (12, 2)), np.array([0.7, -0.4])
    samples = np.concatenate(list(itertools.combinations(people, 3)))
    sample = DiscreteRisk(samples, np.ones(660), np.full(220, 3), link)
    counts, size = np.full(220, LINKS[link](-2 + people @ beta).sum()), np.full(220, 12.0)

    def mean(method):
        terms = Equations(method, sample, counts, size, size).at(beta)(np.full(220, -2.0))
        return np.abs([terms.baseline.mean(), *terms.exposure.mean(axis=0)])

    assert (mean("corrected") < 1e-13).all()
    assert (mean("uncorrected-constant" if link == "log" else "uncorrected") > 1e-3).all()


def test_the_hybrid_equation_is_unbiased_when_the_prior_is_the_population():
    rng, draws = np.random.default_rng(1), 400_000
    mean, beta, ones = np.array([1.0, 2.0]), np.array([0.5, -0.3]), np.ones(draws)
    covariance = np.array([[1, 0.6], [0.6, 2]])
    points = rng.multivariate_normal(mean, covariance, 3 * draws)
    sample = DiscreteRisk(points, np.ones(3 * draws), np.full(draws, 3), "log")
    counts = 1000 * np.exp(-3 + mean @ beta + beta @ covariance @ beta / 2) * ones
    prior = np.tile(mean, (draws, 1)), np.tile(covariance, (draws, 1, 1))

    def z(method):
        equations = Equations(method, sample, counts, 1000 * ones, np.inf * ones, prior, 4)
        scores = equations.at(beta)(-3 * ones).exposure
        return max(abs(scores.mean(axis=0)) / stats.sem(scores))

    assert max(map(z, ["corrected", "leave-one-out", "prior-instrument"])) < 3
    assert z("uncorrected-constant") > 20
