"""Whether subgroups of one population, such as age groups, differ in their effects.

Their counts fall on the same days, and share whatever the model misses, such as an epidemic. So
their estimates are correlated, and a test that took them as independent would be too timid.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.core.covariance import bartlett_weights, newey_west_lags
from tsexposure.core.lagged import lagged_gram
from tsexposure.core.pooling import meta_regression
from tsexposure.present.effects import WaldTest, wald_test
from tsexposure.series.results import DailyCountResults


def subgroup_covariance(fits: Mapping[Hashable, DailyCountResults], exposure: str) -> pd.DataFrame:
    """Of the effects per unit. Each keeps its own standard error, and their correlations are those
    of what each day adds to them, under Newey and West's weights."""
    pulls = []
    for fit in fits.values():
        contrast = fit._contrast(fit._which_term(exposure), 0)
        pulls.append(pd.Series(fit._estimate.correction.pulls(contrast), fit._record.days))
    by_day = pd.concat(pulls, axis=1, sort=True).fillna(0)
    weights = bartlett_weights(newey_west_lags(len(by_day)))
    products = lagged_gram(by_day.to_numpy(), by_day.index.to_numpy(), weights)
    se = np.array([fit.effect(per=1, exposure=exposure).se for fit in fits.values()])
    scale = se / np.sqrt(products.diagonal())
    return pd.DataFrame(products * np.outer(scale, scale), list(fits), list(fits))


def difference_test(
    estimates: Sequence[Array], covariances: Sequence[Array], pooling: str
) -> WaldTest:
    """From each city's estimates by subgroup. The differences within each city are pooled."""
    contrasts = np.diff(np.eye(len(estimates[0])), axis=0)
    pooled = meta_regression(
        np.array(estimates) @ contrasts.T,
        contrasts @ np.array(covariances) @ contrasts.T,
        np.ones((len(estimates), 1)),
        random=pooling == "reml",
    )
    return wald_test(pooled.params, pooled.cov)
