"""A fitted daily model."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tsexposure import choices
from tsexposure.core.arrays import Array
from tsexposure.core.covariance import Covariance, check_cov_type
from tsexposure.core.families import negative_binomial
from tsexposure.core.threads import one_thread
from tsexposure.errors import DataError, OptionError, TsExposureWarning
from tsexposure.formula.table import DailyTable, require_frame
from tsexposure.io.frames import as_pandas
from tsexposure.parallel.workers import Workers
from tsexposure.present.effects import Effect, critical_value
from tsexposure.present.results import Results
from tsexposure.present.summary import Summary
from tsexposure.series import storage
from tsexposure.series.checks.diagnostics import Diagnostics, diagnose
from tsexposure.series.effects.attributable import (
    Attributable,
    CasesAsked,
    attributable,
    check_asked,
    doubts,
    exposed,
    few_cases,
)
from tsexposure.series.effects.bias import (
    USUAL_ATTENUATION,
    USUAL_SPREAD,
    BiasAnalysis,
    Departures,
    require_slopes,
)
from tsexposure.series.effects.contrasts import Effects
from tsexposure.series.effects.fitted import Fitted
from tsexposure.series.error.exposure_model import describe
from tsexposure.series.estimation import Estimate
from tsexposure.series.notes import extrapolation_warning
from tsexposure.series.record import ByRow, Record, make_record, spikes_of
from tsexposure.series.saved import described
from tsexposure.series.setup.layout import OFFSET_COLUMN, with_offset
from tsexposure.series.setup.settings import Request
from tsexposure.series.smooths import smooth_curve
from tsexposure.series.specification import Specification
from tsexposure.series.stacked import by_row
from tsexposure.series.stacked.estimation import StackedEstimate
from tsexposure.series.stacked.estimation import estimate as stacked_estimate
from tsexposure.series.stacked.record import stacked_record
from tsexposure.series.summary import listed_effects, shape_tests, summarise
from tsexposure.series.terms.term import MINIMUM, Point


class DailyCountResults(Results, Effects):
    """Estimates from ``DailyCountModel.fit``.

    In its methods, ``exposure=`` and ``group=`` choose a pollutant and a group of the modifier.
    Each is needed only where there is a choice.

    Attributes
    ----------
    model
        The ``DailyCountModel`` that was fitted.
    nobs, df_resid, scale
        Days fitted (with ``series=``, rows), their degrees of freedom, and the dispersion, which is
        Pearson's or, with smooths, Fletcher's.
    theta
        The negative binomial's, or None in another family. It is infinite for Poisson counts.
    error_fraction, error_fractions
        The fraction corrected for, which is 0 in an uncorrected fit and the largest of several;
        and each pollutant's. It is NaN where held-out monitors measured the error.
    corrected, calibrated
        Whether the fit is corrected for error in any pollutant, and whether that was calibrated.
    cov_type, cov_lags
        The covariance, and the last lag that it gives weight to.
    se_nuisance
        The part of the (first) effect's standard error, per unit, that comes from estimating the
        exposure model and any calibration. It is included everywhere already. It adds in squares,
        but for a calibration under a sandwich covariance, where it may cancel some of the rest.
    notes, warnings
        Days dropped and why, and all else worth knowing; and the part that was also warned of.
    """

    _record: Record
    _vintage = storage.TODAY
    _covariance: Covariance  # only while the record lacks the whole matrix

    def __init__(self, model: Specification, record: Record) -> None:
        super().__init__(record.names, record.params, record.notes)
        self.model: Any = model  # its class is defined above this one
        self._specification, self._record = model, record
        self.warnings = list(record.warnings)
        self.cov_type, self.cov_lags = record.cov_type, record.cov_lags
        self.error_fractions = dict(record.error_fractions)
        self.error_fraction = record.error_fraction
        self.corrected, self.calibrated = record.corrected, record.calibrated
        self.nobs, self.df_resid, self.scale = record.nobs, record.df_resid, record.scale
        self.theta = record.theta

    @classmethod
    def _from_estimate(
        cls,
        model: Specification,
        solved: Estimate,
        cov_type: choices.CovType | None,
        lags: int | None,
    ) -> DailyCountResults:
        request = Request(model._settings, cov_type, lags)
        record, weighing = make_record(request, solved, model._table_notes)
        result = cls(model, record)
        result._estimate, result._covariance = solved, weighing
        return result

    @classmethod
    @one_thread()
    def _of_stack(
        cls,
        model: Specification,
        solved: StackedEstimate | None,
        cov_type: choices.CovType | None,
        lags: int | None,
        workers: Workers,
    ) -> DailyCountResults:
        """Return the fit of many series. If it is ``solved``, only the covariance is new."""
        with model._stack.passes(workers) as passes:
            solved = solved or stacked_estimate(model._stack, passes)
            result = cls(model, stacked_record(solved, passes, cov_type, lags, model._table_notes))
        result._stacked = solved
        return result

    @cached_property
    @one_thread()
    def _stacked(self) -> StackedEstimate:
        """A stored result is fitted again, when a question first needs its rows."""
        stack, size = self._specification._stack, len(self._record.beta)
        with stack.passes(Workers()) as passes:
            solved = stacked_estimate(stack, passes)
        moved = np.abs(solved.params[-size:] - self._record.beta)
        if solved.census.nobs != self.nobs or (moved > 1e-3 * self.bse.to_numpy()[-size:]).any():
            raise DataError("The model's files have changed since this result was fitted.")
        return solved

    @cached_property
    @one_thread()
    def _rows(self) -> ByRow:
        return self._record.by_row or by_row.fitted_rows(self._stacked)

    @cached_property
    def _estimate(self) -> Estimate:
        """A stored result has no working arrays; the same fit brings them back."""
        return self._solved()

    @one_thread()
    def _solved(self) -> Estimate:
        """Return the working arrays without keeping them, as those of many cities add up."""
        if "_estimate" in vars(self):
            return self._estimate
        return self._vintage.estimate(self._specification._settings, self._specification._data)

    def _with_spikes(self) -> Record:
        """Return the record, with what one that was stored before format 9 lacks for a pooling."""
        if not (self._record.spikes or self._record.stacked):
            spikes = spikes_of(self._solved(), self._record.spreads)
            self._record = replace(self._record, spikes=spikes)
        return self._record

    @one_thread()
    def _cov_matrix(self) -> Array:
        cov = self._record.cov
        if cov is None:
            cov = self._estimate.correction.covariance(self._covariance, slice(None))[0]
            self._record = replace(self._record, cov=cov)
        return cov

    @cached_property
    def _spectral_cov(self) -> Array:
        return self.with_cov("spectral")._record.exposure_cov

    def _without_workspace(self) -> DailyCountResults:
        record = replace(self._record, cov=self._cov_matrix())
        return DailyCountResults(self._specification._trimmed(), record)

    @property
    def se_nuisance(self) -> float:
        """The correction's own part in the first effect's standard error."""
        contrast = self._record.contrast(0, 0)
        return float(np.sqrt(abs(contrast @ self._record.nuisance_cov @ contrast)))

    @property
    def edf(self) -> pd.Series:
        """Each smooth's effective degrees of freedom, by its term."""
        return pd.Series({each.term: each.edf for each in self._record.smooths}, dtype=float)

    @one_thread()
    def smooth(self, term: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Return one ``s()`` of the formula as a relative risk at each ``value``, against its mean.

        ``term`` is its name in ``edf``, or its variable's, and is needed only among several.
        """
        model = self._specification
        layout = model._stack.layout if model.series else self._estimate.layout
        dates = model.date if self._record.dated else None
        return smooth_curve(layout.design, dates, self.params, self._cov_matrix(), term, level)

    def _of_exposure(self) -> list[tuple[Array, float, float]]:
        """Return each of the exposure's coefficients as a contrast, an estimate and a variance."""
        beta, cov = self._record.beta, self._record.exposure_cov
        return list(zip(np.eye(len(beta)), beta, cov.diagonal(), strict=True))

    @property
    def _df(self) -> float | None:  # type: ignore[override]
        clusters = self._record.freedom.clusters
        return clusters.count - 1 if clusters else None

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error, less any part that is due to the sites."""
        se, freedom = self.bse, self._record.freedom
        own = [freedom.test_se(row, variance) for row, _, variance in self._of_exposure()]
        se.iloc[-len(own) :] = own
        return self.params / se

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values for each coefficient being zero."""
        found, own = (
            super().pvalues,
            [self._record.freedom.pvalue(*each) for each in self._of_exposure()],
        )
        found.iloc[-len(own) :] = own
        return found

    def _limits(self, level: float) -> tuple[pd.Series, pd.Series]:
        lower, upper = super()._limits(level)
        own = [self._record.freedom.limits(*each, level) for each in self._of_exposure()]
        lower.iloc[-len(own) :], upper.iloc[-len(own) :] = np.transpose(own)
        return lower, upper

    def recovered(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the ``share`` of the effect that the uncorrected fit finds, as held-out monitors
        measure it, with its ``lower`` and ``upper`` limits.

        Each pollutant and group has a row, with the number of ``monitors`` and their median
        ``correlation`` with their predictions. The effect is that of an equal slope at every lag.
        """
        if not self._record.recovered:
            raise OptionError(
                "Only held-out monitors measure this. Give the model the error() of "
                "tx.assign_monitors, or a tx.Validation."
            )
        rows = []
        for own in self._record.recovered:
            margin = critical_value(level, own.df) * own.se
            limits = {"share": own.share, "lower": own.share - margin, "upper": own.share + margin}
            sites = {"monitors": own.monitors, "correlation": own.correlation}
            rows.append(self._record.response_at(own.term, own.group).which | limits | sites)
        return pd.DataFrame(rows)

    def _index_at(self, rows: Array) -> pd.Index:
        model = self._specification
        return pd.Index(rows) if model._in_folder else model._data.index[rows]

    def _by_row(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self._index_at(self._rows.rows), copy=True)

    @property
    def dates(self) -> pd.Series:
        """The days fitted, in order. Like the other series, it has the data's own index."""
        if not self._record.dates[0]:
            raise OptionError("These sets were fitted without dates.")
        days = self._rows.days
        return self._by_row(days.astype("datetime64[D]") if self._record.dated else days)

    @property
    def counts(self) -> pd.Series:
        """The counts on the days fitted."""
        return self._by_row(self._rows.counts)

    @property
    def fittedvalues(self) -> pd.Series:
        """The expected counts on the days fitted."""
        return self._by_row(self._rows.fitted)

    @property
    def resid_response(self) -> pd.Series:
        """The counts less the fitted values."""
        return self._by_row(self._rows.counts - self._rows.fitted)

    @property
    def resid_pearson(self) -> pd.Series:
        """The residuals over the root of the family's variance, not scaled by the dispersion."""
        fitted = self._rows.fitted
        return self.resid_response / np.sqrt(fitted * (1 + fitted / (self.theta or np.inf)))

    @property
    def resid_deviance(self) -> pd.Series:
        """The signed roots of the days' deviances, not scaled by the dispersion."""
        counts, fitted = self._rows.counts, self._rows.fitted
        deviances = negative_binomial(self.theta).deviances(counts, fitted)
        return self._by_row(np.sign(counts - fitted) * np.sqrt(np.abs(deviances)))

    @property
    def dropped(self) -> pd.DataFrame:
        """The ``date`` of each row that was not fitted, and the ``reason``; and any ``series``."""
        if self._record.stacked:
            found = by_row.dropped_rows(self._stacked)
            return found.set_axis(self._index_at(found.index.to_numpy()))
        selection = self._estimate.selection
        table, out = selection.table, ~selection.kept
        columns = {"date": table.calendar_index(table.days[out]), "reason": selection.reasons[out]}
        return pd.DataFrame(columns).set_axis(table.index[table.order[out]])

    @property
    def day_notes(self) -> list[str]:
        """The ``notes`` that account for absent and dropped days."""
        if self._record.stacked:
            return self._stacked.census.row_notes
        return self._estimate.selection.notes()

    @cached_property
    @one_thread()
    def exposure_model(self) -> Any:
        """The ``ExposureModel`` for the readings, or with several pollutants a dict of them. It is
        None in an uncorrected fit, and for many series, whose correction needs none."""
        if self._record.stacked:
            return None
        exposure_fit, names = self._estimate.exposure_fit, self._specification.exposures
        if exposure_fit is None:
            return None
        models = {name: describe(exposure_fit, index) for index, name in enumerate(names)}
        return models if len(models) > 1 else models[names[0]]

    def bias_analysis(
        self,
        per: float | str | None = None,
        *,
        attenuation: float = USUAL_ATTENUATION,
        spread: float = USUAL_SPREAD,
        level: float = 0.95,
        exposure: str | None = None,
        group: Any = None,
    ) -> Effect:
        """Return one interval that allows for not knowing how far one monitor weakens the slope.

        It starts from the uncorrected fit, even if this one is corrected.

        Parameters
        ----------
        attenuation, spread
            The share of the true slope that a monitor recovers is taken as lognormal, with this
            median and this SD of its log. The defaults are those of real sites in four cities.
        per, level, exposure, group
            As in ``effect``.

        Examples
        --------
        >>> import tsexposure as tx
        >>> data = tx.simulate_series(1000, baseline=40, correlation="ar", seed=1)
        >>> model = tx.DailyCountModel("asthma ~ ns(date, per_year=4)", data, exposure="pm10")
        >>> result = model.fit()
        >>> round(result.effect().percent, 1), round(result.bias_analysis().percent, 1)
        (3.4, 4.0)
        """
        analysis, settings = BiasAnalysis(attenuation, spread), self._specification._settings
        require_slopes(settings, settings.names[self._record.which_term(exposure)])
        effect = self._uncorrected.effect(per, level=level, exposure=exposure, group=group)
        for doubt in analysis.doubts(Departures.of([settings])):
            warnings.warn(doubt, TsExposureWarning, stacklevel=2)
        return analysis.effect(effect)

    @property
    def _uncorrected(self) -> DailyCountResults:
        if not self.corrected:
            return self
        return self.model.with_error(0)._fit(self.cov_type, self._record.request.cov_lags)

    @one_thread()
    def attributable(
        self,
        reference: Point | None = None,
        *,
        level: float = 0.95,
        exposure: str | None = None,
        group: Any = None,
        side: choices.Side = "above",
    ) -> Attributable:
        """Return the cases due to ambient exposure above ``reference``, such as a guideline level.

        The reference is 0 by default. For a curve it is the median, and may be ``"minimum"`` or a
        percentile such as ``"75%"``. ``side`` may also be ``"below"``, as for cold, or ``"both"``.
        The cases are those of all groups, unless one is named.
        """
        index = self._record.which_term(exposure)
        chosen = None if group is None else self._record.which_group(group)
        response = self._record.response_at(index, chosen or 0)
        if isinstance(reference, str) and reference == MINIMUM:
            self._record.which_group(group)  # as each group has its own
        reference = response.reference(reference) if response.term.curved or reference else 0
        if response.term.curved:
            for each in range(len(response.term.groups)) if chosen is None else [chosen]:
                self._record.response_at(index, each).check_range([reference])
        asked = CasesAsked(index, chosen, reference, side)
        if self._record.stacked:
            check_asked(asked, anywhere=True)
            rows = by_row.exposed(self._stacked, asked)
            told = few_cases(1 - rows.dropped / (rows.dropped + rows.counts.sum()))
        else:
            own = self._estimate.exposure.ambient.each[index]
            check_asked(
                asked, anywhere=own.normal or response.term.curved or np.nanmin(own.mean) < 0
            )
            rows, told = exposed(self._estimate, asked), doubts(self._estimate, index)
        found = attributable(rows, self._record, asked, level)
        for doubt in told:
            warnings.warn(doubt, TsExposureWarning, stacklevel=3)  # past the decorator
        return found

    @one_thread()
    def diagnostics(
        self, lags: int = 14, *, exposure: str | None = None, group: Any = None
    ) -> Diagnostics:
        """Return the dispersion, residual autocorrelation up to ``lags`` days, influential days,
        and the check of the correction. They are for the first pollutant and group, unless others
        are named."""
        index = 0 if exposure is None else self._record.which_term(exposure)
        contrast = self._record.contrast(
            index, 0 if group is None else self._record.which_group(group)
        )
        se = np.sqrt(max(contrast @ self._record.exposure_cov @ contrast, 0))
        if self._record.stacked:
            return by_row.diagnose(self._stacked, contrast / se, lags)
        return diagnose(self._estimate, self.dates, index, contrast / se, lags)

    @one_thread()
    def with_cov(
        self, cov_type: choices.CovType | None, *, lags: int | None = None
    ) -> DailyCountResults:
        """Return the same estimates with another covariance."""
        check_cov_type(cov_type, lags)
        if self._record.stacked:
            return self._of_stack(self._specification, self._stacked, cov_type, lags, Workers())
        other = self._from_estimate(self._specification, self._estimate, cov_type, lags)
        other._vintage = self._vintage
        return other

    @one_thread()
    def predict(
        self, new: pd.DataFrame | None = None, *, offset: Any = None, sites: Any = None
    ) -> pd.Series:
        """Return expected counts for a table of days; NaN where a day lacks what the model needs.

        A corrected model takes the new exposures as readings with the same error. ``offset`` is
        needed only if the model was given its offset as an array.

        Where the error has ``sites``, these say how many monitors made each new reading: a number,
        a column's name, a Series indexed by date, or a dict of those by pollutant. Otherwise a day
        that the error does not know takes a column called ``sites``, or else the usual number.
        """
        new, offset, sites = map(as_pandas, (new, offset, sites))
        model = self._specification
        has_sites = any(error.sites is not None for error in model._settings.corrections)
        if sites is not None and (new is None or not has_sites):
            raise OptionError(
                "predict takes sites= for a new table, under an error that has sites."
            )
        if new is not None:
            if (offset is not None) != (model.offset == OFFSET_COLUMN):
                raise OptionError(
                    "predict takes offset= if, and only if, the model's offset was an array."
                )
            new = with_offset(require_frame(new), offset)
        if self._record.stacked:
            if new is None and model._in_folder:
                raise OptionError("For a folder, give predict a table, or ask for fittedvalues.")
            new = model._data if new is None else new
            return pd.Series(by_row.predict(self._stacked, new), index=new.index)
        layout, rows = self._estimate.layout, self._estimate.layout.rows
        if new is not None:
            table = DailyTable(new, model.date)
            if table.dated != self._record.dated:
                raise DataError(
                    "One table has dates and the other day numbers; use the same in both."
                )
            rows = layout.read(table, sites)
        by_date = self._estimate.predict(rows)
        days = rows.table.days[~np.isnan(by_date)]
        if doubt := extrapolation_warning(layout, rows.table, days, self._rows.days):
            warnings.warn(doubt, TsExposureWarning, stacklevel=3)  # past the decorator
        expected = np.empty(len(by_date))
        expected[rows.table.order] = by_date
        return pd.Series(expected, index=rows.table.index)

    def summary(self, per: float | str | None = None, *, full: bool = False) -> Summary:
        """Return the effect, the model and the notes. ``full`` lists long terms' coefficients
        too, and ``per`` is as in ``effect``."""
        stacked = self._record.stacked
        rows = stacked.rows if stacked else len(self._specification._data)
        return summarise(self._record, rows, shape_tests(self), self.tidy(), per, full)

    def _described(self) -> dict[str, Any]:
        return described(self._with_spikes())

    def __getstate__(self) -> dict[str, Any]:
        record = replace(self._record, cov=self._cov_matrix())
        return storage.pack_results(self.model, record, self._vintage)

    def __setstate__(self, state: dict[str, Any]) -> None:
        model, record, self._vintage = storage.unpack_results(state)
        DailyCountResults.__init__(self, model, record)

    def __repr__(self) -> str:
        effects = "; ".join(map(str, listed_effects(self._record, None)))
        return f"<DailyCountResults: {effects}; {self._record.error_words}>"


def fitted_of(result: DailyCountResults) -> Fitted:
    return result._record


def dropped_by_reason(result: DailyCountResults) -> dict[str, int]:
    if result._record.stacked:
        return {reason: own.rows for reason, own in result._stacked.census.dropped.items()}
    return result.dropped["reason"].value_counts(sort=False).to_dict()
