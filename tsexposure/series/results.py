"""A fitted daily model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.core.covariance import covariance
from tsexposure.core.effects import Effect
from tsexposure.core.results import Results, Summary
from tsexposure.core.storage import FORMAT, check_format
from tsexposure.errors import DataError, OptionError
from tsexposure.formula.table import DailyTable, require_frame
from tsexposure.series.attributable import Attributable, attributable
from tsexposure.series.checks import Diagnostics, diagnose
from tsexposure.series.estimation import Estimate, estimate, exposure_on
from tsexposure.series.exposure_model import ExposureModel
from tsexposure.series.selection import Selection
from tsexposure.series.summary import summarise

if TYPE_CHECKING:
    from tsexposure.series.model import DailyCountModel

OFFSET_COLUMN = "(offset)"


def with_offset(data: pd.DataFrame, offset: Any) -> pd.DataFrame:
    """The data with an offset array as a column. A Series is matched by its index."""
    try:
        return data.assign(**{OFFSET_COLUMN: offset})
    except (ValueError, TypeError):
        raise OptionError(
            f"offset must be a column's name, or one value for each of the {len(data):,} rows."
        ) from None


@dataclass(frozen=True)
class Record:
    """All that a result stores. Its field names are the stored format's keys."""

    names: list[str]
    params: Array
    cov: Array
    cov_type: str
    cov_lags: int | None
    notes: list[str]
    warnings: list[str]
    error_fraction: float
    se_nuisance: float
    scale: float
    df_resid: int
    iqr: float
    dated: bool
    rows: Array  # positions in the user's table, in date order
    days: Array
    counts: Array
    fitted: Array


class DailyCountResults(Results):
    """Estimates from ``DailyCountModel.fit``.

    Attributes
    ----------
    nobs, df_resid, scale
        Days fitted, their degrees of freedom, and Pearson's dispersion.
    error_fraction
        The fraction corrected for; 0 in an uncorrected fit.
    cov_type, cov_lags
        The covariance, and the last lag that it gives weight to.
    se_nuisance
        The part of the effect's standard error, per unit, that comes from estimating the
        exposure model. It adds in squares, and is included everywhere already.
    notes, warnings
        Days dropped and why, and all else worth knowing; and the part that was also warned of.
    """

    def __init__(self, model: DailyCountModel, record: Record) -> None:
        super().__init__(record.names, record.params, record.cov, record.notes)
        self.model = model
        self._record = record
        self.warnings = list(record.warnings)
        self.cov_type, self.cov_lags = record.cov_type, record.cov_lags
        self.error_fraction, self.se_nuisance = record.error_fraction, record.se_nuisance
        self.nobs, self.df_resid, self.scale = len(record.rows), record.df_resid, record.scale

    @classmethod
    def _from_estimate(
        cls, model: DailyCountModel, solved: Estimate, cov_type: str, lags: int | None
    ) -> DailyCountResults:
        fit, table, exposure = solved.fit, solved.selection.table, solved.exposure
        cov = covariance(fit, solved.days, cov_type, lags)
        matrix, se_nuisance = cov.matrix(), 0.0
        if solved.nuisance_cov is not None:
            matrix = matrix + solved.nuisance_cov
            total, size = exposure.basis.sum(axis=0), len(fit.beta)
            se_nuisance = float(np.sqrt(abs(total @ solved.nuisance_cov[-size:, -size:] @ total)))
        used = np.zeros(table.span, dtype=bool)
        used[solved.days[:, None] - exposure.lags] = True
        readings = np.sort(table.spread(model._layout.inputs.readings)[used])
        readings = readings[~np.isnan(readings)]
        quartiles = np.interp([0.25, 0.75], np.linspace(0, 1, len(readings)), readings)
        kept = solved.selection.kept
        record = Record(
            names=solved.names,
            params=fit.params,
            cov=matrix,
            cov_type=cov_type,
            cov_lags=cov.lags,
            notes=[*model._data.attrs.get("notes", []), *solved.notes, *cov.notes],
            warnings=[str(warning) for warning in solved.warnings],
            error_fraction=float(solved.exposure_fit.fraction if solved.exposure_fit else 0),
            se_nuisance=se_nuisance,
            scale=fit.scale,
            df_resid=fit.df_resid,
            iqr=float(quartiles[1] - quartiles[0]),
            dated=table.dated,
            rows=table.order[kept],
            days=table.days[kept],
            counts=fit.problem.counts,
            fitted=fit.fitted,
        )
        result = cls(model, record)
        result._estimate = solved
        return result

    @cached_property
    def _estimate(self) -> Estimate:
        """A stored result has no working arrays; the same fit brings them back."""
        return estimate(self.model._layout, self.model._settings)

    def _without_workspace(self) -> DailyCountResults:
        model = self.model._changed()
        model._data = model._data[[name for name in model._data if name in model._columns]].copy()
        return DailyCountResults(model, self._record)

    def _by_row(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self.model._data.index[self._record.rows], copy=True)

    @property
    def dates(self) -> pd.Series:
        """The days fitted, in order. Like the other series, it has the data's own index."""
        days = self._record.days
        return self._by_row(days.astype("datetime64[D]") if self._record.dated else days)

    @property
    def fittedvalues(self) -> pd.Series:
        return self._by_row(self._record.fitted)

    @property
    def resid_response(self) -> pd.Series:
        return self._by_row(self._record.counts - self._record.fitted)

    @property
    def resid_pearson(self) -> pd.Series:
        return self.resid_response / np.sqrt(self._record.fitted)

    @property
    def dropped(self) -> pd.DataFrame:
        """The ``date`` of each row that was not fitted, and the ``reason``."""
        selection = self._estimate.selection
        table, out = selection.table, ~selection.kept
        columns = {"date": table.calendar_index(table.days[out]), "reason": selection.reasons[out]}
        return pd.DataFrame(columns).set_axis(table.index[table.order[out]])

    @cached_property
    def exposure_model(self) -> ExposureModel | None:
        """The model for the readings; None in an uncorrected fit."""
        exposure_fit = self._estimate.exposure_fit
        return exposure_fit.describe() if exposure_fit else None

    def _contrast(self, weights: Array, per: float | str, lags: str, level: float) -> Effect:
        if isinstance(per, str):
            if per.lower() != "iqr":
                raise OptionError(f"per must be a number or 'iqr'; found {per!r}.")
            if not self._record.iqr > 0:
                raise DataError("The exposure's interquartile range is zero; give per= a number.")
            per = self._record.iqr
        settings, size = self.model._settings, len(weights)
        variance = weights @ self._cov[-size:, -size:] @ weights
        name = (
            f"personal exposure to {settings.exposure}" if settings.personal else settings.exposure
        )
        return Effect.wald(
            float(weights @ self._params[-size:]), np.sqrt(max(variance, 0)),
            per=per, exposure=name, lags=lags, level=level,
        )  # fmt: skip

    def effect(self, per: float | str = 10, *, level: float = 0.95) -> Effect:
        """The relative risk for ``per`` more units, or ``"iqr"``; cumulative over several lags."""
        lag = self.model._settings.lag
        return self._contrast(lag.basis().sum(axis=0), per, str(lag), level)

    def lag_effects(
        self, per: float | str = 10, *, level: float = 0.95, cumulative: bool = False
    ) -> pd.DataFrame:
        """The effect at each lag or, with ``cumulative``, up to each lag."""
        lag = self.model._settings.lag
        basis = lag.basis().cumsum(axis=0) if cumulative else lag.basis()
        effects = [self._contrast(weights, per, "", level) for weights in basis]
        fields = ("estimate", "se", "ratio", "lower", "upper", "per")
        return pd.DataFrame(
            {"lag": lag.lags, **{f: [getattr(e, f) for e in effects] for f in fields}}
        )

    def attributable(self, reference: float = 0, *, level: float = 0.95) -> Attributable:
        """Cases due to ambient exposure above ``reference``, such as a guideline level."""
        size = len(self._estimate.fit.beta)
        cov = self._cov[-size:, -size:]
        return attributable(self._estimate, self.model._settings, cov, reference, level)

    def diagnostics(self, lags: int = 14) -> Diagnostics:
        """Dispersion, residual autocorrelation up to ``lags`` days, and influential days."""
        return diagnose(self, lags)

    def with_cov(self, cov_type: str, *, lags: int | None = None) -> DailyCountResults:
        """The same estimates with another covariance."""
        return self._from_estimate(self.model, self._estimate, cov_type, lags)

    def predict(self, new: pd.DataFrame | None = None, *, offset: Any = None) -> pd.Series:
        """Expected counts for a table of days; NaN where a day lacks what the model needs.

        A corrected model takes the new exposures as readings with the same error. ``offset`` is
        needed only if the model was given its offset as an array.
        """
        settings, layout, solved = self.model._settings, self.model._layout, self._estimate
        inputs, fit = layout.inputs, solved.fit
        if new is not None:
            if (offset is not None) != (settings.offset == OFFSET_COLUMN):
                raise OptionError(
                    "predict takes offset= if, and only if, the model's offset was an array."
                )
            new = require_frame(new) if offset is None else with_offset(require_frame(new), offset)
            table = DailyTable(new, settings.date)
            if table.dated != inputs.table.dated:
                raise DataError(
                    "One table has dates and the other day numbers; use the same in both."
                )
            inputs = layout.apply(table)
        table = inputs.table
        exposure = exposure_on(inputs, settings, solved.exposure_fit)
        rows = Selection(inputs, exposure, settings, None).kept
        width = len(layout.design.names)
        design = inputs.confounders.values.rows(rows)
        design = design.select(np.arange(width - fit.problem.columns.width, width))
        with np.errstate(invalid="ignore", over="ignore"):
            risk = exposure.risk(table.positions[rows])
            strata = None if inputs.strata is None else inputs.strata[rows]
            expected = fit.predict(design, risk, inputs.offset[rows], strata)
        out = np.full(len(table), np.nan)
        out[table.order[rows]] = expected
        return pd.Series(out, index=table.index)

    def summary(self, per: float | str = 10, *, full: bool = False) -> Summary:
        """The effect, the model and the notes. ``full`` lists long terms' coefficients too."""
        return summarise(self, per, full)

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, "model": self.model, "record": vars(self._record)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state)
        DailyCountResults.__init__(self, state["model"], Record(**state["record"]))

    def __repr__(self) -> str:
        return f"<DailyCountResults: {self.effect()}; error fraction {self.error_fraction:.3g}>"
