"""A survey's answers, reduced to sufficient statistics for each area and confounder."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import get_args

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from tsexposure import choices
from tsexposure.areas.rows import AreaRows
from tsexposure.bayes import answers as reading
from tsexposure.core.arrays import Array
from tsexposure.errors import DataError, OptionError, check_choice, listing, suggestion
from tsexposure.formula.table import DataTable

FAMILIES = ("binary", "count", "continuous")
_LIKE_CODES = 9  # whole numbers up to this one may stand for categories


class Survey:
    """A confounder is a column of the people's table, of the areas' (blank where unknown),
    or both. One with categories becomes several ``names``, which share a ``question``."""

    def __init__(
        self,
        rows: AreaRows,
        people: pd.DataFrame | None,
        names: Sequence[str],
        families: Mapping[str, str],
        min_people: int,
        weights: str | None = None,
    ) -> None:
        if extra := set(families) - set(names):
            raise OptionError(
                f"families= names {listing(extra)}, which is not among the confounders."
            )
        for name, family in families.items():
            check_choice(f"The family of {name!r}", family, get_args(choices.Family))
        members = None if people is None else rows.match(people, "the survey", complete=False)
        table = members.table if members else DataTable(pd.DataFrame())
        self.rows, self._given = rows, families
        self.area = members.group if members else np.zeros(0, dtype=int)
        for name in names:
            if name not in (*table.columns, *rows.table.columns):
                raise DataError(
                    f"The confounder {name!r} is a column of neither the survey nor the areas."
                    + suggestion(name, [*table.columns, *rows.table.columns])
                )

        columns: dict[str, Array] = {}
        self.question: list[str] = []
        for name in names:
            columns |= (own := self._read(table, name))
            self.question += [name] * len(own)
        self.names, answers = list(columns), np.array(list(columns.values()))
        answered = ~np.isnan(answers).all(axis=0)
        self.weights = np.ones(len(self.area))
        if weights is not None:
            self.weights = reading.weights(table, weights, answered)
            answered &= self.weights > 0
        self.people = np.bincount(self.area[answered], minlength=len(rows.table))
        counted = answered & (self.people[self.area] >= min_people)
        self.answers = np.where(counted, answers, np.nan)
        self.known = np.full((len(self.names), len(rows.table)), np.nan)
        for index, name in enumerate(self.names):
            if name in names and name in rows.table.columns:
                self.known[index] = rows.table.numbers(name)
        self.surveyed = (self.people >= min_people) | ~np.isnan(self.known).all(axis=0)
        if weights is not None:
            effective = self._effective(counted).sum()
            rows.table.notes.append(
                f"Weighted by {weights!r}, the {counted.sum():,} surveyed people count as "
                f"{effective:,.0f}."
            )

    def _read(self, table: DataTable, name: str) -> dict[str, Array]:
        """Return one confounder's answers, as one column or as one for each category."""
        categorical = self._given.get(name) == "categorical"
        if name in table.columns and name not in self._given:
            categorical = reading.is_categories(table, name)
        if not categorical:
            asked = name in table.columns
            return {name: reading.numbers(table, name) if asked else np.full(len(table), np.nan)}
        if name in self.rows.table.columns:
            raise DataError(
                f"The confounder {name!r} has categories, so it belongs in the survey alone. For "
                "whole areas, give each category's share but one as a confounder of its own."
            )
        return reading.categories(table, name)

    def _effective(self, used: Array) -> Array:
        """Return the used people's weights, scaled to add up in each area to Kish's effective size.

        Unequal weights make an area's mean less certain, just as that many fewer people would.
        """
        area, weights = self.area[used], self.weights[used]
        return weights * np.bincount(area, weights)[area] / np.bincount(area, weights**2)[area]

    def _family(self, name: str, answers: Array, known: Array) -> str:
        values = np.append(answers, known)
        if not len(values):
            raise DataError(
                f"The confounder {name!r} has no answers in the areas that count as surveyed."
            )
        if not np.ptp(values):
            raise DataError(
                f"The confounder {name!r} does not vary: every answer is {values[0]:g}."
            )
        shares = np.isin(answers, (0, 1)).all() and ((known >= 0) & (known <= 1)).all()
        if name not in self._given and not shares and len(answers):
            reading.refuse_nearly_binary(name, answers, known)
        family = self._given.get(name, "binary" if shares else "continuous")
        codes = len(answers) and np.isin(answers, range(_LIKE_CODES + 1)).all()
        if name not in self._given and family == "continuous" and codes and len(set(answers)) > 2:
            self.rows.table.notes.append(
                f"{name!r} was taken for a quantity. If its numbers stand for categories, give "
                f"families={{{name!r}: 'categorical'}} (--confounder {name}=categorical)."
            )
        if family == "binary" and not shares:
            raise DataError(
                f"The binary confounder {name!r} must be 0 or 1 for a person, and a share "
                "for an area."
            )
        if family == "count" and ((values < 0).any() or (answers % 1).any()):
            raise DataError(f"The count confounder {name!r} must hold whole numbers from 0.")
        return family

    def arrays(self, areas: Array) -> tuple[dict[str, Array], list[str]]:
        """Return what ``densities.confounders`` needs for the marked areas, and each one's
        family."""
        parts, families = [], []
        for name, answers, known in zip(
            self.names, self.answers, self.known[:, areas], strict=True
        ):
            used = ~np.isnan(answers) & areas[self.area]
            answers, is_known = answers[used], ~np.isnan(known)
            family = self._family(name, answers, known[is_known])
            values = np.append(answers, known[is_known])
            centre, scale = values.mean(), values.std()
            part: dict[str, Array] = {"unit": np.array([scale]), "level": np.array([centre])}
            if family == "continuous":
                answers, known, centre, scale = (
                    (answers - centre) / scale,
                    (known - centre) / scale,
                    0.0,
                    1.0,
                )
            weights = self._effective(used)
            people, total, squares = (
                np.bincount(self.area[used], weights * answers**power, len(areas))[areas]
                for power in (0, 1, 2)
            )
            # A rough value of each area's link and its precision, which only steer the sampler.
            rough = np.where(is_known, known, (total + centre) / (people + 1))
            if family == "binary":
                rough = np.clip(rough, 1e-4, 1 - 1e-4)
                link, origin, precision = logit(rough), logit(centre), people * rough * (1 - rough)
            elif family == "count":
                rough = np.maximum(rough, 1e-4 * centre)
                link, origin, precision = np.log(rough), np.log(centre), people * rough
            else:
                link, origin, precision = rough, 0.0, people
            part |= {"people": people, "total": total, "squares": squares, "known": is_known}
            part |= {"link": link - origin, "precision": precision}
            scalars = {"origin": origin, "centre": centre, "scale": scale} | {
                each: family == each for each in FAMILIES
            }
            parts.append(part | {key: np.array([value]) for key, value in scalars.items()})
            families.append(family)
        stacked = {key: np.stack([part[key] for part in parts]) for key in parts[0]}
        rivals = np.equal.outer(self.question, self.question)
        if rivals.sum() > len(rivals):
            _against_reference(stacked, 1.0 * rivals)
        # An empty mask is left out, and with it that branch of the model.
        return {k: v for k, v in stacked.items() if v.dtype != bool or v.any()}, families


def _against_reference(arrays: dict[str, Array], rivals: Array) -> None:
    """Turn the links to the reference category. A category's link is its log odds against the
    reference, not against all the others."""
    several = rivals.sum(axis=1, keepdims=True) > 1

    def links(logits: Array) -> Array:
        shares = expit(logits)
        return np.where(several, np.log(shares / np.maximum(1 - rivals @ shares, 1e-4)), logits)

    origin = links(arrays["origin"])
    link = links(arrays["link"] + arrays["origin"]) - origin
    arrays |= {"link": np.where(several, link, arrays["link"]), "origin": origin, "rivals": rivals}
