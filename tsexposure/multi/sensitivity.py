"""The pooled effect of many cities under each of several errors."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.core.effects import increment
from tsexposure.errors import (
    DataError,
    OptionError,
    as_list,
    check_choice,
    check_number,
    listing,
)
from tsexposure.multi.cities import CityResults, fit_many
from tsexposure.multi.pooling import METHODS, PooledResults, pool
from tsexposure.series.error.monitor import MonitorError, changed_error
from tsexposure.series.sensitivity import (
    Trial,
    effect_row,
    fraction_words,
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
    cautions: list[str]

    @property
    def error_fraction(self) -> float:
        """The cities' median, where they differ."""
        return float(np.median([result.error_fraction for result in self.fits.values()]))

    @property
    def fraction_words(self) -> str:
        fractions = [result.error_fraction for result in self.fits.values()]
        return " to ".join(dict.fromkeys(f"{end(fractions):.3g}" for end in (min, max)))

    @property
    def errors_differ(self) -> bool:
        first, *others = ((each.model.error, each.error_fraction) for each in self.fits.values())
        return any(each != first for each in others)

    @property
    def label(self) -> str:
        if self.errors_differ:
            return f"{self.fraction_words} (differs by city)"
        model = next(iter(self.fits.values())).model
        return fraction_words(self.error_fraction, model.error, model.personal is not None)

    def row(self, per: float, level: float) -> dict[str, Any]:
        nobs = sum(result.nobs for result in self.fits.values())
        effect = self.pooled.effect(per, level=level)
        row = effect_row(effect, self.error_fraction, nobs, " ".join(self.cautions))
        return row | {"cities": len(self.fits), "i2": self.pooled.i2}


def pool_each(runs: Sequence[CityResults], method: str) -> list[Pooled]:
    """Over the cities that every run could fit. Otherwise the rows would differ by their cities,
    and that would pass for the effect of the correction."""
    named = dict.fromkeys(city for fits in runs for city in fits)
    left_out = [city for city in named if not all(city in fits for fits in runs)]
    if runs and len(left_out) == len(named):
        raise DataError("No city was fitted under every error, so the rows cannot be compared.")
    cautions = []
    if left_out:
        cautions.append(
            f"Every row leaves out {listing(left_out, 20)}, which could not be fitted under every "
            "error, so that the rows compare the same cities."
        )
    pools = []
    for fits in runs:
        kept = {city: result for city, result in fits.items() if city not in left_out}
        common = CityResults(fits.by, kept, fits.failures)
        pooled = pool(common, method=method)
        pooled.notes += cautions
        pools.append(Pooled(common, pooled, cautions + _warned(common)))
    return pools


def _warned(fits: CityResults) -> list[str]:
    cities = [city for city, result in fits.items() if result.warnings]
    return [f"There is a warning on the fit of {listing(cities)}."] if cities else []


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
    is that of ``pool``. A fraction keeps the other settings of ``error``. A city that cannot be
    fitted in one row is left out of all.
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
