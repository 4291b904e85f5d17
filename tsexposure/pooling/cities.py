"""One model fitted to each city of a table, on the replicate runner's workers."""

from __future__ import annotations

import contextlib
import copy
import functools
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tsexposure import choices
from tsexposure.core.arrays import Array
from tsexposure.core.covariance import check_cov_type
from tsexposure.errors import DataError, OptionError, TsExposureError, TsExposureWarning, listing
from tsexposure.formula.table import Table
from tsexposure.io.cells.columns import find_column
from tsexposure.parallel.workers import map_unordered, progress_bar, worker_count
from tsexposure.pooling.parts import rows_by
from tsexposure.present.storage import FORMAT, check_format
from tsexposure.present.summary import summary_text
from tsexposure.series.effects.contrasts import listed_effects
from tsexposure.series.model import DailyCountModel
from tsexposure.series.results import DailyCountResults
from tsexposure.series.sensitivity import Questions, sensitivity_table
from tsexposure.series.setup import arguments
from tsexposure.series.setup.settings import Pollutant
from tsexposure.series.terms.personal import PersonalExposure
from tsexposure.series.terms.shapes import Shape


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
        return [f"{city} was not fitted: {reason}" for city, reason in self.failures.items()]

    def tidy(
        self,
        per: float = 10,
        *,
        level: float = 0.95,
        at: float | None = None,
        reference: float | None = None,
    ) -> pd.DataFrame:
        """Each city's rows, as in ``sensitivity()``; a failed city has its reason in ``note``."""
        rows = [
            {"city": city} | row
            for city, result in self.items()
            for row in Questions(per, level, at, reference).rows(result)
        ]
        rows += [
            {"city": city, "nobs": 0, "note": reason} for city, reason in self.failures.items()
        ]
        return sensitivity_table([rows], before=["city"])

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
            for effect in listed_effects(result, 10)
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
    cov_type: choices.CovType = "weave",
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
        A spline takes its knots from all the cities' readings, so that their curves can be pooled.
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
    check_cov_type(cov_type, lags)
    if not isinstance(offset, str | None):
        raise OptionError("With several cities, offset must be a column or an expression.")
    rows = rows_by(data, by)
    names = list(rows)
    pollutants = arguments.pollutants(exposure, lag, shape, None)
    exposures = {each.name for each in pollutants}
    by_city = isinstance(error, Mapping) and (
        set(names) <= set(error) or not set(error) <= exposures
    )
    errors: Any = error if by_city else dict.fromkeys(names, error)
    if lacking := [name for name in names if name not in errors]:
        raise OptionError(f"error= has no entry for {listing(lacking)}.")

    shapes = {each.name: _shared_shape(each, data, rows.values()) for each in pollutants}
    options = {
        "exposure": exposure, "date": date, "lag": lag, "offset": offset, "strata": strata,
        "personal": personal, "missing": missing, "shape": shapes, "modifier": modifier,
        "error_correlation": error_correlation,
    }  # fmt: skip
    fit = functools.partial(_fit_city, formula, options, cov_type, lags)
    tasks = ((code, data.iloc[rows[name]], errors[name]) for code, name in enumerate(names))
    finished = map_unordered(fit, tasks, min(worker_count(jobs), len(names)), scheduler)
    outcomes: dict[int, DailyCountResults | TsExposureError] = {}
    with progress_bar("Cities", len(names), 0, progress) as advance, contextlib.closing(finished):
        for code, outcome in finished:
            outcomes[code] = outcome
            advance(1)

    ordered = [(name, outcomes[code]) for code, name in enumerate(names)]
    results = {name: each for name, each in ordered if isinstance(each, DailyCountResults)}
    problems = {name: each for name, each in ordered if isinstance(each, TsExposureError)}
    if not results:
        raise none_fitted(problems)
    fits = CityResults(by, results, {name: str(problem) for name, problem in problems.items()})
    told = [f"{name}: {text}" for name, result in results.items() for text in result.warnings]
    for text in fits.notes + told:
        warnings.warn(text, TsExposureWarning, stacklevel=2)
    return fits


def _shared_shape(pollutant: Pollutant, data: pd.DataFrame, cities: Iterable[Array]) -> Shape:
    shape, name = pollutant.shape, pollutant.name
    column, readings = data[[find_column(data.columns, name)]], []
    for rows in cities:
        with contextlib.suppress(DataError):  # that city's own fit will say what is wrong
            readings.append(Table(column.iloc[rows]).numbers(name, "exposure"))
    return shape._learn(np.concatenate(readings), name) if readings else shape


def none_fitted(problems: dict[Hashable, TsExposureError]) -> TsExposureError:
    """Where cities rule out the error, the strictest speaks for them: all allow what it does."""
    bounds = {name: getattr(each, "largest", None) for name, each in problems.items()}
    known = {name: bound for name, bound in bounds.items() if bound is not None}
    name = min(known, key=known.__getitem__) if known else next(iter(problems))
    problem = copy.copy(problems[name])
    problem.args = (f"No city could be fitted. For {name}: {problem}",)
    return problem


def _fit_city(
    formula: str,
    options: dict[str, Any],
    cov_type: choices.CovType,
    lags: int | None,
    task: tuple[int, pd.DataFrame, arguments.ErrorArgument],
) -> tuple[int, DailyCountResults | TsExposureError]:
    code, data, error = task
    try:
        result = DailyCountModel(formula, data, error=error, **options)._fit(cov_type, lags)
    except TsExposureError as problem:
        return code, copy.copy(problem)  # without the traceback, which holds the arrays
    return code, result._without_workspace()
