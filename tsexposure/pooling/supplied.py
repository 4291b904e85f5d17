"""Pooling coefficients that were fitted elsewhere."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from tsexposure import choices
from tsexposure.core.arrays import Array
from tsexposure.errors import DataError, check_choice, listing
from tsexposure.io.frames import as_pandas
from tsexposure.pooling.coefficients import METHODS, PooledCoefficients
from tsexposure.pooling.groups import read_groups, variance_notes
from tsexposure.pooling.moderators import has_labels, read_moderators


def pool_coefficients(
    coefficients: Any,
    covariances: Any,
    moderators: Any = None,
    *,
    method: choices.Pooling = "reml",
    within: Any = None,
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
        ``"reml"`` or ``"ml"``, with an unstructured covariance between cities; or ``"fixed"``.
    within
        Each city's group, such as its country, given as a moderator is. The groups then have a
        random effect too.

    Examples
    --------
    >>> import tsexposure as tx
    >>> slopes, variances = [0.011, 0.014, 0.002, 0.004, 0.007, 0.009], [4e-6] * 6
    >>> print(tx.pool_coefficients(slopes, variances, within=list("aabbcc")).effect())
    Relative risk 1.0079 (95% CI 1.0025 to 1.0133) per 1 unit of coef1
    """
    coefficients, covariances, moderators, within = map(
        as_pandas, (coefficients, covariances, moderators, within)
    )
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
    notes, given = [], {"moderators": moderators, "groups": within}
    for name, table in given.items():
        if not labelled and isinstance(table, pd.DataFrame | pd.Series):
            if has_labels(table):
                notes.append(
                    f"The coefficients have no names, so the {name} were taken in their own order: "
                    f"{listing(table.index)}."
                )
            given[name] = table.reset_index(drop=True)
    columns = read_moderators(given["moderators"], cities)
    groups = read_groups(given["groups"], cities, columns, method)
    pooled = PooledCoefficients(cities, names, estimates, matrices, columns, method, notes, groups)
    pooled.notes += variance_notes(pooled._fit, method)
    return pooled


def as_table(pooled: PooledCoefficients) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """Return what was pooled, with the cities in the first column; and the columns that each
    argument of ``pool_coefficients`` takes."""
    fit, (columns, rows) = pooled._fit, np.triu_indices(len(pooled.between))
    triangle = zip(rows, columns, strict=True)
    parts: dict[str, dict[str, Any]] = {
        "coefficients": dict(zip(pooled._coefficients, fit.estimates.T, strict=True)),
        "moderators": pooled._moderators,
        "covariances": {f"cov{i + 1}_{j + 1}": fit.covariances[:, i, j] for i, j in triangle},
        "within": {"group": pooled._within} if pooled._within else {},
        "cities": {"city": pooled._cities},
    }
    table: dict[str, Any] = {}
    names: dict[str, list[str]] = {}
    for argument, own in parts.items():
        for name, values in own.items():
            while name in table:
                name += "_"
            table[name] = values
            names.setdefault(argument, []).append(name)
    (city,) = names.pop("cities")
    return pd.DataFrame({city: table.pop(city)} | table), names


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
