"""One fit of the daily model, by pseudo-likelihood. Each step hands a plain value to the next:

rows -> true level -> days fitted -> exposure -> solver -> calibration
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tsexposure.core.arrays import Array, Strata
from tsexposure.core.risk import Polynomial
from tsexposure.core.solver import AliasedExposureError, Fit, Problem, solve
from tsexposure.errors import DataError, TsExposureWarning, plural
from tsexposure.series import recovery
from tsexposure.series.calibration import Calibration
from tsexposure.series.error.exposure_model import ExposureFit
from tsexposure.series.error.levels import ExactLevel, UncertainLevel
from tsexposure.series.error.readings import Readings
from tsexposure.series.nuisance import Nuisance
from tsexposure.series.recovery import Recovery
from tsexposure.series.remarks import Remarks
from tsexposure.series.rows import Layout, Rows
from tsexposure.series.selection import Selection
from tsexposure.series.settings import Settings
from tsexposure.series.terms.exposure import Exposure
from tsexposure.series.terms.term import ExposureTerm


@dataclass(frozen=True)
class Estimate:
    """A fit with all its working arrays. Results rebuild it rather than store it."""

    layout: Layout
    exposure_fit: ExposureFit | None
    level: ExactLevel | UncertainLevel
    selection: Selection
    exposure: Exposure
    fit: Fit
    nuisance: Nuisance | None
    calibration: Calibration | None  # where it is applied
    recovery: Recovery | None
    names: list[str]
    notes: list[str]
    warnings: list[TsExposureWarning]

    @property
    def rows(self) -> Rows:
        return self.layout.rows

    @property
    def days(self) -> Array:
        """The fitted rows' positions on the calendar."""
        return self.exposure.days

    @cached_property
    def beta(self) -> Array:
        """The exposure's coefficients. The solver's own belong to the uncalibrated columns."""
        if self.calibration is None:
            return self.fit.beta
        return np.linalg.solve(self.calibration.matrix, self.fit.beta)

    def predict(self, rows: Rows) -> Array:
        """Expected counts in a table's date order; NaN where a day lacks what the model needs."""
        term = self.exposure.term
        level = _true_level(rows.readings, term, self.exposure_fit)
        selection = Selection(rows, term, level, None)
        kept = selection.kept
        exposure = replace(
            self.exposure, ambient=level, personal=rows.personal, days=selection.days
        )
        expected = np.full(len(rows.table), np.nan)
        with np.errstate(invalid="ignore", over="ignore"):
            expected[kept] = self.fit.predict(
                rows.confounders.values.rows(kept),
                exposure.risk,
                rows.offset[kept],
                None if rows.strata is None else rows.strata[kept],
            )
        return expected


def estimate(layout: Layout, settings: Settings) -> Estimate:
    rows, term, error = layout.rows, settings.term, settings.correction
    _check_variation(rows.readings)
    exposure_fit = None
    if error:
        later = layout.later_days if error.formula is None else None
        exposure_fit = ExposureFit(rows.readings, error, settings.missing == "impute", later)
    level = _true_level(rows.readings, term, exposure_fit)
    selection = Selection(rows, term, level, layout.counts)
    selection.require_days()
    given = settings.error
    polynomial = Polynomial(given.moments, given.expansion) if given else Polynomial()
    exposure = Exposure(term, level, rows.personal, polynomial, selection.days)
    remarks = Remarks([*rows.table.notes, *selection.notes()])
    if exposure_fit and error:
        remarks.on_exposure_model(layout, error, exposure_fit, exposure)

    fit = _solve(rows, layout.counts, selection.kept, exposure)
    remarks.on_fit(layout, fit, exposure)
    calibration = recovered = None
    if exposure_fit and isinstance(level, UncertainLevel):
        if settings.calibrated:
            calibration = Calibration(fit, exposure, level)
            recovery.require_strength(calibration, level)
        recovered = recovery.check(fit, exposure, level, calibration)
        if not calibration:
            remarks.add(recovered.finding(exposure_fit), warn=recovered.serious)
    return Estimate(
        layout=layout,
        exposure_fit=exposure_fit,
        level=level,
        selection=selection,
        exposure=exposure,
        fit=fit,
        nuisance=Nuisance(fit, exposure, exposure_fit) if exposure_fit else None,
        calibration=calibration,
        recovery=recovered,
        names=fit.names(layout.names, term.names),
        notes=[*remarks.notes, *map(str, remarks.warnings)],
        warnings=remarks.warnings,
    )


def _true_level(
    readings: Readings, term: ExposureTerm, exposure_fit: ExposureFit | None
) -> ExactLevel | UncertainLevel:
    if exposure_fit is None:
        return ExactLevel(readings.table.spread(readings.values))
    return exposure_fit.level(readings, max(term.reach, exposure_fit.memory))


def _solve(rows: Rows, counts: Array, kept: Array, exposure: Exposure) -> Fit:
    problem = Problem(
        counts[kept],
        rows.confounders.values.rows(kept),
        exposure.risk,
        rows.offset[kept],
        strata=None if rows.strata is None else Strata(rows.strata[kept]),
    )
    try:
        return solve(problem)
    except AliasedExposureError:
        term = exposure.term
        raise DataError(
            f"On the {plural(len(exposure.days), 'usable day')}, {term.pollutant!r} ({term.lag}) "
            "is constant or collinear with the other terms, so its effect cannot be estimated."
        ) from None


def _check_variation(readings: Readings) -> None:
    known = readings.values[~np.isnan(readings.values)]
    if not len(known):
        raise DataError(f"Column {readings.name!r} has no readings.")
    if known.min() == known.max():
        raise DataError(
            f"The exposure {readings.name!r} is constant ({known[0]:g}), so its effect cannot be "
            "estimated."
        )
