"""The correction by held-out monitors, with half of a real network's sites as the areas.

    python benchmarks/networks.py FOLDER [SPLITS]

FOLDER has NAME.csv.gz, with date, site, pollutant and value, and NAME_sites.csv with coordinates.
Only the counts are simulated.
"""

import functools
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import tsexposure as tx
from tsexposure.parallel.replicates import run_replicates

SERIES = [
    ("germany", "pm10"), ("southeast", "pm25"), ("newyork", "pm25"), ("newyork", "o3"),
    ("madrid", "no2"), ("madrid", "o3"), ("madrid", "co"), ("newyork", "so2"),
]  # fmt: skip
RULES, EFFECT = ["nearest", "idw", "mean", "kriging"], 0.02
MODEL = {"series": "area", "strata": "month-weekday"}


def read(folder, name):
    readings = pd.read_csv(Path(folder, f"{name}.csv.gz"), parse_dates=["date"])
    return readings, pd.read_csv(Path(folder, f"{name}_sites.csv"))


def rules_table(folder, splits):
    print(
        f"| Network, monitors | {' | '.join(RULES)} | Corrected | Coverage: nearest | Corrected | "
        "Warned | Refused |"
    )
    print("|---" * 10 + "|")
    for name, pollutant in SERIES:
        readings, sites = read(folder, name)
        lag = 0 if name == "southeast" else tx.MeanLag(0, 1)  # whose sites sample every third day
        table = tx.studies.real_error(
            readings,
            splits,
            pollutant=pollutant,
            assign="all",
            site_table=sites,
            lag=lag,
            jobs=-1,
            progress=False,
        ).table.set_index(["method", "rule"])
        plain, own = table.loc["uncorrected"], table.loc["corrected"]
        cells = [f"{plain['bias'][rule]:+.0%}" for rule in RULES]
        cells += [
            f"{own['bias'].min():+.1%} to {own['bias'].max():+.1%}",
            f"{plain['coverage']['nearest']:.0%}",
        ]
        cells += [
            f"{own['coverage'].min():.0%} to {own['coverage'].max():.0%}",
            f"{own['warned'].mean():.0%}",
        ]
        cells += [f"{own['failed'].mean() / splits:.0%}"]
        print(f"| {name} {pollutant}, {own['sites'].iloc[0]} | {' | '.join(cells)} |", flush=True)


def halves(readings, sites, pollutants, seed):
    """Return the monitors' readings, the areas' places, and the areas' true values by day."""
    wide = (
        readings.pivot_table("value", ["site", "date"], "pollutant")[pollutants]
        .dropna()
        .reset_index()
    )
    sites = sites[sites["site"].isin(wide["site"])].drop_duplicates(list(sites.columns[1:3]))
    sites = sites.sample(frac=1, random_state=np.random.default_rng(seed))
    monitors, areas = sites[: len(sites) // 2], sites[len(sites) // 2 :]
    truth = wide[wide["site"].isin(areas["site"])].rename(columns={"site": "area"})
    return (
        readings[readings["site"].isin(monitors["site"])],
        areas.rename(columns={"site": "area"}),
        truth,
    )


def slope(truth, name):
    strata = truth.groupby([truth["area"], truth["date"].dt.strftime("%Y %m %a")])[name]
    squares = ((truth[name] - strata.transform("mean")) ** 2).sum()
    return EFFECT / np.sqrt(squares / (len(truth) - strata.ngroups))


def both_fits(counts, readings, sites, places, names, rule, **options):
    each = {n: tx.assign_monitors(readings, sites, places, method=rule, pollutant=n) for n in names}
    data = tx.join_readings(counts, list(each.values()), name=names)
    errors = {name: own.error() for name, own in each.items()}
    model = tx.DailyCountModel("y ~ 1", data, exposure=names, error=errors, **MODEL, **options)
    return model.with_error(0).fit("model"), model.fit("model")


def harmless(readings, sites, names, rule, seed):
    """The second pollutant's effect for its own SD, as a share of the first's."""
    own, places, truth = halves(readings, sites, names, seed)
    counts = truth[["area", "date"]].assign(y=np.exp(slope(truth, names[0]) * truth[names[0]]))
    fits = both_fits(counts, own, sites, places, names, rule)
    return [each.effect(1, exposure=names[1]).estimate / slope(truth, names[1]) for each in fits]


def curve(readings, sites, names, rule, seed):
    """A concave curve's error at four percentiles against the median, as a share of its rise."""
    (name,), (own, places, truth) = names, halves(readings, sites, names, seed)
    level = truth[name].clip(lower=0) ** 0.5
    counts = truth[["area", "date"]].assign(
        y=np.exp(slope(truth.assign(root=level), "root") * level)
    )
    shape = tx.Spline(
        knots=list(truth[name].quantile([1 / 3, 2 / 3])),
        boundary_knots=list(truth[name].quantile([0, 1])),
    )
    exact = tx.DailyCountModel(
        "y ~ 1", counts.assign(**{name: truth[name]}), exposure=name, shape=shape, **MODEL
    )
    median, *at = truth[name].quantile([0.5, 0.05, 0.25, 0.75, 0.95])
    fits = exact.fit("model"), *both_fits(counts, own, sites, places, names, rule, shape=shape)
    wanted, *found = (each.curve(at, median)["estimate"].to_numpy() for each in fits)
    return [((each - wanted) / np.ptp(wanted)).tolist() for each in found]


def modelled(readings, sites, names, rule, seed):
    """The bias of a model's values, which are the second of the ``names``."""
    own, places, truth = halves(readings, sites, names, seed)
    pairs = own.pivot_table("value", ["site", "date"], "pollutant")[names].set_axis(
        ["reading", "prediction"], axis=1
    )
    error, beta = tx.Validation(pairs.reset_index(), sites, places), slope(truth, names[0])
    data = truth.assign(y=np.exp(beta * truth[names[0]]))
    model = tx.DailyCountModel("y ~ 1", data, exposure=names[1], error=error, **MODEL)
    return [
        each.fit("model").effect(1).estimate / beta - 1 for each in (model.with_error(0), model)
    ]


def one_split(work, arguments, seed):
    warnings.simplefilter("ignore", tx.TsExposureWarning)
    try:
        return [{"found": work(*arguments, seed)}]
    except tx.ErrorFractionError:
        return []


def mean_error(work, arguments, splits, jobs=-1):
    """Return the mean error without the correction and with it, and the share that was refused."""
    outcomes = run_replicates(
        functools.partial(one_split, work, arguments), splits, seed=1, jobs=jobs, progress=False
    )
    found = np.array([row["found"] for each in outcomes for row in each["rows"]])
    means = found.mean(axis=0).reshape(2, -1)
    return (*(own[np.abs(own).argmax()] for own in means), 1 - len(found) / splits)


def terms_table(folder, splits):
    print("\n| What | Network | Rule | Uncorrected | Corrected | Refused |\n" + "|---" * 6 + "|")
    tried = [
        *(
            (harmless, "madrid", own, rule)
            for own in (["no2", "o3"], ["o3", "no2"])
            for rule in ("nearest", "kriging")
        ),
        *(
            (curve, *own, rule)
            for own in (("germany", ["pm10"]), ("madrid", ["no2"]), ("newyork", ["o3"]))
            for rule in ("nearest", "kriging")
        ),
        (modelled, "southeast", ["pm25", "cmaq"], "its own"),
    ]
    for work, name, names, rule in tried:
        plain, own, refused = mean_error(work, (*read(folder, name), names, rule), splits)
        print(
            f"| {work.__name__} | {name} {', '.join(names)} | {rule} | {plain:+.1%} | {own:+.1%} "
            f"| {refused:.0%} |",
            flush=True,
        )


def own_share(folder, name, column):
    readings, sites = read(folder, name)
    pairs = readings.pivot_table("value", ["site", "date"], "pollutant")[["pm25", column]]
    return tx.Validation(
        pairs.set_axis(["reading", "prediction"], axis=1).reset_index(), sites
    ).own_share


if __name__ == "__main__":
    count = int(sys.argv[2]) if sys.argv[2:] else 100
    rules_table(sys.argv[1], count)
    terms_table(sys.argv[1], count)
    for network, predictions in (("southeast", "cmaq"), ("uscities", "faqsd")):
        print(
            f"\n{predictions} explains {own_share(sys.argv[1], network, predictions):.0%} of what "
            "kriging misses"
        )
