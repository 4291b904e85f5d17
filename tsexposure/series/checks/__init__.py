"""Checks on a fitted daily model."""

from tsexposure.series.checks.diagnostics import Diagnostics

__all__ = ["Diagnostics"]  # pickles made before this was a package look for it here
