"""Whether subgroups of one population, such as age groups, differ in their effects.

Their counts fall on the same days, and share whatever the model misses, such as an epidemic. So
their estimates are correlated, and a test that took them as independent would be too timid.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from tsexposure import choices
from tsexposure.core.arrays import Array, Strata
from tsexposure.core.covariance import bartlett_weights, newey_west_lags
from tsexposure.core.index import RowIndex
from tsexposure.core.lagged import lagged_gram
from tsexposure.core.pooling import meta_regression
from tsexposure.errors import collected_warnings
from tsexposure.present.effects import MOST_FOR_A_SANDWICH, Effect, WaldTest, hotelling, wald_test
from tsexposure.series.clustering import MONTH, WEEK, Calendar
from tsexposure.series.effects.fitted import Fitted
from tsexposure.series.effects.freedom import mixed_df
from tsexposure.series.effects.rows import EffectRow, Increments
from tsexposure.series.results import DailyCountResults
from tsexposure.series.stacked.by_row import pulls_by_day
from tsexposure.series.stacked.network import NetworkCorrection


class Difference(NamedTuple):
    """The test between the subgroups of one model, named by the first subgroup's ``row``."""

    row: EffectRow
    test: WaldTest


class Correlations(NamedTuple):
    """The correlations of one effect's estimates in the subgroups, and their degrees of freedom.

    Those are 1 / sum(w^2 v_s v_t) over the pairs of days, where w is a pair's weight and v a day's
    share of the variance. So a few days of high exposure leave few.
    """

    matrix: Array
    freedom: float
    clustered: bool = False


def subgroup_correlations(
    results: Sequence[DailyCountResults], increments: Increments
) -> dict[tuple[str, Hashable], Correlations]:
    """Return the correlations of the subgroups' estimates, for each pollutant and group that they
    all have. They are those of what each day adds to them, under Newey and West's weights."""
    found = {}
    for first in results[0]._record.responses:
        name, group = first.term.pollutant, first.group
        if group is not None and not all(each._record.has_group(group) for each in results):
            continue
        contrasts = []
        for fit in (each._record for each in results):
            where = fit.which_term(name), fit.which_group(group)
            with collected_warnings():  # the rows tell of any extrapolation
                change = fit.response_at(*where).change(*increments.of(first))
            contrasts.append(fit.contrast(*where, change))
        stacked = bool(results[0]._record.stacked)
        products, freedom = (_over_clusters if stacked else _over_days)(results, contrasts)
        if (sd := np.sqrt(products.diagonal())).all():
            kept = [
                _without_sites(r._record, c) for r, c in zip(results, contrasts, strict=True)
            ] / sd
            own = Correlations(products * np.outer(kept, kept), freedom, stacked)
            found[name, group] = _with_locations(own, results, contrasts, group)
    return found


def _over_days(results: Sequence[DailyCountResults], contrasts: list[Array]) -> tuple[Array, float]:
    days, row_day = np.unique(np.hstack([each._rows.days for each in results]), return_inverse=True)
    step = min(each._estimate.exposure.index.step for each in results)
    clusters = RowIndex.of_one_series(days, step=step).clusters[row_day]
    weights, pulls, shares = bartlett_weights(newey_west_lags(len(days))), [], []
    for result, contrast in zip(results, contrasts, strict=True):
        solved = result._estimate
        per_case = solved.correction.per_case(contrast)
        pulls.append((per_case * solved.fit.scores)[:, None])
        variances = per_case**2 * solved.fit.fitted**2 / solved.fit.variance
        shares.append(variances / (len(results) * variances.sum() or 1))
    squares = lagged_gram(np.hstack(shares)[:, None], clusters, weights**2).item()
    return lagged_gram(block_diag(*pulls), clusters, weights), 1 / (squares or 1)


def _over_clusters(
    results: Sequence[DailyCountResults], contrasts: list[Array]
) -> tuple[Array, float]:
    """Return the same for many series, from the months or weeks that they are clustered by. Under
    any other covariance, the subgroups are taken as independent."""
    pairs = list(zip(results, contrasts, strict=True))
    shares = [each._record.freedom.clusters for each in results]
    freedom = min(
        own.freedom(c) if own else np.inf for own, c in zip(shares, contrasts, strict=True)
    )
    if not all(each.cov_type == "month" for each in results):
        return np.eye(len(results)), freedom
    pulls = pd.concat([pulls_by_day(each._stacked, c) for each, c in pairs], axis=1).fillna(0)
    unit = WEEK if any(own and own.unit == WEEK for own in shares) else MONTH
    days = pulls.index.to_numpy()
    calendar = Calendar(int(days.min()), results[0]._record.dated)
    summed = pulls.groupby(calendar.clusters(unit, days)).sum().to_numpy()
    return summed.T @ summed, freedom


def _with_locations(
    own: Correlations, results: Sequence[DailyCountResults], contrasts: list[Array], group: Hashable
) -> Correlations:
    """Return the same with the part of a network's variance that subgroups do not share, as they
    are at different places."""
    sd, shares, df = [], [], np.inf
    for result, contrast in zip(results, contrasts, strict=True):
        fit = result._record
        if not fit.freedom.network:
            return own
        correction, df = result._stacked.correction, min(df, fit.freedom.network.df)
        assert isinstance(correction, NetworkCorrection)
        total = contrast @ fit.exposure_cov @ contrast
        sd.append(np.sqrt(correction.areas_variance(fit.beta, contrast) / (total or 1)))
        shares.append(correction.locations.iloc[:, fit.which_group(group)])
    unit = pd.concat(shares, axis=1).fillna(0).to_numpy()
    unit = unit / np.linalg.norm(unit, axis=0)
    added, steps = unit.T @ unit * np.outer(sd, sd), np.diff(np.eye(len(sd)), axis=0)
    share = np.trace(steps @ added @ steps.T) / np.trace(steps @ (own.matrix + added) @ steps.T)
    return own._replace(matrix=own.matrix + added, freedom=mixed_df(own.freedom, df, share))


def _without_sites(fit: Fitted, contrast: Array) -> float:
    """Return the share of a standard error that is left without the sites' part. Subgroups have
    the same sites, so equal effects are distorted alike."""
    total = contrast @ fit.exposure_cov @ contrast
    return (fit.freedom.of_counts(contrast, total) / total) ** 0.5 if total else 1


def difference_test(
    effects: Sequence[Sequence[Effect]],
    correlations: Sequence[Correlations],
    pooling: choices.Pooling,
    groups: Strata | None,
) -> WaldTest:
    """Return the test from each city's effects by subgroup. Each effect keeps its own standard
    error, and the differences within each city are pooled."""
    estimates, se = np.array(
        [[(each.estimate, each.se) for each in own] for own in effects]
    ).transpose(2, 0, 1)
    contrasts = np.diff(np.eye(estimates.shape[1]), axis=0)
    covariances = np.array([each.matrix for each in correlations]) * se[:, :, None] * se[:, None, :]
    pooled = meta_regression(
        estimates @ contrasts.T,
        contrasts @ covariances @ contrasts.T,
        np.ones((len(estimates), 1)),
        pooling,
        groups if groups and groups.count > 1 else None,
    )
    test = wald_test(pooled.params, pooled.cov)
    freedom = sum(each.freedom for each in correlations)
    if freedom == np.inf or (test.df <= MOST_FOR_A_SANDWICH and not correlations[0].clustered):
        return test
    return hotelling(test, freedom)
