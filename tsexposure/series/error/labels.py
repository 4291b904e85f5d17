"""Short names for the errors that a table's rows are corrected for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields

from tsexposure.series.error.monitor import AnyError, MonitorError

UNCORRECTED = "uncorrected"
Errors = Mapping[str, AnyError | None]  # by pollutant
_SIZE = ("fraction", "variance", "sites", "measured")


def error_labels(tried: Sequence[Errors]) -> list[str]:
    """Return a name for each: its size, and then any settings in which they are not all alike."""
    corrections = [
        [each for each in own.values() if isinstance(each, MonitorError) and each.corrects]
        for own in tried
    ]
    differing = [
        field.name
        for field in sorted(fields(MonitorError), key=lambda each: each.name != "scale")
        if field.name not in _SIZE
        and len({_settings(own, [field.name]) for own in corrections if own}) > 1
    ]
    labels = []
    for errors, own in zip(tried, corrections, strict=True):
        sizes = {name: _size(each) for name, each in errors.items()}
        label = ", ".join(f"{size} for {name}" for name, size in sizes.items())
        if len(set(sizes.values())) == 1:
            label = next(iter(sizes.values()))
        settings = _settings(own, differing)
        labels.append(f"{label} ({settings})" if settings else label)
    return labels


def distinguished(labels: Sequence[str]) -> list[str]:
    """Return the labels, with its place after any that repeats an earlier one."""
    return [
        f"{label} (fit {index + 1})" if label in labels[:index] else label
        for index, label in enumerate(labels)
    ]


def _size(error: AnyError | None) -> str:
    if error is None or not error.corrects:
        return UNCORRECTED
    if not isinstance(error, MonitorError):
        return error.label
    if error.sites is not None:
        return "error measured from monitors"
    if error.variance:
        return f"error variance {error.variance:g}"
    return f"error fraction {error.fraction:g}"


def _settings(errors: Sequence[MonitorError], names: Sequence[str]) -> str:
    words = (_setting(name, getattr(error, name)) for name in names for error in errors)
    return ", ".join(dict.fromkeys(filter(None, words)))


def _setting(name: str, value: object) -> str:
    if name == "scale":
        return str(value)
    if name == "calibrate":
        return {True: "calibrated", False: "not calibrated", None: ""}[value]  # type: ignore[index]
    if value == getattr(MonitorError, name):  # the default
        return ""
    if isinstance(value, float):
        value = f"{value:.2g}"
    return f"{name} {', '.join(value) if isinstance(value, tuple) else value}"
