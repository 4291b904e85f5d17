"""The term ``s()``, and what to say of those of mgcv's terms that are not offered."""

from __future__ import annotations

import ast
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from tsexposure.core.arrays import Array
from tsexposure.core.penalty import Roughness
from tsexposure.errors import OptionError, check_choice, check_number, check_whole
from tsexposure.formula.smooth_bases import BASES, SmoothBasis, distinct
from tsexposure.formula.terms import SPARSE_FROM, Context, SparseBasis, Width, one_column

_USUAL_K, _MOST_K = 10, 2000
TRUTH = {"TRUE": True, "T": True, "FALSE": False, "F": False}  # as R writes them
SURFACE = (
    "mgcv's penalised surfaces in two variables are not offered. The nearest is an unpenalised "
    "one, such as te(cr(x, df=4), cr(z, df=4), constraints='center'), which is another model"
)
RANDOM_EFFECT = (
    "random effects are not offered. The nearest is a level for each group, by series= (--series) "
    "or C(group), or a fit for each that tx.pool pools (--by); each is another model"
)
ZERO_INFLATION = (
    "Zero inflation is not offered. The nearest is family='negative-binomial', which also allows "
    "more zeros than Poisson counts have, but is another model"
)
BY = (
    "by= is not offered in a smooth. The nearest is an unpenalised spline for each group, such as "
    "C(group) + ns(x, 4):C(group), which is another model"
)


@dataclass(frozen=True)
class Smooth:
    """What ``s()`` learnt. ``weight`` is its penalty's, or None if that is to be chosen.

    Until the fitted rows are known it has no ``basis``. ``means`` are the columns' on those rows.
    """

    k: int
    bs: str
    weight: float | None
    basis: SmoothBasis | None = None
    means: Array | None = None

    @property
    def penalised(self) -> bool:
        return self.weight != 0

    def roughness(self, at: Array) -> Roughness:
        """Return its penalty, in a design that has its columns at these positions."""
        assert self.basis is not None
        free = self.weight is None
        return Roughness(at, self.basis.root, 1 if self.weight is None else self.weight, free)


def s(
    context: Context, x: Any, *, k: int = _USUAL_K, bs: str = "tp", fx: bool = False, sp: Any = None
) -> Array | SparseBasis | Width:
    """A penalised spline, as in R's mgcv. Its smoothness is chosen by the model's ``smoothing``.

    It has at most ``k`` - 1 degrees of freedom, and its basis comes from the rows that are fitted.
    ``bs`` is "tp" (thin plate), "cr" (cubic regression), "cs" (the same with shrinkage), "cc"
    (cyclic) or "ps" (a P-spline). ``fx=TRUE`` leaves it unpenalised, and ``sp`` fixes its penalty.

    For example: s(temp); s(date, k=100, bs="cr"); s(date, k=50, bs="cr", fx=TRUE)
    """
    values = one_column(x)
    known = np.isfinite(values)
    check_choice("bs", bs, BASES)
    k = _USUAL_K if k == -1 else check_whole("k", k, 4 if bs in ("cc", "ps") else 3, _MOST_K)
    if fx not in (True, False):
        raise OptionError(f"fx must be TRUE or FALSE; found {fx!r}")
    sp = None if sp is None or check_number("sp", sp) < 0 else sp  # mgcv chooses a negative one
    if sp and bs == "tp" and not fx:
        raise OptionError(
            "sp= is not offered with the thin plate basis, whose penalty mgcv scales in a way of "
            'its own. Leave it out, or give bs="cr", which is another model'
        )
    fitted = known if context.fitted is None else known & context.fitted
    weight, width = 0 if fx else sp, k - 1 - (bs == "cc")
    smooth = context.learnt("smooth", lambda: _learn(values[fitted], k, bs, weight))
    if context.only_learning:
        return Width(width)
    if smooth.basis is None:
        return SparseBasis(csr_array((len(values), width)), ~known)
    columns = smooth.basis(np.where(known, values, smooth.basis.low))
    if isinstance(columns, csr_array) and width >= SPARSE_FROM:
        return SparseBasis(columns, ~known)
    dense = columns.toarray() if isinstance(columns, csr_array) else columns
    return np.where(known[:, None], dense, np.nan)


def _learn(x: Array, k: int, bs: str, weight: float | None) -> Smooth:
    if not len(x):
        return Smooth(k, bs, weight)
    if k > (count := len(distinct(x))):
        remedy = f"Give k={count} or less" if count > 3 else "Write it as a factor, C(x)"
        raise OptionError(
            f"a k of {k} is not offered for the {count} distinct values in the rows fitted. "
            f"{remedy}, which is another model"
        )
    basis = BASES[bs](x, k)
    values, times = np.unique(x, return_counts=True)
    means = times @ basis(values) / len(x)
    return Smooth(k, bs, weight and weight * basis.sp_scale(x), basis, means)


def check_call(call: ast.Call) -> None:
    """Refuse what mgcv's ``s`` takes and ours does not."""
    given = {key.arg: getattr(key.value, "value", None) for key in call.keywords}
    if "by" in given:
        raise OptionError(BY)
    if given.get("bs") in ("re", "fs", "mrf"):
        raise OptionError(RANDOM_EFFECT)
    if "df" in given or any(isinstance(each, ast.Constant) for each in call.args[1:]):
        raise OptionError(
            "degrees of freedom, as R's package gam takes them, are not offered. The nearest to 4 "
            "is s(x, k=5, fx=TRUE), or ns(x, 4); each is another model"
        )
    if len(call.args) > 1:
        raise OptionError(SURFACE)
    for name in given.keys() - {"k", "bs", "fx", "sp"}:
        nearest = 'bs="cs" can shrink a smooth to nothing' if name == "select" else "Leave it out"
        raise OptionError(
            f"{name}= is not offered; s() takes k, bs, fx and sp. {nearest}, which is another model"
        )
