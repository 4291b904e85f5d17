"""The NumPyro models. Each takes one dict of arrays, whose keys and shapes choose its branches.

Random effects are neither centred nor non-centred. ``latent`` standardises each by a normal
approximation to its posterior, which is an exact change of variables. NUTS then sees nearly
independent unit normals whether counts are large or small, and no funnel as a variance nears zero.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist

from tsexposure.areas.risks import normal_nodes

Data = dict[str, Any]
SMOOTH_TERMS = 8
_SMOOTH_REACH = 4.0  # standard deviations
_NODES = 21  # enough for a draw that is four SDs from its mode


def free(name: str, shape: tuple[int, ...]) -> Any:
    return numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), shape))


def normals(name: str, *shape: int) -> Any:
    return numpyro.sample(name, dist.Normal().expand(shape).to_event())


def latent(
    name: str, sd: Any, precision: Any, pull: Any, known: Any = False, value: Any = 0.0
) -> Any:
    """Return a draw of x ~ N(0, sd^2), where the data add about exp(pull * x - precision * x^2 /
    2).

    Where x is ``known`` it takes ``value``, and its unused variable stays a unit normal.
    """
    z = free(name, jnp.shape(pull))
    shrink = 1 / (1 + sd**2 * precision)
    standard = sd * pull * shrink + jnp.sqrt(shrink) * z
    unknown = -(standard**2) / 2 + jnp.log(shrink) / 2
    observed = -((value / sd) ** 2) / 2 - jnp.log(sd) - z**2 / 2
    numpyro.factor(f"{name} prior", jnp.sum(jnp.where(known, observed, unknown)))
    return jnp.where(known, value, sd * standard)


def _intrinsic(name: str, graph: Data) -> Any:
    """Return a draw of N(0, G), from a graph's eigenvectors or from its pairwise differences."""
    if "vectors" in graph:
        return graph["vectors"] @ (jnp.sqrt(graph["values"]) * normals(name, len(graph["values"])))
    z, sizes, part = free(name, graph["part"].shape), graph["sizes"], graph["part"]
    means = jax.ops.segment_sum(z, part, len(sizes)) / sizes
    differences = z[graph["edges"][:, 0]] - z[graph["edges"][:, 1]]
    # A part's mean is left out of the effect, so any proper prior will do for it.
    numpyro.factor(f"{name} prior", -(graph["edge_scale"] @ differences**2 + sizes @ means**2) / 2)
    return z - jnp.where(sizes > 1, means, 0)[part]


class AreaEffect(NamedTuple):
    """Each area's effect; and its prior, a normal, given all the other unknowns."""

    value: Any
    mean: Any
    sd: Any


def area_effect(graph: Data | None, sigma: Any, weight: Any, residual: Any) -> AreaEffect:
    """Return a draw of BYM2, N(0, sigma^2 ((1 - rho) I + rho G)); without a graph, N(0, sigma^2 I).

    An area's count alone would put its effect near ``residual``, with precision ``weight``.
    """
    if graph is None:
        return AreaEffect(latent("u", sigma, weight, weight * residual), 0.0, sigma)
    rho = numpyro.sample("rho", dist.Uniform())
    if "vectors" in graph:
        vectors, sd = graph["vectors"], sigma * jnp.sqrt(1 - rho + rho * graph["values"] + 1e-7)
        typical = jnp.median(weight)
        pull = (jnp.minimum(weight, typical) * residual) @ vectors
        rotated = latent("u", sd, typical, pull)
        value, precision = vectors @ rotated, vectors**2 @ sd**-2
        return AreaEffect(value, value - vectors @ (rotated / sd**2) / precision, precision**-0.5)
    smooth, sd = sigma * jnp.sqrt(rho) * _intrinsic("phi", graph), sigma * jnp.sqrt(1 - rho + 1e-7)
    return AreaEffect(smooth + latent("u", sd, weight, weight * (residual - smooth)), smooth, sd)


def _observe(log_likelihood: Callable[[Any], Any], effect: AreaEffect, weight: Any) -> None:
    """Add the areas' likelihoods, and record each with its own effect integrated out.

    An area's effect is fitted to its count, so leave-one-out by importance sampling fails while
    the effect is held. The nodes lie about the draw, which is within the integrand's peak.
    """
    numpyro.factor("counts", jnp.sum(log_likelihood(effect.value)))
    nodes, weights = normal_nodes(_NODES)
    width = (effect.sd**-2 + weight) ** -0.5
    values = effect.value + width * nodes[:, None]
    prior = -(((values - effect.mean) / effect.sd) ** 2) / 2 + jnp.log(width / effect.sd)
    terms = jax.vmap(log_likelihood)(values) + prior + (np.log(weights) + nodes**2 / 2)[:, None]
    numpyro.deterministic("log_likelihood", jax.nn.logsumexp(terms, axis=0))


def _sigma() -> Any:
    return numpyro.sample("sigma", dist.HalfNormal(0.5))


def outcome(data: Data, sigma: Any, predictor: Any) -> None:
    """Observe Poisson counts, written about the crude log risk so that single precision is
    enough."""
    weight, ranges = data["weight"], data.get("suppressed")

    def log_likelihood(effect: Any) -> Any:
        apart = predictor + effect - data["crude"]
        if ranges is None:
            return data["counts"] * apart - weight * jnp.expm1(apart)
        # Each suppressed count adds the log of its range's probability.
        exact = data["counts"] * apart - weight * ranges["exact_share"] * jnp.expm1(apart)
        log_mean = (jnp.log(weight) + apart)[ranges["area"]] + ranges["log_share"]
        terms = ranges["values"] * log_mean[:, None] + ranges["constant"]
        return exact.at[ranges["area"]].add(jax.nn.logsumexp(terms, axis=1) - jnp.exp(log_mean))

    effect = area_effect(data.get("graph"), sigma, weight, data["crude"] - predictor)
    numpyro.deterministic("log_risk", predictor + effect.value)
    _observe(log_likelihood, effect, weight)


def _exposures(parts: Data) -> Any:
    if "root" not in parts:
        return parts["x"]
    # Berkson error: the true exposures scatter about the kriged ones.
    logs = parts["log_mean"] + parts["root"] @ normals("kriging", len(parts["x"]))
    return (jnp.minimum(jnp.exp(logs), parts["cap"]) - parts["centre"]) / parts["scale"]


def spatial(data: Data) -> None:
    """Sample the spatial model. The last coefficient is the exposure's: a column of the design, or
    over sub-areas."""
    design, parts = data["design"], data.get("sub_areas")
    coef = normals("coef", design.shape[1])
    if parts is None:
        return outcome(data, _sigma(), design @ coef)
    area, terms = parts["area"], parts["log_share"] + coef[-1] * _exposures(parts)
    top = jax.lax.stop_gradient(jax.ops.segment_max(terms, area, len(design)))
    average = top + jnp.log(jax.ops.segment_sum(jnp.exp(terms - top[area]), area, len(design)))
    return outcome(data, _sigma(), design[:, :-1] @ coef[:-1] + average)


def spatial_logit(data: Data) -> None:
    """Observe binomial counts in cells, an area's strata. A cell's risk is a mean over its area's
    points.

    The coefficients are the design's, with the exposure's last, and then the further strata's.
    """
    design, parts, cells = data["design"], data["sub_areas"], data["cells"]
    size, width = design.shape
    coef = normals("coef", width + len(cells["levels"]) - 1)
    levels = cells["levels"] + jnp.append(0, coef[width:])
    baseline = levels[cells["stratum"]] + (design[:, :-1] @ coef[: width - 1])[cells["area"]]
    cell, point = cells["pair_cell"], cells["pair_point"]
    logits = baseline[cell] + coef[width - 1] * _exposures(parts)[point]
    people, area, share = cells["people"], cells["area"], jnp.exp(parts["log_share"])[point]

    def average(by_pair: Any) -> Any:
        return jax.ops.segment_sum(share * by_pair, cell, len(people), indices_are_sorted=True)

    def total(by_cell: Any) -> Any:
        return jax.ops.segment_sum(by_cell, area, size)

    def risks(effect: Any) -> Any:
        return jax.nn.sigmoid(logits + effect[area[cell]])

    def log_likelihood(effect: Any) -> Any:
        # About the crude risk, for single precision's sake.
        risk = jnp.clip(average(risks(effect)), 1e-30, 1 - 1e-7)
        ill, well = jnp.log(risk), jnp.log1p(-risk)
        terms = cells["ill"] * (ill - cells["log_ill"]) + cells["well"] * (well - cells["log_well"])
        if (ranges := cells.get("suppressed")) is not None:
            at, values = ranges["cell"], ranges["values"]
            each = values * ill[at, None] + (people[at, None] - values) * well[at, None]
            terms = terms.at[at].add(jax.nn.logsumexp(each + ranges["constant"], axis=1))
        return total(terms)

    # An effect moves an area's log odds by less than itself, where risks vary within the area.
    plain = risks(jnp.zeros(size))
    risk = jnp.clip(total(people * average(plain)) / total(people), 1e-7, 1 - 1e-6)
    slope = total(people * average(plain * (1 - plain))) / total(people) / (risk * (1 - risk))
    slope = jnp.clip(slope, 0.1, 1)
    residual = (data["crude"] - jnp.log(risk) + jnp.log1p(-risk)) / slope
    weight = data["weight"] * slope**2
    effect = area_effect(data.get("graph"), _sigma(), weight, residual)
    fitted = total(people * average(risks(effect.value)))
    numpyro.deterministic("log_risk", jnp.log(fitted / data["expected"]))
    _observe(log_likelihood, effect, weight)


def _covariance_root(name: str, size: int, correlated: bool = True) -> Any:
    """Return a covariance's root, from half-normal SDs, and an LKJ(2) correlation.

    The Cholesky factor's rows are (a, 1) over their length. LKJ then makes each a multivariate t,
    which costs far less to differentiate than NumPyro's own transform.
    """
    scales = numpyro.sample(f"{name}_sd", dist.HalfNormal().expand([size]).to_event())
    if size == 1 or not correlated:
        return jnp.diag(scales)
    below = np.tril_indices(size, -1)
    rows = jnp.eye(size).at[below].set(free(f"{name}_correlation", below[0].shape))
    squares = jnp.sum(rows**2, axis=1)
    numpyro.factor(f"{name}_correlation prior", -(size + 3) / 2 * jnp.log(squares).sum())
    return (scales / jnp.sqrt(squares))[:, None] * rows


def _links(survey: Data, mean: Any, root: Any, precision: Any) -> Any:
    """Return a draw of N(mean, root root') in each area, less the survey's origin."""
    if "known" not in survey:
        sd = jnp.diag(root)[:, None]
        pull = precision * sd * (survey["link"] - mean)
        return mean + root @ latent("m", 1.0, precision * sd**2, pull)
    # Where some are known, each confounder is taken given those before it.
    standard: list[Any] = []
    links = []
    for q in range(len(mean)):
        centre = mean[q] + (root[q, :q] @ jnp.stack(standard) if q else 0)
        gap = survey["link"][q] - centre
        own = latent(f"m{q}", root[q, q], precision[q], precision[q] * gap, survey["known"][q], gap)
        standard.append(own / root[q, q])
        links.append(centre + own)
    return jnp.stack(links)


def confounders(survey: Data, mean: Any, root: Any) -> Any:
    """Return area confounders whose links are N(mean, root root'), and the survey's answers about
    them.

    Arrays have one row a confounder, and each family that occurs has a mask. A question with
    several categories has a binary row for each but its reference, and ``rivals`` marks the rows of
    one question. The confounders come back centred, in units of a person's SD.
    """
    people, total, precision = survey["people"], survey["total"], survey["precision"]
    if "continuous" in survey:
        noise = numpyro.sample("answer_sd", dist.HalfNormal().expand([len(mean)]).to_event())[
            :, None
        ]
        precision /= jnp.where(survey["continuous"], noise**2, 1)
    level = link = _links(survey, mean, root, precision) + survey["origin"]
    fit = total * link
    if "binary" in survey:
        odds = jnp.exp(jnp.where(survey["binary"], link, 0))
        all_odds, share = odds, survey["binary"]
        if "rivals" in survey:  # multinomial: a question's rows share one denominator
            all_odds, share = survey["rivals"] @ odds, share / survey["rivals"].sum(1)[:, None]
        fit -= people * share * jnp.log1p(all_odds)
        level = jnp.where(survey["binary"], odds / (1 + all_odds), level)
    if "count" in survey:
        rate = jnp.exp(jnp.where(survey["count"], link, 0))
        fit -= people * survey["count"] * rate
        level = jnp.where(survey["count"], rate, level)
    if "continuous" in survey:
        squares = survey["squares"] - 2 * total * link + people * link**2
        fit = jnp.where(
            survey["continuous"], -squares / (2 * noise**2) - people * jnp.log(noise), fit
        )
    numpyro.factor("answers", fit.sum())
    return (level - survey["centre"]) / survey["scale"]


def joint(data: Data) -> None:
    """Sample the confounders given the exposure, and the outcome given both."""
    design, survey = data["design"], data["survey"]
    size, width = len(survey["link"]), design.shape[1]
    mean = normals("confounder_coef", size, width) @ design.T
    levels = confounders(survey, mean, _covariance_root("confounder", size))
    coef = normals("coef", width + size)
    outcome(data, _sigma(), design @ coef[:width] + coef[width:] @ levels)


def small_areas(data: Data) -> None:
    """Sample the score's first step: confounders from the survey, with a multivariate BYM by
    district."""
    survey = data["survey"]
    size, areas = survey["link"].shape
    mean = normals("confounder_mean", size, 1) + jnp.zeros(areas)
    if "basis" in data:
        smooth = normals("spatial", size, data["basis"].shape[1]) @ data["basis"].T
        mean += _covariance_root("spatial", size) @ smooth
    if "district" in data:
        effects = normals("district", size, len(data["districts"]))
        mean += (_covariance_root("district", size) @ effects)[:, data["district"]]
    root = _covariance_root("confounder", size, correlated="district" not in data)
    numpyro.deterministic("levels", confounders(survey, mean, root))


def smooth_basis(x: Any) -> Any:
    """Return cosines damped as a second-order random walk damps them, for a standardised variable.

    Each has its mean and slope under a unit normal taken out, which leaves the line to itself.
    """
    frequency = jnp.arange(2, 2 + SMOOTH_TERMS) * jnp.pi / (2 * _SMOOTH_REACH)
    phase, damping = frequency * _SMOOTH_REACH, jnp.exp(-(frequency**2) / 2)
    x = x[..., None]
    line = damping * (jnp.cos(phase) - x * frequency * jnp.sin(phase))
    return (jnp.cos(frequency * x + phase) - line) * (frequency[0] / frequency) ** 2


def score(data: Data) -> None:
    """Sample the score's last step: imputing it where there was no survey, jointly with the
    outcome."""
    design, values = data["design"], data["score"]
    coef, sigma = normals("coef", design.shape[1] + 1), _sigma()
    predictor, slope = design @ coef[:-1], coef[-1]
    if "surveyed" in data:
        mean = design @ normals("score_coef", design.shape[1])
        if size := data["smooth"].shape[1]:
            bend = numpyro.sample("score_bend", dist.HalfNormal(0.5).expand([size]).to_event())
            weights = bend[:, None] * normals("score_smooth", size, SMOOTH_TERMS)
            mean += jnp.einsum("kpj,pj->k", data["smooth"], weights)
        for name in ("basis", "district"):
            if name in data:
                sd = numpyro.sample(f"score_{name}_sd", dist.HalfNormal(0.5))
                effects = normals(
                    f"score_{name}",
                    data["basis"].shape[1] if name == "basis" else len(data["districts"]),
                )
                mean += sd * (
                    data["basis"] @ effects if name == "basis" else effects[data["district"]]
                )
        noise = 1 / data["weight"] + sigma**2
        pull = slope * (data["crude"] - predictor - slope * mean) / noise
        sd = numpyro.sample("score_sd", dist.HalfNormal())
        values = mean + latent(
            "imputed", sd, slope**2 / noise, pull, data["surveyed"], values - mean
        )
    bend = numpyro.sample("bend", dist.HalfNormal(0.5))
    curve = numpyro.deterministic("curve", bend * normals("smooth", SMOOTH_TERMS))
    numpyro.deterministic("score", values)
    outcome(data, sigma, predictor + slope * values + smooth_basis(values) @ curve)
