"""The analyses that a report adds on request: other trends, and attributable cases."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np

from tsexposure.errors import TsExposureWarning
from tsexposure.pooling.refit import Fit, by_city
from tsexposure.present.effects import Effect
from tsexposure.report import estimates
from tsexposure.report.document import Part, Picture
from tsexposure.report.estimates import Row
from tsexposure.report.figures.side_by_side import draw_estimates, figure_size

_CASES = ["error_fraction", "cases", "cases_lower", "cases_upper", "total"]


def trend_parts(rows: Sequence[Row]) -> list[Part]:
    """The rows have their ``outcome`` and ``change`` in words, and the trend's df ``per_year``."""
    rows = [row for own in estimates.grouped(rows, ["outcome", "change"]) for row in own]
    keys = {"outcome": "Outcome", "change": "Change in exposure", "per_year": "Df a year"}
    caption = (
        f"The percent change ({estimates.interval_words(rows)}) with fewer or more degrees of "
        "freedom (df) in the trend. An estimate that moves much may be confounded by season."
    )
    parts: list[Part] = [estimates.by_error("trend", caption, rows, keys)]
    for own in estimates.grouped(rows, ["outcome"]):
        lines = [
            row | {"heading": row["change"], "line": f"{row['per_year']} df a year"} for row in own
        ]
        caption = f"The change in {own[0]['outcome']}, by the flexibility of the trend."
        parts += estimates_picture("trend", caption, lines, own[0]["outcome"])
    return parts


def attributable_numbers(
    fit: Fit, exposure: str, reference: float, level: float
) -> tuple[Row, list[str]]:
    """Summed over any cities, whose estimates are independent; and the warnings that they gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TsExposureWarning)
        found = [
            result.attributable(reference, exposure=exposure, level=level)
            for result in by_city(fit).values()
        ]
    cases = sum(each.cases for each in found)
    below = np.linalg.norm([each.cases - each.cases_lower for each in found])
    above = np.linalg.norm([each.cases_upper - each.cases for each in found])
    doubts = [str(each.message) for each in caught if issubclass(each.category, TsExposureWarning)]
    numbers = {"cases": cases, "cases_lower": cases - below, "cases_upper": cases + above}
    return numbers | {"total": sum(each.total for each in found)}, doubts[:2]


def attributable_parts(rows: Sequence[Row], doubts: Sequence[str]) -> list[Part]:
    """The rows have their ``outcome`` and the levels that count, ``above``, in words."""

    def cell(row: Row, like: Effect) -> str:
        return (
            f"{row['cases']:,.0f} ({row['cases_lower']:,.0f} to {row['cases_upper']:,.0f}); "
            f"{row['cases'] / row['total']:.2%}"
        )

    caption = (
        f"The cases attributable to levels above a reference ({estimates.interval_words(rows)}), "
        "and their share of all cases on the days fitted."
    )
    keys = {"outcome": "Outcome", "above": "Levels"}
    table = estimates.by_error("attributable", caption, rows, keys, cell, _CASES)
    return [table, *dict.fromkeys(doubts)]


def above_words(exposure: str, reference: float, unit: str | None) -> str:
    return f"{exposure} above {reference:g} {unit or ''}".strip()


def estimates_picture(name: str, caption: str, rows: Sequence[Row], outcome: str) -> list[Picture]:
    """None where no fit gave an estimate."""
    if not any(row["effect"] for row in rows):
        return []
    return [Picture(name, caption, partial(draw_estimates, rows, outcome), figure_size(rows))]
