"""``tsexposure fit``: its JSON."""

from __future__ import annotations

from typing import Any

import pandas as pd

from tsexposure.cli.fit.inputs import Analysis
from tsexposure.cli.fit.options import FitOptions
from tsexposure.cli.options import json_text
from tsexposure.pooling.results import PooledResults
from tsexposure.pooling.sensitivity import Pooled
from tsexposure.present.effects import WaldTest
from tsexposure.series import tables
from tsexposure.series.effects.contrasts import responses
from tsexposure.series.effects.response import Response
from tsexposure.series.results import DailyCountResults
from tsexposure.series.sensitivity import (
    COLUMNS,
    WHICH,
    Questions,
    Row,
)

_OF_AN_EFFECT = [*WHICH, "lags", "beta", "se", "ratio", "lower", "upper", "per"]


def as_json(analysis: Analysis, fits: list[Row], options: FitOptions) -> str:
    return json_text(
        {
            "formula": analysis.formula,
            "exposure": analysis.exposure,
            "co_exposures": analysis.arguments["exposure"][1:],
            "shape": options.shape,
            "modifier": analysis.arguments["modifier"],
            "offset": analysis.arguments["offset"],
            "strata": analysis.arguments["strata"],
            "unit": analysis.units.get(analysis.exposure),
            "error_scale": options.error_scale,
            "cov_type": options.cov_type,
            "level": options.level,
            "fits": fits,
        }
    )


def _levels(analysis: Analysis, response: Response, options: FitOptions) -> list[float]:
    """--at is for the first pollutant."""
    return (options.at or []) if response.term.pollutant == analysis.exposure else []


def details(
    analysis: Analysis, response: Response, questions: Questions, options: FitOptions
) -> Row:
    found: Row = {}
    if (lags := tables.lag_table(response, questions)) is not None:
        found["by_lag"] = lags.to_dict("records")
    if (
        curve := tables.curve_table(response, questions, _levels(analysis, response, options))
    ) is not None:
        found |= {"reference": curve.attrs["reference"], "curve": curve.to_dict("records")}
    return found


def entry(rows: list[Row], extras: list[Row]) -> Row:
    """An entry of ``fits``: its first effect, and then all of them."""
    effects = [
        {name: row[name] for name in _OF_AN_EFFECT} | {"group": _plain(row["group"])} | extra
        for row, extra in zip(rows, extras, strict=True)
    ]
    return (
        {name: rows[0][name] for name in COLUMNS if name != "note"}
        | effects[0]
        | {"effects": effects}
    )


def _plain(group: Any) -> Any:
    return group if isinstance(group, int | float | None) else str(group)


def ruled_out(rows: list[Row]) -> Row:
    """It has only its reason to add."""
    return entry(rows, [{}] * len(rows)) | {"notes": [rows[0]["note"]]}


def _test_entry(test: WaldTest) -> Row:
    return {"statistic": test.statistic, "df": test.df, "pvalue": test.pvalue}


def about_one(result: DailyCountResults) -> Row:
    about = {
        "calibrated": result.calibrated,
        "calibration": result.diagnostics().calibration,
        "dispersion": result.scale,
        "cov_lags": result.cov_lags,
        "dropped": result.dropped["reason"].value_counts(sort=False).to_dict(),
        "notes": result.notes,
    }
    if responses(result)[0].nests_line:
        about["linearity"] = _test_entry(result.linearity())
    if result.groups:
        about["modification"] = _test_entry(result.modification(exposure=result.model.exposures[0]))
    return about


def city_effects(
    run: Pooled, pooled: PooledResults, response: Response, questions: Questions
) -> pd.DataFrame:
    cities = pooled.cities(**questions.change(response).arguments, level=questions.level)
    nobs = [run.fits[city].nobs for city in cities["city"]]
    return cities.assign(city=cities["city"].map(str), nobs=nobs)


def about_pool(run: Pooled, pooled: PooledResults, response: Response, questions: Questions) -> Row:
    new = pooled.prediction(**questions.change(response).arguments, level=questions.level)
    return {
        "pooling": pooled.method,
        "tau2": pooled.tau2,
        "i2": pooled.i2,
        "prediction_lower": new.lower,
        "prediction_upper": new.upper,
        "coefficients": pooled.tidy(level=questions.level).to_dict("records"),
        "cities": city_effects(run, pooled, response, questions).to_dict("records"),
    }


def about_many(run: Pooled, analysis: Analysis) -> Row:
    of_pools = dict.fromkeys(note for pooled in run.pools.values() for note in pooled.notes)
    own = [
        f"{city}: {note}"
        for city, result in run.fits.items()
        for note in result.notes
        if note not in analysis.data.attrs["notes"]
    ]
    return {
        "calibrated": all(result.calibrated for result in run.fits.values()),
        "failures": {str(city): reason for city, reason in run.fits.failures.items()},
        "notes": [*of_pools, *own],
    }
