"""The stored format of a daily model and its results: plain values under the keys written here.

Designs and working arrays are rebuilt on demand, which keeps a pickle small, and free of patsy's
objects and of pandas' internals. A change to these keys needs a new format and a migration. The
lag, shape, error and personal exposure are stored as the public arguments that make them.

Format 2 added a result's ``as_format_1``, and the error's ``scale`` and ``calibrate``. Format 3 has
a list of pollutants where those had one, and adds shapes, a modifier and more ways to tie lags.
Format 4 added ``as_format_3``, and format 5 what a paper's Methods says of the fit.
Format 6 added ``as_format_5``, whether an error's scale was named, the sites that measured it and
their variance. Errors and city series carry the format's number from then on. Format 7 added
many series, the family and clusters. A stacked result has no arrays by row, and a folder is its
path. Format 8 added errors from held-out monitors, which store their own readings and places.
Format 9 added B-splines, a curve's percentiles, how far a fit rests on few days, and a pooling's
groups. Format 10 added smooths and theta.
"""

from __future__ import annotations

import re
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsexposure.core.clusters import ClusterShares
from tsexposure.core.covariance import newey_west_lags
from tsexposure.formula.calendar import calendar_terms
from tsexposure.formula.table import DailyTable
from tsexposure.io.cells.dates import day_label
from tsexposure.present.results import positions
from tsexposure.present.storage import DAILY_FORMAT, check_format, pack_frame, unpack_frame
from tsexposure.series.correction import kinds
from tsexposure.series.correction.over_sites import SiteVariance
from tsexposure.series.effects.fitted import SmoothFit, Spikes, Stacked
from tsexposure.series.effects.freedom import Freedom, NetworkVariance, Recovered
from tsexposure.series.effects.response import Spread
from tsexposure.series.error.monitor import MonitorError, stored_arguments
from tsexposure.series.estimation import Estimate, estimate, fit_exposure_model
from tsexposure.series.record import ByRow, Record
from tsexposure.series.setup.layout import Layout
from tsexposure.series.setup.settings import Pollutant, Request, Settings
from tsexposure.series.stacked.source import ParquetFolder, readings_in
from tsexposure.series.terms.lags import DistributedLag, LagRange, MeanLag
from tsexposure.series.terms.personal import PersonalExposure
from tsexposure.series.terms.shapes import LINE, Line, Shape, Spline, Threshold
from tsexposure.series.terms.term import ExposureTerm

_LATER = ("series", "family", "lag_columns", "smoothing")  # settings that early formats lack
_SHAPES: dict[Any, Any] = {"line": Line, "threshold": Threshold, "spline": Spline}


class _Format1Layout(Layout):
    """Its exposure model had all of the same day's confounders, and none of the later days'."""

    later_days = None

    def _count_terms(self, table: DailyTable, count_columns: set[str]) -> list[str]:
        return []


class _Format5Layout(Layout):
    """It read the zeros of incomplete rows as values, and so took some seasons for holidays."""

    def _calendar_terms(self) -> set[str]:
        table = self.rows.table
        return calendar_terms(self.design, table, np.ones(len(table), dtype=bool))


class _Format3Calibrated(kinds.Calibrated):
    """The counts' variance and the calibration's were added under every covariance."""

    def _joint_sandwich(self, *_: Any) -> None:
        return None


class Vintage(NamedTuple):
    """How a result was estimated, where that was not as it would be today."""

    as_format_1: bool = False
    as_format_3: bool = False
    as_format_5: bool = False

    def estimate(self, settings: Settings, data: pd.DataFrame) -> Estimate:
        """Return the working arrays, so that they agree with the numbers that were stored."""
        kind = (
            _Format1Layout if self.as_format_1 else _Format5Layout if self.as_format_5 else Layout
        )
        layout = kind(settings, DailyTable(data, settings.date))
        solved = estimate(layout, settings, model := fit_exposure_model(layout, settings))
        if self.as_format_3 and model and settings.calibrated:
            return replace(
                solved, correction=_Format3Calibrated(solved.fit, solved.exposure, model)
            )
        return solved


TODAY = Vintage()


def pack_shape(shape: Any) -> dict[str, Any]:
    """Return a shape's kind and arguments. A shape that has no name in the format is stored by its
    class, as pickle stores any."""
    kind = next((name for name, each in _SHAPES.items() if type(shape) is each), type(shape))
    return {"kind": kind, "arguments": asdict(shape)}


def unpack_shape(packed: dict[str, Any]) -> Shape:
    return _SHAPES.get(packed["kind"], packed["kind"])(**packed["arguments"])


def _unpack_lag(packed: dict[str, Any]) -> LagRange:
    return DistributedLag(**packed) if "df" in packed else MeanLag(**packed)


def pack_term(term: ExposureTerm) -> dict[str, Any]:
    return {
        "pollutant": term.pollutant,
        "lag": asdict(term.lag),
        "personal": term.personal,
        "shape": pack_shape(term.shape),
        "modifier": term.modifier,
        "groups": [
            each if isinstance(each, int | float | None) else str(each) for each in term.groups
        ],
        "levels": term.levels,
    }


def unpack_term(packed: dict[str, Any]) -> ExposureTerm:
    return ExposureTerm(
        pollutant=packed["pollutant"],
        lag=_unpack_lag(packed["lag"]),
        personal=packed["personal"],
        shape=unpack_shape(packed["shape"]),
        modifier=packed["modifier"],
        groups=tuple(packed["groups"]),
        levels=packed.get("levels"),
    )


def pack_model(
    settings: Settings, data: pd.DataFrame | ParquetFolder, columns: list[str]
) -> dict[str, Any]:
    pollutants = [
        {
            "exposure": each.name,
            "lag": asdict(each.lag),
            "shape": pack_shape(each.shape),
            "error": each.assumed.__getstate__() if each.assumed else None,
            "held_out": each.held_out,
        }
        for each in settings.pollutants
    ]
    packed = {
        "formula": settings.formula,
        "pollutants": pollutants,
        "date": settings.date,
        "offset": settings.offset,
        "strata": settings.strata,
        "personal": asdict(settings.personal) if settings.personal else None,
        "missing": settings.missing,
        "modifier": settings.modifier,
        "error_correlation": settings.error_correlation,
    } | {name: getattr(settings, name) for name in _LATER}
    if isinstance(data, ParquetFolder):
        return {"format": DAILY_FORMAT, "settings": packed, "folder": str(data.path)}
    return {"format": DAILY_FORMAT, "settings": packed, "data": pack_frame(data, columns)}


def unpack_model(state: dict[str, Any]) -> tuple[Settings, pd.DataFrame | ParquetFolder]:
    check_format(state, DAILY_FORMAT)
    packed = state["settings"]
    if "pollutants" not in packed:
        only = packed | {"shape": pack_shape(LINE)}
        packed = packed | {"pollutants": [only], "modifier": None, "error_correlation": 0.0}
    pollutants = tuple(
        Pollutant(
            name=each["exposure"],
            lag=_unpack_lag(each["lag"]),
            shape=unpack_shape(each["shape"]),
            error=MonitorError(**stored_arguments(each["error"]))
            if each["error"]
            else each.get("held_out"),
        )
        for each in packed["pollutants"]
    )
    settings = Settings(
        formula=packed["formula"],
        pollutants=pollutants,
        date=packed["date"],
        offset=packed["offset"],
        strata=packed["strata"],
        personal=PersonalExposure(**packed["personal"]) if packed["personal"] else None,
        missing=packed["missing"],
        modifier=packed["modifier"],
        error_correlation=packed["error_correlation"],
        **{name: packed[name] for name in _LATER if name in packed},
    )
    if "folder" in state:
        return settings, ParquetFolder(state["folder"])
    return settings, unpack_frame(state["data"])


# A record's fields that are stored as they are, under their own names.
_PLAIN = (
    "names", "params", "cov", "cov_lags", "correction", "signal_lags", "period", "suppressed",
    "unused_terms", "notes", "warnings", "nuisance_cov", "scale", "df_resid", "dated",
)  # fmt: skip


def pack_results(model: object, record: Record, vintage: Vintage) -> dict[str, Any]:
    packed = {name: getattr(record, name) for name in _PLAIN} | {
        "cov_type": record.request.cov_type,
        "asked_lags": record.request.cov_lags,
        "over_sites": record.freedom.sites and asdict(record.freedom.sites),
        "clusters": record.freedom.clusters and asdict(record.freedom.clusters),
        "network": record.freedom.network and asdict(record.freedom.network),
        "spikes": [[each._asdict() for each in groups] for groups in record.spikes],
        "smooths": [each._asdict() for each in record.smooths],
        "theta": record.theta,
        "recovered": [each._asdict() for each in record.recovered],
        "stacked": record.stacked and record.stacked._asdict(),
        "nobs": record.nobs,
        "dates": record.dates,
        **(record.by_row._asdict() if record.by_row else {}),
        "terms": [pack_term(term) for term in record.terms],
        "error_fractions": list(record.error_fractions.values()),
        "spreads": [[each._asdict() for each in groups] for groups in record.spreads],
    }
    return {"format": DAILY_FORMAT, "model": model, "record": packed | vintage._asdict()}


def unpack_results(state: dict[str, Any]) -> tuple[Any, Record, Vintage]:
    check_format(state, DAILY_FORMAT)
    model, packed, settings = state["model"], state["record"], state["model"]._settings
    if state["format"] < 3:
        packed = packed | _of_one_pollutant(packed, settings)
    if state["format"] < 5:
        packed = packed | _added_in_format_5(packed, settings, model._data)
    terms = tuple(unpack_term(each) for each in packed["terms"])
    if state["format"] < 9 and isinstance(model._data, pd.DataFrame):
        terms = tuple(
            term.learn(readings_in(model._data, term.pollutant, settings.lag_columns))
            if term.curved
            else term
            for term in terms
        )
    block = positions(packed["names"], [name for term in terms for name in term.names])
    if state["format"] < 7:
        dates = tuple(day_label(day, packed["dated"]) for day in packed["days"][[0, -1]])
        packed = packed | {"nobs": len(packed["rows"]), "dates": dates}
    sites, clusters, network, stacked = map(
        packed.get, ("over_sites", "clusters", "network", "stacked")
    )
    record = Record(
        request=Request(settings, packed["cov_type"], packed["asked_lags"]),
        terms=terms,
        spreads=[[Spread(**each) for each in groups] for groups in packed["spreads"]],
        beta=packed["params"][block],
        exposure_cov=packed["cov"][np.ix_(block, block)],
        freedom=Freedom(
            sites and SiteVariance(**sites),
            clusters and ClusterShares(**clusters),
            network and NetworkVariance(**network),
        ),
        spikes=[[Spikes(**each) for each in groups] for groups in packed.get("spikes", ())],
        smooths=[SmoothFit(**each) for each in packed.get("smooths", ())],
        theta=packed.get("theta"),
        recovered=[Recovered(**each) for each in packed.get("recovered", ())],
        stacked=stacked and Stacked(**stacked),
        by_row=None if stacked else ByRow(*(packed[name] for name in ByRow._fields)),
        error_fractions=dict(zip(settings.names, packed["error_fractions"], strict=True)),
        nobs=packed["nobs"],
        dates=packed["dates"],
        **{name: packed[name] for name in _PLAIN},
    )
    vintage = Vintage(
        as_format_1=state["format"] == 1 or packed["as_format_1"],
        as_format_3=state["format"] <= 3 or packed["as_format_3"],
        as_format_5=state["format"] <= 5 or packed["as_format_5"],
    )
    return model, record, vintage


def _added_in_format_5(
    packed: dict[str, Any], settings: Settings, data: pd.DataFrame
) -> dict[str, Any]:
    correction = kinds.CALIBRATED if settings.calibrated else kinds.CONDITIONAL
    lags, usual = packed["cov_lags"], newey_west_lags(len(packed["rows"]))
    return {
        "correction": correction if settings.corrections else kinds.NONE,
        "asked_lags": lags if packed["cov_type"] == "newey-west" and lags != usual else None,
        "signal_lags": None,
        "period": DailyTable(data, settings.date).period,
        "suppressed": bool((packed["counts"] % 1).any()),  # as a range's conditional mean is
        "unused_terms": re.findall("Left out (.*): collinear", "\n".join(packed["notes"])),
    }


def _of_one_pollutant(packed: dict[str, Any], settings: Settings) -> dict[str, Any]:
    """Return format 3's keys, from those of a record that had one straight line."""
    (only,) = settings.pollutants
    term = ExposureTerm(only.name, only.lag, personal=settings.personal is not None)
    # Only the effect's share of the added variance was kept. This matrix has that share.
    contrast = term.basis.sum(axis=0)
    direction = packed["se_nuisance"] * contrast / (contrast @ contrast)
    return {
        "terms": [pack_term(term)],
        "error_fractions": [packed["error_fraction"]],
        "nuisance_cov": np.outer(direction, direction),
        "spreads": [[{"iqr": packed["iqr"]}]],
    }
