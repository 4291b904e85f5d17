"""One fit of the daily model, by pseudo-likelihood: the exposure model first, then the counts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tsexposure.core.arrays import Array, Strata
from tsexposure.core.results import fit_notes
from tsexposure.core.solver import AliasedExposureError, Fit, Problem, solve
from tsexposure.errors import AccuracyWarning, DataError, TsExposureWarning, plural
from tsexposure.series.exposure import Exposure
from tsexposure.series.exposure_model import ExposureFit, Level
from tsexposure.series.inputs import Inputs, Layout, Settings
from tsexposure.series.nuisance import nuisance_meat
from tsexposure.series.selection import Selection


@dataclass(frozen=True)
class Estimate:
    """A fit with all its working arrays. Results rebuild it rather than store it."""

    inputs: Inputs
    fit: Fit
    names: list[str]
    selection: Selection
    days: Array  # calendar positions of the fitted rows
    exposure: Exposure
    exposure_fit: ExposureFit | None
    nuisance_cov: Array | None
    notes: list[str]
    warnings: list[TsExposureWarning]


def exposure_on(inputs: Inputs, settings: Settings, exposure_fit: ExposureFit | None) -> Exposure:
    """The exposure on the fitted table, or on a new one."""
    if exposure_fit is None:
        level = Level(inputs.table.spread(inputs.readings))
    else:
        series = None if inputs is exposure_fit.inputs else exposure_fit.split(inputs)
        level = exposure_fit.level(len(settings.lag.lags) - 1, series=series)
    return Exposure(level, inputs.personal, settings)


def estimate(layout: Layout, settings: Settings) -> Estimate:
    inputs, name = layout.inputs, settings.exposure
    _check_variation(inputs.readings, name)
    exposure_fit = None
    if settings.correction:
        exposure_fit = ExposureFit(inputs, settings.correction, name, settings.missing == "impute")
    exposure = exposure_on(inputs, settings, exposure_fit)
    selection = Selection(inputs, exposure, settings, layout.counts)
    selection.require_days()
    rows = slice(None) if selection.kept.all() else np.flatnonzero(selection.kept)
    days = inputs.table.positions[rows]

    # Strata bring their own intercepts.
    skip = int(inputs.strata is not None and layout.design.names[:1] == ["Intercept"])
    problem = Problem(
        layout.counts[rows],
        inputs.confounders.values.rows(rows).select(np.arange(skip, len(layout.design.names))),
        exposure.risk(days),
        inputs.offset[rows],
        strata=None if inputs.strata is None else Strata(inputs.strata[rows]),
    )
    try:
        fit = solve(problem)
    except AliasedExposureError:
        raise DataError(
            f"On the {plural(len(days), 'usable day')}, {name!r} ({settings.lag}) is constant or "
            "collinear with the other terms, so its effect cannot be estimated."
        ) from None

    names = [*layout.design.names[skip:], *settings.lag.names(name)]
    notes = [
        *inputs.table.notes,
        *selection.notes(),
        *fit_notes(fit, layout.design.terms[skip:], names, "day"),
    ]
    warnings: list[TsExposureWarning] = []
    if inaccuracy := exposure.inaccuracy(problem.risk, days, fit.beta):
        warnings.append(AccuracyWarning(inaccuracy))
    nuisance_cov = None
    if exposure_fit:
        nuisance_cov = (
            fit.bread().T @ nuisance_meat(fit, days, exposure, exposure_fit, settings) @ fit.bread()
        )
        notes += exposure_fit.notes
        warnings += map(TsExposureWarning, exposure_fit.warnings)
        imputed = ~exposure_fit.series.observed[days[:, None] - exposure.lags].all(axis=1)
        if imputed.any():
            notes.append(f"{name} was imputed for {plural(int(imputed.sum()), 'day')} in the fit.")
    notes += map(str, warnings)
    kept_names = fit.names(names, settings.lag.names(name))
    return Estimate(
        inputs,
        fit,
        kept_names,
        selection,
        days,
        exposure,
        exposure_fit,
        nuisance_cov,
        notes,
        warnings,
    )


def _check_variation(readings: Array, name: str) -> None:
    known = readings[~np.isnan(readings)]
    if not len(known):
        raise DataError(f"Column {name!r} has no readings.")
    if known.min() == known.max():
        raise DataError(
            f"The exposure {name!r} is constant ({known[0]:g}), so its effect cannot be estimated."
        )
