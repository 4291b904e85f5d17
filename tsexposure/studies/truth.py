"""A user's readings as the true level in a study."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.errors import plural
from tsexposure.formula.table import require_frame
from tsexposure.series.error.exposure_model import ExposureFit
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.error.scales import SCALES
from tsexposure.series.model import DailyCountModel
from tsexposure.series.prepare import default_formula
from tsexposure.series.terms.lags import LagRange

COUNT = "simulated_count"
_SLIGHT = 1e-9  # an error fraction that any readings allow


@dataclass(frozen=True)
class Truth:
    """The rows of ``table`` are in date order, and ``level`` is NaN on days that are not used."""

    table: pd.DataFrame
    positions: Array  # on the calendar
    level: Array
    formula: str
    residual_variance: dict[str, float]  # about the confounders, on each scale
    notes: list[str]

    @property
    def sd(self) -> float:
        return float(np.nanstd(self.level, ddof=1))

    @property
    def fingerprint(self) -> str:
        """So that a folder is never resumed on other data."""
        return hashlib.sha256(self.table.to_csv(index=False).encode()).hexdigest()[:16]

    def lagged(self, values: Array, lag: LagRange) -> Array:
        """The mean over the lags; NaN where one of them is lacking."""
        by_day = np.full(self.positions[-1] + 1 + lag.last, np.nan)
        by_day[self.positions + lag.last] = values
        return by_day[self.positions[:, None] + lag.last - lag.lags].mean(axis=1)

    def error_variance(self, scale: str, fraction: float) -> float:
        return self.residual_variance[scale] * fraction / (1 - fraction)

    def readings(self, scale: str, fraction: float, normal: Array) -> Array:
        """Right on average, with error from these standard ``normal`` draws."""
        own, variance = SCALES[scale], self.error_variance(scale, fraction)
        error = np.sqrt(variance) * normal - own.shortfall(variance)
        return own.restore(own.transform(self.level) + error)


def real_truth(
    data: pd.DataFrame,
    exposure: str,
    *,
    date: str,
    adjust: str | Sequence[str],
    df_per_year: float,
    strata: str | None,
    days: int | None,
    scales: Sequence[str],
) -> Truth:
    formula = default_formula(
        COUNT, date=date, df_per_year=df_per_year, adjust=adjust, strata=strata
    )

    def model(table: pd.DataFrame) -> DailyCountModel:
        table = table.assign(**{COUNT: 1.0})
        return DailyCountModel(formula, table, exposure=exposure, date=date, strata=strata)

    whole = model(require_frame(data))
    read = whole._layout.rows.table
    chosen = read.order if days is None else read.order[read.positions < days]
    table = whole._trimmed()._data.iloc[chosen]
    rows = model(table)._layout.rows
    variances = {
        scale: ExposureFit(
            rows.readings, MonitorError(_SLIGHT, scale=scale, order=0), False, None
        ).variance
        for scale in scales
    }
    level, notes = rows.readings.values, [*data.attrs.get("notes", []), *rows.table.notes]
    if "log" in scales and (low := int(np.sum(level <= 0))):
        level = np.where(level > 0, level, np.nan)
        notes.append(f"Left out {plural(low, 'reading')} at or below zero, which no true level is.")
    notes.insert(
        0,
        f"Only the errors and the counts are simulated. The truth is {exposure} on "
        f"{plural(int(np.sum(~np.isnan(level))), 'day')}, and the model is {formula}"
        + (f", in strata of {strata}." if strata else "."),
    )
    return Truth(table, rows.table.positions, level, formula, variances, notes)
