"""Many simulated series against pyfixest, and against R's fixest, gnm and clogit where installed.

    python benchmarks/stacked.py [dense] [sparse] [sets] [growth] [folder]

Each fit has a process of its own, with one thread. Ours is timed from a DataFrame to the effect's
standard error. The peers get their columns ready made. Memory is the whole process's peak.
"""

import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from timing import medians

import tsexposure as tx

RSCRIPTS = os.environ.get("RSCRIPTS", shutil.which("Rscript") or "").split(os.pathsep)
# Of the 40 columns, the exposure's 3 and the weather's 7 vary by area.
AREAS = "y ~ ns(date, 24) + ns(influenza, 6) + ns(temp, 4) + ns(humidity, 3)"
SETS = "y ~ ns(temp, 6) + ns(humidity, 6)"


def areas(count, days, events, first=0):
    rng = np.random.default_rng(first)

    def weather(level, sd):
        shared = lfilter([1], [1, -0.6], np.random.default_rng(level).normal(0, 0.64, days))
        return (level + sd * (shared + rng.normal(0, 0.6, (count, days)))).round(2).ravel()

    data = pd.DataFrame(
        {
            "area": np.repeat([f"A{each:05}" for each in range(first, first + count)], days),
            "date": np.tile(pd.date_range("2010", periods=days), count),
            "influenza": np.tile(np.random.default_rng(0).gamma(2, 5, days), count),
            "pm": weather(30, 8),
            "temp": weather(15, 4),
            "humidity": weather(60, 9),
        }
    )
    return data.assign(y=rng.poisson(events * np.exp(0.002 * (data["pm"] - 30))))


def sets(count):
    places = areas(200, 1000, 1)
    for lag in (0, 1, 2):
        places[f"pm_lag{lag}"] = places.groupby("area")["pm"].shift(lag).fillna(30)
    weights = np.exp(0.002 * places["pm"])
    events = places.sample(count, replace=True, weights=weights, random_state=0)[["area", "date"]]
    days = tx.matched_days(events).rename(columns={"case": "y"})
    return days.merge(places.drop(columns=["y", "pm", "influenza"]))


def model(work, data):
    lags = {"exposure": "pm", "lag": tx.DistributedLag(0, 2)}
    if work == "sets":
        own = {"series": "set", "family": "poisson", "lag_columns": "{column}_lag{lag}"}
        return tx.DailyCountModel(SETS, data, **lags, **own)
    return tx.DailyCountModel(AREAS, data, **lags, series="area", strata="month-weekday")


def ready_made(work, data):
    """Return the same model's counts, strata, months and columns, as the peers take them."""
    import patsy

    from tsexposure.formula.splines import NaturalSpline

    def ns(x, df):
        x = x.to_numpy().astype("datetime64[D]").astype(float) if x.dtype.kind == "M" else x.values
        return NaturalSpline.learn(x, df)(x)

    formula = (SETS if work == "sets" else AREAS).replace("y ~", "0 +")
    table = pd.DataFrame(np.asarray(patsy.dmatrix(formula, data))).add_prefix("z")
    months = data["date"].to_numpy().astype("datetime64[M]").astype(int)
    for lag in (0, 1, 2):
        own = data[f"pm_lag{lag}"] if work == "sets" else data.groupby("area")["pm"].shift(lag)
        table[f"x{lag}"] = own.to_numpy()
    keys = [data["set"]] if work == "sets" else [data["area"], months, data["date"].dt.day_of_week]
    strata = data.groupby(keys).ngroup().to_numpy()
    return table.assign(y=data["y"].to_numpy(), stratum=strata, month=months).dropna()


def child(program, work, path):
    """Print the CPU seconds, the peak megabytes and the effect of one fit."""
    data = path if Path(path).is_dir() else pd.read_pickle(path)
    if program == "pyfixest":
        import pyfixest

        formula = f"y ~ {' + '.join(data.columns[:-3])} | stratum"

        def fit(table):
            return pyfixest.fepois(formula, table, vcov={"CRV1": "month"}).coef()[-3:].sum()

        fit(data[data["stratum"] < 3000])  # which compiles its code
    else:

        def fit(table):
            return model(work, table).fit().effect(per=1).estimate

        tx.DailyCountModel  # noqa: B018  (which imports it)
    times = []
    while len(times) < 5 and sum(times) < 5:
        start = time.process_time()
        effect = fit(data)
        times.append(time.process_time() - start)
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    print(np.median(times), peak, effect)


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    return [float(each) for each in done.stdout.split()[-3:]] if not done.returncode else None


def ours(work, data, folder):
    data.to_pickle(folder / "data.pickle")
    return run(sys.executable, __file__, "--child", "ours", work, folder / "data.pickle")


def against_peers(title, work, data, folder):
    table = ready_made(work, data)
    table.to_pickle(folder / "ready.pickle")
    table.to_numpy(float).T.tofile(folder / "ready.bin")
    lines = {}
    if importlib.util.find_spec("pyfixest") and work != "sets":
        line = sys.executable, __file__, "--child", "pyfixest", work, folder / "ready.pickle"
        lines["pyfixest"] = [line]
    for peer in ["clogit"] if work == "sets" else ["gnm", "fixest"]:
        line = Path(__file__).with_name("stacked.R"), peer, folder / "ready.bin", *table.columns
        lines[peer] = [(each, *line) for each in RSCRIPTS if each]
    for peer, tried in lines.items():
        before = ours(work, data, folder)  # on either side of the peer, as the machine's pace moves
        if theirs := next(filter(None, (run(*line) for line in tried)), None):
            own = np.mean([before, ours(work, data, folder)], axis=0)
            assert abs(theirs[2] - own[2]) < 1e-6, (peer, theirs, own)
            cells = [f"{each[0]:.2f} s, {each[1]:,.0f} MB" for each in (own, theirs)]
            ratios = f"{theirs[0] / own[0]:.1f} | {theirs[1] / own[1]:.1f}"
            print(f"| {title} | {cells[0]} | {peer} | {cells[1]} | {ratios} |", flush=True)


def main(parts, folder):
    print("| Work | Ours | Peer | The peer's | Time, over ours | Memory, over ours |")
    print("|---|---|---|---|---|---|")
    if "dense" in parts:
        against_peers("1,000 areas by 1,000 days", "areas", areas(1000, 1000, 2), folder)
    if "sparse" in parts:
        against_peers("The same, 0.03 events a day", "areas", areas(1000, 1000, 0.03), folder)
    if "sets" in parts:
        against_peers("200,000 matched sets", "sets", sets(200_000), folder)
    if "growth" in parts:
        for count in (300, 1000):
            sizes = ((count, 1000), (10 * count, 1000), (count, 10_000))
            tables = [areas(*size, 2) for size in sizes]
            fits = [lambda own=each: model("areas", own).fit() for each in tables]
            base, wider, longer = medians(*fits, rounds=5)
            print(
                f"\nFrom {count:,} areas by 1,000 days, ten times the areas take "
                f"{wider / base:.1f} times as long, and ten times the days {longer / base:.1f}."
            )
    if "folder" in parts:
        (folder / "files").mkdir()
        for first in range(0, 10_000, 100):
            areas(100, 3650, 0.5, first).to_parquet(folder / "files" / f"{first:05}.parquet")
        seconds, peak, _ = run(
            sys.executable, __file__, "--child", "ours", "areas", folder / "files"
        )
        print(f"\n10,000 areas by 3,650 days, from 100 files: {seconds:.0f} s, {peak:,.0f} MB")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        child(*sys.argv[2:])
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(sys.argv[1:] or ["dense", "sparse", "sets", "growth", "folder"], Path(scratch))
