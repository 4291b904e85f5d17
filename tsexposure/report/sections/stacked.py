"""The parts of a report that only many series have."""

from __future__ import annotations

import pandas as pd

from tsexposure.present.tables import Table
from tsexposure.report.analysis import Analysis
from tsexposure.report.entries import without_repeats
from tsexposure.series.effects.account import Account
from tsexposure.series.setup.settings import Settings
from tsexposure.series.setup.strata import MONTH_WEEKDAY, strata_words


def sizes_table(analysis: Analysis) -> Table:
    """Return how many series, strata, events and rows each main model used."""
    lines = []
    for model in (each for each in analysis.models if each.errors):
        row, fits = model.entries[0].row, model.run(model.errors[0]).fits.values()
        own = [(fit.stacked, fit.nobs) for fit in fits if fit.stacked]
        names = {"Outcome": model.entries[0].outcome, "Exposure": row.exposure}
        lines.append(
            names
            | {name.title(): sum(getattr(each, name) for each, _ in own) for name in _SUMMED}
            | {"Rows fitted": sum(nobs for _, nobs in own), "Rows": sum(e.rows for e, _ in own)}
        )
    numbers = pd.DataFrame(lines)
    shown = numbers.map(lambda value: value if isinstance(value, str) else f"{value:,.0f}")
    footnote = "A stratum without an event says nothing of the effect, so its rows are not fitted."
    return Table(
        "sizes", "What each main model used.", without_repeats(shown, 1), numbers, footnote
    )


_SUMMED = ("series", "strata", "events")


def regression_words(model: Settings, account: Account) -> str:
    """Return the kind of regression, as Methods gives it."""
    family = model.family_words
    by = " and ".join(model.series)
    if not (model.strata or by):
        return f"{family} regression"
    within = f"strata of {strata_words(model.strata)}" if model.strata else f"each {by}"
    if model.strata and by:
        within = f"strata of {by}, and of {strata_words(model.strata)}"
    if model.negative_binomial:  # whose strata cannot be conditioned away
        each = "each of the " * bool(model.strata)
        return f"{family} regression with an intercept for {each}{within}"
    design = ""
    if model.strata == MONTH_WEEKDAY:
        design = ", which is a time-stratified case-crossover analysis"
    elif account.one_event_each:
        design = ", which is the same as conditional logistic regression"
    return f"conditional {family} regression within {within}{design} (Armstrong and others 2014)"
