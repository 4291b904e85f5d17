"""The one way from fits to a table: each request makes a run, and each run gives rows."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from tsexposure.errors import ErrorFractionError, TsExposureError, as_list
from tsexposure.formula.design import split_formula
from tsexposure.formula.words import code_in_words
from tsexposure.present.effects import Effect
from tsexposure.series.effects.fitted import Fitted
from tsexposure.series.effects.response import Increment, Response
from tsexposure.series.effects.rows import EffectRow, Increments
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.results import DailyCountResults
from tsexposure.series.setup.settings import Request
from tsexposure.series.terms.term import ExposureTerm

FitOrError = DailyCountResults | Fitted | TsExposureError


@dataclass(frozen=True)
class Run:
    """What came of a request in each city. One series counts as the one city "".

    ``results`` are the whole results, where they were kept. A run without ``fits`` has a
    ``problem``. ``error`` is the name of its error in a table.
    """

    request: Request
    fits: Mapping[Hashable, Fitted]
    failures: Mapping[Hashable, TsExposureError] = field(default_factory=dict)
    results: Mapping[Hashable, DailyCountResults] = field(default_factory=dict)
    problem: TsExposureError | None = None
    error: str = ""
    refit: Callable[[Hashable], DailyCountResults] | None = None

    def whole(self, city: Hashable) -> DailyCountResults:
        """Return a city's results, which are fitted again if they were not kept."""
        return self.results[city] if self.refit is None else self.refit(city)

    @classmethod
    def of(cls, request: Request, outcomes: Mapping[Hashable, FitOrError], error: str = "") -> Run:
        fits, failures, results = {}, {}, {}
        for city, each in outcomes.items():
            if isinstance(each, TsExposureError):
                failures[city] = each
            elif isinstance(each, Fitted):
                fits[city] = each
            else:
                fits[city], results[city] = each._record, each
        return cls(request, fits, failures, results, None if fits else _refusal(failures), error)

    @property
    def example(self) -> DailyCountResults:
        """The first city's results."""
        return next(iter(self.results.values()))

    @property
    def corrected(self) -> bool:
        return any(each.corrected for each in self.fits.values())

    def fractions(self, exposure: str | None = None) -> list[float]:
        """Return each city's fraction for this pollutant or, if it has none, its largest."""
        fits = self.fits.values()
        return [each.error_fractions.get(exposure or "") or each.error_fraction for each in fits]

    @cached_property
    def responses(self) -> list[Response]:
        """One response for each pollutant and group."""
        return self.fits[""].responses

    def rows(self, increments: Increments) -> list[EffectRow]:
        """Return a row for each of the responses."""
        increments.require_shapes(each.shape for each in self.request.settings.pollutants)
        fit = self.fits[""]
        return [self._row(each, [fit], fit.warnings, increments) for each in self.responses]

    def _row(
        self, response: Response, fits: Sequence[Fitted], notes: list[str], increments: Increments
    ) -> EffectRow:
        name, increment = response.term.pollutant, increments.of(response)
        beyond = response.extrapolation([increment.at, increment.reference])
        beyond = beyond or response.impossible(increment.per)
        own = [each.error_fractions[name] for each in fits]
        largest = [each.error_fraction for each in fits]
        return EffectRow(
            effect=increments.effect(response),
            increment=increment,
            outcome=self.outcome,
            exposure=name,
            group=response.group,
            error=self.error,
            error_fraction=float(np.median(own)),
            model_fraction=float(np.median(own if any(own) else largest)),
            corrected=any(each.corrected for each in fits),
            calibrated=any(each.calibrated for each in fits),
            nobs=sum(each.nobs for each in fits),
            note=" ".join([*notes, beyond]).strip(),
            beyond=beyond,
        )

    @property
    def outcome(self) -> str:
        """The counts, in words."""
        return code_in_words(split_formula(self.request.settings.formula)[0])

    def blank_rows(self, like: Sequence[EffectRow], increments: Increments) -> list[EffectRow]:
        """Return the rows of a run without fits. They are for the effects of the rows ``like``
        them or, if there are none, for each pollutant."""
        settings = self.request.settings
        effects = [(row.exposure, row.group, row.effect, row.increment) for row in like]
        for each in () if like else settings.pollutants:
            term = ExposureTerm(each.name, each.lag, settings.personal is not None, each.shape)
            increment = increments.fixed.get(each.name, Increment())
            effects.append((each.name, None, _unknown_effect(term, increment), increment))
        asked = {
            each.name: np.nan if each.held_out else _fraction(each.assumed)
            for each in settings.pollutants
        }
        numbers: Any = dict.fromkeys(("estimate", "se", "lower", "upper", "pvalue"), np.nan)
        return [
            EffectRow(
                effect=replace(effect, level=increments.level, **numbers),
                increment=increment,
                outcome=self.outcome,
                exposure=name,
                group=group,
                error=self.error,
                error_fraction=float(asked[name]),
                model_fraction=float(asked[name] or np.max(list(asked.values()))),
                corrected=settings.corrected,
                calibrated=settings.calibrated,
                note=str(self.problem),
            )
            for name, group, effect, increment in effects
        ]


def _fraction(error: MonitorError | None) -> float:
    return np.nan if error and error.variance else (error and error.fraction) or 0.0


def _unknown_effect(term: ExposureTerm, increment: Increment) -> Effect:
    per, at, reference = increment
    change = "" if at is None or reference is None else term.change_words(at, reference)
    return Effect(
        estimate=np.nan, se=np.nan, lower=np.nan, upper=np.nan, per=per or np.nan,
        exposure=term.label if change else term.slope_label, lags=str(term.lag), change=change,
    )  # fmt: skip


def _refusal(failures: Mapping[Hashable, TsExposureError]) -> TsExposureError:
    """Return one refusal for all. Where cities rule out an error it is that of the strictest, as
    the others allow what it does."""
    if list(failures) == [""]:
        return failures[""]
    bounds = {name: getattr(each, "largest", None) for name, each in failures.items()}
    known = {name: bound for name, bound in bounds.items() if bound is not None}
    name = min(known, key=known.__getitem__) if known else next(iter(failures))
    problem = copy.copy(failures[name])
    problem.args = (f"No city could be fitted. For {name}: {problem}",)
    return problem


def run_of(result: DailyCountResults) -> Run:
    return Run.of(result._record.request, {"": result})


def under_errors(request: Request, changes: Any, run: Callable[[Request], Run]) -> list[Run]:
    """Return a run under each of the changes that ``with_error`` takes. An error that the readings
    rule out leaves the others standing, and any other refusal is raised."""
    runs = []
    for change in [changes] if isinstance(changes, Mapping) else as_list(changes):
        runs.append(run(request.with_error(change)))
        require_sound(runs[-1:])
    return runs


def require_sound(runs: Iterable[Run]) -> None:
    """Raise the first problem that lies with the model or the table, and not with an error."""
    for run in runs:
        if run.problem and not isinstance(run.problem, ErrorFractionError):
            raise run.problem


def rows_by_run(runs: Sequence[Run], increments: Increments) -> list[list[EffectRow]]:
    """Return the rows of each run of one model. Those of a run that failed give its reason."""
    fitted = [run.rows(increments) if run.fits else [] for run in runs]
    like = next(filter(None, fitted), [])
    return [
        rows or run.blank_rows(like, increments) for run, rows in zip(runs, fitted, strict=True)
    ]


def table_rows(runs: Sequence[Run], increments: Increments) -> list[EffectRow]:
    """Return the same in one list."""
    return [row for rows in rows_by_run(runs, increments) for row in rows]
