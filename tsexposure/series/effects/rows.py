"""The rows of every table of effects, and the change of exposure that they are for."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.errors import OptionError, check_number
from tsexposure.present.effects import Effect, effect_columns
from tsexposure.series.effects.response import Increment, Response
from tsexposure.series.terms.shapes import Shape
from tsexposure.series.terms.term import Point

COLUMNS = [
    "error_fraction", "beta", "se", "ratio", "lower", "upper", "per", "lags", "nobs", "note",
]  # fmt: skip
WHICH = ["exposure", "group", "change"]


class Increments:
    """What a table's effects are for. A pollutant keeps the quartiles of its first fit, unless
    ``fixed`` has its increment already, so that all of its rows are for one change."""

    def __init__(
        self, per: Any, level: float, at: Point | None = None, reference: Point | None = None
    ) -> None:
        self.per, self.at, self.reference = per, at, reference
        self.level = check_number("level", level, above=0, below=1)
        self.fixed: dict[str, Increment] = {}

    def of(self, response: Response) -> Increment:
        name = response.term.pollutant
        if name not in self.fixed:
            self.fixed[name] = response.usual_increment(self.per, self.at, self.reference)
        return self.fixed[name]

    def effect(self, response: Response) -> Effect:
        return response.effect(response.change(*self.of(response)), self.level)

    def require_shapes(self, shapes: Iterable[Shape]) -> None:
        """Refuse levels that a table with these shapes would ignore."""
        shapes = list(shapes)
        if self.at is not None and all(each._straight for each in shapes):
            raise OptionError(
                "In a table, at= is for a spline or a threshold. For a straight line give per=, or "
                "ask for effect(at=)."
            )
        if self.at is None and self.reference is not None and not any(s._curved for s in shapes):
            raise OptionError("reference= is the level that at= is compared with; give both.")


@dataclass(frozen=True, kw_only=True)
class EffectRow:
    """One effect under one error. Where the fit failed, the numbers are NaN and ``nobs`` is 0."""

    effect: Effect
    increment: Increment
    outcome: str  # in words
    exposure: str
    group: Any = None  # of the modifier
    error: str  # in words
    error_fraction: float  # the pollutant's own; over cities, the median
    model_fraction: float  # the same or, if the pollutant is taken as exact, the others' largest
    corrected: bool
    calibrated: bool
    nobs: int = 0
    note: str = ""  # its warnings, or why it failed
    beyond: str = ""  # among those warnings, that its levels lie beyond the readings
    cities: tuple[Hashable, ...] = ()  # that were pooled
    missing: tuple[Hashable, ...] = ()  # the table's other cities
    i2: float = np.nan
    count: str = ""  # this and the rest say where it stands in a comparison
    subgroup: Hashable = ""
    adjusted_for: str = ""
    lag_choice: int = 0

    @property
    def fitted(self) -> bool:
        return self.nobs > 0

    @property
    def columns(self) -> dict[str, Any]:
        """Every column that a table may take from it."""
        effect = self.effect
        return (
            vars(self)
            | self.increment._asdict()
            | effect_columns(effect)
            | change_columns(effect)
            | {"lags": effect.lags, "percent": effect.percent, "cities": len(self.cities)}
        )


def change_columns(effect: Effect) -> dict[str, Any]:
    """Return the ``change`` of exposure in words, and ``per`` where that is a number of units."""
    words = replace(effect, lags="", group="").increment
    return {"change": words, "per": np.nan if effect.change else effect.per}


def finest(rows: Iterable[EffectRow]) -> Effect:
    """Return the effect that needs most decimal places."""
    effects = [row.effect for row in rows if row.fitted]
    blank = Effect.wald(0, 1, per=1, exposure="")
    return max(effects, key=lambda effect: effect.decimals, default=blank)


def size_columns(rows: Sequence[EffectRow], period: str, *, pooled: bool) -> dict[str, list[str]]:
    """Return, as text under their headings, how much data each row rests on."""
    sizes = {f"{period.title()}s": [f"{row.nobs:,}" if row.fitted else "" for row in rows]}
    if pooled:
        sizes["Cities"] = [str(len(row.cities)) for row in rows]
        sizes["I-squared"] = [f"{row.i2:.0%}" if row.fitted else "" for row in rows]
    return sizes


def says_which(rows: Sequence[EffectRow]) -> bool:
    """Return whether a table must say which effect each row is of."""
    return len({row.exposure for row in rows}) > 1 or any(
        row.effect.change or row.effect.group for row in rows
    )


def sensitivity_columns(row: EffectRow) -> dict[str, Any]:
    """Return the columns for a table whose rows are told apart by their fraction alone."""
    found = row.columns | {"error_fraction": row.model_fraction}
    if not row.fitted:
        return found | {"per": np.nan}
    if row.corrected and not row.error_fraction:
        exact = f"{row.exposure} is taken as exact; the fraction is the others'."
        found["note"] = f"{exact} {row.note}".strip()
    return found


def sensitivity_table(
    rows: Sequence[EffectRow], before: Mapping[str, Any] | None = None, after: Iterable[str] = ()
) -> pd.DataFrame:
    """Return the rows as ``sensitivity()`` gives them, behind any columns ``before``."""
    columns = [*COLUMNS, *(WHICH if says_which(rows) else ()), *after]
    table = pd.DataFrame(map(sensitivity_columns, rows), columns=columns)
    return pd.DataFrame(before).join(table) if before else table
