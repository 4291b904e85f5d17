"""Poisson or binomial regression with BYM2 effects."""

from __future__ import annotations

import abc
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tsexposure import choices
from tsexposure.areas.distributions import Distribution, Gamma, LogNormal
from tsexposure.areas.estimation import AreaInputs, exposure_names
from tsexposure.areas.kriging import Field
from tsexposure.areas.members import SubAreas
from tsexposure.areas.risks import DiscreteRisk
from tsexposure.areas.spatial.neighbours import read_pairs
from tsexposure.areas.summary import exposure_words
from tsexposure.bayes import densities
from tsexposure.bayes.outcome import EXPECTED, Areas
from tsexposure.bayes.results import BayesResults
from tsexposure.bayes.sampler import Sampling, sample
from tsexposure.errors import OptionError, as_list, check_choice
from tsexposure.formula.table import require_frame
from tsexposure.io.cells.columns import find_column
from tsexposure.io.frames import as_pandas
from tsexposure.present.storage import FixedModel, stored_as

_BERKSON = (
    "The exposures are kriged estimates, with Berkson error. The interval holds only if the "
    "field's model and its cap are right, and its fitted parameters are taken as known."
)
_AS_TRUE = (
    "The exposures are kriged estimates, taken as true. In simulations such intervals were too "
    "narrow; kriging_error=True carries that error."
)
_NEGLIGIBLE = 1e-12  # a quadrature node's weight


class BayesModel(FixedModel, abc.ABC):
    """What the Bayesian models share: how they are run."""

    _STORED_AS = stored_as(_data="_data", _pairs="_pairs", _people="_people")
    # Of a model that was stored without them.
    population: str | None = None
    strata: Sequence[str] = ()
    link: choices.Link = "log"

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
    def _fit(self, settings: Sampling) -> BayesResults: ...

    def _target_accept(self) -> float:
        return Sampling.target_accept

    def fit(
        self,
        *,
        seed: int = 1,
        chains: int = 4,
        warmup: int = 700,
        draws: int = 1000,
        target_accept: float | None = None,
        progress: bool | None = None,
    ) -> BayesResults:
        """Sample by NUTS, the chains in parallel. ``warmup`` and ``draws`` are for each chain.

        The same seed repeats a run. ``target_accept`` is 0.9, or 0.99 with Berkson error. A
        progress bar shows on a terminal, unless ``progress`` says.
        """
        if target_accept is None:
            target_accept = self._target_accept()
        return self._fit(Sampling(seed, chains, warmup, draws, target_accept, progress))._warned()


def graph_words(areas: Areas) -> str:
    return f"BYM2 on {areas.graph.describe()}" if areas.graph else "independent"


class SpatialModel(BayesModel):
    """count ~ Poisson(expected * exp(z' gamma + u) * risk(exposure)), with BYM2 effects u.

    Under ``link="logit"`` the count is binomial, and its risk is the mean over the area's people of
    expit(z' gamma + u + beta * exposure).

    Parameters
    ----------
    formula, data, area, expected, population, strata, link
        As in ``AreaModel``. A population gives expected counts at the table's own rates in each
        stratum. The exposure and the confounders have one value an area.
    exposure
        A column; ``SubAreas``, for the convolution model; or a distribution such as ``Normal``.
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
        exposure: str | SubAreas | Distribution,
        neighbours: Any = None,
        kriging_error: bool = True,
        link: choices.Link = "log",
    ) -> None:
        data, neighbours = map(as_pandas, (data, neighbours))
        _check_exposure(exposure, link)
        if link == "logit" and expected is not None:
            raise OptionError("The logit link needs each area's population=, not expected=.")
        self.formula, self.exposure, self.kriging_error = formula, exposure, kriging_error
        self.link = link
        self._set_table(data, area, expected, population, strata, neighbours)
        _ = self._areas  # so that bad input is refused here

    @cached_property
    def _areas(self) -> Areas:
        exposure = self.exposure
        areas = Areas(self, exposure_names(exposure)[0])
        inputs = AreaInputs(areas.rows, exposure, self.link, None, None, EXPECTED)
        areas.finish(inputs.means[:, 0])
        if isinstance(exposure, str) and self.link == "log":
            return areas
        risk, centre, scale = _points(inputs), areas.centre[-1], areas.scale[-1]
        matters = isinstance(exposure, SubAreas) | (risk.weights > _NEGLIGIBLE)
        parts: dict[str, Any] = {
            "x": (risk.points[matters, 0] - centre) / scale,
            "area": risk.each(np.arange(len(risk.sizes)))[matters],
            "log_share": np.log(risk.weights[matters]),
        }
        field = exposure.value if isinstance(exposure, SubAreas) else None
        if isinstance(exposure, SubAreas) and isinstance(field, Field) and self.kriging_error:
            frame = exposure.frame.iloc[inputs.members]
            root = np.sqrt(field.variance) * field._error_root(field._locate(frame), field.decay)[1]
            parts |= {"log_mean": field.predict(frame)["log_mean"].to_numpy(), "root": root}
            parts |= {"cap": field.cap, "centre": centre, "scale": scale}
        if self.link == "logit":
            areas.make_binomial(np.bincount(parts["area"]))
        areas.data["sub_areas"] = parts
        return areas

    def _target_accept(self) -> float:
        # As sigma nears zero the kriging errors alone must match the counts. That leaves a thin,
        # curved ridge, from which the usual step falls.
        return 0.99 if "root" in self._areas.data.get("sub_areas", ()) else super()._target_accept()

    def _fit(self, settings: Sampling) -> BayesResults:
        areas, exposure, warning_texts = self._areas, self.exposure, []
        if isinstance(exposure, SubAreas) and isinstance(exposure.value, Field):
            warning_texts.append(_BERKSON if self.kriging_error else _AS_TRUE)
        density = densities.spatial if self.link == "log" else densities.spatial_logit
        draws = sample(density, areas.data, settings)
        facts = {
            "Formula": self.formula,
            "Exposure": exposure_words(exposure, self.link, areas.rows.outside),
            "Area effects": graph_words(areas),
            "Strata": ", ".join(self.strata),
        }
        return BayesResults(
            "Spatial model",
            facts,
            areas,
            areas.coefficients(draws["coef"]),
            draws,
            cautions=warning_texts,
        )


def _check_exposure(exposure: Any, link: choices.Link) -> None:
    check_choice("link", link, ("log", "logit"))
    if not isinstance(exposure, str | SubAreas | Distribution) or len(exposure_names(exposure)) > 1:
        raise OptionError(
            "exposure must be one column, or tx.SubAreas or a distribution of one; found "
            f"{exposure!r}."
        )
    if link == "log" and isinstance(exposure, LogNormal | Gamma):
        raise OptionError(
            f"Under the log link a {type(exposure).__name__} exposure can have an infinite mean "
            "risk, which cannot be sampled. Use link='logit' (--link logit), with the population."
        )
    if getattr(exposure, "approximation", None):
        raise OptionError("The spatial model averages by quadrature, so leave out approximation=.")


def _points(inputs: AreaInputs) -> DiscreteRisk:
    """Return each area's exposure as weighted points: sub-areas, quadrature nodes, or its one
    value."""
    if isinstance(inputs.risk, DiscreteRisk):
        return inputs.risk
    if isinstance(inputs.exposure, Distribution):
        return inputs.exposure._points(inputs.parameters[0], inputs.parameters[1], inputs.link)
    return DiscreteRisk.on_nodes(inputs.means, np.ones(1), inputs.link)
