"""Numbers that could mislead come with a note or a warning, and ordinary ones with neither."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsexposure as tx

USUAL = "asthma ~ ns(date, per_year=7) + weekday(date)"


def fit(data, formula=USUAL, cov_type="weave", **options):
    return tx.DailyCountModel(formula, data, exposure="pm10", **options).fit(cov_type)


@pytest.mark.parametrize("trend", ["ns(date, per_year=7)", "ns(time, 20)", "cr(time, df=20)"])
def test_a_prediction_far_from_the_days_of_a_trend_warns(seattle, trend):
    seattle["time"] = seattle.index + 1
    result = fit(seattle[:1000], f"asthma ~ {trend}")
    assert result.predict(seattle[900:1010]).notna().all()
    with pytest.warns(tx.TsExposureWarning, match="from 1989-10-11, lie up to 100 days"):
        result.predict(seattle[900:1100])


def test_a_season_without_a_trend_can_be_forecast(seattle):
    formula = "asthma ~ harmonic(date, 2) + ns(date.dt.day_of_year, 3)"
    assert fit(seattle[:1000], formula).predict(seattle[1000:]).notna().all()


@pytest.mark.parametrize("blanked", [False, True])
def test_a_trend_over_summers_warns_and_its_advice_does_not(seattle, blanked):
    summer = seattle["date"].dt.month.isin([6, 7, 8])
    data = seattle.assign(pm10=seattle["pm10"].where(summer)) if blanked else seattle[summer]
    with pytest.warns(tx.TsExposureWarning, match="degrees of freedom on 736 days") as caught:
        fit(data)
    advice = str(caught[0].message).split(" use ")[1].rstrip(".")
    assert not fit(data, f"asthma ~ {advice}").warnings
    assert not fit(data, "asthma ~ ns(date, per_year=2)").warnings


def test_many_columns_for_the_days_point_to_the_spectral_covariance(seattle):
    sampled = fit(seattle[::6])
    assert not sampled.warnings
    assert "spectral" in sampled.notes[-1]
    for result in (sampled.with_cov("spectral"), fit(seattle)):
        assert "too narrow" not in " ".join(result.notes)


def test_attributable_cases_warn_of_centred_readings_and_of_few_days(seattle):
    with pytest.warns(tx.TsExposureWarning, match="centred or detrended"):
        fit(seattle.assign(pm10=seattle["pm10"] - 30)).attributable()
    with pytest.warns(tx.TsExposureWarning, match="hold 3\\d% of the table's cases"):
        fit(seattle.assign(pm10=seattle["pm10"].where(seattle.index % 3 == 0))).attributable()


def test_the_output_says_what_is_assumed_of_the_errors_autocorrelation(seattle):
    summary = fit(seattle, error=tx.MonitorError(0.1)).summary()
    assert "assumed independent from day to day" in summary


def test_a_measured_error_is_called_an_upper_end_and_predicts_new_dates(year):
    sites = year.melt("date", ["pm10", "true_pm10"], "site").drop(index=range(300, 330))
    city, whole = tx.combine_monitors(sites[sites["date"] < "1987-09"]), tx.combine_monitors(sites)
    data = year.assign(pm10=whole.daily["value"])
    result = fit(data[:243], "asthma ~ temperature", error=city.error())
    assert "all of their disagreement as error" in " ".join(result.notes)

    new, known = data[243:], whole.daily.set_index("date")["sites"]
    usual, right = result.predict(new), result.predict(new, sites=known)
    assert_allclose(usual, result.predict(new, sites=2))
    assert_allclose(right, result.predict(new.assign(sites=known.to_numpy()[243:])))
    assert_allclose(right, result.predict(new.assign(n=known.to_numpy()[243:]), sites="n"))
    assert not np.allclose(usual, right, rtol=1e-5)
    with pytest.raises(tx.OptionError, match="under an error that has sites"):
        fit(data, "asthma ~ 1").predict(new, sites=2)


def test_the_errors_own_trend_changes_with_the_formulas(seattle):
    def model(df):
        error = tx.MonitorError(0.1, formula=f"stagnation + ns(date, per_year={df})")
        formula = f"asthma ~ ns(date, per_year={df})"
        return tx.DailyCountModel(formula, seattle, exposure="pm10", error=error)

    table = model(1).trend_sensitivity([10])
    assert table["beta"][0] == pytest.approx(model(10).fit().params["pm10"])


def test_qaic_says_what_it_takes():
    areas = pd.DataFrame({"y": [3, 5, 9, 4], "n": 100, "x": [1, 2, 3, 1.5]})
    with pytest.raises(tx.OptionError, match="fits of DailyCountModel.* AreaResults"):
        tx.qaic([tx.AreaModel("y ~ 1", areas, population="n", exposure="x").fit()])
