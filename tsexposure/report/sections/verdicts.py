"""The checks of one fit. Each ends in a verdict and, where it fails, a remedy."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tsexposure.errors import plural
from tsexposure.present.tables import pvalue_text
from tsexposure.series.checks.against_glm import FAR_FROM_GLM
from tsexposure.series.checks.diagnostics import Diagnostics
from tsexposure.series.results import DailyCountResults, fitted_of
from tsexposure.series.smooths import MOST_SHIFT

_OVERDISPERSED, _UNDERDISPERSED = 2, 0.8
_LEAST_CORRELATION = 0.1  # a long series makes smaller ones significant, and they do no harm
_BY_CHANCE = 3.4  # standard errors, which the largest of 14 lags passes once in a hundred
_EXTREME = 4  # standard deviations
_INFLUENTIAL = 0.5  # standard errors
_RECOVERED = 0.05  # from 1
SPECTRAL = 'cov_type="spectral" (--cov-type spectral)'


class Verdict(NamedTuple):
    """``value`` is what was judged, and ``result`` gives it in words. ``advice`` says what it means
    and what to do, in words that fit any fit with the same fault."""

    value: float
    result: str
    passed: bool
    advice: str


def dispersion(checks: Diagnostics) -> Verdict:
    value, text = checks.dispersion, f"{checks.dispersion:.2f}"
    if value < _UNDERDISPERSED:
        advice = (
            "The counts vary less than Poisson counts do. Check that they are not smoothed or "
            "rates, and that the model has not too many terms."
        )
        return Verdict(value, text, False, advice)
    if value > _OVERDISPERSED:
        advice = (
            "Much variation is unexplained. The interval allows for that, but a missing confounder "
            "may bias the estimate. Try terms for holidays, epidemics and lagged temperature."
        )
        return Verdict(value, text, False, advice)
    return Verdict(value, text, True, "The interval allows for it, so nothing need be done.")


def autocorrelation(result: DailyCountResults, checks: Diagnostics) -> Verdict:
    assert checks.counts is not None
    table = checks.counts.assign(pacf=checks.counts["pacf"].fillna(checks.counts["acf"])).dropna()
    if fitted_of(result).by_weekday:
        table = table[table["lag"] < 7]  # a stratum's own level sets its weeks against each other
    if table.empty:
        advice = "No two days are close enough to show any, or to make it matter."
        return Verdict(np.nan, "unknown", True, advice)
    worst, last = table.loc[table["pacf"].abs().idxmax()], table.iloc[-1]
    value = worst["pacf"]
    text = f"{value:.2f} at lag {worst['lag']:.0f}; Ljung-Box p {pvalue_text(last['pvalue'])}"
    if abs(value) < max(_LEAST_CORRELATION, _BY_CHANCE / np.sqrt(worst["pairs"])):
        return Verdict(value, text, True, "Little is left, so nothing need be done.")
    if result.model.series and result.cov_type == "month":
        advice = (
            "The series share spells of high or low counts, which the interval allows for. Try a "
            "term for epidemics or lagged temperature, and see whether the estimate stands."
        )
    elif result.model.series:
        advice = "The series share spells of high or low counts. Use the default interval."
    elif value < 0:
        advice = (
            "The residuals alternate, as under too flexible a trend, or where cases are booked "
            f"late. Try fewer degrees of freedom, and compare with {SPECTRAL}."
        )
    elif worst["lag"] % 7 == 0 and fitted_of(result).period == "day":
        advice = "A weekly pattern is left. Add weekday(date), or let it change with the season."
    elif result.cov_type in ("model", "sandwich"):
        advice = f"Autocorrelation is left, and this interval ignores it. Use {SPECTRAL}."
    else:
        advice = (
            "Autocorrelation is left, which the interval allows for. Try a more flexible trend or "
            "a term for epidemics, and see whether the estimate stands."
        )
    return Verdict(value, text, False, advice)


def extreme_days(result: DailyCountResults) -> Verdict:
    period = fitted_of(result).period
    scaled = (result.resid_deviance / np.sqrt(result.scale)).to_numpy()
    worst, count = int(np.abs(scaled).argmax()), int(np.sum(np.abs(scaled) > _EXTREME))
    text = (
        f"{scaled[worst]:+.1f} on {result.dates.astype(str).iloc[worst]}; "
        f"{plural(count, period)} beyond {_EXTREME}"
    )
    # By chance one day in 16,000 lies beyond 4, so a single such day must lie further out.
    if count <= 1 + result.nobs // 5000 and abs(scaled[worst]) < _EXTREME + 1:
        return Verdict(
            scaled[worst], text, True, f"No {period} stands out, so nothing need be done."
        )
    advice = (
        f"Some {period}s are far from the model. Check their counts, and give a holiday or an "
        "episode such as a heat wave a term of its own."
    )
    return Verdict(scaled[worst], text, False, advice)


def influence(checks: Diagnostics, period: str = "day") -> Verdict:
    by_series = checks.series if period == "series" else None
    top = (checks.influence if by_series is None else by_series).head(1)
    value = top["dfbetas"].item()
    text = f"{value:+.2f} {'on' if by_series is None else 'in'} {top.iloc[:, 0].astype(str).item()}"
    if abs(value) < _INFLUENTIAL:
        return Verdict(
            value, text, True, f"No one {period} drives the estimate, so nothing need be done."
        )
    advice = (
        f"One {period} moves the estimate by over half a standard error. Check its count and its "
        "reading, and report the estimate without it too."
    )
    return Verdict(value, text, False, advice)


def chosen_trend(shift: float) -> Verdict:
    if abs(shift) <= MOST_SHIFT:
        return Verdict(shift, f"{shift:+.2f}", True, "The penalty on the trend matters little.")
    advice = (
        "A trend that is chosen to predict the counts can leave confounding. Give it fx=TRUE, and "
        "report that fit too."
    )
    return Verdict(shift, f"{shift:+.2f}", False, advice)


def standard_errors(by_kind: dict[str, DailyCountResults], se: dict[str, float]) -> Verdict:
    """Return the verdict on one fit under the covariances "model", "weave" and "spectral"."""
    if not se["model"]:
        advice = "The shape gives the two levels one risk, so the effect has no standard error."
        return Verdict(np.nan, "unknown", True, advice)
    value = se["weave"] / se["model"]
    text = f"WEAVE {value:.2f}, spectral {se['spectral'] / se['model']:.2f}"
    kinds = [kind for kind in ("weave", "spectral") if not _near(se[kind] / se["model"])]
    if not kinds:
        advice = "They are close enough for the choice to matter little, so nothing need be done."
        return Verdict(value, text, True, advice)
    notes = [note for note in by_kind[kinds[0]].notes if " one, which R's " in note]
    # The note's first sentence has the ratio, which the result gives already.
    cause = notes[0].partition("give. ")[2] if notes else "Quote the widest of the intervals."
    return Verdict(value, text, False, f"They differ widely. {cause}")


def of_many_series(
    result: DailyCountResults, checks: Diagnostics, se: Mapping[Any, float]
) -> dict[str, Verdict]:
    """Return every verdict on a stacked fit. ``se`` is by covariance, with None for the default."""
    found, period = {"Dispersion": dispersion(checks)}, fitted_of(result).period
    if checks.counts is not None:
        found[f"Largest partial autocorrelation, by {period}"] = autocorrelation(result, checks)
        found[f"Most influential {period}, in standard errors"] = influence(checks, period)
    found["Most influential series, in standard errors"] = influence(checks, "series")
    ratio = se[None] / se["model"] if se["model"] else np.nan
    advice = "They are close, so nothing need be done."
    if ratio >= FAR_FROM_GLM:
        advice = "The rows share something that the model misses. Quote the clustered interval."
    elif ratio <= 1 / FAR_FROM_GLM:
        advice = "So small a one is usually chance, with few clusters. Quote the wider interval."
    verdict = Verdict(ratio, f"{ratio:.2f}", _near(ratio) or not se["model"], advice)
    return found | {"Clustered standard error over the quasi-Poisson one": verdict}


def _near(ratio: float) -> bool:
    return 1 / FAR_FROM_GLM < ratio < FAR_FROM_GLM


def correction(result: DailyCountResults) -> Verdict:
    share = result.diagnostics().calibration or 0.0
    text = f"{share:.0%} at error fraction {result.error_fraction:.3g}"
    if result.calibrated:
        advice = "The fit is calibrated, which makes up any shortfall, so nothing need be done."
        return Verdict(share, text, True, advice)
    if abs(share - 1) <= _RECOVERED:
        return Verdict(share, text, True, "The correction holds, so nothing need be done.")
    notes = [note for note in result.notes if "check of the correction" in note]
    if not notes or "too uncertain" in notes[0]:
        advice = "The check is too uncertain to tell. More days, or fewer lags, would settle it."
        return Verdict(share, text, False, advice)
    remedy = notes[0].partition(" of the effect")[2].partition(". ")[2]
    return Verdict(share, text, False, f"The correction may not hold. {remedy}")
