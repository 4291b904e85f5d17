"""The stored format of a daily model and its results: plain values under the keys written here.

Designs and working arrays are rebuilt on demand, which keeps a pickle small, and free of patsy's
objects and of pandas' internals. A change to these keys needs a new FORMAT and a migration. The
lag, error and personal exposure are stored as the public arguments that make them.

Format 2 adds a result's ``as_format_1``, and the error's ``scale`` and ``calibrate``, whose
defaults are what format 1 meant. Format 3 adds a lag's ``knots``, ``degree`` and ``breaks``.
"""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.core.results import positions
from tsexposure.core.storage import check_format, pack_frame, unpack_frame
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.record import Record
from tsexposure.series.settings import Settings
from tsexposure.series.terms.lags import DistributedLag, MeanLag
from tsexposure.series.terms.personal import PersonalExposure

FORMAT = 3


def pack_model(settings: Settings, data: pd.DataFrame, columns: list[str]) -> dict[str, Any]:
    packed = {
        "formula": settings.formula,
        "exposure": settings.exposure,
        "date": settings.date,
        "lag": asdict(settings.lag),
        "error": asdict(settings.error) if settings.error else None,
        "offset": settings.offset,
        "strata": settings.strata,
        "personal": asdict(settings.personal) if settings.personal else None,
        "missing": settings.missing,
    }
    return {"format": FORMAT, "settings": packed, "data": pack_frame(data, columns)}


def unpack_model(state: dict[str, Any]) -> tuple[Settings, pd.DataFrame]:
    check_format(state, FORMAT)
    packed = state["settings"]
    lag, error, personal = packed["lag"], packed["error"], packed["personal"]
    settings = Settings(
        formula=packed["formula"],
        exposure=packed["exposure"],
        date=packed["date"],
        lag=DistributedLag(**lag) if "df" in lag else MeanLag(**lag),
        error=MonitorError(**error) if error else None,
        offset=packed["offset"],
        strata=packed["strata"],
        personal=PersonalExposure(**personal) if personal else None,
        missing=packed["missing"],
    )
    return settings, unpack_frame(state["data"])


def pack_results(model: object, record: Record, cov: Array) -> dict[str, Any]:
    packed = {
        "names": record.names,
        "params": record.params,
        "cov": cov,
        "cov_type": record.cov_type,
        "cov_lags": record.cov_lags,
        "notes": record.notes,
        "warnings": record.warnings,
        "error_fraction": record.error_fraction,
        "se_nuisance": record.se_nuisance,
        "scale": record.scale,
        "df_resid": record.df_resid,
        "iqr": record.iqr,
        "dated": record.dated,
        "rows": record.rows,
        "days": record.days,
        "counts": record.counts,
        "fitted": record.fitted,
        "as_format_1": record.as_format_1,
    }
    return {"format": FORMAT, "model": model, "record": packed}


def unpack_results(state: dict[str, Any]) -> tuple[Any, Record]:
    check_format(state, FORMAT)
    model, packed = state["model"], state["record"]
    block = positions(packed["names"], model._settings.term.names)
    record = Record(
        names=packed["names"],
        params=packed["params"],
        exposure_cov=packed["cov"][np.ix_(block, block)],
        cov=packed["cov"],
        cov_type=packed["cov_type"],
        cov_lags=packed["cov_lags"],
        notes=packed["notes"],
        warnings=packed["warnings"],
        error_fraction=packed["error_fraction"],
        se_nuisance=packed["se_nuisance"],
        scale=packed["scale"],
        df_resid=packed["df_resid"],
        iqr=packed["iqr"],
        dated=packed["dated"],
        rows=packed["rows"],
        days=packed["days"],
        counts=packed["counts"],
        fitted=packed["fitted"],
        as_format_1=state["format"] == 1 or packed["as_format_1"],
    )
    return model, record
