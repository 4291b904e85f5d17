"""The lognormal exposure model: from readings to the true level's distribution on each day."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtri

from tsexposure.core.arrays import Array
from tsexposure.core.lagged import lagged_gram
from tsexposure.errors import DataError, ErrorFractionError, listing, plural
from tsexposure.series.error import process as processes
from tsexposure.series.error.levels import LognormalLevel
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.error.posterior import Process
from tsexposure.series.error.readings import Readings
from tsexposure.series.error.regression import MeanRegression

MOST_NOT_POSITIVE = 0.1


@dataclass(frozen=True)
class Split:
    """A table's log readings by calendar day, as the regression's mean and its residuals."""

    mean: Array  # NaN on days that are neither observed nor imputed
    residuals: Array  # zero where not observed
    observed: Array
    sites: Array


@dataclass(frozen=True, eq=False)
class ExposureModel:
    """The fitted model for the log readings.

    Attributes
    ----------
    residual_variance, residual_acf
        Of the log readings about their regression; lags 1 to ``order``. NaN marks a lag with
        too few pairs.
    signal_acf
        The same autocorrelations, with the error's dilution undone.
    error_fraction, error_variance
        The error's share of the residual variance, and its own variance, averaged over days.
    moments
        By day: the ``reading``; the regression's ``log_fitted`` value and ``residual``; and,
        given the whole series, the true level's ``log_mean``, ``log_variance``, ``mean``,
        ``sd`` and 95% band from ``lower`` to ``upper``.
    """

    nobs: int
    residual_variance: float
    residual_acf: Array
    signal_acf: Array
    error_fraction: float
    error_variance: float
    moments: pd.DataFrame


class ExposureFit:
    """Estimates the model's parameters tau = (alpha, s2, c_1..c_q), and conditions on a series."""

    def __init__(self, readings: Readings, error: MonitorError, impute: bool) -> None:
        self._readings, self._error, self._impute = readings, error, impute
        self.notes = _check_signs(readings)
        self._fitted = (readings.values > 0) & readings.predictors.complete
        if not self._fitted.any():
            raise DataError(
                f"No day has both a reading of {readings.name!r} and all of the exposure model's "
                f"terms ({listing(readings.predictors.missing)})."
            )
        self._regression = MeanRegression(
            readings.predictors.values.rows(self._fitted),
            np.log(readings.values[self._fitted]),
            _strata_of(readings, self._fitted),
        )
        self.split = self._split(readings)
        self.variance = self._regression.variance
        self.acf = processes.autocorrelations(
            self.split.residuals, self.split.observed, error.order
        )
        self.notes += processes.lacking_lags(self.acf)
        self._process = self._process_at(self.variance, self.acf)
        self.error_variance = float(self._process.error_variance[self.split.observed].mean())
        self.fraction = error.fraction or self.error_variance / self.variance
        self.warnings = processes.check_fraction(self.acf, self.fraction, error)

    def _split(self, readings: Readings) -> Split:
        table, design = readings.table, readings.predictors
        read = readings.values > 0
        logs = np.log(np.where(read, readings.values, 1))
        mean = np.full(len(table), np.nan)

        def predict(rows: Array, guard: bool) -> None:
            strata = _strata_of(readings, rows)
            mean[rows] = self._regression.predict(design.values.rows(rows), strata, guard=guard)

        if readings is self._readings:
            mean[self._fitted] = logs[self._fitted] - self._regression.residuals
        else:
            predict(read & design.complete, guard=False)
        if self._impute:
            predict(~read & design.complete, guard=True)
        residuals = table.spread(np.where(read, logs - mean, np.nan))
        observed = ~np.isnan(residuals)
        sites = np.where(observed, table.spread(readings.sites), 1)
        return Split(table.spread(mean), np.where(observed, residuals, 0), observed, sites)

    def _site_variance(self, variance: float) -> float:
        return self._error.variance or (self._error.fraction or 0) * variance

    def _process_at(self, variance: float, acf: Array) -> Process:
        """The process that these values of s2 and c imply."""
        error, observed = self._error, self.split.observed
        by_day = self._site_variance(variance) / self.split.sites
        fraction = float(by_day[observed].mean()) / variance
        if fraction >= 1:
            raise ErrorFractionError(
                f"The error variance ({fraction * variance:.4g}) is not below the variance of the "
                f"log readings about their regression ({variance:.4g}), so no signal is left."
            )
        return Process(
            signal_variance=variance * (1 - fraction),
            signal_acf=processes.signal_acf(acf, fraction, error),
            correlation=error.correlation,
            error_variance=by_day,
            error_autocorrelation=error.autocorrelation,
            observed=observed,
        )

    def level(self, readings: Readings, reach: int) -> LognormalLevel:
        """The true level given a whole series, with covariances up to ``reach`` days apart."""
        split, process = self.split, self._process
        site_variance = self._site_variance(self.variance)
        if readings is not self._readings:
            split = self._split(readings)
            by_day = site_variance / split.sites
            process = replace(process, error_variance=by_day, observed=split.observed)
        return self._condition(split, process, site_variance, reach)

    def moved_level(self, index: int, step: float, reach: int) -> LognormalLevel:
        """The fitted series' level, had one of log s2 and the estimated c been ``step`` larger."""
        variance, acf = self.variance, self.acf.copy()
        if index == 0:
            variance *= 1 + step
        else:
            acf[np.flatnonzero(~np.isnan(acf))[index - 1]] += step
        process = self._process_at(variance, acf)
        return self._condition(self.split, process, self._site_variance(variance), reach)

    def _condition(
        self, split: Split, process: Process, site_variance: float, reach: int
    ) -> LognormalLevel:
        try:
            log_cov = process.posterior.covariance(reach)
            valid = (log_cov[0][~np.isnan(split.mean)] > -1e-12 * self.variance).all()
        except np.linalg.LinAlgError:
            valid = False
        if not valid:
            raise ErrorFractionError(
                f"The readings rule out an error fraction of {self.fraction:.3g} under "
                f"correlation={self._error.correlation!r}: it implies a negative variance. Try a "
                "smaller fraction, or correlation='ar'."
            )
        # Each monitor is right on average, so its log, and a mean of such logs, is low by half
        # of one monitor's variance.
        log_mean = split.mean + process.posterior.mean(split.residuals) + site_variance / 2
        return LognormalLevel(np.exp(log_mean + log_cov[0] / 2), log_cov)

    @cached_property
    def parameter_covariance(self) -> Array:
        """Of log s2 and the estimated c, in the order that ``moved_level`` counts them."""
        lags = np.flatnonzero(~np.isnan(self.acf)) + 1
        return processes.parameter_covariance(self._process, lags)

    def mean_covariance(self, pulls: Iterable[Array]) -> Array:
        """The covariance that estimating the regression gives to some quantities.

        ``pulls`` says how each moves with each day's conditional mean, a few columns at a time.
        """
        readings, process, split = self._readings, self._process, self.split
        positions = readings.table.positions
        imputed = (~np.isnan(split.mean) & ~split.observed)[positions]
        read_days, imputed_days = positions[self._fitted], positions[imputed]
        # The conditional mean is m + G (log reading - m), which gives the pull of each day's m...
        by_mean = (pull - process.posterior.adjoint(pull) for pull in pulls)
        # ...and so of each reading's residual...
        columns, coefficients = self._regression.adjoint(
            ((pull[read_days], pull[imputed_days]) for pull in by_mean),
            readings.predictors.values.rows(imputed),
            _strata_of(readings, imputed),
        )
        # ...which is signal plus error. The error's size changes with the sites reporting.
        error_sd = np.sqrt(process.error_variance[read_days])
        signal = lagged_gram(columns, read_days, process.signal_autocovariance, None, coefficients)
        return signal + lagged_gram(columns, read_days, process.error_acf, error_sd, coefficients)

    def describe(self) -> ExposureModel:
        table, split, level = self._readings.table, self.split, self.level(self._readings, 0)
        log_variance = np.where(np.isnan(level.mean), np.nan, np.maximum(level.log_cov[0], 0))
        log_mean = np.log(level.mean) - log_variance / 2
        margin = ndtri(0.975) * np.sqrt(log_variance)
        columns = {
            "reading": table.spread(self._readings.values),
            "log_fitted": split.mean,
            "residual": np.where(split.observed, split.residuals, np.nan),
            "log_mean": log_mean,
            "log_variance": log_variance,
            "mean": level.mean,
            "sd": level.mean * np.sqrt(np.expm1(log_variance)),
            "lower": np.exp(log_mean - margin),
            "upper": np.exp(log_mean + margin),
        }
        moments = pd.DataFrame(
            {name: values[table.positions] for name, values in columns.items()},
            index=table.calendar_index(table.days),
        )
        return ExposureModel(
            nobs=self._regression.nobs,
            residual_variance=self.variance,
            residual_acf=self.acf.copy(),
            signal_acf=self._process.signal_acf.copy(),
            error_fraction=self.fraction,
            error_variance=self.error_variance,
            moments=moments,
        )


def _strata_of(readings: Readings, rows: Array) -> Array | None:
    return None if readings.strata is None else readings.strata[rows]


def _check_signs(readings: Readings) -> list[str]:
    """A note on the readings that have no logarithm, or a refusal if they are many."""
    count, total = int(np.sum(readings.values <= 0)), int(np.sum(~np.isnan(readings.values)))
    if count > MOST_NOT_POSITIVE * total:
        raise DataError(
            f"{count:,} of the {total:,} readings of {readings.name!r} are zero or negative, and "
            "the error model takes logarithms. The series may be detrended or centred; the "
            "correction needs the concentrations themselves."
        )
    if not count:
        return []
    return [
        f"{plural(count, 'reading')} of {readings.name} at or below zero counted as missing, "
        "because the error model takes logarithms."
    ]
