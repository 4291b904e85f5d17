"""The report on an analysis of areas, by quasi-likelihood or Bayesian."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import pandas as pd

from tsexposure.areas.members import Sample
from tsexposure.areas.results import AreaResults
from tsexposure.areas.summary import AreaFit, effects_table
from tsexposure.formula.design import split_formula
from tsexposure.formula.words import code_in_words, in_a_sentence, terms_in_words
from tsexposure.present.effects import Effect
from tsexposure.present.tables import Table
from tsexposure.report.document import Document, Picture
from tsexposure.report.figures import bayes as bayes_plots
from tsexposure.report.figures.areas import plot_areas, plot_map
from tsexposure.report.labels import NONE, Labels
from tsexposure.report.references import references
from tsexposure.version import __version__

_MAPS = {
    "relative_risk": "Each area's relative risk under the model, against its expected count.",
    "smr": "Each area's observed count over its expected count.",
}


def area_methods(result: AreaFit, effect: Effect, labels: Labels) -> str:
    about = result.description
    counts, terms = split_formula(about.formula)
    strata = [f"strata of {about.strata}"] if about.strata else []
    words = in_a_sentence([*terms_in_words(terms), *strata])
    adjusted = f"adjusted for {words}" if words else "without other terms"
    rows = "strata within areas" if about.stratified else "areas"
    sentences = [
        f"Counts of {labels(code_in_words(counts))} in {result.nobs:,} {rows} were related to "
        f"{about.exposure}, {adjusted}."
    ]
    if any("fitted as censored" in note for note in result.notes):
        sentences.append("Suppressed counts were treated as censored within their ranges.")
    if isinstance(result, AreaResults):
        size = result.model.expected or result.model.population or "the sub-areas' people"
        sentences.append(
            f"A person's risk had the {about.link} link, and an area's expected count was its "
            f"mean risk times {size}. The covariance was {about.covariance}."
        )
        sentences += _source(result.model.exposure, about.link)
    else:
        family = "logistic" if about.link == "logit" else "Poisson"
        source = " (Besag and others 1991)" * ("BYM2" in str(about.area_effects))
        sentences.append(
            f"The model was a Bayesian {family} regression ({about.title.lower()}); the areas' "
            "random effects were "
            f"{about.area_effects}{source}."
        )
        if about.surveyed_confounders:
            sentences.append(
                f"It also adjusted for {about.surveyed_confounders}, known in some areas only "
                "(Wang and others 2017)."
            )
        sentences.append(
            "Standardised coefficients had unit normal priors, and the effects' standard deviation "
            f"a half-normal(0.5). Sampling was by NUTS ({about.sampling})."
        )
    sentences.append(
        f"The {effect.measure.lower()} is {effect.increment}, with a {100 * effect.level:g}% "
        f"{effect.interval}. The analysis used tsexposure {__version__}."
    )
    return " ".join(sentences)


def _source(exposure: Any, link: str | None) -> list[str]:
    """Return a sentence on whose method averages the risk within areas, if one does."""
    if isinstance(exposure, str):
        return []
    source = "Salway and Wakefield 2005a" if link == "logit" else "Wakefield and Shaddick 2006"
    source = "Salway and Wakefield 2005b" if isinstance(exposure, Sample) else source
    return [f"The mean risk allowed for the exposure's variation within areas ({source})."]


def area_document(
    fits: Sequence[Any],
    effects: Sequence[Effect],
    notes: Iterable[str] = (),
    shapes: Any = None,
    doubts: Sequence[str] = (),
    extra_tables: Sequence[Table] = (),
    labels: Any = None,
) -> Document:
    last, effect = fits[-1], effects[-1]
    tables = {f"{effect.measure} {effect.increment}": effects_table(fits, effects)}
    if isinstance(last, AreaResults):
        tidy = last.tidy(level=effect.level).set_index("term")[["estimate", "se", "lower", "upper"]]
        tables["Coefficients"] = (
            tidy.map("{:.4g}".format)
            .reset_index()
            .rename(columns=str.capitalize)
            .rename(columns={"Se": "SE"})
        )
        drawings = {"Each area's rate, and the model's.": partial(plot_areas, last)}
    else:
        from tsexposure.bayes.summary import parameter_table  # which needs the extra

        tables["Posterior"] = parameter_table(
            last.diagnostics, last.draws, last.params.index, last.exposure
        )
        highest = last.areas(level=effect.level).nlargest(10, "relative_risk")
        shown = highest[["smr", "relative_risk", "lower", "upper", "exceedance"]].map(
            "{:.2f}".format
        )
        shown.columns = ["Observed / expected", "Relative risk", "Lower", "Upper", "P(above 1)"]
        tables["Areas of highest risk"] = pd.concat([highest[last.area].map(str), shown], axis=1)
        drawings = {
            "The chains' draws of the effect, which should overlap.": partial(
                bayes_plots.plot_trace, last
            )
        }
        if last.score_curve is not None:
            drawings["The smooth function of the score."] = partial(bayes_plots.plot_score, last)
        if last.description.surveyed_confounders:
            drawings["Surveyed and unsurveyed areas."] = partial(bayes_plots.plot_surveyed, last)
    pictures = [Picture("areas", caption, draw) for caption, draw in drawings.items()]
    if shapes is not None:
        pictures[:0] = [
            Picture("map", caption, partial(plot_map, last, shapes, column=column), (6.5, 5))
            for column, caption in _MAPS.items()
        ]
    counts, terms = split_formula(last.description.formula)
    columns = [effect.exposure, *re.findall(r"[^\W\d]\w*(?![\w(])", terms)]
    named = Labels(labels, columns, outcomes=[code_in_words(counts)]) if labels else NONE
    methods = area_methods(last, effect, named)
    return Document(
        title=f"{named(code_in_words(counts))} and {named(effect.exposure)}",
        lead=[f"{effect}.", *last.warnings, *doubts],
        sections={
            "Estimates": [
                *(Table("estimates", f"{each}.", table) for each, table in tables.items()),
                *extra_tables,
            ],
            "Figures": [*pictures],
        },
        notes=list(dict.fromkeys([*notes, *(note for each in fits for note in each.notes)])),
        methods=methods,
        references=references(methods),
        labels=named,
    ).finished()
