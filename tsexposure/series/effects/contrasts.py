"""What can be asked of a daily fit's exposure coefficients."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.core.covariance import SANDWICHES
from tsexposure.core.pooling import root
from tsexposure.errors import OptionError, check_number
from tsexposure.present.effects import (
    MOST_FOR_A_SANDWICH,
    Effect,
    SpectralTest,
    WaldTest,
    hotelling,
    wald_test,
)
from tsexposure.series.effects.fitted import Fitted
from tsexposure.series.effects.minimum import DRAWS, generator, minimum
from tsexposure.series.effects.response import (
    FIELDS,
    Change,
)
from tsexposure.series.effects.rows import Increments, change_columns
from tsexposure.series.terms.term import Point, places


class Effects(ABC):
    """``exposure=`` and ``group=`` choose a pollutant and a group of the modifier. Each is needed
    only where there is a choice."""

    _record: Fitted

    @property
    @abstractmethod
    def _spectral_cov(self) -> Array:
        """The exposure's covariance under ``cov_type="spectral"``."""

    @property
    def groups(self) -> list[Any]:
        """The modifier's groups; empty without one."""
        return self._record.groups

    def effect(
        self,
        per: float | str | None = None,
        *,
        level: float = 0.95,
        exposure: str | None = None,
        group: Any = None,
        at: Point | None = None,
        reference: Point | None = None,
    ) -> Effect:
        """Return the relative risk for more of the pollutant, summed over its lags.

        Parameters
        ----------
        per
            The number of units, or ``"iqr"`` for the readings' interquartile range. It is by
            default 10, or 1 for an exposure that runs from 0 to 1.
        level
            Of the interval.
        exposure, group
            A pollutant and a group of the modifier, where there is a choice.
        at, reference
            Two levels to compare, in place of ``per``. A curve needs them. The reference is by
            default the median. On a curve either may be a percentile of the readings, such as
            ``"99%"``, or ``"minimum"`` for the level of least risk.

        Returns
        -------
        Effect
            It has the ``ratio`` with its ``lower`` and ``upper`` limits, and the ``percent``
            change.

        Examples
        --------
        >>> import tsexposure as tx
        >>> data = tx.simulate_series(1000, baseline=40, correlation="ar", seed=1)
        >>> model = tx.DailyCountModel("asthma ~ ns(date, per_year=4)", data, exposure="pm10")
        >>> round(model.fit().effect(per="iqr").percent, 1)
        5.6
        """
        response = self._record.response(exposure, group)
        return response.effect(response.change(per, at, reference), level)

    def effects(
        self,
        per: float | str = "iqr",
        *,
        level: float = 0.95,
        at: Point | None = None,
        reference: Point | None = None,
    ) -> pd.DataFrame:
        """Return one row for each pollutant and group, with its ``change`` in words.

        A curve's row compares ``at`` with ``reference``, or else its upper quartile with its lower.
        """
        increments, rows = Increments(per, level, at, reference), []
        increments.require_shapes(term.shape for term in self._record.terms)
        for response in self._record.responses:
            effect = response.effect(response.change(*increments.of(response)), level)
            row = response.which | {"lags": effect.lags} | change_columns(effect)
            rows.append(row | {name: getattr(effect, name) for name in (*FIELDS, "pvalue")})
        return pd.DataFrame(rows)

    def joint_effect(
        self, changes: Mapping[str, Any], *, level: float = 0.95, group: Any = None
    ) -> Effect:
        """Return the relative risk when several pollutants rise together, each over its own lags.

        ``changes`` gives each a number of units, ``"iqr"``, or a pair of levels (from, to).
        """
        if not isinstance(changes, Mapping) or not changes:
            example = dict.fromkeys((term.pollutant for term in self._record.terms), 10)
            raise OptionError(f"joint_effect takes each pollutant's change, as in {example}.")
        contrast, parts = np.zeros(len(self._record.beta)), []
        for name, size in changes.items():
            where = self._record.which_term(name), self._record.which_group(group)
            response = self._record.response_at(*where)
            if isinstance(size, tuple | list) and len(size) == 2:
                change = response.change(None, size[1], size[0])
            elif response.term.curved:
                raise OptionError(
                    f"The effect of {name} is a curve, so give it two levels: (from, to)."
                )
            else:
                units = check_number(name, size) if not isinstance(size, str) else None
                change = response.change(size if units is None else abs(units) or 1, None, None)
                if units is not None and units <= 0:
                    fall = f"for {abs(units):g} less of {response.term.slope_label}"
                    change = Change(np.array([units]), 1, fall)
            contrast += self._record.contrast(*where, change)
            parts.append(response.effect(change, level))
        lags = {part.lags for part in parts}
        words = [
            part.change.removeprefix("for ") or f"{part.per:g} more of {part.exposure}"
            for part in parts
        ]
        if len(lags) > 1:
            words = [f"{each} ({part.lags})" for each, part in zip(words, parts, strict=True)]
        joint = self._record.freedom.effect(
            contrast,
            float(contrast @ self._record.beta),
            float(contrast @ self._record.exposure_cov @ contrast),
            per=1,
            exposure=" and ".join(changes),
            lags=parts[0].lags if len(lags) == 1 else "",
            level=level,
        )
        return replace(joint, change=f"for {' and '.join(words)}", group=parts[0].group)

    def lag_effects(
        self,
        per: float | str | None = None,
        *,
        level: float = 0.95,
        cumulative: bool = False,
        exposure: str | None = None,
        group: Any = None,
        at: Point | None = None,
        reference: Point | None = None,
    ) -> pd.DataFrame:
        """Return the effect at each lag or, with ``cumulative``, up to each lag. The rest is as in
        ``effect``."""
        response = self._record.response(exposure, group)
        return response.lag_effects(response.change(per, at, reference), level, cumulative)

    def curve(
        self,
        at: Any = None,
        reference: Point | None = None,
        lag: int | None = None,
        *,
        level: float = 0.95,
        exposure: str | None = None,
        group: Any = None,
    ) -> pd.DataFrame:
        """Return the relative risk at each ``value`` against a ``reference``, by default the
        median.

        ``at`` defaults to a grid over the readings. The curve is summed over the lags, or is that
        of one ``lag``.
        """
        return self._record.response(exposure, group).curve(at, reference, lag, level)

    def minimum(
        self,
        *,
        level: float = 0.95,
        exposure: str | None = None,
        group: Any = None,
        draws: int = DRAWS,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Return one row with the ``value`` and the ``percentile`` at which a curve is lowest.

        The curve is summed over its lags, and searched at percentiles 1 to 99. ``lower`` and
        ``upper`` are the limits of the value among so many ``draws`` of the curve. A ``note`` says
        when the minimum or its interval reaches either end.
        """
        response = self._record.response(exposure, group)
        beta, cov = response.summed
        noise = root(cov) @ generator(draws, seed).standard_normal((len(beta), int(draws)))
        found = minimum(response.term, beta, beta[:, None] + noise, level)
        return pd.DataFrame([found], [response.title])

    def _test(self, contrasts: Array) -> WaldTest:
        fit = self._record
        estimates = contrasts @ fit.beta
        if len(contrasts) > MOST_FOR_A_SANDWICH and fit.cov_type in SANDWICHES and not fit.stacked:
            return SpectralTest(*wald_test(estimates, contrasts @ self._spectral_cov @ contrasts.T))
        cov = contrasts @ fit.exposure_cov @ contrasts.T
        freedom = fit.freedom.joint_df(contrasts, cov)
        if freedom <= len(contrasts) - 1:  # too little to estimate so large a covariance from
            return WaldTest(np.nan, len(contrasts), np.nan)
        test = wald_test(estimates, cov)
        return hotelling(test, freedom) if freedom < np.inf else test

    def linearity(self, *, exposure: str | None = None, group: Any = None) -> WaldTest:
        """Return Wald's test that a spline is a straight line at every lag, in one group or in
        all.

        A test of over three degrees of freedom uses the spectral covariance in place of a sandwich.
        With clusters it is Hotelling's test, given as the chi-squared statistic with its p-value.
        """
        curves = [index for index, term in enumerate(self._record.terms) if term.curved]
        index = (
            curves[0]
            if exposure is None and len(curves) == 1
            else self._record.which_term(exposure)
        )
        term = self._record.terms[index]
        groups = np.eye(len(term.groups))
        if group is not None:
            groups = groups[[self._record.which_group(group)]]
        own = np.kron(
            groups, np.kron(self._record.response_at(index, 0).bends(), np.eye(term.basis.shape[1]))
        )
        return self._test(self._among_all(index, own))

    def modification(self, *, exposure: str | None = None) -> WaldTest:
        """Return Wald's test that the effect, summed over the lags, is the same in every group. It
        is of one pollutant, or of all together, and its covariance is as in ``linearity``."""
        if not self.groups:
            raise OptionError("A test of modification needs a model with modifier=.")
        chosen = (
            range(len(self._record.terms))
            if exposure is None
            else [self._record.which_term(exposure)]
        )
        differences, blocks = np.diff(np.eye(len(self.groups)), axis=0), []
        for index in chosen:
            term = self._record.terms[index]
            overall = np.kron(np.eye(term.places.shape[1]), term.basis.sum(axis=0))
            blocks.append(self._among_all(index, np.kron(differences, overall)))
        return self._test(np.vstack(blocks))

    def _among_all(self, term: int, contrasts: Array) -> Array:
        """Return one term's contrasts, as contrasts of all the terms' coefficients."""
        out = np.zeros((len(contrasts), len(self._record.beta)))
        out[:, places(self._record.terms)[term].ravel()] = contrasts
        return out
