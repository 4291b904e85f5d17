"""The simulation of Sheppard and Damian's Table 1, and variations on it."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from tsexposure import choices
from tsexposure.core.covariance import check_cov_type
from tsexposure.errors import OptionError, check_whole
from tsexposure.formula.terms import YEAR
from tsexposure.io.formats.source import PathLike
from tsexposure.parallel.replicates import Records
from tsexposure.present.effects import critical_value
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.model import DailyCountModel
from tsexposure.series.simulate import BASELINE, simulate_series
from tsexposure.studies.study import Study, StudyPlan, attempt, run_study
from tsexposure.studies.summaries import fits_with

EXPOSURES = ("measured", "corrected", "true")
RHO = ((0.45, 0.24, 0.15), (0.6, 0.4, 0.05))
# Mean, SD and root mean variance (times 1000) and coverage (%), for each of EXPOSURES.
PUBLISHED = {
    (RHO[0], 0.1): ((2.90, 1.03, 1.06, 97), (3.10, 1.10, 1.12, 97), (3.02, 1.04, 1.08, 97)),
    (RHO[0], 0.2): ((2.82, 0.92, 1.00, 97), (3.27, 1.08, 1.17, 93), (3.05, 0.95, 1.05, 98)),
    (RHO[1], 0.1): ((2.83, 1.13, 1.07, 95), (3.01, 1.20, 1.14, 95), (2.94, 1.13, 1.10, 96)),
    (RHO[1], 0.2): ((2.77, 1.01, 1.00, 96), (3.19, 1.15, 1.15, 95), (3.02, 1.06, 1.04, 95)),
}


@dataclass(frozen=True)
class SeattleDesign:
    """What all of a study's scenarios share. The defaults are the paper's."""

    days: int = 1096
    effect: float = 0.003
    baseline: float = BASELINE
    residual_variance: float = 0.11
    dispersion: float = 1.0
    correlation: choices.Correlation = "banded"
    assumed_fraction: float | None = None
    cov_type: choices.CovType = "weave"


Scenario = tuple[tuple[float, ...], float]


def seattle(
    replicates: int = 150,
    *,
    seed: int = 1,
    jobs: int = 1,
    scheduler: str | None = None,
    out: PathLike | None = None,
    progress: bool | None = None,
    days: int = 1096,
    effect: float = 0.003,
    baseline: float = BASELINE,
    rho: Sequence[float] | Sequence[Sequence[float]] = RHO,
    error_fraction: float | Sequence[float] = (0.1, 0.2),
    assumed_fraction: float | None = None,
    residual_variance: float = 0.11,
    dispersion: float = 1.0,
    correlation: choices.Correlation = "banded",
    cov_type: choices.CovType = "weave",
) -> Study:
    """Fit simulated series on the readings, with the correction, and on the true exposure.

    The scenarios are each set of ``rho`` with each ``error_fraction``. The correction assumes
    the true fraction unless ``assumed_fraction`` is given. The other settings are those of
    ``simulate_series``.

    ``jobs`` is the number of local workers, and ``scheduler`` the address of a Dask cluster to
    use instead. With ``out``, a folder, the run can be resumed and its tables are written there.
    """
    design = SeattleDesign(
        days,
        effect,
        baseline,
        residual_variance,
        dispersion,
        correlation,
        assumed_fraction,
        cov_type,
    )
    sets: Any = rho if np.iterable(rho) else [rho]
    sets = sets if len(sets) and np.iterable(sets[0]) else [sets]
    fractions = np.ravel(error_fraction).tolist()
    scenarios = list(dict.fromkeys(itertools.product(map(tuple, sets), fractions)))
    if not scenarios:
        raise OptionError("Give at least one error fraction.")
    check_cov_type(cov_type, None)
    seed = check_whole("seed", seed)
    for scenario in scenarios:  # a bad setting is refused now, not counted as failed replicates
        simulate(design, scenario, seed, 0)
        assumed_error(design, scenario)
    plain = {name: np.asarray(value).item() for name, value in asdict(design).items()}
    plan = StudyPlan(
        "seattle",
        "Monitor error in a daily series",
        plain
        | {"scenarios": [[np.array(each).tolist(), fraction] for each, fraction in scenarios]},
        functools.partial(_replicate, design, scenarios, seed),
        functools.partial(_tabulate, design, scenarios),
        _show,
        [
            f"Estimates are times 1000; the true effect is {1000 * effect:g}. SD is the estimates' "
            "own, SE the root of their mean variance, and the difference is from the fit on true "
            "exposure in the same replicate. Monte Carlo errors are in brackets.",
            *(
                [f"The correction assumes a fraction of {assumed_fraction:g}."]
                if assumed_fraction is not None
                else []
            ),
        ],
    )
    return run_study(plan, replicates, seed, jobs, scheduler, out, progress)


def simulate(design: SeattleDesign, scenario: Scenario, study_seed: int, seed: Any) -> pd.DataFrame:
    return simulate_series(
        design.days, effect=design.effect, baseline=design.baseline, rho=scenario[0],
        error_fraction=scenario[1], correlation=design.correlation, dispersion=design.dispersion,
        residual_variance=design.residual_variance, seed=seed, weather_seed=study_seed,
    )  # fmt: skip


def assumed_error(design: SeattleDesign, scenario: Scenario) -> MonitorError:
    rho, fraction = scenario
    return MonitorError(
        fraction if design.assumed_fraction is None else design.assumed_fraction,
        formula=f"stagnation + ns(date, {max(1, round(3 * design.days / YEAR))}) + weekday(date)",
        correlation=design.correlation,
        order=len(rho),
        expansion="raw",
    )


def fit_scenario(design: SeattleDesign, scenario: Scenario, study_seed: int, seed: Any) -> Records:
    data = simulate(design, scenario, study_seed, seed)

    def fit(exposure: str) -> dict[str, float]:
        column = "true_pm10" if exposure == "true" else "pm10"
        error = assumed_error(design, scenario) if exposure == "corrected" else None
        model = DailyCountModel("asthma ~ 1", data, exposure=column, error=error)
        result = model._fit(design.cov_type)
        found = result.effect(per=1)
        return {"estimate": found.estimate, "se": found.se, "warned": bool(result.warnings)}

    return [attempt(_labels(scenario, each), functools.partial(fit, each)) for each in EXPOSURES]


def _labels(scenario: Scenario, exposure: str) -> dict[str, Any]:
    rho = "/".join(f"{each:g}" for each in scenario[0])
    return {"rho": rho, "error_fraction": scenario[1], "exposure": exposure}


def _replicate(
    design: SeattleDesign, scenarios: list[Scenario], study_seed: int, seed: np.random.SeedSequence
) -> Records:
    pairs = zip(scenarios, seed.spawn(len(scenarios)), strict=True)
    return [
        row for scenario, own in pairs for row in fit_scenario(design, scenario, study_seed, own)
    ]


def _tabulate(
    design: SeattleDesign, scenarios: list[Scenario], estimates: pd.DataFrame, replicates: int
) -> pd.DataFrame:
    z = critical_value(0.95)
    rows = []
    for scenario, (index, exposure) in itertools.product(scenarios, enumerate(EXPOSURES)):
        own = fits_with(estimates, _labels(scenario, exposure))
        beta, se = own["estimate"], own["se"]
        difference = (beta - fits_with(estimates, _labels(scenario, "true"))["estimate"]).dropna()
        covered, significant = (beta - design.effect).abs() <= z * se, beta.abs() > z * se
        published = np.full(4, np.nan)
        if design == SeattleDesign() and scenario in PUBLISHED:
            published = np.round(PUBLISHED[scenario][index] / np.array([1000, 1000, 1000, 100]), 5)
        rows.append(
            _labels(scenario, exposure)
            | {
                "mean": beta.mean(),
                "sd": beta.std(),
                "se": np.sqrt((se**2).mean()),
                "coverage": covered.mean(),
                "paired_difference": difference.mean(),
                "power": significant.mean(),
                "mean_mcse": beta.sem(),
                "coverage_mcse": covered.astype(float).sem(),
                "paired_difference_mcse": difference.sem(),
                "power_mcse": significant.astype(float).sem(),
                "fits": len(own),
                "failed": replicates - len(own),
                "warned": int(own["warned"].sum()),
            }
            | {
                f"published_{n}": v
                for n, v in zip(("mean", "sd", "se", "coverage"), published, strict=True)
            }
        )
    return pd.DataFrame(rows)


def _show(table: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for row in table.to_dict("records"):
        k = {name: 1000 * value for name, value in row.items() if isinstance(value, float)}
        difference = f"{k['paired_difference']:+.3f} ({k['paired_difference_mcse']:.3f})"
        shown = {
            "rho": row["rho"],
            "f": f"{row['error_fraction']:g}",
            "Exposure": row["exposure"],
            "Mean": f"{k['mean']:.2f} ({k['mean_mcse']:.2f})",
            "SD": f"{k['sd']:.2f}",
            "SE": f"{k['se']:.2f}",
            "Coverage %": f"{100 * row['coverage']:.1f} ({100 * row['coverage_mcse']:.1f})",
            "Difference": "" if row["exposure"] == "true" else difference,
            "Power %": f"{100 * row['power']:.1f}",
            "Failed": str(row["failed"]),
        }
        if not np.isnan(row["published_mean"]):
            shown["Published: mean (SD; SE) coverage"] = (
                f"{k['published_mean']:.2f} ({k['published_sd']:.2f}; {k['published_se']:.2f}) "
                f"{100 * row['published_coverage']:.0f}"
            )
        rows.append(shown)
    return pd.DataFrame(rows).fillna("")
