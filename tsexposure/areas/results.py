"""A fitted area model."""

from __future__ import annotations

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tsexposure import choices
from tsexposure.areas.estimation import AreaEstimate, estimate, exposure_names
from tsexposure.areas.intervals import bootstrap_limits, profile_limits
from tsexposure.areas.kriging import Field
from tsexposure.areas.members import SubAreas
from tsexposure.areas.spatial.graph import Graph
from tsexposure.areas.spatial.moran import MoranTest, moran
from tsexposure.areas.spatial.neighbours import read_pairs
from tsexposure.areas.summary import AreaFit, Description, exposure_words
from tsexposure.areas.variance import COV_TYPES, area_df, fit_covariance, influence, require_areas
from tsexposure.core.arrays import Array
from tsexposure.errors import DataError, OptionError, TsExposureWarning, check_choice, check_whole
from tsexposure.io.frames import as_pandas
from tsexposure.present.effects import (
    Effect,
    critical_value,
    effect_columns,
    increment,
    interquartile_range,
    with_limits,
)
from tsexposure.present.results import positions
from tsexposure.present.storage import Stored, stored_as
from tsexposure.present.summary import Summary, summary_text
from tsexposure.present.tables import coefficient_table

COVARIANCES = {
    "model": "model-based, scaled by the dispersion",
    "unscaled": "model-based, unscaled",
    "sandwich": "sandwich, by area",
    "leverage": "leverage-corrected sandwich, by area, with t quantiles",
}
_ROWS_APART = (
    "This covariance takes an area's strata as independent, so its interval is too narrow if "
    "areas differ in ways that the model lacks. cov_type='leverage' allows for that."
)


class AreaResults(AreaFit, Stored):
    """Estimates from ``AreaModel.fit``.

    Attributes
    ----------
    model
        The ``AreaModel`` that was fitted.
    nobs, df_resid, scale
        Rows fitted, their degrees of freedom, and Pearson's dispersion.
    notes, warnings
        Areas dropped and why, and all else worth knowing; and the part that was also warned of.
    """

    _STORED_AS = stored_as(
        _names="_names",
        _params="_params",
        _cov="_cov",
        _df="_df",
        _kept="_kept",
        _fitted="_fitted",
        _pearson="_pearson",
        _variation="_variation",
        _outside="_outside",
    )
    _outside = 0  # of a result that was stored without it

    def __init__(self, model: Any, solved: AreaEstimate, cov_type: choices.AreaCovType) -> None:
        fit, root, inputs = solved.fit, solved.root, solved.inputs
        if cov_type in ("sandwich", "leverage"):
            require_areas(fit, inputs.clusters)
        if root is None:
            params, fitted = fit.params, fit.fitted
            cov = fit_covariance(fit, inputs.clusters, cov_type)
        elif cov_type in ("model", "unscaled"):
            raise OptionError(
                f"cov_type={cov_type!r} ignores the samples' own error. Use 'leverage' or "
                "'sandwich'."
            )
        else:
            pulls = influence(root.scores, root.slopes, inputs.clusters, cov_type == "leverage")
            params, fitted, cov = root.params, root.fitted, pulls.T @ pulls
        notes = dict.fromkeys([*model._data.attrs.get("notes", []), *solved.notes])
        if model.strata and cov_type in ("model", "unscaled"):
            notes[_ROWS_APART] = None
        super().__init__(solved.names, params, notes)
        self._cov = cov
        self.model, self.cov_type, self._estimate = model, cov_type, solved
        self.warnings = [str(warning) for warning in solved.warnings]
        self.nobs, self.df_resid = len(fitted), fit.df_resid
        self._df = area_df(fit, inputs.clusters) if cov_type == "leverage" else None
        self._variation, self._outside = inputs.variation, inputs.rows.outside
        self._kept, self._fitted = inputs.rows.kept, fitted
        variance = fitted if model.link == "log" else fitted * (1 - fitted / inputs.size)
        self._pearson = (fit.problem.counts - fitted) / np.sqrt(np.maximum(variance, 1e-300))
        self.scale = float(self._pearson @ self._pearson / self.df_resid) if root else fit.scale

    @cached_property
    def _estimate(self) -> AreaEstimate:
        """A stored result has no working arrays; the same fit brings them back."""
        return estimate(*self.model._inputs)

    @cached_property
    def _variation(self) -> float | None:
        """The exposure's variation, for a result that was stored without it."""
        try:
            return self.model._inputs[0].variation
        except DataError:
            return None

    def _by_row(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self.model._data.index[self._kept], copy=True)

    @property
    def fittedvalues(self) -> pd.Series:
        """The expected counts, with the data's own index."""
        return self._by_row(self._fitted)

    @property
    def resid_pearson(self) -> pd.Series:
        """Each count less its fitted value, over its standard deviation at a dispersion of 1."""
        return self._by_row(self._pearson)

    def by_row(self) -> pd.DataFrame:
        """Return each fitted row's ``count``, its ``size`` in people or expected cases, its mean
        ``exposure`` and its ``fitted`` count."""
        solved = self._estimate
        columns = {
            "count": solved.fit.problem.counts,
            "size": solved.inputs.size,
            "exposure": solved.inputs.means[:, 0],
            "fitted": self._fitted,
        }
        return pd.DataFrame({name: self._by_row(values) for name, values in columns.items()})

    @property
    def area(self) -> str | None:
        """The column that names the areas."""
        return self.model.area

    def _by_area(self, values: Array) -> Array:
        return np.bincount(self._estimate.inputs.clusters, values)

    def areas(self) -> pd.DataFrame:
        """Return one row an area: its mean ``exposure``; its ``count``, and that ``expected`` at
        the overall rates of its strata, or as given; their ratio, the ``smr``; and the model's
        ``fitted`` count and ``relative_risk``."""
        inputs, counts = self._estimate.inputs, self._estimate.fit.problem.counts
        rows, expected = inputs.rows, inputs.size
        if self.model.expected is None:
            groups = rows.stratum_codes()[rows.kept]
            expected = expected * (
                np.bincount(groups, counts)[groups] / np.bincount(groups, expected)[groups]
            )
        first = np.flatnonzero(rows.kept)[np.unique(inputs.clusters, return_index=True)[1]]
        names = self.model._data.index if self.area is None else self.model._data[self.area]
        table = pd.DataFrame({self.area or "row": np.asarray(names)[first]})
        table["exposure"] = self._by_area(inputs.size * inputs.means[:, 0]) / self._by_area(
            inputs.size
        )
        table["count"], table["expected"] = self._by_area(counts), self._by_area(expected)
        table["smr"] = table["count"] / table["expected"]
        table["fitted"] = self._by_area(self._fitted)
        return table.assign(relative_risk=table["fitted"] / table["expected"])

    def moran(self, neighbours: Any) -> MoranTest:
        """Return Moran's I of the areas' Pearson residuals: its ``statistic``, and the one-sided
        ``pvalue`` that neighbours are alike. It warns if they are.

        ``neighbours`` is as in ``bayes.SpatialModel``. Each area's neighbours share a weight of 1.
        """
        neighbours = as_pandas(neighbours)
        if self.area is None:
            raise OptionError(
                "Moran's I needs a model with area=, the column that names the areas."
            )
        inputs, rows = self._estimate.inputs, self._estimate.inputs.rows
        graph = Graph.among(read_pairs(neighbours, self.model._data[self.area]), rows.names)
        fitted_areas = np.full(len(rows.names), -1)
        fitted_areas[rows.clusters[rows.kept]] = inputs.clusters
        variance = self._fitted * (
            1 if self.model.link == "log" else 1 - self._fitted / inputs.size
        )
        residuals = self._by_area(self._estimate.fit.problem.counts - self._fitted)
        found = moran(residuals / np.sqrt(self._by_area(variance)), graph.merged(fitted_areas))
        for doubt in filter(None, [graph.doubt(), found.doubt()]):
            warnings.warn(doubt, TsExposureWarning, stacklevel=2)
        return found

    def with_cov(self, cov_type: choices.AreaCovType) -> AreaResults:
        """Return the same estimates with another covariance."""
        check_choice("cov_type", cov_type, COV_TYPES)
        return AreaResults(self.model, self._estimate, cov_type)

    def effect(
        self,
        per: float | str = 1,
        *,
        level: float = 0.95,
        exposure: str | None = None,
        interval: choices.Interval = "wald",
        replicates: int = 999,
        seed: int = 1,
    ) -> Effect:
        """Return a person's relative risk, or odds ratio, for ``per`` more units.

        ``per="iqr"`` is the interquartile range of the areas' means. ``exposure`` chooses among
        several. ``interval`` is ``"wald"``; ``"profile"``; or, for kriged sub-areas,
        ``"bootstrap"`` with its ``replicates`` and ``seed``.
        """
        check_choice("interval", interval, ("wald", "profile", "bootstrap"))
        given = self.model.exposure
        names = exposure_names(given)
        check_choice("exposure", exposure or names[0], names)
        index = names.index(exposure or names[0])
        at = positions(self._names, names)[index]
        effect = Effect.wald(
            self._params[at],
            np.sqrt(self._cov[at, at]),
            per=increment(per, lambda: interquartile_range(self._estimate.inputs.means[:, index])),
            exposure=names[index],
            level=level,
            df=self._df,
            measure="Relative risk" if self.model.link == "log" else "Odds ratio",
        )
        if interval == "profile":
            if self._estimate.root:
                raise OptionError("A sample's equations have no likelihood to profile.")
            scale = self.scale if self.cov_type == "model" else 1
            if self.cov_type not in ("model", "unscaled"):
                if not self.model.strata:
                    raise OptionError(
                        "A profile interval needs a likelihood: cov_type 'model' or 'unscaled'."
                    )
                # The likelihood is flattened until its curvature is that of the areas' sandwich.
                widened = critical_value(level, self._df) / critical_value(level)
                scale = widened**2 * self._cov[at, at] / self._estimate.fit.unscaled_cov()[at, at]
            limits = profile_limits(self._estimate.fit, index, scale, level)
            return with_limits(effect, *limits, "profile CI")
        if interval == "bootstrap":
            if not (isinstance(given, SubAreas) and isinstance(given.value, Field)):
                raise OptionError(
                    "The bootstrap carries kriging error, so it needs SubAreas with a Field."
                )
            replicates = check_whole("replicates", replicates, round(2 / (1 - level)) - 1)
            limits = bootstrap_limits(
                self._estimate, given, replicates, check_whole("seed", seed), level
            )
            return with_limits(effect, *limits, "bootstrap CI")
        return effect

    @property
    def description(self) -> Description:
        model = self.model
        return Description(
            title="Area model",
            formula=model.formula,
            exposure=exposure_words(model.exposure, model.link, self._outside),
            used=f"{self.nobs:,} of {len(self._kept):,}",
            stratified=bool(model.strata),
            strata=", ".join(model.strata) or None,
            variation=None if self._variation is None else f"{self._variation:.2g}",
            link=model.link,
            dispersion=f"{self.scale:.3f}",
            covariance=COVARIANCES[self.cov_type],
        )

    def summary(self, per: float | str = 1) -> Summary:
        """Return the effect for ``per`` more units, the model, its coefficients and the notes."""
        exposures, about = exposure_names(self.model.exposure), self.description
        names = [*exposures, *(name for name in self._names if name not in exposures)]
        blocks = [str(self.effect(per)), coefficient_table(self.tidy(), names)]
        return summary_text(about.title, about.facts(), blocks, self.notes)

    def __repr__(self) -> str:
        return f"<AreaResults: {self.effect()}>"


def result_row(result: AreaResults, per: float, level: float) -> dict[str, Any]:
    """Return a row of a table that compares fits."""
    about = {"nobs": result.nobs, "dispersion": result.scale, "note": " ".join(result.warnings)}
    return effect_columns(result.effect(per, level=level)) | about
