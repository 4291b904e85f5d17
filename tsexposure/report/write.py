"""The report, its folder and its methods, for any kind of fit."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from tsexposure import choices
from tsexposure.areas.summary import AreaFit
from tsexposure.comparison.results import Comparison
from tsexposure.errors import OptionError, as_list, listing
from tsexposure.exposure.units import UnitsArgument
from tsexposure.io.formats.source import PathLike
from tsexposure.io.frames import as_pandas
from tsexposure.io.output import check_new_folder, check_output, write_new_folder, write_text
from tsexposure.pooling.cities import CityResults
from tsexposure.pooling.coefficients import PooledCoefficients
from tsexposure.report.analysis import Analysis, of_comparison, of_fits
from tsexposure.report.areas import area_document
from tsexposure.report.daily import daily_document
from tsexposure.report.document import Document
from tsexposure.report.fits import as_run, ordered_runs
from tsexposure.report.options import ReportOptions
from tsexposure.report.output.folder import folder_files
from tsexposure.report.output.page import page
from tsexposure.report.output.script import pooled_script, script_and_data
from tsexposure.report.pooled import pooled_document, pooled_estimates
from tsexposure.report.sections.methods import methods_text
from tsexposure.series.results import DailyCountResults
from tsexposure.series.terms.term import Point


def write_report(
    path: PathLike,
    fits: Any,
    *,
    per: float | str | None = None,
    level: float = 0.95,
    pooling: choices.Pooling = "reml",
    notes: Iterable[str] = (),
    moderators: Any = None,
    within: Any = None,
    at: Point | None = None,
    reference: Point | None = None,
    units: UnitsArgument = None,
    trend: Sequence[float] = (),
    attributable: Point | Mapping[str, Point] | None = None,
    bias_analysis: bool | Mapping[str, float] = False,
    shapes: Any = None,
    labels: Mapping[Any, str] | None = None,
) -> None:
    """Write one self-contained HTML page, with the estimates, checks, notes, methods and figures.

    Parameters
    ----------
    path
        The file to write.
    fits
        What ``tx.compare`` returns; or one fit, or a list of fits that differ only in their error.
        A fit may be a daily one, an area's, or what ``fit_many`` returns. If no daily fit is
        uncorrected, that one is added. What ``tx.pool_coefficients`` returns gets a report too.
    per, level
        The increment, by default 10 for daily fits and 1 for areas; and the intervals' level. A
        comparison has its own.
    pooling, moderators, within
        For many cities, as ``method``, ``moderators`` and ``within`` in ``tx.pool``.
    notes
        Your own, which come before the fits'.
    at, reference
        The two levels that a curve's effect compares; by default its quartiles.
    units
        The pollutants' unit, such as ``"ug/m3"``, or a dict by pollutant. That of joined monitors
        is known already.
    trend
        Degrees of freedom a year, such as ``[4, 7, 10]``, at which the main effects are refitted.
    attributable
        The level above which to count attributable cases, or a dict by pollutant. For a curve it
        may be a percentile such as ``"75%"``, or ``"minimum"`` for the cases on each side of that.
    bias_analysis
        Whether to add one for each main slope; or its ``attenuation`` and ``spread``, as a dict.
    shapes
        For area fits, a file of shapes or a GeoDataFrame, on which their risks are mapped.
    labels
        What to call columns and groups, as in ``{"resp": "respiratory admissions", "F": "women"}``.

    Examples
    --------
    >>> import tempfile
    >>> import tsexposure as tx
    >>> data = tx.simulate_series(730, baseline=40, correlation="ar", seed=1)
    >>> model = tx.DailyCountModel("asthma ~ ns(date, per_year=4)", data, exposure="pm10")
    >>> fits = [model.with_error(fraction).fit() for fraction in (0, 0.1, 0.2)]
    >>> tx.report.write_report(f"{tempfile.mkdtemp()}/report.html", fits, units="ug/m3")
    """
    moderators, within = map(as_pandas, (moderators, within))
    check_output(Path(path), [])
    options = ReportOptions(
        per, level, pooling, moderators, within, at, reference, units, tuple(as_list(trend)),
        attributable, bias_analysis, labels,
    )  # fmt: skip
    if (areas := _area_fits(fits)) is not None:
        document = _area_document(areas, options, notes, shapes)
    elif shapes is not None:
        raise OptionError("shapes= is for a report on areas.")
    elif isinstance(fits, PooledCoefficients):
        document = pooled_document(fits, options, notes)
    else:
        document = daily_document(_analysis(fits, options), options, notes)
    write_text(Path(path), page(document))


def write_folder(folder: PathLike, fits: Any, *, notes: Iterable[str] = (), **options: Any) -> None:
    """Write an analysis's report, tables, figures and script to a new or empty folder.

    Parameters
    ----------
    folder
        It gets ``report.html`` and ``methods.txt``; the tables and the methods as ``report.docx``;
        each table as CSV and LaTeX in ``tables``; each figure as PDF and PNG in ``figures``; and
        ``analysis.py``, which repeats the analysis from ``data.csv``, a copy of the columns that
        the models read. Sites that measured an error are in ``sites1.csv`` and so on. Nothing is
        overwritten.
    fits, notes, options
        As in ``write_report``.

    Examples
    --------
    >>> import tempfile
    >>> import tsexposure as tx
    >>> data = tx.simulate_series(730, baseline=40, correlation="ar", seed=1)
    >>> found = tx.compare(
    ...     "~ ns(date, per_year=4)", data, counts="asthma", exposures="pm10", lags=[0, 1],
    ...     errors=[0, 0.1],
    ... )
    >>> tx.report.write_folder(tempfile.mkdtemp(), found, units="ug/m3")
    """
    check_new_folder(Path(folder))
    asked = _options(options)
    if isinstance(fits, PooledCoefficients):
        script, table = pooled_script(fits, asked), pooled_estimates(fits, asked)
        document = pooled_document(fits, asked, notes)
    else:
        analysis = _analysis(fits, asked)
        document = daily_document(analysis, asked, notes)
        script, table = script_and_data(analysis, asked), analysis.table
    write_new_folder(Path(folder), folder_files(document, table, script))


def estimates_table(fits: Any, **options: Any) -> pd.DataFrame:
    """Return the estimates of a report on daily fits, from the uncorrected one to the largest
    error.

    The columns are those of ``sensitivity()``, and each row's ``error`` in words. The arguments are
    as in ``write_report``. Pooled coefficients have a row each.
    """
    asked = _options(options)
    if isinstance(fits, PooledCoefficients):
        return pooled_estimates(fits, asked)
    return fits.table if isinstance(fits, Comparison) else _analysis(fits, asked).table


def methods_paragraph(
    result: Any,
    *,
    per: float | str | None = None,
    level: float = 0.95,
    units: UnitsArgument = None,
    labels: Mapping[Any, str] | None = None,
) -> str:
    """Return the methods of one fit, or of a comparison, in words for a paper.

    It cites by author and year. A report, and its folder's ``methods.txt``, list those references.
    """
    if isinstance(result, AreaFit):
        return _area_document([result], ReportOptions(per, level, labels=labels), [], None).methods
    options = ReportOptions(per, level, units=units, labels=labels)
    if isinstance(result, PooledCoefficients):
        return pooled_document(result, options, []).methods
    if isinstance(result, Comparison):
        analysis = of_comparison(result, ReportOptions(units=units, labels=labels))
    elif isinstance(result, DailyCountResults | CityResults):
        analysis = of_fits([as_run(result)], getattr(result, "by", None), options)
    else:
        raise OptionError(f"methods_paragraph takes one fit; found {type(result).__name__}.")
    return analysis.style.labels.within(methods_text(analysis, options)).replace("\n\n", " ")


def _options(given: dict[str, Any]) -> ReportOptions:
    if unknown := [name for name in given if name not in vars(ReportOptions())]:
        raise OptionError(f"A report has no option {listing(unknown)}; see help(write_report).")
    given = {name: as_pandas(value) for name, value in given.items()}
    given["trend"] = tuple(as_list(given.get("trend", ())))
    return ReportOptions(**given)


def _listed(fits: Any) -> list[Any]:
    return list(fits) if isinstance(fits, list | tuple) else [fits]


def _area_fits(fits: Any) -> list[AreaFit] | None:
    listed = _listed(fits)
    return listed if listed and all(isinstance(each, AreaFit) for each in listed) else None


def _analysis(fits: Any, options: ReportOptions) -> Analysis:
    if isinstance(fits, Comparison):
        return of_comparison(fits, options)
    if _area_fits(fits):
        raise OptionError("This is for daily fits. For areas, use write_report.")
    listed = _listed(fits)
    for kind in (DailyCountResults, CityResults):
        if listed and all(isinstance(each, kind) for each in listed):
            return of_fits(ordered_runs(listed), getattr(listed[0], "by", None), options)
    raise OptionError(
        "A report takes a comparison, daily fits, results of fit_many, or area fits, but no mix."
    )


def _area_document(
    fits: list[AreaFit], options: ReportOptions, notes: Iterable[str], shapes: Any
) -> Document:
    if unused := options.given("units", "trend", "attributable", "bias_analysis"):
        raise OptionError(f"A report on areas takes no {listing(unused)}.")
    per = 1 if options.per is None else options.per
    effects = [each.effect(per, level=options.level) for each in fits]
    if len({(each.measure, each.increment) for each in effects}) > 1:
        raise OptionError("A report's fits must share their exposure, increment and link.")
    return area_document(fits, effects, notes, shapes, labels=options.labels)
