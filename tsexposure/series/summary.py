"""A daily model's results in words."""

from __future__ import annotations

from collections import Counter

import pandas as pd

from tsexposure.errors import plural
from tsexposure.present.effects import Effect, WaldTest
from tsexposure.present.summary import Block, Summary, summary_text
from tsexposure.present.tables import coefficient_table
from tsexposure.series.effects.contrasts import Effects
from tsexposure.series.effects.fitted import Fitted
from tsexposure.series.effects.rows import Increments
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.record import Record
from tsexposure.series.terms.term import ExposureTerm

_LONGEST_LISTED = 8
_COVARIANCES = {
    "weave": "WEAVE",
    "weave-smooth": "WEAVE with smooth weights",
    "newey-west": "Newey-West",
    "spectral": "spectral, from an ARMA(1,1) fit to the residuals",
    "sandwich": "sandwich, without autocorrelation",
    "model": "quasi-Poisson, without autocorrelation",
}


def covariance_words(cov_type: str, lags: int | None) -> str:
    if lags is None:
        return _COVARIANCES[cov_type]
    return f"{_COVARIANCES[cov_type]}, {plural(lags, 'lag')}"


def how_often(period: str) -> str:
    """Return the word for counts by this period, with a capital."""
    return {"day": "Daily", "week": "Weekly", "month": "Monthly"}.get(period, "Periodic")


def assumption_words(error: MonitorError) -> str:
    """Return all that is assumed of one error but its size."""
    if error.autocorrelation:
        return f"{error.scale} scale, autocorrelation {error.autocorrelation:.2f}"
    return f"{error.scale} scale, assumed independent from day to day (autocorrelation 0)"


def correlation_words(given: float | dict[tuple[str, str], float]) -> str:
    if not given:
        return "assumed to be 0"
    if not isinstance(given, dict):
        return f"{given:.2f}"
    return "; ".join(f"{value:.2f} for {one} and {other}" for (one, other), value in given.items())


def exposure_words(term: ExposureTerm) -> str:
    shape = "" if term.straight else f"; {term.shape}"
    return f"{term.pollutant}, {term.lag}{shape}"


def _error_words(error: MonitorError | None, fraction: float) -> str:
    if error is None:
        return "none (readings taken as true)"
    signal = f"AR({error.order})" if error.correlation == "ar" else f"banded to lag {error.order}"
    return f"fraction {fraction:.3g}, {assumption_words(error)}; signal {signal}"


def listed_effects(fit: Fitted, per: float | str | None) -> list[Effect]:
    """Return the effect of each pollutant in each group."""
    return list(map(Increments(per, 0.95).effect, fit.responses))


def shape_tests(result: Effects) -> dict[str, WaldTest]:
    """Return the tests that belong to the model's curves and modifier, by their hypotheses."""
    found = {}
    for index, term in enumerate(result._record.terms):
        name = term.pollutant
        if result._record.response_at(index, 0).nests_line:
            found[f"Linearity in {name}"] = result.linearity(exposure=name)
        if term.modifier:
            found[f"The same effect of {name} in all groups"] = result.modification(exposure=name)
    return found


def summarise(
    record: Record,
    rows: int,
    tests: dict[str, WaldTest],
    tidy: pd.DataFrame,
    per: float | str | None,
    full: bool,
) -> Summary:
    settings = record.request.settings
    facts: dict[str, str | None] = {"Formula": settings.formula}
    each = zip(settings.pollutants, record.terms, record.error_fractions.values(), strict=True)
    for number, (pollutant, term, fraction) in enumerate(each, 1):
        which = f" {number}" if len(record.terms) > 1 else ""
        facts[f"Exposure{which}"] = exposure_words(term)
        facts[f"Monitor error{which}"] = _error_words(pollutant.correction, fraction)
    if len(settings.corrections) > 1:
        facts["Errors' correlation"] = correlation_words(settings.error_correlation)
    dates = " to ".join(record.dates)
    facts |= {
        "Correction": "calibrated" if record.calibrated else None,
        "Modifier": settings.modifier,
        "Strata": settings.strata,
        "Offset": settings.offset,
        f"{record.period.title()}s used": f"{record.nobs:,} of {rows:,}, {dates}",
        "Dispersion": f"{record.scale:.3f}",
        "Covariance": covariance_words(record.request.cov_type, record.cov_lags),
    }
    exposure = [name for term in record.terms for name in term.names]
    terms = {name: name.rpartition("[")[0] or name for name in record.names if name not in exposure}
    sizes = Counter(terms.values())
    long = [] if full else [term for term, size in sizes.items() if size > _LONGEST_LISTED]
    listed = [name for name, term in terms.items() if term not in long]
    shown = {name: value for name, value in facts.items() if value is not None}
    tested = (f"{hypothesis}: {test}" for hypothesis, test in tests.items())
    effects = "\n".join([*map(str, listed_effects(record, per)), *tested])
    blocks: list[Block] = [effects, coefficient_table(tidy, exposure + listed)]
    if long:
        left_out = (f"the {sizes[name]} coefficients of {name}" for name in long)
        blocks.append("\n".join(f"Not listed: {each}; see tidy()." for each in left_out))
    return summary_text(f"{how_often(record.period)} count model", shown, blocks, record.notes)
