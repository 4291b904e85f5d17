"""All that a result keeps of a fit, once the working arrays are gone."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tsexposure.core.arrays import Array, Strata
from tsexposure.core.clusters import ClusterSums, information_by
from tsexposure.core.covariance import ClusterCovariance, Covariance
from tsexposure.core.covariance import covariance as covariance_of
from tsexposure.errors import OptionError
from tsexposure.io.cells.dates import day_label
from tsexposure.series.checks.against_glm import unlike_glm_note
from tsexposure.series.clustering import MONTH, WEEK, Calendar, Clustering, week_stretch
from tsexposure.series.effects.fitted import Fitted, Spikes
from tsexposure.series.effects.freedom import Freedom
from tsexposure.series.effects.response import Spread, main_contrasts
from tsexposure.series.estimation import Estimate
from tsexposure.series.notes import many_columns_note
from tsexposure.series.other_scale import completed_doubt
from tsexposure.series.setup.settings import Request
from tsexposure.series.smooths import checked_smooths, theta_notes
from tsexposure.series.terms.term import places


class ByRow(NamedTuple):
    """The rows that were fitted, in date order within each series."""

    rows: Array  # positions in the user's table
    days: Array
    counts: Array
    fitted: Array


@dataclass(frozen=True, eq=False)
class Record(Fitted):
    names: list[str]
    params: Array
    cov: Array | None  # of all the parameters; it waits until someone asks for it
    nuisance_cov: Array  # the correction's own term in the exposure's
    df_resid: float
    dated: bool
    by_row: ByRow | None  # which a stacked fit does not keep


def make_record(
    request: Request, solved: Estimate, table_notes: list[str]
) -> tuple[Record, Covariance]:
    """Return the record, and the covariance from which the rest of its matrix follows."""
    spreads = [_spreads(solved, index) for index in range(len(solved.exposure.terms))]
    covariance = _covariance(request, solved, spreads)
    shares, of_clusters = None, list[str]()
    if isinstance(covariance, ClusterCovariance) and covariance.shares:
        shares = covariance.shares.of(np.linalg.inv(solved.correction.matrix))
        of_clusters += covariance.warnings
    fit, layout, table, kept = solved.fit, solved.layout, solved.rows.table, solved.selection.kept
    terms, model, correction = solved.exposure.terms, solved.exposure_fit, solved.correction
    exposure_cov, added = correction.covariance(covariance, fit.exposure_block)
    fractions = [float(each.fraction) for each in model.pollutants] if model else [0.0] * len(terms)
    days, used = table.days[kept], {layout.terms[index] for index in fit.basis.kept}
    doubt = completed_doubt(solved, spreads)
    doubts = [doubt] if doubt else []
    record = Record(
        request=request,
        terms=terms,
        spreads=spreads,
        beta=correction.beta,
        exposure_cov=exposure_cov,
        freedom=Freedom(correction.over_sites, shares),
        recovered=[],
        spikes=spikes_of(solved, spreads),
        smooths=[],
        theta=fit.problem.family.theta if request.settings.negative_binomial else None,
        stacked=None,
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
            *of_clusters,
            *unlike_glm_note(solved, covariance),
            *many_columns_note(fit, covariance.kind, table.period),
        ],
        warnings=[
            *map(str, solved.warnings),
            *(each.text for each in doubts if each.serious),
            *of_clusters,
        ],
        names=solved.names,
        params=np.concatenate([fit.gamma, correction.beta]),
        cov=None,
        nuisance_cov=added,
        scale=fit.scale,
        df_resid=fit.df_resid,
        dated=table.dated,
        by_row=ByRow(table.order[kept], days, fit.problem.counts, fit.fitted),
    )
    if fit.problem.penalty:
        smooths, notes = checked_smooths(solved, record)
        record = replace(record, smooths=smooths, notes=record.notes + notes)
    record.notes.extend(theta_notes(record.theta, fit.problem.counts.sum(), fit.absorbed))
    return record, covariance


def spikes_of(solved: Estimate, spreads: list[list[Spread]]) -> list[list[Spikes]]:
    """Return those of each term, in each group."""
    fit, terms, per_case = solved.fit, solved.exposure.terms, solved.correction.per_case
    contrasts, found = iter(main_contrasts(terms, spreads)), list[list[Spikes]]()
    for term, groups in zip(terms, places(terms), strict=True):
        found.append([])
        for own in groups:
            x = per_case(next(contrasts))
            variance = fit.weights @ x**2 or 1
            skew = fit.weights @ x**3 / variance * np.sqrt(fit.scale / variance)
            summing = np.eye(len(fit.beta))[own].transpose(0, 2, 1) @ term.basis.sum(axis=0)
            columns = np.column_stack([*map(per_case, summing)]) if len(own) > 1 else x[:, None]
            leverages = np.sum(
                np.linalg.qr(np.sqrt(fit.weights)[:, None] * columns)[0] ** 2, axis=1
            )
            found[-1].append(Spikes(float(skew), float(len(own) / (leverages @ leverages))))
    return found


def _covariance(request: Request, solved: Estimate, spreads: list[list[Spread]]) -> Covariance:
    fit, index, table = solved.fit, solved.exposure.index, solved.rows.table
    if request.cov_type == "series":
        raise OptionError("cov_type='series' is for a model with series= (--series).")
    if request.cov_type != "month":
        return covariance_of(fit, index, request.cov_type or "weave", request.cov_lags)
    days, size = table.days[solved.selection.kept], len(fit.beta)
    calendar, cov = Calendar(int(days[0]), table.dated), fit.unscaled_cov()
    columns = fit.gradient @ (fit.bread(fit.exposure_block) @ np.linalg.inv(cov[-size:, -size:]))
    to_design = np.linalg.solve(cov, fit.bread().T).T  # from the solver's working columns

    def sums_by(unit: str) -> ClusterSums:
        clusters, residuals = Strata(calendar.clusters(unit, days)), fit.scores
        if unit == WEEK and fit.problem.strata:
            residuals = residuals * week_stretch(clusters.codes, fit.problem.strata.codes)
        scores = fit.gradient.scaled(residuals).mixed(clusters.members) @ to_design
        information = information_by(clusters.codes, clusters.count, fit.weights, columns)
        return ClusterSums(clusters.labels, scores, information)

    contrasts = main_contrasts(solved.exposure.terms, spreads)
    clustering = Clustering(sums_by, cov, contrasts @ np.linalg.inv(solved.correction.matrix))
    months = len(np.unique(calendar.clusters(MONTH, days)))
    whole, shares, _, warnings = clustering.by_month(months, 1, spans_months=False)
    return ClusterCovariance(
        "month",
        fit,
        index.clusters,
        None,
        whole=whole + fit.smoothing_bias(),
        shares=shares,
        warnings=warnings,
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
