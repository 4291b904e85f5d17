"""The table of areas, and matching other tables to it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.errors import DataError, FormulaError, OptionError, check_number, listing, plural
from tsexposure.formula.design import (
    Design,
    Outcome,
    evaluate_column,
    quote,
    read_outcome,
    split_formula,
)
from tsexposure.formula.table import DataTable
from tsexposure.io.cells.columns import distinct

Quantity = str | float  # a column, an expression, or one number for all rows
_STRAY = 2
_PERIOD = re.compile(r"(\w+[ _])?(year|yr|period|ano|año|jahr|annee|année)", re.I)
_LAYER = re.compile(
    rf"{_PERIOD.pattern}|month|time|date|wave|age[ _]?(group|band)?|sex|gender", re.I
)
_NUMBER = re.compile(r"[0-9]+(\.[0-9]+)?")


def identifiers(column: pd.Series, table: str) -> tuple[Array, pd.Index]:
    """Return codes into the distinct names, as text, so that 7, 7.0 and "7" are one area."""
    codes, found = distinct(column)
    if codes.min(initial=0) < 0:
        raise DataError(f"In {table}, row {int(codes.argmin()) + 1} has no {column.name!r}.")
    texts = [str(int(v) if isinstance(v, float) and v.is_integer() else v).strip() for v in found]
    merged, names = pd.factorize(np.array(texts, dtype=object))
    return merged[codes], pd.Index(names, dtype=object)


def positions(names: pd.Index, wanted: pd.Index) -> Array:
    """Return where each stands among the names, or -1.

    A code that one file holds as a number has lost its zeros, so 101.1 finds "101.10", and 1001
    finds "01001", unless another code has the same value.
    """
    found = names.get_indexer(wanted)
    if (found < 0).any():
        own, other = _by_value(names), _by_value(wanted)
        for value in own.keys() & other.keys():
            found[other[value]] = own[value]
    return found


def _by_value(names: pd.Index) -> dict[Decimal, int]:
    values = {at: Decimal(name) for at, name in enumerate(names) if _NUMBER.fullmatch(name)}
    counts = Counter(values.values())
    return {value: at for at, value in values.items() if counts[value] == 1}


def keys(table: DataTable, columns: Sequence[str], what: str) -> tuple[Array, pd.Index]:
    """Return codes into the distinct combinations of some columns, and those combinations'
    names."""
    codes, names = identifiers(table.raw(columns[0]), what)
    for column in columns[1:]:
        more, levels = identifiers(table.raw(column), what)
        codes, pairs = pd.factorize(codes * len(levels) + more)
        names = names[pairs // len(levels)] + ", " + levels[pairs % len(levels)]
    return codes, names


def outside_note(unknown: list[str], what: str, matched: bool) -> str:
    """Return a note on the rows of other areas. A national table may serve one region, but a stray
    code or two are more likely slips."""
    if not matched or len(unknown) <= _STRAY:
        raise DataError(
            f"These areas of {what} are not in the table of areas: {listing(unknown)}. Correct "
            "their codes or, if they lie outside the study, remove them."
        )
    return (
        f"Left out the rows of {what} for {len(unknown):,} areas that are not in the table of "
        f"areas: {listing(unknown)}."
    )


def _period_column(
    frame: pd.DataFrame, used: Sequence[str], names: re.Pattern[str] = _PERIOD
) -> Any:
    """Return the first other column that is named for a time, and has several."""
    for name in frame.columns:
        if name not in used and names.fullmatch(str(name)) and frame[name].nunique() > 1:
            return name
    return None


def _repeated_areas(frame: pd.DataFrame) -> str | None:
    """Return a warning, if the rows look like the same areas in several years or age groups."""
    layer = _period_column(frame, [], _LAYER)
    if layer is None:
        return None
    for name in frame.columns:
        if name == layer or frame[name].dtype.kind == "f" or frame[name].dtype.kind == "M":
            continue
        areas = frame[name].astype(str).nunique()
        nearly_full = areas > 1 and areas * frame[layer].nunique() < 1.5 * len(frame)
        if nearly_full and not frame[[name, layer]].astype(str).duplicated().any():
            return (
                f"Each row was taken for an area of its own, but each {name!r} has a row for each "
                f"{layer!r}, so the interval is too narrow. Give area={name!r} and "
                f"strata={layer!r} (--area {name} --strata {layer})."
            )
    return None


@dataclass(frozen=True)
class Members:
    """Another table's rows (sub-areas or people), and the group of area rows that each is in."""

    table: DataTable
    group: Array  # for each member
    group_of_row: Array
    names: pd.Index  # of the groups
    inside: Array  # the members' positions in their own table, which may cover other areas too

    def refuse(self, bad_groups: Array, problem: str) -> None:
        if len(bad_groups):
            raise DataError(f"{problem}: {listing(self.names[np.unique(bad_groups)])}.")

    def totals(self, by_member: Array) -> Array:
        return np.bincount(self.group, by_member, len(self.names))

    def gather(self, members: Array, rows: Array) -> tuple[Array, Array]:
        """Return each area row's members among those marked; and how many."""
        chosen = np.flatnonzero(members)
        chosen = chosen[np.argsort(self.group[chosen], kind="stable")]
        counts = np.bincount(self.group[chosen], minlength=len(self.names))
        groups = self.group_of_row[rows]
        sizes = counts[groups]
        shift = (np.cumsum(counts) - counts)[groups] - (np.cumsum(sizes) - sizes)
        return chosen[np.arange(sizes.sum()) + np.repeat(shift, sizes)], sizes


class AreaRows:
    """One row an area, or an area and stratum. Incomplete rows are dropped, with a note."""

    def __init__(self, frame: pd.DataFrame, area: str | None, strata: Sequence[str] = ()) -> None:
        self.table = DataTable(frame, area)
        self.area, self.strata = area, list(strata)
        self.kept = np.ones(len(frame), dtype=bool)
        self.reasons = np.full(len(frame), "", dtype=object)
        self.clusters: Array = np.arange(len(frame))
        self.outside = 0  # the rows of a matched table that belong to other areas
        if area is None:
            if strata:
                raise OptionError("strata= lie within areas, so name the areas' column in area=.")
            if doubt := _repeated_areas(frame):
                self.table.doubt("(rows)", doubt)
            return
        self.clusters, self.names = keys(self.table, [area], "the table of areas")
        cells = (
            keys(self.table, [area, *strata], "the table of areas")[0] if strata else self.clusters
        )
        self.refuse(
            pd.Series(cells).duplicated().to_numpy(),
            "Each area needs one row, or with strata= (--strata) one for each stratum. "
            "These repeat",
        )
        for name in strata:
            self._doubt_lone_strata(name)

    def _doubt_lone_strata(self, name: str) -> None:
        """A stratum's own rate fits its only area exactly, so those rows are as good as lost."""
        codes, levels = identifiers(self.table.raw(name), "the table of areas")
        areas = pd.Series(self.clusters).groupby(codes).nunique().to_numpy()
        if areas.max() > 2 and (lone := areas == 1).any():
            self.table.doubt(
                f"(strata of {name})",
                f"In {name!r}, {listing(map(repr, levels[lone]))} is in one area only "
                f"({self.named(lone[codes])}), and so was given a rate of its own. If it is "
                "another stratum spelt differently, correct it.",
            )

    def stratum_codes(self) -> Array:
        if not self.strata:
            return np.zeros(len(self.table), dtype=int)
        return keys(self.table, self.strata, "the table of areas")[0]

    def named(self, rows: Array) -> str:
        return listing(dict.fromkeys(map(self.table.label, np.flatnonzero(rows).tolist())))

    def refuse(self, bad: Array, problem: str) -> None:
        if bad.any():
            raise DataError(f"{problem}: {self.named(bad)}.")

    def drop(self, rows: Array, reason: str) -> None:
        rows = rows & self.kept
        if rows.any():
            self.kept &= ~rows
            self.reasons[rows] = reason
            noun = "row" if self.strata else "area"
            self.table.notes.append(
                f"Dropped {plural(int(rows.sum()), noun)}: {reason} ({self.named(rows)})."
            )
        if not self.kept.any():
            raise DataError(f"No area is left to fit. {' '.join(self.table.notes)}")

    def values(self, quantity: Quantity) -> Array:
        if not isinstance(quantity, str):
            return np.full(
                len(self.table), check_number("Unless it names a column, a value", quantity)
            )
        values = evaluate_column(quantity, self.table)[0]
        self.drop(np.isnan(values), f"no value for {quantity}")
        return values

    def read_formula(self, formula: str, exposures: Iterable[str]) -> tuple[Outcome, Design]:
        response, terms = split_formula(formula)
        if not response:
            raise FormulaError(
                f"The formula needs the counts on its left, as in 'cases ~ {terms or 1}'."
            )
        outcome = read_outcome(response, self.table, terms, exposures)
        design = Design(
            " + ".join([terms, *(f"C({quote(name)})" for name in self.strata)]), self.table
        )
        design.require_unpenalised("a model of areas")
        for name in set(exposures) & design.columns:
            raise FormulaError(
                f"The exposure {name!r} must not be among the terms: the model adds it."
            )
        self.drop(np.isnan(outcome.low), "no count")
        for term, missing in design.matrix.missing.items():
            self.drop(missing, f"no value for {term}")
        return outcome, design

    def match(self, frame: pd.DataFrame, what: str, *, complete: bool = True) -> Members:
        """Match by area, and by any strata that the other table has too."""
        if self.area is None:
            raise OptionError(f"Matching {what} to areas needs area= (--area), a column of both.")
        if self.area not in frame.columns:
            raise DataError(
                f"There is no column {self.area!r} in {what}. It has: {listing(frame.columns, 20)}."
            )
        columns = [self.area, *(name for name in self.strata if name in frame.columns)]
        table = DataTable(frame, self.area)
        table.notes = self.table.notes
        if absent := [name for name in self.strata if name not in columns]:
            table.notes.append(
                f"There is no column {listing(absent)} in {what}, so those strata share its rows."
            )
        table.notes.extend(frame.attrs.get("notes", []))
        own, names = keys(self.table, columns, "the table of areas")
        codes, found = keys(table, columns, what)
        group = positions(names, found)
        inside = np.flatnonzero(group[codes] >= 0)
        if (group < 0).any():
            self.table.notes.append(outside_note(list(found[group < 0]), what, len(inside) > 0))
            table = DataTable(frame.iloc[inside], self.area)
            table.numbering, self.outside = inside, len(frame) - len(inside)
        table.notes, table.doubts = self.table.notes, self.table.doubts
        if (period := _period_column(frame.iloc[inside], columns)) is not None:
            table.doubt(
                f"{what}: {period}",
                f"In {what}, column {period!r} has several values, and its rows were pooled. Keep "
                f"one period (--where {period}=...), or make it one of the strata.",
            )
        members = Members(table, group[codes][inside], own, names, inside)
        if complete:
            members.refuse(
                np.setdiff1d(own[self.kept], group), f"These areas are missing from {what}"
            )
        return members
