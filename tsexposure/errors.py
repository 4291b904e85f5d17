"""The errors and warnings that tsexposure raises on purpose, and the checks on options."""

from __future__ import annotations

import contextlib
import copy
import difflib
import importlib
import math
import numbers
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from types import ModuleType
from typing import Any, TypeVar

Result = TypeVar("Result")
EXTRAS = {
    "bayes": ["numpyro>=0.18", "arviz>=0.20"],
    "cluster": ["distributed>=2024.8"],
    "grids": [
        "xarray>=2024.7",
        "netcdf4>=1.7.1",
        "rasterio>=1.3.10",
        "exactextract>=0.2",
        "geopandas>=1.0.1",
    ],
    "parquet": ["pyarrow>=15"],
    "r": ["rdata>=0.11.2"],
    "shapes": ["geopandas>=1.0.1"],
}


class TsExposureError(Exception):
    """Base of every error that tsexposure raises on purpose."""


class DataError(TsExposureError, ValueError):
    """The data cannot be read, or cannot support the model."""


class FormulaError(TsExposureError, ValueError):
    """A formula cannot be parsed or evaluated."""


class OptionError(TsExposureError, ValueError):
    """An argument has an impossible value, or clashes with another."""


class ConvergenceError(TsExposureError, RuntimeError):
    """The solver found no estimate."""


class ErrorFractionError(DataError):
    """The readings rule out the assumed error, or its calibration. ``largest`` is the bound, where
    there is one."""

    def __init__(self, message: str, largest: float | None = None) -> None:
        super().__init__(message)
        self.largest = largest


class MissingExtraError(TsExposureError, ImportError):
    """An optional dependency is not installed."""


class TsExposureWarning(UserWarning):
    """Base of every warning that tsexposure issues."""


class AccuracyWarning(TsExposureWarning):
    """The series that stands in for the average risk has not settled."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as problem:
        raise MissingExtraError(
            f"{purpose} needs {module}, from the extra '{extra}'. Install it with: pip install "
            + " ".join(f'"{each}"' for each in EXTRAS[extra])
        ) from problem


def attempt(work: Callable[[], Result]) -> Result | TsExposureError:
    """Return the result, or the refusal without its traceback, which would hold every array."""
    try:
        return work()
    except TsExposureError as problem:
        return copy.copy(problem)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Yield a list that, once the block ends, has the texts of the warnings that it held back."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TsExposureWarning)
        yield texts
    ours = (each for each in caught if issubclass(each.category, TsExposureWarning))
    texts += dict.fromkeys(str(each.message) for each in ours)


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return a sentence that offers the nearest known name, or nothing."""
    by_lower = {str(each).lower(): str(each) for each in known}
    near = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    return f" Did you mean {by_lower[near[0]]!r}?" if near else ""


def listing(items: Iterable[object], most: int = 5) -> str:
    """Return the first few items, and how many more there are."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def as_list(value: Any) -> list[Any]:
    """Return the values of an option that takes one or several."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        known = ", ".join(repr(choice) for choice in choices)
        raise OptionError(
            f"{name} must be one of {known}; found {value!r}.{suggestion(value, choices)}"
        )


def check_whole(name: str, value: Any, low: float = 0, high: float = math.inf) -> int:
    """Return ``value`` as an int, if it is a whole number from ``low`` to ``high``."""
    if not (_is_finite(value) and value == int(value) and low <= value <= high):
        span = f"from {low:,} to {high:,}" if high < math.inf else f"of at least {low:,}"
        raise OptionError(f"{name} must be a whole number {span}; found {value!r}.")
    return int(value)


def check_number(
    name: str,
    value: Any,
    *,
    above: float = -math.inf,
    below: float = math.inf,
    at_least: float = -math.inf,
    at_most: float = math.inf,
) -> float:
    """Return ``value`` as a float, if it is finite and within the bounds."""
    if not (_is_finite(value) and above < value < below and at_least <= value <= at_most):
        bounds = {"above": above, "at least": at_least, "below": below, "at most": at_most}
        limits = " and ".join(f"{word} {b:g}" for word, b in bounds.items() if math.isfinite(b))
        wanted = f"a number that is {limits}" if limits else "a finite number"
        raise OptionError(f"{name} must be {wanted}; found {value!r}.")
    return float(value)


def _is_finite(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
