"""A sandwich over clusters that may be few or uneven, such as the months of a study.

Let g be the exposure's columns less their weighted regression on everything else, J = sum w g g',
and R the inverse of J's symmetric root. Each cluster has a score U = sum g (count - mu), and holds
the share H = R (sum w g g') R of the information. A fit takes that share out of the cluster's own
residuals, so the covariance is the sum of z z', with

    z = R (I - H)^(-1/2) R U

A contrast c has 1 / sum (q'Hq)^2 - 1 degrees of freedom, where q is R c scaled to length 1. That
is one less than the number of clusters where they hold equal shares.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from tsexposure.core.arrays import Array, Strata

_SMALL = 1e-4  # a share under which (I - H)^(-1/2) is I + H / 2
_WHOLE = 1e-8  # what is left of a share that is all of the information
_MOST_KEPT = 400  # clusters whose shares are kept, beside one that stands for the rest


class ClusterSums(NamedTuple):
    """For each of the clusters with these ``labels``: every parameter's score, and sum w g g'."""

    labels: Array
    scores: Array
    information: Array

    @classmethod
    def merged(cls, parts: Sequence[ClusterSums]) -> ClusterSums:
        labels, scores, information = map(np.concatenate, zip(*parts, strict=True))
        if (labels[1:] > labels[:-1]).all():
            return cls(labels, scores, information)
        groups = Strata(labels)
        flat = groups.sum(information.reshape(len(labels), -1))
        return cls(groups.labels, groups.sum(scores), flat.reshape(-1, *information.shape[1:]))


def information_by(clusters: Array, count: int, weights: Array, columns: Array) -> Array:
    """Return sum w g g' for each cluster, where g is a row of these columns."""
    summing = csc_array((weights, clusters, np.arange(len(clusters) + 1)), (count, len(clusters)))
    out = np.empty((count, columns.shape[1], columns.shape[1]))
    for index in range(columns.shape[1]):
        out[:, index, index:] = summing @ (columns[:, index:] * columns[:, index, None])
        out[:, index:, index] = out[:, index, index:]
    return out


@dataclass(frozen=True)
class ClusterShares:
    """What the degrees of freedom need of ``count`` clusters, each of which is a ``unit``.

    Each of the ``shares`` H counts as often as its place in ``repeats`` says. ``root`` is R.
    """

    unit: str
    count: int
    shares: Array
    repeats: Array
    root: Array

    def of(self, rows: Array) -> ClusterShares:
        """Return the same for these combinations (rows) of the coefficients."""
        return replace(self, root=self.root @ rows.T)

    def freedom(self, contrast: Array) -> float:
        direction = self.root @ contrast
        if not direction.any():
            return self.count - 1.0
        own = self.shares @ direction @ direction / (direction @ direction)
        return float(max(1 / (self.repeats @ own**2) - 1, 1))

    def joint_freedom(self, contrasts: Array) -> float:
        """Return the degrees of freedom of several contrasts' covariance, as for a Wishart matrix
        whose entries vary as much in all."""
        size, axes = len(contrasts), np.linalg.qr(self.root @ contrasts.T)[0]
        own = axes.T @ self.shares @ axes
        variation = np.trace(own, axis1=1, axis2=2) ** 2 + np.sum(own**2, axis=(1, 2))
        return float(size * (size + 1) / (self.repeats @ variation) - 1)


def clustered(sums: ClusterSums, bread: Array, size: int, unit: str) -> tuple[Array, ClusterShares]:
    """Return every parameter's covariance. The exposure's are the last ``size`` of them.

    The others get the usual allowance for the number of clusters, in place of their own shares.
    """
    used = sums.information.any(axis=(1, 2)) | sums.scores.any(axis=1)
    count, pulls = int(used.sum()), sums.scores[used] @ bread
    # Columns are scaled first, so that neither the result nor its rounding depends on their units.
    sd = np.sqrt(bread.diagonal()[-size:])
    values, vectors = np.linalg.eigh(bread[-size:, -size:] / np.outer(sd, sd))
    root = vectors * np.sqrt(values) @ vectors.T * sd
    shares = root @ sums.information[used] @ root.T
    whitened = np.linalg.solve(root.T, pulls[:, -size:].T).T  # R U

    traces = np.trace(shares, axis1=1, axis2=2)
    adjusted = whitened + np.einsum("cij,cj->ci", shares, whitened) / 2
    large = traces > _SMALL
    values, vectors = np.linalg.eigh(shares[large])
    along = np.einsum("cij,ci->cj", vectors, whitened[large]) / np.sqrt(
        np.maximum(1 - values, _WHOLE)
    )
    adjusted[large] = np.einsum("cij,cj->ci", vectors, along)
    pulls *= np.sqrt(count / max(count - 1, 1))
    pulls[:, -size:] = adjusted @ root
    return pulls.T @ pulls, ClusterShares(unit, count, *_largest(shares, traces), root)


def _largest(shares: Array, traces: Array) -> tuple[Array, Array]:
    """Return the largest shares, and for the rest so many equal ones with the same sum and the same
    sum of squared traces."""
    if len(shares) <= _MOST_KEPT + 1:
        return shares, np.ones(len(shares))
    rest, kept = np.split(np.argpartition(traces, -_MOST_KEPT), [-_MOST_KEPT])
    repeats = traces[rest].sum() ** 2 / (traces[rest] @ traces[rest] or 1) or 1
    typical = shares[rest].sum(axis=0, keepdims=True) / repeats
    return np.concatenate([shares[kept], typical]), np.append(np.ones(_MOST_KEPT), repeats)
