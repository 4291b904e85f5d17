"""Pooling cities' effects, by fixed effects or by random effects with REML."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tsexposure import choices
from tsexposure.errors import DataError, OptionError, TsExposureWarning, check_choice, listing
from tsexposure.pooling.cities import CityResults
from tsexposure.pooling.coefficients import METHODS, few_cities_notes
from tsexposure.pooling.moderators import read_moderators
from tsexposure.pooling.results import PooledResults
from tsexposure.pooling.stage import first_stage
from tsexposure.present.effects import Effect
from tsexposure.series.effects.bias import Departures, require_slopes
from tsexposure.series.effects.fitted import Fitted
from tsexposure.series.effects.rows import Increments
from tsexposure.series.results import DailyCountResults

SHARED_NETWORK = (
    "These fits' errors were measured by the same monitors, so their corrections err together, and "
    "the pooled interval is too narrow. Fit all the places as one table instead, with modifier= "
    "(--modifier) for each region's own effect."
)
_ASPECTS = {"exposure": "exposures", "lags": "lags", "change": "levels", "group": "groups"}


def pool(
    fits: Mapping[Any, DailyCountResults | Effect] | Iterable[DailyCountResults | Effect],
    *,
    method: choices.Pooling = "reml",
    moderators: Any = None,
    exposure: str | None = None,
    group: Any = None,
) -> PooledResults:
    """Pool the cities' effects by meta-analysis. All must measure the same thing.

    Parameters
    ----------
    fits
        What ``fit_many`` returns, or a list or dict of results or effects. Results bring their lag
        effects and their curve, which must be on one basis.
    method
        ``"reml"`` for random effects, or ``"fixed"``.
    moderators
        What is known of each city, such as its latitude: a table or a Series indexed by city, or a
        dict.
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
    check_choice("method", method, METHODS)
    by, notes = (fits.by, fits.notes) if isinstance(fits, CityResults) else (None, [])
    named = _named(fits)
    again = partial(pool_fitted, method=method, moderators=moderators, by=by, notes=notes)
    pooled = again(_records(named), exposure=exposure, group=group)
    if SHARED_NETWORK in pooled.notes:
        warnings.warn(SHARED_NETWORK, TsExposureWarning, stacklevel=2)

    def uncorrected() -> tuple[PooledResults, Departures]:
        results = {city: each for city, each in named.items() if not isinstance(each, Effect)}
        models = [each._specification._settings for each in results.values()]
        for model in models:
            require_slopes(model, exposure)
        plain = named | {city: each._uncorrected for city, each in results.items()}
        departures = Departures.of(models)._replace(bare_effects=len(results) < len(named))
        return again(_records(plain), exposure=exposure, group=group), departures

    pooled._uncorrected = uncorrected
    return pooled


def pool_fitted(
    named: Mapping[Any, Fitted | Effect],
    method: choices.Pooling,
    moderators: Any,
    exposure: str | None,
    group: Any,
    by: str | None,
    notes: list[str],
) -> PooledResults:
    """Return what ``pool`` does. ``by`` is the moderators' column of cities, if they have one."""
    results = {city: each for city, each in named.items() if isinstance(each, Fitted)}
    if not results and (exposure is not None or group is not None):
        raise OptionError(
            "exposure= and group= choose among a result's effects; these are effects already."
        )
    lacking = [
        city for city, each in results.items() if group is not None and not each.has_group(group)
    ]
    if 0 < len(lacking) < len(named):
        notes = [*notes, f"Left out {listing(lacking)}, which had no days in the group {group!r}."]
        named = {city: each for city, each in named.items() if city not in lacking}
        results = {city: each for city, each in results.items() if city not in lacking}
    responses = {city: each.response(exposure, group) for city, each in results.items()}
    stage = first_stage(responses) if len(responses) == len(named) else None

    effects = {city: each for city, each in named.items() if isinstance(each, Effect)}
    _require_alike(effects, "per", "increments")  # a result can be restated for any increment
    for city, response in responses.items():
        if stage and stage.term.curved:
            response = replace(response, spread=stage.spread)
        effects[city] = Increments(1, 0.95).effect(response)
    effects = {city: effects[city] for city in named}
    _require_one_measure(effects)
    for aspect, words in _ASPECTS.items():
        _require_alike(effects, aspect, words)
    beta = np.array([effect.estimate / effect.per for effect in effects.values()])
    se = np.array([effect.se / effect.per for effect in effects.values()])
    usable = np.isfinite(beta + se) & (se > 0)
    if bad := [city for city, ok in zip(named, usable, strict=True) if not ok]:
        raise DataError(
            f"Pooling needs an estimate and a positive standard error; see {listing(bad)}."
        )

    notes = (
        notes + _mixed_corrections(list(results.values())) + few_cities_notes(len(named), method)
    )
    networks = [
        each._monitors.sites
        for fit in results.values()
        for each in fit.request.settings.held_out[:1]
    ]
    if len({own.coordinates.tobytes() for own in networks}) < len(networks):
        notes.append(SHARED_NETWORK)
    first, columns = next(iter(effects.values())), read_moderators(moderators, list(named), by)
    return PooledResults(
        list(named), beta, se, first.exposure, first.lags, method, notes,
        first.measure, first.change, first.group, columns, stage,
        binary=all(each.binary for each in effects.values()),
    )  # fmt: skip


def _named(fits: Any) -> dict[Any, DailyCountResults | Effect]:
    if not isinstance(fits, Iterable) or isinstance(fits, pd.DataFrame | str):
        raise OptionError(
            "pool takes what fit_many returns, or a list or dict of results or effects."
        )
    named = dict(fits) if isinstance(fits, Mapping) else dict(enumerate(fits, 1))
    if not named:
        raise DataError("There is nothing to pool.")
    for city, each in named.items():
        if not isinstance(each, DailyCountResults | Effect):
            raise OptionError(f"pool takes results or effects; {city} is a {type(each).__name__}.")
    return named


def _records(named: Mapping[Any, DailyCountResults | Effect]) -> dict[Any, Fitted | Effect]:
    return {
        city: each if isinstance(each, Effect) else each._record for city, each in named.items()
    }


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


def _mixed_corrections(results: list[Fitted]) -> list[str]:
    if len({each.corrected for each in results}) > 1:
        return ["Some of these effects are corrected for monitor error and some are not."]
    if len({each.calibrated for each in results}) > 1:
        return ["Some of these effects are calibrated and some are not."]
    return []
