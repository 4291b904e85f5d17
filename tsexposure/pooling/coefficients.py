"""The cities' mean coefficients, by multivariate meta-regression, and the effects that follow."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from tsexposure import choices
from tsexposure.core.arrays import Array, Strata
from tsexposure.core.pooling import MetaRegression, meta_regression
from tsexposure.errors import OptionError, check_choice, listing
from tsexposure.pooling.moderators import design, design_row, moderator_names
from tsexposure.present.effects import Effect, WaldTest, effect_columns, increment, wald_test
from tsexposure.present.results import Results
from tsexposure.present.storage import DAILY_FORMAT, check_format
from tsexposure.present.summary import Block, Summary, summary_text
from tsexposure.present.tables import coefficient_table, ratio_columns, ratios_text
from tsexposure.series.effects.response import Change

METHODS = {"reml": "random effects (REML)", "ml": "random effects (ML)", "fixed": "fixed effects"}
Values = Mapping[str, Any] | None


class PooledCoefficients(Results):
    """The cities' mean coefficients. ``params`` has the intercepts, then each moderator's slopes.

    An effect is the exponential of a coefficient times ``per``, which is by default 1. Of several
    coefficients, ``at`` names one; or ``at`` and ``reference`` are the values of their basis at two
    levels. ``moderators`` gives the values of any moderators, by default the cities' means.

    Attributes
    ----------
    between, between_groups
        The coefficients' covariance between cities, or with groups between those of one group;
        and between the groups. They are zero under fixed effects, and the second without groups.
    i2, q, q_df, q_pvalue
        The share of variation that is between cities, from 0 to 1; and Cochran's test of it. With
        moderators, these are of what they leave. They take no account of groups.
    llf, aic
        The log likelihood, which under REML is the restricted one; and Akaike's criterion.
    notes, warnings
        All that is worth knowing, and the part that was also warned of.
    """

    def __init__(
        self,
        cities: list[Any],
        names: list[str],
        estimates: Array,
        covariances: Array,
        moderators: dict[str, Array],
        method: choices.Pooling,
        notes: list[str],
        within: list[Any] | None = None,
        warnings: Sequence[str] = (),
    ) -> None:
        self._cities, self._moderators, self._within = cities, moderators, within
        self._coefficients, self.method, self.warnings = names, method, list(warnings)
        groups = Strata(pd.factorize(pd.Series(within))[0]) if within else None
        inputs = estimates, covariances, design(moderators, len(cities))
        self._fixed = meta_regression(*inputs, "fixed")
        self._fit = fit = meta_regression(*inputs, method, groups)
        slopes = [f"{name}:{moderator}" for moderator in moderators for name in names]
        super().__init__([*names, *slopes], fit.params, notes)
        self._cov, self.nobs = fit.cov, len(cities)
        self.between, self.between_groups = fit.between, fit.between_groups
        self.q, self.q_df = self._fixed.squares, estimates.size - len(self._params)
        self.q_pvalue = float(chdtrc(self.q_df, self.q)) if self.q_df else np.nan
        self.i2 = (self.q - self.q_df) / self.q if self.q_df and self.q > self.q_df else 0.0
        matrices = 0 if method == "fixed" else 2 if within else 1
        self.llf = fit.log_likelihood
        self.aic = 2 * (len(self._params) - self.llf) + matrices * len(names) * (len(names) + 1)

    def _mean(self, moderators: Values) -> tuple[Array, Array]:
        means, cov = self._fit.predict(design_row(self._moderators, moderators))
        return means[0], cov[0]

    def predict(self, moderators: Values = None) -> tuple[pd.Series, pd.DataFrame]:
        """Return the mean coefficients and their covariance, for these values of the moderators, by
        default the cities' means."""
        (mean, cov), names = self._mean(moderators), self._coefficients
        return pd.Series(mean, names), pd.DataFrame(cov, names, names)

    def _shrunken(self, groups: bool) -> tuple[Array, Array]:
        if groups:
            self._require_groups()
        return self._fit.group_means() if groups else self._fit.shrunken

    def shrunken(self, *, groups: bool = False) -> pd.DataFrame:
        """Return each city's coefficients, shrunken towards the mean (BLUP). With ``groups``, they
        are its group's shrunken mean, at the city's moderators."""
        return pd.DataFrame(self._shrunken(groups)[0], self._cities, self._coefficients, copy=True)

    def shrunken_cov(self, *, groups: bool = False) -> Array:
        """Return the covariance of the errors in ``shrunken``, as cities by k by k."""
        return self._shrunken(groups)[1].copy()

    @property
    def within(self) -> dict[Any, Any]:
        """Each city's group; empty without groups."""
        return dict(zip(self._cities, self._within or (), strict=False))

    @property
    def moderators(self) -> list[str]:
        """The moderators' names. A factor is one, although each of its levels has slopes."""
        return moderator_names(self._moderators)

    def moderation(self, moderator: str | None = None, *, test: str = "wald") -> WaldTest:
        """Return Wald's test that one moderator, or every one, has no slopes. With ``test="lr"``
        it is the likelihood ratio's, for which random effects are fitted again by ML."""
        check_choice("test", test, ("wald", "lr"))
        columns = [
            index
            for index, name in enumerate(self._moderators, 1)
            if moderator in (None, name, name.partition("[")[0])
        ]
        if not columns:
            raise OptionError(
                f"This pooling has no moderator{f' {moderator!r}' if moderator else 's'}."
            )
        own = np.arange(len(self._params)).reshape(-1, len(self.between))[columns].ravel()
        if test == "wald":
            return wald_test(self._params[own], self._cov[np.ix_(own, own)])
        fit = self._fit
        whole, without = (
            meta_regression(
                fit.estimates, fit.covariances, each,
                "fixed" if self.method == "fixed" else "ml", fit.groups,
            )
            for each in (fit.design, np.delete(fit.design, columns, axis=1))
        )  # fmt: skip
        statistic = max(without.deviance - whole.deviance, 0)
        return WaldTest(statistic, len(own), float(chdtrc(len(own), statistic)))

    def _change(self, per: float | None, at: Any, reference: Any) -> Change:
        names = self._coefficients
        if at is None and reference is not None:
            raise OptionError("reference= is the level that at= is compared with; give both.")
        if at is None and len(names) > 1:
            raise OptionError(
                f"There are {len(names)} coefficients. Name one, as in at={names[0]!r}; or give "
                "their basis's values at two levels, as at= and reference=."
            )
        if at is None or (isinstance(at, str) and reference is None):
            check_choice("at", at := at or names[0], names)
            weights = np.eye(len(names))[names.index(at)]
            return Change(weights, increment(1 if per is None else per, None), "")
        if per is not None:
            raise OptionError("Give either per= or at=, but not both.")
        high = _basis("at", at, len(names))
        low = 0 * high if reference is None else _basis("reference", reference, len(names))
        at, reference = (listing(map("{:.3g}".format, each), 8) for each in (high, low))
        return Change(high - low, 1, f"for the basis at ({at}) against ({reference})")

    def _city_changes(self, per: float | None, at: Any, reference: Any) -> list[Change]:
        return [self._change(per, at, reference)] * self.nobs

    def _words_of(self, change: Change) -> dict[str, Any]:
        """Return the fields of an ``Effect`` that say what it is the effect of."""
        return {"exposure": self._coefficients[np.abs(change.weights).argmax()]}

    def _effect(self, change: Change, mean: Array, cov: Array, level: float) -> Effect:
        beta, se = change.weights @ mean, np.sqrt(max(change.weights @ cov @ change.weights, 0))
        effect = Effect.wald(float(beta), se, per=change.per, level=level, exposure="")
        return replace(effect, change=change.words, **self._words_of(change))

    def _effects(
        self, changes: Sequence[Change], found: tuple[Array, Array], level: float
    ) -> pd.DataFrame:
        effects = (self._effect(*each, level) for each in zip(changes, *found, strict=True))
        return pd.DataFrame(map(effect_columns, effects)).drop(columns="per")

    def effect(
        self,
        per: float | None = None,
        *,
        level: float = 0.95,
        at: Any = None,
        reference: Any = None,
        moderators: Values = None,
    ) -> Effect:
        """Return the cities' mean effect for ``per`` more units, or ``at`` against a
        ``reference``."""
        return self._effect(self._change(per, at, reference), *self._mean(moderators), level)

    def prediction(
        self,
        per: float | None = None,
        *,
        level: float = 0.95,
        at: Any = None,
        reference: Any = None,
        moderators: Values = None,
    ) -> Effect:
        """Return the true effect in one more city, of one more group: the same ratio, with the
        prediction interval."""
        mean, cov = self._mean(moderators)
        cov = cov + self.between + self.between_groups
        return self._effect(self._change(per, at, reference), mean, cov, level)

    def cities(
        self,
        per: float | None = None,
        *,
        level: float = 0.95,
        at: Any = None,
        reference: Any = None,
    ) -> pd.DataFrame:
        """Return each city's own effect, its weight, and its effect shrunken towards the mean
        (BLUP); and any ``group``."""
        fit, changes = self._fit, self._city_changes(per, at, reference)
        weights = city_weights(fit, self._change(per, at, reference).weights)
        table = pd.DataFrame({"city": self._cities, "weight": weights})
        if self._within:
            table.insert(1, "group", self._within)
        own = self._effects(changes, (fit.estimates, fit.covariances), level)
        shrunken = self._effects(changes, fit.shrunken, level).add_prefix("shrunken_")
        return pd.concat([table, own, shrunken], axis=1)

    def _require_groups(self) -> Strata:
        if self._fit.groups is None:
            raise OptionError("This pooling has no groups. Give it within=, such as the countries.")
        return self._fit.groups

    def groups(
        self,
        per: float | None = None,
        *,
        level: float = 0.95,
        at: Any = None,
        reference: Any = None,
    ) -> pd.DataFrame:
        """Return each ``group``'s shrunken effect, at the means of its ``cities``' moderators.

        ``deviation`` is the group's random effect, in the units of ``beta``.
        """
        fit, groups = self._fit, self._require_groups()
        changes = [self._change(per, at, reference)] * groups.count
        rows, codes = groups.averaging(np.ones(self.nobs)) @ fit.design, np.arange(groups.count)
        deviations = self._effects(changes, fit.group_means(0 * rows, codes), level)
        table = {
            "group": list(dict.fromkeys(self._within or ())),
            "cities": np.bincount(groups.codes),
        }
        own = self._effects(changes, fit.group_means(rows, codes), level)
        own = own.assign(deviation=deviations["beta"], deviation_se=deviations["se"])
        return pd.DataFrame(table).join(own)

    def _facts(self) -> dict[str, object]:
        groups = self._fit.groups
        facts: dict[str, object] = {
            "Method": METHODS[self.method],
            "Cities": f"{self.nobs}, in {groups.count} groups" if groups else self.nobs,
            "I-squared": f"{100 * self.i2:.1f}% (Q = {self.q:.2f}, p = {self.q_pvalue:.3f})",
        }
        facts |= variance_words(self) if groups else {}
        if self._moderators:
            facts["Moderators"] = f"{listing(self._moderators, 12)}; {self.moderation()}"
        return facts

    def summary(self) -> Summary:
        """Return the pooled coefficients, and how much the cities differ."""
        blocks: list[Block] = [coefficient_table(self.tidy(), self._names)]
        return summary_text("Pooled coefficients", self._facts(), blocks, self.notes)

    def _usual_effects(self) -> list[Effect]:
        return [self.effect(at=name) for name in self._coefficients]

    def _described(self) -> dict[str, Any]:
        settings = {"method": self.method, "cities": self._cities, "within": self._within}
        return {
            "kind": "pooled",
            "settings": settings | {"moderators": self.moderators},
            "effects": self._usual_effects(),
        } | {name: getattr(self, name) for name in ("nobs", "between", "between_groups", "i2")}

    def _inputs(self) -> dict[str, Any]:
        """Return the arguments that a pooling of fits has too."""
        return {
            "cities": self._cities,
            "moderators": self._moderators,
            "method": self.method,
            "notes": self.notes,
            "within": self._within,
            "warnings": self.warnings,
        }

    def __getstate__(self) -> dict[str, Any]:
        arguments = self._inputs() | {
            "names": self._coefficients,
            "estimates": self._fit.estimates,
            "covariances": self._fit.covariances,
        }
        return {"format": DAILY_FORMAT, "inputs": arguments}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state, DAILY_FORMAT)
        PooledCoefficients.__init__(self, **state["inputs"])

    def __repr__(self) -> str:
        return f"<PooledCoefficients: {len(self.between)} from each of {self.nobs} cities>"


def city_weights(fit: MetaRegression, contrast: Array) -> Array:
    """Return each city's share in the mean of a contrast. A large group's cities get less."""
    variances = (fit.covariances + fit.between) @ contrast @ contrast
    weights = 1 / variances if variances.all() else np.ones(len(variances))
    if fit.groups:
        of_group = fit.groups.sum(weights)[fit.groups.codes]
        weights = weights / (1 + contrast @ fit.between_groups @ contrast * of_group)
    return weights / weights.sum()


def _basis(name: str, given: Any, size: int) -> Array:
    try:
        values = np.ravel(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if len(values) != size or not np.isfinite(values).all():
        raise OptionError(f"{name} must have a number for each of the {size} coefficients.")
    return values


def variance_words(pooled: PooledCoefficients) -> dict[str, str]:
    """Return each coefficient's variance at the two levels of a nested pooling, by their names."""
    levels = {"between groups": pooled.between_groups, "within groups": pooled.between}
    return {
        f"Variance {name}": listing(map("{:.3g}".format, cov.diagonal()), 8)
        for name, cov in levels.items()
    }


def cities_text(cities: pd.DataFrame, like: Effect, heading: str) -> pd.DataFrame:
    """Return ``cities()`` as a reader sees it."""
    names = {heading: cities["city"].map(str)}
    if "group" in cities:
        names["Its group" if heading == "Group" else "Group"] = cities["group"].map(str)
    shown = pd.DataFrame(names | ratio_columns(cities, like))
    shown["Shrunken"] = ratios_text(cities["shrunken_ratio"], like)
    shown["Weight"] = cities["weight"].map("{:.1%}".format)
    return shown


def groups_text(groups: pd.DataFrame, like: Effect) -> pd.DataFrame:
    """Return ``groups()`` as a reader sees it."""
    names = {"Group": groups["group"].map(str), "Cities": groups["cities"].map("{:,}".format)}
    return pd.DataFrame(names | ratio_columns(groups, like))
