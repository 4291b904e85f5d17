"""The cells of a spatial model under the logit link, as arrays for the sampler."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln, logit

from tsexposure.core.arrays import Array
from tsexposure.core.censoring import Censoring


@dataclass(frozen=True)
class AreaStrata:
    """One value for each stratum of each area. A suppressed count stands at its middle."""

    area: Array
    stratum: Array
    people: Array
    counts: Array
    censoring: Censoring | None

    @property
    def levels(self) -> Array:
        """Each stratum's crude log odds."""
        return logit(self._crude(self.stratum))

    def _crude(self, groups: Array) -> Array:
        return (np.bincount(groups, self.counts) + 0.5) / (np.bincount(groups, self.people) + 1)

    def arrays(self, sizes: Array) -> tuple[dict[str, Any], Array]:
        """Return the arrays for ``densities.spatial_logit``, where each area has ``sizes`` points
        of exposure; and the part of each area's log likelihood that it leaves out."""
        own, exact = sizes[self.area], np.ones(len(self.area), dtype=bool)
        shift = (np.cumsum(sizes) - sizes)[self.area] - (np.cumsum(own) - own)
        crude = self._crude(np.arange(len(self.area)))
        cells: dict[str, Any] = {
            "area": self.area,
            "stratum": self.stratum,
            "levels": self.levels,
            "people": self.people,
            "pair_cell": np.repeat(np.arange(len(own)), own),
            "pair_point": np.arange(own.sum()) + np.repeat(shift, own),
            "log_ill": np.log(crude),
            "log_well": np.log1p(-crude),
        }
        if self.censoring:
            exact[self.censoring.rows] = False
            values, possible = self.censoring.grid()
            people = self.people[self.censoring.rows, None]
            possible, values = possible & (values <= people), np.minimum(values, people)
            cells["suppressed"] = {
                "cell": self.censoring.rows,
                "values": values,
                "constant": np.where(possible, _log_choose(people, values), -np.inf),
            }
        ill, well = exact * self.counts, exact * (self.people - self.counts)
        constant = _log_choose(ill + well, ill) + ill * cells["log_ill"] + well * cells["log_well"]
        risk = self._crude(self.area)
        data = {
            "cells": cells | {"ill": ill, "well": well},
            "crude": logit(risk),
            "weight": (np.bincount(self.area, self.people) + 1) * risk * (1 - risk),
        }
        return data, np.bincount(self.area, constant)


def _log_choose(n: Array, k: Array) -> Array:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
