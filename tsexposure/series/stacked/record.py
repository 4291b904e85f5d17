"""What a result keeps of a stacked fit, and what that fit tells its user."""

from __future__ import annotations

from collections import Counter

import numpy as np

from tsexposure import choices
from tsexposure.core.arrays import Array
from tsexposure.parallel.resident import Passes
from tsexposure.present.results import aliased_notes
from tsexposure.series.checks.against_glm import FAR_FROM_GLM
from tsexposure.series.clustering import LEAST_FREEDOM
from tsexposure.series.correction.kinds import CALIBRATED, NONE
from tsexposure.series.effects.fitted import SmoothFit, Stacked
from tsexposure.series.effects.freedom import Freedom
from tsexposure.series.effects.response import main_contrasts
from tsexposure.series.record import Record
from tsexposure.series.setup.selection import lost_weekdays
from tsexposure.series.setup.settings import Request
from tsexposure.series.setup.strata import MONTH_WEEKDAY
from tsexposure.series.smooths import theta_notes
from tsexposure.series.stacked.covariance import (
    StackedCovariance,
    covariance,
    usual_cov_type,
)
from tsexposure.series.stacked.estimation import StackedEstimate
from tsexposure.series.stacked.network import NetworkCorrection
from tsexposure.series.stacked.pieces import Made

_MOST_HIDDEN = 0.05  # of the information, as for one series
_SHORT_STRATUM = 10  # rows


def stacked_record(
    solved: StackedEstimate,
    passes: Passes[Made],
    cov_type: choices.CovType | None,
    lags: int | None,
    table_notes: list[str],
) -> Record:
    layout, census, fit, stack = solved.layout, solved.census, solved.fit, solved.stack
    settings, terms, size = layout.settings, layout.exposure_terms, layout.exposure_size
    scale = settings.dispersion or fit.sums.pearson / solved.df_resid
    contrasts = main_contrasts(terms, census.spreads) @ solved.dividing[-size:, -size:]
    found = covariance(solved, passes, cov_type or usual_cov_type(solved), lags, scale, contrasts)
    cov, params = solved.dividing @ found.matrix @ solved.dividing.T, solved.params
    network, recovered, told = None, [], (list[str](), list[str]())
    fractions = [np.nan if each.held_out else 0.0 for each in settings.pollutants]
    if isinstance(solved.correction, NetworkCorrection):
        network, recovered = (
            solved.correction.variance(params[-size:]),
            solved.correction.recovered(),
        )
        cov[-size:, -size:] += network.cov
        told = solved.correction.notes()
    elif solved.correction:
        fractions = solved.correction.fractions.tolist()
    kept = fit.kept[:-size].tolist()
    dropped = [index for index in range(len(layout.names)) if index not in set(kept)]
    quiet = [layout.modifier.term] if layout.modifier else []
    doubts = [*stack.doubts.values(), *census.doubts]
    warnings = [*doubts, *found.warnings, *told[1], *_warnings(solved)]
    notes = [
        *table_notes,
        *(note for note in (*stack.notes, *census.notes) if note not in doubts),
        *census.row_notes,
        *(lost_weekdays(stack.table, layout.exposure_terms, census.dropped) if stack.table else ()),
        *aliased_notes(dropped, layout.terms, layout.names, "row", quiet, absorbed=True),
        *found.notes,
        *_against_glm(solved, found, scale, contrasts[0]),
        *_thin_ends(solved, found),
        *told[0],
    ]
    if settings.error_correlation and len(settings.corrections) == 1:
        notes.append("error_correlation was not used, as only one pollutant has an error.")
    sizes = Counter(layout.terms[index] for index in kept)
    theta = fit.family.theta if settings.negative_binomial else None
    notes += theta_notes(theta, census.events, census.strata)
    return Record(
        request=Request(settings, found.kind, lags),
        terms=terms,
        spreads=census.spreads,
        beta=params[-size:],
        exposure_cov=cov[-size:, -size:],
        freedom=Freedom(
            None, found.shares and found.shares.of(solved.dividing[-size:, -size:]), network
        ),
        recovered=recovered,
        spikes=[],
        smooths=[SmoothFit(term, sizes[term], sizes[term]) for term in layout.design.smooths],
        theta=theta,
        stacked=Stacked(census.rows, census.series_used, census.strata, census.events),
        cov_lags=found.lags,
        correction=CALIBRATED if solved.correction else NONE,
        error_fractions=dict(zip(settings.names, fractions, strict=True)),
        signal_lags=None,
        nobs=census.nobs,
        period=layout.period,
        dates=census.period_ends(layout),
        suppressed=census.suppressed,
        unused_terms=[term for term in dict.fromkeys(layout.terms) if not sizes[term]],
        notes=[*notes, *warnings],
        warnings=warnings,
        names=[
            *(layout.names[index] for index in kept),
            *(n for term in terms for n in term.names),
        ],
        params=params,
        cov=cov,
        nuisance_cov=np.zeros((size, size)),
        scale=float(scale),
        df_resid=solved.df_resid,
        dated=layout.dated,
        by_row=None,
    )


def _warnings(solved: StackedEstimate) -> list[str]:
    census, settings, found = solved.census, solved.layout.settings, []
    hidden = 1 - solved.fit.sums.weight / census.events
    if census.suppressed and hidden > _MOST_HIDDEN and census.nobs < _SHORT_STRATUM * census.strata:
        found.append(
            f"The suppressed counts hide about {hidden:.0%} of the information. In strata of so "
            "few days that can bias the estimate by as large a share. Use longer strata, such as "
            "strata='year' (--strata year), with a trend and the weekday among the terms."
        )
    if census.spans_months and settings.corrected and census.nobs > 100 * census.strata:
        found.append(
            "In strata this long, the series' slow differences pass for signal, and the correction "
            f"may be far off. Use strata={MONTH_WEEKDAY!r} or 'month' (--strata)."
        )
    return found


def _thin_ends(solved: StackedEstimate, found: StackedCovariance) -> list[str]:
    """Return a note on each curve whose ends rest on very few clusters."""
    layout, notes = solved.layout, []
    size, shares = layout.exposure_size, found.shares
    for index, term in enumerate(layout.exposure_terms):
        if not (term.curved and shares):
            continue
        spread, rows = solved.census.spreads[index][0], np.zeros((2, size))
        ends = term.functions.relative_to(spread.median)(
            np.array([spread.fifth, spread.ninety_fifth])
        )
        rows[:, layout.places(index)[0].ravel()] = np.kron(ends.T, term.basis.sum(axis=0))
        if min(map(shares.freedom, rows @ solved.dividing[-size:, -size:])) < LEAST_FREEDOM:
            notes.append(
                f"The highest or lowest levels of {term.pollutant} fall in one or two of the "
                f"{shares.count} {shares.unit} clusters, which cannot show how far chance moves "
                "them. So the curve's interval is very wide there; only a longer study narrows it."
            )
    return notes


def _against_glm(
    solved: StackedEstimate, found: StackedCovariance, scale: float, contrast: Array
) -> list[str]:
    size = len(contrast)
    own, plain = (contrast @ m[-size:, -size:] @ contrast for m in (found.matrix, solved.fit.bread))
    ratio = np.sqrt(own / (scale * plain)) if scale * plain > 0 else 1
    if 1 / FAR_FROM_GLM < ratio < FAR_FROM_GLM:
        return []
    meaning = "So small a one is usually chance, with few clusters. Quote the wider interval."
    if ratio > 1:
        meaning = (
            "The rows share something that the model misses, such as epidemics or weather, and "
            "that one takes them as independent. Keep the wider interval."
        )
    usual = "quasi-Poisson one, which R's gnm would give"
    if solved.layout.settings.negative_binomial:
        usual = "negative binomial one, which R's gam would give"
    return [f"The standard error is {ratio:.2g} times the {usual}. {meaning}"]
