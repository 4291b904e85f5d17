import dlnmpy
import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import tsexposure as tx
from tests.support import R, chicago
from tsexposure.formula.design import Design
from tsexposure.formula.splines import NaturalSpline
from tsexposure.formula.table import DailyTable


def design(terms, data):
    return Design(terms, DailyTable(data, "date"))


def fit(terms, data, **options):
    return tx.DailyCountModel(f"asthma ~ {terms}", data, exposure="pm10", **options).fit()


@pytest.mark.parametrize("case", R["ns"]["cases"], ids=lambda case: f"df {case['df']}")
def test_ns_equals_r_within_and_beyond_its_knots(case):
    x = np.array(R["ns"]["x"])
    spline = NaturalSpline.learn(np.append(x, np.nan), case["df"])
    assert_allclose(spline(x), case["basis"], atol=1e-10)
    assert_allclose(spline(np.array(R["ns"]["new"], dtype=float)), case["beyond"], atol=1e-10)


def test_knots_come_from_all_rows_and_per_year_from_the_span(seattle):
    assert len(design("ns(date, per_year=4)", seattle).names) == 1 + 32
    seattle.loc[:700, "asthma"] = np.nan
    knots = seattle["temperature"].quantile([1 / 3, 2 / 3]).tolist()
    assert_allclose(
        fit("ns(temperature, 3)", seattle).params,
        fit(f"ns(temperature, knots={knots})", seattle).params,
    )


def test_tied_values_cost_a_spline_its_knots_with_a_note(year):
    year["rain"] = np.maximum(year["temperature"] - 14, 0)
    assert "2 of its 4 degrees of freedom" in fit("ns(rain, 4)", year).notes[0]


@pytest.mark.parametrize(
    "terms",
    [
        "a * g + h",
        "0 + g:h + a:b",
        "g:bs(a, df=4) + C(h, Treatment(reference='v'))",
        "C(n, Sum) + C(n, Poly):a + I(a > 0)",
        "center(a) + standardize(b) + cr(a, df=3) + cc(b, df=3)",
        "te(cr(a, df=3), cr(b, df=3)) + np.log(n + 1) + I(a**2 - b / 2) + Q('a'):flag",
    ],
)
def test_designs_equal_patsy(terms):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"date": range(60), "a": rng.normal(size=60), "b": rng.normal(size=60)})
    data = data.assign(
        g=list("xyz") * 20, h=list("uv") * 30, n=np.arange(60) % 4, flag=data["b"] > 0
    )
    ours, theirs = design(terms, data), patsy.dmatrix(terms, data)
    assert ours.names == theirs.design_info.column_names
    assert_allclose(ours.matrix.values.toarray(), theirs, atol=1e-12)


@pytest.mark.parametrize("terms", ["{}", "a + {} + g", "g:{}", "lag({}, 1)", "I(2 * {})"])
def test_a_wide_spline_is_sparse_and_equals_its_dense_form(terms):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"date": range(300), "a": rng.normal(size=300), "g": list("xyz") * 100})
    data["x"] = data["a"].mask(data["date"] == 7)
    wide = "ns(x, 30, boundary_knots=[-2, 2])"
    ours, dense = (design(terms.format(each), data).matrix for each in (wide, f"I({wide})"))
    assert list(ours.complete) == list(dense.complete)
    assert_allclose(*(each.values.toarray()[each.complete] for each in (ours, dense)))
    assert design(wide, data).matrix.values.sparse.nnz < 6 * 300


def test_weekday_and_harmonic(year):
    built = design("0 + weekday(date) + harmonic(date, 2)", year)
    assert built.names[0] == "weekday(date)[Mon]"
    assert list(built.matrix.values.toarray()[:, :7].argmax(axis=1)) == list(
        year["date"].dt.day_of_week
    )
    angle = 2 * np.pi * (year["date"] - pd.Timestamp(0)).dt.days / 365.25
    waves = [np.sin(angle), np.sin(2 * angle), np.cos(angle), np.cos(2 * angle)]
    assert_allclose(built.matrix.values.toarray()[:, 7:], np.transpose(waves), atol=1e-12)


def test_lags_go_by_the_calendar():
    data = pd.DataFrame({"date": [9, 1, 2, 3, 7, 8], "x": [90.0, 10, 20, 30, 70, 80]})
    built = design("0 + lag(x, 1) + lag_mean(x, 0, 2)", data).matrix
    assert list(built.complete) == [False, False, True, False, False, True]
    assert_allclose(built.values.toarray()[built.complete], [[20, 20], [80, 80]])


@pytest.mark.parametrize(
    "term",
    [
        "temperature", "ns(temperature, 3)", "bs(temperature, df=4)", "cr(temperature, df=3)",
        "center(temperature)", "standardize(temperature)", "I(temperature > 12)",
        "np.where(temperature > 12, 1, 0)", "C(temperature > 12)", "I(lag(temperature, 0) > 12)",
        "I(temperature - temperature.mean())", "ns(center(temperature), 2)",
    ],
)  # fmt: skip
def test_one_missing_value_loses_only_its_day(year, term):
    year.loc[10, "temperature"] = np.nan
    result = fit(term, year)
    assert result.nobs == 364
    assert f"Dropped 1 day: no value for {term} (1987-01-11)." in result.notes
    assert_allclose(result.fittedvalues, fit(term, year.dropna()).fittedvalues)


@pytest.mark.parametrize("dtype", ["Int64", "Float64", "string", "boolean", "category", object])
def test_pandas_missing_values_are_missing(year, dtype):
    values = year["stagnation"] > 5
    year["z"] = (
        values.map({True: "calm", False: "windy"}) if dtype in ("string", "category") else values
    )
    year = year.astype({"z": dtype, "asthma": "Int64", "pm10": "Float64"})
    year.loc[3, "z"] = year.loc[4, "asthma"] = year.loc[5, "pm10"] = pd.NA
    assert fit("z", year).nobs == 362


def test_predictions_use_what_the_fitted_table_taught(year):
    result = fit(
        "ns(temperature, 3) + center(stagnation) + I(date.dt.month > 6) + I(temperature "
        "> temperature.mean())",
        year,
    )
    assert_allclose(result.predict(year[:20]), result.fittedvalues[:20])
    hot = year[:3].assign(temperature=[40, 50, 60], pm10=20, stagnation=5)
    assert_allclose(np.diff(np.log(result.predict(hot)), 2), 0, atol=1e-10)


def test_a_factor_with_one_level_is_named(year):
    assert "Left out I(temperature > 50)" in fit("I(temperature > 50)", year).notes[0]


def test_collinear_terms_are_named(year):
    result = fit("temperature + I(2 * temperature) + weekday(date) + C(date.dt.day_of_week)", year)
    assert [note.split(":")[0] for note in result.notes] == [
        "Left out C(date.dt.day_of_week)",
        "Left out I(2 * temperature)",
    ]
    assert_allclose(result.bse["pm10"], fit("temperature + weekday(date)", year).bse["pm10"])


@pytest.mark.parametrize("name", ["pm2.5", "PM 10", "C", "lag", "weekday", "class", "np"])
@pytest.mark.parametrize("role", ["asthma", "pm10", "date"])
def test_any_name_serves_as_count_exposure_or_date(year, name, role):
    year["dow"] = year["date"].dt.day_of_week
    names = {each: each for each in ("asthma", "pm10", "date")} | {role: name}
    model = tx.DailyCountModel(
        f"{names['asthma']} ~ C(dow) + lag(temperature, 1) + ns(`{names['date']}`, 2)",
        year.rename(columns=names), exposure=names["pm10"], date=names["date"],
    )  # fmt: skip
    assert (
        model.fit().effect().ratio
        == fit("C(dow) + lag(temperature, 1) + ns(date, 2)", year).effect().ratio
    )


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("max.temp", 'write Q("max.temp")'),
        ("ns(wind speed, 2)", 'write Q("wind speed")'),
        ("temprature", "Did you mean 'temperature'?"),
        ("outside", "There is no column 'outside'"),
        ("log(stagnation)", "np.log"),
        ("factor(stagnation)", "C(x)"),
        ("I(temperature^2)", "I(x**2)"),
        ("temperature + temperature**2", "write I(temperature**2)"),
        ("temperature * temperature", "write I(temperature**2)"),
        ("asthma", "among their own terms"),
        ("temperature.shift(1)", "goes by row"),
        ("ns(temperature)", "degrees of freedom or the knots"),
        ("ns(temperature, 0)", "df must be a whole number"),
        ("ns(temperature, 4", "Cannot read the formula"),
        ("open('x')", "no function 'open'"),
        ("temperature.__class__", "not available in a formula"),
        ("lag(pm10, 1)", "must not be among the terms"),
    ],
)
def test_a_bad_formula_says_what_to_do(year, terms, message):
    outside = np.ones(len(year))  # noqa: F841  a caller's variable, which must stay unseen
    year = year.assign(**{"max.temp": year["temperature"], "wind speed": year["stagnation"]})
    with pytest.raises(tx.TsExposureError) as caught:
        fit(terms, year)
    assert message in str(caught.value)


@pytest.mark.parametrize(("lag", "df", "lag_df"), [(21, 4, 4), ((1, 6), 3, 2)])
def test_a_crossbasis_fit_equals_dlnmpy_on_chicago(lag, df, lag_df):
    data = chicago()
    theirs = dlnmpy.crossbasis(
        data["temp"].to_numpy(),
        lag=lag,
        argvar={"fun": "ns", "df": df},
        arglag={"fun": "ns", "df": lag_df},
    )
    columns = {f"cb{index}": column for index, column in enumerate(np.asarray(theirs.matrix).T)}
    ours, peer = (
        tx.DailyCountModel(
            f"death ~ ns(date, 28) + {terms}", data.assign(**columns), exposure="pm10"
        ).fit()
        for terms in (f"crossbasis(temp, lag={lag}, df={df}, lag_df={lag_df})", " + ".join(columns))
    )
    assert_allclose(ours.fittedvalues, peer.fittedvalues, rtol=1e-8)
    assert_allclose(ours.params, peer.params, rtol=1e-6)
