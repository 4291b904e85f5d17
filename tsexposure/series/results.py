"""A fitted daily model."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.core.covariance import Covariance, covariance
from tsexposure.core.effects import Effect, increment
from tsexposure.core.results import Results, Summary, positions
from tsexposure.errors import DataError, OptionError, TsExposureWarning
from tsexposure.formula.table import DailyTable, require_frame
from tsexposure.series import storage
from tsexposure.series.attributable import Attributable, attributable, doubts
from tsexposure.series.checks import Diagnostics, diagnose
from tsexposure.series.error.exposure_model import ExposureModel
from tsexposure.series.estimation import Estimate, estimate
from tsexposure.series.record import Record, make_record
from tsexposure.series.remarks import extrapolation_warning
from tsexposure.series.rows import OFFSET_COLUMN, Layout, with_offset
from tsexposure.series.specification import Specification
from tsexposure.series.summary import summarise
from tsexposure.series.variance import whole_covariance


class DailyCountResults(Results):
    """Estimates from ``DailyCountModel.fit``.

    Attributes
    ----------
    model
        The ``DailyCountModel`` that was fitted.
    nobs, df_resid, scale
        Days fitted, their degrees of freedom, and Pearson's dispersion.
    error_fraction
        The fraction corrected for; 0 in an uncorrected fit.
    calibrated
        Whether the correction was calibrated.
    cov_type, cov_lags
        The covariance, and the last lag that it gives weight to.
    se_nuisance
        The part of the effect's standard error, per unit, that comes from estimating the
        exposure model and any calibration. It adds in squares, and is included everywhere already.
    notes, warnings
        Days dropped and why, and all else worth knowing; and the part that was also warned of.
    """

    _covariance: Covariance  # only while the record lacks the whole matrix

    def __init__(self, model: Specification, record: Record) -> None:
        super().__init__(record.names, record.params, record.notes)
        self.model: Any = model  # its class is defined above this one
        self._specification, self._record, self._term = model, record, model._settings.term
        self.warnings = list(record.warnings)
        self.cov_type, self.cov_lags = record.cov_type, record.cov_lags
        self.error_fraction, self.se_nuisance = record.error_fraction, record.se_nuisance
        self.calibrated = model._settings.calibrated
        self.nobs, self.df_resid, self.scale = len(record.rows), record.df_resid, record.scale

    @classmethod
    def _from_estimate(
        cls, model: Specification, solved: Estimate, cov_type: str, lags: int | None
    ) -> DailyCountResults:
        weighing = covariance(solved.fit, solved.days, cov_type, lags)
        result = cls(model, make_record(solved, weighing, model._data.attrs.get("notes", [])))
        result._estimate, result._covariance = solved, weighing
        return result

    @cached_property
    def _estimate(self) -> Estimate:
        """A stored result has no working arrays; the same fit brings them back."""
        model = self._specification
        if not self._record.as_format_1:
            return estimate(model._layout, model._settings)
        table = DailyTable(model._data, model.date)
        return estimate(Layout(model._settings, table, as_format_1=True), model._settings)

    def _cov_matrix(self) -> Array:
        cov = self._record.cov
        if cov is None:
            cov = whole_covariance(self._estimate, self._covariance)
            self._record = replace(self._record, cov=cov)
        return cov

    def _without_workspace(self) -> DailyCountResults:
        record = replace(self._record, cov=self._cov_matrix())
        return DailyCountResults(self._specification._trimmed(), record)

    def _by_row(self, values: Array) -> pd.Series:
        index = self._specification._data.index[self._record.rows]
        return pd.Series(values, index=index, copy=True)

    @property
    def dates(self) -> pd.Series:
        """The days fitted, in order. Like the other series, it has the data's own index."""
        days = self._record.days
        return self._by_row(days.astype("datetime64[D]") if self._record.dated else days)

    @property
    def counts(self) -> pd.Series:
        """The counts on the days fitted."""
        return self._by_row(self._record.counts)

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

    @property
    def day_notes(self) -> list[str]:
        """Those of the ``notes`` that account for absent and dropped days."""
        return self._estimate.selection.notes()

    @cached_property
    def exposure_model(self) -> ExposureModel | None:
        """The model for the readings; None in an uncorrected fit."""
        exposure_fit = self._estimate.exposure_fit
        return exposure_fit.describe() if exposure_fit else None

    def _effect(self, contrast: Array, per: float | str, lags: str, level: float) -> Effect:
        beta = self._params[positions(self._names, self._term.names)]
        variance = contrast @ self._record.exposure_cov @ contrast
        return Effect.wald(
            float(contrast @ beta),
            np.sqrt(max(variance, 0)),
            per=increment(per, lambda: self._record.iqr),
            exposure=self._term.label,
            lags=lags,
            level=level,
        )

    def effect(self, per: float | str = 10, *, level: float = 0.95) -> Effect:
        """The relative risk for ``per`` more units, or ``"iqr"``; cumulative over several lags."""
        return self._effect(self._term.contrast(), per, str(self._term.lag), level)

    def lag_effects(
        self, per: float | str = 10, *, level: float = 0.95, cumulative: bool = False
    ) -> pd.DataFrame:
        """The effect at each lag or, with ``cumulative``, up to each lag."""
        contrasts = self._term.lag_contrasts(cumulative)
        effects = [self._effect(contrast, per, "", level) for contrast in contrasts]
        columns = {
            field: [getattr(effect, field) for effect in effects]
            for field in ("estimate", "se", "ratio", "lower", "upper", "per")
        }
        return pd.DataFrame({"lag": self._term.lag.lags} | columns)

    def attributable(self, reference: float = 0, *, level: float = 0.95) -> Attributable:
        """Cases due to ambient exposure above ``reference``, such as a guideline level."""
        found = attributable(self._estimate, self._record.exposure_cov, reference, level)
        for doubt in doubts(self._estimate):
            warnings.warn(doubt, TsExposureWarning, stacklevel=2)
        return found

    def diagnostics(self, lags: int = 14) -> Diagnostics:
        """Dispersion, residual autocorrelation up to ``lags`` days, and influential days."""
        return diagnose(self._estimate, self.dates, self.effect(per=1).se, lags)

    def with_cov(self, cov_type: str, *, lags: int | None = None) -> DailyCountResults:
        """The same estimates with another covariance."""
        return self._from_estimate(self._specification, self._estimate, cov_type, lags)

    def predict(
        self, new: pd.DataFrame | None = None, *, offset: Any = None, sites: Any = None
    ) -> pd.Series:
        """Expected counts for a table of days; NaN where a day lacks what the model needs.

        A corrected model takes the new exposures as readings with the same error. ``offset`` is
        needed only if the model was given its offset as an array.

        Where the error has ``sites``, these say how many monitors made each new reading: a number,
        a column's name or a Series indexed by date. Otherwise a day that the error does not know
        takes a column called ``sites``, or else the usual number.
        """
        model, layout = self._specification, self._estimate.layout
        rows = layout.rows
        if sites is not None and (new is None or not model.error or model.error.sites is None):
            raise OptionError(
                "predict takes sites= for a new table, under an error that has sites."
            )
        if new is not None:
            if (offset is not None) != (model.offset == OFFSET_COLUMN):
                raise OptionError(
                    "predict takes offset= if, and only if, the model's offset was an array."
                )
            new = require_frame(new) if offset is None else with_offset(require_frame(new), offset)
            table = DailyTable(new, model.date)
            if table.dated != self._record.dated:
                raise DataError(
                    "One table has dates and the other day numbers; use the same in both."
                )
            rows = layout.read(table, sites)
        by_date = self._estimate.predict(rows)
        days = rows.table.days[~np.isnan(by_date)]
        if doubt := extrapolation_warning(layout, rows.table, days, self._record.days):
            warnings.warn(doubt, TsExposureWarning, stacklevel=2)
        expected = np.empty(len(by_date))
        expected[rows.table.order] = by_date
        return pd.Series(expected, index=rows.table.index)

    def summary(self, per: float | str = 10, *, full: bool = False) -> Summary:
        """The effect, the model and the notes. ``full`` lists long terms' coefficients too."""
        model = self._specification
        return summarise(
            model._settings, self._record, len(model._data), self.effect(per), self, full
        )

    def __getstate__(self) -> dict[str, Any]:
        return storage.pack_results(self.model, self._record, self._cov_matrix())

    def __setstate__(self, state: dict[str, Any]) -> None:
        DailyCountResults.__init__(self, *storage.unpack_results(state))

    def __repr__(self) -> str:
        return f"<DailyCountResults: {self.effect()}; error fraction {self.error_fraction:.3g}>"
