"""What the choice of sites adds to a corrected effect's variance.

Some sites swing more than their city and some less, and a slope per unit inherits that. More days
do not average it out, so it is estimated from how the sites differ among themselves.

W is the exposure's columns as the city series gives them, D_i the same from site i's share of the
error, and y the working response. With the confounders taken out of each, under the fit's weights,

    C = W'W - sum D_i'D_i        a_i = inv(C) D_i'y        V_site = sum a_i a_i'

C is the information that the true level would give, and a_i is site i's pull on the estimate.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from tsexposure.core.arrays import Array
from tsexposure.core.solver import Fit
from tsexposure.series.correction.calibration import Adjustment
from tsexposure.series.correction.recovery import line_trials
from tsexposure.series.error.joint import ExposureFit
from tsexposure.series.terms.exposure import Exposure
from tsexposure.series.terms.term import ExposureTerm

_STEP = 1e-6  # of the readings' SD, for a shape's slope
# At the end of a curve, C rests on a few days, and its inverse can swamp every contrast. Where it
# is under this share of W'W in any direction, the sites are taken to pull on the slope alone.
_LEAST_FOR_A_CURVE = 0.7


@dataclass(frozen=True)
class SiteVariance:
    """V_site for some coefficients, from this ``count`` of sites."""

    cov: Array
    count: int

    def of(self, places: Array) -> SiteVariance:
        return SiteVariance(self.cov[np.ix_(places, places)], self.count)


class SitePulls:
    """``counts`` has the number of sites, by term, for the pollutants whose sites are known."""

    def __init__(self, fit: Fit, exposure: Exposure, model: ExposureFit) -> None:
        self._exposure, adjustment = exposure, Adjustment(fit, exposure.days)
        values, slopes = _functions(exposure, model)
        columns = adjustment.residuals(exposure.sums.columns(values))
        weighted = fit.weights[:, None] * columns
        # A fitted count that has vanished has no weight either.
        working = np.log(np.maximum(fit.fitted, 1e-300)) - fit.problem.offset
        working += np.divide(fit.scores, fit.weights, np.zeros(len(working)), where=fit.weights > 0)

        self._of_readings = self._of_truth = weighted.T @ columns
        by_site, self.counts = _by_site(exposure, model)
        scores, strands = [], exposure.sums.strands
        for own in by_site:
            series = [slope * own.get(s.term, 0) for s, slope in zip(strands, slopes, strict=True)]
            deviations = adjustment.residuals(exposure.sums.columns(series))
            weighted = fit.weights[:, None] * deviations
            self._of_truth = self._of_truth - weighted.T @ deviations
            scores.append(weighted.T @ working)
        self._scores = np.reshape(scores, (len(scores), exposure.sums.size))

    @property
    def variance(self) -> SiteVariance | None:
        """V_site; None if no two sites report together on the days fitted."""
        if not self.counts:
            return None
        terms, axes = self._exposure.terms, np.eye(len(self._of_truth))
        least = linalg.eigvalsh(self._of_truth, self._of_readings)[0]
        if least < _LEAST_FOR_A_CURVE and any(term.curved for term in terms):
            levels = self._exposure.ambient.each
            axes = linalg.block_diag(*map(_straight_lines, terms, (each.mean for each in levels)))
        pulls = axes @ np.linalg.solve(axes.T @ self._of_truth @ axes, axes.T @ self._scores.T)
        return SiteVariance(pulls @ pulls.T, min(self.counts.values()))

    def reliability(self, term: int) -> float:
        """Return C / W'W for a line with an equal slope at every lag, given the other terms. With a
        modifier it is the least of the groups'."""
        lines = line_trials(self._exposure)
        shares = []
        for index, (p, _, _) in enumerate(lines):
            if p == term:
                # Only this line, and the other pollutants' and groups', are in the comparison.
                basis = np.array([beta for _, beta, _ in lines]).T
                rest = np.arange(len(lines)) != index
                truth, readings = (
                    _left_after(basis.T @ each @ basis, index, rest)
                    for each in (self._of_truth, self._of_readings)
                )
                shares.append(truth / readings)
        return min(shares)


def site_pulls(fit: Fit, exposure: Exposure, model: ExposureFit) -> SitePulls | None:
    """Return the sites' pulls, if any pollutant is the mean of sites that are known."""
    known = any(each.sites is not None for each in model.pollutants)
    return SitePulls(fit, exposure, model) if known else None


def _straight_lines(term: ExposureTerm, levels: Array) -> Array:
    """Return the coefficients (rows) of a straight line, for each group and column of the lags."""
    slope = term.nearest_line(*np.nanquantile(levels, [0.05, 0.95]))[0][:, None]
    return np.kron(np.eye(len(term.groups)), np.kron(slope, np.eye(term.basis.shape[1])))


def _left_after(gram: Array, index: int, rest: Array) -> float:
    """Return a column's sum of squares once the rest are taken out. If those have a negative one,
    nothing can be taken out by them."""
    across, among = gram[index, rest], gram[np.ix_(rest, rest)]
    return float(gram[index, index] - max(across @ np.linalg.solve(among, across), 0))


def _functions(exposure: Exposure, model: ExposureFit) -> tuple[list[Array], list[Array]]:
    """Return each strand's value at the day's reading, and its slope there. An imputed day has its
    expected level, which no site moves."""
    values: list[Array] = []
    slopes: list[Array] = []
    breathed = exposure.personal.mean if exposure.personal else 1
    for term, level, own in zip(
        exposure.terms, exposure.ambient.each, model.pollutants, strict=True
    ):
        read = own.readings.table.spread(own.readings.values)
        read = np.where(own.split.imputed, np.nan, read)
        at, step = np.where(np.isnan(read), level.mean, read), _STEP * np.nanstd(read)
        slope = (term.functions(at + step) - term.functions(at - step)) / (2 * step)
        values.extend(breathed * term.functions(at))
        slopes.extend(breathed * np.where(np.isnan(read), 0, slope))
    return values, slopes


def _by_site(
    exposure: Exposure, model: ExposureFit
) -> tuple[list[dict[int, Array]], dict[int, int]]:
    """Return each site's share of the error in each pollutant that it reads, by calendar day; and
    each pollutant's number of sites."""
    found: dict[str, dict[int, Array]] = defaultdict(dict)
    days: dict[int, list[int]] = defaultdict(list)
    for p, own in enumerate(model.pollutants):
        if own.sites is None:
            continue
        table, used = own.readings.table, np.unique(exposure.sums.sources[p])
        for name, shares in own.sites.on("additive").shares_of_error(table.days[0] + used):
            found[name][p] = np.bincount(used, own.units * shares, table.span)
            days[p].append(len(shares.nonzero()[0]) or 1)
    # A site that reports on few days counts for little.
    counts = {p: max(round(sum(n) ** 2 / np.dot(n, n)), 2) for p, n in days.items()}
    return list(found.values()), counts
