"""Whether subgroups of one population, such as age groups, differ in their effects.

Their counts fall on the same days, and share whatever the model misses, such as an epidemic. So
their estimates are correlated, and a test that took them as independent would be too timid.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from tsexposure.core.arrays import Array
from tsexposure.core.covariance import bartlett_weights, newey_west_lags
from tsexposure.core.index import RowIndex
from tsexposure.core.lagged import lagged_gram
from tsexposure.core.pooling import meta_regression
from tsexposure.errors import collected_warnings
from tsexposure.present.effects import Effect, WaldTest, wald_test
from tsexposure.series.effects.rows import EffectRow, Increments
from tsexposure.series.results import DailyCountResults


class Difference(NamedTuple):
    """The test between the subgroups of one model, named by the first subgroup's ``row``."""

    row: EffectRow
    test: WaldTest


def subgroup_correlations(
    results: Sequence[DailyCountResults], increments: Increments
) -> dict[tuple[str, Hashable], Array]:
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
        pulls = []
        for result in results:
            fit = result._record
            where = fit.which_term(name), fit.which_group(group)
            with collected_warnings():  # the rows tell of any extrapolation
                change = fit.response_at(*where).change(*increments.of(first))
            pulls.append(result._estimate.correction.pulls(fit.contrast(*where, change))[:, None])
        products = lagged_gram(block_diag(*pulls), clusters, weights)
        if (sd := np.sqrt(products.diagonal())).all():
            found[name, group] = products / np.outer(sd, sd)
    return found


def difference_test(
    effects: Sequence[Sequence[Effect]], correlations: Sequence[Array], pooling: str
) -> WaldTest:
    """Return the test from each city's effects by subgroup. Each effect keeps its own standard
    error, and the differences within each city are pooled."""
    estimates, se = np.array(
        [[(each.estimate, each.se) for each in own] for own in effects]
    ).transpose(2, 0, 1)
    contrasts = np.diff(np.eye(estimates.shape[1]), axis=0)
    covariances = np.array(correlations) * se[:, :, None] * se[:, None, :]
    pooled = meta_regression(
        estimates @ contrasts.T,
        contrasts @ covariances @ contrasts.T,
        np.ones((len(estimates), 1)),
        random=pooling == "reml",
    )
    return wald_test(pooled.params, pooled.cov)
