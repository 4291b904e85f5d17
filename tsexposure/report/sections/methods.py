"""A daily analysis's methods in words, made from its own settings, with their references."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from tsexposure.comparison.plan import Plan
from tsexposure.errors import plural
from tsexposure.formula.design import split_formula
from tsexposure.formula.words import code_in_words, in_a_sentence, terms_in_words
from tsexposure.pooling.refit import by_city
from tsexposure.report import estimates
from tsexposure.report.estimates import Row
from tsexposure.report.requests import Requests
from tsexposure.report.sections.error_methods import error_paragraph
from tsexposure.report.sections.first_table import Data
from tsexposure.report.trials import Trial
from tsexposure.series.model import DailyCountModel
from tsexposure.series.setup.layout import OFFSET_COLUMN
from tsexposure.series.summary import period_words
from tsexposure.series.terms.lags import DistributedLag, LagRange, constraint_words
from tsexposure.version import __version__

_REFERENCES = {
    "Armstrong and others 2014": (
        "Armstrong BG, Gasparrini A, Tobias A (2014). Conditional Poisson models: a flexible "
        "alternative to conditional logistic case cross-over analysis. BMC Medical Research "
        "Methodology 14, 122."
    ),
    "Gasparrini 2011": (
        "Gasparrini A (2011). Distributed lag linear and non-linear models in R: the package dlnm. "
        "Journal of Statistical Software 43(8)."
    ),
    "Gasparrini and Leone 2014": (
        "Gasparrini A, Leone M (2014). Attributable risk from distributed lag models. BMC Medical "
        "Research Methodology 14, 55."
    ),
    "Sheppard and Damian 2000": (
        "Sheppard L, Damian D (2000). Estimating short-term PM effects accounting for surrogate "
        "exposure measurements from ambient monitors. Environmetrics 11, 675-687."
    ),
    "Viechtbauer 2010": (
        "Viechtbauer W (2010). Conducting meta-analyses in R with the metafor package. Journal of "
        "Statistical Software 36(3)."
    ),
    "Zeileis 2004": (
        "Zeileis A (2004). Econometric computing with HC and HAC covariance matrix estimators. "
        "Journal of Statistical Software 11(10)."
    ),
}
_ROBUST = "allow for overdispersion and autocorrelation, by"
_WEAVE = "the weighted empirical adaptive variance estimator"
_COVARIANCES = {
    "weave": f"{_ROBUST} {_WEAVE} (WEAVE; Zeileis 2004)",
    "weave-smooth": f"{_ROBUST} {_WEAVE} with smooth weights (WEAVE; Zeileis 2004)",
    "newey-west": _ROBUST + " the Newey-West estimator{lags} (Zeileis 2004)",
    "spectral": f"{_ROBUST} a spectral estimator that fits an ARMA(1,1) process to the residuals",
    "sandwich": "use the sandwich estimator, which takes the days as independent (Zeileis 2004)",
    "model": "are scaled by the dispersion, and take the days as independent",
}


def references(methods: str) -> list[str]:
    """Those that a text cites."""
    return [entry for citation, entry in _REFERENCES.items() if citation in methods]


def model_methods(trials: Sequence[Trial], rows: Sequence[Row], requests: Requests) -> str:
    """Of one model under each of the trials' errors."""
    last = trials[-1]
    result, model = last.example, last.example.model
    terms = list({each.term.pollutant: each.term for each in last.responses}.values())
    related = in_a_sentence([f"{term.pollutant} ({term.lag})" for term in terms])
    if last.pooled:
        days = f"in each of {len(last.pooled.fits):,} cities"
    else:
        counts = estimates.span([trial.example.nobs for trial in trials], "{:,}".format)
        days = f"on {counts} days from {period_words(trials[0].example.dates)}"
    outcome = code_in_words(split_formula(model.formula)[0])
    design = [_regression(f"Daily counts of {outcome} {days} were related to {related}", model)]
    if len(terms) > 1:
        design.append("The pollutants were in one model.")
    for term in terms:
        if not term.straight:
            design.append(f"The response to {term.pollutant} was {term.shape}.")
        design += _lag_sentences(term.lag, "" if len(terms) == 1 else term.pollutant)
    design += _people(model)
    if last.pooled:
        moderated = requests.moderators is not None
        design.append(_pooling(requests.pooling, moderated))

    examples = [each for trial in trials for each in by_city(trial.fit).values()]
    correction = error_paragraph(
        [each.model.errors for each in examples],
        [fraction for each in examples for fraction in each.error_fractions.values() if fraction],
        calibrated=[each.calibrated for each in examples if each.error_fraction],
        lagged=any(term.lag.last for term in terms),
        correlation=model.error_correlation if len(terms) > 1 else None,
        missing=model.missing,
        date=model.date,
    )
    lags = result.cov_lags if not last.pooled else None
    reporting = _reporting(rows, result.cov_type, lags, requests)
    return "\n\n".join([" ".join(design), correction, reporting])


def comparison_methods(plan: Plan, data: Data, rows: Sequence[Row], requests: Requests) -> str:
    outcomes = in_a_sentence(list(dict.fromkeys(row["count_words"] for row in rows)))
    cities = f" in each of {data.table[plan.by].nunique():,} cities" if plan.by else ""
    opening = f"Daily counts of {outcomes}{cities} were related to {in_a_sentence(plan.exposures)}"
    design = [_regression(opening, plan)]
    if len(plan.counts) * len(plan.exposures) * len(plan.lags) > 1:
        design.append("Each outcome, pollutant and choice of lags had a model of its own.")
    design.append(
        f"The exposure was taken at {in_a_sentence([_lag_words(each) for each in plan.lags])}."
    )
    for lag in plan.lags:
        design += _lag_sentences(lag, f"lags {lag.first}-{lag.last}")
    if plan.adjusted:
        design.append(
            "Two-pollutant models adjusted each pollutant for each other, at the same lags."
        )
    if plan.same_days:
        design.append("All models were held to the days that every one of them could use.")
    if plan.subgroup:
        design.append(
            f"Each group of {plan.subgroup} was analysed by itself. Their effects were compared by "
            "Wald's test, which allowed for the correlation between estimates from the same days."
        )
    if plan.by:
        design.append(_pooling(plan.pooling, moderated=False))
    correction = error_paragraph(
        plan.errors,
        [row["error_fraction"] for row in rows if row["effect"] and row["error_fraction"]],
        calibrated=[plan.calibrated],
        lagged=any(lag.last for lag in plan.lags),
        correlation=plan.error_correlation if plan.adjusted else None,
        missing=plan.missing,
        date=plan.date,
    )
    reporting = _reporting(rows, plan.cov_type, plan.cov_lags, requests)
    return "\n\n".join([" ".join(design), correction, reporting])


def _regression(opening: str, model: DailyCountModel | Plan) -> str:
    kind = "quasi-Poisson regression"
    if model.strata:
        kind = (
            "conditional quasi-Poisson regression within strata of year, month and day of the "
            "week, which is a time-stratified case-crossover analysis (Armstrong and others 2014)"
        )
    terms = in_a_sentence(terms_in_words(model.formula, model.date))
    sentences = [f"{opening} by {kind}."]
    sentences.append(f"The model adjusted for {terms}." if terms else "There were no other terms.")
    if "cross-basis" in terms:
        sentences[-1] = f"{sentences[-1][:-1]} (Gasparrini 2011)."
    if model.offset == OFFSET_COLUMN:
        sentences.append("It had an offset.")
    elif model.offset:
        sentences.append(f"Its offset was {code_in_words(model.offset, model.date)}.")
    return " ".join(sentences)


def _lag_words(lag: LagRange) -> str:
    if isinstance(lag, DistributedLag) and lag.first < lag.last:
        return f"lags {lag.first}-{lag.last} together"
    return str(lag) if lag.first == lag.last else f"the {lag}"


def _lag_sentences(lag: LagRange, whose: str) -> list[str]:
    if not isinstance(lag, DistributedLag):
        return []
    tied = constraint_words(lag).rstrip(".")
    words = f"{tied}, and the effect is their sum over the lags (Gasparrini 2011)."
    return [f"For {whose}, {words[0].lower()}{words[1:]}" if whose else words]


def _people(model: DailyCountModel) -> list[str]:
    sentences = []
    if model.modifier:
        sentences.append(
            f"The effect was estimated separately by {code_in_words(model.modifier, model.date)}, "
            "whose main effect was among the terms."
        )
    if model.personal:
        given = ", ".join(
            f"{name.replace('_', ' ')} {value}"
            for name, value in vars(model.personal).items()
            if value
        )
        sentences.append(
            f"Personal exposure was a share of the ambient level ({given or 'all of it'})."
        )
    return sentences


def _pooling(method: str, moderated: bool) -> str:
    kind = "fixed-effects meta-analysis"
    if method == "reml":
        kind = "random-effects meta-analysis, with restricted maximum likelihood"
    regressed = (
        " They were regressed on the moderators, and are given at the moderators' means."
        if moderated
        else ""
    )
    return f"The cities' estimates were pooled by {kind} (Viechtbauer 2010).{regressed}"


def _reporting(rows: Sequence[Row], cov_type: Any, lags: int | None, requests: Requests) -> str:
    over = f" over {plural(lags, 'lag')}" if lags is not None else ""
    sentences = [
        f"Effects are given as percent changes and relative risks {_increments(rows)}, with "
        f"{100 * estimates.finest(rows).level:g}% Wald intervals.",
        f"The standard errors {_COVARIANCES[cov_type].format(lags=over)}.",
    ]
    if requests.trend:
        tried = in_a_sentence([f"{df:g}" for df in requests.trend])
        sentences.append(
            f"As a sensitivity analysis, the trend was given {tried} degrees of freedom a year."
        )
    if requests.attributable is not None:
        sentences.append(
            "Attributable cases compare each day's risk with its risk had the levels never "
            "exceeded the reference, in the backward perspective (Gasparrini and Leone 2014)."
        )
    return " ".join([*sentences, f"The analysis used tsexposure {__version__}."])


def _increments(rows: Sequence[Row]) -> str:
    """Pollutants that share one are named together, as in "per 10 ppb of no2 and o3"."""
    alike: dict[str, list[str]] = {}
    for words, name in dict.fromkeys((row["increment"], row["exposure"]) for row in rows):
        if words.endswith(f" of {name}"):
            alike.setdefault(words.removesuffix(name), []).append(name)
        else:
            alike[words] = []
    return in_a_sentence([opening + in_a_sentence(names) for opening, names in alike.items()])
