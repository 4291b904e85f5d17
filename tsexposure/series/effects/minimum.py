"""The level at which a curve's risk is least, among percentiles 1 to 99 of the readings."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.errors import OptionError, check_number, check_whole
from tsexposure.series.terms.term import PERCENTILES, ExposureTerm

DRAWS = 4000
_SEARCHED = np.arange(1, 100)


def levels_at(term: ExposureTerm, percentiles: Any) -> Array:
    """Return the term's readings at these percentiles."""
    if term.straight:
        raise OptionError(
            f"The effect of {term.pollutant} is a straight line, so give its levels as numbers."
        )
    if term.levels is None:
        raise OptionError(
            "This result was stored without its readings' percentiles. Fit or pool it again."
        )
    return np.interp(percentiles, PERCENTILES, term.levels)


def generator(draws: int, seed: int) -> np.random.Generator:
    check_whole("draws", draws, 100, 1_000_000)
    return np.random.default_rng(check_whole("seed", seed))


def lowest(term: ExposureTerm, coefficients: Array) -> tuple[Array, Array]:
    """Return where each curve is lowest, as a reading and as a percentile. ``coefficients`` are
    those of one curve summed over its lags, or have a column for each of many."""
    if not term.curved:
        raise OptionError(
            f"A minimum-risk point needs shape=tx.Spline(...), but {term.pollutant} has "
            f"{term.shape}."
        )
    values, first = np.unique(levels_at(term, _SEARCHED), return_index=True)
    least = np.argmin(term.functions(values).T @ coefficients, axis=0)
    return values[least], _SEARCHED[first][least]


def minimum(term: ExposureTerm, coefficients: Array, drawn: Array, level: float) -> dict[str, Any]:
    """Return a curve's minimum, with the limits of the minima of these ``drawn`` coefficients."""
    tail = (1 - check_number("level", level, above=0, below=1)) / 2
    value, percentile = lowest(term, coefficients)
    values, percentiles = np.quantile(lowest(term, drawn), [tail, 1 - tail], 1, method="nearest").T
    ends, note = levels_at(term, _SEARCHED[[0, -1]]), ""
    if value in ends:
        note = "The curve is lowest at an end of percentiles 1 to 99, so it may have no minimum."
    elif np.isin(values, ends).any():
        note = "The interval reaches an end of percentiles 1 to 99, and may go on beyond it."
    return {
        "value": float(value),
        "percentile": int(percentile),
        "lower": values[0],
        "upper": values[1],
        "percentile_lower": int(percentiles[0]),
        "percentile_upper": int(percentiles[1]),
        "note": note,
    }


def minimum_text(found: pd.DataFrame, heading: str, level: float) -> pd.DataFrame:
    """Return a table of minima as a reader sees it."""
    rows = [
        [
            str(row.Index),
            f"{row.value:.4g}",
            f"{row.lower:.4g} to {row.upper:.4g}",
            f"{row.percentile} ({row.percentile_lower} to {row.percentile_upper})",
        ]
        for row in found.itertuples()
    ]
    return pd.DataFrame(
        rows, columns=[heading, "Minimum", f"{100 * level:g}% interval", "Percentile"]
    )
