"""The notes of many fits, each told once, after the name of the fits that it is about."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence

_MOST_NAMED = 12
NOT_FITTED = "Not fitted. "
_MOST_ALIKE = 20

Name = tuple[str, ...]  # a fit's city, outcome, pollutant, lag and so on, each in words


def named_notes(fits: Sequence[tuple[Name, Iterable[str]]]) -> list[str]:
    """Return the notes, each with the fits that it is about. The notes on all of the fits come
    first."""
    names = {name for name, _ in fits}
    about: dict[str, list[Name]] = {}
    for name, notes in fits:
        for note in notes:
            about.setdefault(note, []).append(name)
    everywhere = [note for note, own in about.items() if set(own) == names]
    opening = "All fits: " if len(names) > 1 else ""
    return [
        *(opening + note for note in everywhere),
        *(f"{_which(own, names)}: {note}" for note, own in about.items() if set(own) != names),
    ]


def _which(own: list[Name], names: set[Name]) -> str:
    """Return some fits, by only those parts of their names that set them apart from the rest."""
    chosen, places = set(own), list(range(len(own[0])))

    def cut(name: Name, places: list[int]) -> Name:
        return tuple(name[at] for at in places)

    others = names - chosen
    for at in reversed(range(len(own[0]))):
        fewer = [each for each in places if each != at]
        short = {cut(name, fewer) for name in own}
        if not any(cut(name, fewer) in short for name in others):
            places = fewer
    distinct = list(dict.fromkeys(cut(name, places) for name in own))
    values = [list(dict.fromkeys(part)) for part in zip(*distinct, strict=True)]
    if math.prod(map(len, values)) == len(distinct):  # every combination of them
        return "For " + ", ".join(_some(each, " or ") for each in values)
    return "For " + _some([", ".join(name) for name in distinct], "; ")


def _some(items: list[str], between: str) -> str:
    more = f"{between}{len(items) - _MOST_NAMED:,} more" if len(items) > _MOST_NAMED else ""
    return between.join(items[:_MOST_NAMED]) + more


def once_a_kind(notes: Iterable[str]) -> list[str]:
    """Return named notes, with one example for many that differ only in their names and numbers."""
    kinds: dict[str, list[str]] = {}
    for note in dict.fromkeys(notes):
        kinds.setdefault(re.sub(r"\d[\d.,]*|s\b", "", note.partition(": ")[2] or note), []).append(
            note
        )
    more = " There are {:,} more notes of this kind; --json has them all."
    return [
        note
        for own in kinds.values()
        for note in (own if len(own) <= _MOST_ALIKE else [own[0] + more.format(len(own) - 1)])
    ]


def is_among(note: str, texts: str) -> bool:
    """Return whether what a named note says is in these texts already."""
    return (note.partition(": ")[2] or note).removeprefix(NOT_FITTED) in texts


def warnings_first(notes: Iterable[str], warnings: Iterable[str]) -> list[str]:
    texts = " ".join(dict.fromkeys(warnings))
    return sorted(dict.fromkeys(notes), key=lambda note: not is_among(note, texts))
