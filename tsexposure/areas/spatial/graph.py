"""Which areas touch, and the scaled spatial covariance that follows (Riebler and others 2016)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import splu

from tsexposure.areas.rows import identifiers, outside_note, positions
from tsexposure.core.arrays import Array
from tsexposure.errors import DataError, listing, plural

DENSE_UP_TO = 1500  # areas; beyond this the eigenvectors are too large to multiply quickly
_MOST_ISLANDS = 0.2


@dataclass(frozen=True)
class Graph:
    size: int
    edges: Array  # each pair once

    @classmethod
    def of(cls, size: int, pairs: Array) -> Graph:
        """Return the graph of these pairs. Pairs with a negative end, or with one area twice, are
        left out."""
        pairs = np.sort(pairs, axis=1)
        return cls(size, np.unique(pairs[(pairs[:, 0] >= 0) & (pairs[:, 0] < pairs[:, 1])], axis=0))

    @classmethod
    def among(cls, pairs: pd.DataFrame, names: pd.Index, notes: list[str] | None = None) -> Graph:
        if all(isinstance(column, str) and column in names for column in pairs):
            raise DataError(
                f"The table of neighbours has the areas {listing(pairs.columns)} for its column "
                "names, so that pair would be lost. Give it a header row, such as area,neighbour."
            )
        ends, unknown = [], []
        for _, column in pairs.items():
            codes, found = identifiers(column, "the table of neighbours")
            places = positions(names, found)
            unknown += found[places < 0].tolist()
            ends.append(places[codes])
        if unknown:
            matched = any((each >= 0).any() for each in ends)
            note = outside_note(list(dict.fromkeys(unknown)), "the table of neighbours", matched)
            if notes is not None:
                notes.append(note)
        return cls.of(len(names), np.column_stack(ends))

    def merged(self, groups: Array) -> Graph:
        """Return the graph of groups of areas; an area in group -1 is left out."""
        return Graph.of(int(groups.max()) + 1, groups[self.edges])

    def _laplacian(self) -> tuple[sparse.csr_array, Array]:
        half = sparse.csr_array(
            (np.ones(len(self.edges)), tuple(self.edges.T)), shape=(self.size,) * 2
        )
        return sparse.csr_array(laplacian(half + half.T)), connected_components(
            half, directed=False
        )[1]

    def doubt(self) -> str | None:
        islands = self.size - len(np.unique(self.edges))
        if islands <= max(_MOST_ISLANDS * self.size, 3):
            return None
        return (
            f"{islands:,} of the {self.size:,} areas have no neighbour, so nothing spatial is "
            "allowed for in them. Is the list of neighbours whole, and does it use the same codes?"
        )

    def describe(self) -> str:
        sizes = np.bincount(self._laplacian()[1])
        return (
            f"{plural(len(self.edges), 'pair')} in "
            f"{plural(int(np.sum(sizes > 1)), 'connected part')}; "
            f"{plural(int(np.sum(sizes == 1)), 'island')}"
        )

    def spectrum(self) -> tuple[Array, Array]:
        """Return the parts of G = U diag(values) U'. G is the Laplacian's generalised inverse,
        scaled in each part so that its diagonal has a geometric mean of 1; for an island it is
        1."""
        matrix, part = self._laplacian()
        vectors, values = np.eye(self.size), np.ones(self.size)
        for index in np.flatnonzero(np.bincount(part) > 1):
            areas = np.flatnonzero(part == index)
            precisions, own = np.linalg.eigh(matrix[areas][:, areas].toarray())
            variances = np.append(0, 1 / precisions[1:])
            vectors[np.ix_(areas, areas)] = own
            values[areas] = variances / np.exp(np.log(own**2 @ variances).mean())
        return vectors, values

    def scales(self) -> tuple[Array, Array]:
        """Return each area's part, and each part's scale, without a dense matrix."""
        matrix, part = self._laplacian()
        scales = np.ones(part.max() + 1)
        for index in np.flatnonzero(np.bincount(part) > 1):
            # Pinning one area makes the Laplacian invertible; centring then undoes the pin.
            free = np.flatnonzero(part == index)[1:]
            factor = splu(matrix[free][:, free].tocsc(), permc_spec="MMD_AT_PLUS_A")
            count = len(free)
            blocks = (
                factor.solve(np.eye(count, min(256, count - at), -at))[at:].diagonal().copy()
                for at in range(0, count, 256)
            )
            means = np.append(0, factor.solve(np.ones(count))) / (count + 1)
            diagonal = np.concatenate([[0], *blocks]) - 2 * means + means.mean()
            scales[index] = np.exp(np.log(diagonal).mean())
        return part, scales

    def arrays(self) -> dict[str, Array]:
        """Return what ``densities.area_effect`` needs."""
        if self.size <= DENSE_UP_TO:
            return dict(zip(("vectors", "values"), self.spectrum(), strict=True))
        part, scales = self.scales()
        return {
            "edges": self.edges,
            "edge_scale": scales[part[self.edges[:, 0]]],
            "part": part,
            "sizes": np.bincount(part),
        }
