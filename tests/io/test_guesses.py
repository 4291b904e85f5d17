"""Encodings, and dates that a spreadsheet has spoilt."""

import io

import numpy as np
import pandas as pd
import pytest

import tsexposure as tx

HEADERS = [
    ("gbk", "日期,死亡人数,最高气温"),
    ("gbk", "时间,急诊,湿度"),
    ("gbk", "日期,哮喘,O3"),
    ("big5", "日期,就診人次,相對濕度"),
    ("cp932", "日付,死亡数,気温"),
    ("cp932", "年月日,ぜんそく,オゾン"),
    ("euc_jp", "測定日,患者数,平均気温"),
    ("euc_kr", "날짜,사망자수,기온"),
    ("cp949", "일자,천식,미세먼지"),
    ("cp1252", "día,défunts,°C µg"),
    ("cp1251", "Дата наблюдения,Число случаев,Температура воздуха"),
]


@pytest.mark.parametrize(("encoding", "header"), HEADERS, ids=range(len(HEADERS)))
def test_headers_in_each_language_are_told_apart(encoding, header):
    content = f"{header}\n2022-03-01,4,5\n2022-03-02,6,7\n".encode(encoding)
    assert list(tx.read_table(io.BytesIO(content))) == header.split(",")


def test_a_column_that_a_wrong_encoding_hides_says_so():
    content = "date,Łódź,x\n2022-03-01,4,5\n2022-03-02,6,7\n".encode("cp1250")
    data = tx.read_table(io.BytesIO(content))
    with pytest.raises(tx.DataError, match="taken for cp1252.*--encoding cp1250"):
        tx.DailyCountModel("x ~ 1", data, exposure="Łódź")
    with pytest.raises(tx.TsExposureError, match="encoding"):
        tx.DailyCountModel("deaths ~ 1", data, exposure="x")


def read_dates(dates, **options):
    return tx.read_table(io.StringIO("\n".join(["date", *dates])), **options)


def swapped(dates):
    return [f"{day:%Y-%d-%m}" if day.day <= 12 else f"{day:%Y-%m-%d}" for day in dates]


@pytest.mark.parametrize(
    "dates",
    [
        swapped(pd.date_range("2021-01-01", "2021-12-31")),
        sorted(swapped(pd.date_range("2021-06-01", "2023-02-28").repeat(2))),
        sorted(swapped(d for d in pd.date_range("2019", "2022") if 5 < d.month < 9)),
        [
            *pd.date_range("2021-03-01", "2021-09-30").astype(str),
            *sorted(swapped(pd.date_range("2021-10-01", "2022-02-28"))),
        ],
    ],
    ids=["whole year", "sorted", "summers", "only the later part"],
)
def test_dates_swapped_wherever_possible_are_refused(dates):
    with pytest.raises(tx.DataError, match="day and month seem to have been swapped"):
        read_dates(dates)
    assert len(read_dates(dates, date_order="ymd")) == len(dates)


def test_true_dates_are_never_taken_for_swapped_ones():
    rng = np.random.default_rng(0)
    for _ in range(150):
        days = pd.date_range("2015-01-01", periods=rng.integers(20, 1500)) + pd.Timedelta(
            days=rng.integers(365)
        )
        seasonal = np.exp(rng.uniform(0, 4) * np.cos(days.day_of_year / 58.1))
        dates = list(days.repeat(rng.poisson(seasonal * 10 ** rng.uniform(-2, -0.5))).astype(str))
        dates += ["2016-05-20"]
        assert len(read_dates(dates if rng.random() < 0.5 else rng.permutation(dates))) == len(
            dates
        )
    assert len(read_dates(pd.date_range("2001", periods=60, freq="MS").astype(str))) == 60


def test_a_column_that_mixes_orders_says_so():
    with pytest.raises(tx.DataError, match="mix two orders: line 4 .* line 2 "):
        read_dates(["3/14/2022", "3/15/2022", "16/3/2022", "17/3/2022"])
