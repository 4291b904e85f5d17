"""A value that repeats exactly, far from all the others, is never used in silence."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tsexposure as tx
from tests.io.downloads import every, notes, own
from tsexposure.io.cells.codes import suspected_codes

CODES = [-9999, -999.9, -888, -200, -99, -77, -9, 888, 985, 999, 999.9, 8888, 9999, 32767]


@settings(max_examples=150)
@given(
    codes=st.lists(st.sampled_from(CODES), min_size=1, max_size=2, unique=True),
    share=st.floats(0.01, 0.9),
    decimals=st.integers(0, 2),
    step=st.sampled_from(["h", "D"]),
    seed=st.integers(0, 1000),
)
@pytest.mark.slow
def test_a_planted_code_never_reaches_a_mean_without_a_note(codes, share, decimals, step, seed):
    rng = np.random.default_rng(seed)
    readings = rng.lognormal(3, 0.6, 480).round(decimals)
    planted = rng.permutation(480)[: max(int(480 * share), 4)]
    readings[planted] = np.resize(codes, len(planted))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tx.TsExposureWarning)
            told = notes(own(every(step, "2022-01-01", 480), readings))
    except tx.DataError as problem:
        assert any(f"{code:g}" in str(problem) for code in codes)  # noqa: PT017
    else:
        assert all(f"{code:g}" in told for code in codes)


def test_a_frequent_code_far_below_zero_is_refused_with_its_remedy():
    readings = np.where(np.arange(96) % 6, np.arange(96) * 7 % 300, -200)
    stamps = every("h", "2022-01-01", 96)
    with pytest.raises(tx.DataError, match="-200.*--na-value -200"):
        own(stamps, readings)
    expected = [day[day >= 0].mean() for day in readings.reshape(4, 24)]
    assert list(own(stamps, readings, na_values=[-200])["value"]) == pytest.approx(expected)
    typed = pd.DataFrame({"date": stamps, "value": readings})
    assert list(tx.read_monitors(typed, na_values="-200")["value"]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("others", "added", "expected"),
    [
        (np.linspace(-5, 30, 200), [99.9] * 9, [99.9]),
        (np.linspace(-5, 30, 200), [99.9], []),  # one is an outlier
        (np.tile([*np.linspace(-5, 30, 200), 99.9], 3), [], []),  # also in three stacked groups
        (np.linspace(1004, 1030, 200), [999] * 9, []),  # a pressure
        (np.linspace(0.1, 30, 300), [0] * 900, []),  # rain
        (np.linspace(15, 45, 300), [-1, -1, -8, -8, -9, -9], [-9, -8, -1]),
        (np.linspace(60, 90, 300), [0] * 4, [0]),
        ([0, 1] * 50, [9] * 3, [9]),
        ([1, 2, 3, 4, 5] * 20, [7] * 3, []),
    ],
)
def test_what_is_far(others, added, expected):
    assert list(suspected_codes(np.append(others, added).astype(float))) == expected


def test_ordinary_columns_raise_no_doubt(seattle):
    assert not any(suspected_codes(seattle[name].to_numpy(float)) for name in seattle.columns[1:])


@pytest.mark.parametrize(
    ("column", "code"), [("temperature", 99.9), ("pm10", 888), ("asthma", 888)]
)
def test_a_model_warns_of_a_code_in_any_of_its_columns(year, column, code):
    year.loc[::25, column] = code
    with pytest.warns(tx.TsExposureWarning, match=f"'{column}' has exactly {code} .15 times"):
        result = tx.DailyCountModel("asthma ~ ns(temperature, 3)", year, exposure="pm10").fit()
    assert sum("far from all" in note for note in result.notes) == 1


def test_only_the_rows_of_a_table_that_use_a_column_warn_of_it(year):
    year["no2"] = year["pm10"].to_numpy()[::-1]
    year.loc[::25, "no2"] = 888
    with pytest.warns(tx.TsExposureWarning, match="1 row with a warning"):
        table = tx.compare("asthma ~ 1", year, exposures=["no2", "pm10"]).table
    assert ["888" in note for note in table["note"]] == [True, False]


def test_the_labels_of_a_factor_are_never_far(year):
    year["ward"] = np.resize([1, 1, 2, 3, 90, 90, 90], len(year))
    assert not tx.DailyCountModel("asthma ~ C(ward)", year, exposure="pm10").fit().warnings


def test_an_area_model_warns_too():
    rng = np.random.default_rng(1)
    areas = pd.DataFrame({"x": rng.gamma(9, 2, 60), "z": rng.normal(50, 5, 60), "people": 1e4})
    areas["y"], areas.loc[:3, "z"] = rng.poisson(30, 60), -8
    with pytest.warns(tx.TsExposureWarning, match="'z' has exactly -8"):
        tx.AreaModel("y ~ z", areas, exposure="x", population="people").fit()


def test_combining_ones_own_readings_tells_of_a_code():
    readings = pd.DataFrame({"date": range(60), "site": "a", "value": [*range(1, 58), *[888] * 3]})
    assert "exactly 888" in " ".join(tx.combine_monitors(readings).notes)


def test_real_peaks_and_other_sites_hide_no_code():
    rng = np.random.default_rng(1)
    clean = rng.lognormal(3, 0.3, 300).round(1)
    assert suspected_codes(np.append(clean, [985] * 9 + [420, 1020, 1150, 1200, 1300, 1400])) == {
        985: 9
    }
    table = pd.DataFrame({"date": every("D", "2022", 300), "A": clean, "B": 5 * clean[::-1]})
    table.loc[::30, "A"] = 99.9
    with pytest.warns(tx.TsExposureWarning, match="exactly 99.9"):
        tx.read_monitors(table, wide=["A", "B"])


def test_a_weeks_figure_on_each_of_its_days_is_no_repeat():
    assert not suspected_codes(np.repeat([*range(40), 96.0, 3], 7)[2:])
