"""Data that stay where they are worked on, for a fit that passes over them several times."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol, TypeVar

from tsexposure.parallel.workers import (
    Opaque,
    Workers,
    dask_client,
    progress_bar,
    single_threaded,
    worker_count,
)

Item = TypeVar("Item")
Item_co = TypeVar("Item_co", covariant=True)
Result = TypeVar("Result")


class Loader(Protocol[Item_co]):
    """What makes some of the items. One that is ``portable`` can do so in another process. One
    that is not ``kept`` makes them anew for each pass, to spare memory."""

    @property
    def portable(self) -> bool: ...

    @property
    def kept(self) -> bool: ...

    def __call__(self) -> Sequence[Item_co]: ...


class Passes(Protocol[Item_co]):
    def __call__(self, function: Callable[[Item_co], Result], label: str) -> Iterator[Result]:
        """Yield the function of every item, always in the same order."""


@contextlib.contextmanager
def resident(loaders: Sequence[Loader[Item]], workers: Workers) -> Iterator[Passes[Item]]:
    """Yield the way to pass over the loaders' items.

    ``jobs`` are threads, which share the items. On a Dask cluster each loader's items stay on one
    worker, and the scheduler makes them again if that worker is lost.
    """
    with contextlib.ExitStack() as stack:
        if workers.scheduler is not None:
            client = stack.enter_context(dask_client(workers.scheduler))
            each_loader = _on_cluster(loaders, client)
        else:
            jobs = min(worker_count(workers.jobs), len(loaders))
            mapping = stack.enter_context(ThreadPoolExecutor(jobs)).map if jobs > 1 else map
            each_loader = _here(loaders, mapping)

        def passes(function: Callable[[Item], Result], label: str) -> Iterator[Result]:
            with progress_bar(label, len(loaders), 0, workers.progress) as advance:
                for results in each_loader(function):
                    yield from results
                    advance(1)

        yield passes


EachLoader = Callable[[Callable[[Any], Any]], Iterable[list[Any]]]


def _here(loaders: Sequence[Loader[Any]], mapping: Callable[..., Iterable[Any]]) -> EachLoader:
    held = [functools.cache(each.__call__) if each.kept else each for each in loaders]
    return lambda function: mapping(lambda load: [function(item) for item in load()], held)


def _on_cluster(loaders: Sequence[Loader[Any]], client: Any) -> EachLoader:
    sent = (Opaque(each if each.portable else functools.partial(list, each())) for each in loaders)
    held = [client.submit(single_threaded, _load, each, pure=False) for each in sent]

    def each_loader(function: Callable[[Any], Any]) -> Iterator[list[Any]]:
        run = functools.partial(_apply, function)
        for future in [client.submit(single_threaded, run, each, pure=False) for each in held]:
            yield future.result()

    return each_loader


def _load(loader: Opaque) -> Sequence[Any]:
    return loader.value()


def _apply(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return [function(item) for item in items]
