"""A report's parts on one pooling: its cities, groups, variances, moderators and minima."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.pooling.coefficients import PooledCoefficients, cities_text, groups_text
from tsexposure.pooling.results import PooledResults
from tsexposure.present.tables import Table, pvalue_text
from tsexposure.report.document import Picture
from tsexposure.report.figures import pooled as plots
from tsexposure.series.effects.minimum import minimum_text


def city_parts(
    pooled: PooledCoefficients, asked: dict[str, Any], which: str, heading: str
) -> list[Table | Picture]:
    """Return the forest plot and the tables of one effect, which ``which`` puts in words."""
    cities, effect = pooled.cities(**asked), pooled.effect(**asked)
    caption = f"Each city's relative risk and the pooled one, {which}."
    if "group" in cities and not plots.names_cities(pooled):
        caption = (
            f"Each group's shrunken relative risk and the pooled one, {which}. The dots are its "
            "cities' own estimates, and larger ones are more precise. Arrowheads lie further out."
        )
    draw = partial(plots.plot_forest, pooled, **asked)
    parts: list[Table | Picture] = [Picture("cities", caption, draw, plots.forest_size(pooled))]
    if "group" in cities:
        groups = pooled.groups(**asked)
        caption = f"Each group's relative risk, shrunken towards the mean, {which}."
        parts.append(Table("groups", caption, groups_text(groups, effect), groups))
    caption = f"Each city's relative risk, {which}. I-squared is {pooled.i2:.0%}."
    return [*parts, Table("cities", caption, cities_text(cities, effect, heading), cities)]


def heterogeneity_parts(pooled: PooledCoefficients, whose: str, level: float) -> list[Any]:
    """Return the tables of the variances and of any moderators. ``whose`` ends their subjects."""
    levels = {"Between cities": pooled.between}
    if pooled.within:
        levels = {"Between groups": pooled.between_groups, "Within groups": pooled.between}
    numbers = pd.DataFrame(
        {"level": name, "term": term, "variance": variance, "sd": math.sqrt(variance)}
        for name, cov in levels.items()
        for term, variance in zip(pooled.shrunken().columns, cov.diagonal(), strict=True)
    )
    shown = numbers.assign(**{n: numbers[n].map("{:.3g}".format) for n in ("variance", "sd")})
    test = (
        f"Cochran's Q is {pooled.q:.1f} on {pooled.q_df:,} degrees of freedom (p-value "
        f"{pvalue_text(pooled.q_pvalue)}), and I-squared is {pooled.i2:.0%}."
        + " Neither takes account of the groups."
        * bool(pooled.within)
    )
    headings = ["Level", "Coefficient", "Variance", "SD"]
    caption = f"The variances of the true coefficients{whose}."
    table = Table("variances", caption, shown.set_axis(headings, axis=1), numbers, test)
    parts = [] if not pooled.q_df else [test if pooled.method == "fixed" else table]
    if pooled.moderators:
        slopes = pooled.tidy(level=level)
        shown = slopes.set_index("term").map("{:.3g}".format).reset_index()
        caption = f"The moderators{whose}: {pooled.moderation()}."
        parts.append(Table("moderators", caption, shown, slopes, moderator_tests(pooled)))
    return parts


def moderator_tests(pooled: PooledCoefficients) -> str:
    """Return each moderator's two tests, in words."""
    tests = (
        f"{name}, {pvalue_text(pooled.moderation(name).pvalue)} and "
        f"{pvalue_text(pooled.moderation(name, test='lr').pvalue)}"
        for name in pooled.moderators
    )
    return f"The p-values of Wald's test and of the likelihood ratio are: {'; '.join(tests)}."


def minimum_parts(subject: Any, which: dict[str, Any], whose: str, level: float) -> list[Any]:
    """Return the table of one curve's minimum or, with the pages of their curves, of the
    cities'."""
    found = subject.minimum(level=level, **which)
    pooled, interval = isinstance(subject, PooledResults), f"{100 * level:g}% interval"
    marks = np.where(found["note"] == "", "", " †")
    shown = minimum_text(found, "City" if pooled else "Curve", level)
    shown["Minimum"] += marks
    footnote = ["† It or its interval reaches an end of percentiles 1 to 99."] * any(marks)
    footnote += found.attrs.get("notes", [])
    caption = f"The level of least risk{', on each shrunken curve' * pooled} {whose}."
    numbers = found.reset_index(names="city" if pooled else "curve")
    parts: list[Any] = [Table("minimum", caption, shown, numbers, " ".join(footnote))]
    for page, start in enumerate(range(0, len(found) * pooled, plots.CURVES_A_PAGE), 1):
        caption = (
            f"Each city's shrunken curve {whose}, with its {interval}. The dot is the level of "
            "least risk, which is the reference."
        )
        draw = partial(plots.plot_city_curves, subject, page=page, level=level)
        parts.append(Picture("city-curves", caption, draw, plots.page_size(len(found) - start)))
    return parts
