"""One unit for each pollutant."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tsexposure.errors import DataError, listing
from tsexposure.io.monitors.vocabulary import base_unit, split_unit


def settle_units(readings: pd.DataFrame, notes: list[str]) -> list[str]:
    """Bring each pollutant's values to one unit, in place. Returns the unit by pollutant."""
    labels = [split_unit(label) for label in readings["unit"].cat.categories]
    codes = readings["unit"].cat.codes.to_numpy()
    known = ~np.isnan(readings["value"].to_numpy())
    settled = []
    for index, pollutant in enumerate(readings["pollutant"].cat.categories):
        rows = readings["pollutant"].cat.codes.to_numpy() == index
        present = [labels[code] for code in pd.unique(codes[rows & known])]
        units = sorted({unit for unit, _ in present if unit})
        methods = sorted({method or "none stated" for _, method in present})
        if len({base_unit(unit)[0] for unit in units}) > 1:
            raise DataError(
                f"{pollutant} is given in {listing(units)}. These do not convert exactly (between "
                "mass and volume it depends on temperature and pressure). Convert them yourself, "
                "or read the sites apart with sites= (--site)."
            )
        blank = any(not unit for unit, _ in present)
        if len(units) > 1:
            if blank:
                raise DataError(
                    f"{pollutant} is given in {listing(units)}, and some readings have no unit."
                )
            factors = np.array([base_unit(unit)[1] for unit, _ in labels])
            readings["value"] *= np.where(rows, factors[codes], 1)
            notes.append(
                f"{pollutant} came in {listing(units)}; all is now in {base_unit(units[0])[0]}."
            )
            units = [base_unit(units[0])[0]]
        elif units and blank:
            notes.append(f"Readings of {pollutant} without a unit were taken to be in {units[0]}.")
        if len(methods) > 1:
            notes.append(
                f"{pollutant} was measured by more than one method, which may shift its level: "
                f"{'; '.join(methods)}."
            )
        settled.append(units[0] if units else "")
    return settled
