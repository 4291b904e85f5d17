"""Other libraries' tables work wherever those of pandas do."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import tsexposure as tx
from tsexposure.io.frames import as_pandas

KINDS = {
    "polars": pl.from_pandas,
    "lazy": lambda table: pl.from_pandas(table).lazy(),
    "arrow": lambda table: pa.Table.from_pandas(table, preserve_index=False),
}
DAILY = {"formula": "asthma ~ ns(date, 3) + weekday(date)", "exposure": "pm10"}


def daily(table, **options):
    return tx.DailyCountModel(data=table, **DAILY, **options).fit()


def calls(make):
    days, load = tx.load_simulated("asthma")[:300], lambda name: make(tx.load_simulated(name))
    two = pd.concat([days.assign(city="a"), days.assign(city="b", asthma=days["asthma"] + 1)])
    yield daily(make(days)).params
    yield daily(days).predict(make(days[:9]))
    yield tx.compare("~ 1", make(days), counts="asthma", exposures="pm10").table
    yield tx.describe(make(days), ["pm10"])
    yield tx.pool(tx.fit_many(data=make(two), by="city", **DAILY)).params
    yield tx.count_events(make(days[["date"]]))["count"]
    yield tx.matched_days(make(days[["date"]][:3]))["case"]
    yield tx.mark_suppressed(make(days.drop(index=4)), "asthma", {"absent": 0})["asthma"]
    yield tx.read_monitors(load("readings"))["value"]
    yield tx.join_readings(
        make(days), tx.combine_monitors(make(days.assign(site="a", value=days["pm10"])))
    )["value"]
    sites = tx.load_simulated("sites")
    yield tx.assign_monitors(
        load("readings"),
        make(sites),
        make(sites.rename(columns={"site": "area"})),
        method="nearest",
    ).daily["value"]
    parts = tx.SubAreas(load("sub_areas"), value="no2", population="people")
    yield tx.AreaModel("deaths ~ 1", load("areas"), exposure=parts, area="area").fit().params
    yield tx.expected_counts(load("areas"), count="deaths", population="people", name="e")["e"]
    cities = tx.load_simulated("cities")
    yield tx.pool_coefficients(make(cities[["beta"]]), make(cities[["se"]] ** 2)).params


@pytest.mark.filterwarnings("ignore::tsexposure.errors.TsExposureWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_every_table_may_be_of_another_kind(kind):
    for found, expected in zip(calls(KINDS[kind]), calls(lambda table: table), strict=True):
        pd.testing.assert_frame_equal(
            pd.DataFrame(found), pd.DataFrame(expected), check_dtype=False
        )


@pytest.mark.parametrize("arrow", [True, False])
def test_dates_nulls_factors_and_columns_of_polars(year, arrow, monkeypatch):
    year = year.assign(
        half=np.where(year.index % 2, "odd", "even"), pm10=year["pm10"].mask(year.index == 7)
    )
    table = pl.from_pandas(year).with_columns(
        pl.col("date").cast(pl.Date), pl.col("half").cast(pl.Categorical)
    )
    if not arrow:
        monkeypatch.setattr(
            pl.DataFrame, "to_pandas", lambda *_, **__: __import__("no_such_package")
        )
    assert as_pandas(table)["date"].dtype.kind == "M"
    found = daily(table, modifier="half", offset=table["temperature"] / 100)
    expected = daily(year, modifier="half", offset=year["temperature"] / 100)
    pd.testing.assert_frame_equal(found.effects(), expected.effects())
