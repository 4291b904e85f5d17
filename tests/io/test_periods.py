"""A reading covers a period, and a day's mean is over the time that is covered."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tsexposure as tx
from tests.io.downloads import SAMPLES, every, notes, own, read, samples, values
from tests.support import autoregression

START = pd.Timestamp("2022-02-26")
MINUTES = [5, 15, 30, 60, 180, 1440]


@settings(max_examples=120)
@given(
    eras=st.lists(st.tuples(st.sampled_from(MINUTES), st.integers(4, 6)), min_size=1, max_size=3),
    ending=st.booleans(),
    seed=st.integers(0, 1000),
)
@pytest.mark.slow
def test_a_days_mean_does_not_depend_on_the_resolution(eras, ending, seed):
    rng = np.random.default_rng(seed)
    finest = rng.gamma(3, 10, (sum(days for _, days in eras), 288))
    stamps, readings, first = [], [], 0
    for minutes, days in eras:
        means = finest[first : first + days].reshape(-1, minutes // 5).mean(axis=1)
        start = START + pd.Timedelta(days=first, minutes=minutes * ending)
        stamps += list(every(f"{minutes}min", start, len(means)))
        readings, first = [*readings, *means], first + days
    rows = pd.DataFrame({"date": stamps, "value": readings}).sample(frac=1, random_state=seed)
    table = tx.read_monitors(rows, hour_ending=ending)
    assert list(table["date"]) == list(every("D", START, len(finest)))
    assert_allclose(table["value"], finest.mean(axis=1), rtol=1e-12)


@given(minutes=st.sampled_from([10, 15, 60]), share=st.floats(0, 0.5), seed=st.integers(0, 1000))
def test_rows_that_are_left_out_count_as_blank_ones_do(minutes, share, seed):
    rng, a_day = np.random.default_rng(seed), 1440 // minutes
    readings = np.where(rng.random((6, a_day)) < share, np.nan, rng.gamma(3, 10, (6, a_day)))
    readings[0] = 7
    rows = pd.DataFrame(
        {"date": every(f"{minutes}min", START, readings.size), "value": readings.ravel()}
    )
    enough = np.isfinite(readings).mean(axis=1) >= 0.75
    for table in (rows, rows.dropna()):
        assert_allclose(tx.read_monitors(table)["value"], np.nanmean(readings[enough], axis=1))


def test_a_change_of_resolution_within_a_day_weighs_each_reading_by_its_time():
    stamps = [*every("h", START, 16), *every("15min", START + pd.Timedelta(hours=16), 32)]
    assert list(own(stamps, [3] * 16 + [9] * 32)["value"]) == [5]


def test_a_few_stray_hours_never_fill_a_day():
    stray = ["2022-03-01 00:00", "2022-03-01 12:00", "2022-03-02 00:00", "2022-03-04 00:00"]
    table = own([*every("h", START, 48), *pd.to_datetime(stray)], [1, 2] * 24 + [3, 4, 5, 6])
    assert list(table["value"]) == [1.5, 1.5]
    assert "3 site-days with under 18 valid hours" in notes(table)


def test_daily_samples_every_third_day_then_hourly_readings():
    stamps = [*every("3D", START, 5), *every("h", "2022-04-01 05:00", 19)]
    assert list(own(stamps, [1, 2, 3, 4, 5] + [6] * 19)["value"]) == [1, 2, 3, 4, 5, 6]


def test_a_period_over_midnight_is_shared_between_its_days():
    table = own(every("3h", "2022-03-01 01:00", 32), np.repeat([0, 24, 24, 24], 8))
    assert list(table["value"]) == [0, 23, 24, 24]


def test_a_column_of_ends_gives_the_periods():
    table = read(
        "from,until,value",
        "2022-03-01 00:00,2022-03-01 06:00,8",
        "2022-03-01 06:00,2022-03-01 18:00,2",
        "2022-03-02 00:00,2022-03-09 00:00,5",
        columns={"date": "from", "end": "until"},
    )
    assert list(table["value"]) == [4]
    assert "1 reading over more than a day" in notes(table)


def test_aqs_samples_cover_their_stated_durations():
    short = samples(every("5min", START, 30), [70] * 30, "5 MINUTE", poc=2)
    with pytest.raises(tx.DataError, match="No day has a valid value.*under 18 valid hours"):
        read(SAMPLES, *short)
    hourly = samples(every("h", START, 24), [4] * 24, "1 HOUR")
    assert list(read(SAMPLES, *hourly, *short)["value"]) == [4]
    assert list(read(SAMPLES, *samples(every("4h", START, 5), range(5), "4 HOUR"))["value"]) == [2]
    table = read(SAMPLES, *hourly, *samples([START], [9], "1 WEEK", poc=3))
    assert list(table["value"]) == [4]
    assert "1 reading over more than a day" in notes(table)


def test_time_that_two_readings_of_one_instrument_cover_counts_once():
    hours = samples(every("h", START, 12), [4] * 12, "1 HOUR")
    with pytest.raises(tx.DataError, match="144 readings overlapped"):
        read(SAMPLES, *hours, *samples(every("5min", START, 144), [9] * 144, "5 MINUTE"))
    table = read(SAMPLES, *hours, *samples(every("5min", START, 288), [8] * 288, "5 MINUTE"))
    assert list(table["value"]) == pytest.approx([6])


def test_summaries_of_weeks_are_left_out_of_aqs_daily_files():
    header = (
        "State Code,County Code,Site Num,POC,Parameter Name,Sample Duration,Date Local,"
        "Units of Measure,Observation Percent,Arithmetic Mean"
    )
    rows = ["1,3,10,1,Lead,INTEGRETED PASSIVE 2-WEEKS", "1,3,11,1,Lead,COMPOSITE DATA"]
    rows.append("1,3,12,1,Lead,24 HOUR")
    table = read(header, *(f"{row},2022-03-01,ppb,100,{i}" for i, row in enumerate(rows)))
    assert values(table) == {("010030012", "2022-03-01"): 2}
    assert "2 rows: a sample over more than a day" in notes(table)
    assert "several hours" not in notes(table)


@pytest.mark.parametrize("ending", [True, False])
def test_running_means_are_noticed_and_can_be_undone(ending):
    hours = pd.Series(20 * np.exp(autoregression(np.random.default_rng(1), 240, 0.9) / 2))
    stamps = every("h", START + pd.Timedelta(hours=int(ending)), 240)
    truth = own(stamps, hours, hour_ending=ending)
    running = hours.rolling(24).mean()
    with pytest.warns(tx.TsExposureWarning, match="value at A .* look like running means"):
        assert "running means" in notes(own(stamps, running, hour_ending=ending))
    pd.testing.assert_frame_equal(own(stamps, running, hour_ending=ending, running=24), truth)
    eight = hours.rolling(8).mean()
    pd.testing.assert_frame_equal(own(stamps, eight, hour_ending=ending, running=8), truth)


def test_ukair_days_in_summer_time():
    rows = [
        f"2022-06-0{day},{hour}:00,{24 * day},V ugm-3" for day in (1, 2) for hour in range(1, 25)
    ]
    table = read("Date,Time,Ozone,Status", *rows, timezone="Europe/London")
    assert list(table["value"]) == [24, 47]


def test_days_with_only_the_same_hour_are_not_daily_values():
    stamps = every("h", START, 240)
    kept = stamps[(stamps.hour == 3) | (stamps < "2022-03-01") | (stamps >= "2022-03-06")]
    assert len(own(kept, np.arange(len(kept)) % 7)) == 5


def test_daily_samples_need_not_be_taken_at_one_time():
    minutes = np.random.default_rng(1).integers(450, 630, 90)
    stamps = every("D", START, 90) + pd.to_timedelta(minutes, "min")
    assert list(own(stamps, range(90))["value"]) == list(range(90))
