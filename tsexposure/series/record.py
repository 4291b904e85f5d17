"""All that a result keeps of a fit, once the working arrays are gone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.core.covariance import Covariance
from tsexposure.io.cells.dates import day_label
from tsexposure.series.checks.against_glm import unlike_glm_note
from tsexposure.series.effects.fitted import Fitted
from tsexposure.series.effects.response import Spread
from tsexposure.series.estimation import Estimate
from tsexposure.series.notes import many_columns_note
from tsexposure.series.other_scale import completed_doubt
from tsexposure.series.setup.settings import Request


@dataclass(frozen=True, eq=False)
class Record(Fitted):
    names: list[str]
    params: Array
    cov: Array | None  # of all the parameters; it waits until someone asks for it
    nuisance_cov: Array  # the correction's own term in the exposure's
    scale: float
    df_resid: int
    dated: bool
    rows: Array  # positions in the user's table, in date order
    days: Array
    counts: Array
    fitted: Array


def make_record(
    request: Request, solved: Estimate, covariance: Covariance, table_notes: list[str]
) -> Record:
    fit, layout, table, kept = solved.fit, solved.layout, solved.rows.table, solved.selection.kept
    terms, model, correction = solved.exposure.terms, solved.exposure_fit, solved.correction
    exposure_cov, added = correction.covariance(covariance, fit.exposure_block)
    fractions = [float(each.fraction) for each in model.pollutants] if model else [0.0] * len(terms)
    days, used = table.days[kept], {layout.terms[index] for index in fit.basis.kept}
    spreads = [_spreads(solved, index) for index in range(len(terms))]
    doubt = completed_doubt(solved, spreads)
    doubts = [doubt] if doubt else []
    return Record(
        request=request,
        terms=terms,
        spreads=spreads,
        beta=correction.beta,
        exposure_cov=exposure_cov,
        over_sites=correction.over_sites,
        cov_lags=covariance.lags,
        correction=correction.label,
        error_fractions=dict(zip(request.settings.names, fractions, strict=True)),
        signal_lags=len(model.process.signal_cov) - 1 if model else None,
        nobs=len(days),
        period=table.period,
        dates=(day_label(days[0], table.dated), day_label(days[-1], table.dated)),
        suppressed=fit.problem.censoring is not None,
        unused_terms=[term for term in dict.fromkeys(layout.terms) if term not in used],
        notes=[
            *table_notes,
            *solved.notes,
            *(each.text for each in doubts),
            *covariance.notes,
            *unlike_glm_note(solved, covariance),
            *many_columns_note(fit, covariance.kind, table.period),
        ],
        warnings=[*map(str, solved.warnings), *(each.text for each in doubts if each.serious)],
        names=solved.names,
        params=np.concatenate([fit.gamma, correction.beta]),
        cov=None,
        nuisance_cov=added,
        scale=fit.scale,
        df_resid=fit.df_resid,
        dated=table.dated,
        rows=table.order[kept],
        days=days,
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
