"""Rows that are absent or blank because of their counts."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import tsexposure as tx
from tsexposure.cli import main
from tsexposure.formula.absent import stops_short


@pytest.fixture
def days():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(
        {"date": pd.date_range("2020-01-01", periods=400), "x": rng.gamma(9, 3, 400)}
    )
    data["y"] = rng.poisson(0.6 * np.exp(0.02 * data["x"]))
    data.loc[[0, 399], "y"] = 1
    return data


@pytest.fixture
def areas():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(
        {"area": [f"A{n}" for n in range(150)], "people": 2e4, "x": rng.normal(27, 5, 150)}
    )
    return data.assign(y=rng.poisson(6 * np.exp(0.02 * data["x"])))


def daily(data, **options):
    return tx.DailyCountModel("y ~ 1", data, exposure="x", **options).fit()


def by_area(data):
    return tx.AreaModel("y ~ 1", data, exposure="x", population="people").fit()


def command(capsys, *arguments):
    with pytest.raises(SystemExit, match="0"):
        main([*map(str, arguments), "--count", "y", "--exposure", "x", "--json"])
    return json.loads(capsys.readouterr().out)


def test_absent_zeros_warn_until_they_are_back_with_their_readings(days):
    listed = days[days["y"] > 0]
    with pytest.warns(tx.TsExposureWarning, match="y is never 0.*absent=0"):
        daily(listed)
    with pytest.warns(tx.TsExposureWarning, match="x has no value in .* y is 0"):
        daily(tx.mark_suppressed(listed, "y", {"absent": 0}))
    whole = tx.mark_suppressed(listed, "y", {"absent": 0}, rows=days[["date", "x"]])
    assert daily(whole).params.equals(daily(days).params)


def test_a_series_with_every_day_never_warns(days):
    assert not daily(days.assign(y=days["y"] + 1)).warnings


def test_stacked_series_get_what_their_date_or_their_series_settles(days, tmp_path, capsys):
    rng = np.random.default_rng(2)
    stack = pd.concat(days.assign(area=n, people=n + 1, y=rng.poisson(1, 400)) for n in range(20))
    listed, model = stack[stack["y"] > 0], {"series": "area", "strata": "month"}
    with pytest.warns(tx.TsExposureWarning, match="y is never 0"):
        daily(listed, **model)
    whole = tx.mark_suppressed(
        listed.assign(own=rng.random(len(listed))), "y", {"absent": "0"}, series="area"
    )
    pd.testing.assert_frame_equal(
        whole[list(stack)], stack.reset_index(drop=True), check_dtype=False
    )
    assert whole.attrs["notes"][-1].endswith("Some have no value for own.")
    for name, table in {"listed": listed, "stack": stack}.items():
        table.to_csv(tmp_path / name, index=False)
    found = command(
        capsys, "fit", tmp_path / "listed", "--series", "area", "--suppressed", "absent=0"
    )
    assert (
        found["fits"][0]["beta"]
        == command(capsys, "fit", tmp_path / "stack", "--series", "area")["fits"][0]["beta"]
    )
    with pytest.raises(tx.DataError, match="several rows.*series="):
        tx.mark_suppressed(listed, "y", {"absent": 0})


def test_closed_weekdays_and_seasons_get_no_zeros(days):
    open_ = days[(days["date"].dt.day_of_week < 5) & days["date"].dt.month.between(5, 9)]
    whole = tx.mark_suppressed(open_.drop(open_.index[5:9]), "y", {"absent": 0})
    assert whole["date"].tolist() == open_["date"].tolist()


def test_absent_areas_are_censored_in_their_range(areas, tmp_path, capsys):
    listed = areas[areas["y"] >= 10]
    with pytest.warns(tx.TsExposureWarning, match="never from 0 to 9.*absent=0-9"):
        by_area(listed)
    expected = by_area(areas.assign(y=areas["y"].astype(object).mask(areas["y"] < 10, "0-9")))
    every = areas.drop(columns="y")
    whole = tx.mark_suppressed(listed, "y", {"absent": "0-9"}, series="area", rows=every)
    assert by_area(whole).params["x"] == pytest.approx(expected.params["x"])
    listed.to_csv(tmp_path / "a", index=False)
    every.to_csv(tmp_path / "all", index=False)
    flags = ["--population", "people", "--suppressed", "absent=0-9", "--all-rows", tmp_path / "all"]
    assert f"{expected.params['x']:.8f}"[:-1] in json.dumps(
        command(capsys, "areas", tmp_path / "a", *flags)
    )
    with pytest.raises(tx.OptionError, match="rows="):
        tx.mark_suppressed(listed, "y", {"absent": "0-9"})
    with pytest.raises(tx.DataError, match="table of all rows lacks"):
        tx.mark_suppressed(listed, "y", {"absent": "0-9"}, series="area", rows=every[:20])


def test_a_dash_for_zero_is_kept_apart_from_a_blank(days, tmp_path, capsys):
    dashed = days.assign(y=days["y"].astype(object).mask(days["y"] == 0, "-"))
    data = tx.read_table(io.StringIO(dashed.to_csv(index=False)))
    with pytest.warns(tx.TsExposureWarning, match="blank in .* never 0.*blank=0"):
        daily(data)
    assert tx.mark_suppressed(data, "y", {"-": "0"})["y"].tolist() == days["y"].tolist()
    for table, name in ((dashed, "dashed"), (days, "days")):
        table.assign(y=table["y"].mask(table.index % 9 == 1)).to_csv(tmp_path / name, index=False)
    found = command(capsys, "fit", tmp_path / "dashed", "--suppressed=-=0")
    assert found["fits"][0]["beta"] == command(capsys, "fit", tmp_path / "days")["fits"][0]["beta"]


def test_complete_counts_seldom_seem_to_stop_short():
    rng = np.random.default_rng(0)
    means = np.geomspace(0.2, 200, 400)
    alarms = [
        stops_short(rng.poisson(mean * np.exp(rng.normal(0, spread, size))).astype(float), 0)
        for mean in means
        for size, spread in ((50, 0), (365, 0), (365, 0.3), (3000, 0.1), (200, 1))
    ]
    assert np.mean([each is not None for each in alarms]) < 0.01
    assert stops_short(5.0 * (rng.poisson(9, 999) // 5), 0) is None


def test_a_weekday_clinic_is_told_how_to_keep_its_mondays(days):
    clinic = days[days["date"].dt.day_of_week < 5]
    advice = "no Saturday or Sunday, so the lags lose every Monday. To keep"
    assert advice in " ".join(daily(clinic, lag=1).notes)
    stack = pd.concat(clinic.assign(area=n, x=clinic["x"] + n) for n in range(2))
    assert advice in " ".join(daily(stack, lag=1, series="area", strata="month").notes)
    city = tx.combine_monitors(days.assign(site="A", value=days["x"]))
    kept = daily(tx.join_readings(clinic.drop(columns="x"), city, name="x", lag=1), lag=1)
    assert kept.nobs == len(clinic) - 1
    assert "lose every" not in " ".join(kept.notes)
