"""From the true levels by day to each fitted day's average risk, over its lags and its people."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.core.index import RowIndex
from tsexposure.core.pairs import Pairs
from tsexposure.core.risk import AverageRisk, KnownRisk, MomentRisk, Polynomial, RiskValue
from tsexposure.series.error.levels import Derivatives, ExactLevel, Level, Levels
from tsexposure.series.error.moves import Move
from tsexposure.series.terms.personal import PersonalFactor
from tsexposure.series.terms.sums import LaggedSums, StrandPairs
from tsexposure.series.terms.term import ExposureTerm, joint_reach

_CUMULANT_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Exposure:
    """The terms, given the ambient levels, on the rows of an ``index``.

    ``groups`` are those rows' groups. Only one straight line can have a ``personal`` factor.
    """

    terms: tuple[ExposureTerm, ...]
    ambient: Levels
    personal: PersonalFactor | None
    polynomial: Polynomial
    index: RowIndex
    groups: Array

    @property
    def days(self) -> Array:
        """The rows' positions among the levels."""
        return self.sums.days

    @cached_property
    def sums(self) -> LaggedSums:
        return LaggedSums(self.terms, self.index, self.groups)

    @cached_property
    def breathed(self) -> list[Level]:
        return [self.personal.times(each) if self.personal else each for each in self.ambient.each]

    @cached_property
    def expected(self) -> dict[int, Derivatives]:
        """The conditional means of the functions of each ambient level that is uncertain."""
        uncertain = self.ambient.uncertain
        return {p: level.expected(self.terms[p].functions) for p, level in uncertain.items()}

    @cached_property
    def means(self) -> list[Array]:
        """The means of each strand, by calendar day."""
        found: list[Array] = []
        for p, (term, level) in enumerate(zip(self.terms, self.breathed, strict=True)):
            bent = not term.straight and p in self.expected
            found.extend(self.expected[p].value if bent else term.functions(level.mean))
        return found

    @cached_property
    def covariances(self) -> StrandPairs:
        """The covariances between the strands' days."""
        return self._between_strands(
            self.ambient, lambda p, apart: self.breathed[p].covariance(apart)
        )

    def _between_strands(self, levels: Levels, within: Callable[[int, int], Array]) -> StrandPairs:
        """Return the strands' pairs of days. Those ``within`` a straight line are given exactly,
        and the rest follow to first order from the covariance of these ``levels``."""
        found, strands = {}, self.sums.strands
        held = joint_reach(self.terms) if levels.cov is None else levels.cov.shape[2] - 1
        for p, q in product(range(len(self.terms)), repeat=2):
            term, level = self.terms[p], self.breathed[p]
            own = [
                (i, j)
                for i, j in product(range(len(strands)), repeat=2)
                if (strands[i].term, strands[j].term) == (p, q)
            ]
            if p == q and term.straight and not level.exact:
                diagonals = [within(p, apart) for apart in range(min(term.reach, held) + 1)]
                found[own[0]] = Pairs.of(diagonals, diagonals)
            elif p in self.ambient.uncertain and q in self.ambient.uncertain:
                cov = levels.pairs(p, q, joint_reach([term, self.terms[q]]))
                first, second = self.expected[p].slope, self.expected[q].slope
                for i, j in own:
                    found[i, j] = cov.scaled(
                        first[strands[i].function], second[strands[j].function]
                    )
        return found

    @cached_property
    def risk(self) -> AverageRisk:
        term, level = self.terms[0], self.breathed[0]
        if all(each.exact for each in self.breathed):
            return KnownRisk(self.sums.columns(self.means))
        if self.sums.size > 1 or term.reach or not term.straight or level.normal:
            return LaggedRisk(self.sums, self.sums.columns(self.means), self.covariances)
        sources = self.sums.sources[0][:, 0]
        ratios = level.log_moment_ratios(sources, self.polynomial.moments)
        return MomentRisk(level.mean[sources], ratios, self.polynomial.expansion)

    def value(self, beta: Array) -> RiskValue:
        """Return the risk relative to no exposure."""
        return self.risk(np.zeros(len(self.days)), beta)

    def risk_slopes(self, beta: Array, slopes: dict[int, Array], moves: Iterable[Move]) -> Array:
        """Return the derivative of each row's log risk along each move of the levels (columns).

        ``slopes`` are the ``level_slopes``. A level's mean gains half its second derivative from
        each unit of its variance.
        """
        bends = {p: self._level_bends(p, beta, own) for p, own in slopes.items()}
        through_spread, columns = self._through_spread(beta), []
        for centre, cov in moves:
            change = through_spread(cov)
            for by_lag, by_day in ((slopes, centre.T), (bends, cov[:, :, 0].diagonal().T / 2)):
                for p, weights in by_lag.items():
                    change += np.einsum("tl,tl->t", weights, by_day[p][self.sums.sources[p]])
            columns.append(change)
        return np.column_stack(columns)

    def _level_bends(self, p: int, beta: Array, slopes: Array) -> Array:
        """Return a level's ``slopes`` with its second derivatives in place of its first."""
        sums, bend = self.sums, self.expected[p].bend
        if bend is None or self.terms[p].straight:  # a line has none, and an exponential its first
            return slopes * (bend is not None)
        own = (strand for strand in sums.strands if strand.term == p)
        parts = [bend[s.function][sums.sources[p]] * sums.slopes(s, beta)[self.groups] for s in own]
        return np.sum(parts, axis=0)

    def _through_spread(self, beta: Array) -> Callable[[Array], Array]:
        """Return the function from a move of the levels' covariance to that of the log risks, at
        fixed means. To second order that is half the move of the exponent's variance."""
        if isinstance(self.risk, MomentRisk):
            slope, sources = self.risk.by_log_variance(beta), self.sums.sources[0][:, 0]
            return lambda cov: slope * cov[0, 0, 0, sources]

        def change(cov: Array) -> Array:
            def within(p: int, apart: int) -> Array:
                slope = self.breathed[p].covariance_slope(apart)
                return slope * cov[p, p, apart, : len(slope)]

            pairs = self._between_strands(replace(self.ambient, cov=cov), within)
            return self.sums.times(pairs, beta) @ beta / 2

        return change

    def level_slopes(self, beta: Array) -> dict[int, Array]:
        """Return, for each uncertain level, d log risk / d its conditional mean on the error's
        scale, with one column a lag."""
        sums = self.sums
        found: dict[int, Array] = {}
        slopes = [sums.slopes(strand, beta) for strand in sums.strands]
        if isinstance(self.risk, LaggedRisk):
            tilts = sums.tilts(self.covariances, slopes)
        else:
            tilts = [self.value(beta).by_effect - sums.columns(self.means)]
        for strand, by_lag, tilt in zip(sums.strands, slopes, tilts, strict=True):
            p, sources = strand.term, sums.sources[strand.term]
            if p not in self.ambient.uncertain:
                continue
            if self.terms[p].straight:
                moves = self.breathed[p].slopes(sources, tilt)
            else:
                moves = self.expected[p].slope[strand.function][sources]
            found[p] = found.get(p, 0) + moves * by_lag[self.groups]
        return found

    def inaccuracy(self, beta: Array) -> str | None:
        """Return a warning, if the series that stands for the average risk was cut off too
        early."""
        if isinstance(self.risk, MomentRisk):
            return self.risk.inaccuracy(beta, "day")
        if self.personal and self.breathed[0].normal:  # only the differences between people skew it
            exact = Levels((ExactLevel(np.abs(self.ambient.each[0].mean)),))
            return replace(self, ambient=exact)._cut_off(beta)
        return self._cut_off(beta)

    def _cut_off(self, beta: Array) -> str | None:
        """Return a warning, if the second order may not be enough. A lognormal's third cumulant is
        about 3 var^2 / mean; lags cannot offset each other."""
        largest, sums = 0.0, self.sums
        for i, strand in enumerate(sums.strands):
            level = self.breathed[strand.term]
            if level.exact or level.normal or not self.terms[strand.term].straight:
                continue
            sizes = [np.abs(sums.slopes(each, beta)) for each in sums.strands]
            tilt = sums.tilts({(i, i): self.covariances[i, i]}, sizes)[i]
            mean, variance = (
                np.einsum("tl,tl->t", each, sizes[i][self.groups])
                for each in (level.mean[sums.sources[strand.term]], tilt)
            )
            largest = max(largest, np.max(variance**2 / np.maximum(np.abs(mean), 1e-300) / 2))
        if largest <= _CUMULANT_TOLERANCE:
            return None
        return (
            "The average risk is taken to second order, and the next term may reach "
            f"{largest:.2g} of it, so the estimate may be inaccurate. Look for extreme readings. "
            "An error on the additive scale leaves no such term."
        )


@dataclass(frozen=True)
class LaggedRisk:
    """log E[exp(L)] = E[L] + var(L) / 2, where L is the columns times their coefficients."""

    sums: LaggedSums
    columns: Array
    covariances: StrandPairs

    @property
    def size(self) -> int:
        return self.sums.size

    def __call__(self, baseline: Array, beta: Array) -> RiskValue:
        if not beta.any():
            return RiskValue(baseline, self.columns)
        tilt = self.sums.times(self.covariances, beta)
        return RiskValue(baseline + (self.columns + tilt / 2) @ beta, self.columns + tilt)
