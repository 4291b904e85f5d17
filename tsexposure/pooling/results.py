"""The cities' pooled effect, with their pooled lag effects and curve."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tsexposure import choices
from tsexposure.core.arrays import Array
from tsexposure.core.pooling import MetaRegression, meta_regression
from tsexposure.core.threads import one_thread
from tsexposure.errors import (
    OptionError,
    TsExposureWarning,
    attempt,
    check_choice,
    collected_warnings,
    listing,
    suggestion,
)
from tsexposure.pooling.attributable import (
    USUAL_LEVELS,
    CityCases,
    CityDays,
    PooledAttributable,
    beyond_readings,
    city_index,
    narrow_notes,
    pooled_cases,
)
from tsexposure.pooling.coefficients import PooledCoefficients, Values, cities_text, groups_text
from tsexposure.pooling.moderators import design_row
from tsexposure.pooling.stage import FirstStage
from tsexposure.present.effects import Effect, WaldTest, increment
from tsexposure.present.storage import DAILY_FORMAT, check_format
from tsexposure.present.summary import Block, Summary, summary_text
from tsexposure.present.tables import coefficient_table, ratios_text
from tsexposure.series.effects.attributable import SIDES
from tsexposure.series.effects.bias import USUAL_ATTENUATION, USUAL_SPREAD, BiasAnalysis, Departures
from tsexposure.series.effects.minimum import DRAWS, generator, lowest, minimum
from tsexposure.series.effects.response import USUAL_PER, Change, Response
from tsexposure.series.terms.term import MINIMUM, PERCENTILES, Point


class PooledResults(PooledCoefficients):
    """The cities' mean effect, with beta_i ~ N(mean, tau2 + se_i^2).

    For a curve, the coefficients that are pooled are those of the curve summed over its lags. In
    the methods, ``per``, ``at`` and ``reference`` are as for one city, and ``moderators`` gives the
    values of any moderators, by default the cities' means. Where each city's knots lie at its own
    percentiles, a level is a percentile, such as ``"99%"``, unless a ``city`` is named.

    Attributes
    ----------
    tau2, tau2_groups, between, between_groups
        The variance of the coefficient per unit between cities, and between any groups. They are 0
        under fixed effects and NaN for a curve. The last two are the same as matrices.
    i2, q, q_df, q_pvalue
        The share of variation that is between cities, from 0 to 1; and Cochran's test of it.
    """

    # The same pooling of the uncorrected fits, which pool sets. It refits, so it waits to be asked.
    _uncorrected: Callable[[], tuple[PooledResults, Departures]] | None = None
    _read_days: Callable[[Any], CityDays] | None = None  # which pool sets too

    _files: tuple[list[str], dict[str, Any]] | None = None  # if it read them, and what it chose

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
        within: list[Any] | None = None,
        warnings: Sequence[str] = (),
    ) -> None:
        self._binary = binary
        self._beta, self._se, self._stage = beta, se, stage
        self._words: dict[str, Any] = {"exposure": exposure, "lags": lags, "measure": measure}
        self._change_words, self._group = change, group
        names, estimates, covariances = [exposure], beta[:, None], se[:, None, None] ** 2
        if stage and stage.term.curved:
            names = stage.term.function_names
            (estimates, covariances) = stage.reduced(stage.summing)
        super().__init__(
            cities, names, estimates, covariances, moderators or {}, method, notes, within, warnings
        )
        self.tau2, self.tau2_groups = (
            float(each.item()) if len(names) == 1 else np.nan
            for each in (self.between, self.between_groups)
        )
        if method != "fixed" and self.q_df and len(names) == 1 and not within:
            # Higgins and Thompson's (2002) typical variance within a city.
            typical = self.q_df / replace(self._fixed, restricted=True).projection.item()
            self.i2 = float(self.tau2 / (self.tau2 + typical))
        # Each pooling of some combinations of the first stage's coefficients, by those
        # combinations.
        self._pooled: dict[bytes, MetaRegression] = (
            {stage.summing.tobytes(): self._fit} if stage else {}
        )

    @property
    def _first(self) -> FirstStage:
        if self._stage is None:
            raise OptionError(
                "Lag effects, curves and cases are pooled from the cities' results, all with the "
                "same lag=. These were single effects, had different lags, or were stored by an "
                "earlier release."
            )
        return self._stage

    def _pooling_of(self, rows: Array) -> MetaRegression:
        key = rows.tobytes()
        if key not in self._pooled:
            inputs = *self._first.reduced(rows), self._fit.design
            self._pooled[key] = meta_regression(*inputs, self.method, self._fit.groups)
        return self._pooled[key]

    def _response(self, moderators: Values = None, city: Any = None) -> Response:
        """Return the pooled response, or a city's shrunken one."""
        stage, row = self._first, design_row(self._moderators, moderators)
        if city is not None:
            if moderators:
                raise OptionError("A city has its own moderators, so give city= or moderators=.")
            if city not in self._cities:
                raise OptionError(
                    f"There is no city {city!r} among {listing(self._cities)}."
                    f"{suggestion(city, self._cities)}"
                )
            return self._of_city(self._cities.index(city))

        def reduce(rows: Array) -> tuple[Array, Array]:
            means, cov = self._pooling_of(rows).predict(row)
            return means[0], cov[0]

        return Response(stage.term, stage.term.groups[0], stage.spread, reduce, pooled=True)

    def _of_city(self, index: int) -> Response:
        def reduce(rows: Array) -> tuple[Array, Array]:
            values, cov = self._pooling_of(rows).shrunken
            return values[index], cov[index]

        term = self._first.terms[index]
        return Response(term, term.groups[0], self._first.spreads[index], reduce)

    def _change(self, per: float | None, at: Point | None, reference: Point | None) -> Change:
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

    def _city_changes(self, per: float | None, at: Any, reference: Any) -> list[Change]:
        """Return one for each city. Over percentiles, each has its own levels and basis."""
        if not (self._stage and self._stage.asked):
            return super()._city_changes(per, at, reference)
        self._change(per, at, reference)  # which refuses what is no percentile
        reference = "50%" if reference is None else reference
        with collected_warnings():  # of levels that the table has and the days fitted lack
            return [self._of_city(each).change(per, at, reference) for each in range(self.nobs)]

    def _words_of(self, change: Change) -> dict[str, Any]:
        return self._words | {"group": self._group, "binary": self._binary}

    def effect(
        self,
        per: float | None = None,
        *,
        level: float = 0.95,
        at: Point | None = None,
        reference: Point | None = None,
        moderators: Values = None,
        city: Any = None,
    ) -> Effect:
        """Return the cities' mean effect for ``per`` more units, by default 10; or one ``city``'s
        shrunken effect."""
        if city is None:
            return super().effect(
                per, level=level, at=at, reference=reference, moderators=moderators
            )
        response = self._response(moderators, city)
        return self._effect(response.change(per, at, reference), *response.summed, level)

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

    def lag_effects(
        self,
        per: float | str | None = None,
        *,
        level: float = 0.95,
        cumulative: bool = False,
        at: Point | None = None,
        reference: Point | None = None,
        moderators: Values = None,
        city: Any = None,
    ) -> pd.DataFrame:
        """Return the effect at each lag, from pooling the cities' lag coefficients together. Their
        sum is close to ``effect``, which pools each city's own sum."""
        response = self._response(moderators, city)
        return response.lag_effects(response.change(per, at, reference), level, cumulative)

    def curve(
        self,
        at: Any = None,
        reference: Point | None = None,
        lag: int | None = None,
        *,
        level: float = 0.95,
        moderators: Values = None,
        city: Any = None,
    ) -> pd.DataFrame:
        """Return the pooled curve, against the median of the cities' medians by default; or one
        ``city``'s shrunken curve. Over percentiles, the pooled curve's ``value`` is the
        percentile."""
        return self._response(moderators, city).curve(at, reference, lag, level)

    def city_curves(self, reference: Point | None = None, *, shrunken: bool = True) -> pd.DataFrame:
        """Return each ``city``'s curve over its own readings: its ``ratio`` at each ``value``.

        The reference may be each city's own ``"minimum"``, or its percentile such as ``"50%"``. For
        a curve, the table also has each value's ``percentile``.
        """
        stage, tables = self._first, []
        if reference is None:
            reference = "50%" if stage.asked else self._response().reference(None)
        coefficients = self._fit.shrunken[0] if shrunken else self._fit.estimates
        for index, (city, own) in enumerate(zip(self._cities, coefficients, strict=True)):
            response = self._of_city(index)
            term, values = response.term, response.grid()
            centre = lowest(term, own)[0] if reference == MINIMUM else response.reference(reference)
            functions = term.functions.relative_to(float(centre))
            table = {"city": [city] * len(values), "value": values}
            tables.append(pd.DataFrame(table).assign(ratio=np.exp(own @ functions(values))))
            if term.levels is not None:
                tables[-1]["percentile"] = np.interp(values, term.levels, PERCENTILES)
        return pd.concat(tables, ignore_index=True)

    def minimum(self, *, level: float = 0.95, draws: int = DRAWS, seed: int = 0) -> pd.DataFrame:
        """Return, by city, the ``value`` and the ``percentile`` at which its shrunken curve is
        lowest, with the value's ``lower`` and ``upper`` limits. The rest is as for one city."""
        drawn = self._fit.shrunken_draws(generator(draws, seed), int(draws))
        each = zip(self._first.terms, self._fit.shrunken[0], drawn, strict=True)
        table = pd.DataFrame([minimum(*own, level) for own in each], city_index(self._cities))
        table.attrs["notes"] = list(narrow_notes(self._fit, self.method))
        return table

    @cached_property
    def _days(self) -> list[CityDays]:
        if self._read_days is None:
            raise OptionError(
                "Attributable cases need the cities' daily counts, which a stored pooling does not "
                "keep. Call tx.pool on its cities' results again."
            )
        return [self._read_days(city) for city in self._cities]

    @one_thread()
    def attributable(
        self,
        reference: Point | None = None,
        *,
        side: choices.Side | None = None,
        level: float = 0.95,
        draws: int = DRAWS // 2,
        seed: int = 0,
    ) -> PooledAttributable:
        """Return the cases that follow from each city's shrunken curve or slope.

        Parameters
        ----------
        reference
            A level; or for curves each city's ``"minimum"``, or its percentile such as ``"75%"``.
            It is by default the minimum for a curve, and 0 for a slope.
        side
            ``"above"``, ``"below"`` or ``"both"``; by default both for a curve, and else above.
        level, draws, seed
            The intervals come from so many joint draws of all the cities' coefficients. A minimum
            stays where it was estimated.

        Returns
        -------
        PooledAttributable
            It has the total's ``cases`` and ``fraction`` with their limits, and the same by city
            in ``table`` and by any group in ``groups``.
        """
        term = self._first.term
        if reference is None:
            reference = MINIMUM if term.curved else 0
        side = side or ("both" if term.curved else "above")
        check_choice("side", side, SIDES)
        rng, responses = generator(draws, seed), map(self._of_city, range(self.nobs))
        cities = [
            CityCases(*each)
            for each in zip(
                self._cities, responses, self._days, self._fit.shrunken_draws(rng, int(draws)),
                strict=True,
            )
        ]  # fmt: skip
        found = pooled_cases(cities, reference, side, level, self._within)
        if doubt := beyond_readings(cities, found):
            warnings.warn(doubt, TsExposureWarning, stacklevel=3)  # past the decorator
        of_levels = () if isinstance(reference, str) else (USUAL_LEVELS,)
        return replace(found, notes=narrow_notes(self._fit, self.method) + of_levels)

    def linearity(self, *, moderators: Values = None) -> WaldTest:
        """Return Wald's test that the pooled curve is a straight line."""
        return self._response(moderators).overall_linearity()

    def summary(self, per: float | None = None) -> Summary:
        """Return the pooled effect, how much the cities differ, and each city's own effect."""
        asked = usual_effect(self, per)
        effect, new, facts = self.effect(**asked), self.prediction(**asked), self._facts()
        if self.method != "fixed":
            facts["95% prediction interval"] = " to ".join(
                ratios_text([new.lower, new.upper], effect)
            )
        blocks: list[Block] = [
            f"{effect}, at the moderators' means" if self._moderators else str(effect)
        ]
        if len(self._params) > 1:
            blocks.append(coefficient_table(self.tidy(), self._names))
        if self._within:
            blocks.append(groups_text(self.groups(**asked), effect))
        blocks.append(cities_text(self.cities(**asked), effect, "City"))
        return summary_text("Pooled effect", facts, blocks, self.notes)

    def _usual_effects(self) -> list[Effect]:
        return [self.effect(**usual_effect(self, None))]

    def __getstate__(self) -> dict[str, Any]:
        arguments = (
            self._words
            | self._inputs()
            | {
                "beta": self._beta,
                "se": self._se,
                "change": self._change_words,
                "group": self._group,
                "binary": self._binary,
                "stage": self._stage.pack() if self._stage else None,
            }
        )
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
        return f"<PooledResults: {self.effect(**usual_effect(self, None))}; {self.nobs} cities>"


def response_of(pooled: PooledResults, city: Any = None) -> Response:
    return pooled._response(city=city)


def usual_effect(pooled: PooledResults, per: float | None) -> dict[str, Any]:
    """Return the arguments for a summary's effect, which for a curve are its quartiles."""
    return pooled._response().usual_increment(per)._asdict() if pooled._stage else {"per": per}


def files_of(pooled: PooledResults) -> tuple[list[str], dict[str, Any]] | None:
    """Return the text of each city's file and the choice among its effects, if all were files."""
    return pooled._files
