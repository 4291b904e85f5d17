"""The parts of a report on an exposure whose error was measured by held-out monitors."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import pandas as pd

from tsexposure.exposure.described import Described, described
from tsexposure.formula.words import in_a_sentence
from tsexposure.present.tables import Table, joined
from tsexposure.report.analysis import Analysis
from tsexposure.report.document import Part, Picture
from tsexposure.report.entries import without_repeats
from tsexposure.report.figures.network import plot_held_out, plot_network
from tsexposure.series.error.held_out import HeldOutError
from tsexposure.series.results import DailyCountResults, fitted_of
from tsexposure.series.setup.settings import Settings

STAND_FOR = "The monitors are assumed to stand for the places where people live."
_RULES = {
    "kriging": (
        "was kriged from the {sites} monitors' readings of that day, about each site's level and "
        "each month's mean, with an exponential covariance"
    ),
    "nearest": "was the reading of the nearest of the {sites} monitors that reported that day",
    "idw": (
        "was the mean of that day's readings at {sites} monitors, weighted by the inverse square "
        "of their distance"
    ),
    "mean": "was the mean of that day's readings at {sites} monitors",
    None: "was a model's prediction, which was compared with the readings of {sites} monitors",
}


def network_parts(analysis: Analysis) -> list[Part]:
    """Return what each main model's monitors measured, and each network's pictures."""
    level, rows = analysis.entries[0].row.effect.level, []
    results: dict[tuple[str, HeldOutError], DailyCountResults] = {}
    for model, run in ((each, run) for each in analysis.models for run in each.runs):
        for city, result in run.results.items():
            if not (fit := fitted_of(result)).recovered:
                continue
            whose = {"outcome": joined(model.entries[0].outcome, str(city)), "error": run.error}
            rows += [whose | own for own in result.recovered(level=level).to_dict("records")]
            for each in fit.request.settings.pollutants:
                if each.held_out:
                    results.setdefault((each.name, each.held_out), result)
    if not rows:
        return []
    parts: list[Part] = [
        f"{STAND_FOR} If they do not, as when all are in town and the people are not, the "
        "correction is wrong, and nothing in the data shows it. Nor can it see error that all the "
        "monitors share, or the difference between the air outdoors and what people breathe.",
        _table(pd.DataFrame(rows), level),
    ]
    for (name, error), result in results.items():
        others = "from the other monitors" if described(error).method else "by the model"
        parts += [
            Picture(
                "network",
                f"The monitors of {name}{', and the places' * bool(described(error).places)}.",
                partial(plot_network, result, exposure=name),
                (7.5, 5.5),
            ),
            Picture(
                "held-out",
                f"Each monitor's readings of {name}, against their predictions {others}. Both are "
                "less their site's mean for that month and weekday, as a fit compares such days.",
                partial(plot_held_out, result, exposure=name),
                (6, 5),
            ),
        ]
    return parts


def _table(numbers: pd.DataFrame, level: float) -> Table:
    rows = numbers.to_dict("records")
    shown = pd.DataFrame(
        {
            "Outcome": numbers["outcome"],
            "Exposure": [
                joined(row["exposure"], "" if row["group"] is None else str(row["group"]))
                for row in rows
            ],
            f"Share recovered ({100 * level:g}% CI)": [
                "{share:.1%} ({lower:.1%} to {upper:.1%})".format(**row) for row in rows
            ],
            "Monitors": numbers["monitors"].map(str),
            "Correlation": numbers["correlation"].map("{:.2f}".format),
        }
    )
    if numbers["error"].nunique() > 1:
        shown.insert(2, "Error", numbers["error"])
    caption = (
        "The share of an effect that the uncorrected fit recovers, as the monitors measure it."
    )
    footnote = (
        "The effect is that of an equal slope at every lag. A share over 100% means that the "
        "exposure varies too little, and so overstates the effect. The correlation is the "
        "monitors' median one with their best predictions, within strata."
    )
    return Table("recovered", caption, without_repeats(shown, 1), numbers, footnote)


def network_methods(models: Sequence[Settings]) -> list[str]:
    """Return the sentences on how these models' exposures were made and corrected, if any was by
    held-out monitors."""
    errors = {(each.name, each.held_out): None for model in models for each in model.pollutants}
    measured = [(name, described(error)) for name, error in errors if error]
    if not measured:
        return []
    sentences = [words for name, own in measured for words in _exposure(name, own)]
    methods = {own.method for _, own in measured}
    if methods - {None}:
        sentences.append(
            "Days with under three monitors were left out. To measure the exposure's error, each "
            "monitor was predicted from the others."
        )
    sentences.append(
        "The monitors' readings were regressed on their predictions, with the model's own lags, "
        "strata and confounders, and the estimates were divided by that slope or matrix of slopes."
    )
    if methods - {None, "kriging"}:
        sentences.append(
            "Those predictions were kriged, and a second regression, of the places' kriged values "
            "on their exposure, carried the slope to the places' own distances from monitors."
        )
    sentences += [
        "The slope's variance came from leaving out each monitor in turn, and is in every "
        "corrected interval, which for a single coefficient is Fieller's.",
        "The monitors were assumed to stand for the places where people live.",
    ]
    names = dict.fromkeys(name for name, _ in errors)
    if exact := [name for name in names if name not in dict(measured)]:
        sentences.append(f"The values of {in_a_sentence(exact)} were taken as true.")
    return list(dict.fromkeys(sentences))


def _exposure(name: str, own: Described) -> list[str]:
    sentences = [f"Each place's daily {name} {_RULES[own.method].format(sites=len(own.sites))}."]
    if own.method and own.places and len(own.places.points) > len(own.places):
        sentences.append("A place with sub-areas had the weighted mean of theirs.")
    if not own.validated.all():
        chosen = in_a_sentence([str(each) for each in own.sites.names[own.validated]])
        sentences.append(f"The error of {name} was measured at {chosen} only.")
    return sentences
