"""Rows that come by the week, the month or the like, and the days that each one stands for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tsexposure.errors import plural

_LEAST_ROWS = 4
_MONTH = 30.44  # days


@dataclass(frozen=True)
class Spacing:
    """Either so many ``days``, or so many calendar ``months``."""

    days: int = 0
    months: int = 0

    @classmethod
    def of(cls, days: NDArray) -> Spacing | None:
        """Return the spacing, or None unless most of these day numbers lie about equally far apart,
        and a week or more."""
        gaps = np.diff(np.unique(days))
        usual = int(np.median(gaps)) if len(gaps) + 1 >= _LEAST_ROWS else 0
        if usual < 7 or np.mean(np.abs(gaps - usual) <= usual / 10) <= 0.5:
            return None
        months = round(usual / _MONTH)
        if months and abs(usual - months * _MONTH) < 2:
            return cls(months=months)
        return cls(days=usual)

    def __str__(self) -> str:
        count, unit = (self.months, "month") if self.months else (self.days, "day")
        if unit == "day" and not count % 7:
            count, unit = count // 7, "week"
        return f"a {unit}" if count == 1 else plural(count, unit)

    @property
    def step(self) -> int:
        """The usual number of days from one row to the next."""
        return self.days or round(self.months * _MONTH)

    @property
    def period(self) -> str:
        """What one row is called."""
        return {"a week": "week", "a month": "month"}.get(str(self), "period")

    def about_lags(self) -> str:
        rows = {"a week": "weekly", "a month": "monthly"}.get(str(self), f"{self} apart")
        remedy = f"For the row before, give lag={self.days} (--lag {self.days})."
        if self.months:
            remedy = "For the row before, give the rows the numbers 1, 2, 3 in place of dates."
        return f"The rows are {rows}, but lags count days. {remedy}"

    def bounds(self, days: NDArray, *, ending: bool) -> tuple[NDArray, NDArray]:
        """Return the first and the last day of the periods of these increasing dates.

        One reaches to the next, as weeks that start afresh each year do, unless rows are missing.
        """
        edges = days + 1 if ending else days  # each is the first day of a period
        step = pd.DateOffset(days=self.days, months=self.months)
        dates = pd.DatetimeIndex(edges.astype("datetime64[D]"))
        other = (dates - step if ending else dates + step).to_numpy().astype("datetime64[D]")
        usual = np.abs(other.astype(int) - edges)
        gaps = np.append(np.inf, np.diff(days)) if ending else np.append(np.diff(days), np.inf)
        reach = np.where(gaps < 1.5 * usual, gaps, usual).astype(int) - 1
        return (days - reach, days) if ending else (days, days + reach)
