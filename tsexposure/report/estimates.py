"""Estimates as a journal prints them: percent changes, with a column for each error.

A row is a dict. It has its ``error`` in words, ``error_fraction``, ``ratio``, ``lower``, ``upper``,
``note``, and an ``effect`` unless its fit failed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.present.effects import Effect
from tsexposure.present.tables import Table, percent_text, ratios_text
from tsexposure.series.error.labels import UNCORRECTED

Row = dict[str, Any]
Cell = Callable[[Row, Effect], str]  # from a row, and the effect that sets the decimal places
NUMBERS = ["error_fraction", "beta", "se", "per", "ratio", "lower", "upper", "nobs"]
WARNED, FAILED = "†", "no fit"


def change_words(effect: Effect, unit: str | None) -> str:
    """What an effect is for, without its lags and its group."""
    if effect.change:
        return f"{effect.change} {unit}" if unit else effect.change
    if unit:
        return f"per {effect.per:.4g} {unit} of {effect.exposure}"
    return replace(effect, per=float(f"{effect.per:.4g}"), lags="", group="").increment


def grouped(rows: Iterable[Row], keys: Iterable[str]) -> list[list[Row]]:
    """In the order in which the groups first appear."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    keys = list(keys)
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return list(groups.values())


def finest(rows: Iterable[Row]) -> Effect:
    """The effect that needs most decimal places."""
    effects = [row["effect"] for row in rows if row["effect"]]
    blank = Effect.wald(0, 1, per=1, exposure="")
    return max(effects, key=lambda effect: effect.decimals, default=blank)


def interval_words(rows: Iterable[Row]) -> str:
    return f"{100 * finest(rows).level:g}% CI"


def as_percent(row: Row, like: Effect) -> str:
    return "{} ({} to {})".format(*(percent_text(row[name], like) for name in _LIMITS))


def as_ratio(row: Row, like: Effect) -> str:
    return "{} ({} to {})".format(*ratios_text([row[name] for name in _LIMITS], like))


_LIMITS = ("ratio", "lower", "upper")


def marked(cell: Cell, row: Row, like: Effect) -> str:
    if not row["effect"]:
        return FAILED
    return cell(row, like) + (WARNED if row["note"] else "")


def footnote(rows: Sequence[Row]) -> str:
    parts = []
    if any(row["effect"] and row["note"] for row in rows):
        parts.append(f"{WARNED} This fit has a warning, which is among the notes.")
    if not all(row["effect"] for row in rows):
        parts.append(f'Where there is "{FAILED}", the notes give the reason.')
    return " ".join(parts)


def error_headings(rows: Sequence[Row]) -> dict[str, str]:
    """For each error, from the smallest. Each names its fraction, also if that was not given."""
    found = {}
    for own in grouped(rows, ["error"]):
        label = own[0]["error"]
        fractions = [row["error_fraction"] for row in own if not np.isnan(row["error_fraction"])]
        heading = label[0].upper() + label[1:]
        if fractions and not label.startswith((UNCORRECTED, "error fraction")):
            heading += f", a fraction of {span(fractions, '{:.3g}'.format)}"
        found[label] = (max(fractions, default=np.inf), heading)
    return {label: found[label][1] for label in sorted(found, key=lambda each: found[each][0])}


def span(values: Sequence[float], text: Callable[[float], str]) -> str:
    """From the least to the greatest, or one value if they print alike."""
    return " to ".join(dict.fromkeys(text(end(values)) for end in (min, max)))


def by_error(
    name: str,
    caption: str,
    rows: Sequence[Row],
    keys: Mapping[str, str],
    cell: Cell = as_percent,
    numbers: Sequence[str] = NUMBERS,
) -> Table:
    """One line for each combination of the ``keys``, which come with their headings."""
    like, headings, lines = finest(rows), error_headings(rows), []
    for own in grouped(rows, keys):
        cells = {row["error"]: marked(cell, row, like) for row in own}
        names = [str(own[0][key]) for key in keys]
        lines.append([*names, *(cells.get(label, FAILED) for label in headings)])
    shown = pd.DataFrame(lines, columns=[*keys.values(), *headings.values()])
    tidy = pd.DataFrame(rows).reindex(columns=list(dict.fromkeys([*keys, "error", *numbers])))
    return Table(name, caption, without_repeats(shown, len(keys) - 1), tidy, footnote(rows))


def without_repeats(shown: pd.DataFrame, columns: int) -> pd.DataFrame:
    """With each of the first columns blank where it and those before it repeat the line above."""
    names = shown.iloc[:, :columns]
    repeats = (names == names.shift()).cumprod(axis=1).astype(bool)
    return pd.concat([names.mask(repeats, ""), shown.iloc[:, columns:]], axis=1)
