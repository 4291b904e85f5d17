"""The pooled effect of many cities under each of several errors."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tsexposure import choices
from tsexposure.errors import DataError, check_choice, listing
from tsexposure.pooling.cities import CityResults, fit_many
from tsexposure.pooling.coefficients import METHODS
from tsexposure.pooling.pool import pool
from tsexposure.pooling.results import PooledResults
from tsexposure.present.effects import increment
from tsexposure.series.effects.response import Response, require_levels_apply
from tsexposure.series.sensitivity import (
    Questions,
    Row,
    Trial,
    changed_errors,
    sensitivity_table,
    trial_rows,
    try_errors,
)
from tsexposure.series.setup import arguments
from tsexposure.series.tables import labels


@dataclass(frozen=True)
class Pooled:
    """The cities' fits under one set of errors, and a pooling for each pollutant and group."""

    fits: CityResults
    pools: dict[tuple[str, Any], PooledResults]
    cautions: list[str]

    def _fractions(self, exposure: str) -> list[float]:
        return [
            each.error_fractions[exposure] or each.error_fraction for each in self.fits.values()
        ]

    def fraction_words(self, exposure: str) -> str:
        fractions = self._fractions(exposure)
        return " to ".join(dict.fromkeys(f"{end(fractions):.3g}" for end in (min, max)))

    @property
    def errors_differ(self) -> bool:
        first, *others = ((each.model.errors, each.error_fractions) for each in self.fits.values())
        return any(each != first for each in others)

    @property
    def responses(self) -> list[Response]:
        return [pooled._response() for pooled in self.pools.values()]

    def labels(self, rows: Sequence[Row], settings: str = "") -> list[str]:
        if self.errors_differ:
            return [f"{self.fraction_words(row['exposure'])} (differs by city)" for row in rows]
        return labels(rows, next(iter(self.fits.values())).model, settings)

    def _lacking(self, pooled: PooledResults) -> list[str]:
        cities = [city for city in self.fits if city not in pooled._cities]
        return (
            [f"A group's rows leave out {listing(cities)}, which had no days in it."]
            if cities
            else []
        )

    def rows(self, questions: Questions) -> list[Row]:
        """The fraction is the cities' median, where they differ."""
        return [
            questions.row(pooled._response())
            | {
                "error_fraction": float(np.median(self._fractions(exposure))),
                "nobs": sum(self.fits[city].nobs for city in pooled._cities),
                "note": " ".join([*self.cautions, *self._lacking(pooled)]),
                "cities": pooled.nobs,
                "i2": pooled.i2,
            }
            for (exposure, _), pooled in self.pools.items()
        ]


def pool_each(
    runs: Sequence[CityResults], method: choices.Pooling, moderators: Any = None
) -> list[Pooled]:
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
    found = []
    for fits in runs:
        kept = {city: result for city, result in fits.items() if city not in left_out}
        common = CityResults(fits.by, kept, fits.failures)
        groups = dict.fromkeys(group for result in kept.values() for group in result.groups)
        pools = {
            (name, group): pool(
                common, method=method, moderators=moderators, exposure=name, group=group
            )
            for name in next(iter(kept.values())).model.exposures
            for group in groups or [None]
        }
        for pooled in pools.values():
            pooled.notes += cautions
        found.append(Pooled(common, pools, cautions + _warned(common)))
    return found


def _warned(fits: CityResults) -> list[str]:
    cities = [city for city, result in fits.items() if result.warnings]
    return [f"There is a warning on the fit of {listing(cities)}."] if cities else []


def pool_trials(
    trials: Sequence[Trial[CityResults]], method: choices.Pooling, moderators: Any = None
) -> list[Trial[Pooled]]:
    runs = [each.fit for each in trials if each.fit is not None]
    pooled = iter(pool_each(runs, method, moderators))
    return [
        Trial(each.errors, None if each.fit is None else next(pooled), each.refusal)
        for each in trials
    ]


def pooled_sensitivity(
    formula: str,
    data: pd.DataFrame,
    fractions: Iterable[arguments.ErrorChange] = (0, 0.02, 0.1, 0.2),
    *,
    per: float = 10,
    level: float = 0.95,
    method: choices.Pooling = "reml",
    error: arguments.ErrorArgument = None,
    at: float | None = None,
    reference: float | None = None,
    moderators: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """The cities' pooled effect under each error fraction, one row each.

    The table is that of ``DailyCountModel.sensitivity``, with the number of ``cities`` and their
    ``i2``. ``options`` are those of ``fit_many``, such as ``by`` and ``exposure``, and ``method``
    and ``moderators`` are those of ``pool``. A fraction keeps the other settings of ``error``,
    which is the same for all cities. A city that cannot be fitted in one row is left out of all.
    """
    questions = Questions(increment(per, None), level, at, reference)
    check_choice("method", method, METHODS)
    pollutants = arguments.pollutants(
        options.get("exposure", ()), options.get("lag", 0), options.get("shape"), error
    )
    require_levels_apply(at, reference, pollutants)
    trials = try_errors(
        changed_errors(pollutants, fractions),
        lambda errors: fit_many(formula, data, error=errors, **options),
    )
    rows = trial_rows(
        pool_trials(trials, method, moderators),
        lambda run: run.rows(questions),
        str(pollutants[0].lag),
    )
    return sensitivity_table(rows, after=["cities", "i2"])
