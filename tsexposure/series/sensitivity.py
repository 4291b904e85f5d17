"""The table of a model's effects under several errors, for one city or for many pooled."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from tsexposure.errors import ErrorFractionError, as_list, check_number
from tsexposure.present.effects import effect_columns
from tsexposure.series.effects.response import Change, Response, require_levels_apply
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.results import DailyCountResults
from tsexposure.series.setup.arguments import with_errors
from tsexposure.series.setup.settings import Pollutant

COLUMNS = [
    "error_fraction", "beta", "se", "ratio", "lower", "upper", "per", "lags", "nobs", "note",
]  # fmt: skip
WHICH = ["exposure", "group", "change"]
Fitted = TypeVar("Fitted")
Row = dict[str, Any]
Errors = dict[str, MonitorError | None]  # by pollutant


@dataclass(frozen=True)
class Trial(Generic[Fitted]):
    """One set of errors' ``fit``, or the ``refusal`` of readings that rule it out."""

    errors: Errors
    fit: Fitted | None
    refusal: ErrorFractionError | None = None


def try_errors(errors: Iterable[Errors], fit: Callable[[Errors], Fitted]) -> list[Trial[Fitted]]:
    trials = []
    for each in errors:
        try:
            trials.append(Trial(each, fit(each)))
        except ErrorFractionError as refusal:
            trials.append(Trial(each, None, refusal.with_traceback(None)))
    return trials


def changed_errors(before: Sequence[Pollutant], changes: Any) -> list[Errors]:
    """Each pollutant's error, under each of the ``changes`` that ``with_error`` takes."""
    listed = [changes] if isinstance(changes, Mapping) else as_list(changes)
    return [{each.name: each.error for each in with_errors(before, change)} for change in listed]


class Questions:
    """What a table asks of each of its fits. Quartiles are those of the first, so that all of its
    rows are for the same change of exposure."""

    def __init__(
        self,
        per: float | str,
        level: float,
        at: float | None = None,
        reference: float | None = None,
    ) -> None:
        self.per, self.at, self.reference = per, at, reference
        self.level = check_number("level", level, above=0, below=1)
        self._changes: dict[str, Change] = {}

    def change(self, response: Response) -> Change:
        name = response.term.pollutant
        if name not in self._changes:
            self._changes[name] = response.usual_change(self.per, self.at, self.reference)
        return self._changes[name]

    def row(self, response: Response) -> Row:
        """The columns about one effect, and under ``"effect"`` the effect itself."""
        effect = response.effect(self.change(response), self.level)
        which = response.which | {"change": replace(effect, lags="", group="").increment}
        per = np.nan if effect.change else effect.per
        return effect_columns(effect) | which | {"per": per, "lags": effect.lags, "effect": effect}

    def rows(self, result: DailyCountResults) -> list[Row]:
        """One for each pollutant and group. An exact pollutant's has the others' fraction."""
        require_levels_apply(self.at, self.reference, result._terms)
        rows = []
        for response in result._responses():
            name, notes = response.term.pollutant, result.warnings
            if result.error_fraction and not result.error_fractions[name]:
                notes = [f"{name} is taken as exact; the fraction is the others'.", *notes]
            fraction = result.error_fractions[name] or result.error_fraction
            about = {"error_fraction": fraction, "nobs": result.nobs, "note": " ".join(notes)}
            rows.append(self.row(response) | about)
        return rows


def trial_rows(
    trials: Sequence[Trial[Fitted]], rows_of: Callable[[Fitted], list[Row]], lags: str
) -> list[list[Row]]:
    """Each trial's rows. Those of one that is ruled out are blank, but for its reason."""
    fitted = [None if trial.fit is None else rows_of(trial.fit) for trial in trials]
    like = next((rows for rows in fitted if rows), [{"lags": lags}])
    return [
        rows or [_ruled_out(trial, row) for row in like]
        for trial, rows in zip(trials, fitted, strict=True)
    ]


def _ruled_out(trial: Trial[Any], like: Row) -> Row:
    row: Row = dict.fromkeys(COLUMNS, np.nan) | {"nobs": 0, "cities": 0, "note": str(trial.refusal)}
    fractions = [each.fraction for each in trial.errors.values() if each and each.fraction]
    own = trial.errors.get(like.get("exposure", ""))
    row["error_fraction"] = (own and own.fraction) or max(fractions, default=np.nan)
    return row | {name: like[name] for name in ("lags", *WHICH) if name in like}


def says_which(rows: Iterable[Row]) -> bool:
    """Whether a table must say which effect each row is of."""
    effects = [row["effect"] for row in rows if "effect" in row]
    return len({each.exposure for each in effects}) > 1 or any(
        each.change or each.group for each in effects
    )


def sensitivity_table(
    rows: Iterable[Iterable[Row]], before: Iterable[str] = (), after: Iterable[str] = ()
) -> pd.DataFrame:
    flat = [row for each in rows for row in each]
    columns = [*before, *COLUMNS, *(WHICH if says_which(flat) else ()), *after]
    return pd.DataFrame(flat, columns=columns).astype({"error_fraction": float, "nobs": int})
