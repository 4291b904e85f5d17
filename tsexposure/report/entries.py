"""Estimates as a journal prints them: percent changes, with a column for each error."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from tsexposure.present.effects import Effect
from tsexposure.present.tables import Table, joined, percent_text, ratios_text, span
from tsexposure.report.labels import Labels
from tsexposure.series.effects.rows import EffectRow
from tsexposure.series.error.labels import UNCORRECTED

Item = TypeVar("Item")
NUMBERS = ["error_fraction", "beta", "se", "per", "ratio", "lower", "upper", "nobs"]
WARNED, FAILED = "†", "no fit"
_LIMITS = ("ratio", "lower", "upper")


class Style(NamedTuple):
    """How one report prints its estimates. All have the decimal places that ``like`` needs."""

    units: Mapping[str, str]
    labels: Labels
    like: Effect


@dataclass(frozen=True)
class Entry:
    """One estimate in a table or a figure. ``values`` has the row's columns, or others in their
    place, as for one lag of its effect."""

    row: EffectRow
    outcome: str  # with any subgroup
    increment: str  # in the pollutant's unit
    values: Mapping[str, Any]
    style: Style

    @classmethod
    def of(cls, row: EffectRow, style: Style) -> Entry:
        labels, effect = style.labels, row.effect
        outcome = labels(row.outcome) + f" ({labels(row.subgroup)})" * (row.subgroup != "")
        increment = increment_words(effect, style.units.get(row.exposure))
        increment = labels.within(increment, certain=True)
        change = f"{increment} ({joined(effect.lags, labels.within(effect.group))})"
        words = {"outcome": outcome, "increment": increment, "change": change}
        fraction = row.error_fraction if row.count else row.model_fraction  # as its table has it
        values = row.columns | words | {"error_fraction": fraction}
        return cls(row, outcome, increment, values, style)

    def text(self, key: str) -> str:
        """Return one of its values, as the report calls it."""
        named = key in ("count", "exposure", "subgroup", "group", "adjusted_for")
        return self.style.labels(self.values[key]) if named else str(self.values[key])

    @property
    def change(self) -> str:
        """The increment, with its lags and any group."""
        return self.values["change"]

    @property
    def fraction(self) -> float:
        return self.values["error_fraction"]

    def having(self, **values: Any) -> Entry:
        return replace(self, values={**self.values, **values})


Text = Callable[[Entry, Effect], str]  # of an entry, with the decimal places that an effect needs


def increment_words(effect: Effect, unit: str | None) -> str:
    """Return what an effect is for, without its lags and its group."""
    if effect.change:
        return f"{effect.change} {unit}" if unit else effect.change
    if unit and not (effect.binary and effect.per == 1):
        return f"per {effect.per:.4g} {unit} of {effect.exposure}"
    return replace(effect, per=float(f"{effect.per:.4g}"), lags="", group="").increment


def grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    """Return the items that share each key, in the order in which the keys first appear."""
    groups: dict[Hashable, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def alike(entries: Iterable[Entry], *names: str) -> list[list[Entry]]:
    """Return the entries that share their values under these names."""
    return grouped(entries, lambda entry: tuple(entry.values[name] for name in names))


def together(entries: Iterable[Entry], *names: str) -> list[Entry]:
    """Return those groups one after another."""
    return [entry for own in alike(entries, *names) for entry in own]


def finest_of(entries: Sequence[Entry]) -> Effect:
    return entries[0].style.like


def interval_words(entries: Sequence[Entry]) -> str:
    return f"{100 * entries[0].row.effect.level:g}% CI"


def as_percent(entry: Entry, like: Effect) -> str:
    return "{} ({} to {})".format(*(percent_text(entry.values[name], like) for name in _LIMITS))


def as_ratio(entry: Entry, like: Effect) -> str:
    return "{} ({} to {})".format(*ratios_text([entry.values[name] for name in _LIMITS], like))


def marked(text: Text, entry: Entry, like: Effect) -> str:
    if not entry.row.fitted:
        return FAILED
    return text(entry, like) + (WARNED if entry.row.note else "")


def footnote(entries: Sequence[Entry]) -> str:
    parts = []
    if any(entry.row.fitted and entry.row.note for entry in entries):
        parts.append(f"{WARNED} This fit has a warning, which the opening or the notes give.")
    if not all(entry.row.fitted for entry in entries):
        parts.append(f'Where there is "{FAILED}", the notes give the reason.')
    return " ".join(parts)


def error_headings(entries: Sequence[Entry]) -> dict[str, str]:
    """Return a heading for each error, from the smallest. Each names its fraction."""
    found = {}
    for own in alike(entries, "error"):
        label = own[0].row.error
        fractions = [entry.fraction for entry in own if not np.isnan(entry.fraction)]
        heading = label[0].upper() + label[1:]
        if fractions and not label.startswith((UNCORRECTED, "error fraction")):
            heading += f", a fraction of {span(fractions, '{:.3g}'.format)}"
        found[label] = (max(fractions, default=np.inf), heading)
    return {label: found[label][1] for label in sorted(found, key=lambda each: found[each][0])}


def by_error(
    name: str,
    caption: str,
    entries: Sequence[Entry],
    keys: Mapping[str, str],
    text: Text = as_percent,
    numbers: Sequence[str] = NUMBERS,
) -> Table:
    """Return a table with a line for each combination of the ``keys``, which have headings."""
    like, headings, lines = finest_of(entries), error_headings(entries), []
    for own in alike(entries, *keys):
        cells = {entry.row.error: marked(text, entry, like) for entry in own}
        names = [own[0].text(key) for key in keys]
        lines.append([*names, *(cells.get(label, FAILED) for label in headings)])
    shown = pd.DataFrame(lines, columns=[*keys.values(), *headings.values()])
    tidy = numbers_of(entries, [*keys, "error", *numbers])
    return Table(name, caption, without_repeats(shown, len(keys) - 1), tidy, footnote(entries))


def numbers_of(entries: Sequence[Entry], columns: Iterable[str]) -> pd.DataFrame:
    return pd.DataFrame([entry.values for entry in entries], columns=[*dict.fromkeys(columns)])


def without_repeats(shown: pd.DataFrame, columns: int) -> pd.DataFrame:
    """Return the table with each first column blank where it and those before it repeat."""
    names = shown.iloc[:, :columns]
    repeats = (names == names.shift()).cumprod(axis=1).astype(bool)
    return pd.concat([names.mask(repeats, ""), shown.iloc[:, columns:]], axis=1)
