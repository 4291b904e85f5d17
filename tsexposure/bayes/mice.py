"""Multiple imputation by chained equations, with which Wang and others compare their score."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.errors import DataError
from tsexposure.present.effects import Effect

IMPUTATIONS = 10
_BURN_IN, _DONORS = 3, 20


def imputations(
    predictors: Array, surveyed: Array, levels: Array, rng: np.random.Generator
) -> list[Array]:
    """Return every area's confounders, several times over, by predictive mean matching.

    ``levels`` are the surveyed areas' own. ``predictors`` has the other terms and the outcome.
    """
    from statsmodels.imputation.mice import MICEData

    if surveyed.all():
        return [levels]
    width = predictors.shape[1]
    if surveyed.sum() <= width + levels.shape[1] + 1:
        raise DataError(f"{surveyed.sum()} surveyed areas are too few to impute from.")
    table = np.column_stack([predictors, np.full((len(surveyed), levels.shape[1]), np.nan)])
    table[surveyed, width:] = levels
    donors = min(_DONORS, int(surveyed.sum()) // 3)
    imputer = MICEData(pd.DataFrame(table).add_prefix("v"), k_pmm=donors, rng=rng)
    imputer.update_all(_BURN_IN)
    found = []
    for _ in range(IMPUTATIONS):
        imputer.update_all(1)
        found.append(imputer.data.to_numpy(copy=True)[:, width:])
    return found


def rubin(effects: list[Effect], per: float, level: float) -> Effect:
    """Return one effect from the imputations' effects per unit, by Rubin's rules."""
    count, beta = len(effects), np.array([each.estimate for each in effects])
    within = np.mean([each.se**2 for each in effects])
    between = (1 + 1 / count) * beta.var(ddof=1) if count > 1 else 0
    df = (count - 1) * (1 + within / between) ** 2 if between else None
    se, name = np.sqrt(within + between), effects[0].exposure
    return Effect.wald(beta.mean(), se, per=per, exposure=name, level=level, df=df)
