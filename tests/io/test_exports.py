"""Agencies' exports that are not what they seem at first."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tsexposure as tx
from tests.io.downloads import every, notes, own, read
from tests.io.test_ends import read as read_table
from tests.io.test_ends import text

HOURS = range(1, 25)


def hourly(header, row, days=(13, 14)):
    return [header, *(row(f"2022-03-{day}", hour) for day in days for hour in HOURS)]


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.permutations(["FECHA", "turno", "N", "S", "E"]), st.permutations("NSE"), st.booleans())
def test_the_order_of_a_wide_files_columns_changes_nothing(columns, wide, hours_known):
    hours = np.tile(HOURS, 2)
    table = pd.DataFrame({"FECHA": np.repeat(["2022-03-13", "2022-03-14"], 24), "turno": hours})
    table = table.assign(N=-99, S=2 * hours + 30, E=np.where(hours > 3, 40.5, np.nan))
    if not hours_known:
        table["turno"] += 100
        with pytest.raises(tx.DataError, match="differ in value.*turno"):
            read(table[columns].to_csv(index=False), wide=wide, pollutant="o3")
        return
    found = read(table[columns].to_csv(index=False), wide=wide, pollutant="o3")
    assert found.groupby("site")["value"].agg(list).to_dict() == {"E": [40.5] * 2, "S": [55] * 2}


def test_sites_clash_in_any_pollutants_column():
    lines = [
        "date,Ort,SO2,PM10",
        *(f"2022-03-1{d},{s},,{d + 20 * s}" for d in range(9) for s in (1, 2)),
    ]
    with pytest.raises(tx.DataError, match="Unused columns: Ort"):
        read(*lines, pollutant="pm10")
    assert read(*lines, pollutant="pm10", columns={"site": "Ort"})["site"].nunique() == 2


def test_stations_numbered_like_hours_are_not_hours():
    with pytest.raises(tx.DataError, match="Unused columns: Estacion"):
        read(*hourly("date,Estacion,o3", lambda day, n: f"{day},{n},{30 + n}"))


@pytest.mark.parametrize(
    "codes", [[9997], [9998, 9999], [998, 999], [-98], [-9996, -99], [-(2**31)]]
)
def test_codes_near_a_run_of_nines_are_one_family(codes):
    readings = np.tile([19.0, 21.0], 12)
    readings[: 2 * len(codes)] = np.repeat(codes, 2)
    assert own(every("h", "2022-03-01", 24), readings)["value"].tolist() == [20]


def test_values_that_only_resemble_codes_are_kept():
    assert own(every("D", "2022-03-01", 3), [30, 997, 40])["value"].max() == 997
    assert read_table("lon,hpa\n-97,998\n-97,1003\n").notna().all(axis=None)


@pytest.mark.parametrize("column", ["humidity", "cases", "x"])
def test_rs_missing_integer_is_missing(column):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.poisson(40, (200, 3)), columns=["humidity", "cases", "x"])
    data["date"], lacking = range(200), rng.random(200) < 0.05
    fits = [
        tx.DailyCountModel("cases ~ humidity", data.assign(**{column: own}), exposure="x").fit()
        for own in (
            data[column].mask(lacking, -(2**31)).astype("int32"),
            data[column].mask(lacking),
        )
    ]
    assert fits[0].params.equals(fits[1].params)


def test_a_value_and_its_flag_have_no_decimal_comma():
    content = 'id,TMP,SLP\na,"+0071,1","10132,1"\nb,"-0008,5","10090,1"\n'
    found = read_table(content)
    assert found.iloc[0].tolist() == ["a", "+0071,1", "10132,1"]
    assert "parts a value from its flag" in notes(found)
    assert read_table(content, decimal=",")["TMP"][0] == 71.1
    assert read_table("id;t\na;-0,5\nb;+12,5\n")["t"].tolist() == [-0.5, 12.5]


@pytest.mark.parametrize(("header", "zone"), [("datetime", "Z"), ("Date (UTC)", "")])
def test_days_in_utc_are_told_and_can_be_made_local(header, zone):
    stamps = every("h", "2022-07-01 07:00", 48)
    lines = [f"{header},o3", *(f"{s:%Y-%m-%dT%H:%M}{zone},{n}" for n, s in enumerate(stamps))]
    assert "timezone=" in notes(read(*lines))
    local = read(*lines, timezone="America/Los_Angeles")
    assert local["value"].tolist() == [11.5, 35.5]
    assert "UTC, so" not in notes(local)


def test_an_unused_flag_warns():
    lines = hourly(
        "date,hour,o3,QC Name",
        lambda d, h: f"{d},{h},{h + 90 * (h < 3)},{'Invalid' if h < 3 else 'Valid'}",
    )
    with pytest.warns(tx.TsExposureWarning, match="'QC Name' was not used.*'Invalid', 'Valid'"):
        read(*lines)
    assert read(*lines, columns={"flag": "QC Name"}, valid="Valid")["value"].tolist() == [13.5] * 2


def test_the_eeas_best_verified_reading_counts_across_files(tmp_path):
    for level, readings in {3: [27, 28, 29], 1: [21, None], 2: [24, 25]}.items():
        days = every("D", "2022-03-01", len(readings))
        table = {"Samplingpoint": "NL/SPO-NL00999_5", "Pollutant": 5, "Unit": "ug.m-3"}
        table |= {"Start": days, "End": days + pd.Timedelta(days=1), "Value": readings}
        table |= {"Validity": [1 if each else -1 for each in readings], "Verification": level}
        pd.DataFrame(table).to_csv(tmp_path / f"{level}.csv", index=False)
    assert tx.read_monitors(sorted(tmp_path.iterdir()))["value"].tolist() == [21, 25, 29]


def test_a_stuck_instrument_warns_and_a_coarse_one_does_not():
    rng, days = np.random.default_rng(0), every("D", "2022-01-01", 365)
    readings = rng.gamma(5, 5, 365).round()
    readings[100:112] = 0
    with pytest.warns(tx.TsExposureWarning, match="reads 0 on 12 days in a row, from 2022-04-11"):
        own(days, readings)
    own(days, (0.25 + 0.1 * np.cos(np.arange(365) / 58) + rng.normal(0, 0.02, 365)).round(1))


@pytest.mark.parametrize("counted", [tx.count_events, tx.matched_days])
def test_events_warn_of_too_many_empty_days(counted):
    rng, days = np.random.default_rng(0), every("D", "2019-01-01", 1096)
    events = pd.Series(days.repeat(rng.poisson(6, len(days))))
    counted(pd.DataFrame({"date": events}))
    counted(pd.DataFrame({"date": events[events.dt.day_of_week < 5]}))
    counted(pd.DataFrame({"date": events.sample(frac=0.05, random_state=0)}))
    swap = (events.dt.day <= 12) & (events.dt.month <= 6)
    swapped = pd.to_datetime(events.dt.strftime("%Y-%d-%m").where(swap, events.astype(str)))
    with pytest.warns(tx.TsExposureWarning, match="have no event.*swapped"):
        counted(pd.DataFrame({"date": swapped}))


def test_bilingual_hours_and_names_in_a_second_row():
    header = ",".join(["Date//Date", *(f"H{hour:02}//H{hour:02}" for hour in HOURS)])
    assert read(header, ",".join(["2022-03-01", *map(str, HOURS)]))["value"].tolist() == [12.5]
    lines = hourly(
        "Data;Hora;Média;Média\n;;MP10 - µg/m3;NO2 - µg/m3",
        lambda d, h: f"{d};{h:02}:00;{h};{40 + h}",
    )
    last = read_table("\n".join(lines)).columns[-1]
    assert read(*lines, columns={"value": last}, pollutant="no2")["value"].tolist() == [52.5] * 2


def test_a_header_of_spaces_or_of_periods():
    days = text([[2022, 3, day, 1.5] for day in range(1, 9)], "\t")
    assert read_table("Year Month Day PM2.5\n" + days)["date"].dt.day.tolist() == list(range(1, 9))
    for periods in ([2019, 2020, 2021], [2021.01, 2021.02, 2021.03]):
        assert read_table(text([["town", *periods], ["A", 1, 2, 3], ["B", 4, 5, 6]])).shape == (
            2,
            4,
        )


def test_a_guessed_column_of_dates_that_fails_stays_text():
    content = (
        "id,Opened,Closed\nA,1981-01-01,2001-01-01\nB,42736,2002-01-01\nC,1983-01-01,2003-01-01\n"
    )
    assert read_table(content)["Opened"][1] == "42736"
    with pytest.raises(tx.DataError, match="line 3 has '42736'"):
        read_table(content, date="Opened")


def test_a_date_that_is_written_once_a_day():
    lines = hourly("Date,Hour,PM10", lambda day, hour: f"{day * (hour == 1)},{hour},{hour}")
    assert read(*lines)["value"].tolist() == [12.5, 12.5]
    with pytest.raises(tx.DataError, match="line 26 has no date"):
        read(*(line.replace("2022-03-14", "") for line in lines))


def test_a_fiscal_year_warns_and_the_next_site_does_not():
    days = every("D", "2021-12-25", 14)
    rows = [["A", 2021, day.month, day.day, 20 + day.day] for day in days]
    header = ["site", "year", "month", "day", "pm10"]
    for reader in (read, read_table):
        with pytest.warns(tx.TsExposureWarning, match="jump back a year at line 9"):
            reader(text([header, *rows]))
        reader(text([header, *rows[:7], *(["B", *row[1:]] for row in rows[7:])]))


def test_a_grid_of_31_days_a_month():
    rows = [[2021, m, d, "" if (m, d) == (4, 31) else d] for m in (4, 5) for d in range(1, 32)]
    lines = text([["year", "month", "day", "pm10"], *rows])
    assert len(read(lines)) == 61
    with pytest.raises(tx.DataError, match="line 32 has '31-4-2021'"):
        read(lines.replace("4,31,", "4,31,7"))
