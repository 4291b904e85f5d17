"""A daily model's results in words."""

from __future__ import annotations

from collections import Counter

import pandas as pd

from tsexposure.errors import plural
from tsexposure.present.effects import Effect, WaldTest, critical_value
from tsexposure.present.summary import Block, Summary, summary_text
from tsexposure.present.tables import coefficient_table
from tsexposure.series.effects.contrasts import Effects
from tsexposure.series.effects.fitted import Fitted
from tsexposure.series.effects.rows import Increments
from tsexposure.series.error.held_out import HeldOutError
from tsexposure.series.error.monitor import AnyError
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
    "month": "clustered by month",
    "series": "clustered by series",
}


def covariance_words(cov_type: str | None, lags: int | None) -> str:
    words = _COVARIANCES[cov_type] if cov_type else "clustered by month, or without dates by series"
    return words if lags is None else f"{words}, {plural(lags, 'lag')}"


def fitted_covariance_words(fit: Fitted) -> str:
    if clusters := fit.freedom.clusters:
        return f"clustered by {clusters.unit}, with {clusters.count:,} clusters"
    words = covariance_words(fit.cov_type, fit.cov_lags)
    return words.replace("quasi-Poisson", fit.request.settings.family_words)


def tuned_words(fit: Fitted) -> dict[str, str]:
    """Return the negative binomial's theta and each smooth's freedom, under their headings."""
    found = {"Family": f"negative binomial, theta {fit.theta:.4g}"} if fit.theta else {}
    if fit.smooths and not fit.stacked:
        found["Smoothing"] = fit.request.settings.smoothing.upper()
    return found | {
        f"Smooth {number}": f"{each.term}, {each.edf:.2f} effective df of {each.most}"
        for number, each in enumerate(fit.smooths, 1)
    }


def used_words(fit: Fitted, rows: int) -> dict[str, str]:
    """Return how much of a table with so many rows was fitted, under its headings."""
    dates = f", {' to '.join(fit.dates)}" if fit.dates[0] else ""
    found = {f"{fit.row.title()}s used": f"{fit.nobs:,} of {rows:,}{dates}"}
    if own := fit.stacked:
        strata = f", in {own.strata:,} strata" if fit.request.settings.strata else ""
        found["Events used"] = f"{own.events:,.0f}, from {own.series:,} series{strata}"
    return found


def how_often(period: str) -> str:
    """Return the word for counts by this period, with a capital."""
    return {"day": "Daily", "week": "Weekly", "month": "Monthly"}.get(period, "Periodic")


def assumption_words(error: AnyError) -> str:
    """Return all that is assumed of one error but its size."""
    if isinstance(error, HeldOutError):
        how = error.label.removeprefix("error ")
        return f"{how}; the monitors are assumed to stand for the places"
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


def recovered_words(fit: Fitted) -> dict[str, str]:
    """Return the share of each effect that held-out monitors find recovered, under a heading."""
    found = {}
    for own in fit.recovered:
        margin, title = (
            critical_value(0.95, own.df) * own.se,
            fit.response_at(own.term, own.group).title,
        )
        found[f"Recovered without correction, {title}"] = (
            f"{own.share:.1%} of the effect (95% CI {own.share - margin:.1%} to "
            f"{own.share + margin:.1%}), from {own.monitors} monitors"
        )
    return found


def _error_words(error: AnyError | None, fraction: float, *, stacked: bool) -> str:
    if error is None:
        return "none (readings taken as true)"
    if isinstance(error, HeldOutError):
        return assumption_words(error)
    if stacked:
        return f"fraction {fraction:.3g}, {assumption_words(error)}"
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
        facts[f"Monitor error{which}"] = _error_words(
            pollutant.correction or pollutant.held_out, fraction, stacked=bool(record.stacked)
        )
    if len(settings.corrections) > 1:
        facts["Errors' correlation"] = correlation_words(settings.error_correlation)
    facts |= {
        "Correction": "calibrated" if record.calibrated else None,
        **recovered_words(record),
        "Modifier": settings.modifier,
        "Series": ", ".join(settings.series) or None,
        "Strata": settings.strata,
        "Offset": settings.offset,
        **used_words(record, rows),
        **tuned_words(record),
        "Dispersion": "fixed at 1" if settings.dispersion else f"{record.scale:.3f}",
        "Covariance": fitted_covariance_words(record),
    }
    exposure = [name for term in record.terms for name in term.names]
    terms = {name: name.rpartition("[")[0] or name for name in record.names if name not in exposure}
    sizes = Counter(terms.values())
    smooths = [each.term for each in record.smooths]
    long = (
        []
        if full
        else [term for term, size in sizes.items() if size > _LONGEST_LISTED or term in smooths]
    )
    listed = [name for name, term in terms.items() if term not in long]
    shown = {name: value for name, value in facts.items() if value is not None}
    tested = (f"{hypothesis}: {test}" for hypothesis, test in tests.items())
    effects = "\n".join([*map(str, listed_effects(record, per)), *tested])
    blocks: list[Block] = [effects, coefficient_table(tidy, exposure + listed)]
    if long:
        left_out = (f"the {sizes[name]} coefficients of {name}" for name in long)
        blocks.append("\n".join(f"Not listed: {each}; see tidy()." for each in left_out))
    return summary_text(f"{how_often(record.period)} count model", shown, blocks, record.notes)
