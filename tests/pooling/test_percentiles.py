"""Curves on each city's own percentiles, their minima, and attributable cases from them."""

import json
import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import tsexposure as tx
from tests.support import autoregression, shared

SHAPE = tx.Spline(percentiles=[10, 75, 90], degree=2)
MODEL = {"by": "city", "exposure": "temp", "cov_type": "model"}
COUNTRY = {f"c{at}": "xxxyyzzz"[at] for at in range(8)}


def simulate(at, days=700):
    """Simulated: risk is least near each city's 70th percentile, and acts at lags 0 and 1."""
    rng = np.random.default_rng(at)
    z = autoregression(rng, days)
    risk = rng.uniform(0.03, 0.07) * (z - 0.5) ** 2
    deaths = rng.poisson(150 * np.exp((risk + np.roll(risk, 1)) / 2)).astype(float)
    city = pd.DataFrame({"date": pd.date_range("2001", periods=days), "deaths": deaths})
    city["temp"] = np.round(5 * at + (4 + at) * z, 1)
    city.loc[[50, 300], "temp"] = city.loc[[90, 91], "deaths"] = np.nan
    return city.assign(city=f"c{at}", country=COUNTRY[f"c{at}"]).drop(400)


@pytest.fixture(scope="module")
def data():
    return pd.concat(map(simulate, range(8)), ignore_index=True)


@pytest.fixture(scope="module")
def fits(data):
    return tx.fit_many("deaths ~ 1", data, shape=SHAPE, lag=tx.MeanLag(0, 1), **MODEL)


@pytest.fixture(scope="module")
def pooled(fits):
    return tx.pool(fits, within=COUNTRY)


def basis(x, readings, degree=2):
    """patsy's B-splines, which are R's, on the percentiles of these readings."""
    low, *knots, high = np.nanpercentile(readings, [0, 10, 75, 90, 100])
    asked = {"knots": knots, "degree": degree, "lower_bound": low, "upper_bound": high}
    return np.asarray(patsy.bs(np.ravel(x), **asked))


def summed(pooled, city):
    return pooled.shrunken().loc[city].to_numpy()


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_b_spline_is_statsmodels_on_patsys_basis_and_straight_beyond(degree):
    city = simulate(1).dropna()
    shape = tx.Spline(percentiles=[10, 75, 90], degree=degree)
    ours = tx.DailyCountModel("deaths ~ 1", city, exposure="temp", shape=shape).fit()
    columns = sm.add_constant(basis(city["temp"], city["temp"], degree))
    assert_allclose(
        ours.params, sm.GLM(city["deaths"], columns, sm.families.Poisson()).fit().params
    )
    for end, step in ((city["temp"].max(), 1), (city["temp"].min(), -1)):
        with pytest.warns(tx.TsExposureWarning, match="extrapolation"):
            curve = ours.curve(end + step * np.array([-1e-5, 0, 1, 2]))["estimate"]
        assert_allclose(np.diff(curve) / [1e-5, 1, 1], curve[3] - curve[2], rtol=1e-3)


def test_a_b_spline_by_its_df_has_so_many_coefficients():
    model = tx.DailyCountModel(
        "deaths ~ 1", simulate(1), exposure="temp", shape=tx.Spline(5, degree=3)
    )
    assert len(model.fit().params) == 1 + 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"percentiles": [0.1, 0.75]}, "write 75 for 0.75"),
        ({"percentiles": [0, 50]}, "above 0 and below 100"),
        ({"percentiles": [50], "knots": [3]}, "either knots or percentiles"),
        ({"degree": 4}, "degree must be"),
        ({"df": 2, "degree": 2}, "df must be a whole number from 3"),
        ({"percentiles": [10, 90]}, "Percentiles 0 and 10 of 'temp' are both 5"),
    ],
)
def test_a_spline_that_cannot_be_made_is_refused(options, message):
    city = simulate(1).assign(temp=lambda d: d["temp"].clip(5))
    with pytest.raises(tx.TsExposureError, match=message):
        tx.DailyCountModel("deaths ~ 1", city, exposure="temp", shape=tx.Spline(**options)).fit()


def test_each_city_is_read_on_its_own_basis_and_the_pooled_curve_on_the_mean(data, fits, pooled):
    temps = data.groupby("city")["temp"]
    own, asked = temps.get_group("c7"), {"at": "99%", "reference": "50%"}
    rise = np.diff(basis(np.nanpercentile(own, [50, 99]), own), axis=0)[0]
    row = pooled.cities(**asked).set_index("city").loc["c7"]
    assert row["beta"] == pytest.approx(fits["c7"].effect(**asked).estimate)
    assert row["shrunken_beta"] == pytest.approx(rise @ summed(pooled, "c7"))
    effect = pooled.effect(at=own.quantile(0.99), reference=own.median(), city="c7")
    assert [effect.estimate, effect.se] == pytest.approx([row["shrunken_beta"], row["shrunken_se"]])

    mean = temps.quantile(np.arange(101) / 100).unstack().mean().to_numpy()
    rise = np.diff(basis(mean[[50, 99]], mean), axis=0)[0]
    effect = pickle.loads(pickle.dumps(pooled)).effect(**asked)
    assert effect.estimate == pytest.approx(rise @ pooled.params)
    assert "at percentile 99 against percentile 50" in str(effect)


@pytest.mark.parametrize("method", ["effect", "prediction", "cities", "curve", "lag_effects"])
def test_a_level_in_degrees_needs_a_city(pooled, method):
    with pytest.raises(tx.OptionError, match="over percentiles.*name a city"):
        getattr(pooled, method)(at=25)


def test_other_questions_without_an_answer_say_why(pooled, data):
    with pytest.raises(tx.OptionError, match="no city 'c77'.*Did you mean 'c7'"):
        pooled.curve(city="c77")
    with pytest.raises(tx.OptionError, match='as in effect.at="75%", reference="25%"'):
        pooled.effect()
    with pytest.raises(tx.OptionError, match="no test of linearity"):
        pooled.linearity()
    with pytest.raises(tx.OptionError, match="percentile such as"):
        pooled.effect(at="101%")
    with pytest.raises(tx.OptionError, match="needs shape=tx.Spline"):
        tx.pool(tx.fit_many("deaths ~ 1", data, **MODEL)).minimum()


def test_the_minima_and_their_limits_are_those_of_drawn_curves(data, fits, pooled):
    own = data.query("city == 'c3'")["temp"]
    grid = np.nanpercentile(own, range(1, 100))
    result, rng = fits["c3"], np.random.default_rng(1)
    for found, mean, cov in (
        (pooled.minimum().loc["c3"], summed(pooled, "c3"), pooled.shrunken_cov()[3]),
        (result.minimum().iloc[0], result.params[1:], result.cov_params().iloc[1:, 1:]),
    ):
        least = np.argmin(np.round(basis(grid, own) @ mean, 12))
        assert [found["percentile"], found["value"]] == pytest.approx([least + 1, grid[least]])
        drawn = np.argmin(basis(grid, own) @ rng.multivariate_normal(mean, cov, 20000).T, axis=0)
        limits = np.quantile(drawn + 1, [0.025, 0.975])
        assert_allclose(found[["percentile_lower", "percentile_upper"]].astype(int), limits, atol=1)
        assert found["lower"] < found["value"] < found["upper"]
        assert found["note"] == ""
    least = result.minimum()["value"].item()
    assert result.attributable("minimum", side="both") == result.attributable(least, side="both")


def test_a_minimum_at_an_end_is_noted():
    data = tx.simulate_series(1000, baseline=2000, seed=1)
    result = tx.DailyCountModel("asthma ~ 1", data, exposure="true_pm10", shape=tx.Spline(2)).fit()
    assert result.minimum()["percentile"].item() == 1
    assert "lowest at an end" in result.minimum()["note"].item()


def forward_cases(city, risk, lags):
    """The cases by a loop over the calendar, from each day's log risk against the reference."""
    days = city.assign(risk=risk).set_index("date").asfreq("D")
    ahead = pd.concat([days["deaths"].shift(-lag) for lag in lags], axis=1).mean(
        axis=1, skipna=False
    )
    known = ahead.notna() & days["temp"].notna()
    cases = ((1 - np.exp(-days["risk"])) * ahead)[known].sum()
    return cases / ahead[known].sum() * city["deaths"].sum()


@pytest.mark.parametrize("side", ["both", "below", "above"])
def test_the_cases_are_a_loops_and_add_up(data, pooled, side):
    found, least = pooled.attributable(side=side), pooled.minimum()["value"]
    for name, city in data.groupby("city"):
        x = city["temp"].fillna(least[name])
        x = {"both": x, "below": x.clip(upper=least[name]), "above": x.clip(least[name])}[side]
        risk = (basis(x, city["temp"]) - basis(least[name], city["temp"])) @ summed(pooled, name)
        assert found.table.loc[name, "cases"] == pytest.approx(forward_cases(city, risk, [0, 1]))
    assert_allclose(
        found.groups[["cases", "total"]], found.table.groupby(COUNTRY)[["cases", "total"]].sum()
    )
    assert found.cases == pytest.approx(found.table["cases"].sum())
    assert found.fraction == pytest.approx(found.cases / data["deaths"].sum())
    assert found.cases_lower < found.cases < found.cases_upper
    assert "each city's minimum-risk point" in str(found)
    assert "with only 3 groups they run narrow" in str(found)


def test_a_lines_cases_and_their_limits_follow_from_the_shrunken_slopes(data):
    fits = tx.fit_many("deaths ~ 1", data, lag=2, **MODEL)
    for method in ("reml", "fixed"):
        pooled = tx.pool(fits, method=method)
        found, slopes = pooled.attributable(10, draws=20000), pooled.cities(1).set_index("city")

        def cases(column, slopes=slopes):
            return [
                forward_cases(
                    own, np.log(slopes.loc[name, column]) * (own["temp"] - 10).clip(0), [2]
                )
                for name, own in data.groupby("city")
            ]

        assert_allclose(found.table["cases"], cases("shrunken_ratio"))
        width = (found.table["cases_upper"] - found.table["cases_lower"]).to_numpy()
        assert_allclose(
            (found.table["cases_lower"] - cases("shrunken_lower")) / width, 0, atol=0.02
        )
    # Under fixed effects the cities have one slope, so their limits add up only if drawn jointly.
    assert found.cases_upper == pytest.approx(found.table["cases_upper"].sum())


def test_corrected_cities_get_their_true_cases_and_a_note_on_their_shared_error():
    rng, parts, truth = np.random.default_rng(0), [], 0
    for at in range(6):
        true = 30 + 8 * autoregression(rng, 3000)
        mean = 400 * np.exp(0.004 * true)
        truth += np.sum(mean * (1 - np.exp(-0.004 * np.maximum(true - 35, 0))))
        columns = {"temp": true + rng.normal(0, 4, 3000), "deaths": rng.poisson(mean)}
        parts.append(pd.DataFrame(columns).assign(date=range(3000), city=at))
    error = tx.MonitorError(variance=16, scale="additive")
    pooled = tx.pool(tx.fit_many("deaths ~ 1", pd.concat(parts), error=error, **MODEL))
    assert pooled.attributable(35).cases == pytest.approx(truth, rel=0.04)
    assert "higher or lower than their city" in str(pooled.attributable(35))
    assert any("share one assumption" in note for note in pooled.notes)
    errors = {at: tx.MonitorError(variance=14 + at, scale="additive") for at in range(6)}
    pooled = tx.pool(tx.fit_many("deaths ~ 1", pd.concat(parts), error=errors, **MODEL))
    assert not any("share one assumption" in note for note in pooled.notes)


def test_a_reference_beyond_a_citys_readings_warns(pooled):
    with pytest.warns(tx.TsExposureWarning, match="beyond the readings of c0, c1"):
        pooled.attributable(30)
    assert pooled.attributable(30, side="above").table.loc["c0", "cases"] == 0
    assert pooled.attributable("5%").table["reference"].nunique() == 8


def test_every_table_gives_the_same_nested_effect(data, pooled):
    model = {"shape": SHAPE, "within": "country", "by": "city", "cov_type": "model", "at": "99%"}
    expected = pooled.effect(at="99%", reference="50%")
    lag = tx.MeanLag(0, 1)
    for table in (
        tx.compare("deaths ~ 1", data, exposures="temp", lags=lag, **model).table,
        tx.pooled_sensitivity("deaths ~ 1", data, [0], exposure="temp", lag=lag, **model),
    ):
        assert_allclose(
            table.loc[0, ["beta", "se"]].astype(float), [expected.estimate, expected.se]
        )
    with pytest.raises(tx.DataError, match="'country' varies within c0"):
        tx.compare("deaths ~ 1", data.assign(country=data.index % 2), exposures="temp", **model)


@pytest.mark.slow
def test_ten_real_series_equal_dlnm_and_mixmeta():
    expected = json.loads(shared("series/reference_pooling.json").read_text())["ten_series"]
    data = pd.read_csv(shared("series/ten_series.csv.gz"), parse_dates=["date"]).groupby("place")
    lag = tx.DistributedLag(0, 21, knots=np.exp(np.arange(1, 4) * (1 + np.log(21)) / 4 - 1))
    fits = {
        name: tx.DailyCountModel(
            f"count ~ weekday(date) + ns(date, {8 * own['date'].dt.year.nunique()})", own,
            exposure="temp", lag=lag, shape=SHAPE,
        ).fit("model")
        for name, own in data
    }  # fmt: skip
    pooled = tx.pool(
        fits, moderators=data["temp"].agg(average="mean", range=lambda x: np.ptp(x.dropna()))
    )
    assert_allclose((pooled.params - expected["coef"]) / pooled.bse, 0, atol=0.01)
    assert_allclose(pooled.bse, expected["se"], rtol=0.01)
    assert_allclose(pooled.between, expected["psi"], atol=0.001 * np.max(expected["psi"]))
    assert pooled.llf == pytest.approx(expected["loglik"], abs=0.001)
    assert [pooled.q, pooled.q_df] == pytest.approx([expected["q"], expected["q_df"]], rel=1e-5)
    for name in ("average", "range"):
        assert pooled.moderation(name).statistic == pytest.approx(
            expected[f"wald_{name}"], rel=0.001
        )
    cases = [pooled.attributable(side=side) for side in ("both", "below", "above")]
    assert_allclose([each.cases for each in cases], expected["cases_both_cold_heat"], rtol=0.001)
    assert cases[0].total == expected["total_count"]
    minima = pooled.minimum()
    for at, name in enumerate(fits):
        own, blup = expected["places"][name], expected["places"][name]["blup"]
        assert_allclose(
            (pooled._fit.estimates[at] - own["first_coef"]) / own["first_se"], 0, atol=1e-4
        )
        assert_allclose(pooled._fit.covariances[at].diagonal() ** 0.5, own["first_se"], rtol=1e-4)
        assert_allclose((summed(pooled, name) - blup["coef"]) / blup["se"], 0, atol=0.01)
        assert minima.loc[name, "percentile"] == blup["minimum_percentile"]
        assert minima.loc[name, "value"] == pytest.approx(blup["minimum"])
        curve = pooled.curve(["1%", "99%"], "minimum", city=name)
        assert_allclose(curve["estimate"], blup["log_rr_p1_p99"], atol=0.001)
        gaps = np.subtract(
            [e.table.loc[name, "cases"] for e in cases], blup["cases_both_cold_heat"]
        )
        assert (np.abs(gaps) <= 0.01 * np.ptp(blup["cases_intervals"], axis=1)).all()
        assert cases[0].table.loc[name, "total"] == blup["total_count"]
