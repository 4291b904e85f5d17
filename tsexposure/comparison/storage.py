"""The stored format of a comparison: its arguments, rows and notes, and the columns that it reads.

Format 2 added shapes, modifiers and personal exposure, and the account of what was fitted. Format
3 has the daily format 6's errors, and says which effects are ``binary``. Format 4 added many
series and the family, format 5 errors from held-out monitors, and format 6 the cities' groups,
B-splines and levels that are percentiles. Format 7 added smoothing, and its account has any
smooths and theta.
"""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.comparison.differences import Difference
from tsexposure.comparison.plan import Cell, Plan
from tsexposure.errors import attempt
from tsexposure.formula.words import code_in_words
from tsexposure.io.cells.dates import day_numbers
from tsexposure.io.cells.spacing import Spacing
from tsexposure.io.cells.suppressed import split_ranges
from tsexposure.present.effects import Effect, WaldTest
from tsexposure.present.storage import check_format, pack_frame, unpack_frame
from tsexposure.series.effects.account import Account
from tsexposure.series.effects.response import Increment
from tsexposure.series.effects.rows import EffectRow

FORMAT = 7
# The arguments that earlier formats lack, with what they meant.
_LATER = {"family": "quasi-poisson", "smoothing": "reml"} | dict.fromkeys(
    ["shape", "modifier", "personal", "at", "reference", "series", "lag_columns", "within"]
)


def pack(comparison: Any) -> dict[str, Any]:
    def plain(row: EffectRow) -> dict[str, Any]:
        return vars(row) | {"effect": asdict(row.effect), "increment": tuple(row.increment)}

    values = {
        "arguments": comparison.arguments,
        "units": comparison._units,
        "held": comparison._held,
        "rows": [plain(row) for row in comparison._rows],
        "tests": [(plain(row), tuple(test)) for row, test in comparison._differences],
        "account": asdict(comparison._account),
        "notes": comparison.notes,
    }
    return {"format": FORMAT, "values": values, "tables": {"data": pack_frame(comparison._data)}}


def unpack(state: dict[str, Any]) -> tuple[Any, ...]:
    """Return the arguments of ``Comparison``."""
    check_format(state, FORMAT)
    values, data = state["values"], unpack_frame(state["tables"]["data"])
    data.attrs["units"] = values["units"]
    plan = Plan.of(_LATER | values["arguments"], list(data.columns))
    if state["format"] == 1:
        rows, tests, account = _from_format_1(plan, values, data)
        return plan, data, values["held"], rows, tests, values["notes"], account

    def row(own: dict[str, Any]) -> EffectRow:
        parts: dict[str, Any] = {
            "effect": Effect(**own["effect"]),
            "increment": Increment(*own["increment"]),
        }
        return EffectRow(**own | parts)

    rows = [row(each) for each in values["rows"]]
    tests = [Difference(row(each), WaldTest(*test)) for each, test in values["tests"]]
    return plan, data, values["held"], rows, tests, values["notes"], Account(**values["account"])


def _from_format_1(
    plan: Plan, values: dict[str, Any], data: pd.DataFrame
) -> tuple[list[EffectRow], list[Difference], Account]:
    rows = []
    first_of: dict[Any, EffectRow] = {}
    cities = list(data[plan.by].unique()) if plan.by else []
    for old in values["rows"]:
        cell, pooled = Cell(*old["cell"]), tuple(old.get("pooled", ()))
        effect = Effect.wald(
            old["beta"], old["se"], per=old["per"], exposure=old["exposure"], level=plan.level
        )
        kept = ("exposure", "error_fraction", "calibrated", "nobs", "note", "count", "subgroup")
        rows.append(
            EffectRow(
                effect=replace(effect, lags=old["lags"]),
                increment=Increment(old["per"]),
                outcome=code_in_words(plan.responses[cell.outcome]),
                error=plan.error_labels[cell.error],
                model_fraction=old["error_fraction"],
                corrected=bool(plan.request(cell).settings.corrections),
                cities=pooled,
                missing=tuple(city for city in cities if pooled and city not in pooled),
                i2=old.get("i2", np.nan),
                adjusted_for=old["adjusted_for"],
                lag_choice=cell.lag,
                **{name: old[name] for name in kept},
            )
        )
        first_of.setdefault((old["cell"], old["exposure"]), rows[-1])
    tests = [
        Difference(
            first_of[old["cell"], old["exposure"]], WaldTest(*map(old.get, WaldTest._fields))
        )
        for old in values["tests"]
    ]
    ranges = [split_ranges(data[name])[0] for name in plan.counts if name in data]
    spacing = attempt(lambda: Spacing.of(day_numbers(data[plan.model.date], [])[0]))
    account = Account(
        cities=list(dict.fromkeys(city for row in rows for city in row.cities)) or [""],
        period=spacing.period if isinstance(spacing, Spacing) else "day",
        fractions=[row.error_fraction for row in rows if row.fitted and row.error_fraction],
        suppressed=not np.isnan(ranges).all(),
        cov_lags=[(plan.cov_type or "weave", plan.cov_lags)],
    )
    return rows, tests, account
