"""What a table of effects, a pooling and a paper's Methods need of one fit."""

from __future__ import annotations

import hashlib
from collections.abc import Hashable
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from tsexposure import choices
from tsexposure.core.arrays import Array
from tsexposure.errors import OptionError, as_list, check_choice, listing
from tsexposure.series.correction.kinds import CALIBRATED, NONE
from tsexposure.series.effects.freedom import Freedom, Recovered
from tsexposure.series.effects.response import Change, Response, Spread
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.setup.settings import Request
from tsexposure.series.setup.strata import MONTH_WEEKDAY
from tsexposure.series.terms.term import ExposureTerm, places


class Stacked(NamedTuple):
    """A stacked table's number of ``rows``, and how many of the rest were in the fit."""

    rows: int
    series: int
    strata: int
    events: float


class Spikes(NamedTuple):
    """How far an effect rests on a few days of high exposure, which matters when it is pooled.

    With x the exposure less its regression on the other terms, mu the fitted counts, I the sum of
    mu x^2, K that of mu x^3 and phi the dispersion, ``skew`` is sqrt(phi) K / I^1.5. ``days`` is
    I^2 over the sum of (mu x^2)^2, the number of equal days that would hold as much. For a
    curve it is the number of summed coefficients over the sum of their squared leverages.
    """

    skew: float
    days: float


class SmoothFit(NamedTuple):
    """One ``s()`` of the formula, with its effective degrees of freedom out of the ``most``.

    A trend has the column that is its ``clock``. If it is penalised, ``shift`` is how many standard
    errors the effect moves without that penalty.
    """

    term: str
    edf: float
    most: int
    clock: str | None = None
    shift: float | None = None


@dataclass(frozen=True, eq=False)
class Fitted:
    """The exposure's coefficients, and the facts of their fit. Nothing here grows with the rows."""

    request: Request
    terms: tuple[ExposureTerm, ...]
    spreads: list[list[Spread]]  # by term, and within each by group
    beta: Array
    exposure_cov: Array
    freedom: Freedom
    recovered: list[Recovered]  # if held-out monitors measured that
    spikes: list[list[Spikes]]  # as the spreads are; empty for many series
    stacked: Stacked | None
    cov_lags: int | None
    correction: str  # its label
    error_fractions: dict[str, float]  # NaN for an error that is no share of the readings
    signal_lags: int | None  # the true level's autocorrelations that were estimated, if known
    smooths: list[SmoothFit]
    theta: float | None  # the negative binomial's, which is infinite for Poisson counts
    scale: float
    nobs: int
    period: str  # what a row is called
    dates: tuple[str, str]  # the first and the last
    suppressed: bool  # whether any count was a range
    unused_terms: list[str]  # the formula's terms that were collinear with the rest
    notes: list[str]
    warnings: list[str]

    def brief(self, **changes: Any) -> Fitted:
        """Return these fields alone, of a record that has more."""
        return Fitted(**{each.name: getattr(self, each.name) for each in fields(Fitted)} | changes)

    @property
    def cov_type(self) -> choices.CovType:
        assert self.request.cov_type is not None  # which a fit has settled
        return self.request.cov_type

    @property
    def row(self) -> str:
        """What one of the ``nobs`` is called."""
        return "row" if self.stacked else self.period

    @property
    def by_weekday(self) -> bool:
        """Whether its strata are of one weekday, or as short as such matched sets are."""
        short = self.stacked is not None and self.nobs < 6 * self.stacked.strata
        return short or self.request.settings.strata == MONTH_WEEKDAY

    @property
    def corrected(self) -> bool:
        return self.correction != NONE

    @property
    def error_fraction(self) -> float:
        """The largest of the pollutants'."""
        return float(np.max(list(self.error_fractions.values())))

    @property
    def error_words(self) -> str:
        held_out = self.request.settings.held_out
        return held_out[0].label if held_out else f"error fraction {self.error_fraction:.3g}"

    @property
    def calibrated(self) -> bool:
        return self.correction == CALIBRATED

    @property
    def assumption(self) -> list[dict[str, Any]]:
        """The errors that were assumed and not measured, as plain values."""
        return [error_facts(e) for e in self.request.settings.corrections if not e.measured]

    @property
    def network(self) -> str | None:
        """A mark that is the same for all fits whose error the same held-out monitors measured."""
        for error in self.request.settings.held_out:
            return hashlib.sha256(error._monitors.sites.coordinates.tobytes()).hexdigest()[:16]
        return None

    @property
    def groups(self) -> list[Any]:
        return list(self.terms[0].groups) if self.terms[0].modifier else []

    def which_term(self, exposure: str | None) -> int:
        names = [term.pollutant for term in self.terms]
        if exposure is None and len(names) > 1:
            raise OptionError(
                f"This model has several pollutants ({listing(names, 12)}). Name one, as in "
                f"exposure={names[0]!r}. A result gives them all in effects() and joint_effect()."
            )
        check_choice("exposure", names[0] if exposure is None else exposure, names)
        return 0 if exposure is None else names.index(exposure)

    def has_group(self, group: Any) -> bool:
        return any(_same(each, group) for each in self.groups)

    def which_group(self, group: Any) -> int:
        groups, modifier = self.groups, self.terms[0].modifier
        if not groups:
            if group is not None:
                raise OptionError(
                    "group= chooses a group of the modifier, and this model has none."
                )
            return 0
        known = listing(map(repr, groups), 24)
        if group is None:
            raise OptionError(
                f"The effect differs by {modifier}. Name one of its groups ({known}), as in "
                f"group={groups[0]!r}; or ask for effects()."
            )
        for index, each in enumerate(groups):
            if _same(each, group):
                return index
        raise OptionError(f"The groups of {modifier} are {known}; found {group!r}.")

    def response_at(self, term: int, group: int) -> Response:
        own = places(self.terms)[term][group].ravel()
        beta, cov = self.beta[own], self.exposure_cov[np.ix_(own, own)]
        return Response(
            self.terms[term],
            self.terms[term].groups[group],
            self.spreads[term][group],
            lambda rows: (rows @ beta, rows @ cov @ rows.T),
            freedom=self.freedom.of(own, len(self.beta)),
        )

    def spikes_at(self, term: int, group: int) -> Spikes | None:
        return self.spikes[term][group] if self.spikes else None

    def response(self, exposure: str | None, group: Any) -> Response:
        return self.response_at(self.which_term(exposure), self.which_group(group))

    @property
    def responses(self) -> list[Response]:
        """One response for each pollutant and group."""
        shape = len(self.terms), len(self.terms[0].groups)
        return [self.response_at(term, group) for term, group in np.ndindex(shape)]

    def contrast(self, term: int, group: int, change: Change | None = None) -> Array:
        """Return the weights on all of ``beta`` for a change: by default one unit, or for a curve
        its quartiles."""
        response, contrast = self.response_at(term, group), np.zeros(len(self.beta))
        change = change or response.change(*response.usual_increment(1))
        contrast[places(self.terms)[term][group].ravel()] = change.per * response.contrast(change)
        return contrast


def error_facts(error: MonitorError) -> dict[str, Any]:
    """Return an error's arguments, less the sites' readings and their numbers on each day."""
    facts = {name: own for name, own in vars(error).items() if name not in ("sites", "measured")}
    predictors = as_list(error.predictors or [])
    return facts | {
        "scale": str(error.scale),
        "predictors": predictors,
        "measured": bool(error.measured),
    }


def _same(label: Any, group: Any) -> bool:
    """Return whether a group has this label. Its text will do, as at the command line."""
    return (isinstance(group, Hashable) and bool(label == group)) or str(label) == str(group)
