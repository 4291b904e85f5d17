"""A factor in whose groups the exposure has separate effects."""

from __future__ import annotations

from typing import Any

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.errors import DataError, FormulaError, listing, plural
from tsexposure.formula.design import quote, split_formula, term_names, with_quoting_hint
from tsexposure.formula.expression import Expression
from tsexposure.formula.table import DataTable
from tsexposure.formula.terms import Categories

_MOST_GROUPS = 24
_LEAST_DAYS, _DAYS_A_COEFFICIENT = 20, 5


class Modifier:
    """``term`` is its main effect, as a formula writes it, and ``groups`` are its levels."""

    def __init__(self, given: str, table: DataTable) -> None:
        self.name = given
        code = quote(given) if given in table.columns else split_formula(given)[1]
        try:
            names = term_names(code if code.startswith("C(") else f"C({code})")
            if len(names) != 1 or not code:
                raise FormulaError(f"modifier must be one column or term; found {given!r}.")
            self.term, self._expression = names[0], Expression(names[0])
            self.groups: tuple[Any, ...] = self._evaluate(table).levels
        except (FormulaError, DataError) as problem:
            raise with_quoting_hint(problem, code, table) from None
        if len(self.groups) < 2:
            raise DataError(f"The modifier {given!r} has only one group, {self.groups[0]!r}.")
        if len(self.groups) > _MOST_GROUPS:
            raise DataError(
                f"The modifier {given!r} has {len(self.groups):,} values, and each would get its "
                f"own effect. Cut it into a few groups, as in modifier='{code} > {self._middle}' "
                "(--modifier)."
            )

    @property
    def _middle(self) -> str:
        middle = self.groups[len(self.groups) // 2]
        return f"{middle:.3g}" if isinstance(middle, float | int) else "..."

    def _evaluate(self, table: DataTable) -> Categories:
        value = self._expression.evaluate(table)[0]
        if not isinstance(value, Categories):
            raise FormulaError(f"modifier must be one column or term; found {self.name!r}.")
        return value

    def codes(self, table: DataTable) -> Array:
        """Return each row's group; a row without one is dropped for its main effect."""
        return self._evaluate(table).codes

    def require_days(self, days: Array, coefficients: int) -> None:
        """Refuse a group with too few days. Each group has so many ``days`` in the fit, and so
        many ``coefficients``."""
        needed = max(_LEAST_DAYS, _DAYS_A_COEFFICIENT * coefficients)
        few = [
            f"{self.groups[at]!r} has {plural(days[at], 'day')}"
            for at in np.flatnonzero(days < needed)
        ]
        if few:
            raise DataError(
                f"Each group of the modifier {self.name!r} needs at least {needed} usable days, "
                f"but {listing(few)}. Merge groups, or blank the modifier on those days."
            )
