"""Evaluating one factor of a formula, such as ``ns(lag(temp, 1), 4)``.

patsy would hand the text to ``eval``. Walking its syntax tree instead keeps the caller's
variables out, lets a column share a function's name (``C``, ``weekday``), and carries missing
values through comparisons, where ``temp > 25`` would turn them into False.
"""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from tsexposure.core.arrays import Array
from tsexposure.errors import DataError, FormulaError, OptionError, suggestion
from tsexposure.formula.functions import CONTRASTS, TERMS
from tsexposure.formula.smooths import (
    RANDOM_EFFECT,
    SURFACE,
    TRUTH,
    ZERO_INFLATION,
    Smooth,
    check_call,
)
from tsexposure.formula.table import DataTable
from tsexposure.formula.terms import (
    Categories,
    Context,
    OwnLags,
    SparseBasis,
    Width,
    as_numbers,
    categorical,
)

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul,
    ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod,
    ast.Pow: np.float_power, ast.BitAnd: operator.and_, ast.BitOr: operator.or_,
    ast.USub: operator.neg, ast.UAdd: operator.pos, ast.Invert: operator.invert,
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le,
    ast.Gt: operator.gt, ast.GtE: operator.ge,
}  # fmt: skip
_LAGS = {"lag", "lag_mean", "crossbasis"}
_BY_ROW = {"shift", "rolling", "diff", "roll", "ewm", "convolve", "pct_change"}
_FILLERS = {"fillna", "isna", "notna", "isnull", "notnull", "isnan", "isfinite", "nan_to_num"}
_METHODS = _FILLERS | {
    "dt", "str", "isin", "between", "clip", "abs", "round", "astype", "mean", "median", "std",
    "min", "max", "quantile", "year", "month", "day", "quarter", "dayofweek", "day_of_week",
    "weekday", "dayofyear", "day_of_year", "days", "lower", "upper", "startswith", "contains",
}  # fmt: skip
_NUMPY = _FILLERS | {
    "where", "clip", "round", "digitize", "isin", "column_stack", "array", "linspace", "arange",
    "mean", "median", "std", "min", "max", "quantile", "percentile", "nanmean", "nanmedian",
    "nanstd", "nanmin", "nanmax", "nanquantile", "nanpercentile", "pi", "e", "inf", "nan",
}  # fmt: skip
_FROM_R = {
    "factor": "Write C(x).",
    "offset": (
        "Give a daily model offset= (--offset) instead, and an area model population= or expected=."
    ),
    "poly": "Write x + I(x**2), or ns(x, df).",
    **dict.fromkeys(["ti", "t2"], SURFACE),
    "relevel": "Write C(x, Treatment(reference='a')).",
    "ifelse": "Write np.where(condition, a, b).",
    "cut": "For groups by quantile, write quantiles(x, 4).",
    "c": "Write a list, such as [10, 20].",
}


Factor: TypeAlias = Array | csr_array | Categories


class Value(NamedTuple):
    data: Any
    missing: Array | None = None  # None: the value is not one per row


class Expression:
    """A factor's code, and what its terms learnt from the first table that it saw. A smooth learns
    from that table's ``fitted`` rows, or from all."""

    def __init__(self, code: str, fitted: Array | None = None) -> None:
        self.code, self._fitted = code, fitted
        self.columns: list[str] = []
        self._only_learning = False
        self._memory: dict[ast.AST | None, dict[str, Any]] = {}
        try:
            self._tree = ast.parse(code, mode="eval").body
        except SyntaxError:
            raise FormulaError(f"Cannot read the term {code!r}.") from None

    @property
    def smooth(self) -> Smooth | None:
        """What it has learnt, if it is a call of ``s``."""
        return self._memory.get(self._tree, {}).get("smooth")

    @property
    def first_argument(self) -> str:
        """The code of a call's first argument."""
        assert isinstance(self._tree, ast.Call)
        return ast.unparse(self._tree.args[0])

    @property
    def lagged(self) -> bool:
        """Whether a row's value draws on other days."""
        calls = (node.func for node in ast.walk(self._tree) if isinstance(node, ast.Call))
        return any(getattr(function, "id", None) in _LAGS for function in calls)

    @property
    def reach(self) -> int:
        """A number of days beyond which none of its lags goes back."""
        total = 0
        for call in (node for node in ast.walk(self._tree) if isinstance(node, ast.Call)):
            if getattr(call.func, "id", None) in _LAGS:
                given = [
                    *call.args[1:],
                    *(key.value for key in call.keywords if key.arg != "knots"),
                ]
                values = [getattr(node, "value", None) for each in given for node in ast.walk(each)]
                total += max((each for each in values if isinstance(each, int)), default=1)
        return total

    def learn(self, table: DataTable) -> Factor:
        """Return a value with the right columns or levels, which need not have the table's rows."""
        self._only_learning = True
        try:
            return self.evaluate(table)[0]
        finally:
            self._only_learning = False

    def evaluate(self, table: DataTable) -> tuple[Factor, Array]:
        """Return a matrix or categories, and the rows that lack a value."""
        try:
            with np.errstate(all="ignore"):  # log(0) is reported as a dropped day
                value = self._walk(self._tree, table)
                if isinstance(value.data, Width):
                    return np.empty((0, value.data.columns)), np.zeros(0, dtype=bool)
                if value.missing is None:
                    raise OptionError("it does not give one value a row")
                if isinstance(value.data, SparseBasis):
                    return value.data.values, value.data.missing
                data = _masked(value)
                if isinstance(data, pd.Series) and data.dtype.kind not in "iufM":
                    data = categorical(self._context(None, table), data)
                if isinstance(data, Categories):
                    return data, data.codes < 0
                matrix = as_numbers(data).reshape(len(table), -1)
                return matrix, _gaps(matrix)
        except DataError:
            raise
        except Exception as problem:  # whatever a term raises, the user needs to know which term
            reason = str(problem).rstrip(".")
            end = "" if reason.endswith("?") else "."
            raise FormulaError(f"In the term {self.code!r}: {reason}{end}") from problem

    def evaluate_rows(self, table: DataTable, rows: Array, own: DataTable) -> tuple[Factor, Array]:
        """Return the same for some of a table's rows, which are also the table ``own``."""
        if not self.lagged or table.lag_columns:
            return self.evaluate(own)
        value, missing = self.evaluate(table)
        if isinstance(value, Categories):
            return replace(value, codes=value.codes[rows]), missing[rows]
        return value[rows], missing[rows]

    def names(self, table: DataTable) -> list[str]:
        """Return the table's columns that the code mentions, but for the dates."""
        called = {node.func for node in ast.walk(self._tree) if isinstance(node, ast.Call)}
        nodes = [node for node in ast.walk(self._tree) if node not in called]
        words = [getattr(node, "id", getattr(node, "value", None)) for node in nodes]
        return [w for w in words if isinstance(w, str) and w in table.columns and w != table.date]

    def _context(self, node: ast.AST | None, table: DataTable) -> Context:
        learning = self._only_learning and node is self._tree
        return Context(table, self._memory.setdefault(node, {}), self.code, learning, self._fitted)

    def _column(self, name: str, table: DataTable, as_labels: bool = False) -> Value:
        column = table.variable(name, as_labels=as_labels)
        if name not in self.columns:
            self.columns.append(name)
        return Value(column, _gaps(column))

    def _walk(self, node: ast.AST, table: DataTable, as_labels: bool = False) -> Value:
        match node:
            case ast.Constant(value=value):
                return Value(value)
            case ast.Name(id=name) if name in CONTRASTS and name not in table.columns:
                return Value(CONTRASTS[name])
            case (
                ast.Name(id=name) | ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(str(name))])
            ):
                return self._column(name, table, as_labels)
            case ast.Call():
                return self._call(node, table)
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return _combine(lambda *values: list(values), [self._walk(i, table) for i in items])
            case ast.Attribute(attr=name) if name in _BY_ROW:
                raise OptionError(f"{name} goes by row, not by date. Use lag() or lag_mean()")
            case ast.Attribute(value=ast.Name(id="np"), attr=name):
                if name not in _NUMPY and not isinstance(getattr(np, name, None), np.ufunc):
                    raise OptionError(f"np.{name} is not available. Compute the column beforehand")
                return Value(getattr(np, name))
            case ast.Attribute(value=owner, attr=name) if name in _METHODS:
                return _combine(operator.attrgetter(name), [self._walk(owner, table)])
            case ast.BinOp(op=ast.BitOr(), left=ast.Constant()):
                raise OptionError(RANDOM_EFFECT)
            case ast.BinOp(op=ast.BitOr(), left=ast.Name(id=name)) if (
                node is self._tree and table.variable(name).dtype.kind == "f"
            ):
                raise OptionError(f"{ZERO_INFLATION}. If this is a random slope, {RANDOM_EFFECT}")
            case ast.BinOp(op=ast.BitXor()):
                raise OptionError("a power is written I(x**2), not with ^")
            case (
                ast.BinOp(left=left, op=op, right=right)
                | ast.Compare(left=left, ops=[op], comparators=[right])
            ) if type(op) in _OPERATORS:
                operands = [self._walk(left, table), self._walk(right, table)]
                if isinstance(op, ast.Add | ast.Sub):  # NumPy adds truth values as "or"
                    operands = [_counted(each) for each in operands]
                return _combine(_OPERATORS[type(op)], operands)
            case ast.UnaryOp(op=unary, operand=operand) if type(unary) in _OPERATORS:
                return _combine(_OPERATORS[type(unary)], [self._walk(operand, table)])
        raise OptionError(
            f"{ast.unparse(node)!r} is not available in a formula. Compute the column beforehand"
        )

    def _own_lags(self, node: ast.AST) -> Value:
        match node:
            case (
                ast.Name(id=name) | ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(str(name))])
            ):
                self.columns += [name] * (name not in self.columns)
                return Value(OwnLags(name))
        raise OptionError(
            "with lag_columns=, only a plain column has lags. Put the lag innermost, as in "
            "ns(lag(temp, 1), 4)"
        )

    def _call(self, node: ast.Call, table: DataTable) -> Value:
        name = node.func.id if isinstance(node.func, ast.Name) else None
        if name is not None and name not in TERMS and name not in CONTRASTS:
            hint = f"Write np.{name}." if hasattr(np, name) else suggestion(name, TERMS).strip()
            raise OptionError(f"there is no function {name!r}. {_FROM_R.get(name, hint)}".strip())
        if name == "s":
            check_call(node)
            if node is not self._tree:
                raise OptionError("s() must be a term of its own, and not within another")
        own = name in _LAGS and table.lag_columns and node.args
        args = [self._own_lags(node.args[0])] if own else []
        args += [self._walk(arg, table, as_labels=name == "C") for arg in node.args[len(args) :]]
        if name == "te" and all(np.ndim(each.data) == 1 for each in args):
            raise OptionError(SURFACE)
        options = {
            str(key.arg): Value(TRUTH[word])
            if (word := getattr(key.value, "id", "")) in TRUTH and key.arg == "fx"
            else self._walk(key.value, table)
            for key in node.keywords
        }
        context = self._context(node, table)
        if name in TERMS:
            given = {key: _masked(value) for key, value in options.items()}
            data = TERMS[name](context, *map(_masked, args), **given)
            return Value(data, _gaps(data) if _per_row(data, table) else None)
        if "constant" in context.memory:
            return Value(context.memory["constant"])

        function = Value(CONTRASTS[name]) if name else self._walk(node.func, table)
        data, missing = _combine(
            lambda f, *values: f(
                *values[: len(args)], **dict(zip(options, values[len(args) :], strict=True))
            ),
            [function, *args, *options.values()],
        )
        if missing is not None and not _per_row(data, table):
            # A summary such as a mean: predictions must use the fitted table's, not their own.
            if np.any(pd.isna(data)):
                raise OptionError(f"{ast.unparse(node)} is NaN. Use its np.nan... form")
            context.memory["constant"] = data
            return Value(data)
        if missing is not None and getattr(node.func, "attr", None) in _FILLERS:
            missing = _gaps(data)
        return Value(data, missing)


def _combine(function: Callable[..., Any], values: list[Value]) -> Value:
    """Apply a function; a row is missing if it is missing in any argument."""
    masks = [value.missing for value in values if value.missing is not None]
    data = function(*(_plain(value.data) for value in values))
    return Value(data, np.logical_or.reduce(masks) if masks else None)


def _plain(data: Any) -> Any:
    if isinstance(data, SparseBasis):
        return data.toarray()
    if isinstance(data, Categories):
        return pd.Series(pd.Categorical.from_codes(data.codes, list(data.levels)))
    return data


def _counted(value: Value) -> Value:
    if isinstance(value.data, pd.Series | np.ndarray) and value.data.dtype.kind == "b":
        return Value(pd.Series(as_numbers(value.data)), value.missing)
    return value


def _per_row(data: Any, table: DataTable) -> bool:
    return isinstance(data, Categories | SparseBasis) or np.shape(data)[:1] == (len(table),)


def _gaps(data: Any) -> Array:
    if isinstance(data, SparseBasis):
        return data.missing
    if isinstance(data, Categories):
        return data.codes < 0
    if data.dtype.kind == "f" and isinstance(data.dtype, np.dtype):
        values = np.asarray(data)
        if values.size == len(values):
            return ~np.isfinite(values.reshape(-1))
        return ~np.isfinite(values @ np.ones(values.shape[1]))
    missing = np.asarray(pd.isna(data))
    return missing if missing.ndim == 1 else np.any(missing, axis=1)


def _masked(value: Value) -> Any:
    """Return the data, with their missing rows marked in the data themselves."""
    data, missing = value
    if isinstance(data, SparseBasis):
        return data.toarray()
    if missing is None or not isinstance(data, pd.Series | np.ndarray):
        return data
    if data.ndim == 1 and not isinstance(data, pd.Series):
        data = pd.Series(data)
    if not missing.any():
        return data
    if isinstance(data, np.ndarray):
        return np.where(missing[:, None], np.nan, data)
    return (data.astype("boolean") if data.dtype.kind == "b" else data).mask(missing)
