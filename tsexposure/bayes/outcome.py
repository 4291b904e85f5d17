"""The table of areas as arrays for the sampler, and coefficients back in the data's units."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from tsexposure.areas.rows import Rows
from tsexposure.bayes.graph import Graph
from tsexposure.core.arrays import Array
from tsexposure.core.basis import LeastSquares
from tsexposure.errors import DataError, FormulaError, OptionError


class Areas:
    """Reads the counts, confounders and neighbours. ``finish`` then fixes the rows kept."""

    was_cut = False

    def __init__(
        self,
        formula: str,
        frame: pd.DataFrame,
        area: str,
        expected: str,
        exposure: str,
        pairs: pd.DataFrame | None,
    ) -> None:
        if area is None:
            raise OptionError("A Bayesian model needs area=, the column that names the areas.")
        self.rows = rows = Rows(frame, area)
        self.exposure = exposure
        self._counts, self._design = rows.read_formula(formula, [exposure])
        if not self._design.has_intercept:
            raise FormulaError("A Bayesian model's formula needs its intercept.")
        self._expected = rows.values(expected)
        rows.refuse(self._expected <= 0, f"The expected count {expected!r} is not positive in")
        self.whole_graph = None if pairs is None else Graph.among(pairs, rows.names)
        rows.table.notes[:0] = frame.attrs.get("notes", [])

    def finish(self, exposure: Array) -> None:
        """``exposure`` has a value, or a mean, for each row that is kept."""
        kept, design = self.rows.kept, self._design
        counts, expected = self._counts[kept], self._expected[kept]
        if not counts.any():
            raise DataError("All counts are zero, so there is no effect to estimate.")
        if np.ptp(exposure) == 0:
            raise DataError(f"The exposure {self.exposure!r} has one level only ({exposure[0]:g}).")
        columns = np.column_stack([design.matrix.values.rows(kept).toarray(), exposure])
        names, basis = [*design.names, self.exposure], LeastSquares(columns).basis
        if basis.kept[-1] < len(design.names):
            raise DataError(f"The exposure {self.exposure!r} is collinear with the other terms.")
        for index in basis.dropped:
            self.rows.table.notes.append(f"Left out {names[index]}: collinear with earlier terms.")
        self.names, self.columns = [names[index] for index in basis.kept], columns[:, basis.kept]
        self.centre = np.append(0, self.columns.mean(axis=0)[1:])
        self.scale = np.append(1, self.columns.std(axis=0)[1:])
        # The intercept's prior is centred on the overall risk, so populations serve as well.
        self.overall = float(np.log(counts.sum() / expected.sum()))
        self.smr = counts / expected
        self.graph = self.whole_graph and self.whole_graph.merged(
            np.where(kept, np.cumsum(kept) - 1, -1)
        )
        self.data: dict[str, Any] = {
            "counts": counts,
            "weight": counts + 0.5,
            "crude": np.log((counts + 0.5) / expected) - self.overall,
            "design": (self.columns - self.centre) / self.scale,
        }
        if self.graph:
            self.data["graph"] = self.graph.arrays()

    def coefficients(self, standardised: Array) -> dict[str, Array]:
        """Draws of the design's coefficients, by name, in the data's own units."""
        own = standardised[..., : len(self.names)].astype(float) / self.scale
        own[..., 0] += self.overall - own @ self.centre
        return {name: own[..., index] for index, name in enumerate(self.names)}
