"""Before a study: how biased the usual fit would be, and what radius to draw around monitors."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.special import expit

from tsexposure import choices
from tsexposure.areas.distributions import Distribution
from tsexposure.areas.estimation import KRIGED, AreaInputs
from tsexposure.areas.kriging import Field
from tsexposure.areas.members import Sample, SubAreas
from tsexposure.areas.model import AreaModel, check_exposure
from tsexposure.areas.results import result_row
from tsexposure.areas.risks import DiscreteRisk
from tsexposure.areas.rows import AreaRows
from tsexposure.core.arrays import Array
from tsexposure.core.risk import KnownRisk, MomentRisk
from tsexposure.core.solver import solve
from tsexposure.errors import (
    AccuracyWarning,
    ConvergenceError,
    DataError,
    OptionError,
    TsExposureWarning,
    as_list,
    check_number,
)
from tsexposure.formula.design import read_counts
from tsexposure.formula.table import require_frame
from tsexposure.io.frames import as_pandas


def ecological_bias(
    data: pd.DataFrame,
    *,
    exposure: Distribution | SubAreas,
    effect: float | Iterable[float],
    intercept: float,
    population: str | float | None = None,
    link: choices.Link = "log",
    area: str | None = None,
) -> pd.DataFrame:
    """Return what aggregation does, if a person's log risk (or log odds) is intercept + effect *
    exposure.

    One row for each ``effect``: the slope that the usual ``ecological`` fit tends to, and its
    ``bias``; the ``se`` of the right area model and the ``individual_se`` with linked records;
    their ``variance_ratio``; and the ``between_share`` of the exposure's variance.
    """
    data = as_pandas(data)
    check_exposure(exposure, link)
    if isinstance(exposure, str | Sample) or len(exposure.names) > 1:
        raise OptionError("Give one exposure, as a distribution or as sub-areas.")
    check_number("intercept", intercept)
    inputs = AreaInputs(AreaRows(require_frame(data), area), exposure, link, None, population, None)
    for note in inputs.rows.table.notes:
        warnings.warn(note, TsExposureWarning, stacklevel=2)
    points: Any = inputs.risk
    if not isinstance(exposure, SubAreas):
        points = exposure._points(inputs.parameters[0], inputs.parameters[1], link)
    means, ones = inputs.means, np.ones((len(inputs.size), 1))
    within = points.average((points.points[:, 0] - points.each(points.mean[:, 0])) ** 2).mean()
    rows = []
    for beta in as_list(effect):
        baseline, slope = intercept * ones[:, 0], np.array([check_number("effect", beta)])
        with np.errstate(all="ignore"):
            risk = np.exp(inputs.risk(baseline, slope).log_risk)
        if not (risk < 1).all():
            raise OptionError(
                f"An effect of {beta:g} and an intercept of {intercept:g} give risks above 1."
            )
        if isinstance(inputs.risk, MomentRisk) and (text := inputs.risk.inaccuracy(slope, "area")):
            warnings.warn(f"For an effect of {beta:g}: {text}", AccuracyWarning, stacklevel=2)
        counts = inputs.size * risk
        usual = solve(inputs.problem(counts, ones, KnownRisk(means, link))).beta[0]
        exact = solve(inputs.problem(counts, ones), (np.array([intercept]), slope))
        right = exact.unscaled_cov(exact.exposure_block)[0, 0]
        linked = 1 / _individual_information(inputs, points, baseline, slope)
        rows.append(
            {
                "effect": beta,
                "ecological": usual,
                "bias": usual - beta,
                "se": np.sqrt(right),
                "individual_se": np.sqrt(linked),
                "variance_ratio": right / linked,
                "between_share": means.var(ddof=1) / (means.var(ddof=1) + within),
            }
        )
    return pd.DataFrame(rows)


def _individual_information(
    inputs: AreaInputs, points: DiscreteRisk, baseline: Array, beta: Array
) -> float:
    """Return the exposure's weighted sum of squares over all people."""
    if inputs.link == "logit":
        x = points.points[:, 0]
        risk = expit(points.each(baseline) + beta * x)
        weights = points.each(inputs.size) * points.weights * risk * (1 - risk)
        return float(weights @ (x - np.average(x, weights=weights)) ** 2)
    # Under the log link the variance among an area's cases is the log risk's second derivative.
    step = 1e-5 / inputs.means.std()
    low, at, high = (inputs.risk(baseline, beta + move) for move in (-step, 0, step))
    cases, mean = inputs.size * np.exp(at.log_risk), at.by_effect[:, 0]
    within = (high.by_effect - low.by_effect)[:, 0] / (2 * step)
    return float(cases @ (within + (mean - np.average(mean, weights=cases)) ** 2))


def compare_radii(
    sub_areas: pd.DataFrame,
    field: Field,
    *,
    cases: str,
    population: str,
    radii: Iterable[float],
    per: float = 1,
    level: float = 0.95,
) -> pd.DataFrame:
    """Fit the people within each radius of their nearest monitor, one area a monitor.

    A small radius keeps exposure close to what was measured, and a large one brings more cases.
    Each radius has two rows: the ``model`` on the monitors' values, and the convolution model on
    kriged ones. ``kriging_sd`` is the typical error in a person's log exposure.
    """
    sub_areas = as_pandas(sub_areas)
    rows = AreaRows(require_frame(sub_areas), None)
    counts, people = read_counts(cases, rows.table)[0], rows.table.numbers(population, "count")
    rows.refuse(np.isnan(counts + people), "Cases or population are missing in")
    distance, monitor = KDTree(field._points).query(field._locate(sub_areas))
    kriged = field.predict(sub_areas)
    frame = pd.DataFrame({"monitor": monitor, "cases": counts, "people": people})
    frame[field.value], frame["variance"] = kriged[["mean", "log_variance"]].to_numpy().T
    table = []
    for radius in as_list(radii):
        near = frame[distance <= check_number("radius", radius, above=0)]
        areas = near.groupby("monitor", as_index=False)[["cases", "people"]].sum()
        areas[field.value] = np.exp(field._logs[areas["monitor"]])
        sizes = {
            "radius": radius,
            "sub_areas": len(near),
            "population": near["people"].sum(),
            "cases": near["cases"].sum(),
        }
        sizes["kriging_sd"] = np.sqrt(
            near["variance"] @ near["people"] / (sizes["population"] or np.nan)
        )
        for model in ("ecological", "convolution"):
            try:
                exposure: Any = field.value
                if model == "convolution":
                    exposure = SubAreas(near, value=field.value, population="people")
                result = AreaModel(
                    "cases ~ 1", areas, area="monitor", population="people", exposure=exposure
                )._fit()
                found = result_row(result, per, level)
                if model == "convolution":
                    found["note"] = " ".join([*result.warnings, KRIGED])
            except (DataError, ConvergenceError) as problem:
                found = {"note": str(problem)}
            table.append(sizes | {"model": model} | found)
    return pd.DataFrame(table)
