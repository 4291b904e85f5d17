"""Fits of areas in words, whether by quasi-likelihood or Bayesian."""

from __future__ import annotations

import abc
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import pandas as pd

from tsexposure.areas.distributions import Normal
from tsexposure.areas.estimation import Exposure, exposure_names
from tsexposure.areas.kriging import Field
from tsexposure.areas.members import Sample, SubAreas
from tsexposure.errors import listing
from tsexposure.present.effects import Effect
from tsexposure.present.results import Results
from tsexposure.present.tables import ratio_heading, ratios_text


@dataclass(frozen=True, kw_only=True)
class Description:
    """What was fitted, in words. A field that does not apply to the model is None."""

    title: str
    formula: str
    exposure: str
    used: str
    stratified: bool = False
    strata: str | None = None
    variation: str | None = None
    link: str | None = None
    dispersion: str | None = None
    covariance: str | None = None
    surveyed_confounders: str | None = None
    area_effects: str | None = None
    sampling: str | None = None

    def facts(self, *, exposure: bool = True) -> dict[str, str]:
        """Return the facts under their headings, for a reader."""
        facts = {
            "Formula": self.formula,
            "Exposure": self.exposure if exposure else None,
            "Strata, each with its own rate": self.strata,
            "Exposure's variance, between over within areas": self.variation,
            "Link": self.link,
            "Surveyed confounders": self.surveyed_confounders,
            "Area effects": self.area_effects,
            "Rows used" if self.stratified else "Areas used": self.used,
            "Dispersion": self.dispersion,
            "Covariance": self.covariance,
            "Sampling": self.sampling,
        }
        return {heading: text for heading, text in facts.items() if text is not None}


class AreaFit(Results, abc.ABC):
    """What every fit of areas offers."""

    nobs: int
    warnings: list[str]

    @property
    @abc.abstractmethod
    def description(self) -> Description:
        """What was fitted, in words."""

    @property
    @abc.abstractmethod
    def area(self) -> str | None:
        """The column that names the areas."""

    @abc.abstractmethod
    def areas(self) -> pd.DataFrame: ...

    def _described(self) -> dict[str, Any]:
        effect = self.effect()  # type: ignore[attr-defined]
        settings = {name: own for name, own in asdict(self.description).items() if own is not None}
        return {"kind": "areas", "settings": settings, "nobs": self.nobs, "effects": [effect]}

    @abc.abstractmethod
    def effect(self, per: float | str = 1, *, level: float = 0.95) -> Effect: ...


def exposure_words(exposure: Exposure, link: str, outside: int) -> str:
    """Return the exposure in words. ``outside`` counts the rows of a national table that belong to
    other areas."""
    names = listing(exposure_names(exposure))
    if isinstance(exposure, str):
        return f"{names}, one value an area (ecological)"
    if isinstance(exposure, SubAreas):
        kriged = ", kriged from monitors" if isinstance(exposure.value, Field) else ""
        return f"{names} in {len(exposure.frame) - outside:,} sub-areas{kriged} (convolution)"
    if isinstance(exposure, Sample):
        kind = "aggregate"
        if isinstance(exposure.prior_size, str):
            kind = f"hybrid, prior worth the people in {exposure.prior_size}"
        elif exposure.prior:
            kind = f"hybrid, prior worth {exposure.prior_size:g} people"
        people = f"{len(exposure.frame) - outside:,} sampled people"
        if exposure.outcome:
            people += ", with their outcomes"
        return f"{names} in {people} ({kind}; {exposure._method(link)})"
    words = f"{names}, {type(exposure).__name__.lower()} within areas"
    if isinstance(exposure, Normal) and exposure.approximation:
        words += " (probit approximation)"
    return words


def effects_table(fits: Sequence[AreaFit], effects: Sequence[Effect]) -> pd.DataFrame:
    """Return fits of areas side by side, as text."""
    finest, rows = max(effects, key=lambda effect: effect.decimals), []
    for fit, effect in zip(fits, effects, strict=True):
        ratio, lower, upper = ratios_text([effect.ratio, effect.lower, effect.upper], finest)
        kind = "" if effect.interval == "CI" else f" ({effect.interval.split()[0]})"
        rows.append(
            {
                "Exposure": fit.description.exposure,
                ratio_heading(effect): ratio,
                f"{100 * effect.level:g}% interval": f"{lower} to {upper}{kind}",
                "Beta": f"{effect.estimate / effect.per:.3g}",
                "SE": f"{effect.se / effect.per:.3g}",
            }
        )
    return pd.DataFrame(rows)
