"""Whether subgroups of one population, such as age groups, differ in their effects.

Their counts fall on the same days, and share whatever the model misses, such as an epidemic. So
their estimates are correlated, and a test that took them as independent would be too timid.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtri, fdtrc

from tsexposure.core.arrays import Array
from tsexposure.core.covariance import bartlett_weights, newey_west_lags
from tsexposure.core.index import RowIndex
from tsexposure.core.lagged import lagged_gram
from tsexposure.core.pooling import meta_regression
from tsexposure.errors import collected_warnings
from tsexposure.present.effects import MOST_FOR_A_SANDWICH, Effect, WaldTest, wald_test
from tsexposure.series.effects.fitted import Fitted
from tsexposure.series.effects.rows import EffectRow, Increments
from tsexposure.series.results import DailyCountResults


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


def subgroup_correlations(
    results: Sequence[DailyCountResults], increments: Increments
) -> dict[tuple[str, Hashable], Correlations]:
    """Return the correlations of the subgroups' estimates, for each pollutant and group that they
    all have. They are those of what each day adds to them, under Newey and West's weights."""
    days, row_day = np.unique(
        np.hstack([each._record.days for each in results]), return_inverse=True
    )
    step = min(each._estimate.exposure.index.step for each in results)
    clusters = RowIndex.of_one_series(days, step=step).clusters[row_day]
    weights, found = bartlett_weights(newey_west_lags(len(days))), {}
    for first in results[0]._record.responses:
        name, group = first.term.pollutant, first.group
        if group is not None and not all(each._record.has_group(group) for each in results):
            continue
        pulls, shares, kept = [], [], []
        for result in results:
            fit = result._record
            where = fit.which_term(name), fit.which_group(group)
            with collected_warnings():  # the rows tell of any extrapolation
                change = fit.response_at(*where).change(*increments.of(first))
            solved, contrast = result._estimate, fit.contrast(*where, change)
            per_case = solved.correction.per_case(contrast)
            kept.append(_without_sites(fit, contrast))
            pulls.append((per_case * solved.fit.residuals)[:, None])
            variances = per_case**2 * fit.fitted
            shares.append(variances / (len(results) * variances.sum() or 1))
        products = lagged_gram(block_diag(*pulls), clusters, weights)
        if (sd := np.sqrt(products.diagonal())).all():
            freedom = 1 / lagged_gram(np.hstack(shares)[:, None], clusters, weights**2).item()
            found[name, group] = Correlations(products * np.outer(kept / sd, kept / sd), freedom)
    return found


def _without_sites(fit: Fitted, contrast: Array) -> float:
    """Return the share of a standard error that is left without the sites' part. Subgroups have
    the same sites, so equal effects are distorted alike."""
    total = contrast @ fit.exposure_cov @ contrast
    return fit.over_sites.split(contrast, total)[1] / total**0.5 if fit.over_sites and total else 1


def difference_test(
    effects: Sequence[Sequence[Effect]], correlations: Sequence[Correlations], pooling: str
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
        random=pooling == "reml",
    )
    test = wald_test(pooled.params, pooled.cov)
    if test.df <= MOST_FOR_A_SANDWICH:
        return test
    return _hotelling(test, sum(each.freedom for each in correlations))


def _hotelling(test: WaldTest, freedom: float) -> WaldTest:
    """Return the test for a covariance with so many degrees of freedom, as the chi-squared
    statistic that has its p-value."""
    left = freedom - test.df + 1
    if left <= 0:
        return WaldTest(np.nan, test.df, np.nan)
    pvalue = float(fdtrc(test.df, left, test.statistic * left / (freedom * test.df)))
    return WaldTest(min(float(chdtri(test.df, pvalue)), test.statistic), test.df, pvalue)
