"""A survey's answers, reduced to sufficient statistics for each area and confounder."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import logit

from tsexposure.areas.rows import Rows
from tsexposure.core.arrays import Array
from tsexposure.errors import DataError, OptionError, check_choice, listing, plural, suggestion
from tsexposure.formula.table import Table
from tsexposure.io.codes import suspected_codes
from tsexposure.io.columns import MISSING_NUMBER, is_numeric

FAMILIES = ("binary", "count", "continuous")
_YES_OR_NO = {"yes": 1, "y": 1, "true": 1, "no": 0, "n": 0, "false": 0}
_NO_ANSWER = (7, 8, 9, 77, 88, 97, 98, 99, 777, 888, 998, 999)  # surveys' usual codes


def _refuse_nearly_binary(name: str, answers: Array, known: Array) -> None:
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


def _answers(table: Table, name: str) -> Array:
    """As numbers, without the negative codes by which surveys mark a refusal."""
    raw = table.raw(name)
    if not is_numeric(raw):
        words = raw.astype(object).map(lambda each: str(each).strip().lower(), na_action="ignore")
        words = words.mask(words.isin(MISSING_NUMBER))
        if words.isin(_YES_OR_NO).any():
            if len(others := raw[words.notna() & ~words.isin(_YES_OR_NO)].unique()):
                raise DataError(
                    f"The confounder {name!r} has yes and no, and also "
                    f"{listing(map(repr, others))}. Blank those that are no answer (--na-value)."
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


class Survey:
    """A confounder is a column of the people's table, of the areas' (blank where unknown),
    or both."""

    def __init__(
        self,
        rows: Rows,
        people: pd.DataFrame | None,
        names: Sequence[str],
        families: Mapping[str, str],
        min_people: int,
    ) -> None:
        if extra := set(families) - set(names):
            raise OptionError(
                f"families= names {listing(extra)}, which is not among the confounders."
            )
        self.rows, self.names = rows, list(names)
        members = None if people is None else rows.match(people, "the survey", complete=False)
        asked = members.table.columns if members else []
        self.area = members.group if members else np.zeros(0, dtype=int)
        self.answers = np.full((len(names), len(self.area)), np.nan)
        self.known = np.full((len(names), len(rows.table)), np.nan)
        for index, name in enumerate(names):
            if name not in (*asked, *rows.table.columns):
                raise DataError(
                    f"The confounder {name!r} is a column of neither the survey nor the areas."
                    + suggestion(name, [*asked, *rows.table.columns])
                )
            if members and name in asked:
                self.answers[index] = _answers(members.table, name)
            if name in rows.table.columns:
                self.known[index] = rows.table.numbers(name)
        answered = ~np.isnan(self.answers).all(axis=0)
        self.people = np.bincount(self.area[answered], minlength=len(rows.table))
        self.answers[:, self.people[self.area] < min_people] = np.nan
        self.surveyed = (self.people >= min_people) | ~np.isnan(self.known).all(axis=0)
        self._given = families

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
            _refuse_nearly_binary(name, answers, known)
        family = self._given.get(name, "binary" if shares else "continuous")
        check_choice(f"The family of {name!r}", family, FAMILIES)
        if family == "binary" and not shares:
            raise DataError(
                f"The binary confounder {name!r} must be 0 or 1 for a person, and a share "
                "for an area."
            )
        if family == "count" and ((values < 0).any() or (answers % 1).any()):
            raise DataError(f"The count confounder {name!r} must hold whole numbers from 0.")
        return family

    def arrays(self, areas: Array) -> tuple[dict[str, Array], list[str]]:
        """What ``densities.confounders`` needs for the marked areas, and each one's family."""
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
            people, total, squares = (
                np.bincount(self.area[used], answers**power, len(areas))[areas]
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
        # An empty mask is left out, and with it that branch of the model.
        return {k: v for k, v in stacked.items() if v.dtype != bool or v.any()}, families
