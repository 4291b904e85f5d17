"""The model's columns at held-out monitors, and each monitor's sums of their products."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from tsexposure.core.arrays import Array, Strata
from tsexposure.errors import ErrorFractionError
from tsexposure.formula.table import Lookup
from tsexposure.series.error.held_out import FEWEST_MONITORS
from tsexposure.series.stacked.layout import Lagged, StackedLayout, over_lags, term_columns
from tsexposure.series.stacked.stand_ins import StandIns

_ROUNDING = 1e-18  # of a column's sum of squares, which is all that strata leave of a constant


class _SiteRows(NamedTuple):
    """The cells in which one monitor has every lag. ``h`` and ``k`` are by term."""

    site: int
    cells: Array
    h: dict[int, Lagged]
    k: dict[int, Lagged]
    y: Lagged


class MonitorSums(NamedTuple):
    """The monitors' ``points``; each one's sums of w g h', w g k' and w g y'; and its correlation
    of k with y."""

    points: Array
    gh: Array
    gk: Array
    gy: Array
    correlations: Array


class AtMonitors:
    """``errors`` are by term, and ``confounders`` are the design's columns that were kept."""

    def __init__(self, layout: StackedLayout, areas: StandIns, confounders: Array) -> None:
        self._layout, self._areas, self._confounders = layout, areas, confounders
        each = enumerate(layout.settings.pollutants)
        self.errors = {term: own.held_out for term, own in each if own.held_out}

    def _site_rows(self, term: int) -> Iterator[_SiteRows]:
        sites, first, readings = self.errors[term]._monitors
        predicted = {p: error._predictions(sites) for p, error in self.errors.items()}

        def lagged(p: int, values: Array, start: int) -> Lagged:
            days = self._areas.dates - start - self._layout.exposure_terms[p].lag.lags[:, None]
            lookups = [Lookup(own, own >= 0) for own in np.clip(days, -1, len(values))]
            return Lagged([np.append(values, np.nan)] * len(lookups), lookups)

        for site in range(len(sites)):
            h, k = (
                {
                    p: lagged(p, own[kind][:, site], self.errors[p]._monitors.first)
                    for p, own in predicted.items()
                }
                for kind in (0, 1)
            )
            y = lagged(term, readings[:, site], first)
            total = sum(values for each in (*h.values(), *k.values(), y) for values in each.of())
            if len(cells := np.flatnonzero(~np.isnan(total))):
                h, k = ({p: each.rows(cells) for p, each in own.items()} for own in (h, k))
                yield _SiteRows(site, cells, h, k, y.rows(cells))

    def _columns(self, term: int, rows: _SiteRows) -> Array:
        """Return the confounders, h, k and y, side by side."""
        layout, groups = self._layout, self._areas.groups[rows.cells]
        design = self._areas.design(term, rows.site, rows.cells)
        parts = [design[:, self._confounders]]
        for own in (rows.h, rows.k):
            columns = design[
                :, layout.exposure_at
            ]  # which serve a pollutant that is taken as exact
            for p, lagged in own.items():
                at = layout.places(p).ravel()
                columns[:, at] = term_columns(layout.exposure_terms[p], lagged, groups)
            parts.append(columns)
        return np.hstack([*parts, term_columns(layout.exposure_terms[term], rows.y, groups)])

    def sums(self, term: int, line: Array) -> MonitorSums:
        """Return the sums of a term's monitors. The correlation is along the coefficients in
        ``line``."""
        sites, grams, squares = [], [], []
        for rows in self._site_rows(term):
            weights, strata = (
                self._areas.weights[rows.cells],
                Strata(self._areas.strata[rows.cells]),
            )
            if strata.count < len(rows.cells):  # or else no two of its days can be compared
                columns = self._columns(term, rows)
                squares.append(weights @ columns**2)
                columns -= (strata.averaging(weights) @ columns)[strata.codes]
                grams.append(columns.T @ (weights[:, None] * columns))
                sites.append(rows.site)
        self._require_monitors(term, len(sites))
        gram, size, first = np.array(grams), self._layout.exposure_size, len(self._confounders)
        total, h = gram.sum(axis=0), slice(first, first + size)
        z = np.flatnonzero((total.diagonal() > _ROUNDING * np.sum(squares, axis=0))[:first])
        sd = np.sqrt(total[z, z])[:, None]
        slopes = np.linalg.lstsq(total[np.ix_(z, z)] / sd / sd.T, total[z, h] / sd, 1e-10)[0] / sd
        with_g = (gram[:, h] - slopes.T @ gram[:, z])[:, :, first:]
        gh, gk, gy = np.split(with_g, [size, 2 * size], axis=2)

        along = np.zeros((2, len(total)))  # k's line, and y's
        along[0, first + size : first + 2 * size] = line
        along[1, first + 2 * size :] = line[self._layout.places(term).ravel()]
        (kk, ky), (_, yy) = (along @ gram @ along.T).transpose(1, 2, 0)
        points = self.errors[term]._monitors.sites.points[sites]
        return MonitorSums(points, gh, gk, gy, ky / np.sqrt(np.maximum(kk * yy, 1e-300)))

    def _require_monitors(self, term: int, count: int) -> None:
        if count < FEWEST_MONITORS:
            own = self._layout.exposure_terms[term]
            remedy = " Sites that sample every few days serve only a single lag." * (
                len(own.lag.lags) > 1
            )
            raise ErrorFractionError(
                f"Measuring the error of {own.pollutant} needs {FEWEST_MONITORS} monitors with "
                f"readings at every lag ({own.lag}) on the days fitted, and there "
                f"{'is' if count == 1 else 'are'} {count}.{remedy}"
            )

    def shortfalls(self, term: int, functions: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Return, by group, the mean by which these functions of a reading exceed those of its
        kriged value, summed over the lags; and the same without each monitor in turn."""
        own, totals = self._layout.exposure_terms[term], []
        for rows in self._site_rows(term):
            read, kriged = (over_lags(each.of(functions), own) for each in (rows.y, rows.k[term]))
            members = self._areas.groups[rows.cells] == np.arange(len(own.groups))[:, None]
            weights = members * self._areas.weights[rows.cells]
            totals.append(np.column_stack([weights.sum(axis=1), weights @ (read - kriged)]))
        whole = np.sum(totals, axis=0)
        both = np.array([whole, *(whole - totals)])
        means = both[..., 1:] / np.maximum(both[..., :1], 1e-9 * whole[:, :1] + 1e-300)
        return means[0], means[1:]
