"""``tsexposure pool``: from a table of coefficients, or from saved results, to their pooled
effect."""

from __future__ import annotations

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.cli import names
from tsexposure.cli.daily.parsing import parse_point
from tsexposure.cli.options import json_text, labels, tell
from tsexposure.cli.pool.options import PoolOptions
from tsexposure.errors import DataError, OptionError, check_choice, check_number, listing, plural
from tsexposure.formula.table import DataTable
from tsexposure.io.output import check_new_folder, check_output
from tsexposure.io.table import read_table
from tsexposure.pooling.coefficients import METHODS, PooledCoefficients, groups_text
from tsexposure.pooling.pool import pool
from tsexposure.pooling.results import PooledResults, usual_effect
from tsexposure.pooling.supplied import pool_coefficients
from tsexposure.present.effects import critical_value, effect_columns
from tsexposure.present.tables import text_table

_LIKE_AN_SE = re.compile(r"(?i)(^|[\W_])(se|sd|std[\W_]?err(or)?|standard[\W_]error)($|[\W_\d])")
_LIKE_A_RATIO = re.compile(r"(?i)^(rr|or|hr|ratio|relative[\W_]risk|percent|pct)($|[\W_\d])")


def run_pool(options: PoolOptions) -> None:
    saved = [path for path in options.files if path.suffix.lower() == ".json"]
    tables = [path for path in options.files if path not in saved]
    _check(options, bool(saved), tables)
    data = read_table(tables[0], **options.reading(), footer=options.footer) if tables else None
    notes = [] if data is None else list(data.attrs["notes"])
    pooled = _of_files(saved, data, options) if saved else _pool(data, options, notes)
    text = _as_json(pooled, options, notes) if options.json else _as_text(pooled, options)
    if options.report or options.out:
        from tsexposure.report import write_folder, write_report  # which loads matplotlib

        asked: dict[str, Any] = _increment(pooled, options) | {"units": options.unit}
        asked["labels"] = labels(options.label, reported=True)
        if options.report:
            write_report(options.report, pooled, notes=notes, **asked)
        if options.out:
            write_folder(options.out, pooled, notes=notes, **asked)
            notes.append(
                f"Wrote the report, its tables and figures, and a script to {options.out}."
            )
    tell([*notes, *(pooled.notes if options.json else ())])
    print(text)


def _check(options: PoolOptions, saved: bool, tables: list[Path]) -> None:
    if len(tables) > 1:
        raise OptionError(f"Give one table of the cities; found {listing(tables)}.")
    if not saved:
        _check_columns(options)
    elif options.estimate or options.variance or options.se:
        raise OptionError(
            "The .json files have their estimates, so leave out --estimate and the like."
        )
    elif len({bool(tables), bool(options.by), bool(options.within or options.moderator)}) > 1:
        raise OptionError(
            "Beside .json files, --within and --moderator go with a table of the cities, and with "
            "--by for its column of their names."
        )
    if options.reference and not options.at:
        raise OptionError("--reference is the level that --at is compared with; give both.")
    check_choice("--pooling", options.pooling, METHODS)
    if options.per is not None:
        check_number("--per", options.per, above=0)
    critical_value(options.level)
    labels(options.label, reported=bool(options.report or options.out))
    if options.report:
        check_output(options.report, options.files)
    if options.out:
        check_new_folder(options.out)
        if options.report and options.out.resolve() in options.report.resolve().parents:
            raise OptionError("The folder of --out has the report already, so leave out --report.")


def _check_columns(options: PoolOptions) -> None:
    if options.at or options.reference or options.group:
        raise OptionError("--at, --reference and --group are for the .json files of fit --save.")
    if not options.estimate or bool(options.variance) == bool(options.se):
        raise OptionError("Name the columns with --estimate, and with either --variance or --se.")
    size, found = len(options.estimate), len(options.variance or [options.se])
    if found != (needed := size * (size + 1) // 2):
        raise OptionError(
            f"For {plural(size, 'coefficient')}, --variance takes {plural(needed, 'column')}: the "
            f"covariance's lower triangle, column by column. It has {found}."
        )
    if size > 1 and (options.exposure or options.unit):
        raise OptionError("--exposure and --unit are for one coefficient.")


def _of_files(paths: list[Path], data: Any, options: PoolOptions) -> PooledResults:
    known: dict[str, Any] = {}
    if data is not None:
        column = partial(names.column, list(data.columns))
        data = data.set_axis(_cities(data, [column(options.by or "")], []))
        if options.moderator:
            known["moderators"] = data[list(dict.fromkeys(map(column, options.moderator)))]
        if options.within:
            known["within"] = data[column(options.within)]
    return pool(
        paths, method=options.pooling, exposure=options.exposure, group=options.group, **known
    )


def _pool(data: Any, options: PoolOptions, notes: list[str]) -> PooledCoefficients:
    def columns(given: Any) -> list[str]:
        return [names.column(list(data.columns), each) for each in given or () if each]

    estimates, spreads = columns(options.estimate), columns(options.variance or [options.se])
    moderators, within = columns(options.moderator), columns([options.within])
    if len({*estimates, *spreads}) < len(estimates + spreads):
        raise OptionError("A column is named twice among the estimates and their variances.")
    cities, table = _cities(data, columns([options.by]), within), DataTable(data)
    values, variances = (
        pd.DataFrame({name: table.numbers(name) for name in own}, cities)
        for own in (estimates, spreads)
    )
    for name, own in pd.concat([values, variances], axis=1).items():
        if own.isna().any():
            raise DataError(
                f"Column {name!r} has no value for {listing(cities[own.isna()])}. Fill it in, or "
                "take the row out of the file."
            )
    if options.se:
        variances = variances * np.abs(variances)  # so that a negative one is refused
    elif len(spreads) == 1 and _LIKE_AN_SE.search(spreads[0]):
        notes.append(f"{spreads[0]!r} was taken as variances. For standard errors, use --se.")
    if _LIKE_A_RATIO.search(estimates[0]):
        notes.append(f"{estimates[0]!r} was taken as log relative risks, not ratios or percents.")
    if options.exposure:
        values.columns = [options.exposure]
    by_city = data.set_axis(cities)
    return pool_coefficients(
        values,
        variances,
        by_city[list(dict.fromkeys(moderators))] if moderators else None,
        method=options.pooling,
        within=by_city[within] if within else None,
    )


def _cities(data: pd.DataFrame, by: list[str], within: list[str]) -> pd.Index:
    """Return each row's name. Cities of one name in different groups get their group's too."""
    if not by:
        return pd.Index([f"row {at + 1}" for at in range(len(data))])
    if data[by[0]].isna().any():
        raise DataError(
            f"In column {by[0]!r}, row {data[by[0]].isna().argmax() + 1} is blank or NA."
        )
    labels = data[by[0]].astype(str)
    if within:
        both = labels + " (" + data[within[0]].map(str) + ")"
        labels = labels.mask(labels.duplicated(keep=False), both)
    if labels.duplicated().any():
        raise DataError(
            f"The table has several rows for {listing(labels[labels.duplicated()].unique())}, "
            "which would count twice. Keep one row for each city."
        )
    return pd.Index(labels.tolist())


def _increment(pooled: PooledCoefficients, options: PoolOptions) -> dict[str, Any]:
    if not isinstance(pooled, PooledResults):
        return {"per": options.per or 1, "level": options.level}
    given = {"at": options.at, "reference": options.reference}
    levels = {name: parse_point(own, f"--{name}") for name, own in given.items() if own}
    asked = {"per": options.per} | levels if levels else usual_effect(pooled, options.per)
    return asked | {"level": options.level}


def _asked(pooled: PooledCoefficients, options: PoolOptions) -> list[dict[str, Any]]:
    asked = _increment(pooled, options)
    return (
        [asked]
        if isinstance(pooled, PooledResults)
        else [asked | {"at": n} for n in pooled.shrunken()]
    )


def _as_text(pooled: PooledCoefficients, options: PoolOptions) -> str:
    asked, lines = _asked(pooled, options), []
    for own in asked:
        effect, new = pooled.effect(**own), pooled.prediction(**own)
        words = str(effect)
        if options.unit:
            words = re.sub(r" units? of ", lambda _: f" {options.unit} of ", words, count=1)
        lines.append(words + ", at the moderators' means" * bool(options.moderator))
        if pooled.method != "fixed":
            places = effect.decimals
            lines.append(f"  In one more city: {new.lower:.{places}f} to {new.upper:.{places}f}")
    blocks = ["\n".join(lines)]
    if options.within and len(asked) == 1 and options.estimate:
        shown = groups_text(pooled.groups(**asked[0]), pooled.effect(**asked[0]))
        blocks.append(f"Each group, shrunken:\n{text_table(shown)}")
    return "\n\n".join(
        [
            *blocks,
            pooled.summary(options.per) if isinstance(pooled, PooledResults) else pooled.summary(),
        ]
    )


def _as_json(pooled: PooledCoefficients, options: PoolOptions, notes: list[str]) -> str:
    effects: list[dict[str, Any]] = []
    for own in _asked(pooled, options):
        new = pooled.prediction(**own)
        effects.append(
            {"term": own["at"] if options.estimate else new.increment}
            | effect_columns(pooled.effect(**own))
            | {"prediction_lower": new.lower, "prediction_upper": new.upper}
            | {"cities": pooled.cities(**own).to_dict("records")}
            | {"groups": pooled.groups(**own).to_dict("records") if options.within else []}
        )
    tests = {
        name: {test: pooled.moderation(name, test=test)._asdict() for test in ("wald", "lr")}
        for name in pooled.moderators
    }
    return json_text(
        {"pooling": pooled.method, "level": options.level, "effects": effects}
        | {"coefficients": pooled.tidy(level=options.level).to_dict("records")}
        | {name: getattr(pooled, name).tolist() for name in ("between", "between_groups")}
        | {name: getattr(pooled, name) for name in ("q", "q_df", "q_pvalue", "i2", "llf", "aic")}
        | {"moderators": tests, "notes": [*notes, *pooled.notes]}
    )
