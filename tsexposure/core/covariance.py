"""Covariances from scores, bread and lag weights. The HAC kinds differ only in their weights."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import get_args

import numpy as np
from scipy.optimize import isotonic_regression

from tsexposure import choices
from tsexposure.core.arrays import Array
from tsexposure.core.clusters import ClusterShares
from tsexposure.core.index import RowIndex
from tsexposure.core.lagged import lagged_gram, lagged_products, pair_counts
from tsexposure.core.solver import Fit
from tsexposure.core.spectral import residual_autocovariance
from tsexposure.errors import OptionError, check_choice, check_whole, plural

COV_TYPES = get_args(choices.CovType)
# Those that weigh pairs of days.
SANDWICHES = frozenset(COV_TYPES) - {"model", "spectral", "month", "series"}
# WEAVE's truncated weights stop where n times the squared autocorrelation falls to this.
_WEAVE_THRESHOLD = 4
# Its smooth weights have a long, faint tail; the lags that matter have at least this weight.
_REAL_WEIGHT = 0.01


@dataclass(frozen=True)
class Covariance:
    """A way to weigh pairs of rows, from which any block's covariance follows.

    The meat is sum_(s,t) weights[|cluster_s - cluster_t|] u_s u_t', where u_t is a row's gradient
    times its value in ``by_row``.
    """

    kind: choices.CovType
    fit: Fit
    clusters: Array
    weights: Array | None  # None: the meat is the information times the dispersion
    by_row: Array | None = None
    lags: int | None = None  # the last lag with a weight, where the kind has one
    notes: tuple[str, ...] = ()

    @property
    def is_sandwich(self) -> bool:
        """Whether each row's own residual is in the meat, and not a model of the residuals."""
        return self.kind in SANDWICHES

    def matrix(self, block: slice = slice(None)) -> Array:
        return self.of_exposure if block == self.fit.exposure_block else self._matrix(block)

    def _matrix(self, block: slice) -> Array:
        fit = self.fit
        if self.weights is None:
            return fit.scale * fit.unscaled_cov(block)
        own = lagged_gram(fit.gradient, self.clusters, self.weights, self.by_row, fit.bread(block))
        return own + fit.smoothing_bias(block)

    @cached_property
    def of_exposure(self) -> Array:
        return self._matrix(self.fit.exposure_block)


@dataclass(frozen=True)
class ClusterCovariance(Covariance):
    """A covariance over clusters, which is worked out for every parameter at once."""

    whole: Array = field(default_factory=lambda: np.zeros((0, 0)))
    shares: ClusterShares | None = None
    warnings: tuple[str, ...] = ()

    def _matrix(self, block: slice) -> Array:
        return self.whole[block, block]


def check_cov_type(cov_type: choices.CovType | None, lags: int | None) -> None:
    check_choice("cov_type", "weave" if cov_type is None else cov_type, COV_TYPES)
    if lags is not None:
        check_whole("lags", lags)
        if cov_type != "newey-west":
            raise OptionError(
                "lags= sets the width of cov_type='newey-west' only; "
                f"{repr(cov_type) if cov_type else 'the default'} takes none. For a lag of the "
                "exposure, give the model lag=."
            )


def covariance(
    fit: Fit, index: RowIndex, cov_type: choices.CovType, lags: int | None = None
) -> Covariance:
    """Return the parameters' covariance. Its lags count clusters, such as days or weeks."""
    check_cov_type(cov_type, lags)
    clusters = index.clusters
    if cov_type == "model":
        return Covariance(cov_type, fit, clusters, None)
    if cov_type == "spectral":
        if (np.diff(clusters) <= 0).any():
            raise OptionError("cov_type='spectral' is for one series, with one row a day.")
        weights = residual_autocovariance(fit, clusters)
        return Covariance(cov_type, fit, clusters, weights, fit.root_weights)

    by_row = fit.root_weights * fit.pearson * strata_stretch(fit)
    sandwich = Covariance(cov_type, fit, clusters, np.ones(1), by_row)

    @cache  # so that the matrix which was checked is not worked out again
    def weighed(lags: int | None, *weights: float) -> Covariance:
        return replace(sandwich, weights=np.array(weights), lags=lags)

    weights, lags, notes = day_weights(
        cov_type, lags, fit.residuals, index, lambda own, last: _is_positive(weighed(last, *own))
    )
    return replace(weighed(lags, *weights), notes=notes) if notes else weighed(lags, *weights)


def day_weights(
    cov_type: choices.CovType,
    lags: int | None,
    residuals: Array,
    index: RowIndex,
    is_positive: Callable[[Array, int], bool],
) -> tuple[Array, int | None, tuple[str, ...]]:
    """Return a sandwich's weights, the last lag that has one, and any notes. ``is_positive`` says
    whether some weights, which matter up to a lag, leave every variance positive."""
    if cov_type == "sandwich":
        return np.ones(1), None, ()
    if cov_type == "newey-west":
        weights, notes = _newey_west_weights(index, lags)
        return weights, len(weights) - 1, notes
    weights = weave_weights(residuals, index.clusters, smooth=cov_type == "weave-smooth")
    lags = int(np.flatnonzero(weights >= _REAL_WEIGHT)[-1])
    if is_positive(weights, lags):
        return weights, lags, ()
    note = (
        "WEAVE's weights gave a negative variance, so Bartlett weights over the same "
        f"{plural(lags, 'lag')} were used."
    )
    return bartlett_weights(lags), lags, (note,)


def _newey_west_weights(index: RowIndex, lags: int | None) -> tuple[Array, tuple[str, ...]]:
    """Return the weights, and a note on any ``lags`` that were given for rows that are not daily.

    Such lags count days, as the exposure's do, unless they would then reach no other row.
    """
    step = index.step if lags and lags >= index.step else 1
    wanted = newey_west_lags(len(np.unique(index.clusters))) if lags is None else lags
    wanted = check_whole("lags", wanted, 0, np.ptp(index.clusters) * step)
    weights = bartlett_weights(wanted)[::step]
    if not lags or index.step == 1:
        return weights, ()
    reached = f"{plural(len(weights) - 1, 'row')} on each side"
    if step == 1:
        return weights, (f"As days, Newey-West's lags would reach no row, so they mean {reached}.",)
    return weights, (f"Newey-West's {lags} lags count days, and so reach {reached}.",)


def strata_stretch(fit: Fit) -> float:
    """Return the factor that restores the residuals' size. Absorbed strata shrink the residuals by
    a share that does not vanish with more days."""
    rows = len(fit.fitted)
    return float(np.sqrt(rows / (rows - fit.absorbed)))


def _is_positive(weave: Covariance) -> bool:
    """Return whether every contrast of the exposure, and every other parameter, has a variance."""
    if np.linalg.eigvalsh(weave.of_exposure)[0] <= 0:
        return False
    if weave.weights is None or not weave.lags:  # sums of squares
        return True
    fit, without_tail = weave.fit, weave.weights[: weave.lags + 1]
    bread, meat = fit.bread(), lagged_gram(fit.gradient, weave.clusters, without_tail, weave.by_row)
    return bool((np.einsum("ij,ij->j", meat @ bread, bread) > 0).all())


def newey_west_lags(rows: int) -> int:
    """Return the lags by the rule of Newey and West (1994)."""
    return int(4 * (rows / 100) ** (2 / 9))


def bartlett_weights(lags: int) -> Array:
    return 1 - np.arange(lags + 1) / (lags + 1)


def weave_weights(residuals: Array, days: Array, *, smooth: bool = False) -> Array:
    """Return Lumley and Heagerty's (1999) weights, from a decreasing fit to the
    autocorrelations."""
    products = lagged_products(residuals - residuals.mean(), days)
    if products[0] <= 0:
        return np.ones(1)
    # A lag without pairs, as with sampling one day in six, says nothing about the correlation.
    pairs = pair_counts(days)
    lags = np.flatnonzero(pairs[1:-1]) + 1
    decreasing = isotonic_regression(np.append(products[lags] / products[0], 0), increasing=False)
    evidence = np.zeros(len(products))
    evidence[np.append(lags, len(products) - 1)] = pairs[0] * decreasing.x**2
    evidence[0] = np.inf
    if smooth:
        return np.minimum(1, evidence[: np.flatnonzero(evidence > 1e-7)[-1] + 1])
    return np.ones(np.flatnonzero(evidence > _WEAVE_THRESHOLD)[-1] + 1)
