"""What SPSS, Stata, SAS, R and Excel say of a column is honoured."""

import warnings

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import tsexposure as tx
from tests.support import REFERENCE


def listed(column):
    return [None if pd.isna(value) else value for value in column]


def notes(frame):
    return " ".join(frame.attrs["notes"])


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
def test_labelled_codes_are_a_factor_and_a_few_labels_leave_a_number(write, tmp_path, year):
    year["ward"], year["why"] = np.resize([3, 1, 2], 365), np.resize([1, 2, 8, 9], 365)
    labels = {
        "ward": {1: "west", 2: "east", 3: "north", 4: "unused"},
        "why": {1: "yes", 2: "no", 8: "other", 9: "other"},
        "asthma": {30: "usual"},
    }
    write(
        year.assign(date=year["date"].dt.date), str(tmp_path / "file"), variable_value_labels=labels
    )
    data = tx.read_table(tmp_path / "file")
    assert list(data["ward"].cat.categories) == ["west", "east", "north"]
    assert list(data["why"][:4]) == ["yes", "no", "other (8)", "other (9)"]
    assert "labels 30 as 'usual'" in notes(data)
    ours = tx.DailyCountModel("asthma ~ ward", data, exposure="pm10").fit()
    by_hand = tx.DailyCountModel("asthma ~ C(ward)", year, exposure="pm10").fit()
    np.testing.assert_allclose(ours.params, by_hand.params)


def test_spss_missing_codes_and_two_labelled_codes(tmp_path):
    frame = pd.DataFrame({"x": [1.5, 97, 2.5, 98], "smoker": [0, 1, 9, 1]})
    pyreadstat.write_sav(
        frame, str(tmp_path / "a.sav"), missing_ranges={"x": [{"lo": 97, "hi": 99}], "smoker": [9]},
        variable_value_labels={"smoker": {0: "no", 1: "yes", 9: "refused"}},
    )  # fmt: skip
    data = tx.read_table(tmp_path / "a.sav")
    assert listed(data["x"]) == [1.5, None, 2.5, None]
    assert listed(data["smoker"]) == [0, 1, None, 1]
    assert "97, 98 was read as missing" in notes(data)


SINCE_1960 = (pd.Timestamp("2022-07-01") - pd.Timestamp("1960")).days
SINCE_1582 = 86400 * int((np.datetime64("2022-07-01") - np.datetime64("1582-10-14")).astype(int))


@pytest.mark.parametrize(
    ("write", "style", "number"),
    [
        *(
            (pyreadstat.write_xport, f, SINCE_1960)
            for f in ("WORDDATE18.", "YYMMDDN8.", "JULIAN7.")
        ),
        *((pyreadstat.write_xport, f, 86400 * SINCE_1960) for f in ("DATEAMPM22.", "E8601DN10.")),
        *((pyreadstat.write_sav, f, SINCE_1582) for f in ("EDATE10", "MOYR8", "YMDHMS19")),
        (pyreadstat.write_dta, "%tdDD/NN/CCYY", SINCE_1960),
        (pyreadstat.write_dta, "%tc", 86_400_000 * SINCE_1960),
        (pyreadstat.write_dta, "%tm", 62 * 12 + 6),
        (pyreadstat.write_dta, "%tq", 62 * 4 + 2),
    ],
)
def test_any_date_format_makes_a_date(write, style, number, tmp_path):
    frame = pd.DataFrame({"when": [float(number), np.nan], "n": [1.0, 2.0]})
    write(frame, str(tmp_path / "file"), variable_format={"when": style})
    assert listed(tx.read_table(tmp_path / "file")["when"]) == [pd.Timestamp("2022-07-01"), None]


def test_statas_weeks_are_those_that_pandas_reads(tmp_path):
    frame = pd.DataFrame({"week": pd.date_range("2019-12-10", periods=9, freq="7D"), "n": 1})
    frame.to_stata(tmp_path / "a.dta", convert_dates={"week": "tw"}, write_index=False)
    assert list(tx.read_table(tmp_path / "a.dta")["week"]) == list(
        pd.read_stata(tmp_path / "a.dta")["week"]
    )


def test_an_old_stata_file_takes_its_encoding_from_the_user(tmp_path):
    written = "Казань".encode("cp1251").decode("latin-1")
    pd.DataFrame({"city": [written], "n": [1]}).to_stata(tmp_path / "a.dta", version=114)
    assert list(tx.read_table(tmp_path / "a.dta", encoding="cp1251")["city"]) == ["Казань"]
    assert "encoding= overrides" in notes(tx.read_table(tmp_path / "a.dta"))
    with pytest.raises(tx.OptionError, match="no encoding 'cp99'"):
        tx.read_table(tmp_path / "a.dta", encoding="cp99")


def test_each_of_rs_columns_is_read_or_left_out_alone():
    data = tx.read_table(REFERENCE / "odd-columns.rds")
    days = list(pd.date_range("2022-05-30", periods=4))
    assert {name: listed(data[name]) for name in data} == {
        "date": days,
        "n": [5, None, 7, 2],
        "x": [1.5, 2, None, 4],
        "local": [days[0], None, *days[2:]],
        "zoned": days,
        "big": [9007199254740993, None, -3, 0],
        "scaled": [0, 0.5, 1, 2.5],
        "pair.a": [1, 2, 3, 4],
        "pair.b": [11, 12, 13, 14],
        "answer": ["low", "mid", "high", None],
        "beds": [0, 12, None, 30],
        "ward": ["b", None, "a", "b"],
        "open": [True, None, False, True],
        "text": ["Köln", None, "NA", "x"],
        "time": ["00:00:00", "01:00:00", "24:00:00", None],
    }
    assert "Left out column 'entered'" in notes(data)
    assert "Left out column 'nested'" in notes(data)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert np.isnan(np.round(data["x"].to_numpy()) + 1).sum() == 1


@pytest.mark.parametrize("name", ["as-text.rds", "workspace.rda"])
def test_an_r_frame_is_found_however_it_was_saved(name):
    if name == "as-text.rds":
        # Before 1.0, which needs Python 3.11, rdata cannot read NA as text and the file is refused.
        pytest.importorskip("rdata", minversion="1.0")
    assert listed(tx.read_table(REFERENCE / name)["n"]) == [5, None, 7, 2]


def test_dates_without_a_time_zone_are_refused():
    with pytest.raises(tx.DataError, match="'admission_date' cannot be read.*as.Date"):
        tx.read_table(REFERENCE / "no-zone.rds")


def test_a_list_of_frames_is_named_chosen_or_stacked():
    path = REFERENCE / "cities.rda"
    with pytest.raises(tx.DataError, match="codes, north, south.*by its name: cities"):
        tx.read_table(path)
    assert listed(tx.read_table(path, sheet="south")["n"]) == [15, None, 17, 12]
    stacked = tx.read_table(path, sheet="cities")
    assert stacked.groupby("name")["n"].sum().to_dict() == {"north": 14, "south": 44}


def workbook(tmp_path, rows, change):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    change(book)
    book.save(tmp_path / "a.xlsx")
    return tx.read_table(tmp_path / "a.xlsx")


def test_a_workbook_that_counts_from_1904(tmp_path):
    serial = (pd.Timestamp("2022-07-01") - pd.Timestamp("1904")).days
    rows = [["date", "value"], [serial, 1], [serial + 1, 2]]
    data = workbook(tmp_path, rows, lambda book: setattr(book, "epoch", CALENDAR_MAC_1904))
    assert data["date"][0] == tx.read_monitors(tmp_path / "a.xlsx")["date"][0]
    assert data["date"][0] == pd.Timestamp("2022-07-01")


def test_a_hidden_sheet_is_read_only_by_its_name(tmp_path):
    def hide(book):
        old = book.create_sheet("old")
        old.sheet_state = "hidden"
        for row in [["n"], [7], [8], [9]]:
            old.append(row)

    assert list(workbook(tmp_path, [["n"], [1]], hide)["n"]) == [1]
    assert list(tx.read_table(tmp_path / "a.xlsx", sheet="old")["n"]) == [7, 8, 9]


def test_merged_cells_fill_down(tmp_path):
    rows = [["Title"], ["city", "n", "x"], ["A", 1, 5], [None, 2, None], ["B", 3, 6], [None, 4, 7]]

    def merge(book):
        for cells in ("A1:C1", "A3:A4", "A5:A6"):
            book.active.merge_cells(cells)

    data = workbook(tmp_path, rows, merge)
    assert list(data["city"]) == list("AABB")
    assert listed(data["x"]) == [5, None, 6, 7]
    assert "merged over several rows" in notes(data)


def test_labelled_months_still_make_a_date(tmp_path):
    frame = pd.DataFrame({"year": 2022, "month": [1, 2, 3], "day": 5})
    labels = {"month": {1: "Enero", 2: "Febrero", 3: "Marzo"}}
    pyreadstat.write_sav(frame, str(tmp_path / "a.sav"), variable_value_labels=labels)
    data = tx.read_table(tmp_path / "a.sav")
    assert list(data["date"].dt.month) == [1, 2, 3]
    assert data["month"].dtype == "category"
