"""One fit of the daily model, by pseudo-likelihood. Each step hands a plain value to the next:

rows -> true level -> days fitted -> exposure -> solver -> correction
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tsexposure import choices
from tsexposure.core.arrays import Array, Strata
from tsexposure.core.families import Family
from tsexposure.core.risk import Polynomial
from tsexposure.core.smoothing import tune
from tsexposure.core.solver import AliasedExposureError, Fit, Problem, Start, solve
from tsexposure.errors import DataError, TsExposureError, TsExposureWarning, attempt, plural
from tsexposure.series.correction.kinds import Calibrated, Conditional, Correction
from tsexposure.series.error.joint import ExposureFit
from tsexposure.series.error.levels import Levels
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.error.pollutant import PollutantFit
from tsexposure.series.notes import FitNotes
from tsexposure.series.setup.layout import Layout, check_variation, exact_levels
from tsexposure.series.setup.selection import Rows, Selection
from tsexposure.series.setup.settings import Settings
from tsexposure.series.terms.exposure import Exposure
from tsexposure.series.terms.term import joint_reach


@dataclass(frozen=True)
class Estimate:
    """A fit with all its working arrays. Results rebuild it rather than store it."""

    settings: Settings
    layout: Layout
    exposure_fit: ExposureFit | None
    selection: Selection
    exposure: Exposure
    fit: Fit
    correction: Correction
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
    def additive_beta(self) -> Array | TsExposureError:
        """The exposure's coefficients with every error on the additive scale, or why there are
        none."""
        assert self.exposure_fit is not None
        errors = {own.readings.name: own.additive_error for own in self.exposure_fit.pollutants}
        layout, settings = self.layout, self.settings.with_each("error", errors)

        def refit() -> Array:
            model = fit_exposure_model(layout, settings)
            return estimate(layout, settings, model, start=self.fit.as_start).correction.beta

        return attempt(refit)

    def predict(self, rows: Rows) -> Array:
        """Return expected counts in a table's date order; NaN where a day lacks what the model
        needs."""
        terms = self.exposure.terms
        levels = _true_levels(rows, joint_reach(terms), self.exposure_fit)
        selection = Selection(rows, terms, levels, None)
        kept, polynomial = selection.kept, self.exposure.polynomial
        exposure = Exposure(
            terms, levels, rows.personal, polynomial, selection.index, rows.groups[kept]
        )
        expected = np.full(len(rows.table), np.nan)
        with np.errstate(invalid="ignore", over="ignore"):
            expected[kept] = self.fit.predict(
                rows.confounders.values.rows(kept),
                exposure.risk,
                rows.offset[kept],
                selection.index.strata,
            )
        return expected


def estimate(
    layout: Layout, settings: Settings, exposure_fit: ExposureFit | None, start: Start | None = None
) -> Estimate:
    rows, terms = layout.rows, layout.exposure_terms
    levels = _true_levels(rows, joint_reach(terms), exposure_fit)
    selection = Selection(rows, terms, levels, layout.outcome.low)
    selection.require_days()
    groups = rows.groups[selection.kept]
    if layout.modifier:
        days = np.bincount(groups, minlength=len(layout.modifier.groups))
        layout.modifier.require_days(days, sum(term.places[0].size for term in terms))
    error = settings.pollutants[0].assumed
    polynomial = Polynomial(error.moments, error.expansion) if error else Polynomial()
    exposure = Exposure(terms, levels, rows.personal, polynomial, selection.index, groups)
    told = FitNotes([*rows.table.notes, *selection.notes()])
    told.on_table(layout)
    told.on_thresholds(layout, exposure)
    if settings.error_correlation and len(settings.corrections) == 1:
        told.add("error_correlation was not used, as only one pollutant has an error.")
    if exposure_fit:
        told.on_exposure_model(layout, exposure_fit, exposure, calibrated=settings.calibrated)

    problem = _problem(layout, selection.kept, exposure, Family(settings.dispersion))
    if problem.penalty or settings.negative_binomial:
        tuned = layout.tuned = layout.tuned or _tune(layout, settings)
        problem = replace(problem, family=tuned.problem.family, penalty=tuned.problem.penalty)
        start = start or tuned.as_start
    with _naming_the_exposure(exposure, rows.table.period):
        fit = solve(problem, start)
    told.on_fit(layout, fit, exposure)
    correction = Correction(fit)
    if exposure_fit:
        correction = (Calibrated if settings.calibrated else Conditional)(
            fit, exposure, exposure_fit
        )
    told.on_sites(correction, settings)
    return Estimate(
        settings=settings,
        layout=layout,
        exposure_fit=exposure_fit,
        selection=selection,
        exposure=exposure,
        fit=fit,
        correction=correction,
        names=fit.names(layout.names, [name for term in terms for name in term.names]),
        notes=[*told.notes, *map(str, told.warnings)],
        warnings=told.warnings,
    )


def fit_exposure_model(layout: Layout, settings: Settings) -> ExposureFit | None:
    """Return the model of the readings, or None if they are all taken as true."""
    if not settings.corrections:
        return None
    on_logs = any(error.scale == "log" for error in settings.corrections)
    fits = []
    for each, readings in zip(settings.pollutants, layout.rows.readings, strict=True):
        check_variation(readings.name, readings.values)
        error = each.correction
        if error is None:  # it joins the others on their scale, if it can
            scale: choices.Scale = (
                "log" if on_logs and np.nanmin(readings.values) > 0 else "additive"
            )
            error = replace(each.assumed or MonitorError(0), scale=scale, autocorrelation=0)
        fits.append(PollutantFit(readings, error, settings.missing == "impute", layout.later_days))
    return ExposureFit(fits, settings.error_correlations())


def _true_levels(rows: Rows, reach: int, exposure_fit: ExposureFit | None) -> Levels:
    if exposure_fit is None:
        return exact_levels(rows)
    return exposure_fit.levels(rows.readings, max(reach, exposure_fit.memory))


def _problem(layout: Layout, kept: Array, exposure: Exposure, family: Family) -> Problem:
    return Problem(
        layout.outcome.middle[kept],
        layout.rows.confounders.values.rows(kept),
        exposure.risk,
        layout.rows.offset[kept],
        family,
        strata=None if exposure.index.strata is None else Strata(exposure.index.strata),
        censoring=layout.outcome.censoring(kept),
        penalty=layout.penalty,
    )


def _tune(layout: Layout, settings: Settings) -> Fit:
    """Return the fit that chooses the smoothness and theta, which takes the readings as true. A
    corrected fit holds those, as choosing them again would move it by under 1%."""
    selection, levels = layout.as_read()
    selection.require_days()
    groups = layout.rows.groups[selection.kept]
    exposure = Exposure(layout.exposure_terms, levels, None, Polynomial(), selection.index, groups)
    problem = _problem(layout, selection.kept, exposure, Family(settings.dispersion))
    with _naming_the_exposure(exposure, layout.rows.table.period):
        return tune(problem, settings.smoothing, with_theta=settings.negative_binomial)


@contextmanager
def _naming_the_exposure(exposure: Exposure, period: str) -> Iterator[None]:
    try:
        yield
    except AliasedExposureError:
        terms = exposure.terms
        what = " or ".join(f"{term.pollutant!r} ({term.lag})" for term in terms)
        where = f" in a group of {terms[0].modifier!r}" if terms[0].modifier else ""
        knots, usable = "", plural(len(exposure.days), f"usable {period}")
        if any(term.functions.hinges for term in terms):
            knots = " Are there readings on each side of every knot or threshold?"
        raise DataError(
            f"On the {usable}, {what} is constant or collinear "
            f"with the other terms{where}, so its effect cannot be estimated.{knots}"
        ) from None
