"""Numbers that stand for a missing value.

A run of nines far from the rest is surely a code, as are its near neighbours, and is masked. Any
other value that repeats exactly and lies far from the rest may be one, and is told of.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from tsexposure.errors import DataError, listing, plural
from tsexposure.io.cells.columns import Place

_NINES = [float("9" * whole + "." + "9" * part) for whole in range(1, 8) for part in range(4)]
# Agencies tell why a value is missing by the last digit, as in 9997, 9998 and 9999.
_NEAR_NINES = [10**digits - below for digits in range(2, 8) for below in range(2, 6)]
R_NA = -(2**31)  # what R's missing integer becomes on its way to Python
_CODES = np.array(
    [R_NA, *(each for code in _NINES + _NEAR_NINES for each in (code, -code) if not 0 < each < 990)]
)
FAR_BELOW_ZERO = -50  # no instrument's noise reaches this
_MOST_CODES = 4  # at one end of a column, as in -1, -7, -8 and -9
_NEIGHBOURS = 10
SPIKE = 5  # times
_NEARLY_ALL = 0.9
_BEYOND_A_FROST = -7
_FEW_VALUES_GAP = 5  # times their range


def mask_sentinels(
    values: NDArray, name: str, notes: list[str], *, concentration: bool = False
) -> NDArray:
    """Return the values with NaN for codes such as -999 and 9999, where they lie far outside the
    other values.

    -9 is a plausible temperature, so it is a code only in a concentration that has no other
    negative value.
    """
    suspects = np.flatnonzero((values <= -9) | (values > 990))
    if not len(suspects):
        return values
    coded = np.zeros(len(values), dtype=bool)
    near = np.round(values[suspects], 3)  # files in single precision blur the decimals
    coded[suspects] = np.isin(near, _CODES)
    rest = values[~coded & ~np.isnan(values)]
    low, high = (rest.min(), rest.max()) if len(rest) else (0.0, 0.0)
    far = (values < -90) & (values < 2 * low)
    if len(rest):
        far |= (values > 990) & (values > 2 * high)
    # One 997 may be a storm of dust, and a column of -97 a longitude.
    slight = coded & np.isin(np.abs(values), _NEAR_NINES) & (np.abs(values) < 999)
    if not len(rest) or (np.sum(coded & far) == 1 and (values[slight] > 0).all()):
        far &= ~slight
    if concentration and low >= 0:
        far |= values < 0
    coded &= far
    if coded.any():
        found = listing(f"{code:.10g}" for code in np.unique(np.round(values[coded], 3)))
        notes.append(
            f"In column {name!r}, {found} was taken for a missing-value code, not data "
            f"({plural(int(coded.sum()), 'row')})."
        )
    return np.where(coded, np.nan, values)


def refuse_far_negatives(values: NDArray, name: str, place: Place) -> None:
    """An instrument can read a little below zero, but -200 or -888 is somebody's code."""
    if not (values < FAR_BELOW_ZERO).any():
        return
    low, high = np.nanquantile(values, [0.25, 0.75])
    far = values < min(FAR_BELOW_ZERO, low - 5 * (high - low))
    if far.any():
        raise DataError(
            f"In column {name!r}, {place(int(far.argmax()))} has {values[far][0]:g}, far "
            "below zero and the other values. If it means missing, name it in na_values= "
            "(--na-value)."
        )


def suspected_codes(values: NDArray, least: int = 2) -> dict[float, int]:
    """Return the values that repeat exactly and lie far from all the others, and how often each
    occurs.

    Each occurs ``least`` times or more. Distances are between distinct values, so a code is
    found however often it occurs.
    """
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    # Frequent values in the middle half are the usual case, and are never far.
    quarter = max(len(distinct) // 4, _MOST_CODES)
    if len(distinct) < 3 or max(counts[:quarter].max(), counts[-quarter:].max()) < least:
        return {}
    counts_once = _rows_a_value(counts)
    far = _spikes(distinct, counts / counts_once)
    far[: _apart(distinct, lowest=True)] = True
    far[::-1][: _apart(-distinct[::-1], lowest=False)] = True
    far &= (counts > counts_once) & (counts >= least)
    return dict(zip(distinct[far].tolist(), counts[far].tolist(), strict=True))


def _rows_a_value(counts: NDArray) -> int:
    """Return how many rows each value usually has. In a table of stacked groups, or of a week's
    figure on each day, all values repeat."""
    usual = int(np.partition(counts, len(counts) // 4)[len(counts) // 4])
    return usual if usual > 1 and np.mean(counts % usual == 0) > _NEARLY_ALL else 1


def _spikes(distinct: NDArray, counts: NDArray) -> NDArray:
    """Return the values that are frequent in a tail so thin that their neighbours are not."""
    far = np.zeros(len(distinct), dtype=bool)
    low, high = distinct[len(distinct) // 4], distinct[3 * len(distinct) // 4]
    outside = (distinct > high + 3 * (high - low)) | (distinct < low - 3 * (high - low))
    if len(distinct) >= _NEIGHBOURS:
        for at in np.flatnonzero(outside & (counts >= SPIKE)):
            far[at] = counts[at] >= SPIKE * np.median(counts[max(at - 2, 0) : at + 3])
    return far


def _apart(distinct: NDArray, *, lowest: bool) -> int:
    """Return how many of the first of these increasing values lie beyond a wide gap."""
    for size in range(min(_MOST_CODES, len(distinct) // 2, len(distinct) - 2), 0, -1):
        last, others = distinct[size - 1], distinct[size:]
        gap, nearby = others[0] - last, others[:_NEIGHBOURS][-1] - others[0]
        spread = others[3 * len(others) // 4] - others[len(others) // 4]
        if lowest and last < min(0, 4 * others[0]):
            # The column hardly goes below zero, so only a slight frost could be so far off.
            wide = gap > nearby or last <= _BEYOND_A_FROST
        elif len(others) < _NEIGHBOURS:
            wide = gap > _FEW_VALUES_GAP * nearby
        else:
            wide = gap > max(nearby, spread)
        if wide:
            return size
    return 0


def suspicion(codes: dict[float, int], where: str, remedy: str) -> str:
    found = " and ".join(f"{code:g} ({plural(count, 'time')})" for code, count in codes.items())
    return (
        f"{where} has exactly {found}, far from all its other values, and that was used as data. "
        f"If it is a code for a missing value, the results are wrong: {remedy}."
    )
