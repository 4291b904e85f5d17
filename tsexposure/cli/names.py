"""Column names at the command line, which match whatever their letter case."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from tsexposure.errors import DataError, OptionError
from tsexposure.formula.design import quote, split_formula
from tsexposure.io.cells.columns import MISSING_NUMBER, MISSING_TEXT, find_column
from tsexposure.io.marks import ABSENT, mark_suppressed

_TOKEN = re.compile(
    r"""Q\(\s*(?P<mark>['"])(?P<quoted>.*?)(?P=mark)\s*\)|`(?P<ticked>[^`]+)`|'[^']*'|"[^"]*\""""
    r"|(?<![\w.])(?P<bare>[^\W\d]\w*)\b(?!\s*(?:\(|=(?!=)))"
)


def has(columns: Iterable[str], name: str) -> bool:
    return name.casefold() in map(str.casefold, columns)


def column(columns: Sequence[str], name: str) -> str:
    return find_column(columns, name, any_case=True)


def terms(columns: Sequence[str], text: str) -> str:
    """Return a formula's text, with each column spelt as the table has it."""
    known = {str(name).casefold() for name in columns}
    if text.strip().casefold() in known:
        return quote(column(columns, text.strip()))

    def respell(match: re.Match[str]) -> str:
        name = match["quoted"] or match["ticked"] or match["bare"]
        if not name or name in columns or name == "np" or name.casefold() not in known:
            return match[0]
        return quote(column(columns, name))

    left, tilde, right = text.partition("~")
    if tilde and left.strip().casefold() in known:
        return f"{terms(columns, left)} ~ {_TOKEN.sub(respell, right).strip()}"
    return _TOKEN.sub(respell, text)


def column_or_term(columns: Sequence[str], text: str) -> str:
    return column(columns, text) if has(columns, text) else terms(columns, text)


def with_marks(counts: Iterable[str], given: list[str] | None) -> list[str]:
    """Return the columns in which the reader must not take a mark of --suppressed for missing."""
    marks = (text.partition("=")[0] for text in given or ())
    return (
        list(counts)
        if any(re.fullmatch(r"-9+", m) or m.lower() in MISSING_NUMBER - MISSING_TEXT for m in marks)
        else []
    )


def suppressed(
    data: pd.DataFrame, counts: Iterable[str], given: list[str] | None, **for_absent: Any
) -> pd.DataFrame:
    """Return the table after --suppressed. A mark need be in only one of the columns of counts."""
    columns = [column(list(data.columns), name) for name in counts if has(data.columns, name)]
    for text in sorted(given or (), key=lambda text: text.startswith(f"{ABSENT}=")):
        mark, equals, meaning = text.partition("=")
        if not (equals and columns):
            raise OptionError('--suppressed takes MARK=RANGE, such as "*=1-4", and needs --count.')
        if mark == ABSENT and len(columns) > 1:
            raise OptionError("An absent row is told of one column of counts; give one --count.")
        problems = []
        marks, more = (
            {"" if mark == "blank" else mark: meaning},
            for_absent if mark == ABSENT else {},
        )
        for name in columns:
            try:
                data = mark_suppressed(data, name, marks, **more)
            except DataError as problem:
                problems.append(problem)
        if len(problems) == len(columns):
            raise problems[0]
    return data


def formula(columns: Sequence[str], count: str | None, given: str | None, adjust: list[str]) -> str:
    """Return the formula from --count, --formula and --adjust."""
    left, right = quote(column(columns, count)) if count else "", []
    if given:
        own, own_terms = split_formula(terms(columns, given))
        if own and left and own != left:
            raise OptionError(f"--count names {left}, but --formula has {own} on its left.")
        left, right = own or left, [own_terms]
    return f"{left} ~ {' + '.join(right + [terms(columns, each) for each in adjust]) or 1}"
