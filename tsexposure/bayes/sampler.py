"""Running NUTS: chains in threads, compiled once for each model and shape of data.

NumPyro's own parallel chains need a global setting made before JAX starts, and its driver
compiles again for every data set. Its functional kernel needs neither.
"""

from __future__ import annotations

import functools
import math
import os
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer.hmc import hmc
from numpyro.infer.initialization import init_to_feasible
from numpyro.infer.util import constrain_fn, potential_energy

from tsexposure.core.arrays import Array
from tsexposure.errors import ConvergenceError, check_number, check_whole, import_extra
from tsexposure.parallel.workers import progress_bar

Model = Callable[[dict[str, Any]], None]
_CHUNK = 50
# What is kept of each draw, beside every site that ends in _sd.
_KEPT = {"coef", "sigma", "rho", "bend", "curve", "log_risk", "log_likelihood", "levels", "score"}


@dataclass(frozen=True)
class Sampling:
    seed: int = 1
    chains: int = 4
    warmup: int = 700
    draws: int = 1000
    target_accept: float = 0.9
    progress: bool | None = None

    def __post_init__(self) -> None:
        check_whole("seed", self.seed, 0, 2**32 - 1)
        check_whole("chains", self.chains, 1, 64)
        check_whole("warmup", self.warmup, 20)
        check_whole("draws", self.draws, 20)
        check_number("target_accept", self.target_accept, above=0, below=1)


def _shapes(model: Model, data: Any) -> dict[str, tuple[int, ...]]:
    """Return each latent site's shape, unconstrained."""
    feasible = handlers.substitute(handlers.seed(model, 0), substitute_fn=init_to_feasible)
    return {
        name: biject_to(site["fn"].support).inverse_shape(site["value"].shape)
        for name, site in handlers.trace(feasible).get_trace(data).items()
        if site["type"] == "sample" and not site["is_observed"]
    }


@functools.lru_cache(maxsize=32)
def _programs(model: Model, warmup: int, target_accept: float, layout: Any) -> tuple[Any, Any]:
    """Return compiled functions that start a chain and advance it, for data of this ``layout``."""
    example = jax.tree.unflatten(layout[0], [jax.ShapeDtypeStruct(*each) for each in layout[1]])
    shapes: dict[str, tuple[int, ...]] = {}
    jax.eval_shape(lambda data: shapes.update(_shapes(model, data)), example)
    # The kernel's bookkeeping costs as much for each array as the model's own arithmetic, so it
    # gets two: the coefficients, whose mass matrix is dense, and everything else.
    dense = {"coef": shapes.pop("coef")} if "coef" in shapes else {}
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])

    def sites(z: dict[str, Any]) -> dict[str, Any]:
        pieces = zip(shapes, jnp.split(z["rest"], ends[:-1]), strict=True)
        return {name: piece.reshape(shapes[name]) for name, piece in pieces} | {
            n: z[n] for n in dense
        }

    begin, step = hmc(
        potential_fn_gen=lambda data: lambda z: potential_energy(model, (data,), {}, sites(z))
    )

    def start(key: Any, data: Any) -> Any:
        keys = jax.random.split(key, 3)
        initial = {
            name: jax.random.uniform(own, shape, minval=-0.5, maxval=0.5)
            for own, (name, shape) in zip(
                keys, ({"rest": (int(ends[-1]),)} | dense).items(), strict=False
            )
        }
        return begin(
            initial, warmup, step_size=0.05, target_accept_prob=target_accept,
            max_tree_depth=(7, 10),
            dense_mass=[(name,) for name in dense], model_args=(data,), rng_key=keys[2],
        )  # fmt: skip

    def advance(state: Any, data: Any) -> Any:
        def one(state: Any, _: None) -> Any:
            state = step(state, (data,))
            values = constrain_fn(model, (data,), {}, sites(state.z), return_deterministic=True)
            kept = {
                name: value
                for name, value in values.items()
                if name in _KEPT or name.endswith("_sd")
            }
            return state, kept | {"diverging": state.diverging}

        return jax.lax.scan(one, state, length=_CHUNK)

    first = jax.jit(start).lower(jax.random.PRNGKey(0), example)
    return first.compile(), jax.jit(advance).lower(first.out_info, example).compile()


def sample(model: Model, data: dict[str, Any], settings: Sampling) -> dict[str, Array]:
    """Return draws by site, each chains by draws by its own shape."""
    data = jax.tree.map(jnp.asarray, data)
    leaves, structure = jax.tree.flatten(data)
    layout = (structure, tuple((each.shape, each.dtype) for each in leaves))
    start, advance = _programs(model, settings.warmup, settings.target_accept, layout)
    keys = jax.random.split(jax.random.PRNGKey(settings.seed), settings.chains)
    states = [start(key, data) for key in keys]
    chunks, stop = -(-(settings.warmup + settings.draws) // _CHUNK), threading.Event()

    with progress_bar("Draws", settings.chains * chunks * _CHUNK, 0, settings.progress) as tick:

        def chain(state: Any) -> dict[str, Array]:
            pieces: list[dict[str, Array]] = []
            while len(pieces) < chunks and not stop.is_set():
                state, piece = advance(state, data)
                pieces.append(jax.device_get(piece))
                tick(_CHUNK)
            kept = slice(settings.warmup, settings.warmup + settings.draws)
            return {
                name: np.concatenate([each[name] for each in pieces])[kept] for name in pieces[0]
            }

        with ThreadPoolExecutor(min(settings.chains, os.cpu_count() or 1)) as threads:
            try:
                chains = list(threads.map(chain, states))
            finally:
                stop.set()  # so that an interrupt need not wait for whole chains
    draws = {name: np.stack([each[name] for each in chains]) for name in chains[0]}
    finite = all(np.isfinite(v).all() for name, v in draws.items() if name != "log_likelihood")
    if draws["diverging"].mean(axis=1).max() > 0.9 or not finite:
        raise ConvergenceError("The sampler could not move. Look for extreme values in the data.")
    return draws


def arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # its notice of a coming release
        return import_extra("arviz", "bayes", "tsexposure.bayes")


def mixing(draws: Array) -> tuple[float, float]:
    """Return rank-normalised R-hat and the bulk effective sample size, of chains by draws."""
    if len(draws) == 1:  # a single chain's halves are compared
        draws = draws[0, : draws.shape[1] // 2 * 2].reshape(2, -1)
    with np.errstate(all="ignore"):
        return float(arviz().rhat(draws.astype(float))), float(arviz().ess(draws.astype(float)))
