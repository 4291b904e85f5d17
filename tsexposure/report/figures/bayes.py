"""Figures for the Bayesian models. Nothing here imports JAX."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from tsexposure.errors import OptionError, check_choice
from tsexposure.report.figures.style import BLUE, GREY, ORANGE, axes, band, label, legend

if TYPE_CHECKING:
    from tsexposure.bayes import BayesResults


def plot_trace(
    result: BayesResults, parameter: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw each chain's draws of one parameter, by default the exposure's."""
    parameter = parameter or result.exposure
    check_choice("parameter", parameter, result.draws)
    ax = axes(ax)
    ax.plot(result.draws[parameter].T, linewidth=0.5, alpha=0.7)
    return label(ax, "Draw", parameter)


def plot_score(result: BayesResults, *, ax: Axes | None = None) -> Axes:
    """Draw the smooth function of the propensity score, with its 95% band and the areas' scores."""
    curve, areas = result.score_curve, result.areas()
    if curve is None:
        raise OptionError("This figure needs a fit with method='score'.")
    ax = axes(ax)
    ax.plot(curve["score"], curve["mean"], color=BLUE)
    band(ax, curve["score"], curve)
    scores = areas["score"][areas["surveyed"]]
    ax.plot(scores, np.full(len(scores), 0.02), "|", color=GREY, transform=ax.get_xaxis_transform())
    return label(
        ax, "Ecological propensity score (standardised)", "Its part in the log relative risk"
    )


def plot_surveyed(result: BayesResults, column: str = "smr", *, ax: Axes | None = None) -> Axes:
    """Draw surveyed against unsurveyed areas, in their ``"smr"``, exposure or any area
    confounder."""
    if result.description.surveyed_confounders is None:
        raise OptionError("This figure needs a fit of PropensityModel.")
    areas, design = result.areas(), result.design
    check_choice("column", column, ["smr", *design])
    values = (areas if column == "smr" else design)[column].to_numpy()
    surveyed, ax = areas["surveyed"].to_numpy(), axes(ax)
    bins = np.histogram_bin_edges(values, 20).tolist()
    for name, rows, colour in (("Surveyed", surveyed, BLUE), ("Unsurveyed", ~surveyed, ORANGE)):
        if rows.any():
            ax.hist(
                values[rows],
                bins,
                density=True,
                histtype="step",
                color=colour,
                label=f"{name} ({rows.sum():,})",
            )
    legend(ax)
    return label(ax, "Observed over expected" if column == "smr" else column, "Density")
