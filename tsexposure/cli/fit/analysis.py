"""``tsexposure fit``: fitting under each error, and printing."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

from tsexposure.cli.daily.files import check_files, further_analyses, write_files
from tsexposure.cli.daily.inputs import hints
from tsexposure.cli.daily.parsing import parse_per
from tsexposure.cli.fit import entries, output
from tsexposure.cli.fit.inputs import Analysis, prepare
from tsexposure.cli.fit.options import FitOptions
from tsexposure.cli.options import tell
from tsexposure.errors import TsExposureWarning
from tsexposure.pooling.cities import CityResults, fit_many
from tsexposure.pooling.sensitivity import pool_trials
from tsexposure.present.effects import increment
from tsexposure.series.model import DailyCountModel
from tsexposure.series.results import DailyCountResults
from tsexposure.series.sensitivity import Errors, Questions, Trial, try_errors


def run_fit(options: FitOptions) -> None:
    per = parse_per(options.per)
    if options.by:
        per = increment(per, None)
    check_files(options)
    analysis = prepare(options)
    date, exposures = analysis.arguments["date"], analysis.arguments["exposure"]
    further = further_analyses(options, analysis.formula, date, exposures)

    questions = Questions(
        per, options.level, options.at[-1] if options.at else None, options.reference
    )
    trials = _fit_all(analysis, options)
    # A fit keeps its own warnings, but a question such as --at has nowhere else to leave one.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TsExposureWarning)
        if analysis.by:
            pooled = pool_trials(trials, options.pooling, analysis.moderators)
            printed = output.many_cities(analysis, pooled, questions, options)
        else:
            printed = output.one_city(analysis, trials, questions, options)
    doubts = [str(each.message) for each in caught if issubclass(each.category, TsExposureWarning)]

    written = write_files(
        options,
        [trial.fit for trial in trials if trial.fit is not None],
        per=per,
        level=options.level,
        pooling=options.pooling,
        moderators=analysis.moderators,
        at=questions.at,
        reference=options.reference,
        notes=[*(str(trial.refusal) for trial in trials if trial.refusal), *doubts],
        **further,
    )
    notes = [
        *analysis.data.attrs["notes"],
        *printed.notes,
        *doubts,
        *hints(analysis.data, printed.rows, corrected=len(analysis.errors) > 1),
        *written,
    ]
    if options.json:
        tell(notes)
        print(entries.as_json(analysis, printed.fits, options))
    else:
        tell(note for note in notes if note not in printed.text)
        print(printed.text)


def _fit_all(analysis: Analysis, options: FitOptions) -> Sequence[Trial[Any]]:
    if analysis.by:
        return _many_cities(analysis, analysis.by, options)
    return _one_city(analysis, options)


def _one_city(analysis: Analysis, options: FitOptions) -> list[Trial[DailyCountResults]]:
    model = DailyCountModel(
        analysis.formula, analysis.data, error=analysis.errors[0], **analysis.arguments
    )

    def fit(error: Errors) -> DailyCountResults:
        return model.with_error(error).fit(options.cov_type, lags=options.cov_lags)

    return _some_corrected(try_errors(analysis.errors, fit))


def _many_cities(analysis: Analysis, by: str, options: FitOptions) -> list[Trial[CityResults]]:
    def fit(error: Errors) -> CityResults:
        return fit_many(
            analysis.formula,
            analysis.data,
            by=by,
            error=error,
            cov_type=options.cov_type,
            lags=options.cov_lags,
            jobs=options.jobs,
            scheduler=options.scheduler,
            **analysis.arguments,
        )

    return _some_corrected(try_errors(analysis.errors, fit))


def _some_corrected(trials: list[Trial[Any]]) -> list[Trial[Any]]:
    """A run whose every correction is ruled out has not done what was asked."""
    refusals = [trial.refusal for trial in trials if trial.refusal]
    if refusals and len(refusals) == len(trials) - 1:
        raise refusals[0]
    return trials
