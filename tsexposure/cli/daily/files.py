"""The report and the folder that ``fit`` and ``compare`` write."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from tsexposure.cli.daily.bias import bias_of
from tsexposure.cli.daily.options import DailyOptions
from tsexposure.cli.daily.parsing import by_pollutant, parse_point
from tsexposure.cli.options import labels, numbers
from tsexposure.errors import OptionError, check_number
from tsexposure.formula.design import replace_trend
from tsexposure.io.output import check_new_folder, check_output


def check_files(options: DailyOptions, saved: Path | None = None) -> None:
    if (options.vary_trend or options.attributable) and not (options.report or options.out):
        raise OptionError(
            "--vary-trend and --attributable add to a report; give --report or --out."
        )
    if saved and options.report and saved.resolve() == options.report.resolve():
        raise OptionError("--report and --save name the same file.")
    for output in filter(None, (options.report, saved)):
        lists = options.monitors, options.join, options.grid
        single = options.file, options.places, options.site_file, options.validation
        check_output(output, [*filter(None, single), *(p for own in lists for p in own or ())])
    if options.out:
        check_new_folder(options.out)
        if options.report and options.out.resolve() in options.report.resolve().parents:
            raise OptionError("The folder of --out has the report already, so leave out --report.")


def report_options(
    options: DailyOptions, formula: str, date: str, exposures: list[str]
) -> dict[str, Any]:
    """Return the report's own analyses. A mistake is refused now, before anything is fitted."""
    trend = numbers(options.vary_trend, "--vary-trend") or []
    for df in trend:
        check_number("--vary-trend", df, above=0)
        if not re.search(r"\bs\(", formula):  # only a fit can tell which smooths are trends
            replace_trend(formula, date, df)
    levels = {
        name: parse_point(text, "--attributable")
        for name, text in by_pollutant(options.attributable, exposures, "--attributable").items()
    }
    bias = bias_of(options)
    return {
        "labels": labels(options.label, reported=bool(options.report or options.out)),
        "trend": trend,
        "attributable": levels or None,
        "bias_analysis": vars(bias) if bias else False,
    }


def write_files(options: DailyOptions, fits: Any, **asked: Any) -> list[str]:
    """Write the report or the folder, and return a note on what was written."""
    if not (options.report or options.out):
        return []
    from tsexposure.report import write_folder, write_report  # which loads matplotlib

    if options.report:
        write_report(options.report, fits, **asked)
    if not options.out:
        return []
    write_folder(options.out, fits, **asked)
    notes = [f"Wrote the report, its tables and figures, the data and a script to {options.out}."]
    if options.events and options.places:
        notes.append(
            "That folder has each event's days and its place's coordinates. Check that you may "
            "share those."
        )
    return notes
