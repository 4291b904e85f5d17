"""Checks on a fitted daily model: autocorrelation, and influential days."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz
from scipy.special import chdtrc

from tsexposure.core.arrays import Array
from tsexposure.core.lagged import lagged_products, pair_counts
from tsexposure.errors import check_whole
from tsexposure.present.summary import Summarised, Summary, summary_text
from tsexposure.series.estimation import Estimate


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Summarised):
    """What the residuals say.

    Attributes
    ----------
    dispersion
        Pearson's statistic over its degrees of freedom.
    counts, exposure
        For each model's residuals, by ``lag`` in days (in weeks for weekly counts): the ``acf``,
        the partial one ``pacf``, their ``pairs``, and the ``ljung_box`` statistic up to that lag
        with its ``pvalue``.
        ``exposure`` is None in an uncorrected fit.
    influence
        By day, most influential first: ``date``, ``count``, ``fitted``, ``resid_pearson``,
        ``leverage``, ``cooks_distance``, and ``dfbetas``, the standard errors by which the day
        raises the effect.
    calibration
        The share of the effect that the correction recovers without calibration, whether or not
        this fit was calibrated. 1 is right. Among pollutants and groups it is the furthest from 1,
        and in an uncorrected fit it is None.
    series
        With ``series=``, the same by series: ``series``, ``count``, ``leverage`` and ``dfbetas``.
        The tables by day are then of all the series' rows together, and a ``leverage`` is a share
        of the information on the effect. Sets without dates have no ``counts``.
    """

    dispersion: float
    counts: pd.DataFrame | None
    exposure: pd.DataFrame | None
    influence: pd.DataFrame
    calibration: float | None = None
    series: pd.DataFrame | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for table in (self.counts, self.exposure):
            if table is not None and "pacf" not in table:  # stored by a release without it
                table["pacf"] = _partial(table["acf"].to_numpy())

    def summary(self) -> Summary:
        """Return the main figures of each check, and the most influential days."""
        facts = {"Dispersion": f"{self.dispersion:.3f}"}
        for name, table in (("Count", self.counts), ("Exposure", self.exposure)):
            if table is not None:
                last = table.iloc[-1]
                facts[f"{name} residuals"] = (
                    f"autocorrelation {', '.join(f'{r:.2f}' for r in table['acf'][:3])}, ...; "
                    f"Ljung-Box {last.ljung_box:.1f} to lag {last.lag:.0f}, p = {last.pvalue:.3g}"
                )
        if self.calibration is not None:
            facts["Calibration"] = (
                f"uncalibrated, the fit recovers {self.calibration:.1%} of an effect"
            )
        tables = [_most_influential(self.influence, "date")] if len(self.influence) else []
        if self.series is not None:
            tables.append(_most_influential(self.series, "series"))
        return summary_text("Checks", facts, tables, [])

    def __repr__(self) -> str:
        return str(self.summary())


def _most_influential(table: pd.DataFrame, label: str) -> pd.DataFrame:
    top = table.head(5)
    shown = pd.DataFrame({"Most influential": top[label].astype(str)})
    for name, style in (("count", "{:g}"), ("fitted", "{:.1f}"), ("dfbetas", "{:+.2f}")):
        if name in top:
            shown[name] = top[name].map(style.format)
    return shown


def autocorrelations(residuals: Array, days: Array, lags: int) -> pd.DataFrame:
    """Return the autocorrelations by calendar lag. Without gaps these are the usual sample
    autocorrelations and Ljung-Box statistics."""
    n = len(days)
    lag = np.arange(1, min(lags, int(days[-1] - days[0])) + 1)
    products = lagged_products(residuals - residuals.mean(), days)
    pairs = pair_counts(days)[lag]
    ratio = products[lag] / (products[0] or np.nan) / np.where(pairs > 0, pairs, np.nan)
    statistic = n * (n + 2) * np.nancumsum(ratio**2 * pairs)
    tested = np.cumsum(pairs > 0)
    full = days[-1] - days[0] + 1
    acf = ratio * n * (1 - lag / full)
    return pd.DataFrame(
        {
            "lag": lag,
            "acf": acf,
            "pairs": pairs.astype(int),
            "ljung_box": statistic,
            "pvalue": np.where(tested > 0, chdtrc(np.maximum(tested, 1), statistic), np.nan),
            "pacf": _partial(acf),
        }
    )


def _partial(acf: Array) -> Array:
    """Return the last of Yule and Walker's coefficients at each order, as far as the acf is
    known."""
    partial, whole = np.full(len(acf), np.nan), np.append(1, acf)
    for order in range(1, len(acf) + 1):
        if np.isnan(whole[order]):
            break
        partial[order - 1] = np.linalg.lstsq(toeplitz(whole[:order]), acf[:order], None)[0][-1]
    return partial


def diagnose(
    solved: Estimate, dates: pd.Series, term: int, contrast: Array, lags: int
) -> Diagnostics:
    """Return the diagnostics for one ``term``, and a ``contrast`` of the exposure's coefficients
    whose standard error is 1."""
    lags = check_whole("lags", lags, 1)
    exposure = None
    if solved.exposure_fit:
        split = solved.exposure_fit.pollutants[term].split
        read = solved.rows.index.rows(split.observed[solved.rows.index.positions])
        exposure = autocorrelations(split.residuals[read.positions], read.clusters, lags)
    counts = autocorrelations(solved.fit.pearson, solved.exposure.index.clusters, lags)
    return Diagnostics(
        solved.fit.pearson_scale,
        counts,
        exposure,
        _influence(solved, dates, contrast),
        solved.correction.recovered,
    )


def _influence(solved: Estimate, dates: pd.Series, contrast: Array) -> pd.DataFrame:
    """Return one-step deletion diagnostics (Pregibon 1981), with the exposure model held fixed."""
    fit = solved.fit
    leverage = fit.weights * fit.gradient.quadratic(fit.information.inverse())
    if strata := fit.problem.strata:
        leverage += fit.weights / strata.sum(fit.weights)[strata.codes]
    free = np.where(leverage < 1 - 1e-8, 1 - leverage, np.inf)  # a day with a term of its own
    change = solved.correction.pulls(contrast) / free
    size = fit.edf + fit.absorbed
    table = pd.DataFrame(
        {
            "date": dates,
            "count": fit.problem.counts,
            "fitted": fit.fitted,
            "resid_pearson": fit.pearson,
            "leverage": leverage,
            "cooks_distance": (fit.pearson / free) ** 2 * leverage / (fit.scale * size),
            "dfbetas": change,
        }
    )
    return table.iloc[np.argsort(-np.abs(change), kind="stable")]
