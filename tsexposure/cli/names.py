"""Column names at the command line, which match whatever their letter case."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import pandas as pd

from tsexposure.errors import DataError, OptionError
from tsexposure.formula.design import quote, split_formula
from tsexposure.io.cells.columns import find_column
from tsexposure.io.cells.suppressed import mark_suppressed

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


def suppressed(data: pd.DataFrame, counts: Iterable[str], given: list[str] | None) -> pd.DataFrame:
    """Return the table after --suppressed. A mark need be in only one of the columns of counts."""
    columns = [column(list(data.columns), name) for name in counts if has(data.columns, name)]
    for text in given or ():
        mark, equals, meaning = text.partition("=")
        if not (equals and columns):
            raise OptionError('--suppressed takes MARK=RANGE, such as "*=1-4", and needs --count.')
        problems = []
        for name in columns:
            try:
                data = mark_suppressed(data, name, {"" if mark == "blank" else mark: meaning})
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
