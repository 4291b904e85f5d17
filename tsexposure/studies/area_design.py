"""The real-error study for many areas: some sites are the monitors, and the others the areas."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from tsexposure import choices
from tsexposure.core.arrays import Array
from tsexposure.errors import collected_warnings
from tsexposure.exposure.assigned import AssignedExposure, assign_monitors
from tsexposure.exposure.places import places_table
from tsexposure.parallel.replicates import Records
from tsexposure.present.effects import Effect
from tsexposure.series.model import DailyCountModel
from tsexposure.series.setup.strata import months_of
from tsexposure.series.terms.lags import LagRange
from tsexposure.series.terms.shapes import Shape
from tsexposure.studies.network import Network, outcome
from tsexposure.studies.study import attempt
from tsexposure.studies.truth import COUNT, lagged_mean

METHODS = ("uncorrected", "corrected")
SHOCKS, PERSISTENCE = 0.01, 0.7  # the SD of the log risk that all areas share, and its correlation
_AREA = "area"


class AreaCell(NamedTuple):
    sites: int
    rule: choices.Assignment
    method: str


@dataclass(frozen=True)
class AreaDesign:
    network: Network
    cells: list[AreaCell]
    formula: str
    lag: LagRange
    strata: choices.Strata | None
    shape: Shape | None
    effect: float
    events: float
    cov_type: choices.CovType | None

    def model(self, exposure: Array, counts: Array, error: Any) -> DailyCountModel:
        """Return the model of these values, which have one row an area and one column a day."""
        days, name = self.network.days, self.network.pollutant
        areas = np.repeat(np.arange(len(counts)), len(days))
        data = days.take(np.tile(np.arange(len(days)), len(counts))).assign(
            **{_AREA: areas, name: exposure.ravel(), COUNT: counts.ravel()}
        )
        lag: Any = self.lag
        return DailyCountModel(
            self.formula, data, exposure=name, lag=lag, series=_AREA, strata=self.strata,
            shape=self.shape, error=error,
        )  # fmt: skip

    @property
    def notes(self) -> list[str]:
        network, monitors = self.network, self.cells[-1].sites
        return [
            f"Only the counts are simulated. There are {network.size} sites on "
            f"{len(network.days):,} days. Each replicate takes {monitors} as the monitors, and "
            "each of the others as an area whose true exposure is its readings.",
            f"The model is {self.formula}, in strata of area and {self.strata}. There are about "
            f"{self.events:,.0f} events in all, with small shocks that the areas share, and a log "
            f"relative risk of {self.effect:g} for one SD of the truth within strata, {self.lag}.",
        ]


def _sd_within_strata(truth: Array, days: Array) -> float:
    """Return the SD of the areas' values within months and weekdays."""
    table = pd.DataFrame(truth.T)
    strata = table.groupby(7 * months_of(days) + days % 7)
    freedom = np.maximum(strata.count().to_numpy() - 1, 0)
    return float(np.sqrt(np.nansum((table - strata.transform("mean")) ** 2) / freedom.sum()))


def replicate(design: AreaDesign, seed: np.random.SeedSequence) -> Records:
    network, rng = design.network, np.random.default_rng(seed)
    assert network.sites is not None
    monitors, areas = np.split(rng.permutation(network.size), [design.cells[-1].sites])
    truth, days = (
        network.values.T[areas],
        network.days["date"].to_numpy("datetime64[D]").astype(int),
    )
    centred = truth - np.nanmean(truth, axis=1, keepdims=True)
    lagged = np.array([lagged_mean(each, network.positions, design.lag) for each in centred])
    slope = design.effect / _sd_within_strata(lagged, days)
    means = np.exp(slope * lagged)
    means *= design.events / np.nansum(means)
    innovations = rng.normal(0, SHOCKS * np.sqrt(1 - PERSISTENCE**2), network.positions[-1] + 1)
    shocks = lfilter([1], [1, -PERSISTENCE], innovations)[network.positions]
    drawn = np.where(np.isnan(means), np.nan, rng.poisson(np.nan_to_num(means) * np.exp(shocks)))
    low, high = np.nanquantile(truth, [0.25, 0.75]) if design.shape else (0, 1)
    change: dict[str, Any] = {"at": high, "reference": low} if design.shape else {"per": 1}
    table = places_table(network.sites, "site")
    places = table.take(areas).assign(**{_AREA: np.arange(len(areas))})

    @functools.cache
    def assigned(sites: int, rule: choices.Assignment) -> tuple[AssignedExposure, Array]:
        own = network.readings_of(monitors[:sites])
        own_sites = table.take(monitors[:sites]).assign(site=np.arange(sites))
        with collected_warnings():  # a random area may lie far from every monitor
            found = assign_monitors(own, own_sites, places, series=_AREA, method=rule)
        which = np.repeat(np.arange(len(areas)), len(days))
        return found, found._values(which, np.tile(days, len(areas)))

    def fit(cell: AreaCell, counts: Array) -> tuple[Effect, bool]:
        found, values = assigned(cell.sites, cell.rule)
        model = design.model(values, counts, found.error() if cell.method == "corrected" else None)
        result = model._fit(design.cov_type if counts is drawn else "model")
        with collected_warnings():  # an exposure need not reach the truth's quartiles
            return result.effect(**change), bool(result.warnings)

    def row(cell: AreaCell) -> dict[str, Any]:
        return outcome(fit(cell, means)[0], *fit(cell, drawn), slope * (high - low))

    return [attempt(cell._asdict(), functools.partial(row, cell)) for cell in design.cells]
