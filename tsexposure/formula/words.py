"""A formula's terms in words, for a paper's methods."""

from __future__ import annotations

import ast
import calendar
import inspect
from collections.abc import Callable
from typing import Any

from tsexposure.errors import as_list, plural
from tsexposure.formula.design import split_formula, term_factors
from tsexposure.formula.functions import TERMS
from tsexposure.formula.smooth_bases import WORDS
from tsexposure.formula.smooths import TRUTH

_COMPARISONS = {
    ast.Gt: "above", ast.GtE: "at least", ast.Lt: "below", ast.LtE: "at most",
    ast.Eq: "equal to", ast.NotEq: "other than",
}  # fmt: skip
_OPERATIONS = {ast.Add: "plus", ast.Sub: "minus", ast.Mult: "times", ast.Div: "divided by"}
_OF_A_DATE = {
    "year": "the year", "month": "the month", "quarter": "the quarter",
    "day": "the day of the month",
    **dict.fromkeys(["dayofyear", "day_of_year"], "the day of the year"),
    **dict.fromkeys(["dayofweek", "day_of_week", "weekday"], "the day of the week"),
}  # fmt: skip
_SPLINES = {
    "bs": "a B-spline", "cr": "a cubic regression spline", "cc": "a cyclic cubic spline",
}  # fmt: skip
_NUMPY = {"log": "the logarithm", "sqrt": "the square root", "abs": "the absolute value"}


class _NoWords(Exception):
    """A term that is clearer as it was written."""


def in_a_sentence(items: list[str], last: str = "and") -> str:
    """Return the items as in "a, b and c", with semicolons where an item has a comma or an "and" of
    its own."""
    if len(items) < 2:
        return "".join(items)
    if any(", " in each or " and " in each for each in items):
        return f"{'; '.join(items[:-1])}; {last} {items[-1]}"
    return f"{', '.join(items[:-1])} {last} {items[-1]}"


def terms_in_words(terms: str, date: str | None = None) -> list[str]:
    """Return one phrase for each term on a formula's right side."""
    phrases = []
    for factors in term_factors(split_formula(terms)[1] or "1"):
        words = [code_in_words(code, date) for code in factors]
        phrases.append(
            words[0] if len(words) == 1 else f"the interaction of {' with '.join(words)}"
        )
    return phrases


def code_in_words(code: str, date: str | None = None) -> str:
    """Return the words of one factor, a formula's left side, or an offset. It may be a column's own
    name."""
    try:
        return _Words(date)(ast.parse(split_formula(code)[1], mode="eval").body)
    except (_NoWords, SyntaxError, ValueError, TypeError):
        return code


def _freedom(df: float) -> str:
    return f"{df:g} degree{'' if df == 1 else 's'} of freedom"


def _knots(knots: Any) -> str:
    listed = as_list(knots)
    return f"{'knots' if len(listed) > 1 else 'a knot'} at {in_a_sentence(list(map(str, listed)))}"


class _Words:
    """Walks a factor's syntax tree."""

    def __init__(self, date: str | None) -> None:
        self._date = date

    def __call__(self, node: ast.expr) -> str:
        match node:
            case (
                ast.Name(id=name) | ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(str(name))])
            ):
                return "time" if name == self._date else name
            case ast.Constant() | ast.UnaryOp(op=ast.USub(), operand=ast.Constant()):
                return str(ast.literal_eval(node))
            case ast.Attribute(value=ast.Attribute(attr="dt"), attr=part) if part in _OF_A_DATE:
                return _OF_A_DATE[part]
            case ast.BinOp(op=ast.Pow(), right=ast.Constant(2 | 3 as power)):
                return f"the {'square' if power == 2 else 'cube'} of {self._simple(node.left)}"
            case ast.BinOp(op=op) if type(op) in _OPERATIONS:
                left, right = self._simple(node.left), self._simple(node.right)
                return f"{left} {_OPERATIONS[type(op)]} {right}"
            case ast.Compare(ops=[test], comparators=[other]) if type(test) in _COMPARISONS:
                return f"whether {self(node.left)} was {_COMPARISONS[type(test)]} {self(other)}"
            case ast.Call(func=ast.Attribute(ast.Name("np"), name), args=[x]) if name in _NUMPY:
                return f"{_NUMPY[name]} of {self._simple(x)}"
            case ast.Call(func=ast.Name(id=name), args=[first, *rest]) if name in TERMS:
                return self._term(name, self(first), rest, node.keywords)
        raise _NoWords

    def _simple(self, node: ast.expr) -> str:
        """Return the code in words. Words have no brackets, so arithmetic within arithmetic stays
        as code."""
        if isinstance(node, ast.BinOp):
            raise _NoWords
        return self(node)

    def _term(self, name: str, x: str, rest: list[ast.expr], keywords: list[ast.keyword]) -> str:
        if name in ("I", "center", "standardize", "scale"):
            return x
        if name == "C":
            return f"{x} as a factor"
        options = {
            str(each.arg): TRUTH[word]
            if (word := getattr(each.value, "id", "")) in TRUTH
            else ast.literal_eval(each.value)
            for each in keywords
        }
        given = [ast.literal_eval(each) for each in rest]
        if name in _SPLINES:
            df = options.get("df") or (given[0] if given else None)
            size = f"{_freedom(df)}" if df else _knots(options.get("knots", ()))
            return f"{_SPLINES[name]} of {x} with {size}"
        if name not in _PHRASES:
            raise _NoWords
        bound = inspect.signature(TERMS[name]).bind(None, x, *given, **options)
        bound.apply_defaults()
        return _PHRASES[name](*list(bound.arguments.values())[1:])


def _ns(x: str, df: Any, per_year: Any, knots: Any, boundary_knots: Any) -> str:
    size = f"{_freedom(per_year)} a year" if per_year else _freedom(df) if df else _knots(knots)
    ends = f", and boundary {_knots(boundary_knots)}" if boundary_knots else ""
    return f"a natural spline of {x} with {size}{ends}"


def _smooth(x: str, k: int, bs: str, fx: bool, sp: Any) -> str:
    words = f"{WORDS[bs]} of {x} with a basis of {k if k > 0 else 10} functions"
    if fx or sp == 0:
        return f"an unpenalised {words}"
    return f"a penalised {words}" + f" and a smoothing parameter of {sp}" * ((sp or 0) > 0)


def _holiday(date: str, country: str, subdiv: Any, categories: Any) -> str:
    kinds = in_a_sentence(as_list(categories or "public"))
    return f"{kinds} holidays ({'-'.join(filter(None, [country.upper(), subdiv]))})"


def _season_trend(date: str, df: int, months: Any, shared: bool) -> str:
    when = " to ".join(calendar.month_name[month] for month in months or ())
    whose = "the same in all years" if shared else "for each year"
    return (
        f"a level for each year's season{f' ({when})' if when else ''}, and a natural spline of "
        f"the day within it with {_freedom(df)}, {whose}"
    )


def _harmonic(date: str, pairs: int, period: float) -> str:
    length = "one year" if period == 365.25 else f"{period:g} days"
    return f"{plural(pairs, 'pair')} of sine and cosine terms with a period of {length}"


def _crossbasis(
    x: str, lag: Any, df: Any, lag_df: Any, knots: Any, lag_knots: Any, degree: Any, breaks: Any
) -> str:
    first, last = lag if isinstance(lag, tuple | list) else (0, lag)
    if degree is not None:
        by_lag = f"a polynomial of degree {degree}"
    elif breaks is not None:
        by_lag = f"steps that start at {in_a_sentence(list(map(str, as_list(breaks))))}"
    else:
        by_lag = f"a natural spline with {_freedom(lag_df) if lag_df else _knots(lag_knots)}"
    return (
        f"a cross-basis of {x} over lags {first}-{last} (a natural spline with "
        f"{_freedom(df) if df else _knots(knots)} in the value, by {by_lag} in the lag)"
    )


def _quantiles(x: str, groups: Any) -> str:
    if isinstance(groups, list):
        percentiles = in_a_sentence([f"{100 * share:g}" for share in groups])
        return f"{x} in categories cut at percentiles {percentiles}"
    return f"{x} in {groups} categories by quantile"


# Each takes its term's arguments, in their order, with the first in words.
_PHRASES: dict[str, Callable[..., str]] = {
    "ns": _ns,
    "s": _smooth,
    "weekday": lambda date: "the day of the week",
    "holiday": _holiday,
    "workday": lambda *given: f"working days, by the weekend and {_holiday(*given)}",
    "season_trend": _season_trend,
    "harmonic": _harmonic,
    "lag": lambda x, k: f"{x} {plural(abs(k), 'day')} {'earlier' if k >= 0 else 'later'}",
    "lag_mean": lambda x, first, last: f"the mean of {x} over lags {first}-{last}",
    "crossbasis": _crossbasis,
    "quantiles": _quantiles,
}
