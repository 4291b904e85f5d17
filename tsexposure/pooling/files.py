"""Results that were written as JSON, as a consortium's cities send them."""

from __future__ import annotations

import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.errors import DataError
from tsexposure.io.formats.source import PathLike
from tsexposure.present.effects import Effect
from tsexposure.present.storage import RESULT_FORMAT, check_format
from tsexposure.series.saved import SavedFit, restored


class SavedResult:
    """What ``to_json`` wrote of a result. ``tx.pool`` takes it in place of that result.

    Attributes
    ----------
    name, version
        The city's name, or else the file's; and the release of tsexposure that fitted it.
    params, bse, effects
        The coefficients and their standard errors; and a list of each ``Effect``, as it was given.
    settings, notes, warnings
        The model's arguments, as plain values; and what the fit told.
    """

    def __init__(self, text: str, name: str) -> None:
        content = json.loads(text)
        check_format(content, RESULT_FORMAT)
        self._text, self._kind = text, content["kind"]
        self.name: str = name if content["name"] is None else content["name"]
        self.version: str = content["tsexposure"]
        self.settings: dict[str, Any] = content["settings"]
        self.notes, self.warnings = list(content["notes"]), list(content["warnings"])
        names = content["estimates"]["terms"]
        self.params = pd.Series(content["estimates"]["values"], names, dtype=float)
        self._cov = pd.DataFrame(content["covariance"], names, names, dtype=float)
        self.bse = pd.Series(np.sqrt(np.maximum(np.diag(self._cov), 0)), names)
        self.effects = list(map(_effect, content["effects"]))
        self._fit = restored(content) if self._kind == "daily" else None

    def cov_params(self) -> pd.DataFrame:
        """Return the coefficients' covariance matrix."""
        return self._cov.copy()

    def _for_pooling(self) -> SavedFit | Effect:
        if self._kind == "pooled":
            raise DataError(f"{self.name} is a pooling already. Pool its cities' own results.")
        return self._fit or self.effects[0]

    def __repr__(self) -> str:
        return f"<SavedResult of {self.name}: {'; '.join(map(str, self.effects))}>"


def _effect(given: dict[str, Any]) -> Effect:
    own: dict[str, Any] = {each.name: given[each.name] for each in fields(Effect)}
    own |= {name: np.nan for name in own if own[name] is None}
    return Effect(**own)


def read_result(path: PathLike) -> SavedResult:
    """Return the result that ``to_json``, or ``tsexposure fit --save``, wrote to a file."""
    try:
        text = Path(path).read_text(encoding="utf-8-sig")
    except OSError as problem:
        raise DataError(f"Cannot open {path}: {problem.strerror}.") from None
    except UnicodeError:
        text = ""
    try:
        if "tsexposure" not in json.loads(text):
            raise ValueError("it has no key 'tsexposure'")
        return SavedResult(text, Path(path).stem)
    except DataError as problem:
        raise DataError(f"In {path}: {problem}") from None
    except (ValueError, TypeError, LookupError, AttributeError) as problem:
        lack = f"it lacks {problem}" if isinstance(problem, KeyError) else problem
        raise DataError(
            f"{path} is not a whole result, as to_json or tsexposure fit --save writes one: {lack}."
        ) from None
