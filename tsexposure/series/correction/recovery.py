"""The check of every corrected fit: how much of the effect it recovers, and what to do."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.core.solver import Fit
from tsexposure.errors import ErrorFractionError
from tsexposure.series.correction.calibration import Calibration
from tsexposure.series.correction.truth import OwnReadings
from tsexposure.series.error.joint import ExposureFit
from tsexposure.series.error.objections import Doubt, additive_option
from tsexposure.series.error.scales import LOG
from tsexposure.series.terms.exposure import Exposure
from tsexposure.series.terms.lags import MeanLag
from tsexposure.series.terms.term import places

_NOTED, _WARNED = 0.05, 0.1  # distances from 1
_BY_CHANCE = 2.58  # standard errors, which chance exceeds once in a hundred
_LEAST = 0.2  # a weaker calibration multiplies noise, and is refused
_MOST_COLUMNS = 8  # with more, Lambda is mostly noise, and the check uses their mean


@dataclass(frozen=True)
class Recovery:
    """The ``share`` of an equal effect at every lag that an uncalibrated fit finds. Among several
    pollutants or groups it is that of the one, in this ``term``, which is furthest from 1."""

    share: float
    se: float
    term: int

    @property
    def _distance(self) -> float:
        return abs(self.share - 1)

    @property
    def _uncertain(self) -> bool:
        """Whether chance alone could have taken it this far, or far enough for a warning."""
        return not (2 * self.se <= _WARNED or 2 * self.se < self._distance)

    @property
    def serious(self) -> bool:
        return self._distance > max(_WARNED, _BY_CHANCE * self.se)

    def doubt(self, model: ExposureFit) -> Doubt | None:
        """Return what to tell the user of an uncalibrated fit, if anything."""
        own = model.pollutants[self.term]
        opening = f"At an error fraction of {own.fraction:.3g}, the check of the correction"
        if len(model.pollutants) > 1:
            opening = f"For {own.readings.name}, the check of the correction"
        if self._uncertain:
            text = (
                f"{opening} is too uncertain to tell whether it holds: it finds {self.share:.0%} "
                f"of the effect recovered, give or take {2 * self.se:.0%}. More days, or fewer "
                "lags, would settle it."
            )
            return Doubt(text, self.serious)
        if self._distance <= _NOTED:
            return None
        remedy = own.remedy(too_weak=self.share < _LEAST)
        found = f"about {self.share:.0%} of the effect"
        if self.share <= 0:
            found = "none of the effect"
        elif own.error.scale == "additive":
            size = "small" if self.share < 1 else "large"
            found += f", so the estimate may be {self._distance:.0%} too {size}"
        else:  # the check is only as good as the log scale, so it cannot say which way
            found += ", if the error is in proportion to the level"
        text = f"{opening} finds that it recovers {found}. {remedy.text}"
        return Doubt(text, self.serious, remedy.of_scale)


def doubt_of_log_scale(model: ExposureFit) -> Doubt | None:
    """Return the doubt of a calibration on the log scale, which no check of its own can settle."""
    on_logs = [each for each in model.pollutants if each.error.corrects and each.scale is LOG]
    if not on_logs:
        return None
    advice = dict.fromkeys(each.additive_words for each in on_logs)
    text = (
        "This estimate depends on the error's scale. A calibration on the log scale needs error in "
        f"proportion to the level, and real error is nearer additive. Use {'; and '.join(advice)}."
    )
    return Doubt(text, serious=True, of_scale=True, if_different=True)


def check(fit: Fit, exposure: Exposure, calibration: Calibration | None) -> Recovery:
    """Return what the fit recovers. ``calibration`` is that of its own columns, if at hand."""
    terms = tuple(
        replace(term, lag=MeanLag(term.lag.first, term.lag.last))
        if term.basis.shape[1] > _MOST_COLUMNS
        else term
        for term in exposure.terms
    )
    if terms != exposure.terms:
        calibration, exposure = None, replace(exposure, terms=terms)
    found = calibration or OwnReadings(fit, exposure).calibrate()
    trials = [each for each in line_trials(exposure) if each[0] in exposure.ambient.uncertain]
    p, beta, contrast = max(trials, key=lambda trial: abs(found.share(*trial[1:]) - 1))
    return Recovery(found.share(beta, contrast), found.share_se(beta, contrast), p)


def line_trials(exposure: Exposure) -> list[tuple[int, Array, Array]]:
    """Return, for each term and group: the term's position, the coefficients of a straight line
    with an equal slope at every lag, and the contrast that sums its effect."""
    trials, terms = [], exposure.terms
    for p, (term, level) in enumerate(zip(terms, exposure.ambient.each, strict=True)):
        by_value, slope = np.ones(1), np.ones(1)
        if term.curved:  # a straight line, over most of the levels
            ends = np.nanquantile(level.mean, [0.05, 0.95])
            by_value, slope = np.diff(term.functions(ends))[:, 0], term.nearest_line(*ends)[0]
        equal = np.linalg.lstsq(term.basis, np.ones(len(term.basis)), rcond=None)[0]
        for own in places(terms)[p]:
            beta, contrast = np.zeros((2, exposure.sums.size))
            beta[own] = np.outer(slope, equal)
            contrast[own] = np.outer(by_value, term.basis.sum(axis=0))
            trials.append((p, beta, contrast))
    return trials


def require_strength(calibration: Calibration, model: ExposureFit) -> None:
    weakest = calibration.weakest
    if weakest >= _LEAST:
        return
    on_logs = (each.error for each in model.pollutants if each.error.corrects and each.scale is LOG)
    remedies = list(dict.fromkeys(map(additive_option, on_logs)))
    if len(calibration.matrix) > 1:
        remedies.append("fewer coefficients for the exposure")
    raise ErrorFractionError(  # so that in a table of errors the other rows stand
        "The fit cannot be calibrated: in some direction the corrected exposure says almost "
        f"nothing of the true one (an eigenvalue of the calibration is {weakest:.2f}, under "
        f"{_LEAST}). Try {', or '.join([*remedies, 'a smaller error'])}."
    )
