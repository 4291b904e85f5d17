"""Covariances from each area's score and slope. An area's strata count as one cluster."""

from __future__ import annotations

import numpy as np

from tsexposure.core.arrays import Array, Strata
from tsexposure.core.solver import Fit
from tsexposure.errors import DataError

COV_TYPES = ("model", "unscaled", "sandwich", "leverage")


def influence(scores: Array, slopes: Array, clusters: Array, leverage: bool) -> Array:
    """Return each area's influence, from each row's score and slope."""
    areas, size = Strata(clusters), scores.shape[1]
    slopes = areas.sum(slopes.reshape(len(slopes), -1)).reshape(-1, size, size)
    return _pulls(areas.sum(scores), slopes, leverage)


def _pulls(scores: Array, slopes: Array, leverage: bool) -> Array:
    """Return each area's pull on the parameters: inv(J) U_k or, leaving it out, inv(J - J_k)
    U_k."""
    total, size = slopes.sum(axis=0), scores.shape[1]
    pulls = np.linalg.solve(total, scores.T).T
    if not leverage:
        return pulls
    # An area with a term of its own has nothing to be compared with in that direction.
    rest = np.eye(size) - np.linalg.solve(total, slopes)
    return np.linalg.solve(rest + 1e-9 * np.eye(size), pulls[:, :, None])[:, :, 0]


def area_df(fit: Fit, clusters: Array) -> int:
    """Return the areas, less the coefficients that they alone must estimate. Those of strata and of
    other terms that vary within areas cost none."""
    design, first = fit.confounders.toarray(), np.unique(clusters, return_index=True)[1]
    between = (design == design[first][clusters]).all(axis=0)
    return len(first) - int(between.sum()) - len(fit.beta)


def require_areas(fit: Fit, clusters: Array) -> None:
    if (df := area_df(fit, clusters)) <= 0:
        areas = int(clusters.max()) + 1
        raise DataError(f"A sandwich needs more areas ({areas}) than coefficients ({areas - df}).")


def fit_covariance(fit: Fit, clusters: Array, cov_type: str) -> Array:
    if cov_type in ("model", "unscaled"):
        return fit.unscaled_cov() * (fit.scale if cov_type == "model" else 1)
    areas = Strata(clusters)
    scores = areas.sum(fit.gradient.scaled(fit.root_weights * fit.pearson).toarray())
    rows = fit.gradient.scaled(np.sqrt(fit.weights)).toarray()
    slopes = np.stack([areas.sum(rows * column[:, None]) for column in rows.T], axis=1)
    pulls = _pulls(scores, slopes, cov_type == "leverage")
    pulls = pulls @ (rows.T @ rows) @ fit.bread()  # from the working columns to the design's own
    return pulls.T @ pulls
