"""A short script that repeats an analysis, and the copy of the data that it reads.

A user's text enters the script only through ``repr``, so it stays text.
"""

from __future__ import annotations

import contextlib
import dataclasses
import inspect
import numbers
import sys
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.comparison.compare import compare
from tsexposure.comparison.plan import Plan, calibrates_by_default
from tsexposure.errors import DataError, OptionError
from tsexposure.exposure.described import recipe
from tsexposure.io.cells.dates import day_numbers, day_values
from tsexposure.io.output import csv_text, inert
from tsexposure.pooling.cities import fit_many
from tsexposure.pooling.coefficients import PooledCoefficients
from tsexposure.pooling.results import PooledResults, files_of
from tsexposure.pooling.supplied import as_table
from tsexposure.report.analysis import Analysis
from tsexposure.report.options import ABOUT_EFFECTS, ReportOptions
from tsexposure.series.error.held_out import HeldOutError
from tsexposure.series.error.monitor import AnyError, MonitorError, measured_error
from tsexposure.series.error.scales import Unnamed
from tsexposure.series.error.sites import SiteReadings
from tsexposure.series.setup.settings import ABOUT_ERROR, one_if_alike
from tsexposure.series.terms.lags import MeanLag
from tsexposure.series.terms.shapes import LINE
from tsexposure.version import __version__

Measured = SiteReadings | HeldOutError  # which a script reads from files of their own
_SPELT_OUT = ("lag", "error", "errors", "per", "cov_type")
_SCRIPT = '''\
"""Repeats this folder's analysis, which was made with tsexposure {version}.

    python analysis.py            prints the estimates, as in tables/estimates.csv
    python analysis.py FOLDER     also writes the report, tables and figures to a new folder
"""

import sys
from pathlib import Path

import pandas as pd

import tsexposure as tx
{imports}
{reading}

{fitting}
print(table.to_csv(index=False), end="")
if len(sys.argv) > 1:
    tx.report.write_folder(sys.argv[1], {written})
'''


def script_and_data(analysis: Analysis, options: ReportOptions) -> dict[str, str]:
    """Return the text of the script and of the files that it reads, by their names."""
    plan, given = analysis.plan, options.given()
    text, reading = _table("data", analysis.data, analysis.requests[0].settings.date)
    files, sites = {"data.csv": text}, list[Measured]()
    fitting = _comparison(plan, sites) if plan else _fits(analysis, options, sites)
    for number, own in enumerate(sites, 1):
        if isinstance(own, HeldOutError):
            reading += _held_out(own, number, files)
            continue
        files[f"sites{number}.csv"], lines = _table(f"sites{number}", own.table, "date")
        reading += f"\n{lines}\ncity{number} = tx.combine_monitors(sites{number}"
        reading += ")" if own.scale == "log" else f", scale={own.scale!r})"
    units = {name: unit for name, unit in analysis.data.attrs.get("units", {}).items() if unit}
    if units and not isinstance(given.get("units"), str):
        given["units"] = units | dict(given.get("units") or {})
    models = [plan.model] if plan else [request.settings for request in analysis.requests]
    shapes = {type(each) for m in models for p in m.pollutants if (each := p.shape) != LINE}
    imports = (
        f"from {each.__module__} import {each.__name__}\n" for each in shapes if not _public(each)
    )
    script = _SCRIPT.format(
        version=__version__,
        imports="".join(sorted(imports)),
        reading=reading,
        fitting=fitting,
        written=", ".join(["results", *(f"{name}={code(value)}" for name, value in given.items())]),
    )
    return files | {"analysis.py": script}


def pooled_script(pooled: PooledCoefficients, options: ReportOptions) -> dict[str, str]:
    """Return the same for coefficients that were fitted elsewhere."""
    saved = files_of(pooled) if isinstance(pooled, PooledResults) else None
    if isinstance(pooled, PooledResults) and not saved:
        raise OptionError(
            "A folder has the data and a script that repeats the fits. So give it what fit_many "
            "returns, with pooling=, moderators= and within=."
        )
    table, columns = as_table(pooled)
    text, reading = _table("data", table, "")
    arguments = {name: _Code(f"data[{own!r}]") for name, own in columns.items()}
    call = _call("tx.pool_coefficients", [], arguments | {"method": pooled.method})
    files = {"data.csv": text}
    if saved:
        files |= {f"cities/{number}.json": each for number, each in enumerate(saved[0], 1)}
        paths = (
            "{c: Path(__file__).parent / f'cities/{n}.json' for n, c in enumerate(data.index, 1)}"
        )
        own = {name: each for name, each in arguments.items() if name in ("moderators", "within")}
        chosen = {name: each for name, each in saved[1].items() if each is not None}
        call = _call("tx.pool", [paths], own | chosen | {"method": pooled.method})
    estimates = _call("tx.report.estimates_table", ["results"], options.given(*ABOUT_EFFECTS))
    script = _SCRIPT.format(
        version=__version__,
        imports="",
        reading=f"{reading}\ndata = data.set_index({table.columns[0]!r})",
        fitting=f"results = {call}\ntable = {estimates}",
        written=", ".join(["results", *(f"{n}={code(v)}" for n, v in options.given().items())]),
    )
    return files | {"analysis.py": script}


def _held_out(error: HeldOutError, number: int, files: dict[str, str]) -> str:
    """Add the error's tables to the files, and return the lines that make it from them."""
    (tables, options), lines = recipe(error), [""]
    for name, table in tables.items():
        files[f"{name}{number}.csv"], reading = _table(f"{name}{number}", table, "date")
        lines.append(reading)
    function, then = (
        ("tx.Validation", "") if "pairs" in tables else ("tx.assign_monitors", ".error()")
    )
    call = _call(function, [f"{name}{number}" for name in tables], options)
    return "\n".join([*lines, f"error{number} = {call}{then}"])


def _comparison(plan: Plan, sites: list[Measured]) -> str:
    arguments, usual = plan.arguments, calibrates_by_default(plan.model, adjusted=plan.adjusted)
    arguments["errors"] = [
        one_if_alike({name: _short(error, usual) for name, error in own.items()})
        for own in plan.errors
    ]
    arguments["errors"] = _spelt(arguments["errors"], sites)
    first = [code(arguments.pop("formula")), "data"]
    call = _call("tx.compare", first, _unusual(compare, arguments))
    return f"results = {call}\ntable = results.table"


def _fits(analysis: Analysis, options: ReportOptions, sites: list[Measured]) -> str:
    (model,), by = analysis.models, analysis.stage.by
    shared = analysis.requests[0].settings.arguments | ({"by": by} if by else {})
    lines = [f"formula = {code(shared.pop('formula'))}"]
    shared = {name: value for name, value in shared.items() if name not in ABOUT_ERROR}
    lines += [f"model = {_call('dict', [], _unusual(fit_many, shared))}", "results = ["]
    for by_city in model.requests.values():
        own = {
            name: one_if_alike({city: r.settings.arguments[name] for city, r in by_city.items()})
            for name in ABOUT_ERROR
        }
        request = max(by_city.values(), key=lambda each: each.cov_lags is not None)
        covariance = _unusual(fit_many, {"cov_type": request.cov_type, "lags": request.cov_lags})
        own = _spelt(_unusual(fit_many, own), sites)
        first = ["formula", "data", "**model"]
        if by:
            call = _call("tx.fit_many", first, own | covariance, 4)
        else:
            call = _call("tx.DailyCountModel", first, own, 4) + _call(".fit", [], covariance)
        lines.append(f"    {call},")
    lines.append("]")
    reasons = {city: str(why) for run in model.runs for city, why in run.failures.items()}
    if reasons:  # the file has only the cities that every row has
        lines += ["for fits in results:", f"    fits.failures.update({code(reasons)})"]
    table = _call("tx.report.estimates_table", ["results"], options.given(*ABOUT_EFFECTS))
    return "\n".join([*lines, f"table = {table}"])


def _short(error: AnyError, calibrated_by_default: bool) -> AnyError | float:
    """Return the error as a user would give it to ``compare``."""
    if isinstance(error, HeldOutError):
        return error
    if error.calibrate == calibrated_by_default:
        error = dataclasses.replace(error, calibrate=None)
    fraction = error.fraction or 0
    plain = error == MonitorError(fraction) and (isinstance(error.scale, Unnamed) or not fraction)
    return fraction if plain else error


class _Code(str):
    """Python that is written already."""

    __slots__ = ()


def _spelt(value: Any, sites: list[Measured]) -> Any:
    """Return the value with each error in it as code. Those errors' sites join the list."""
    if isinstance(value, Mapping):
        return {key: _spelt(each, sites) for key, each in value.items()}
    if isinstance(value, list):
        return [_spelt(each, sites) for each in value]
    if isinstance(value, HeldOutError):
        sites += [value] * (value not in sites)
        return _Code(f"error{sites.index(value) + 1}")
    if not isinstance(value, MonitorError):
        return value
    function, given = "tx.MonitorError", vars(value).copy()
    usual = {each.name: each.default for each in dataclasses.fields(value)}
    if own := value.measured:
        sites += [own] * (own not in sites)
        function = f"city{sites.index(own) + 1}.error"
        usual |= vars(measured_error(own, value.scale))
    given = {name: each for name, each in given.items() if name != "scale" and each != usual[name]}
    if not isinstance(value.scale, Unnamed) or ("variance" in given and value.scale != "log"):
        given["scale"] = value.scale
    return _Code(f"{function}({', '.join(f'{n}={code(each)}' for n, each in given.items())})")


def _unusual(function: Any, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments that differ from the function's defaults, and those always spelt out."""
    usual = {name: each.default for name, each in inspect.signature(function).parameters.items()}
    return {
        name: value
        for name, value in arguments.items()
        if name in _SPELT_OUT or value != usual[name]
    }


def _public(kind: type) -> bool:
    """Return whether a script finds the class as ``tx.Name``."""
    return getattr(sys.modules["tsexposure"], kind.__name__, None) is kind


def _call(function: str, first: list[str], options: Mapping[str, Any], indent: int = 0) -> str:
    parts = [*first, *(f"{name}={code(value)}" for name, value in options.items())]
    if len(line := f"{function}({', '.join(parts)})") < 80:
        return line
    inner = textwrap.indent("".join(f"{part},\n" for part in parts), " " * (indent + 4))
    return f"{function}(\n{inner}{' ' * indent})"


def code(value: Any) -> str:
    """Return Python that makes an argument's value."""
    if isinstance(value, _Code):
        return value
    if isinstance(value, MeanLag) and value.first == value.last:
        return str(value.first)
    if dataclasses.is_dataclass(value):
        given = [
            (field, own)
            for field in dataclasses.fields(value)
            if (own := getattr(value, field.name)) != field.default
        ]
        parts = (
            code(own) if field.default is dataclasses.MISSING else f"{field.name}={code(own)}"
            for field, own in given
        )
        return f"{'tx.' * _public(type(value))}{type(value).__name__}({', '.join(parts)})"
    if isinstance(value, pd.DataFrame):
        return f"pd.DataFrame({code(value.to_dict('list'))}, index={code(list(value.index))})"
    if isinstance(value, pd.Series):
        values, index = code(list(value)), code(list(value.index))
        return f"pd.Series({values}, index={index}, name={code(value.name)})"
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{code(key)}: {code(each)}' for key, each in value.items())}}}"
    if isinstance(value, tuple):
        return f"({''.join(f'{code(each)}, ' for each in value).rstrip()})"
    if isinstance(value, list | range | np.ndarray):
        return f"[{', '.join(map(code, value))}]"
    if isinstance(value, pd.Timestamp):
        return f"pd.Timestamp({str(value)!r})"
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not np.isfinite(value):
        return f"float({str(value)!r})"
    return repr(value if isinstance(value, numbers.Real | None) else str(value))


def _table(variable: str, table: pd.DataFrame, date: str) -> tuple[str, str]:
    """Return a file's text, and the lines that read every value back into the variable."""
    table = table.infer_objects()
    # Each city reads its own text.
    if date in table and pd.api.types.infer_dtype(table[date]) != "string":
        with contextlib.suppress(DataError):  # a city without a date fails again, as it did
            table = table.assign(**{date: day_values(*day_numbers(table[date], []))})
    options: dict[str, Any] = {}
    types, after = {}, []
    for name, column in table.items():
        own = f"{variable}[{name!r}]"
        categories = list(column.cat.categories) if column.dtype == "category" else None
        kind = pd.api.types.infer_dtype(categories or column)
        if kind in ("datetime", "datetime64"):
            options.setdefault("parse_dates", []).append(name)
        elif kind == "boolean":
            types[name] = "boolean"
        elif kind in ("floating", "mixed-integer-float"):
            table[name] = column.astype(float)  # which writes every digit of a narrower float
        elif kind != "integer":
            types[name], table[name] = "str", column.astype(object).map(str, na_action="ignore")
            # A spreadsheet must not run text as a formula, so such text starts with an apostrophe.
            # So does empty text, which would otherwise read as missing.
            if any(inert(text) != text or not text for text in table[name].dropna()):
                table[name] = table[name].str.replace(r"^(?='|$)", "'", regex=True)
                after.append(f"""{own} = {own}.str.removeprefix("'")""")
        if categories:
            after.append(f"{own} = pd.Categorical({own}, {code(categories)})")
    if types:
        options |= {"dtype": types, "keep_default_na": False, "na_values": [""]}
    if any(inert(name) != name for name in table):
        options |= {"header": 0, "names": list(table)}
    reading = _call("pd.read_csv", [f"Path(__file__).with_name('{variable}.csv')"], options)
    return csv_text(table), "\n".join([f"{variable} = {reading}", *after])
