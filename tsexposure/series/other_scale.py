"""What the additive scale gives, for a fit whose answer may rest on the log scale."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.errors import TsExposureError, collected_warnings
from tsexposure.present.effects import Effect
from tsexposure.series.effects.response import Response, Spread
from tsexposure.series.effects.rows import Increments
from tsexposure.series.error.objections import Doubt
from tsexposure.series.estimation import Estimate
from tsexposure.series.terms.term import places

_DIFFERENT = 0.1  # as a share of the estimate
_TRIFLING = 0.1  # standard errors; any two estimates of no effect differ by a large share


class _OnBothScales(NamedTuple):
    """One effect, as fitted and on the additive scale."""

    ours: Effect
    additive: Effect

    @property
    def distance(self) -> float:
        return abs(self.ours.estimate - self.additive.estimate)

    @property
    def differ(self) -> bool:
        smaller = min(abs(self.ours.estimate), abs(self.additive.estimate))
        return self.distance > max(_DIFFERENT * smaller, _TRIFLING * self.ours.se)

    def __str__(self) -> str:
        places = int(np.clip(1 - np.floor(np.log10(max(self.distance, 1e-9))), 4, 6))
        return (
            f"The additive scale gives a relative risk of about {self.additive.ratio:.{places}f} "
            f"{self.ours.increment}, against {self.ours.ratio:.{places}f} here."
        )


def completed_doubt(solved: Estimate, spreads: list[list[Spread]]) -> Doubt | None:
    """Return any doubt of the correction, with the additive estimate where it is of the scale."""
    doubt = solved.correction.doubt
    if doubt is None or not doubt.of_scale:
        return doubt
    other = solved.additive_beta
    if isinstance(other, TsExposureError):
        return doubt._replace(text=f"{doubt.text} There, though, this fit is refused. {other}")
    both = _most_changed(solved, spreads, other)
    if doubt.if_different and not both.differ:
        return None
    return doubt._replace(text=f"{doubt.text} {both}")


def _most_changed(solved: Estimate, spreads: list[list[Spread]], other: Array) -> _OnBothScales:
    """Return the effect that the other coefficients change by most standard errors."""
    terms, fit, ours = solved.exposure.terms, solved.fit, solved.correction.beta
    cov, increments = fit.scale * fit.unscaled_cov(fit.exposure_block), Increments(None, 0.95)

    def effect(beta: Array, p: int, group: int) -> Effect:
        own = places(terms)[p][group].ravel()

        def reduce(rows: Array) -> tuple[Array, Array]:
            return rows @ beta[own], rows @ cov[np.ix_(own, own)] @ rows.T

        with collected_warnings():  # a group need not reach the quartiles
            response = Response(terms[p], terms[p].groups[group], spreads[p][group], reduce)
            return increments.effect(response)

    pairs = [
        _OnBothScales(effect(ours, *each), effect(other, *each))
        for each in np.ndindex(len(terms), len(terms[0].groups))
    ]
    return max(pairs, key=lambda each: (each.differ, each.distance / (each.ours.se or 1)))
