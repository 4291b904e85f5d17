"""Air-pollution relative risks, corrected for error in the measured exposure.

Where to start, with ``import tsexposure as tx``:

    tx.read_table, tx.describe       a file of daily counts and readings, and its first table
    tx.DailyCountModel               one model; error=tx.MonitorError(0.1) corrects it
    tx.compare                       a table of outcomes by pollutants by lags by errors
    tx.report.write_folder           a paper's report, tables and figures
    tx.formula_help                  the terms that a formula may use
    tx.AreaModel                     counts by area

The names in ``__all__`` are the public interface; the subpackages' modules are not. Each name is
imported on first use, so that the command line starts without loading pandas.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from tsexposure.errors import (
    AccuracyWarning,
    ConvergenceError,
    DataError,
    ErrorFractionError,
    FormulaError,
    MissingExtraError,
    OptionError,
    TsExposureError,
    TsExposureWarning,
)
from tsexposure.moved import keep_old_modules
from tsexposure.version import __version__ as __version__

if TYPE_CHECKING:
    from tsexposure import bayes as bayes  # not in __all__, since it needs an extra
    from tsexposure import report, studies
    from tsexposure.areas.distributions import Gamma, LogNormal, Normal, Uniform
    from tsexposure.areas.expected import expected_counts
    from tsexposure.areas.kriging import Field
    from tsexposure.areas.members import Sample, SubAreas
    from tsexposure.areas.model import AreaModel
    from tsexposure.areas.planning import compare_radii, ecological_bias
    from tsexposure.areas.results import AreaResults
    from tsexposure.areas.spatial.neighbours import neighbours_from_shapes
    from tsexposure.comparison.compare import compare
    from tsexposure.comparison.describe import describe
    from tsexposure.comparison.results import Comparison
    from tsexposure.exposure.assigned import AssignedExposure, assign_monitors
    from tsexposure.exposure.city import CitySeries, combine_monitors
    from tsexposure.exposure.grids.reader import read_grid
    from tsexposure.exposure.joining import join_readings
    from tsexposure.exposure.validation import Validation
    from tsexposure.formula.functions import formula_help
    from tsexposure.io.events import count_events
    from tsexposure.io.marks import mark_suppressed
    from tsexposure.io.matching import matched_days
    from tsexposure.io.monitors.reader import read_monitors
    from tsexposure.io.table import read_table
    from tsexposure.pooling.attributable import PooledAttributable
    from tsexposure.pooling.cities import CityResults, fit_many
    from tsexposure.pooling.coefficients import PooledCoefficients
    from tsexposure.pooling.files import SavedResult, read_result
    from tsexposure.pooling.pool import pool
    from tsexposure.pooling.results import PooledResults
    from tsexposure.pooling.runs import pooled_sensitivity
    from tsexposure.pooling.supplied import pool_coefficients
    from tsexposure.present.effects import Effect, WaldTest
    from tsexposure.series.checks.diagnostics import Diagnostics
    from tsexposure.series.effects.attributable import Attributable
    from tsexposure.series.error.exposure_model import ExposureModel
    from tsexposure.series.error.monitor import MonitorError
    from tsexposure.series.model import DailyCountModel
    from tsexposure.series.qaic import qaic
    from tsexposure.series.results import DailyCountResults
    from tsexposure.series.setup.arguments import default_formula
    from tsexposure.series.simulate import simulate_series
    from tsexposure.series.terms.lags import DistributedLag, MeanLag
    from tsexposure.series.terms.personal import PersonalExposure
    from tsexposure.series.terms.shapes import Spline, Threshold
    from tsexposure.simulated import load_simulated

__all__ = [
    "AccuracyWarning",
    "AreaModel",
    "AreaResults",
    "AssignedExposure",
    "Attributable",
    "CityResults",
    "CitySeries",
    "Comparison",
    "ConvergenceError",
    "DailyCountModel",
    "DailyCountResults",
    "DataError",
    "Diagnostics",
    "DistributedLag",
    "Effect",
    "ErrorFractionError",
    "ExposureModel",
    "Field",
    "FormulaError",
    "Gamma",
    "LogNormal",
    "MeanLag",
    "MissingExtraError",
    "MonitorError",
    "Normal",
    "OptionError",
    "PersonalExposure",
    "PooledAttributable",
    "PooledCoefficients",
    "PooledResults",
    "Sample",
    "SavedResult",
    "Spline",
    "SubAreas",
    "Threshold",
    "TsExposureError",
    "TsExposureWarning",
    "Uniform",
    "Validation",
    "WaldTest",
    "assign_monitors",
    "combine_monitors",
    "compare",
    "compare_radii",
    "count_events",
    "default_formula",
    "describe",
    "ecological_bias",
    "expected_counts",
    "fit_many",
    "formula_help",
    "join_readings",
    "load_simulated",
    "mark_suppressed",
    "matched_days",
    "neighbours_from_shapes",
    "pool",
    "pool_coefficients",
    "pooled_sensitivity",
    "qaic",
    "read_grid",
    "read_monitors",
    "read_result",
    "read_table",
    "report",
    "simulate_series",
    "studies",
]

_HOMES = {
    "areas.distributions": ["Normal", "LogNormal", "Gamma", "Uniform"],
    "areas.expected": ["expected_counts"],
    "areas.kriging": ["Field"],
    "areas.members": ["SubAreas", "Sample"],
    "areas.model": ["AreaModel"],
    "areas.spatial.neighbours": ["neighbours_from_shapes"],
    "areas.planning": ["ecological_bias", "compare_radii"],
    "areas.results": ["AreaResults"],
    "present.effects": ["Effect", "WaldTest"],
    "formula.functions": ["formula_help"],
    "io.events": ["count_events"],
    "io.matching": ["matched_days"],
    "io.monitors.reader": ["read_monitors"],
    "io.marks": ["mark_suppressed"],
    "io.table": ["read_table"],
    "pooling.cities": ["fit_many", "CityResults"],
    "pooling.coefficients": ["PooledCoefficients"],
    "pooling.supplied": ["pool_coefficients"],
    "pooling.attributable": ["PooledAttributable"],
    "comparison.compare": ["compare"],
    "comparison.results": ["Comparison"],
    "comparison.describe": ["describe"],
    "pooling.pool": ["pool"],
    "pooling.results": ["PooledResults"],
    "pooling.runs": ["pooled_sensitivity"],
    "series.effects.attributable": ["Attributable"],
    "series.checks.diagnostics": ["Diagnostics"],
    "exposure.assigned": ["assign_monitors", "AssignedExposure"],
    "exposure.grids.reader": ["read_grid"],
    "exposure.validation": ["Validation"],
    "exposure.city": ["combine_monitors", "CitySeries"],
    "series.error.exposure_model": ["ExposureModel"],
    "series.error.monitor": ["MonitorError"],
    "series.model": ["DailyCountModel"],
    "exposure.joining": ["join_readings"],
    "series.setup.arguments": ["default_formula"],
    "simulated": ["load_simulated"],
    "pooling.files": ["SavedResult", "read_result"],
    "series.qaic": ["qaic"],
    "series.results": ["DailyCountResults"],
    "series.simulate": ["simulate_series"],
    "series.terms.lags": ["MeanLag", "DistributedLag"],
    "series.terms.personal": ["PersonalExposure"],
    "series.terms.shapes": ["Spline", "Threshold"],
}
_SUBPACKAGES = ["studies", "report", "bayes"]

keep_old_modules()


def _load(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


if not TYPE_CHECKING:  # a type checker that saw this would accept any name
    __getattr__ = _load


def __dir__() -> list[str]:
    return __all__
