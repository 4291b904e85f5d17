"""``tsexposure demo``."""

import math
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from tsexposure.cli import topics

EXAMPLE = "tsexposure demo --out data"
EFFECT, ERROR_FRACTION = 0.003, 0.1
FORMULA = "asthma ~ ns(date, 32) + ns(temperature, 4) + weekday(date)"


@dataclass(kw_only=True)
class DemoOptions:
    out: Annotated[
        Path | None,
        topics.output("Instead, write the simulated files that the docs use.", metavar="FOLDER"),
    ] = None


def run(options: DemoOptions) -> None:
    """Analyse eight simulated years of asthma admissions, and show the truth beside them."""
    import pandas as pd

    from tsexposure.present.effects import critical_value
    from tsexposure.present.tables import text_table
    from tsexposure.series.error.monitor import MonitorError
    from tsexposure.series.model import DailyCountModel
    from tsexposure.simulated import load_simulated, write_simulated

    if out := options.out:
        print(f"Wrote {write_simulated(out)} files of simulated data to {out}.", file=sys.stderr)
        return
    data = load_simulated("asthma")
    model = DailyCountModel(
        FORMULA, data, exposure="pm10", error=MonitorError(0, predictors="stagnation")
    )
    fits = {"Readings, uncorrected": model.fit()}
    for fraction in (0.02, 0.1, 0.2):
        fits[f"Corrected, error fraction {fraction:g}"] = model.with_error(fraction).fit()
    fits["True exposure (never known)"] = DailyCountModel(FORMULA, data, exposure="true_pm10").fit()

    rows = []
    for name, result in fits.items():
        effect = result.effect(per=10)
        beta, se = 100 * effect.estimate, 100 * effect.se
        margin = critical_value(0.95) * se
        rows.append(
            [
                name, f"{beta:.2f}", f"{se:.2f}", f"{beta - margin:.2f} to {beta + margin:.2f}",
                f"{effect.ratio:.3f} ({effect.lower:.3f} to {effect.upper:.3f})",
            ]
        )  # fmt: skip
    rows.append(["The truth", f"{1000 * EFFECT:.2f}", "", "", f"{math.exp(10 * EFFECT):.3f}"])
    columns = ["Exposure", "Beta x 1000", "SE", "95% CI", "Relative risk per 10 ug/m3"]
    print(
        f"Simulated data: {len(data):,} days of asthma admissions and PM10 in a "
        "Seattle-like city.\n"
        f"The monitor's true error fraction is {ERROR_FRACTION:g}. All effects are at lag 0.\n\n"
        f"{text_table(pd.DataFrame(rows, columns=columns))}\n\n"
        f"Formula: {FORMULA}\n"
        "Stagnation predicts the exposure. Intervals allow for autocorrelation (WEAVE).\n"
        "A correction removes the bias from the monitor's error, not the chance in one series.\n\n"
        "These data as files: tsexposure demo --out data\n"
        "Your own data: tsexposure fit FILE --count COLUMN --exposure COLUMN --error-fraction 0.1"
    )
