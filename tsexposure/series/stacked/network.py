"""The correction of a stacked fit by monitors that are held out.

The exposure's columns are h, the same from kriging are k, and from a monitor's own readings y. With
g as h less its weighted regression on the strata and the confounders, the fit finds Lambda beta:

    Lambda = Carry Held
    Carry = inv(sum w g h') (sum w g k')     over the areas
    Held  = inv(sum w g k') (sum w g y')     over the monitors, each predicted from the others

Carry measures the rule at the areas' own distances, and Held how wrong kriging is. Each pollutant's
columns of Held come from its own monitors. Lambda_j leaves monitor j out of Held's sums, and

    d_j = inv(Lambda) (Lambda_j - their mean) beta
    V_L = (1 + m / a) (n - 1) / n  sum d_j d_j'

is what n monitors add to the corrected coefficients' covariance. The effective numbers of monitors
and of the areas' locations are m and a, each (sum S)^2 / sum S^2 for their shares S of sum w g h'.
Groups of a modifier have the part with m / a in common only as far as they share their locations.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.core.conditional import BlockFit
from tsexposure.errors import ErrorFractionError, listing, plural
from tsexposure.present.effects import critical_value
from tsexposure.series.effects.freedom import NetworkVariance, Recovered
from tsexposure.series.effects.response import Spread, main_contrasts
from tsexposure.series.stacked.layout import StackedLayout
from tsexposure.series.stacked.monitors import AtMonitors, MonitorSums
from tsexposure.series.stacked.stack import Census
from tsexposure.series.stacked.stand_ins import OnPieces, StandIns

_LEAST_LAMBDA, _HELD_RANGE = 0.2, (0.5, 2)  # for their eigenvalues
_LEAST_CORRELATION = 0.7
_FEW_MONITORS = 8


def _pulls(without: Array) -> Array:
    """Return values whose squares sum to the jackknife's variance."""
    return np.sqrt(1 - 1 / len(without)) * (without - without.mean(axis=0))


class Shortfall(NamedTuple):
    """What kriging misses of an exposure's excess, by group and column; and the monitors' ``pulls``
    on that, whose squares sum to its variance, with ``df`` degrees of freedom."""

    mean: Array
    pulls: Array
    df: float


class NetworkCorrection:
    """``matrix`` is Lambda. ``at_zero`` is the fit's start, whose weights are w.

    ``locations`` has each location's share (rows) of each group's information (columns).
    """

    def __init__(
        self, layout: StackedLayout, census: Census, at_zero: BlockFit, on_pieces: OnPieces
    ) -> None:
        self._layout, size = layout, layout.exposure_size
        self._lines = _lines(layout, census.spreads)
        self._contrasts = main_contrasts(layout.exposure_terms, census.spreads)
        directions = np.zeros((len(at_zero.params), 2 * size))
        directions[at_zero.kept, :size] = at_zero.bread[:, -size:]
        directions[layout.exposure_at, size:] = np.eye(size)
        self._areas = StandIns(layout, census.dates, on_pieces, directions)
        self.locations = self._locations()
        self._monitors = AtMonitors(layout, self._areas, at_zero.kept[:-size])
        self._errors = self._monitors.errors
        self._sums = {p: self._monitors.sums(p, self._lines[p].sum(axis=0)) for p in self._errors}

        held, self._counts = np.eye(size), dict[int, float]()
        by_site: dict[bytes, Array] = {}  # so that pollutants at one site are left out together
        for term, sums in self._sums.items():
            own = self._at(term)
            held[:, own], changes, self._counts[term] = self._held(sums)
            for point, change in zip(sums.points, changes, strict=True):
                both = by_site.setdefault(point.tobytes(), np.zeros((2, size, size)))
                both[:, :, own] += change, np.sqrt(self._counts[term]) * change
        carry = directions[:, :size].T @ at_zero.sums.information[:, self._kriged_at()]
        self.matrix = carry @ held
        # Each monitor's change to Lambda, and the same times the root of m.
        self._changes = carry @ np.stack(list(by_site.values()), axis=1)
        self._df = max(min(self._counts.values()) - 1, 1)
        self._require_signal(held)

    def _at(self, term: int) -> Array:
        return self._layout.places(term).ravel()

    def _kriged_at(self) -> Array:
        """Return k's positions in the design."""
        at = self._layout.exposure_at
        following = at[-1] + 1
        for term in self._layout.kriged_terms:
            at[self._at(term)] = following + np.arange(len(self._at(term)))
            following += len(self._at(term))
        return at

    def _held(self, sums: MonitorSums) -> tuple[Array, Array, float]:
        """Return a term's columns of Held; each monitor's pull on them; and m."""
        gk, gy = sums.gk.sum(axis=0), sums.gy.sum(axis=0)
        try:
            held, without = np.linalg.solve(gk, gy), np.linalg.solve(gk - sums.gk, gy - sums.gy)
            shares = np.trace(np.linalg.solve(sums.gh.sum(axis=0)[None], sums.gh), axis1=1, axis2=2)
        except np.linalg.LinAlgError:
            reason = "too few of them have readings for every one of the model's columns"
            raise self._refusal(reason) from None
        return held, _pulls(without), float(shares.sum() ** 2 / (shares @ shares))

    def _locations(self) -> pd.DataFrame:
        error, shares = self._layout.settings.places_error, self._areas.shares
        if error is not None and (places := error._places) is not None:
            by_place = shares.reindex(range(len(places)), fill_value=0).to_numpy()
            shares = pd.DataFrame(np.transpose([places.by_location(each) for each in by_place.T]))
        return shares / shares.sum()

    @cached_property
    def _overlaps(self) -> Array:
        """For each pair of coefficients, 1 / a as far as their groups are at the same locations."""
        shares, groups = self.locations.to_numpy(), np.zeros(len(self.matrix), dtype=int)
        for term in range(len(self._layout.exposure_terms)):
            for group, at in enumerate(self._layout.places(term)):
                groups[at] = group
        return (shares.T @ shares)[np.ix_(groups, groups)]

    def _parts(self, beta: Array, dividing: Array) -> tuple[Array, Array]:
        """Return the variance of dividing @ Lambda @ beta, as the monitors' part and the areas'."""
        monitors, areas = self._changes @ beta @ dividing.T
        return monitors.T @ monitors, areas.T @ areas * self._overlaps

    def _refusal(self, reason: str) -> ErrorFractionError:
        remedy = "A pollutant this local needs closer monitors."
        if any(term.curved for term in self._layout.exposure_terms):
            remedy = (
                "Monitors predict a curve's finer bends least well, so try fewer knots or lags."
            )
        elif self._layout.exposure_size > len(self._layout.exposure_terms):
            remedy = "Try fewer coefficients for the exposure, such as the mean of its lags."
        elif len(self._layout.exposure_terms) > 1:
            remedy = "Try one pollutant at a time."
        names = " and ".join(self._layout.settings.names[term] for term in self._errors)
        return ErrorFractionError(f"The monitors cannot correct {names}: {reason}. {remedy}")

    def _require_signal(self, held: Array) -> None:
        (low, high), found = _HELD_RANGE, np.linalg.eigvals(held).real
        part = "" if len(held) == 1 else " in some combination of the exposure's columns"
        if not low <= found.min() <= found.max() <= high:
            worst = found.min() if found.min() < low else found.max()
            raise self._refusal(
                f"held out, their readings move by {worst:.2g} for each unit of their prediction"
                f"{part}, and only {low:g} to {high:g} can be corrected"
            )
        if (least := np.linalg.eigvals(self.matrix).real.min()) < _LEAST_LAMBDA:
            raise self._refusal(f"the exposure recovers only {least:.0%} of an effect{part}")
        if critical_value(0.95, self._df) ** 2 * self._relative_variance >= 1:
            raise self._refusal(
                "they disagree so much on the share of an effect that is recovered that it may be 0"
            )

    @property
    def _relative_variance(self) -> float:
        """V_L at a coefficient of 1, if there is only one; else NaN."""
        if len(self.matrix) > 1:
            return np.nan
        return float(np.sum(self._parts(np.ones(1), 1 / self.matrix)))

    def variance(self, beta: Array) -> NetworkVariance:
        """Return V_L at these corrected coefficients."""
        cov = np.add(*self._parts(beta, np.linalg.inv(self.matrix)))
        return NetworkVariance(cov, self._df, self._relative_variance)

    def areas_variance(self, beta: Array, contrast: Array) -> float:
        """Return the part of a contrast's V_L that comes from having these locations and not
        others."""
        return float(contrast @ self._parts(beta, np.linalg.inv(self.matrix))[1] @ contrast)

    def recovered(self) -> list[Recovered]:
        """Return the share that an uncorrected fit finds of an equal slope at every lag, for each
        measured pollutant in each group."""
        found, groups = [], len(self._layout.exposure_terms[0].groups)
        for term, sums in self._sums.items():
            for group, line in enumerate(self._lines[term]):
                contrast = self._contrasts[term * groups + group]
                contrast = contrast / (contrast @ line or np.nan)
                cov = np.add(*self._parts(line, np.eye(len(line))))
                found.append(
                    Recovered(
                        term=term,
                        group=group,
                        share=float(contrast @ self.matrix @ line),
                        se=float(np.sqrt(contrast @ cov @ contrast)),
                        df=max(self._counts[term] - 1, 1),
                        monitors=len(sums.points),
                        correlation=float(np.median(sums.correlations)),
                    )
                )
        return found

    def notes(self) -> tuple[list[str], list[str]]:
        """Return the notes and the warnings."""
        notes, warnings = [], []
        for term, sums in self._sums.items():
            error, name = self._errors[term], self._layout.settings.names[term]
            count, correlation = len(sums.points), np.median(sums.correlations)
            notes.append(
                f"The error of {name} was measured at {plural(count, 'monitor')}, which are "
                "assumed to stand for the places. If they do not, as when all are in town and the "
                "people are not, nothing here shows it."
            )
            if count < _FEW_MONITORS:
                notes.append(
                    f"With only {count} monitors of {name}, the correction is itself uncertain. "
                    "The interval allows for that, and more events would not narrow that part of "
                    "it."
                )
            if correlation < _LEAST_CORRELATION:
                warnings.append(
                    f"Held out, the monitors of {name} have a median correlation of only "
                    f"{correlation:.2f} with their predictions, within strata. Below "
                    f"{_LEAST_CORRELATION:g}, the corrected estimate may be out by a tenth or more."
                )
            notes += error._notes
            own = error is self._layout.settings.places_error or error._places is None
            warnings += error._doubts(self._areas.shares.index.to_numpy() if own else None)
        if exact := [n for p, n in enumerate(self._layout.settings.names) if p not in self._errors]:
            warnings.append(
                f"No error was measured for {listing(exact)}, so a monitor has only the nearest "
                "place's value of it. If that varies from place to place, it can still take or "
                "give a tenth or more of the other's effect. For a pollutant, give its own "
                "network's error too."
            )
        return list(dict.fromkeys(notes)), list(dict.fromkeys(warnings))

    def shortfall(self, term: int, functions: Callable[[Array], Array]) -> Shortfall:
        """Return what kriging misses of these functions of the level. It is smooth, and so finds
        too little above a threshold."""
        (mean, without), count = self._monitors.shortfalls(term, functions), self._counts[term]
        factors = np.sqrt(1 + count * (self.locations.to_numpy() ** 2).sum(axis=0))
        return Shortfall(mean, _pulls(without) * factors[:, None], max(count - 1, 1))


def _lines(layout: StackedLayout, spreads: Sequence[list[Spread]]) -> list[Array]:
    """Return, for each term, a row for each group: the coefficients of a line with an equal slope
    at every lag."""
    found = []
    for index, (term, own) in enumerate(zip(layout.exposure_terms, spreads, strict=True)):
        by_lag = np.linalg.lstsq(term.basis, np.ones(len(term.basis)), rcond=None)[0]
        ends = min(each.low for each in own), max(each.high for each in own)
        found.append(np.zeros((len(term.groups), layout.exposure_size)))
        for row, at in zip(found[-1], layout.places(index), strict=True):
            row[at] = np.outer(term.nearest_line(*ends)[0], by_lag)
    return found
