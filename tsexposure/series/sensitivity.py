"""The table of an effect under several errors, for one city or for many pooled."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from tsexposure.core.effects import Effect, effect_columns
from tsexposure.core.tables import ratio_columns
from tsexposure.errors import ErrorFractionError
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.results import DailyCountResults

COLUMNS = [
    "error_fraction", "beta", "se", "ratio", "lower", "upper", "per", "lags", "nobs", "note",
]  # fmt: skip
Fitted = TypeVar("Fitted")


@dataclass(frozen=True)
class Trial(Generic[Fitted]):
    """One error's ``fit``, or the ``refusal`` of readings that rule it out."""

    error: MonitorError
    fit: Fitted | None
    refusal: ErrorFractionError | None = None


def try_errors(
    errors: Iterable[MonitorError], fit: Callable[[MonitorError], Fitted]
) -> list[Trial[Fitted]]:
    trials = []
    for error in errors:
        try:
            trials.append(Trial(error, fit(error)))
        except ErrorFractionError as refusal:
            trials.append(Trial(error, None, refusal.with_traceback(None)))
    return trials


def effect_row(effect: Effect, error_fraction: float, nobs: int, note: str) -> dict[str, Any]:
    rest = {"lags": effect.lags, "nobs": nobs, "note": note}
    return {"error_fraction": error_fraction} | effect_columns(effect) | rest


def result_row(result: DailyCountResults, per: float | str, level: float) -> dict[str, Any]:
    effect = result.effect(per=per, level=level)
    return effect_row(effect, result.error_fraction, result.nobs, " ".join(result.warnings))


def ruled_out_row(trial: Trial[Any], lags: str) -> dict[str, Any]:
    row: dict[str, Any] = dict.fromkeys(COLUMNS, np.nan)
    if trial.error.fraction is not None:
        row["error_fraction"] = trial.error.fraction
    return row | {"lags": lags, "nobs": 0, "note": str(trial.refusal)}


def trial_rows(
    trials: Iterable[Trial[DailyCountResults]], lags: str, per: float | str, level: float
) -> list[dict[str, Any]]:
    rows = []
    for trial in trials:
        if trial.fit is None:
            rows.append(ruled_out_row(trial, lags))
        else:
            rows.append(result_row(trial.fit, per, level))
            per = rows[-1]["per"]  # one increment for the whole table
    return rows


def sensitivity_table(rows: Iterable[Mapping[str, Any]], more: Iterable[str] = ()) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=[*COLUMNS, *more])
    return table.astype({"error_fraction": float, "nobs": int})


def quotable(table: pd.DataFrame, like: Effect, labels: list[str]) -> pd.DataFrame:
    """A sensitivity table as text, with a label for each row's error."""
    fitted = table["ratio"].notna()
    columns: dict[str, Any] = {"Error fraction": labels}
    columns |= ratio_columns(table, like)
    columns["Beta"] = table["beta"].map("{:.3g}".format).where(fitted, "")
    columns["SE"] = table["se"].map("{:.3g}".format).where(fitted, "")
    columns["Days"] = table["nobs"].map("{:,}".format).where(fitted, "")
    return pd.DataFrame(columns)


def fraction_words(
    fraction: float, error: MonitorError | None, personal: bool, *, in_full: bool = False
) -> str:
    """A row's label. ``in_full`` adds the settings, for a table whose rows differ in them."""
    if error is None or not error.corrects:
        return "0 (ambient fraction only)" if personal else "0 (uncorrected)"
    asides = []
    if error.variance:
        asides.append(f"variance {error.variance:.3g}" if error.sites is None else "monitors")
    if in_full:
        asides.append(error.scale)
        if error.autocorrelation:
            asides.append(f"autocorrelation {error.autocorrelation:.2f}")
        if error.calibrate:
            asides.append("calibrated")
    size = "?" if np.isnan(fraction) else f"{fraction:.3g}"
    return f"{size} ({', '.join(asides)})" if asides else size
