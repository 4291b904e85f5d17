"""The uncorrected fit, its results, and bad input."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import tsexposure as tx
from tests.support import REFERENCE, R


def fit(data, formula="asthma ~ temperature", cov_type="weave", **options):
    return tx.DailyCountModel(formula, data, exposure="pm10", **options).fit(cov_type)


def test_the_uncorrected_fit_equals_statsmodels(year):
    year = year.assign(dow=year["date"].dt.day_of_week, people=np.linspace(900, 1100, 365))
    terms = "asthma ~ C(dow) + bs(temperature, df=4)"
    ours = fit(year, terms, "model", offset="np.log(people)")
    glm = smf.glm(terms + " + pm10", year, family=sm.families.Poisson(), exposure=year["people"])
    peer = glm.fit(tol=1e-12)
    scaled = glm.fit(tol=1e-12, scale=float(peer.pearson_chi2 / peer.df_resid))
    for name in ("params", "bse", "pvalues", "fittedvalues", "resid_pearson"):
        pd.testing.assert_series_equal(
            getattr(ours, name), getattr(scaled, name), check_index_type=False, rtol=1e-6
        )
    assert_allclose(ours.conf_int(0.1), scaled.conf_int(0.1), rtol=1e-6)
    assert_allclose(
        ours.with_cov("sandwich").cov_params(), glm.fit(cov_type="HC0").cov_params(), rtol=1e-5
    )
    hac = glm.fit(cov_type="HAC", cov_kwds={"maxlags": 5, "use_correction": False})
    assert_allclose(ours.with_cov("newey-west", lags=5).bse, hac.bse, rtol=1e-6)
    as_array = fit(year, terms, "model", offset=np.log(year["people"]).to_numpy())
    assert_allclose(
        as_array.predict(year[:5], offset=np.log(year["people"][:5])), peer.fittedvalues[:5]
    )


def test_several_lags_equal_statsmodels(year):
    lags = pd.DataFrame({k: year["pm10"].shift(k) for k in (1, 2, 3)})

    def glm(columns):
        return sm.GLM(
            year["asthma"], sm.add_constant(columns), sm.families.Poisson(), missing="drop"
        ).fit(scale="X2")

    mean = fit(year, "asthma ~ 1", "model", lag=tx.MeanLag(1, 3))
    assert_allclose(mean.params, glm(lags.mean(axis=1, skipna=False)).params)
    free, peer = fit(year, "asthma ~ 1", "model", lag=tx.DistributedLag(1, 3)), glm(lags)
    assert_allclose(
        free.lag_effects(per=1)[["estimate", "se"]].T, [peer.params[1:], peer.bse[1:]], rtol=1e-5
    )
    total = peer.t_test([0, 1, 1, 1])
    assert_allclose(
        [free.effect(1).estimate, free.effect(1).se], [total.effect[0], total.sd[0, 0]], rtol=1e-5
    )
    assert free.lag_effects(cumulative=True)["ratio"].iloc[-1] == pytest.approx(free.effect().ratio)
    for df, same in ((1, mean), (3, free)):
        smooth = fit(year, "asthma ~ 1", "model", lag=tx.DistributedLag(1, 3, df=df))
        assert_allclose(smooth.lag_effects(), same.lag_effects())


def test_case_crossover_equals_gnm(seattle):
    result = fit(seattle, "asthma ~ ns(temperature, 4)", "model", strata="month-weekday")
    frozen = R["crossover"]
    assert_allclose(
        [result.params["pm10"], result.bse["pm10"], result.scale], list(frozen.values()), rtol=1e-6
    )
    assert len(result.params) == 5


def test_strata_scale_the_sandwich_and_drop_days_without_events(year):
    year.loc[year["date"].dt.strftime("%m%a") == "02Mon", "asthma"] = 0
    absorbed = fit(year, cov_type="sandwich", strata="month-weekday")
    assert "Dropped 4 days: no event in the day's stratum" in absorbed.notes[0]
    rest = year.loc[absorbed.dates.index].assign(stratum=year["date"].dt.strftime("%m%a"))
    dummies = fit(rest, "asthma ~ stratum + temperature", "sandwich")
    assert absorbed.bse["pm10"] == pytest.approx(dummies.bse["pm10"] * np.sqrt(361 / (361 - 83)))
    assert absorbed.predict(year.assign(date=year["date"] + pd.Timedelta(days=365))).isna().all()


def test_an_effect_states_its_increment_and_lags(year):
    result = fit(year, lag=1)
    effect = result.effect(per=10, level=0.9)
    low, high = np.exp(10 * result.conf_int(0.1).loc["pm10"])
    assert (effect.lower, effect.upper) == pytest.approx((low, high))
    assert effect.percent == pytest.approx(100 * np.expm1(10 * result.params["pm10"]))
    assert str(effect).endswith("per 10 units of pm10, lag 1")
    assert "90% CI" in str(effect)
    assert "per 10 units of pm10, lag 1" in result.summary()
    assert result.effect("iqr").per == pytest.approx(
        np.ptp(year["pm10"][:-1].quantile([0.25, 0.75]))
    )
    assert "mean of lags 0-1" in str(fit(year, lag=tx.MeanLag(0, 1)).effect())
    assert "cumulative over lags 0-2" in str(fit(year, lag=tx.DistributedLag(0, 2)).effect())


def test_summers_only_equal_a_whole_calendar_with_missing_values(seattle):
    summer = seattle["date"].dt.month.isin([6, 7, 8])
    blanked = seattle.assign(**seattle[["pm10", "asthma"]].where(summer))
    for error in (None, tx.MonitorError(0.1)):
        absent, missing = (
            fit(each, lag=1, error=error).with_cov("newey-west", lags=9)
            for each in (seattle[summer][::-1], blanked)
        )
        assert absent.nobs == 8 * 91
        assert_allclose(absent.cov_params(), missing.cov_params())


def test_every_row_is_fitted_or_has_a_reason(year):
    year = year.drop(index=20).astype({"asthma": float})
    year.loc[5, "asthma"] = year.loc[10, "pm10"] = year.loc[15, "temperature"] = np.nan
    result = fit(year, lag=1)
    assert result.dropped["reason"].to_dict() == {
        0: "the lag of pm10 reaches before the first day",
        5: "no count",
        11: "no reading of pm10 on a lagged day",
        15: "no value for temperature",
        21: "the lag of pm10 falls on an absent day",
    }
    assert sorted([*result.dropped.index, *result.fittedvalues.index]) == list(year.index)


@pytest.mark.parametrize(
    "change",
    [
        lambda dates: dates.dt.strftime("%d/%m/%Y"),
        lambda dates: dates.dt.strftime("%Y%m%d").astype(int),
        lambda dates: dates.dt.date,
        lambda dates: dates.dt.date.astype("date32[pyarrow]"),
        lambda dates: dates.dt.strftime("%y%m%d").astype(int),
        lambda dates: dates.dt.to_period("D"),
        lambda dates: dates.dt.tz_localize("Asia/Tokyo"),
        lambda dates: dates + pd.Timedelta(hours=23),
    ],
)
def test_dates_may_take_any_form(year, change):
    formula = "asthma ~ weekday(date) + ns(date, 3)"
    changed = year.assign(date=change(year["date"]))
    for data in (changed, changed.set_index("date")):
        result = fit(data, formula, lag=1)
        assert_allclose(result.params, fit(year, formula, lag=1).params)
        assert len(pickle.loads(pickle.dumps(result)).predict()) == 365


@pytest.mark.parametrize(
    ("column", "value", "words"),
    [
        ("pm10", "No data", "'No data' was read as missing"),
        ("temperature", "n/a", "Dropped 1 day"),
        ("pm10", -999, "-999 was taken for a missing-value code"),
        ("pm10", -9, "-9 was taken"),
        ("pm10", 9999, "9999 was taken"),
        ("temperature", -99.9, "-99.9 was taken"),
    ],
)
def test_markers_and_sentinels_are_missing(year, column, value, words):
    expected = fit(year.drop(index=7)).params
    year[column] = year[column].astype(object)
    year.loc[7, column] = value
    result = fit(year)
    assert words in " ".join(result.notes)
    assert_allclose(result.params, expected)


def test_plausible_nines_and_fractional_counts_are_data(year):
    year = year.assign(pm10=8 * year["pm10"], asthma=year["asthma"].astype(float))
    year.loc[7, ["pm10", "temperature", "asthma"]] = [999, -9, 2.5]
    result = fit(year)
    assert result.nobs == 365
    assert "1 fractional count, the first at row 8 (1987-01-08)" in result.notes[0]


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("asthma", "*", "Column 'asthma' must hold numbers, but row 8 (1987-01-08) has '*'"),
        (
            "pm10",
            "offline",
            "Column 'pm10' must hold numbers, but row 8 (1987-01-08) has 'offline'",
        ),
        ("temperature", "12C", "Column 'temperature' must hold numbers"),
        ("pm10", np.inf, "has 'inf'"),
        ("pm10", -888, "row 8 (1987-01-08) has -888, far below zero"),
        ("asthma", -9, "cannot be negative, but in 'asthma', row 8 (1987-01-08) has -9"),
        ("asthma", -999, "cannot be negative"),
        ("date", None, "row 8 is blank"),
        ("date", "1987-02-30", "row 8 has '1987-02-30', which is not a date"),
        ("date", "9187-01-08", "Is 9187-01-08 mistyped?"),
        ("date", "1987-01-07", "1987-01-07 appears more than once"),
        ("date", "1987-01-07", "by="),
    ],
)
def test_a_bad_value_is_refused_by_name(year, column, value, message):
    year[column] = year[column].astype(object)
    year.loc[7, column] = value
    with pytest.raises(tx.DataError) as caught:
        fit(year)
    assert message in str(caught.value)


def test_tiny_and_degenerate_series(year):
    assert fit(year[:5], "asthma ~ 1").nobs == 5
    assert fit(year, "asthma ~ 0").params.index.tolist() == ["pm10"]
    cases = {
        "2 usable rows for 2 coefficients": (year[:5], {"lag": 3}),
        "No day is left": (year[:5], {"lag": 9}),
        "All counts in the fit are zero": (year.assign(asthma=0), {}),
        "'pm10' is constant": (year.assign(pm10=4.0), {"error": tx.MonitorError(0.1)}),
        "has no readings": (year.assign(pm10=np.nan), {}),
        "must be on the log scale": (year.assign(people=1e6), {"offset": "people"}),
        "no rows": (year[:0], {}),
        "needs calendar dates": (year.assign(date=range(365)), {"strata": "month-weekday"}),
    }
    for message, (data, options) in cases.items():
        with pytest.raises(tx.DataError, match=message):
            fit(data, "asthma ~ 1", **options)
    with pytest.raises(tx.DataError, match="collinear with the other terms"):
        fit(year.assign(temperature=2 * year["pm10"] + 1))


def test_a_term_that_singles_out_empty_days_leaves_the_effect_alone(year):
    year["closed"] = year.index % 50 == 0
    year.loc[year["closed"], "asthma"] = 0
    result = fit(year, "asthma ~ closed")
    assert "On 8 days the fitted count is zero" in result.notes[0]
    assert result.params["pm10"] == pytest.approx(
        fit(year[~year["closed"]], "asthma ~ 1").params["pm10"]
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda data: tx.MonitorError(),
        lambda data: tx.MonitorError(1),
        lambda data: tx.MonitorError(-0.1),
        lambda data: tx.MonitorError(float("nan")),
        lambda data: tx.MonitorError(0.1, variance=0.1),
        lambda data: tx.MonitorError(0.1, correlation="banded", autocorrelation=0.3),
        lambda data: tx.MonitorError(0.1, predictors="a", formula="b"),
        lambda data: tx.MeanLag(2, 1),
        lambda data: tx.DistributedLag(0, 2, df=4),
        lambda data: fit(data, lag=-1),
        lambda data: fit(data, lag=1.5),
        lambda data: fit(data, lag=(0, 1)),
        lambda data: fit(data, error=0.1),
        lambda data: fit(data, offset=[1, 2]),
        lambda data: fit(data, cov_type="hac"),
        lambda data: fit(data).with_cov("weave", lags=3),
        lambda data: fit(data).effect(per=0),
        lambda data: fit(data).effect(level=95),
    ],
)
def test_impossible_options_are_refused(year, call):
    with pytest.raises(tx.OptionError):
        call(year)


def test_the_users_table_is_neither_changed_nor_watched(year):
    before = year.copy()
    model = tx.DailyCountModel("asthma ~ 1", year, exposure="pm10", offset=np.zeros(365))
    result = model.fit()
    pd.testing.assert_frame_equal(year, before)
    year["pm10"] *= 2
    assert pickle.loads(pickle.dumps(model)).fit().params.equals(result.params)


def stored_example():
    data = pd.read_csv(REFERENCE.parents[1] / "data" / "simulated_asthma.csv", nrows=120)
    data["season"] = pd.Categorical(np.where(data.index < 60, "winter", "spring"))
    error = tx.MonitorError(
        variance=0.03, sites=pd.Series(2, data["date"]), predictors=["stagnation"]
    )
    formula = "asthma ~ bs(temperature, df=3) + season"
    return data, fit(data, formula, lag=tx.DistributedLag(0, 2, df=2), error=error, personal=0.7)


def test_a_stored_result_opens_whole_and_still_predicts():
    data, result = stored_example()
    stored = pickle.dumps(result)
    assert b"pandas" not in stored
    assert b"patsy" not in stored
    opened = pickle.loads(stored)
    assert opened.summary() == result.summary()
    assert_allclose(opened.predict(data[30:]), result.predict(data[30:]))
    assert_allclose(opened.with_cov("sandwich").bse, result.with_cov("sandwich").bse, rtol=1e-6)
    assert_allclose(opened.exposure_model.moments, result.exposure_model.moments, atol=1e-10)


def test_a_lagged_result_in_format_1_agrees_with_itself_and_a_refit_is_todays():
    data, result = stored_example()
    opened = pickle.loads((REFERENCE / "result-format-1.pickle").read_bytes())
    again = pickle.loads(pickle.dumps(opened.with_cov("sandwich"))).with_cov("weave")
    for each in (opened, again):
        assert_allclose(each.predict(data)[2:], opened.fittedvalues, rtol=1e-7)
        assert_allclose(each.with_cov("weave").bse, opened.bse, rtol=1e-6)
    assert not np.allclose(opened.params, result.params, rtol=1e-3)
    assert_allclose(opened.model.fit().params, result.params)


def test_a_later_format_is_refused(year):
    result = fit(year)
    with pytest.raises(tx.DataError, match="Upgrade tsexposure"):
        result.__setstate__(result.__getstate__() | {"format": 99})
