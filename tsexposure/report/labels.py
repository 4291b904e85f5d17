"""What a report calls the columns and the groups."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from tsexposure.errors import OptionError, listing, suggestion

# A column with such a name gets its label only where a report names it for certain.
_OUR_WORDS = {
    "a", "case", "cases", "change", "count", "counts", "date", "day", "days", "effect", "error",
    "exposure", "group", "lag", "level", "mean", "no", "reading", "readings", "risk", "series",
    "site", "value",
}  # fmt: skip


class Labels:
    """The ``given`` labels, of some of these ``columns`` and of the ``groups`` in any of them."""

    def __init__(
        self,
        given: Any = None,
        columns: Iterable[str] = (),
        groups: Mapping[str, Collection[Any]] | None = None,
        outcomes: Iterable[str] = (),
    ) -> None:
        if not isinstance(given, Mapping | None):
            raise OptionError("labels must be a dict, as in {'resp': 'respiratory admissions'}.")
        groups, outcomes = groups or {}, list(outcomes)
        named = [*map(str, columns), *outcomes]
        known = [*named, *(str(each) for own in groups.values() for each in own)]
        self._labels: dict[str, str] = {}
        for name, label in (given or {}).items():
            found = [each for each in known if each == str(name)]
            found = found or [each for each in known if each.casefold() == str(name).casefold()]
            if not found:
                raise OptionError(
                    f"labels= (--label) names {name!r}, which is no column or group of this "
                    f"analysis.{suggestion(name, known)} They are: "
                    f"{listing(dict.fromkeys(known), 20)}."
                )
            self._labels[found[0]] = " ".join(str(label).split()) or found[0]
        for kind in (outcomes, *groups.values()):
            if len({self(each) for each in kind}) < len({str(each) for each in kind}):
                raise OptionError(f"Two of {listing(kind)} have the same label.")
        self._phrases = {name: self(name) for name in named if name in self._labels}
        # A group's name may be a digit or a letter, so it is known only by the words around it.
        for column, own in groups.items():
            for group in (each for each in own if str(each) in self._labels):
                self._phrases[f"{column} is {group}"] = f"{self(column)} is {self(group)}"
                for outcome in outcomes:
                    self._phrases[f"{outcome}, {group}"] = f"{self(outcome)}, {self(group)}"

    def __call__(self, name: Any) -> str:
        """Return the label of one column or group."""
        return self._labels.get(str(name), str(name))

    def within(self, text: str, *, certain: bool = False) -> str:
        """Return a text with labels for its names. It is ``certain`` if it has none of our own
        words that could be taken for one."""
        phrases = {n: own for n, own in self._phrases.items() if certain or n not in _OUR_WORDS}
        if not phrases:
            return text
        # A label stays as it is, although it may hold a name.
        phrases = {each: each for each in self._labels.values()} | phrases
        names = "|".join(map(re.escape, sorted(phrases, key=len, reverse=True)))
        return re.sub(rf"(?<![\w.-])(?:{names})(?![\w=-]|\.\d)", lambda m: phrases[m[0]], text)


NONE = Labels()
