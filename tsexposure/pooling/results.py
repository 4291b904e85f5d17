"""The cities' pooled effect, with their pooled lag effects and curve."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tsexposure import choices
from tsexposure.core.arrays import Array
from tsexposure.core.pooling import MetaRegression, meta_regression
from tsexposure.errors import OptionError, TsExposureWarning, attempt
from tsexposure.pooling.coefficients import PooledCoefficients
from tsexposure.pooling.moderators import design_row
from tsexposure.pooling.stage import FirstStage
from tsexposure.present.effects import Effect, WaldTest, effect_columns, increment
from tsexposure.present.storage import DAILY_FORMAT, check_format
from tsexposure.present.summary import Block, Summary, summary_text
from tsexposure.present.tables import coefficient_table, ratio_columns, ratios_text
from tsexposure.series.effects.bias import USUAL_ATTENUATION, USUAL_SPREAD, BiasAnalysis, Departures
from tsexposure.series.effects.response import USUAL_PER, Change, Response

Values = Mapping[str, Any] | None


class PooledResults(PooledCoefficients):
    """The cities' mean effect, with beta_i ~ N(mean, tau2 + se_i^2).

    For a curve, the coefficients that are pooled are those of the curve summed over its lags. In
    the methods, ``per``, ``at`` and ``reference`` are as for one city, and ``moderators`` gives the
    values of any moderators, by default the cities' means.

    Attributes
    ----------
    tau2, between
        The variance between cities of the coefficient per unit, which is 0 under fixed effects and
        NaN for a curve; and the same as a matrix.
    i2, q, q_df, q_pvalue
        The share of variation that is between cities, from 0 to 1; and Cochran's test of it.
    """

    # The same pooling of the uncorrected fits, which pool sets. It refits, so it waits to be asked.
    _uncorrected: Callable[[], tuple[PooledResults, Departures]] | None = None

    def __init__(
        self,
        cities: list[Any],
        beta: Array,
        se: Array,
        exposure: str,
        lags: str,
        method: choices.Pooling,
        notes: list[str],
        measure: str = "Relative risk",
        change: str = "",
        group: str = "",
        moderators: dict[str, Array] | None = None,
        stage: FirstStage | None = None,
        binary: bool = False,
    ) -> None:
        self._binary = binary
        self._beta, self._se, self._stage = beta, se, stage
        self._words: dict[str, Any] = {"exposure": exposure, "lags": lags, "measure": measure}
        self._change_words, self._group = change, group
        names, estimates, covariances = [exposure], beta[:, None], se[:, None, None] ** 2
        if stage and stage.term.curved:
            names = stage.term.function_names
            (estimates, covariances) = stage.reduced(stage.summing)
        super().__init__(cities, names, estimates, covariances, moderators or {}, method, notes)
        self.tau2 = float(self.between.item()) if len(names) == 1 else np.nan
        if method == "reml" and self.q_df and len(names) == 1:
            # Higgins and Thompson's (2002) typical variance within a city.
            typical = self.q_df / self._fixed.projection.item()
            self.i2 = float(self.tau2 / (self.tau2 + typical))
        # Each pooling of some combinations of the first stage's coefficients, by those
        # combinations.
        self._pooled: dict[bytes, MetaRegression] = (
            {stage.summing.tobytes(): self._fit} if stage else {}
        )

    def _response(self, moderators: Values = None) -> Response:
        stage, row = self._stage, design_row(self._moderators, moderators)
        if stage is None:
            raise OptionError(
                "Lag effects and curves are pooled from the cities' results, all with the same "
                "lag=. These were single effects, had different lags, or were stored by an earlier "
                "release."
            )

        def reduce(rows: Array) -> tuple[Array, Array]:
            key = rows.tobytes()
            if key not in self._pooled:
                inputs = *stage.reduced(rows), self._fit.design
                self._pooled[key] = meta_regression(*inputs, random=self.method == "reml")
            means, cov = self._pooled[key].predict(row)
            return means[0], cov[0]

        return Response(stage.term, stage.term.groups[0], stage.spread, reduce, pooled=True)

    def _change(self, per: float | None, at: float | None, reference: float | None) -> Change:
        if self._stage or at is not None or reference is not None:
            return self._response().change(per, at, reference)
        if not self._change_words:
            return Change(
                np.ones(1),
                increment((1 if self._binary else USUAL_PER) if per is None else per, None),
                "",
            )
        if per is not None:
            raise OptionError(f"These effects are {self._change_words}, so per= does not apply.")
        return Change(np.ones(1), 1, self._change_words)

    def _effect(self, change: Change, mean: Array, cov: Array, level: float) -> Effect:
        beta, se = change.weights @ mean, np.sqrt(max(change.weights @ cov @ change.weights, 0))
        effect = Effect.wald(float(beta), se, per=change.per, level=level, **self._words)
        return replace(effect, change=change.words, group=self._group, binary=self._binary)

    def effect(
        self,
        per: float | None = None,
        *,
        level: float = 0.95,
        at: float | None = None,
        reference: float | None = None,
        moderators: Values = None,
    ) -> Effect:
        """Return the cities' mean effect for ``per`` more units, by default 10."""
        return self._effect(self._change(per, at, reference), *self._mean(moderators), level)

    def prediction(
        self,
        per: float | None = None,
        *,
        level: float = 0.95,
        at: float | None = None,
        reference: float | None = None,
        moderators: Values = None,
    ) -> Effect:
        """Return the true effect in one more city: the same ratio, with the prediction interval."""
        mean, cov = self._mean(moderators)
        return self._effect(self._change(per, at, reference), mean, cov + self.between, level)

    def bias_analysis(
        self,
        per: float | None = None,
        *,
        attenuation: float = USUAL_ATTENUATION,
        spread: float = USUAL_SPREAD,
        level: float = 0.95,
        moderators: Values = None,
    ) -> Effect:
        """Return one interval that allows for an unknown attenuation, which all the cities share.

        It pools the cities' uncorrected fits, and is otherwise as for one city.
        """
        analysis = BiasAnalysis(attenuation, spread)
        if self._uncorrected is None:
            raise OptionError(
                "This pooled effect was stored without the uncorrected slopes from which a bias "
                "analysis starts. Call tx.pool on its cities' results again."
            )
        uncorrected, departures = self._uncorrected()
        for doubt in analysis.doubts(departures):
            warnings.warn(doubt, TsExposureWarning, stacklevel=2)
        effect = uncorrected.effect(per, level=level, moderators=moderators)
        return analysis.effect(effect, pooled=self.nobs > 1)

    def cities(
        self,
        per: float | None = None,
        *,
        level: float = 0.95,
        at: float | None = None,
        reference: float | None = None,
    ) -> pd.DataFrame:
        """Return each city's own effect, its weight, and its effect shrunken towards the mean
        (BLUP)."""
        change, fit = self._change(per, at, reference), self._fit
        spread = (fit.covariances + self.between) @ change.weights @ change.weights
        weights = 1 / spread if spread.all() else np.ones(len(spread))
        table = pd.DataFrame({"city": self._cities, "weight": weights / weights.sum()})
        for prefix, found in (
            ("", (fit.estimates, fit.covariances)),
            ("shrunken_", fit.shrunken()),
        ):
            rows = [
                effect_columns(self._effect(change, *each, level))
                for each in zip(*found, strict=True)
            ]
            table = table.join(pd.DataFrame(rows).drop(columns="per").add_prefix(prefix))
        return table

    def lag_effects(
        self,
        per: float | str | None = None,
        *,
        level: float = 0.95,
        cumulative: bool = False,
        at: float | None = None,
        reference: float | None = None,
        moderators: Values = None,
    ) -> pd.DataFrame:
        """Return the effect at each lag, from pooling the cities' lag coefficients together. Their
        sum is close to ``effect``, which pools each city's own sum."""
        response = self._response(moderators)
        return response.lag_effects(response.change(per, at, reference), level, cumulative)

    def curve(
        self,
        at: Any = None,
        reference: float | None = None,
        lag: int | None = None,
        *,
        level: float = 0.95,
        moderators: Values = None,
    ) -> pd.DataFrame:
        """Return the pooled curve, against the median of the cities' medians by default."""
        return self._response(moderators).curve(at, reference, lag, level)

    def city_curves(self, reference: float | None = None, *, shrunken: bool = True) -> pd.DataFrame:
        """Return each ``city``'s curve over its own readings: its ``ratio`` at each ``value``."""
        response, tables = self._response(), []
        functions = response.term.functions.relative_to(response.reference(reference))
        coefficients = self._fit.shrunken()[0] if shrunken else self._fit.estimates
        assert self._stage is not None
        for city, own, spread in zip(self._cities, coefficients, self._stage.spreads, strict=True):
            values = replace(response, spread=spread).grid()
            tables.append(pd.DataFrame({"value": values, "ratio": np.exp(own @ functions(values))}))
            tables[-1].insert(0, "city", [city] * len(values))
        return pd.concat(tables, ignore_index=True)

    def linearity(self, *, moderators: Values = None) -> WaldTest:
        """Return Wald's test that the pooled curve is a straight line."""
        return self._response(moderators).overall_linearity()

    def _usual(self, per: float | None) -> dict[str, Any]:
        """Return the arguments for a summary's effect, which for a curve are its quartiles."""
        return self._response().usual_increment(per)._asdict() if self._stage else {"per": per}

    def summary(self, per: float | None = None) -> Summary:
        """Return the pooled effect, how much the cities differ, and each city's own effect."""
        asked = self._usual(per)
        effect, new, facts = self.effect(**asked), self.prediction(**asked), self._facts()
        if self.method == "reml":
            facts["95% prediction interval"] = " to ".join(
                ratios_text([new.lower, new.upper], effect)
            )
        blocks: list[Block] = [
            f"{effect}, at the moderators' means" if self._moderators else str(effect)
        ]
        if len(self._params) > 1:
            blocks.append(coefficient_table(self.tidy(), self._names))
        blocks.append(cities_text(self.cities(**asked), effect, "City"))
        return summary_text("Pooled effect", facts, blocks, self.notes)

    def __getstate__(self) -> dict[str, Any]:
        arguments = self._words | {
            "cities": self._cities,
            "beta": self._beta,
            "se": self._se,
            "method": self.method,
            "notes": self.notes,
            "change": self._change_words,
            "group": self._group,
            "moderators": self._moderators,
            "binary": self._binary,
            "stage": self._stage.pack() if self._stage else None,
        }
        found = attempt(self._uncorrected) if self._uncorrected else None
        uncorrected = (found[0], found[1]._asdict()) if isinstance(found, tuple) else None
        return {"format": DAILY_FORMAT, "inputs": arguments, "uncorrected": uncorrected}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier format lacks the later arguments, and meant their defaults."""
        check_format(state, DAILY_FORMAT)
        inputs = state["inputs"]
        stage = FirstStage.unpack(inputs["stage"]) if inputs.get("stage") else None
        PooledResults.__init__(self, **inputs | {"stage": stage})
        if stored := state.get("uncorrected"):
            self._uncorrected = lambda: (stored[0], Departures(**stored[1]))

    def __repr__(self) -> str:
        return f"<PooledResults: {self.effect(**self._usual(None))}; {self.nobs} cities>"


def cities_text(cities: pd.DataFrame, like: Effect, heading: str) -> pd.DataFrame:
    """Return ``PooledResults.cities()`` as a reader sees it."""
    shown = pd.DataFrame({heading: cities["city"].map(str)} | ratio_columns(cities, like))
    shown["Shrunken"] = ratios_text(cities["shrunken_ratio"], like)
    shown["Weight"] = cities["weight"].map("{:.1%}".format)
    return shown
