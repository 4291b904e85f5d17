"""Speed and memory, beside peers and as the work grows. Arguments choose the parts to run."""

import functools
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import peers
import pyarrow
from threadpoolctl import threadpool_limits
from timing import CHICAGO, Table, chicago, medians, peak_megabytes

import tsexposure as tx
from tsexposure.studies import _seattle

USUAL = "asthma ~ ns(date, per_year=7) + ns(temperature, 4) + weekday(date)"
TERMS = "death ~ ns(date, 98) + ns(temp, 4) + weekday(date)"
SURFACE = {"shape": tx.Spline(knots=[25, 40]), "lag": tx.DistributedLag(0, 5, df=3)}

against_peer = Table("Work", "Ours", "Peer", "The peer's", "Peer over ours")
growth = Table("Work", "Cost", "Changed to", "Cost then", "Ratio")


def ours(formula, data, error=None, cov_type="weave", **options):
    model = tx.DailyCountModel(formula, data, exposure="pm10", error=error, **options)
    effect = model.fit(cov_type).effect(per=1)
    return effect.estimate, effect.se


def fits():
    data, error = chicago(), tx.MonitorError(0.1)
    beta = ours(CHICAGO, data)[0]
    np.testing.assert_allclose(peers.chicago(data)[0], beta, rtol=1e-6)
    in_glum = peers.chicago_in_glum(data)
    np.testing.assert_allclose(in_glum()[0], beta, rtol=1e-4)
    plain, corrected, additive, whole, peer, glum = medians(
        lambda: ours(CHICAGO, data),
        lambda: ours(CHICAGO, data, error),
        lambda: ours(CHICAGO, data, tx.MonitorError(0.1, scale="additive")),
        lambda: tx.DailyCountModel(CHICAGO, data, exposure="pm10", error=error).fit().bse,
        lambda: peers.chicago(data),
        in_glum,
        calls=5,
    )
    against_peer("Chicago, uncorrected, WEAVE", plain, "statsmodels GLM, HAC", peer)
    against_peer("Chicago, corrected", corrected, "statsmodels GLM, HAC, uncorrected", peer)
    against_peer("Chicago, corrected", corrected, "glum, sandwich, uncorrected", glum)
    against_peer(
        "Chicago, corrected on the additive scale",
        additive,
        "statsmodels GLM, HAC, uncorrected",
        peer,
    )
    against_peer(
        "Corrected, with all 112 standard errors", whole, "statsmodels GLM, HAC, uncorrected", peer
    )
    if not shutil.which("Rscript"):
        return print("R is not installed, so it was not timed.", file=sys.stderr)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "chicago.csv"), index=False)
        script = Path(__file__).with_name("chicago.R")
        done = subprocess.run(["Rscript", script, path], capture_output=True, text=True)
    if done.returncode:
        return print(f"R was not timed: {done.stderr.strip()}", file=sys.stderr)
    theirs, seconds = map(float, done.stdout.split())
    np.testing.assert_allclose(theirs, beta, rtol=1e-6)
    against_peer("Chicago, uncorrected, WEAVE", plain, "R glm, sandwich::weave", seconds)


_SCRIPT = """
import statistics, sys, time, warnings
import tsexposure as tx
from timing import CHICAGO, chicago
warnings.simplefilter("ignore")
data, times, end = chicago(), [], float(sys.argv[1])
while time.time() < end:
    start = time.perf_counter()
    tx.DailyCountModel(CHICAGO, data, exposure="pm10", error=tx.MonitorError(0.1)).fit().effect()
    times.append(time.perf_counter() - start)
print(statistics.median(times[1:]))
"""


def together():
    """Scripts with the threads that a user has by default, by the clock on the wall."""
    default = {name: value for name, value in os.environ.items() if "_NUM_THREADS" not in name}

    def seconds(scripts):
        line = [sys.executable, "-c", _SCRIPT, str(time.time() + 6)]
        options = {"env": default, "cwd": Path(__file__).parent, "stdout": subprocess.PIPE}
        running = [subprocess.Popen(line, **options) for _ in range(scripts)]
        return max(float(each.communicate()[0]) for each in running)

    alone, two = np.median([(seconds(1), seconds(2)) for _ in range(3)], axis=0)
    growth("Chicago, corrected, one script alone", alone, "two scripts at once", two)


def terms():
    data, error = chicago(), tx.MonitorError(0.1)

    def fit(**options):
        return tx.DailyCountModel(TERMS, data, **{"exposure": "pm10"} | options).fit()

    def surface(**options):
        curve = fit(**SURFACE, **options).curve([10, 50, 80], reference=20)
        return curve["estimate"], curve["se"]

    np.testing.assert_allclose(peers.surface(data)[0], surface()[0], rtol=1e-4)
    plain, corrected, peer, one, two = medians(
        surface,
        lambda: surface(error=error),
        lambda: peers.surface(data),
        lambda: fit(error=error).effect().se,
        lambda: fit(error=error, exposure=["pm10", "o3"]).effects(),
        calls=3,
    )
    against_peer("Chicago, a surface of 3 by 3", plain, "dlnmpy's `dlnm`", peer)
    against_peer("The same, corrected", corrected, "dlnmpy's `dlnm`, uncorrected", peer)
    growth("Chicago, one corrected pollutant", one, "two corrected together", two)

    options = {"exposure": ["pm10", "no2"], "error": error, "lag": SURFACE["lag"]}
    options["shape"] = {"pm10": SURFACE["shape"]}
    short, long = (
        lambda days=days: tx.DailyCountModel(USUAL, days, **options).fit().effects()
        for days in (simulated(5, co_pollutant=0.5), simulated(50, co_pollutant=0.5))
    )
    growth(
        "A surface beside a second pollutant, corrected, 5 years",
        *_against(medians(short, long, calls=2)),
    )
    growth("The same, peak memory", *_against(map(peak_megabytes, (short, long))), "MB")


def table():
    """Two outcomes by five lags by five pollutants, each without and with a correction."""
    data, rng = chicago(), np.random.default_rng(1)
    copies = {f"pm10_{n}": data["pm10"] * rng.lognormal(0, 0.1, len(data)) for n in range(3)}
    data, terms = data.assign(**copies), CHICAGO.partition("~")[2]
    asked = {"counts": ["death", "cvd"], "exposures": ["pm10", "o3", *copies], "errors": [0, 0.1]}
    asked["lags"] = [0, 1, 2, 3, tx.MeanLag(0, 1)]

    def ours():
        found = tx.compare(terms, data, progress=False, **asked).table
        assert found["beta"].notna().sum() == 100

    own, peer = medians(ours, lambda: [peers.chicago(data) for _ in range(100)], rounds=3)
    against_peer(
        "A table of 100 fits, half corrected, one core", own, "100 statsmodels fits", peer, "s"
    )


def _against(pair):
    short, long = pair
    return short, "50 years", long


def replicate():
    design, scenario = _seattle.SeattleDesign(), (_seattle.RHO[0], 0.1)
    data = _seattle.simulate(design, scenario, 1, 1)
    own, peer = medians(
        lambda: _seattle.fit_scenario(design, scenario, 1, 1),
        lambda: [peers.hac("asthma ~ pm10", data, "pm10") for _ in range(3)],
        calls=40,
    )
    against_peer("Seattle: simulation and three fits", own, "three statsmodels fits", peer)


def simulated(years, **options):
    days = round(365.25 * years)
    return tx.simulate_series(days, correlation="ar", confounded=True, seed=1, **options)


def scaling():
    for cov_type in ("weave", "spectral"):
        short, long = (
            functools.partial(ours, USUAL, simulated(years), tx.MonitorError(0.1), cov_type)
            for years in (5, 50)
        )
        small, large = medians(short, long, calls=5)
        growth(f"Corrected, 5 years, {cov_type}", small, "50 years", large)
        small, large = peak_megabytes(short), peak_megabytes(long)
        growth("The same, peak memory", small, "50 years", large, "MB")


def lags():
    free = functools.partial(ours, USUAL, simulated(8), lag=tx.DistributedLag(0, 200))
    corrected = peak_megabytes(lambda: free(error=tx.MonitorError(0.1)))
    work = "Eight years, uncorrected, free lags 0-200: peak memory"
    growth(work, peak_megabytes(free), "corrected", corrected, "MB")


def startup():
    commands = (
        [Path(sys.executable).with_name("tsexposure"), "--help"],
        [sys.executable, "-c", "import pandas"],
    )
    runs = [
        functools.partial(subprocess.run, each, capture_output=True, check=True)
        for each in commands
    ]
    own, peer = medians(*runs, rounds=9)
    against_peer("`tsexposure --help`", own, "`import pandas`", peer)


def write_aqs(path, rows):
    """A simulated file in the layout of a national AQS year, with its 29 columns."""
    header = (
        "State Code,County Code,Site Num,Parameter Code,POC,Latitude,Longitude,Datum,"
        "Parameter Name,Sample Duration,Pollutant Standard,Date Local,Units of Measure,Event Type,"
        "Observation Count,Observation Percent,Arithmetic Mean,1st Max Value,1st Max Hour,AQI,"
        "Method Code,Method Name,Local Site Name,Address,State Name,County Name,City Name,"
        "CBSA Name,Date of Last Change"
    )
    dates = np.arange("2021-01-01", "2022-01-01", dtype="datetime64[D]").astype(str)
    values = np.random.default_rng(1).lognormal(2, 0.6, rows)
    with open(path, "w") as file:
        print(",".join(f'"{name}"' for name in header.split(",")), file=file)
        for index, value in enumerate(values):
            site, hourly = index // 730, index // 365 % 2
            kind = '"1 HOUR",""' if hourly else '"24-HR BLK AVG","PM25 24-hour 2012"'
            print(
                f'"{site % 50 + 1:02}","{site // 50 + 1:03}","{site:04}","88101",3,'
                f'{30 + site / 97:.6f},{-120 + site / 31:.6f},"WGS84","PM2.5 - Local Conditions",'
                f'{kind},"{dates[index % 365]}","Micrograms/cubic meter (LC)","None",'
                f"{24 if hourly else 1},100.0,{value:.{6 if hourly else 1}f},{2 * value:.1f},"
                f'{index % 24},{int(4 * value)},"209","A simulated beta attenuation monitor with '
                f'a cyclone","Simulated site {site}","{site} Main St, North","State {site % 50}",'
                f'"County {site // 50}","City {site}","Region {site // 9}, XX","2022-06-01"',
                file=file,
            )


def reading():
    with tempfile.TemporaryDirectory() as folder:
        whole, tenth = Path(folder, "whole.csv"), Path(folder, "tenth.csv")
        write_aqs(whole, 750_000)
        write_aqs(tenth, 75_000)
        own, small, peer = medians(
            lambda: tx.read_monitors(whole),
            lambda: tx.read_monitors(tenth),
            lambda: pd.read_csv(whole),
            rounds=3,
        )
    against_peer("AQS file, 750,000 rows", own, "`pandas.read_csv`", peer)
    growth("AQS file, 75,000 rows", small, "750,000 rows", own)


def cities():
    data, rng = chicago(), np.random.default_rng(1)
    frames = [data.assign(city=city, death=rng.poisson(data["death"])) for city in range(100)]
    table = pd.concat(frames, ignore_index=True)
    fit = functools.partial(
        tx.fit_many, CHICAGO, by="city", exposure="pm10", error=tx.MonitorError(0.1)
    )
    start = time.perf_counter()
    fit(table, jobs=2, progress=False)  # starting the workers is part of the time
    middle = time.perf_counter()
    for frame in frames:
        peers.chicago(frame)
    against_peer(
        "100 corrected cities, two workers",
        middle - start,
        "statsmodels loop",
        time.perf_counter() - middle,
        "s",
    )

    def beyond_results(count):
        part = table[table["city"] < count]
        tracemalloc.start()
        results = fit(part, progress=False)
        held, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        print(f"{len(results)} cities' results hold {held / 1e6:.1f} MB.", file=sys.stderr)
        return (peak - held) / 1e6

    growth(
        "10 cities, peak memory beyond their results",
        beyond_results(10),
        "100 cities",
        beyond_results(100),
        "MB",
    )


def areas():
    def tables(count):
        rng = np.random.default_rng(1)
        area = rng.permutation(100 * count) // 100
        parts = pd.DataFrame({"area": area, "n": rng.integers(50, 150, len(area))})
        parts["x"] = rng.uniform(2, 8, count)[area] + rng.normal(size=len(area))
        parts["z"] = rng.normal(size=count)[area]
        parts["cases"] = rng.poisson(parts["n"] * np.exp(-6 + 0.2 * parts["x"] + 0.1 * parts["z"]))
        return parts.groupby("area", as_index=False).agg({"cases": "sum", "z": "first"}), parts

    def fit(table, parts):
        exposure = tx.SubAreas(parts, value="x", population="n")
        return tx.AreaModel("cases ~ z", table, area="area", exposure=exposure).fit().bse["x"]

    large, small = tables(10_000), tables(1_000)
    own, tenth, peer = medians(
        lambda: fit(*large), lambda: fit(*small), lambda: peers.linked(large[1])
    )
    against_peer(
        "Convolution, 10,000 areas, 1,000,000 sub-areas", own, "statsmodels GLM on those rows", peer
    )
    growth("Convolution, 1,000 areas", tenth, "10,000 areas", own)


def smooths():
    data = chicago()
    formula = 'death ~ weekday(date) + s(time, k=100, bs="cr") + s(temp, bs="cr")'
    unpenalised = "death ~ weekday(date) + ns(time, 99) + ns(temp, 9)"
    own, plain = medians(
        lambda: ours(formula, data, cov_type="model"),
        lambda: ours(unpenalised, data, cov_type="model"),
    )
    growth("Chicago, unpenalised", plain, "two smooths by REML", own)

    def trend(years):
        days = tx.simulate_series(round(365.25 * years), baseline=30, confounded=True, seed=1)
        return lambda: ours(f'asthma ~ weekday(date) + s(date, k={7 * years}, bs="ps")', days)

    short, long = medians(trend(5), trend(50), rounds=5)
    growth("A P-spline trend by REML, 5 years", short, "50 years", long)
    if not shutil.which("Rscript"):
        return print("R is not installed, so it was not timed.", file=sys.stderr)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "chicago.csv"), index=False)
        script = Path(__file__).with_name("smooths.R")
        done = subprocess.run(["Rscript", script, path], capture_output=True, text=True, check=True)
    theirs, gam, bam = map(float, done.stdout.split())
    np.testing.assert_allclose(theirs, ours(formula, data)[0], rtol=1e-4)
    against_peer("Chicago, two smooths by REML", own, "R mgcv::gam", gam)
    against_peer("Chicago, two smooths by REML", own, "R mgcv::bam, discrete", bam)


def nested():
    """Four coefficients from simulated cities, in groups of twelve."""

    def pooling(count, *, groups):
        rng = np.random.default_rng(1)
        roots, group = rng.normal(size=(count, 4, 8)) / 3, np.arange(count) // 12
        values = (roots @ rng.normal(size=(count, 8, 1)))[:, :, 0] + rng.normal(size=(count, 4)) / 2
        values += rng.normal(size=(count, 2))[group] @ rng.normal(size=(2, 4)) / 2
        covariances = roots @ roots.transpose(0, 2, 1)
        return lambda: tx.pool_coefficients(values, covariances, within=group if groups else None)

    plain, *times = medians(
        pooling(108, groups=False), *(pooling(n, groups=True) for n in (108, 1080, 10800)), rounds=3
    )
    growth("Pooling four coefficients of 108 cities", plain, "nested in groups", times[0])
    growth("108 nested cities", times[0], "1,080", times[1])
    growth("1,080 nested cities", times[1], "10,800", times[2])


def stacked():
    """Many series, whose fits each have a process and a table of their own."""
    subprocess.run([sys.executable, Path(__file__).with_name("stacked.py")], check=True)
    print()


def network():
    """Exposure from a network, and its correction."""
    subprocess.run([sys.executable, Path(__file__).with_name("network_speed.py")], check=True)
    print()


PARTS = {
    part.__name__: part
    for part in (
        fits,
        together,
        terms,
        table,
        replicate,
        scaling,
        lags,
        startup,
        reading,
        cities,
        smooths,
        nested,
        areas,
        stacked,
        network,
    )
}

if __name__ == "__main__":
    threadpool_limits(1)
    pyarrow.set_cpu_count(1)
    warnings.simplefilter("ignore", tx.TsExposureWarning)  # Chicago's PM10 is not lognormal
    print(f"Python {platform.python_version()}, NumPy {np.__version__}, pandas {pd.__version__}\n")
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
    against_peer.show()
    growth.show()
