"""Rows grouped by several columns of whole numbers, faster than pandas groups them."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray


def group_numbers(*keys: pd.Series | NDArray) -> NDArray:
    """Return a number from 0 for each distinct combination."""
    groups = np.zeros(len(keys[0]), dtype=np.int64)
    for each in keys:
        codes = np.asarray(each)
        if codes.dtype.kind != "i" or not len(codes) or int(codes.max()) - int(codes.min()) > 2**18:
            codes = pd.factorize(codes)[0]
        codes = codes.astype(np.int64) - codes.min(initial=0)
        groups = groups * (codes.max(initial=0) + 1) + codes
    return pd.factorize(groups)[0]


def merged(frame: pd.DataFrame, *keys: str) -> pd.DataFrame:
    """Return one row a group: its ``duration`` in all, and its mean ``value`` over that time."""
    groups = group_numbers(*(frame[name] for name in keys))
    total = np.bincount(groups, frame["duration"])
    if len(total) == len(frame):
        return frame
    example = np.empty(len(total), dtype=int)
    example[groups] = np.arange(len(groups))
    # Against the group's longest, equal durations have weights of exactly 1.
    longest = np.zeros(len(total))
    np.maximum.at(longest, groups, frame["duration"].to_numpy())
    weights = frame["duration"].to_numpy() / longest[groups]
    means = np.bincount(groups, weights * frame["value"]) / np.bincount(groups, weights)
    return frame.iloc[example].assign(value=means, duration=total)
