"""Each layout, in small made-up files."""

import numpy as np
import pandas as pd
import pytest

import tsexposure as tx
from tests.io.downloads import notes, read, values
from tests.support import shared
from tsexposure.io.formats import text

AQS = (
    "State Code,County Code,Site Num,Parameter Code,POC,Parameter Name,Sample Duration,"
    "Pollutant Standard,Date Local,Units of Measure,Event Type,Observation Percent,Arithmetic Mean"
)
LAQN = "Site,Species,ReadingDateTime,Value,Units,Provisional or Ratified"
HOURS = range(1, 25)


@pytest.fixture(autouse=True, params=["slow parser", "fast parser"])
def parser(request, monkeypatch):
    monkeypatch.setattr(text, "FAST_FROM", 0 if request.param == "fast parser" else 10**9)


def aqs(
    day,
    value,
    poc=1,
    duration="24 HOUR",
    standard="2012",
    event="None",
    percent=100,
    name="PM2.5 - Local Conditions",
):
    monitor = f"6,37,4,88101,{poc},{name},{duration},{standard}"
    return f"{monitor},2020-01-0{day},Micrograms/cubic meter (LC),{event},{percent},{value}"


def test_aqs_counts_each_instrument_once_a_day():
    table = read(
        AQS,
        aqs(1, 10.5),
        aqs(1, 10.5, standard="2006"),
        aqs(1, 20.5, 3, "24-HR BLK AVG"),
        aqs(1, 99, 3, "1 HOUR"),
        aqs(2, 50, event="Included"),
        aqs(2, 5, event="Excluded"),
        aqs(2, 5, event="Concurred Events Excluded"),
        aqs(3, 7, percent=74),
        aqs(4, -0.5, percent=75),
    )
    site = "060370004"
    assert values(table) == {
        (site, "2020-01-01"): 15.5,
        (site, "2020-01-02"): 50,
        (site, "2020-01-04"): -0.5,
    }
    assert list(table) == ["date", "site", "pollutant", "value", "unit"]
    assert set(table["pollutant"] + " " + table["unit"]) == {"pm2.5 ug/m3"}
    assert "1 duplicate row" in notes(table)
    assert "1 row: under 75% coverage" in notes(table)


def test_aqs_gases_use_their_shortest_averages():
    lines = [
        AQS,
        aqs(1, 1, duration="1 HOUR", name="Carbon monoxide"),
        aqs(1, 2, duration="8-HR RUN AVG END HOUR", name="Carbon monoxide"),
        aqs(1, 3, duration="8-HR RUN AVG BEGIN HOUR", name="Ozone"),
    ]
    table = read(*lines, pollutant="all")
    assert dict(zip(table["pollutant"], table["value"], strict=True)) == {"co": 1, "o3": 3}
    assert "Ozone has no 24-hour or hourly summaries" in notes(table)
    with pytest.raises(tx.DataError, match="several pollutants: co, o3"):
        read(*lines)
    with pytest.raises(tx.DataError, match="no readings of 'pm10'. The pollutants are: co, o3"):
        read(*lines, pollutant="PM10")


@pytest.mark.parametrize("site", ["AQS_SITE_ID", "Site ID"])
def test_airdata_is_month_first_and_tells_of_maxima(site):
    table = read(
        f",Date,{site},POC,Daily Max 8-hour Ozone Concentration,UNITS,PERCENT_COMPLETE",
        "0,01/02/2020,60370004,1,0.031,ppm,100",
        "1,01/03/2020,60370004,1,0.040,ppm,50",
        "2,01/02/2020,530330057,1,0.020,ppm,100",
        sites="06037*",
    )
    assert values(table) == {("060370004", "2020-01-02"): 0.031}
    assert "daily maxima" in notes(table)


@pytest.mark.parametrize(
    "midnight", ["01/02/2020,24:00:00", "02/02/2020,00:00:00", "01/02/2020,00:00"]
)
def test_ukair_midnight_belongs_to_the_day_that_it_ends(midnight):
    table = read(
        "Hourly data", "All Data GMT hour ending", "Site Name,,Here,,,,There,",
        "Date,Time,PM10 particulate matter (Hourly measured),Status,Volatile PM10 "
        "(Hourly measured),Status,"
        "PM10 particulate matter (Hourly measured),Status",
        *(f"01/02/2020,{h:02}:00:00,0,V ugm-3,9,V ugm-3,{h},{'PS'[h > 18]} ugm-3 (BAM)"
          for h in range(1, 24)),
        f"{midnight},48,V ugm-3,9,V ugm-3,No data,", "", "End",
        pollutant="pm10",
    )  # fmt: skip
    assert values(table) == {("Here", "2020-02-01"): 2, ("There", "2020-02-01"): 9.5}
    assert set(table["unit"]) == {"ug/m3"}


def test_ukair_site_file_needs_eighteen_hours_and_keeps_negatives():
    table = read(
        "Data supplied by UK-AIR", "Status: R =Ratified P=Provisional,P*=As supplied", ",,Here,,",
        'Date,time,"PM<sub>2.5</sub> particulate matter (Hourly measured)",status,unit', " ",
        *(f"01-03-2020,{h:02}:00,{-1 if h <= 18 else ''},R,ugm-3 (FIDAS)" for h in HOURS),
        *(f"02-03-2020,{h:02}:00,{5 if h <= 17 else ''},R,ugm-3 (FIDAS)" for h in HOURS),
    )  # fmt: skip
    assert values(table) == {("Here", "2020-03-01"): -1}
    assert "1 site-day with under 18 valid hours" in notes(table)


def test_laqn_quarter_hours_and_methods():
    stamps = pd.date_range("2020-02-01", periods=96, freq="15min")
    table = read(
        LAQN,
        *(f"A,PM10,{t:%d/%m/%Y %H:%M},{t.hour},ug m-3 reference equiv by VCM,R" for t in stamps),
        *(f"B,PM10,{t:%d/%m/%Y %H:%M},{1 if t.minute < 30 else ''},ug/m3,R" for t in stamps),
        "C,PM10,01/02/2020 00:00,0.02,mg/m3,R", "C,PM10,02/02/2020 00:00,30,ug/m3,R",
    )  # fmt: skip
    assert values(table) == {
        ("A", "2020-02-01"): 11.5,
        ("C", "2020-02-01"): 20,
        ("C", "2020-02-02"): 30,
    }
    assert "more than one method" in notes(table)
    assert "all is now in ug/m3" in notes(table)


def test_mass_and_volume_units_are_refused():
    with pytest.raises(tx.DataError, match="no2 is given in ppb, ug/m3"):
        read(LAQN, "A,NO2,13/02/2020 00:00,20,ppb,R", "B,NO2,13/02/2020 00:00,30,ug m-3,R")


@pytest.mark.parametrize(
    "header",
    ["location_name,datetimeLocal,unit", "location,local,unit", "location_id,datetime,units"],
)
def test_openaq_days_are_local_even_when_the_clocks_change(header):
    stamps = pd.date_range("2020-11-01 05:00", periods=25, freq="h", tz="UTC").tz_convert(
        "America/Toronto"
    )
    rows = [f"Here,{t.isoformat()},µg/m³,pm25,{n}" for n, t in enumerate(stamps)]
    table = read(
        f"{header},parameter,value",
        *rows[::-1],
        *rows[:3],
        f"Here,{stamps[0].isoformat()},ppm,o3,1",
        pollutant="PM2.5",
    )
    assert values(table) == {("Here", "2020-11-01"): 12}


def eea_rows():
    starts = pd.date_range("2020-01-01", periods=24, freq="h")
    flags = [1] * 17 + [2, 3, -1, -99, -1, -1, -1]
    readings = [10.0] * 19 + [-999, -999, 0, 0, 0]
    return pd.DataFrame(
        {
            "Start": starts,
            "End": starts + pd.Timedelta(hours=1),
            "Value": readings,
            "Validity": flags,
        }
    )


def test_eea_csv_leaves_out_invalid_rows():
    table = read(
        "AirQualityStationEoICode,SamplingPoint,AirPollutant,Concentration,UnitOfMeasurement,DatetimeBegin,DatetimeEnd,Validity",
        *(
            f"XX1,P1,PM10,{r.Value},µg/m3,{r.Start} +01:00,{r.End} +01:00,{r.Validity}"
            for r in eea_rows().itertuples()
        ),
        "XX2,P2,PM10,7.5,µg/m3,2019-12-31 23:00:00 +01:00,2020-01-01 23:00:00 +01:00,1",
    )
    assert values(table) == {("XX1", "2020-01-01"): 10, ("XX2", "2020-01-01"): 7.5}
    assert "5 rows: flagged as invalid" in notes(table)


def test_eea_parquet_in_another_time_zone(tmp_path):
    rows = eea_rows().assign(Samplingpoint="XX/P1", Pollutant=6001, Unit="ug.m-3")
    rows.loc[0, "Value"] = 29
    rows.to_parquet(tmp_path / "p.parquet")
    assert values(tx.read_monitors(tmp_path / "p.parquet", pollutant="pm2.5")) == {
        ("XX/P1", "2020-01-01"): 11
    }
    assert list(tx.read_monitors(tmp_path / "p.parquet", timezone="Europe/Lisbon")["value"]) == [10]


def test_a_long_table_of_ones_own():
    lines = ["Tag;Stunde;Ort;Wert;OK", *(f"13.01.2020;{h};Nord;{h},5;{int(h > 4)}" for h in HOURS)]
    with pytest.raises(tx.DataError, match="none of the known layouts.*It has: Tag, Stunde"):
        read(*lines)
    columns = {"date": "tag", "time": "Stunde", "site": "Ort", "value": "Wert", "flag": "OK"}
    table = read(*lines, columns=columns, valid=1, pollutant="pm10", unit="µg/m³")
    assert values(table) == {("Nord", "2020-01-13"): 15}
    assert table.iloc[0][["pollutant", "unit"]].tolist() == ["pm10", "ug/m3"]


def test_a_table_that_only_resembles_openaq_keeps_its_days():
    rows = [
        f"Here,2020-01-0{day} 00:00:00,{name},{day},ppb" for day in (1, 2) for name in ("no2", "o3")
    ]
    table = read("location,datetime,parameter,value,unit", *rows, pollutant="o3")
    assert values(table) == {("Here", "2020-01-01"): 1, ("Here", "2020-01-02"): 2}


def test_rows_that_an_unread_column_tells_apart_are_not_averaged():
    rows = [f"2020-01-0{day},{name},{len(name)}" for day in range(1, 9) for name in ("pm10", "o3")]
    with pytest.raises(tx.DataError, match="8 rows share .* Unused columns: what"):
        read("date,what,value", *rows, pollutant="pm10")


def test_a_site_without_24_hour_rows_is_not_lost():
    table = read(AQS, aqs(1, 10), aqs(1, 20, duration="1 HOUR").replace("6,37,4", "6.0,37.0,5.0"))
    assert dict(zip(table["site"], table["value"], strict=True)) == {
        "060370004": 10,
        "060370005": 20,
    }


def test_ukair_resaved_with_numbered_headers_keeps_each_pollutant():
    rows = (f"13/01/2020,{h}00,1,V ugm-3,2,V ugm-3" for h in HOURS)
    assert list(
        read("Date,Time,Ozone,Status,Nitric oxide,Status.1", *rows, pollutant="no")["value"]
    ) == [2]


def test_files_that_lend_their_names_stay_different_sites(tmp_path):
    paths = [
        tmp_path / name for name in ("St.Anne.csv", "St.Paul.csv", "north/a.csv", "south/a.csv")
    ]
    for path in paths:
        path.parent.mkdir(exist_ok=True)
        path.write_text("date,value\n2020-01-01,5\n")
    assert tx.read_monitors(paths)["site"].nunique() == 4


def test_a_wide_table_and_a_data_frame():
    table = read("date,101,102", "2020-01-01,1,No data", "2020-01-02,-999,4", wide=["101", "102"])
    assert values(table) == {("101", "2020-01-01"): 1, ("102", "2020-01-02"): 4}
    assert values(tx.read_monitors(table)) == values(table)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("A,PM10,15/02/2020 00:00,<5,ug/m3,R", "line 4 has '<5'"),
        ("A,PM10,15/02/2020 00:00,1,5,ug/m3,R", "Line 4 .* 7 fields"),
        ("A,PM10,15/02/2020 00:00,1", "Line 4 .* 4 fields"),
        ("A,PM10,15/02/9020 00:00,1,ug/m3,R", "9020-02-15 mistyped"),
        ("A,PM10,,1,ug/m3,R", "line 4 has no date"),
        (",PM10,15/02/2020 00:00,1,ug/m3,R", "line 4 has no site"),
    ],
)
def test_a_bad_row_is_refused_by_its_line(row, message):
    with pytest.raises(tx.DataError, match=message):
        read(LAQN, "A,PM10,13/02/2020 00:00,1,ug/m3,R", "A,PM10,14/02/2020 00:00,1,ug/m3,R", row)


@pytest.mark.parametrize(
    ("name", "pollutant", "expected"),
    [
        ("aqs_daily_88101_1999_king_county", None, (8, 1259, 10.0537)),
        ("aqs_daily_88101_2012_king_county", None, (3, 1064, 7.4013)),
        ("airdata_v1_pm25_cook_2009", None, (14, 3500, 12.1361)),
        ("airdata_v2_pm25_nyc_2022", None, (14, 4086, 7.0098)),
        ("airdata_v3_pm25_houston_2023", None, (10, 3073, 10.8334)),
        ("ukair_selector_no2_dundee_2024", None, (1, 366, 6.7510)),
        ("ukair_selector_notitle_2020", "pm10", (1, 153, 11.4871)),
        ("eea_legacy_pm10_BETR740_2013", None, (1, 81, 24.3040)),
        ("laqn_daily_pm10_london_2002_2006", None, (8,)),
        ("openaq_legacy_cardiff_2017", "no2", (1,)),
        ("openaq_explorer_toronto_east_2025", "no2", (1,)),
    ],
)
def test_real_downloads(name, pollutant, expected):
    table = tx.read_monitors(shared(f"monitors/{name}.csv"), pollutant=pollutant)
    found = (table["site"].nunique(), len(table), np.round(table["value"].mean(), 4))
    assert found[: len(expected)] == expected


@pytest.mark.parametrize("pollutant", ["pm10", "pm2.5", "o3"])
def test_defras_running_means_in_openaq_are_noticed(pollutant):
    with pytest.warns(tx.TsExposureWarning, match="look like running means"):
        tx.read_monitors(shared("monitors/openaq_legacy_cardiff_2017.csv"), pollutant=pollutant)
