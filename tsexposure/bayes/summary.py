"""A posterior as a reader sees it."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array

MEANINGS = {"sigma": "sigma (area SD)", "rho": "rho (spatial share)"}


def parameter_table(
    diagnostics: pd.DataFrame,
    draws: Mapping[str, Array],
    coefficients: Collection[str],
    exposure: str,
) -> pd.DataFrame:
    """Return the coefficients, the exposure's first, and then the area effects' parameters."""
    rows = []
    for name, row in diagnostics.iterrows():
        if name in coefficients or name in MEANINGS.values():
            values = (row["mean"], row["sd"], *np.quantile(draws[name], [0.025, 0.975]))
            mixing = [f"{row['r_hat']:.3f}", f"{row['ess']:.0f}"]
            rows.append([name, *(f"{each:.4g}" for each in values), *mixing])
    rows.sort(key=lambda row: row[0] != exposure)
    return pd.DataFrame(rows, columns=["Parameter", "Mean", "SD", "2.5%", "97.5%", "R-hat", "ESS"])
