"""A daily model's results in words."""

from __future__ import annotations

from collections import Counter

import pandas as pd

from tsexposure.errors import plural
from tsexposure.io.cells.dates import day_label
from tsexposure.present.summary import Block, Summary, summary_text
from tsexposure.present.tables import coefficient_table
from tsexposure.series.effects.contrasts import Effects, listed_effects
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.record import Record
from tsexposure.series.setup.settings import Settings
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


def period_words(dates: pd.Series) -> str:
    """From the first of a result's ``dates`` to the last."""
    ends, dated = dates.to_numpy()[[0, -1]], dates.dtype.kind == "M"
    days = ends.astype("datetime64[D]").astype(int) if dated else ends
    return " to ".join(day_label(day, dated) for day in days)


def assumption_words(error: MonitorError) -> str:
    """All that is assumed of one error but its size."""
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


def verdicts(result: Effects) -> list[str]:
    """The tests that belong to the model's curves and modifier."""
    found = []
    for index, term in enumerate(result._terms):
        if result._response_at(index, 0).nests_line:
            found.append(
                f"Linearity in {term.pollutant}: {result.linearity(exposure=term.pollutant)}"
            )
        if term.modifier:
            test = result.modification(exposure=term.pollutant)
            found.append(f"The same effect of {term.pollutant} in all groups: {test}")
    return found


def summarise(
    settings: Settings,
    record: Record,
    rows: int,
    result: Effects,
    tidy: pd.DataFrame,
    per: float | str,
    full: bool,
) -> Summary:
    facts: dict[str, str | None] = {"Formula": settings.formula}
    each = zip(settings.pollutants, record.terms, record.error_fractions, strict=True)
    for number, (pollutant, term, fraction) in enumerate(each, 1):
        which = f" {number}" if len(record.terms) > 1 else ""
        facts[f"Exposure{which}"] = exposure_words(term)
        facts[f"Monitor error{which}"] = _error_words(pollutant.correction, fraction)
    if len(settings.corrections) > 1:
        facts["Errors' correlation"] = correlation_words(settings.error_correlation)
    period = " to ".join(day_label(day, record.dated) for day in record.days[[0, -1]])
    facts |= {
        "Correction": "calibrated" if settings.calibrated else None,
        "Modifier": settings.modifier,
        "Strata": settings.strata,
        "Offset": settings.offset,
        "Days used": f"{len(record.days):,} of {rows:,}, {period}",
        "Dispersion": f"{record.scale:.3f}",
        "Covariance": covariance_words(record.cov_type, record.cov_lags),
    }
    exposure = [name for term in record.terms for name in term.names]
    terms = {name: name.rpartition("[")[0] or name for name in record.names if name not in exposure}
    sizes = Counter(terms.values())
    long = [] if full else [term for term, size in sizes.items() if size > _LONGEST_LISTED]
    listed = [name for name, term in terms.items() if term not in long]
    shown = {name: value for name, value in facts.items() if value is not None}
    effects = "\n".join([*map(str, listed_effects(result, per)), *verdicts(result)])
    blocks: list[Block] = [effects, coefficient_table(tidy, exposure + listed)]
    if long:
        left_out = (f"the {sizes[name]} coefficients of {name}" for name in long)
        blocks.append("\n".join(f"Not listed: {each}; see tidy()." for each in left_out))
    return summary_text("Daily count model", shown, blocks, record.notes)
