"""The lognormal exposure model: from readings to the true level's distribution on each day."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz
from scipy.special import ndtri

from tsexposure.core.arrays import Array
from tsexposure.errors import DataError, ErrorFractionError, listing, plural
from tsexposure.series.error import MonitorError
from tsexposure.series.inputs import Inputs
from tsexposure.series.posterior import Process, yule_walker
from tsexposure.series.regression import MeanRegression

MIN_PAIRS = 20
MOST_NOT_POSITIVE = 0.1


@dataclass(frozen=True)
class Level:
    """The true ambient level on each calendar day; NaN where nothing is known."""

    mean: Array
    log_cov: Array | None = None  # [k, t]: between the logs of days t and t + k; None if exact


@dataclass(frozen=True)
class Series:
    """A table's log readings, split into the regression's mean and its residuals, by
    calendar day."""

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

    def __init__(self, inputs: Inputs, error: MonitorError, name: str, impute: bool) -> None:
        self.error, self.impute, self.inputs = error, impute, inputs
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._check_readings(inputs.readings, name)
        self.rows = np.flatnonzero((inputs.readings > 0) & inputs.predictors.complete)
        if not len(self.rows):
            raise DataError(
                f"No day has both a reading of {name!r} and all of the exposure model's terms "
                f"({listing(inputs.predictors.missing)})."
            )
        self.regression = MeanRegression(
            inputs.predictors.values.rows(self.rows),
            np.log(inputs.readings[self.rows]),
            None if inputs.strata is None else inputs.strata[self.rows],
        )
        self.variance = self.regression.variance
        self.series = self.split(inputs)
        self.acf = self._autocorrelations()
        self.process = self.process_at(self.variance, self.acf)
        self.error_variance = float(self.process.error_variance[self.series.observed].mean())
        self.fraction = error.fraction or self.error_variance / self.variance
        self._check_process()

    def _check_readings(self, readings: Array, name: str) -> None:
        count, total = int(np.sum(readings <= 0)), int(np.sum(~np.isnan(readings)))
        if count > MOST_NOT_POSITIVE * total:
            raise DataError(
                f"{count:,} of the {total:,} readings of {name!r} are zero or negative, and the "
                "error model takes logarithms. The series may be detrended or centred; the "
                "correction needs the concentrations themselves."
            )
        if count:
            self.notes.append(
                f"{plural(count, 'reading')} of {name} at or below zero counted as missing, "
                "because the error model takes logarithms."
            )

    def split(self, inputs: Inputs) -> Series:
        table, design = inputs.table, inputs.predictors
        read = inputs.readings > 0
        logs = np.log(np.where(read, inputs.readings, 1))
        mean = np.full(len(table), np.nan)

        def predict(rows: Array, guard: bool) -> None:
            strata = None if inputs.strata is None else inputs.strata[rows]
            mean[rows] = self.regression.predict(design.values.rows(rows), strata, guard=guard)

        if inputs is self.inputs:
            mean[self.rows] = logs[self.rows] - self.regression.residuals
        else:
            predict(read & design.complete, guard=False)
        if self.impute:
            predict(~read & design.complete, guard=True)
        residuals = table.spread(np.where(read, logs - mean, np.nan))
        observed = ~np.isnan(residuals)
        sites = np.where(observed, table.spread(inputs.sites), 1)
        return Series(table.spread(mean), np.where(observed, residuals, 0), observed, sites)

    def _autocorrelations(self) -> Array:
        residuals, observed = self.series.residuals, self.series.observed
        scale = residuals @ residuals / observed.sum()
        acf = np.full(self.error.order, np.nan)
        for k in range(1, self.error.order + 1):
            pairs = np.count_nonzero(observed[k:] & observed[:-k])
            if pairs >= MIN_PAIRS:
                acf[k - 1] = residuals[k:] @ residuals[:-k] / pairs / scale
        lacking = np.flatnonzero(np.isnan(acf)) + 1
        if len(lacking):
            used = np.flatnonzero(~np.isnan(acf)) + 1
            outcome = f"only lag {listing(used, 30)} was used" if len(used) else (
                "each day was corrected by itself"
            )  # fmt: skip
            self.notes.append(
                f"Too few pairs of readings (under {MIN_PAIRS}) to estimate the autocorrelation "
                f"at lag {listing(lacking, 30)}, so {outcome}."
            )
        return acf

    def process_at(self, variance: float, acf: Array) -> Process:
        """The process that these values of s2 and c imply."""
        error, series = self.error, self.series
        by_day = self._site_variance(variance) / series.sites
        fraction = float(by_day[series.observed].mean()) / variance
        if fraction >= 1:
            raise ErrorFractionError(
                f"The error variance ({fraction * variance:.4g}) is not below the variance of the "
                f"log readings about their regression ({variance:.4g}), so no signal is left."
            )
        signal_acf = self._signal_acf(acf, fraction)
        return Process(
            variance * (1 - fraction), signal_acf, error.correlation,
            by_day, error.autocorrelation, series.observed,
        )  # fmt: skip

    def _site_variance(self, variance: float) -> float:
        return self.error.variance or (self.error.fraction or 0) * variance

    def _signal_acf(self, acf: Array, fraction: float) -> Array:
        known = np.flatnonzero(~np.isnan(acf))
        acf = acf[: known[-1] + 1 if len(known) else 0]
        lags = np.arange(1.0, len(acf) + 1)
        signal = (acf - fraction * self.error.autocorrelation**lags) / (1 - fraction)
        for k in np.flatnonzero(np.isnan(signal)):
            # A lag without pairs gets the value that adds nothing to the lags before it.
            continues = self.error.correlation == "ar"
            signal[k] = yule_walker(signal[:k]) @ signal[:k][::-1] if continues else 0
        return signal

    def _possible(self, fraction: float) -> bool:
        signal = np.append(1, self._signal_acf(self.acf, fraction))
        return bool(np.linalg.eigvalsh(toeplitz(signal))[0] > 1e-8)

    def _check_process(self) -> None:
        if self.error.correlation == "banded":
            acf = self.process.signal_acf
            angles = np.outer(np.linspace(0, np.pi, 257), np.arange(1, len(acf) + 1))
            if (1 + 2 * np.cos(angles) @ acf).min() < 0:
                self.warnings.append(
                    f"At an error fraction of {self.fraction:.3g}, no stationary signal has these "
                    "banded autocorrelations (its spectrum dips below zero). The conditional "
                    "moments still exist, but correlation='ar' is safer."
                )
        elif not self._possible(self.fraction):
            low, high = 0.0, self.fraction
            for _ in range(40):
                middle = (low + high) / 2
                low, high = (middle, high) if self._possible(middle) else (low, middle)
            remedy = "Try a smaller one." if low else "Try a lower order=."
            raise ErrorFractionError(
                f"The readings rule out an error fraction of {self.fraction:.3g}: they are too "
                "strongly autocorrelated to hold that much noise. The largest that they allow "
                f"is {np.floor(1000 * low) / 1000:g}. {remedy}",
                low,
            )

    def level(
        self,
        width: int,
        *,
        series: Series | None = None,
        variance: float | None = None,
        acf: Array | None = None,
    ) -> Level:
        """The true level given a whole series: the fitted one and its estimates, unless others."""
        process, variance = self.process, variance or self.variance
        if acf is not None:
            process = self.process_at(variance, acf)
        site_variance = self._site_variance(variance)
        if series is None:
            series = self.series
        else:
            by_day = site_variance / series.sites
            process = replace(process, error_variance=by_day, observed=series.observed)
        try:
            posterior = process.posterior()
            log_cov = posterior.covariance(width)
            valid = (log_cov[0][~np.isnan(series.mean)] > -1e-12 * variance).all()
        except np.linalg.LinAlgError:
            valid = False
        if not valid:
            raise ErrorFractionError(
                f"The readings rule out an error fraction of {self.fraction:.3g} under "
                f"correlation={self.error.correlation!r}: it implies a negative variance. Try a "
                "smaller fraction, or correlation='ar'."
            )
        # Each monitor is right on average, so its log, and a mean of such logs, is low by half
        # of one monitor's variance.
        log_mean = series.mean + posterior.mean(series.residuals) + site_variance / 2
        return Level(np.exp(log_mean + log_cov[0] / 2), log_cov)

    def describe(self) -> ExposureModel:
        table, series, level = self.inputs.table, self.series, self.level(0)
        assert level.log_cov is not None
        log_variance = np.where(np.isnan(level.mean), np.nan, np.maximum(level.log_cov[0], 0))
        log_mean = np.log(level.mean) - log_variance / 2
        margin = ndtri(0.975) * np.sqrt(log_variance)
        columns = {
            "reading": table.spread(self.inputs.readings),
            "log_fitted": series.mean,
            "residual": np.where(series.observed, series.residuals, np.nan),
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
            self.regression.nobs, self.variance, self.acf.copy(), self.process.signal_acf.copy(),
            self.fraction, self.error_variance, moments,
        )  # fmt: skip
