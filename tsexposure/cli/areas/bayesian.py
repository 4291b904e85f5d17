"""``tsexposure areas`` with neighbours or a survey: the Bayesian models, and their comparisons."""

from __future__ import annotations

import warnings
from typing import Any

import pandas as pd

from tsexposure import bayes
from tsexposure.areas.spatial.neighbours import read_pairs
from tsexposure.cli import names
from tsexposure.cli.areas.options import AreaOptions
from tsexposure.cli.areas.tables import AreaTables
from tsexposure.cli.options import number
from tsexposure.errors import OptionError, TsExposureWarning
from tsexposure.present.effects import Effect
from tsexposure.present.tables import Table, ratio_columns


def fit_bayesian(
    options: AreaOptions, formula: str, tables: AreaTables, exposure: Any, shared: dict[str, Any]
) -> tuple[bayes.BayesResults, dict[str, Table]]:
    """Return the fit, and the further tables that were asked for."""
    if not ((shared["expected"] or shared["population"]) and shared["area"]):
        raise OptionError("The Bayesian models need --area and --expected (or --population).")
    common = shared | {"strata": tables.strata, "exposure": exposure}
    if shared["expected"]:
        common["population"] = None
    kind: Any = bayes.PropensityModel if options.confounder else bayes.SpatialModel
    common |= _survey(options, tables) if options.confounder else {"link": options.link}
    given = {name: getattr(options, name) for name in ("seed", "chains", "draws", "target_accept")}
    sampling = {name: value for name, value in given.items() if value is not None}

    model = kind(formula, tables.areas, **common, neighbours=_pairs(options, tables))
    result, extra_tables = model.fit(**sampling), {}
    if options.loo:
        fits = {"as fitted": result}
        if options.neighbours:
            plain = kind(formula, tables.areas, **common).fit(**sampling)
            fits = {"with neighbours": result, "without neighbours": plain}
        extra_tables["loo"] = _leave_one_out(fits)
    if options.by_method:
        table = model.by_method(per=options.per, level=options.level, **sampling)
        extra_tables["by_method"] = _by_method(
            table, result.effect(options.per, level=options.level)
        )
    return result, extra_tables


def _pairs(options: AreaOptions, tables: AreaTables) -> pd.DataFrame | None:
    if not options.neighbours:
        return None
    pairs = read_pairs(options.neighbours, tables.areas[tables.area], options.tolerance)
    ends = [tables.excluded(end, options.neighbours.name) for _, end in pairs.items()]
    return pairs[~(ends[0] | ends[1])]


def _survey(options: AreaOptions, tables: AreaTables) -> dict[str, Any]:
    """Return the propensity model's own arguments."""
    if options.link != "log":
        raise OptionError("With --confounder the model has the log link only.")
    people, own = tables.other(options.survey, [tables.area]) if options.survey else (None, [])
    either = list(dict.fromkeys([*own, *tables.areas.columns]))
    asked = (each.partition("=") for each in options.confounder or ())
    families = {names.column(either, name): family for name, _, family in asked}
    cut: Any = options.cut
    if cut not in (None, "median"):
        cut = number(cut, "--cut takes a number or 'median'")
    return {
        "survey": people,
        "confounders": list(families),
        "families": {name: family for name, family in families.items() if family},
        "weights": options.weights and names.column(own, options.weights),
        "cut": cut,
        "method": options.method or "joint",
        "district": options.district and names.column(either, options.district),
        "min_people": 1 if options.min_people is None else options.min_people,
        "surveyed_only": options.surveyed_only,
    }


def _leave_one_out(fits: dict[str, bayes.BayesResults]) -> Table:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TsExposureWarning)  # the table counts those areas
        table = bayes.compare(fits)
    shown = table.set_index("model").drop(columns="unreliable").map("{:.1f}".format).reset_index()
    shown.columns = pd.Index(["Model", "ELPD", "SE", "Difference", "Its SE"])
    shown["Unreliable areas"] = table["unreliable"].map(str)
    footnote = [
        "ELPD is the log density of each area's count, predicted without it; higher is better. A "
        "difference under twice its SE is no evidence for either. An unreliable area has a Pareto "
        "k over 0.7, and may flatter its model.",
        *(
            f"{name.capitalize()}: {text}"
            for name, fit in list(fits.items())[1:]
            for text in fit.warnings
        ),
    ]
    return Table(
        "loo", "Leave-one-out comparison, the best first.", shown, table, " ".join(footnote)
    )


def _by_method(table: pd.DataFrame, like: Effect) -> Table:
    shown = pd.DataFrame({"Method": table["method"], **ratio_columns(table, like, "not fitted")})
    shown = shown.rename(columns=lambda heading: heading.replace("CI", "interval"))
    notes = [f"{row.method}: {row.note}" for row in table.itertuples() if row.note]
    return Table("methods", "The effect by each method.", shown, table, " ".join(notes))
