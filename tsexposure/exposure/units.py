"""The units of the pollutants, where they are given or can be known."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import pandas as pd

from tsexposure.errors import OptionError, listing
from tsexposure.io.monitors.vocabulary import UNITS, split_unit

UnitsArgument = str | Mapping[str, str] | None
_PRINTED = {"ug/m3": "µg/m³", "mg/m3": "mg/m³", "ng/m3": "ng/m³"}


def units_of(
    data: pd.DataFrame, exposures: Sequence[str], given: UnitsArgument = None
) -> dict[str, str]:
    """Return each pollutant's unit: that ``given``, or else that of the monitors that were joined
    to the table, or else one that ends the column's name, as in "PM10 (ug/m3)"."""
    if isinstance(given, str):
        given = dict.fromkeys(exposures, given)
    if not isinstance(given, Mapping | None):
        raise OptionError(f"units must be text, or a dict by pollutant; found {given!r}.")
    if strangers := [name for name in given or () if name not in exposures]:
        raise OptionError(
            f"units= (--unit) names {listing(strangers)}, which is not among the exposures "
            f"({listing(exposures, 12)})."
        )
    known = {**data.attrs.get("units", {}), **(given or {})}
    found = {name: known.get(name) or _in_name(name) for name in exposures}
    return {name: str(unit) for name, unit in found.items() if unit}


def _in_name(name: str) -> str | None:
    match = re.search(r"[(\[]([^()\[\]]+)[)\]]\s*$", name)
    unit = split_unit(match[1])[0] if match else None
    return unit if unit in UNITS else None


def printed_units(
    data: pd.DataFrame, exposures: Sequence[str], given: UnitsArgument
) -> dict[str, str]:
    """Return the same, as a journal prints them."""
    found = {}
    for name, unit in units_of(data, exposures, given).items():
        standard, rest = split_unit(unit)
        found[name] = unit if rest else _PRINTED.get(standard, unit)
    return found
