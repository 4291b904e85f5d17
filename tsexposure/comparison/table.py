"""From a comparison's fits to its rows, its tests between subgroups, and its notes."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.comparison.batches import CityFits
from tsexposure.comparison.differences import Difference, difference_test
from tsexposure.comparison.notes import NOT_FITTED, named_notes
from tsexposure.comparison.plan import Cell, Plan
from tsexposure.core.arrays import Strata
from tsexposure.errors import DataError, ErrorFractionError
from tsexposure.pooling.pool import SecondStage
from tsexposure.pooling.runs import PooledRun, common_cities, pool_runs
from tsexposure.present.effects import WaldTest
from tsexposure.series.effects.account import Account
from tsexposure.series.effects.fitted import Fitted
from tsexposure.series.effects.rows import EffectRow, Increments
from tsexposure.series.results import DailyCountResults
from tsexposure.series.runs import Run, require_sound, rows_by_run
from tsexposure.series.setup.settings import Request

_FAR = 0.05  # of the interquartile range


class TableRuns:
    """A run for each cell and subgroup. ``plans`` are by subgroup, and ``fits`` by city.
    ``refit`` gives the whole results of a request in a subgroup and a city."""

    def __init__(
        self,
        plans: Mapping[Hashable, Plan],
        fits: Mapping[Hashable, CityFits],
        increments: Increments,
        stage: SecondStage,
        refit: Callable[[Request, Hashable, Hashable], DailyCountResults],
    ) -> None:
        self._stage = stage
        self._plan = plan = next(iter(plans.values()))
        self._lags = plan.lag_labels()
        self._subgroups, self._fits, self._increments = list(plans), fits, increments
        self._runs: dict[tuple[Cell, Hashable], Run] = {}
        for cell, subgroup in product(plan.cells, plans):
            lacking = DataError(f"It has no rows of {subgroup}.")
            outcomes = {
                city: each.fits.get((cell, subgroup), lacking) for city, each in fits.items()
            }
            request, label = plans[subgroup].request(cell), plan.error_labels[cell.error]
            run = Run.of(request, outcomes, label)
            self._runs[cell, subgroup] = replace(run, refit=partial(refit, request, subgroup))

        # A model's runs under each error have the same cities or, with same_days, all runs have.
        self._pooled: dict[tuple[Cell, Hashable], list[Run]] = {}
        for subgroup in plans:
            everywhere = common_cities(self._runs[cell, subgroup] for cell in plan.cells)
            for cell in (each for each in plan.cells if not each.error):
                runs = [
                    self._runs[cell._replace(error=at), subgroup] for at in range(len(plan.errors))
                ]
                cities = everywhere if plan.same_days else None
                self._pooled[cell, subgroup] = pool_runs(stage, runs, cities, "This row")

    def rows(self) -> list[EffectRow]:
        """Return the rows by outcome, pollutant, adjustment, subgroup, group, lags and error."""
        plan, rows = self._plan, []
        for (cell, subgroup), runs in self._pooled.items():
            for row in (row for own in rows_by_run(runs, self._increments) for row in own):
                other = next((name for name in cell.exposures if name != row.exposure), "")
                effect = replace(row.effect, lags=plan.lag_labels(row.exposure)[cell.lag])
                rows.append(
                    replace(
                        row, effect=effect, count=cell.outcome, subgroup=subgroup,
                        adjusted_for=other, lag_choice=cell.lag,
                    )
                )  # fmt: skip
        groups = list(dict.fromkeys(row.group for row in rows))

        def place(row: EffectRow) -> tuple[int, ...]:
            return (
                plan.counts.index(row.count),
                plan.exposures.index(row.exposure),
                ["", *plan.exposures].index(row.adjusted_for),
                self._subgroups.index(row.subgroup),
                groups.index(row.group),
                row.lag_choice,
            )

        return sorted(rows, key=place)

    def differences(self, rows: list[EffectRow]) -> list[Difference]:
        """Return one test for the subgroups' rows of each effect."""
        alike: dict[tuple[Cell, str, Any], list[EffectRow]] = {}
        for row in rows if len(self._subgroups) > 1 else []:
            alike.setdefault((self._plan.cell_of(row), row.exposure, row.group), []).append(row)
        return [Difference(own[0], self._difference(key, own)) for key, own in alike.items()]

    def _difference(self, key: tuple[Cell, str, Any], rows: list[EffectRow]) -> WaldTest:
        cell, exposure, group = key
        cities = [
            city
            for city, fits in self._fits.items()
            if key in fits.correlations
            and all(city in row.cities or not self._plan.by for row in rows)
        ]
        if not cities:
            return WaldTest(np.nan, len(self._subgroups) - 1, np.nan)
        runs = [self._runs[cell, subgroup] for subgroup in self._subgroups]
        effects = [
            [self._increments.effect(run.fits[city].response(exposure, group)) for run in runs]
            for city in cities
        ]
        correlations = [self._fits[city].correlations[key] for city in cities]
        within = self._stage.within
        groups = None if within is None else Strata(pd.factorize(within.loc[cities])[0])
        return difference_test(effects, correlations, self._plan.pooling, groups)

    def require_sound(self) -> None:
        """Raise the first failure that is not the readings' ruling out an error."""
        for problem in (each for run in self._runs.values() for each in run.failures.values()):
            if not isinstance(problem, ErrorFractionError):
                raise problem
        require_sound(run for runs in self._pooled.values() for run in runs)

    def account(self) -> Account:
        return Account.of(run.fits for runs in self._pooled.values() for run in runs)

    def _model_words(self, cell: Cell, subgroup: Hashable) -> tuple[str, ...]:
        return cell.outcome, str(subgroup), " with ".join(cell.exposures), self._lags[cell.lag]

    def notes(self) -> list[str]:
        plan, told = self._plan, []
        for ((cell, subgroup), run), city in product(self._runs.items(), self._fits):
            fit = run.fits.get(city)
            own = fit.notes if isinstance(fit, Fitted) else [f"{NOT_FITTED}{run.failures[city]}"]
            model = self._model_words(cell, subgroup)
            of_table = self._fits[city].table_notes.get(subgroup, [])
            told.append(((str(city), *model, run.error), [*of_table, *own]))
        notes = named_notes(
            [
                ((*self._model_words(cell, subgroup), run.error), run.own_notes)
                for (cell, subgroup), runs in self._pooled.items()
                for run in runs
                if isinstance(run, PooledRun)
            ]
        )
        straight = [each.shape._straight for each in plan.model.pollutants]
        if plan.calibrated and (plan.adjusted or len(set(straight)) > 1):
            which = "two pollutants" if plan.adjusted else "a curve"
            notes.append(
                f"Every corrected row is calibrated, as those of {which} must be, so that the rows "
                "compare."
            )
        return notes + self._quartile_notes() + named_notes(told)

    def _quartile_notes(self) -> list[str]:
        """Return a note on each pollutant whose quartiles differ much on the days fitted."""
        notes, plan = [], self._plan
        runs = [run for pooled in self._pooled.values() for run in pooled if run.fits]
        asked = map(plan.each, ("per", "at", "reference"))
        for name, *options in zip(plan.exposures, *asked, strict=True):
            own = (each for run in runs for each in run.responses if each.term.pollutant == name)
            if (first := next(own, None)) is None:
                continue
            alone, spread = first.usual_increment(*options), first.spread
            pairs = zip(alone, self._increments.fixed[name], strict=True)
            gaps = [
                a - b
                for a, b in pairs
                if not isinstance(a, str | None) and not isinstance(b, str | None)
            ]
            if max(map(abs, gaps), default=0) > _FAR * spread.iqr:
                notes.append(
                    f"The rows of {name} take their increment from all of its readings, so that "
                    f"they compare. On the days fitted, its quartiles are "
                    f"{spread.lower_quartile:.4g} and {spread.upper_quartile:.4g} and its median "
                    f"is {spread.median:.4g}, which a single fit would use."
                )
        return notes
