"""Poisson regression with BYM2 effects."""

from __future__ import annotations

import abc
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.areas.estimation import Inputs, exposure_names
from tsexposure.areas.kriging import Field
from tsexposure.areas.members import SubAreas
from tsexposure.areas.neighbours import read_pairs
from tsexposure.areas.risks import DiscreteRisk
from tsexposure.areas.summary import exposure_words
from tsexposure.bayes import densities
from tsexposure.bayes.outcome import EXPECTED, Areas
from tsexposure.bayes.results import BayesResults
from tsexposure.bayes.sampler import Settings, sample
from tsexposure.core.storage import Settled, stored_as
from tsexposure.errors import OptionError, as_list
from tsexposure.formula.table import require_frame
from tsexposure.io.columns import find_column

_BERKSON = (
    "The exposures are kriged estimates, with Berkson error. The interval holds only if the "
    "field's model and its cap are right, and its fitted parameters are taken as known."
)
_AS_TRUE = (
    "The exposures are kriged estimates, taken as true. In simulations such intervals were too "
    "narrow; kriging_error=True carries that error."
)


class BayesModel(Settled, abc.ABC):
    """What the Bayesian models share: how they are run."""

    _STORED_AS = stored_as(_data="_data", _pairs="_pairs", _people="_people")
    # Of a model that was stored without them.
    population: str | None = None
    strata: Sequence[str] = ()

    def _set_table(
        self,
        data: pd.DataFrame,
        area: str,
        expected: str | None,
        population: str | None,
        strata: str | Sequence[str],
        neighbours: Any,
    ) -> None:
        if (expected is None) == (population is None):
            raise OptionError("Give each area's population= or its expected= count, but not both.")
        self.area, self.expected, self.population = area, expected, population
        self.strata = [] if strata is None else as_list(strata)
        self._data, self._pairs = require_frame(data).copy(), None
        if neighbours is not None and area is not None:
            self._pairs = read_pairs(neighbours, data[find_column(data.columns, area)])

    @abc.abstractmethod
    def _fit(self, settings: Settings) -> BayesResults: ...

    def fit(
        self,
        *,
        seed: int = 1,
        chains: int = 4,
        warmup: int = 700,
        draws: int = 1000,
        target_accept: float = 0.9,
        progress: bool | None = None,
    ) -> BayesResults:
        """Sample by NUTS, the chains in parallel. ``warmup`` and ``draws`` are for each chain.

        The same seed repeats a run. A progress bar shows on a terminal, unless ``progress`` says.
        """
        return self._fit(Settings(seed, chains, warmup, draws, target_accept, progress))._warned()


def graph_words(areas: Areas) -> str:
    return f"BYM2 on {areas.graph.describe()}" if areas.graph else "independent"


class SpatialModel(BayesModel):
    """count ~ Poisson(expected * exp(z' gamma + u) * risk(exposure)), with BYM2 effects u.

    Parameters
    ----------
    formula, data, area, expected, population, strata
        As in ``AreaModel``. A population gives expected counts at the table's own rates in each
        stratum. The exposure and the confounders have one value an area.
    exposure
        A column, or ``SubAreas`` for the convolution model.
    neighbours
        Shapes, as a file or a GeoDataFrame; a two-column table of touching areas; an adjacency
        matrix; a GAL file; or a libpysal object. Without it the areas' effects are independent.
    kriging_error
        For sub-areas kriged from a ``Field``: whether their true exposures are unknowns that
        scatter about the kriged ones, as in Wakefield and Shaddick's three-stage model.
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        area: str,
        expected: str | None = None,
        population: str | None = None,
        strata: str | Sequence[str] = (),
        exposure: str | SubAreas,
        neighbours: Any = None,
        kriging_error: bool = True,
    ) -> None:
        if not isinstance(exposure, str | SubAreas) or len(exposure_names(exposure)) > 1:
            raise OptionError(
                f"exposure must be one column, or tx.SubAreas of one; found {exposure!r}."
            )
        self.formula, self.exposure, self.kriging_error = formula, exposure, kriging_error
        self._set_table(data, area, expected, population, strata, neighbours)
        _ = self._areas  # so that bad input is refused here

    @cached_property
    def _areas(self) -> Areas:
        exposure = self.exposure
        areas = Areas(self, exposure_names(exposure)[0])
        inputs = Inputs(areas.rows, exposure, "log", None, None, EXPECTED)
        areas.finish(inputs.means[:, 0])
        if isinstance(exposure, SubAreas) and isinstance(risk := inputs.risk, DiscreteRisk):
            centre, scale = areas.centre[-1], areas.scale[-1]
            parts: dict[str, Any] = {
                "x": (risk.points[:, 0] - centre) / scale,
                "area": risk.each(np.arange(len(risk.sizes))),
                "log_share": np.log(risk.weights),
            }
            if isinstance(field := exposure.value, Field) and self.kriging_error:
                frame = exposure.frame.iloc[inputs.members]
                root = (
                    np.sqrt(field.variance)
                    * field._error_root(field._locate(frame), field.decay)[1]
                )
                parts |= {"log_mean": field.predict(frame)["log_mean"].to_numpy(), "root": root}
                parts |= {"cap": field.cap, "centre": centre, "scale": scale}
            areas.data["sub_areas"] = parts
        return areas

    def _fit(self, settings: Settings) -> BayesResults:
        areas, exposure, cautions = self._areas, self.exposure, []
        if isinstance(exposure, SubAreas) and isinstance(exposure.value, Field):
            cautions.append(_BERKSON if self.kriging_error else _AS_TRUE)
        draws = sample(densities.spatial, areas.data, settings)
        facts = {
            "Formula": self.formula,
            "Exposure": exposure_words(exposure, "log"),
            "Area effects": graph_words(areas),
            "Strata": ", ".join(self.strata),
        }
        return BayesResults(
            "Spatial model",
            facts,
            areas,
            areas.coefficients(draws["coef"]),
            draws,
            cautions=cautions,
        )
