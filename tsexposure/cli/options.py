"""Options that several commands share. A command's options are the fields of a dataclass."""

import inspect
import json
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand

from tsexposure.cli import topics
from tsexposure.errors import OptionError

# A choice is any text here. The models check it, and word the refusal.
if TYPE_CHECKING:
    Choice = Any
else:
    Choice = str

SCHEMA = 1
_COMPARE = " For a table of several, use tsexposure compare."
_FOR_SEVERAL: dict[tuple[str | None, str], str] = {
    ("fit", "--count"): _COMPARE,
    ("fit", "--lag"): _COMPARE,
    ("fit", "--exposure"): f"{_COMPARE} For two in one model, use --co-exposure.",
}
_OF_NUMBERS = ("DAYS", "F", "V", "N", "LEVEL", "UNITS")  # as the help calls a flag's value
# A number, a range of lags, a percentile or a word that stands for a number; perhaps a pollutant's.
_AN_ITEM = re.compile(
    r"([^=,]+=)?(-?(?!0\d)[\d.]+(e-?\d+)?(\s*[-:]\s*\d+|%)?|monitors|iqr|minimum)", re.I
)
_TAKE_LISTS: dict[str | None, tuple[str, ...]] = {
    "pool": ("--estimate", "--variance", "--moderator")
}


Jobs = Annotated[int, topics.running("Local workers; -1 is one for each core.", metavar="N")]
Scheduler = Annotated[str | None, topics.running("A Dask scheduler to run on.", metavar="ADDRESS")]
Pollutant = Annotated[str | None, topics.downloads("The pollutant to read.", metavar="NAME")]
Statistic = Annotated[
    list[str] | None,
    topics.downloads(
        "A day's value: mean, max-1h, max-8h, max-8h-eu or max-8h-us; or o3=max-8h for one "
        "pollutant. Repeatable.",
        metavar="KIND",
    ),
]
Sites = Annotated[
    list[str] | None,
    topics.downloads(
        "Keep only this site; 53033* matches a start. Their places are in --site-file. Repeatable.",
        metavar="NAME",
    ),
]
CovType = Annotated[
    Choice | None,
    topics.effects(
        "weave, weave-smooth, newey-west, spectral, sandwich, model, month or series. If not "
        "given, weave, or month for many series.",
        metavar="KIND",
    ),
]
Date = Annotated[
    str | None,
    topics.data("The column of dates or day numbers, or YEAR,MONTH,DAY.", metavar="COLUMN"),
]
Adjust = Annotated[
    list[str] | None,
    topics.model(
        'More confounders, such as "ns(temp, 4)". They are taken as exact. Repeatable.',
        metavar="TERMS",
    ),
]
DfPerYear = Annotated[
    float | None,
    topics.model("The trend's degrees of freedom a year; 7 if not given.", metavar="N"),
]
Lag = Annotated[
    str, topics.lags("A lag in days, or a range to average, such as 0-1.", metavar="DAYS")
]
Shape = Annotated[
    str | None,
    topics.model(
        "For --exposure: spline:DF, threshold:LEVEL, or knots at percentiles, as in "
        "spline:10%,75%,90%. bspline2 in place of spline is a quadratic B-spline.",
        metavar="KIND",
    ),
]
Modifier = Annotated[
    str | None,
    topics.model(
        "Give each group of days or series its own effect. For what differs by city, use "
        "--moderator.",
        metavar="COLUMN",
    ),
]
Strata = Annotated[
    Choice | None,
    topics.model(
        "month-weekday, for a case-crossover analysis; month, year or a column.", metavar="KIND"
    ),
]
ErrorScale = Annotated[
    Choice | None,
    topics.error(
        "log, for error in proportion to the level, or additive. Without it, a calibrated fit is "
        "additive, and the rest are on the log scale.",
        metavar="SCALE",
    ),
]
Within = Annotated[
    str | None,
    topics.cities("The column of the cities' groups, such as countries.", metavar="COLUMN"),
]
Pooling = Annotated[Choice, topics.cities("reml, ml or fixed.", metavar="METHOD")]
Json = Annotated[bool, topics.output("Print JSON instead of a table.", "--json")]
Level = Annotated[float, topics.effects("The intervals' level.", metavar="P")]
Report = Annotated[Path | None, topics.output("Also write an HTML report.", metavar="FILE")]
Suppressed = Annotated[
    list[str] | None,
    topics.data(
        'What a mark in the counts stands for, as in "*=1-4", blank=1-9 or absent=0. Repeatable.',
        metavar="MARK=RANGE",
    ),
]
Labels = Annotated[
    list[str] | None,
    topics.output(
        'What a report calls a column or a group, as in "pm10=Coarse particles". Repeatable.',
        metavar="NAME=TEXT",
    ),
]
Footer = Annotated[int | None, topics.reading("Rows to leave out at the end.", metavar="N")]


@dataclass(kw_only=True)
class Reading:
    """Overrides for what is guessed about a file."""

    sheet: Annotated[
        str | None, topics.reading("A workbook's sheet, or an R data frame.", metavar="NAME")
    ] = None
    member: Annotated[str | None, topics.reading("The table in a zip archive.", metavar="NAME")] = (
        None
    )
    encoding: Annotated[
        str | None, topics.reading("Its encoding, such as cp1250.", metavar="NAME")
    ] = None
    sep: Annotated[
        str | None, topics.reading("Its separator, or tab or space.", metavar="CHAR")
    ] = None
    decimal: Annotated[str | None, topics.reading("Its decimal mark.", metavar="CHAR")] = None
    header: Annotated[
        int | None, topics.reading("The row of column names, from 1.", metavar="N")
    ] = None
    na_value: Annotated[
        list[str] | None, topics.reading("A value that means missing. Repeatable.", metavar="TEXT")
    ] = None
    date_order: Annotated[str | None, topics.reading("dmy, mdy or ymd.", metavar="ORDER")] = None
    date_format: Annotated[
        str | None, topics.reading("A date format, such as %d%m%Y.", metavar="FORMAT")
    ] = None
    date_origin: Annotated[
        str | None, topics.reading("The date that day numbers count from, or none.", metavar="DATE")
    ] = None

    def reading(self) -> dict[str, Any]:
        given = {field.name: getattr(self, field.name) for field in fields(Reading)}
        given["na_values"] = given.pop("na_value") or ()
        return given


def _with_lists_repeated(args: list[str], flags: tuple[str, ...]) -> list[str]:
    """Return the arguments with "--flag a b" as "--flag a --flag b". A file's name ends a list."""
    spelt, flag = [], ""
    for before, text in zip(["", *args], args, strict=False):
        if text.startswith("-") or (flag and before != flag and Path(text).is_file()):
            flag = text if text in flags else ""
        elif flag and before != flag:
            spelt.append(flag)
        spelt.append(text)
    return spelt


class _Command(TyperCommand):
    """Groups its help by topic, and warns of an option that was repeated in vain."""

    everyday: tuple[str, ...] = ()  # the flags that -h shows; without any, it shows them all

    def _with_commas_split(self, ctx: Any, args: list[str]) -> list[str]:
        """Return the arguments with "--lag 0,1" as "--lag 0 --lag 1", for repeatable numbers."""
        flags = {
            each.opts[-1]
            for each in self.get_params(ctx)
            if each.multiple and each.metavar in _OF_NUMBERS
        }
        spelt = []
        for before, text in zip(["", *args], args, strict=False):
            flag, _, value = text.partition("=") if before not in flags else (before, "", text)
            items = [each.strip() for each in value.split(",")]
            alike = len({"=" in each for each in items}) == 1  # 1,3-butadiene=5 is one value
            if flag in flags and items[1:] and alike and all(map(_AN_ITEM.fullmatch, items)):
                spelt += [word for item in items for word in (flag, item)][before in flags :]
            else:
                spelt.append(text)
        return spelt

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        if "--help-all" in args:
            ctx.meta["help-all"], args = True, ["--help"]
        args = _with_lists_repeated(args, _TAKE_LISTS.get(self.name, ()))
        args = self._with_commas_split(ctx, args)
        values, _, order = self.make_parser(ctx).parse_args(args=list(args))
        for parameter, times in Counter(order).items():
            value, flag = values.get(parameter.name), parameter.opts[-1]
            if times > 1 and not parameter.multiple and not isinstance(value, bool):
                print(
                    f"Warning: {flag} was given {times} times, and takes one value. Only the last "
                    f"was used: {value}.{_FOR_SEVERAL.get((self.name, flag), '')}",
                    file=sys.stderr,
                )
        return super().parse_args(ctx, args)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """The example comes first, as the options run to more than a screen."""
        with formatter.section("Example"):
            for line in (self.epilog or "").splitlines():
                formatter.write(f"  {line}\n")
        records: dict[str, list[Any]] = {
            each: [] for each in ("Arguments", *topics.HEADINGS, "Help")
        }
        hidden = 0
        for parameter in self.get_params(ctx):
            usual = "Arguments" if parameter.param_type_name == "argument" else "Help"
            heading = getattr(parameter, "rich_help_panel", None) or usual
            wanted = heading in ("Arguments", "Help") or ctx.meta.get("help-all")
            if wanted or not self.everyday or set(parameter.opts) & set(self.everyday):
                records[heading].append(parameter.get_help_record(ctx))
            else:
                hidden += 1
        if hidden:
            records["Help"].append(("--help-all", f"Show these and {hidden} more options."))
        for heading, own in records.items():
            if own:
                with formatter.section(heading):
                    formatter.write_dl(own)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        """It is the example, which is written already."""


def register(
    app: typer.Typer,
    name: str,
    options: type,
    run: Callable[[Any], None],
    example: str,
    everyday: str = "",
) -> None:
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
    own_class = type("Command", (_Command,), {"everyday": [f"--{n}" for n in everyday.split()]})
    app.command(name, cls=own_class, epilog=example)(command)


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


def labels(given: list[str] | None, *, reported: bool) -> dict[str, str] | None:
    if given and not reported:
        raise OptionError("--label is for a report; give --report too.")
    if not all("=" in each for each in given or ()):
        raise OptionError('--label takes NAME=TEXT, as in --label "resp=Respiratory admissions".')
    return dict(each.split("=", 1) for each in given or ()) or None


def statistics(given: list[str] | None) -> Any:
    """Return one for all pollutants, or a dict of those for some."""
    pairs = [text.rpartition("=") for text in given or ["mean"]]
    if all(equals for _, equals, _ in pairs):
        return {name: value for name, _, value in pairs}
    if len(pairs) > 1:
        raise OptionError(
            "--statistic takes one value for all pollutants, or NAME=KIND for each, such as "
            "o3=max-8h. Those that are not named have their means."
        )
    return pairs[0][2]


def plain(value: Any) -> Any:
    """Return the value as JSON can hold it. A group's name may be a date, which it cannot."""
    return value if isinstance(value, int | float | None) else str(value)


def json_text(content: dict[str, Any]) -> str:
    """Return strict JSON, in which a value that is not a number becomes null."""
    plain = json.loads(json.dumps({"schema": SCHEMA} | content), parse_constant=lambda _: None)
    return json.dumps(plain, indent=2)


PlacesFile = Annotated[
    Path | None,
    topics.places(
        "Shapes, or a table with lon and lat, of the places that --series names.", metavar="FILE"
    ),
]
SiteFile = Annotated[
    Path | None,
    topics.places("Each site's lon and lat, if the download lacks them.", metavar="FILE"),
]
Assign = Annotated[
    Choice | None,
    topics.places("kriging, nearest, idw or mean. If not given, kriging.", metavar="METHOD"),
]
Population = Annotated[
    str | None,
    topics.places(
        "The column of people in each sub-area of --places; for --grid, also a grid of people.",
        metavar="COLUMN",
    ),
]
