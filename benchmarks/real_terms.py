"""Several pollutants, curves, thresholds and modifiers, with real pollutants as the truth.

    python benchmarks/real_terms.py FILE [PART...]

FILE is the Hong Kong admissions series (HKdata in the R package VGAMextra), with the columns date,
rsp, no2, o3 and temp. Bias comes from counts without noise, and coverage from Poisson counts.
"""

import sys

import numpy as np
from timing import chicago

import tsexposure as tx

BIAS = {"replicates": 100, "noise": False}
COVERAGE = {"replicates": 1000}
COMMON = {"adjust": "ns(temp, 4)", "days": 1826, "jobs": -1, "progress": False}
SCALES = ("log", "additive")


def study(data, scale, methods, **options):
    """The table by method and effect. The methods are uncorrected, corrected and calibrated."""
    names = {"uncorrected": "uncorrected", "corrected": scale, "calibrated": f"{scale}, calibrated"}
    chosen = [names[each] for each in methods]
    table = tx.studies.real_series(
        data, error_scale=scale, methods=chosen, **COMMON, **options
    ).table
    if table["failed"].any():
        print(f"{table['failed'].max()} replicates failed.", file=sys.stderr)
    return [table[table["method"] == each] for each in chosen]


def row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def largest(tables):
    return max((bias for each in tables for bias in each["bias"]), key=abs)


def pollutants(series):
    for scale, together in (("log", 0), ("log", 0.5), ("additive", 0)):
        tables = study(
            series["Hong Kong"], scale, ["uncorrected", "calibrated"], exposure=["rsp", "no2"],
            error_correlation=together, baseline=300, **COVERAGE,
        )  # fmt: skip
        cells = [f"{r.bias:+.1%}, {r.coverage:.1%}" for each in tables for r in each.itertuples()]
        row(scale, f"{together:g}", *cells)


def curves(series):
    for city, name, scale in [
        ("Hong Kong", "rsp", "log"),
        ("Hong Kong", "rsp", "additive"),
        ("Chicago", "pm10", "log"),
        ("Chicago", "o3", "log"),
        ("Chicago", "o3", "additive"),
    ]:
        biases, coverages = [], []
        for curve in ("linear", "concave", "threshold"):
            options = {"exposure": name, "shape": tx.Spline(3), "curve": curve}
            methods = ["uncorrected", "corrected", "calibrated"]
            biases.append(study(series[city], scale, methods, **options, **BIAS))
            (noisy,) = study(series[city], scale, ["calibrated"], **options, **COVERAGE)
            coverages += list(noisy["coverage"].iloc[[0, -1]])
        errors = [f"{abs(largest(tables)):.1%}" for tables in zip(*biases, strict=True)]
        row(f"{city}, {name}", scale, *errors, f"{min(coverages):.1%} to {max(coverages):.1%}")


def slopes(series):
    methods = ["uncorrected", "calibrated"]
    for city, name in [("Hong Kong", "rsp"), ("Hong Kong", "o3"), ("Chicago", "o3")]:
        data = series[city][:1826]
        models = (
            {"shape": tx.Threshold(np.nanpercentile(data[name], 70))},
            {"modifier": "date.dt.month.between(4, 9)"},
        )
        for scale in SCALES:
            options = BIAS | {"exposure": name, "replicates": 400}
            tables = [
                each for model in models for each in study(data, scale, methods, **model, **options)
            ]
            row(f"{city}, {name}", scale, *(f"{largest([each]):+.1%}" for each in tables))


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    both = {"Hong Kong": tx.read_table(sys.argv[1]), "Chicago": chicago()}
    for part in (pollutants, slopes, curves):
        if part.__name__ in sys.argv[2:] or len(sys.argv) == 2:
            part(both)
            print()
