"""Each model's log density, against the plain, centred model written with SciPy.

The sampler's variables are a transformation of the model's. So the plain density, at the effects
that they map to, times that map's Jacobian, must equal ours up to one constant.
"""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import optimize, stats
from scipy.special import expit, softmax

import tsexposure as tx
from tsexposure import bayes
from tsexposure.areas.spatial import graph
from tsexposure.bayes import densities, sampler
from tsexposure.bayes.score import propensity_score

pytestmark = pytest.mark.slow

SIZE = 12
PAIRS = pd.DataFrame(
    [(0, 1), (1, 2), (2, 3), (0, 3), (1, 3), (3, 4), (4, 5), (6, 7), (7, 8), (8, 9), (9, 10)]
)
COMMON = {"area": "area", "expected": "e", "neighbours": PAIRS}
RNG = np.random.default_rng(1)
AREAS = pd.DataFrame(
    {"area": range(SIZE), "c": RNG.normal(size=SIZE), "x": np.arange(SIZE) % 2, "e": 20}
)
AREAS = AREAS.assign(y=RNG.poisson(25, SIZE), district=AREAS["area"] // 3)
PEOPLE = pd.DataFrame({"area": RNG.integers(0, 8, 60), "smokes": RNG.integers(0, 2, 60)})
PEOPLE = PEOPLE.assign(
    drinks=RNG.poisson(2, 60), bmi=np.where(RNG.random(60) < 0.2, np.nan, RNG.normal(26, 4, 60))
)


def dense_g():
    """Two parts and an island."""
    touching = np.zeros((SIZE, SIZE))
    touching[PAIRS[0], PAIRS[1]] = touching[PAIRS[1], PAIRS[0]] = 1
    inverse = np.linalg.pinv(np.diag(touching.sum(axis=1)) - touching)
    for part in (slice(0, 6), slice(6, 11)):
        inverse[part, part] /= stats.gmean(inverse[part, part].diagonal())
    inverse[11, 11] = 1
    return inverse


def normal(*values):
    return sum(stats.norm.logpdf(each).sum() for each in values)


def half_normal(value, scale=1.0):
    return stats.halfnorm.logpdf(value, scale=scale).sum()


def outcome(z, log_risk, predictor, independent=False):
    shape = np.eye(SIZE) if independent else (1 - z["rho"]) * np.eye(SIZE) + z["rho"] * dense_g()
    counts = stats.poisson.logpmf(AREAS["y"], AREAS["y"].mean() * np.exp(log_risk)).sum()
    effects = stats.multivariate_normal.logpdf(log_risk, predictor, z["sigma"] ** 2 * shape)
    return counts + effects + half_normal(z["sigma"], 0.5) + normal(z["coef"])


def design():
    return np.column_stack([np.ones(SIZE), stats.zscore(AREAS[["c", "x"]])])


def agree(model, data, transformed, image, plain):
    """``image`` maps a trace's values to the plain model's variables, for the
    ``transformed`` sites."""
    gaps = []
    # The JAX releases for Python 3.10 have it among their experiments.
    enable_x64 = jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64
    with enable_x64(True):
        data = jax.tree.map(jax.numpy.asarray, data)
        shapes = sampler._shapes(model, data)

        def mapped(own, z):
            trace = handlers.trace(handlers.substitute(model, z | own)).get_trace(data)
            return image({name: site["value"] for name, site in trace.items()})

        @jax.jit
        def evaluate(z):
            own = {name: z[name] for name in transformed}
            slopes = jax.jacfwd(mapped)(own, z)
            return log_density(model, (data,), {}, z)[0], mapped(own, z), slopes

        for seed in range(3):
            rng = np.random.default_rng(seed)
            positive = ("sigma", "rho", "bend", "_sd")
            z = {
                n: rng.uniform(0.2, 0.8, s) if n.endswith(positive) else rng.normal(0, 0.6, s)
                for n, s in shapes.items()
            }
            ours, values, slopes = jax.device_get(evaluate(z))
            slopes = np.hstack([each.reshape(len(values), -1) for each in slopes.values()])
            gaps.append(ours - plain(z, values) - np.linalg.slogdet(slopes)[1])
    assert_allclose(gaps, gaps[0], atol=1e-4)


@pytest.mark.parametrize("neighbours", [PAIRS, None], ids=["BYM2", "independent"])
def test_spatial(neighbours):
    data = bayes.SpatialModel(
        "y ~ c", AREAS, exposure="x", **COMMON | {"neighbours": neighbours}
    )._areas.data
    agree(
        densities.spatial, data, ["u"], lambda v: v["log_risk"],
        lambda z, eta: outcome(z, eta, design() @ z["coef"], neighbours is None),
    )  # fmt: skip


def test_strata_with_suppressed_counts():
    rng = np.random.default_rng(3)
    cells = pd.concat([AREAS.assign(age=age, people=rng.integers(50, 150, SIZE)) for age in (0, 1)])
    counts = rng.poisson(cells["people"] * (0.04 + 0.04 * cells["age"]))
    hidden = counts < 5
    cells["y"] = np.where(hidden, "0-4", counts.astype(str))
    model = bayes.SpatialModel(
        "y ~ c", cells, exposure="x", area="area", population="people", strata="age"
    )
    assert 3 < hidden.sum() < 18

    def log_likelihood(means):
        return np.where(hidden, stats.poisson.logcdf(4, means), stats.poisson.logpmf(counts, means))

    def at_rates(logs):
        return (cells["people"] * np.exp(logs)[cells["age"]]).to_numpy()

    best = optimize.minimize(lambda logs: -log_likelihood(at_rates(logs)).sum(), [-3, -3], tol=1e-9)
    expected, areas = at_rates(best.x), model._areas
    assert_allclose(areas.expected, expected.reshape(2, -1).sum(axis=0), rtol=1e-5)

    def plain(z, eta):
        effects = stats.norm.logpdf(eta, design() @ z["coef"], z["sigma"]).sum()
        cases = log_likelihood(expected * np.tile(np.exp(eta + areas.overall), 2)).sum()
        return cases + effects + half_normal(z["sigma"], 0.5) + normal(z["coef"])

    agree(densities.spatial, areas.data, ["u"], lambda v: v["log_risk"], plain)


def test_the_sparse_form_has_the_same_covariance(monkeypatch):
    monkeypatch.setattr(graph, "DENSE_UP_TO", 0)
    data = bayes.SpatialModel("y ~ c", AREAS, exposure="x", **COMMON)._areas.data
    part = np.repeat([0, 1, 2], [6, 5, 1])
    averaging = (part[:, None] == part) / np.bincount(part)[part]
    averaging[11, 11] = 0

    def plain(z, eta):
        smooth = design() @ z["coef"] + z["sigma"] * np.sqrt(z["rho"]) * (
            z["phi"] - averaging @ z["phi"]
        )
        rest = stats.norm.logpdf(eta, smooth, z["sigma"] * np.sqrt(1 - z["rho"])).sum()
        rest += stats.poisson.logpmf(AREAS["y"], AREAS["y"].mean() * np.exp(eta)).sum()
        field = stats.multivariate_normal.logpdf(z["phi"], cov=dense_g() + averaging)
        return rest + field + half_normal(z["sigma"], 0.5) + normal(z["coef"])

    assert "vectors" not in data["graph"]
    agree(densities.spatial, data, ["u"], lambda v: v["log_risk"], plain)


@pytest.mark.parametrize("berkson", [False, True])
def test_sub_areas(berkson):
    rng = np.random.default_rng(2)
    parts = pd.DataFrame(rng.uniform(1, 5, (36, 3)), columns=["x", "y", "n"]).assign(
        area=np.arange(36) // 3
    )
    monitors = pd.DataFrame(rng.uniform(1, 5, (6, 3)), columns=["x", "y", "so2"])
    field = tx.Field(monitors, value="so2")
    exposure = tx.SubAreas(parts, value=field, population="n")
    data = bayes.SpatialModel(
        "y ~ c", AREAS, exposure=exposure, kriging_error=berkson, **COMMON
    )._areas.data
    kriged, people = field.predict(parts), parts["n"].to_numpy().reshape(SIZE, 3)
    means = np.average(kriged["mean"].to_numpy().reshape(SIZE, 3), 1, people)
    points = np.vstack([monitors[["x", "y"]], parts[["x", "y"]]])
    cov = field.variance * np.exp(-field.decay * np.linalg.norm(points[:, None] - points, axis=2))
    root = np.linalg.cholesky(cov)[6:, 6:]

    def plain(z, eta):
        x = np.exp(kriged["log_mean"] + root @ z["kriging"]) if berkson else kriged["mean"]
        risks = np.exp(z["coef"][2] * (x.to_numpy().reshape(SIZE, 3) - means.mean()) / means.std())
        predictor = design()[:, :2] @ z["coef"][:2] + np.log(np.average(risks, 1, people))
        return outcome(z, eta, predictor) + normal(z.get("kriging", 0))

    agree(densities.spatial, data, ["u"], lambda v: v["log_risk"], plain)


NAMES = ["smokes", "drinks", "bmi"]


def survey_model(data=AREAS, **options):
    return bayes.PropensityModel(
        "y ~ c",
        data,
        exposure="x",
        survey=PEOPLE,
        confounders=NAMES,
        families={"drinks": "count"},
        **COMMON,
        **options,
    )


def covariance(z, name):
    """The matrix, and its LKJ(2) and half-normal density in the free variables."""

    def correlation(free):
        rows = np.eye(3)
        rows[np.tril_indices(3, -1)] = free
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        return rows @ rows.T

    free, sd = z[f"{name}_correlation"], z[f"{name}_sd"]
    slopes = [
        (correlation(free + e) - correlation(free - e))[np.tril_indices(3, -1)] / 2e-6
        for e in 1e-6 * np.eye(3)
    ]
    density = (
        np.linalg.slogdet(correlation(free))[1] + np.linalg.slogdet(slopes)[1] + half_normal(sd)
    )
    return correlation(free) * np.outer(sd, sd), density


def answers(links, z, origin):
    """Person by person, from the links about their origin; and the areas' levels."""
    smokes, drinks, bmi = levels = [
        expit(links[0] + origin[0]),
        np.exp(links[1] + origin[1]),
        links[2],
    ]
    area = PEOPLE["area"].to_numpy()
    density = stats.bernoulli.logpmf(PEOPLE["smokes"], smokes[area]).sum()
    density += stats.poisson.logpmf(PEOPLE["drinks"], drinks[area]).sum()
    standard = stats.zscore(PEOPLE["bmi"].to_numpy(), nan_policy="omit")
    density += np.nansum(stats.norm.logpdf(standard, bmi[area], z["answer_sd"][2]))
    return density + half_normal(z["answer_sd"]), np.array(levels)


@pytest.fixture
def links(monkeypatch):
    """Puts the confounders' links in the trace."""
    original = densities._links
    monkeypatch.setattr(
        densities, "_links", lambda *args: densities.numpyro.deterministic("links", original(*args))
    )


@pytest.mark.usefixtures("links")
@pytest.mark.parametrize("known", [False, True])
def test_joint(known):
    areas, survey = survey_model(
        AREAS.assign(smokes=[np.nan] * 11 + [0.3]) if known else AREAS
    )._inputs
    arrays = survey.arrays(areas.rows.kept)[0]
    sites = ["m0", "m1", "m2"] if known else ["m"]

    def image(values):
        links = values["links"].ravel()
        links = links.at[11].set(values["m0"][11]) if known else links  # the unused variable
        return jax.numpy.concatenate([links, values["log_risk"]])

    def plain(z, values):
        links, eta, spare = values[:-SIZE].reshape(3, SIZE).copy(), values[-SIZE:], 0
        if known:
            spare, links[0, 11] = normal(links[0, 11]), np.log(0.3 / 0.7) - arrays["origin"][0, 0]
        cov, prior = covariance(z, "confounder")
        prior += stats.multivariate_normal.logpdf(
            links.T - design() @ z["confounder_coef"].T, cov=cov
        ).sum()
        fit, levels = answers(links, z, arrays["origin"])
        predictor = design() @ z["coef"][:3] + z["coef"][3:] @ (
            (levels - arrays["centre"]) / arrays["scale"]
        )
        return prior + spare + fit + normal(z["confounder_coef"]) + outcome(z, eta, predictor)

    agree(densities.joint, areas.data | {"survey": arrays}, [*sites, "u"], image, plain)


@pytest.mark.usefixtures("links")
def test_the_scores_first_step():
    model = survey_model(method="score", district="district")
    surveyed = model._inputs[1].surveyed
    data = {"survey": model._inputs[1].arrays(surveyed)[0]} | model._districts(surveyed)
    # Districts 0-1 and 2-3 touch, so each pair's effects are opposite and of variance 1.
    district = np.arange(8) // 3
    between = np.kron(np.eye(2), [[1, -1], [-1, 1]])[np.ix_(district, district)]
    assert_allclose(data["basis"] @ data["basis"].T, between, atol=1e-12)

    def plain(z, values):
        links, density, mean = (
            values.reshape(3, 8),
            normal(z["confounder_mean"]),
            z["confounder_mean"],
        )
        for name, effects in (
            ("spatial", z["spatial"] @ data["basis"].T),
            ("district", z["district"][:, district]),
        ):
            cov, prior = covariance(z, name)
            mean, density = (
                mean + np.linalg.cholesky(cov) @ effects,
                density + prior + normal(z[name]),
            )
        density += stats.norm.logpdf(links, mean, z["confounder_sd"][:, None]).sum() + half_normal(
            z["confounder_sd"]
        )
        return density + answers(links, z, data["survey"]["origin"])[0]

    agree(densities.small_areas, data, ["m"], lambda v: v["links"].ravel(), plain)


def test_the_scores_second_step_is_the_penalised_logistic_fit():
    rng = np.random.default_rng(3)
    m = rng.normal(size=(2, 80, 2))
    exposed = 1.0 * (m[0, :, 0] > 0)  # separated, so that only the prior gives an answer

    def one(draw):
        columns = np.column_stack([np.ones(80), stats.zscore(draw)])
        theta = optimize.minimize(
            lambda t: np.logaddexp(0, columns @ t).sum() - exposed @ columns @ t + t @ t / 12.5,
            np.zeros(3),
            tol=1e-10,
        ).x
        return columns[:, 1:] @ theta[1:]

    assert_allclose(
        propensity_score(exposed, np.ones((80, 1)), m),
        stats.zscore(one(m[0]) + one(m[1])),
        atol=1e-5,
    )


def basis(x):
    """Damped cosines, less their best line under a unit normal, by quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    j = np.arange(2, 10)

    def waves(at):
        return np.cos(np.outer(at + 4, j) * np.pi / 8) * (2 / j) ** 2

    slope, level = np.polyfit(nodes, waves(nodes), 1, w=np.sqrt(weights))
    return waves(x) - level - np.outer(x, slope)


def test_the_scores_last_step():
    model = survey_model(method="score")
    areas, surveyed = model._inputs[0], np.arange(SIZE) < 8
    given = np.where(surveyed, np.linspace(-1, 1, SIZE), 0)
    data = areas.data | {
        "score": given,
        "surveyed": surveyed,
        "smooth": basis(design()[:, 1])[:, None],
    }
    data |= model._districts(areas.rows.kept)
    assert_allclose(data["basis"] @ data["basis"].T, dense_g(), atol=1e-12)

    def image(values):
        return jax.numpy.concatenate(
            [jax.numpy.where(surveyed, values["imputed"], values["score"]), values["log_risk"]]
        )

    def plain(z, values):
        score, eta = np.where(surveyed, given, values[:SIZE]), values[SIZE:]
        mean = design() @ z["score_coef"] + basis(design()[:, 1]) @ (
            z["score_bend"] * z["score_smooth"][0]
        )
        mean += z["score_basis_sd"] * data["basis"] @ z["score_basis"]
        density = stats.norm.logpdf(score, mean, z["score_sd"]).sum() + half_normal(z["score_sd"])
        density += sum(
            half_normal(z[name], 0.5) for name in ("score_bend", "score_basis_sd", "bend")
        )
        density += normal(
            values[:8], z["score_coef"], z["score_smooth"], z["score_basis"], z["smooth"]
        )
        curve = z["coef"][3] * score + basis(score) @ (z["bend"] * z["smooth"])
        return density + outcome(z, eta, design() @ z["coef"][:3] + curve)

    agree(densities.score, data, ["imputed", "u"], image, plain)


def logit_model(kind, **options):
    """Two ages in each area, some of their counts suppressed; and each area's points."""
    rng = np.random.default_rng(3)
    cells = pd.concat([AREAS.assign(age=age, people=rng.integers(9, 40, SIZE)) for age in "ab"])
    counts = rng.binomial(cells["people"], np.repeat([0.25, 0.5], SIZE))
    cells = cells.assign(y=np.where(counts < 5, "0-4", counts.astype(str)), cases=counts)
    parts = pd.DataFrame(
        {"area": np.arange(36) // 3, "x": rng.normal(size=36), "n": [1, 2, 5] * 12}
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    x = AREAS[["x"]].to_numpy()
    exposure, points, shares = {
        "column": ("x", x, [1]),
        "sub-areas": (
            tx.SubAreas(parts, value="x", population="n"),
            parts["x"].to_numpy().reshape(SIZE, 3),
            [1, 2, 5],
        ),
        "normal": (tx.Normal("x", 0.49), x + 0.7 * nodes, weights),
    }[kind]
    model = bayes.SpatialModel(
        "y ~ c", cells, exposure=exposure, area="area", population="people", strata="age", **options
    )
    return model._areas, cells, points, shares


def binomial(cells, risk):
    """Each area's log likelihood, from risks by age and area."""
    counts, people = (cells[name].to_numpy().reshape(2, SIZE) for name in ("cases", "people"))
    terms = stats.binom.logcdf(4, people, risk), stats.binom.logpmf(counts, people, risk)
    return np.where(counts < 5, *terms).sum(axis=0)


def logit_risks(areas, points, shares, coef, effects):
    own = areas.coefficients(np.asarray(coef))
    baseline = own["Intercept"] + own["c"] * AREAS["c"].to_numpy() + effects
    logits = np.array([0, own["age[b]"]])[:, None, None] + baseline[:, None] + own["x"] * points
    return np.average(expit(logits), 2, shares)


@pytest.fixture
def effects(monkeypatch):
    """Puts the areas' effects in the trace."""
    original = densities.area_effect

    def recorded(*args):
        found = original(*args)
        densities.numpyro.deterministic("effects", found.value)
        return found

    monkeypatch.setattr(densities, "area_effect", recorded)


@pytest.mark.usefixtures("effects")
@pytest.mark.parametrize("kind", ["column", "sub-areas", "normal"])
def test_the_logit_link(kind):
    areas, cells, points, shares = logit_model(kind, link="logit", neighbours=PAIRS)
    assert 2 < (cells["cases"] < 5).sum() < 12

    def plain(z, u):
        shape = (1 - z["rho"]) * np.eye(SIZE) + z["rho"] * dense_g()
        prior = stats.multivariate_normal.logpdf(u, cov=z["sigma"] ** 2 * shape)
        counts = binomial(cells, logit_risks(areas, points, shares, z["coef"], u)).sum()
        return counts + prior + half_normal(z["sigma"], 0.5) + normal(z["coef"])

    agree(densities.spatial_logit, areas.data, ["u"], lambda v: v["effects"], plain)


@pytest.mark.usefixtures("effects")
@pytest.mark.parametrize(
    ("link", "neighbours"),
    [("log", PAIRS), ("log", None), ("logit", PAIRS)],
    ids=["log", "independent", "logit"],
)
def test_an_areas_likelihood_has_its_own_effect_integrated_out(link, neighbours):
    areas, cells, points, shares = logit_model("normal", link=link, neighbours=neighbours)
    rng, model = (
        np.random.default_rng(1),
        densities.spatial if link == "log" else densities.spatial_logit,
    )
    z = {"coef": rng.normal(0, 0.3, 3 + (link == "logit")), "sigma": 0.4, "rho": 0.7}
    z["u"] = rng.normal(size=SIZE)

    @jax.jit
    def recorded(data):
        trace = handlers.trace(handlers.substitute(model, z)).get_trace(data)
        return [trace[name]["value"] for name in ("effects", "log_likelihood", "log_risk")]

    u, ours, log_risk = jax.device_get(recorded(areas.data))
    counts, people = (cells[name].to_numpy().reshape(2, SIZE) for name in ("cases", "people"))

    def means(effects):
        if link == "logit":
            return people * logit_risks(areas, points, shares, z["coef"], effects)
        own = areas.coefficients(z["coef"])
        exposure = own["x"] * AREAS["x"] + own["x"] ** 2 * 0.49 / 2
        risk = np.exp(own["Intercept"] + own["c"] * AREAS["c"] + exposure + effects)
        return areas._expected.reshape(2, SIZE) * risk.to_numpy()

    def likelihood(effects):
        mean = means(effects)
        if link == "logit":
            return np.exp(binomial(cells, mean / people))
        return np.where(
            counts < 5, stats.poisson.cdf(4, mean), stats.poisson.pmf(counts, mean)
        ).prod(0)

    shape = np.eye(SIZE) if neighbours is None else 0.3 * np.eye(SIZE) + 0.7 * dense_g()
    precision = np.linalg.inv(0.4**2 * shape)
    centre, sd = u - precision @ u / precision.diagonal(), precision.diagonal() ** -0.5
    steps = np.linspace(-8, 8, 161)
    integral = sum(0.1 * stats.norm.pdf(step) * likelihood(centre + sd * step) for step in steps)
    assert_allclose(ours + areas.constant, np.log(integral), atol=1e-3)
    assert_allclose(
        np.exp(log_risk + areas.overall), means(u).sum(axis=0) / areas.expected, rtol=1e-4
    )


@pytest.mark.usefixtures("links")
def test_categories_are_multinomial_beside_a_binary_answer():
    people = PEOPLE.assign(work=np.random.default_rng(4).choice(list("aabc"), 60))
    areas, survey = bayes.PropensityModel(
        "y ~ c", AREAS, exposure="x", survey=people, confounders=["work", "smokes"], **COMMON
    )._inputs
    arrays, area = survey.arrays(areas.rows.kept)[0], people["area"].to_numpy()
    assert survey.names == ["work[b]", "work[c]", "smokes"]

    def plain(z, values):
        links, eta = values[:-SIZE].reshape(3, SIZE), values[-SIZE:]
        cov, prior = covariance(z, "confounder")
        gaps = links.T - design() @ z["confounder_coef"].T
        prior += stats.multivariate_normal.logpdf(gaps, cov=cov).sum()
        links = links + arrays["origin"]
        work, smokes = softmax([0 * links[0], *links[:2]], axis=0), expit(links[2])
        fit = np.log(work[people["work"].map("abc".index), area]).sum()
        fit += stats.bernoulli.logpmf(people["smokes"], smokes[area]).sum()
        levels = (np.array([*work[1:], smokes]) - arrays["centre"]) / arrays["scale"]
        predictor = design() @ z["coef"][:3] + z["coef"][3:] @ levels
        return prior + fit + normal(z["confounder_coef"]) + outcome(z, eta, predictor)

    def image(values):
        return jax.numpy.concatenate([values["links"].ravel(), values["log_risk"]])

    agree(densities.joint, areas.data | {"survey": arrays}, ["m", "u"], image, plain)
