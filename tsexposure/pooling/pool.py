"""Pooling cities' effects, by fixed or by random effects."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from tsexposure import choices
from tsexposure.core.arrays import Array
from tsexposure.errors import DataError, OptionError, TsExposureWarning, check_choice, listing
from tsexposure.io.formats.source import PathLike
from tsexposure.io.frames import as_pandas
from tsexposure.pooling.attributable import CityDays
from tsexposure.pooling.cities import CityResults
from tsexposure.pooling.coefficients import METHODS, city_weights
from tsexposure.pooling.few_days import (
    MOST_BIAS,
    NO_REMEDY,
    REMEDIED,
    HeldFit,
    has_remedy,
    one_step,
    sparse_bias,
    sparse_words,
    spiky_warnings,
)
from tsexposure.pooling.files import SavedResult, read_result
from tsexposure.pooling.groups import read_groups, variance_notes
from tsexposure.pooling.moderators import read_moderators
from tsexposure.pooling.results import PooledResults, usual_effect
from tsexposure.pooling.stage import FirstStage, first_stage
from tsexposure.present.effects import Effect
from tsexposure.series.effects.bias import Departures, require_slopes
from tsexposure.series.effects.fitted import Fitted, Spikes
from tsexposure.series.effects.response import Response
from tsexposure.series.effects.rows import Increments
from tsexposure.series.results import DailyCountResults

Poolable: TypeAlias = DailyCountResults | SavedResult | Effect
_SHARED_NETWORK = (
    "These fits' errors were measured by the same monitors, so their corrections err together, and "
    "the pooled interval is too narrow. Fit all the places as one table instead, with modifier= "
    "(--modifier) for each region's own effect."
)
_ASPECTS = {"exposure": "exposures", "lags": "lags", "change": "levels", "group": "groups"}
SHARED_ASSUMPTION = (
    "The cities' corrections share one assumption about the error. If it is wrong, all of them are "
    "wrong in the same way, which pooling does not average out and the interval does not allow for."
)


@dataclass(frozen=True)
class SecondStage:
    """How the cities in the column ``by`` are pooled. Without that column there is one series."""

    by: str | None
    method: choices.Pooling = "reml"
    moderators: Any = None
    within: Any = None


def pool(
    fits: Mapping[Any, Poolable | PathLike] | Iterable[Poolable | PathLike],
    *,
    method: choices.Pooling = "reml",
    moderators: Any = None,
    within: Any = None,
    exposure: str | None = None,
    group: Any = None,
) -> PooledResults:
    """Pool the cities' effects by meta-analysis. All must measure the same thing.

    Parameters
    ----------
    fits
        What ``fit_many`` returns, or a list or dict of results or effects. Results bring their lag
        effects and their curve, which must be on one basis. A result may be the path of the file
        that its ``to_json`` wrote.
    method
        ``"reml"`` or ``"ml"`` for random effects, or ``"fixed"``.
    moderators
        What is known of each city, such as its latitude: a table or a Series indexed by city, or a
        dict.
    within
        Each city's group, such as its country, given as a moderator is. The groups then have a
        random effect too.
    exposure, group
        A pollutant and a group of the modifier, where there is a choice.

    Returns
    -------
    PooledResults
        It has the mean ``effect()``, each of the ``cities()``, and ``i2``.

    Examples
    --------
    >>> import pandas as pd
    >>> import tsexposure as tx
    >>> data = pd.concat(tx.simulate_series(500, seed=n).assign(city=n) for n in range(5))
    >>> fits = tx.fit_many("asthma ~ weekday(date)", data, by="city", exposure="pm10")
    >>> print(tx.pool(fits).effect(per=10))
    Relative risk 1.0372 (95% CI 1.0164 to 1.0584) per 10 units of pm10, lag 0
    """
    moderators, within = map(as_pandas, (moderators, within))
    check_choice("method", method, METHODS)
    by, notes = (fits.by, fits.notes) if isinstance(fits, CityResults) else (None, [])
    named = _named(fits)
    stage = SecondStage(by, method, moderators, within)

    def again(own: Mapping[Any, Any]) -> PooledResults:
        return pool_fitted(_records(own), stage, exposure, group, notes, partial(_whole, own))

    saved = {city: each for city, each in named.items() if isinstance(each, SavedResult)}
    notes = [*notes, *_saved_notes(saved)]
    pooled = again(named)
    if len(saved) == len(named):
        pooled._files = (
            [each._text for each in saved.values()],
            {"exposure": exposure, "group": group},
        )
    for text in pooled.warnings:
        warnings.warn(text, TsExposureWarning, stacklevel=2)

    def uncorrected() -> tuple[PooledResults, Departures]:
        if any(each._fit and each._fit.corrected for each in saved.values()):
            raise OptionError("A bias analysis starts from uncorrected fits, so pool their files.")
        results = {c: each for c, each in named.items() if isinstance(each, DailyCountResults)}
        models = [each._specification._settings for each in results.values()]
        for model in models:
            require_slopes(model, exposure)
        plain = named | {city: each._uncorrected for city, each in results.items()}
        return again(plain), Departures.of(models)._replace(bare_effects=len(results) < len(named))

    pooled._uncorrected = uncorrected
    return pooled


def pool_fitted(
    named: Mapping[Any, Fitted | Effect],
    second: SecondStage,
    exposure: str | None,
    group: Any,
    notes: list[str],
    whole: Callable[[Any], DailyCountResults],
) -> PooledResults:
    """Return what ``pool`` does. ``whole`` gives a city's results, if its days are needed."""
    fits = {city: each for city, each in named.items() if isinstance(each, Fitted)}
    if not fits and (exposure is not None or group is not None):
        raise OptionError(
            "exposure= and group= choose among a result's effects; these are effects already."
        )
    lacking = [c for c, each in fits.items() if group is not None and not each.has_group(group)]
    if 0 < len(lacking) < len(named):
        notes = [*notes, f"Left out {listing(lacking)}, which had no days in the group {group!r}."]
        named = {city: each for city, each in named.items() if city not in lacking}
        fits = {city: each for city, each in fits.items() if city not in lacking}
    where = {c: (each.which_term(exposure), each.which_group(group)) for c, each in fits.items()}
    responses = {city: each.response_at(*where[city]) for city, each in fits.items()}
    shapes = {each.request.settings.pollutants[where[c][0]].shape for c, each in fits.items()}
    stage = first_stage(responses, shapes) if len(fits) == len(named) else None
    effects = _effects(named, responses, stage)
    cities, first = list(named), effects[0]
    columns = read_moderators(second.moderators, cities, second.by)
    within = read_groups(second.within, cities, columns, second.method, second.by)

    def pooling(beta: Array, se: Array, stage: FirstStage | None) -> PooledResults:
        return PooledResults(
            cities, beta, se, first.exposure, first.lags, second.method, notes,
            first.measure, first.change, first.group, columns, stage,
            all(each.binary for each in effects), within,
        )  # fmt: skip

    beta, se = np.array([(each.estimate / each.per, each.se / each.per) for each in effects]).T
    pooled, records = pooling(beta, se, stage), list(fits.values())
    spikes = [fits[city].spikes_at(*where[city]) if city in fits else None for city in cities]
    bias, told, remedied = _sparse_bias(pooled, spikes), _shared_network(records), []
    if abs(bias) > MOST_BIAS and stage and all(map(has_remedy, records)):
        held = (HeldFit(whole(city)._solved(), *where[city]) for city in cities)
        values, unscaled = one_step(held, np.average(stage.coefficients, 0, 1 / se**2))
        cov = unscaled * np.mean([each.scale for each in records])
        stage = replace(stage, coefficients=values, covariances=cov)
        beta, variance = stage.reduced(stage.summing)
        pooled = pooling(beta.ravel(), np.sqrt(variance.ravel()), stage)
        remedied = [f"{sparse_words(bias)} {REMEDIED}"]
    else:
        known = [own for city, own in zip(cities, spikes, strict=True) if city in fits]
        told += spiky_warnings(records, known, len(pooled.between), pooled.q_df)
        told += [f"{sparse_words(bias)} {NO_REMEDY}"] * (abs(bias) > MOST_BIAS)
    pooled.notes += [*_correction_notes(records), *variance_notes(pooled._fit, second.method)]
    pooled.notes += [*told, *remedied]
    pooled.warnings += told
    pooled._read_days = lambda city: _days(whole(city), *where[city])
    return pooled


def _effects(
    named: Mapping[Any, Fitted | Effect],
    responses: Mapping[Any, Response],
    stage: FirstStage | None,
) -> list[Effect]:
    """Return each city's main effect, if all measure the same thing."""
    effects = {city: each for city, each in named.items() if isinstance(each, Effect)}
    _require_alike(effects, "per", "increments")  # a result can be restated for any increment
    for city, response in responses.items():
        if stage and stage.term.curved:
            term = replace(response.term, shape=stage.term.shape, levels=stage.term.levels)
            response = replace(response, term=term, spread=stage.spread)
        effects[city] = Increments(1, 0.95).effect(response)
    effects = {city: effects[city] for city in named}
    _require_one_measure(effects)
    for aspect, words in _ASPECTS.items():
        _require_alike(effects, aspect, words)
    if bad := [c for c, e in effects.items() if not (np.isfinite(e.estimate + e.se) and e.se > 0)]:
        raise DataError(
            f"Pooling needs an estimate and a positive standard error; see {listing(bad)}."
        )
    return list(effects.values())


def _sparse_bias(pooled: PooledResults, spikes: list[Spikes | None]) -> float:
    """Return the bias that few events give the main effect, in its standard errors."""
    if pooled.nobs < 2 or not any(spikes):
        return 0
    contrast = pooled._change(**usual_effect(pooled, 1)).weights if pooled._stage else np.ones(1)
    between = float(contrast @ pooled.between @ contrast)
    bias = sparse_bias(spikes, pooled._se, between, city_weights(pooled._fit, contrast))
    return float(bias / np.sqrt(contrast @ pooled._mean(None)[1] @ contrast))


def _days(result: DailyCountResults, term: int, group: int) -> CityDays:
    if result._record.stacked:
        raise OptionError(
            "Cases from shrunken effects are for cities with one series each. For many series, "
            "each fit's own attributable() gives them."
        )
    return CityDays.of(result._solved(), term, group)


def _shared_network(fits: list[Fitted]) -> list[str]:
    networks = [fit.network for fit in fits if fit.network]
    return [_SHARED_NETWORK] * (len(set(networks)) < len(networks))


def _named(fits: Any) -> dict[Any, Poolable]:
    if not isinstance(fits, Iterable) or isinstance(fits, pd.DataFrame | str):
        raise OptionError(
            "pool takes what fit_many returns, or a list or dict of results or effects."
        )
    named = {}
    for city, each in fits.items() if isinstance(fits, Mapping) else enumerate(fits, 1):
        each = read_result(each) if isinstance(each, str | os.PathLike) else each
        if not isinstance(each, Poolable):
            raise OptionError(f"pool takes results or effects; {city} is a {type(each).__name__}.")
        if isinstance(each, SavedResult) and not isinstance(fits, Mapping):
            city = each.name
        if city in named:
            raise DataError(
                f"Two results are named {city!r}. If they are different cities, give each its own "
                "name= in to_json, or its own file's name."
            )
        named[city] = each
    if not named:
        raise DataError("There is nothing to pool.")
    return named


def _records(named: Mapping[Any, Poolable]) -> dict[Any, Fitted | Effect]:
    records: dict[Any, Any] = dict(named)
    for city, each in named.items():
        if not isinstance(each, Effect):
            records[city] = (
                each._for_pooling() if isinstance(each, SavedResult) else each._with_spikes()
            )
    return records


def _whole(named: Mapping[Any, Any], city: Any) -> DailyCountResults:
    if not isinstance(named[city], DailyCountResults):
        raise OptionError(f"This needs the days of {city}, which a result's file does not keep.")
    return named[city]


def _saved_notes(saved: Mapping[Any, SavedResult]) -> list[str]:
    """Return what the reader of others' files cannot know: their warnings, and how they differ."""
    notes = [f"For {city}: {text}" for city, each in saved.items() for text in each.warnings]
    for name in ("formula", "strata", "family", "cov_type", "version"):
        own = {
            str(each.settings.get(name, getattr(each, name, None))): c for c, each in saved.items()
        }
        if len(own) > 1:
            examples = "; ".join(f"{city} has {value}" for value, city in list(own.items())[:2])
            notes.append(f"The files differ in their {name}: {examples}.")
    alike = {each.params.to_numpy().tobytes(): city for city, each in saved.items()}
    if twins := [city for city in saved if city not in alike.values()]:
        raise DataError(f"The result of {listing(twins)} is there twice, and would count twice.")
    return notes


def _require_one_measure(effects: Mapping[Any, Effect]) -> None:
    measures = {effect.measure.lower(): city for city, effect in effects.items()}
    if len(measures) > 1:
        which = "; ".join(f"{city} has the {measure}" for measure, city in measures.items())
        raise DataError(f"Effects of different measures cannot be pooled: {which}.")


def _require_alike(effects: Mapping[Any, Effect], aspect: str, words: str) -> None:
    kinds = {getattr(effect, aspect): city for city, effect in effects.items()}
    if len(kinds) > 1:
        one, other = list(kinds.values())[:2]
        raise DataError(
            f"Effects with different {words} cannot be pooled: {one} is "
            f"{effects[one].increment}, but {other} is {effects[other].increment}."
        )


def shares_assumption(fits: Iterable[Fitted]) -> bool:
    """Return whether several cities were corrected under one assumed error."""
    assumed = [fit.assumption for fit in fits if fit.assumption]
    return any(own in assumed[:index] for index, own in enumerate(assumed))


def _correction_notes(fits: list[Fitted]) -> list[str]:
    notes = [SHARED_ASSUMPTION] * shares_assumption(fits)
    if len({each.corrected for each in fits}) > 1:
        notes.append("Some of these effects are corrected for monitor error and some are not.")
    elif len({each.calibrated for each in fits}) > 1:
        notes.append("Some of these effects are calibrated and some are not.")
    return notes
