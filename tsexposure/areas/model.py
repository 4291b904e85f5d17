"""The model for counts by area."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tsexposure import choices
from tsexposure.areas.distributions import Distribution, Normal, Uniform
from tsexposure.areas.estimation import AreaInputs, Exposure, estimate, exposure_names
from tsexposure.areas.members import Sample, SubAreas
from tsexposure.areas.results import AreaResults, result_row
from tsexposure.areas.rows import AreaRows
from tsexposure.areas.variance import COV_TYPES, area_df
from tsexposure.core.threads import one_thread
from tsexposure.errors import (
    ConvergenceError,
    DataError,
    OptionError,
    as_list,
    check_choice,
    check_number,
)
from tsexposure.formula.design import Design, Outcome, quote
from tsexposure.formula.table import require_frame
from tsexposure.io.frames import as_pandas
from tsexposure.present.storage import FixedModel, stored_as


def check_exposure(exposure: Any, link: choices.Link) -> None:
    check_choice("link", link, ("log", "logit"))
    if not isinstance(exposure, str | Distribution | SubAreas | Sample):
        raise OptionError(
            "exposure must be a column, or one of tx.Normal, LogNormal, Gamma, Uniform, SubAreas "
            f"and Sample; found {exposure!r}."
        )


class AreaModel(FixedModel):
    """Counts by area, with a person's risk averaged over the exposure within the area.

        E[count_k] = size_k * E[risk(z_k' gamma + beta X)]

    Parameters
    ----------
    formula
        The counts and the area confounders, such as ``"cases ~ deprivation"``.
    data
        One row an area or, with ``strata``, one for each area and stratum.
    exposure
        A column, for the usual ecological fit; ``Normal``, ``LogNormal``, ``Gamma`` or
        ``Uniform``; ``SubAreas``; or ``Sample``. It is not in the formula.
    area
        The column that names the areas, here and in a table of sub-areas or people.
    population, expected
        The column of people, or of expected counts. ``SubAreas`` can supply the people.
    link
        ``"log"`` for a rare outcome, or ``"logit"``, which needs the population.
    strata
        Columns such as age and sex. Each enters as a factor.

    Examples
    --------
    >>> import pandas as pd
    >>> import tsexposure as tx
    >>> areas = pd.DataFrame({"cases": [20, 31, 38, 66], "no2": [10, 20, 30, 40]})
    >>> areas = areas.assign(people=10_000, var=[4, 9, 25, 64])
    >>> exposure = tx.Normal("no2", "var")
    >>> model = tx.AreaModel("cases ~ 1", areas, exposure=exposure, population="people")
    >>> print(model.fit().effect(per=10))
    Relative risk 1.4557 (95% CI 1.3396 to 1.5819) per 10 units of no2
    """

    _STORED_AS = stored_as(_data="_data")

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        exposure: Exposure,
        area: str | None = None,
        population: str | None = None,
        expected: str | None = None,
        link: choices.Link = "log",
        strata: str | Sequence[str] = (),
    ) -> None:
        data = as_pandas(data)
        check_exposure(exposure, link)
        if link == "logit" and expected is not None:
            raise OptionError("The logit link needs each area's population=, not expected=.")
        self.formula, self.exposure, self.area, self.link = formula, exposure, area, link
        self.population = population
        self.expected = expected
        self.strata = [] if strata is None else as_list(strata)
        self._data = require_frame(data).copy()
        _ = self._inputs  # so that bad input is refused here

    @cached_property
    def _inputs(self) -> tuple[AreaInputs, Outcome, Design]:
        rows = AreaRows(self._data, self.area, self.strata)
        own = () if isinstance(self.exposure, SubAreas | Sample) else exposure_names(self.exposure)
        outcome, design = rows.read_formula(self.formula, own)
        if clash := set(exposure_names(self.exposure)) & set(design.names):
            raise OptionError(f"{clash.pop()!r} names both the exposure and a term. Rename one.")
        if isinstance(self.exposure, Sample) and outcome.censoring(rows.kept):
            raise DataError(
                "A sample's equations need exact counts, and some are suppressed. Give each area's "
                "mean and variance instead, as in tx.Normal (--variance)."
            )
        inputs = AreaInputs(
            rows, self.exposure, self.link, outcome.low, self.population, self.expected
        )
        return inputs, outcome, design

    def fit(self, cov_type: choices.AreaCovType | None = None) -> AreaResults:
        """Estimate the model.

        ``cov_type`` is ``"model"`` (scaled by the dispersion), ``"unscaled"``, ``"sandwich"`` or
        ``"leverage"``, a sandwich for few areas. The default is ``"model"``, or with strata or a
        ``Sample`` ``"leverage"``.
        """
        result = self._fit(cov_type)
        for warning in result._estimate.warnings:
            warnings.warn(warning, stacklevel=2)
        return result

    def _fit(self, cov_type: choices.AreaCovType | None = None) -> AreaResults:
        check_choice("cov_type", cov_type or "model", COV_TYPES)
        with one_thread(len(self._data), len(self._inputs[2].names)):
            solved = estimate(*self._inputs)
        if cov_type is None:
            clustered = self.strata and area_df(solved.fit, solved.inputs.clusters) > 0
            cov_type = "leverage" if clustered or isinstance(self.exposure, Sample) else "model"
        return AreaResults(self, solved, cov_type)

    def _with(
        self, exposure: Exposure, data: pd.DataFrame | None = None, **changes: Any
    ) -> AreaModel:
        names = ("area", "population", "expected", "link", "strata")
        options = {name: getattr(self, name) for name in names} | changes
        return AreaModel(
            self.formula, self._data if data is None else data, exposure=exposure, **options
        )

    def ecological(self) -> AreaModel:
        """Return the usual regression on each area's mean exposure, on the same rows, to compare
        with."""
        inputs = self._inputs[0]
        columns, size = dict(zip(inputs.names, inputs.means.T, strict=True)), {}
        if self.population is None and self.expected is None:
            size = {"population": "(sub-areas' people)"}
            columns[size["population"]] = inputs.size
        for name, values in columns.items():
            columns[name] = np.full(len(self._data), np.nan)
            columns[name][inputs.rows.kept] = values
        exposure: Exposure = inputs.names[0]
        if len(inputs.names) > 1:
            exposure = Normal(inputs.names, [0] * len(inputs.names))
        return self._with(exposure, self._data.assign(**columns), **size)

    def sensitivity(
        self,
        *,
        variances: Iterable[float] | None = None,
        slopes: Iterable[float] | None = None,
        correlations: Iterable[float] | None = None,
        per: float = 1,
        level: float = 0.95,
        cov_type: choices.AreaCovType | None = None,
    ) -> pd.DataFrame:
        """Return the effect under each combination of assumptions about the inside of areas.

        The exposure's variance is taken as ``variance + slope * mean``, in the model's family or
        else the normal. ``correlations`` are between the variables of a ``Normal`` with several.
        """
        if isinstance(self.exposure, SubAreas | Sample):
            raise OptionError(
                "Sub-areas and samples show the variation themselves. Try .ecological()."
            )
        base = Normal(self.exposure, 0) if isinstance(self.exposure, str) else self.exposure
        if correlations is not None and len(base.names) < 2:
            raise OptionError(
                "correlations= needs a confounder that varies within areas, as in "
                "tx.Normal(['no2', 'income'], ['no2_var', 'income_var'])."
            )
        axes = {"variance": variances, "slope": slopes, "correlation": correlations}
        given = {name: as_list(values) for name, values in axes.items() if values is not None}
        if not given:
            raise OptionError("Give variances=, slopes= or correlations= to try.")
        mean = quote(name) if (name := base.names[0]) in self._data.columns else f"({name})"
        rows = []
        for values in itertools.product(*given.values()):
            assumed = {
                name: check_number(name, value) for name, value in zip(given, values, strict=True)
            }
            try:
                result = self._with(_assuming(base, assumed, mean)).fit(cov_type)
            except ConvergenceError as problem:
                rows.append(assumed | {"note": str(problem)})
            else:
                rows.append(assumed | result_row(result, per, level))
        return pd.DataFrame(rows)

    def __repr__(self) -> str:
        return f"<AreaModel {self.formula!r}, {self.exposure!r}, {self.link} link>"


def _assuming(base: Distribution, assumed: dict[str, float], mean: str) -> Distribution:
    if "correlation" in assumed and isinstance(base, Normal):
        base = replace(base, correlation=assumed["correlation"])
    if not assumed.keys() & {"variance", "slope"}:
        return base
    variance = f"({assumed.get('variance', 0)!r} + {assumed.get('slope', 0)!r} * {mean})"
    if isinstance(base, Uniform):
        return replace(base, half_width=f"np.sqrt(3 * {variance})")
    if isinstance(base, Normal):
        return replace(base, variance=[f"I{variance}", *as_list(base.variance)[1:]])
    return replace(base, variance=f"I{variance}")
