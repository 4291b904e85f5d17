import pandas as pd
import pytest

import tsexposure as tx


def test_the_default_formula():
    assert tx.default_formula("n") == "n ~ ns(date, per_year=7) + weekday(date)"
    assert tx.default_formula("all ages", date="day", df_per_year=0, adjust="temp") == (
        "Q('all ages') ~ weekday(day) + temp"
    )
    assert tx.default_formula("n", strata="month-weekday") == "n ~ 1"


def test_readings_join_by_date_and_keep_what_the_lag_needs():
    dates = pd.date_range("2001-01-01", periods=6)
    readings = pd.DataFrame({"date": dates, "site": "a", "value": range(1, 7), "pollutant": "no2"})
    city = tx.combine_monitors(readings)
    counts = pd.DataFrame({"day": ["2001-01-05", "2001-01-04", "2001-01-09"], "n": [7, 8, 9]})
    joined = tx.join_readings(counts, city, date="day", lag=tx.MeanLag(0, 1)).fillna(0)
    assert list(joined["day"].dt.day) == [5, 4, 9, 3]
    assert list(joined["no2"]) == pytest.approx([5, 4, 0, 3])
    assert list(joined["n"]) == [7, 8, 9, 0]
    assert "2 of the 3 days with counts matched" in joined.attrs["notes"][-1]
    with pytest.raises(tx.DataError, match="has a column 'n' already"):
        tx.join_readings(counts, city, date="day", name="n")
    with pytest.raises(tx.OptionError, match="combine_monitors"):
        tx.join_readings(counts, readings, date="day")


def daily_readings(days=70, **columns):
    dates = pd.date_range("2001-01-01", periods=days)
    found = {"date": dates, "site": "a", "value": range(1, days + 1), "pollutant": "no2"}
    return pd.DataFrame(found | columns)


def test_several_pollutants_join_from_one_table():
    readings = pd.concat([daily_readings(), daily_readings(3, pollutant="o3", value=[7, 8, 9])])
    with pytest.raises(tx.DataError, match="Choose one with pollutant="):
        tx.combine_monitors(readings)
    cities = [tx.combine_monitors(readings, pollutant=name) for name in ("NO2", "ozone")]
    counts = pd.DataFrame({"date": ["2001-01-03", "2001-01-04"], "n": [5, 6]})
    joined = tx.join_readings(counts, cities, lag=1).fillna(0)
    assert list(joined["no2"]) == pytest.approx([3, 4, 2])
    assert list(joined["o3"]) == pytest.approx([9, 0, 8])


def test_weekly_counts_get_their_weeks_mean():
    city = tx.combine_monitors(daily_readings().drop(index=[22, 29, 30, 31]))
    counts = pd.DataFrame({"date": pd.date_range("2001-01-15", periods=4, freq="7D"), "n": 1})

    def joined(**options):
        return pytest.approx(list(tx.join_readings(counts, city, **options)["no2"].fillna(0)))

    with pytest.raises(tx.DataError, match="a week apart.*--date-marks"):
        joined()
    assert joined(date_marks="start") == [18, (7 * 25 - 23) / 6, 0, 39]
    assert joined(date_marks="end") == [12, 19, (7 * 26 - 23) / 6, 0]
    assert joined(date_marks="day") == [15, 22, 29, 36]
    assert joined(date_marks="start", lag=7) == [18, (7 * 25 - 23) / 6, 0, 39, 11]
    with pytest.raises(tx.OptionError, match="weekly, but lags count days.*--lag 7"):
        joined(date_marks="start", lag=1)


def test_monthly_counts_and_weeks_that_start_with_each_year():
    city = tx.combine_monitors(daily_readings(400))
    months = pd.DataFrame({"date": pd.date_range("2001-01-01", periods=4, freq="MS"), "n": 1})
    found = tx.join_readings(months, city, date_marks="start")["no2"]
    assert list(found) == pytest.approx([16, 45.5, 75, 105.5])
    weeks = ["2001-12-10", "2001-12-17", "2001-12-24", "2002-01-01", "2002-01-08"]
    found = tx.join_readings(pd.DataFrame({"date": weeks}), city, date_marks="start")["no2"]
    assert list(found) == pytest.approx([347, 354, 361.5, 369, 376])
    lagged = tx.join_readings(pd.DataFrame({"date": weeks}), city, date_marks="start", lag=7)
    assert list(lagged["no2"][:5]) == pytest.approx(list(found))
    weeks.insert(3, "2001-12-31")
    found = tx.join_readings(pd.DataFrame({"date": weeks}), city, date_marks="start")["no2"]
    assert list(found) == pytest.approx([347, 354, 361, 365, 369, 376])
    ends = pd.DataFrame({"date": pd.date_range("2001-02", periods=4, freq="ME")})
    assert tx.join_readings(ends, city, date_marks="end")["no2"][0] == pytest.approx(45.5)
    quarters = pd.DataFrame({"date": pd.date_range("2001", periods=4, freq="QE")})
    found = tx.join_readings(quarters, city, date_marks="end")["no2"]
    assert list(found) == pytest.approx([45.5, 136, 227.5, 319.5])


def test_a_lag_of_one_day_says_that_the_rows_are_weekly(seattle):
    with pytest.raises(tx.DataError, match="rows are weekly.*lag=7"):
        tx.DailyCountModel("asthma ~ 1", seattle[::7], exposure="pm10", lag=1).fit()
