"""A relative risk that knows what it is the relative risk of."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri, fdtrc, ndtr, ndtri, stdtr, stdtrit

from tsexposure.core.arrays import Array, quantiles
from tsexposure.errors import DataError, OptionError, check_number
from tsexposure.present.notebook import one_row

# A sandwich is too noisy for a test of more contrasts than this, which would reject too often.
MOST_FOR_A_SANDWICH = 3


def critical_value(level: float, df: float | None = None) -> float:
    """Return the normal quantile for a two-sided interval or, with ``df``, Student's."""
    probability = (1 + check_number("level", level, above=0, below=1)) / 2
    return float(ndtri(probability) if df is None or df == np.inf else stdtrit(df, probability))


def two_sided(statistic: Any, df: float | None = None) -> Any:
    return 2 * (
        ndtr(-np.abs(statistic)) if df is None or df == np.inf else stdtr(df, -np.abs(statistic))
    )


def increment(per: float | str, iqr: Callable[[], float] | None) -> float:
    """Return ``per`` as a number of units. Several cities have no one ``iqr``."""
    if not isinstance(per, str):
        return check_number("per", per, above=0)
    if per.lower() != "iqr":
        raise OptionError(f"per must be a number or 'iqr'; found {per!r}.")
    if iqr is None:
        raise OptionError(
            "Cities differ in their interquartile ranges, so per= (--per) must be a number."
        )
    if not (units := iqr()) > 0:
        raise DataError("The exposure's interquartile range is zero; give per= (--per) a number.")
    return units


def interquartile_range(values: Array) -> float:
    """Return the interquartile range of the values that are not missing."""
    low, high = quantiles(values[~np.isnan(values)], [0.25, 0.75])
    return float(high - low)


@dataclass(frozen=True, kw_only=True)
class Effect:
    """The effect of raising the exposure by ``per`` units.

    ``estimate`` and ``se`` are on the log scale, for that increment. ``ratio`` is the relative
    risk (or the ``measure`` named), ``lower`` and ``upper`` its interval, and
    ``percent`` its excess over 1.

    An effect that compares two levels, or raises several pollutants, says so in ``change``, and its
    ``per`` is 1. ``group`` names the days on which it holds, if not all. A ``binary``
    exposure runs from 0 to 1, as one that marks days of smoke does.
    """

    estimate: float
    se: float
    lower: float
    upper: float
    per: float
    exposure: str
    lags: str = ""
    level: float = 0.95
    pvalue: float = float("nan")
    measure: str = "Relative risk"
    interval: str = "CI"
    change: str = ""
    group: str = ""
    binary: bool = False

    @classmethod
    def wald(
        cls,
        beta: float,
        se: float,
        *,
        per: float,
        exposure: str,
        lags: str = "",
        level: float = 0.95,
        df: float | None = None,
        measure: str = "Relative risk",
    ) -> Effect:
        """Return the effect from a coefficient and its standard error, both per unit of
        exposure."""
        per = check_number("per", per, above=0)
        estimate, se = float(beta * per), float(se * per)
        margin = critical_value(level, df) * se
        return cls(
            estimate=estimate, se=se, lower=_exp(estimate - margin), upper=_exp(estimate + margin),
            per=per, exposure=exposure, lags=lags, level=level, measure=measure,
            pvalue=float(two_sided(estimate / se, df)) if se else float("nan"),
        )  # fmt: skip

    @property
    def ratio(self) -> float:
        """The relative risk, or the ``measure`` named."""
        return _exp(self.estimate)

    @property
    def percent(self) -> float:
        """The percent change in risk: 100 times the ratio less 1."""
        return 100 * (self.ratio - 1)

    @property
    def increment(self) -> str:
        """What the ratio refers to, in words."""
        units = f"per {self.per:g} unit{'' if self.per == 1 else 's'} of {self.exposure}"
        if self.binary and self.per == 1:
            units = f"for {self.exposure} at 1 against 0"
        return ", ".join(filter(None, [self.change or units, self.lags, self.group]))

    @property
    def decimals(self) -> int:
        """The number of decimal places that shows the interval's width."""
        return int(np.clip(1 - np.floor(np.log10(max(self.se, 1e-9))), 4, 9))

    def __str__(self) -> str:
        places = self.decimals
        return (
            f"{self.measure} {self.ratio:.{places}f} ({100 * self.level:g}% {self.interval} "
            f"{self.lower:.{places}f} to {self.upper:.{places}f}) {self.increment}"
        )

    def __repr__(self) -> str:
        return f"<{self}>"

    def _repr_html_(self) -> str:
        places = self.decimals
        limits = f"{self.lower:.{places}f} to {self.upper:.{places}f}"
        return one_row(
            {
                "Effect": self.increment,
                self.measure: f"{self.ratio:.{places}f}",
                f"{100 * self.level:g}% {self.interval}": limits,
                "Change": f"{self.percent:.{places - 2}f}%",
            }
        )


class WaldTest(NamedTuple):
    """A chi-squared test that some contrasts of the coefficients are all zero."""

    statistic: float
    df: int
    pvalue: float

    def __str__(self) -> str:
        freedom = f"{self.df} degree{'' if self.df == 1 else 's'} of freedom"
        if np.isnan(self.statistic):
            return f"not tested, as its covariance rests on too little for {freedom}"
        return f"chi-squared {self.statistic:.2f} on {freedom}, p = {self.pvalue:.3g}"


class SpectralTest(WaldTest):
    """The same test, under the spectral covariance in place of the fit's own."""

    __slots__ = ()

    def __str__(self) -> str:
        return f"{super().__str__()}, under the spectral covariance"


def wald_test(estimates: Array, cov: Array) -> WaldTest:
    sd = np.sqrt(cov.diagonal())
    statistic = float(estimates / sd @ np.linalg.solve(cov / np.outer(sd, sd), estimates / sd))
    return WaldTest(statistic, len(estimates), float(chdtrc(len(estimates), statistic)))


def hotelling(test: WaldTest, freedom: float) -> WaldTest:
    """Return the test for a covariance with so many degrees of freedom, as the chi-squared
    statistic that has its p-value."""
    left = freedom - test.df + 1
    if left <= 0:
        return WaldTest(np.nan, test.df, np.nan)
    pvalue = float(fdtrc(test.df, left, test.statistic * left / (freedom * test.df)))
    return WaldTest(min(float(chdtri(test.df, pvalue)), test.statistic), test.df, pvalue)


def with_limits(effect: Effect, lower: float, upper: float, interval: str) -> Effect:
    """Return the effect with other limits for the coefficient per unit, to which the Wald test does
    not belong."""
    lower, upper = _exp(lower * effect.per), _exp(upper * effect.per)
    return replace(effect, lower=lower, upper=upper, interval=interval, pvalue=float("nan"))


def effect_columns(effect: Effect) -> dict[str, Any]:
    """Return the columns that every table of effects has. ``beta`` and ``se`` are per unit."""
    unit = {"beta": effect.estimate / effect.per, "se": effect.se / effect.per}
    return unit | {name: getattr(effect, name) for name in ("ratio", "lower", "upper", "per")}


def _exp(value: float) -> float:
    with np.errstate(over="ignore"):
        return float(np.exp(value))
