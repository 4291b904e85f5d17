"""What a user's program can rely on: names, parameters, flags and JSON keys.

    python -m tests.interface > tests/reference/interface.json

records it. Record it again only after adding to it, while test_interface.py passes.
"""

import contextlib
import inspect
import io
import json
import tempfile
from pathlib import Path

import pandas as pd
import typer

import tsexposure as tx
from tsexposure import bayes, report, studies
from tsexposure.cli import app, main

DATA = Path(__file__).parents[1] / "data"
ASTHMA = ["--count", "asthma", "--exposure", "pm10", "--error-fraction", "0.1"]


def parameters(thing):
    """Each parameter, with its place if it has one, and its default."""
    try:
        found = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        each.name
        + ("" if each.kind is each.KEYWORD_ONLY else f" at {place}")
        + ("" if each.default is each.empty else f" = {each.default!r}")
        for place, each in enumerate(found)
        if each.name != "self" and each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
    ]


def names():
    for module in (tx, bayes, report, studies):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path, parameters(thing)
            if not inspect.isclass(thing):
                continue
            ours = [base for base in thing.__mro__ if base.__module__.startswith("tsexposure")]
            members = {member for base in ours for member in vars(base)}
            for member in sorted(members):
                if not member.startswith("_"):
                    yield f"{path}.{member}", parameters(getattr(thing, member))


def attributes():
    """Those that only an instance has."""
    days = tx.simulate_series(200, correlation="ar", seed=1)
    daily = tx.DailyCountModel("asthma ~ 1", days, exposure="pm10", error=tx.MonitorError(0.1))
    areas = tx.read_table(DATA / "simulated_areas.csv")
    area = tx.AreaModel("deaths ~ 1", areas, population="people", exposure="no2")
    cities = tx.fit_many("asthma ~ 1", days.assign(city="a"), by="city", exposure="pm10")
    city = tx.combine_monitors(days.assign(site="a", value=days["pm10"]))
    fit = daily.fit()
    parts = (fit.effect(), fit.diagnostics(), fit.attributable(), fit.exposure_model)
    for each in (fit, *parts, area, area.fit(), cities, tx.pool(cities), city):
        public = sorted(name for name in dir(each) if not name.startswith("_"))
        yield f"an instance of {type(each).__name__}", public


def flags(command=None, path="tsexposure"):
    command = command or typer.main.get_command(app)
    found = [flag for each in command.params for flag in each.opts + each.secondary_opts]
    yield f"flags of {path}", [flag for flag in found if flag.startswith("-")]
    for name, each in getattr(command, "commands", {}).items():
        yield from flags(each, f"{path} {name}")


def keys(value, path=""):
    if isinstance(value, dict):
        for key, each in value.items():
            yield f"{path}{key}"
            yield from keys(each, f"{path}{key}.")
    elif isinstance(value, list):
        for each in value:
            yield from keys(each, path)


def printed(*arguments):
    out = io.StringIO()
    with (
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(io.StringIO()),
        contextlib.suppress(SystemExit),
    ):
        main([*map(str, arguments), "--json"])
    return json.loads(out.getvalue())


def json_keys():
    with tempfile.TemporaryDirectory() as folder:
        days = pd.read_csv(DATA / "simulated_asthma.csv")
        days.assign(city=days.index // 1461, part=days.index // 730.5).to_csv(
            path := Path(folder, "a.csv"), index=False
        )
        runs = {
            "fit": printed("fit", path, *ASTHMA, "--lag", "0-2", "--distributed"),
            "fit --by": printed("fit", path, *ASTHMA, "--by", "city"),
            "fit --shape": printed(
                "fit", path, *ASTHMA, "--shape", "spline:2", "--modifier", "city"
            ),
            "fit --within": printed(
                "fit", path, *ASTHMA, "--by", "part", "--within", "city", "--shape", "spline:50%"
            ),
            "pool": printed(
                "pool", DATA / "simulated_cities.csv", "--estimate", "beta", "--se", "se",
                "--within", "country", "--moderator", "latitude",
            ),
            "compare": printed("compare", path, *ASTHMA, "--subgroup", "city"),
            "compare --by": printed("compare", path, *ASTHMA, "--by", "city"),
        }  # fmt: skip
    runs["areas"] = printed(
        "areas", DATA / "simulated_areas.csv", "--count", "deaths", "--population", "people",
        "--exposure", "no2",
    )  # fmt: skip
    for name, content in runs.items():
        yield f"keys of {name} --json", list(dict.fromkeys(keys(content)))


def interface():
    """Each subject, and what it offers."""
    return dict([*names(), *attributes(), *flags(), *json_keys()])


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(parts)}" for name, parts in interface().items()]
    print("{\n" + ",\n".join(lines) + "\n}")
