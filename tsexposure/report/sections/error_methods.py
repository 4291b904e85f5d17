"""The correction for monitor error in words, for a paper's methods."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

from tsexposure.errors import listing
from tsexposure.formula.words import code_in_words, in_a_sentence, terms_in_words
from tsexposure.present.tables import span
from tsexposure.report.sections.network import network_methods
from tsexposure.series.effects.account import Account
from tsexposure.series.error.monitor import MonitorError, with_fraction
from tsexposure.series.error.readings import predictor_terms
from tsexposure.series.error.scales import SCALES
from tsexposure.series.setup.settings import Request, Settings

_MOST_LISTED = 6  # fractions; more are given as a range
_CALIBRATED = (
    "calibrated by two-stage least squares, with the expected true level as an instrument for the "
    "readings, so that they do not rest on the true level's distribution."
)


def error_paragraph(requests: Sequence[Request], account: Account) -> list[str]:
    """Return the sentences on how the fits with these requests were corrected."""
    models = [request.settings for request in requests if request.settings.corrections]
    if measured := network_methods([request.settings for request in requests]):
        others = (
            ["Other fits assumed an error.", *_of_many_series(models, account)] if models else []
        )
        return [*measured, *others]
    if not models:
        return ["The readings were taken as the true exposure."]
    if account.series:
        return _of_many_series(models, account)
    errors, period = [error for model in models for error in model.corrections], account.period
    lagged = any(each.lag.last for model in models for each in model.pollutants)
    sentences = [
        "A monitor's reading differs from the true ambient level, and such classical error biases "
        "an estimate. It was corrected for with a model of the readings (Sheppard and Damian 2000)."
    ]
    kinds = {(each.scale, replace(with_fraction(each, 0), calibrate=None)): each for each in errors}
    for index, kind in enumerate(kinds.values()):
        opening = "In other fits, the" if index else "The"
        sentences.append(_model(kind, lagged, models[0].date, opening, account.signal_lags))
    sentences.append(_size(models, account.fractions))
    if account.uncorrected:
        cities = listing(account.uncorrected, 20)
        sentences.append(
            f"For {cities} the error fraction was 0, so the readings there were taken as true."
        )
    names = dict.fromkeys(name for request in requests for name in request.settings.names)
    corrected = {each.name for model in models for each in model.pollutants if each.correction}
    if exact := [name for name in names if name not in corrected]:
        sentences.append(f"The readings of {in_a_sentence(exact)} were taken as true.")
    if joint := [model.error_correlation for model in models if len(model.pollutants) > 1]:
        sentences.append(
            "Pollutants in one model were corrected together, as a vector autoregression, with "
            f"{in_a_sentence([*dict.fromkeys(map(_correlation, joint))], 'or')}."
        )
    sentences.append(
        f"Each {period}'s risk was averaged over its true level, given the whole series of "
        "readings."
    )
    calibrated = [model.calibrated for model in models]
    if any(calibrated):
        whose = "The corrected estimates" if all(calibrated) else "Where so marked, the estimates"
        sentences.append(f"{whose} were then {_CALIBRATED}")
    if not all(calibrated):
        sentences.append(
            "The standard errors include Liang and Liu's term for having estimated the readings' "
            "model, as Sheppard and Damian give it."
        )
    if account.over_sites:
        sentences.append(
            "Where the error was measured, the variance also has a term for the choice of sites, "
            "from each site's own pull on the estimate, and intervals are Student's, with "
            "Satterthwaite's degrees of freedom."
        )
    positive = "positive " if any(each.scale == "log" for each in errors) else ""
    fates = ["imputed from this model" if m.missing == "impute" else "left out" for m in models]
    fate = " or, where so marked, ".join(sorted(set(fates), reverse=True))
    return [*sentences, f"{period.title()}s without a {positive}reading were {fate}."]


def _of_many_series(models: Sequence[Settings], account: Account) -> list[str]:
    phis = sorted({error.autocorrelation for model in models for error in model.corrections})
    days = "to be independent from day to day"
    if any(phis):
        days = f"to have an autocorrelation of {in_a_sentence([f'{r:.2f}' for r in phis], 'or')}"
    sentences = [
        "A reading differs from the true ambient level, and such classical error biases an "
        f"estimate. The error was taken to be added to the level, and {days}.",
        _size(models, account.fractions),
        "The estimates were divided by the share of the exposure's variation, within strata and "
        "given the other terms, that was not error. Series with the same readings had the same "
        "error.",
    ]
    if joint := [model.error_correlation for model in models if len(model.pollutants) > 1]:
        together = in_a_sentence([*dict.fromkeys(map(_correlation, joint))], "or")
        sentences.append(f"Pollutants in one model were corrected together, with {together}.")
    return sentences


def _model(error: MonitorError, lagged: bool, date: str, opening: str, known: list[int]) -> str:
    """Return the sentences on the readings' model. ``known`` are the orders that fits could use."""
    terms = "the same terms"
    if error.formula is not None:
        terms = in_a_sentence(terms_in_words(error.formula, date)) or "a constant"
    elif error.predictors:
        terms = in_a_sentence(
            [terms, *(code_in_words(each, date) for each in predictor_terms(error))]
        )
    if error.formula is None and lagged:
        terms += ", with the confounders of the later days on which a reading acts"
    noise = "independent from day to day"
    if error.autocorrelation:
        noise = f"autoregressive with a correlation of {error.autocorrelation:.2f} between days"
    order = min(error.order, max(known, default=error.order))
    signal = f"followed an autoregression of order {order}"
    if not order:
        signal = "was taken as uncorrelated"
    elif error.correlation == "banded":
        signal = f"was correlated up to lag {order}"
    return (
        f"{opening} {SCALES[error.scale].readings} were regressed on {terms}. Their residuals were "
        f"taken as the sum of a signal, which {signal}, and an error that was {noise}."
    )


def _shares(fractions: Iterable[float]) -> str:
    ordered = sorted(fractions)
    distinct = list(dict.fromkeys(f"{each:.1%}" for each in ordered))
    if len(distinct) > _MOST_LISTED:
        return span(ordered, "{:.1%}".format)
    return in_a_sentence(distinct, "or")


def _size(models: Sequence[Settings], fractions: Sequence[float]) -> str:
    errors, shares = [error for model in models for error in model.corrections], _shares(fractions)
    subject = "The error's share of the residual variance, the error fraction,"
    if all(each.variance is None for each in errors):
        own: dict[str, set[float]] = {}
        for each in (each for model in models for each in model.pollutants):
            if each.assumed and each.assumed.fraction:
                own.setdefault(each.name, set()).add(each.assumed.fraction)
        if len(set(map(frozenset, own.values()))) > 1:
            shares = in_a_sentence([f"{_shares(each)} for {name}" for name, each in own.items()])
        return f"{subject} was assumed to be {shares}."
    sentence = f"{subject} was {shares}."
    if any(each.sites is not None for each in errors):
        return (
            f"{sentence} Where it was measured from monitors, one monitor's error variance came "
            "from their disagreement, and was divided by the number reporting on each day."
        )
    variances = dict.fromkeys(f"{each.variance:.3g}" for each in errors if each.variance)
    return f"{sentence} The error variances given were {in_a_sentence(list(variances))}."


def _correlation(given: float | dict[tuple[str, str], float]) -> str:
    if not given:
        return "their errors taken as uncorrelated"
    if not isinstance(given, dict):
        return f"a correlation of {given:.2f} between their errors"
    pairs = [f"{value:.2f} for {one} with {other}" for (one, other), value in given.items()]
    return f"correlations between their errors of {in_a_sentence(pairs)}"
