"""The NumPyro models. Each takes one dict of arrays, whose keys and shapes choose its branches.

Random effects are neither centred nor non-centred. ``latent`` standardises each by a normal
approximation to its posterior, which is an exact change of variables. NUTS then sees nearly
independent unit normals whether counts are large or small, and no funnel as a variance nears zero.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist

Data = dict[str, Any]
SMOOTH_TERMS = 8
_SMOOTH_REACH = 4.0  # standard deviations


def free(name: str, shape: tuple[int, ...]) -> Any:
    return numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), shape))


def normals(name: str, *shape: int) -> Any:
    return numpyro.sample(name, dist.Normal().expand(shape).to_event())


def latent(
    name: str, sd: Any, precision: Any, pull: Any, known: Any = False, value: Any = 0.0
) -> Any:
    """x ~ N(0, sd^2), where the data add about exp(pull * x - precision * x^2 / 2).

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
    """N(0, G), from a graph's eigenvectors or from its pairwise differences."""
    if "vectors" in graph:
        return graph["vectors"] @ (jnp.sqrt(graph["values"]) * normals(name, len(graph["values"])))
    z, sizes, part = free(name, graph["part"].shape), graph["sizes"], graph["part"]
    means = jax.ops.segment_sum(z, part, len(sizes)) / sizes
    differences = z[graph["edges"][:, 0]] - z[graph["edges"][:, 1]]
    # A part's mean is left out of the effect, so any proper prior will do for it.
    numpyro.factor(f"{name} prior", -(graph["edge_scale"] @ differences**2 + sizes @ means**2) / 2)
    return z - jnp.where(sizes > 1, means, 0)[part]


def area_effect(data: Data, sigma: Any, residual: Any) -> Any:
    """BYM2: N(0, sigma^2 ((1 - rho) I + rho G)); without a graph, N(0, sigma^2 I)."""
    weight, graph = data["weight"], data.get("graph")
    if graph is None:
        return latent("u", sigma, weight, weight * residual)
    rho = numpyro.sample("rho", dist.Uniform())
    if "vectors" in graph:
        sd = sigma * jnp.sqrt(1 - rho + rho * graph["values"] + 1e-7)
        typical = jnp.median(weight)
        pull = (jnp.minimum(weight, typical) * residual) @ graph["vectors"]
        return graph["vectors"] @ latent("u", sd, typical, pull)
    smooth = sigma * jnp.sqrt(rho) * _intrinsic("phi", graph)
    return smooth + latent(
        "u", sigma * jnp.sqrt(1 - rho + 1e-7), weight, weight * (residual - smooth)
    )


def _sigma() -> Any:
    return numpyro.sample("sigma", dist.HalfNormal(0.5))


def outcome(data: Data, sigma: Any, predictor: Any) -> None:
    """Poisson counts, written about the crude log risk so that single precision is enough."""
    log_risk = predictor + area_effect(data, sigma, data["crude"] - predictor)
    apart = numpyro.deterministic("log_risk", log_risk) - data["crude"]
    weight, ranges = data["weight"], data.get("suppressed")
    if ranges is not None:  # each adds the log of its range's probability
        log_mean = (jnp.log(weight) + apart)[ranges["area"]] + ranges["log_share"]
        terms = ranges["values"] * log_mean[:, None] + ranges["constant"]
        numpyro.factor("suppressed", jnp.sum(jax.nn.logsumexp(terms, axis=1) - jnp.exp(log_mean)))
        weight = weight * ranges["exact_share"]
    numpyro.factor("counts", jnp.sum(data["counts"] * apart - weight * jnp.expm1(apart)))


def spatial(data: Data) -> None:
    """The last coefficient is the exposure's: a column of the design, or over sub-areas."""
    design, parts = data["design"], data.get("sub_areas")
    coef = normals("coef", design.shape[1])
    if parts is None:
        return outcome(data, _sigma(), design @ coef)
    x = parts["x"]
    if "root" in parts:  # Berkson error: the true exposures scatter about the kriged ones
        logs = parts["log_mean"] + parts["root"] @ normals("kriging", len(x))
        x = (jnp.minimum(jnp.exp(logs), parts["cap"]) - parts["centre"]) / parts["scale"]
    area, terms = parts["area"], parts["log_share"] + coef[-1] * x
    top = jax.lax.stop_gradient(jax.ops.segment_max(terms, area, len(design)))
    average = top + jnp.log(jax.ops.segment_sum(jnp.exp(terms - top[area]), area, len(design)))
    return outcome(data, _sigma(), design[:, :-1] @ coef[:-1] + average)


def _covariance_root(name: str, size: int, correlated: bool = True) -> Any:
    """Half-normal SDs, and an LKJ(2) correlation.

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
    """N(mean, root root') in each area, less the survey's origin."""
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
    """Area confounders whose links are N(mean, root root'), and the survey's answers about them.

    Arrays have one row a confounder, and each family that occurs has a mask. The confounders come
    back centred, in units of a person's SD.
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
        fit -= people * survey["binary"] * jnp.log1p(odds)
        level = jnp.where(survey["binary"], odds / (1 + odds), level)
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
    """Confounders given the exposure, and the outcome given both."""
    design, survey = data["design"], data["survey"]
    size, width = len(survey["link"]), design.shape[1]
    mean = normals("confounder_coef", size, width) @ design.T
    levels = confounders(survey, mean, _covariance_root("confounder", size))
    coef = normals("coef", width + size)
    outcome(data, _sigma(), design @ coef[:width] + coef[width:] @ levels)


def small_areas(data: Data) -> None:
    """The score's first step: confounders from the survey, with a multivariate BYM by district."""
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
    """Cosines damped as a second-order random walk damps them, for a standardised variable.

    Each has its mean and slope under a unit normal taken out, which leaves the line to itself.
    """
    frequency = jnp.arange(2, 2 + SMOOTH_TERMS) * jnp.pi / (2 * _SMOOTH_REACH)
    phase, damping = frequency * _SMOOTH_REACH, jnp.exp(-(frequency**2) / 2)
    x = x[..., None]
    line = damping * (jnp.cos(phase) - x * frequency * jnp.sin(phase))
    return (jnp.cos(frequency * x + phase) - line) * (frequency[0] / frequency) ** 2


def score(data: Data) -> None:
    """The score's last step: imputing it where there was no survey, jointly with the outcome."""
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
