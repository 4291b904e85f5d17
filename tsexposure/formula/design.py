"""From a formula and a table to a design matrix. patsy parses, and chooses the codings."""

from __future__ import annotations

import copy
import functools
import keyword
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
import patsy.parse_formula
from scipy.sparse import csr_array

from tsexposure.core.arrays import Array
from tsexposure.core.censoring import Censoring
from tsexposure.core.columns import Columns
from tsexposure.errors import DataError, FormulaError, plural
from tsexposure.formula.absent import absent_doubt
from tsexposure.formula.expression import Expression, Factor
from tsexposure.formula.smooths import BY, Smooth
from tsexposure.formula.table import DataTable
from tsexposure.formula.terms import Categories
from tsexposure.io.cells.columns import IF_SUPPRESSED

_MAX_CELLS = 500_000_000
_MOST_STACKED = 2000  # columns
_FROM_R = {
    r"\bas\.(factor|ordered|character)\(": "Write C(x).",
    r"\bas\.(numeric|integer|double)\(": "Write the column alone, even if it is a date.",
    r"\bis\.na\(": "Write x.isna().",
    r"%in%": "Write x.isin([1, 2]).",
    r"\b\w+::": "Leave out the package's name.",
    r"(^|(?<=[+\s]))\.(?=$|[-+\s])": "Name each term.",
}


def quote(name: str) -> str:
    """Return a column's name as a formula must write it."""
    plain = name.isidentifier() and not keyword.iskeyword(name)
    return name if plain else f"Q({name!r})"


def split_formula(formula: str) -> tuple[str, str]:
    """Return the text on each side of the tilde. R's `backticks` become Q("...")."""
    if not isinstance(formula, str):
        raise FormulaError(
            f"A formula is text, such as 'count ~ 1'; found a {type(formula).__name__}. From R, "
            "write it in quotes, or give deparse1(formula)."
        )
    text = re.sub(r"`([^`]+)`", lambda match: f"Q({match[1]!r})", " ".join(formula.splitlines()))
    match = re.match(r"""((?:[^~'"]|'[^']*'|"[^"]*")*|[^~]*)~(.*)""", text)
    return (match[1].strip(), match[2].strip()) if match else ("", text.strip())


@functools.lru_cache(maxsize=128)
def _parse(terms: str) -> tuple[tuple[str, ...], ...]:
    bare = re.sub(r"""'[^']*'|"[^"]*\"""", "", terms)
    for pattern, advice in _FROM_R.items():
        if found := re.search(pattern, bare):
            raise FormulaError(f"{found[0].strip('( ')} is R's way of writing a formula. {advice}")
    try:
        description = patsy.ModelDesc.from_formula(terms)
    except patsy.PatsyError as problem:
        raise FormulaError(f"Cannot read the formula: {problem}") from None
    except Exception as problem:  # the tokeniser's errors vary with Python's version
        raise FormulaError(f"Cannot read the formula {terms!r}: {problem}") from None
    _refuse_self_products(patsy.parse_formula.parse_formula(terms))
    if description.lhs_termlist:
        raise FormulaError(f"A formula has one '~' only; found another in {terms!r}.")
    return tuple(tuple(f.code for f in term.factors) for term in description.rhs_termlist)


def term_factors(terms: str) -> list[tuple[str, ...]]:
    """Return the code of each term's factors; the intercept is left out."""
    return [term for term in _parse(terms) if term]


def formula_reach(formula: str) -> int:
    """Return a number of days beyond which none of a formula's lags goes back."""
    codes = {code for term in _parse(split_formula(formula)[1] or "1") for code in term}
    return max((Expression(code).reach for code in codes), default=0)


def term_names(terms: str) -> list[str]:
    """Return the terms' names as a design calls them; the intercept is left out."""
    return [":".join(term) for term in term_factors(terms)]


def _refuse_self_products(node: Any) -> None:
    """In a formula's own algebra x**2 and x*x are just x, which nobody means."""
    if node.type in ("**", "*", ":") and node.args[0].type == "PYTHON_EXPR":
        left, right = (each.token.extra for each in node.args)
        if node.type == "**" or left == right:
            raise FormulaError(
                f"For a power of {left}, write I({left}**2): outside I() it is just {left}."
            )
    for child in node.args:
        _refuse_self_products(child)


@dataclass(frozen=True)
class Matrix:
    """A design's values on a table. Incomplete rows hold nothing of use."""

    values: Columns
    complete: Array
    missing: dict[str, Array]  # by factor


class Design:
    """The right-hand side of a formula, learnt from one table and applicable to others.

    Its smooths learn from the ``fitted`` rows, or from all. With no such row their columns are
    zero, and ``on_rows`` gives the design once the rows are known.
    """

    def __init__(self, terms: str, table: DataTable, fitted: Array | None = None) -> None:
        try:
            parsed = _parse(terms)
            self.factors = {code: Expression(code, fitted) for term in parsed for code in term}
            # A stacked table is evaluated later, in pieces, and mostly once for each day.
            values = {} if table.stacked else self._evaluate(table)
            shapes = tuple(
                (code, _shape(values[code][0] if values else factor.learn(table)))
                for code, factor in self.factors.items()
            )
        except (FormulaError, DataError) as problem:
            raise with_quoting_hint(problem, terms, table) from None
        for code in (code for term in parsed if len(term) > 1 for code in term):
            if code in self.smooths:
                raise FormulaError(f"In the term {code!r}: {BY}.")
        for code, shape in shapes:
            # Coding a factor takes memory in the square of its levels, so this comes first.
            levels = 0 if isinstance(shape, int) else len(shape[0])
            if not table.stacked and levels > max(
                _MOST_STACKED, min(len(table) / 2, _MAX_CELLS / len(table))
            ):
                raise FormulaError(
                    f"{code} has {levels:,} levels, too many for {len(table):,} rows. For a trend, "
                    "write ns(date, per_year=7); for many groups of days, give strata= (--strata)."
                )
            if table.stacked and not isinstance(shape, int) and len(shape[0]) > _MOST_STACKED:
                raise FormulaError(
                    f"{code} has {len(shape[0]):,} levels, and the limit is {_MOST_STACKED:,}. "
                    "Each series has its own level already; for more, give a column as strata= "
                    "(--strata)."
                )
        try:
            plain = all(isinstance(shape, int) or shape[1] is None for _, shape in shapes)
            info = (_cached_codings if plain else _codings)(parsed, repr(shapes), shapes)
        except patsy.PatsyError as problem:
            raise FormulaError(f"Cannot build the design for {terms!r}: {problem}") from None
        self.names: list[str] = list(info.column_names)
        self.terms = [
            name
            for name, where in info.term_name_slices.items()
            for _ in range(where.start, where.stop)
        ]
        for name, where in info.term_name_slices.items():
            if where.start == where.stop:
                table.notes.append(
                    f"Left out {name}: it has one level only, or other terms cover it."
                )
        # The table's columns that each term reads, and that any does.
        self.sources: dict[str, set[str]] = {
            term.name(): {name for f in term.factors for name in self.factors[f.name()].columns}
            for term in info.terms
        }
        self.columns = set().union(*self.sources.values())
        too_many = _MOST_STACKED if table.stacked else _MAX_CELLS / len(table)
        if len(self.names) > too_many:
            raise FormulaError(
                f"{terms!r} has {len(self.names):,} columns, too many for {len(table):,} rows. "
                "Is a column of text or identifiers being used as a factor?"
            )
        self.products = [
            Product(
                tuple(f.name() for f in subterm.factors), subterm.num_columns, _contrasts(subterm)
            )
            for subterms in info.term_codings.values()
            for subterm in subterms
        ]
        self._table = None if table.stacked else table
        if not table.stacked:
            self.matrix = self._assemble(values, len(table))

    @property
    def has_intercept(self) -> bool:
        return self.names[:1] == ["Intercept"]

    @property
    def smooths(self) -> dict[str, Smooth]:
        """The smooths, by their terms."""
        return {code: each.smooth for code, each in self.factors.items() if each.smooth}

    def on_rows(self, fitted: Array) -> Design:
        """Return the design with its smooths learnt from these rows of its table."""
        assert self._table is not None
        other = copy.copy(self)
        other.factors = self.factors | {code: Expression(code, fitted) for code in self.smooths}
        other.matrix = other._assemble(other._evaluate(self._table), len(self._table))
        return other

    def require_unpenalised(self, model: str) -> None:
        for code in (code for code, each in self.smooths.items() if each.penalised):
            raise FormulaError(
                f"A penalised smooth such as {code} is not offered in {model}. The nearest is the "
                "same with fx=TRUE, or ns(x, df); each is another model."
            )

    def positions(self, terms: Collection[str]) -> Array:
        """Return the positions of these terms' columns."""
        return np.flatnonzero([term in terms for term in self.terms])

    def apply(self, table: DataTable) -> Matrix:
        if table is self._table:
            return self.matrix
        return self._assemble(self._evaluate(table), len(table))

    def _evaluate(self, table: DataTable) -> dict[str, tuple[Factor, Array]]:
        return {code: factor.evaluate(table) for code, factor in self.factors.items()}

    def _assemble(self, values: dict[str, tuple[Factor, Array]], rows: int) -> Matrix:
        # patsy's own builder goes column by column, and took most of a fit's time.
        blocks = [each.columns(values, rows) for each in self.products]
        columns = Columns.join(blocks or [np.empty((rows, 0))])
        missing = {code: gaps for code, (_, gaps) in values.items() if gaps.any()}
        complete = ~np.logical_or.reduce([np.zeros(rows, dtype=bool), *missing.values()])
        columns.dense[~complete] = 0
        return Matrix(columns, complete, missing)


@dataclass(frozen=True)
class Product:
    """So many of a design's columns, which are one product of its factors. With no factor, that is
    the intercept."""

    factors: tuple[str, ...]
    width: int
    contrasts: dict[str, Array]  # of the factors that are categories

    def columns(self, values: Mapping[str, tuple[Factor, Array]], rows: int) -> Array | csr_array:
        parts = []
        for code in self.factors:
            value = values[code][0]
            if isinstance(value, Categories):
                value = self.contrasts[code].take(value.codes, axis=0)
            parts.append(value)
        return functools.reduce(_interact, parts) if parts else np.ones((rows, 1))


def _contrasts(subterm: Any) -> dict[str, Array]:
    return {factor.name(): each.matrix for factor, each in subterm.contrast_matrices.items()}


def _interact(*factors: Array | csr_array) -> Array:
    """Return all products of two factors' columns, the first varying fastest, as patsy names
    them."""
    left, right = (each.toarray() if isinstance(each, csr_array) else each for each in factors)
    with np.errstate(invalid="ignore"):
        return (right[:, :, None] * left[:, None, :]).reshape(len(left), -1)


def _shape(value: Factor) -> Any:
    return (value.levels, value.contrast) if isinstance(value, Categories) else value.shape[1]


def _codings(parsed: tuple[tuple[str, ...], ...], key: str, shapes: Any) -> patsy.DesignInfo:
    """Return patsy's column names and contrasts, which depend only on each factor's shape.

    ``key`` keeps the cache from confusing levels that compare equal, as 1 and True do.
    """
    samples = {
        code: np.zeros((1, shape))
        if isinstance(shape, int)
        else patsy.builtins.C(pd.Series(shape[0][:1]), shape[1], levels=shape[0])
        for code, shape in shapes
    }
    terms = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in parsed]
    environment = patsy.EvalEnvironment([])
    return patsy.design_matrix_builders([terms], lambda: iter([samples]), environment)[0]


_cached_codings = functools.lru_cache(maxsize=128)(_codings)


def evaluate_column(code: str, table: DataTable, role: str = "covariate") -> tuple[Array, set[str]]:
    """Return one number a row, from a column's name or an expression; and the columns that it
    reads."""
    if code in table.columns:
        return table.numbers(code, role), {code}
    try:
        if len(_parse(f"0 + {code}")) != 1:
            raise FormulaError(f"{code!r} must be one column. For a sum, write I({code}).")
        expression = Expression(code)
        for name in expression.names(table):
            table.numbers(name, role)
        values, missing = expression.evaluate(table)
    except (FormulaError, DataError) as problem:
        raise with_quoting_hint(problem, code, table) from None
    if isinstance(values, Categories) or values.shape[1] != 1:
        raise FormulaError(f"{code!r} must give one number a row.")
    return np.where(missing, np.nan, values[:, 0]), set(expression.columns)


@dataclass(frozen=True)
class Outcome:
    """Counts lie from ``low`` to ``high``, which are equal unless they are suppressed."""

    low: Array
    high: Array
    columns: set[str]

    @property
    def middle(self) -> Array:
        return self.low if self.low is self.high else (self.low + self.high) / 2

    def censoring(self, rows: Array) -> Censoring | None:
        return None if self.low is self.high else Censoring.of(self.low[rows], self.high[rows])


def read_outcome(
    response: str, table: DataTable, terms: str = "", exposures: Iterable[str] = ()
) -> Outcome:
    """Return the counts, and refuse or note what is wrong with them, beside a model's ``terms`` and
    ``exposures``."""
    found = outcome_of(response, table)
    _check_counts(found, response, table, terms, exposures)
    return found


def outcome_of(response: str, table: DataTable) -> Outcome:
    name = next((each for each in table.columns if response in (each, quote(str(each)))), None)
    if name is None:
        counts, sources = evaluate_column(response, table, role="count")
        return Outcome(counts, counts, sources)
    return Outcome(*table.bounds(name), {name})


def read_counts(response: str, table: DataTable) -> tuple[Array, set[str]]:
    """Return the counts and their columns, for the uses that need exact ones."""
    found = read_outcome(response, table)
    if (ranged := found.high > found.low).any():
        raise DataError(
            f"This needs exact counts, but in {response!r}, {table.place(int(ranged.argmax()))} "
            "is suppressed."
        )
    return found.low, found.columns


def _check_counts(
    found: Outcome, response: str, table: DataTable, terms: str, exposures: Iterable[str]
) -> None:
    counts = found.low
    negative = counts < 0
    if negative.any():
        raise DataError(
            f"Counts cannot be negative, but in {response!r}, "
            f"{table.place(int(negative.argmax()))} "
            f"has {counts[negative][0]:g}. {IF_SUPPRESSED}"
        )
    fractional = np.floor(counts) < counts
    if fractional.any():
        table.notes.append(
            f"{response} has {plural(int(fractional.sum()), 'fractional count')}, the first at "
            f"{table.place(int(fractional.argmax()))}. Quasi-likelihood allows that; check that "
            "they are not rates."
        )
    named = {*re.findall(r"\w+", terms), *exposures}
    needed = [name for name in table.columns if name in named and name not in found.columns]
    if found.columns and (doubt := absent_doubt(counts, found.high, response, table, needed)):
        table.doubt(min(found.columns), doubt)


def _trend(functions: str, column: str) -> re.Pattern[str]:
    """Return the pattern of a trend term. Its groups are the function, the column, and the other
    arguments."""
    name = rf"""(?:{re.escape(column)}|Q\(\s*['"]{re.escape(column)}['"]\s*\))"""
    return re.compile(rf"\b({functions})\(\s*({name})\s*(,(?:[^()]|\([^()]*\))*)?\)")


def has_trend(formula: str, date: str, clocks: Collection[str] = ()) -> bool:
    """Return whether it has a trend in the date, or a smooth of one of these columns that count
    the days."""
    patterns = [_trend("ns|season_trend|s", date), *(_trend("s", each) for each in clocks)]
    return any(each.search(split_formula(formula)[1]) for each in patterns)


def replace_trend(formula: str, date: str, per_year: float, clocks: Collection[str] = ()) -> str:
    """Return the formula with each trend at so many degrees of freedom a year, or a season. A
    penalised trend becomes a natural spline, since it would choose its own."""
    if not has_trend(formula, date, clocks):
        raise FormulaError(f"The formula has no trend, ns({quote(date)}, ...), to vary.")

    def replaced(match: re.Match[str]) -> str:
        if match[1] != "season_trend":
            return f"ns({quote(date) if match[1] == 's' else match[2]}, per_year={per_year:g})"
        others = re.sub(r"^,\s*\d+|,\s*df\s*=\s*\d+", "", match[3] or "")
        return f"season_trend({match[2]}, {per_year:g}{others})"

    response, terms = split_formula(formula)
    for pattern in (_trend("ns|season_trend|s", date), *(_trend("s", each) for each in clocks)):
        terms = pattern.sub(replaced, terms)
    return f"{response} ~ {terms}"


def with_quoting_hint(problem: Exception, text: str, table: DataTable) -> Exception:
    """Return the same error, showing how to quote a column whose name may have caused it."""
    bare = re.sub(r"""'[^']*'|"[^"]*\"""", "", text)
    for name in sorted(map(str, table.columns), key=len, reverse=True):
        if name and quote(name) != name and re.search(rf"(?<!\w){re.escape(name)}(?!\w)", bare):
            return FormulaError(f'{problem} To use the column {name!r}, write Q("{name}").')
    return problem
