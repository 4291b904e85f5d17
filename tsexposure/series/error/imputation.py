"""Where imputing days without a reading cannot be trusted."""

from __future__ import annotations

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.core.lagged import pair_counts
from tsexposure.errors import DataError, plural
from tsexposure.series.error.joint import ExposureFit
from tsexposure.series.error.process import MIN_PAIRS

_NEAR_LAGS = 3  # an autoregression carries these on to the rest
_ENOUGH_PAIRS = 100
_MANY_IMPUTED = 0.25
_LOST_FOR_NOISE = 3  # with real series it was up to 4, as the correlations' errors compound
_LOSS_WARNED, _LOSS_REFUSED = 0.02, 0.05  # shares of the effect


def _fewest_pairs(observed: Array, reach: int) -> tuple[int, str]:
    """Return the fewest pairs of readings at any of the first lags, as a number and in words.

    With several lags, what an imputed day shares with its neighbours decides the estimate.
    """
    lags = min(reach, _NEAR_LAGS)
    pairs = np.append(pair_counts(np.flatnonzero(observed), lags + 1), np.zeros(lags))[1 : lags + 1]
    count, apart = int(pairs.min()), int(pairs.argmin()) + 1
    return count, f"{plural(count, 'pair')} of readings {plural(apart, 'day')} apart"


def _require_pairs(name: str, observed: Array, reach: int) -> None:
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
            f"{fewest}. Over several lags the estimate depends on it, and may be far off. That "
            "of a single lag does not."
        )
    return None


def require_imputable(model: ExposureFit, reaches: list[int]) -> None:
    """Refuse an imputation that would give a wrong estimate. ``reaches`` are those of the lags."""
    for index, (own, reach) in enumerate(zip(model.pollutants, reaches, strict=True)):
        if reach and own.split.imputed.any():
            _require_pairs(own.readings.name, own.split.observed, reach)
        if doubt := beside_others(model, index, _LOSS_REFUSED):
            raise DataError(doubt)


def beside_others(model: ExposureFit, index: int, most: float = _LOSS_WARNED) -> str | None:
    """Return a warning, if imputing from the other pollutants may lose over ``most`` of an effect.

    The weights on their neighbouring days are learnt from the days on which this one is read. The
    weights' noise reaches every imputed day, and acts there as classical error that no reading can
    show. It is about weights * imputed / read^2 of what the others leave of its variation.
    """
    own, others = model.pollutants[index], np.delete(model.process.observed, index, axis=1)
    read, imputed = (
        int(own.split.observed.sum()),
        int(np.sum(own.split.imputed & others.any(axis=1))),
    )
    weights = 2 * (len(model.acf) - 1) * others.shape[1]
    noise = _LOST_FOR_NOISE * weights * imputed / read**2
    if (lost := noise / (1 + noise)) <= most:
        return None
    return (
        f"Imputing {own.readings.name} on {plural(imputed, 'day')} beside other pollutants rests "
        f"on correlations from only {read:,}. Their noise may take about {lost:.0%} of its effect, "
        "and pass part of that to the others. Use missing='drop' (--missing drop), which has no "
        "such bias."
    )
