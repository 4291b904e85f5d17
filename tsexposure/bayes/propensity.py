"""Small-area regression with confounders that only a survey has."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from tsexposure import choices
from tsexposure.areas.model import AreaModel
from tsexposure.areas.rows import identifiers
from tsexposure.areas.spatial.graph import DENSE_UP_TO
from tsexposure.bayes import densities, mice
from tsexposure.bayes.outcome import Areas
from tsexposure.bayes.results import BayesResults
from tsexposure.bayes.sampler import Sampling, sample
from tsexposure.bayes.score import confounder_draws, propensity_score
from tsexposure.bayes.spatial import BayesModel, graph_words
from tsexposure.bayes.survey import Survey
from tsexposure.core.arrays import Array
from tsexposure.errors import (
    DataError,
    OptionError,
    TsExposureError,
    as_list,
    check_choice,
    check_number,
    check_whole,
    listing,
)
from tsexposure.formula.design import quote
from tsexposure.formula.table import require_frame
from tsexposure.io.frames import as_pandas
from tsexposure.present.effects import Effect, effect_columns

_SMOOTH_FROM = 10  # distinct values of an area confounder
_MICE = (
    "MICE takes the survey's estimates as true and the areas as independent. In simulations it "
    "left confounding behind, and its intervals were too narrow."
)


class PropensityModel(BayesModel):
    """A ``SpatialModel`` adjusted for confounders that are surveyed in some areas.

    Parameters
    ----------
    survey
        One row a person, with the area column. A person may lack some answers.
    confounders
        Columns of the survey. Where one is a column of ``data`` too, or instead, its values there
        are the area's own, and blank where unknown.
    method
        ``"joint"`` models the confounders given the exposure and puts them in the outcome.
        ``"score"`` is Wang and others' ecological propensity score, for a binary exposure.
    families
        ``"binary"``, ``"count"``, ``"continuous"`` or ``"categorical"`` by confounder. The default
        is binary for zeros and ones, categorical for words, and otherwise continuous.
    weights
        The survey's column of sampling weights. Only their ratios within an area matter.
    cut
        Makes the exposure binary: above this value, or above its ``"median"``.
    district
        For the score: a column of larger units, over which confounders are smoothed.
    min_people, surveyed_only
        An area with fewer people counts as unsurveyed; and whether to leave those areas out.
    """

    weights: str | None = None  # of a model that was stored without them

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        area: str,
        expected: str | None = None,
        population: str | None = None,
        strata: str | Sequence[str] = (),
        exposure: str,
        confounders: str | Sequence[str],
        survey: pd.DataFrame | None = None,
        method: choices.SurveyMethod = "joint",
        neighbours: Any = None,
        families: Mapping[str, choices.Family] | None = None,
        cut: float | str | None = None,
        district: str | None = None,
        min_people: int = 1,
        surveyed_only: bool = False,
        weights: str | None = None,
    ) -> None:
        data, survey, neighbours = map(as_pandas, (data, survey, neighbours))
        check_choice("method", method, ("joint", "score"))
        self.confounders = list(dict.fromkeys(as_list(confounders)))
        if not isinstance(exposure, str):
            raise OptionError(
                "With a survey the exposure is one column, with a value for each area. For "
                "sub-areas, give their mean weighted by population."
            )
        if not self.confounders or exposure in self.confounders:
            raise OptionError("Name the exposure's column, and at least one other as a confounder.")
        if district is not None and method != "score":
            raise OptionError("district= belongs to method='score'.")
        if cut not in (None, "median"):
            check_number("cut, unless 'median',", cut)
        if not isinstance(families, Mapping | None):
            raise OptionError(f"families must be like {{'drinks': 'count'}}; found {families!r}.")
        if weights is not None and survey is None:
            raise OptionError("weights= names a column of the survey, so it needs survey=.")
        self.formula, self.exposure, self.weights = formula, exposure, weights
        self.method, self.families, self.cut, self.district = (
            method,
            dict(families or {}),
            cut,
            district,
        )
        self.min_people = check_whole("min_people", min_people, 1)
        self.surveyed_only = surveyed_only
        self._set_table(data, area, expected, population, strata, neighbours)
        self._people = None if survey is None else require_frame(survey).copy()
        _ = self._inputs  # so that bad input is refused here

    @cached_property
    def _inputs(self) -> tuple[Areas, Survey]:
        areas = Areas(self, self.exposure)
        rows = areas.rows
        if both := set(self.confounders) & areas._design.columns:
            raise OptionError(
                f"{listing(both)} is in the formula, so it cannot be among confounders= too."
            )
        exposure = rows.values(self.exposure)
        if self.cut is not None:
            cut = np.median(exposure[rows.kept]) if self.cut == "median" else self.cut
            exposure, areas.exposure = 1.0 * (exposure > cut), f"{self.exposure} > {cut:.6g}"
            areas.was_cut = True
        survey = Survey(
            rows, self._people, self.confounders, self.families, self.min_people, self.weights
        )
        families = survey.arrays(rows.kept)[1]
        if self.surveyed_only:
            rows.drop(~survey.surveyed, "not surveyed")
        areas.finish(exposure[rows.kept])
        surveyed = survey.surveyed & rows.kept
        if self.method == "score" and len(np.unique(exposure[rows.kept])) > 2:
            raise OptionError(
                f"The score needs a binary exposure. Give cut= (--cut) for {self.exposure!r}."
            )
        if not np.ptp(exposure[surveyed]):
            raise DataError(
                f"The exposure {areas.exposure!r} has one level only in the surveyed areas."
            )
        kinds = ", ".join(
            f"{name} ({family})" for name, family in zip(survey.names, families, strict=True)
        )
        rows.table.notes.append(
            f"{surveyed.sum():,} of {rows.kept.sum():,} areas count as surveyed, for {kinds}."
        )
        return areas, survey

    def _fit(self, settings: Sampling) -> BayesResults:
        if self.method == "score":
            return self._fit_score(settings, *self._confounder_draws(settings))
        areas, survey = self._inputs
        arrays = survey.arrays(areas.rows.kept)[0]
        draws = sample(densities.joint, areas.data | {"survey": arrays}, settings)
        coefficients = areas.coefficients(draws["coef"])
        slopes = draws["coef"][..., len(areas.names) :] / arrays["unit"][:, 0]
        coefficients["Intercept"] -= slopes @ arrays["level"][:, 0]
        coefficients |= dict(zip(survey.names, np.moveaxis(slopes, 2, 0), strict=True))
        return self._results("Joint model for surveyed confounders", coefficients, draws, [])

    def _districts(self, marked: Array) -> dict[str, Any]:
        """Return the marked areas' districts, and the root of the spatial covariance between
        those."""
        areas = self._inputs[0]
        groups, found = np.arange(len(marked)), {}
        if self.district:
            groups = identifiers(areas.rows.table.raw(self.district), "the table of areas")[0]
            found = {"district": groups[marked], "districts": np.arange(groups.max() + 1)}
        if areas.whole_graph:
            graph = areas.whole_graph.merged(groups)
            if graph.size > DENSE_UP_TO:
                raise OptionError(
                    f"The score smooths over at most {DENSE_UP_TO:,} units. Group the "
                    "areas with district=."
                )
            vectors, values = graph.spectrum()
            found["basis"] = (vectors * np.sqrt(values))[groups[marked]]
        return found

    def _confounder_draws(self, settings: Sampling) -> tuple[Array, list[str]]:
        areas, survey = self._inputs
        surveyed = survey.surveyed & areas.rows.kept
        return confounder_draws(
            {"survey": survey.arrays(surveyed)[0]} | self._districts(surveyed), settings
        )

    def _fit_score(
        self, settings: Sampling, confounders: Array, warning_texts: list[str]
    ) -> BayesResults:
        areas, survey = self._inputs
        design, surveyed = areas.data["design"], survey.surveyed[areas.rows.kept]
        exposed = design[surveyed, -1] == design[:, -1].max()
        values = np.zeros(len(design))
        values[surveyed] = propensity_score(1.0 * exposed, design[surveyed, :-1], confounders)
        data = areas.data | {"score": values}
        if not surveyed.all():
            varied = [
                j for j in range(design.shape[1]) if len(np.unique(design[:, j])) >= _SMOOTH_FROM
            ]
            data |= {"surveyed": surveyed, "smooth": densities.smooth_basis(design[:, varied])}
            data |= self._districts(areas.rows.kept)
        draws = sample(densities.score, data, settings)
        slope = draws["coef"][..., -1].astype(float)
        grid = np.linspace(values.min(), values.max(), 100)
        curves = (
            slope[..., None] * grid + draws["curve"] @ np.asarray(densities.smooth_basis(grid)).T
        )
        lower, upper = np.quantile(curves, [0.025, 0.975], axis=(0, 1))
        curve = pd.DataFrame(
            {"score": grid, "mean": curves.mean(axis=(0, 1)), "lower": lower, "upper": upper}
        )
        coefficients = areas.coefficients(draws["coef"]) | {"(score)": slope}
        return self._results(
            "Ecological propensity score model", coefficients, draws, warning_texts, curve
        )

    def _results(
        self,
        title: str,
        coefficients: dict[str, Array],
        draws: dict[str, Array],
        warning_texts: list[str],
        curve: pd.DataFrame | None = None,
    ) -> BayesResults:
        areas, survey = self._inputs
        columns = {
            "surveyed": survey.surveyed[areas.rows.kept],
            "people": survey.people[areas.rows.kept],
        }
        if "score" in draws:
            columns["score"] = draws["score"].mean(axis=(0, 1))
        weighted = f" (weighted by {self.weights})" if self.weights else ""
        facts = {
            "Formula": self.formula,
            "Exposure": areas.exposure,
            "Surveyed confounders": ", ".join(self.confounders) + weighted,
            "Area effects": graph_words(areas),
            "Strata": ", ".join(self.strata),
        }
        return BayesResults(
            title,
            facts,
            areas,
            coefficients,
            draws,
            cautions=warning_texts,
            columns=columns,
            curve=curve,
        )

    def _changed(self, **changes: Any) -> PropensityModel:
        model = copy.copy(self)  # which leaves out the cached inputs
        vars(model).update(changes)
        return model

    def _unadjusted(self, settings: Sampling) -> BayesResults:
        areas = self._inputs[0]
        draws = sample(densities.spatial, areas.data, settings)
        return self._results(
            "Without the surveyed confounders", areas.coefficients(draws["coef"]), draws, []
        )

    def _mice(
        self, levels: Array, rng: np.random.Generator, per: float = 1, level: float = 0.95
    ) -> Effect:
        """Return the effect by MICE, from the surveyed areas' ``levels``. Each imputation gets a
        quasi-Poisson fit."""
        areas, survey = self._inputs
        rows, effects = areas.rows, []
        predictors = np.column_stack([areas.columns[:, 1:], areas.smr])
        names = [f"(confounder {index})" for index in range(levels.shape[1])]
        formula = " + ".join([self.formula, *map(quote, names)])
        options = {
            name: getattr(self, name) for name in ("area", "expected", "population", "strata")
        }
        of_row = identifiers(self._data[self.area], "the table of areas")[0]
        for filled in mice.imputations(predictors, survey.surveyed[rows.kept], levels, rng):
            values = np.full((len(rows.kept), len(names) + 1), np.nan)
            values[rows.kept] = np.column_stack([filled, areas.columns[:, -1]])
            columns = dict(zip([*names, "(exposure)"], values[of_row].T, strict=True))
            model = AreaModel(
                formula, self._data.assign(**columns), exposure="(exposure)", **options
            )
            effects.append(model._fit().effect())
        return mice.rubin(effects, per, level)

    def by_method(self, *, per: float = 1, level: float = 0.95, **sampling: Any) -> pd.DataFrame:
        """Return the effect by each ``method``: unadjusted, MICE, the score and the joint model.

        MICE imputes the unsurveyed areas' confounders, as in Wang and others' comparison. A method
        that does not apply has its reason in ``note``. ``sampling`` is as in ``fit``.
        """
        settings, areas = Sampling(**sampling), self._inputs[0]
        first_step = cache(lambda: self._confounder_draws(settings))

        def row(result: BayesResults) -> dict[str, Any]:
            effect = result.effect(per, level=level)
            return effect_columns(effect) | {"note": " ".join(result.warnings)}

        def imputed() -> dict[str, Any]:
            draws, warning_texts = first_step()
            rng = np.random.default_rng(settings.seed)
            effect = self._mice(draws.mean(axis=0), rng, per, level)
            return effect_columns(effect) | {"note": " ".join([*warning_texts, _MICE])}

        def scored() -> dict[str, Any]:
            model = self._changed(method="score")
            _ = model._inputs  # so that an exposure with many levels is refused
            return row(model._fit_score(settings, *first_step()))

        rows = [{"method": "unadjusted"} | row(self._unadjusted(settings))]
        joint = self._changed(method="joint", district=None)
        others = {"MICE": imputed, "score": scored, "joint": lambda: row(joint._fit(settings))}
        for method, fit in others.items():
            try:
                rows.append({"method": method} | fit())
            except TsExposureError as problem:
                rows.append({"method": method, "note": str(problem)})
        table = pd.DataFrame(rows)
        table.insert(table.shape[1] - 1, "nobs", len(areas.smr))
        return table

    def by_survey_size(
        self,
        minimums: Iterable[int] = (1, 5, 10, 20),
        *,
        per: float = 1,
        level: float = 0.95,
        **sampling: Any,
    ) -> pd.DataFrame:
        """Return the effect for each ``min_people``: in the surveyed areas and in all, without and
        with the adjustment. ``sampling`` is as in ``fit``. This takes up to four fits for each."""
        settings, rows = Sampling(**sampling), []
        crude = self._changed(surveyed_only=False)._unadjusted(settings)
        for minimum in as_list(minimums):
            minimum = check_whole("min_people", minimum, 1)
            everywhere, within = (
                self._changed(min_people=minimum, surveyed_only=only) for only in (False, True)
            )
            try:
                (areas, survey), _ = everywhere._inputs, within._inputs
            except DataError as problem:
                rows.append({"min_people": minimum, "note": str(problem)})
                continue
            fits = {
                ("surveyed", False): within._unadjusted(settings),
                ("surveyed", True): within._fit(settings),
                ("all", False): crude,
                ("all", True): everywhere._fit(settings),
            }
            for (which, adjusted), result in fits.items():
                labels = {
                    "min_people": minimum,
                    "unsurveyed": 1 - survey.surveyed[areas.rows.kept].mean(),
                }
                rows.append(
                    labels
                    | {"areas": which, "adjusted": adjusted}
                    | effect_columns(result.effect(per, level=level))
                    | {"nobs": result.nobs, "note": " ".join(result.warnings)}
                )
        return pd.DataFrame(rows)
