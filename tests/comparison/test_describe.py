import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tsexposure as tx


@pytest.fixture
def week():
    dates = pd.to_datetime([f"2020-03-{day:02}" for day in (9, 2, 3, 4, 5, 8)])
    return pd.DataFrame(
        {"date": dates, "n": [6, 1, 2, 3, 4, 8], "pm10": ["9", "3", "No data", "-999", "5", "23"]}
    )


def test_a_small_table_worked_by_hand(week):
    table = tx.describe(week, ["n", "pm10"])
    assert " ".join(table) == "days missing mean sd min q1 median q3 max iqr r_n r_pm10"
    assert_allclose(table.loc["n"][:10], [6, 2, 4, np.sqrt(34 / 5), 1, 2.25, 3.5, 5.5, 8, 3.25])
    assert_allclose(table.loc["pm10"][:10], [4, 4, 10, np.sqrt(244 / 3), 3, 4.5, 7, 12.5, 23, 8])
    assert table["r_n"]["pm10"] == pytest.approx(stats.pearsonr([6, 1, 4, 8], [9, 3, 5, 23])[0])
    assert tx.describe(week, ["n", "pm10"], method="spearman")["r_n"]["pm10"] == pytest.approx(1)
    assert any("-999" in note for note in table.attrs["notes"])
    assert tx.describe(week.drop(columns="date"), "pm10")["missing"].item() == 2


def test_the_winters_of_a_summer_series_are_not_missing(seattle):
    summers = seattle[seattle["date"].dt.month.between(6, 8)].drop(index=[160, 161])
    assert list(tx.describe(summers, "pm10").iloc[0, :2]) == [8 * 92 - 2, 2]


def test_cities_are_described_apart_and_refused_together(week):
    both = pd.concat([week.assign(city="a"), week.assign(city="b", n=2 * week["n"])])
    assert tx.describe(both, "n", by="city")["mean"].to_dict() == {("a", "n"): 4, ("b", "n"): 8}
    with pytest.raises(tx.DataError, match="more than once"):
        tx.describe(both, "n")
    with pytest.raises(tx.DataError, match="Did you mean 'pm10'"):
        tx.describe(week, "pm1O")
    with pytest.raises(tx.DataError, match="city"):
        tx.describe(both[:6], "city")
