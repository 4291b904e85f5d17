"""What the readings themselves say against a correction.

Throughout, ``additive`` says how to ask for the same error on the additive scale.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.errors import DataError, listing, plural
from tsexposure.series.error.monitor import (
    ADDITIVE_WORDS,
    CALIBRATE_WORDS,
    MonitorError,
    is_measured,
)
from tsexposure.series.error.readings import Readings

MOST_NOT_POSITIVE = 0.1
_FAR = 4 * 1.4826  # median absolute deviations: four standard deviations of a normal
_MOST_OF_SQUARES = 1 / 3
_MANY_AT_FLOOR, _FEW_NOT_POSITIVE = 0.02, 0.002  # shares of the readings
_BEYOND_HELP = "If the error is that large, these readings say too little to be corrected."


class Doubt(NamedTuple):
    """What to tell the user of a correction, as a warning if it is ``serious``.

    A doubt ``of_scale`` is told with the additive estimate, and perhaps only ``if_different``.
    """

    text: str
    serious: bool = False
    of_scale: bool = False
    if_different: bool = False


def require_logs(readings: Readings, error: MonitorError) -> None:
    """Refuse readings of which many have no logarithm."""
    count, total = int(np.sum(readings.values <= 0)), int(np.sum(~np.isnan(readings.values)))
    if count > MOST_NOT_POSITIVE * total:
        found, cause = "zero or negative", " The series may be detrended or centred."
        if np.sum(readings.values < 0) <= MOST_NOT_POSITIVE * total:  # as of smoke, on most days
            found, cause = "zero" + " or negative" * bool((readings.values < 0).any()), ""
        raise DataError(
            f"{count:,} of the {total:,} readings of {readings.name!r} are {found}, and the error "
            f"model takes logarithms.{cause} Use {additive_option(error)}, which takes such "
            "readings."
        )


def lost_readings_note(readings: Readings, additive: str) -> str:
    count = int(np.sum(readings.values <= 0))
    return (
        f"{plural(count, 'reading')} of {readings.name} at or below zero counted as missing, "
        f"because the error model takes logarithms. To keep them, use {additive}."
    )


def additive_option(error: MonitorError) -> str:
    """Return how to move to the additive scale, where a variance has other units."""
    if is_measured(error):
        return 'scale="additive" in combine_monitors (--error-scale additive)'
    return ADDITIVE_WORDS + ", with the variance in the readings' units squared" * bool(
        error.variance
    )


def dominant_days(residuals: Array, observed: Array) -> Array:
    """Return the few calendar days, if any, that hold much of the residuals' variance; furthest
    first."""
    days = np.flatnonzero(observed)
    distances = np.abs(residuals[days] - np.median(residuals[days]))
    far = distances > (_FAR * np.median(distances) or np.inf)  # ties can leave no yardstick
    if np.sum(residuals[days[far]] ** 2) <= _MOST_OF_SQUARES * (residuals @ residuals):
        return days[:0]
    return days[far][np.argsort(-distances[far], kind="stable")]


def dominance_warning(readings: Readings, additive: str, residuals: Array, days: Array) -> str:
    table = readings.table
    rows = table.rows_at(days).rows
    named = listing((f"{readings.values[row]:.3g} on {table.label(row)}" for row in rows), 8)
    share = np.sum(residuals[days] ** 2) / (residuals @ residuals)
    place = "far above the rest"
    remedy = "Check them, and blank any that are codes or faults."
    if residuals[days] @ np.abs(residuals[days]) < 0:
        place, remedy = "near zero", f"Use {additive}."
    return (
        f"The log readings of {readings.name} owe {share:.0%} of their variance to "
        f"{plural(len(days), 'reading')} {place}: {named}. That distorts the correction. {remedy}"
    )


def additive_words(readings: Readings, error: MonitorError, additive: MonitorError) -> str:
    """Return how to ask for the ``additive`` error in place of this one."""
    if is_measured(error) or not error.variance:
        return additive_option(error)
    proportional = np.nanmean(readings.values**2) * -np.expm1(-error.variance)
    return (
        f"{ADDITIVE_WORDS}, where this error's variance is about {additive.variance:.3g}, or "
        f"{proportional:.3g} if it is known to be in proportion to the level"
    )


def _many_not_positive(readings: Readings) -> int:
    """Return the number of readings at or below zero, or 0 if they are too few to matter."""
    count = int(np.sum(readings.values <= 0))
    return count if count > _FEW_NOT_POSITIVE * np.sum(~np.isnan(readings.values)) else 0


def against_calibration(readings: Readings, additive: str) -> str | None:
    """Return a warning, if the readings speak against the calibration. On the log scale the
    calibration leans on the error's being in proportion to the level."""
    count = _many_not_positive(readings)
    if not count:
        return None
    return (
        f"Error in proportion to the level gives no readings at or below zero, and {readings.name} "
        f"has {count:,}. A calibration on the log scale can then be far too large, so use "
        f"{additive}."
    )


def remedy(
    readings: Readings, error: MonitorError, additive: str, *, dominated: bool, too_weak: bool
) -> Doubt:
    """Return the advice for a correction that fails its check. On the log scale that is never to
    calibrate, which under real monitors' error can overshoot by half."""
    if readings.lacking:
        return Doubt(
            f"The error's formula= lacks {listing(readings.lacking)}, and the correction needs "
            "every confounder. Give any further terms as predictors= instead."
        )
    if error.scale == "additive":
        return Doubt(_BEYOND_HELP if too_weak else f"Use {CALIBRATE_WORDS}.")
    values = readings.values[~np.isnan(readings.values)]
    advice = f"The answer depends on the scale, and real error is nearer additive. Use {additive}."
    if too_weak or (dominated and error.fraction):
        return Doubt(advice, of_scale=True)
    if (at_floor := np.mean(values == values.min())) > _MANY_AT_FLOOR:
        advice = (
            f"But {at_floor:.0%} of the readings are {values.min():g}, as from rounding or a limit "
            f"of detection, which can mislead the check itself. Compare with {additive}."
        )
    elif count := _many_not_positive(readings):
        advice = f"Such error gives no readings at or below zero, and there are {count:,}. {advice}"
    return Doubt(advice, of_scale=True)
