"""One model fitted to each city of a table, on the replicate runner's workers."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tsexposure import choices
from tsexposure.core.covariance import check_cov_type
from tsexposure.errors import OptionError, TsExposureError, TsExposureWarning, attempt, listing
from tsexposure.io.frames import as_pandas
from tsexposure.parallel.workers import Workers
from tsexposure.pooling.parts import Parts, readings_of
from tsexposure.present.storage import FORMAT, check_format
from tsexposure.present.summary import summary_text
from tsexposure.series.effects.rows import Increments, sensitivity_table
from tsexposure.series.model import fit_request
from tsexposure.series.results import DailyCountResults
from tsexposure.series.runs import Run, run_of
from tsexposure.series.setup import arguments
from tsexposure.series.setup.settings import Request, Settings
from tsexposure.series.summary import listed_effects
from tsexposure.series.terms.personal import PersonalExposure


class CityResults(Mapping[Hashable, DailyCountResults]):
    """Each fitted city's results, by name. ``failures`` says why any other has none."""

    def __init__(
        self, by: str, results: dict[Hashable, DailyCountResults], failures: dict[Hashable, str]
    ) -> None:
        self.by, self._results, self.failures = by, results, failures

    def __getitem__(self, city: Hashable) -> DailyCountResults:
        return self._results[city]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def notes(self) -> list[str]:
        """The ``failures``, as sentences."""
        return failure_notes(self.failures)

    def tidy(
        self,
        per: float | None = None,
        *,
        level: float = 0.95,
        at: float | None = None,
        reference: float | None = None,
    ) -> pd.DataFrame:
        """Return each city's rows, as in ``sensitivity()``; a failed city has its reason in
        ``note``."""
        found = [
            (city, row)
            for city, result in self.items()
            for row in run_of(result).rows(Increments(per, level, at, reference))
        ]
        table = sensitivity_table([row for _, row in found], {"city": [city for city, _ in found]})
        failed = [{"city": city, "nobs": 0, "note": why} for city, why in self.failures.items()]
        return pd.DataFrame([*table.to_dict("records"), *failed])

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "by": self.by,
            "results": self._results,
            "failures": self.failures,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state)
        self.by, self._results, self.failures = state["by"], state["results"], state["failures"]

    def _repr_html_(self) -> str:
        rows = [
            [
                city,
                effect.increment,
                f"{effect.ratio:.4f}",
                f"{effect.lower:.4f} to {effect.upper:.4f}",
                f"{result.nobs:,}",
            ]
            for city, result in self.items()
            for effect in listed_effects(result._record, None)
        ]
        table = pd.DataFrame(rows, columns=[self.by, "Effect", "RR", "95% CI", "Days"])
        told = [f"{city}: {text}" for city, result in self.items() for text in result.warnings]
        return summary_text("Each city", {}, [table], self.notes + told)._repr_html_()

    def __repr__(self) -> str:
        return f"<CityResults by {self.by!r}: {len(self)} fitted, {len(self.failures)} failed>"


def fit_many(
    formula: str,
    data: pd.DataFrame,
    *,
    by: str,
    exposure: str | Sequence[str],
    date: str = "date",
    lag: arguments.LagArgument = 0,
    error: arguments.ErrorArgument | Mapping[Any, arguments.ErrorArgument] = None,
    shape: arguments.ShapeArgument = None,
    modifier: str | None = None,
    error_correlation: arguments.CorrelationArgument = 0,
    offset: str | None = None,
    strata: choices.Strata | None = None,
    personal: PersonalExposure | float | str | None = None,
    missing: choices.Missing = "drop",
    series: str | Sequence[str] | None = None,
    family: choices.CountFamily = "quasi-poisson",
    lag_columns: str | None = None,
    smoothing: choices.Smoothing = "reml",
    cov_type: choices.CovType | None = None,
    lags: int | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> CityResults:
    """Fit one daily model to each city of a table. No lag or spline crosses cities.

    Parameters
    ----------
    formula, data, by
        The model; the cities' rows, one under another; and the column that names them.
    error
        As in ``DailyCountModel``, or a dict of such errors by city.
    shape
        A spline takes its knots from all the cities' readings, so that their curves can be pooled,
        or with ``percentiles`` from each city's own.
    jobs, scheduler, progress
        The number of local workers, or a Dask scheduler's address; and whether to show a progress
        bar, which by default only a terminal gets.

    The other options are those of ``DailyCountModel`` and its ``fit``.

    Returns
    -------
    CityResults
        Each city's results by name, for ``tx.pool``. A city that cannot be fitted is warned of
        and listed in ``failures``, and the rest stand.

    Examples
    --------
    >>> import pandas as pd
    >>> import tsexposure as tx
    >>> data = pd.concat(tx.simulate_series(500, seed=n).assign(city=n) for n in range(5))
    >>> fits = tx.fit_many("asthma ~ weekday(date)", data, by="city", exposure="pm10")
    >>> fits[3].nobs
    500
    """
    data = as_pandas(data)
    request, tables = read_cities(locals() | {"error": None})
    by_city = isinstance(error, Mapping) and (
        set(tables) <= set(error) or not set(error) <= set(request.settings.names)
    )
    errors: Any = error if by_city else dict.fromkeys(tables, error)
    if lacking := [city for city in tables if city not in errors]:
        raise OptionError(f"error= has no entry for {listing(lacking)}.")
    given = request.settings.arguments
    requests = {
        city: replace(request, settings=arguments.read_settings(given | {"error": errors[city]}))
        for city in tables
    }
    return city_results(fit_cities(requests, tables, Workers(jobs, scheduler, progress)), by)


def read_cities(given: Mapping[str, Any]) -> tuple[Request, Parts]:
    """Return the request and each city's table, from all the arguments of ``fit_many``."""
    check_cov_type(given["cov_type"], given["lags"])
    if not isinstance(given["offset"], str | None):
        raise OptionError("With several cities, offset must be a column or an expression.")
    tables = Parts(given["data"], given["by"])
    settings = with_shared_shapes(arguments.read_settings(given), tables)
    return Request(settings, given["cov_type"], given["lags"]), tables


def with_shared_shapes(settings: Settings, tables: Mapping[Hashable, pd.DataFrame]) -> Settings:
    """Return the settings with knots from all the cities' readings, so that their curves pool."""
    shapes = {
        each.name: each.shape._learn(np.concatenate(readings), each.name)
        for each in settings.pollutants
        if not (each.shape._straight or each.by_percentiles)
        and (readings := readings_of(tables.values(), each.name, settings.lag_columns))
    }
    return settings.with_each("shape", shapes)


def fit_cities(
    requests: Mapping[Hashable, Request],
    tables: Mapping[Hashable, pd.DataFrame],
    workers: Workers | None = None,
) -> Run:
    """Return the run of each city's request on its table. Warnings are kept, but not issued."""
    first = next(iter(requests.values()))
    if list(requests) == [""]:  # one series keeps its working arrays
        return Run.of(first, {"": attempt(lambda: fit_request(first, tables[""], workers))})
    tasks = ((request, tables[city]) for city, request in requests.items())
    outcomes = (workers or Workers()).map(_fit_city, tasks, [1] * len(requests), "Cities")
    return Run.of(first, dict(zip(requests, outcomes, strict=True)))


def _fit_city(task: tuple[Request, pd.DataFrame]) -> DailyCountResults | TsExposureError:
    return attempt(lambda: fit_request(*task)._without_workspace())


def city_results(run: Run, by: str) -> CityResults:
    """Return a run's cities as a user gets them, and issue their warnings."""
    if run.problem:
        raise run.problem
    warn_of(run)
    return CityResults(
        by, dict(run.results), {city: str(why) for city, why in run.failures.items()}
    )


def warn_of(run: Run) -> None:
    told = [f"{city}: {text}" for city, fit in run.fits.items() for text in fit.warnings]
    for text in failure_notes(run.failures) + told:
        warnings.warn(text, TsExposureWarning, stacklevel=4)


def failure_notes(failures: Mapping[Hashable, Any]) -> list[str]:
    return [f"{city} was not fitted: {reason}" for city, reason in failures.items()]
