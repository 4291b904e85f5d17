"""``tsexposure fit``: its tables."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.cli.daily.inputs import Inputs
from tsexposure.cli.fit.options import FitOptions
from tsexposure.errors import listing
from tsexposure.pooling.cities import failure_notes
from tsexposure.pooling.coefficients import METHODS, groups_text, variance_words
from tsexposure.pooling.pool import SecondStage
from tsexposure.pooling.runs import PooledRun
from tsexposure.present.tables import coefficient_table, ratio_columns, span, text_table
from tsexposure.series.effects.minimum import minimum_text
from tsexposure.series.effects.response import Response
from tsexposure.series.effects.rows import EffectRow, Increments, finest, says_which, size_columns
from tsexposure.series.runs import Run
from tsexposure.series.summary import (
    assumption_words,
    correlation_words,
    fitted_covariance_words,
    recovered_words,
    shape_tests,
    tuned_words,
    used_words,
)
from tsexposure.series.terms.term import MINIMUM, Point, point_words


@dataclass(frozen=True)
class FitTable:
    """The command's runs, from the uncorrected one, and the rows of each."""

    runs: list[Run]
    rows: list[list[EffectRow]]
    increments: Increments
    levels: list[Point]  # of --at
    stage: SecondStage
    given: Inputs
    options: FitOptions

    def curve(self, response: Response) -> pd.DataFrame | None:
        """Return the curve, if there is one. --at is for the first pollutant."""
        at = self.levels if response.term.pollutant == self.given.exposures[0] else None
        return response.short_curve(at, self.increments.reference, self.increments.level)

    def lags(self, response: Response) -> pd.DataFrame | None:
        return response.each_lag(self.increments.of(response), self.increments.level)

    def groups(self, run: PooledRun, index: int) -> pd.DataFrame | None:
        if self.stage.within is None:
            return None
        asked = self.increments.of(run.responses[index])._asdict()
        return run.pools[index].groups(**asked, level=self.increments.level)

    def minimum(self, run: Run, index: int) -> pd.DataFrame | None:
        """Return the minimum of the first pollutant's curve, or of each city's, if its knots lie
        at percentiles or it is the reference."""
        response, first = run.responses[index], run.request.settings.pollutants[0]
        wanted = first.by_percentiles or self.increments.reference == MINIMUM
        if not (wanted and response.term.pollutant == first.name):
            return None
        if isinstance(run, PooledRun):
            return run.pools[index].minimum(level=self.increments.level).rename(index=str)
        return run.example.minimum(level=self.increments.level, **response.which)

    def cities(self, run: PooledRun, index: int) -> pd.DataFrame:
        asked = self.increments.of(run.responses[index])._asdict()
        cities = run.pools[index].cities(**asked, level=self.increments.level)
        nobs = [run.fits[city].nobs for city in cities["city"]]
        return cities.assign(city=cities["city"].map(str), nobs=nobs)


def as_text(table: FitTable) -> str:
    fitted = [run for run in table.runs if run.fits]
    last, rows = fitted[-1], [row for own in table.rows for row in own]
    period = next(iter(last.fits.values())).row
    whose = None if not table.stage.by else table.given.exposures[0]
    fraction = f"at error fraction {span(last.fractions(whose), '{:.3g}'.format)}"
    if last.request.settings.held_out:
        fraction = "corrected"
    blocks = [_title(table, last, rows), text_table(_estimates(table, rows, period))]
    blocks += [f"{name}, {fraction}:\n{text_table(each)}" for name, each in _details(table, last)]
    if isinstance(last, PooledRun):
        blocks += _cities(table, last, fraction, period)
        failures = dict.fromkeys(note for run in fitted for note in failure_notes(run.failures))
        facts = [f"Covariance: {next(iter(last.fits.values())).cov_type}", *failures]
    else:
        if tests := [f"{name}: {test}" for name, test in shape_tests(last.example).items()]:
            blocks.append("\n".join([f"Tests, {fraction}:", *tests]))
        covariance = fitted_covariance_words(last.fits[""])
        facts = [f"Covariance: {covariance}", *_days(fitted, len(table.given.data))]
    warnings = dict.fromkeys(
        filter(None, (row.note.removesuffix(row.beyond).strip() for row in rows))
    )
    return "\n\n".join([*blocks, "\n".join([*_model_lines(table, last), *facts, *warnings])])


def _title(table: FitTable, last: Run, rows: list[EffectRow]) -> str:
    units, title = table.given.units, f"Relative risk {rows[0].effect.increment}"
    if says_which(rows):
        named = ", ".join(f"{name} in {unit}" for name, unit in units.items())
        title = f"Relative risks ({named})" if named else "Relative risks"
    elif unit := units.get(rows[0].exposure):
        title = re.sub(r" units? of ", lambda _: f" {unit} of ", title, count=1)
    if not isinstance(last, PooledRun):
        return title
    if len(last.fits) > 1:
        title += f", pooled by {METHODS[table.stage.method]}"
        title += f" within {table.options.within}" * bool(table.options.within)
    else:
        title += f", in {listing(last.fits)} alone"
    if table.stage.moderators is not None:
        title += ", at the moderators' means"
    if last.missing:
        title += f"\nMissing, as they could not be fitted: {listing(last.missing, 20)}"
    return title


def _estimates(table: FitTable, rows: list[EffectRow], period: str) -> pd.DataFrame:
    """Return the rows as text, with those of one effect together."""
    numbers = pd.DataFrame([row.columns for row in rows])
    runs = zip(table.runs, table.rows, strict=True)
    like = finest(next(own for own in reversed(table.rows) if own[0].fitted))
    shown = pd.DataFrame(
        {
            "Error" if table.given.held_out else "Error fraction": [
                _fraction_words(run, row) for run, own in runs for row in own
            ]
        }
        | ratio_columns(numbers, like)
        | {
            heading: numbers[name].map("{:.3g}".format).where(numbers["nobs"] > 0, "")
            for heading, name in (("Beta", "beta"), ("SE", "se"))
        }
        | size_columns(rows, period, pooled=bool(table.stage.by))
    )
    if not says_which(rows):
        return shown
    which = pd.Series([row.effect.increment for row in rows])
    shown.insert(0, "Effect", which.mask(which.duplicated(), ""))
    return shown.iloc[np.argsort(pd.factorize(which)[0], kind="stable")]


def _fraction_words(run: Run, row: EffectRow) -> str:
    settings, fractions = run.request.settings, run.fractions(row.exposure)
    if settings.held_out:
        return "measured" if settings.errors[row.exposure] else "0 (beside a measured one)"
    error = next(each.assumed for each in settings.pollutants if each.name == row.exposure)
    if error is None or not error.corrects:
        return "0 (ambient fraction only)" if settings.personal else "0 (uncorrected)"
    if len(set(fractions)) > 1:
        return f"{span(fractions, '{:.3g}'.format)} (differs by city)"
    size = "?" if np.isnan(row.error_fraction) else f"{row.error_fraction:.3g}"
    if error.sites is not None:
        return f"{size} (monitors)"
    return f"{size} (variance {error.variance:.3g})" if error.variance else size


def _details(table: FitTable, run: Run) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield each curve and each effect by lag, with its heading."""
    for index, response in enumerate(run.responses):
        like = table.increments.effect(response)
        if (curve := table.curve(response)) is not None:
            name = "Percentile" if response.over_percentiles else response.term.pollutant
            levels = {name: curve["value"].map("{:.4g}".format)}
            against = point_words(response.point(curve.attrs["reference"]))
            heading = f"The curve of {response.title}, against {against}"
            yield heading, pd.DataFrame(levels | ratio_columns(curve, like))
        if (least := table.minimum(run, index)) is not None:
            shown = minimum_text(least, table.stage.by or "Curve", table.increments.level)
            if least["note"].any():
                shown[""] = np.where(least["note"] == "", "", "reaches percentile 1 or 99")
            yield f"The level of least risk in {response.title}", shown
        if (lags := table.lags(response)) is not None:
            alone = len(run.responses) == 1 and not like.change
            heading = "Each lag" if alone else f"Each lag, {lags.attrs['change']}"
            yield heading, pd.DataFrame({"Lag": lags["lag"].map(str)} | ratio_columns(lags, like))


def _cities(table: FitTable, run: PooledRun, fraction: str, period: str) -> Iterator[str]:
    for index, pooled in enumerate(run.pools):
        cities, like = table.cities(run, index), table.increments.effect(run.responses[index])
        each = pd.DataFrame({table.stage.by: cities["city"]} | ratio_columns(cities, like))
        each[f"{period.title()}s"] = cities["nobs"].map("{:,}".format)
        which = f", {like.increment}" if says_which(table.rows[0]) else ""
        if (groups := table.groups(run, index)) is not None:
            variances = "\n".join(map(": ".join, variance_words(pooled).items()))
            shown = text_table(groups_text(groups, like))
            yield f"Each group, shrunken{which}, {fraction}:\n{shown}\n{variances}"
        yield f"Each city{which}, {fraction}:\n{text_table(each)}"
        if table.stage.moderators is not None:
            slopes = text_table(coefficient_table(pooled.tidy(), list(pooled.params.index)))
            yield f"Moderators{which}, {fraction}: {pooled.moderation()}\n{slopes}"


def _model_lines(table: FitTable, last: Run) -> list[str]:
    settings, term = last.request.settings, last.responses[0].term
    given = {name: getattr(settings, name) for name in ("formula", "modifier", "strata", "offset")}
    given["series"] = ", ".join(settings.series)
    given["family"] = settings.family == "poisson" and "Poisson, with the dispersion fixed at 1"
    lines = [f"{name.title()}: {value}" for name, value in given.items() if value]
    if not table.stage.by:
        lines += map(": ".join, tuned_words(last.fits[""]).items())
    elif settings.negative_binomial:
        lines.append("Family: negative binomial")
    if not term.straight:
        lines.append(f"Shape: {term.shape}")
    errors = [error for run in table.runs for error in run.request.settings.corrections]
    calibrated = "; calibrated" if settings.calibrated else ""
    lines += dict.fromkeys(
        f"Monitor error: {assumption_words(each)}{calibrated}" for each in errors
    )
    lines += dict.fromkeys(f"Error: {assumption_words(each)}" for each in settings.held_out)
    if not table.stage.by:
        lines += map(": ".join, recovered_words(last.fits[""]).items())
    if errors and len(settings.pollutants) > 1:
        lines.append(f"Errors' correlation: {correlation_words(settings.error_correlation)}")
    return lines


def _days(runs: list[Run], rows: int) -> list[str]:
    """Return the days used and dropped: once, or twice where the correction changes them."""
    accounts: dict[tuple[Any, ...], str] = {}
    for run in runs:
        fit = run.fits[""]
        used = tuple(used_words(fit, fit.stacked.rows if fit.stacked else rows).items())
        accounts.setdefault(
            (used, *run.example.day_notes), "corrected" if fit.corrected else "uncorrected"
        )
    lines = []
    for (((heading, words), *more), *notes), kind in accounts.items():
        which = f", {kind}" if len(accounts) > 1 else ""
        lines += [f"{heading}{which}: {words}", *(f"  {note}" for note in notes)]
        lines += map(": ".join, more)
    return lines
