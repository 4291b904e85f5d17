"""Pooling cities' effects, by fixed effects or by random effects with REML."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from tsexposure.core.arrays import Array
from tsexposure.core.effects import Effect, increment
from tsexposure.core.pooling import reml_variance
from tsexposure.core.results import Results, Summary, summary_text
from tsexposure.core.storage import check_format
from tsexposure.core.tables import ratio_columns, ratios_text, text_table
from tsexposure.errors import DataError, OptionError, check_choice, listing
from tsexposure.multi.cities import CityResults
from tsexposure.series.results import DailyCountResults
from tsexposure.series.storage import FORMAT

METHODS = {"reml": "random effects (REML)", "fixed": "fixed effects"}


class PooledResults(Results):
    """The cities' mean effect, with beta_i ~ N(mean, tau2 + se_i^2).

    Attributes
    ----------
    tau2
        The variance between cities of the coefficient per unit; 0 under fixed effects.
    i2, q, q_pvalue
        The share of variation that is between cities, from 0 to 1; and Cochran's test of it.
    """

    def __init__(
        self,
        cities: list[Any],
        beta: Array,
        se: Array,
        exposure: str,
        lags: str,
        method: str,
        notes: list[str],
        measure: str = "Relative risk",
    ) -> None:
        self._measure = measure
        self._cities, self._beta, self._se = cities, beta, se
        self._variance = se**2
        self._exposure, self._lags, self.method = exposure, lags, method
        self.nobs, df = len(beta), len(beta) - 1
        fixed = 1 / self._variance
        self.q = float(fixed @ (beta - np.average(beta, weights=fixed)) ** 2)
        self.q_pvalue = float(chdtrc(df, self.q)) if df else np.nan
        self.tau2 = self.i2 = 0.0
        if method == "reml" and df:
            self.tau2 = reml_variance(beta, self._variance)
            # Higgins and Thompson's (2002) typical variance within a city.
            typical = df / (fixed.sum() - fixed @ fixed / fixed.sum())
            self.i2 = float(self.tau2 / (self.tau2 + typical))
        elif df and self.q > df:
            self.i2 = (self.q - df) / self.q
        self._weights = 1 / (self._variance + self.tau2)
        mean = np.average(beta, weights=self._weights)
        super().__init__([exposure], np.array([mean]), notes)
        self._cov = np.array([[1 / self._weights.sum()]])

    def _effect(self, beta: float, variance: float, per: float, level: float) -> Effect:
        per = increment(per, None)
        return Effect.wald(
            beta,
            np.sqrt(variance),
            per=per,
            exposure=self._exposure,
            lags=self._lags,
            level=level,
            measure=self._measure,
        )

    def effect(self, per: float = 10, *, level: float = 0.95) -> Effect:
        return self._effect(self._params[0], self._cov[0, 0], per, level)

    def prediction(self, per: float = 10, *, level: float = 0.95) -> Effect:
        """The true effect in one more city: the same ratio, with the prediction interval."""
        return self._effect(self._params[0], self._cov[0, 0] + self.tau2, per, level)

    def cities(self, per: float = 10, *, level: float = 0.95) -> pd.DataFrame:
        """Each city's own effect, its weight, and its effect shrunken towards the mean (BLUP)."""
        rows = []
        for city, beta, variance, weight in zip(
            self._cities, self._beta, self._variance, self._weights, strict=True
        ):
            share = self.tau2 * weight
            shrunken = share * beta + (1 - share) * self._params[0]
            spread = share * variance + (1 - share) ** 2 * self._cov[0, 0]
            row = {"city": city, "weight": weight * self._cov[0, 0]}
            for prefix, b, v in (("", beta, variance), ("shrunken_", shrunken, spread)):
                effect = self._effect(b, v, per, level)
                values = {
                    "beta": b,
                    "se": np.sqrt(v),
                    "ratio": effect.ratio,
                    "lower": effect.lower,
                    "upper": effect.upper,
                }
                row |= {prefix + name: value for name, value in values.items()}
            rows.append(row)
        return pd.DataFrame(rows)

    def summary(self, per: float = 10) -> Summary:
        effect, new = self.effect(per), self.prediction(per)
        places = effect.decimals
        facts = {
            "Method": METHODS[self.method],
            "Cities": self.nobs,
            "I-squared": f"{100 * self.i2:.1f}% (Q = {self.q:.2f}, p = {self.q_pvalue:.3f})",
        }
        if self.method == "reml":
            facts["95% prediction interval"] = f"{new.lower:.{places}f} to {new.upper:.{places}f}"
        table = text_table(cities_text(self.cities(per), effect, "City"))
        return summary_text("Pooled effect", facts, [str(effect), table], self.notes)

    def __getstate__(self) -> dict[str, Any]:
        arguments = {
            "cities": self._cities,
            "beta": self._beta,
            "se": self._se,
            "exposure": self._exposure,
            "lags": self._lags,
            "method": self.method,
            "notes": self.notes,
            "measure": self._measure,  # since format 2
        }
        return {"format": FORMAT, "inputs": arguments}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state, FORMAT)
        PooledResults.__init__(self, **state["inputs"])

    def __repr__(self) -> str:
        return f"<PooledResults: {self.effect()}; {self.nobs} cities>"


def cities_text(cities: pd.DataFrame, like: Effect, heading: str) -> pd.DataFrame:
    """``PooledResults.cities()`` as a reader sees it."""
    shown = pd.DataFrame({heading: cities["city"].map(str)} | ratio_columns(cities, like))
    shown["Shrunken"] = ratios_text(cities["shrunken_ratio"], like)
    shown["Weight"] = cities["weight"].map("{:.1%}".format)
    return shown


def pool(
    fits: Mapping[Any, DailyCountResults | Effect] | Iterable[DailyCountResults | Effect],
    *,
    method: str = "reml",
) -> PooledResults:
    """Pool results or effects, by ``"reml"`` or ``"fixed"``. All must measure the same thing."""
    check_choice("method", method, METHODS)
    if not isinstance(fits, Iterable) or isinstance(fits, pd.DataFrame | str):
        raise OptionError(
            "pool takes what fit_many returns, or a list or dict of results or effects."
        )
    named = dict(fits) if isinstance(fits, Mapping) else dict(enumerate(fits, 1))
    if not named:
        raise DataError("There is nothing to pool.")
    effects = {}
    for city, each in named.items():
        if not isinstance(each, DailyCountResults | Effect):
            raise OptionError(f"pool takes results or effects; {city} is a {type(each).__name__}.")
        effects[city] = each if isinstance(each, Effect) else each.effect(per=1)

    measures = {effect.measure.lower(): city for city, effect in effects.items()}
    if len(measures) > 1:
        which = "; ".join(f"{city} has the {measure}" for measure, city in measures.items())
        raise DataError(f"Effects of different measures cannot be pooled: {which}.")
    # A result can be restated for any increment; an effect has been stated for one.
    stated = {city: each for city, each in named.items() if isinstance(each, Effect)}
    for group, aspect in ((effects, "exposure"), (effects, "lags"), (stated, "per")):
        kinds = {getattr(effect, aspect): city for city, effect in group.items()}
        if len(kinds) > 1:
            one, other = list(kinds.values())[:2]
            what = {"exposure": "exposures", "lags": "lags", "per": "increments"}[aspect]
            raise DataError(
                f"Effects with different {what} cannot be pooled: {one} is "
                f"{group[one].increment}, but {other} is {group[other].increment}."
            )
    beta = np.array([effect.estimate / effect.per for effect in effects.values()])
    se = np.array([effect.se / effect.per for effect in effects.values()])
    usable = np.isfinite(beta + se) & (se > 0)
    if bad := [city for city, ok in zip(named, usable, strict=True) if not ok]:
        raise DataError(
            f"Pooling needs an estimate and a positive standard error; see {listing(bad)}."
        )

    notes = list(fits.notes) if isinstance(fits, CityResults) else []
    results = [each for each in named.values() if isinstance(each, DailyCountResults)]
    if len({each.error_fraction > 0 for each in results}) > 1:
        notes.append("Some of these effects are corrected for monitor error and some are not.")
    elif len({each.calibrated for each in results}) > 1:
        notes.append("Some of these effects are calibrated and some are not.")
    if len(named) < 5 and method == "reml":
        notes.append(
            "With under five cities the variance between them is poorly known, and the "
            "intervals may be too narrow."
        )
    first = next(iter(effects.values()))
    return PooledResults(
        list(named), beta, se, first.exposure, first.lags, method, notes, first.measure
    )
