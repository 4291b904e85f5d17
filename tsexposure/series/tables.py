"""A daily model's effects as tables of text, for the command line and the report."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.present.effects import Effect
from tsexposure.present.tables import ratio_columns
from tsexposure.series.effects.response import Response
from tsexposure.series.sensitivity import Errors, Questions, Row, says_which
from tsexposure.series.specification import Specification


def quotable(rows: Sequence[Row], labels: Sequence[str]) -> pd.DataFrame:
    """Rows as text, with a label for each one's error. Those of one effect stand together."""
    table = pd.DataFrame(rows)
    fitted, like = table["ratio"].notna(), finest(rows)
    columns: dict[str, Any] = {"Error fraction": labels}
    columns |= ratio_columns(table, like)
    columns["Beta"] = table["beta"].map("{:.3g}".format).where(fitted, "")
    columns["SE"] = table["se"].map("{:.3g}".format).where(fitted, "")
    columns["Days"] = table["nobs"].map("{:,}".format).where(fitted, "")
    if "i2" in table:
        columns["Cities"] = table["cities"].map(str)
        columns["I-squared"] = table["i2"].map("{:.0%}".format).where(fitted, "")
    if not says_which(rows):
        return pd.DataFrame(columns)
    words = {
        (row["exposure"], row["group"]): row["effect"].increment for row in rows if "effect" in row
    }
    which = pd.Series([words[row["exposure"], row["group"]] for row in rows])
    shown = pd.DataFrame({"Effect": which.mask(which.duplicated(), "")} | columns)
    return shown.iloc[np.argsort(pd.factorize(which)[0], kind="stable")]


def finest(rows: Sequence[Row]) -> Effect:
    """Among the last fit's effects, the one that needs most decimal places."""
    last = {(row["exposure"], row["group"]): row["effect"] for row in rows if "effect" in row}
    return max(last.values(), key=lambda effect: effect.decimals)


def fraction_words(row: Row, errors: Errors, *, personal: bool, settings: str = "") -> str:
    """A row's label, with any ``settings`` in which the table's rows differ."""
    fraction, error = row["error_fraction"], errors[row.get("exposure") or next(iter(errors))]
    if error is None or not error.corrects:
        if fraction:
            return f"0 (others {fraction:.3g})"
        return "0 (ambient fraction only)" if personal else "0 (uncorrected)"
    asides = []
    if error.variance:
        asides.append(f"variance {error.variance:.3g}" if error.sites is None else "monitors")
    if settings:
        asides.append(settings)
    size = "?" if np.isnan(fraction) else f"{fraction:.3g}"
    return f"{size} ({', '.join(asides)})" if asides else size


def labels(rows: Sequence[Row], model: Specification, settings: str = "") -> list[str]:
    personal = model.personal is not None
    return [fraction_words(row, model.errors, personal=personal, settings=settings) for row in rows]


def details(
    responses: Sequence[Response], questions: Questions, at: Mapping[str, Sequence[float]]
) -> dict[str, pd.DataFrame]:
    """Each curve, ``at`` its pollutant's levels or at some percentiles, and each lag's effect, by
    heading."""
    tables = {}
    for response in responses:
        change = questions.change(response)
        like = response.effect(change, questions.level)
        if (
            curve := curve_table(response, questions, at.get(response.term.pollutant, ()))
        ) is not None:
            heading = f"The curve of {response.title}, against {curve.attrs['reference']:.4g}"
            levels = {response.term.pollutant: curve["value"].map("{:.4g}".format)}
            tables[heading] = pd.DataFrame(levels | ratio_columns(curve, like))
        if (lags := lag_table(response, questions)) is not None:
            alone = len(responses) == 1 and not change.words
            heading = "Each lag" if alone else f"Each lag, {lags.attrs['change']}"
            tables[heading] = pd.DataFrame(
                {"Lag": lags["lag"].map(str)} | ratio_columns(lags, like)
            )
    return tables


def curve_table(
    response: Response, questions: Questions, at: Sequence[float]
) -> pd.DataFrame | None:
    if not (response.term.curved or at):
        return None
    spread = response.spread
    usual = [
        spread.fifth,
        spread.lower_quartile,
        spread.median,
        spread.upper_quartile,
        spread.ninety_fifth,
    ]
    return response.curve(list(at) or usual, questions.reference, None, questions.level)


def lag_table(response: Response, questions: Questions) -> pd.DataFrame | None:
    if response.term.basis.shape[1] == 1:
        return None
    return response.lag_effects(questions.change(response), questions.level, cumulative=False)
