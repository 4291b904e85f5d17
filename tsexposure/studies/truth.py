"""A user's readings as the true level in a study."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tsexposure import choices
from tsexposure.core.arrays import Array
from tsexposure.errors import plural
from tsexposure.formula.table import require_frame
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.error.pollutant import PollutantFit
from tsexposure.series.error.scales import SCALES
from tsexposure.series.model import DailyCountModel
from tsexposure.series.terms.lags import LagRange
from tsexposure.series.terms.term import ExposureTerm

COUNT = "simulated_count"


@dataclass(frozen=True)
class TrueSeries:
    """The rows of ``table`` are in date order. Arrays have one column a pollutant, and ``levels``
    is NaN on days that are not used."""

    table: pd.DataFrame
    positions: Array  # on the calendar
    terms: tuple[ExposureTerm, ...]
    levels: Array
    groups: Array  # of the modifier
    formula: str
    residual_variances: dict[str, Array]  # about the confounders, on each scale
    notes: list[str]

    @property
    def names(self) -> list[str]:
        return [term.pollutant for term in self.terms]

    @property
    def sd(self) -> Array:
        return np.nanstd(self.levels, axis=0, ddof=1)

    @property
    def fingerprint(self) -> str:
        """A hash of the data, so that a folder is never resumed on other data."""
        return hashlib.sha256(self.table.to_csv(index=False).encode()).hexdigest()[:16]

    def lagged(self, values: Array) -> Array:
        """Return the mean over the first pollutant's lags; NaN where one of them is lacking."""
        return lagged_mean(values, self.positions, self.terms[0].lag)

    def error_variances(self, scale: str, fraction: float) -> Array:
        return self.residual_variances[scale] * fraction / (1 - fraction)

    def readings(self, scale: str, fraction: float, normal: Array) -> Array:
        """Return readings that are right on average, with errors from these standard ``normal``
        draws."""
        own, variances = SCALES[scale], self.error_variances(scale, fraction)
        errors = np.sqrt(variances) * normal - [own.shortfall(each) for each in variances]
        return own.restore(own.transform(self.levels) + errors)


def lagged_mean(values: Array, positions: Array, lag: LagRange) -> Array:
    """Return the mean over the lags, for rows at these positions on the calendar."""
    by_day = np.full(positions[-1] + 1 + lag.last, np.nan)
    by_day[positions + lag.last] = values
    return by_day[positions[:, None] + lag.last - lag.lags].mean(axis=1)


def real_truth(
    data: pd.DataFrame,
    formula: str,
    options: dict[str, Any],
    days: int | None,
    scales: Sequence[choices.Scale],
) -> TrueSeries:
    """Return the readings as a true series. ``options`` are those of the model."""

    def model(table: pd.DataFrame) -> DailyCountModel:
        return DailyCountModel(formula, table.assign(**{COUNT: 1.0}), **options)

    whole = model(require_frame(data))
    read = whole._layout.rows.table
    chosen = read.order if days is None else read.order[read.positions < days]
    table = whole._trimmed()._data.iloc[chosen]
    layout = model(table)._layout
    rows, terms = layout.rows, layout.exposure_terms
    variances: dict[str, Array] = {
        scale: np.array(
            [
                PollutantFit(each, MonitorError(0, scale=scale), False, None).variance
                for each in rows.readings
            ]
        )
        for scale in scales
    }
    levels = np.column_stack([each.values for each in rows.readings])
    notes = [*data.attrs.get("notes", []), *rows.table.notes]
    if "log" in scales and (low := int(np.sum(levels <= 0))):
        levels = np.where(levels > 0, levels, np.nan)
        notes.append(f"Left out {plural(low, 'reading')} at or below zero, which no true level is.")
    complete = int(np.sum(~np.isnan(levels).any(axis=1)))
    notes.insert(
        0,
        "Only the errors and the counts are simulated. The truth is "
        f"{' and '.join(term.pollutant for term in terms)} on {plural(complete, 'day')}, and the "
        f"model is {formula}" + (f", in strata of {whole.strata}." if whole.strata else "."),
    )
    return TrueSeries(
        table, rows.table.positions, terms, levels, rows.groups, formula, variances, notes
    )
