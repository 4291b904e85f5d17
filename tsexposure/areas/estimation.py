"""One fit of an area model: reading its tables, and solving."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tsexposure.areas.distributions import Distribution, Uniform
from tsexposure.areas.kriging import Field
from tsexposure.areas.members import Sample, SubAreas
from tsexposure.areas.risks import DiscreteRisk
from tsexposure.areas.rows import AreaRows
from tsexposure.areas.samples.fitting import People, fit_sample
from tsexposure.areas.samples.roots import Root
from tsexposure.core.arrays import Array
from tsexposure.core.basis import LeastSquares
from tsexposure.core.families import Binomial
from tsexposure.core.risk import AverageRisk, KnownRisk, MomentRisk
from tsexposure.core.solver import AliasedExposureError, Fit, Problem, solve
from tsexposure.errors import AccuracyWarning, DataError, OptionError, TsExposureWarning, listing
from tsexposure.formula.design import Design, Outcome
from tsexposure.present.results import fit_notes

Exposure = str | Distribution | SubAreas | Sample
KRIGED = (
    "The exposures are kriged estimates. Intervals that take them as true covered about 70% of the "
    "time in simulations, not 95%; only the bootstrap interval (interval='bootstrap', --bootstrap) "
    "carries the kriging error."
)
LITTLE_VARIATION = "The exposure varies less between areas than within them"
_COLLINEAR = 0.99  # the share of a mean's variance that the other columns explain


def exposure_names(exposure: Exposure) -> list[str]:
    return [exposure] if isinstance(exposure, str) else exposure.names


def _check_people(rows: AreaRows, people: Array, counts: Array | None) -> None:
    rows.refuse(people < 0, "The population is negative in")
    if counts is not None:
        rows.refuse(counts > people, "There are more cases than people in")
    rows.drop(people == 0, "no population")


def check_expected(rows: AreaRows, expected: Array, counts: Array | None, name: str) -> None:
    """Refuse impossible expected counts. An area without people has no cases and expects none."""
    empty = (expected == 0) & (True if counts is None else ~(counts > 0))
    rows.refuse((expected <= 0) & ~empty, f"The expected count {name!r} is not positive in")
    rows.drop(empty, "no expected count")


def _compare_people(rows: AreaRows, people: Array, totals: Array) -> None:
    """Check the sub-areas' people against their areas'. Sub-areas' people are only weights, so they
    may be in other units, but not out of step."""
    ratio = np.divide(totals, people, out=np.ones(len(people)), where=rows.kept)
    apart = rows.kept & (np.abs(ratio / np.median(ratio[rows.kept]) - 1) > 0.05)
    if apart.any():
        rows.table.notes.append(
            f"The sub-areas' people are over 5% out of step with the population in "
            f"{rows.named(apart)}. Check for missing or repeated sub-areas."
        )


class AreaInputs:
    """The arrays of the rows that are kept."""

    def __init__(
        self,
        rows: AreaRows,
        exposure: Exposure,
        link: str,
        counts: Array | None,
        population: str | float | None,
        expected: str | None,
    ) -> None:
        self.rows, self.link, self.names = rows, link, exposure_names(exposure)
        self.exposure, self.sized_by_people = exposure, expected is None
        people = None if population is None else rows.values(population)
        size = people if expected is None else rows.values(expected)
        if expected is not None and size is not None:
            check_expected(rows, size, counts, expected)
        if people is not None:
            _check_people(rows, people, counts)
        if isinstance(exposure, SubAreas):
            members, values, weights = exposure._read(rows)
            totals = members.totals(np.nan_to_num(weights))[members.group_of_row]
            counted = exposure.population is not None and len(members.names) == len(totals)
            if size is None and counted:
                people = size = totals
                _check_people(rows, people, counts)
            elif size is not None:
                rows.refuse(rows.kept & (totals == 0) & (size > 0), "No sub-area has any people in")
            if counted and people is not None:
                _compare_people(rows, people, totals)
        if size is None:
            raise OptionError(
                "Give each area's population= (--population) or expected= (--expected)."
            )

        self.sample: People | None = None
        self.parameters: tuple[Array, ...] = ()
        self.risk: AverageRisk
        if isinstance(exposure, str):
            self.risk = KnownRisk(rows.values(exposure)[rows.kept, None], link)
        elif isinstance(exposure, SubAreas):
            chosen, sizes = members.gather(weights > 0, np.flatnonzero(rows.kept))
            self.members = members.inside[chosen]
            self.risk = DiscreteRisk(values[chosen], weights[chosen], sizes, link)
        elif isinstance(exposure, Sample):
            self.sample = People(exposure, rows, link, counts, people)
            self.risk = self.sample.risk
        else:
            self.parameters = tuple(each[rows.kept] for each in exposure._read(rows))
            self.risk = exposure._risk(self.parameters[0], self.parameters[1], link)
        self.size = size[rows.kept]
        self.clusters = np.unique(rows.clusters[rows.kept], return_inverse=True)[1]

    @property
    def means(self) -> Array:
        known = self.risk(np.zeros(len(self.size)), np.zeros(self.risk.size))
        return known.by_effect * (1 if self.link == "log" else 2)  # expit's log slope at 0 is 1/2

    @property
    def variation(self) -> float | None:
        """The exposure's variance between the areas over its mean variance within them."""
        points: Any = self.risk
        if isinstance(self.exposure, str) or len(self.size) < 2:
            return None
        if isinstance(self.exposure, SubAreas | Sample):
            within = points.average((points.points[:, 0] - points.each(points.mean[:, 0])) ** 2)
        elif isinstance(self.exposure, Uniform):
            within = self.parameters[1].ravel() ** 2 / 3
        else:
            within = self.parameters[1].reshape(len(self.size), -1)[:, 0]
        between = self.means[:, 0].var(ddof=1)
        if self.sample:  # a sample's mean has an error, and its variance runs low
            several = points.sizes > 1
            sizes = points.sizes[several]
            within = within[several] * sizes / (sizes - 1)
            between = max(
                between - within.sum() / max(len(within), 1) * np.mean(1 / points.sizes), 0
            )
        return float(between / within.mean()) if within.any() else None

    def problem(self, counts: Array, design: Array, risk: AverageRisk | None = None) -> Problem:
        if self.link == "log":
            return Problem(counts, design, risk or self.risk, np.log(self.size))
        return Problem(counts, design, risk or self.risk, family=Binomial(trials=self.size))


@dataclass
class AreaEstimate:
    """A quasi-likelihood ``fit`` or, for most methods with a sample, a ``root`` found from it."""

    inputs: AreaInputs
    fit: Fit
    names: list[str]
    root: Root | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[TsExposureWarning] = field(default_factory=list)


def estimate(inputs: AreaInputs, outcome: Outcome, design: Design) -> AreaEstimate:
    kept, exposure = inputs.rows.kept, inputs.exposure
    confounders = design.matrix.values.rows(kept).toarray()
    start = np.minimum(outcome.middle[kept], inputs.size if inputs.link == "logit" else np.inf)
    problem = replace(inputs.problem(start, confounders), censoring=outcome.censoring(kept))
    if inputs.link == "logit" and (problem.counts == inputs.size).all():
        raise DataError("Everyone is a case, so there is no effect to estimate.")
    if inputs.sample and not design.has_intercept:
        raise OptionError("With a sample, the formula needs its intercept.")
    by_means = replace(problem, risk=KnownRisk(inputs.means, inputs.link))
    collinear = _collinear(confounders, inputs)
    root = None
    try:
        if inputs.sample:
            fit, root, notes, warning_texts = fit_sample(
                inputs.sample, problem, by_means, inputs.size, inputs.clusters
            )
        else:
            fit, notes, warning_texts = _solve(problem, by_means), [], []
    except AliasedExposureError:
        raise DataError(
            f"The areas' means of {listing(inputs.names)} are constant, or collinear with the "
            "other terms, so the effect cannot be estimated."
        ) from None

    if collinear:
        warning_texts.append(
            f"The areas' means of {listing(collinear)} are nearly collinear with the other terms. "
            "The estimate rests on small differences, and the likelihood may have another peak."
        )
    if isinstance(exposure, SubAreas) and isinstance(exposure.value, Field):
        warning_texts.append(KRIGED)
    if inputs.sample and (ratio := inputs.variation) is not None and ratio < 1:
        warning_texts.append(
            f"{LITTLE_VARIATION} (the ratio of the variances is {ratio:.2g}). A sample's estimate "
            "is then often biased towards no effect, and its interval may be too narrow."
        )
    warning_texts += inputs.rows.table.doubts.values()
    warnings = list(map(TsExposureWarning, warning_texts))
    if inaccuracy := _inaccuracy(exposure, inputs, fit):
        warnings.append(AccuracyWarning(inaccuracy))
    common = inputs.sized_by_people and problem.counts.sum() > 0.1 * inputs.size.sum()
    if common and inputs.link == "log":
        notes.append(
            "Over a tenth of the people are cases. The log link is for rare outcomes; "
            "consider link='logit'."
        )
    notes = [
        *(note for note in inputs.rows.table.notes if note not in warning_texts),
        *fit_notes(fit, design.terms, design.names, "area"),
        *notes,
        *map(str, warnings),
    ]
    return AreaEstimate(inputs, fit, fit.names(design.names, inputs.names), root, notes, warnings)


def _solve(problem: Problem, by_means: Problem) -> Fit:
    try:
        return solve(problem)
    except AliasedExposureError:
        size = problem.risk.size
        if size == 1 or not isinstance(by_means.risk, KnownRisk):
            raise
    # Variables with the same means can still be told apart by their variances, away from zero.
    first = solve(
        replace(by_means, risk=KnownRisk(by_means.risk.exposure[:, :1], by_means.risk.link))
    )
    gamma, beta = np.zeros(problem.columns.width), np.zeros(size)
    gamma[first.basis.kept], beta[0] = first.gamma, first.beta[0]
    return solve(problem, (gamma, beta))


def _collinear(design: Array, inputs: AreaInputs) -> list[str]:
    means, found = inputs.means, []
    for index, name in enumerate(inputs.names):
        others = np.column_stack([np.ones(len(means)), design, np.delete(means, index, axis=1)])
        own = means[:, index] - means[:, index].mean()
        if own @ (own - LeastSquares(others).residuals(own)) > _COLLINEAR * (own @ own):
            found.append(name)
    return found


def _inaccuracy(exposure: Exposure, inputs: AreaInputs, fit: Fit) -> str | None:
    if isinstance(inputs.risk, MomentRisk):
        return inputs.risk.inaccuracy(fit.beta, "area")
    nodes = getattr(exposure, "nodes", None)
    if inputs.link == "log" or nodes is None or isinstance(exposure, str | SubAreas | Sample):
        return None
    other = 299 if nodes == 300 else min(2 * nodes, 300)  # 300 is the most that is allowed
    finer = replace(exposure, nodes=other)  # type: ignore[arg-type]
    risk = finer._risk(inputs.parameters[0], inputs.parameters[1], "logit")
    again = fit.predict(fit.problem.design, risk, np.zeros(len(inputs.size)))
    error = np.abs(again - fit.fitted / inputs.size).max()
    if error > 1e-4:
        return f"The quadrature is off by up to {error:.1g} in an area's risk. Try more nodes=."
    return None
