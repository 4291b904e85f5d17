"""The model for a series of daily counts."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pandas as pd

from tsexposure.core.covariance import check_cov_type
from tsexposure.errors import OptionError, as_list, check_choice, check_number
from tsexposure.formula.design import has_trend, replace_trend
from tsexposure.formula.table import require_frame
from tsexposure.series import sensitivity
from tsexposure.series.error.monitor import MonitorError, changed_error
from tsexposure.series.estimation import estimate
from tsexposure.series.results import DailyCountResults
from tsexposure.series.rows import OFFSET_COLUMN, with_offset
from tsexposure.series.settings import MONTH_WEEKDAY, Settings
from tsexposure.series.specification import Specification
from tsexposure.series.terms.lags import DistributedLag, MeanLag, as_lag_range
from tsexposure.series.terms.personal import PersonalExposure


class DailyCountModel(Specification):
    """Quasi-Poisson regression of daily counts on an exposure that may be measured with error.

        E[count_t] = exp(offset_t + z_t' gamma) * E[exp(beta X_t) | all readings]

    Parameters
    ----------
    formula
        The counts and the confounders, such as ``"asthma ~ ns(date, per_year=7) + weekday(date)"``.
    data
        One row a day, in any order. Days may be absent.
    exposure
        The column of readings. It is not in the formula.
    date
        The column of dates, or of whole day numbers.
    lag
        Calendar days from exposure to count: a number, ``MeanLag`` or ``DistributedLag``.
    error
        A ``MonitorError`` to correct for. Without it the readings are taken as true.
    offset
        On the log scale: a column, an expression such as ``"np.log(population)"``, or an array.
    strata
        ``"month-weekday"`` makes it a time-stratified case-crossover analysis.
    personal
        A ``PersonalExposure``, or just the ambient fraction: a number or a column.
    missing
        ``"drop"`` days without a reading, or ``"impute"`` them from the exposure model.
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        exposure: str,
        date: str = "date",
        lag: int | MeanLag | DistributedLag = 0,
        error: MonitorError | None = None,
        offset: Any = None,
        strata: str | None = None,
        personal: PersonalExposure | float | str | None = None,
        missing: str = "drop",
    ) -> None:
        check_choice("missing", missing, ("drop", "impute"))
        if strata is not None:
            check_choice("strata", strata, (MONTH_WEEKDAY,))
        if not isinstance(error, MonitorError | None):
            raise OptionError(f"error must be like tx.MonitorError(0.1); found {error!r}.")
        if not isinstance(exposure, str) or not isinstance(date, str):
            raise OptionError("exposure and date must each be the name of one column.")
        if not isinstance(personal, PersonalExposure | None):
            personal = PersonalExposure(personal)
        data = require_frame(data).copy()  # later changes to the user's table stay out
        if not isinstance(offset, str | None):
            data, offset = with_offset(data, offset), OFFSET_COLUMN
        settings = Settings(
            formula, exposure, date, as_lag_range(lag), error, offset, strata, personal, missing
        )
        super().__init__(settings, data)

    def fit(self, cov_type: str = "weave", *, lags: int | None = None) -> DailyCountResults:
        """Estimate the model.

        ``cov_type`` is ``"weave"``, ``"weave-smooth"``, ``"newey-west"`` (over ``lags``),
        ``"spectral"``, ``"sandwich"`` or ``"model"``.
        """
        result = self._fit(cov_type, lags)
        for warning in result._estimate.warnings:
            warnings.warn(warning, stacklevel=2)
        return result

    def _fit(self, cov_type: str, lags: int | None = None) -> DailyCountResults:
        """The same without warning, for workers, whose warnings nobody would see."""
        check_cov_type(cov_type, lags)
        if self.missing == "impute" and self.error is None:
            raise OptionError(
                "missing='impute' fills days in from the exposure model, so it needs "
                "error=tx.MonitorError(...) (--error-fraction)."
            )
        solved = estimate(self._layout, self._settings)
        return DailyCountResults._from_estimate(self, solved, cov_type, lags)

    def with_error(self, error: MonitorError | float) -> DailyCountModel:
        """This model under another error. A number changes the fraction and keeps the rest."""
        error, before = changed_error(self.error, error), self.error or MonitorError(0)
        model = self._changed(error=error)
        reads_alike = all(
            getattr(error, name) == getattr(before, name)
            for name in ("predictors", "formula", "sites", "scale")
        )
        # Without an error, a model without an intercept has made none for the exposure model.
        if reads_alike and (self.error or self._layout.design.has_intercept):
            model._layout = self._layout
        model._columns = list(model._layout.rows.table.used)
        return model

    def sensitivity(
        self,
        fractions: Iterable[float | MonitorError] = (0, 0.02, 0.1, 0.2),
        *,
        per: float | str = 10,
        level: float = 0.95,
        cov_type: str = "weave",
        lags: int | None = None,
    ) -> pd.DataFrame:
        """The effect under each error fraction, one row each; 0 is the uncorrected fit.

        ``beta`` and ``se`` are per unit of exposure; ``ratio``, ``lower`` and ``upper`` are per
        ``per`` units. A fraction that the readings rule out has NaNs, and the reason in ``note``.
        """
        check_number("level", level, above=0, below=1)
        errors = [changed_error(self.error, fraction) for fraction in as_list(fractions)]
        trials = sensitivity.try_errors(
            errors, lambda error: self.with_error(error).fit(cov_type, lags=lags)
        )
        rows = sensitivity.trial_rows(trials, str(self.lag), per, level)
        return sensitivity.sensitivity_table(rows)

    def trend_sensitivity(
        self,
        per_year: Iterable[float] = (2, 4, 7, 10, 14),
        *,
        per: float | str = 10,
        level: float = 0.95,
        cov_type: str = "weave",
        lags: int | None = None,
    ) -> pd.DataFrame:
        """The effect with the formula's ``ns(date, ...)`` at each number of df a year.

        A trend in the error's own ``formula`` changes with it.
        """
        rows = []
        for df in as_list(per_year):
            check_number("per_year", df, above=0)
            formula = replace_trend(self.formula, self.date, df)
            error = self.error
            if error and error.formula and has_trend(error.formula, self.date):
                error = replace(error, formula=replace_trend(error.formula, self.date, df))
            result = self._changed(formula=formula, error=error).fit(cov_type, lags=lags)
            rows.append({"per_year": df} | sensitivity.result_row(result, per, level))
        return pd.DataFrame(rows, columns=["per_year", *sensitivity.COLUMNS])

    def __repr__(self) -> str:
        return f"<DailyCountModel {self.formula!r}, {self.exposure}, {self.lag}>"
