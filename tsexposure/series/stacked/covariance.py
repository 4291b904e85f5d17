"""A stacked fit's covariance, from one more pass over its pieces."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tsexposure import choices
from tsexposure.core.arrays import Array, Strata
from tsexposure.core.clusters import ClusterShares, ClusterSums, information_by
from tsexposure.core.conditional import BlockFit
from tsexposure.core.covariance import day_weights
from tsexposure.core.index import RowIndex
from tsexposure.core.lagged import lagged_gram
from tsexposure.errors import OptionError
from tsexposure.parallel.resident import Passes
from tsexposure.series.clustering import (
    DAY,
    MONTH,
    SERIES,
    WEEK,
    Calendar,
    Clustering,
    week_stretch,
)
from tsexposure.series.stacked.estimation import StackedEstimate, on_pieces
from tsexposure.series.stacked.pieces import Made, Piece

_TOO_NARROW = (
    "For many series this interval is often too narrow, as they share epidemics and weather. "
    "The default, which clusters by month, allows for that."
)


class StackedCovariance(NamedTuple):
    """The covariance of the fit's own coefficients, before any correction."""

    kind: choices.CovType
    matrix: Array
    shares: ClusterShares | None = None
    lags: int | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class _ClusterPass:
    fit: BlockFit
    adjusting: Array  # the design times this is g, but for the strata
    unit: str
    calendar: Calendar

    def __call__(self, piece: Piece) -> tuple[ClusterSums, Array]:
        """Return the piece's sums, and each of its clusters' residual."""
        block = piece.block
        _, residuals, weights, _, _ = block.means(self.fit.params, self.fit.family)
        if self.unit == SERIES:
            labels, places = np.unique(piece.series, return_inverse=True)
            codes = block.spread(places.astype(np.int32))
        else:
            clusters = self.calendar.clusters(self.unit, piece.dates)
            labels, places = np.unique(clusters, return_inverse=True)
            codes = places.astype(np.int32)[block.days]
        if self.unit == WEEK:
            residuals = residuals * week_stretch(codes, block.spread(np.arange(len(block.sizes))))
        scores = block.sums_by(codes, len(labels), residuals, weights)[:, self.fit.kept]
        columns = block.within(block.times(self.adjusting), weights)
        information = information_by(codes, len(labels), weights, columns)
        return ClusterSums(labels, scores, information), np.bincount(codes, residuals, len(labels))


def usual_cov_type(solved: StackedEstimate) -> choices.CovType:
    if not solved.layout.timed:
        return "series"
    return "month" if solved.census.series > 1 else "weave"


def covariance(
    solved: StackedEstimate,
    passes: Passes[Made],
    kind: choices.CovType,
    lags: int | None,
    scale: float,
    contrasts: Array,
) -> StackedCovariance:
    """Return the covariance of this kind. ``contrasts`` are those of the main effects."""
    fit, layout, census, size = (
        solved.fit,
        solved.layout,
        solved.census,
        solved.layout.exposure_size,
    )
    if kind == "model":
        return StackedCovariance(kind, scale * fit.bread)
    if kind == "spectral":
        raise OptionError(
            "cov_type='spectral' is for one series, without series=. For many, use 'month'."
        )
    if kind != "series" and not layout.timed:
        raise OptionError(
            f"cov_type={kind!r} needs a column of dates, named by date= (--date). Without one, use "
            "'series' or 'model'."
        )
    calendar = Calendar(int(census.dates[0]), layout.dated)
    adjusting = solved.in_design(fit.bread[:, -size:] @ np.linalg.inv(fit.bread[-size:, -size:]))

    def each_piece(unit: str) -> list[tuple[ClusterSums, Array]]:
        return list(on_pieces(passes, _ClusterPass(fit, adjusting, unit, calendar), "Interval"))

    if kind not in ("month", "series"):
        return _by_day(solved, each_piece(DAY), kind, lags)
    clustering = Clustering(
        lambda unit: ClusterSums.merged([sums for sums, _ in each_piece(unit)]),
        fit.bread,
        contrasts,
    )
    if kind == "series":
        cov, shares, notes, warnings = clustering.by_series()
        notes = (_TOO_NARROW,) if layout.timed else (_UNDATED,)
    else:
        months = len(np.unique(calendar.clusters(MONTH, census.dates)))
        cov, shares, notes, warnings = clustering.by_month(
            months, census.series_used, spans_months=census.spans_months
        )
    return StackedCovariance(kind, cov, shares, None, notes, warnings)


_UNDATED = (
    "The table has no dates, so the interval takes the sets as independent. Sets from the same "
    "days share epidemics and weather; to allow for that, name a column of dates in date= (--date)."
)


def _by_day(
    solved: StackedEstimate,
    parts: list[tuple[ClusterSums, Array]],
    kind: choices.CovType,
    lags: int | None,
) -> StackedCovariance:
    """Return one of a single series' sandwiches, from the scores summed by day."""
    census = solved.census
    sums = ClusterSums.merged([each for each, _ in parts])
    days = Strata(np.concatenate([each.labels for each, _ in parts]))
    used = np.isin(sums.labels, census.dates)
    residuals = days.sum(np.concatenate([each for _, each in parts]))[used]
    stretch = np.sqrt(census.nobs / (census.nobs - census.strata))
    pulls = sums.scores[used] @ solved.fit.bread * stretch
    index = RowIndex.of_one_series(census.dates, step=solved.layout.step)
    size = solved.layout.exposure_size

    def is_positive(weights: Array, _: int) -> bool:
        cov = lagged_gram(pulls, index.clusters, weights)
        return bool(cov.diagonal().min() > 0 and np.linalg.eigvalsh(cov[-size:, -size:])[0] > 0)

    weights, lags, notes = day_weights(kind, lags, residuals, index, is_positive)
    warnings = (_TOO_NARROW,) if census.series > 1 else ()
    cov = lagged_gram(pulls, index.clusters, weights)
    return StackedCovariance(kind, cov, None, lags, notes, warnings)
