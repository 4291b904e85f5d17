"""The algebra of pooling cities: estimates_i ~ N(slopes' design_i, between + covariances_i).

Each city gives k estimates, and every column of the design acts on each of them (Gasparrini,
Armstrong and Kenward 2012).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

from tsexposure.core.arrays import Array, Cholesky

_STARTS = (0.05, 1.0, 20.0)  # the variance between cities, as a multiple of that within


@dataclass(frozen=True)
class MetaRegression:
    """Generalised least squares, for a given covariance ``between`` cities."""

    estimates: Array  # cities by k
    covariances: Array  # cities by k by k
    design: Array  # cities by columns, of which the first is the intercept
    between: Array

    @cached_property
    def weights(self) -> Array:
        return np.linalg.inv(self.covariances + self.between)

    @cached_property
    def _information(self) -> Cholesky:
        blocks = np.einsum("ia,ib,ijk->ajbk", self.design, self.design, self.weights)
        return Cholesky(blocks.reshape(blocks.shape[0] * blocks.shape[1], -1))

    @cached_property
    def cov(self) -> Array:
        return self._information.inverse()

    @cached_property
    def params(self) -> Array:
        """The k intercepts, and then each moderator's k slopes."""
        weighted = np.einsum("ijk,ik->ij", self.weights, self.estimates)
        return self._information.solve((self.design.T @ weighted).ravel())

    def predict(self, design: Array) -> tuple[Array, Array]:
        """Return the mean at each row of a design, and its covariance."""
        columns, size = design.shape[1], self.estimates.shape[1]
        cov = self.cov.reshape(columns, size, columns, size)
        means = design @ self.params.reshape(columns, size)
        return means, np.einsum("ia,ib,ajbk->ijk", design, design, cov)

    @cached_property
    def residuals(self) -> Array:
        return self.estimates - self.design @ self.params.reshape(self.design.shape[1], -1)

    @property
    def squares(self) -> float:
        return float(np.einsum("ij,ijk,ik", self.residuals, self.weights, self.residuals))

    @property
    def deviance(self) -> float:
        """The deviance, which is minus twice the restricted log likelihood, up to a constant."""
        factor = self._information
        of_information = 2 * np.log(factor.lower.diagonal() / factor.scale).sum()
        return of_information - np.linalg.slogdet(self.weights)[1].sum() + self.squares

    @cached_property
    def projection(self) -> Array:
        """The sum of the diagonal blocks of the matrix that takes estimates to weighted
        residuals."""
        return np.sum(
            self.weights - self.weights @ self.predict(self.design)[1] @ self.weights, axis=0
        )

    @property
    def slope(self) -> Array:
        """The derivative of the deviance, in ``between``."""
        weighted = np.einsum("ijk,ik->ij", self.weights, self.residuals)
        return self.projection - weighted.T @ weighted

    def shrunken(self) -> tuple[Array, Array]:
        """Return each city's best linear unbiased prediction, and its covariance."""
        means, cov = self.predict(self.design)
        own = self.between @ self.weights
        rest = np.eye(len(self.between)) - own
        values = means + np.einsum("ijk,ik->ij", own, self.residuals)
        return values, rest @ self.between + rest @ cov @ rest.transpose(0, 2, 1)


def meta_regression(
    estimates: Array, covariances: Array, design: Array, *, random: bool
) -> MetaRegression:
    """Return the fitted regression. With ``random`` effects, their covariance is unstructured, and
    is found by REML."""
    cities, size = estimates.shape
    between = np.zeros((size, size))
    if random and cities > design.shape[1]:
        # In these units a typical city's covariance is the identity, which suits the optimiser.
        unit = np.linalg.cholesky(np.linalg.inv(np.linalg.inv(covariances).mean(axis=0)))
        inverse = np.linalg.inv(unit)
        standard = estimates @ inverse.T, inverse @ covariances @ inverse.T, np.linalg.qr(design)[0]
        between = unit @ (_one_variance if size == 1 else _whole_matrix)(*standard) @ unit.T
    return MetaRegression(estimates, covariances, design, between)


def _one_variance(estimates: Array, covariances: Array, design: Array) -> Array:
    """Return the variance between cities, by REML. The restricted likelihood can have two peaks, so
    a grid finds the higher before the root."""

    def at(tau2: float) -> MetaRegression:
        return MetaRegression(estimates, covariances, design, np.array([[tau2]]))

    least = covariances.min()
    top = 10 * (np.ptp(estimates) ** 2 + covariances.max())
    grid = np.append(0, np.geomspace(1e-4 * least, top, 100))
    rising = np.array([at(each).slope.item() < 0 for each in grid])
    peaks = [
        optimize.brentq(lambda x: at(x).slope.item(), grid[i], grid[i + 1], xtol=1e-14 * least)
        for i in np.flatnonzero(rising[:-1] & ~rising[1:])
    ]
    return min(map(at, [0.0, *peaks]), key=lambda each: each.deviance).between


def _whole_matrix(estimates: Array, covariances: Array, design: Array) -> Array:
    """Return the covariance between cities, by REML. The search is over its square root, since at
    the best it is often singular."""
    size = estimates.shape[1]

    def objective(flat: Array) -> tuple[float, Array]:
        root = flat.reshape(size, size)
        fit = MetaRegression(estimates, covariances, design, root @ root.T)
        return fit.deviance, 2 * (fit.slope @ root).ravel()

    limits = {"ftol": 1e-15, "gtol": 1e-8, "maxiter": 5000, "maxcor": 30}
    runs = [
        optimize.minimize(
            objective,
            np.sqrt(start) * np.eye(size).ravel(),
            jac=True,
            method="L-BFGS-B",
            options=limits,
        )
        for start in _STARTS
    ]
    root = min(runs, key=lambda run: run.fun).x.reshape(size, size)
    return root @ root.T
