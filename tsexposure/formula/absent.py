"""Signs that a table lacks rows because of their counts, which biases any effect."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy.special import gammaln, logsumexp, xlogy

from tsexposure.core.arrays import Array
from tsexposure.errors import plural
from tsexposure.formula.table import DailyTable, DataTable

_LEAST_PRINTED = (1, 3, 5, 6, 10, 11, 16, 20)  # agencies leave out the counts below one of these
_HIGHEST = 40  # of the counts that tell anything of that
_EVIDENCE, _BESIDE_BLANKS = 5.0, 3.0  # log likelihood ratios
_FEW_BLANKS = 5
_BY_CHANCE = 1e-6


def absent_doubt(
    low: Array, high: Array, response: str, table: DataTable, needed: Iterable[str]
) -> str | None:
    """Return a warning, if rows seem to be absent or blank because their counts are small, or to
    lack a ``needed`` column for that reason."""
    blanks = int(np.isnan(low).sum())
    whole = not blanks and isinstance(table, DailyTable) and table.span <= len(table) * table.step
    if not whole and not (high > low).any() and (gap := stops_short(low, blanks)):
        words = f"from {gap[0]} to {gap[1]}" if gap[1] else "0"
        meaning = f"{gap[0]}-{gap[1]}" if gap[1] else "0"
        mark, opening = "absent", "is never"
        if blanks >= _FEW_BLANKS:
            mark, opening = "blank", f"is blank in {plural(blanks, 'row')}, and never"
        return (
            f"{response} {opening} {words}, although its other counts imply that it often is. "
            f"If those rows are {mark} because of their counts, leaving them out biases the "
            "effect. Say what they stand for with tx.mark_suppressed (--suppressed "
            f"{mark}={meaning})."
        )
    for name in needed:
        blank = table.is_blank(name)
        rows = blank & ~np.isnan(low)
        if not 0 < rows.sum() < len(low) - blanks:
            continue
        if (days := getattr(table, "days", None)) is not None:  # control days may lie outside
            rows &= (days > days[~blank].min()) & (days < days[~blank].max())
        if not rows.any():
            continue
        most = high[rows].max()
        alike = high[rows].min() == most and (most == 0 or low[rows][0] < most)
        if alike and np.mean(high[~rows & ~np.isnan(low)] <= most) ** rows.sum() < _BY_CHANCE:
            return (
                f"{name} has no value in {plural(int(rows.sum()), 'row')}, and in all of them "
                f"{response} is {'suppressed' if most else 0}. Leaving out rows by their counts "
                "biases the effect, so give those rows their values too."
            )
    return None


def stops_short(counts: Array, blanks: int) -> tuple[int, int] | None:
    """Return the range below the least of these counts, if it is empty although its neighbours
    imply many. Zeros may be printed above such a gap, or lie in it."""
    small = counts[counts <= _HIGHEST]
    whole = small.astype(np.int64)
    sizes = np.bincount(whole, minlength=_HIGHEST + 1)
    positive = np.flatnonzero(sizes[1:]) + 1
    # Rates, and counts that were rounded to fives, have gaps of their own.
    if not len(positive) or (whole != small).any() or np.gcd.reduce(positive) > 1:
        return None
    floor, least = int(sizes[0] > 0), int(positive[0])
    if least not in _LEAST_PRINTED or least == floor:
        return None
    tops = (least + int(np.ceil(reach * np.sqrt(least))) for reach in (1, 3))
    evidence = max(_evidence(sizes[least : top + 1], floor, least) for top in tops)
    enough = _BESIDE_BLANKS if blanks >= _FEW_BLANKS and least > 1 else _EVIDENCE
    return (floor, least - 1) if evidence > enough else None


def _evidence(sizes: Array, floor: int, least: int) -> float:
    """Return how much better a Poisson distribution fits the numbers of rows with each count from
    ``least`` on if it is cut off there than if it reaches down to ``floor``. A mixture of means has
    more low counts still, so no model of them is needed."""
    counts = np.arange(floor, least + len(sizes))
    logs = xlogy(counts, np.geomspace(0.01, 5 * _HIGHEST, 400)[:, None]) - gammaln(counts + 1)
    seen = logs[:, least - floor :]
    cut, whole = (
        (seen @ sizes - sizes.sum() * logsumexp(each, axis=1)).max() for each in (seen, logs)
    )
    return float(cut - whole)
