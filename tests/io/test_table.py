import bz2
import csv
import gzip
import io
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tsexposure as tx
from tests.support import REFERENCE
from tsexposure.io.formats import source, text

COLUMNS = ["date", "asthma", "pm10", "temperature"]


@pytest.fixture
def clean(seattle):
    return seattle[COLUMNS][:120]


def read(content, **options):
    return tx.read_table(
        io.BytesIO(content.encode() if isinstance(content, str) else content), **options
    )


def plain(frame, **options):
    return frame.to_csv(**{"index": False} | options)


def dated(style):
    return lambda frame: plain(frame, date_format=style)


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def binary(method, **options):
    def write(frame):
        buffer = io.BytesIO()
        getattr(frame, method)(buffer, **options)
        return buffer.getvalue()

    return write


def serial(frame):
    return frame.assign(date=(frame["date"] - pd.Timestamp("1899-12-30")).dt.days)


def workbook(frame):
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer) as writer:
        pd.DataFrame({"About": ["Simulated"]}).to_excel(writer, sheet_name="Notes", index=False)
        frame.to_excel(writer, sheet_name="Daily", index=False, startrow=3, startcol=1)
        sheet = writer.sheets["Daily"]
        sheet["B1"] = "Asthma admissions"
        sheet.append([None, "Total", int(frame["asthma"].sum())])
    return buffer.getvalue()


FORMS = {
    "commas": plain,
    "semicolons, decimal commas": lambda f: plain(f, sep=";", decimal=","),
    "quoted decimal commas": lambda f: plain(f, decimal=","),
    "tabs": lambda f: plain(f, sep="\t"),
    "bars": lambda f: plain(f, sep="|"),
    "spaces": lambda f: plain(f, sep=" "),
    "spaces, decimal commas": lambda f: plain(f, sep=" ", decimal=","),
    "aligned": lambda f: f.to_string(index=False),
    "R's write.table": lambda f: plain(
        f.set_axis(range(1, 121)), sep=" ", index=True, index_label=False
    ),
    "byte-order mark": lambda f: plain(f).encode("utf-8-sig"),
    "utf-16": lambda f: plain(f, sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda f: plain(f).encode("utf-16-be"),
    "old Mac line ends": lambda f: plain(f, lineterminator="\r"),
    "Windows line ends": lambda f: plain(f, lineterminator="\r\n"),
    "gzip": lambda f: gzip.compress(plain(f).encode()),
    "bzip2": lambda f: bz2.compress(plain(f).encode()),
    "zip": lambda f: zipped(**{"README.txt": "x", "__MACOSX/._a.csv": "x", "a.csv": plain(f)}),
    "titles": lambda f: "Admissions, by day\nExported,2024-01-05\n\n" + plain(f),
    "units": lambda f: plain(f).replace("\n", "\n,n,ug/m3,°C\n", 1),
    "footer": lambda f: plain(f) + "Total,300,,\n\n* Provisional, 2 days\nSource: a simulation\n",
    "unlabelled total": lambda f: plain(f) + f",{f['asthma'].sum()},,\n",
    "joined files": lambda f: plain(f[:50]) + "Subtotal,1,2,3\n\n" + plain(f[50:]),
    "index": lambda f: plain(f, index=True),
    "stray spaces": lambda f: plain(f).replace(",", " ,  "),
    "trailing separators": lambda f: plain(f).replace("\n", ",\n").replace(",\n", "\n", 1),
    "day first": dated("%d/%m/%Y"),
    "month first": dated("%m-%d-%Y"),
    "two-digit years": dated("%d.%m.%y"),
    "Stata's dates": lambda f: dated("%d%b%Y")(f).lower(),
    "SAS's stamps": dated("%d%b%Y:00:00:00"),
    "written out": dated("%A, %B %d, %Y"),
    "six digits": dated("%y%m%d"),
    "six digits, day first": dated("%d%m%y"),
    "day of the month called date": lambda f: plain(
        f.assign(year=1987, month=f["date"].dt.month, date=f["date"].dt.day)
    ),
    "two-row header": lambda f: plain(f).replace(
        "date,asthma,pm10,temperature", "date,Cases,Air,\n,asthma,pm10,temperature"
    ),
    "monthly totals": lambda f: (
        plain(f[:31]) + "January total,1,2,3\n" + plain(f[31:], header=False)
    ),
    "dated footer": lambda f: (
        plain(f.assign(ward="A")[["ward", *COLUMNS]]) + "\nRun on:,1987-09-09,,,\n"
    ),
    "compact": dated("%Y%m%d"),
    "time of day": dated("%Y-%m-%dT23:30:00-08:00"),
    "twelve-hour clock": dated("%m/%d/%Y 11:00 PM"),
    "24:00": dated("%Y-%m-%d 24:00"),
    "three columns": lambda f: plain(
        f.assign(
            Year=f["date"].dt.year, Month=f["date"].dt.strftime("%b"), Day=f["date"].dt.day
        ).drop(columns="date")
    ),
    "serials": lambda f: plain(serial(f)),
    "Excel": binary("to_excel", index=False),
    "Excel, serials": lambda f: binary("to_excel")(serial(f)),
    "Excel, untidy": workbook,
    "Stata 114": binary("to_stata", write_index=False, convert_dates={"date": "td"}),
    "Stata 118": binary("to_stata", write_index=False, version=118),
    "Parquet": binary("to_parquet"),
    "Parquet, indexed": lambda f: binary("to_parquet")(f.set_index("date")),
    "SAS": lambda f: (REFERENCE / "simulated.sas7bdat").read_bytes(),
    "R": lambda f: (REFERENCE / "simulated.rds").read_bytes(),
}


def assert_same(found, clean):
    pd.testing.assert_frame_equal(found[COLUMNS].astype(clean.dtypes), clean, rtol=1e-13)
    betas = [
        tx.DailyCountModel("asthma ~ ns(date, 2) + temperature", data, exposure="pm10", lag=1)
        .fit()
        .params["pm10"]
        for data in (found, clean)
    ]
    assert betas[0] == pytest.approx(betas[1], rel=1e-9)


@pytest.mark.parametrize("form", FORMS)
def test_one_series_in_every_form_gives_the_same_beta(clean, form):
    assert_same(read(FORMS[form](clean)), clean)


@pytest.mark.parametrize("writer", [pyreadstat.write_xport, pyreadstat.write_sav])
def test_sas_transport_and_spss(clean, tmp_path, writer):
    writer(clean.assign(date=clean["date"].dt.date), str(tmp_path / "file"))
    assert_same(tx.read_table(tmp_path / "file"), clean)


def test_choosing_among_several_tables(clean):
    with pytest.raises(tx.DataError, match="several data frames: small, first"):
        tx.read_table(REFERENCE / "simulated.rda")
    assert_same(tx.read_table(REFERENCE / "simulated.rda", sheet="small"), clean)
    archive = zipped(**{"a.csv": plain(clean[:3]), "b.csv": plain(clean)})
    with pytest.raises(tx.DataError, match="member="):
        read(archive)
    assert_same(read(archive, member="b.csv"), clean)
    assert list(read(workbook(clean), sheet="notes")) == ["About"]
    with pytest.raises(tx.DataError, match="Did you mean 'Daily'"):
        read(workbook(clean), sheet="Dayly")


@pytest.mark.parametrize(
    ("form", "module", "extra"), [("Parquet", "pyarrow.parquet", "parquet"), ("R", "rdata", "r")]
)
def test_a_missing_extra_is_named(clean, monkeypatch, form, module, extra):
    content = FORMS[form](clean)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(tx.MissingExtraError, match=f"'{extra}'.*pip install \"{module[:5]}"):
        read(content)


@pytest.mark.parametrize(
    ("form", "words"),
    [
        ("titles", "Skipped 2 lines above the header"),
        ("footer", "at line 122, 124, 125: 'Total 300'"),
        ("day first", "read day first (date_order= overrides)"),
        ("semicolons, decimal commas", "decimal comma (decimal= overrides)"),
        ("serials", "(date_origin= overrides)"),
        ("index", "unnamed column of row numbers"),
        ("Excel, untidy", "'Daily', and not 'Notes'"),
    ],
)
def test_each_guess_is_told_and_reaches_the_results(clean, form, words):
    data = read(FORMS[form](clean))
    assert words in " ".join(tx.DailyCountModel("asthma ~ 1", data, exposure="pm10").fit().notes)


@pytest.mark.parametrize(
    ("encoding", "name"), [("cp1252", "Température µg"), ("cp1251", "Температура воздуха за сутки")]
)
def test_legacy_code_pages(clean, encoding, name):
    content = plain(clean.rename(columns={"temperature": name})).encode(encoding)
    assert name in read(content)
    assert name in read(content, encoding=encoding)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ('a,b\n"1,234",1.5\n987,2\n', {}, [1234, 987]),
        ("a;b\n1.234;1,5\n987;2\n", {}, [1234, 987]),
        ("a;b\n1.234,5;1\n1 000;2\n", {}, [1234.5, 1000]),
        ("a;b\n1'234.5;1\n−3;2\n", {}, [1234.5, -3]),
        ("a,b\n1.234,1\n2.500,2\n", {}, [1.234, 2.5]),
        ("a;b\n1,234;1\n2,500;2\n", {"decimal": ","}, [1.234, 2.5]),
        ("a,b\n1,1\nNo data,2\n-999,3\n.,4\n77,5\n", {"na_values": 77}, [1, *[np.nan] * 4]),
        ("a,b\n1,1\n-999,3\n", {"sentinels": False}, [1, -999]),
        ("a,b\n033,1\n120,2\n", {}, ["033", "120"]),
        ("a,b\n1,2\n3,4\n5,6\n", {"footer": 1}, [1, 3]),
        ("x,y\na,b\n1,2\n", {"header": 2}, [1]),
        ("b,a,remark\n1,2\n3,4,late\n5,6\n", {}, [2, 4, 6]),
        ("date    a\n2001-01-01   No data\n2001-01-02   4\n2001-01-03   5\n", {}, [np.nan, 4, 5]),
        ("a\n01 Jan 2001\n02 Jan 2001\n", {}, pd.to_datetime(["2001-01-01", "2001-01-02"])),
        ("a,b\n01/02/2001,1\n", {"date_order": "dmy"}, pd.to_datetime(["2001-02-01"])),
        (
            "a,b\n01022001,1\n",
            {"date": "a", "date_format": "%d%m%Y"},
            pd.to_datetime(["2001-02-01"]),
        ),
        (
            "a,b\n15341,1\n",
            {"date": "a", "date_origin": "1960-01-01"},
            pd.to_datetime(["2002-01-01"]),
        ),
    ],
)
def test_values(content, options, expected):
    pd.testing.assert_series_equal(
        read(content, **options)["a"], pd.Series(expected, name="a"), check_dtype=False
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "date,a\n01/02/2001,1\n02/02/2001,2\n",
            "ambiguous: line 2 has '01/02/2001'.*--date-order",
        ),
        (
            "date,a\n13/01/2001,1\n14/01/2001,1\n01/15/2001,2\n",
            "line 4 has '01/15/2001', which is not a date",
        ),
        ("date,a\n2001-01-01,1\n2001-01-02,2\n2001-13-03,3\n", "line 4 has '2001-13-03'"),
        ("date,a\n2001-13-01,1\n2001-01-02,2\n2001-01-03,3\n", "line 2 has '2001-13-01'"),
        ("date,a\n2001-01-01,1\n2001-01-02,2\n2OO1-01-03,3\n", "line 4 has '2OO1-01-03'"),
        ("date,a\n2001-01-01,1\n2001-01-02,2\n0201-01-03,3\n", "Is 0201-01-03 mistyped"),
        ("a;b\n1,234;1\n2,500;2\n", "line 2 has '1,234', which is ambiguous.*--decimal"),
        ("a\tb\n1.234\t1\n987\t2\n", "ambiguous"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "Line 3 .* 3 fields, but the header has 2"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8", "Line 4 .* 2 fields"),
        ('a,b\n1,"x\n2,y\n3,z\n', "line 2 .* quotation mark"),
        ("2001-01-01,1\n2001-01-02,2\n", "no row of column names"),
        ("date,a\n2001-01-01,1\n2001-02-01,1\n13/01/2001,1\n", "swapped day and month"),
        ("a,b\n940,1.5\n1.060,2\n", "'1.060', which is ambiguous"),
        ("id,date\nP1,pending\nP2,2001-01-02\nP3,2001-01-03\n", "line 2 has 'pending'"),
        ("a,b\n", "no rows of data"),
        ("\n\n", "is empty"),
        ("<html><body>Not found", "web page"),
        pytest.param(b"\x89PNG\r\n\x1a\n\x00\x00\x00\x0dIHDR", "not a table", id="a picture"),
        pytest.param(gzip.compress(b"a,b\n1,2\n" * 99)[:-9], "damaged", id="a truncated gzip"),
        pytest.param(b"PAR1 and no more", "as a Parquet file", id="a truncated Parquet file"),
    ],
)
def test_what_cannot_be_read_safely_is_refused(content, message):
    with pytest.raises(tx.DataError, match=message):
        read(content)


@pytest.mark.parametrize("style", ["DATE9.", "DATE7.", "MMDDYY10.", "DDMMYY10.", "E8601DA10."])
def test_sas_dates_are_dates_in_the_common_formats(style, tmp_path):
    days = pd.DataFrame({"day": [21915.0, 21916.0], "n": [1.0, 2.0]})
    pyreadstat.write_xport(days, str(tmp_path / "a.xpt"), variable_format={"day": style})
    assert tx.read_table(tmp_path / "a.xpt")["day"][0] == pd.Timestamp("2020-01-01")


def test_a_stray_value_spoils_only_a_model_that_uses_its_column(clean):
    data = read(plain(clean.astype({"asthma": object}).replace({"asthma": {7: "few"}})))
    assert "holds numbers but for" in data.attrs["notes"][0]
    with pytest.raises(
        tx.DataError, match="Column 'asthma' must hold numbers, but row .* has 'few'"
    ):
        tx.DailyCountModel("asthma ~ 1", data, exposure="pm10")


def test_events_without_a_date_are_refused_not_skipped():
    events = read(
        "id,Date of birth,Admitted,code\n"
        + "P1,1900-01-01,2001-01-02,J45\nP2,1990-01-01,2001-01-03,J45\n"
        + "Q,,,J45\n"
    )
    with pytest.raises(tx.DataError, match="row 3 is blank"):
        tx.count_events(events, date="Admitted")


def test_repeated_names_take_their_groups():
    assert list(read(",Asthma,,COPD,\ndate,M,F,M,F\n2001-01-01,1,2,3,4\n"))[1:] == [
        "Asthma M",
        "Asthma F",
        "COPD M",
        "COPD F",
    ]


def test_a_partly_labelled_stata_variable_stays_a_number(clean):
    labels = {"asthma": {0: "none"}, "season": {0: "cold", 1: "warm"}}
    data = read(
        binary("to_stata", write_index=False, value_labels=labels)(
            clean.assign(season=clean.index // 60)
        )
    )
    assert_same(data, clean)
    assert list(data["season"].cat.categories) == ["cold", "warm"]
    assert "Stata labels 0 as 'none'" in data.attrs["notes"][0]


def test_differing_columns_of_one_name_are_never_taken_for_each_other():
    assert list(read("a,b,a,b\n1,2,3,2\n")) == ["a (1)", "b", "a (3)"]


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    (tmp_path / "admissions.csv").touch()
    with pytest.raises(tx.DataError, match="No such file.*Did you mean 'admissions.csv'"):
        tx.read_table(tmp_path / "admisions.csv")


@pytest.mark.parametrize(
    "pack",
    [bytes, gzip.compress, lambda data: zipped(a=data), lambda data: zipped(a=gzip.compress(data))],
)
def test_a_file_that_expands_past_the_limit_is_refused(monkeypatch, pack):
    monkeypatch.setattr(source, "MAX_BYTES", 2**20)
    with pytest.raises(tx.DataError, match="more than 1 MiB"):
        read(pack(b"1,2\n" * 300_000))


def test_a_stray_cell_in_a_far_corner_is_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(tx.DataError, match="column XFD and row 1,048,576"):
        tx.read_table(tmp_path / "far.xlsx")


WORDS = st.sampled_from(
    ["north", "São Paulo", "a;b", "x, y", 'say "hi"', "St. Mary's", "two\nlines", "=1+1"]
)


@st.composite
def tables(draw):
    rows = draw(st.integers(15, 30))

    def column(values):
        return draw(st.lists(values, min_size=rows, max_size=rows))

    frame = pd.DataFrame(
        {
            "date": pd.date_range(
                draw(st.dates(pd.Timestamp("1960").date(), pd.Timestamp("2040").date())),
                periods=rows,
            ),
            "count": column(st.integers(0, 98)),
            "level": [
                0.25,
                *column(st.integers(-800, 900_000).map(lambda n: n / 100) | st.just(np.nan))[1:],
            ],
            "ward": column(WORDS),
        }
    )
    return frame[draw(st.permutations(list(frame)))]


@settings(max_examples=300)
@given(
    frame=tables(),
    sep=st.sampled_from(",;\t| "),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    style=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d%b%Y", "%Y%m%d", "%d %B %Y"]),
    marker=st.sampled_from(["NA", ".", "No data", "#N/A"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from(["", "Admissions by day\n\n"]),
    fast=st.booleans(),
)
@pytest.mark.slow
def test_random_tables_in_random_dialects_read_back(
    frame, sep, decimal, encoding, ending, style, marker, quoting, title, fast
):
    written = title + plain(
        frame, sep=sep, decimal=decimal, date_format=style, na_rep=marker, quoting=quoting
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "FAST_FROM", 0 if fast else 10**9)
        found = read(written.replace("\n", ending).encode(encoding), sentinels=False)
    pd.testing.assert_frame_equal(found.astype(frame.dtypes), frame)


@pytest.mark.parametrize(
    "fault", ["1,2.5,3,4", "1,2.5", "", "1,n/a,x", '1,2.5, "x"', "1,inf,x", ",,x"]
)
def test_the_fast_parser_agrees_with_the_slow_one_on_faults(monkeypatch, fault):
    content = "a,b,c\n" + "1,2.5,x\n" * 300 + fault + "\n" + "2,,y\n" * 5

    def outcome(threshold):
        monkeypatch.setattr(text, "FAST_FROM", threshold)
        try:
            frame = read(content)
        except tx.DataError as problem:
            return str(problem)
        return frame.to_csv(), frame.attrs

    assert outcome(0) == outcome(10**9)


def test_a_name_is_one_name_whether_or_not_its_accents_are_composed():
    composed, apart = "Bogot\u00e1", "Bogota\u0301"
    table = read(f"city,n\n{apart},1\n{composed},2\nLima,3\n")
    assert list(table["city"]) == [apart, apart, "Lima"]
