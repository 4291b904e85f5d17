"""Comparing fits to the same counts."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.core.censoring import Censoring
from tsexposure.core.families import negative_binomial
from tsexposure.errors import DataError, OptionError, as_list, check_number
from tsexposure.series.results import DailyCountResults


def qaic(
    fits: Mapping[Any, DailyCountResults] | Iterable[DailyCountResults],
    *,
    dispersion: float | None = None,
) -> pd.DataFrame:
    """Compare fits to the same counts by -2 loglik / dispersion + 2 parameters.

    One dispersion serves for all: by default that of the model with the most parameters. A
    smooth counts for its effective number, and the negative binomial's theta for one.
    """
    named = dict(fits) if isinstance(fits, Mapping) else dict(enumerate(as_list(fits)))
    if not named:
        raise DataError("There are no fits to compare.")
    for name, result in named.items():
        if not isinstance(result, DailyCountResults):
            raise OptionError(
                f"qaic compares fits of DailyCountModel, but fit {name!r} is of the type "
                f"{type(result).__name__}."
            )
    first_name, first = next(iter(named.items()))
    bounds = {name: _bounds(result) for name, result in named.items()}
    for name, result in named.items():
        same_days = result.nobs == first.nobs and np.array_equal(
            result._rows.days, first._rows.days
        )
        if not (same_days and np.array_equal(bounds[name], bounds[first_name])):
            raise DataError(
                f"QAIC compares fits to the same counts on the same days, but fit {first_name!r} "
                f"({first.nobs:,} days) and fit {name!r} ({result.nobs:,} days) differ. Blank the "
                "counts on days that any of them drops (see .dropped), and refit."
            )
    families = {result.model.family for result in named.values()}
    if "negative-binomial" in families and (
        "quasi-poisson" in families or dispersion not in (None, 1)
    ):
        raise OptionError(
            "A negative binomial fit has a likelihood and no dispersion, so it compares only with "
            "others of its family, or of family='poisson'."
        )
    if dispersion is None:
        dispersion = min(named.values(), key=lambda result: result.df_resid).scale
    check_number("dispersion", dispersion, above=0)
    rows = []
    for name, result in named.items():
        (counts, high), fitted = bounds[name], result.fittedvalues.to_numpy()
        terms = negative_binomial(result.theta).log_likelihoods(counts, fitted)
        if censoring := Censoring.of(counts, high):
            terms[censoring.rows] = censoring.moments(np.log(fitted[censoring.rows])).objective
        loglik = float(terms.sum())
        size = result.nobs - result.df_resid + (result.theta is not None)
        rows.append(
            {
                "model": name,
                "parameters": size,
                "loglik": loglik,
                "dispersion": dispersion,
                "qaic": -2 * loglik / dispersion + 2 * size,
            }
        )
    table = pd.DataFrame(rows)
    return table.assign(delta=table["qaic"] - table["qaic"].min())


def _bounds(result: DailyCountResults) -> Array:
    """Return the fitted days' least and greatest counts, which differ where one is suppressed."""
    counts = result.counts.to_numpy()
    if not (counts % 1).any() or (result.model.series and not result._record.suppressed):
        return np.array([counts, counts])
    if result.model.series:
        raise OptionError("QAIC is not offered for suppressed counts in many series.")
    outcome, kept = result._estimate.layout.outcome, result._estimate.selection.kept
    return np.array([outcome.low[kept], outcome.high[kept]])
