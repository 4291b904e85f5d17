"""Figures for the area models, and for planning a study of areas."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, TwoSlopeNorm

from tsexposure.areas.results import AreaResults
from tsexposure.areas.rows import identifiers, positions
from tsexposure.areas.spatial.neighbours import read_shapes, require_shapes
from tsexposure.areas.summary import AreaFit
from tsexposure.errors import OptionError, check_choice
from tsexposure.io.frames import as_pandas
from tsexposure.report.figures.style import (
    BLUE,
    COLOURS,
    GREY,
    ORANGE,
    axes,
    intervals,
    label,
    legend,
)

_COLUMN_WORDS = {"smr": "Observed over expected", "exceedance": "Probability of a risk above 1"}
_COLOURS = (BLUE, ORANGE, *COLOURS[1:])
_MARKERS = "os^vDx"
_SAMPLE_CURVES = [
    *((model, "none") for model in ("simple", "parametric", "uncorrected", "leave-one-out")),
    *(("corrected", prior) for prior in ("none", "true", "good, smoothed", "poor")),
    ("leave-one-out", "good"),
]


def plot_areas(result: AreaResults, *, ax: Axes | None = None) -> Axes:
    """Draw each area's observed and fitted rate against its mean exposure. Larger areas have larger
    dots."""
    stratified, ax = bool(result.model.strata), axes(ax)
    rows = result.areas().rename(columns={"expected": "size"}) if stratified else result.by_row()
    size, mean = rows["size"], rows["exposure"]
    dots = 60 * size / size.max() / max(1, len(size) / 100) ** 0.5 + 2
    ax.scatter(mean, rows["count"] / size, dots, GREY, alpha=0.6, linewidths=0, label="Observed")
    ax.plot(mean, rows["fitted"] / size, ".", color=BLUE, markersize=4, label="Fitted")
    legend(ax)
    rate = "Cases over expected" if result.model.expected or stratified else "Cases a person"
    return label(ax, f"Area's mean {result.effect().exposure}", rate)


def plot_map(
    result: AreaFit, shapes: Any, *, column: str = "relative_risk", ax: Axes | None = None
) -> Axes:
    """Draw a column of ``result.areas()`` on a map. ``shapes`` is a file of them or a GeoDataFrame,
    with the model's area column."""
    if result.area is None:
        raise OptionError("A map needs a model with area=, the column that names the areas.")
    table, shapes = result.areas(), read_shapes(shapes, result.area)
    check_choice("column", column, list(table.columns[1:]))
    fitted = identifiers(table[result.area], "the results")[1]
    require_shapes(shapes, result.area, fitted)
    codes, names = identifiers(shapes[result.area], "the shapes")
    values = np.append(table[column].to_numpy(float), np.nan)[positions(fitted, names)[codes]]
    shapes = shapes.assign(**{"(value)": values})
    # A national file may serve one region, and unfitted areas show only within its bounds.
    west, south, east, north = shapes[~np.isnan(values)].total_bounds
    ratio = column in ("relative_risk", "smr", "lower", "upper")
    centred = ratio and np.nanmin(values) < 1 < np.nanmax(values)
    ax = axes(ax, (6.5, 5.5))
    shapes.cx[west:east, south:north].plot(
        "(value)", ax=ax, legend=True, cmap="RdBu_r" if centred else "viridis",
        norm=TwoSlopeNorm(1) if centred else Normalize(), missing_kwds={"color": "#dddddd"},
        legend_kwds={"label": _COLUMN_WORDS.get(column, column.replace("_", " ").capitalize())},
    )  # fmt: skip
    ax.set_axis_off()
    return ax


def plot_ecological_bias(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw the usual fit's limit against the true effect, from ``ecological_bias``."""
    table = as_pandas(table)
    ax = axes(ax)
    ax.plot(table["effect"], table["effect"], "--", color=GREY, label="No bias")
    ax.plot(
        table["effect"], table["ecological"], "o-", color=BLUE, markersize=3, label="Ecological fit"
    )
    legend(ax)
    return label(ax, "True effect per unit (log scale)", "Estimated effect")


def plot_information_loss(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw how much aggregation inflates the effect's variance, from ``ecological_bias``."""
    table = as_pandas(table)
    ax = axes(ax)
    ax.plot(table["effect"], table["variance_ratio"], "o-", color=BLUE, markersize=3)
    ax.axhline(1, color=GREY, linewidth=0.8)
    return label(
        ax,
        "True effect per unit (log scale)",
        "Variance with area counts over\nvariance with linked records",
    )


def plot_sample_sizes(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw each model's bias against the people sampled in an area, from the ``table`` of one
    scenario of ``studies.hybrid``. It is the median's bias, which a stray root does not move.

    Of more than ten models, it draws those of the paper's Figures 3 and 5, and our default.
    """
    table = as_pandas(table)
    if "sample_size" not in table or table["scenario"].nunique() != 1:
        raise OptionError("This figure takes the table of studies.hybrid, for one scenario.")
    cells = pd.MultiIndex.from_frame(table[["model", "prior"]])
    if cells.nunique() > 10:
        table = table[cells.isin(_SAMPLE_CURVES)]
    ax, curves = axes(ax, (7.5, 4.8)), table.groupby(["model", "prior"], sort=False)
    models, priors = (list(dict.fromkeys(table[name])) for name in ("model", "prior"))
    for (model, prior), own in curves:
        own = own.sort_values("sample_size")
        ax.plot(
            own["sample_size"],
            100 * (own["median"] / own["truth"] - 1),
            color=_COLOURS[models.index(model) % len(_COLOURS)],
            marker=_MARKERS[priors.index(prior) % len(_MARKERS)],
            markersize=4,
            label=model if prior == "none" else f"{model}; prior {prior}",
        )
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.set_xscale("log")
    sizes = np.unique(table["sample_size"])
    ax.set_xticks(sizes, [f"{size:g}" for size in sizes])
    ax.minorticks_off()
    ax.legend(frameon=False, fontsize="small", loc="lower right")
    return label(ax, "People sampled in each area", "Bias of the median estimate (%)")


def _grouped(table: pd.DataFrame, x: str, groups: list[str], title: str, ax: Axes | None) -> Axes:
    if "ratio" not in table or table["ratio"].isna().all():
        raise OptionError("The table holds no estimate to draw.")
    table, ax = table.dropna(subset=["ratio"]), axes(ax)
    parts = list(table.groupby(groups, sort=False)) if groups else [((), table)]
    gap = np.diff(np.unique(table[x])).min(initial=np.ptp(table[x]) or 1) / 3 / len(parts)
    for index, (key, own) in enumerate(parts):
        name = ", ".join(
            v if isinstance(v, str) else f"{n} {v:g}" for n, v in zip(groups, key, strict=True)
        )
        intervals(ax, own[x] + (index - (len(parts) - 1) / 2) * gap, own, _COLOURS[index % 6], name)
    if groups:
        legend(ax)
    return label(ax, title, f"Ratio for an increment of {table['per'].iloc[0]:g}")


def plot_radii(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw the effect against the radius around monitors, from ``compare_radii``."""
    table = as_pandas(table)
    return _grouped(table, "radius", ["model"], "Radius around each monitor", ax)


def plot_area_sensitivity(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw the effect against what is assumed within areas, from ``AreaModel.sensitivity``."""
    table = as_pandas(table)
    titles = {
        "variance": "Assumed variance within areas",
        "slope": "Assumed rise in the variance with the mean",
        "correlation": "Assumed correlation within areas",
    }
    assumed = sorted(
        (name for name in titles if name in table), key=lambda name: -table[name].nunique()
    )
    if not assumed:
        raise OptionError("This figure takes the table from an AreaModel's sensitivity().")
    return _grouped(table, assumed[0], assumed[1:], titles[assumed[0]], ax)
