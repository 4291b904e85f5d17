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
