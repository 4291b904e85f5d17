"""One name for each pollutant and each unit, whatever the publisher calls them."""

from __future__ import annotations

import re
import unicodedata

# Matched whole, so that "Volatile PM10" and "PM10-2.5" stay what they are.
_POLLUTANTS = {
    "pm2.5": r"(acceptable)?pm25(localconditions|aqispeciationmass|particulates?(matter)?)?|fine",
    "pm10": r"pm10(total010umstp|lc|stp|particulates?(matter)?)?",
    "no2": r"no2|nitrogendioxide(no2)?",
    "no": r"no|nitricoxide(no)?",
    "nox": r"nox(asno2)?|nitrogenoxides(asnitrogendioxide)?|oxidesofnitrogen(nox)?",
    "o3": r"o3|ozone",
    "so2": r"so2|sul(f|ph)urdioxide",
    "co": r"co|carbonmonoxide",
}
_PER_CUBIC_METRE = r"\s*(?:[/._-]|per)?\s*(?:m\s*\^?-?3|cubic met(?:er|re))"
# Each unit's pattern, what it measures, and its size in that measure's usual unit.
UNITS = {
    "ug/m3": (rf"(?:[uμ\ufffd?]|â\s?μ|micro)g(?:rams?)?{_PER_CUBIC_METRE}", "ug/m3", 1.0),
    "mg/m3": (rf"(?:m|milli)g(?:rams?)?{_PER_CUBIC_METRE}", "ug/m3", 1000.0),
    "ng/m3": (rf"(?:n|nano)g(?:rams?)?{_PER_CUBIC_METRE}", "ug/m3", 0.001),
    "ppb": (r"ppbv?\b|parts per billion(?! carbon)", "ppb", 1.0),
    "ppm": (r"ppmv?\b|parts per million(?! carbon)", "ppb", 1000.0),
}


def pollutant_name(label: str) -> str:
    text = unicodedata.normalize("NFKC", label).lower()
    text = " ".join(re.sub(r"</?su[bp]>|\((hourly|daily) measured\)", "", text).split())
    bare = re.sub(r"[\W_]", "", text)
    return next((name for name, p in _POLLUTANTS.items() if re.fullmatch(p, bare)), text)


def is_pollutant(label: str) -> bool:
    return pollutant_name(label) in _POLLUTANTS


def split_unit(label: str) -> tuple[str, str]:
    """Return a unit's standard name, and the method or conditions written after it."""
    text = unicodedata.normalize("NFKC", label.replace("Â", "")).replace("−", "-").strip()
    for name, (pattern, _, _) in UNITS.items():
        if match := re.match(pattern, text, re.I):
            return name, text[match.end() :].strip(" ()")
    return text, ""


def base_unit(unit: str) -> tuple[str, float]:
    """Return the unit that this one converts to exactly, and the factor."""
    return UNITS[unit][1:] if unit in UNITS else (unit, 1.0)
