"""Options that several commands share. A command's options are the fields of a dataclass."""

import inspect
import json
import sys
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from tsexposure.errors import OptionError

SCHEMA = 1


def option(help: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=help, metavar=metavar)


Jobs = Annotated[int, option("Local workers; -1 is one for each core.", metavar="N")]
Scheduler = Annotated[str | None, option("A Dask scheduler to run on.", metavar="ADDRESS")]
Pollutant = Annotated[str | None, option("The pollutant to read.", metavar="NAME")]
Sites = Annotated[
    list[str] | None,
    option("Keep only this site; 53033* matches a start. Repeatable.", metavar="NAME"),
]
CovType = Annotated[
    str, option("weave, weave-smooth, newey-west, spectral, sandwich or model.", metavar="KIND")
]
Date = Annotated[
    str | None, option("The column of dates or day numbers, or YEAR,MONTH,DAY.", metavar="COLUMN")
]
Adjust = Annotated[
    list[str] | None,
    option('More confounders, such as "ns(temp, 4)". Repeatable.', metavar="TERMS"),
]
DfPerYear = Annotated[
    float | None, option("The trend's degrees of freedom a year; 7 if not given.", metavar="N")
]
Lag = Annotated[str, option("A lag in days, or a range to average, such as 0-1.", metavar="DAYS")]
Shape = Annotated[
    str | None, option("For --exposure: spline:DF or threshold:LEVEL.", metavar="KIND")
]
Modifier = Annotated[
    str | None, option("Give each group of this factor its own effect.", metavar="COLUMN")
]
Strata = Annotated[
    str | None, option("month-weekday, for a case-crossover analysis.", metavar="KIND")
]
ErrorScale = Annotated[
    str, option("log, for error in proportion to the level, or additive.", metavar="SCALE")
]
Json = Annotated[bool, option("Print JSON instead of a table.", "--json")]
Level = Annotated[float, option("The intervals' level.", metavar="P")]


@dataclass(kw_only=True)
class Reading:
    """Overrides for what is guessed about a file."""

    sheet: Annotated[
        str | None, option("File: a workbook's sheet, or an R data frame.", metavar="NAME")
    ] = None
    member: Annotated[str | None, option("File: the table in a zip archive.", metavar="NAME")] = (
        None
    )
    encoding: Annotated[
        str | None, option("File: its encoding, such as cp1250.", metavar="NAME")
    ] = None
    sep: Annotated[str | None, option("File: its separator, or tab or space.", metavar="CHAR")] = (
        None
    )
    decimal: Annotated[str | None, option("File: its decimal mark.", metavar="CHAR")] = None
    header: Annotated[int | None, option("File: the row of column names, from 1.", metavar="N")] = (
        None
    )
    na_value: Annotated[
        list[str] | None, option("File: a value that means missing. Repeatable.", metavar="TEXT")
    ] = None
    date_order: Annotated[str | None, option("File: dmy, mdy or ymd.", metavar="ORDER")] = None
    date_format: Annotated[
        str | None, option("File: a date format, such as %d%m%Y.", metavar="FORMAT")
    ] = None
    date_origin: Annotated[
        str | None, option("File: the date that day numbers count from, or none.", metavar="DATE")
    ] = None

    def reading(self) -> dict[str, Any]:
        given = {field.name: getattr(self, field.name) for field in fields(Reading)}
        given["na_values"] = given.pop("na_value") or ()
        return given


class _Command(TyperCommand):
    """Warns of an option that was repeated in vain."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        values, _, order = self.make_parser(ctx).parse_args(args=list(args))
        for parameter, times in Counter(order).items():
            if (
                times > 1
                and not parameter.multiple
                and not isinstance(values[parameter.name], bool)
            ):
                print(
                    f"Warning: {parameter.opts[-1]} was given {times} times, and takes one value. "
                    f"Only the last was used: {values[parameter.name]}.",
                    file=sys.stderr,
                )
        return super().parse_args(ctx, args)


def register(app: typer.Typer, name: str, options: type, run: Callable[[Any], None]) -> None:
    """Make a command of ``run``, with the dataclass's own options before its inherited ones."""

    def command(**values: Any) -> None:
        run(options(**values))

    own = inspect.get_annotations(options)
    parameters = sorted(
        inspect.signature(options).parameters.values(), key=lambda p: p.name not in own
    )
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {each.name: each.annotation for each in parameters}
    command.__doc__ = run.__doc__
    app.command(name, cls=_Command)(command)


def tell(notes: Iterable[str]) -> None:
    for note in dict.fromkeys(notes):
        print(f"Note: {note}", file=sys.stderr)


def number(text: str, problem: str = "Expected a number") -> float:
    try:
        return float(text)
    except ValueError:
        raise OptionError(f"{problem}; found {text!r}.") from None


def numbers(text: str | None, flag: str) -> list[float] | None:
    if text is None:
        return None
    return [number(each, f"{flag} takes numbers with commas between") for each in text.split(",")]


def json_text(content: dict[str, Any]) -> str:
    """Strict JSON: a value that is not a number becomes null."""
    plain = json.loads(json.dumps({"schema": SCHEMA} | content), parse_constant=lambda _: None)
    return json.dumps(plain, indent=2)
