"""What a stacked result tells of single rows. It keeps none, so each question passes over them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.core.conditional import Block, Means
from tsexposure.core.index import RowIndex
from tsexposure.errors import DataError, check_whole
from tsexposure.io.cells.dates import day_values
from tsexposure.series.checks.diagnostics import Diagnostics, autocorrelations
from tsexposure.series.effects.attributable import CasesAsked, Exposed, excess_functions
from tsexposure.series.error.levels import UncertainLevel
from tsexposure.series.error.scales import ADDITIVE
from tsexposure.series.record import ByRow
from tsexposure.series.stacked.assumed import AssumedError
from tsexposure.series.stacked.estimation import StackedEstimate
from tsexposure.series.stacked.layout import by_group, over_lags
from tsexposure.series.stacked.pieces import PIECE_ROWS, Rows
from tsexposure.series.stacked.source import stacked_table

_ESTIMABLE = 1e-6


def _fitted(solved: StackedEstimate) -> Iterator[tuple[Rows, Block, Means]]:
    for rows in solved.stack.each():
        if len(rows.rows):
            block = rows.block()
            yield rows, block, block.means(solved.fit.params, solved.fit.family)


def fitted_rows(solved: StackedEstimate) -> ByRow:
    """Return the rows that were fitted, by series and date."""
    parts = []
    for rows, block, means in _fitted(solved):
        order = np.argsort(rows.rows)
        own, counts = rows.rows[order], means.fitted + means.residuals
        counts = counts if block.censoring else block.counts
        parts.append((rows.places(own), rows.table.days[own], counts[order], means.fitted[order]))
    return ByRow(*map(np.concatenate, zip(*parts, strict=True)))


def dropped_rows(solved: StackedEstimate) -> pd.DataFrame:
    """Return the rows that were not fitted, indexed by their positions."""
    parts = []
    for rows in solved.stack.each():
        table, out = rows.table, np.flatnonzero(rows.reasons)
        columns = {"series": table.series_names(out)}
        if table.timed:
            columns["date"] = day_values(table.days[out], table.dated)
        columns["reason"] = np.array(["", *rows.reason_names], dtype=object)[rows.reasons[out]]
        parts.append(pd.DataFrame(columns, index=rows.places(out)))
    return pd.concat(parts)


def _strata_of(rows: Rows, chosen: Array) -> pd.MultiIndex:
    labels = np.zeros(len(chosen)) if rows.labels is None else rows.labels[chosen]
    return pd.MultiIndex.from_arrays([rows.table.series_names(chosen), labels])


def predict(solved: StackedEstimate, new: pd.DataFrame) -> Array:
    """Return the expected counts in the table's own order. They are NaN where a row lacks what the
    model needs, or where the fit says nothing of its stratum or its terms."""
    fit, layout = solved.fit, solved.layout
    table = stacked_table(new, layout.settings)
    if (table.timed, table.dated) != (layout.timed, layout.dated):
        raise DataError("The new table's dates must be of the same kind as the fitted table's.")
    # The first column gives the log risk. The others are constant in each stratum that was fitted.
    coefficients, known = np.column_stack([fit.params, fit.null]), []
    for rows, block, means in _fitted(solved):
        first = block.starts[:-1]
        levels = -block.times(coefficients)[first]
        levels[:, 0] += np.log(means.fitted[first]) - (
            0 if rows.offset is None else rows.offset[first]
        )
        known.append(pd.DataFrame(levels, _strata_of(rows, rows.rows[first])))
    strata, expected = pd.concat(known), np.full(len(new), np.nan)
    for piece in table.in_pieces(PIECE_ROWS):
        rows = Rows(layout, piece, to_fit=False)
        if len(rows.rows):
            block = rows.block()
            own = block.times(coefficients) + strata.reindex(_strata_of(rows, rows.rows)).to_numpy()
            sizes = replace(block, by_row=abs(block.by_row), by_day=abs(block.by_day))
            estimable = np.abs(own[:, 1:]) <= _ESTIMABLE * (1 + sizes.times(np.abs(fit.null)))
            means = np.exp(own[:, 0] + (0 if rows.offset is None else rows.offset))
            expected[piece.order[rows.rows]] = np.where(estimable.all(axis=1), means, np.nan)
    return expected


def exposed(solved: StackedEstimate, asked: CasesAsked) -> Exposed:
    """Return the rows with events, and how far each one's exposure exceeds the reference."""
    layout, term = solved.layout, solved.layout.exposure_terms[asked.term]
    functions = excess_functions(term, asked.reference, asked.side)
    noise, shortfall = 0.0, None
    if isinstance(solved.correction, AssumedError):
        noise = solved.correction.variances[asked.term]
    elif solved.correction and layout.settings.pollutants[asked.term].held_out:
        shortfall = solved.correction.shortfall(asked.term, functions)

    def excess(readings: Array) -> Array:
        if not noise:
            return functions(readings)
        known = np.zeros((1, len(readings)))
        level = UncertainLevel(ADDITIVE, readings, known, readings, known[0] + noise)
        return level.unbiased(functions).value

    counts, columns, groups, in_table = [], [], [], 0.0
    for rows in solved.stack.each():
        all_rows = np.arange(len(rows.table))
        wanted = asked.group is None or layout.groups(rows.table, all_rows) == asked.group
        in_table += np.nansum(np.where(rows.reasons > 0, rows.outcome.middle * wanted, 0))
        if len(rows.rows):
            own = rows.outcome.middle[rows.rows]
            if rows.outcome.censoring(rows.rows):
                means = rows.block().means(solved.fit.params, solved.fit.family)
                own = means.fitted + means.residuals
            events = np.flatnonzero(own * (asked.group is None or rows.groups == asked.group))
            levels = rows.kriged.get(asked.term, rows.lagged[asked.term]).rows(events)
            above = over_lags(levels.of(excess), term)
            above += shortfall.mean[rows.groups[events]] if shortfall else 0
            groups.append(rows.groups[events])
            columns.append(by_group(above, term, rows.groups[events]))
            counts.append(own[events])
    design = np.zeros((sum(map(len, counts)), layout.exposure_size))
    design[:, layout.places(asked.term).ravel()] = np.concatenate(columns)
    found = Exposed(np.concatenate(counts), lambda beta: (design @ beta, design), in_table)
    if shortfall is None:
        return found
    beta = solved.params[-layout.exposure_size :]
    left = np.bincount(
        np.concatenate(groups), found.counts * np.exp(-design @ beta), len(term.groups)
    )
    slopes = left[:, None] * beta[layout.places(asked.term)].reshape(len(left), -1)
    se = np.linalg.norm(np.tensordot(shortfall.pulls, slopes))
    return found._replace(levels_se=float(se), levels_df=shortfall.df)


def _per_case(solved: StackedEstimate, contrast: Array, block: Block, means: Means) -> Array:
    """Return what one more case in each row would add to a contrast of the corrected
    coefficients."""
    size = len(contrast)
    direction = solved.fit.bread[:, -size:] @ (contrast @ solved.dividing[-size:, -size:])
    return block.within(block.times(solved.in_design(direction)[:, None]), means.weights)[:, 0]


def pulls_by_day(solved: StackedEstimate, contrast: Array) -> pd.Series:
    """Return what each day's residuals add to that contrast."""
    parts = [
        pd.Series(_per_case(solved, contrast, block, means) * means.residuals)
        .groupby(rows.table.days[rows.rows])
        .sum()
        for rows, block, means in _fitted(solved)
    ]
    return pd.concat(parts).groupby(level=0).sum()


def diagnose(solved: StackedEstimate, contrast: Array, lags: int) -> Diagnostics:
    """Return the checks by day and by series, for a ``contrast`` of the corrected coefficients
    whose standard error is 1."""
    layout, fit, size = solved.layout, solved.fit, len(contrast)
    uncorrected = contrast @ solved.dividing[-size:, -size:]
    unscaled = uncorrected @ fit.bread[-size:, -size:] @ uncorrected
    by_day, by_series = [], []
    for rows, block, means in _fitted(solved):
        per_case = _per_case(solved, contrast, block, means)
        # Without one day, its stratum's level is estimated from the others.
        left = 1 - means.weights / block.spread(block.by_stratum(means.weights))
        own = pd.DataFrame(
            {
                "count": means.fitted + means.residuals if block.censoring else block.counts,
                "fitted": means.fitted,
                "variance": means.weights * left * (1 + means.fitted / fit.family.theta) ** 2,
                "leverage": means.weights * per_case**2 / unscaled,
                "dfbetas": per_case * means.residuals,
            }
        )
        series = own.groupby(rows.table.series[rows.rows]).sum()
        first = np.searchsorted(rows.table.series, series.index)
        by_series.append(series.set_axis(rows.table.series_names(first)))
        own[["leverage", "dfbetas"]] /= np.maximum(left, 1e-8)[:, None]
        by_day.append(own.groupby(rows.table.days[rows.rows]).sum())
    days, series = pd.concat(by_day).groupby(level=0).sum(), pd.concat(by_series)
    varies = days["variance"] > 1e-9 * days["fitted"]  # which a day alone in its strata does not
    days["resid_pearson"] = (days["count"] - days["fitted"]) / np.sqrt(days["variance"][varies])
    if not layout.timed:
        days = days[:0]
    acf, residuals = None, days["resid_pearson"].dropna()
    if len(residuals):
        index = RowIndex.of_one_series(residuals.index.to_numpy(), step=layout.step)
        acf = autocorrelations(residuals.to_numpy(), index.clusters, check_whole("lags", lags, 1))
    recovered = None
    if solved.correction:
        kept = solved.correction.matrix
        recovered = float(contrast @ kept @ contrast / (contrast @ contrast))
    days.insert(0, "date", day_values(days.index.to_numpy(), layout.dated))
    series = series.drop(columns="fitted").rename_axis("series").reset_index()
    scale = fit.sums.pearson / solved.df_resid
    return Diagnostics(scale, acf, None, _most_first(days), recovered, _most_first(series))


def _most_first(table: pd.DataFrame) -> pd.DataFrame:
    free = (1 - table["leverage"]).where(table["leverage"] < 1 - 1e-8, np.inf)
    table = table.assign(dfbetas=table["dfbetas"] / free).drop(columns="variance")
    return table.sort_values("dfbetas", key=abs, ascending=False, kind="stable", ignore_index=True)
