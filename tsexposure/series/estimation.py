"""One fit of the daily model, by pseudo-likelihood. Each step hands a plain value to the next:

rows -> true level -> days fitted -> exposure -> solver
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tsexposure.core.arrays import Array, Strata
from tsexposure.core.results import fit_notes
from tsexposure.core.risk import Polynomial
from tsexposure.core.solver import AliasedExposureError, Fit, Problem, solve
from tsexposure.errors import AccuracyWarning, DataError, TsExposureWarning, listing, plural
from tsexposure.series.error.exposure_model import ExposureFit
from tsexposure.series.error.levels import ExactLevel, UncertainLevel
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.error.readings import Readings
from tsexposure.series.nuisance import Nuisance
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
    rows, term, error = layout.rows, settings.term, settings.error
    _check_variation(rows.readings)
    exposure_fit = None
    if settings.correction:
        later = layout.later_days if settings.correction.formula is None else None
        impute = settings.missing == "impute"
        exposure_fit = ExposureFit(rows.readings, settings.correction, impute, later)
    level = _true_level(rows.readings, term, exposure_fit)
    selection = Selection(rows, term, level, layout.counts)
    selection.require_days()
    polynomial = Polynomial(error.moments, error.expansion) if error else Polynomial()
    exposure = Exposure(term, level, rows.personal, polynomial, selection.days)
    fit = _solve(rows, layout.counts, selection.kept, exposure)

    notes = [
        *rows.table.notes,
        *selection.notes(),
        *fit_notes(fit, layout.terms, layout.names, "day"),
    ]
    warnings: list[TsExposureWarning] = []
    if inaccuracy := exposure.inaccuracy(fit.beta):
        warnings.append(AccuracyWarning(inaccuracy))
    if exposure_fit and error:
        notes += _count_term_notes(layout, error)
        notes += exposure_fit.notes + _imputation_notes(exposure_fit, exposure)
        warnings += map(TsExposureWarning, exposure_fit.warnings)
    return Estimate(
        layout=layout,
        exposure_fit=exposure_fit,
        level=level,
        selection=selection,
        exposure=exposure,
        fit=fit,
        nuisance=Nuisance(fit, exposure, exposure_fit) if exposure_fit else None,
        names=fit.names(layout.names, term.names),
        notes=[*notes, *map(str, warnings)],
        warnings=warnings,
    )


def _count_term_notes(layout: Layout, error: MonitorError) -> list[str]:
    if not layout.count_terms or error.formula is not None:
        return []
    return [
        f"Left out of the exposure model, as made from the counts: {listing(layout.count_terms)}."
    ]


def _true_level(
    readings: Readings, term: ExposureTerm, exposure_fit: ExposureFit | None
) -> ExactLevel | UncertainLevel:
    if exposure_fit is None:
        return ExactLevel(readings.table.spread(readings.values))
    return exposure_fit.level(readings, term.reach)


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


def _imputation_notes(exposure_fit: ExposureFit, exposure: Exposure) -> list[str]:
    read = exposure_fit.split.observed[exposure.term.sources(exposure.days)]
    imputed = int(np.sum(~read.all(axis=1)))
    if not imputed:
        return []
    return [f"{exposure.term.pollutant} was imputed for {plural(imputed, 'day')} in the fit."]


def _check_variation(readings: Readings) -> None:
    known = readings.values[~np.isnan(readings.values)]
    if not len(known):
        raise DataError(f"Column {readings.name!r} has no readings.")
    if known.min() == known.max():
        raise DataError(
            f"The exposure {readings.name!r} is constant ({known[0]:g}), so its effect cannot be "
            "estimated."
        )
