"""Keeping a small fit's linear algebra on one thread.

Its products are too short to repay waking a thread, and the threads that then wait for work slow
every other program on the machine.
"""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import scipy.linalg  # noqa: F401  (the controller sees only the BLAS libraries that are loaded)
from threadpoolctl import ThreadpoolController

_LARGE = 1e10  # rows times columns squared, which is about a second's work for each product


class _SharedLimit:
    """The limit is the whole process's, so the first to enter sets it and the last to leave puts
    the user's own back."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._users_own: list[tuple[Any, int]] = []

    @functools.cached_property
    def _libraries(self) -> list[Any]:
        return ThreadpoolController().select(user_api="blas").lib_controllers

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._users_own = [(each, each.num_threads) for each in self._libraries]
                for library in self._libraries:
                    library.set_num_threads(1)
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            for library, threads in () if self._inside else self._users_own:
                library.set_num_threads(threads)


_LIMIT = _SharedLimit()


@contextlib.contextmanager
def one_thread(rows: int = 0, columns: int = 0) -> Iterator[None]:
    """Hold BLAS to one thread, unless the work's dense design of this size is large.

    It also serves as a decorator.
    """
    with _LIMIT if rows * columns**2 < _LARGE else contextlib.nullcontext():
        yield
