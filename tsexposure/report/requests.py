"""What a daily report was asked for, beside its fits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tsexposure.errors import OptionError, check_number, listing
from tsexposure.exposure.units import UnitsArgument
from tsexposure.series.sensitivity import Questions


@dataclass(frozen=True)
class Requests:
    """The options of ``write_report``."""

    per: float | str | None = None
    level: float = 0.95
    pooling: Any = "reml"
    moderators: Any = None
    at: float | None = None
    reference: float | None = None
    units: UnitsArgument = None
    trend: Sequence[float] = ()
    attributable: float | Mapping[str, float] | None = None

    def questions(self) -> Questions:
        return Questions(10 if self.per is None else self.per, self.level, self.at, self.reference)

    def given(self, *names: str) -> dict[str, Any]:
        """Those of these, or of all, that are not at their defaults."""
        usual = vars(Requests())
        return {
            name: value
            for name, value in vars(self).items()
            if (not names or name in names)
            and not (
                value is usual[name] or (type(value) is type(usual[name]) and value == usual[name])
            )
        }

    def references(self, exposures: Sequence[str]) -> dict[str, float]:
        """The level above which each pollutant's cases are attributable, for those that have
        one."""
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
        return {name: check_number("attributable", level) for name, level in given.items()}
