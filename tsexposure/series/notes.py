"""What a fit tells its user: notes, and the warnings that its number may be wrong."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.core.covariance import SANDWICHES
from tsexposure.core.index import RowIndex
from tsexposure.core.solver import Fit
from tsexposure.errors import AccuracyWarning, DataError, TsExposureWarning, listing, plural
from tsexposure.formula.calendar import trend_terms
from tsexposure.formula.dated import Seasons
from tsexposure.formula.design import quote
from tsexposure.formula.table import DailyTable
from tsexposure.formula.terms import YEAR, as_numbers
from tsexposure.io.cells.dates import day_label
from tsexposure.io.cells.spacing import Spacing
from tsexposure.io.monitors.vocabulary import is_pollutant
from tsexposure.present.results import fit_notes
from tsexposure.present.tables import span
from tsexposure.series.correction.kinds import Correction
from tsexposure.series.error.imputation import beside_others, imputation_warning
from tsexposure.series.error.joint import ExposureFit
from tsexposure.series.error.monitor import ALL_DISAGREEMENT, is_measured
from tsexposure.series.error.pollutant import PollutantFit
from tsexposure.series.error.readings import Readings
from tsexposure.series.error.sites import power_words
from tsexposure.series.setup.arguments import DF_PER_YEAR
from tsexposure.series.setup.layout import Layout
from tsexposure.series.setup.settings import Settings
from tsexposure.series.terms.exposure import Exposure
from tsexposure.series.terms.term import ExposureTerm

_LONG_GAP = 45  # days
_MOSTLY_COVERED = 0.75
_MOST_DF_A_YEAR = 12
_DAYS_A_COLUMN = 15
_FEW_DAYS, _FEW_ABOVE = 20, 10
_NEAR = 14  # days
_MOSTLY_SHARED, _HARDLY_SHARED = 0.7, 0.3  # of the series' variation, that is not error
_SITES_FOR_SEVERAL = 4
_OTHER_UNITS = 1.6  # times; ppb and micrograms differ by 1.9 or more for the usual gases
_MOST_HIDDEN = 0.05  # the share of the information, beyond which the bias in strata passes 2%


@dataclass
class FitNotes:
    notes: list[str]
    warnings: list[TsExposureWarning] = field(default_factory=list)

    def add(self, text: str | None, *, warn: bool = False) -> None:
        if text and warn:
            self.warnings.append(TsExposureWarning(text))
        elif text:
            self.notes.append(text)

    def on_table(self, layout: Layout) -> None:
        for name, doubt in layout.rows.table.doubts.items():
            if name in layout.columns:
                self.notes.remove(doubt)
                self.add(doubt, warn=True)

    def on_exposure_model(
        self, layout: Layout, model: ExposureFit, exposure: Exposure, *, calibrated: bool
    ) -> None:
        errors = [each.error for each in model.pollutants]
        if layout.count_terms and any(error.formula is None for error in errors):
            terms = listing(layout.count_terms)
            self.add(f"Left out of the exposure model, as made from the counts: {terms}.")
        if any(error.sites is not None for error in errors):
            self.add(ALL_DISAGREEMENT)
            if spacing := Spacing.of(layout.rows.table.days):
                self.add(
                    f"The rows are {spacing} apart, but the error measured from the sites is that "
                    "of one day. A mean of several days has less, so this corrects it too much.",
                    warn=True,
                )
            else:
                for own in model.pollutants:
                    self._on_series_of_sites(own)
        for own in model.pollutants:
            self.add(_other_units(own), warn=True)
        if exact := [each.readings.name for each in model.pollutants if not each.error.corrects]:
            self.add(f"The readings of {listing(exact)} were taken as true.")
        if not calibrated and any(not term.straight for term in exposure.terms):
            self.add(
                "A curve needs the calibration on either scale, and the check is of its slope "
                "alone."
            )
        self.notes += model.notes
        self.warnings += map(TsExposureWarning, model.warnings)
        for index, (own, term) in enumerate(zip(model.pollutants, exposure.terms, strict=True)):
            self.warnings += map(TsExposureWarning, own.warnings(calibrated=calibrated))
            if own.error.corrects:
                self.add(_made_by_hand(layout, own.readings), warn=True)
            if own.impute:
                self._on_imputation(own, term, exposure.index)
                self.add(beside_others(model, index), warn=True)
        if others := sorted(name for name in layout.design.columns if is_pollutant(name)):
            self.add(
                f"Among the confounders, {listing(others)} is taken as exact, and makes a fraction "
                "stand for a smaller error. To correct pollutants together, list them in exposure= "
                "(--co-exposure). A dict in error= gives each its own error, or none."
            )

    def _on_series_of_sites(self, own: PollutantFit) -> None:
        name = own.readings.name
        if own.unlike_sites:
            self.add(
                f"Column {name!r} is not the series of the sites that measured its error, so that "
                "error may not be its own. Take both from one call of combine_monitors, and "
                "check that their units agree.",
                warn=True,
            )
        elif own.units != 1:
            self.add(f"{name} is {own.units:.4g} times its sites' series, and so is their error.")
        if own.sites and not np.isnan(power := own.sites.on("additive").power):
            self.add(power_words(name, power))

    def on_sites(self, correction: Correction, settings: Settings) -> None:
        sites, names = correction.sites, settings.names
        if sites is None:
            return
        if not sites.counts:
            self.add(
                "No two sites report together on the days fitted, so the interval takes their "
                "error as known, and does not allow for the choice of sites."
            )
            return
        counts = span(list(sites.counts.values()), str)
        self.add(
            f"The interval allows for having these {counts} sites and not others. The test of no "
            "effect need not, so its p-value may be smaller than the interval suggests."
        )
        for term in sites.counts:
            share, name = sites.reliability(term), names[term]
            opening = f"The sites agree on only {max(share, 0):.0%} of the variation in {name}"
            if share < _HARDLY_SHARED:
                self.add(
                    f"{opening}, so their mean is mostly error. The corrected estimate may be out "
                    "by half or more, and should not be relied on without more sites.",
                    warn=True,
                )
            elif share < _MOSTLY_SHARED:
                self.add(
                    f"{opening}. The correction is then large and uncertain, and is often out by "
                    "15% or more. More sites would steady it.",
                    warn=True,
                )
        fewest = min(sites.counts.values())
        if len(settings.corrections) > 1 and fewest < _SITES_FOR_SEVERAL:
            self.add(
                f"Pollutants that are corrected together from only {fewest} sites get estimates "
                f"that depend much on which sites those are. Use {_SITES_FOR_SEVERAL} or more, or "
                "report each pollutant's own model beside this one.",
                warn=True,
            )

    def _on_imputation(self, own: PollutantFit, term: ExposureTerm, index: RowIndex) -> None:
        read = own.split.observed[index.sources(term.lag.lags)]
        period = own.readings.table.period
        if imputed := int(np.sum(~read.all(axis=1))):
            self.add(f"{term.pollutant} was imputed for {plural(imputed, period)} in the fit.")
        if imputed and term.reach:
            doubt = imputation_warning(
                term.pollutant, own.split.observed, term.reach, 1 - read.mean()
            )
            self.add(doubt, warn=True)

    def on_thresholds(self, layout: Layout, exposure: Exposure) -> None:
        """A correction gives every day some excess, and so would fit a threshold that no reading
        passes."""
        for term, readings in zip(exposure.terms, layout.rows.readings, strict=True):
            if term.threshold is None:
                continue
            above = readings.table.spread(readings.values) > term.threshold
            for group, rows in zip(term.groups, exposure.sums.members, strict=True):
                count = int(above[np.unique(exposure.index.sources(term.lag.lags)[rows])].sum())
                found = (
                    f"On the days fitted {term.group_words(group)}".strip()
                    + f", {term.pollutant} has {plural(count, 'reading')} above the threshold "
                    f"{term.threshold:g}"
                )
                if not count:
                    raise DataError(f"{found}, so its slope cannot be estimated.")
                if count < _FEW_ABOVE:
                    self.add(f"{found}, too few for the slope's interval to be trusted.", warn=True)

    def on_fit(self, layout: Layout, fit: Fit, exposure: Exposure) -> None:
        # The modifier's main effect is added unasked, and the formula or the strata may have it.
        quiet = [layout.modifier.term] if layout.modifier else []
        self.notes += fit_notes(fit, layout.terms, layout.names, layout.rows.table.period, quiet)
        if inaccuracy := exposure.inaccuracy(fit.beta):
            self.warnings.append(AccuracyWarning(inaccuracy))
        self.add(_crowded_trend(layout, fit, exposure.days), warn=True)
        self.add(_suppressed_in_strata(fit, layout.rows.table), warn=True)


def _other_units(own: PollutantFit) -> str | None:
    """Return a warning, if one monitor is given an additive error from sites that seem to read in
    other units."""
    error = own.error
    if own.sites or error.measured is None or error.scale == "log" or not is_measured(error):
        return None
    swing = error.measured.swing_of(own.readings.values)
    if 1 / _OTHER_UNITS < swing < _OTHER_UNITS:
        return None
    return (
        f"{own.readings.name} varies {swing:.2g} times as widely as the sites that measured its "
        "error. That error's variance is in their units, so check that the column is too."
    )


def _made_by_hand(layout: Layout, readings: Readings) -> str | None:
    """Return a confounder that is the readings on some days and zero on the others."""
    table = readings.table
    for name in sorted(layout.design.columns):
        if table.raw(name).dtype.kind not in "iuf":
            continue
        values = as_numbers(table.raw(name))[table.order]
        both = (values != 0) & ~np.isnan(values + readings.values)
        if both.sum() >= _FEW_DAYS and np.array_equal(values[both], readings.values[both]):
            return (
                f"Column {name!r} holds the readings of {readings.name} on some days, and is taken "
                "as exact, which biases the correction. Give modifier= (--modifier) instead."
            )
    return None


def _suppressed_in_strata(fit: Fit, table: DailyTable) -> str | None:
    """Return a warning, if strata of a few days hide much of their information.

    With exact counts, fitting each stratum's level is the same as conditioning on its total. A
    suppressed count leaves that total unknown, and the level's error then biases the effect.
    """
    hidden = 1 - fit.weights.sum() / fit.fitted.sum()
    if not (fit.problem.censoring and fit.problem.strata) or hidden <= _MOST_HIDDEN:
        return None
    date = quote(table.date or "date")
    return (
        f"The suppressed counts hide {hidden:.0%} of the information. In strata of four or five "
        "days that can bias the estimate by as large a share, more often upwards. Leave out "
        f"strata= (--strata), and adjust for ns({date}, per_year=7) + weekday({date}) instead, as "
        "--count does."
    )


def _crowded_trend(layout: Layout, fit: Fit, days: Array) -> str | None:
    """Return a warning, if the trend is crowded into a season. ``per_year=`` counts the gaps of a
    seasonal series, and spends their share on its days."""
    steps = np.diff(days)
    covered = 1 + int(np.where(steps > _LONG_GAP, 1, steps).sum())
    if covered > _MOSTLY_COVERED * (steps.sum() + 1):
        return None
    enough = np.ceil(DF_PER_YEAR * covered / (steps.sum() + 1))
    for term in trend_terms(layout.design, layout.rows.table):
        df = sum(layout.terms[index] == term for index in fit.basis.kept)
        by_season = ":" in term or term.startswith("season_trend(")
        if (
            not by_season
            and term not in layout.design.smooths
            and df * YEAR / covered > _MOST_DF_A_YEAR
        ):
            return (
                f"The trend {term} spends {df} degrees of freedom on {plural(len(days), 'day')}, "
                f"or {df * YEAR / covered:.0f} for each year of them, because the series has long "
                "gaps. That is more than is usual, and costs precision. Give it fewer, but at "
                f"least per_year={enough:g}{_season_advice(layout.rows.table, days)}."
            )
    return None


def _season_advice(table: DailyTable, days: Array) -> str:
    season = Seasons.of((table.days[0] + days).astype("datetime64[D]")) if table.dated else None
    if season is None:
        return ""
    months = [season.first, season.last]
    term = f"season_trend({quote(table.date or 'date')}, 3, months={months})"
    return f", or for one season a year use {term}"


def many_columns_note(fit: Fit, cov_type: str, period: str) -> list[str]:
    """Return a note, if there are many columns for the days. Covariances made of residuals run
    small, as a fit shrinks its residuals."""
    days, columns = len(fit.fitted), round(fit.edf)
    if cov_type not in SANDWICHES or days >= _DAYS_A_COLUMN * columns:
        return []
    return [
        f"With {columns:,} coefficients for {plural(days, period)}, this interval is likely to be "
        'too narrow. cov_type="spectral" (--cov-type spectral) allows for them.'
    ]


def extrapolation_warning(
    layout: Layout, table: DailyTable, days: Array, fitted: Array
) -> str | None:
    """Return a warning for predictions on ``days`` that lie far from all of the ``fitted`` ones."""
    after = np.clip(np.searchsorted(fitted, days), 1, len(fitted) - 1)
    distances = np.minimum(np.abs(days - fitted[after - 1]), np.abs(fitted[after] - days))
    far = distances > _NEAR
    trends = trend_terms(layout.design, layout.rows.table) if far.any() else []
    if not trends:
        return None
    first = day_label(days[far][0], table.dated)
    return (
        f"The predictions for {plural(int(far.sum()), 'day')}, from {first}, lie up to "
        f"{plural(int(distances.max()), 'day')} from the nearest day fitted. The trend "
        f"{listing(trends)} knows nothing of them, so they may be far off. To forecast, model the "
        "season with harmonic() instead."
    )
