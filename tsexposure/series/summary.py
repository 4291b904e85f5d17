"""A daily model's results in words."""

from __future__ import annotations

from collections import Counter

import pandas as pd

from tsexposure.core.effects import Effect
from tsexposure.core.results import Results, Summary, summary_text
from tsexposure.core.tables import coefficient_table
from tsexposure.errors import plural
from tsexposure.io.dates import day_label
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.record import Record
from tsexposure.series.settings import Settings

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
    """All that is assumed of an error but its size."""
    words = f"{error.scale} scale, assumed independent from day to day (autocorrelation 0)"
    if error.autocorrelation:
        words = f"{error.scale} scale, autocorrelation {error.autocorrelation:.2f}"
    return f"{words}; calibrated" if error.calibrate else words


def error_words(error: MonitorError | None, fraction: float) -> str:
    if error is None:
        return "none (readings taken as true)"
    signal = f"AR({error.order})" if error.correlation == "ar" else f"banded to lag {error.order}"
    return f"fraction {fraction:.3g}, {assumption_words(error)}; signal {signal}"


def summarise(
    settings: Settings, record: Record, rows: int, effect: Effect, result: Results, full: bool
) -> Summary:
    period = " to ".join(day_label(day, record.dated) for day in record.days[[0, -1]])
    facts = {
        "Formula": settings.formula,
        "Exposure": f"{settings.exposure}, {settings.lag}",
        "Monitor error": error_words(settings.correction, record.error_fraction),
        "Strata": settings.strata,
        "Offset": settings.offset,
        "Days used": f"{len(record.days):,} of {rows:,}, {period}",
        "Dispersion": f"{record.scale:.3f}",
        "Covariance": covariance_words(record.cov_type, record.cov_lags),
    }
    exposure = settings.term.names
    terms = {name: name.rpartition("[")[0] or name for name in record.names if name not in exposure}
    sizes = Counter(terms.values())
    long = [] if full else [term for term, size in sizes.items() if size > _LONGEST_LISTED]
    listed = [name for name, term in terms.items() if term not in long]
    table = coefficient_table(result.tidy(), exposure + listed)
    for term in long:
        table += f"\nNot listed: the {sizes[term]} coefficients of {term}; see tidy()."
    shown = {name: value for name, value in facts.items() if value is not None}
    return summary_text("Daily count model", shown, [str(effect), table], result.notes)
