"""A short script that repeats an analysis, and the copy of the data that it reads.

A user's text enters the script only through ``repr``, so it stays text.
"""

from __future__ import annotations

import dataclasses
import numbers
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.comparison.results import Comparison
from tsexposure.io.cells.dates import day_numbers, day_values
from tsexposure.io.output import csv_text, inert
from tsexposure.pooling.refit import by_city
from tsexposure.report.compared import comparison_data
from tsexposure.report.daily import data_of
from tsexposure.report.requests import Requests
from tsexposure.report.trials import Trial
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.terms.lags import MeanLag
from tsexposure.version import __version__

DATA = "data.csv"
_MODEL = ("exposure", "date", "lag", "shape", "modifier", "offset", "strata", "personal")
_DEFAULTS = {
    "adjusted": False, "subgroup": None, "by": None, "same_days": False, "level": 0.95,
    "date": "date", "offset": None, "strata": None, "missing": "drop", "error_correlation": 0,
    "cov_lags": None, "pooling": "reml", "shape": None, "modifier": None, "personal": None,
    "lags": None,
}  # fmt: skip
_SCRIPT = '''\
"""Repeats this folder's analysis, which was made with tsexposure {version}.

    python analysis.py            prints the estimates, as in tables/estimates.csv
    python analysis.py FOLDER     also writes the report, tables and figures to a new folder
"""

import sys
from pathlib import Path

import pandas as pd

import tsexposure as tx

{reading}

{fitting}
print(table.to_csv(index=False), end="")
if len(sys.argv) > 1:
    tx.report.write_folder(sys.argv[1], {written})
'''


def comparison_script(comparison: Comparison, requests: Requests) -> tuple[str, str]:
    """The script, and the text of the data's file."""
    data, arguments = comparison_data(comparison), comparison.arguments
    formula = arguments.pop("formula")
    arguments["errors"] = [
        _shared({name: _short(each, arguments["adjusted"]) for name, each in own.items()})
        for own in arguments["errors"]
    ]
    fitting = (
        f"results = {_call('tx.compare', [code(formula), 'data'], _unusual(arguments))}\n"
        "table = results.table"
    )
    return _script(data.table, data.date, fitting, requests.given())


def model_script(trials: Sequence[Trial], requests: Requests) -> tuple[str, str]:
    data, model = data_of(trials), trials[-1].example.model
    shared = _unusual({name: getattr(model, name) for name in _MODEL} | {"by": data.by})
    lines = [
        f"formula = {code(model.formula)}",
        f"model = {_call('dict', [], shared)}",
        "results = [",
    ]
    for trial in trials:
        result = trial.example
        errors = {city: _shared(each.model.errors) for city, each in by_city(trial.fit).items()}
        own = {"error": _shared(errors)}
        own |= _unusual(
            {name: getattr(result.model, name) for name in ("error_correlation", "missing")}
        )
        lags = result.cov_lags if result.cov_type == "newey-west" and not data.by else None
        covariance = _unusual({"cov_type": result.cov_type, "lags": lags})
        if data.by:
            call = _call("tx.fit_many", ["formula", "data", "**model"], own | covariance, 4)
        else:
            call = _call("tx.DailyCountModel", ["formula", "data", "**model"], own, 4)
            call += _call(".fit", [], covariance)
        lines.append(f"    {call},")
    asked = requests.given("per", "level", "pooling", "moderators", "at", "reference")
    lines += ["]", f"table = {_call('tx.report.estimates_table', ['results'], asked)}"]
    return _script(data.table, data.date, "\n".join(lines), requests.given())


def _script(
    table: pd.DataFrame, date: str, fitting: str, options: dict[str, Any]
) -> tuple[str, str]:
    text, reading = _data(table, date)
    units = {name: unit for name, unit in table.attrs.get("units", {}).items() if unit}
    if units and not isinstance(options.get("units"), str):
        options["units"] = units | dict(options.get("units") or {})
    written = ", ".join(["results", *(f"{name}={code(value)}" for name, value in options.items())])
    return _SCRIPT.format(
        version=__version__, reading=reading, fitting=fitting, written=written
    ), text


def _short(error: MonitorError, adjusted: bool) -> MonitorError | float:
    """As a user would give it to ``compare``."""
    if error.calibrate == adjusted:  # which is the default
        error = dataclasses.replace(error, calibrate=None)
    fraction = error.fraction or 0
    return fraction if error == MonitorError(fraction) else error


def _shared(by_name: Mapping[Any, Any]) -> Any:
    """One value for all, if they are alike."""
    first, *others = by_name.values()
    return first if all(each == first for each in others) else dict(by_name)


def _unusual(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Without those that have their defaults."""
    return {
        name: value
        for name, value in arguments.items()
        if name not in _DEFAULTS or value != _DEFAULTS[name]
    }


def _call(function: str, first: list[str], options: Mapping[str, Any], indent: int = 0) -> str:
    parts = [*first, *(f"{name}={code(value)}" for name, value in options.items())]
    if len(line := f"{function}({', '.join(parts)})") < 80:
        return line
    inner = textwrap.indent("".join(f"{part},\n" for part in parts), " " * (indent + 4))
    return f"{function}(\n{inner}{' ' * indent})"


def code(value: Any) -> str:
    """Python that makes an argument's value."""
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
        return f"tx.{type(value).__name__}({', '.join(parts)})"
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


def _data(table: pd.DataFrame, date: str) -> tuple[str, str]:
    """The file's text, and the lines that read every value back as it was."""
    table = table.infer_objects().assign(**{date: day_values(*day_numbers(table[date], []))})
    options: dict[str, Any] = {}
    types, after = {}, []
    for name, column in table.items():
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
            if any(inert(text) != text for text in table[name].dropna()):
                table[name] = table[name].str.replace(r"^'", "''", regex=True)
                after.append(f"""data[{name!r}] = data[{name!r}].str.removeprefix("'")""")
        if categories:
            after.append(f"data[{name!r}] = pd.Categorical(data[{name!r}], {code(categories)})")
    if types:
        options |= {"dtype": types, "keep_default_na": False, "na_values": [""]}
    if any(inert(name) != name for name in table):
        options |= {"header": 0, "names": list(table)}
    reading = _call("pd.read_csv", [f"Path(__file__).with_name({DATA!r})"], options)
    return csv_text(table), "\n".join([f"data = {reading}", *after])
