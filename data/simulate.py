"""Write the simulated tables beside this script. README.md says what each holds."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.spatial.distance import cdist
from scipy.special import expit

import tsexposure as tx


def series():
    data = tx.simulate_series(2922, effect=0.003, error_fraction=0.1, confounded=True, seed=1)
    return data.round({"pm10": 1, "true_pm10": 1, "temperature": 1})


def area_days():
    """30 areas for a year. They share their weather, and spells of high or low counts."""
    rng, shape = np.random.default_rng(1), (30, 365)

    def persistent(size):
        return lfilter([0.8], [1, -0.6], rng.normal(size=size))

    season = np.cos(2 * np.pi * np.arange(365) / 365)
    temperature = 12 - 8 * season + 3 * persistent(365) + rng.normal(0, 0.7, shape)
    true = 32 + 4 * season + 6 * persistent(365) + 4 * persistent(shape) + rng.normal(0, 3, (30, 1))
    log_risk = 0.005 * true - 0.01 * temperature + 0.04 * persistent(365)
    columns = {
        "area": np.repeat([f"A{number:02}" for number in range(1, 31)], 365),
        "date": np.tile(pd.date_range("2021", periods=365), 30),
        "admissions": rng.poisson(rng.uniform(2, 12, (30, 1)) * np.exp(log_risk)).ravel(),
        "pm10": (true + rng.normal(0, 3.2, shape)).round(1).ravel(),
        "temperature": temperature.round(1).ravel(),
        "deprivation": np.repeat(rng.normal(size=30).round(1), 365),
    }
    return pd.DataFrame(columns)


def region():
    """25 square districts of a quarter degree for two years, among 14 monitors with some gaps."""
    rng, days = np.random.default_rng(1), 730
    dates = pd.date_range("2021", periods=days)
    sites = rng.uniform(0, 1.25, (14, 2)).round(3)
    points = np.vstack([sites, (np.indices((5, 5)).reshape(2, -1).T + 0.5) / 4])

    def persistent(*size):
        return lfilter([0.8], [1, -0.6], rng.normal(size=(*size, days)))

    # Beside what the whole region shares, places share what is near them, and have their own.
    near = np.linalg.cholesky(np.exp(-cdist(points, points) / 0.5)) @ persistent(39)
    season = np.cos(2 * np.pi * np.arange(days) / 365)
    logs = 0.15 * season + 0.2 * persistent() + 0.22 * near + 0.1 * rng.normal(size=near.shape)
    true = np.exp(3.1 + logs + rng.normal(0, 0.08, (39, 1)))
    temperature = 12 - 8 * season + 3 * persistent() + rng.normal(0, 0.7, (25, days))
    log_risk = 0.005 * true[14:] - 0.01 * temperature + 0.02 * persistent()
    names = [f"S{number:02}" for number in range(1, 15)]
    readings = pd.DataFrame({"date": np.tile(dates, 14), "site": np.repeat(names, days)})
    readings = readings.assign(pollutant="pm10", value=true[:14].round(1).ravel(), unit="ug/m3")
    counts = {
        "district": np.repeat(range(1, 26), days),
        "date": np.tile(dates, 25),
        "admissions": rng.poisson(rng.uniform(10, 30, (25, 1)) * np.exp(log_risk)).ravel(),
        "temperature": temperature.round(1).ravel(),
    }
    return {
        "district_days": pd.DataFrame(counts),
        "readings": readings[rng.uniform(size=len(readings)) > 0.05].reset_index(drop=True),
        "sites": pd.DataFrame({"site": names, "lon": sites[:, 0], "lat": sites[:, 1]}),
    }


def town():
    """100 square areas of 3 km, each of nine sub-areas."""
    rng = np.random.default_rng(1)
    x, y = np.indices((30, 30)).reshape(2, -1)
    parts = pd.DataFrame({"area": x // 3 * 10 + y // 3 + 1, "x": x + 0.5, "y": y + 0.5})
    monitors = pd.DataFrame(rng.uniform(0, 30, (60, 2)).round(2), columns=["x", "y"])
    points = np.vstack([parts[["x", "y"]], monitors])
    root = 0.4 * np.linalg.cholesky(np.exp(-cdist(points, points) / 5))
    no2 = np.exp(3.1 + root @ rng.normal(size=len(points))).round(1)
    parts["people"], parts["no2"], monitors["no2"] = (
        rng.integers(300, 900, 900),
        no2[:900],
        no2[900:],
    )

    deprivation = rng.normal(size=100).round(2)
    own = 0.1 * deprivation[parts["area"] - 1]
    parts["deaths"] = rng.poisson(parts["people"] * np.exp(-6 + own + 0.04 * parts["no2"]))
    wheeze = rng.binomial(parts["people"], expit(-3 + own + 0.08 * parts["no2"]))

    def total(values):
        return np.bincount(parts["area"], values)[1:]

    people = total(parts["people"])
    mean = total(parts["people"] * parts["no2"]) / people
    areas = pd.DataFrame(
        {
            "area": range(1, 101),
            "people": people.astype(int),
            "deprivation": deprivation,
            "no2": mean.round(2),
            "no2_variance": (total(parts["people"] * parts["no2"] ** 2) / people - mean**2).round(
                2
            ),
            "deaths": total(parts["deaths"]).astype(int),
            "wheeze": total(wheeze).astype(int),
            "expected": (people / 40).round(1),
        }
    )
    sample = parts.groupby("area").sample(10, replace=True, weights="people", random_state=rng)

    smoking = expit(-1 + 0.05 * (mean - 25) + rng.normal(0, 0.5, 100))
    areas["admissions"] = rng.poisson(
        areas["expected"] * np.exp(-0.6 + 0.01 * mean + 1.5 * smoking)
    )
    asked = np.sort(rng.choice(100, 60, replace=False)).repeat(40)
    return {
        "areas": areas,
        "sub_areas": parts,
        "sample": sample[["area", "no2"]].reset_index(drop=True),
        "monitors": monitors,
        "survey": pd.DataFrame({"area": asked + 1, "smokes": rng.binomial(1, smoking[asked])}),
    }


def strata(areas):
    """The town's strokes by age, with a risk that neighbours share. Small counts are suppressed."""
    rng = np.random.default_rng(2)
    centres = np.column_stack(np.divmod(areas["area"] - 1, 10))
    shared = 0.2 * np.linalg.cholesky(np.exp(-cdist(centres, centres) / 2)) @ rng.normal(size=100)
    shares = rng.dirichlet([50, 25, 15], 100)
    parts = []
    for index, (age, rate) in enumerate({"under 45": 0.001, "45-69": 0.005, "70+": 0.02}.items()):
        people = (areas["people"] * shares[:, index]).round().astype(int)
        risk = rate * np.exp(0.02 * (areas["no2"] - 25) + 0.1 * areas["deprivation"] + shared)
        counts = pd.Series(rng.poisson(people * risk))
        strokes = counts.astype(str).mask(counts.between(1, 4), "<5")
        own = areas[["area", "deprivation", "no2"]]
        parts.append(own.assign(age=age, people=people, strokes=strokes))
    return pd.concat(parts).sort_values("area", kind="stable").reset_index(drop=True)


def shapes(name="area", side=10, width=0.027):
    """The town's areas or the region's districts as GeoJSON, at a place in the open ocean."""
    features = []
    for area in range(1, side**2 + 1):
        x, y = divmod(area - 1, side)
        corners = [(x, y), (x + 1, y), (x + 1, y + 1), (x, y + 1), (x, y)]
        ring = [[round(width * each, 3) for each in corner] for corner in corners]
        geometry = {"type": "Polygon", "coordinates": [ring]}
        features.append({"type": "Feature", "properties": {name: area}, "geometry": geometry})
    lines = ",\n".join(map(json.dumps, features))
    return f'{{"type": "FeatureCollection", "name": "simulated", "features": [\n{lines}\n]}}\n'


def countries():
    """Sixty cities' estimates, and two years in twelve cities, each set within its countries."""
    rng = np.random.default_rng(12)
    country, se = np.arange(60) // 5, rng.uniform(0.0002, 0.0006, 60)
    beta = 0.0008 + rng.normal(0, 0.0004, 12)[country] + rng.normal(0, 0.0002, 60)
    cities = pd.DataFrame({"city": [f"city {at + 1}" for at in range(60)]}).assign(
        country=np.array(list("ABCDEFGHIJKL"))[country],
        latitude=(rng.uniform(25, 55, 12)[country] + rng.normal(0, 2, 60)).round(1),
        beta=rng.normal(beta, se).round(6),
        se=se.round(6),
    )
    dates, days, of_country = pd.date_range("2021-01-01", "2022-12-31"), [], rng.normal(size=4)
    for at in range(12):
        weather = np.convolve(rng.normal(size=len(dates) + 3), np.ones(4) / 2, "valid")
        z = (weather - 1.5 * np.cos(2 * np.pi * dates.day_of_year / 365)) / 1.45
        risk = (0.05 + 0.012 * of_country[at // 3] + rng.normal(0, 0.008)) * (z - 0.6) ** 2
        lagged = pd.Series(risk).rolling(4, min_periods=1).mean()
        own = {"city": f"city {at + 1}", "country": "ABCD"[at // 3], "date": dates}
        own["temperature"] = np.round(rng.uniform(8, 20) + rng.uniform(5, 9) * z, 1)
        days.append(
            pd.DataFrame(own).assign(deaths=rng.poisson(rng.uniform(60, 200) * np.exp(lagged)))
        )
    return {"cities": cities, "city_days": pd.concat(days, ignore_index=True)}


def tables():
    found = {"asthma": series(), "area_days": area_days()} | region() | town() | countries()
    return found | {"strata": strata(found["areas"])}


if __name__ == "__main__":
    for name, table in tables().items():
        table.to_csv(Path(__file__).with_name(f"simulated_{name}.csv"), index=False)
    Path(__file__).with_name("simulated_shapes.geojson").write_text(shapes())
    Path(__file__).with_name("simulated_districts.geojson").write_text(shapes("district", 5, 0.25))
