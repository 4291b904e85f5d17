"""The table of areas as arrays for the sampler, and coefficients back in the data's units."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln

from tsexposure.areas.estimation import check_expected
from tsexposure.areas.expected import by_area, standardise
from tsexposure.areas.rows import AreaRows, keys
from tsexposure.areas.spatial.graph import Graph
from tsexposure.bayes.binomial import AreaStrata
from tsexposure.core.arrays import Array
from tsexposure.core.basis import LeastSquares
from tsexposure.errors import DataError, FormulaError, OptionError, listing
from tsexposure.formula.design import quote, read_outcome, split_formula

EXPECTED, _COUNT = "(expected)", "(count)"
_PLAUSIBLE = 5  # the factor by which all cases may differ from all that were expected


class Areas:
    """Reads the counts, confounders and neighbours. ``finish`` then fixes the rows kept.

    An area's strata share its relative risk, so their exact counts are added up, and so are their
    expected counts. Each suppressed count keeps a term of its own.
    """

    was_cut = False

    def __init__(self, model: Any, exposure: str) -> None:
        if model.area is None:
            raise OptionError("A Bayesian model needs area=, the column that names the areas.")
        response, terms = split_formula(model.formula)
        if not response:
            raise FormulaError(
                f"The formula needs the counts on its left, as in 'cases ~ {terms or 1}'."
            )
        self.exposure, self._cells = exposure, AreaRows(model._data, model.area, model.strata)
        self.link: str = model.link
        frame = self._by_area(model, response)
        self.rows = rows = AreaRows(frame, model.area)
        rows.table.notes += [*model._data.attrs.get("notes", []), *self._cells.table.notes]
        rows.table.doubts |= self._cells.table.doubts
        # Why an area has no usable row is told already.
        rows.kept &= np.bincount(self._cells.clusters, self._cells.kept) > 0
        varying = [name for name in model._data if name not in frame and name not in model.strata]
        named = {*re.findall(r"\w+", terms), exposure, *getattr(model, "confounders", ())}
        if needed := [name for name in varying if name in named]:
            raise DataError(
                f"{listing(needed)} varies between an area's strata, but this model has one risk "
                "an area. Give each area one value, or use tx.AreaModel."
            )
        self._design = rows.read_formula(f"{quote(_COUNT)} ~ {terms}", [exposure])[1]
        if not self._design.has_intercept:
            raise FormulaError("A Bayesian model's formula needs its intercept.")
        self.whole_graph = None
        if model._pairs is not None:
            self.whole_graph = Graph.among(model._pairs, rows.names, rows.table.notes)
            told = model._pairs.attrs.get("notes", [])
            rows.table.notes += [note for note in told if "separate parts" in note]
            if doubt := self.whole_graph.doubt():
                rows.table.doubt("(neighbours)", doubt)

    def _by_area(self, model: Any, response: str) -> pd.DataFrame:
        cells = self._cells
        self._outcome = outcome = read_outcome(response, cells.table)
        cells.drop(np.isnan(outcome.low), "no count")
        if (outcome.low % 1 > 0).any():
            cells.table.notes[:] = [n for n in cells.table.notes if "fractional count" not in n]
            cells.table.doubt(
                "(counts)",
                f"{response} has fractional values. This model takes them as counts, so "
                "if they are rates its intervals mean nothing. Give the numbers of cases.",
            )
        if model.expected is None:
            self._people = people = cells.values(model.population)
            cells.refuse(outcome.low > people, "There are more cases than people in")
            self._expected = standardise(cells, outcome, people, model.population)
            cells.drop(people == 0, "no population")
            cells.drop(self._expected == 0, "no case in any area of its stratum")
            common = outcome.middle[cells.kept].sum() > 0.1 * people[cells.kept].sum()
            if common and self.link == "log":
                cells.table.notes.append(
                    "Over a tenth of the people are cases. The log link is for rare outcomes; "
                    "the spatial model also has link='logit'."
                )
        else:
            self._expected = cells.values(model.expected)
            check_expected(cells, self._expected, outcome.low, model.expected)
            overall = outcome.middle[cells.kept].sum() / self._expected[cells.kept].sum()
            if overall and not 1 / _PLAUSIBLE < overall < _PLAUSIBLE:
                cells.table.notes.append(
                    f"The cases are {overall:.2g} times {model.expected!r}, so the areas' relative "
                    "risks are far from 1. If that column holds people, give it as population= "
                    "(--population); the exposure's effect is the same."
                )
        # The design is read with the areas, and needs only to know which have a count.
        summed = {
            _COUNT: np.zeros(len(cells.kept)),
            EXPECTED: np.where(cells.kept, self._expected, 0),
        }
        if not model.strata:
            frame = model._data.assign(**summed)
        else:
            own = [*outcome.columns, model.population or model.expected]
            frame = by_area(model._data.drop(columns=own, errors="ignore"), cells, summed)
        frame[EXPECTED] = frame[EXPECTED].where(frame[EXPECTED] > 0, 1)
        return frame

    def _used_cells(self) -> tuple[Array, Array]:
        """Return which rows of the user's table are fitted, and each one's place among the kept
        areas."""
        cells, kept = self._cells, self.rows.kept
        used = cells.kept & kept[cells.clusters]
        return used, (np.cumsum(kept) - 1)[cells.clusters[used]]

    def _totals(self) -> tuple[Array, Array, dict[str, Any]]:
        """Return each kept area's count, with suppressed ones at their middles, and its expected
        count; and what the likelihood needs if any is suppressed."""
        used, area = self._used_cells()
        expected = self._expected[used]
        counts, totals = np.bincount(area, self._outcome.middle[used]), np.bincount(area, expected)
        censoring = self._outcome.censoring(used)
        if censoring is None:
            return counts, totals, {}
        values, possible = censoring.grid()
        exact = np.ones(len(area))
        exact[censoring.rows] = 0
        ranges = {
            "area": area[censoring.rows],
            "log_share": np.log(expected / totals[area])[censoring.rows],
            "values": values,
            "constant": np.where(possible, -gammaln(values + 1), -np.inf),
            "exact_share": np.bincount(area, exact * expected) / totals,
        }
        exact_counts = np.bincount(area, exact * self._outcome.low[used])
        return counts, totals, {"counts": exact_counts, "suppressed": ranges}

    def finish(self, exposure: Array) -> None:
        """Complete the design with the exposure. ``exposure`` has a value, or a mean, for each row
        that is kept."""
        kept, design = self.rows.kept, self._design
        counts, expected, suppressed = self._totals()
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
        self._intercept = self.overall
        self.stratum_gaps: dict[str, float] = {}
        self.smr = counts / expected
        self.graph = self.whole_graph and self.whole_graph.merged(
            np.where(kept, np.cumsum(kept) - 1, -1)
        )
        self.data: dict[str, Any] = {
            "counts": counts,
            "weight": counts + 0.5,
            "crude": np.log((counts + 0.5) / expected) - self.overall,
            "design": (self.columns - self.centre) / self.scale,
        } | suppressed
        self.counts, self.expected = counts, expected
        if self.graph:
            self.data["graph"] = self.graph.arrays()
        self.constant = self._poisson_constant()

    def _poisson_constant(self) -> Array:
        """Return what the sampler leaves out of each area's log likelihood: that of its exact
        counts at the crude risk."""
        used, area = self._used_cells()
        low, high = self._outcome.low[used], self._outcome.high[used]
        mean = self._expected[used] * (self.data["weight"] / self.expected)[area]
        return np.bincount(area, (low == high) * (low * np.log(mean) - mean - gammaln(low + 1)))

    def make_binomial(self, sizes: Array) -> None:
        """Set the outcome up for the logit link, with ``sizes`` points of exposure in each area.

        Odds ratios do not carry over to sums of strata, so each keeps its count and its level.
        """
        (used, area), table, strata = self._used_cells(), self._cells.table, self._cells.strata
        present, stratum = np.unique(self._cells.stratum_codes()[used], return_inverse=True)
        people = self._people[used]
        counts = np.minimum(self._outcome.middle[used], people)
        if (counts == people).all():
            raise DataError("Everyone is a case, so there is no effect to estimate.")
        cells = AreaStrata(area, stratum, people, counts, self._outcome.censoring(used))
        arrays, self.constant = cells.arrays(sizes)
        shared = {name: self.data[name] for name in ("design", "graph") if name in self.data}
        self.data = shared | arrays | {"expected": self.expected * np.exp(self.overall)}
        self._intercept = cells.levels[0]
        if strata:
            names = keys(table, strata, "the table of areas")[1][present]
            self.stratum_gaps = {
                f"{', '.join(strata)}[{name}]": level - cells.levels[0]
                for name, level in zip(names[1:], cells.levels[1:], strict=True)
            }

    def coefficients(self, standardised: Array) -> dict[str, Array]:
        """Return draws of the design's coefficients, by name, in the data's own units."""
        own = standardised[..., : len(self.names)].astype(float) / self.scale
        own[..., 0] += self._intercept - own @ self.centre
        found = {name: own[..., index] for index, name in enumerate(self.names)}
        for index, (name, gap) in enumerate(self.stratum_gaps.items(), len(self.names)):
            found[name] = gap + standardised[..., index].astype(float)
        return found
