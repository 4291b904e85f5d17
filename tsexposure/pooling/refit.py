"""One city's fit, or many cities', made again with a change to the model."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping

from tsexposure.errors import TsExposureError
from tsexposure.pooling.cities import CityResults, none_fitted
from tsexposure.series.model import DailyCountModel
from tsexposure.series.results import DailyCountResults

Fit = DailyCountResults | CityResults
Change = Callable[[DailyCountModel], DailyCountModel]


def by_city(fit: Fit) -> Mapping[Hashable, DailyCountResults]:
    """One series counts as the one city ""."""
    return fit if isinstance(fit, CityResults) else {"": fit}


def refit(fit: Fit, change: Change) -> Fit:
    """With the same covariance, and with its warnings kept in the results but not issued."""
    if isinstance(fit, DailyCountResults):
        return refit_one(fit, change)
    results, problems = {}, {}
    for city, result in fit.items():
        try:
            results[city] = refit_one(result, change)._without_workspace()
        except TsExposureError as problem:
            problems[city] = problem.with_traceback(None)
    if not results:
        raise none_fitted(problems)
    return CityResults(fit.by, results, {city: str(each) for city, each in problems.items()})


def refit_one(result: DailyCountResults, change: Change) -> DailyCountResults:
    lags = result.cov_lags if result.cov_type == "newey-west" else None
    return change(result.model)._fit(result.cov_type, lags)


def without_error(model: DailyCountModel) -> DailyCountModel:
    return model.with_error(0)
