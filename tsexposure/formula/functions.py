"""The functions that a formula may call, by name, and their help."""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Callable
from typing import Any

import patsy

from tsexposure.errors import check_choice
from tsexposure.formula import dated, smooths, terms
from tsexposure.present.summary import Summary

_OURS: dict[str, Callable[..., Any]] = {
    "ns": terms.ns,
    "s": smooths.s,
    "weekday": terms.weekday,
    "holiday": dated.holiday,
    "workday": dated.workday,
    "season_trend": dated.season_trend,
    "harmonic": terms.harmonic,
    "lag": terms.lag,
    "lag_mean": terms.lag_mean,
    "crossbasis": terms.crossbasis,
    "quantiles": terms.quantiles,
    "C": terms.categorical,
    "I": terms.as_written,
}
_PATSYS = {
    "bs": "A B-spline",
    "cr": "A cubic regression spline, as in mgcv",
    "cc": "A cyclic cubic regression spline, as in mgcv",
    "te": "A tensor product of splines",
    "center": "A variable less its mean",
    "standardize": "A variable less its mean, over its standard deviation",
    "scale": "The same as standardize",
}
TERMS = _OURS | {name: terms.on_complete_rows(getattr(patsy, name)) for name in _PATSYS}
CONTRASTS = {
    name: getattr(patsy, name)
    for name in ("Treatment", "Sum", "Poly", "Helmert", "Diff", "ContrastMatrix")
}
_GRAMMAR = """\
A formula is "counts ~ terms", as in R. A name is a column of the table, never a variable of your
script; write an awkward one as Q("pm2.5"). NumPy's element-wise functions are there as np.log(x)
and so on. The exposure is not among the terms."""


def formula_help(term: str | None = None) -> Summary:
    """Return the help on one of the functions that a formula may call, or on all of them.

    Examples
    --------
    >>> import tsexposure as tx
    >>> tx.formula_help("lag").splitlines()[0]
    'lag(x, k=1)'
    """
    if term is None:
        return Summary("\n\n".join([_GRAMMAR, *map(_entry, TERMS)]))
    check_choice("term", term, TERMS)
    return Summary(_entry(term))


def _entry(name: str) -> str:
    if name in _PATSYS:
        return f"{name}(...)\n    {_PATSYS[name]}. See help(patsy.{name})."
    parameters = list(inspect.signature(_OURS[name]).parameters.values())[1:]  # less the context
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
    return f"{name}{bare}\n{textwrap.indent(inspect.getdoc(_OURS[name]) or '', '    ')}"
