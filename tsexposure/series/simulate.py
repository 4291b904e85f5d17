"""Simulated daily series with a known effect, modelled on Seattle's asthma admissions and PM10."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy.linalg import lapack, toeplitz
from scipy.special import expit

from tsexposure import choices
from tsexposure.core.arrays import Array
from tsexposure.errors import OptionError, check_choice, check_number, check_whole
from tsexposure.formula.terms import YEAR
from tsexposure.io.cells.dates import MAX_SPAN_DAYS
from tsexposure.series.error.banded import BandedCholesky, autoregressive_precision

Seed = int | np.random.SeedSequence | np.random.Generator | None

BASELINE = math.exp(0.888)
_START = np.datetime64("1987-01-01")
_POLLUTION_BY_WEEKDAY = np.array([0, 0.04, 0.05, 0.05, 0.03, -0.08, -0.14])  # from Monday
_COUNTS_BY_WEEKDAY = np.array([0.08, 0.02, -0.02, -0.04, -0.05, -0.04, 0.05])


def simulate_series(
    days: int = 1096,
    *,
    effect: float = 0.003,
    baseline: float = BASELINE,
    error_fraction: float = 0.1,
    rho: Sequence[float] = (0.45, 0.24, 0.15),
    correlation: choices.Correlation = "banded",
    residual_variance: float = 0.11,
    dispersion: float = 1.0,
    confounded: bool = False,
    seed: Seed = None,
    weather_seed: int | None = None,
    curve: Callable[[Array], Array] | None = None,
    co_pollutant: float | None = None,
    co_effect: float = 0,
    error_correlation: float = 0,
) -> pd.DataFrame:
    """Simulate ``date``, ``asthma``, ``pm10``, ``true_pm10``, ``stagnation`` and ``temperature``.

    Parameters
    ----------
    effect, baseline
        Counts have the mean ``baseline * exp(effect * true_pm10)``.
    error_fraction, rho, correlation, residual_variance
        The monitor's error and the signal's autocorrelations, as in ``MonitorError``.
    dispersion
        The counts' variance over their mean. Above 1 they are negative binomial.
    confounded
        Whether season, temperature and weekday act on the counts too.
    weather_seed
        Holds stagnation and temperature fixed while ``seed`` varies.
    curve
        The log relative risk as a function of ``true_pm10``, in place of the straight line.
    co_pollutant, co_effect, error_correlation
        Adds ``no2`` and ``true_no2``, whose signal has this correlation with PM10's, and whose
        error is as large. Its log relative risk for one unit; and the two errors' correlation.

    Returns
    -------
    DataFrame
        One row a day. Its notes say that it is simulated.

    Examples
    --------
    >>> import tsexposure as tx
    >>> tx.simulate_series(365, effect=0.001, seed=1).shape
    (365, 6)
    """
    days = check_whole("days", days, 10, MAX_SPAN_DAYS)
    check_number("effect", effect)
    check_number("baseline", baseline, above=0)
    check_number("error_fraction", error_fraction, at_least=0, below=1)
    check_number("residual_variance", residual_variance, above=0)
    check_number("dispersion", dispersion, at_least=1)
    check_choice("correlation", correlation, ("ar", "banded"))
    check_number("error_correlation", error_correlation, above=-1, below=1)
    if co_pollutant is not None:
        check_number("co_pollutant", co_pollutant, above=-1, below=1)
    elif co_effect or error_correlation:
        raise OptionError("co_effect and error_correlation need co_pollutant=, a correlation.")
    acf = np.array([check_number("rho", each, above=-1, below=1) for each in np.ravel(rho)])
    rng = np.random.default_rng(seed)
    season, stagnation, temperature = (
        _weather(days, rng) if weather_seed is None else _fixed_weather(days, weather_seed)
    )
    dates = _START + np.arange(days)
    weekday = (dates.astype(np.int64) + 3) % 7

    error_variance = error_fraction * residual_variance
    signal_sd, error_sd = math.sqrt(residual_variance - error_variance), math.sqrt(error_variance)
    signal = signal_sd * _stationary(acf, correlation, days, rng)
    level = 2.82 + 0.082 * stagnation + 0.17 * season + _POLLUTION_BY_WEEKDAY[weekday] + signal
    true, error = np.exp(level + error_variance / 2), rng.normal(0, error_sd, days)
    pollutants = {"pm10": np.exp(level + error), "true_pm10": true}
    log_mean = math.log(baseline) + (effect * true if curve is None else _on_curve(curve, true))
    if co_pollutant is not None:
        own = _correlated(
            signal, signal_sd * _stationary(acf, correlation, days, rng), co_pollutant
        )
        level = 3.3 + 0.05 * stagnation + 0.1 * season + 2 * _POLLUTION_BY_WEEKDAY[weekday] + own
        pollutants["no2"] = np.exp(
            level + _correlated(error, rng.normal(0, error_sd, days), error_correlation)
        )
        pollutants["true_no2"] = np.exp(level + error_variance / 2)
        log_mean += check_number("co_effect", co_effect) * pollutants["true_no2"]
    if confounded:
        cold = np.maximum(10 - temperature, 0)
        log_mean += 0.15 * season + 0.01 * cold + _COUNTS_BY_WEEKDAY[weekday]
    if log_mean.max() > 30:
        raise OptionError(
            f"An effect of {effect:g} gives impossibly large counts. It is the log relative risk "
            "for one unit, where readings average about 30."
        )
    mean = np.exp(log_mean)
    if dispersion > 1:
        mean = rng.gamma(mean / (dispersion - 1), dispersion - 1)
    frame = pd.DataFrame(
        {
            "date": dates.astype("datetime64[s]"),
            "asthma": rng.poisson(mean),
            **pollutants,
            "stagnation": stagnation,
            "temperature": temperature,
        }
    )
    frame.attrs["notes"] = ["These data are simulated."]
    return frame


def _on_curve(curve: Callable[[Array], Array], levels: Array) -> Array:
    values = np.asarray(curve(levels), dtype=float) if callable(curve) else np.zeros(0)
    if values.shape != levels.shape or not np.isfinite(values).all():
        raise OptionError(
            "curve must be a function that gives a log relative risk for each of an array of "
            "levels, such as lambda x: 0.1 * np.log(x / 30)."
        )
    return values


def _correlated(first: Array, independent: Array, correlation: float) -> Array:
    return correlation * first + math.sqrt(1 - correlation**2) * independent


def _weather(days: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    season = np.cos(2 * np.pi * np.arange(days) / YEAR)
    calm, warmth = (_stationary(np.array([each]), "ar", days, rng) for each in (0.55, 0.7))
    stagnation = np.round(24 * expit(-1.35 + 0.35 * season + 0.95 * calm)).astype(int)
    return season, stagnation, 11.5 - 7 * season + 2.5 * warmth


@functools.lru_cache(maxsize=2)
def _fixed_weather(days: int, seed: int) -> tuple[Array, Array, Array]:
    return _weather(days, np.random.default_rng(seed))


def _stationary(
    acf: Array, correlation: choices.Correlation, days: int, rng: np.random.Generator
) -> Array:
    """Return a Gaussian series of variance 1, stationary from its first day."""
    noise = rng.standard_normal(days)
    first = np.append(1.0, acf[: days - 1])
    try:
        np.linalg.cholesky(toeplitz(first))
        if correlation == "banded":
            factor = BandedCholesky(np.repeat(first[:, None], days, axis=1)).factor
            return sum(np.roll(row * noise, k) for k, row in enumerate(factor))  # type: ignore[return-value]
        precision = autoregressive_precision(first[:, None, None], days)
        return lapack.dtbtrs(BandedCholesky(precision).factor, noise, uplo="L", trans="T")[0]
    except np.linalg.LinAlgError:
        hint = " and none beyond. Try correlation='ar'" if correlation == "banded" else ""
        raise OptionError(f"No series has the autocorrelations {acf.tolist()}{hint}.") from None
