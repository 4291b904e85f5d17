"""What an error from held-out monitors was made of, for a report and for its script."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsexposure.core.arrays import Array
from tsexposure.core.places import Places
from tsexposure.exposure.assigned import NetworkError
from tsexposure.exposure.places import places_table
from tsexposure.exposure.validation import Validation
from tsexposure.io.cells.dates import day_values
from tsexposure.series.error.held_out import HeldOutError, Monitors


class Described(NamedTuple):
    """``method`` is that of ``assign_monitors``, or None for a model's predictions. ``validated``
    says which of the ``sites`` measure the error."""

    method: str | None
    sites: Places
    validated: Array
    places: Places | None
    outlines: list[Array]


def described(error: HeldOutError) -> Described:
    if isinstance(error, Validation):
        sites = error._monitors.sites
        return Described(None, sites, np.ones(len(sites), bool), error._places, error._outlines)
    assert isinstance(error, NetworkError)
    own = error.assigned
    validated = own.sites["validated"].to_numpy()
    return Described(own.method, own._network.sites, validated, own._places, own._outlines)


def recipe(error: HeldOutError) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """Return the tables and the options from which ``assign_monitors`` or ``Validation`` gives the
    same error."""
    own, options = described(error), dict[str, Any](series=error.series)
    if isinstance(error, NetworkError):
        tables = {"readings": _readings(error.assigned._network)}
        options["method"] = own.method
        if not own.validated.all():
            options["validate_on"] = own.sites.names[own.validated].tolist()
    else:
        tables = {"pairs": error.held_out}
    tables["sites"] = places_table(own.sites, "site")
    if own.places:
        tables["places"] = places_table(own.places, error.series)
        options |= {"population": "share"} if len(tables["places"]) > len(own.places) else {}
    return tables, options


def _readings(monitors: Monitors) -> pd.DataFrame:
    site, day = np.nonzero(~np.isnan(monitors.readings).T)
    dates, names = day_values(monitors.first + day, True), monitors.sites.names[site]
    return pd.DataFrame({"date": dates, "site": names, "value": monitors.readings[day, site]})
