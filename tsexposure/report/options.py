"""What a daily report was asked for, beside its fits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tsexposure.errors import OptionError, check_number, listing
from tsexposure.exposure.units import UnitsArgument
from tsexposure.series.effects.bias import BiasAnalysis
from tsexposure.series.effects.rows import Increments
from tsexposure.series.terms.term import Point

ABOUT_EFFECTS = ("per", "level", "pooling", "moderators", "within", "at", "reference")


@dataclass(frozen=True)
class ReportOptions:
    """The options of ``write_report``."""

    per: float | str | None = None
    level: float = 0.95
    pooling: Any = "reml"
    moderators: Any = None
    within: Any = None
    at: Point | None = None
    reference: Point | None = None
    units: UnitsArgument = None
    trend: Sequence[float] = ()
    attributable: Point | Mapping[str, Point] | None = None
    bias_analysis: bool | Mapping[str, float] = False
    labels: Mapping[Any, str] | None = None

    @property
    def bias(self) -> BiasAnalysis | None:
        """The bias analysis, if one is wanted."""
        given = self.bias_analysis
        if isinstance(given, bool):
            return BiasAnalysis() if given else None
        if not (isinstance(given, Mapping) and set(given) <= {"attenuation", "spread"}):
            raise OptionError(
                "bias_analysis= is True, or like {'attenuation': 0.85, 'spread': 0.2}; found "
                f"{given!r}."
            )
        return BiasAnalysis(**given)

    def increments(self) -> Increments:
        return Increments(self.per, self.level, self.at, self.reference)

    def given(self, *names: str) -> dict[str, Any]:
        """Return those of these options, or of all, that are not at their defaults."""
        usual = vars(ReportOptions())
        return {
            name: value
            for name, value in vars(self).items()
            if (not names or name in names)
            and not (
                value is usual[name] or (type(value) is type(usual[name]) and value == usual[name])
            )
        }

    def references(self, exposures: Sequence[str]) -> dict[str, Point]:
        """Return the level above which cases are attributable, for each pollutant that has one."""
        given = self.attributable
        if given is None:
            return {}
        if not isinstance(given, Mapping):
            given = dict.fromkeys(exposures, given)
        if strangers := [name for name in given if name not in exposures]:
            raise OptionError(
                f"attributable= (--attributable) names {listing(strangers)}, which is not among "
                f"the exposures ({listing(exposures, 12)})."
            )
        return {
            name: level if isinstance(level, str) else check_number("attributable", level)
            for name, level in given.items()
        }
