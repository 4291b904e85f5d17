"""``tsexposure compare``: from options to a comparison, and printing it."""

from __future__ import annotations

from typing import Any

import pandas as pd

from tsexposure.cli import names
from tsexposure.cli.compare.options import CompareOptions
from tsexposure.cli.daily import inputs
from tsexposure.cli.daily.bias import bias_output
from tsexposure.cli.daily.files import check_files, report_options, write_files
from tsexposure.cli.daily.model import errors_to_try, formula_of, lag_of, model_arguments
from tsexposure.cli.daily.parsing import (
    by_pollutant,
    parse_lag,
    parse_per,
    parse_point,
    parse_shape,
    require_slope,
)
from tsexposure.cli.options import json_text, plain, tell
from tsexposure.comparison import results as comparison
from tsexposure.comparison.compare import compare, usual_per
from tsexposure.errors import OptionError
from tsexposure.formula.design import split_formula
from tsexposure.present.tables import text_table
from tsexposure.series.setup.settings import one_if_alike
from tsexposure.series.terms.lags import DistributedLag, MeanLag


def run_compare(options: CompareOptions) -> None:
    lags = _lags(options)
    _check(options)
    check_files(options)
    named = list({name.casefold(): name for name in options.exposure or [""]}.values())
    given = inputs.read_inputs(options, options.count or [], named, lags, options.subgroup)
    arguments = _arguments(options, given)
    for_report = report_options(options, arguments["formula"], given.date, given.exposures)
    found = compare(data=given.data, lags=lags, **arguments)

    table = found.table
    hints = inputs.hints(
        options, given.data, table.to_dict("records"), corrected=len(arguments["errors"]) > 1
    )
    plan, rows, *_ = comparison.contents(found)
    alone = [plan.request(cell).settings for cell in plan.cells if len(cell.exposures) == 1]
    bias = bias_output(options, rows, plan.model, alone)
    written = [*bias.notes, *write_files(options, found, **for_report)]
    if options.json:
        tell([*found.notes, *hints, *written])
        print(_as_json(found, given, bias.keys))
        return
    tell([*comparison.other_notes(found), *hints, *written])
    blocks = [
        each if isinstance(each, str) else text_table(each) for each in comparison.readable(found)
    ]
    facts = "\n".join(f"{name}: {value}" for name, value in comparison.facts(found).items())
    print("\n\n".join([*blocks, facts, *bias.blocks]))


def _lags(options: CompareOptions) -> list[MeanLag | DistributedLag]:
    """Return the lags asked for. The options of distributed lags are for the ranges, and leave a
    single lag as it is."""
    lags: list[MeanLag | DistributedLag] = []
    for text in options.lag or ["0"]:
        lag = parse_lag(text)
        lags.append(lag if lag.first == lag.last else lag_of(text, options))
    ties = (options.lag_df, options.lag_knots, options.lag_degree, options.lag_breaks)
    asked = options.distributed or any(each is not None for each in ties)
    if asked and not any(isinstance(lag, DistributedLag) for lag in lags):
        raise OptionError("Distributed lags need a range, such as --lag 0-5.")
    return lags


def _check(options: CompareOptions) -> None:
    inputs.check(options, counted=bool(options.count), exposed=bool(options.exposure))
    if options.error_correlation and not (options.adjusted and options.error_fraction):
        raise OptionError("--error-correlation needs --adjusted and --error-fraction.")
    if options.error_variance and len(options.exposure or ()) > 1:
        raise OptionError(
            "Pollutants differ in their errors' variances, so with several give --error-fraction. "
            "In Python each can have its own MonitorError."
        )
    if (options.at or options.reference) and not options.shape:
        raise OptionError(
            "--at and --reference are for a --shape. A straight line's effect is --per some units."
        )
    if options.file.is_dir():
        raise OptionError(
            "A folder of Parquet files is for tsexposure fit; compare needs one table."
        )
    if (
        options.events
        and not options.series
        and (len(options.count or ()) > 1 or (options.by and options.subgroup))
    ):
        raise OptionError(
            "--events makes one column of counts, for each group of --by or of --subgroup. For "
            "several causes, name their column with --subgroup."
        )


def _arguments(options: CompareOptions, given: inputs.Inputs) -> dict[str, Any]:
    columns, exposures = given.columns, given.exposures
    counts = [names.column_or_term(columns, each) for each in options.count or ()]
    if options.formula:
        formula = names.formula(columns, None, options.formula, options.adjust or [])
    else:  # the usual terms, which are the same for any column on the left
        formula = "~" + split_formula(formula_of(options, given, columns[0]))[1]
    per = {name: parse_per(t) for name, t in by_pollutant(options.per, exposures, "--per").items()}
    increments = {name: per.get(name) or usual_per(given.data, name) for name in exposures}
    shapes = {
        n: parse_shape(t) for n, t in by_pollutant(options.shape, exposures, "--shape").items()
    }
    require_slope(map(shapes.get, exposures), [per.get(name, 10) for name in exposures])
    own = ("adjusted", "same_days", "level", "cov_type", "cov_lags", "pooling", "jobs", "scheduler")
    return {
        **{name: getattr(options, name) for name in own},
        **model_arguments(options, given),
        "formula": formula,
        "counts": counts or given.count,
        "exposures": exposures,
        "errors": errors_to_try(options, given),
        "subgroup": given.subgroup,
        "by": given.by,
        "within": options.within and names.column(columns, options.within),
        "shape": shapes,
        "per": one_if_alike(increments),
        "at": _levels(options.at, exposures, "--at"),
        "reference": _levels(options.reference, exposures, "--reference"),
    }


def _levels(texts: list[str] | None, exposures: list[str], flag: str) -> Any:
    given = by_pollutant(texts, exposures, flag)
    levels = {name: parse_point(text, flag) for name, text in given.items()}
    return one_if_alike(levels) if len(levels) == len(exposures) else levels or None


def _as_json(found: comparison.Comparison, given: inputs.Inputs, more: dict[str, Any]) -> str:
    arguments = found.arguments
    shown = (
        "formula counts exposures subgroup by modifier offset strata series family cov_type level"
    )
    return json_text(
        {name: arguments[name] for name in shown.split()}
        | {
            "units": given.units,
            "fits": _records(found.table),
            "differences": _records(found.differences),
            "notes": found.notes,
        }
        | more
    )


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    return [{name: plain(each) for name, each in row.items()} for row in table.to_dict("records")]
