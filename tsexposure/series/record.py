"""All that a result keeps of a fit, once the working arrays are gone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tsexposure import choices
from tsexposure.core.arrays import Array
from tsexposure.core.covariance import Covariance
from tsexposure.series.checks.gap import gap_note
from tsexposure.series.effects.response import Spread
from tsexposure.series.estimation import Estimate
from tsexposure.series.notes import many_columns_note
from tsexposure.series.terms.term import ExposureTerm


@dataclass(frozen=True)
class Record:
    names: list[str]
    params: Array
    terms: tuple[ExposureTerm, ...]
    exposure_cov: Array
    cov: Array | None  # of all the parameters; it waits until someone asks for it
    cov_type: choices.CovType
    cov_lags: int | None
    asked_lags: int | None  # the ``lags`` that the fit was given
    notes: list[str]
    warnings: list[str]
    correction: str  # its label
    error_fractions: list[float]  # by pollutant, as are the spreads
    nuisance_cov: Array  # the correction's own term in the exposure's
    scale: float
    df_resid: int
    spreads: list[list[Spread]]  # and within each, by group
    dated: bool
    rows: Array  # positions in the user's table, in date order
    days: Array
    counts: Array
    fitted: Array


def make_record(solved: Estimate, covariance: Covariance, table_notes: list[str]) -> Record:
    fit, table, kept = solved.fit, solved.rows.table, solved.selection.kept
    terms, model = solved.exposure.terms, solved.exposure_fit
    exposure_cov, added = solved.correction.covariance(covariance, fit.exposure_block)
    fractions = [float(each.fraction) for each in model.pollutants] if model else [0.0] * len(terms)
    return Record(
        names=solved.names,
        params=np.concatenate([fit.gamma, solved.correction.beta]),
        terms=terms,
        exposure_cov=exposure_cov,
        cov=None,
        cov_type=covariance.kind,
        cov_lags=covariance.lags,
        asked_lags=covariance.asked_lags,
        notes=[
            *table_notes,
            *solved.notes,
            *covariance.notes,
            *gap_note(solved, covariance),
            *many_columns_note(fit, covariance.kind, table.period),
        ],
        warnings=[str(warning) for warning in solved.warnings],
        correction=solved.correction.label,
        error_fractions=fractions,
        nuisance_cov=added,
        scale=fit.scale,
        df_resid=fit.df_resid,
        spreads=[_spreads(solved, index) for index in range(len(terms))],
        dated=table.dated,
        rows=table.order[kept],
        days=table.days[kept],
        counts=fit.problem.counts,
        fitted=fit.fitted,
    )


def _spreads(solved: Estimate, index: int) -> list[Spread]:
    """Return each group's spread. They share their quantiles, so that their effects compare."""
    term, table = solved.exposure.terms[index], solved.rows.table
    by_day = table.spread(solved.rows.readings[index].values)

    def on(rows: Array | slice) -> Array:
        used = np.zeros(table.span, dtype=bool)
        used[solved.exposure.sums.sources[index][rows]] = True
        return by_day[used & ~np.isnan(by_day)]

    whole = Spread.of(on(slice(None)))
    if term.modifier is None:
        return [whole]
    groups = (on(rows) for rows in solved.exposure.sums.members)
    return [
        whole._replace(low=float(own.min()), high=float(own.max())) if len(own) else whole
        for own in groups
    ]
