"""From the options of ``fit`` or ``compare``, and their files, to a table and a model's terms."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from tsexposure import choices
from tsexposure.cli import names
from tsexposure.cli.daily.downloads import free_name, read_download
from tsexposure.cli.daily.options import DailyOptions
from tsexposure.cli.daily.parsing import by_pollutant, date_column, read_days
from tsexposure.cli.daily.places import Joining, by_place, check_places
from tsexposure.cli.daily.stacking import are_sets, as_sets, check_stacking, with_joined
from tsexposure.core.covariance import check_cov_type
from tsexposure.errors import OptionError, check_choice, listing
from tsexposure.exposure.city import CitySeries, combine_monitors
from tsexposure.exposure.joining import join_readings
from tsexposure.exposure.units import units_of
from tsexposure.formula.design import formula_reach, split_formula
from tsexposure.formula.stacked import check_lag_columns, own_lags
from tsexposure.io.events import count_events
from tsexposure.io.matching import CASE, SET
from tsexposure.pooling.coefficients import METHODS
from tsexposure.pooling.parts import Parts
from tsexposure.present.effects import critical_value
from tsexposure.series.error.held_out import HeldOutError
from tsexposure.series.error.scales import SCALES
from tsexposure.series.stacked.source import ParquetFolder
from tsexposure.series.terms.lags import DistributedLag, MeanLag


@dataclass(frozen=True)
class Inputs:
    """The names are spelt as the table has them. The dicts are by pollutant."""

    data: pd.DataFrame
    date: str
    count: str | None  # the first, or that which --events made
    exposures: list[str]
    by: str | None
    subgroup: str | None
    monitors: dict[str, CitySeries]
    held_out: dict[str, HeldOutError]
    units: dict[str, str]
    series: list[str]
    sets: bool  # whether those are matched sets
    folder: ParquetFolder | None  # of which ``data`` is then the first file

    @property
    def columns(self) -> list[str]:
        return list(self.data.columns)


def check(options: DailyOptions, *, counted: bool, exposed: bool) -> None:
    """Refuse options that are incomplete, or that would be ignored."""
    if not (counted or options.formula or options.events):
        raise OptionError("Name the column of counts with --count, or give --formula.")
    if not (exposed or options.monitors or options.grid):
        raise OptionError(
            "Name the column of readings with --exposure, or give a download with --monitors."
        )
    if (options.pollutant or options.site) and not options.monitors:
        raise OptionError("--pollutant and --site choose from a download; give it with --monitors.")
    if (options.statistic or (options.date_marks and not options.grid)) and not options.monitors:
        raise OptionError("--statistic and --date-marks are for the readings of --monitors.")
    measured = "monitors" in (text.lower() for text in options.error_fraction or ())
    if measured and options.date_marks in ("start", "end"):
        raise OptionError(
            "--error-fraction monitors measures one day's error, and a mean of several days has "
            "less. Give a fraction instead."
        )
    check_places(options)
    if options.monitors and options.by:
        raise OptionError("--monitors makes one city's series, so it cannot go with --by.")
    if options.df_per_year is not None and (
        options.formula or options.strata not in (None, "year")
    ):
        raise OptionError(
            "--df-per-year sets the trend that --count builds; --formula and --strata have none."
        )
    check_choice("--error-scale", options.error_scale or "log", SCALES)
    about_error = {
        "--predictors": options.predictors,
        "--error-autocorrelation": options.error_autocorrelation,
        "--missing impute": options.missing == "impute",
        "--error-scale": options.error_scale not in (None, "log") and not options.monitors,
        "--calibrate": options.calibrate,
    }
    given = [flag for flag, value in about_error.items() if value]
    if given and not (options.error_fraction or options.error_variance):
        raise OptionError(
            f"Options of the correction ({listing(given)}) need --error-fraction or "
            "--error-variance."
        )
    check_stacking(options)
    if options.lag_columns:
        check_lag_columns(options.lag_columns)
    critical_value(options.level)
    check_cov_type(options.cov_type, options.cov_lags)
    check_choice("--pooling", options.pooling, METHODS)
    if options.within and not options.by:
        raise OptionError("--within names the groups of the cities, so it needs --by.")


def read_inputs(
    options: DailyOptions,
    counts: Sequence[str],
    exposures: Sequence[str],
    lags: Sequence[MeanLag | DistributedLag],
    subgroup: str | None = None,
) -> Inputs:
    """Return the table and its columns' names. With --monitors the first pollutant is the
    download's, as are any that the file lacks."""
    folder = ParquetFolder(options.file) if options.file.is_dir() else None
    optional = bool(options.series) and not options.events
    counted = counts or split_formula(options.formula or "")[:1]
    if folder:
        data = folder.first_file()
        data.attrs["notes"] = []
        date = date_column(data, options.date, optional=optional)
    else:
        reading = options.reading() | {"footer": options.footer}
        reading["keep_marks"] = names.with_marks(counted, options.suppressed)
        data, date = read_days(options.file, options.date, reading, optional=optional)
    series = [names.column(list(data.columns), each) for each in options.series or ()]
    by = options.by and names.column(list(data.columns), options.by)
    subgroup = subgroup and names.column(list(data.columns), subgroup)
    count = counts[0] if counts else None
    keys = [*series, *filter(None, [by, subgroup])]
    data = names.suppressed(data, counted, options.suppressed, series=keys, date=date)
    if options.events:
        count = count or split_formula(options.formula or "")[0] or (CASE if series else "count")
    terms = [options.formula or "", options.modifier or "", *(options.adjust or ())]
    terms = [each for each in terms if "lag" in each or "crossbasis(" in each]
    if options.events and series:
        data = as_sets(data, date, count or CASE, max(lag.last for lag in lags), terms)
    elif options.events:
        data = count_events(data, date=date, count=count or "count", by=by or subgroup)
    data = with_joined(data, options.join or (), series, date, options.reading())
    places, series = series, [SET] if options.events and series else series

    exposures, monitors, lag = list(exposures), {}, max(lags, key=lambda each: each.last)
    held_out: dict[str, HeldOutError] = {}
    if options.places or options.validation:
        joining = Joining(
            date,
            places,
            [*series, *filter(None, [subgroup])],
            max([lag.last, *map(formula_reach, terms)]),
        )
        data, exposures, held_out = by_place(options, data, exposures, joining)
    elif options.monitors:
        wanted = [
            i for i, name in enumerate(exposures) if not (i and names.has(data.columns, name))
        ]
        readings, pollutants = read_download(options, [exposures[index] for index in wanted])
        for index, pollutant in zip(wanted, pollutants, strict=True):
            city = combine_monitors(readings, pollutant=pollutant, scale=options.error_scale)
            exposures[index] = free_name(data, exposures[index] or city.pollutant or "value")
            monitors[exposures[index]] = city
        data = _joined(
            data, monitors, series[0] if series else subgroup, date, lag, options.date_marks
        )
    known = [
        *data.columns,
        *(own_lags(list(data.columns), options.lag_columns) if options.lag_columns else ()),
    ]
    exposures = [names.column(list(dict.fromkeys(known)), name) for name in exposures]
    units = units_of(data, exposures, by_pollutant(options.unit, exposures, "--unit"))
    data.attrs["units"] = units
    sets = bool(series) and not options.strata and are_sets(data, series, date)
    return Inputs(
        data, date, count, exposures, by, subgroup, monitors, held_out, units, series, sets, folder
    )


def _joined(
    data: pd.DataFrame,
    cities: dict[str, CitySeries],
    subgroup: str | None,
    date: str,
    lag: MeanLag | DistributedLag,
    date_marks: choices.DateMarks | None,
) -> pd.DataFrame:
    """Return the table with the readings joined. Each subgroup needs its own rows for the readings
    before its first count."""
    parts = []
    for label, part in Parts(data, subgroup).items():
        joined = join_readings(
            part,
            list(cities.values()),
            date=date,
            name=list(cities),
            lag=lag,
            date_marks=date_marks,
        )
        parts.append(joined.assign(**{subgroup: label}) if subgroup else joined)
    whole = pd.concat(parts, ignore_index=True)
    whole.attrs = parts[0].attrs
    return whole


def hints(
    options: DailyOptions, data: pd.DataFrame, rows: Iterable[Mapping[str, Any]], *, corrected: bool
) -> list[str]:
    found = []
    if not corrected:
        remedy = " To correct it, add --error-fraction, such as 0.1."
        if options.grid:
            remedy = " To correct a grid, add --monitors or --validation."
        elif options.places or (options.series and getattr(options, "shape", None)):
            remedy = ""  # no assumed error corrects those
        found.append(f"This estimate is not corrected for monitor error.{remedy}")
    for name, per in {row["exposure"]: row["per"] for row in rows}.items():
        if name not in data:  # whose lags are in columns
            continue
        readings = pd.to_numeric(data[name], errors="coerce").astype(float)
        spread, binary = readings.max() - readings.min(), (readings.min(), readings.max()) == (0, 1)
        if per > spread and not binary:  # which has a warning of its own
            found.append(
                f"{per:g} units is more than the whole range of {name} ({spread:.3g}); consider "
                "--per."
            )
    return found
