"""The correction of a stacked fit for an assumed error that is added to the readings.

The fit estimates Lambda beta, where Lambda = I - inv(J) E. J is the exposure's information, and E
is the part of it that is error. With C(d) as the covariance of the columns' errors d days apart,

    E = sum mu C(0)
        - sum over strata, and their days t and s, of  mu_t mu_s C(t - s) / total
        - sum over sources, and their days t and s, of  F_t'F_s C(t - s)

The last two are what the strata and the confounders absorb. A source is one series of readings.
F_t sums mu z over its rows on day t, where z is the confounders, centred in strata and whitened.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from tsexposure.core.arrays import Array, Cholesky, Strata
from tsexposure.core.conditional import BlockFit
from tsexposure.errors import ErrorFractionError
from tsexposure.series.stacked.layout import StackedLayout
from tsexposure.series.stacked.pieces import Piece

_NEGLIGIBLE = 1e-4  # an error's autocorrelation
_FURTHEST = 200  # days
_LEAST = 0.2  # a weaker Lambda multiplies noise, and is refused


class Cells(NamedTuple):
    """Some ``values`` for each source, day and group of the modifier, in that order."""

    sources: Array
    days: Array
    groups: Array
    values: Array

    def summed(self) -> Cells:
        """Return one row for each source, day and group."""
        codes = np.unique(self.sources, return_inverse=True)[1]
        days = self.days - self.days.min()
        cells = Strata(
            (codes * (days.max() + 1) + days) * (int(self.groups.max()) + 1) + self.groups
        )
        first = cells.members.indices[cells.members.indptr[:-1]]
        return Cells(
            self.sources[first], self.days[first], self.groups[first], cells.sum(self.values)
        )

    def pairs(self, groups: int, furthest: int) -> Array:
        """Return ``out[a, b, furthest + d]``, the sum of v_t'v_s over one source's rows, where t is
        in group a, and is d days after s, which is in group b."""
        sources, days, codes, values = self
        out = np.zeros((groups, groups, 2 * furthest + 1))
        for apart in range(len(days)):
            later, earlier = slice(apart, None), slice(len(days) - apart)
            distances = days[later] - days[earlier]
            near = (sources[later] == sources[earlier]) & (distances <= furthest)
            if not near.any():
                break
            cells = (codes[later].astype(int) * groups + codes[earlier]) * out.shape[2] + distances
            products = np.einsum("ij,ij->i", values[later], values[earlier])
            found = np.bincount(cells[near] + furthest, products[near], out.size).reshape(out.shape)
            out += found + found.transpose(1, 0, 2)[:, :, ::-1] if apart else found
        return out


@dataclass(frozen=True)
class ErrorPass:
    """The pass that weighs each distance in days, by the three sums in E."""

    fit: BlockFit
    whitening: Array  # the design times this is z
    groups: int
    furthest: int
    timed: bool

    def __call__(self, piece: Piece) -> tuple[Array, Cells]:
        """Return the weights, and F for the sources that other pieces may share."""
        block, size = piece.block, (self.groups, self.furthest)
        mu = block.means(self.fit.params, self.fit.family).weights
        # Without dates, a set's rows are taken to lie too far apart to share any error.
        days = piece.row_dates if self.timed else np.arange(len(mu)) * (self.furthest + 1)
        strata = block.spread(np.arange(len(block.sizes)))
        shares = mu / np.sqrt(block.spread(block.by_stratum(mu)))
        weights = -Cells(strata, days, piece.groups, shares[:, None]).pairs(*size)
        weights[:, :, self.furthest] += np.diag(np.bincount(piece.groups, mu, self.groups))
        pulls = mu[:, None] * block.within(block.times(self.whitening), mu)
        cells = Cells(block.spread(piece.sources), days, piece.groups, pulls).summed()
        own = cells.sources < 0
        weights -= Cells(*(each[own] for each in cells)).pairs(*size)
        return weights, Cells(*(each[~own] for each in cells))

    def total(self, parts: Iterable[tuple[Array, Cells]]) -> Array:
        weights, shared = zip(*parts, strict=True)
        cells = Cells(*map(np.concatenate, zip(*shared, strict=True)))
        absorbed = cells.summed().pairs(self.groups, self.furthest) if len(cells.days) else 0
        return np.sum(weights, axis=0) - absorbed


def error_pass(layout: StackedLayout, fit: BlockFit) -> ErrorPass:
    confounders = fit.kept[fit.kept < len(layout.names)]
    whitening = np.zeros((len(fit.params), len(confounders)))
    if len(confounders):
        information = fit.sums.information[np.ix_(confounders, confounders)]
        whitening[confounders] = Cholesky(information).inverse_root
    lags = np.concatenate([term.lag.lags for term in layout.exposure_terms])
    phi = max(abs(error.autocorrelation) for error in layout.settings.corrections)
    memory = min(int(np.log(_NEGLIGIBLE) / np.log(phi)), _FURTHEST) if phi else 0
    groups = len(layout.exposure_terms[0].groups)
    return ErrorPass(fit, whitening, groups, int(np.ptp(lags)) + memory, layout.timed)


class AssumedError:
    """``matrix`` is Lambda. ``variances`` and ``fractions`` have each pollutant's error."""

    def __init__(self, layout: StackedLayout, fit: BlockFit, weights: Array) -> None:
        self._layout, self._fit, self._weights = layout, fit, weights
        errors = [each.correction for each in layout.settings.pollutants]
        self._phi = np.array([error.autocorrelation if error else 0 for error in errors])
        self._correlation = layout.settings.error_correlations()
        self.variances, self.fractions = np.zeros((2, len(errors)))
        for p, error in enumerate(errors):
            if error:
                whole = self._residual_variance(p)
                self.variances[p] = error.variance or (error.fraction or 0) * whole
                self.fractions[p] = error.fraction or self.variances[p] / whole
        size = layout.exposure_size
        lost = fit.bread[-size:, -size:] @ self._error_information()
        self._require_signal(float(np.linalg.eigvals(lost).real.max()))
        self.matrix = np.eye(size) - lost

    def _between(self, p: int, q: int, first: Array, second: Array) -> Array:
        """Return ``out[a, b, i, j]``, the weighted sum of the correlations between the errors of p
        at the ``first`` lags and of q at the ``second``."""
        furthest = self._weights.shape[2] // 2
        apart = np.arange(-furthest, furthest + 1)[:, None, None] - first[:, None] + second
        correlations = np.where(apart >= 0, self._phi[p], self._phi[q]) ** np.abs(apart)
        return self._correlation[p, q] * np.tensordot(self._weights, correlations, 1)

    def _residual_variance(self, p: int) -> float:
        """Return the variance that the strata and the confounders leave of one lag's readings."""
        layout, information = self._layout, self._fit.sums.information
        at = layout.exposure_at[-1] + 1 + layout.corrected_terms.index(p)
        others = self._fit.kept[self._fit.kept < len(layout.names)]
        across, left = information[others, at], information[at, at]
        if len(others):
            left -= across @ Cholesky(information[np.ix_(others, others)]).solve(across)
        return float(left / self._between(p, p, np.zeros(1), np.zeros(1)).sum())

    def _error_information(self) -> Array:
        """Return E."""
        layout, sd = self._layout, np.sqrt(self.variances)
        terms, out = layout.exposure_terms, np.zeros((layout.exposure_size,) * 2)
        for p, q in product(layout.corrected_terms, repeat=2):
            by_lags = sd[p] * sd[q] * self._between(p, q, terms[p].lag.lags, terms[q].lag.lags)
            block = np.einsum("ik,abij,jl->akbl", terms[p].basis, by_lags, terms[q].basis)
            first, second = layout.places(p).ravel(), layout.places(q).ravel()
            out[np.ix_(first, second)] = block.reshape(len(first), len(second))
        return out

    def _require_signal(self, lost: float) -> None:
        if lost <= 1 - _LEAST:
            return
        largest = (1 - _LEAST) / lost * self.fractions.max()
        remedies: Sequence[str] = ["a smaller error"]
        if self._layout.exposure_size > 1:
            remedies = [*remedies, "fewer coefficients for the exposure"]
        raise ErrorFractionError(
            f"The readings rule out an error fraction of {self.fractions.max():.3g}: within "
            f"strata, it would be {lost:.0%} of the variation in some combination of the "
            "exposure's columns. The largest that they allow is "
            f"{np.floor(1000 * largest) / 1000:g}. Try {' or '.join(remedies)}.",
            largest,
        )
