"""One fit of many series. Each step but the first is a pass over the pieces:

learn the terms -> make the pieces -> Newton's steps -> correction -> covariance
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from tsexposure.core import conditional
from tsexposure.core.arrays import Array
from tsexposure.core.conditional import BlockFit, Sums
from tsexposure.core.families import Family
from tsexposure.errors import DataError, plural
from tsexposure.parallel.resident import Passes
from tsexposure.series.setup.strata import strata_words
from tsexposure.series.stacked.assumed import AssumedError, error_pass
from tsexposure.series.stacked.layout import StackedLayout
from tsexposure.series.stacked.network import NetworkCorrection
from tsexposure.series.stacked.pieces import Made, Piece, Tally
from tsexposure.series.stacked.stack import Census, Stack

Result = TypeVar("Result")


@dataclass(frozen=True)
class StackedEstimate:
    """A fit of many series, which holds nothing of its rows but the ``stack`` that they are in."""

    stack: Stack
    census: Census
    fit: BlockFit
    correction: AssumedError | NetworkCorrection | None

    @property
    def layout(self) -> StackedLayout:
        return self.stack.layout

    @property
    def df_resid(self) -> int:
        return self.census.nobs - self.census.strata - len(self.fit.kept)

    @cached_property
    def dividing(self) -> Array:
        """The matrix that takes the kept columns' coefficients to the corrected ones."""
        matrix, size = np.eye(len(self.fit.kept)), self.layout.exposure_size
        if self.correction:
            matrix[-size:, -size:] = np.linalg.inv(self.correction.matrix)
        return matrix

    @property
    def params(self) -> Array:
        return self.dividing @ self.fit.params[self.fit.kept]

    def in_design(self, of_kept: Array) -> Array:
        """Return coefficients of the kept columns as those of the whole design."""
        out = np.zeros((len(self.fit.params), *of_kept.shape[1:]))
        out[self.fit.kept] = of_kept
        return out


def on_pieces(
    passes: Passes[Made], function: Callable[[Piece], Result], label: str
) -> Iterator[Result]:
    """Yield the function of each piece that has rows to fit."""
    found = passes(functools.partial(_if_any, function), label)
    return (each for each in found if each is not None)


def _if_any(function: Callable[[Piece], Result], made: Made) -> Result | None:
    return function(made.piece) if made.piece else None


def _sums(params: Array, family: Family, piece: Piece) -> Sums:
    return piece.block.sums(params, family)


def _at_zero(made: Made) -> tuple[Tally, Sums | None]:
    block = made.piece.block if made.piece else None
    return made.tally, None if block is None else block.sums(np.zeros(block.width))


def estimate(stack: Stack, passes: Passes[Made]) -> StackedEstimate:
    layout, tallies = stack.layout, []

    def first_pass() -> Iterator[Sums]:
        for tally, sums in passes(_at_zero, "Reading"):
            tallies.append(tally)
            yield from [sums] if sums else []

    def run(params: Array, family: Family) -> Sums:
        step = functools.partial(_sums, params, family)
        return conditional.added(on_pieces(passes, step, "Fitting"))

    first = conditional.added(first_pass())
    census = Census.of(tallies)
    _require_rows(layout, census)
    at_zero = conditional.start(first, len(layout.names) + layout.exposure_size)
    _require_variation(layout, census, at_zero)
    fit = conditional.climb(run, at_zero, layout.exposure_at)
    df_resid = census.nobs - census.strata - len(fit.kept)
    if layout.settings.negative_binomial:
        mean = census.events / census.nobs
        fit = conditional.settle_theta(run, fit, layout.exposure_at, df_resid, mean)
    elif census.suppressed and not layout.settings.dispersion:
        fit = conditional.settle_dispersion(run, fit, layout.exposure_at, df_resid)
    correction: AssumedError | NetworkCorrection | None = None
    if layout.settings.held_out:
        correction = NetworkCorrection(
            layout, census, at_zero, functools.partial(on_pieces, passes)
        )
    elif layout.settings.corrections:
        weighing = error_pass(layout, fit)
        correction = AssumedError(layout, fit, weighing.total(on_pieces(passes, weighing, "Error")))
    return StackedEstimate(stack, census, fit, correction)


def _require_rows(layout: StackedLayout, census: Census) -> None:
    if not census.nobs:
        raise DataError(f"No row is left to fit. {' '.join(census.row_notes)}")
    if layout.modifier:
        each = sum(term.places[0].size for term in layout.exposure_terms)
        layout.modifier.require_days(census.group_rows, each)


def _require_variation(layout: StackedLayout, census: Census, fit: BlockFit) -> None:
    strata = layout.settings.strata
    where = f"any stratum of {strata_words(strata)} in a series" if strata else "any series"
    within, squares = fit.sums.information.diagonal(), fit.sums.squares
    for index, term in enumerate(layout.exposure_terms):
        at = layout.exposure_at[layout.places(index).ravel()]
        if np.isin(at, fit.kept).all():
            continue
        if not squares[at].any() or not within[at].any():
            raise DataError(
                f"The exposure {term.pollutant!r} does not vary within {where}, such as that of "
                f"{census.example}, so its effect cannot be estimated. The model compares days "
                "within strata. To compare areas with one another, use tx.AreaModel."
            )
        group = f" in a group of {term.modifier!r}" if term.modifier else ""
        knots = " Are there readings on each side of every knot or threshold?" * (not term.straight)
        raise DataError(
            f"On the {plural(census.nobs, 'usable row')}, {term.pollutant!r} ({term.lag}) is "
            f"constant or collinear with the other terms{group}, so its effect cannot be "
            f"estimated.{knots}"
        )
    if census.nobs <= census.strata + len(fit.kept):
        raise DataError(
            f"Too few data: {plural(census.nobs, 'usable row')} for {census.strata:,} strata and "
            f"{plural(len(fit.kept), 'coefficient')}. Use fewer terms or more data."
        )
