"""Figures of a network of monitors, and of how well they are predicted."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from tsexposure.core.arrays import Array
from tsexposure.errors import OptionError
from tsexposure.exposure.described import described
from tsexposure.report.figures.style import BLUE, GREY, ORANGE, axes, label, legend
from tsexposure.series.error.held_out import HeldOutError
from tsexposure.series.results import DailyCountResults, fitted_of

_MOST_POINTS = 2000  # more are drawn as a density, which also keeps patients' homes off a map
_MOST_PAIRS = 6000


def _error(result: DailyCountResults, exposure: str | None) -> tuple[str, HeldOutError]:
    if isinstance(result, DailyCountResults):
        fit = fitted_of(result)
        own = fit.request.settings.pollutants[fit.which_term(exposure)]
        if own.held_out:
            return own.name, own.held_out
    raise OptionError(
        "This plot is of a fit whose error is the error() of tx.assign_monitors, or a "
        "tx.Validation."
    )


def plot_network(
    result: DailyCountResults, *, exposure: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a map of the monitors and the places."""
    own, ax = described(_error(result, exposure)[1]), axes(ax, (7.5, 5.5))
    sites, degrees = own.sites.coordinates, own.sites.degrees
    middle = (sites[0, 0] + 180) % 360 - 180

    def drawn(coordinates: Array) -> Array:  # in one piece, however longitudes were written
        east = (coordinates[:, 0] - middle + 180) % 360 - 180 + middle
        return np.column_stack([east, coordinates[:, 1]]) if degrees else coordinates

    if own.outlines:
        edges = LineCollection(list(map(drawn, own.outlines)), colors=GREY, linewidths=0.5)
        ax.add_collection(edges).set_label("Places")
    elif own.places and len(own.places.points) > _MOST_POINTS:
        cells = ax.hexbin(
            *drawn(own.places.coordinates).T,
            gridsize=40,
            mincnt=1,
            cmap="Greys",
            vmin=0,
            linewidths=0,
        )
        ax.figure.colorbar(cells, ax=ax, label="Places", shrink=0.6)
    elif own.places:
        ax.plot(*drawn(own.places.coordinates).T, "o", color=GREY, markersize=3, label="Places")
    kinds = {
        "Monitors": (own.validated, BLUE),
        "Monitors that measure no error": (~own.validated, ORANGE),
    }
    for name, (chosen, colour) in kinds.items():
        if chosen.any():
            ax.plot(
                *drawn(sites[chosen]).T,
                "^",
                color=colour,
                markeredgecolor="white",
                markersize=9,
                label=name,
            )
    ax.set_aspect(1 / np.cos(np.radians(sites[:, 1].mean())) if degrees else 1, "datalim")
    ax.autoscale_view()
    legend(ax)
    return label(ax, *(("Longitude", "Latitude") if degrees else ("x (km)", "y (km)")))


def plot_held_out(
    result: DailyCountResults, *, exposure: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the monitors' readings against their predictions, each less its site's mean for that
    month and weekday."""
    (name, error), ax = _error(result, exposure), axes(ax, (6, 5))
    pairs = error.held_out
    dates, values = pairs["date"].dt, pairs[["prediction", "reading"]]
    strata = values.groupby([pairs["site"], dates.year, dates.month, dates.day_of_week])
    x, y = (values - strata.transform("mean"))[strata["reading"].transform("size") > 1].to_numpy().T
    every = 1 + len(x) // _MOST_PAIRS
    ax.plot(x[::every], y[::every], ".", color=GREY, markersize=2.5, alpha=0.35, rasterized=True)
    if x.any():
        ends, slope = np.array([x[::every].min(), x[::every].max()]), x @ y / (x @ x)
        ax.plot(ends, ends, "--", color=ORANGE, label="A slope of 1")
        ax.plot(ends, slope * ends, color=BLUE, label=f"The fitted slope, {slope:.2f}")
        legend(ax)
    return label(ax, f"Prediction, in units of {name}", f"Reading, in units of {name}")
