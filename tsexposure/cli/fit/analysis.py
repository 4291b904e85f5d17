"""``tsexposure fit``: from options to a run under each error, and printing them."""

from __future__ import annotations

from typing import Any

from tsexposure.cli import names
from tsexposure.cli.daily import inputs
from tsexposure.cli.daily.bias import bias_output
from tsexposure.cli.daily.files import check_files, report_options, write_files
from tsexposure.cli.daily.model import errors_to_try, formula_of, lag_of, model_arguments
from tsexposure.cli.daily.parsing import parse_per, parse_point, parse_shape, require_slope
from tsexposure.cli.fit.as_json import as_json, notes_of
from tsexposure.cli.fit.options import FitOptions
from tsexposure.cli.fit.output import FitTable, as_text
from tsexposure.cli.options import tell
from tsexposure.comparison.notes import once_a_kind
from tsexposure.errors import OptionError, collected_warnings
from tsexposure.parallel.workers import Workers
from tsexposure.pooling.cities import city_results, with_shared_shapes
from tsexposure.pooling.groups import groups_in, read_groups
from tsexposure.pooling.moderators import one_for_each_city
from tsexposure.pooling.parts import Parts
from tsexposure.pooling.pool import SecondStage
from tsexposure.pooling.runs import fit_errors, pool_runs
from tsexposure.present.effects import increment
from tsexposure.series.effects.rows import Increments
from tsexposure.series.runs import Run, require_sound, rows_by_run
from tsexposure.series.setup.arguments import read_settings
from tsexposure.series.setup.settings import Request, Settings
from tsexposure.series.terms.shapes import Shape, is_curve


def run_fit(options: FitOptions) -> None:
    per = None if options.per is None else parse_per(options.per)
    if per and options.by:
        increment(per, None)  # which refuses "iqr"
    check_files(options, options.save)
    given, settings = _read(options, per)
    for_report = report_options(options, settings.formula, given.date, given.exposures)
    levels = [parse_point(each, "--at") for each in options.at or ()]
    at = levels[-1] if levels else None
    reference = None if options.reference is None else parse_point(options.reference, "--reference")
    by, stage = given.by, _stage(options, given)
    runs = _fit(options, given, settings)
    require_sound(pooled := pool_runs(stage, runs))

    increments = Increments(per, options.level, at, reference)
    # A fit keeps its own warnings, but a question such as --at has nowhere else to leave one.
    with collected_warnings() as doubts:
        table = FitTable(
            pooled, rows_by_run(pooled, increments), increments, levels, stage, given, options
        )
        models = [run.request.settings for run in runs]
        bias = bias_output(options, table.rows[0], settings, models)
        text = (
            as_json(table, bias.keys)
            if options.json
            else "\n\n".join([as_text(table), *bias.blocks])
        )
    written = write_files(
        options,
        [city_results(run, by) if by else run.example for run in runs if run.fits],
        per=per,
        level=options.level,
        pooling=options.pooling,
        moderators=stage.moderators,
        within=stage.within,
        at=at,
        reference=reference,
        notes=[*(str(run.problem) for run in runs if run.problem), *doubts],
        **for_report,
    )
    if options.save:
        runs[-1].example.to_json(options.save)
        written.append(
            f"Wrote the result ({pooled[-1].error}) to {options.save}, without the data."
        )
    notes = [
        *given.data.attrs["notes"],
        *once_a_kind(note for run in pooled for note in notes_of(run, given)),
        *doubts,
        *bias.notes,
        *inputs.hints(
            options, given.data, [row.columns for row in table.rows[0]], corrected=len(runs) > 1
        ),
        *written,
    ]
    tell(note for note in notes if options.json or note not in text)
    print(text)


def _read(options: FitOptions, per: float | str | None) -> tuple[inputs.Inputs, Settings]:
    lag, shape = lag_of(options.lag, options), parse_shape(options.shape)
    inputs.check(options, counted=bool(options.count), exposed=bool(options.exposure))
    _check(options, shape, per)
    named = [options.exposure or "", *(options.co_exposure or ())]
    given = inputs.read_inputs(options, [options.count] if options.count else [], named, [lag])
    own = {
        "formula": formula_of(options, given, given.count),
        "exposure": given.exposures,
        "shape": {given.exposures[0]: shape},
        "lag": lag,
        "error": None,
    }
    return given, read_settings(model_arguments(options, given) | own)


def _fit(options: FitOptions, given: inputs.Inputs, settings: Settings) -> list[Run]:
    tables: Any = {"": given.folder} if given.folder else Parts(given.data, given.by)
    settings = with_shared_shapes(settings, tables) if given.by else settings
    request = Request(settings, options.cov_type, options.cov_lags)
    workers = Workers(options.jobs, options.scheduler, progress=None)
    runs = fit_errors(request, errors_to_try(options, given), tables, workers)
    refusals = [run.problem for run in runs if run.problem]
    if refusals and len(refusals) == len(runs) - 1:  # it has then not done what was asked
        raise refusals[0]
    return runs


def _stage(options: FitOptions, given: inputs.Inputs) -> SecondStage:
    by, moderators, within = given.by, None, None
    if by and options.moderator:
        columns = dict.fromkeys(names.column(given.columns, each) for each in options.moderator)
        moderators = one_for_each_city(given.data, by, list(columns), "--moderator")
    if by and options.within:
        within = groups_in(given.data, by, names.column(given.columns, options.within))
        read_groups(within, list(within.index), {}, options.pooling)  # before the long fits
    return SecondStage(by, options.pooling, moderators, within)


def _check(options: FitOptions, shape: Shape | None, per: float | str | None) -> None:
    if options.error_correlation and not (options.co_exposure and options.error_fraction):
        raise OptionError("--error-correlation needs --co-exposure and --error-fraction.")
    if options.error_variance and options.co_exposure:
        raise OptionError(
            "Pollutants differ in their errors' variances, so with --co-exposure give "
            "--error-fraction. In Python each can have its own MonitorError."
        )
    require_slope([None if options.co_exposure else shape], [per or 10])
    if options.at and shape is None:
        raise OptionError("--at is for a --shape. A straight line's effect is --per some units.")
    if options.reference is not None and not (is_curve(shape) or options.at):
        raise OptionError("--reference is the level that --at is compared with; give both.")
    errors = [*(options.error_fraction or ()), *(options.error_variance or ())]
    if options.save and (options.by or len(errors) > 1):
        raise OptionError("--save writes one result, so give it one error at most, and no --by.")
    if options.moderator and not options.by:
        raise OptionError("--moderator explains differences between cities, so it needs --by.")
    if options.scheduler and not (options.by or options.series):
        raise OptionError(
            "--scheduler spreads cities or series over a cluster, so it needs --by or --series."
        )
