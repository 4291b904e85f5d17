"""The bias analysis that ``fit`` and ``compare`` add on request."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from tsexposure.cli.daily.options import DailyOptions
from tsexposure.cli.options import plain
from tsexposure.present.tables import joined
from tsexposure.series.effects.bias import BiasAnalysis, Departures
from tsexposure.series.effects.rows import EffectRow
from tsexposure.series.setup.settings import Settings

_KEYS = ("exposure", "group", "lags", "ratio", "lower", "upper", "per")


def bias_of(options: DailyOptions) -> BiasAnalysis | None:
    """Return the bias analysis, which either of its numbers asks for as well as its flag does."""
    given = {"attenuation": options.attenuation, "spread": options.attenuation_spread}
    numbers = {name: value for name, value in given.items() if value is not None}
    return BiasAnalysis(**numbers) if numbers or options.bias_analysis else None


class BiasOutput(NamedTuple):
    """What it adds to the text, to the JSON and to the notes."""

    blocks: list[str]
    keys: dict[str, Any]
    notes: list[str]


def bias_output(
    options: DailyOptions, rows: Iterable[EffectRow], model: Settings, fitted: Sequence[Settings]
) -> BiasOutput:
    """Return the output for a table of this ``model``, whose fits had the ``fitted`` settings."""
    if (bias := bias_of(options)) is None:
        return BiasOutput([], {}, [])
    lines, records = [f"Bias analysis, for {bias}:"], []
    for row in bias.rows(rows, model):
        whose = {"count": row.count, "subgroup": row.subgroup} if row.count else {}
        name = joined(*whose.values())
        lines.append(f"{name}: {row.effect}" if name else str(row.effect))
        own = whose | {key: row.columns[key] for key in _KEYS} | vars(bias)
        records.append({key: plain(value) for key, value in own.items()})
    return BiasOutput(
        ["\n".join(lines)], {"bias_analysis": records}, bias.doubts(Departures.of(fitted))
    )
