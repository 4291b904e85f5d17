"""From a comparison's fits to the rows of its tables."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np

from tsexposure.comparison.batches import Batch, Fitted
from tsexposure.comparison.differences import difference_test
from tsexposure.comparison.notes import NOT_FITTED, named_notes
from tsexposure.comparison.plan import Cell, Plan
from tsexposure.errors import DataError, TsExposureError, listing
from tsexposure.pooling.pool import pool
from tsexposure.present.effects import Effect, effect_columns
from tsexposure.series.error.labels import error_labels

Row = dict[str, Any]
_NUMBERS = ("beta", "se", "ratio", "lower", "upper", "percent")


class Fits:
    """Every city's batches together. A table without cities has the one city ""."""

    def __init__(
        self,
        plan: Plan,
        cities: list[Hashable],
        subgroups: list[Hashable],
        batches: Iterable[Batch],
    ) -> None:
        self.plan, self._cities, self._subgroups = plan, cities, subgroups
        self._errors = error_labels(plan.errors)
        self._fits: dict[tuple[Cell, Hashable, Hashable], Fitted | TsExposureError] = {}
        self._covariances: dict[tuple[Cell, str, Hashable], Any] = {}
        self._table_notes: dict[tuple[Hashable, Hashable], dict[str, None]] = {}
        for batch in batches:
            self._fits |= {(*key, batch.city): each for key, each in batch.fits.items()}
            self._covariances |= {(*key, batch.city): v for key, v in batch.covariances.items()}
            for subgroup, notes in batch.table_notes.items():
                self._table_notes.setdefault((subgroup, batch.city), {}).update(
                    dict.fromkeys(notes)
                )

    def _fit(self, cell: Cell, subgroup: Hashable, city: Hashable) -> Fitted | TsExposureError:
        return self._fits.get((cell, subgroup, city)) or DataError(f"It has no rows of {subgroup}.")

    def _fitted(self, cell: Cell, subgroup: Hashable) -> dict[Hashable, Fitted]:
        found = {city: self._fit(cell, subgroup, city) for city in self._cities}
        return {city: each for city, each in found.items() if isinstance(each, Fitted)}

    def _common_cities(self, cells: Iterable[Cell], subgroup: Hashable) -> list[Hashable]:
        """Those that each of these rows has, but for rows that have none. Otherwise the rows would
        differ by their cities, and that would pass for the effect of the correction."""
        rows = [fitted for cell in cells if (fitted := self._fitted(cell, subgroup))]
        return [city for city in self._cities if all(city in each for each in rows)]

    def _keys(self) -> Iterator[tuple[str, str, str]]:
        """Each outcome and pollutant: alone, and then adjusted for each other."""
        plan = self.plan
        for count, exposure in product(plan.counts, plan.exposures):
            others = [name for name in plan.exposures if plan.adjusted and name != exposure]
            for other in ["", *others]:
                yield count, exposure, other

    def _names(self, cell: Cell, exposure: str) -> Row:
        return {
            "count": cell.outcome,
            "exposure": exposure,
            "adjusted_for": next((name for name in cell.exposures if name != exposure), ""),
            "lags": self.plan.lag_labels[cell.lag],
            "error": self._errors[cell.error],
            "cell": tuple(cell),
        }

    def rows(self, per: Mapping[str, float]) -> list[Row]:
        plan, rows = self.plan, []
        everywhere = {
            each: self._common_cities(plan.cells, each)
            for each in self._subgroups
            if plan.same_days
        }
        for key, subgroup, lag in product(self._keys(), self._subgroups, range(len(plan.lags))):
            cells = [plan.cell(*key, lag, error) for error in range(len(plan.errors))]
            cities = (
                everywhere[subgroup] if plan.same_days else self._common_cities(cells, subgroup)
            )
            rows += [self._row(cell, key[1], subgroup, cities, per[key[1]]) for cell in cells]
        return rows

    def _row(
        self, cell: Cell, exposure: str, subgroup: Hashable, cities: list[Hashable], per: float
    ) -> Row:
        plan, fitted = self.plan, self._fitted(cell, subgroup)
        errors = [plan.errors[cell.error][name] for name in cell.exposures]
        row = self._names(cell, exposure) | {"subgroup": subgroup, "per": per}
        row["calibrated"] = any(each.calibrate for each in errors)
        used = {city: fitted[city] for city in cities if city in fitted}
        if not used:
            asked = plan.errors[cell.error][exposure].fraction
            blank = dict.fromkeys((*_NUMBERS, "i2"), np.nan) | {
                "nobs": 0,
                "cities": 0,
                "pooled": [],
            }
            reason = self._reason(cell, subgroup, any_fitted=bool(fitted))
            return (
                row | blank | {"error_fraction": np.nan if asked is None else asked, "note": reason}
            )

        effects = {city: each.effects[exposure] for city, each in used.items()}
        if plan.by:
            pooled = pool(effects, method=plan.pooling)
            effect = pooled.effect(per, level=plan.level)
            row |= {"cities": len(used), "i2": pooled.i2, "pooled": list(used)}
        else:
            own = effects[""]
            effect = Effect.wald(own.estimate, own.se, per=per, exposure=exposure, level=plan.level)
        fractions = [each.fractions[exposure] for each in used.values()]
        about = {
            "percent": effect.percent,
            "error_fraction": float(np.median(fractions)),
            "nobs": sum(each.nobs for each in used.values()),
            "note": " ".join(self._cautions(used)),
        }
        return row | effect_columns(effect) | about

    def _reason(self, cell: Cell, subgroup: Hashable, *, any_fitted: bool) -> str:
        if any_fitted:
            return "No city was fitted in every row that this one is compared with."
        city = self._cities[0]
        reason = str(self._fit(cell, subgroup, city))
        return f"No city could be fitted. For {city}: {reason}" if self.plan.by else reason

    def _cautions(self, used: Mapping[Hashable, Fitted]) -> list[str]:
        if not self.plan.by:
            return used[""].warnings
        cautions = []
        if left_out := [city for city in self._cities if city not in used]:
            cautions.append(
                f"It leaves out {listing(left_out, 20)}, which could not be fitted in this row or "
                "in one that it is compared with."
            )
        if warned := [city for city, each in used.items() if each.warnings]:
            cautions.append(f"There is a warning on the fit of {listing(warned)}.")
        return cautions

    def differences(self, rows: list[Row]) -> list[Row]:
        """One test for the subgroups' rows of each model."""
        alike: dict[tuple[Any, str], list[Row]] = {}
        for row in rows if len(self._subgroups) > 1 else []:
            alike.setdefault((row["cell"], row["exposure"]), []).append(row)
        return [self._difference(Cell(*cell), name, own) for (cell, name), own in alike.items()]

    def _difference(self, cell: Cell, exposure: str, rows: list[Row]) -> Row:
        groups = self._subgroups
        fits = [self._fitted(cell, each) for each in groups]
        cities = [
            city
            for city in self._cities
            if all(city in row.get("pooled", [city]) for row in rows)
            and all(city in each for each in fits)
        ]
        found = self._names(cell, exposure) | {"error_fraction": rows[0]["error_fraction"]}
        if not cities:
            return found | {"statistic": np.nan, "df": len(groups) - 1, "pvalue": np.nan}
        estimates = [
            np.array([each[city].effects[exposure].estimate for each in fits]) for city in cities
        ]
        covariances = [
            self._covariances[cell, exposure, city].reindex(index=groups, columns=groups).to_numpy()
            for city in cities
        ]
        return found | difference_test(estimates, covariances, self.plan.pooling)._asdict()

    def problems(self) -> list[TsExposureError]:
        """Of the fits that failed, in the table's order."""
        keys = product(self.plan.cells, self._subgroups, self._cities)
        return [each for key in keys if isinstance(each := self._fit(*key), TsExposureError)]

    def notes(self) -> list[str]:
        plan, told = self.plan, []
        for cell, subgroup, city in product(plan.cells, self._subgroups, self._cities):
            fit = self._fit(cell, subgroup, city)
            own = fit.notes if isinstance(fit, Fitted) else [f"{NOT_FITTED}{fit}"]
            name = (
                str(city),
                cell.outcome,
                str(subgroup),
                " with ".join(cell.exposures),
                plan.lag_labels[cell.lag],
                self._errors[cell.error],
            )
            told.append((name, [*self._table_notes.get((subgroup, city), ()), *own]))
        return named_notes(told)
