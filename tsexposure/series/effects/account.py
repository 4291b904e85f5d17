"""What a table's fits were, as a paper's Methods must give it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from tsexposure.series.effects.fitted import Fitted


@dataclass(frozen=True)
class Account:
    """The facts that only fitting can tell. Each list has the distinct values among the fits."""

    cities: list[Hashable]
    period: str  # what a row is called
    fractions: list[float]  # that were corrected for
    nobs: list[int] = field(default_factory=list)
    dates: tuple[str, str] | None = None  # of the fit with most rows
    uncorrected: list[Hashable] = field(default_factory=list)  # cities, beside corrected ones
    shapes: list[tuple[str, str]] = field(
        default_factory=list
    )  # pollutants, with any curve's words
    unused_terms: list[str] = field(default_factory=list)  # that no fit could use
    suppressed: bool = False
    cov_lags: list[tuple[str, int | None]] = field(default_factory=list)  # with their covariance
    signal_lags: list[int] = field(default_factory=list)
    over_sites: bool = False  # whether any variance allows for the choice of sites
    series: list[int] = field(default_factory=list)  # the numbers in stacked fits
    one_event_each: bool = False  # whether every stratum is a matched set
    clusters: list[tuple[str, int]] = field(default_factory=list)  # their units and numbers
    edf: dict[str, list[float]] = field(default_factory=dict)  # by smooth
    clocks: list[str] = field(default_factory=list)  # the columns of the smooths that are trends
    theta: list[float] = field(default_factory=list)

    @property
    def row(self) -> str:
        """What one of the ``nobs`` is called."""
        return "row" if self.series else self.period

    @classmethod
    def of(cls, runs: Iterable[Mapping[Hashable, Fitted]]) -> Account:
        """Return the account of these runs' fits, which are by city."""
        runs = list(runs)
        fits = [each for run in runs for each in run.values()]
        corrected = [run for run in runs if any(each.corrected for each in run.values())]
        shapes = [
            (term.pollutant, str(asked.shape if asked.by_percentiles else term.shape))
            for each in fits
            for term, asked in zip(each.terms, each.request.settings.pollutants, strict=True)
            if not term.straight
        ]
        unused = [set(each.unused_terms) for each in fits] or [set()]
        stacks = [each.stacked for each in fits if each.stacked]
        clusters = [each.freedom.clusters for each in fits if each.freedom.clusters]
        smooths = [own for each in fits for own in each.smooths]
        return cls(
            edf={
                term: _distinct(each.edf for each in smooths if each.term == term)
                for term in _distinct(each.term for each in smooths)
            },
            clocks=_distinct(each.clock for each in smooths if each.clock),
            theta=_distinct(each.theta for each in fits if each.theta),
            cities=_distinct(city for run in runs for city in run),
            period=fits[0].period if len({each.period for each in fits}) == 1 else "day",
            fractions=_distinct(f for each in fits for f in each.error_fractions.values() if f > 0),
            nobs=_distinct(each.nobs for each in fits),
            dates=max(fits, key=lambda each: each.nobs).dates if fits else None,
            uncorrected=_distinct(c for run in corrected for c in run if not run[c].corrected),
            shapes=_distinct(shapes),
            unused_terms=sorted(set.intersection(*unused)),
            suppressed=any(each.suppressed for each in fits),
            cov_lags=_distinct((each.cov_type, each.cov_lags) for each in fits),
            signal_lags=_distinct(f.signal_lags for f in fits if f.signal_lags is not None),
            over_sites=any(each.freedom.sites for each in fits),
            series=_distinct(each.series for each in stacks),
            one_event_each=bool(stacks) and all(each.events == each.strata for each in stacks),
            clusters=_distinct((each.unit, each.count) for each in clusters),
        )


def _distinct(values: Iterable[Any]) -> list[Any]:
    return list(dict.fromkeys(values))
