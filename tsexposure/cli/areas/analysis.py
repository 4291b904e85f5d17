"""``tsexposure areas``: from options and files to fits, and printing them."""

from __future__ import annotations

import textwrap
from typing import Any

from tsexposure.areas.distributions import Gamma, LogNormal, Normal, Uniform
from tsexposure.areas.estimation import Exposure
from tsexposure.areas.kriging import Field
from tsexposure.areas.members import Sample, SubAreas
from tsexposure.areas.model import AreaModel
from tsexposure.areas.results import AreaResults
from tsexposure.areas.rows import identifiers
from tsexposure.areas.spatial.neighbours import is_shapes, read_shapes, require_shapes
from tsexposure.areas.summary import effects_table
from tsexposure.cli import names
from tsexposure.cli.areas.options import AreaOptions
from tsexposure.cli.areas.tables import AreaTables
from tsexposure.cli.options import json_text, labels, number, tell
from tsexposure.errors import OptionError, check_choice, check_number, check_whole
from tsexposure.io.output import check_output, csv_text, write_text
from tsexposure.present.effects import Effect, critical_value, effect_columns
from tsexposure.present.tables import Table, text_table

_FAMILIES: dict[str, Any] = {"normal": Normal, "lognormal": LogNormal, "gamma": Gamma}
# Options that mean nothing without one of the others.
_NEEDS = {
    "distribution": ("variance",),
    "sub_population monitors": ("sub_areas",),
    "coordinates degrees cap nugget bootstrap check_kriging": ("monitors",),
    "adjust_within": ("sub_areas", "sample"),
    "prior outcome": ("sample",),
    "prior_size smooth_prior": ("prior",),
    "method": ("sample", "confounder"),
    "survey cut district min_people surveyed_only by_method": ("confounder",),
    "weights": ("survey",),
    "tolerance": ("neighbours",),
    "chains draws target_accept loo": ("neighbours", "confounder"),
}
_EXCLUSIVE = (
    "variance half_width sub_areas sample confounder",
    "neighbours sample",
    "profile bootstrap neighbours",
    "check_kriging neighbours",
    *(f"adjust_within {other}" for other in ("monitors", "prior", "neighbours")),
    *(
        f"{one} {other}"
        for one in ("neighbours", "confounder")
        for other in ("cov_type", "profile")
    ),
)


def run_areas(options: AreaOptions) -> None:
    _check(options)
    tables = AreaTables(options)
    data, columns = tables.areas, list(tables.areas.columns)
    shared = {
        "area": tables.area,
        "population": options.population and names.column(columns, options.population),
        "expected": options.expected and names.column(columns, options.expected),
    }
    formula = names.formula(columns, options.count, options.formula, options.adjust or [])
    exposure = _exposure(options, tables)
    stated: dict[str, Any] = {"per": options.per, "level": options.level}
    shapes = _shapes(options, tables)

    extra_tables: dict[str, Table] = {}  # by their keys in the JSON
    fits: list[Any]
    if options.neighbours or options.confounder:
        from tsexposure.cli.areas.bayesian import fit_bayesian

        result, extra_tables = fit_bayesian(options, formula, tables, exposure, shared)
        fits, effects = [result], [result.effect(**stated)]
    else:
        model = AreaModel(
            formula, data, exposure=exposure, link=options.link, strata=tables.strata, **shared
        )
        fits = [model.fit(options.cov_type)]
        interval = "profile" if options.profile else "wald"
        if options.bootstrap is not None:
            interval = "bootstrap"
        effects = [
            fits[0].effect(
                **stated, interval=interval, replicates=options.bootstrap or 0, seed=options.seed
            )
        ]
        if not isinstance(exposure, str):
            fits.insert(0, model.ecological().fit(options.cov_type))
            effects.insert(0, fits[0].effect(**stated))
        if options.check_kriging is not None:
            extra_tables["kriging_check"] = _kriging_check(
                fits[-1], options.check_kriging, options.seed
            )

    moran = None
    if shapes is not None and isinstance(fits[-1], AreaResults):
        moran = fits[-1].moran(shapes)
    doubts = [doubt] if moran and (doubt := moran.doubt()) else []
    if options.report:
        from tsexposure.report.areas import area_document
        from tsexposure.report.output.page import page

        told = [f"Of the residuals, {moran}."] if moran else []
        document = area_document(
            fits,
            effects,
            told,
            shapes,
            doubts,
            list(extra_tables.values()),
            labels(options.label, reported=True),
        )
        write_text(options.report, page(document))
    if options.table:
        level = {} if isinstance(fits[-1], AreaResults) else {"level": options.level}
        write_text(options.table, csv_text(fits[-1].areas(**level)))
    if options.json:
        rows = [_json_entry(fit, effect) for fit, effect in zip(fits, effects, strict=True)]
        text = json_text(
            {
                "formula": formula,
                "exposure": effects[-1].exposure,
                "link": options.link,
                "level": options.level,
                "fits": rows,
            }
            | ({"moran": {"statistic": moran.statistic, "pvalue": moran.pvalue}} if moran else {})
            | {key: _records(table) for key, table in extra_tables.items()}
        )
    else:
        about = fits[-1].description.facts(exposure=False)  # the table has the exposure
        facts = [f"{heading}: {words}" for heading, words in about.items()]
        if moran:
            facts.append(f"Residuals: {moran}")
        title = f"{effects[-1].measure} {effects[-1].increment}"
        text = "\n\n".join(
            [
                title,
                text_table(effects_table(fits, effects)),
                "\n".join([*facts, *fits[-1].warnings, *doubts]),
                *map(_text, extra_tables.values()),
            ]
        )
    tell(note for note in [*fits[-1].notes, *doubts] if options.json or note not in text)
    print(text)


def _kriging_check(fit: AreaResults, replicates: int, seed: int) -> Table:
    from tsexposure import studies

    study = studies.kriging(fit, check_whole("--check-kriging", replicates, 2), seed=seed)
    return Table("kriging", f"{study.title}.", study.shown, study.table, " ".join(study.notes))


def _records(table: Table) -> list[dict[str, Any]]:
    return (table.shown if table.numbers is None else table.numbers).to_dict("records")


def _text(table: Table) -> str:
    parts = [table.caption, text_table(table.shown), textwrap.fill(table.footnote, 100)]
    return "\n\n".join(filter(None, parts))


def _shapes(options: AreaOptions, tables: AreaTables) -> Any:
    """Return the areas' shapes, if any. They are read before the fit, so that a fault in them costs
    no sampling."""
    path = options.shapes or (options.neighbours if is_shapes(options.neighbours) else None)
    if path is None:
        return None
    if not tables.area:
        raise OptionError("Shapes are matched by the column that names the areas; give --area.")
    shapes = read_shapes(path, tables.area)
    require_shapes(shapes, tables.area, identifiers(tables.areas[tables.area], "the table")[1])
    return shapes[~tables.excluded(shapes[tables.area], path.name)]


def _json_entry(fit: Any, effect: Effect) -> dict[str, Any]:
    shared = effect_columns(effect) | {"interval": effect.interval, "nobs": fit.nobs}
    if isinstance(fit, AreaResults):
        own = {"dispersion": fit.scale, "cov_type": fit.cov_type, "notes": fit.notes}
        return {"model": fit.description.exposure} | shared | own
    mixing = fit.diagnostics.loc[fit.exposure, ["r_hat", "ess"]]
    run = {"notes": fit.notes, **mixing, "divergences": fit.divergences}
    return {"model": fit.description.title} | shared | run


def _check(options: AreaOptions) -> None:
    def given(names: Any) -> list[str]:
        values = {name: getattr(options, name) for name in names}
        return [
            _flag(name)
            for name, value in values.items()
            if value is not None and value is not False
        ]

    for dependent, needed in _NEEDS.items():
        if (used := given(dependent.split())) and not given(needed):
            raise OptionError(f"{used[0]} needs {' or '.join(map(_flag, needed))}.")
    for group in _EXCLUSIVE:
        if len(used := given(group.split())) > 1:
            raise OptionError(f"{used[0]} and {used[1]} cannot go together.")
    if not (options.count or options.formula):
        raise OptionError("Name the column of cases with --count, or give --formula.")
    check_number("--per", options.per, above=0)
    labels(options.label, reported=bool(options.report))
    critical_value(options.level)
    if options.cut is not None and options.per != 1:
        raise OptionError("--cut makes the exposure yes or no, so --per does not apply.")
    inputs = [options.file, options.sub_areas, options.monitors, options.sample, options.survey]
    inputs += [options.neighbours, options.shapes, options.all_rows]
    for output in filter(None, (options.report, options.table)):
        check_output(output, filter(None, inputs))
    if options.report and options.table and options.report.resolve() == options.table.resolve():
        raise OptionError("--report and --table name the same file.")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _pair(text: str, flag: str) -> list[str]:
    if text.count(",") != 1:
        raise OptionError(f"{flag} takes two columns with a comma between; found {text!r}.")
    return [each.strip() for each in text.split(",")]


def _quantity(columns: list[str], text: str) -> str | float:
    try:
        return text if text in columns else float(text)
    except ValueError:
        return names.terms(columns, text)


def _nugget(text: str) -> Any:
    return text if text == "estimate" else number(text, "--nugget takes a share, or 'estimate'")


def _values(options: AreaOptions, columns: list[str]) -> str | list[str]:
    """Return the exposure, and any confounders that vary within areas."""
    exposure = names.column(columns, options.exposure)
    others = [names.column(columns, each) for each in options.adjust_within or ()]
    return [exposure, *others] if others else exposure


def _exposure(options: AreaOptions, tables: AreaTables) -> Exposure:
    columns, area = list(tables.areas.columns), tables.area
    if options.sample:
        people, own = tables.other(options.sample, [area])
        prior = options.prior and [
            names.column(columns, n) for n in _pair(options.prior, "--prior")
        ]
        return Sample(
            people,
            value=_values(options, own),
            prior=Normal(*prior) if prior else None,
            prior_size=_quantity(columns, options.prior_size or "10"),
            smooth_prior=options.smooth_prior,
            method=options.method,
            outcome=options.outcome and names.column(own, options.outcome),
        )
    if options.sub_areas:
        places: list[Any] = (
            _pair(options.coordinates or "x,y", "--coordinates") if options.monitors else []
        )
        parts, own = tables.other(options.sub_areas, [area, *places])
        if not (options.sub_population or options.population):
            raise OptionError("Name the sub-areas' column of people with --sub-population.")
        population = names.column(own, options.sub_population or options.population or "")
        if not options.monitors:
            return SubAreas(parts, value=_values(options, own), population=population)
        monitors, own = tables.other(options.monitors, places)
        field = Field(
            monitors,
            value=names.column(own, options.exposure),
            coordinates=places,
            degrees=options.degrees,
            cap=options.cap,
            nugget=_nugget(options.nugget or "0"),
        )
        return SubAreas(parts, value=field, population=population)
    mean = names.column(columns, options.exposure)
    if options.half_width:
        return Uniform(mean, _quantity(columns, options.half_width))
    if options.variance:
        check_choice("--distribution", options.distribution or "normal", _FAMILIES)
        return _FAMILIES[options.distribution or "normal"](
            mean, _quantity(columns, options.variance)
        )
    return mean
