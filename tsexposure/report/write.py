"""The report and the methods paragraph, for any kind of fit."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tsexposure.areas.summary import AreaFit
from tsexposure.errors import OptionError
from tsexposure.io.output import check_output
from tsexposure.io.source import PathLike
from tsexposure.multi.cities import CityResults
from tsexposure.report.areas import area_methods, write_area_report
from tsexposure.report.daily import write_daily_report
from tsexposure.report.methods import daily_methods
from tsexposure.series.effects import listed_effects
from tsexposure.series.results import DailyCountResults
from tsexposure.series.sensitivity import Questions


def write_report(
    path: PathLike,
    fits: Any,
    *,
    per: float | str | None = None,
    level: float = 0.95,
    pooling: str = "reml",
    notes: Iterable[str] = (),
    moderators: Any = None,
    at: float | None = None,
    reference: float | None = None,
) -> None:
    """Write one HTML page with the estimates, notes, methods, figures and versions.

    ``fits`` is one fit or a list to compare, such as one daily model under several error
    fractions; the figures are of the last. Results of ``fit_many`` are pooled by ``pooling``.
    ``per`` defaults to 10 for daily fits and 1 for areas. ``notes`` are added to the fits' own.
    ``moderators`` are those of ``pool``, and ``at`` and ``reference`` the levels that a curve
    compares.
    """
    check_output(Path(path), [])
    listed = list(fits) if isinstance(fits, list | tuple) else [fits]
    if listed and all(isinstance(each, AreaFit) for each in listed):
        effects = [each.effect(1 if per is None else per, level=level) for each in listed]
        if len({(each.measure, each.increment) for each in effects}) > 1:
            raise OptionError("A report's fits must share their exposure, increment and link.")
        write_area_report(Path(path), listed, effects, notes)
    elif listed and any(
        all(isinstance(each, kind) for each in listed) for kind in (DailyCountResults, CityResults)
    ):
        questions = Questions(10 if per is None else per, level, at, reference)
        write_daily_report(Path(path), listed, questions, pooling, moderators, notes)
    else:
        raise OptionError(
            "A report takes daily fits, results of fit_many, or area fits, but no mix."
        )


def methods_paragraph(result: Any, *, per: float | str | None = None, level: float = 0.95) -> str:
    """A paragraph for a paper's methods, made from the fit's own settings."""
    if isinstance(result, DailyCountResults):
        return daily_methods(result, listed_effects(result, 10 if per is None else per, level))
    if not isinstance(result, AreaFit):
        raise OptionError(f"methods_paragraph takes one fit; found {type(result).__name__}.")
    return area_methods(result, result.effect(1 if per is None else per, level=level))
