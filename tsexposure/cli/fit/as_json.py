"""``tsexposure fit``: its JSON."""

from __future__ import annotations

from typing import Any

from tsexposure.cli.daily.inputs import Inputs
from tsexposure.cli.fit.output import FitTable
from tsexposure.cli.options import json_text, plain
from tsexposure.pooling.runs import PooledRun
from tsexposure.present.effects import SpectralTest, WaldTest
from tsexposure.series.effects.rows import COLUMNS, WHICH, EffectRow, sensitivity_columns
from tsexposure.series.results import DailyCountResults, dropped_by_reason, fitted_of
from tsexposure.series.runs import Run

_OF_AN_EFFECT = [*WHICH, "lags", "beta", "se", "ratio", "lower", "upper", "per"]


def as_json(table: FitTable, more: dict[str, Any]) -> str:
    settings, options = table.runs[0].request.settings, table.options
    first, *others = settings.names
    return json_text(
        {
            "formula": settings.formula,
            "exposure": first,
            "co_exposures": others,
            "shape": options.shape,
            "modifier": settings.modifier,
            "offset": settings.offset,
            "strata": settings.strata,
            "unit": table.given.units.get(first),
            "error_scale": next(
                filter(None, map(_scale, table.runs)), options.error_scale or "log"
            ),
            "series": list(settings.series),
            "family": settings.family,
            "smoothing": settings.smoothing,
            "cov_type": next(fit.cov_type for run in table.runs for fit in run.fits.values()),
            "level": options.level,
            "fits": [_fit(table, *each) for each in zip(table.runs, table.rows, strict=True)],
        }
        | more
    )


def _scale(run: Run) -> str | None:
    return next((error.scale for error in run.request.settings.corrections), None)


def _fit(table: FitTable, run: Run, rows: list[EffectRow]) -> dict[str, Any]:
    """Return an entry of ``fits``: its first effect, all of its effects, and then the rest."""
    columns = [sensitivity_columns(row) for row in rows]
    effects = [
        {name: plain(own[name]) for name in _OF_AN_EFFECT} | _details(table, run, index)
        for index, own in enumerate(columns)
    ]
    entry = {name: columns[0][name] for name in COLUMNS if name != "note"} | effects[0]
    entry["error_scale"] = _scale(run)
    entry |= {"effects": effects} | ({"calibrated": rows[0].calibrated} if run.fits else {})
    if isinstance(run, PooledRun):
        entry["failures"] = {str(city): str(reason) for city, reason in run.failures.items()}
    elif run.fits:
        entry |= _about_one(run.example, table.increments.level)
    return entry | {"notes": notes_of(run, table.given)}


def _details(table: FitTable, run: Run, index: int) -> dict[str, Any]:
    if not run.fits:
        return {}
    response, level, found = run.responses[index], table.increments.level, {}
    if (lags := table.lags(response)) is not None:
        found["by_lag"] = lags.to_dict("records")
    if (curve := table.curve(response)) is not None:
        found |= {"reference": curve.attrs["reference"], "curve": curve.to_dict("records")}
    if (least := table.minimum(run, index)) is not None:
        found["minimum"] = least.reset_index(drop=not table.stage.by).to_dict("records")
    if not isinstance(run, PooledRun):
        return found
    if (groups := table.groups(run, index)) is not None:
        found |= {"groups": groups.to_dict("records"), "tau2_groups": run.pools[index].tau2_groups}
    pooled = run.pools[index]
    new = pooled.prediction(**table.increments.of(response)._asdict(), level=level)
    return found | {
        "pooling": pooled.method,
        "tau2": pooled.tau2,
        "i2": pooled.i2,
        "prediction_lower": new.lower,
        "prediction_upper": new.upper,
        "coefficients": pooled.tidy(level=level).to_dict("records"),
        "cities": table.cities(run, index).to_dict("records"),
    }


def _about_one(result: DailyCountResults, level: float) -> dict[str, Any]:
    fit = fitted_of(result)
    about: dict[str, Any] = {
        "calibration": result.diagnostics().calibration if result.corrected else None,
        "dispersion": result.scale,
        "theta": result.theta,
        "edf": result.edf.to_dict(),
        "cov_lags": result.cov_lags,
        "dropped": dropped_by_reason(result),
    }
    if fit.stacked:
        about["used"] = {
            name: getattr(fit.stacked, name) for name in ("series", "strata", "events")
        }
    if fit.recovered:
        about["recovered"] = result.recovered(level=level).to_dict("records")
    if clusters := fit.freedom.clusters:
        about["clusters"] = {"by": clusters.unit, "count": clusters.count}
    if fitted_of(result).responses[0].nests_line:
        about["linearity"] = _test(result.linearity(), result)
    if result.groups:
        about["modification"] = _test(
            result.modification(exposure=result.model.exposures[0]), result
        )
    return about


def _test(test: WaldTest, result: DailyCountResults) -> dict[str, Any]:
    cov_type = "spectral" if isinstance(test, SpectralTest) else result.cov_type
    return test._asdict() | {"cov_type": cov_type}


def notes_of(run: Run, given: Inputs) -> list[str]:
    if not isinstance(run, PooledRun):
        return run.example.notes if run.fits else [str(run.problem)]
    of_pools = dict.fromkeys(note for pooled in run.pools for note in pooled.notes)
    of_file = given.data.attrs["notes"]
    own = [f"{city}: {n}" for city, fit in run.fits.items() for n in fit.notes if n not in of_file]
    return [*of_pools, *own]
