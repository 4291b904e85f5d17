"""The replicate runner: one seed for each replicate, so that workers cannot change the result."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from tsexposure.errors import check_whole
from tsexposure.parallel.workers import map_unordered, progress_bar, worker_count

Records = list[dict[str, Any]]
Replicate = Callable[[np.random.SeedSequence], Records]
# {"rows": [...]} for a replicate that ran, {"error": "..."} for one that did not.
Replicated = dict[str, Any]


class Store(Protocol):
    def load(self) -> dict[int, Replicated]: ...

    def save(self, outcomes: Mapping[int, Replicated]) -> None: ...


def run_replicates(
    replicate: Replicate,
    count: int,
    *,
    seed: int,
    jobs: int = 1,
    scheduler: str | None = None,
    store: Store | None = None,
    progress: bool | None = None,
    batch: int = 10,
) -> list[Replicated]:
    """Return each replicate's outcome, in order, after running those that ``store`` lacks."""
    count = check_whole("replicates", count, 1, 10_000_000)
    seed = check_whole("seed", seed)
    workers = worker_count(jobs)
    done = {index: each for index, each in (store.load() if store else {}).items() if index < count}
    todo = [index for index in range(count) if index not in done]
    size = max(1, min(batch, len(todo) // (4 * workers)))
    batches = [todo[start : start + size] for start in range(0, len(todo), size)]
    if batches:
        task = functools.partial(_run_batch, replicate, seed)
        results = map_unordered(task, batches, min(workers, len(batches)), scheduler)
        with (
            progress_bar("Replicates", count, len(done), progress) as advance,
            contextlib.closing(results),
        ):
            for outcomes in results:
                if store:
                    store.save(outcomes)
                done |= outcomes
                advance(len(outcomes))
    return [done[index] for index in range(count)]


def _run_batch(replicate: Replicate, seed: int, indices: list[int]) -> dict[int, Replicated]:
    outcomes: dict[int, Replicated] = {}
    for index in indices:
        try:
            outcomes[index] = {"rows": replicate(np.random.SeedSequence(seed, spawn_key=(index,)))}
        except MemoryError:  # the machine's fault, not the replicate's: a resumed run must retry
            raise
        except Exception as problem:
            outcomes[index] = {"error": f"{type(problem).__name__}: {problem}"}
    return outcomes
