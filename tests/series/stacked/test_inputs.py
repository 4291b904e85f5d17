"""What a stacked model refuses, and the ways in which its rows may be held and shared out."""

import os
import pickle
import signal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsexposure as tx
from tests.series.stacked.test_fits import model, several_pieces  # noqa: F401
from tests.support import stacked_areas
from tsexposure.core import conditional
from tsexposure.formula import stacked
from tsexposure.series.stacked import source, stack

ADDITIVE = {"variance": 4, "scale": "additive"}
PATTERN = "{column}_lag{lag}"


def hourly(data):
    return pd.concat([data, data.assign(date=data["date"] + pd.Timedelta(hours=1))])


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (None, {"series": None}, r"2020-01-15 appears more than once.*rows 1 and 101.* in series="),
        (lambda d: pd.concat([d, d[105:106]]), {}, r"2020-01-20 in area a1 .*rows 106 and 301"),
        (hourly, {}, "The rows are hourly"),
        (lambda d: hourly(d[:100]), {"series": None}, "The rows are hourly"),
        (lambda d: d.assign(area=d["area"].mask(d.index == 7)), {}, "'area', row 8 is blank"),
        (lambda d: d.assign(area=d["area"].mask(d.index == 7, " ")), {}, "'area', row 8 is blank"),
        (lambda d: d.assign(date=d["date"].mask(d.index == 150)), {}, "row 151 is blank"),
        (lambda d: d.assign(y=d["y"].mask(d.index == 150, -1)), {}, "row 151 .* in area a1"),
        (None, {"series": "zone"}, "zone"),
        (None, {"date": "day"}, "day"),
        (None, {"strata": "months"}, "Did you mean 'month'"),
        (
            lambda d: d.assign(k=d["poor"].mask(d.index == 3)),
            {"strata": "k"},
            "row 4 .* no stratum",
        ),
        (lambda d: d.drop(columns="date"), {}, "needs calendar dates"),
        (lambda d: d.drop(columns="date"), {"strata": None, "lag": 1}, "give lag_columns="),
        (None, {"lag": 1, "lag_columns": PATTERN}, "x_lag1"),
        (lambda d: d.assign(x_lag1=1), {"lag": 2, "lag_columns": PATTERN}, "'x_lag2'.* its lags 1"),
        (None, {"lag_columns": "x_lag"}, "a pattern"),
        (None, {"lag_columns": PATTERN, "formula": "y ~ lag(np.log(flu), 1)"}, "lag innermost"),
        (lambda d: d.assign(x=d["poor"] * 0.1), {}, "'x' does not vary within.* in area a0"),
        (lambda d: d.assign(x=d["date"].dt.month * 0.1), {}, "'x' does not vary within"),
        (lambda d: d.assign(x=d["temp"] * 0.3), {}, "collinear"),
        (
            lambda d: d.assign(area=d.index),
            {"strata": None},
            r"No row is left.* no control day .*in area \d",
        ),
        (
            lambda d: d.assign(y=1 * (d["x"] == d.groupby("area")["x"].transform("max"))),
            {"strata": None},
            "did not converge",
        ),
        (None, {"error": tx.MonitorError(variance=4)}, 'variance= without a scale.*"additive"'),
        (None, {"error": tx.MonitorError(0.1, scale="log")}, "Leave out scale="),
        (None, {"error": tx.MonitorError(0.1, predictors="flu")}, "leave out predictors="),
        (None, {"error": tx.MonitorError(0.1), "shape": tx.Spline(2)}, "straight line only"),
        (None, {"error": tx.MonitorError(0.1), "missing": "impute"}, "cannot go with series="),
        (None, {"personal": 0.5}, "for one series"),
        (None, {"family": "binomial"}, "family"),
    ],
)
def test_a_fault_is_refused_with_its_place(change, options, words):
    data = stacked_areas(3, 100)
    with pytest.raises(tx.TsExposureError, match=words):
        model(change(data) if change else data, **options)._fit(None)


def test_a_measured_error_is_restated_as_one_that_can_be_used():
    data = stacked_areas(3, 200, error=2)
    sites = data.rename(columns={"area": "site", "w": "value"})
    with pytest.raises(tx.OptionError, match=r'MonitorError\(variance=1\d.\d, scale="additive"'):
        model(data, error=tx.combine_monitors(sites).error())


def test_a_set_without_a_control_day_is_counted_and_named():
    data = stacked_areas(3, 240)
    sets = tx.matched_days(
        data.loc[data.eval("y > 4 and date < '2020-09'"), ["area", "date"]]
    ).merge(data)
    sets.loc[(sets["set"] == 7) & (sets["case"] == 0), "x"] = np.nan
    result = model(sets, "case ~ temp", series="set", strata=None).fit()
    assert any("1 row: no control day" in note and "in set 7)" in note for note in result.notes)
    assert set(result.dropped["series"]) == {7}
    assert "nothing of 1 of the" in " ".join(result.notes)


def test_too_many_rows_are_refused_at_once(monkeypatch):
    monkeypatch.setattr(stacked, "MOST_ROWS", 299)
    with pytest.raises(tx.DataError, match="300 rows, and the limit is 299.* folder of Parquet"):
        model(stacked_areas(3, 100))


@pytest.mark.parametrize(
    ("kind", "words"), [("spectral", "for one series"), ("month", "needs a column of dates")]
)
def test_a_covariance_that_cannot_be_had_is_refused(kind, words):
    with pytest.raises(tx.OptionError, match=words):
        model(stacked_areas(3, 100), date=None, strata=None).fit(kind)


def test_a_single_series_sandwich_warns_with_many():
    with pytest.warns(tx.TsExposureWarning, match="often too narrow"):
        model(stacked_areas(3, 100)).fit("weave")


def test_matched_days_are_those_of_the_month_and_weekday():
    events = pd.DataFrame({"on": pd.date_range("2020-01-25", periods=40), "sex": ["f", "m"] * 20})
    sets = tx.matched_days(events, date="on", lags=8)
    for number, own in sets.groupby("set"):
        day = events["on"][number - 1]
        month = pd.date_range(day.replace(day=1), periods=day.days_in_month)
        matched = month[month.day_of_week == day.weekday()]
        assert own.dropna()["on"].tolist() == matched.tolist()
        assert own.loc[own["case"] == 1, "on"].tolist() == [day]
        needed = {each - pd.Timedelta(days=lag) for each in matched for lag in range(9)}
        assert own["on"].tolist() == sorted(needed)
        assert set(own["sex"]) == {events["sex"][number - 1]}
    for table, words in (
        (events.assign(case=1), "'case' already"),
        (events.assign(on=1), "calendar"),
    ):
        with pytest.raises(tx.DataError, match=words):
            tx.matched_days(table, date="on")


FORMULA = "y ~ ns(temp, 3) + bs(flu, 3) + C(poor):lag(temp, 1)"
OPTIONS = {"exposure": "w", "lag": tx.DistributedLag(0, 1), "error": tx.MonitorError(**ADDITIVE)}


@pytest.fixture
def folder(tmp_path):
    data = stacked_areas(8, 240, error=2, gaps=0.02)
    for number, own in data.groupby(data["area"].str[1].astype(int) // 2):
        own.to_parquet(tmp_path / f"{number}.parquet")
    return tmp_path, data


def numbers(result):
    return result.tidy().iloc[:, 1:]


@pytest.mark.parametrize("room", [0, 1e9])
def test_a_folder_gives_what_its_table_does(folder, monkeypatch, room):
    path, data = folder
    monkeypatch.setattr(stack, "_MOST_KEPT", room)
    expected, result = (model(each, FORMULA, **OPTIONS).fit(jobs=2) for each in (data, path))
    assert_allclose(numbers(result), numbers(expected), rtol=1e-7)
    opened = pickle.loads(pickle.dumps(result))
    assert opened.summary() == expected.summary()
    assert_allclose(opened.fittedvalues, expected.fittedvalues)
    pd.testing.assert_frame_equal(opened.dropped, expected.dropped, check_dtype=False)
    assert_allclose(opened.predict(data), expected.predict(), rtol=1e-7)
    data[:200].to_parquet(path / "0.parquet")
    with pytest.raises(tx.DataError, match="files have changed"):
        pickle.loads(pickle.dumps(result)).diagnostics()


def test_a_large_folder_learns_every_level_from_a_sample(folder, monkeypatch):
    path, data = folder
    data["kind"] = np.where((data["area"] == "a5") & (data.index % 3 == 0), "rare", "usual")
    for number, own in data.groupby(data["area"].str[1].astype(int) // 2):
        own.to_parquet(path / f"{number}.parquet")
    monkeypatch.setattr(source, "_LEARNT_FROM", 500)
    monkeypatch.setattr(source, "_MOST_LEVELS", 20)
    formula = "y ~ kind + ns(temp, knots=[15])"
    assert_allclose(*(numbers(model(each, formula).fit()) for each in (path, data)), rtol=1e-7)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda d: d.assign(area=d["area"].replace("a7", "a0")), "a0 is in both 0.parquet and 3"),
        (lambda d: d.drop(columns="temp"), "3.parquet lacks the column 'temp'"),
        (lambda d: pd.concat([d, d[:1]]), "3.parquet: .* in area a6 appears more than once"),
        (lambda d: d.assign(y=d["y"].mask(d.index == d.index[4], -2)), r"row 5 \(.* in area a6"),
    ],
)
def test_a_folders_fault_is_placed(folder, change, words):
    path, _ = folder
    change(pd.read_parquet(path / "3.parquet")).to_parquet(path / "3.parquet")
    with pytest.raises(tx.DataError, match=words):
        model(path).fit()


def test_the_files_notes_come_once(folder):
    path, _ = folder
    for file in path.iterdir():
        own = pd.read_parquet(file)
        own.assign(temp=own["temp"].mask(own.index % 100 == 0, -999)).to_parquet(file)
    (note,) = [each for each in model(path).fit().notes if "-999" in each]
    assert note.startswith("0.parquet")
    assert note.endswith("3 more files.")


@pytest.mark.slow
@pytest.mark.parametrize("from_files", [False, True])
def test_two_dask_workers_give_the_same_numbers_though_one_is_killed(
    folder, cluster, monkeypatch, from_files
):
    from distributed import Client

    stacked_model = model(folder[not from_files], FORMULA, **OPTIONS)
    expected, climb = numbers(stacked_model.fit()), conditional.climb
    with Client(cluster, set_as_default=False) as client:
        assert_allclose(
            numbers(stacked_model.fit(scheduler=cluster.scheduler_address)), expected, 1e-9
        )

        def after_a_kill(*arguments):  # once the workers hold their pieces
            holding = max(client.has_what().items(), key=lambda each: len(each[1]))
            assert holding[1]
            os.kill(client.run(os.getpid)[holding[0]], signal.SIGKILL)
            return climb(*arguments)

        monkeypatch.setattr(conditional, "climb", after_a_kill)
        assert_allclose(
            numbers(stacked_model.fit(scheduler=cluster.scheduler_address)), expected, 1e-9
        )


def test_progress_is_shown_on_request(capsys):
    model(stacked_areas(4, 240)).fit(progress=True)
    assert "Fitting" in capsys.readouterr().err


def test_a_table_without_its_zeros_warns():
    data = stacked_areas(mean=0.7)
    with pytest.warns(tx.TsExposureWarning, match="is never 0"):
        tx.DailyCountModel(
            "y ~ 1", data[data["y"] > 0], exposure="x", series="area", strata="month"
        ).fit()


def test_one_extreme_reading_that_many_areas_share_is_no_code():
    data = stacked_areas(12).round({"x": 1})
    data.loc[data["date"] == "2020-03-03", "x"] = 150.0
    options = {"exposure": "x", "series": "area", "strata": "month"}
    assert not tx.DailyCountModel("y ~ 1", data, **options)._fit("model").warnings
    data.loc[::97, "x"] = 150.0
    assert "far from all" in tx.DailyCountModel("y ~ 1", data, **options)._fit("model").warnings[0]


def test_a_day_alone_in_its_strata_does_not_hide_the_autocorrelation():
    data = stacked_areas(days=200)
    data = data.assign(y=data["y"] + 3 * (data["date"].dt.day % 10 < 5))
    options = {"exposure": "x", "series": "area", "strata": "month-weekday"}
    found = [
        tx.DailyCountModel("y ~ 1", data[data["date"].between("2020-02", last)], **options)
        .fit("model")
        .diagnostics()
        .counts
        for last in ("2020-06-30", "2020-07-01")
    ]
    assert found[0]["pvalue"].max() < 1e-6
    pd.testing.assert_frame_equal(*found, rtol=1e-5)
