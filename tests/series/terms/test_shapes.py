"""Curves, thresholds and modifiers: against dlnmpy and statsmodels, and what they refuse."""

import pickle

import dlnmpy
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tsexposure as tx
from tests.support import chicago
from tsexposure.formula.splines import NaturalSpline

SURFACE = {"shape": tx.Spline(knots=[22, 40]), "lag": tx.DistributedLag(0, 5, df=3)}


def fit(data, formula="asthma ~ temperature", cov_type="model", **options):
    return tx.DailyCountModel(formula, data, **{"exposure": "pm10"} | options).fit(cov_type)


@pytest.fixture
def seasons(year):
    return year.assign(season=np.where(year["date"].dt.month.between(4, 9), "warm", "cold"))


def by_dlnmpy(data, argvar, arglag):
    basis = dlnmpy.crossbasis(data["pm10"], lag=5, argvar=argvar, arglag=arglag)
    design = np.column_stack([np.ones(len(data)), data["temperature"], np.asarray(basis)])
    peer = sm.GLM(data["asthma"].to_numpy(), design, sm.families.Poisson(), missing="drop")
    peer = peer.fit(scale="X2", tol=1e-12)
    return basis, peer.params[2:], peer.cov_params()[2:, 2:]


@pytest.mark.parametrize(
    ("shape", "argvar"),
    [
        (tx.Spline(knots=[22, 40]), {"fun": "ns", "knots": [22, 40]}),
        (tx.Spline(4), {"fun": "ns", "df": 4}),
        (tx.Spline(knots=30, boundary_knots=[15, 60]), {"knots": [30], "boundary_knots": [15, 60]}),
        (tx.Threshold(35), {"fun": "thr", "thr_value": 35, "side": "h"}),
    ],
    ids=str,
)
def test_a_surface_equals_dlnmpys(year, shape, argvar):
    result, at = fit(year, **SURFACE | {"shape": shape}), [12, 33, 70]
    basis, beta, cov = by_dlnmpy(year, argvar, {"fun": "ns", "df": 3})
    expected = dlnmpy.crosspred(basis, coef=beta, vcov=cov, at=at, cen=20, model_link="log")
    overall = result.curve(at, 20)
    assert_allclose(overall["estimate"], expected.allfit, atol=1e-7)
    assert_allclose(overall["se"], expected.allse, rtol=1e-5, atol=1e-12)
    assert_allclose(
        result.curve(at, 20, lag=2)["se"], np.asarray(expected.matse)[:, 2], rtol=1e-5, atol=1e-12
    )
    by_lag = result.lag_effects(at=70, reference=20)
    assert_allclose(by_lag["estimate"], np.asarray(expected.matfit)[2], atol=1e-7)
    assert result.effect(at=70, reference=20).upper == pytest.approx(overall["upper"][2])


def test_linearity_is_the_test_of_what_a_spline_adds_to_a_line(year):
    result = fit(year, **SURFACE)
    line = dlnmpy.crossbasis(year["pm10"], lag=5, argvar={"fun": "lin"}, arglag={"df": 3})
    bends = np.asarray(by_dlnmpy(year, {"knots": [22, 40]}, {"df": 3})[0])[:, :6]
    design = np.column_stack([np.ones(365), year["temperature"], np.asarray(line), bends])
    peer = sm.GLM(year["asthma"].to_numpy(), design, sm.families.Poisson(), missing="drop")
    expected = peer.fit(scale="X2", tol=1e-12).wald_test(np.eye(11)[5:], scalar=True)
    assert result.linearity() == pytest.approx((expected.statistic, 6, expected.pvalue), rel=1e-5)


def test_a_modifier_equals_an_interaction_in_statsmodels(year):
    year["third"] = year.index // 122
    result = fit(year, modifier="third")
    terms = "asthma ~ temperature + C(third) + "
    peer = smf.glm(terms + "pm10:C(third)", year, family=sm.families.Poisson()).fit(scale="X2")
    table = result.effects(per=1)
    assert list(table["group"]) == result.groups == [0, 1, 2]
    assert_allclose(table["estimate"], peer.params[-3:], rtol=1e-6)
    assert_allclose(table["se"], peer.bse[-3:], rtol=1e-5)
    nested = smf.glm(terms + "pm10 * C(third)", year, family=sm.families.Poisson()).fit(scale="X2")
    expected = nested.wald_test(np.eye(7)[5:], scalar=True)
    assert result.modification() == pytest.approx(
        (expected.statistic, 2, expected.pvalue), rel=1e-4
    )
    assert str(result.effect(group="1")).endswith("lag 0, where third is 1")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("asthma ~ temperature + season", {"modifier": "season"}),
        ("asthma ~ temperature", {"modifier": "date.dt.month.between(4, 9)"}),
        ("asthma ~ temperature", {"modifier": "C(season)"}),
    ],
)
def test_a_modifier_may_be_a_term_or_in_the_formula_already(seasons, formula, options):
    result = fit(seasons, formula, **options)
    assert result.notes == []
    assert_allclose(result.effects()["ratio"], fit(seasons, modifier="season").effects()["ratio"])


def test_a_day_without_a_group_is_dropped_and_told(seasons):
    seasons.loc[7, "season"] = None
    assert "no value for C(season)" in fit(seasons, modifier="season").notes[0]


@given(seed=st.integers(0, 1000), df=st.integers(2, 8), reference=st.floats(-20, 150))
def test_hinges_are_the_natural_spline_and_split_at_any_reference(seed, df, reference):
    readings = np.random.default_rng(seed).lognormal(3, 0.7, 200)
    functions, x = tx.Spline(df)._learn(readings, "x")._functions(), np.linspace(-30, 400, 90)
    spline = NaturalSpline.learn(readings, df)
    assert_allclose(functions(x).T, spline(x), atol=1e-7)
    at_reference = spline(np.array([reference]))
    assert_allclose(
        functions.above(reference)(x).T, spline(np.maximum(x, reference)) - at_reference, atol=1e-7
    )
    assert_allclose(
        functions.below(reference)(x).T, spline(np.minimum(x, reference)) - at_reference, atol=1e-7
    )


def test_attributable_cases_of_heat_and_cold_equal_dlnmpys():
    data = chicago()[:1500]
    options = {"shape": tx.Spline(3), "lag": tx.DistributedLag(0, 7, df=3)}
    result = fit(data, "death ~ ns(date, 16)", exposure="temp", **options)
    basis = dlnmpy.crossbasis(data["temp"], lag=7, argvar={"df": 3}, arglag={"df": 3})
    beta, cov = result.params[-9:].to_numpy(), result.cov_params().to_numpy()[-9:, -9:]
    for side, between in {"above": (18, 99), "below": (-99, 18), "both": None}.items():
        expected = dlnmpy.attrdl(
            data["temp"].to_numpy(), basis, data["death"].to_numpy(), coef=beta, vcov=cov, cen=18,
            range=between, type="af", dir="back", model_link="log",
        )  # fmt: skip
        assert result.attributable(18, side=side).fraction == pytest.approx(expected, rel=1e-6)


def test_each_groups_attributable_cases_add_up(seasons):
    result = fit(seasons, modifier="season", error=tx.MonitorError(0.1))
    parts = [result.attributable(20, group=group) for group in result.groups]
    assert sum(each.cases for each in parts) == pytest.approx(result.attributable(20).cases)
    assert str(parts[0]).endswith("where season is cold")


def test_a_groups_curve_warns_beyond_its_own_readings(seasons):
    result = fit(
        seasons, "asthma ~ 1", exposure="temperature", shape=tx.Spline(2), modifier="season"
    )
    hottest = seasons["temperature"].max()
    assert result.curve(hottest, group="warm")["se"].item() > 0
    with pytest.warns(tx.TsExposureWarning, match="temperature where season is cold run from"):
        result.curve(hottest, group="cold")


def test_modification_is_of_the_effect_summed_over_lags(seasons):
    result = fit(seasons, modifier="season", lag=tx.DistributedLag(0, 2))
    difference = np.array([0, 0, 0, 1, 1, 1, -1, -1, -1])
    variance = difference @ result.cov_params() @ difference
    assert result.modification()[:2] == pytest.approx(
        ((difference @ result.params) ** 2 / variance, 1)
    )


def test_a_calibration_that_is_too_weak_leaves_the_other_rows_standing(year):
    options = {"exposure": "pm10", "shape": tx.Spline(6), "lag": tx.DistributedLag(0, 3)}
    table = tx.DailyCountModel("asthma ~ 1", year, **options).sensitivity([0, 0.01, 0.2])
    assert list(table["ratio"].isna()) == [False, False, True]
    assert "cannot be calibrated" in table["note"][2]


def test_a_curve_beyond_the_readings_warns(year):
    result = fit(year, shape=tx.Spline())
    whole = result.curve()
    assert whole["value"].iloc[[0, -1]].tolist() == [year["pm10"].min(), year["pm10"].max()]
    assert whole.set_index("value")["ratio"][year["pm10"].median()] == 1
    for ask in (lambda: result.curve([30, 500]), lambda: result.effect(at=30, reference=500)):
        with pytest.warns(tx.TsExposureWarning, match="at 500 the curve is an extrapolation"):
            ask()


@pytest.mark.parametrize(
    "cov_type", ["weave", "weave-smooth", "newey-west", "spectral", "sandwich"]
)
def test_everything_goes_together(cov_type):
    data = tx.simulate_series(900, baseline=30, correlation="ar", co_pollutant=0.5, seed=2)
    data = data.assign(warm=data["date"].dt.month.between(4, 9), people=1000 + data.index)
    data.loc[[5, 300], "no2"] = np.nan
    result = fit(
        data, cov_type=cov_type, exposure=["pm10", "no2"], modifier="warm", strata="month-weekday",
        shape={"pm10": tx.Spline(2)}, lag={"pm10": tx.DistributedLag(0, 1), "no2": 1},
        error=tx.MonitorError(0.05), error_correlation=0.2, offset="np.log(people)",
        missing="impute",
    )  # fmt: skip
    opened = pickle.loads(pickle.dumps(result))
    assert opened.calibrated
    assert opened.summary() == result.summary()
    pd.testing.assert_frame_equal(opened.effects(), result.effects())
    assert_allclose(opened.predict(data)[1:], result.fittedvalues)
    assert_allclose(opened.with_cov(cov_type).bse, result.bse, rtol=1e-6)
    table = opened.model.sensitivity([0, 0.05, 0.9], cov_type=cov_type)
    assert list(table["exposure"][:4]) == ["pm10", "pm10", "no2", "no2"]
    assert_allclose(table["ratio"][4:8], result.effects(10)["ratio"])
    assert table["ratio"][8:].isna().all()
    assert list(table["group"][8:]) == [False, True, False, True]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda d: fit(d, shape=tx.Spline()).effect(), r"curve.* effect\(at=.*curve\(\)"),
        (lambda d: fit(d, shape=tx.Spline()).lag_effects(per=10), "is a curve"),
        (lambda d: fit(d).effect(10, at=30), "either per= or at="),
        (lambda d: fit(d).effect(reference=30), "give both"),
        (lambda d: fit(d).effects(at=50), "at= is for a spline or a threshold"),
        (lambda d: fit(d, modifier="asthma > 30"), "the day's own count"),
        (lambda d: tx.report.plot_curve(tx.pool([fit(d)])), "see plot_pooled_curve"),
        (lambda d: tx.report.plot_effects({"a": fit(d)}), "found a dict"),
        (lambda d: fit(d).linearity(), "needs shape=tx.Spline"),
        (lambda d: fit(d).modification(), "needs a model with modifier="),
        (lambda d: fit(d).effect(group="warm"), "this model has none"),
        (lambda d: fit(d, **SURFACE).curve(lag=6), "from 0 to 5"),
        (lambda d: fit(d, modifier="season").effect(), "'cold', 'warm'.* effects"),
        (lambda d: fit(d, modifier="season").effect(group="hot"), "found 'hot'"),
        (lambda d: fit(d, shape=tx.Threshold(400)), "400 lies outside the readings of 'pm10'"),
        (
            lambda d: fit(d, shape=tx.Spline(knots=[30, 400])),
            "spline of 'pm10', the knots must lie",
        ),
        (lambda d: fit(d.assign(pm10=d["pm10"] // 50), shape=tx.Spline(5)), "tied values"),
        (lambda d: fit(d, shape="spline"), "shape must be like"),
        (lambda d: tx.Spline(3, knots=[1]), "not both"),
        (lambda d: fit(d, shape=tx.Spline(), personal=0.5), "one pollutant with a straight line"),
        (lambda d: fit(d.assign(g=d.index < 9), modifier="g"), "True has 9 days"),
        (lambda d: fit(d, modifier="temperature"), "365 values.* modifier='temperature > "),
        (lambda d: fit(d.assign(g="a"), modifier="g"), "only one group"),
        (lambda d: fit(d, modifier="seson"), "Did you mean 'season'"),
        (lambda d: fit(d, modifier="pm10 > 30"), "cannot be a modifier too.* shape="),
        (lambda d: fit(d, "asthma ~ ns(pm10, 3)"), "adds it. For a curve, give shape="),
        (lambda d: fit(d, "asthma ~ pm10:season"), "adds it. For its effect.* modifier="),
        (lambda d: fit(d, "asthma ~ lag(pm10, 1)"), "adds it. Give its lags with lag="),
    ],
)
def test_a_question_without_an_answer_says_what_to_ask(seasons, ask, message):
    with pytest.raises(tx.TsExposureError, match=message):
        ask(seasons)


def test_a_product_column_made_by_hand_points_to_the_modifier(seasons):
    seasons["product"] = seasons["pm10"] * (seasons["season"] == "warm")
    model = tx.DailyCountModel("asthma ~ season + product", seasons, exposure="pm10")
    assert not model.fit().warnings
    assert "Give modifier=" in " ".join(model.with_error(0.05)._fit("model").warnings)


def test_a_level_has_no_effect_against_itself(year):
    effect = fit(year, **SURFACE).effect(at=year["pm10"].median())
    assert (effect.ratio, effect.se, np.isnan(effect.pvalue)) == (1, 0, True)


def test_a_table_gives_a_threshold_at_a_level(year):
    result = fit(year, shape=tx.Threshold(30))
    assert result.effects(at=40, reference=20)["ratio"][0] == pytest.approx(result.effect(10).ratio)


def test_a_threshold_needs_readings_above_it_in_every_group(seasons):
    warm = seasons["season"] == "warm"
    options = {"modifier": "season", "error": tx.MonitorError(0.05, calibrate=False)}
    clipped = seasons["pm10"].mask(warm, seasons["pm10"].clip(upper=35))
    with pytest.raises(tx.DataError, match="where season is warm, pm10 has 0 readings above"):
        fit(seasons.assign(pm10=clipped), shape=tx.Threshold(36), **options)
    with pytest.warns(tx.TsExposureWarning, match="3 readings above the threshold"):
        fit(seasons, shape=tx.Threshold(seasons["pm10"].nlargest(4).min()))


def test_a_stored_fit_predicts_with_groups_that_are_intervals(year):
    year["third"] = pd.qcut(year["temperature"], 3)
    result = fit(year, modifier="third")
    assert_allclose(pickle.loads(pickle.dumps(result)).predict(year), result.fittedvalues)


@pytest.mark.parametrize("error", [None, tx.MonitorError(0.1)])
def test_a_test_of_many_contrasts_takes_the_spectral_covariance_and_says_so(year, error):
    year["fifth"] = year.index // 73
    for options, ask in ((SURFACE, "linearity"), ({"modifier": "fifth"}, "modification")):
        spectral = fit(year, error=error, **options).with_cov("spectral")
        weave = pickle.loads(pickle.dumps(spectral.with_cov("weave")))
        assert getattr(weave, ask)() == pytest.approx(getattr(spectral, ask)())
        assert "under the spectral covariance" in str(weave.summary())
        assert "under the spectral" not in str(getattr(spectral.with_cov("model"), ask)())


def test_a_test_of_three_contrasts_keeps_the_fits_own_covariance(year):
    result = fit(year.assign(quarter=year.index // 92), modifier="quarter").with_cov("weave")
    contrasts, own = np.diff(np.eye(4), axis=0), result.params.index[-4:]
    gaps, cov = contrasts @ result.params[own], result.cov_params().loc[own, own].to_numpy()
    expected = gaps @ np.linalg.solve(contrasts @ cov @ contrasts.T, gaps)
    assert result.modification().statistic == pytest.approx(expected)
