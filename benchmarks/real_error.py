"""The real-error study on several networks, as the tables of docs/studies.md.

    python benchmarks/real_error.py FOLDER [FILE...]

FOLDER has madrid.csv.gz and chicago.csv.gz, with the columns date, site, pollutant, value and temp.
Each FILE is a download of one pollutant. The counts are simulated.
"""

import sys
from pathlib import Path

import pandas as pd

import tsexposure as tx

SPLITS, FITS = 96, 500  # for a bias, and for a coverage
BIASES = [
    (1, "uncorrected"), (1, "default"), (1, "calibrated"), (1, "log, calibrated"),
    (2, "uncorrected"), (2, "default"), (2, "calibrated"), (2, "log, calibrated"),
]  # fmt: skip


def networks(folder, *downloads):
    """Yield each series' name, its readings, and the terms that they allow."""
    for city in ("madrid", "chicago"):
        rows = pd.read_csv(Path(folder) / f"{city}.csv.gz", parse_dates=["date"])
        rows = rows[rows["date"].dt.month.between(4, 10)] if city == "chicago" else rows
        for name, own in rows.groupby("pollutant"):
            yield f"{city}, {name}", own, ["ns(temp, 4)"]
    for path in downloads:
        yield Path(path).stem, tx.read_monitors(path), []


def figures(readings, adjust, replicates, cells, style, **options):
    sites, methods = (list(dict.fromkeys(each)) for each in zip(*cells, strict=True))
    study = tx.studies.real_error(
        readings, replicates, sites=sites, methods=methods, adjust=adjust, jobs=2, **options
    )
    table = study.table.set_index(["sites", "method"])
    return [
        style.format_map(row) + (f", {row['failed']:.0f} refused" if row["failed"] else "")
        for _, row in table.loc[cells].iterrows()
    ]


def show(*cells):
    print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    series = list(networks(*sys.argv[1:]))
    bias, coverage = "{bias:+.0%} ({scatter:.0%})", "{coverage:.1%}"
    show("Bias", *(f"{sites}, {method}" for sites, method in BIASES))
    for name, readings, adjust in series:
        show(name, *figures(readings, adjust, SPLITS, BIASES, bias))

    curves = [(1, "uncorrected"), (1, "default"), (2, "uncorrected"), (2, "default")]
    show("A curve's bias", *(f"{sites}, {method}" for sites, method in curves))
    for name, readings, adjust in series:
        if name.endswith("o3"):
            show(name, *figures(readings, adjust, SPLITS, curves, bias, shape=tx.Spline(3)))

    one, two = [(1, "uncorrected"), (1, "bias analysis")], [(2, "default"), (2, "calibrated")]
    headings = [f"{sites}, {method}" for sites, method in one + two]
    show("Coverage", *headings, *(f"{each}, 400 a day" for each in headings[2:]))
    for name, readings, adjust in series:
        runs = ((one, 100), (two, 100), (two, 400))
        found = (figures(readings, adjust, FITS, cells, coverage, baseline=n) for cells, n in runs)
        show(name, *(each for own in found for each in own))
