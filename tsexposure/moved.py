"""A pickle names the module that held its class. This lets it open after the class has moved."""

import importlib
import sys
import types
from typing import Any

_OLD_MODULES = [
    "core.effects", "core.results", "core.summary", "multi", "multi.cities", "multi.coefficients",
    "multi.comparison", "multi.pooling", "multi.results", "series.attributable",
    "series.error.city", "series.exposure_model", "series.lags", "series.many", "series.monitors",
    "series.personal", "series.pooling",
]  # fmt: skip


def keep_old_modules() -> None:
    """Stand in for each old module with one that fetches its classes by their public names."""
    for name in _OLD_MODULES:
        module = types.ModuleType(f"tsexposure.{name}")
        vars(module)["__getattr__"] = _public_class
        sys.modules.setdefault(module.__name__, module)


def _public_class(name: str) -> Any:
    if not name[0].isupper():  # tools that inspect every module ask for __file__ and the like
        raise AttributeError(name)
    home = "tsexposure.present.summary" if name == "Summary" else "tsexposure"
    return getattr(importlib.import_module(home), name)
