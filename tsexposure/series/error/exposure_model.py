"""The fitted exposure model of one pollutant, as a user sees it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from tsexposure.core.arrays import Array
from tsexposure.series.error.joint import ExposureFit
from tsexposure.series.error.scales import LOG


@dataclass(frozen=True, eq=False)
class ExposureModel:
    """The fitted model for the readings, on the error's ``scale``.

    Attributes
    ----------
    residual_variance, residual_acf
        Of the readings about their regression; lags 1 to ``order``. NaN marks a lag with
        too few pairs.
    signal_acf
        The same autocorrelations, with the error's dilution undone.
    error_fraction, error_variance
        The error's share of the variance about the same day's terms, and its own variance,
        averaged over days.
    moments
        By day: the ``reading``; the regression's ``log_fitted`` value and ``residual``; and,
        given the whole series, the true level's ``log_mean``, ``log_variance``, ``mean``,
        ``sd`` and 95% band from ``lower`` to ``upper``. The additive scale has ``fitted`` in
        place of the three logs.
    """

    nobs: int
    residual_variance: float
    residual_acf: Array
    signal_acf: Array
    error_fraction: float
    error_variance: float
    moments: pd.DataFrame
    scale: str = "log"


def describe(fit: ExposureFit, index: int) -> ExposureModel:
    own, level = fit.pollutants[index], fit.conditioned(0)[index]
    table, split, scale = own.readings.table, own.split, own.scale
    variance = np.where(np.isnan(level.mean), np.nan, np.maximum(level.cov[0], 0))
    margin = ndtri(0.975) * np.sqrt(variance)
    columns = {
        "reading": table.spread(own.readings.values),
        "log_fitted" if scale is LOG else "fitted": split.mean,
        "residual": np.where(split.observed, split.residuals, np.nan),
    }
    if scale is LOG:
        columns |= {"log_mean": level.centre, "log_variance": variance}
    columns |= {
        "mean": level.mean,
        "sd": scale.slope(level.mean) * np.sqrt(scale.relative_covariance(variance)),
        "lower": scale.restore(level.centre - margin),
        "upper": scale.restore(level.centre + margin),
    }
    moments = pd.DataFrame(
        {name: values[table.positions] for name, values in columns.items()},
        index=table.calendar_index(table.days),
    )
    signal = fit.process.signal_cov[:, index, index]
    return ExposureModel(
        nobs=own.nobs,
        residual_variance=own.variance,
        residual_acf=fit.acf[1:, index, index].copy(),
        signal_acf=signal[1:] / signal[0],
        error_fraction=own.fraction,
        error_variance=own.error_variance,
        moments=moments,
        scale=scale.name,
    )
