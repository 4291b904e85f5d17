"""The pooled effect of many cities under each of several errors."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from tsexposure.core.effects import increment
from tsexposure.errors import OptionError, as_list, check_choice, check_number
from tsexposure.multi.cities import CityResults, fit_many
from tsexposure.multi.pooling import METHODS, PooledResults, pool
from tsexposure.series.error.monitor import MonitorError, changed_error
from tsexposure.series.sensitivity import (
    Trial,
    effect_row,
    ruled_out_row,
    sensitivity_table,
    try_errors,
)
from tsexposure.series.terms.lags import as_lag_range


@dataclass(frozen=True)
class Pooled:
    """The cities' fits under one error, and their pooled effect."""

    fits: CityResults
    pooled: PooledResults

    @property
    def error_fraction(self) -> float:
        return next(iter(self.fits.values())).error_fraction

    def row(self, per: float, level: float) -> dict[str, Any]:
        nobs = sum(result.nobs for result in self.fits.values())
        row = effect_row(self.pooled.effect(per, level=level), self.error_fraction, nobs, "")
        return row | {"cities": len(self.fits), "i2": self.pooled.i2}


def pool_each(runs: Sequence[CityResults], method: str) -> list[Pooled]:
    return [Pooled(fits, pool(fits, method=method)) for fits in runs]


def pool_trials(trials: Sequence[Trial[CityResults]], method: str) -> list[Trial[Pooled]]:
    pooled = iter(pool_each([each.fit for each in trials if each.fit is not None], method))
    return [
        Trial(each.error, None if each.fit is None else next(pooled), each.refusal)
        for each in trials
    ]


def pooled_rows(
    trials: Iterable[Trial[Pooled]], lags: str, per: float, level: float
) -> list[dict[str, Any]]:
    return [
        each.fit.row(per, level) if each.fit else ruled_out_row(each, lags) | {"cities": 0}
        for each in trials
    ]


def pooled_sensitivity(
    formula: str,
    data: pd.DataFrame,
    fractions: Iterable[float | MonitorError] = (0, 0.02, 0.1, 0.2),
    *,
    per: float = 10,
    level: float = 0.95,
    method: str = "reml",
    error: MonitorError | None = None,
    **options: Any,
) -> pd.DataFrame:
    """The cities' pooled effect under each error fraction, one row each.

    The table is that of ``DailyCountModel.sensitivity``, with the number of ``cities`` and their
    ``i2``. ``options`` are those of ``fit_many``, such as ``by`` and ``exposure``, and ``method``
    is that of ``pool``. A fraction keeps the other settings of ``error``.
    """
    per = increment(per, None)
    check_number("level", level, above=0, below=1)
    check_choice("method", method, METHODS)
    if not isinstance(error, MonitorError | None):
        raise OptionError(f"error must be one tx.MonitorError for all cities; found {error!r}.")
    errors = [changed_error(error, fraction) for fraction in as_list(fractions)]
    trials = try_errors(errors, lambda each: fit_many(formula, data, error=each, **options))
    lags = str(as_lag_range(options.get("lag", 0)))
    rows = pooled_rows(pool_trials(trials, method), lags, per, level)
    return sensitivity_table(rows, ["cities", "i2"])
