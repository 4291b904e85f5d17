"""The exposure model's mean: least squares for the readings, on the error's scale."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from tsexposure.core.arrays import Array, Strata
from tsexposure.core.basis import LeastSquares
from tsexposure.core.columns import Columns
from tsexposure.errors import DataError, plural


class MeanRegression:
    """Fitted on the rows that have a reading; any strata are absorbed.

    A new row has a mean if the fit says enough of its first ``essential`` columns.
    """

    def __init__(
        self, design: Columns, readings: Array, strata: Array | None, essential: int
    ) -> None:
        self.nobs, self._essential = len(readings), essential
        self.strata = None if strata is None else Strata(strata)
        values = readings
        if self.strata:
            averaging = self.strata.averaging(np.ones(self.nobs))
            self._design_means, self._levels = design.mixed(averaging), averaging @ readings
            values = readings - self._levels[self.strata.codes]
        self._fit = LeastSquares(design.within(self.strata))
        rank = self._fit.rank + (self.strata.count if self.strata else 0)
        if self.nobs <= rank:
            raise DataError(
                f"The exposure model has {plural(self.nobs, 'usable reading')} for "
                f"{plural(rank, 'coefficient')}. Use fewer terms or more data."
            )
        self._coefficients = self._fit.coefficients(values)
        self.residuals = values - self._fit.columns @ self._coefficients
        self.variance = float(self.residuals @ self.residuals) / (self.nobs - rank)
        if self.variance <= 1e-16 * np.mean(readings**2):
            raise DataError(
                "The exposure model's terms explain the readings exactly, which leaves no room "
                "for error. Is the exposure, or a copy of it, among them?"
            )

    def _locate(self, design: Columns, strata: Array | None) -> tuple[Columns, Array, Array]:
        """Return new rows in working columns, their strata, and whether the fit says anything of
        them."""
        codes, known = np.zeros(len(design), dtype=int), np.ones(len(design), dtype=bool)
        if self.strata and strata is not None:
            codes, known = self.strata.locate(strata)
            design = design - self._design_means.rows(codes)
        basis, essential = self._fit.basis, design.select(np.arange(self._essential))
        known &= basis.leading(self._essential).estimable(essential)
        return basis.working(design), codes, known

    def predict(self, design: Columns, strata: Array | None, *, guard: bool = False) -> Array:
        """Return the mean on new rows; NaN where it is not estimable.

        With ``guard``, also NaN where it is less certain than one reading, as where a spline
        crosses a long gap.
        """
        working, codes, known = self._locate(design, strata)
        if guard:
            known &= working.quadratic(self._fit.factor.inverse()) <= 1
        mean = working @ self._coefficients
        if self.strata:
            mean += self._levels[codes]
        return np.where(known, mean, np.nan)

    def adjoint(
        self, parts: Iterable[tuple[Array, Array]], design: Columns | None, strata: Array | None
    ) -> tuple[Columns, Array]:
        """Return H' V as columns and their coefficients, where H maps the readings to the means.

        V comes a few columns at a time: each part has their values on the fitted rows, and then
        on the new rows in ``design``, if there are any.
        """
        new = None if design is None else self._locate(design, strata)
        moments, totals = [], []
        for on_fitted, on_new in parts:
            moments.append(self._fit.columns.cross(on_fitted))
            if self.strata:
                totals.append(self.strata.sum(on_fitted))
            if new:
                working, codes, _ = new
                moments[-1] += working.cross(on_new)
                if self.strata:
                    np.add.at(totals[-1], codes, on_new)
        coefficients = self._fit.factor.solve(np.hstack(moments))
        if not self.strata:
            return self._fit.columns, coefficients
        means = np.hstack(totals) / np.bincount(self.strata.codes)[:, None]
        columns = Columns.join([self._fit.columns, means[self.strata.codes]])
        return columns, np.vstack([coefficients, np.eye(means.shape[1])])
