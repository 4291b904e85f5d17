"""Exposure as a distribution within each area.

Each parameter is a column of the table of areas, an expression, or one number for all areas.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np
from scipy.special import gammainccinv, gammaincinv, ndtr

from tsexposure.areas.risks import (
    DiscreteRisk,
    GammaRisk,
    LogitNormalRisk,
    LogNormalRisk,
    UniformRisk,
    normal_nodes,
)
from tsexposure.areas.rows import AreaRows, Quantity
from tsexposure.core.arrays import Array
from tsexposure.core.risk import AverageRisk, NormalRisk
from tsexposure.errors import OptionError, as_list, check_choice, check_number, check_whole
from tsexposure.present.storage import Stored

NODES = 80  # within 1e-6 while beta times the SD is under 4


def _check(mean: Any, spread: Any, what: str) -> None:
    if not isinstance(mean, str):
        raise OptionError(f"The mean must be the name of a column; found {mean!r}.")
    if not isinstance(spread, str):
        check_number(what, spread, at_least=0)


def _spread(rows: AreaRows, quantity: Quantity, what: str) -> Array:
    values = rows.values(quantity)
    rows.refuse(values < 0, f"The {what} {quantity!r} is negative in these areas")
    return values


@dataclass(frozen=True)
class Normal(Stored):
    """Normal within areas.

    For several variables, give lists of means and variances. The first is the exposure; the rest
    are more exposures, or confounders that vary within areas. ``correlation`` is their
    correlation within areas: one for all pairs, or a matrix.

    Under the logit link the average is by quadrature, or with ``approximation="probit"`` by
    Salway and Wakefield's closed form.
    """

    mean: str | Sequence[str]
    variance: Quantity | Sequence[Quantity]
    _: KW_ONLY
    correlation: Any = 0
    approximation: Literal["probit"] | None = None
    nodes: int = NODES

    def __post_init__(self) -> None:
        means, variances = as_list(self.mean), as_list(self.variance)
        if not means or len(means) != len(variances):
            raise OptionError("Normal needs one variance for each mean.")
        for mean, variance in zip(means, variances, strict=True):
            _check(mean, variance, "variance")
        if len(set(means)) < len(means):
            raise OptionError("Normal's means must be different columns.")
        if self.approximation is not None:
            check_choice("approximation", self.approximation, ("probit",))
        check_whole("nodes", self.nodes, 2, 300)

    @property
    def names(self) -> list[str]:
        """The exposures' names."""
        return as_list(self.mean)

    def _read(self, rows: AreaRows) -> tuple[Array, Array]:
        size = len(self.names)
        mean = np.column_stack([rows.values(name) for name in self.names])
        sd = np.sqrt([_spread(rows, each, "variance") for each in as_list(self.variance)]).T
        given = np.array(self.correlation, dtype=object)
        if given.shape not in ((), (size, size)) or (given != given.T).any():
            raise OptionError(
                f"correlation must be one value, or a symmetric {size} by {size} matrix."
            )
        correlation = np.ones((len(mean), size, size))
        for i, j in itertools.combinations(range(size), 2):
            correlation[:, i, j] = correlation[:, j, i] = rows.values(
                given[i, j] if given.ndim else given.item()
            )
        if size > 1:
            impossible = np.linalg.eigvalsh(np.nan_to_num(correlation))[:, 0] < -1e-9
            rows.refuse(impossible & rows.kept, "The correlations are impossible in these areas")
        return mean, correlation * sd[:, :, None] * sd[:, None, :]

    def _risk(self, mean: Array, covariance: Array, link: str) -> AverageRisk:
        if link == "log":
            if self.approximation:
                raise OptionError(
                    "The probit approximation is for link='logit'; the log link is exact."
                )
            return NormalRisk(mean, covariance)
        return LogitNormalRisk(mean, covariance, None if self.approximation else self.nodes)

    def _points(self, mean: Array, covariance: Array, link: str) -> DiscreteRisk:
        nodes, weights = normal_nodes(self.nodes)
        return DiscreteRisk.on_nodes(mean + np.sqrt(covariance[:, 0]) * nodes, weights, link)


@dataclass(frozen=True)
class _Positive(Stored):
    mean: str
    variance: Quantity
    _: KW_ONLY
    nodes: int = NODES

    def __post_init__(self) -> None:
        _check(self.mean, self.variance, "variance")
        check_whole("nodes", self.nodes, 2, 300)

    @property
    def names(self) -> list[str]:
        """The exposures' names."""
        return [self.mean]

    def _read(self, rows: AreaRows) -> tuple[Array, Array]:
        mean = rows.values(self.mean)
        rows.refuse(
            rows.kept & (mean <= 0),
            f"{type(self).__name__} needs a positive mean, but {self.mean!r} is not in",
        )
        return mean, _spread(rows, self.variance, "variance")


@dataclass(frozen=True, kw_only=True)
class LogNormal(_Positive):
    """Lognormal within areas. ``mean`` and ``variance`` are the exposure's own, not its log's.

    Under the log link a positive effect has no finite mean risk, so a polynomial in ``moments``
    moments stands for it, and warns if it has not settled.
    """

    moments: int = 6

    def _risk(self, mean: Array, variance: Array, link: str) -> AverageRisk:
        if link == "logit":
            return self._points(mean, variance, link)
        orders = np.arange(check_whole("moments", self.moments, 2, 20) + 1)
        ratios = np.outer(orders * (orders - 1) / 2, np.log1p(variance / mean**2))
        return LogNormalRisk(mean, ratios, lambda: self._points(mean, variance, link))

    def _points(self, mean: Array, variance: Array, link: str) -> DiscreteRisk:
        nodes, weights = normal_nodes(self.nodes)
        spread = np.log1p(variance / mean**2)[:, None]
        return DiscreteRisk.on_nodes(
            mean[:, None] * np.exp(np.sqrt(spread) * nodes - spread / 2), weights, link
        )


@dataclass(frozen=True)
class Gamma(_Positive):
    """Gamma within areas, with this mean and variance."""

    def _risk(self, mean: Array, variance: Array, link: str) -> AverageRisk:
        return GammaRisk(mean, variance) if link == "log" else self._points(mean, variance, link)

    def _points(self, mean: Array, variance: Array, link: str) -> DiscreteRisk:
        nodes, weights = normal_nodes(self.nodes)
        varies = (variance > 1e-12 * mean**2)[:, None]
        shape = mean[:, None] ** 2 / np.where(varies, variance[:, None], mean[:, None] ** 2)
        # Quantiles at the normal's nodes; each tail from its own side, to keep its digits.
        low, high = nodes[nodes < 0], nodes[nodes >= 0]
        quantiles = np.hstack([gammaincinv(shape, ndtr(low)), gammainccinv(shape, ndtr(-high))])
        return DiscreteRisk.on_nodes(
            mean[:, None] * np.where(varies, quantiles / shape, 1), weights, link
        )


@dataclass(frozen=True)
class Uniform(Stored):
    """Uniform on ``mean`` plus or minus ``half_width``. The variance is half_width^2 / 3."""

    mean: str
    half_width: Quantity

    def __post_init__(self) -> None:
        _check(self.mean, self.half_width, "half_width")

    @property
    def names(self) -> list[str]:
        """The exposures' names."""
        return [self.mean]

    def _read(self, rows: AreaRows) -> tuple[Array, Array]:
        return rows.values(self.mean), _spread(rows, self.half_width, "half-width")

    def _risk(self, mean: Array, half_width: Array, link: str) -> AverageRisk:
        return UniformRisk(mean, half_width, link)

    def _points(self, mean: Array, half_width: Array, link: str) -> DiscreteRisk:
        nodes, weights = np.polynomial.legendre.leggauss(NODES)
        return DiscreteRisk.on_nodes(mean[:, None] + half_width[:, None] * nodes, weights, link)


Distribution = Normal | LogNormal | Gamma | Uniform
