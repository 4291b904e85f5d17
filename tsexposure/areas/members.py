"""Exposure known for parts of each area: its sub-areas, or a sample of its people."""

from __future__ import annotations

from collections.abc import Sequence
from typing import get_args

import numpy as np
import pandas as pd

from tsexposure import choices
from tsexposure.areas.distributions import Normal
from tsexposure.areas.kriging import Field
from tsexposure.areas.rows import AreaRows, Members
from tsexposure.core.arrays import Array
from tsexposure.errors import OptionError, as_list, check_choice, check_number, listing
from tsexposure.formula.table import require_frame
from tsexposure.io.frames import as_pandas
from tsexposure.present.storage import Stored

METHODS = get_args(choices.SampleMethod)


class SubAreas(Stored):
    """The convolution model: an area's risk is the mean over its sub-areas, by population.

    Parameters
    ----------
    frame
        One row a sub-area, with the model's area column, and its strata columns if sub-areas'
        populations or exposures differ by stratum.
    value
        The exposure's column; several, for confounders too; or a ``Field`` to krige.
    population
        The column of people. Without it, an area's sub-areas count equally.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        *,
        value: str | Sequence[str] | Field,
        population: str | None = None,
    ) -> None:
        frame = as_pandas(frame)
        self.frame = require_frame(frame).copy()
        self.value, self.population = value, population

    @property
    def names(self) -> list[str]:
        """The exposures' names."""
        return [self.value.value] if isinstance(self.value, Field) else as_list(self.value)

    def _read(self, rows: AreaRows) -> tuple[Members, Array, Array]:
        """Return the match to the areas, and each sub-area's exposures and people."""
        members = rows.match(self.frame, "the table of sub-areas")
        table, group = members.table, members.group
        if isinstance(self.value, Field):
            places = self.frame.iloc[members.inside]
            values = self.value.predict(places)[["mean"]].to_numpy()
            table.notes.extend(self.value.notes)
            for number, doubt in enumerate(self.value._doubts(places)):
                table.doubt(f"(field {number})", doubt)
        else:
            values = np.column_stack([table.numbers(name) for name in self.names])
        people = (
            table.numbers(self.population, "count")
            if self.population is not None
            else np.ones(len(table))
        )
        fitted = np.zeros(len(members.names), dtype=bool)
        fitted[members.group_of_row[rows.kept]] = True
        # Leaving out a sub-area would change its area's average, so a gap is refused.
        members.refuse(
            group[~(people >= 0) & fitted[group]],
            "A sub-area's population is missing or negative in",
        )
        lacking = np.isnan(values).any(axis=1) & (people > 0) & fitted[group]
        members.refuse(group[lacking], "A sub-area with people has no exposure in")
        return members, values, people

    def __repr__(self) -> str:
        return f"SubAreas({len(self.frame):,} rows, value={self.value!r})"


class Sample(Stored):
    """The aggregate model: an area's risk is the mean over a random sample of its people.

    Parameters
    ----------
    frame
        One row a person, with the model's area column.
    value
        The exposure's column; or several, for confounders measured on the same people too.
    prior, prior_size
        A ``Normal`` for each area from another source, which counts as so many more people: the
        hybrid model. The size is one number, or a column of the table of areas; 0 sets an area's
        prior aside. ``smooth_prior`` smooths its variances against its means.
    method
        The estimating equation. By default ``"leave-one-out"`` under the log link and
        ``"corrected"``, the papers' finite-sample correction, under the logit. Also
        ``"uncorrected"``; and under the log link ``"prior-instrument"``, ``"corrected-poisson"``
        and ``"uncorrected-constant"``.
    outcome
        A column of 0 and 1, where the sampled people's own outcomes are known.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        *,
        value: str | Sequence[str],
        prior: Normal | None = None,
        prior_size: float | str = 10,
        smooth_prior: bool = False,
        method: choices.SampleMethod | None = None,
        outcome: str | None = None,
    ) -> None:
        frame = as_pandas(frame)
        names = as_list(value)
        if not names or not all(isinstance(n, str) for n in names) or len(set(names)) < len(names):
            raise OptionError(f"value must name one column, or several different; found {value!r}.")
        if prior is not None and not (isinstance(prior, Normal) and len(prior.names) == len(names)):
            raise OptionError(
                "prior must be like tx.Normal('mean', 'variance'), with a mean and a variance for "
                f"each of the sample's values ({listing(names)}) in that order."
            )
        if smooth_prior and len(names) > 1:
            raise OptionError("smooth_prior is for a sample of one exposure.")
        if method is not None:
            check_choice("method", method, METHODS)
        if prior is None and (smooth_prior or method == "prior-instrument"):
            raise OptionError("smooth_prior and method='prior-instrument' need a prior=.")
        self.frame = require_frame(frame).copy()
        self.value, self.prior, self.method, self.outcome = value, prior, method, outcome
        if not isinstance(prior_size, str):
            prior_size = check_number("prior_size", prior_size, at_least=0)
        elif prior is None:
            raise OptionError("A column for prior_size needs a prior=.")
        self.prior_size, self.smooth_prior = prior_size, smooth_prior

    @property
    def names(self) -> list[str]:
        """The exposures' names."""
        return as_list(self.value)

    def _method(self, link: str) -> str:
        if link == "log":
            return self.method or "leave-one-out"
        if self.prior or self.method not in (None, "corrected", "uncorrected"):
            raise OptionError(
                "Under the logit link a sample takes no prior, and its method is 'corrected' or "
                "'uncorrected'."
            )
        return self.method or "corrected"

    def __repr__(self) -> str:
        return f"Sample({len(self.frame):,} people, value={self.value!r})"
