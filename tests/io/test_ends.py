"""Notes and totals, below a table and within it."""

import io
import re

import openpyxl
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import tsexposure as tx
from tests.io import downloads

TABLES = {
    "areas": [["area", "deaths", "people"], *([f"Vale {n}", 10 + n, 900 * n] for n in range(1, 5))],
    "marked": [["Notes", "Place", "Deaths"], *(["", f"P{n}", 3 * n] for n in range(1, 8))],
    "days": [["date", "cases"], *([f"2020-01-{day}", day % 4] for day in range(11, 17))],
    "long": [["site", "date", "o3"], *([f"S{n // 9}", f"2020-03-1{n % 9}", n] for n in range(230))],
}
PROSE = """Source: Total Notes revised 2021 12 3.5 01/02/2021 see, data; it's (a) 1. * "A" """
WORDS = st.sampled_from(PROSE.split())
SENTENCES = st.lists(WORDS, max_size=7).map(lambda words: " ".join(["Figures", *words, "only."]))


def text(rows, sep=","):
    return "".join(sep.join(map(str, row)) + "\n" for row in rows)


def read(content, **options):
    return tx.read_table(io.StringIO(content), **options)


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return io.BytesIO(file.getvalue())


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.sampled_from(list(TABLES)),
    st.sampled_from(",;\t"),
    st.lists(SENTENCES | st.sampled_from(["", "---", "Footnotes"]), min_size=1, max_size=6),
    st.sampled_from([1, 1, 60]),
    st.sampled_from(["plain", "quoted", "sheet"]),
)
@example("areas", "\t", ["Figures Source: Source: only."], 1, "plain")
def test_notes_under_a_table_leave_its_rows_unchanged(table, sep, notes, times, form):
    rows, notes = TABLES[table], notes * times
    if form == "sheet":
        found = tx.read_table(workbook(a=[*rows, [], *([note] for note in notes)]))
    else:
        lines = ['"' + n.replace('"', '""') + '"' if form == "quoted" else n for n in notes]
        found = read(text(rows, sep) + "\n".join(lines) + "\n")
    pd.testing.assert_frame_equal(found, read(text(rows)))


def test_a_total_above_long_notes_is_not_an_area():
    notes = [['"---"'], *([f'"Option {n}: on"'] for n in range(150))]
    found = read(text([*TABLES["marked"], ["Total", "", 84], *notes], "\t"))
    assert (len(found), found["Deaths"].sum()) == (7, 84)


def test_summaries_under_hours_and_footnotes_under_the_parts_of_dates():
    hours = [["Time", "PM10"], *([f"2022-05-01 {hour:02}:00", hour] for hour in range(24))]
    summed = text([*hours, ["Count", 24], ["Max Hour", 23], ["Spread", 7]])
    assert len(read(summed)) == 24
    assert downloads.read(summed)["value"].tolist() == [11.5]
    days = [["Year", "Month", "Day", "n"], *([2020, "May", day, 5] for day in range(1, 9))]
    assert len(tx.read_table(workbook(a=[*days, ["Footnotes"], ["1 Made up."]]))) == 8


@pytest.mark.parametrize("label", ["Total", "TOTAL", "Subtotal"])
@pytest.mark.parametrize("key", ["2020", "2020-01-15"])
def test_totals_are_left_out_wherever_they_stand(label, key):
    rows = [["Notes", "When", "Place", "Deaths"]]
    for _ in range(3):
        rows += [["", key, "A", 20], ["", key, "B", 30], [label, key, "", 50]]
    assert read(text(rows))["Deaths"].sum() == read(text(rows), footer=1)["Deaths"].sum() == 150
    assert len(read(text(rows), footer=0)) == 9
    assert len(read(text([TABLES["areas"][0], [label, 50, 9000], *TABLES["areas"][1:]]))) == 4


def test_a_group_called_total_is_kept_whole():
    rows = [[sex, area, n] for area in "AB" for sex, n in (("F", 1), ("M", 2), ("Total", 3))]
    found = read(text([["sex", "area", "n"], *rows]))
    assert len(found) == 6
    assert len(read(text([["sex", "area", "n"], *rows[2::3]]))) == 2
    assert "Kept 2 rows labelled 'Total'" in downloads.notes(found)


@pytest.mark.parametrize("last", ["Vale 5,,", "Vale 5,Suppressed,Suppressed", "All Saints,3,700"])
def test_a_last_area_is_no_note(last):
    assert len(read(text(TABLES["areas"]) + f"{last}\nSource: simulated\n")) == 5


@pytest.mark.parametrize("mark", ["hidden", "Suppressed", "<5"])
def test_a_mark_makes_the_first_row_no_header_and_the_last_no_note(mark):
    rows = [["area", "n"], ["A", mark], ["B", 12], ["C", 15], ["D", 9], ["Isle of Two Mills", mark]]
    assert read(text(rows)).to_numpy().tolist() == rows[1:]


@pytest.mark.parametrize(
    ("table", "notes"),
    [
        ("days", "Spread,7\nSource: simulated\n"),
        ("days", "Printed\n2021-02-01,\n\nEnd of file\nby the clerk\n"),
        ("areas", "Revised,2021\nby the clerk\n"),
    ],
)
def test_a_refusal_among_the_notes_gives_a_footer_that_works(table, notes):
    with pytest.raises(tx.DataError, match="footer=") as refusal:
        read(text(TABLES[table]) + notes)
    footer = int(re.search(r"footer=(\d+)", str(refusal.value))[1])
    assert read(text(TABLES[table]) + notes, footer=footer).equals(read(text(TABLES[table])))


def test_a_download_takes_a_footer_too():
    lines = ["date,o3", "2020-01-13,4", "2020-01-14,5", "Spread,7"]
    with pytest.raises(tx.DataError, match="footer=1"):
        downloads.read(*lines)
    assert len(downloads.read(*lines, footer=1)) == 2


def test_a_fault_within_the_table_is_not_blamed_on_notes():
    with pytest.raises(tx.DataError, match="line 3") as refusal:
        read(text(TABLES["days"]).replace("2020-01-12", "soon"))
    assert "footer" not in str(refusal.value)


def test_all_sheets_are_stacked_each_without_its_titles_and_totals():
    def month(number):
        days = [[f"{day:02}/{number:02}/2021", day] for day in range(1, 8 * number)]
        return [["Simulated"], *[[]] * number, ["date", "cases"], *days, ["Total", 0]]

    sheets = {"Jan": month(1), "Feb": month(2), "Empty": []}
    assert 'sheet="all"' in downloads.notes(tx.read_table(workbook(**sheets)))
    found = tx.read_table(workbook(**sheets), sheet="all")
    assert found.groupby("name")["date"].max().dt.day.to_dict() == {"Feb": 15, "Jan": 7}
    assert len(tx.read_monitors(workbook(**sheets), sheet="all", wide="cases")) == 22
    sheets["Feb"][6][0] = "soon"
    with pytest.raises(tx.DataError, match="line 7 of sheet 'Feb' has 'soon'"):
        tx.read_table(workbook(**sheets), sheet="all")
    with pytest.raises(tx.DataError, match="'B' differs from 'A' in 'cases', 'n'"):
        tx.read_table(workbook(A=month(1), B=[["date", "n"], ["2021-01-09", 1]]), sheet="all")
