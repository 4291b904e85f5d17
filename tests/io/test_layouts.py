"""Tables of one's own in their many shapes, and what makes a site."""

import numpy as np
import pandas as pd
import pytest

import tsexposure as tx
from tests.io.downloads import every, notes, read, values

STAMPS = every("h", "2022-03-12", 48)
READINGS = np.arange(48) * 7 % 23 + 100 * (np.arange(48) > 23)
MEANS = pytest.approx(list(READINGS.reshape(2, 24).mean(axis=1)))


def rows(style):
    return [f"{t.strftime(style)};{value}" for t, value in zip(STAMPS, READINGS, strict=True)]


@pytest.mark.parametrize(
    ("header", "style", "columns"),
    [
        ("y;m;d;h", "%Y;%m;%d;%H", {"date": "y,m,d", "time": "h"}),
        ("y;m;d;h", "%y;%b;%d;%H", {"date": ["y", "m", "d"], "time": "h"}),
        ("Year;Month;Day;Hour", "%Y;%m;%d;%H", {}),
        ("Fecha;hour", "%d %b %Y;%H.%M", {}),
        ("date;time", "%Y-%m-%d;%H.%M.%S", {}),
        ("date", "%Y%m%d%H", {}),
        ("date", "%Y%m%d%H%M", {}),
        ("date", "%Y%m%dT%H%M%S", {}),
        ("date", "%Y-%m-%d %H", {}),
        ("date", "%Y-%m-%d %H.%M.%S", {}),
    ],
)
def test_dates_and_times_in_every_form(header, style, columns):
    table = read(f"{header};value", *rows(style), ";" * (header.count(";") + 1), columns=columns)
    assert list(table["value"]) == MEANS
    assert list(table["date"]) == list(STAMPS[::24])


def test_an_hour_24_in_a_number_ends_its_day():
    stamps = [int(f"{t:%Y%m%d}{t.hour + 1:02}") for t in STAMPS]
    table = tx.read_monitors(pd.DataFrame({"date": stamps, "PM10": READINGS}))
    assert list(table["value"]) == MEANS
    assert set(table["pollutant"]) == {"pm10"}


@pytest.mark.parametrize(
    "names",
    [
        [f"H{hour:02}" for hour in range(1, 25)],
        [str(hour) for hour in range(24)],
        [f"{hour}時" for hour in range(1, 25)],
        [f"{hour % 24:02}:00" for hour in range(1, 25)],
        [f"{hour:02}00" for hour in range(24)],
        [f"{hour:02}:00-{hour + 1:02}:00" for hour in range(24)],
    ],
    ids=lambda names: names[0],
)
def test_a_column_for_each_hour(names):
    days = zip(STAMPS[::24], READINGS.reshape(2, 24).astype(str), strict=True)
    lines = [f"date,site,{','.join(names)}", *(f"{d:%F},A,{','.join(own)}" for d, own in days)]
    assert list(read(*lines)["value"]) == MEANS
    highest = read(*lines, statistic="max-1h")
    assert list(highest["value"]) == list(READINGS.reshape(2, 24).max(axis=1))


@pytest.mark.parametrize("pair", ["H{0:02},V{0:02}", "{0},flag", "Q{0},h{0}"])
def test_a_flag_beside_each_hour(pair):
    cells = [(str(hour), "ok" if hour > 4 else "bad") for hour in range(1, 25)]
    written = ",".join(",".join(each[:: -1 if pair[0] == "Q" else 1]) for each in cells)
    lines = ["ano,mes,dia," + ",".join(map(pair.format, range(1, 25))), f"2022,3,1,{written}"]
    assert list(read(*lines, valid="ok")["value"]) == [14.5]
    with pytest.raises(tx.OptionError, match="--valid.*'bad', 'ok'"):
        read(*lines)


def test_a_column_for_each_pollutant():
    lines = ["No,date,station,PM2.5,O3,TEMP", "1,2022-03-01,A,5,60,3", "2,2022-03-02,A,7,NA,4"]
    table = read(*lines, pollutant="all")
    assert list(zip(table["pollutant"], table["value"], strict=True)) == [
        ("o3", 60), ("pm2.5", 5), ("pm2.5", 7),
    ]  # fmt: skip
    assert list(read(*lines, pollutant="ozone")["value"]) == [60]
    named = read(*lines, columns={"value": ["O3", "TEMP"]}, pollutant="temp")
    assert list(named["value"]) == [3, 4]
    with pytest.raises(tx.DataError, match="several pollutants: o3, pm2.5"):
        read(*lines)


def test_rows_that_a_flag_excludes_clash_with_none():
    lines = [f"{row};hour" for row in rows("%F %R")]
    lines += [
        f"{t:%F %R};{value};{kind}" for t in STAMPS[::24] for value, kind in ((1, "a"), (2, "b"))
    ]
    table = read("date;value;kind", *lines, columns={"flag": "kind"}, valid="hour")
    assert list(table["value"]) == MEANS
    with pytest.raises(tx.DataError, match="name it as the flag.*Unused columns: kind"):
        read("date;value;kind", *lines)


def test_one_unit_however_it_is_spelt():
    units = ["µg-m3", "µg/m3", "ug.m-3", "ug_m3"]
    table = read("date,site,value,unit", *(f"2022-03-01,s{i},1,{u}" for i, u in enumerate(units)))
    assert set(table["unit"]) == {"ug/m3"}


def test_tables_stacked_under_their_own_titles_are_refused_as_such():
    block = ["date,PM10", "2022-03-01,5", "2022-03-02,6"]
    with pytest.raises(tx.DataError, match="tables stacked .* line 5 repeats the header"):
        read(*block, "Second station,", *block)


@pytest.mark.parametrize(
    ("points", "site"),
    [
        (("BE/SPO-BETR001_00005_100", "BE/SPO-BETR001_00005_101"), "BETR001"),
        (("DE/SPO.DE_DEBE010_PM1_dataGroup1", "DE/SPO.DE_DEBE010_PM1_dataGroup2"), "DEBE010"),
        (("DK/SPO-DK0001A_00005_100", "DK/SPO-DK0001A_00005_104"), "DK0001A"),
        (("ES/SP_28079001_10_47", "ES/SP_28079001_10_49"), "28079001"),
        (("AT/SPO.09.A1.100.5.1", "AT/SPO.09.A1.101.5.1"), "09.A1"),
    ],
)
def test_the_sampling_points_of_an_eea_station_are_one_site(points, site):
    table = pd.DataFrame({"Samplingpoint": [*points, "XX/unknown"], "Value": [10, 20, 50]}).assign(
        Pollutant=5, Unit="ug.m-3", Validity=1, Start=STAMPS[0], End=STAMPS[24]
    )
    found = tx.read_monitors(table)
    assert values(found) == {(site, "2022-03-12"): 15, ("XX/unknown", "2022-03-12"): 50}
    assert "No station's code was found in XX/unknown" in notes(found)
    assert list(tx.read_monitors(table, sites=points[1])["value"]) == [20]


def openaq(header, *places):
    hours = [f"{t:%FT%T}+00:00" for t in STAMPS[1:25]]
    lines = [f"{place},{t},pm10,ug/m3,{10 * i}" for i, place in enumerate(places) for t in hours]
    return [f"{header},datetimeLocal,parameter,unit,value", *lines]


def test_an_openaq_site_is_a_place_and_not_a_name():
    lines = openaq("location_id,location_name", "7,Park", "8,Park", "9,Road")
    table = read(*lines)
    assert list(table["site"]) == ["Park (id 7)", "Park (id 8)", "Road"]
    assert list(table["value"]) == [0, 10, 20]
    for name, expected in (("Park", [0, 10]), ("8", [10]), ("Park (id 8)", [10])):
        assert list(read(*lines, sites=name)["value"]) == expected
    renamed = read(*openaq("location_id,location_name", "7,Old name", "7,New name"))
    assert list(renamed["site"]) == ["New name"]
    older = openaq("location,latitude,longitude", "Park,40.1,3", "Park,40.1001,3", "Park,45,3")
    assert list(read(*older)["site"]) == ["Park (40.10, 3.00)", "Park (45.00, 3.00)"]


def test_a_slight_change_of_coordinates_is_no_new_site():
    lines = openaq("location,latitude,longitude", "Park,40.4149,3", "Park,40.4151,3")
    assert list(read(*lines)["site"]) == ["Park"]


def test_each_pollutants_column_has_its_own_flag_and_unit():
    lines = ["date,code,PM10 (ug/m3),PM10_flag,NO2 [ppb],NO2_flag"]
    lines += ["2022-03-01,A,500,I,30,V", "2022-03-02,A,20,V,90,I"]
    table = read(*lines, pollutant="all", valid="V")
    assert table[["pollutant", "value", "unit"]].to_numpy().tolist() == [
        ["no2", 30, "ppb"], ["pm10", 20, "ug/m3"],
    ]  # fmt: skip
    assert "did not use 'code'" in notes(table)
    assert list(
        read(*lines, pollutant="no2", columns={"flag": "PM10_flag"}, valid="V")["value"]
    ) == [30]
    with pytest.raises(tx.OptionError, match="Each pollutant has a flag"):
        read(*lines, pollutant="pm10")


def test_two_sets_of_hours_are_refused():
    names = [f"{kind}_{hour}" for kind in ("pm", "ozone") for hour in range(24)]
    with pytest.raises(tx.DataError, match="two sets of columns"):
        read(f"date,{','.join(names)}", "2022-03-01" + ",1" * 48, pollutant="o3")
