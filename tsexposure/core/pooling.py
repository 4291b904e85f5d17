"""The algebra of pooling cities, which may lie within groups such as countries.

City i of group g gives k estimates y_i = X_i b + a_g + c_i + e_i. The three random parts have the
covariances G (``between_groups``), Psi (``between``) and S_i. Every column of the design acts on
each estimate (Gasparrini, Armstrong and Kenward 2012). V, the covariance of all the estimates, is
never formed, as these k by k matrices give its inverse:

    W_i = inv(S_i + Psi)    M_g = sum W_i    C_g = inv(I + G M_g) G
    (inv(V) z)_i = W_i (z_i - C_g sum_j W_j z_j)
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize

from tsexposure import choices
from tsexposure.core.arrays import Array, Cholesky, Strata

# Variances are in units of a typical city's own.
_STARTS = (0.05, 1.0, 20.0)
_NESTED_STARTS = ((0.05, 0.05), (1.0, 1.0), (20.0, 0.05), (0.05, 20.0))
_AS_ZERO = 1e-7


@dataclass(frozen=True)
class MetaRegression:
    """Generalised least squares, for given covariances between cities and between any groups."""

    estimates: Array  # cities by k
    covariances: Array  # cities by k by k
    design: Array  # cities by columns, of which the first is the intercept
    between: Array
    between_groups: Array
    groups: Strata | None = None
    restricted: bool = True  # whether the likelihood is REML's

    @cached_property
    def weights(self) -> Array:
        """W."""
        return np.linalg.inv(self.covariances + self.between)

    def _by_group(self, values: Array) -> Array:
        assert self.groups is not None
        return self.groups.sum(values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    @cached_property
    def _group_weights(self) -> Array:
        """M."""
        return self._by_group(self.weights)

    @cached_property
    def _widening(self) -> Array:
        return np.eye(len(self.between)) + self.between_groups @ self._group_weights

    @cached_property
    def _group_cov(self) -> Array:
        """C, the covariance of each group's a, given its cities and b."""
        return np.linalg.solve(self._widening, self.between_groups[None])

    def _weighted(self, values: Array) -> Array:
        """Return inv(V) times some columns, which come as cities by k by columns."""
        own = self.weights @ values
        if self.groups is None:
            return own
        return own - self.weights @ (self._group_cov @ self._by_group(own))[self.groups.codes]

    def _columns(self, design: Array) -> Array:
        """Return X_i for each row of a design."""
        size = len(self.between)
        return (design[:, None, :, None] * np.eye(size)[:, None]).reshape(len(design), size, -1)

    @cached_property
    def _weighted_columns(self) -> Array:
        """F, which is inv(V) X."""
        return self._weighted(self._columns(self.design))

    def _across(self, weighted: Array) -> Array:
        """Return X' times these columns."""
        return (self.design.T @ weighted.reshape(len(weighted), -1)).reshape(-1, weighted.shape[2])

    @cached_property
    def _information(self) -> Cholesky:
        return Cholesky(self._across(self._weighted_columns))

    @cached_property
    def cov(self) -> Array:
        """B, the covariance of the ``params``."""
        return self._information.inverse()

    @cached_property
    def params(self) -> Array:
        """The k intercepts, and then each moderator's k slopes."""
        return self._information.solve(np.tensordot(self.estimates, self._weighted_columns))

    def _through_params(self, columns: Array) -> Array:
        return columns @ self.cov @ _transposed(columns)

    def predict(self, design: Array) -> tuple[Array, Array]:
        """Return the mean at each row of a design, and its covariance."""
        columns = self._columns(design)
        return columns @ self.params, self._through_params(columns)

    @cached_property
    def residuals(self) -> Array:
        return self.estimates - self.design @ self.params.reshape(self.design.shape[1], -1)

    @cached_property
    def _pulls(self) -> Array:
        """u, which is inv(V) times the residuals."""
        return self._weighted(self.residuals[:, :, None])[:, :, 0]

    @property
    def squares(self) -> float:
        return float(np.vdot(self.residuals, self._pulls))

    @property
    def deviance(self) -> float:
        """Minus twice the log likelihood, up to a constant."""
        total = self.squares - np.linalg.slogdet(self.weights)[1].sum()
        if self.groups:
            total += np.linalg.slogdet(self._widening)[1].sum()
        if self.restricted:
            total += self._information.log_determinant
        return float(total)

    @property
    def log_likelihood(self) -> float:
        """The log likelihood with its constant, as R's mixmeta and metafor print it."""
        constant = self.estimates.size * np.log(2 * np.pi)
        if self.restricted:
            of_design = np.linalg.slogdet(2 * np.pi * self.design.T @ self.design)[1]
            constant -= len(self.between) * of_design
        return float(-(self.deviance + constant) / 2)

    def _projection(self, weights: Array, columns: Array, group_cov: Array | None) -> Array:
        total = weights.sum(axis=0)
        if group_cov is not None:
            total -= (weights @ group_cov @ weights).sum(axis=0)
        if self.restricted:
            total -= np.tensordot(columns @ self.cov, columns, axes=([0, 2], [0, 2]))
        return total

    @property
    def projection(self) -> Array:
        """The sum of the diagonal blocks of the matrix that takes estimates to weighted
        residuals."""
        group_cov = self._group_cov[self.groups.codes] if self.groups else None
        return self._projection(self.weights, self._weighted_columns, group_cov)

    @property
    def slopes(self) -> list[Array]:
        """The derivatives of the deviance in ``between`` and, with groups, ``between_groups``."""
        slopes = [self.projection - self._pulls.T @ self._pulls]
        if self.groups:
            columns, pulls = self._by_group(self._weighted_columns), self._by_group(self._pulls)
            projection = self._projection(self._group_weights, columns, self._group_cov)
            slopes.append(projection - pulls.T @ pulls)
        return slopes

    def _of_groups(self, design: Array, codes: Array) -> tuple[Array, Array]:
        """Return X b + G u_g for each row of a design, and L = X - G F_g, by which an error in b
        moves it."""
        columns, between = self._columns(design), self.between_groups
        values = columns @ self.params + (self._by_group(self._pulls) @ between)[codes]
        return values, columns - (between @ self._by_group(self._weighted_columns))[codes]

    def group_means(
        self, design: Array | None = None, codes: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the best linear unbiased prediction (BLUP) of a group's mean at each row of a
        design, and its error's covariance. By default the rows and groups are the cities' own."""
        design = self.design if design is None else design
        if self.groups is None:
            return self.predict(design)
        codes = self.groups.codes if codes is None else codes
        values, moves = self._of_groups(design, codes)
        return values, self._group_cov[codes] + self._through_params(moves)

    @cached_property
    def _borrowed(self) -> Array:
        """R = I - Psi W, the share of a city's prediction that comes from the others."""
        return np.eye(len(self.between)) - self.between @ self.weights

    @cached_property
    def shrunken(self) -> tuple[Array, Array]:
        """Each city's BLUP, and its error's covariance."""
        (means, cov), rest = self.group_means(), self._borrowed
        values = means + self._pulls @ self.between
        return values, rest @ self.between + rest @ cov @ _transposed(rest)

    def shrunken_draws(self, rng: np.random.Generator, draws: int) -> Iterator[Array]:
        """Yield each city's draws about its BLUP, as k by draws. They are joint: every city has
        the same draws of b, and those of a group the same draws of its a."""
        size, rest = len(self.between), self._borrowed
        of_params = self._information.inverse_root @ rng.standard_normal((len(self.params), draws))
        moves, codes = self._columns(self.design), np.zeros(len(rest), dtype=int)
        of_groups = np.zeros((1, size, 1))
        if self.groups:
            codes = self.groups.codes
            moves = self._of_groups(self.design, codes)[1]
            of_groups = root(self._group_cov) @ rng.standard_normal(
                (self.groups.count, size, draws)
            )
        values, own = self.shrunken[0], root(rest @ self.between)
        for city, group in enumerate(codes):
            shared = rest[city] @ (moves[city] @ of_params + of_groups[group])
            yield values[city, :, None] + shared + own[city] @ rng.standard_normal((size, draws))

    @cached_property
    def _unit(self) -> Array:
        """The root of a typical city's own covariance."""
        return np.linalg.cholesky(np.linalg.inv(np.linalg.inv(self.covariances).mean(axis=0)))

    def rank(self, between: Array) -> int:
        """Return the number of directions in which a covariance between cities or groups is not
        zero."""
        inverse = np.linalg.inv(self._unit)
        return int(np.sum(np.linalg.eigvalsh(inverse @ between @ inverse.T) > _AS_ZERO))


def _transposed(matrices: Array) -> Array:
    return np.swapaxes(matrices, -1, -2)


def root(covariances: Array) -> Array:
    """Return the symmetric square roots, of matrices that may be singular."""
    values, vectors = np.linalg.eigh(covariances)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :] @ _transposed(vectors)


def meta_regression(
    estimates: Array,
    covariances: Array,
    design: Array,
    method: choices.Pooling,
    groups: Strata | None = None,
) -> MetaRegression:
    """Return the fitted regression. The random effects' covariances are unstructured."""
    cities, size = estimates.shape
    zero = np.zeros((size, size))
    fixed = MetaRegression(estimates, covariances, design, zero, zero, groups, method == "reml")
    if method == "fixed" or cities <= design.shape[1]:
        return fixed
    # In these units a typical city's covariance is the identity, which suits the optimiser.
    unit = fixed._unit
    inverse = np.linalg.inv(unit)
    standard = replace(
        fixed,
        estimates=estimates @ inverse.T,
        covariances=inverse @ covariances @ inverse.T,
        design=np.linalg.qr(design)[0],
    )
    best = _one_variance(standard) if size == 1 and not groups else _whole_matrices(standard)
    return replace(
        fixed,
        between=unit @ best.between @ unit.T,
        between_groups=unit @ best.between_groups @ unit.T,
    )


def _one_variance(fixed: MetaRegression) -> MetaRegression:
    """Return the fit at the best variance between cities. The likelihood can have two peaks, so a
    grid finds the higher before the root."""

    def at(tau2: float) -> MetaRegression:
        return replace(fixed, between=np.array([[tau2]]))

    def slope(tau2: float) -> float:
        return at(tau2).slopes[0].item()

    least = fixed.covariances.min()
    top = 10 * (np.ptp(fixed.estimates) ** 2 + fixed.covariances.max())
    grid = np.append(0, np.geomspace(1e-4 * least, top, 100))
    rising = np.array([slope(each) < 0 for each in grid])
    peaks = [
        optimize.brentq(slope, grid[i], grid[i + 1], xtol=1e-14 * least)
        for i in np.flatnonzero(rising[:-1] & ~rising[1:])
    ]
    return min(map(at, [0.0, *peaks]), key=lambda each: each.deviance)


def _whole_matrices(fixed: MetaRegression) -> MetaRegression:
    """Return the fit at the best covariances. The search is over their square roots, since at the
    best they are often singular."""
    size = len(fixed.between)

    def at(roots: Array) -> MetaRegression:
        matrices = roots @ _transposed(roots)
        of_groups = matrices[1] if fixed.groups else fixed.between_groups
        return replace(fixed, between=matrices[0], between_groups=of_groups)

    def objective(flat: Array) -> tuple[float, Array]:
        fit = at(roots := flat.reshape(-1, size, size))
        return fit.deviance, 2 * (np.array(fit.slopes) @ roots).ravel()

    limits = {"ftol": 1e-15, "gtol": 1e-8, "maxiter": 5000, "maxcor": 30}
    runs = [
        optimize.minimize(
            objective,
            np.outer(np.sqrt(start), np.eye(size)).ravel(),
            jac=True,
            method="L-BFGS-B",
            options=limits,
        )
        for start in (_NESTED_STARTS if fixed.groups else _STARTS)
    ]
    roots = min(runs, key=lambda run: run.fun).x.reshape(-1, size, size)
    return at(roots * (np.sum(roots**2, axis=(1, 2), keepdims=True) > _AS_ZERO))
