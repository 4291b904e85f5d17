"""What the readings themselves say against a correction."""

from __future__ import annotations

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.core.lagged import pair_counts
from tsexposure.errors import DataError, listing, plural
from tsexposure.series.error.monitor import ADDITIVE_WORDS, CALIBRATE_WORDS, MonitorError
from tsexposure.series.error.process import MIN_PAIRS
from tsexposure.series.error.readings import Readings

MOST_NOT_POSITIVE = 0.1
_FAR = 4 * 1.4826  # median absolute deviations: four standard deviations of a normal
_MOST_OF_SQUARES = 1 / 3
_MANY_AT_FLOOR, _FEW_NOT_POSITIVE = 0.02, 0.002  # shares of the readings
_NEAR_LAGS = 3  # an autoregression carries these on to the rest
_ENOUGH_PAIRS = 100
_MANY_IMPUTED = 0.25


def check_signs(readings: Readings) -> list[str]:
    """Return a note on the readings that have no logarithm, or a refusal if they are many."""
    count, total = int(np.sum(readings.values <= 0)), int(np.sum(~np.isnan(readings.values)))
    if count > MOST_NOT_POSITIVE * total:
        found, cause = "zero or negative", " The series may be detrended or centred."
        if np.sum(readings.values < 0) <= MOST_NOT_POSITIVE * total:  # as of smoke, on most days
            found, cause = "zero" + " or negative" * bool((readings.values < 0).any()), ""
        raise DataError(
            f"{count:,} of the {total:,} readings of {readings.name!r} are {found}, and the error "
            f"model takes logarithms.{cause} Use {ADDITIVE_WORDS}, which takes such readings."
        )
    if not count:
        return []
    return [
        f"{plural(count, 'reading')} of {readings.name} at or below zero counted as missing, "
        f"because the error model takes logarithms; {ADDITIVE_WORDS} keeps them."
    ]


def dominant_days(residuals: Array, observed: Array) -> Array:
    """Return the few calendar days, if any, that hold much of the residuals' variance; furthest
    first."""
    days = np.flatnonzero(observed)
    distances = np.abs(residuals[days] - np.median(residuals[days]))
    far = distances > (_FAR * np.median(distances) or np.inf)  # ties can leave no yardstick
    if np.sum(residuals[days[far]] ** 2) <= _MOST_OF_SQUARES * (residuals @ residuals):
        return days[:0]
    return days[far][np.argsort(-distances[far], kind="stable")]


def dominance_warning(
    readings: Readings, error: MonitorError, residuals: Array, days: Array
) -> str:
    table = readings.table
    rows = table.rows_at(days).rows
    named = listing((f"{readings.values[row]:.3g} on {table.label(row)}" for row in rows), 8)
    share = np.sum(residuals[days] ** 2) / (residuals @ residuals)
    place = "far above the rest"
    remedy = "Check them, and blank any that are codes or faults."
    if residuals[days] @ np.abs(residuals[days]) < 0:
        place, remedy = "near zero", f"Use {additive_words(readings, error)}."
    return (
        f"The log readings of {readings.name} owe {share:.0%} of their variance to "
        f"{plural(len(days), 'reading')} {place}: {named}. That distorts the correction. {remedy}"
    )


def additive_words(readings: Readings, error: MonitorError) -> str:
    """Return how to move to the additive scale, where a variance has other units."""
    if not error.variance:
        return ADDITIVE_WORDS
    if error.sites is not None:
        return f"{ADDITIVE_WORDS}, and measure the error on that scale in combine_monitors"
    same = np.nanmean(readings.values**2) * -np.expm1(-error.variance)
    return f"{ADDITIVE_WORDS}, where this error's variance is about {same:.3g}"


def against_calibration(readings: Readings, error: MonitorError) -> str | None:
    """Return a warning, if the readings speak against the calibration. On the log scale the
    calibration leans on the error's being in proportion to the level."""
    count = int(np.sum(readings.values <= 0))
    if count <= _FEW_NOT_POSITIVE * np.sum(~np.isnan(readings.values)):
        return None
    return (
        f"Error in proportion to the level gives no readings at or below zero, and {readings.name} "
        f"has {count:,}. A calibration on the log scale can then be far too large, so use "
        f"{additive_words(readings, error)}."
    )


def remedy(readings: Readings, error: MonitorError, *, dominated: bool, too_weak: bool) -> str:
    """Return the advice for a correction that fails its check. On the log scale that is never to
    calibrate, which under real monitors' error can overshoot by half."""
    if error.scale == "additive":
        return "Try a smaller error." if too_weak else f"Use {CALIBRATE_WORDS}."
    additive, values = additive_words(readings, error), readings.values[~np.isnan(readings.values)]
    if too_weak or (dominated and error.fraction):
        return f"Use {additive}."
    if (at_floor := np.mean(values == values.min())) > _MANY_AT_FLOOR:
        return (
            f"But {at_floor:.0%} of the readings are {values.min():g}, as from rounding or a limit "
            f"of detection, which can mislead the check itself. Compare with {additive}."
        )
    if doubt := against_calibration(readings, error):
        return doubt
    return f"The answer depends on the scale, and real error is nearer additive. Use {additive}."


def _fewest_pairs(observed: Array, reach: int) -> tuple[int, str]:
    """Return the fewest pairs of readings at any of the first lags, as a number and in words.

    With several lags, what an imputed day shares with its neighbours decides the estimate.
    """
    lags = min(reach, _NEAR_LAGS)
    pairs = np.append(pair_counts(np.flatnonzero(observed), lags + 1), np.zeros(lags))[1 : lags + 1]
    count, apart = int(pairs.min()), int(pairs.argmin()) + 1
    return count, f"{plural(count, 'pair')} of readings {plural(apart, 'day')} apart"


def require_pairs(name: str, observed: Array, reach: int) -> None:
    count, fewest = _fewest_pairs(observed, reach)
    if count < MIN_PAIRS:
        raise DataError(
            f"Imputing {name} over several lags rests on its autocorrelation, which cannot be "
            f"estimated from {fewest}. Fit one lag at a time."
        )


def imputation_warning(name: str, observed: Array, reach: int, imputed: float) -> str | None:
    """Return a warning, if many days are imputed. ``imputed`` is the share of the days used that
    are imputed."""
    count, fewest = _fewest_pairs(observed, reach)
    if count < _ENOUGH_PAIRS and imputed > _MANY_IMPUTED:
        return (
            f"{imputed:.0%} of the days of {name} are imputed, by an autocorrelation that rests on "
            f"{fewest}. Over several lags the estimate depends on it; compare with one lag at a "
            "time."
        )
    return None
