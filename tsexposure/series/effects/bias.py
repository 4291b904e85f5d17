"""One interval for a user who has one monitor, and so cannot know its error.

The uncorrected fit estimates a times the true coefficient b, where a is the site's attenuation.
Taking a as lognormal, the limits and the median of b solve

    mean over a of Phi((b a - estimate) / se) = (1 - level) / 2, 1 / 2 and (1 + level) / 2
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from tsexposure.errors import OptionError, check_number
from tsexposure.present.effects import Effect, with_limits
from tsexposure.series.effects.rows import EffectRow
from tsexposure.series.setup.settings import Settings

# Of single sites in Beijing, Chicago, London and Madrid, against the mean of their city's others.
USUAL_ATTENUATION, USUAL_SPREAD = 0.85, 0.2
_QUANTILES = ndtri((np.arange(40) + 0.5) / 40)
_NO_SLOPE = (
    "A bias analysis scales the slope of a straight line, and error changes a curve or a threshold "
    "in other ways. For those, give a range of error fractions."
)


class Departures(NamedTuple):
    """How some fits depart from one pollutant at one monitor, which a bias analysis is for."""

    several_pollutants: bool
    several_sites: bool
    bare_effects: bool = False  # which came without their models

    @classmethod
    def of(cls, models: Sequence[Settings]) -> Departures:
        return cls(
            any(len(model.pollutants) > 1 for model in models),
            any(error.sites is not None for model in models for error in model.corrections)
            or any(model.held_out for model in models),
        )


@dataclass(frozen=True)
class BiasAnalysis:
    """The attenuation's median, and the SD of its log."""

    attenuation: float = USUAL_ATTENUATION
    spread: float = USUAL_SPREAD

    def __post_init__(self) -> None:
        check_number("attenuation (--attenuation)", self.attenuation, above=0, below=5)
        check_number("spread (--attenuation-spread)", self.spread, at_least=0, below=3)

    def __str__(self) -> str:
        return (
            f"a lognormal attenuation with a median of {self.attenuation:g} and a log SD of "
            f"{self.spread:g}"
        )

    def effect(self, uncorrected: Effect, *, pooled: bool = False) -> Effect:
        """Return the true effect's median and limits. Its ``se`` is their distribution's SD."""
        estimate, se = uncorrected.estimate, uncorrected.se
        shares = self.attenuation * np.exp(self.spread * _QUANTILES)

        def quantile(probability: float) -> float:
            def excess(z: float) -> float:  # z is b in units of se
                return ndtr(z * shares - estimate / se).mean() - probability

            each = (estimate / se + ndtri(probability)) / shares
            return se * brentq(excess, each.min() - 1, each.max() + 1)

        tail, per = (1 - uncorrected.level) / 2, uncorrected.per
        variance = np.var(estimate / shares) + np.mean((se / shares) ** 2)
        centred = replace(uncorrected, estimate=quantile(0.5), se=float(np.sqrt(variance)))
        interval = "bias-analysis interval" + " (attenuation shared by the cities)" * pooled
        return with_limits(centred, quantile(tail) / per, quantile(1 - tail) / per, interval)

    def rows(self, rows: Iterable[EffectRow], model: Settings) -> list[EffectRow]:
        """Return it for each uncorrected slope in a table, but not for those adjusted in turn."""
        straight = require_slopes(model)
        plain = [row for row in rows if row.exposure in straight and not row.corrected]
        if not plain:
            raise OptionError(
                "A bias analysis starts from the uncorrected rows; put 0 among errors=."
            )
        return [
            replace(row, effect=self.effect(row.effect, pooled=len(row.cities) > 1))
            for row in plain
            if row.fitted and not row.adjusted_for
        ]

    def doubts(self, fits: Departures) -> list[str]:
        """Return a warning for each way in which the fits are not those of one monitor."""
        found = []
        if fits.several_pollutants:
            found.append(
                "A bias analysis only scales each slope. With several pollutants, error also moves "
                "part of one's effect to another, which it leaves out."
            )
        if fits.several_sites and self.attenuation == USUAL_ATTENUATION:
            found.append(
                "The usual attenuation is that of one monitor, and is too strong for a mean of "
                "several. Their measured correction needs no bias analysis."
            )
        if fits.bare_effects:
            found.append(
                "The effects that were pooled are taken to be uncorrected slopes. If they were "
                "corrected, a bias analysis corrects them twice; pool the cities' results instead."
            )
        return found


def require_slopes(model: Settings, exposure: str | None = None) -> list[str]:
    """Return the pollutants that have a straight line, and refuse if the one wanted has none."""
    straight = [each.name for each in model.pollutants if each.shape._straight]
    if not straight or exposure not in (None, *straight):
        raise OptionError(_NO_SLOPE)
    return straight
