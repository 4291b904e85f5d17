"""One pollutant's part of the exposure model: its regression, and the size of its error."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.core.columns import Columns
from tsexposure.errors import DataError, listing
from tsexposure.series.error import objections
from tsexposure.series.error.monitor import MonitorError, is_measured, moved_to
from tsexposure.series.error.predictors import LaterDays
from tsexposure.series.error.readings import Readings
from tsexposure.series.error.regression import MeanRegression
from tsexposure.series.error.scales import LOG, SCALES


@dataclass(frozen=True)
class Split:
    """A table's readings by calendar day, on the error's scale: their regression's mean and its
    residuals."""

    mean: Array  # NaN on days that are neither observed nor imputed
    residuals: Array  # zero where not observed
    observed: Array
    sites: Array

    @property
    def imputed(self) -> Array:
        return ~np.isnan(self.mean) & ~self.observed


class PollutantFit:
    """``site_variance`` is one monitor's error, and ``error_variance`` a day's, on average.

    Where the readings are the mean of known ``sites``, each of their units is so many of the
    column's ``units``. ``unlike_sites`` says that the column is not their series after all.
    """

    def __init__(
        self, readings: Readings, error: MonitorError, impute: bool, later: LaterDays | None
    ) -> None:
        self.readings, self.error, self.impute = readings, error, impute
        self._later = later if error.formula is None else None
        self.scale = SCALES[error.scale]
        if self.scale is LOG:
            objections.require_logs(readings, error)
        self._values = self.scale.transform(readings.values)
        self._fitted = ~np.isnan(self._values) & readings.predictors.complete
        if not self._fitted.any():
            raise DataError(
                f"No day has both a reading of {readings.name!r} and all of the exposure model's "
                f"terms ({listing(readings.predictors.missing)})."
            )
        # A fraction is a share of the variance about the same day's terms, so that it is the
        # same error at every lag and beside any other pollutant.
        self._regression = same_day = self._regress(readings.predictors.values)
        self.site_variance = error.variance or (error.fraction or 0) * same_day.variance
        self.sites = error.measured if error.corrects and error.sites is not None else None
        units = self.sites.units_of(readings.table.days, readings.values) if self.sites else 1.0
        self.units, self.unlike_sites = units or 1.0, units is None
        if error.scale == "additive" and is_measured(error):
            self.site_variance *= self.units**2
        self._design = self._with_later(readings)
        if self._later:
            self._regression = self._regress(self._design)
        self.nobs, self.variance = self._regression.nobs, self._regression.variance
        self.split = split = self.split_of(readings)
        self.error_variance = float(np.mean(self.site_variance / split.sites[split.observed]))
        self.fraction = error.fraction or self.error_variance / same_day.variance

    def _regress(self, design: Columns) -> MeanRegression:
        readings, rows = self.readings, self._fitted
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

    def split_of(self, readings: Readings) -> Split:
        table, complete = readings.table, readings.predictors.complete
        design = self._design if readings is self.readings else self._with_later(readings)
        values = self.scale.transform(readings.values)
        read = ~np.isnan(values)
        mean = np.full(len(table), np.nan)

        def predict(rows: Array, guard: bool) -> None:
            strata = _strata_of(readings, rows)
            mean[rows] = self._regression.predict(design.rows(rows), strata, guard=guard)

        if readings is self.readings:
            mean[self._fitted] = values[self._fitted] - self._regression.residuals
        else:
            predict(read & complete, guard=False)
        if self.impute:
            predict(~read & complete, guard=True)
        residuals = table.spread(values - mean)
        observed = ~np.isnan(residuals)
        sites = np.where(observed, table.spread(readings.sites), 1)
        return Split(table.spread(mean), np.where(observed, residuals, 0), observed, sites)

    def adjoint(self, by_mean: Iterable[Array]) -> tuple[Columns, Array]:
        """Return how some quantities move with each reading, as columns and their coefficients.

        ``by_mean`` says how they move with each day's regression mean, a few at a time.
        """
        readings, split, positions = self.readings, self.split, self.readings.table.positions
        imputed = split.imputed[positions]
        return self._regression.adjoint(
            ((pull[split.observed], pull[positions[imputed]]) for pull in by_mean),
            self._design.rows(imputed) if imputed.any() else None,
            _strata_of(readings, imputed),
        )

    @property
    def notes(self) -> list[str]:
        if self.scale is not LOG or not (self.readings.values <= 0).any():
            return []
        return [objections.lost_readings_note(self.readings, self.additive_words)]

    def warnings(self, *, calibrated: bool) -> list[str]:
        """Return what the readings say against this error."""
        if self.scale is not LOG or not self.error.corrects:
            return []
        readings, error, residuals, found = self.readings, self.error, self.split.residuals, []
        # Far readings inflate the error that a fraction stands for. A known variance they leave
        # alone, and the calibration then mends the rest.
        if (error.fraction or not calibrated) and len(self._dominant):
            found.append(
                objections.dominance_warning(
                    readings, self.additive_words, residuals, self._dominant
                )
            )
        if calibrated and (doubt := objections.against_calibration(readings, self.additive_words)):
            found.append(doubt)
        return found

    @cached_property
    def additive_error(self) -> MonitorError:
        """The same error on the additive scale. A variance that was given keeps its share of the
        readings' own. To take it as in proportion to the level would overstate real sites' error by
        up to three times."""
        error, changes = self.error, moved_to(self.error, "additive")
        if error.variance and self.scale is LOG and not is_measured(error):
            other = PollutantFit(self.readings, replace(error, scale="additive"), False, None)
            changes["variance"] = error.variance * self.fraction / other.fraction
        return replace(error, **changes)

    @property
    def additive_words(self) -> str:
        return objections.additive_words(self.readings, self.error, self.additive_error)

    @cached_property
    def _dominant(self) -> Array:
        return objections.dominant_days(self.split.residuals, self.split.observed)

    def remedy(self, *, too_weak: bool) -> objections.Doubt:
        """Return the advice for a correction that fails its check, and may be ``too_weak`` to be
        calibrated."""
        dominated = len(self._dominant) > 0
        return objections.remedy(
            self.readings, self.error, self.additive_words, dominated=dominated, too_weak=too_weak
        )


def _strata_of(readings: Readings, rows: Array) -> Array | None:
    return None if readings.strata is None else readings.strata[rows]
