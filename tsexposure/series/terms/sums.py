"""The exposure terms' columns, as sums of daily series over lags, on the days of each group."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.core.index import RowIndex
from tsexposure.core.pairs import Pairs
from tsexposure.series.terms.term import ExposureTerm, places

StrandPairs = Mapping[tuple[int, int], Pairs]  # two strands that are not here have zero


@dataclass(frozen=True)
class Strand:
    """One function of one pollutant's level. A straight line has one, and a spline one for each
    degree of freedom."""

    term: int
    function: int
    lags: Array
    basis: Array  # lags by columns
    places: Array  # of its coefficients, with one row a group


class LaggedSums:
    """``groups`` gives each row its group of the modifier. ``sources`` has, for each term, the
    days that each row reads, with one column a lag."""

    def __init__(self, terms: Sequence[ExposureTerm], index: RowIndex, groups: Array) -> None:
        self.days = index.positions
        self.members = [np.flatnonzero(groups == code) for code in range(len(terms[0].groups))]
        self.strands = [
            Strand(index, function, term.lag.lags, term.basis, own[:, function])
            for index, (term, own) in enumerate(zip(terms, places(terms), strict=True))
            for function in range(own.shape[1])
        ]
        self.size = sum(term.places.size for term in terms)
        self.sources = [index.sources(term.lag.lags) for term in terms]

    def columns(self, series: Sequence[Array]) -> Array:
        """Return the columns, from each strand's value on each calendar day."""
        pairs = zip(series, self.strands, strict=True)
        return self.combine([values[self.sources[strand.term]] for values, strand in pairs])

    def moved(self, term: int, day: int, slopes: Array) -> Array:
        """Return the columns' derivatives by one day of one term, from its functions' daily
        slopes."""
        reads = self.sources[term] == day
        return self.combine(
            [
                reads * slopes[strand.function, day]
                if strand.term == term
                else np.zeros(self.sources[strand.term].shape)
                for strand in self.strands
            ]
        )

    def combine(self, by_lag: Sequence[Array]) -> Array:
        """Return the columns, from each strand's values, with one row a fitted day and one column a
        lag."""
        out = np.zeros((len(self.days), self.size), order="F")
        for values, strand in zip(by_lag, self.strands, strict=True):
            summed = values @ strand.basis
            for rows, columns in zip(self.members, strand.places, strict=True):
                if len(rows) == len(summed):
                    out[:, columns] = summed
                else:
                    out[np.ix_(rows, columns)] = summed[rows]
        return out

    def slopes(self, strand: Strand, beta: Array) -> Array:
        """Return the strand's coefficient at each lag, with one row a group."""
        return beta[strand.places] @ strand.basis.T

    def tilts(self, pairs: StrandPairs, slopes: Sequence[Array]) -> list[Array]:
        """Return, for each strand, sum_(j, m) value(day t - l of it, day t - m of strand j)
        slope_(j, m), with one row a day t and one column a lag l."""
        found = []
        for i, strand in enumerate(self.strands):
            tilt, lags = np.zeros((len(self.days), len(strand.lags))), np.arange(len(strand.lags))
            others = [(j, other) for j, other in enumerate(self.strands) if (i, j) in pairs]
            for group, rows in enumerate(self.members if others else ()):
                parts = [
                    pairs[i, j].by_day(strand.lags, other.lags, slopes[j][group])
                    for j, other in others
                ]
                chosen = rows if len(rows) < len(tilt) else slice(None)
                tilt[chosen] = sum(parts[1:], parts[0])[lags, self.sources[strand.term][chosen]]
            found.append(tilt)
        return found

    def times(self, pairs: StrandPairs, beta: Array) -> Array:
        """Return each row's matrix of the pairs between its columns, times ``beta``."""
        return self.combine(self.tilts(pairs, [self.slopes(each, beta) for each in self.strands]))

    def total(self, pairs: StrandPairs, weights: Array) -> Array:
        """Return the weighted sum of those matrices."""
        out = np.zeros((self.size, self.size))
        for (i, j), values in pairs.items():
            one, other = self.strands[i], self.strands[j]
            for group, rows in enumerate(self.members):
                by_lags = values.by_lags(self.days[rows], one.lags, other.lags, weights[rows])
                block = np.ix_(one.places[group], other.places[group])
                out[block] = one.basis.T @ by_lags @ other.basis
        return out
