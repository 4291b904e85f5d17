"""A daily fit as plain values, which keep what a pooling needs and none of the data."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from tsexposure.errors import OptionError
from tsexposure.present.results import positions
from tsexposure.series.effects.fitted import Fitted, SmoothFit, Spikes, Stacked, error_facts
from tsexposure.series.effects.freedom import NORMAL
from tsexposure.series.effects.response import Spread
from tsexposure.series.setup.settings import Pollutant, Request, Settings
from tsexposure.series.storage import pack_shape, pack_term, unpack_shape, unpack_term
from tsexposure.series.summary import listed_effects

_SETTINGS = (
    "formula", "date", "offset", "strata", "missing", "modifier", "series", "family",
    "lag_columns", "smoothing",
)  # fmt: skip
_FACTS = ("correction", "cov_lags", "theta", "scale", "nobs", "period", "dates", "suppressed")


@dataclass(frozen=True, eq=False)
class SavedFit(Fitted):
    """A fit from such values. Its settings have no errors, so it keeps what followed from them."""

    errors: list[Any] = field(default_factory=list)
    monitors: str | None = None

    @property
    def assumption(self) -> list[dict[str, Any]]:
        corrected = [each for each in self.errors if each and each.get("corrects")]
        return [each["arguments"] for each in corrected if not each["arguments"]["measured"]]

    @property
    def network(self) -> str | None:
        return self.monitors


def described(fit: Fitted) -> dict[str, Any]:
    settings, pollutants = fit.request.settings, []
    for each in settings.pollutants:
        shape = pack_shape(each.shape)
        error: dict[str, Any] | None = None
        if not isinstance(shape["kind"], str):
            raise OptionError(f"A shape of your own, such as {each.shape}, can only be pickled.")
        if each.held_out:
            error = {"held_out": each.held_out.label}
        elif each.assumed:
            error = {"corrects": each.assumed.corrects, "arguments": error_facts(each.assumed)}
        pollutants.append(
            {"exposure": each.name, "lag": asdict(each.lag), "shape": shape, "error": error}
        )
    pairs = settings.error_correlation
    return {
        "kind": "daily",
        "settings": {name: getattr(settings, name) for name in _SETTINGS}
        | {
            "pollutants": pollutants,
            "personal": settings.personal and asdict(settings.personal),
            "error_correlation": [[*pair, own] for pair, own in pairs.items()]
            if isinstance(pairs, dict)
            else pairs,
            "cov_type": fit.cov_type,
        },
        "effects": listed_effects(fit, None),
        **{name: getattr(fit, name) for name in _FACTS},
        "error_fractions": fit.error_fractions,
        "network": fit.network,
        "stacked": fit.stacked and fit.stacked._asdict(),
        "smooths": [each._asdict() for each in fit.smooths],
        "terms": [pack_term(each) for each in fit.terms],
        "spreads": [[each._asdict() for each in groups] for groups in fit.spreads],
        "spikes": [[each._asdict() for each in groups] for groups in fit.spikes],
    }


def restored(content: dict[str, Any]) -> SavedFit:
    given = content["settings"]
    terms = tuple(
        unpack_term(
            own
            | {
                "levels": own["levels"] and np.array(own["levels"], dtype=float),
                "lag": _tuples(own["lag"]),
                "shape": _shape(own["shape"]),
            }
        )
        for own in content["terms"]
    )
    pollutants = tuple(
        Pollutant(term.pollutant, term.lag, unpack_shape(_shape(own["shape"])), None)
        for term, own in zip(terms, given["pollutants"], strict=True)
    )
    plain = _tuples({name: given[name] for name in _SETTINGS})
    settings = Settings(pollutants=pollutants, personal=None, error_correlation=0, **plain)
    block = positions(content["estimates"]["terms"], [name for t in terms for name in t.names])
    return SavedFit(
        request=Request(settings, given["cov_type"], None),
        terms=terms,
        spreads=[[Spread(**_numbers(each)) for each in own] for own in content["spreads"]],
        spikes=[[Spikes(**_numbers(each)) for each in own] for own in content["spikes"]],
        beta=np.array(content["estimates"]["values"], dtype=float)[block],
        exposure_cov=np.array(content["covariance"], dtype=float)[np.ix_(block, block)],
        freedom=NORMAL,  # a pooling takes only the standard errors
        recovered=[],
        stacked=content["stacked"] and Stacked(**content["stacked"]),
        error_fractions=_numbers(content["error_fractions"]),
        signal_lags=None,
        smooths=[SmoothFit(**each) for each in content["smooths"]],
        unused_terms=[],
        notes=content["notes"],
        warnings=content["warnings"],
        errors=[each["error"] for each in given["pollutants"]],
        monitors=content["network"],
        **_tuples({name: content[name] for name in _FACTS}),
    )


def _tuples(values: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(own) if isinstance(own, list) else own for name, own in values.items()}


def _numbers(values: dict[str, Any]) -> dict[str, float]:
    return {name: np.nan if own is None else float(own) for name, own in values.items()}


def _shape(packed: dict[str, Any]) -> dict[str, Any]:
    return packed | {"arguments": _tuples(packed["arguments"])}
