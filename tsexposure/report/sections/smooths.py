"""A report's table and figures of the smooths among the confounders."""

from __future__ import annotations

from functools import partial

import pandas as pd

from tsexposure.present.tables import Table, span
from tsexposure.report.analysis import Analysis
from tsexposure.report.document import Part, Picture
from tsexposure.report.entries import grouped
from tsexposure.report.figures.curves import plot_smooth


def smooth_parts(analysis: Analysis) -> list[Part]:
    """Return every smooth's freedom and, without cities, its figure in each outcome's first
    model."""
    if not (edf := analysis.account.edf):
        return []
    numbers = pd.DataFrame(
        {"term": term, "least": min(own), "most": max(own)} for term, own in edf.items()
    )
    shown = {"Smooth": list(edf), "Effective df": [span(e, "{:.2f}".format) for e in edf.values()]}
    caption = "Each smooth's effective degrees of freedom, or their range over the fits."
    parts: list[Part] = [Table("smooths", caption, pd.DataFrame(shown), numbers)]
    models = [] if analysis.stage.by else [each for each in analysis.models if each.errors]
    for model, *_ in grouped(models, lambda each: each.entries[0].outcome):
        result, row = model.run(model.errors[0]).example, model.entries[0].row
        for term in edf:
            caption = (
                f"The smooth {term} with its {100 * row.effect.level:g}% band, for {row.outcome} "
                f"on {row.exposure} ({model.errors[0]})."
            )
            draw = partial(plot_smooth, result, term, level=row.effect.level)
            parts.append(Picture("smooth", caption, draw, (7.5, 2.8)))
    return parts
