"""Daily maxima, against loops written from the two rules."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsexposure as tx
from tests.io.downloads import SAMPLES, every, notes, own, read, samples

STAMPS = every("h", "2022-07-01", 24 * 30)
DAILY = (
    "State Code,County Code,Site Num,POC,Parameter Name,Sample Duration,Pollutant Standard,"
    "Date Local,Units of Measure,Observation Percent,Arithmetic Mean,1st Max Value"
)


@pytest.fixture
def hours():
    rng = np.random.default_rng(2)
    found = pd.Series(rng.gamma(4, 10, len(STAMPS)), STAMPS)
    return found.mask(rng.random(len(found)) < 0.18)


def window(hours, start, length=8):
    own = hours.reindex(every("h", start, length))
    return own.mean() if own.count() >= 0.75 * length else np.nan


def by_loops(hours, starts, needed, length=8):
    found = {}
    for day in STAMPS[::24]:
        means = pd.Series([window(hours, day + pd.Timedelta(hours=h), length) for h in starts])
        if means.count() >= needed:
            found[day] = means.max()
    assert 10 < len(found) < 30
    return pd.Series(found)


def assert_days(table, expected):
    assert list(table["date"]) == list(expected.index)
    assert_allclose(table["value"], expected)


def european(hours):
    """The first runs from 17:00 on the day before, and the last from 16:00 to 24:00."""
    return by_loops(hours, range(17 - 24, 17), 18)


def american(hours):
    return by_loops(hours, range(7, 24), 13)


def test_each_rule_has_its_own_windows_and_is_named(hours):
    table = own(STAMPS, hours.to_numpy(), statistic="max-8h")
    assert_days(table, european(hours))
    assert "by the European rule" in notes(table)
    assert_days(own(STAMPS, hours.to_numpy(), statistic="max-8h-us"), american(hours))
    assert_days(
        own(STAMPS, hours.to_numpy(), statistic="max-1h"), by_loops(hours, range(24), 18, 1)
    )
    ending = own(
        STAMPS + pd.Timedelta(hours=1), hours.to_numpy(), statistic="max-8h", hour_ending=True
    )
    assert_days(ending, european(hours))


def test_the_epas_ozone_follows_its_own_rule_unless_told_otherwise(hours):
    known = hours.dropna()
    rows = samples(known.index, known, "1 HOUR")
    table = read(SAMPLES, *rows, statistic="max-8h")
    assert_days(table, american(hours))
    assert "by the US rule" in notes(table)
    assert_days(read(SAMPLES, *rows, statistic="max-8h-eu"), european(hours))


def test_shorter_readings_make_hours_first(hours):
    quarters = np.repeat(hours.to_numpy(), 4) + np.tile([-3, 1, 1, 1], len(hours))
    table = own(every("15min", STAMPS[0], len(quarters)), quarters, statistic="max-1h")
    assert_days(table, by_loops(hours, range(24), 18, 1))


@pytest.mark.parametrize(
    ("name", "kind", "shift", "rule"),
    [("Ozone", "BEGIN", 0, american), ("Carbon monoxide", "END", 7, european)],
)
def test_aqs_eight_hour_files(hours, name, kind, shift, rule):
    header = (
        "State Code,County Code,Site Num,POC,Parameter Name,Date Local,Time Local,Sample Duration,"
        "Pollutant Standard,Units of Measure,Observation Count,Mean Including All Data"
    )
    rows = []
    for start in every("h", STAMPS[0] - pd.Timedelta(hours=7), len(STAMPS) + 7):
        eight, stamp = hours.reindex(every("h", start, 8)), start + pd.Timedelta(hours=shift)
        rows += [
            f"1,3,10,1,{name},{stamp:%Y-%m-%d,%H:%M},8-HR RUN AVG {kind} HOUR,{standard},ppm,"
            f"{eight.count()},{eight.mean()}"
            for standard in ("2008", "2015")
        ]
    assert_days(read(header, *rows, statistic="max-8h"), rule(hours))
    assert "--statistic max-8h" in notes(read(header, *rows))


def test_the_hours_of_a_window_are_consecutive_when_the_clocks_change():
    stamps = every("h", pd.Timestamp("2022-03-26", tz="Europe/Paris"), 71)
    spike = np.zeros(len(stamps))
    spike[24:31] = 8  # seven hours, from 00:00 to 08:00 on the clock
    assert list(own(stamps, spike, statistic="max-8h")["value"]) == [0, 7, 0]


def test_daily_summaries_give_their_own_maxima():
    rows = [
        "1,3,10,1,Ozone,8-HR RUN AVG BEGIN HOUR,Ozone 8-Hour 2008,2022-07-01,ppb,100,30,61",
        "1,3,10,1,Ozone,8-HR RUN AVG BEGIN HOUR,Ozone 8-hour 2015,2022-07-01,ppb,100,33,52",
        "1,3,10,1,Ozone,1 HOUR,Ozone 1-hour 1979,2022-07-01,ppb,100,31,70",
        "1,3,10,1,Nitrogen dioxide (NO2),1 HOUR,NO2 1-hour 2010,2022-07-01,ppb,100,12,40",
    ]
    table = read(DAILY, *rows, pollutant=["O3", "no2"], statistic={"ozone": "max-8h"})
    assert dict(zip(table["pollutant"], table["value"], strict=True)) == {"no2": 12, "o3": 52}
    assert list(read(DAILY, *rows, pollutant="all", statistic="max-1h")["value"]) == [40, 70]
    with pytest.raises(tx.DataError, match="EPA's own rule"):
        read(DAILY, *rows, pollutant="o3", statistic="max-8h-eu")
    with pytest.raises(tx.OptionError, match="names o3, but the pollutants read are: no2"):
        read(DAILY, *rows, pollutant="no2", statistic={"o3": "max-8h"})

    airdata = "Date,Site ID,POC,Daily Max 8-hour Ozone Concentration,Units", "07/01/2022,1,1,5,ppb"
    assert list(read(*airdata, statistic="max-8h")["value"]) == [5]
    with pytest.raises(tx.DataError, match="'max-1h' .* cannot be made"):
        read(*airdata, statistic="max-1h")


def test_daily_means_have_no_maximum():
    with pytest.raises(tx.DataError, match="needs hourly readings"):
        own(STAMPS[::24], range(30), statistic="max-8h")
    with pytest.raises(tx.OptionError, match="Did you mean 'max-8h'"):
        own(STAMPS[::24], range(30), statistic="max8h")
