"""Mapping a function over tasks, with joblib or on a Dask cluster."""

from __future__ import annotations

import contextlib
import functools
import itertools
import sys
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from tsexposure.errors import OptionError, TsExposureError, check_whole, import_extra

Task = TypeVar("Task")
Result = TypeVar("Result")
_CONNECT_SECONDS = 10


def worker_count(jobs: int) -> int:
    """Return the number of workers. ``-1`` means one for each core."""
    from joblib import cpu_count

    return cpu_count() if jobs == -1 else check_whole("jobs (or -1 for all cores)", jobs, 1, 1024)


def map_unordered(
    function: Callable[[Task], Result], tasks: Iterable[Task], jobs: int, scheduler: str | None
) -> Generator[Result, None, None]:
    """Yield the results as they finish. Tasks are drawn a few at a time, so they need not fit in
    memory.

    Linear algebra runs on one thread everywhere, so that sums round alike for any workers.
    """
    workers = worker_count(jobs)
    if scheduler is not None:
        yield from _on_dask(function, iter(tasks), scheduler)
    elif workers == 1:
        with threadpool_limits(1):
            yield from map(function, tasks)
    else:
        from joblib import Parallel, delayed, parallel_config

        with parallel_config("loky", inner_max_num_threads=1):
            run = Parallel(workers, return_as="generator_unordered", batch_size=1, max_nbytes=None)
        try:
            yield from run(delayed(function)(task) for task in tasks)
        except BrokenExecutor:
            raise TsExposureError(
                "A worker died, as one does when the system runs out of memory. Give fewer jobs= "
                "(--jobs), or 1 to run in this process."
            ) from None


@dataclass(frozen=True)
class Workers:
    """Where tasks run, and whether a progress bar shows them."""

    jobs: int = 1
    scheduler: str | None = None
    progress: bool | None = False

    def map(
        self,
        function: Callable[[Task], Result],
        tasks: Iterable[Task],
        sizes: list[int],
        label: str,
    ) -> list[Result]:
        """Return the results in the tasks' order. Each task moves the bar on by its size."""
        jobs, found = min(worker_count(self.jobs), len(sizes)), {}
        numbered = functools.partial(_numbered, function)
        finished = map_unordered(numbered, enumerate(tasks), jobs, self.scheduler)
        with (
            progress_bar(label, sum(sizes), 0, self.progress) as advance,
            contextlib.closing(finished),
        ):
            for number, result in finished:
                found[number] = result
                advance(sizes[number])
        return [found[number] for number in range(len(sizes))]


def _numbered(function: Callable[[Any], Any], task: tuple[int, Any]) -> tuple[int, Any]:
    return task[0], function(task[1])


def single_threaded(function: Callable[[Any], Any], task: Any) -> Any:
    threadpool_limits(1)  # not undone: a Dask worker's other threads may be in mid-task
    return function(task)


@contextlib.contextmanager
def dask_client(address: str) -> Iterator[Any]:
    distributed = import_extra("distributed", "cluster", "Running on a Dask scheduler")
    from distributed.comm import CommClosedError

    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as problem:
        raise OptionError(f"Cannot reach a Dask scheduler at {address}: {problem}") from None
    with client:
        if not client.nthreads():  # which is no error: a cluster may start them on demand
            print(
                f"The scheduler at {address} has no workers, so the work waits until one joins. "
                f"Start one with: dask worker {address}",
                file=sys.stderr,
                flush=True,
            )
        try:
            yield client
        except Exception as problem:  # a scheduler that closes makes every call fail in its own way
            lost = distributed.KilledWorker, distributed.CancelledError, CommClosedError
            if isinstance(problem, lost) or client.status != "running":
                raise TsExposureError(
                    f"The cluster could not finish a task, or its scheduler at {address} closed: "
                    f"{' '.join(str(problem).split()) or type(problem).__name__}"
                ) from None
            raise


def _on_dask(function: Callable[[Any], Any], tasks: Iterator[Any], address: str) -> Iterator[Any]:
    with dask_client(address) as client:
        import distributed

        pending = distributed.as_completed(loop=client.loop)

        def fill() -> None:
            # Asked anew each time, as workers may join. The scheduler redoes a lost worker's tasks.
            room = 4 * max(sum(client.nthreads().values()), 1) - pending.count()
            for task in itertools.islice(tasks, max(room, 0)):
                pending.add(client.submit(single_threaded, function, Opaque(task), pure=False))

        function = _Unwrapping(function)
        fill()
        for future in pending:
            result = future.result()
            fill()
            yield result


class Opaque:
    """Dask looks inside tuples and lists for tasks of its own; this keeps it out."""

    def __init__(self, value: Any) -> None:
        self.value = value


class _Unwrapping(Opaque):
    def __call__(self, task: Opaque) -> Any:
        return self.value(task.value)


@contextlib.contextmanager
def progress_bar(
    label: str, total: int, done: int, show: bool | None
) -> Iterator[Callable[[int], None]]:
    """Show a bar on standard error; by default only where that is a terminal. Yields its
    advance."""
    if not (sys.stderr.isatty() if show is None else show):
        yield lambda steps: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn(label),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
    )
    with progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total, completed=done)
        yield lambda steps: bar.advance(task, steps)
