"""The true columns as a monitor's own readings estimate them, for the calibration.

The symbols are those of ``calibration.py``.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.core.pairs import Pairs
from tsexposure.core.solver import Fit
from tsexposure.series.correction.calibration import Adjustment, Calibration
from tsexposure.series.error.levels import Derivatives
from tsexposure.series.terms.exposure import Exposure
from tsexposure.series.terms.sums import LaggedSums, Strand, StrandPairs

_LONE = 0.5  # the leverage from which one day's error does not average out


class OwnReadings:
    """A day's reading is unbiased for its level, but shares its error with the fit's columns."""

    def __init__(self, fit: Fit, exposure: Exposure) -> None:
        self._exposure, self._sums = exposure, exposure.sums
        self._adjustment = Adjustment(fit, exposure.days)
        self._breathed = exposure.personal.mean if exposure.personal else 1
        self._unbiased = {
            p: level.unbiased(exposure.terms[p].functions)
            for p, level in exposure.ambient.uncertain.items()
        }
        series = list(exposure.means)
        for i, strand in enumerate(self._sums.strands):
            if strand.term in self._unbiased:  # an imputed day has no reading, and keeps its mean
                own = self._breathed * self._unbiased[strand.term].value[strand.function]
                series[i] = np.where(np.isnan(own), series[i], own)
        self.columns = self._sums.columns(series)
        self._pairs = _shared_error(exposure, self._unbiased)
        self._absorbed = self._absorbed_error()
        self.shared = self._sums.total(self._pairs, fit.weights) - self._absorbed

    def calibrate(self) -> Calibration:
        """Return the regression of these columns on the exposure's."""
        return Calibration(self._adjustment, self._sums.columns(self._exposure.means), self)

    def shared_by_row(self, beta: Array) -> Array:
        """Return each row's O times beta, less its part of what the confounders absorb."""
        sums, weights = self._sums, self._adjustment.weights
        shared, absorbed = sums.times(self._pairs, beta), self._absorbed @ beta
        for group, rows in enumerate(sums.members):
            own = np.concatenate([strand.places[group] for strand in sums.strands])
            shared[np.ix_(rows, own)] -= absorbed[own] / weights[rows].sum()
        return shared

    def allowance(self, calibration: Calibration) -> Array:
        """Return what to add to M = sum mu (g y' - O) for days that nearly set a coefficient alone.

        Such a day, as a dust storm at the end of a spline, puts its own error into M undiluted, and
        the inverse of a noisy M is too large. Let A and B be the derivatives of M by the day's
        reading in y and by its conditional mean in h. With v the error's variance and K the
        level's, adding (K B + v A) inv(M) A removes that bias to second order.
        """
        exposure, sums, added = self._exposure, self._sums, np.zeros_like(calibration.slopes)
        for p, level in exposure.ambient.uncertain.items():
            sources = sums.sources[p]
            by_day = np.bincount(sources.ravel(), np.repeat(calibration.leverage, sources.shape[1]))
            lone = np.flatnonzero(by_day > _LONE * exposure.terms[p].basis.shape[1])
            lone = lone[~np.isnan(level.reading[lone])]
            if not len(lone):
                continue
            estimates = self._adjustment.weights[:, None] * self._adjustment.residuals(self.columns)
            in_y, in_h = (
                self._breathed * of[p].slope for of in (self._unbiased, exposure.expected)
            )
            for day in lone.tolist():
                a = calibration.weighted.T @ sums.moved(p, day, in_y)
                b = sums.moved(p, day, in_h).T @ estimates
                moves = level.cov[0, day] * b + level.noise[day] * a
                added += moves @ np.linalg.solve(calibration.slopes, a)
        return added

    def _absorbed_error(self) -> Array:
        """Return the part of sum mu O that the confounders have taken out already.

        Let H be the confounders' hat matrix, and O(s, t) the error that row s of h shares with row
        t of y. That part is the sum over s and t of sqrt(mu_s mu_t) H[s, t] O(s, t). Each factor is
        replaced by its mean over the rows that lie k days apart, which leaves

            n sum_k sqrt(mu_a mu_b) share_ab(k) H(k) O(k)

        for the block of the modifier's groups a and b. Here n is the number of rows, mu_a is a
        group's mean count, and share_ab(k) is the share of such pairs that go from a to b.
        """
        sums, weights = self._sums, self._adjustment.weights
        width, span = next((each.width, each.values.shape[1]) for each in self._pairs.values())
        lags = np.concatenate([strand.lags for strand in sums.strands])
        furthest = width + int(np.ptp(lags))
        hat = self._adjustment.absorbed(furthest)[np.abs(np.arange(-furthest, furthest + 1))]
        root_means = np.sqrt([weights[rows].mean() for rows in sums.members])
        links = _group_shares(sums, furthest) * np.outer(root_means, root_means)[:, :, None] * hat

        def used(strand: Strand, rows: Array | slice) -> Array:
            mask = np.zeros(span)
            mask[sums.sources[strand.term][rows]] = 1
            return mask

        out = np.zeros((sums.size, sums.size))
        seconds = [used(strand, slice(None)) for strand in sums.strands]
        for group, rows in enumerate(sums.members):
            firsts = [used(strand, rows) for strand in sums.strands]
            for (i, j), shared in self._pairs.items():
                one, other = sums.strands[i], sums.strands[j]
                averages = shared.averages(firsts[i], seconds[j])
                # Lag l of one row and lag m of the row k days on lie k + l - m days apart.
                differences = one.lags[:, None] - other.lags
                distinct = np.arange(differences.min(), differences.max() + 1)
                rows_apart = np.arange(-width, width + 1) - distinct[:, None]
                for places, link in zip(other.places, links[group], strict=True):
                    by_lags = (link[furthest + rows_apart] @ averages)[differences - distinct[0]]
                    out[np.ix_(one.places[group], places)] = one.basis.T @ by_lags @ other.basis
        return len(weights) * out

    def through_error_variances(
        self, calibration: Calibration, beta: Array, error_uncertainty: Array
    ) -> Array:
        """Return what the calibrated ``beta``'s covariance gains where fractions size the errors.

        ``error_uncertainty`` is the covariance of the logs of the errors' variances, which
        fractions take from the readings. A pollutant's shared error is in proportion to its own.
        """
        moves = np.zeros((len(beta), len(error_uncertainty)))
        for strand in self._sums.strands:
            own = strand.places.ravel()
            moves[:, strand.term] += self.shared[:, own] @ beta[own]
        moves = np.linalg.solve(calibration.slopes, moves)
        return moves @ error_uncertainty @ moves.T

    def hidden_error(self, calibration: Calibration, beta: Array) -> Array:
        """Return the part of the calibrated ``beta``'s covariance that no residual shows.

        A row of leverage h pulls the fit towards its own error, and its squared residual keeps only
        (1 - h)^2 of that error's variance. That variance is known, and is close to beta' O beta.
        """
        error = np.maximum(self._sums.times(self._pairs, beta) @ beta, 0)
        moves = calibration.weighted @ np.linalg.inv(calibration.slopes).T
        return moves.T * (error * (1 - (1 - calibration.leverage) ** 2)) @ moves


def _shared_error(exposure: Exposure, unbiased: dict[int, Derivatives]) -> StrandPairs:
    """Return O for one strand's conditional mean H, and another's unbiased estimate C, by day.

    With K the levels' covariance it is K H' C' - K^2 H'' C'' / 2, or for straight lines on the log
    scale exactly H C (1 - exp(-K)). An imputed day has no reading, and so no error to share.
    """
    found, strands = {}, list(enumerate(exposure.sums.strands))
    share = exposure.personal.mean if exposure.personal else 1
    for p, q in product(unbiased, repeat=2):
        cov, first, second = exposure.ambient.pairs(p, q), exposure.expected[p], unbiased[q]
        read = np.where(np.isnan(second.value[0]), 0, share)
        bent = first.bend is not None and second.bend is not None
        if bent and exposure.terms[p].straight and exposure.terms[q].straight:
            cov, bent = Pairs(-np.expm1(-cov.values)), False
        half_square = Pairs(cov.values**2 / 2) if bent else None
        for (i, one), (j, other) in product(strands, repeat=2):
            if (one.term, other.term) != (p, q):
                continue
            a, b = one.function, other.function
            values = cov.scaled(share * first.slope[a], read * second.slope[b]).values
            if half_square and first.bend is not None and second.bend is not None:
                values -= half_square.scaled(first.bend[a], second.bend[b]).values
            found[i, j] = Pairs(values)
    return found


def _group_shares(sums: LaggedSums, furthest: int) -> Array:
    """Return ``out[a, b, furthest + k]``, the share of the pairs of rows k days apart whose first
    is in group a and whose second is in group b."""
    count = len(sums.members)
    if count == 1:
        return np.ones((1, 1, 2 * furthest + 1))
    members = np.zeros((sums.days[-1] + furthest + 1, count))
    for group, rows in enumerate(sums.members):
        members[sums.days[rows], group] = 1
    later = np.array([members[: len(members) - k].T @ members[k:] for k in range(furthest + 1)])
    later /= np.maximum(later.sum(axis=(1, 2), keepdims=True), 1)
    return np.concatenate([later[:0:-1].transpose(2, 1, 0), later.transpose(1, 2, 0)], axis=2)
