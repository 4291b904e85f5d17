"""Moran's I: whether neighbouring areas have like residuals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from tsexposure.areas.spatial.graph import Graph
from tsexposure.core.arrays import Array
from tsexposure.errors import DataError


class MoranTest(NamedTuple):
    """The ``pvalue`` is one-sided, for neighbours being alike."""

    statistic: float
    pvalue: float

    def doubt(self) -> str | None:
        if not self.pvalue < 0.05:
            return None
        return (
            f"Neighbouring areas have like residuals ({self}), so this interval is too narrow. Use "
            "the spatial model, tx.bayes.SpatialModel (--neighbours)."
        )

    def __str__(self) -> str:
        return f"Moran's I {self.statistic:.3f}, p = {self.pvalue:.2g}"


def moran(values: Array, graph: Graph) -> MoranTest:
    """Return Moran's test, with row-standardised weights. The mean and variance are those over all
    orders of the values (Cliff and Ord 1981), and an island has no weights."""
    n, (first, second), z = graph.size, graph.edges.T, values - values.mean()
    if n < 4 or not len(first) or not z.any():
        raise DataError("Moran's I needs four areas or more, and some that are neighbours.")
    degree = np.bincount(graph.edges.ravel(), minlength=n)
    both_ways = 1 / degree[first] + 1 / degree[second]  # w_ij + w_ji
    s0, s1 = both_ways.sum(), np.sum(both_ways**2)
    s2 = np.sum((np.bincount(first, both_ways, n) + np.bincount(second, both_ways, n)) ** 2)
    statistic = n / s0 * (both_ways @ (z[first] * z[second])) / (z @ z)

    kurtosis = n * np.sum(z**4) / (z @ z) ** 2
    square = n * ((n**2 - 3 * n + 3) * s1 - n * s2 + 3 * s0**2)
    square -= kurtosis * ((n**2 - n) * s1 - 2 * n * s2 + 6 * s0**2)
    mean = -1 / (n - 1)
    variance = square / ((n - 1) * (n - 2) * (n - 3) * s0**2) - mean**2
    pvalue = ndtr((mean - statistic) / np.sqrt(variance)) if variance > 1e-12 else np.nan
    return MoranTest(float(statistic), float(pvalue))
