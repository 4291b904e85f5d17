"""A daily analysis's methods in words, made from what was fitted, with their references."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tsexposure.comparison.plan import Plan
from tsexposure.errors import attempt, listing
from tsexposure.formula.design import split_formula, term_names
from tsexposure.formula.words import code_in_words, in_a_sentence, terms_in_words
from tsexposure.io.cells.dates import day_label, repeated_day_numbers
from tsexposure.pooling.few_days import REMEDIED
from tsexposure.pooling.groups import read_groups
from tsexposure.pooling.moderators import moderator_names, read_moderators
from tsexposure.pooling.pool import SHARED_ASSUMPTION
from tsexposure.present.effects import MOST_FOR_A_SANDWICH
from tsexposure.present.tables import span
from tsexposure.report.analysis import Analysis
from tsexposure.report.entries import Entry, grouped
from tsexposure.report.options import ReportOptions
from tsexposure.report.sections.attributable import from_shrunken
from tsexposure.report.sections.error_methods import error_paragraph
from tsexposure.report.sections.stacked import regression_words
from tsexposure.series.effects.account import Account
from tsexposure.series.setup.layout import OFFSET_COLUMN
from tsexposure.series.setup.settings import Settings
from tsexposure.series.summary import how_often
from tsexposure.series.terms.lags import DistributedLag, LagRange, constraint_words
from tsexposure.series.terms.term import point_words
from tsexposure.version import __version__

_ROBUST = "allow for overdispersion and autocorrelation, by"
_WEAVE = "the weighted empirical adaptive variance estimator"
_COVARIANCES = {
    "weave": f"{_ROBUST} {_WEAVE} (WEAVE; Lumley and Heagerty 1999)",
    "weave-smooth": f"{_ROBUST} {_WEAVE} with smooth weights (WEAVE; Lumley and Heagerty 1999)",
    "newey-west": _ROBUST + " the Newey-West estimator{lags} (Newey and West 1987)",
    "spectral": f"{_ROBUST} a spectral estimator that fits an ARMA(1,1) process to the residuals",
    "sandwich": "use the sandwich estimator, which takes {period}s as independent (Zeileis 2004)",
    "model": "",
    "month": "{clusters}",
    "series": "{clusters}",
}


def methods_text(analysis: Analysis, options: ReportOptions) -> str:
    """Return three paragraphs: on the model, on the correction, and on the estimates."""
    settings, account, plan = analysis.requests[0].settings, analysis.account, analysis.plan
    pollutants = [each for request in analysis.requests for each in request.settings.pollutants]
    lags = list(dict.fromkeys((each.name, each.lag) for each in pollutants))
    one_each = len(lags) == len(dict(lags))
    labels = analysis.style.labels
    related = (
        [f"{labels(n)} ({lag})" for n, lag in lags] if one_each else [*map(labels, dict(lags))]
    )
    fitted = [entry for entry in analysis.entries if entry.row.fitted]
    outcomes = list(dict.fromkeys(labels(entry.row.outcome) for entry in fitted))
    design = _regression(
        f"{how_often(account.period)} counts of {in_a_sentence(outcomes)}{_where(analysis)} were "
        f"related to {in_a_sentence(related)}",
        settings,
        account,
    )
    if not plan and len(lags) > 1:
        design.append("The pollutants were in one model.")
    elif len(outcomes) * len(lags) > 1:
        design.append("Each outcome, pollutant and choice of lags had a model of its own.")
    distinct = list(dict.fromkeys(lag for _, lag in lags))
    if not one_each and len(lags) == len(distinct) * len(related):
        design.append(f"The exposure was taken at {in_a_sentence([*map(_lag_words, distinct)])}.")
    elif not one_each:
        for name in dict(lags):
            own = in_a_sentence([_lag_words(lag) for whose, lag in lags if whose == name])
            design.append(f"The exposure to {labels(name)} was taken at {own}.")
    if account.period != "day" and any(lag.last for lag in distinct):
        design.append("Lags count days.")
    for shapes in grouped(account.shapes, lambda each: each[0]):
        in_turn = ", in the subgroups in turn," if len(shapes) > 1 else ""
        words = in_a_sentence([words for _, words in shapes])
        design.append(f"The response to {shapes[0][0]} was{in_turn} {words}.")
    for lag in distinct:
        design += _lag_sentences(lag, f"lags {lag.first}-{lag.last}" if len(distinct) > 1 else "")
    design += _people(settings) + (_compared(plan, fitted, account.period) if plan else [])
    design += _pooling(analysis, fitted)
    paragraphs = [
        design,
        error_paragraph(analysis.requests, account),
        _reporting(fitted, analysis, options, settings),
    ]
    return "\n\n".join(" ".join(sentences) for sentences in paragraphs)


def _where(analysis: Analysis) -> str:
    account = analysis.account
    if analysis.pooled:
        return f" in each of {len(account.cities):,} cities{_period(analysis)}"
    city = f" in {account.cities[0]}" if analysis.stage.by else ""
    if account.series:
        when = f" from {' to '.join(account.dates)}" if account.dates and account.dates[0] else ""
        return f"{city} in {span(account.series, '{:,}'.format)} series{when}"
    if not account.dates:
        return city
    rows = f"{span(account.nobs, '{:,}'.format)} {account.period}s"
    within = "on" if account.period == "day" else "in"
    return f"{city} {within} {rows} from {' to '.join(account.dates)}"


def _period(analysis: Analysis) -> str:
    """Return the first and the last day that any city has a count."""
    settings, data = analysis.requests[0].settings, analysis.data
    if settings.date not in data:
        return ""
    data = data[data[analysis.stage.by].isin(analysis.account.cities)]
    if counts := [name for name in analysis.outcomes if name in data]:
        data = data[data[counts].notna().any(axis=1)]
    found = attempt(lambda: repeated_day_numbers(data[settings.date], []))
    if not isinstance(found, tuple):
        return ""
    first, last = (day_label(end(found[0]), found[1]) for end in (np.min, np.max))
    return f", between {first} and {last},"


def _regression(opening: str, model: Settings, account: Account) -> list[str]:
    kind = regression_words(model, account)
    names = term_names(split_formula(model.formula)[1] or "1")
    phrases = zip(names, terms_in_words(model.formula, model.date), strict=True)
    terms = in_a_sentence([words for name, words in phrases if name not in account.unused_terms])
    sentences = [f"{opening} by {kind}."]
    sentences.append(f"The model adjusted for {terms}." if terms else "There were no other terms.")
    if "cross-basis" in terms:
        sentences[-1] = f"{sentences[-1][:-1]} (Gasparrini 2011)."
    if model.offset == OFFSET_COLUMN:
        sentences.append("It had an offset.")
    elif model.offset:
        sentences.append(f"Its offset was {code_in_words(model.offset, model.date)}.")
    if account.edf and not model.series:
        each = [span(own, "{:.1f}".format) for own in account.edf.values()]
        how = "restricted maximum likelihood"
        if model.smoothing == "gcv":
            how = (
                "the unbiased risk estimator"
                if model.dispersion
                else "generalised cross-validation"
            )
        sentences.append(
            f"Any smoothing parameters that were not fixed were chosen by {how} in the uncorrected "
            f"fit (Wood 2011), and the smooths had {in_a_sentence(each)} effective degrees of "
            "freedom."
        )
    if account.theta:
        restricted = "restricted " * bool(account.edf or model.strata or model.series)
        sentences.append(
            f"The variance was mu + mu^2 / theta, and {restricted}maximum likelihood gave a theta "
            f"of {span(account.theta, '{:.3g}'.format)}."
        )
    if account.suppressed:
        sentences.append(
            "Counts that were suppressed entered the likelihood as censored within their ranges."
        )
    return sentences


def _compared(plan: Plan, fitted: Sequence[Entry], period: str) -> list[str]:
    sentences = []
    if any(entry.row.adjusted_for for entry in fitted):
        same = all(len(set(each.values())) == 1 for each in plan.lags)
        sentences.append(
            "Two-pollutant models adjusted each pollutant for each other, "
            + ("at the same lags." if same else "each at its own lags.")
        )
    if plan.same_days:
        sentences.append(f"All models were held to the {period}s that every one of them could use.")
    if plan.subgroup:
        many = len({entry.row.subgroup for entry in fitted}) - 1 > MOST_FOR_A_SANDWICH
        many |= bool(plan.model.series)
        test = "Hotelling's" if many else "Wald's"
        sentences.append(
            f"Each group of {plan.subgroup} was analysed by itself. Their effects were compared by "
            f"{test} test, which allowed for the correlation between estimates from the same "
            f"{period}s."
        )
    return sentences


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


def _people(model: Settings) -> list[str]:
    sentences = []
    if model.modifier:
        sentences.append(
            f"The effect was estimated separately by {code_in_words(model.modifier, model.date)}, "
            "whose main effect was among the terms."
        )
    if model.personal:
        given = ", ".join(
            f"{name.replace('_', ' ')} {'from the column ' * isinstance(value, str)}{value}"
            for name, value in vars(model.personal).items()
            if value
        )
        sentences.append(
            f"Personal exposure was a share of the ambient level ({given or 'all of it'})."
        )
    return sentences


def pooling_sentences(method: str, groups: int, moderators: list[str]) -> list[str]:
    kind = "fixed-effects meta-analysis"
    if method != "fixed":
        restricted = "restricted " * (method == "reml")
        kind = f"random-effects meta-analysis, with {restricted}maximum likelihood"
    sentences = [f"The cities' estimates were pooled by {kind} (Viechtbauer 2010)."]
    if groups:
        sentences.append(
            f"The cities were nested in {groups:,} groups, with a random effect at each level "
            "(Sera and others 2019)."
        )
    if moderators:
        sentences.append(
            f"They were regressed on {in_a_sentence(moderators)}, and are given at the "
            "moderators' means."
        )
    return sentences


def _pooling(analysis: Analysis, fitted: Sequence[Entry]) -> list[str]:
    stage, cities, sentences = analysis.stage, analysis.account.cities, []
    if analysis.pooled:
        groups = read_groups(stage.within, cities, {}, stage.method, stage.by) or []
        moderators = read_moderators(stage.moderators, cities, stage.by)
        sentences += pooling_sentences(stage.method, len(set(groups)), moderator_names(moderators))
        if any(each.by_percentiles for each in analysis.requests[0].settings.pollutants):
            sentences.append(
                "Each city's knots lay at its own percentiles. The pooled curve is on the cities' "
                "mean distribution, and each shrunken curve on its city's own."
            )
        if any(REMEDIED in note for note in analysis.notes):
            sentences.append(
                "Where the places had too few events to pool their own estimates, each one's was "
                "taken one step from the slope of all of them together, with a quasi-Poisson "
                "variance at that slope."
            )
        if any(SHARED_ASSUMPTION in note for note in analysis.notes):
            sentences.append("The cities shared one assumption about the error.")
    missing = dict.fromkeys(city for entry in fitted for city in entry.row.missing)
    if wholly := [city for city in missing if city not in cities]:
        sentences.append(
            f"The analysis leaves out {listing(wholly, 20)}, which could not be fitted."
        )
    if partly := [city for city in missing if city in cities]:
        sentences.append(f"Some estimates leave out {listing(partly, 20)}, where a fit failed.")
    return sentences


def _reporting(
    fitted: Sequence[Entry], analysis: Analysis, options: ReportOptions, model: Settings
) -> list[str]:
    account = analysis.account
    sentences = [
        f"Effects are given as percent changes and relative risks {_increments(fitted)}, with "
        f"{100 * fitted[0].row.effect.level:g}% {'Wald ' * (not account.clusters)}intervals."
    ]
    for index, own in enumerate(grouped(account.cov_lags, lambda each: each[0])):
        lags = [each for _, each in own if each is not None]
        over = f" over {span(lags, str)} lag{'s' * (lags != [1])}" if lags else ""
        how = _COVARIANCES[own[0][0]].format(
            lags=over, period=account.period, clusters=_clusters(account)
        )
        if own[0][0] == "model":
            scaled = (
                "take the dispersion as 1, and"
                if model.dispersion
                else "are scaled by the dispersion, and take"
            )
            how = f"{scaled} the {account.row}s as independent"
        sentences.append(f"{'In other fits, the' if index else 'The'} standard errors {how}.")
    if options.trend:
        tried = in_a_sentence([f"{df:g}" for df in options.trend])
        sentences.append(
            f"As a sensitivity analysis, the trend was given {tried} degrees of freedom a year."
        )
    if options.bias:
        shared = ", which the cities shared" * (len(account.cities) > 1)
        sentences.append(
            f"A bias analysis divided each uncorrected main slope by {options.bias}{shared}, and "
            "combined that uncertainty with the slope's own."
        )
    if options.attributable is not None and from_shrunken(model, len(account.cities)):
        sentences.append(
            "Attributable cases come from each city's shrunken effect, in the forward perspective "
            "(Gasparrini and Leone 2014). Their intervals are from joint draws of all the cities' "
            "coefficients."
        )
    elif options.attributable is not None:
        sentences.append(
            f"Attributable cases compare each {account.period}'s risk with its risk had the levels "
            "never exceeded the reference, in the backward perspective (Gasparrini and Leone 2014)."
        )
    if levels := options.references(analysis.exposures):
        each = []
        for name, level in levels.items():
            unit = "" if isinstance(level, str) else analysis.units.get(name, "")
            each.append(
                f"{point_words(level)} {unit}".strip() + f" for {analysis.style.labels(name)}"
            )
        sentences.append(f"The reference level was {in_a_sentence(each)}.")
    return [*sentences, f"The analysis used tsexposure {__version__}."]


def _clusters(account: Account) -> str:
    units = in_a_sentence(list(dict.fromkeys(unit for unit, _ in account.clusters)), "or")
    counts = span([count for _, count in account.clusters] or [0], "{:,}".format)
    return (
        f"are clustered by {units}, in {counts} clusters, with an allowance for each cluster's "
        "leverage. Intervals are Student's, and tests of several coefficients Hotelling's, on the "
        "clusters' effective number"
    )


def _increments(entries: Sequence[Entry]) -> str:
    """Return the increments, with the pollutants that share one named together."""
    alike: dict[str, list[str]] = {}
    for words, name in dict.fromkeys(
        (entry.increment, entry.text("exposure")) for entry in entries
    ):
        if words.endswith(f" of {name}"):
            alike.setdefault(words.removesuffix(name), []).append(name)
        else:
            alike[words] = []
    return in_a_sentence([opening + in_a_sentence(names) for opening, names in alike.items()])
