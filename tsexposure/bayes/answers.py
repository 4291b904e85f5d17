"""Reading a survey's columns: numbers, yes or no, categories, and weights."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tsexposure.areas.rows import identifiers
from tsexposure.core.arrays import Array
from tsexposure.errors import DataError, listing, plural
from tsexposure.formula.table import DataTable
from tsexposure.io.cells.codes import suspected_codes
from tsexposure.io.cells.columns import MISSING_NUMBER, is_numeric

_YES_OR_NO = {"yes": 1, "y": 1, "true": 1, "no": 0, "n": 0, "false": 0}
_NO_ANSWER = (7, 8, 9, 77, 88, 97, 98, 99, 777, 888, 998, 999)  # surveys' usual codes
_NO_CATEGORY = MISSING_NUMBER - {"none"}  # which is an answer, to a question on schooling
_MOST_CATEGORIES = 20


def _words(raw: pd.Series) -> pd.Series:
    return raw.astype(object).map(lambda each: str(each).strip().lower(), na_action="ignore")


def is_categories(table: DataTable, name: str) -> bool:
    """Return whether the answers are all words, and not yes and no."""
    if is_numeric(raw := table.raw(name)):
        return False
    words = _words(raw).dropna()
    words = pd.Series(words[~words.isin(_NO_CATEGORY)].unique())
    numeric = words.str.fullmatch(r"[-+]?[\d.,]+") if len(words) else words
    return len(words) > 0 and not (numeric.any() or words.isin(_YES_OR_NO).any())


def categories(table: DataTable, name: str) -> dict[str, Array]:
    """Return zeros and ones for each category but the commonest."""
    raw = table.raw(name)
    blank = (raw.isna() | _words(raw).isin(_NO_CATEGORY)).to_numpy()
    given = ~blank
    if (marks := raw[blank].dropna().astype(str).str.strip()).any():
        table.notes.append(f"In {name!r}, {listing(map(repr, marks.unique()))} is no answer.")
    codes, spellings = identifiers(raw[given], "the survey")
    plain = spellings.str.normalize("NFKC").str.lower().str.rstrip(".")
    merged, levels = pd.factorize(plain, sort=True)
    codes, labels = merged[codes], spellings[np.unique(merged, return_index=True)[1]]
    if not 2 <= len(levels) <= _MOST_CATEGORIES:
        raise DataError(
            f"The confounder {name!r} needs 2 to {_MOST_CATEGORIES} categories, "
            f"and has {len(levels):,}: {listing(labels)}."
        )
    reference = int(np.bincount(codes).argmax())
    table.notes.append(
        f"{name!r} has the categories {listing(labels, _MOST_CATEGORIES)}; the others' shares are "
        f"compared with that of {labels[reference]}."
    )
    found = {}
    for level, label in enumerate(labels):
        if level != reference:
            found[f"{name}[{label}]"] = column = np.full(len(raw), np.nan)
            column[given] = codes == level
    return found


def weights(table: DataTable, name: str, answered: Array) -> Array:
    values = table.numbers(name, "count")
    bad = answered & ~(values >= 0)
    if bad.any():
        raise DataError(
            f"The survey's weight {name!r} is missing or negative in "
            f"{plural(int(bad.sum()), 'row')}; the first is {table.place(int(bad.argmax()))}. A "
            "weight of 0 leaves a person out."
        )
    return np.nan_to_num(values)


def refuse_nearly_binary(name: str, answers: Array, known: Array) -> None:
    """Taken as continuous, per cents beside zeros and ones, or a code, would pass unseen."""
    others = np.unique(answers[~np.isin(answers, (0, 1))])
    otherwise = f"If they are right, give families={{{name!r}: 'continuous'}}."
    if not len(others):
        raise DataError(
            f"The confounder {name!r} is 0 or 1 for people, but the areas' values run from "
            f"{known.min():g} to {known.max():g}. Give shares from 0 to 1. {otherwise}"
        )
    valid = answers[(answers >= 0) & ~np.isin(answers, _NO_ANSWER)]
    if (
        len(valid)
        and not (others % 1).any()
        and any(np.isin(valid, two).all() for two in ((0, 1), (1, 2)))
    ):
        codes = np.setdiff1d(answers, valid)
        if len(codes):
            raise DataError(
                f"The confounder {name!r} has two answers and also "
                f"{listing(f'{c:g}' for c in codes)}, "
                f"which may be codes for no answer. Blank those (--na-value). {otherwise}"
            )


def numbers(table: DataTable, name: str) -> Array:
    """Return the answers as numbers, without the negative codes by which surveys mark a refusal."""
    raw = table.raw(name)
    if not is_numeric(raw):
        words = _words(raw)
        words = words.mask(words.isin(MISSING_NUMBER))
        if words.isin(_YES_OR_NO).any():
            if len(others := raw[words.notna() & ~words.isin(_YES_OR_NO)].unique()):
                raise DataError(
                    f"The confounder {name!r} has yes and no, and also "
                    f"{listing(map(repr, others))}. Blank those that are no answer (--na-value), "
                    f"or give families={{{name!r}: 'categorical'}}."
                )
            return words.map(_YES_OR_NO).to_numpy(dtype=float)
    answers = table.numbers(name)
    suspects = suspected_codes(answers)
    codes = np.unique(answers[answers < 0])
    # Yes-or-no answers among codes are refused later, as the codes may be answers too.
    several = len(np.unique(answers[answers >= 0])) > 2
    if several and len(codes) and min(suspects, default=0) < 0 and not (codes % 1).any():
        if max(suspects) < 0:
            table.notes.remove(table.doubts.pop(name))
        table.notes.append(
            f"In {name!r}, {listing(f'{code:g}' for code in codes)} was taken for no answer "
            f"({plural(int(np.sum(answers < 0)), 'row')})."
        )
        return np.where(answers < 0, np.nan, answers)
    return answers
