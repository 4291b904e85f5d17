"""Real sites as the monitors, and the mean of their city's other sites as the truth.

Only the counts are simulated, so this shows what each correction does under a network's own error.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsexposure import choices
from tsexposure.core.arrays import Array
from tsexposure.core.covariance import check_cov_type
from tsexposure.errors import (
    DataError,
    OptionError,
    as_list,
    check_choice,
    check_number,
    check_whole,
    collected_warnings,
    plural,
)
from tsexposure.exposure.assigned import METHODS as RULES
from tsexposure.exposure.city import CitySeries, combine_monitors
from tsexposure.io.formats.source import PathLike
from tsexposure.io.frames import as_pandas
from tsexposure.parallel.replicates import Records
from tsexposure.present.effects import Effect
from tsexposure.series.error.held_out import FEWEST_MONITORS
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.error.sites import power_words
from tsexposure.series.model import DailyCountModel
from tsexposure.series.setup.arguments import default_formula
from tsexposure.series.setup.strata import MONTH_WEEKDAY
from tsexposure.series.terms.lags import DistributedLag, LagRange, MeanLag, as_lag_range
from tsexposure.series.terms.shapes import Shape
from tsexposure.studies import area_design, summaries
from tsexposure.studies.area_design import AreaCell, AreaDesign
from tsexposure.studies.network import Network, outcome, read_located, read_network
from tsexposure.studies.study import Study, StudyPlan, attempt, run_study
from tsexposure.studies.truth import COUNT, lagged_mean

BIAS_ANALYSIS = "bias analysis"
# Each correction's options. Its error is assumed for one site, and measured for several.
CORRECTIONS: dict[str, dict[str, Any]] = {
    "default": {},
    "calibrated": {"calibrate": True},
    "additive": {"scale": "additive"},
    "log, calibrated": {"scale": "log", "calibrate": True},
}
METHODS = ("uncorrected", BIAS_ANALYSIS, *CORRECTIONS)
_USUAL_SITES = (1, 2, 4)
_FOR_THE_TRUTH, _FEWEST_AREAS = 4, 3  # sites
_ABOUT_THE_TABLE = (
    "Bias is a share of the effect, from counts without Poisson noise, with its Monte Carlo "
    "error in brackets. Scatter is its SD from one choice of sites to another. The rest is "
    "from Poisson counts: Width is the median interval's, as a share of the effect, and Warned "
    "is the share of fits that warned.",
    "Error that all the sites share is not seen, nor is the difference between the ambient "
    "level and what people breathe.",
)


class _Cell(NamedTuple):
    sites: int
    method: str


@dataclass(frozen=True)
class _Design:
    network: Network
    cells: list[_Cell]
    formula: str
    lag: LagRange
    strata: choices.Strata | None
    shape: Shape | None
    fraction: float
    effect: float
    baseline: float
    cov_type: choices.CovType

    def model(self, readings: Any, counts: Array, error: MonitorError | None) -> DailyCountModel:
        name = self.network.pollutant
        data = self.network.days.assign(**{name: readings, COUNT: counts})
        lag: Any = self.lag
        return DailyCountModel(
            self.formula, data, exposure=name, lag=lag, strata=self.strata, shape=self.shape,
            error=error,
        )  # fmt: skip


def real_error(
    readings: pd.DataFrame,
    replicates: int = 100,
    *,
    pollutant: str | None = None,
    sites: int | Sequence[int] | None = None,
    error_fraction: float = 0.15,
    methods: str | Sequence[str] | None = None,
    adjust: str | Sequence[str] = (),
    confounders: pd.DataFrame | None = None,
    df_per_year: float = 7,
    lag: int | MeanLag | DistributedLag = 0,
    strata: choices.Strata | None = None,
    shape: Shape | None = None,
    effect: float = 0.02,
    baseline: float = 100,
    cov_type: choices.CovType | None = None,
    assign: str | Sequence[str] = (),
    site_table: Any = None,
    events: float = 250_000,
    seed: int = 1,
    jobs: int = 1,
    scheduler: str | None = None,
    out: PathLike | None = None,
    progress: bool | None = None,
) -> Study:
    """Return how well each correction does with these sites as the monitors.

    Each replicate sets some sites aside at random, and draws counts from the mean of the rest. With
    ``assign``, each of the rest is instead an area with counts of its own.

    Parameters
    ----------
    readings, pollutant
        As in ``combine_monitors``. No counts are needed.
    sites
        How many of the sites that were set aside a fit is given. By default they are 1, 2 and 4, as
        far as four more are left for the truth, so the study needs six sites.
    error_fraction
        What is assumed of one site. Several measure their own error.
    methods
        Any of ``"uncorrected"``, ``"bias analysis"`` (for one site and a straight line),
        ``"default"``, ``"calibrated"``, ``"additive"`` and ``"log, calibrated"``.
    adjust, confounders
        Terms such as ``"ns(temp, 4)"``, and a table with a ``date`` and their columns. By default
        that table is the readings' own.
    df_per_year, lag, strata, shape, cov_type
        The model, as in ``default_formula`` and ``DailyCountModel``. The truth is a straight line,
        and a shape's effect is that between the truth's quartiles.
    effect, baseline
        The log relative risk for one standard deviation of the truth, and the mean daily count.
    assign, site_table, events
        Any methods of ``assign_monitors`` or ``"all"``; its ``sites``; and the events in all the
        areas. Half of the sites are then the monitors by default, the ``methods`` are
        ``"uncorrected"`` and ``"corrected"``, and the standard deviation is that within strata,
        which are by default of month and weekday.
    seed, jobs, scheduler, out, progress
        As in ``seattle``.
    """
    readings, confounders, site_table = map(as_pandas, (readings, confounders, site_table))
    check_cov_type(cov_type, None)
    check_number("error_fraction", error_fraction, above=0, below=1)
    check_number("baseline", baseline, above=0)
    if not check_number("effect", effect, above=-1, below=1):
        raise OptionError("Bias is a share of the effect, so effect= (--effect) cannot be 0.")
    asked = sorted(
        {check_whole("sites", each, 1) for each in as_list(() if sites is None else sites)}
    )
    if site_table is not None and not assign:
        raise OptionError(
            "The sites' coordinates are for a study of areas; give assign= (--assign)."
        )
    strata = strata or (MONTH_WEEKDAY if assign else None)
    formula = default_formula(COUNT, df_per_year=df_per_year, adjust=adjust, strata=strata)
    model = formula, as_lag_range(lag), strata, shape
    settings = {
        "formula": formula, "lag": repr(model[1]), "strata": strata, "shape": shape and repr(shape),
        "effect": float(effect),
    }  # fmt: skip
    cells: Sequence[Any]
    # A model that cannot be made is refused now, not counted as failed replicates.
    if assign:
        network = read_located(readings, pollutant, confounders, site_table)
        cells = _area_cells(network, asked, assign, methods)
        areas = AreaDesign(
            network, cells, *model, effect, check_number("events", events, above=0), cov_type
        )
        areas.model(network.values.T, np.ones(network.values.T.shape), None)
        settings |= {"events": float(events), "cov_type": cov_type}
        replicate, notes = functools.partial(area_design.replicate, areas), areas.notes
        columns = {"Sites": "{sites}", "Rule": "{rule}"} | _COLUMNS
    else:
        network = read_network(
            readings, pollutant, confounders, max(asked, default=2) + _FOR_THE_TRUTH
        )
        sizes = asked or [each for each in _USUAL_SITES if each + _FOR_THE_TRUTH <= network.size]
        cells = _cells(sizes, methods, shape)
        design = _Design(
            network, cells, *model, error_fraction, effect, baseline, cov_type or "weave"
        )
        design.model(network.mean_of(np.arange(network.size)), np.ones(len(network.days)), None)
        settings |= {
            "error_fraction": float(error_fraction),
            "baseline": float(baseline),
            "cov_type": design.cov_type,
        }
        replicate, notes, columns = functools.partial(_replicate, design), _notes(design), _COLUMNS
    plan = StudyPlan(
        "real-error",
        f"Real sites of {network.pollutant} as the monitors" + " and the areas" * bool(assign),
        {"data": network.fingerprint, "cells": cells} | settings,
        replicate,
        functools.partial(_tabulate, cells),
        functools.partial(summaries.shown, columns=columns),
        [*notes, *_ABOUT_THE_TABLE, *network.notes],
        batch=2,
    )
    return run_study(plan, replicates, seed, jobs, scheduler, out, progress)


def _area_cells(network: Network, sizes: list[int], assign: Any, methods: Any) -> list[AreaCell]:
    rules = list(RULES) if as_list(assign) == ["all"] else list(dict.fromkeys(as_list(assign)))
    for rule in rules:
        check_choice("assign", rule, RULES)
    for method in (methods := list(dict.fromkeys(as_list(methods or area_design.METHODS)))):
        check_choice("With assign=, methods", method, area_design.METHODS)
    sizes = sizes or [max(network.size // 2, FEWEST_MONITORS)]
    if sizes[0] < FEWEST_MONITORS:
        raise OptionError(
            f"A network needs {FEWEST_MONITORS} sites or more; found sites={sizes[0]}."
        )
    if network.size < (needed := sizes[-1] + _FEWEST_AREAS):
        raise DataError(
            f"This study needs {needed} sites of {network.pollutant} at different places, as "
            f"{sizes[-1]} are the monitors and the rest are the areas. There are {network.size}."
        )
    return [AreaCell(*each) for each in itertools.product(sizes, rules, methods)]


def _cells(sizes: list[int], methods: Any, shape: Shape | None) -> list[_Cell]:
    for method in as_list(methods or ()):
        check_choice("methods", method, METHODS)
    # With a shape, the default is calibrated and additive already.
    usual = ("uncorrected", "default", "log, calibrated") if shape else METHODS
    cells = [
        _Cell(size, method)
        for size in sizes
        for method in METHODS
        if method in as_list(methods or usual)
        and (method != BIAS_ANALYSIS or (size == 1 and not shape))
    ]
    if not cells:
        raise OptionError("The bias analysis is for one site and a straight line.")
    return cells


def _notes(design: _Design) -> list[str]:
    network, aside = design.network, design.cells[-1].sites
    power = combine_monitors(network.readings_of(np.arange(network.size))).error_power
    strata = f", in strata of {design.strata}" if design.strata else ""
    return [
        f"Only the counts are simulated. There are {network.size} sites on "
        f"{plural(len(network.days), 'day')}. Each replicate sets {aside} aside as the monitors, "
        "and takes the mean of the rest as the truth.",
        f"The model is {design.formula}{strata}. There are about {design.baseline:g} cases a day, "
        f"with a log relative risk of {design.effect:g} for one SD of the truth, {design.lag}.",
        f"One site is assumed to have an error fraction of {design.fraction:g}, and several "
        "measure their own error.",
        *([] if np.isnan(power) else [power_words(network.pollutant, power)]),
    ]


def _replicate(design: _Design, seed: np.random.SeedSequence) -> Records:
    network, rng = design.network, np.random.default_rng(seed)
    monitors, others = np.split(rng.permutation(network.size), [design.cells[-1].sites])
    truth = network.mean_of(others)
    slope = design.effect / np.nanstd(truth, ddof=1)
    lagged = lagged_mean(truth - np.nanmean(truth), network.positions, design.lag)
    means = design.baseline * np.exp(slope * lagged)
    drawn = np.where(np.isnan(means), np.nan, rng.poisson(np.nan_to_num(means)))
    low, high = np.nanquantile(truth, [0.25, 0.75]) if design.shape else (0, 1)
    change: dict[str, Any] = {"at": high, "reference": low} if design.shape else {"per": 1}
    wanted = slope * (high - low)

    @functools.cache
    def city(size: int) -> CitySeries:
        return combine_monitors(network.readings_of(monitors[:size]))

    def fit(cell: _Cell, counts: Array) -> tuple[Effect, bool]:
        series = city(cell.sites).daily.set_index("date")["value"].reindex(network.days["date"])
        error, options = None, CORRECTIONS.get(cell.method)
        if options is not None and cell.sites == 1:
            error = MonitorError(design.fraction, **options)
        elif options is not None:
            error = city(cell.sites).error(**options)
        result = design.model(series.to_numpy(), counts, error)._fit(design.cov_type)
        with collected_warnings():  # a site need not reach the truth's quartiles
            found = (
                result.bias_analysis(1) if cell.method == BIAS_ANALYSIS else result.effect(**change)
            )
        return found, bool(result.warnings)

    def row(cell: _Cell) -> dict[str, Any]:
        return outcome(fit(cell, means)[0], *fit(cell, drawn), wanted)

    return [attempt(cell._asdict(), functools.partial(row, cell)) for cell in design.cells]


def _tabulate(cells: Sequence[Any], estimates: pd.DataFrame, replicates: int) -> pd.DataFrame:
    rows = []
    for cell in cells:
        own = summaries.fits_with(estimates, cell._asdict())
        covered = own["covered"].astype(float)
        rows.append(
            cell._asdict()
            | {
                "bias": own["bias"].mean(),
                "bias_mcse": own["bias"].sem(),
                "scatter": own["bias"].std(),
                "coverage": covered.mean(),
                "coverage_mcse": covered.sem(),
                "width": own["width"].median(),
                "warned": own["warned"].astype(float).mean(),
                "failed": replicates - len(own),
            }
        )
    return pd.DataFrame(rows)


_COLUMNS = {
    "Sites": "{sites}",
    "Correction": "{method}",
    "Bias": "{bias:+.1%} ({bias_mcse:.1%})",
    "Scatter": "{scatter:.1%}",
    "Coverage": "{coverage:.1%}",
    "Width": "{width:.0%}",
    "Warned": "{warned:.0%}",
    "Failed": "{failed}",
}
