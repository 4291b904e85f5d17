"""The model for a series of daily counts."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from tsexposure import choices
from tsexposure.core.covariance import check_cov_type
from tsexposure.errors import OptionError, TsExposureWarning, as_list, attempt
from tsexposure.formula.table import own_copy
from tsexposure.io.formats.source import PathLike
from tsexposure.io.frames import as_pandas
from tsexposure.parallel.workers import Workers
from tsexposure.series.effects.rows import Increments, sensitivity_table
from tsexposure.series.error.imputation import require_imputable
from tsexposure.series.error.joint import ExposureFit
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.estimation import estimate, fit_exposure_model
from tsexposure.series.results import DailyCountResults
from tsexposure.series.runs import Run, run_of, table_rows, under_errors
from tsexposure.series.setup import arguments
from tsexposure.series.setup.layout import with_offset
from tsexposure.series.setup.settings import ErrorChange, Pollutant, Request
from tsexposure.series.smooths import smooth_clocks
from tsexposure.series.specification import Specification
from tsexposure.series.stacked.source import ParquetFolder
from tsexposure.series.terms.personal import PersonalExposure


class DailyCountModel(Specification):
    """Quasi-Poisson regression of daily counts on exposures that may be measured with error.

        E[count_t] = exp(offset_t + z_t' gamma) * E[exp(beta X_t) | all readings]

    ``tx.formula_help()`` lists the terms that a formula may use.

    Parameters
    ----------
    formula
        The counts and the confounders, such as ``"asthma ~ ns(date, per_year=7) + weekday(date)"``.
    data
        One row a day, or a day of each series, in any order. Days may be absent. With ``series``
        it may be a folder of Parquet files, in which no series is split between files.
    exposure
        The column of readings, or a list of several that are corrected together. It is not in the
        formula. With several, ``lag``, ``shape`` and ``error`` each take one value for all, or a
        dict by pollutant in which those left out have the default.
    date
        The column of dates, or of whole day numbers. Matched sets may do without one.
    lag
        Calendar days from exposure to count: a number, ``MeanLag`` or ``DistributedLag``.
    error
        A ``MonitorError`` to correct for. Without it the readings are taken as true.
    shape
        A ``Spline`` or a ``Threshold``, in place of a straight line.
    modifier
        A column or a term, such as a season, in each of whose groups the exposure has its own
        effect. Its main effect joins the confounders.
    error_correlation
        Between several pollutants' errors on one day: a number, or a dict by pair of names.
    offset
        On the log scale: a column, an expression such as ``"np.log(population)"``, or an array.
    strata
        ``"month-weekday"`` makes it a time-stratified case-crossover analysis. Days may also be
        compared within each ``"month"`` or ``"year"``, or within the values of a column.
    personal
        A ``PersonalExposure``, or just the ambient fraction: a number or a column.
    missing
        ``"drop"`` days without a reading, or ``"impute"`` them from the exposure model.
    series
        The column, or several, that names the areas, age groups or matched sets of a stacked table.
        They share the coefficients. Each has its own strata, or without those its own intercept.
    family
        ``"poisson"`` fixes the dispersion at 1, as conditional logistic regression does.
        ``"negative-binomial"`` has the variance mu + mu^2 / theta, and estimates theta.
    lag_columns
        Where each row holds its own lags, the pattern of their names: ``"{column}_lag{lag}"``.
    smoothing
        How the smoothness of any ``s()`` in the formula is chosen: ``"reml"``, or ``"gcv"``, which
        is the default of R's mgcv.

    Examples
    --------
    >>> import tsexposure as tx
    >>> data = tx.simulate_series(1000, baseline=40, correlation="ar", seed=1)
    >>> model = tx.DailyCountModel(
    ...     "asthma ~ ns(date, per_year=4) + weekday(date)", data, exposure="pm10",
    ...     lag=tx.MeanLag(0, 1), error=tx.MonitorError(0.1),
    ... )
    >>> print(model.fit().effect(per=10))
    Relative risk 1.0432 (95% CI 1.0336 to 1.0528) per 10 units of pm10, mean of lags 0-1
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame | PathLike,
        *,
        exposure: str | Sequence[str],
        date: str | None = "date",
        lag: arguments.LagArgument = 0,
        error: arguments.ErrorArgument = None,
        shape: arguments.ShapeArgument = None,
        modifier: str | None = None,
        error_correlation: arguments.CorrelationArgument = 0,
        offset: Any = None,
        strata: choices.Strata | None = None,
        personal: PersonalExposure | float | str | None = None,
        missing: choices.Missing = "drop",
        series: str | Sequence[str] | None = None,
        family: choices.CountFamily = "quasi-poisson",
        lag_columns: str | None = None,
        smoothing: choices.Smoothing = "reml",
    ) -> None:
        data, offset = map(as_pandas, (data, offset))
        settings = arguments.read_settings(locals())
        if not (settings.series and isinstance(data, str | os.PathLike)):
            super().__init__(settings, with_offset(own_copy(data), offset))
        elif isinstance(offset, str | None):
            super().__init__(settings, ParquetFolder(data))
        else:
            raise OptionError("With a folder of files, offset must be a column or an expression.")

    def fit(
        self,
        cov_type: choices.CovType | None = None,
        *,
        lags: int | None = None,
        jobs: int = 1,
        scheduler: str | None = None,
        progress: bool | None = None,
    ) -> DailyCountResults:
        """Estimate the model.

        Parameters
        ----------
        cov_type
            How the standard errors are found. ``"weave"``, ``"weave-smooth"``, ``"newey-west"`` and
            ``"spectral"`` allow for autocorrelation. ``"sandwich"`` does not, nor does ``"model"``,
            which gives those of R's quasi-Poisson ``glm``. ``"month"`` and ``"series"`` cluster
            by those. The default is ``"weave"`` for one series, ``"month"`` for several, and
            ``"series"`` for sets without dates.
        lags
            The number of lags for ``"newey-west"``.
        jobs, scheduler, progress
            For many series: the number of threads, or a Dask scheduler's address; and whether to
            show progress, which by default a long fit does on a terminal.

        Returns
        -------
        DailyCountResults
            Start with its ``summary()`` and ``effect()``.

        Examples
        --------
        >>> import tsexposure as tx
        >>> data = tx.simulate_series(1000, baseline=40, correlation="ar", seed=1)
        >>> model = tx.DailyCountModel("asthma ~ ns(date, per_year=4)", data, exposure="pm10")
        >>> model.fit("spectral").nobs
        1000
        """
        if scheduler is not None and not self.series:
            raise OptionError("scheduler= spreads many series over a cluster, so it needs series=.")
        result = self._fit(cov_type, lags, workers=Workers(jobs, scheduler, progress))
        kinds = {} if self.series else {str(each): type(each) for each in result._estimate.warnings}
        for text in result.warnings:
            warnings.warn(text, kinds.get(text, TsExposureWarning), stacklevel=2)
        return result

    def _fit(
        self,
        cov_type: choices.CovType | None,
        lags: int | None = None,
        exposure_fit: ExposureFit | None = None,
        workers: Workers | None = None,
    ) -> DailyCountResults:
        """Return the same without warning, for workers, whose warnings nobody would see."""
        check_cov_type(cov_type, lags)
        if self.series:
            return DailyCountResults._of_stack(self, None, cov_type, lags, workers or Workers())
        if self.missing == "impute" and self.error is None:
            raise OptionError(
                "missing='impute' fills days in from the exposure model, so it needs "
                "error=tx.MonitorError(...) (--error-fraction)."
            )
        with self._layout.threads():
            exposure_fit = exposure_fit or fit_exposure_model(self._layout, self._settings)
            if exposure_fit:
                require_imputable(exposure_fit, [t.reach for t in self._layout.exposure_terms])
            solved = estimate(self._layout, self._settings, exposure_fit)
            return DailyCountResults._from_estimate(self, solved, cov_type, lags)

    def with_error(self, error: ErrorChange) -> DailyCountModel:
        """Return this model under another error. A number changes the fraction and keeps the rest.

        With several pollutants, a number is for those that have an error, or for all if none has.
        A dict changes the ones that it names.
        """
        settings = self._settings.with_error(error)
        alike = not settings.series and all(
            map(self._reads_alike, self._settings.pollutants, settings.pollutants)
        )
        return self._of(settings, self._data, self._layout if alike else None)

    def _reads_alike(self, before: Pollutant, after: Pollutant) -> bool:
        # Without an error, a model without an intercept has made none for the exposure model.
        if before.error is None and not self._layout.design.has_intercept:
            return False
        old, new = (each.assumed or MonitorError(0) for each in (before, after))
        names = ("predictors", "formula", "sites", "scale")
        return all(getattr(old, name) == getattr(new, name) for name in names)

    def sensitivity(
        self,
        fractions: Iterable[ErrorChange] = (0, 0.02, 0.1, 0.2),
        *,
        per: float | str | None = None,
        level: float = 0.95,
        cov_type: choices.CovType | None = None,
        lags: int | None = None,
        at: float | None = None,
        reference: float | None = None,
    ) -> pd.DataFrame:
        """Return the effect under each of several errors.

        Parameters
        ----------
        fractions
            Error fractions, where 0 is the uncorrected fit; or anything that ``with_error`` takes.
        per, level, at, reference
            As in a result's ``effect``.
        cov_type, lags
            As in ``fit``.

        Returns
        -------
        DataFrame
            One row an error. ``beta`` and ``se`` are per unit of exposure; ``ratio``, ``lower`` and
            ``upper`` are for ``per`` units. A fraction that the readings rule out has NaNs, and the
            reason in ``note``. With several pollutants, groups or a curve, each error has the rows
            of ``effects()``, named by ``exposure``, ``group`` and ``change``. A curve's ``beta`` is
            for that change.

        Examples
        --------
        >>> import tsexposure as tx
        >>> data = tx.simulate_series(1000, baseline=40, correlation="ar", seed=1)
        >>> model = tx.DailyCountModel("asthma ~ ns(date, per_year=4)", data, exposure="pm10")
        >>> model.sensitivity([0, 0.1, 0.2])[["error_fraction", "ratio"]].round(3)
           error_fraction  ratio
        0             0.0  1.034
        1             0.1  1.039
        2             0.2  1.044
        """
        increments = Increments(per, level, at, reference)
        request = Request(self._settings, cov_type, lags)

        def run(request: Request) -> Run:
            model = self.with_error(request.settings.errors)
            return Run.of(request, {"": attempt(lambda: model.fit(cov_type, lags=lags))})

        return sensitivity_table(table_rows(under_errors(request, fractions, run), increments))

    def trend_sensitivity(
        self,
        per_year: Iterable[float] = (2, 4, 7, 10, 14),
        *,
        per: float | str | None = None,
        level: float = 0.95,
        cov_type: choices.CovType | None = None,
        lags: int | None = None,
        at: float | None = None,
        reference: float | None = None,
    ) -> pd.DataFrame:
        """Return the effect with the formula's ``ns(date, ...)`` at each number of df a year.

        A trend in the error's own ``formula`` changes with it. A trend that is an ``s()`` is
        replaced by that natural spline.
        """
        increments, rows, tried = Increments(per, level, at, reference), [], list[float]()
        clocks = [] if self.series else smooth_clocks(self._layout)
        for df in as_list(per_year):
            model = self._of(self._settings.with_trend(df, clocks), self._data, None)
            rows += run_of(model.fit(cov_type, lags=lags)).rows(increments)
            tried += [df] * (len(rows) - len(tried))
        return sensitivity_table(rows, before={"per_year": tried})

    def __repr__(self) -> str:
        exposures = "; ".join(f"{each.name}, {each.lag}" for each in self._settings.pollutants)
        return f"<DailyCountModel {self.formula!r}, {exposures}>"


def fit_request(request: Request, data: Any, workers: Workers | None = None) -> DailyCountResults:
    """Return the fit, with its warnings kept in the results but not issued."""
    model = DailyCountModel._of(request.settings, data, None)
    return model._fit(request.cov_type, request.cov_lags, workers=workers)
