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
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tsexposure.core.arrays import Array, Strata
from tsexposure.core.conditional import BlockFit
from tsexposure.errors import ErrorFractionError, listing, plural
from tsexposure.formula.table import Lookup
from tsexposure.present.effects import critical_value
from tsexposure.series.effects.freedom import NetworkVariance, Recovered
from tsexposure.series.effects.response import Spread, main_contrasts
from tsexposure.series.error.held_out import FEWEST_MONITORS
from tsexposure.series.stacked.layout import Lagged, StackedLayout, over_lags, term_columns
from tsexposure.series.stacked.stack import Census
from tsexposure.series.stacked.stand_ins import OnPieces, StandIns

_LEAST_LAMBDA, _HELD_RANGE = 0.2, (0.5, 2)  # for their eigenvalues
_LEAST_CORRELATION = 0.7
_FEW_MONITORS = 8


class _SiteRows(NamedTuple):
    """The cells in which one monitor has every lag. ``h`` and ``k`` are by term."""

    site: int
    cells: Array
    h: dict[int, Lagged]
    k: dict[int, Lagged]
    y: Lagged


class _Sums(NamedTuple):
    """Each monitor's sums of w g h', w g k' and w g y', and its correlation of k with y."""

    sites: Array
    gh: Array
    gk: Array
    gy: Array
    correlations: Array


def _effective(shares: Array) -> float:
    return float(shares.sum() ** 2 / (shares @ shares))


class NetworkCorrection:
    """``matrix`` is Lambda. ``at_zero`` is the fit's start, whose weights are w."""

    def __init__(
        self, layout: StackedLayout, census: Census, at_zero: BlockFit, on_pieces: OnPieces
    ) -> None:
        self._layout, size = layout, layout.exposure_size
        self._errors = {
            p: own.held_out for p, own in enumerate(layout.settings.pollutants) if own.held_out
        }
        self._confounders, self._lines = at_zero.kept[:-size], _lines(layout, census.spreads)
        self._contrasts = main_contrasts(layout.exposure_terms, census.spreads)
        directions = np.zeros((len(at_zero.params), 2 * size))
        directions[at_zero.kept, :size] = at_zero.bread[:, -size:]
        directions[layout.exposure_at, size:] = np.eye(size)
        self._areas = StandIns(layout, census.dates, on_pieces, directions)
        self._carry = directions[:, :size].T @ at_zero.sums.information[:, self._kriged_at()]
        self._sums = {term: self._at_monitors(term) for term in self._errors}

        held, self._counts = np.eye(size), dict[int, float]()
        by_site: dict[bytes, Array] = {}  # so that pollutants at one site are left out together
        for term, sums in self._sums.items():
            own = self._at(term)
            held[:, own], changes, self._counts[term] = self._held(term, sums)
            for point, change in zip(
                self._errors[term]._monitors.sites.points[sums.sites], changes, strict=True
            ):
                by_site.setdefault(point.round(1).tobytes(), np.zeros((size, size)))[:, own] += (
                    change
                )
        self.matrix, self._changes = (
            self._carry @ held,
            self._carry @ np.array(list(by_site.values())),
        )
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

    def _site_rows(self, term: int) -> Iterator[_SiteRows]:
        sites, first, readings = self._errors[term]._monitors
        predicted = {p: error._predictions(sites) for p, error in self._errors.items()}

        def lagged(p: int, values: Array, start: int) -> Lagged:
            days = self._areas.dates - start - self._layout.exposure_terms[p].lag.lags[:, None]
            lookups = [Lookup(own, own >= 0) for own in np.clip(days, -1, len(values))]
            return Lagged([np.append(values, np.nan)] * len(lookups), lookups)

        for site in range(len(sites)):
            h, k = (
                {
                    p: lagged(p, own[kind][:, site], self._errors[p]._monitors.first)
                    for p, own in predicted.items()
                }
                for kind in (0, 1)
            )
            y = lagged(term, readings[:, site], first)
            total = sum(values for each in (*h.values(), *k.values(), y) for values in each.of())
            if len(cells := np.flatnonzero(~np.isnan(total))):
                h, k = ({p: each.rows(cells) for p, each in own.items()} for own in (h, k))
                yield _SiteRows(site, cells, h, k, y.rows(cells))

    def _at_monitors(self, term: int) -> _Sums:
        layout, areas, size = self._layout, self._areas, self._layout.exposure_size
        terms, sites, grams = layout.exposure_terms, [], []
        for site, cells, h, k, y in self._site_rows(term):
            weights, groups, strata = (
                areas.weights[cells],
                areas.groups[cells],
                Strata(areas.strata[cells]),
            )
            if strata.count == len(cells):  # no two of its days can be compared
                continue
            # A pollutant that is taken as exact has the nearest place's own columns.
            design = areas.design(term, site, cells)
            parts = [design[:, self._confounders]]
            for own in (h, k):
                parts.append(design[:, layout.exposure_at])
                for p, lagged in own.items():
                    parts[-1][:, self._at(p)] = term_columns(terms[p], lagged, groups)
            columns = np.hstack([*parts, term_columns(terms[term], y, groups)])
            columns -= (strata.averaging(weights) @ columns)[strata.codes]
            columns *= np.sqrt(weights)[:, None]
            sites.append(site)
            grams.append(columns.T @ columns)
        self._require_monitors(term, len(sites))
        first, gram = len(self._confounders), np.array(grams)
        z, h_at = slice(first), slice(first, first + size)
        total = gram.sum(axis=0)
        sd = np.sqrt(total.diagonal()[z]) + 1e-300
        sd[sd < 1e-9 * sd.max(initial=0)] = np.inf  # which is only rounding
        slopes = np.linalg.lstsq(
            total[z, z] / sd / sd[:, None], total[z, h_at] / sd[:, None], 1e-10
        )[0]
        with_g = gram[:, h_at] - (slopes / sd[:, None]).T @ gram[:, z]
        line, ky = self._lines[term].sum(axis=0), np.zeros((2, gram.shape[1]))
        ky[0, first + size : first + 2 * size], ky[1, first + 2 * size :] = (
            line,
            line[self._at(term)],
        )
        products = ky @ gram @ ky.T
        correlations = products[:, 0, 1] / np.sqrt(
            np.maximum(products[:, 0, 0] * products[:, 1, 1], 1e-300)
        )
        gh, gk, gy = np.split(with_g[:, :, first:], [size, 2 * size], axis=2)
        return _Sums(np.array(sites), gh, gk, gy, correlations)

    def _held(self, term: int, sums: _Sums) -> tuple[Array, Array, float]:
        """Return a term's columns of Held; how each monitor changes them, on the scale that V_L
        needs; and m."""
        gk, gy, count = sums.gk.sum(axis=0), sums.gy.sum(axis=0), len(sums.sites)
        try:
            held, without = np.linalg.solve(gk, gy), np.linalg.solve(gk - sums.gk, gy - sums.gy)
            shares = np.trace(np.linalg.solve(sums.gh.sum(axis=0)[None], sums.gh), axis1=1, axis2=2)
        except np.linalg.LinAlgError:
            raise self._refusal(
                "too few of them have readings for every one of the model's columns"
            ) from None
        monitors = _effective(shares)
        factor = (1 + monitors / self._locations) * (count - 1) / count
        return held, np.sqrt(factor) * (without - without.mean(axis=0)), monitors

    @property
    def _locations(self) -> float:
        """The areas' effective number, a."""
        error, shares = self._layout.settings.places_error, self._areas.shares
        if error is None or error._places is None:
            return _effective(shares.to_numpy())
        by_place = shares.reindex(range(len(error._places)), fill_value=0).to_numpy()
        return _effective(error._places.by_location(by_place))

    def _refusal(self, reason: str) -> ErrorFractionError:
        remedy = "A pollutant this local needs closer monitors."
        if self._layout.exposure_size > len(self._layout.exposure_terms):
            remedy = (
                "Try fewer coefficients for the exposure, such as the mean of its lags on a line."
            )
        elif len(self._layout.exposure_terms) > 1:
            remedy = "Try one pollutant at a time."
        names = " and ".join(self._layout.settings.names[term] for term in self._errors)
        return ErrorFractionError(f"The monitors cannot correct {names}: {reason}. {remedy}")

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
        return float(np.sum(self._changes**2) / self.matrix.item() ** 2)

    def variance(self, beta: Array) -> NetworkVariance:
        """Return V_L at these corrected coefficients."""
        pulls = np.linalg.solve(self.matrix, (self._changes @ beta).T)
        return NetworkVariance(pulls @ pulls.T, self._df, self._relative_variance)

    def recovered(self) -> list[Recovered]:
        """Return the share that an uncorrected fit finds of an equal slope at every lag, for each
        measured pollutant in each group."""
        found, groups = [], len(self._layout.exposure_terms[0].groups)
        for term, sums in self._sums.items():
            for group, line in enumerate(self._lines[term]):
                contrast = self._contrasts[term * groups + group]
                contrast = contrast / (contrast @ line or np.nan)
                found.append(
                    Recovered(
                        term=term,
                        group=group,
                        share=float(contrast @ self.matrix @ line),
                        se=float(np.linalg.norm(self._changes @ line @ contrast)),
                        df=max(self._counts[term] - 1, 1),
                        monitors=len(sums.sites),
                        correlation=float(np.median(sums.correlations)),
                    )
                )
        return found

    def notes(self) -> tuple[list[str], list[str]]:
        """Return the notes and the warnings."""
        notes, warnings = [], []
        for term, sums in self._sums.items():
            error, name = self._errors[term], self._layout.settings.names[term]
            count, correlation = len(sums.sites), np.median(sums.correlations)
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

    def shortfall(self, term: int, functions: Callable[[Array], Array]) -> Array:
        """Return the mean by which these functions of a reading exceed those of its kriged value,
        summed over the lags. Kriging is smooth, and so finds too little above a threshold."""
        own, total, weight = self._layout.exposure_terms[term], np.zeros(1), 0.0
        for rows in self._site_rows(term):
            read, kriged = (over_lags(each.of(functions), own) for each in (rows.y, rows.k[term]))
            weights = self._areas.weights[rows.cells]
            total, weight = total + weights @ (read - kriged), weight + weights.sum()
        return total / weight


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
