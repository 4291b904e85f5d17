"""Covariances from each area's score and slope. An area's strata count as one cluster."""

from __future__ import annotations

import numpy as np

from tsexposure.core.arrays import Array, Strata
from tsexposure.core.solver import Fit
from tsexposure.errors import DataError

COV_TYPES = ("model", "unscaled", "sandwich", "leverage")


def influence(scores: Array, slopes: Array, clusters: Array, leverage: bool) -> Array:
    """Each area's pull on the parameters: inv(J) U_k or, leaving it out, inv(J - J_k) U_k."""
    areas, size = Strata(clusters), scores.shape[1]
    if areas.count <= size:
        raise DataError(f"A sandwich needs more areas ({areas.count}) than coefficients ({size}).")
    scores = areas.sum(scores)
    slopes = areas.sum(slopes.reshape(len(slopes), -1)).reshape(-1, size, size)
    total = slopes.sum(axis=0)
    pulls = np.linalg.solve(total, scores.T).T
    if not leverage:
        return pulls
    # An area with a term of its own has nothing to be compared with in that direction.
    rest = np.eye(size) - np.linalg.solve(total, slopes)
    return np.linalg.solve(rest + 1e-9 * np.eye(size), pulls[:, :, None])[:, :, 0]


def fit_covariance(fit: Fit, clusters: Array, cov_type: str) -> Array:
    if cov_type in ("model", "unscaled"):
        return fit.unscaled_cov() * (fit.scale if cov_type == "model" else 1)
    rows = fit.gradient.scaled(fit.root_weights).toarray()
    slopes = rows[:, :, None] * rows[:, None, :]
    pulls = influence(rows * fit.pearson[:, None], slopes, clusters, cov_type == "leverage")
    pulls = pulls @ (rows.T @ rows) @ fit.bread()  # from the working columns to the design's own
    return pulls.T @ pulls
