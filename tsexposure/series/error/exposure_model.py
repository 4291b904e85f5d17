"""The exposure model: from readings to the true level's distribution on each day."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtri

from tsexposure.core.arrays import Array
from tsexposure.core.columns import Columns
from tsexposure.core.lagged import lagged_gram
from tsexposure.errors import DataError, ErrorFractionError, listing
from tsexposure.series.error import cautions
from tsexposure.series.error import process as processes
from tsexposure.series.error.later import LaterDays
from tsexposure.series.error.levels import UncertainLevel
from tsexposure.series.error.monitor import MonitorError, ruled_out
from tsexposure.series.error.posterior import Process
from tsexposure.series.error.readings import Readings
from tsexposure.series.error.regression import MeanRegression
from tsexposure.series.error.scales import LOG, SCALES

_FAINT = 1e-3
_LONGEST_MEMORY = 60  # days


@dataclass(frozen=True)
class Split:
    """A table's readings by calendar day, on the error's scale: their regression's mean and its
    residuals."""

    mean: Array  # NaN on days that are neither observed nor imputed
    residuals: Array  # zero where not observed
    observed: Array
    sites: Array


@dataclass(frozen=True, eq=False)
class ExposureModel:
    """The fitted model for the readings, on the error's ``scale``.

    Attributes
    ----------
    residual_variance, residual_acf
        Of the readings about their regression; lags 1 to ``order``. NaN marks a lag with
        too few pairs.
    signal_acf
        The same autocorrelations, with the error's dilution undone.
    error_fraction, error_variance
        The error's share of the variance about the same day's terms, and its own variance,
        averaged over days.
    moments
        By day: the ``reading``; the regression's ``log_fitted`` value and ``residual``; and,
        given the whole series, the true level's ``log_mean``, ``log_variance``, ``mean``,
        ``sd`` and 95% band from ``lower`` to ``upper``. The additive scale has ``fitted`` in
        place of the three logs.
    """

    nobs: int
    residual_variance: float
    residual_acf: Array
    signal_acf: Array
    error_fraction: float
    error_variance: float
    moments: pd.DataFrame
    scale: str = "log"


class ExposureFit:
    """Estimates the model's parameters tau = (alpha, s2, c_1..c_q), and conditions on a series."""

    def __init__(
        self, readings: Readings, error: MonitorError, impute: bool, later: LaterDays | None
    ) -> None:
        self._readings, self._error, self._impute, self._later = readings, error, impute, later
        self.scale = SCALES[error.scale]
        self.notes = cautions.check_signs(readings) if self.scale is LOG else []
        self._values = self.scale.transform(readings.values)
        self._fitted = ~np.isnan(self._values) & readings.predictors.complete
        if not self._fitted.any():
            raise DataError(
                f"No day has both a reading of {readings.name!r} and all of the exposure model's "
                f"terms ({listing(readings.predictors.missing)})."
            )
        # A fraction is a share of the variance about the same day's terms, so that it is the
        # same error at every lag.
        self._regression = same_day = self._regress(readings.predictors.values)
        self._site_variance = error.variance or (error.fraction or 0) * same_day.variance
        self._design = self._with_later(readings)
        if later:
            self._regression = self._regress(self._design)
        self.split = self._split(readings)
        self.variance = self._regression.variance
        self.error_variance = float(
            np.mean(self._site_variance / self.split.sites[self.split.observed])
        )
        self.fraction = error.fraction or self.error_variance / same_day.variance
        self.acf = processes.autocorrelations(
            self.split.residuals, self.split.observed, error.order
        )
        self.notes += processes.lacking_lags(self.acf)
        self.warnings = self._check_size()
        self._process = self._process_at(self._site_variance, self.variance, self.acf)
        # Such readings inflate the error that a fraction stands for. A known variance they leave
        # alone, and the calibration then mends the rest.
        self._dominated = False
        if self.scale is LOG and (error.fraction or not error.calibrate):
            residuals = self.split.residuals
            if len(far := cautions.dominant_days(residuals, self.split.observed)):
                self._dominated = True
                self.warnings.append(cautions.dominance_warning(readings, error, residuals, far))
        if (
            self.scale is LOG
            and error.calibrate
            and (doubt := cautions.against_calibration(readings, error))
        ):
            self.warnings.append(doubt)

    def remedy(self, *, too_weak: bool) -> str:
        """For a correction that fails its check, and may be ``too_weak`` to be calibrated."""
        return cautions.remedy(
            self._readings, self._error, dominated=self._dominated, too_weak=too_weak
        )

    def _regress(self, design: Columns) -> MeanRegression:
        readings, rows = self._readings, self._fitted
        return MeanRegression(
            design.rows(rows),
            self._values[rows],
            _strata_of(readings, rows),
            essential=readings.predictors.values.width,
        )

    def _with_later(self, readings: Readings) -> Columns:
        if self._later is None:
            return readings.predictors.values
        later = self._later.columns(readings.table, readings.confounders)
        return Columns.join([readings.predictors.values, later])

    def _split(self, readings: Readings) -> Split:
        table, complete = readings.table, readings.predictors.complete
        design = self._design if readings is self._readings else self._with_later(readings)
        values = self.scale.transform(readings.values)
        read = ~np.isnan(values)
        mean = np.full(len(table), np.nan)

        def predict(rows: Array, guard: bool) -> None:
            strata = _strata_of(readings, rows)
            mean[rows] = self._regression.predict(design.rows(rows), strata, guard=guard)

        if readings is self._readings:
            mean[self._fitted] = values[self._fitted] - self._regression.residuals
        else:
            predict(read & complete, guard=False)
        if self._impute:
            predict(~read & complete, guard=True)
        residuals = table.spread(values - mean)
        observed = ~np.isnan(residuals)
        sites = np.where(observed, table.spread(readings.sites), 1)
        return Split(table.spread(mean), np.where(observed, residuals, 0), observed, sites)

    def _process_at(self, site_variance: float, variance: float, acf: Array) -> Process:
        """The process that one monitor's error, s2 and c imply."""
        by_day = site_variance / self.split.sites
        share = float(by_day[self.split.observed].mean()) / variance
        return Process(
            signal_variance=variance * (1 - share),
            signal_acf=processes.signal_acf(acf, share, self._error),
            correlation=self._error.correlation,
            error_variance=by_day,
            error_autocorrelation=self._error.autocorrelation,
            observed=self.split.observed,
        )

    def _check_size(self) -> list[str]:
        """Refuse an error that leaves no possible signal; or warn, where a fit can go on."""
        error, share = self._error, self.error_variance / self.variance
        if share >= 1:
            raise self._refusal(
                f"its variance ({self.error_variance:.4g}) is not below that of the "
                f"{self.scale.readings} about their regression ({self.variance:.4g}), so no signal "
                "is left"
            )
        if processes.has_signal(self.acf, share, error):
            return []
        if error.correlation == "ar":
            raise self._refusal("they are too strongly autocorrelated to hold that much noise")
        return [
            f"At an error fraction of {self.fraction:.3g}, no stationary signal has these banded "
            "autocorrelations (its spectrum dips below zero). The conditional moments still "
            "exist, but correlation='ar' is safer."
        ]

    def _allows(self, multiple: float) -> bool:
        """Whether the readings can hold this multiple of the assumed error."""
        share = multiple * self.error_variance / self.variance
        if share >= 1:
            return False
        if self._error.correlation == "ar":
            return processes.has_signal(self.acf, share, self._error)
        process = self._process_at(multiple * self._site_variance, self.variance, self.acf)
        return self._covariance(self.split, process, 0) is not None

    def _refusal(self, reason: str) -> ErrorFractionError:
        multiple = processes.largest_multiple(self._allows)
        return ruled_out(self._error, self.fraction, multiple, reason)

    def level(self, readings: Readings, reach: int) -> UncertainLevel:
        """The true level given a whole series, with covariances up to ``reach`` days apart."""
        split, process = self.split, self._process
        if readings is not self._readings:
            split = self._split(readings)
            by_day = self._site_variance / split.sites
            process = replace(process, error_variance=by_day, observed=split.observed)
        return self._condition(split, process, self._site_variance, reach)

    @cached_property
    def memory(self) -> int:
        """Over how many days one reading's error bears on the levels around it."""
        observed = self.split.observed
        day = np.flatnonzero(observed)[observed.sum() // 2]
        error_acf = np.append(self._process.error_acf, 0)
        distances = np.minimum(np.abs(np.arange(len(observed)) - day), len(error_acf) - 1)
        response = np.abs(self._process.posterior.mean(error_acf[distances] * observed))
        felt = np.flatnonzero(response >= _FAINT * response[day])
        return int(min(np.abs(felt - day).max(), _LONGEST_MEMORY))

    def moved_level(self, index: int, step: float, reach: int) -> UncertainLevel:
        """The fitted series' level, had one of log s2 and the estimated c been ``step`` larger."""
        site_variance, variance, acf = self._site_variance, self.variance, self.acf.copy()
        if index:
            acf[np.flatnonzero(~np.isnan(acf))[index - 1]] += step
        else:
            variance *= 1 + step
            if self._error.fraction:
                site_variance *= 1 + step
        process = self._process_at(site_variance, variance, acf)
        return self._condition(self.split, process, site_variance, reach)

    def _covariance(self, split: Split, process: Process, reach: int) -> Array | None:
        """The posterior's band; None if the process is impossible."""
        try:
            cov = process.posterior.covariance(reach)
        except np.linalg.LinAlgError:
            return None
        return cov if (cov[0][~np.isnan(split.mean)] > -1e-12 * self.variance).all() else None

    def _condition(
        self, split: Split, process: Process, site_variance: float, reach: int
    ) -> UncertainLevel:
        cov = self._covariance(split, process, reach)
        if cov is None:
            correlation = self._error.correlation
            raise self._refusal(f"under correlation={correlation!r} it implies a negative variance")
        # Each monitor is right on average, so its log, and a mean of such logs, is low by half
        # of one monitor's variance.
        mean = split.mean + self.scale.shortfall(site_variance)
        return UncertainLevel(
            self.scale,
            centre=mean + process.posterior.mean(split.residuals),
            cov=cov,
            reading=np.where(split.observed, mean + split.residuals, np.nan),
            noise=process.error_variance,
        )

    @cached_property
    def parameter_covariance(self) -> Array:
        """Of log s2 and the estimated c, in the order that ``moved_level`` counts them."""
        lags = np.flatnonzero(~np.isnan(self.acf)) + 1
        return processes.parameter_covariance(self._process, lags)

    @property
    def error_uncertainty(self) -> float:
        """The variance of the log of the error's variance, which a fraction takes from s2."""
        return float(self.parameter_covariance[0, 0]) if self._error.fraction else 0

    def mean_covariance(self, pulls: Iterable[Array]) -> Array:
        """The covariance that estimating the regression gives to some quantities.

        ``pulls`` says how each moves with each day's conditional mean, a few columns at a time.
        """
        readings, process, split = self._readings, self._process, self.split
        positions = readings.table.positions
        imputed = (~np.isnan(split.mean) & ~split.observed)[positions]
        read_days, imputed_days = positions[self._fitted], positions[imputed]
        # The conditional mean is m + G (reading - m), which gives the pull of each day's m...
        by_mean = (pull - process.posterior.adjoint(pull) for pull in pulls)
        # ...and so of each reading's residual...
        columns, coefficients = self._regression.adjoint(
            ((pull[read_days], pull[imputed_days]) for pull in by_mean),
            self._design.rows(imputed),
            _strata_of(readings, imputed),
        )
        # ...which is signal plus error. The error's size changes with the sites reporting.
        error_sd = np.sqrt(process.error_variance[read_days])
        signal = lagged_gram(columns, read_days, process.signal_autocovariance, None, coefficients)
        return signal + lagged_gram(columns, read_days, process.error_acf, error_sd, coefficients)

    def describe(self) -> ExposureModel:
        table, split, level = self._readings.table, self.split, self.level(self._readings, 0)
        variance = np.where(np.isnan(level.mean), np.nan, np.maximum(level.cov[0], 0))
        margin = ndtri(0.975) * np.sqrt(variance)
        columns = {
            "reading": table.spread(self._readings.values),
            "log_fitted" if self.scale is LOG else "fitted": split.mean,
            "residual": np.where(split.observed, split.residuals, np.nan),
        }
        if self.scale is LOG:
            columns |= {"log_mean": level.centre, "log_variance": variance}
        columns |= {
            "mean": level.mean,
            "sd": self.scale.slope(level.mean) * np.sqrt(self.scale.relative_covariance(variance)),
            "lower": self.scale.restore(level.centre - margin),
            "upper": self.scale.restore(level.centre + margin),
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
            scale=self.scale.name,
        )


def _strata_of(readings: Readings, rows: Array) -> Array | None:
    return None if readings.strata is None else readings.strata[rows]
