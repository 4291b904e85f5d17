"""Holidays, seasons and quantiles equal the columns that an analyst would make by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.tseries.holiday import USFederalHolidayCalendar

import tsexposure as tx
from tsexposure.formula.design import Design
from tsexposure.formula.functions import TERMS
from tsexposure.formula.splines import NaturalSpline
from tsexposure.formula.table import DailyTable


def fit(terms, data, **options):
    return tx.DailyCountModel(f"asthma ~ {terms}", data, exposure="pm10", **options).fit("model")


def column(term, dates):
    table = DailyTable(pd.DataFrame({"date": dates}), "date")
    return Design(f"0 + {term}", table).matrix.values.toarray()[:, 0]


def test_holidays_are_those_of_pandas_own_calendar():
    dates = pd.bdate_range("1990-01-01", "1999-12-31")  # pandas lists only the days observed
    federal = USFederalHolidayCalendar().holidays(dates[0], dates[-1])
    marked = dates[column("holiday(date, 'us', categories='government')", dates) == 1]
    assert list(marked) == list(federal)


def test_working_days_know_the_weekends_that_are_worked(year):
    # China's National Day of 2019 gave 1 to 7 October off, for 29 September and 12 October.
    dates = pd.date_range("2019-09-28", "2019-10-13")
    worked = dates[column("workday(date, 'CN')", dates) == 1]
    assert list(worked.day) == [29, 30, 8, 9, 10, 11, 12]
    year = year.assign(date=pd.date_range("2019-01-01", periods=len(year)))
    assert "weekend days worked; workday() does" in " ".join(fit("holiday(date, 'CN')", year).notes)
    assert "optional, which have 5 other" in " ".join(fit("workday(date, 'HK')", year).notes)


def test_years_with_only_some_holidays_warn(year):
    early = year.assign(date=pd.date_range("1998-01-01", periods=len(year)))
    with pytest.warns(tx.TsExposureWarning, match="may miss some holidays.*2001"):
        fit("holiday(date, 'IN')", early)


def test_a_region_adds_its_holidays_and_a_note_says_so(year):
    easter_monday = pd.to_datetime(["2005-03-27", "2005-03-28", "2005-03-29"])
    assert list(column("holiday(date, 'GB')", easter_monday)) == [0, 0, 0]
    assert list(column("holiday(date, 'GB', 'ENG')", easter_monday)) == [0, 1, 0]
    result = fit("holiday(date, 'GB')", year)
    assert any("need subdiv=" in note for note in result.notes)
    later = year.assign(date=year["date"] + pd.DateOffset(years=2), pm10=20.0)
    assert pickle.loads(pickle.dumps(result)).predict(later).nunique() == 2


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("holiday(date, 'Narnia')", "ISO code"),
        ("holiday(date, 'GB', 'Kent')", "regions are: ENG"),
        ("holiday(temperature, 'GB')", "calendar dates"),
        ("holiday(date, 'SS')", "lists none for SS in 1987"),
        ("season_trend(date)", "months=\\[6, 8\\]"),
        ("season_trend(date, months=[6])", "first and last"),
        ("quantiles(temperature, [50])", "below 1"),
        ("quantiles(temperature * 0)", "tied"),
    ],
)
def test_refusals(term, message, year):
    with pytest.raises(tx.FormulaError, match=message):
        fit(term, year)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("months", [[6, 7, 8], [11, 12, 1, 2]], ids=["summer", "winter"])
def test_a_season_trend_equals_a_spline_by_year_in_statsmodels(months, shared, seattle):
    data = seattle[seattle["date"].between("1987-04-01", "1994-10-01")]
    season = data[data["date"].dt.month.isin(months)]
    start_year = season["date"].dt.year - (season["date"].dt.month < months[0])
    starts = pd.to_datetime({"year": start_year, "month": months[0], "day": 1})
    within = (season["date"] - starts).dt.days.to_numpy(float)
    spline, years = NaturalSpline.learn(within, 3)(within), pd.get_dummies(start_year).to_numpy()
    if not shared:
        spline = np.hstack([spline * each[:, None] for each in years.T])
    design = np.column_stack([years, spline, season["pm10"]])
    theirs = sm.GLM(season["asthma"].to_numpy(), design, sm.families.Poisson()).fit(scale="X2")

    chosen = f"season_trend(date, 3, months={[months[0], months[-1]]}, shared={shared})"
    for result in (fit(f"season_trend(date, shared={shared})", season), fit(chosen, data)):
        assert (result.nobs, result.df_resid) == (len(season), theirs.df_resid)
        assert_allclose(result.params["pm10"], theirs.params[-1], rtol=1e-6)
        assert_allclose(result.bse["pm10"], theirs.bse[-1], rtol=1e-5)
    assert fit(chosen, data, lag=2).nobs == len(season)  # the days before a season serve its lags
    varied = result.model.trend_sensitivity([2], cov_type="model")
    assert varied["beta"][0] == fit(chosen.replace("3", "2"), data).params["pm10"]


def test_a_season_trend_is_corrected_and_predicts_only_its_own_years(seattle):
    summers = seattle[seattle["date"].dt.month.between(6, 8)]
    result = fit("season_trend(date)", summers[:-92], lag=1, error=tx.MonitorError(0.1))
    assert result.predict(summers)[-92:].isna().all()
    assert_allclose(result.predict(summers)[result.dates.index], result.fittedvalues)


@pytest.mark.parametrize(("groups", "cut"), [(5, 5), ([0.1, 0.9], [0, 0.1, 0.9, 1])], ids=str)
def test_quantiles_equal_qcut_and_keep_their_cuts(groups, cut, year):
    year.loc[7, "temperature"] = np.nan
    year["temperature"] = year["temperature"].round()  # so that values fall on the cuts
    by_hand = year.assign(group=pd.qcut(year["temperature"], cut, labels=False))
    result = fit(f"quantiles(temperature, {groups})", year)
    assert_allclose(result.params, fit("C(group)", by_hand).params)
    assert_allclose(result.predict(year[200:230]), result.fittedvalues.loc[200:229])


def test_quantiles_of_tied_values_make_fewer_groups_and_serve_as_a_modifier(year):
    year["rain"] = np.maximum(year["temperature"] - year["temperature"].quantile(0.6), 0)
    result = fit("1", year, modifier="quantiles(rain, 4)")
    assert result.groups == ["Q1", "Q2", "Q3"]
    assert any("3 of its 4 groups" in note for note in result.notes)


def test_every_term_has_help_with_its_own_arguments():
    whole = tx.formula_help()
    assert all(f"\n{name}(" in whole for name in TERMS)
    assert tx.formula_help("lag").startswith("lag(x, k=1)\n    The value")
    with pytest.raises(tx.OptionError, match="Did you mean 'holiday'"):
        tx.formula_help("holidays")
