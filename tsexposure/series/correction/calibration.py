"""The calibration: what a corrected fit recovers of the effect, whatever the truth's distribution.

The fit's columns h are conditional means under a Gaussian model. With y an unbiased estimate of
the true columns from the readings, and g what the confounders leave of h,

    Lambda = inv(sum mu g h') (sum mu g y' - sum mu O)

is the regression of the truth on h, and the fit's coefficients estimate Lambda beta. O takes out
the error that h and y share. This is two-stage least squares, with h as the instrument.
"""

from __future__ import annotations

from functools import cached_property
from itertools import product

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.core.columns import Columns
from tsexposure.core.covariance import bartlett_weights
from tsexposure.core.hat import near_hat_diagonals
from tsexposure.core.lagged import lagged_gram
from tsexposure.core.pairs import Pairs
from tsexposure.core.solver import Fit
from tsexposure.series.error.levels import Derivatives
from tsexposure.series.terms.exposure import Exposure
from tsexposure.series.terms.sums import LaggedSums, Strand, StrandPairs

_VARIANCE_LAGS = 7
_LONE = 0.5  # the leverage from which one day's error does not average out


class Adjustment:
    """A fit's confounders and strata, as a regression with its means as weights."""

    def __init__(self, fit: Fit, days: Array) -> None:
        self.weights, self._strata, self._days = fit.weights, fit.problem.strata, days
        self._columns = fit.gradient.select(np.arange(len(fit.gamma)))
        self._factor = fit.information.leading(len(fit.gamma))

    def residuals(self, values: Array) -> Array:
        values = Columns.of(values).centred(self._strata, self.weights).dense
        moments = self._columns.cross(values * self.weights[:, None])
        return values - self._columns @ self._factor.solve(moments)

    def absorbed(self, furthest: int) -> Array:
        """The mean of the hat matrix's entries for rows 0, 1, ... days apart, over all rows."""
        sums = near_hat_diagonals(
            self._columns, self._factor, self._strata, self.weights, self._days, furthest
        )
        return sums / len(self._days)


class Calibration:
    """``matrix`` is Lambda for the columns of ``exposure``, which need not be the fit's own.

    ``weakest`` is its least eigenvalue before the allowance for lone days, which would raise it.
    """

    def __init__(self, fit: Fit, exposure: Exposure) -> None:
        self._sums = sums = exposure.sums
        self._adjustment = Adjustment(fit, exposure.days)
        uncertain = exposure.ambient.uncertain
        unbiased = {
            p: level.unbiased(exposure.terms[p].functions) for p, level in uncertain.items()
        }
        share = exposure.personal.mean if exposure.personal else 1
        series = list(exposure.means)
        for i, strand in enumerate(sums.strands):
            if strand.term in unbiased:  # an imputed day has no reading, and keeps its mean
                own = share * unbiased[strand.term].value[strand.function]
                series[i] = np.where(np.isnan(own), series[i], own)
        self._expected, self._unbiased = sums.columns(exposure.means), sums.columns(series)
        self._instruments = self._adjustment.residuals(self._expected)
        self._shared = _shared_error(exposure, unbiased)

        weights = self._adjustment.weights
        self._absorbed = self._absorbed_error()
        self._shared_sum = sums.total(self._shared, weights) - self._absorbed
        weighted = self._instruments.T * weights
        self._slopes = weighted @ self._unbiased - self._shared_sum  # sum mu g h' Lambda
        self._information = weighted @ self._expected
        self.weakest = np.linalg.eigvals(self.matrix).real.min()
        self._slopes = self._slopes + self._lone_days(exposure, unbiased)

    @property
    def matrix(self) -> Array:
        return np.linalg.solve(self._information, self._slopes)

    @cached_property
    def _leverage(self) -> Array:
        """Each row's, on the exposure's coefficients alone."""
        weighted = self._adjustment.weights[:, None] * self._instruments
        return np.sum(weighted @ np.linalg.inv(self._information) * self._instruments, axis=1)

    def _lone_days(self, exposure: Exposure, unbiased: dict[int, Derivatives]) -> Array:
        """What to add to M = sum mu (g y' - O) for days that nearly set a coefficient alone.

        Such a day, as a dust storm at the end of a spline, puts its own error into M undiluted, and
        the inverse of a noisy M is too large. Let A and B be the derivatives of M by the day's
        reading in y and by its conditional mean in h. With v the error's variance and K the
        level's, adding (K B + v A) inv(M) A removes that bias to second order.
        """
        sums, weights = self._sums, self._adjustment.weights[:, None]
        share = exposure.personal.mean if exposure.personal else 1
        weighted = weights * self._instruments
        added = np.zeros_like(self._slopes)
        for p, level in exposure.ambient.uncertain.items():
            term = exposure.terms[p]
            sources = term.sources(exposure.days)
            by_day = np.bincount(sources.ravel(), np.repeat(self._leverage, sources.shape[1]))
            lone = np.flatnonzero(by_day > _LONE * term.basis.shape[1])
            lone = lone[~np.isnan(level.reading[lone])]
            if not len(lone):
                continue
            estimates = weights * self._adjustment.residuals(self._unbiased)
            for day in lone.tolist():
                a = weighted.T @ sums.moved(p, day, share * unbiased[p].slope)
                b = sums.moved(p, day, share * exposure.expected[p].slope).T @ estimates
                moves = level.cov[0, day] * b + level.noise[day] * a
                added += moves @ np.linalg.solve(self._slopes, a)
        return added

    def _absorbed_error(self) -> Array:
        """The part of sum mu O that the confounders take out already."""
        sums, weights = self._sums, self._adjustment.weights
        width, span = next((each.width, each.values.shape[1]) for each in self._shared.values())
        lags = np.concatenate([strand.lags for strand in sums.strands])
        furthest = width + int(np.ptp(lags))
        # What a row shares with the row k days on, for each pair of their groups.
        hat = self._adjustment.absorbed(furthest)[np.abs(np.arange(-furthest, furthest + 1))]
        root_means = np.sqrt([weights[rows].mean() for rows in sums.members])
        links = _group_shares(sums, furthest) * np.outer(root_means, root_means)[:, :, None] * hat

        def used(strand: Strand, rows: Array | slice) -> Array:
            mask = np.zeros(span)
            mask[sums.sources(strand)[rows]] = 1
            return mask

        out = np.zeros((sums.size, sums.size))
        seconds = [used(strand, slice(None)) for strand in sums.strands]
        for group, rows in enumerate(sums.members):
            firsts = [used(strand, rows) for strand in sums.strands]
            for (i, j), shared in self._shared.items():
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

    def _scores(self, beta: Array) -> Array:
        """What each row adds to sum mu g h' Lambda beta, about the rows' mean."""
        sums, weights = self._sums, self._adjustment.weights
        misfit = (self._unbiased - self._expected @ self.matrix) @ beta
        scores = self._instruments * self._adjustment.residuals(misfit[:, None])
        scores -= sums.times(self._shared, beta)
        absorbed = self._absorbed @ beta
        for group, rows in enumerate(sums.members):
            own = np.concatenate([strand.places[group] for strand in sums.strands])
            scores[np.ix_(rows, own)] += absorbed[own] / weights[rows].sum()
        scores *= weights[:, None]
        return scores - scores.mean(axis=0)

    def pulls(self, beta: Array) -> Array:
        """What each row takes from the calibrated ``beta``, through its part in Lambda."""
        return self._scores(beta) @ np.linalg.inv(self._slopes).T

    def long_run(self, by_row: Array) -> Array:
        """The covariance of such rows' sum. Neighbouring rows share their readings' errors."""
        return lagged_gram(by_row, self._sums.days, bartlett_weights(_VARIANCE_LAGS))

    def through_error_variances(self, beta: Array, error_uncertainty: Array) -> Array:
        """What the calibrated ``beta``'s covariance gains where fractions set the errors' sizes.

        ``error_uncertainty`` is the covariance of the logs of the errors' variances, which
        fractions take from the readings. A pollutant's shared error is in proportion to its own.
        """
        moves = np.zeros((len(beta), len(error_uncertainty)))
        for strand in self._sums.strands:
            own = strand.places.ravel()
            moves[:, strand.term] += self._shared_sum[:, own] @ beta[own]
        moves = np.linalg.solve(self._slopes, moves)
        return moves @ error_uncertainty @ moves.T

    def hidden_error(self, beta: Array) -> Array:
        """The part of the calibrated ``beta``'s covariance that no residual shows.

        A row of leverage h pulls the fit towards its own error, and its squared residual keeps only
        (1 - h)^2 of that error's variance. That variance is known, and is close to beta' O beta.
        """
        error = np.maximum(self._sums.times(self._shared, beta) @ beta, 0)
        moves = (
            self._adjustment.weights[:, None] * self._instruments @ np.linalg.inv(self._slopes).T
        )
        return moves.T * (error * (1 - (1 - self._leverage) ** 2)) @ moves

    def share(self, beta: Array, contrast: Array) -> float:
        """Of a contrast, that an uncalibrated fit finds if the truth is ``beta``."""
        return float(contrast @ self.matrix @ beta / (contrast @ beta))

    def share_se(self, beta: Array, contrast: Array) -> float:
        pull = np.linalg.solve(self._information, contrast)
        variance = self.long_run(self._scores(beta) @ pull[:, None]).item()
        return float(np.sqrt(variance) / abs(contrast @ beta))


def _shared_error(exposure: Exposure, unbiased: dict[int, Derivatives]) -> StrandPairs:
    """O for one strand's conditional mean H on a day, and another's unbiased estimate C on another.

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
    """``out[g, h, furthest + k]``: of the rows k days apart, the share in groups g and then h."""
    count = len(sums.members)
    if count == 1:
        return np.ones((1, 1, 2 * furthest + 1))
    members = np.zeros((sums.days[-1] + furthest + 1, count))
    for group, rows in enumerate(sums.members):
        members[sums.days[rows], group] = 1
    later = np.array([members[: len(members) - k].T @ members[k:] for k in range(furthest + 1)])
    later /= np.maximum(later.sum(axis=(1, 2), keepdims=True), 1)
    return np.concatenate([later[:0:-1].transpose(2, 1, 0), later.transpose(1, 2, 0)], axis=2)
