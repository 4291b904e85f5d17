"""All that a result keeps of a fit, once the working arrays are gone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.core.covariance import Covariance
from tsexposure.core.effects import interquartile_range
from tsexposure.series.estimation import Estimate


@dataclass(frozen=True)
class Record:
    names: list[str]
    params: Array
    exposure_cov: Array
    cov: Array | None  # of all the parameters; it waits until someone asks for it
    cov_type: str
    cov_lags: int | None
    notes: list[str]
    warnings: list[str]
    error_fraction: float
    se_nuisance: float
    scale: float
    df_resid: int
    iqr: float
    dated: bool
    rows: Array  # positions in the user's table, in date order
    days: Array
    counts: Array
    fitted: Array
    as_format_1: bool  # the working arrays must be rebuilt as that format's release made them


def make_record(solved: Estimate, covariance: Covariance, table_notes: list[str]) -> Record:
    fit, table, kept = solved.fit, solved.rows.table, solved.selection.kept
    term = solved.exposure.term
    cov, se_nuisance = covariance.of_exposure, 0.0
    if solved.nuisance:
        added = solved.nuisance.matrix(fit.exposure_block)
        cov, se_nuisance = cov + added, np.sqrt(abs(term.contrast() @ added @ term.contrast()))
    used = np.zeros(table.span, dtype=bool)
    used[term.sources(solved.days)] = True
    return Record(
        names=solved.names,
        params=fit.params,
        exposure_cov=cov,
        cov=None,
        cov_type=covariance.kind,
        cov_lags=covariance.lags,
        notes=[*table_notes, *solved.notes, *covariance.notes],
        warnings=[str(warning) for warning in solved.warnings],
        error_fraction=float(solved.exposure_fit.fraction if solved.exposure_fit else 0),
        se_nuisance=float(se_nuisance),
        scale=fit.scale,
        df_resid=fit.df_resid,
        iqr=interquartile_range(table.spread(solved.rows.readings.values)[used]),
        dated=table.dated,
        rows=table.order[kept],
        days=table.days[kept],
        counts=fit.problem.counts,
        fitted=fit.fitted,
        as_format_1=solved.layout.as_format_1,
    )


def whole_covariance(solved: Estimate, covariance: Covariance) -> Array:
    cov = covariance.matrix()
    return cov + solved.nuisance.matrix() if solved.nuisance else cov
