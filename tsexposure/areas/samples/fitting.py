"""Fitting an area model to samples of people, and checking a prior against them."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from tsexposure.areas.members import Sample
from tsexposure.areas.risks import DiscreteRisk
from tsexposure.areas.rows import AreaRows
from tsexposure.areas.samples.equations import Equations
from tsexposure.areas.samples.roots import Root, find_root
from tsexposure.areas.variance import area_df, influence, require_areas
from tsexposure.core.arrays import Array
from tsexposure.core.solver import Fit, Problem, solve
from tsexposure.errors import ConvergenceError, DataError, OptionError, plural
from tsexposure.present.effects import critical_value

_FAR = 2  # in log risk for one SD of exposure


class People:
    """A sample, checked and laid out by row of the table of areas."""

    def __init__(
        self,
        sample: Sample,
        rows: AreaRows,
        link: str,
        counts: Array | None,
        population: Array | None,
    ) -> None:
        self.method, self.names = sample._method(link), sample.names
        prior = sample.prior._read(rows) if sample.prior else None
        prior_size = rows.values(sample.prior_size if prior else 0)
        rows.refuse(prior_size < 0, f"The prior's size {sample.prior_size!r} is negative in")
        members = rows.match(sample.frame, "the sample")
        table, group = members.table, members.group_of_row
        values = np.column_stack([table.numbers(name) for name in self.names])
        outcomes = (
            table.numbers(sample.outcome, "count") if sample.outcome else np.zeros(len(table))
        )
        complete = ~np.isnan(values.sum(axis=1) + outcomes)
        if not complete.all():
            table.notes.append(
                f"Left out {plural(int(np.sum(~complete)), 'sampled row')} with a missing value."
            )
        sizes = members.totals(complete)[group]
        pairs = np.full(len(sizes), self.method == "leave-one-out")
        if self.method.startswith("corrected"):
            pairs = prior_size == 0
        for needed, people in ((2 * pairs, "two sampled people"), (1, "a sampled person")):
            rows.refuse(
                rows.kept & (sizes < needed),
                f"The {self.method} method needs {people} in each area, and these have fewer",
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
        self.risk = DiscreteRisk(values[chosen], np.ones(len(chosen)), sizes, link)
        self.outcomes = outcomes[chosen] if sample.outcome else None
        self.population, self.prior_size = whole[rows.kept], prior_size[rows.kept]
        self.prior: tuple[Array, Array] | None = None
        if prior:
            mean, covariance = prior[0][rows.kept], prior[1][rows.kept]
            if sample.smooth_prior:
                covariance = _smoothed(mean[:, 0], covariance[:, 0, 0])[:, None, None]
            self.prior = mean, covariance

    def equations(self, method: str, counts: Array, size: Array, centre: Array) -> Equations:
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
    """Return the fit that a root was sought from, that root, notes and warnings."""
    if people.method == "uncorrected" and not people.prior and people.outcomes is None:
        return solve(problem), None, [], []
    if people.outcomes is not None and not np.allclose(size, people.population):
        raise OptionError(
            "outcome= compares people with their area, so it takes population=, not expected=."
        )
    simple = solve(by_means)
    centre, block = people.risk.points.mean(axis=0), simple.exposure_block
    design = simple.confounders.toarray()
    uncentre = np.eye(len(simple.params))
    uncentre[0, block] = -centre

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
    warning_texts = []
    moves = np.abs(root.params - start)[block] * people.risk.points.std(axis=0)
    if moves.max() > _FAR:
        at = block.start + int(moves.argmax())
        which = f" for {people.names[moves.argmax()]}" if len(moves) > 1 else ""
        warning_texts.append(
            f"The solution{which}, {root.params[at]:.3g}, is far from the uncorrected estimate, "
            f"{start[at]:.3g}. With small samples such a root is often an accident of the equation."
        )
    if not people.prior_size.any() or people.method == "prior-instrument":
        return simple, root, [], warning_texts

    notes, at = [], block.start
    doubts = [each for index in range(len(centre)) for each in _prior_misfit(people, index)]
    if people.method == "leave-one-out":
        with contextlib.suppress(ConvergenceError, DataError):
            require_areas(simple, clusters)
            other = root_of("prior-instrument", start)
            ours, theirs = (
                influence(each.scores, each.slopes, clusters, True)[:, at] for each in (root, other)
            )
            notes.append(
                "With the prior mean as an instrument only (method='prior-instrument'), beta is "
                f"{other.params[at]:.4g} (SE {np.linalg.norm(theirs):.2g})."
            )
            limit = critical_value(0.99, area_df(simple, clusters)) * np.linalg.norm(ours - theirs)
            if abs(root.params[at] - other.params[at]) > limit:
                doubts.append(
                    "the estimate differs from the one that only uses it as an instrument"
                )
    if doubts:
        warning_texts.append(
            f"The prior looks systematically wrong: {'; '.join(doubts)}. That biases this method; "
            "prefer method='prior-instrument'."
        )
    return simple, root, notes, warning_texts


def _prior_misfit(people: People, index: int) -> list[str]:
    """Return one variable's differences from the samples, over the areas that use their prior, that
    are both clear and sizeable."""
    assert people.prior
    risk, used = people.risk, people.prior_size > 0
    mean, variance = people.prior[0][:, index], people.prior[1][:, index, index]
    several = used & (risk.sizes > 1)
    spread = risk.average((risk.points - risk.each(risk.mean))[:, index] ** 2)[several]
    spread *= risk.sizes[several] / (risk.sizes[several] - 1)
    if len(spread) < 5:
        return []
    comparisons = {
        "means": ((mean - risk.mean[:, index])[used], 0.1 * np.sqrt(spread.mean())),
        "variances": (variance[several] - spread, 0.1 * spread.mean()),
    }
    which = f" of {people.names[index]}" if risk.size > 1 else ""
    return [
        f"its {what}{which} run {'above' if gaps.mean() > 0 else 'below'} the samples'"
        for what, (gaps, sizeable) in comparisons.items()
        if abs(gaps.mean()) > max(sizeable, 4 * gaps.std(ddof=1) / np.sqrt(len(gaps)))
    ]
