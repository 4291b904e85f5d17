"""Each row of a comparison is the single fit, or the pooling, that it names."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import tsexposure as tx
from tests.support import autoregression, shared
from tsexposure.comparison.notes import named_notes

pytestmark = pytest.mark.filterwarnings("ignore:The table has")
TERMS = "~ ns(date, 6) + temperature"
LAGS = {"lag 0": 0, "lag 2": 2, "mean of lags 0-1": tx.MeanLag(0, 1)}
BOTH = ["pm10", "no2"]


def simulate(seed=1, days=500):
    data = tx.simulate_series(days, baseline=40, correlation="ar", co_pollutant=0.4, seed=seed)
    data["other count"] = np.random.default_rng(seed).poisson(25, days)
    data.loc[[10, 11, 200], "pm10"] = data.loc[[11, 50], "no2"] = np.nan
    data.loc[300, "asthma"] = np.nan
    return data


@pytest.fixture
def data():
    return simulate()


def compare(data, **options):
    return tx.compare(TERMS, data, **{"counts": "asthma", "exposures": "pm10"} | options)


def single(data, row, calibrate=None, lags=LAGS, terms=TERMS, **options):
    names = [name for name in (row.exposure, row.adjusted_for) if name]
    error = tx.MonitorError(row.error_fraction, calibrate=calibrate)
    model = tx.DailyCountModel(
        f"Q({row.count!r}) {terms}",
        data,
        exposure=names,
        lag=lags[row.lags],
        error=error,
        **options,
    )
    return model._fit("weave")


def assert_row(row, effect, nobs):
    ours = [row.beta * row.per, row.se * row.per, row.ratio, row.lower, row.upper, row.percent]
    names = ("estimate", "se", "ratio", "lower", "upper", "percent")
    assert_allclose(ours, [getattr(effect, name) for name in names], rtol=1e-6)
    assert row.nobs == nobs


def test_each_row_equals_its_single_fit():
    data = simulate()
    found = compare(
        data, counts=["asthma", "other count"], exposures=BOTH, lags=LAGS.values(), errors=[0, 0.1]
    )
    table = found.table
    assert " ".join(table) == (
        "count exposure adjusted_for subgroup lags error_fraction calibrated beta se per ratio "
        "lower upper percent nobs note"
    )
    assert len(table.drop_duplicates(["count", "exposure", "lags", "error_fraction"])) == 24
    assert not table["calibrated"].any()
    for row in table.itertuples():
        result = single(data, row)
        assert_row(row, result.effect(10), result.nobs)
    assert found.fit(23).effect() == result.effect()
    assert "For asthma: Dropped 1 day: no count (1987-10-28)." in found.notes


@pytest.mark.parametrize("case", ["a term of one outcome", "days blank for one outcome"])
def test_outcomes_share_an_exposure_model_only_where_it_is_the_same(case):
    data, terms = simulate(), TERMS
    if case == "a term of one outcome":
        terms += " + lag(asthma, 1)"
    else:
        data.loc[100:130, ["asthma", "pm10"]] = np.nan
    counts = ["asthma", "other count"]
    table = tx.compare(terms, data, counts=counts, exposures="pm10", lags=2, errors=0.2).table
    assert list(table["count"]) == counts
    for row in table.itertuples():
        fit = single(data, row, terms=terms)
        assert_row(row, fit.effect(), fit.nobs)


def test_adjusted_rows_are_corrected_together_and_all_rows_are_then_calibrated():
    data = simulate()
    options = {"exposures": BOTH, "errors": [0, 0.1], "adjusted": True, "error_correlation": 0.3}
    table = compare(data, per={"pm10": "iqr", "no2": 5}, **options).table
    assert list(table["adjusted_for"]) == ["", "", "no2", "no2", "", "", "pm10", "pm10"]
    assert list(table["calibrated"]) == list(table["error_fraction"] > 0)
    assert_allclose(table["per"][[0, 4]], [stats.iqr(data["pm10"].dropna()), 5])
    for row in table.itertuples():
        result = single(data, row, True, error_correlation=0.3 if row.adjusted_for else 0)
        assert_row(row, result.effect(row.per, exposure=row.exposure), result.nobs)


def test_one_estimator_serves_all_corrected_rows():
    asks = tx.MonitorError(0.2, calibrate=True)
    assert compare(simulate(), errors=[0.1, asks]).table["calibrated"].all()
    declines = tx.MonitorError(0.1, calibrate=False)
    table = compare(simulate(), exposures=BOTH, errors=declines, adjusted=True).table
    assert not table["calibrated"].any()
    with pytest.raises(tx.OptionError, match="one estimator"):
        compare(simulate(), errors=[asks, declines])


def test_errors_that_a_fraction_does_not_name_are_named_in_words():
    errors = [
        0.1,
        tx.MonitorError(0.1, scale="additive"),
        tx.MonitorError(variance=0.01),
        {"pm10": 0.05},
    ]
    assert list(compare(simulate(), exposures=BOTH, errors=errors).table["error"][:4]) == [
        "error fraction 0.1 (log)",
        "error fraction 0.1 (additive)",
        "error variance 0.01 (log)",
        "error fraction 0.05 for pm10, uncorrected for no2 (log)",
    ]


def test_a_failed_fit_is_a_row_with_its_reason_and_a_warning():
    data = simulate().assign(flat=3.0)
    with pytest.warns(tx.TsExposureWarning, match="3 rows without an estimate"):
        found = compare(data, exposures=["pm10", "flat"], errors=[0, 0.9])
    table = found.table
    assert list(table["nobs"] > 0) == list(table["beta"].notna()) == [True, False, False, False]
    assert "largest that they allow" in table["note"][1]
    assert "is constant" in table["note"][2]
    assert found.summary().count("no fit") == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"counts": ["asthma", "astma"]}, "Did you mean 'asthma'"),
        ({"formula": "~ temprature"}, "Did you mean 'temperature'"),
        ({"formula": "no2 ~ 1"}, "Start the formula with '~'"),
        ({"counts": None}, "Name the columns of counts"),
        ({"adjusted": True}, "two or more pollutants"),
        ({"lags": ["0-1"]}, "MeanLag"),
        ({"errors": []}, "at least one"),
        ({"per": {"no2": 1}}, "must name each of pm10"),
        ({"strata": "week"}, "month-weekday"),
        ({"twice": True}, "subgroup="),
    ],
    ids=str,
)
def test_a_mistake_that_spoils_every_row_is_refused(options, message):
    data = pd.concat([simulate()] * (1 + options.pop("twice", 0)))
    arguments = {"formula": TERMS, "counts": "asthma", "exposures": "pm10"} | options
    with pytest.raises(tx.TsExposureError, match=message):
        tx.compare(data=data, **arguments)


@pytest.mark.parametrize("strata", [None, "month-weekday"])
def test_rows_held_to_the_same_days_equal_fits_to_those_days(strata):
    data = simulate().assign(size=lambda frame: np.log(100 + frame.index % 9))
    data["rare"] = np.random.default_rng(1).poisson(0.5, len(data))  # it empties some strata
    terms = "~ lag(asthma, 1)"  # which must still see the counts of the days left out
    options = {"offset": "size", "strata": strata}
    found = tx.compare(
        terms, data, counts=["asthma", "rare"], exposures=BOTH, lags=[0, 2], errors=[0, 0.1],
        same_days=True, **options,
    )  # fmt: skip
    days = found.fit(0).dates
    lacking = [0, 1, 2, 10, 11, 12, 13, 50, 52, 200, 202, 300, 301, 303]
    left_out = list(data.index.difference(days.index))
    assert left_out == lacking if strata is None else set(left_out) > set(lacking)
    data["size"] = data["size"].where(data["date"].isin(days))
    for row in found.table.itertuples():
        result = single(data, row, terms=terms, **options)
        assert_row(row, result.effect(10), len(days))
        assert result.dates.equals(days)


def cities(count=4):
    return pd.concat(simulate(seed).assign(city=f"c{seed}") for seed in range(count))


@pytest.mark.slow
def test_with_cities_each_row_is_their_pooling_whatever_the_workers():
    data = cities()
    options = {"exposures": BOTH, "lags": [0, 2], "errors": [0, 0.1], "by": "city"}
    found = compare(data, **options)
    for row in found.table.itertuples():
        fits = {name: single(part, row) for name, part in data.groupby("city")}
        pooled = tx.pool(fits)
        assert_row(row, pooled.effect(10), sum(each.nobs for each in fits.values()))
        assert (row.cities, row.i2) == (4, pytest.approx(pooled.i2))
    assert tx.pool(found.fit(7)).effect().se == pytest.approx(pooled.effect().se)
    again = compare(data, jobs=2, **options)
    pd.testing.assert_frame_equal(again.table, found.table)
    assert again.notes == found.notes


def test_a_city_that_rules_out_one_error_is_left_out_under_the_others_too():
    data = cities()
    smooth = data["city"] == "c2"
    data.loc[smooth, "pm10"] = np.exp(3 + np.sin(np.arange(smooth.sum()) / 3))
    table = compare(data, exposures=BOTH, errors=[0, 0.1], by="city").table
    assert list(table["cities"]) == [3, 3, 4, 4]
    assert "leaves out c2" in table["note"][0]
    same = compare(data, exposures=BOTH, errors=[0, 0.1], by="city", same_days=True).table
    assert (set(same["cities"]), same["nobs"].nunique()) == ({3}, 1)


def ages(seed, effects=(0.003, 0.003), days=400):
    """Two groups that share a disturbance which the model lacks."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"date": pd.date_range("2001", periods=days)})
    frame["pm10"] = 30 * np.exp(0.4 * autoregression(rng, days))
    common = 200 * np.exp(0.12 * rng.normal(size=days))
    return pd.concat(
        frame.assign(age=age, n=rng.poisson(common * np.exp(effect * frame["pm10"])))
        for age, effect in zip(["young", "old"], effects, strict=True)
    )


def by_age(data, **options):
    return tx.compare("~ 1", data, counts="n", exposures="pm10", subgroup="age", **options)


def test_the_test_between_subgroups_equals_a_stacked_fit_clustered_by_day():
    data = ages(1, effects=(0.002, 0.003), days=1500).sample(frac=1, random_state=1)
    found = by_age(data, cov_type="newey-west")
    old = (data["age"] == "old").to_numpy(float)
    design = np.column_stack([np.ones(len(data)), old, data["pm10"], old * data["pm10"]])
    stacked = sm.GLM(data["n"].to_numpy(), design, sm.families.Poisson()).fit(
        cov_type="hac-groupsum",
        cov_kwds={"time": data["date"].rank(method="dense").to_numpy(int) - 1, "maxlags": 7,
                  "use_correction": False},
    )  # fmt: skip
    beta = found.table.set_index("subgroup")["beta"]
    assert beta["old"] - beta["young"] == pytest.approx(stacked.params[3])
    (test,) = found.differences.itertuples()
    assert (test.statistic, test.df) == (pytest.approx(stacked.tvalues[3] ** 2), 1)
    assert "city" not in found.summary().lower()


@pytest.mark.slow
def test_that_test_keeps_its_level_where_an_independent_one_would_never_reject():
    found = [by_age(ages(seed)) for seed in range(120)]
    assert 0.75 < np.mean([each.differences["statistic"][0] for each in found]) < 1.35
    naive = [np.ptp(each.table["beta"]) ** 2 / np.sum(each.table["se"] ** 2) for each in found]
    assert np.mean(naive) < 0.4


def test_subgroups_of_several_cities_pool_their_differences():
    parts = {seed: ages(seed, effects=(0.002, 0.003)) for seed in range(3)}
    parts[2] = parts[2][::-1]  # so that its groups come in the other order
    data = pd.concat(
        [*(part.assign(city=k) for k, part in parts.items()), ages(9)[:400].assign(city=9)]
    )
    found = by_age(data, by="city", pooling="fixed")
    assert list(found.table["cities"]) == [4, 3]
    gaps, weights = [], []
    for own in map(by_age, parts.values()):
        beta = own.table.set_index("subgroup")["beta"]
        gaps.append(beta["old"] - beta["young"])
        weights.append(own.differences["statistic"][0] / gaps[-1] ** 2)
    assert found.differences["statistic"][0] == pytest.approx(
        np.dot(gaps, weights) ** 2 / sum(weights)
    )


def test_the_order_of_a_citys_subgroups_does_not_matter():
    def city(seed):
        data = ages(seed)
        few = np.random.default_rng(seed).poisson(3, 400)
        return pd.concat([data, data[:400].assign(age="infant", n=few)]).assign(city=seed)

    tests = [
        by_age(pd.concat([city(1), city(2)[::step]]), by="city", pooling="fixed").differences
        for step in (1, -1)
    ]
    assert tests[0]["statistic"][0] == pytest.approx(tests[1]["statistic"][0])


def test_an_interquartile_range_counts_each_day_once_whatever_its_subgroups():
    data = ages(1)
    high_days_twice = data[(data["age"] == "young") | (data["pm10"] > 30)]
    expected = stats.iqr(data["pm10"][:400])
    assert_allclose(by_age(high_days_twice, per="iqr").table["per"], expected)


def test_days_are_held_again_when_holding_them_empties_a_stratum():
    data = simulate()
    # Days 0 and 7 share a stratum, in which each outcome has one event only.
    data.loc[[0, 7, 14, 21, 28], ["asthma", "other count"]] = 0
    data.loc[0, ["asthma", "other count"]] = [5, np.nan]
    data.loc[7, "other count"] = 5
    found = compare(data, counts=["asthma", "other count"], strata="month-weekday", same_days=True)
    assert found.table["nobs"].nunique() == 1


def test_a_comparison_is_repeated_by_its_arguments_and_stored_whole():
    data = simulate().set_index("date").assign(unused="x")
    lags = [1, tx.DistributedLag(0, 3, df=2)]
    found = compare(data, lags=lags, errors=[0, 0.1], same_days=True, per="iqr")
    assert list(found.data) == ["date", "asthma", "pm10", "temperature"]
    stored = pickle.loads(pickle.dumps(found))
    for other in (stored, tx.compare(data=stored.data, **stored.arguments)):
        pd.testing.assert_frame_equal(other.table, found.table)
        assert other.summary() == found.summary()
    assert stored.fit(3).effect(1).estimate == pytest.approx(found.table["beta"][3])


def test_a_note_names_exactly_its_fits():
    names = [(city, lag) for city in "abc" for lag in ("lag 0", "lag 1")]
    about = {
        "everywhere": names,
        "by city": names[:4],
        "by lag": names[1::2],
        "scattered": [names[0], names[3]],
    }
    fits = [(name, [note for note, own in about.items() if name in own]) for name in names]
    assert sorted(named_notes(fits)) == [
        "All fits: everywhere",
        "For a or b: by city",
        "For a, lag 0; b, lag 1: scattered",
        "For lag 1: by lag",
    ]


@pytest.mark.slow
def test_hong_kongs_table_equals_its_single_fits():
    data = tx.read_table(shared("series/hong_kong_admissions.csv"))
    terms, lags = "~ ns(date, 21) + ns(temp, 4) + weekday(date)", LAGS | {"lag 1": 1}
    table = tx.compare(
        terms, data, counts=["resp", "cardio"], exposures=["rsp", "no2", "so2", "o3"],
        lags=lags.values(), errors=[0, 0.1, 0.2],
    ).table  # fmt: skip
    assert len(table) == 96
    assert list(table["beta"][:2].round(6)) == [0.000766, 0.000933]
    for row in table.itertuples():
        result = single(data, row, lags=lags, terms=terms)
        assert_row(row, result.effect(10), result.nobs)
        assert row.note == " ".join(result.warnings)


@pytest.mark.parametrize("function", [tx.compare, tx.fit_many])
def test_every_argument_of_the_model_is_taken(function):
    names = set(inspect.signature(function).parameters)
    lacking = set(inspect.signature(tx.DailyCountModel).parameters) - names
    assert {f"{name}s" for name in lacking} <= names


@pytest.mark.filterwarnings("ignore:The table has")
def test_shapes_lags_and_levels_go_by_pollutant_and_each_group_has_its_row(data):
    data = data.assign(late=data.index % 50 > 24)
    options = {"shape": {"no2": tx.Spline(2)}, "modifier": "late"}
    lags, error = {"pm10": 1, "no2": tx.MeanLag(0, 1)}, tx.MonitorError(0.1, scale="additive")
    offset = np.sin(data.index.to_numpy()) / 9
    found = compare(
        data, exposures=["pm10", "no2"], lags=lags, errors=error, adjusted=True, offset=offset,
        **options,
    )  # fmt: skip
    both = tx.DailyCountModel(
        f"asthma {TERMS}", data, exposure=["pm10", "no2"], lag=lags, error=error, offset=offset,
        **options,
    )._fit("weave")  # fmt: skip
    lower, upper = data["no2"].quantile([0.25, 0.75])
    rows = found.table.query("adjusted_for != ''")
    theirs = both.effects(per=10, at=upper, reference=lower)
    for name in ("exposure", "group", "lags", "change"):
        assert rows[name].tolist() == theirs[name].tolist()
    assert_allclose(rows[["per", "ratio", "lower"]], theirs[["per", "ratio", "lower"]], rtol=1e-6)
    assert_allclose(rows[["at", "reference"]].iloc[-1], [upper, lower])
    assert f"{upper:.4g} against {lower:.4g}" in found.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": 30}, "at= is for a spline"),
        ({"shape": {"pm10": tx.Spline(2)}, "at": {"no2": 30}}, "at= is for a spline"),
        ({"shape": tx.Spline(2), "at": {"o3": 30}}, "at= names 'o3'"),
        ({"personal": 0.5, "adjusted": True}, "for one pollutant with a straight line"),
    ],
)
def test_what_no_row_could_use_is_refused(data, options, message):
    with pytest.raises(tx.OptionError, match=message):
        compare(data, exposures=["pm10", "no2"], **options)


def test_cities_are_pooled_by_the_method_asked_for_in_rows_and_in_the_test_of_subgroups():
    # The subgroups differ by 0 to 0.012 from city to city, which fixed effects take no heed of.
    parts = {
        (city, age): tx.simulate_series(400, baseline=300, effect=effect, seed=2 * city + age)
        .assign(city=city, age=age, date=lambda d, age=age: d.index + 1000 * age)
        for city in range(5)
        for age, effect in enumerate([0, 0.003 * city])
    }  # fmt: skip
    effects = {
        key: tx.DailyCountModel("asthma ~ 1", part, exposure="pm10").fit("model").effect(per=1)
        for key, part in parts.items()
    }
    gaps = [effects[city, 1].estimate - effects[city, 0].estimate for city in range(5)]
    variances = [effects[city, 1].se ** 2 + effects[city, 0].se ** 2 for city in range(5)]
    statistics = {}
    for method in ("reml", "fixed"):
        found = tx.compare(
            "asthma ~ 1", pd.concat(parts.values()), exposures="pm10", by="city", subgroup="age",
            pooling=method, cov_type="model",
        )  # fmt: skip
        older = tx.pool([effects[city, 1] for city in range(5)], method=method).effect(per=1)
        assert found.table["se"][1] == pytest.approx(older.se)
        # The subgroups share no day, so their estimates are independent.
        expected = tx.pool_coefficients(gaps, variances, method=method).tvalues.item() ** 2
        statistics[method] = found.differences["statistic"].item()
        assert statistics[method] == pytest.approx(expected)
    assert statistics["fixed"] > 10 * statistics["reml"]


@pytest.mark.filterwarnings("ignore:The table has")
def test_each_pair_gets_its_own_error_correlation_in_either_order(data):
    data = data.assign(o3=data["stagnation"] + 10 + np.random.default_rng(0).random(len(data)))
    error, given = (
        tx.MonitorError(0.1, scale="additive"),
        {("no2", "pm10"): 0.5, ("no2", "o3"): -0.4},
    )
    table = compare(
        data, exposures=["pm10", "no2", "o3"], errors=error, adjusted=True, error_correlation=given
    ).table.set_index(["exposure", "adjusted_for"])
    for pair in (("pm10", "no2"), ("no2", "o3"), ("pm10", "o3")):
        r = given.get(pair) or given.get(pair[::-1]) or 0
        model = tx.DailyCountModel(
            f"asthma {TERMS}", data, exposure=list(pair), error=error, error_correlation=r
        )
        assert table.loc[pair, "beta"] == pytest.approx(model._fit("weave").params[pair[0]])


def test_subgroups_curves_are_compared_at_the_same_levels_in_each_group(data):
    data = data.assign(late=data.index % 50 > 24)
    other = data.assign(date=data["date"] + pd.Timedelta(days=5000), pm10=1.2 * data["pm10"])
    stacked = pd.concat([data.assign(age="young"), other.assign(age="old")])
    found = compare(stacked, subgroup="age", shape=tx.Spline(2), modifier="late")
    assert found.table["change"].nunique() == 1
    for test in found.differences.itertuples():
        rows = found.table[found.table["group"] == test.group]
        assert test.statistic == pytest.approx(np.ptp(rows["beta"]) ** 2 / np.sum(rows["se"] ** 2))
    assert len(found.differences) == 2
