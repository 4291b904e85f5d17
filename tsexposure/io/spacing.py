"""Rows that come by the week or the month, and the days that each one stands for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_LEAST_ROWS = 4


@dataclass(frozen=True)
class Spacing:
    days: int | None  # None for calendar months

    @classmethod
    def of(cls, days: NDArray) -> Spacing | None:
        """None unless most of these day numbers lie whole weeks or one month apart."""
        gaps = np.diff(np.unique(days))
        if len(gaps) + 1 < _LEAST_ROWS or gaps.min() < 2:
            return None
        # Weeks that start afresh each 1 January have one odd gap a year.
        usual = int(np.median(gaps))
        if np.mean((gaps >= 28) & (gaps <= 31)) > 0.5 and (gaps % 7).any():
            return cls(None)
        return cls(usual) if not usual % 7 and np.mean(gaps == usual) > 0.5 else None

    def __str__(self) -> str:
        if self.days is None:
            return "a month"
        return "a week" if self.days == 7 else f"{self.days // 7} weeks"

    def about_lags(self) -> str:
        rows = "monthly" if self.days is None else "weekly" if self.days == 7 else f"{self} apart"
        remedy = f"For the row before, give lag={self.days} (--lag {self.days})."
        if self.days is None:
            remedy = "For the month before, give the rows the numbers 1, 2, 3 in place of dates."
        return f"The rows are {rows}, but lags count days. {remedy}"

    def bounds(self, days: NDArray, *, ending: bool) -> tuple[NDArray, NDArray]:
        """The first and the last day of each date's period."""
        if self.days is None:
            months = days.astype("datetime64[D]").astype("datetime64[M]")
            first, following = (
                each.astype("datetime64[D]").astype(int) for each in (months, months + 1)
            )
            return first, following - 1
        # A period reaches to the next, unless rows are missing between them.
        dates = np.unique(days)
        gaps = np.diff(dates)
        gaps = np.where(gaps < self.days + 7, gaps, self.days)
        lengths = np.append(self.days, gaps) if ending else np.append(gaps, self.days)
        reach = lengths[np.searchsorted(dates, days)] - 1
        return (days - reach, days) if ending else (days, days + reach)
