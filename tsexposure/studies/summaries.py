"""The columns that the area studies share: bias, coverage and convergence by scenario and model."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.present.effects import Effect

Labels = dict[str, Any]


def outcome(effect: Effect, truth: float, **more: float) -> dict[str, Any]:
    """Return a fit's row, from its effect per unit."""
    covered = bool(effect.lower <= np.exp(truth) <= effect.upper)
    return {"estimate": effect.estimate, "se": effect.se, "covered": covered, **more}


def tabulate(
    cells: Sequence[tuple[Labels, float, Mapping[str, float]]],
    estimates: pd.DataFrame,
    replicates: int,
    medians: Sequence[str] = (),
) -> pd.DataFrame:
    """Return one row for each cell: its labels, its true effect and its published figures."""
    rows = []
    for labels, truth, published in cells:
        own = fits_with(estimates, labels)
        beta, covered = own["estimate"], own["covered"].astype(float)
        rows.append(
            labels
            | {
                "truth": truth,
                "mean": beta.mean(),
                "median": beta.median(),
                "sd": beta.std(),
                "se": own["se"].median(),
                "bias": beta.mean() / truth - 1,
                "bias_mcse": beta.sem() / abs(truth),
                "mse": ((beta - truth) ** 2).mean(),
                "coverage": covered.mean(),
                "coverage_mcse": covered.sem(),
                "convergence": len(own) / replicates,
                "failed": replicates - len(own),
            }
            | {name: own[name].dropna().median() if name in own else np.nan for name in medians}
            | {f"published_{name}": value for name, value in published.items()}
        )
    return pd.DataFrame(rows)


def shown(table: pd.DataFrame, columns: Mapping[str, str | Callable[[Any], str]]) -> pd.DataFrame:
    """Return each heading's text, from a template over a row's values; blank where any is
    missing."""

    def cell(style: str | Callable[[Any], str], row: dict[str, Any]) -> str:
        text = style(row) if callable(style) else style.format_map(row)
        return "" if "nan" in text else text

    rows = table.to_dict("records")
    return pd.DataFrame(
        {title: [cell(style, row) for row in rows] for title, style in columns.items()}
    )


BIAS_AND_COVERAGE = {
    "Bias": "{bias:+.1%} ({bias_mcse:.1%})",
    "SE": "{se:.3g}",
    "Coverage": "{coverage:.1%}",
    "Converged": "{convergence:.1%}",
}
BIAS_NOTE = (
    "Bias is relative, so below zero is towards no effect; its Monte Carlo error is in brackets. "
    "SE is the median. Fits that did not converge count only in their own column."
)


def fits_with(estimates: pd.DataFrame, labels: Labels) -> pd.DataFrame:
    """Return the fits that have these labels, by replicate."""
    wanted = pd.Series(labels)
    return estimates[(estimates[wanted.index] == wanted).all(axis=1)].set_index("replicate")
