"""What every fitted model reports, under statsmodels' names."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.core.solver import Fit
from tsexposure.errors import check_number, plural
from tsexposure.io.formats.source import PathLike
from tsexposure.io.output import check_output, write_text
from tsexposure.present.effects import critical_value, two_sided
from tsexposure.present.storage import RESULT_FORMAT
from tsexposure.present.summary import Summarised
from tsexposure.version import __version__


def positions(names: Sequence[str], block: Iterable[str]) -> list[int]:
    """Return where a named block of coefficients stands among them all."""
    place = {name: index for index, name in enumerate(names)}
    return [place[name] for name in block]


def fit_notes(
    fit: Fit, terms: list[str], names: list[str], row: str, quiet: Collection[str] = ()
) -> list[str]:
    """Return what the solver left out, or could not estimate.

    ``terms`` and ``names`` are those of the design's columns, and ``row`` is what a row is called.
    Terms that are ``quiet`` may be left out without a note.
    """
    notes = aliased_notes(fit.basis.dropped, terms, names, row, quiet, absorbed=bool(fit.absorbed))
    vanishing = int(np.sum(fit.fitted < 1e-8 * fit.fitted.mean()))
    if vanishing:
        notes.append(
            f"On {plural(vanishing, row)} the fitted count is zero: a term singles out those "
            "without events, and its own coefficient means nothing."
        )
    return notes


def aliased_notes(
    columns: Sequence[int] | Array,
    terms: list[str],
    names: list[str],
    row: str,
    quiet: Collection[str],
    *,
    absorbed: bool,
) -> list[str]:
    """Return a note on each term that has lost these columns, perhaps to ``absorbed`` strata."""
    notes = []
    dropped = Counter(terms[index] for index in columns if terms[index] not in quiet)
    for term, count in dropped.items():
        total = terms.count(term)
        first = next(names[index] for index in columns if terms[index] == term)
        what = term if count == total else first
        if 1 < count < total:
            what = f"{count} of the {total} columns of {term}"
        others = "the strata or earlier terms" if absorbed else "earlier terms"
        notes.append(f"Left out {what}: collinear with {others} in the {row}s fitted.")
    return notes


def _plain(value: Any) -> Any:
    """Return what strict JSON can hold. A number that is not finite becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): _plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    return value if isinstance(value, int | None) else str(value)


class Results(Summarised):
    """Named estimates with their covariance. Tests and intervals are normal, or t with ``_df``."""

    _df: float | None = None
    _cov: Array

    def __init__(self, names: Sequence[str], params: Array, notes: Iterable[str] = ()) -> None:
        self._names = list(names)
        self._params = params
        self.notes: list[str] = list(notes)

    def _cov_matrix(self) -> Array:
        """A subclass sets ``_cov``, or computes the matrix here when it is first asked for."""
        return self._cov

    def _named(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self._names, copy=True)

    @property
    def params(self) -> pd.Series:
        """The coefficients, by name."""
        return self._named(self._params)

    @property
    def bse(self) -> pd.Series:
        """The coefficients' standard errors."""
        return self._named(np.sqrt(np.maximum(self._cov_matrix().diagonal(), 0)))

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values for each coefficient being zero."""
        return self._named(two_sided(self.tvalues.to_numpy(), self._df))

    def cov_params(self) -> pd.DataFrame:
        """Return the coefficients' covariance matrix."""
        return pd.DataFrame(self._cov_matrix(), index=self._names, columns=self._names, copy=True)

    def _limits(self, level: float) -> tuple[pd.Series, pd.Series]:
        margin = critical_value(level, self._df) * self.bse
        return self.params - margin, self.params + margin

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return limits in columns 0 and 1, as statsmodels gives them."""
        return pd.DataFrame(
            dict(enumerate(self._limits(1 - check_number("alpha", alpha, above=0, below=1))))
        )

    def _described(self) -> dict[str, Any]:
        """Return its ``kind``, its ``settings`` and its ``effects``, for ``to_json``."""
        raise NotImplementedError

    def to_json(self, path: PathLike | None = None, *, name: str | None = None) -> str:
        """Return the estimates, their covariance, the settings, the notes and the version as JSON,
        and write it to any ``path``. It has no row of the data.

        ``tx.read_result`` opens such a file, and ``tx.pool`` pools them. ``name`` is the city's.
        """
        content = self._described()
        opening = {"format": RESULT_FORMAT, "tsexposure": __version__, "name": name}
        content = (
            opening
            | content
            | {
                "effects": [asdict(each) | {"ratio": each.ratio} for each in content["effects"]],
                "estimates": {"terms": self._names, "values": self._params},
                "covariance": self._cov_matrix(),
                "notes": self.notes,
                "warnings": getattr(self, "warnings", []),
            }
        )
        text = json.dumps(_plain(content), ensure_ascii=False, indent=1) + "\n"
        if path is not None:
            check_output(Path(path), [])
            write_text(Path(path), text)
        return text

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return one row a coefficient, on the scale of the linear predictor."""
        lower, upper = self._limits(level)
        columns = {
            "estimate": self.params,
            "se": self.bse,
            "z": self.tvalues,
            "pvalue": self.pvalues,
            "lower": lower,
            "upper": upper,
        }
        return pd.DataFrame(columns).rename_axis("term").reset_index()
