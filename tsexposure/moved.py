"""A pickle names the module that held its class. This lets it open after the class has moved."""

import functools
import sys
import types
from typing import Any

_PUBLIC_CLASSES = {
    "tsexposure.series.exposure_model": ["ExposureModel"],
    "tsexposure.series.lags": ["MeanLag", "DistributedLag"],
    "tsexposure.series.many": ["CityResults"],
    "tsexposure.series.monitors": ["CitySeries"],
    "tsexposure.series.personal": ["PersonalExposure"],
    "tsexposure.series.pooling": ["PooledResults"],
}


def keep_old_modules() -> None:
    """Stand in for each old module with one that fetches its classes by their public names."""
    for path, names in _PUBLIC_CLASSES.items():
        module = types.ModuleType(path)
        vars(module)["__getattr__"] = functools.partial(_fetch, names)
        sys.modules.setdefault(path, module)


def _fetch(names: list[str], name: str) -> Any:
    if name not in names:
        raise AttributeError(name)
    return getattr(sys.modules["tsexposure"], name)
