import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsexposure as tx

COLUMNS = {"count": "cases", "population": "n"}


@pytest.fixture
def cells():
    return pd.DataFrame(
        {
            "area": ["b", "a", "b", "a", "c", "c"],
            "age": ["young", "young", "old", "old", "young", "old"],
            "n": [100, 300, 50, 150, 0, 0],
            "cases": [3, 5, 10, 10, 0, 0],
            "no2": [20, 30, 20, 30, 5, 5],
            "smokers": range(6),
        }
    )


def test_each_stratum_has_its_own_rate(cells):
    table = tx.expected_counts(cells, **COLUMNS, strata="age", area="area")
    assert list(table.columns) == ["area", "no2", "cases", "n", "expected"]
    assert list(table["area"]) == ["b", "a", "c"]
    assert_allclose(table["expected"], [2 + 5, 6 + 15, np.nan])  # rates 0.02 and 0.1
    assert list(table["cases"]) == [13, 15, 0]
    assert "smokers" in table.attrs["notes"][-1]


def test_a_missing_count_is_left_out_of_the_rate_and_is_not_taken_for_zero(cells):
    cells["cases"] = cells["cases"].mask(cells.index == 0)
    assert_allclose(tx.expected_counts(cells, **COLUMNS)["expected"][:2], [5, 15])
    table = tx.expected_counts(cells, **COLUMNS, strata="age", area="area")
    assert list(table["cases"].isna()) == [True, False, False]


def test_bad_tables_are_refused(cells):
    with pytest.raises(tx.DataError, match="column 'expected' already"):
        tx.expected_counts(cells.assign(expected=1), **COLUMNS)
    with pytest.raises(tx.DataError, match="These repeat: b, a"):
        tx.expected_counts(cells, **COLUMNS, area="area")
    with pytest.raises(tx.DataError, match="population is negative"):
        tx.expected_counts(cells.assign(n=-cells["n"] / 100), **COLUMNS)
