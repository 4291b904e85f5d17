"""What a daily report is about: a comparison, or one model's fits under several errors."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np
import pandas as pd

from tsexposure.comparison.notes import named_notes
from tsexposure.comparison.plan import Plan
from tsexposure.comparison.results import Comparison, contents, subgroup_tables
from tsexposure.errors import OptionError, listing
from tsexposure.exposure.units import printed_units
from tsexposure.pooling.cities import fit_cities
from tsexposure.pooling.pool import SecondStage
from tsexposure.pooling.runs import PooledRun, pool_runs
from tsexposure.report.entries import Entry, Style, alike, together
from tsexposure.report.fits import city_tables
from tsexposure.report.labels import NONE, Labels
from tsexposure.report.options import ABOUT_EFFECTS, ReportOptions
from tsexposure.series.effects.account import Account
from tsexposure.series.effects.rows import EffectRow, Increments, finest, sensitivity_table
from tsexposure.series.runs import Run, require_sound, table_rows
from tsexposure.series.setup.settings import Request
from tsexposure.series.terms.term import Point

ByCity = Mapping[Hashable, Request]


@dataclass(frozen=True)
class MainModel:
    """A model that the report leads with, and what it takes to fit it again on the same days and
    cities. ``requests`` are by the name of their error, as are the runs that are ``at_hand``."""

    entries: list[Entry]
    requests: Mapping[str, ByCity]
    tables: Mapping[Hashable, pd.DataFrame]
    stage: SecondStage
    increments: Increments
    reference: Point | None  # of its curves, if one was given
    at_hand: dict[str, Run] = field(default_factory=dict)

    def run(self, error: str) -> Run:
        """Return the whole results under one error."""
        if error not in self.at_hand:
            (self.at_hand[error],) = self._fit({error: self.requests[error]})
        return self.at_hand[error]

    @property
    def errors(self) -> list[str]:
        """The errors under which it has estimates, from the smallest."""
        fitted = sorted(
            (each for each in self.entries if each.row.fitted),
            key=lambda e: np.nan_to_num(e.fraction, nan=1),
        )
        return list(dict.fromkeys(entry.row.error for entry in fitted))

    @property
    def runs(self) -> list[Run]:
        return [self.run(error) for error in self.errors]

    def changed(self, change: Callable[[Request], Request]) -> list[EffectRow]:
        """Return the model's rows after a change to all of its requests."""
        requests = {
            error: {city: change(request) for city, request in own.items()}
            for error, own in self.requests.items()
        }
        like = self.entries[0].row
        rows = table_rows(self._fit(requests), self.increments)
        return [replace(row, count=like.count, subgroup=like.subgroup) for row in rows]

    def _fit(self, requests: Mapping[str, ByCity]) -> list[Run]:
        runs = [replace(fit_cities(own, self.tables), error=name) for name, own in requests.items()]
        return pool_runs(self.stage, runs, whose="This row")


@dataclass(frozen=True)
class Analysis:
    """All that was fitted. ``requests`` are those that gave an estimate, and ``table`` is every
    estimate as a script gets it. ``plan`` is a comparison's."""

    entries: list[Entry]
    models: list[MainModel]
    requests: list[Request]
    account: Account
    stage: SecondStage
    data: pd.DataFrame
    table: pd.DataFrame
    style: Style
    notes: list[str]
    plan: Plan | None = None
    differences: Sequence[Entry] = ()

    @property
    def units(self) -> dict[str, str]:
        return dict(self.style.units)

    @property
    def exposures(self) -> list[str]:
        return list(dict.fromkeys(entry.row.exposure for entry in self.entries))

    @property
    def outcomes(self) -> list[str]:
        return list(dict.fromkeys(entry.row.outcome for entry in self.entries))

    @property
    def pooled(self) -> bool:
        return len(self.account.cities) > 1


def _style(
    rows: Sequence[EffectRow],
    units: dict[str, str],
    data: pd.DataFrame,
    modifier: str | None,
    subgroup: str | None,
    options: ReportOptions,
) -> Style:
    if not options.labels:
        return Style(units, NONE, finest(rows))
    groups = {modifier: {row.group for row in rows}, subgroup: {row.subgroup for row in rows}}
    labels = Labels(
        options.labels,
        [*data.columns, *(row.exposure for row in rows)],
        {name: own for name, own in groups.items() if name},
        dict.fromkeys(row.outcome for row in rows),
    )
    return Style(units, labels, finest(rows))


def of_fits(runs: Sequence[Run], by: str | None, options: ReportOptions) -> Analysis:
    """Return the analysis of one model's runs, which differ only in their error."""
    stage, increments = (
        SecondStage(by, options.pooling, options.moderators, options.within),
        options.increments(),
    )
    runs = pool_runs(stage, runs)
    require_sound(runs)
    rows, tables = table_rows(runs, increments), city_tables(runs)
    data = pd.concat([t.assign(**{by: [c] * len(t)}) if by else t for c, t in tables.items()])
    data.attrs = {"units": runs[-1].example.model.data.attrs.get("units", {})}
    units = printed_units(data, runs[0].request.settings.names, options.units)
    style = _style(rows, units, data, runs[0].request.settings.modifier, None, options)
    entries = together((Entry.of(row, style) for row in rows), "change")
    requests = {run.error: {city: fit.request for city, fit in run.fits.items()} for run in runs}
    of_pools = [
        ((run.error,), [note for pooled in run.pools for note in pooled.notes])
        for run in runs
        if isinstance(run, PooledRun)
    ]
    own = [((str(city), run.error), fit.notes) for run in runs for city, fit in run.fits.items()]
    model = MainModel(
        entries,
        requests,
        tables,
        stage,
        increments,
        options.reference,
        {run.error: run for run in runs},
    )
    return Analysis(
        entries=entries,
        models=[model],
        requests=[request for each in requests.values() for request in each.values()],
        account=Account.of(run.fits for run in runs),
        stage=stage,
        data=data.reset_index(drop=True),
        table=sensitivity_table(rows, after=[*(["cities", "i2"] if by else []), "error"]),
        style=style,
        notes=[*named_notes(of_pools), *named_notes(own)],
    )


def of_comparison(comparison: Comparison, options: ReportOptions) -> Analysis:
    """Return a comparison's analysis. Its main models are each pollutant's at the first lags."""
    if given := options.given(*ABOUT_EFFECTS):
        raise OptionError(
            f"A comparison has its effects already, so its report takes no {listing(given)}."
        )
    (plan, rows, differences, account), data = contents(comparison), comparison.data
    if not any(row.fitted for row in rows):
        raise OptionError(f"No row has an estimate to report. {rows[0].note}")
    units = printed_units(data, plan.exposures, options.units)
    stage = plan.stage(data)
    increments = Increments(plan.per, plan.level)
    increments.fixed = {row.exposure: row.increment for row in rows}
    style = _style(rows, units, data, plan.model.modifier, plan.subgroup, options)
    entries = [Entry.of(row, style) for row in rows]
    main = [entry for entry in entries if not (entry.row.lag_choice or entry.row.adjusted_for)]
    models, tables_of = [], cache(partial(subgroup_tables, comparison))
    for own in alike(main, "count", "exposure", "subgroup"):
        own_plan, tables = tables_of(own[0].row.subgroup)
        cities = [city for entry in own for city in entry.row.cities] or list(tables)
        requests = {
            entry.row.error: dict.fromkeys(cities, own_plan.request(plan.cell_of(entry.row)))
            for entry in own
        }
        name = own[0].row.exposure
        reference = (
            plan.reference.get(name) if isinstance(plan.reference, Mapping) else plan.reference
        )
        models.append(MainModel(own, requests, tables, stage, increments, reference))
    # A test is marked by no warning of its first subgroup's, and lacks a result without them all.
    tests = [
        Entry.of(replace(row, note="", nobs=int(test.pvalue >= 0)), style).having(**test._asdict())
        for row, test in differences
    ]
    cells = dict.fromkeys(plan.cell_of(row) for row in rows if row.fitted)
    return Analysis(
        entries=entries,
        models=models,
        requests=[plan.request(cell) for cell in cells],
        account=account,
        stage=stage,
        data=data,
        table=comparison.table,
        style=style,
        notes=comparison.notes,
        plan=plan,
        differences=tests,
    )
