"""Fitting an area model to samples of people, and checking a prior against them."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from tsexposure.areas.equations import Equations
from tsexposure.areas.members import Sample
from tsexposure.areas.risks import DiscreteRisk
from tsexposure.areas.roots import Root, find_root
from tsexposure.areas.rows import Rows
from tsexposure.areas.variance import area_df, influence, require_areas
from tsexposure.core.arrays import Array
from tsexposure.core.effects import critical_value
from tsexposure.core.solver import Fit, Problem, solve
from tsexposure.errors import ConvergenceError, DataError, OptionError, plural

_FAR = 2  # in log risk for one SD of exposure


class People:
    """A sample, checked and laid out by row of the table of areas."""

    def __init__(
        self, sample: Sample, rows: Rows, link: str, counts: Array | None, population: Array | None
    ) -> None:
        self.method, self.prior_size = sample._method(link), sample.prior_size
        prior = sample.prior._read(rows) if sample.prior else None
        members = rows.match(sample.frame, "the sample")
        table, group = members.table, members.group_of_row
        values = table.numbers(sample.value)
        outcomes = (
            table.numbers(sample.outcome, "count") if sample.outcome else np.zeros(len(table))
        )
        complete = ~np.isnan(values + outcomes)
        if not complete.all():
            table.notes.append(
                f"Left out {plural(int(np.sum(~complete)), 'sampled row')} with a missing value."
            )
        sizes = members.totals(complete)[group]
        pairs = self.method == "leave-one-out" or (
            self.method.startswith("corrected") and not (prior and self.prior_size)
        )
        rows.refuse(
            rows.kept & (sizes < 1 + pairs),
            f"The {self.method} method needs "
            f"{'two sampled people' if pairs else 'a sampled person'} "
            "in each area, and these have fewer",
        )
        whole = np.full(len(group), np.inf)
        if population is not None:
            whole = np.bincount(group, np.nan_to_num(population))[group]
            rows.refuse(rows.kept & (sizes > whole), "The sample is larger than the population in")
        if sample.outcome:
            if population is None or counts is None or len(members.names) < len(group):
                raise OptionError(
                    "outcome= needs population=, and the sample must have any strata columns."
                )
            members.refuse(
                members.group[complete & ~np.isin(outcomes, (0, 1))],
                f"{sample.outcome!r} is not 0 or 1 in",
            )
            cases = members.totals(np.where(complete, outcomes, 0))[group]
            impossible = (cases > counts) | (sizes - cases > whole - counts)
            rows.refuse(
                rows.kept & impossible, "The sample has more cases, or non-cases, than its area in"
            )

        chosen, sizes = members.gather(complete, np.flatnonzero(rows.kept))
        self.risk = DiscreteRisk(values[chosen, None], np.ones(len(chosen)), sizes, link)
        self.outcomes = outcomes[chosen] if sample.outcome else None
        self.population = whole[rows.kept]
        self.prior: tuple[Array, Array] | None = None
        if prior:
            mean, variance = prior[0][rows.kept, 0], prior[1][rows.kept, 0, 0]
            self.prior = mean, _smoothed(mean, variance) if sample.smooth_prior else variance

    def equations(self, method: str, counts: Array, size: Array, centre: float) -> Equations:
        risk = self.risk
        centred = DiscreteRisk(risk.points - centre, risk.weights, risk.sizes, risk.link)
        prior = (self.prior[0] - centre, self.prior[1]) if self.prior else None
        return Equations(
            method, centred, counts, size, self.population, prior, self.prior_size, self.outcomes
        )


def _smoothed(mean: Array, variance: Array) -> Array:
    from statsmodels.nonparametric.smoothers_lowess import lowess

    delta = np.ptp(mean) / 1000 if len(mean) > 1000 else 0
    return np.maximum(lowess(variance, mean, frac=0.75, it=0, delta=delta, return_sorted=False), 0)


def fit_sample(
    people: People, problem: Problem, by_means: Problem, size: Array, clusters: Array
) -> tuple[Fit, Root | None, list[str], list[str]]:
    """The fit that a root was sought from, that root, notes and warnings."""
    if people.method == "uncorrected" and not people.prior and people.outcomes is None:
        return solve(problem), None, [], []
    if people.outcomes is not None and not np.allclose(size, people.population):
        raise OptionError(
            "outcome= compares people with their area, so it takes population=, not expected=."
        )
    simple = solve(by_means)
    centre = float(people.risk.points.mean())
    design = simple.confounders.toarray()
    uncentre = np.eye(len(simple.params))
    uncentre[0, -1] = -centre

    def root_of(method: str, start: Array) -> Root:
        equations = people.equations(method, problem.counts, size, centre)
        if people.risk.link == "logit":
            equations = replace(equations, weights=size / simple.variance)
        found = find_root(equations, design, np.linalg.solve(uncentre, start))
        slopes = found.slopes @ np.linalg.inv(uncentre)
        return replace(found, params=uncentre @ found.params, slopes=slopes)

    start = simple.params
    if people.method == "corrected":
        with contextlib.suppress(ConvergenceError):
            start = solve(problem).params
    root = root_of(people.method, start)
    cautions = []
    if abs(root.params[-1] - start[-1]) * people.risk.points.std() > _FAR:
        cautions.append(
            f"The solution, {root.params[-1]:.3g}, is far from the uncorrected estimate, "
            f"{start[-1]:.3g}. With small samples such a root is often an accident of the equation."
        )
    if not (people.prior and people.prior_size) or people.method == "prior-instrument":
        return simple, root, [], cautions

    notes, doubts = [], _prior_misfit(people)
    if people.method == "leave-one-out":
        with contextlib.suppress(ConvergenceError, DataError):
            require_areas(simple, clusters)
            other = root_of("prior-instrument", start)
            ours, theirs = (
                influence(each.scores, each.slopes, clusters, True)[:, -1] for each in (root, other)
            )
            notes.append(
                "With the prior mean as an instrument only (method='prior-instrument'), beta is "
                f"{other.params[-1]:.4g} (SE {np.linalg.norm(theirs):.2g})."
            )
            limit = critical_value(0.99, area_df(simple, clusters)) * np.linalg.norm(ours - theirs)
            if abs(root.params[-1] - other.params[-1]) > limit:
                doubts.append(
                    "the estimate differs from the one that only uses it as an instrument"
                )
    if doubts:
        cautions.append(
            f"The prior looks systematically wrong: {'; '.join(doubts)}. That biases this method; "
            "prefer method='prior-instrument'."
        )
    return simple, root, notes, cautions


def _prior_misfit(people: People) -> list[str]:
    """Differences from the samples, over all areas, that are both clear and sizeable."""
    assert people.prior
    risk, (mean, variance) = people.risk, people.prior
    several = risk.sizes > 1
    spread = risk.average((risk.points - risk.each(risk.mean))[:, 0] ** 2)[several]
    spread *= risk.sizes[several] / (risk.sizes[several] - 1)
    if len(spread) < 5:
        return []
    comparisons = {
        "means": (mean - risk.mean[:, 0], 0.1 * np.sqrt(spread.mean())),
        "variances": (variance[several] - spread, 0.1 * spread.mean()),
    }
    return [
        f"its {what} run {'above' if gaps.mean() > 0 else 'below'} the samples'"
        for what, (gaps, sizeable) in comparisons.items()
        if abs(gaps.mean()) > max(sizeable, 4 * gaps.std(ddof=1) / np.sqrt(len(gaps)))
    ]
