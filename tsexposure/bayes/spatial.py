"""Poisson regression with BYM2 effects."""

from __future__ import annotations

import abc
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.areas.estimation import Inputs, exposure_names
from tsexposure.areas.kriging import Field
from tsexposure.areas.members import SubAreas
from tsexposure.areas.risks import DiscreteRisk
from tsexposure.areas.summary import exposure_words
from tsexposure.bayes import densities
from tsexposure.bayes.graph import read_pairs
from tsexposure.bayes.outcome import Areas
from tsexposure.bayes.results import BayesResults
from tsexposure.bayes.sampler import Settings, sample
from tsexposure.core.storage import Stored, stored_as
from tsexposure.errors import OptionError
from tsexposure.formula.table import require_frame

_BERKSON = (
    "The exposures are kriged estimates, with Berkson error. The interval holds only if the "
    "field's model and its cap are right, and its fitted parameters are taken as known."
)
_AS_TRUE = (
    "The exposures are kriged estimates, taken as true. In simulations such intervals were too "
    "narrow; kriging_error=True carries that error."
)


class BayesModel(Stored, abc.ABC):
    """What the Bayesian models share: how they are run."""

    _STORED_AS = stored_as(_data="_data", _pairs="_pairs", _people="_people")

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
    formula, data, area, expected
        As in ``AreaModel``, with one row an area.
    exposure
        A column, or ``SubAreas`` for the convolution model.
    neighbours
        A two-column table of touching areas, a GAL file, or a libpysal object. Without it the
        areas' effects are independent.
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
        expected: str,
        exposure: str | SubAreas,
        neighbours: Any = None,
        kriging_error: bool = True,
    ) -> None:
        if not isinstance(exposure, str | SubAreas) or len(exposure_names(exposure)) > 1:
            raise OptionError(
                f"exposure must be one column, or tx.SubAreas of one; found {exposure!r}."
            )
        self.formula, self.area, self.expected = formula, area, expected
        self.exposure, self.kriging_error = exposure, kriging_error
        self._data = require_frame(data).copy()
        self._pairs = None if neighbours is None else read_pairs(neighbours)
        _ = self._areas  # so that bad input is refused here

    @cached_property
    def _areas(self) -> Areas:
        exposure = self.exposure
        areas = Areas(
            self.formula,
            self._data,
            self.area,
            self.expected,
            exposure_names(exposure)[0],
            self._pairs,
        )
        inputs = Inputs(areas.rows, exposure, "log", None, None, self.expected)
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
        }
        return BayesResults(
            "Spatial model",
            facts,
            areas,
            areas.coefficients(draws["coef"]),
            draws,
            cautions=cautions,
        )
