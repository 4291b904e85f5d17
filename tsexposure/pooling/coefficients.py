"""Pooling several coefficients from each city, by multivariate meta-regression."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from tsexposure import choices
from tsexposure.core.arrays import Array
from tsexposure.core.pooling import meta_regression
from tsexposure.errors import DataError, OptionError, check_choice, listing
from tsexposure.pooling.moderators import design, design_row, has_labels, read_moderators
from tsexposure.present.effects import WaldTest, wald_test
from tsexposure.present.results import Results
from tsexposure.present.storage import DAILY_FORMAT, check_format
from tsexposure.present.summary import Summary, summary_text
from tsexposure.present.tables import coefficient_table

METHODS = {"reml": "random effects (REML)", "fixed": "fixed effects"}
_FEW_CITIES = 5


class PooledCoefficients(Results):
    """The cities' mean coefficients. ``params`` has the intercepts, then each moderator's slopes.

    Attributes
    ----------
    between
        The covariance between cities of the coefficients; zero under fixed effects.
    i2, q, q_df, q_pvalue
        The share of variation that is between cities, from 0 to 1; and Cochran's test of it. With
        moderators, these are of what they leave.
    """

    def __init__(
        self,
        cities: list[Any],
        names: list[str],
        estimates: Array,
        covariances: Array,
        moderators: dict[str, Array],
        method: choices.Pooling,
        notes: list[str],
    ) -> None:
        self._cities, self._moderators, self.method = cities, moderators, method
        inputs = estimates, covariances, design(moderators, len(cities))
        self._fixed = meta_regression(*inputs, random=False)
        self._fit = meta_regression(*inputs, random=method == "reml")
        slopes = [f"{name}:{moderator}" for moderator in moderators for name in names]
        super().__init__([*names, *slopes], self._fit.params, notes)
        self._cov, self.between, self.nobs = self._fit.cov, self._fit.between, len(cities)
        self.q, self.q_df = self._fixed.squares, estimates.size - len(self._params)
        self.q_pvalue = float(chdtrc(self.q_df, self.q)) if self.q_df else np.nan
        self.i2 = (self.q - self.q_df) / self.q if self.q_df and self.q > self.q_df else 0.0

    def _mean(self, moderators: Mapping[str, Any] | None) -> tuple[Array, Array]:
        means, cov = self._fit.predict(design_row(self._moderators, moderators))
        return means[0], cov[0]

    def predict(
        self, moderators: Mapping[str, Any] | None = None
    ) -> tuple[pd.Series, pd.DataFrame]:
        """Return the mean coefficients and their covariance, for these values of the moderators, by
        default the cities' means."""
        (mean, cov), names = self._mean(moderators), self._names[: len(self.between)]
        return pd.Series(mean, names), pd.DataFrame(cov, names, names)

    def shrunken(self) -> pd.DataFrame:
        """Return each city's coefficients, shrunken towards the mean (BLUP)."""
        return pd.DataFrame(self._fit.shrunken()[0], self._cities, self._names[: len(self.between)])

    def moderation(self, moderator: str | None = None) -> WaldTest:
        """Return Wald's test that one moderator, or every one, has no slopes."""
        columns = [
            index
            for index, name in enumerate(self._moderators, 1)
            if moderator in (None, name, name.partition("[")[0])
        ]
        if not columns:
            raise OptionError(
                f"This pooling has no moderator{f' {moderator!r}' if moderator else 's'}."
            )
        own = np.arange(len(self._params)).reshape(-1, len(self.between))[columns].ravel()
        return wald_test(self._params[own], self._cov[np.ix_(own, own)])

    def _facts(self) -> dict[str, object]:
        facts: dict[str, object] = {
            "Method": METHODS[self.method],
            "Cities": self.nobs,
            "I-squared": f"{100 * self.i2:.1f}% (Q = {self.q:.2f}, p = {self.q_pvalue:.3f})",
        }
        if self._moderators:
            facts["Moderators"] = f"{listing(self._moderators, 12)}; {self.moderation()}"
        return facts

    def summary(self) -> Summary:
        """Return the pooled coefficients, and how much the cities differ."""
        table = coefficient_table(self.tidy(), self._names)
        return summary_text("Pooled coefficients", self._facts(), [table], self.notes)

    def __getstate__(self) -> dict[str, Any]:
        arguments = {
            "cities": self._cities,
            "names": self._names[: len(self.between)],
            "estimates": self._fit.estimates,
            "covariances": self._fit.covariances,
            "moderators": self._moderators,
            "method": self.method,
            "notes": self.notes,
        }
        return {"format": DAILY_FORMAT, "inputs": arguments}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state, DAILY_FORMAT)
        PooledCoefficients.__init__(self, **state["inputs"])

    def __repr__(self) -> str:
        return f"<PooledCoefficients: {len(self.between)} from each of {self.nobs} cities>"


def few_cities_notes(cities: int, method: choices.Pooling) -> list[str]:
    if cities >= _FEW_CITIES or method != "reml":
        return []
    return [
        "With under five cities the variance between them is poorly known, and the intervals may "
        "be too narrow."
    ]


def pool_coefficients(
    coefficients: Any, covariances: Any, moderators: Any = None, *, method: choices.Pooling = "reml"
) -> PooledCoefficients:
    """Pool first-stage results that were fitted elsewhere, all on one basis.

    Parameters
    ----------
    coefficients
        Cities by k. A DataFrame's index names the cities, and its columns the coefficients.
    covariances
        Cities by k by k; or a row for each city with its lower triangle, column by column, as R's
        ``mixmeta`` takes it. With one coefficient, that is its variance.
    moderators
        A table with a row for each city, or one value for each. Every one acts on every
        coefficient.
    method
        ``"reml"``, with an unstructured covariance between cities, or ``"fixed"``.
    """
    check_choice("method", method, METHODS)
    estimates = _numbers(coefficients, "coefficients")
    if estimates.ndim not in (1, 2) or not estimates.size:
        raise DataError(f"coefficients must be cities by k; found the shape {estimates.shape}.")
    estimates = estimates.reshape(len(estimates), -1)
    count, size = estimates.shape
    labelled = isinstance(coefficients, pd.DataFrame | pd.Series)
    cities = coefficients.index.tolist() if labelled else list(range(1, count + 1))
    names = [f"coef{at + 1}" for at in range(size)]
    if isinstance(coefficients, pd.DataFrame):
        names = list(map(str, coefficients.columns))
    if labelled and isinstance(covariances, pd.DataFrame | pd.Series):
        covariances = _in_order(covariances, coefficients.index)
    matrices = _square(_numbers(covariances, "covariances"), count, size)
    if bad := [cities[at] for at in range(count) if not _usable(estimates[at], matrices[at])]:
        raise DataError(
            "Pooling needs finite coefficients, and a covariance that is symmetric and positive "
            f"definite; see {listing(bad)}."
        )
    notes = few_cities_notes(count, method)
    if not labelled and isinstance(moderators, pd.DataFrame | pd.Series):
        if has_labels(moderators):
            notes.append(
                "The coefficients have no names, so the moderators were taken in their own order: "
                f"{listing(moderators.index)}."
            )
        moderators = moderators.reset_index(drop=True)
    columns = read_moderators(moderators, cities)
    return PooledCoefficients(cities, names, estimates, matrices, columns, method, notes)


def _numbers(values: Any, name: str) -> Array:
    try:
        return np.asarray(values, dtype=float)
    except (ValueError, TypeError):
        raise DataError(f"{name} must hold only numbers, the same count for each city.") from None


def _in_order(table: Any, cities: pd.Index) -> Any:
    """Return the covariance, ordered by name, where both the covariances and the coefficients have
    names."""
    if table.index.equals(cities) or not (has_labels(table) and has_labels(pd.Series(0, cities))):
        return table
    lacking = cities.difference(table.index)
    if len(lacking) or table.index.has_duplicates:
        raise DataError(
            "The covariances must have one row for each of the coefficients' cities; see "
            f"{listing(lacking if len(lacking) else table.index[table.index.duplicated()])}."
        )
    return table.loc[cities]


def _square(values: Array, count: int, size: int) -> Array:
    if values.shape == (count, size, size):
        return values
    columns, rows = np.triu_indices(size)
    if values.ndim > 2 or values.shape[:1] != (count,) or values.size != count * len(rows):
        raise DataError(
            f"For {count} cities with {size} coefficients, covariances must have the shape "
            f"{(count, size, size)} or {(count, len(rows))}; found {values.shape}."
        )
    matrices = np.empty((count, size, size))
    matrices[:, rows, columns] = matrices[:, columns, rows] = values.reshape(count, -1)
    return matrices


def _usable(estimates: Array, cov: Array) -> bool:
    if not (np.isfinite(estimates).all() and np.isfinite(cov).all() and (cov.diagonal() > 0).all()):
        return False
    sd = np.sqrt(cov.diagonal())
    correlations = cov / np.outer(sd, sd)
    symmetric = np.allclose(correlations, correlations.T, rtol=0, atol=1e-6)
    return bool(symmetric and np.linalg.eigvalsh(correlations)[0] > 1e-12)
