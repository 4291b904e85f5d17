"""Many series and matched sets, against dummy variables in statsmodels and against R."""

import json
import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tsexposure as tx
from tests.support import REFERENCE, ROOT, by_date, shared, stacked_areas
from tsexposure.series.stacked import pieces

KEYS = {"month-weekday": "%Y %m %a", "month": "%Y %m", "year": "%Y", None: ""}


@pytest.fixture(autouse=True)
def several_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_ROWS", 400)
    monkeypatch.setattr(pieces, "_MOST_PIECE_ROWS", 400)


def model(data, formula="y ~ temp", **options):
    usual = {"exposure": "x", "series": "area", "strata": "month-weekday"}
    return tx.DailyCountModel(formula, data, **usual | options)


def with_dummies(data, terms, strata, offset=None):
    """statsmodels' fit, with a column for each stratum that has an event."""
    key = data[strata].astype(str) if strata in data else data["date"].dt.strftime(KEYS[strata])
    data = data.assign(stratum=data["area"] + key).dropna()
    by_stratum = data.groupby("stratum")["y"]
    data = data[by_stratum.transform("sum") > 0]
    design = patsy.dmatrix(f"0 + stratum + {terms}", data, return_type="dataframe")
    offset = offset and np.log(data[offset])
    return sm.GLM(data["y"], design, sm.families.Poisson(), offset).fit(scale="X2", tol=1e-11)


def assert_alike(result, peer, size=1):
    assert_allclose(result.params[-size:], peer.params[-size:], rtol=1e-6, atol=1e-9)
    assert_allclose(result.bse[-size:], peer.bse[-size:], rtol=1e-5)
    assert (result.nobs, result.df_resid) == (peer.nobs, peer.df_resid)
    assert result.scale == pytest.approx(peer.scale, rel=1e-5)
    assert_allclose(result.fittedvalues.sort_index(), peer.fittedvalues.sort_index(), rtol=1e-5)


@pytest.mark.parametrize("strata", [*KEYS, "fortnight"])
def test_each_kind_of_stratum_equals_dummy_variables(strata):
    data = stacked_areas(4, 133, mean=0.6, gaps=0.1).sample(frac=1, random_state=0)
    data["fortnight"] = (data["date"].dt.day_of_year // 14).map("f{}".format)
    result = model(data, "y ~ temp + flu + I(flu * poor)", strata=strata, offset="np.log(people)")
    peer = with_dummies(data, "temp + flu + I(flu * poor) + x", strata, "people")
    assert_alike(result._fit("model"), peer, 4)


def test_lags_go_by_date_and_never_cross_series():
    data = stacked_areas(4, 130, gaps=0.08)
    formula = "y ~ lag(temp, 1) + lag_mean(flu, 1, 2) + lag(temp, -1)"
    result = model(data, formula, lag=tx.DistributedLag(0, 2), strata="month")._fit("model")
    data = data.assign(
        t1=by_date(data, "temp", 1),
        f=(by_date(data, "flu", 1) + by_date(data, "flu", 2)) / 2,
        lead=by_date(data, "temp", -1),
        **{f"x{lag}": by_date(data, "x", lag) for lag in range(3)},
    )
    assert_alike(result, with_dummies(data, "t1 + f + lead + x0 + x1 + x2", "month"), 6)
    assert len(result.dropped) == len(data) - result.nobs
    assert sum("Dropped" in note for note in result.notes) == result.dropped["reason"].nunique()


def test_a_threshold_a_second_pollutant_and_a_modifier_of_series():
    data = stacked_areas(4, 130)
    options = {"exposure": ["x", "gas"], "shape": {"x": tx.Threshold(30)}, "modifier": "poor"}
    result = model(data, lag={"gas": tx.MeanLag(0, 1)}, **options)._fit("model")
    above, gas = (data["x"] - 30).clip(lower=0), (data["gas"] + by_date(data, "gas", 1)) / 2
    poor = data["poor"]
    data = data.assign(a=above * ~poor, b=above * poor, c=gas * ~poor, d=gas * poor)
    assert_alike(result, with_dummies(data, "temp + a + b + c + d", "month-weekday"), 4)
    assert not any("Left out" in note for note in result.notes)


@pytest.mark.parametrize("error", [None, "suppressed"])
def test_one_series_has_the_estimate_that_it_has_without_series(error):
    data = stacked_areas(1, 400, mean=8)
    if error:
        data["y"] = data["y"].astype(str).mask(data["y"].between(1, 4), "1-4")
    formula = "y ~ ns(date, 4) + weekday(date) + crossbasis(temp, lag=3, df=2, lag_df=2)"
    options = {"shape": tx.Spline(2), "lag": tx.DistributedLag(0, 3, df=2), "strata": "month"}
    ours, usual = (model(data, formula, series=each, **options).fit() for each in ("area", None))
    assert ours.cov_type == "weave"
    for kind in ("weave", "model", "month", "newey-west"):
        one, other = (each.with_cov(kind).tidy().set_index("term") for each in (ours, usual))
        assert_allclose(one, other.loc[one.index], rtol=2e-4, atol=2e-6)
    assert str(ours.attributable(25)) == str(usual.attributable(25))


@pytest.fixture(scope="module")
def frozen():
    data = pd.read_csv(ROOT / "data" / "simulated_area_days.csv", parse_dates=["date"])
    data["rare"] = (data["admissions"] - 12).clip(lower=0)
    return data, json.loads((REFERENCE / "stacked.json").read_text())


def assert_as_r(result, expected):
    assert_allclose(result.params[-2:], expected["estimate"], rtol=1e-5)
    assert_allclose(result.bse[-2:], expected["se"], rtol=1e-4)
    assert (result.nobs, result.scale) == pytest.approx(
        (expected["nobs"], expected["dispersion"]), 1e-4
    )


def test_the_fit_equals_gnms_without_its_empty_strata(frozen):
    data, expected = frozen
    result = model(data, "rare ~ ns(temperature, 3)", exposure="pm10", lag=tx.DistributedLag(0, 1))
    assert_as_r(result.fit("model"), expected["gnm"])
    assert expected["with_empty_strata"]["dispersion"] < 0.6 * expected["gnm"]["dispersion"]


@pytest.mark.parametrize("kept", ["rows for lags", "lag columns", "lag columns and no dates"])
def test_matched_sets_equal_clogit(frozen, kept):
    data, expected = frozen
    knots = np.quantile(data["temperature"], [1 / 3, 2 / 3]).tolist()
    ends = data["temperature"].agg(["min", "max"]).tolist()
    events = data.loc[data.index.repeat(data["rare"]), ["area", "date"]]
    data = data.assign(pm10_1=by_date(data, "pm10", 1)).rename(columns={"pm10": "pm10_0"})
    if kept == "rows for lags":
        sets, options = tx.matched_days(events, lags=1), {}
        data = data.rename(columns={"pm10_0": "pm10"})
    else:
        sets, options = tx.matched_days(events), {"lag_columns": "{column}_{lag}"}
    sets = sets.merge(data, how="left").drop(columns=["date"] * ("no dates" in kept))
    matched = tx.DailyCountModel(
        f"case ~ ns(temperature, knots={knots}, boundary_knots={ends})", sets, exposure="pm10",
        lag=tx.DistributedLag(0, 1), series="set", family="poisson", **options,
    )  # fmt: skip
    assert_as_r(matched.fit("model"), expected["clogit"])
    assert matched.fit().cov_type == ("series" if "no dates" in kept else "month")


def test_a_formulas_lags_may_be_in_columns_too():
    data = stacked_areas(3, 220)
    wide = data.assign(**{f"temp_lag{k}": by_date(data, "temp", k) for k in range(4)})
    formula = "y ~ crossbasis(temp, lag=2, knots=[15], lag_degree=1) + ns(lag_mean(temp, 3, 3), 2)"
    by_row = model(wide.drop(columns="temp"), formula, lag_columns="{column}_lag{lag}").fit()
    assert_allclose(by_row.tidy().iloc[:, 1:], model(data, formula).fit().tidy().iloc[:, 1:], 1e-6)


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_the_order_of_the_rows_and_the_series_names_change_nothing(seed):
    data = stacked_areas(4, 200, seed=1, gaps=0.05)
    other = data.sample(frac=1, random_state=seed)
    other = other.assign(age=other["poor"], area=other["area"].str[1].astype(int) // 2)
    first = model(data, lag=1).fit()
    second = model(other, lag=1, series=["area", "age"]).fit()
    assert_allclose(first.tidy().iloc[:, 1:], second.tidy().iloc[:, 1:], rtol=1e-7)
    assert_allclose(first.fittedvalues.sort_index(), second.fittedvalues.sort_index())


def test_predictions_use_each_stratums_own_level():
    data = stacked_areas(3, 130, mean=0.5).sample(frac=1, random_state=0)
    result = model(data, "y ~ temp + I(people > 9) + C(poor)", lag=1, offset="np.log(people)")._fit(
        None
    )
    fitted, predicted = result.fittedvalues, result.predict()
    assert_allclose(predicted[fitted.index], fitted)
    assert predicted.drop(fitted.index).isna().all()
    raised = result.predict(data.assign(x=data["x"] + 10).drop(columns="y"))
    assert_allclose(raised[fitted.index], fitted * result.effect(10).ratio)
    for unknown in ({"area": data["area"] + "?"}, {"poor": ~data["poor"]}):
        assert result.predict(data.assign(**unknown)).isna().all()


def test_attributable_cases_are_summed_over_the_series():
    data = stacked_areas(4, 200)
    data.loc[5, "x"] = np.nan
    result = model(data, lag=tx.MeanLag(0, 1), modifier="poor").fit()
    data["excess"] = (data["x"] - 30).clip(lower=0)
    excess = ((data["excess"] + by_date(data, "excess", 1)) / 2)[result.counts.index]
    found, poor = result.attributable(30, group=True, level=0.9), data["poor"][excess.index]
    effect = result.effect(1, group=True, level=0.9)
    for cases, ratio in ((found.cases, effect.ratio), (found.cases_upper, effect.upper)):
        assert cases == pytest.approx((result.counts * poor * (1 - ratio**-excess)).sum())
    assert found.table_total == data.loc[data["poor"], "y"].sum()


def test_influence_is_what_leaving_out_a_day_or_a_series_does():
    data = stacked_areas(12, 240, mean=10)
    result = model(data).fit()
    checks = result.diagnostics()
    day, area = checks.influence.iloc[0], checks.series.iloc[0]
    for found, kept in ((day, data["date"] != day["date"]), (area, data["area"] != area["series"])):
        change = (result.params["x"] - model(data[kept]).fit().params["x"]) / result.bse["x"]
        assert found["dfbetas"] == pytest.approx(change, rel=0.1)
    assert checks.series["leverage"].sum() == pytest.approx(1)
    assert checks.influence["count"].sum() == data["y"].sum()


def test_a_stored_result_opens_whole():
    data = stacked_areas(4, 240, error=3)
    result = model(
        data, exposure="w", lag=tx.DistributedLag(0, 1), error=tx.MonitorError(0.1)
    ).fit()
    opened = pickle.loads(pickle.dumps(result))
    assert opened.summary() == result.summary()
    assert set(opened.model.data) == {"area", "date", "y", "temp", "w"}
    assert_allclose(opened.fittedvalues, result.fittedvalues)
    assert str(opened.attributable(30)) == str(result.attributable(30))
    assert opened.with_cov("model").effect() == result.with_cov("model").effect()


def test_real_areas_meet_rs_figures(monkeypatch):
    monkeypatch.undo()
    expected = json.loads(shared("stacked/reference.json").read_text())
    london = pd.read_csv(shared("stacked/london_areas.csv.gz"), parse_dates=["date"])
    london = london.assign(doy=london["date"].dt.day_of_year, year=london["date"].dt.year)
    events = london.loc[london.index.repeat(london["deaths"]), ["msoa", "date"]]
    season, mean = "ns(doy, 3):C(year) + weekday(date)", tx.MeanLag(0, 1)

    def of(formula, data=london, **options):
        return model(data, formula, **{"exposure": "tmean", "series": "msoa"} | options).fit(
            "model"
        )

    surface = {"shape": tx.Spline(knots=[18, 23]), "lag": tx.DistributedLag(0, 3, knots=[1])}
    smoke = pd.read_csv(shared("stacked/california_smoke.csv.gz"))
    sets = tx.matched_days(events).merge(london)
    fits = {
        "line": of("deaths ~ 1"),
        "matched": of("case ~ 1", sets, series="set", strata=None, family="poisson"),
        "surface": of(f"deaths ~ {season}", strata="month", **surface),
        "modifier": of("deaths ~ weekday(date)", strata="month", lag=mean, modifier="imd > 25"),
        "own_level": of(f"deaths ~ C(year) + {season}", strata=None, lag=mean),
        "california": of("resp ~ ns(tmax, 3)", smoke, exposure="smoke", series="county"),
    }
    assert set(fits) == set(expected)
    for name, result in fits.items():
        own = expected[name]
        table = result.curve([22, 26], 16) if name == "surface" else result.effects(1)
        assert_allclose((table["estimate"] - own["estimate"]) / own["se"], 0, atol=1e-4)
        assert_allclose([*table["se"], result.scale], [*own["se"], own["dispersion"]], rtol=1e-4)
        assert result.nobs == own["nobs"]
