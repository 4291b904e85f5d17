"""A report's attributable cases: in total and, for pooled cities, by group and by city."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from tsexposure.errors import collected_warnings
from tsexposure.pooling.attributable import PooledAttributable
from tsexposure.pooling.runs import PooledRun
from tsexposure.present.effects import Effect
from tsexposure.present.tables import Table
from tsexposure.report.analysis import Analysis
from tsexposure.report.document import Part
from tsexposure.report.entries import Entry, alike, by_error, interval_words
from tsexposure.series.effects.attributable import SIDES, Attributable
from tsexposure.series.runs import Run
from tsexposure.series.setup.settings import Settings
from tsexposure.series.terms.term import MINIMUM, Point, point_words

_CASES = ["cases", "cases_lower", "cases_upper", "total"]
_MOST_DOUBTS = 2  # from one fit's cities


def from_shrunken(model: Settings, cities: int) -> bool:
    """Return whether the cases come from shrunken effects, and not from each city's own."""
    return cities > 1 and not (model.modifier or model.series)


def attributable_parts(analysis: Analysis, levels: Mapping[str, Point]) -> list[Part]:
    """Return the cases beyond each pollutant's level, in all groups together, and any doubts."""
    entries, doubts, by_place = [], list[str](), list[Part]()
    for model in analysis.models:
        for entry, *_ in alike(model.entries, "exposure", "error"):
            row, name, pooled = entry.row, entry.row.exposure, {}
            if (reference := levels.get(name)) is None:
                continue
            unit = "" if isinstance(reference, str) else analysis.units.get(name, "")
            for side in ("both", "below", "above") if reference == MINIMUM else ("above",):
                words = f"{name} {SIDES[side]} {point_words(reference)} {unit}".strip()
                entries.append(entry.having(above=f"{words} ({row.effect.lags})"))
                if not row.fitted:
                    continue
                with collected_warnings() as told:
                    found = _cases(model.run(row.error), name, reference, side, row.effect.level)
                entries[-1] = entries[-1].having(**_summed(found))
                doubts += told[:_MOST_DOUBTS]
                if isinstance(found[0], PooledAttributable):
                    pooled[side], doubts = found[0], [*doubts, *found[0].notes]
            if pooled and row.error == model.errors[-1] and not analysis.plan:
                whose = f"{name} against {point_words(reference)} {unit}".strip()
                by_place += _by_place(pooled, f"{whose} ({row.error})")
    fitted = f" on the {analysis.account.period}s fitted"
    if from_shrunken(analysis.requests[0].settings, len(analysis.account.cities)):
        fitted = ", from the cities' shrunken effects"
    beyond = "on each side of" if MINIMUM in levels.values() else "above"
    caption = (
        f"The cases attributable to levels {beyond} a reference ({interval_words(entries)}), and "
        f"their share of all cases{fitted}."
    )
    keys, numbers = {"outcome": "Outcome", "above": "Levels"}, ["error_fraction", *_CASES]
    table = by_error("attributable", caption, entries, keys, _of_entry, numbers)
    return [table, *dict.fromkeys(doubts), *by_place]


def _cases(
    run: Run, exposure: str, reference: Point, side: Any, level: float
) -> list[Attributable]:
    """Return the pooled cities' cases, or else each city's own."""
    settings = run.request.settings
    if isinstance(run, PooledRun) and from_shrunken(settings, len(run.fits)):
        pooled = run.pools[settings.names.index(exposure)]
        return [pooled.attributable(reference, side=side, level=level)]
    return [
        result.attributable(reference, exposure=exposure, side=side, level=level)
        for result in run.results.values()
    ]


def _summed(found: list[Attributable]) -> dict[str, float]:
    """Return the sum of cases whose estimates are independent."""
    cases = sum(each.cases for each in found)
    return {
        "cases": cases,
        "cases_lower": cases - math.hypot(*(each.cases - each.cases_lower for each in found)),
        "cases_upper": cases + math.hypot(*(each.cases_upper - each.cases for each in found)),
        "total": sum(each.total for each in found),
    }


def _by_place(by_side: Mapping[str, PooledAttributable], whose: str) -> list[Part]:
    parts: list[Part] = []
    for place, attribute in (("group", "groups"), ("city", "table")):
        tables = {side: getattr(each, attribute) for side, each in by_side.items()}
        if (first := next(iter(tables.values()))) is None:
            continue
        shown = {place.title(): first.index.map(str)} | {
            SIDES[side].capitalize(): [_text(*each) for each in table[_CASES].to_numpy()]
            for side, table in tables.items()
        }
        numbers = pd.concat(tables, names=["side"]).reset_index()
        caption = f"Each {place}'s attributable cases, and their share of its cases: {whose}."
        parts.append(Table(f"attributable-by-{place}", caption, pd.DataFrame(shown), numbers))
    return parts


def _of_entry(entry: Entry, like: Effect) -> str:
    return _text(*(entry.values[name] for name in _CASES))


def _text(cases: float, lower: float, upper: float, total: float) -> str:
    return f"{cases:,.0f} ({lower:,.0f} to {upper:,.0f}); {cases / total:.2%}"
