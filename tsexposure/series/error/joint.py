"""The exposure model: from the pollutants' readings to their true levels on each day."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.linalg import block_diag

from tsexposure.core.arrays import Array
from tsexposure.core.lagged import lagged_cross, lagged_gram
from tsexposure.errors import DataError, ErrorFractionError
from tsexposure.series.error import process as processes
from tsexposure.series.error.levels import ExactLevel, Levels, UncertainLevel
from tsexposure.series.error.monitor import ruled_out
from tsexposure.series.error.moves import Move, PosteriorMoves
from tsexposure.series.error.pollutant import PollutantFit, Split
from tsexposure.series.error.posterior import Process, error_correlations
from tsexposure.series.error.readings import Readings

_EXACT = 1e-12  # as a share of the variance, an error that pins a level to its reading
_FAINT = 1e-3
_STEP = 1e-20
_LONGEST_MEMORY = 60  # days


class ExposureFit:
    """Estimates the parameters tau = (alpha, s2, c), and conditions on a series.

    Each pollutant has its regression alpha and residual variance s2. The residuals' correlations c
    run between pollutants as well as between days. A pollutant without error tells of the others.
    """

    def __init__(self, pollutants: Sequence[PollutantFit], error_correlation: Array) -> None:
        self.pollutants, self._error_correlation = list(pollutants), error_correlation
        errors = [each.error for each in pollutants if each.error.corrects]
        self._correlation = errors[0].correlation
        self._splits = [each.split for each in pollutants]
        self._variance = np.array([each.variance for each in pollutants])
        self._site_variance = np.array([each.site_variance for each in pollutants])
        self._phi = np.array([each.error.autocorrelation for each in pollutants], dtype=float)
        self.acf = processes.autocorrelations(
            _side_by_side(self._splits, "residuals"),
            _side_by_side(self._splits, "observed"),
            max(error.order for error in errors),
        )
        self._require_common_days()
        self.notes: list[str] = []
        for index, each in enumerate(pollutants):
            subject = "readings" if len(pollutants) == 1 else f"readings of {each.readings.name}"
            self.notes += each.notes + processes.lacking_lags(self.acf[1:, index, index], subject)
        self.process, self.warnings = self._checked_process()

    def _require_common_days(self) -> None:
        for pair in np.argwhere(np.isnan(self.acf[0])):
            one, other = (self.pollutants[index].readings.name for index in pair)
            raise DataError(
                f"{one} and {other} are read together on under {processes.MIN_PAIRS} days, too few "
                "to correct them together."
            )

    def _by_day(self, site_variance: Array, splits: Sequence[Split]) -> Array:
        return np.maximum(site_variance, _EXACT * self._variance) / _side_by_side(splits, "sites")

    def _signal(self, site_variance: Array) -> Array:
        """Return the covariances that this error leaves for the signal; NaN where not known."""
        observed = _side_by_side(self._splits, "observed")
        error_sd = np.sqrt(self._by_day(site_variance, self._splits)) * observed
        read = observed * 1.0
        error = error_correlations(self._phi, self._error_correlation, len(self.acf) - 1)
        error *= error_sd.T @ error_sd / (read.T @ read)
        return self.acf * np.sqrt(np.outer(self._variance, self._variance)) - error

    def _process_for(self, multiple: float) -> Process | None:
        """Return the process under this multiple of the errors, if it leaves a possible signal."""
        if any(multiple * each.error_variance >= each.variance for each in self.pollutants):
            return None
        site_variance = multiple * self._site_variance
        try:
            signal = processes.completed(self._signal(site_variance), self._correlation)
        except np.linalg.LinAlgError:
            return None
        if self._correlation == "ar" and not processes.is_stationary(signal, "ar"):
            return None
        return Process(
            signal_cov=signal,
            correlation=self._correlation,
            error_variance=self._by_day(site_variance, self._splits),
            error_autocorrelation=self._phi,
            error_correlation=self._error_correlation,
            observed=_side_by_side(self._splits, "observed"),
        )

    def _checked_process(self) -> tuple[Process, list[str]]:
        """Refuse errors that leave no possible signal; or warn, where a fit can go on."""
        for each in self.pollutants:
            if each.error_variance >= each.variance:
                raise self._refusal(
                    f"the error's variance ({each.error_variance:.4g}) is not below that of the "
                    f"{each.scale.readings} of {each.readings.name} about their regression "
                    f"({each.variance:.4g}), so no signal is left"
                )
        process = self._process_for(1)
        if process is None:
            ties = (
                "autocorrelated"
                if len(self.pollutants) == 1
                else "correlated, with each other or from day to day,"
            )
            raise self._refusal(f"they are too strongly {ties} to hold that much noise")
        if self._correlation == "ar" or processes.is_stationary(process.signal_cov, "banded"):
            return process, []
        if self._covariance(self._splits, process, 0) is None:
            raise self._negative_variance()
        return process, [
            f"At an error fraction of {self.pollutants[0].fraction:.3g}, no stationary signal has "
            "these banded autocorrelations (its spectrum dips below zero). The conditional moments "
            "still exist, but correlation='ar' is safer."
        ]

    def _negative_variance(self) -> ErrorFractionError:
        return self._refusal(
            f"under correlation={self._correlation!r} it implies a negative variance"
        )

    def _refusal(self, reason: str) -> ErrorFractionError:
        def allows(multiple: float) -> bool:
            process = self._process_for(multiple)
            if process is None or self._correlation == "ar":
                return process is not None
            return self._covariance(self._splits, process, 0) is not None

        sizes = {each.readings.name: (each.error, each.fraction) for each in self.pollutants}
        return ruled_out(sizes, processes.largest_multiple(allows), reason)

    @cached_property
    def memory(self) -> int:
        """The number of days over which one reading's error bears on the levels around it."""
        process, furthest = self.process, 0
        for index, each in enumerate(self.pollutants):
            if not each.error.corrects:
                continue
            read = np.flatnonzero(each.split.observed)
            distances = np.abs(np.arange(len(each.split.observed)) - read[len(read) // 2])
            near = distances < len(process.error_acf)
            error = np.zeros(process.observed.shape)
            error[near, index] = process.error_acf[distances[near], index, index]
            response = np.abs(process.posterior.mean(error * process.observed))[:, index]
            furthest = max(furthest, distances[response >= _FAINT * response.max()].max())
        return int(min(furthest, _LONGEST_MEMORY))

    def conditioned(self, reach: int) -> list[UncertainLevel]:
        """Return each pollutant's level given the fitted series, also where it has no error."""
        return self._condition(self._splits, self.process, reach)[0]

    def levels(self, readings: Sequence[Readings], reach: int) -> Levels:
        """Return the true levels given a whole series, with covariances up to ``reach`` days
        apart."""
        splits, process = self._splits, self.process
        if readings[0] is not self.pollutants[0].readings:
            splits = [
                each.split_of(own) for each, own in zip(self.pollutants, readings, strict=True)
            ]
            process = replace(
                process,
                error_variance=self._by_day(self._site_variance, splits),
                observed=_side_by_side(splits, "observed"),
            )
        uncertain, cov = self._condition(splits, process, reach)
        each: list[ExactLevel | UncertainLevel] = list(uncertain)
        for index, (fit, own) in enumerate(zip(self.pollutants, readings, strict=True)):
            if not (fit.error.corrects or fit.impute):
                each[index] = ExactLevel(own.table.spread(own.values))
        return Levels(tuple(each), cov)

    def moves(self, reach: int) -> Iterator[Move]:
        """Yield the fitted series' levels' derivatives by each log s2, and then by each c."""
        residuals, means = (_side_by_side(self._splits, name) for name in ("residuals", "mean"))
        posterior = PosteriorMoves(self.process, residuals, ~np.isnan(means), reach)
        signal, sd = self._signal(self._site_variance), np.sqrt(self._variance)

        def of_signal(change: Array) -> Move:
            # Entries without pairs follow the rest. A complex step differentiates that exactly.
            if np.isnan(signal).any():
                moved = processes.completed(signal + 1j * _STEP * change, self._correlation)
                change = moved.imag / _STEP
            return posterior.of_signal(change)

        for index, each in enumerate(self.pollutants):
            own = np.arange(len(sd)) == index
            if each.error.fraction:
                move = posterior.of_scale(index)
                yield move._replace(
                    centre=move.centre + own * each.scale.shortfall(each.site_variance)
                )
            else:
                yield of_signal(self.acf * np.outer(sd, sd) * (own[:, None] / 2 + own / 2))
        for k, p, q in processes.estimated_entries(self.acf):
            change = np.zeros(self.acf.shape)
            change[k, p, q] = sd[p] * sd[q]
            change[0] += change[0].T.copy()
            yield of_signal(change)

    def _covariance(self, splits: Sequence[Split], process: Process, reach: int) -> Array | None:
        """Return the posterior's band; None if the process is impossible."""
        try:
            cov = process.posterior.covariance(reach)
        except np.linalg.LinAlgError:
            return None
        for index, split in enumerate(splits):
            if (
                cov[index, index, 0][~np.isnan(split.mean)] <= -1e-12 * self._variance[index]
            ).any():
                return None
        return cov

    def _condition(
        self, splits: Sequence[Split], process: Process, reach: int
    ) -> tuple[list[UncertainLevel], Array]:
        cov = self._covariance(splits, process, reach)
        if cov is None:
            raise self._negative_variance()
        signal, levels = process.posterior.mean(_side_by_side(splits, "residuals")), []
        for index, (each, split) in enumerate(zip(self.pollutants, splits, strict=True)):
            # Each monitor is right on average, so its log, and a mean of such logs, is low by
            # half of one monitor's variance.
            mean = split.mean + each.scale.shortfall(each.site_variance)
            levels.append(
                UncertainLevel(
                    each.scale,
                    centre=mean + signal[:, index],
                    cov=cov[index, index],
                    reading=np.where(split.observed, mean + split.residuals, np.nan),
                    noise=process.error_variance[:, index],
                )
            )
        return levels, cov

    @cached_property
    def _residual_acf(self) -> Array:
        return processes.residual_correlations(self.process)

    @cached_property
    def _variance_covariance(self) -> Array:
        return processes.variance_covariance(self._residual_acf, self.process.observed)

    @cached_property
    def parameter_covariance(self) -> Array:
        """The covariance of the log s2 and the estimated c, in the order of ``moves``."""
        entries, nobs = processes.estimated_entries(self.acf), self.process.observed.sum(axis=0)
        of_acf = processes.correlation_covariance(self._residual_acf, entries, nobs)
        return block_diag(self._variance_covariance, of_acf)

    @property
    def error_uncertainty(self) -> Array:
        """The covariance of the logs of the errors' variances, which fractions take from s2."""
        by_fraction = np.array([bool(each.error.fraction) for each in self.pollutants])
        return self._variance_covariance * np.outer(by_fraction, by_fraction)

    def mean_covariance(self, pulls: Iterable[Array]) -> Array:
        """Return the covariance that estimating the regressions gives to some quantities.

        ``pulls`` says how each moves with the conditional mean of each day and pollutant, a few
        quantities at a time.
        """
        process = self.process
        # The conditional mean is m + G (reading - m), which gives the pull of each day's m...
        by_mean: Iterable[Array] = (pull - process.posterior.adjoint(pull) for pull in pulls)
        if len(self.pollutants) > 1:
            by_mean = list(by_mean)
        # ...and so of each reading's residual...
        by_reading = [
            each.adjoint(pull[:, index] for pull in by_mean)
            for index, each in enumerate(self.pollutants)
        ]
        # ...which is signal plus error. The error's size changes with the sites reporting.
        days = [np.flatnonzero(split.observed) for split in self._splits]
        parts = [
            (process.signal_autocovariance, np.ones(process.observed.shape)),
            (process.error_acf, np.sqrt(process.error_variance)),
        ]
        terms = []
        for cov, sd in parts:
            for p, (columns, coefficients) in enumerate(by_reading):
                terms.append(
                    lagged_gram(columns, days[p], cov[:, p, p], sd[days[p], p], coefficients)
                )
            for p, q in combinations(range(len(days)), 2):
                first, second = (
                    (by_reading[at][0] @ by_reading[at][1]) * sd[days[at], at, None]
                    for at in (p, q)
                )
                cross = lagged_cross(first, days[p], second, days[q], cov[:, p, q], cov[:, q, p])
                terms += [cross, cross.T]
        return np.sum(terms, axis=0)


def _side_by_side(splits: Sequence[Split], field: str) -> Array:
    return np.column_stack([getattr(split, field) for split in splits])
