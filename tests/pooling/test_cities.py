import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.signal import argrelmax
from scipy.stats import multivariate_normal

import tsexposure as tx
from tests.support import R

FORMULA = "asthma ~ ns(date, 3) + lag(temperature, 1)"
OPTIONS = {"exposure": "pm10", "lag": 1, "error": tx.MonitorError(0.1)}


@pytest.fixture
def cities():
    frames = [
        tx.simulate_series(200, baseline=20, correlation="ar", seed=k).assign(city=c)
        for k, c in enumerate("ABC")
    ]
    frames[1]["date"] += pd.Timedelta(days=200)  # starts the day after A ends
    return pd.concat(frames).sample(frac=1, random_state=1)


@pytest.mark.parametrize("where", ["here", "workers", "cluster"])
@pytest.mark.slow
def test_nothing_crosses_cities_and_a_failure_leaves_the_rest(cities, where, request):
    cities.loc[cities["city"] == "C", "asthma"] = 0
    workers = {"jobs": 2 if where == "workers" else 1}
    if where == "cluster":
        workers = {"scheduler": request.getfixturevalue("cluster").scheduler_address}
    with pytest.warns(tx.TsExposureWarning, match="C was not fitted: All counts"):
        fits = tx.fit_many(FORMULA, cities, by="city", **OPTIONS, **workers)
    assert (sorted(fits), list(fits.failures)) == (["A", "B"], ["C"])
    for city, result in pickle.loads(pickle.dumps(fits)).items():
        own = cities[cities["city"] == city]
        alone = tx.DailyCountModel(FORMULA, own, **OPTIONS).fit()
        assert result.nobs == 198  # the first day has no lagged temperature, and so no moments
        assert_allclose(result.bse, alone.bse)
        assert_allclose(result.predict(own), alone.predict(own))
    assert list(fits.tidy()["nobs"]) == [198, 198, 0]
    assert "C was not fitted" in pickle.loads(pickle.dumps(tx.pool(fits))).summary()


def test_finished_cities_keep_no_design(cities):
    errors = {"A": None, "B": tx.MonitorError(0.1), "C": tx.MonitorError(0.2)}
    fits = tx.fit_many(FORMULA, cities, by="city", exposure="pm10", error=errors)
    assert [fits[city].error_fraction for city in "ABC"] == [0, 0.1, 0.2]
    assert not {"_estimate", "_layout"} & {*vars(fits["A"]), *vars(fits["A"].model)}


def test_a_mistake_common_to_all_cities_is_an_error(cities):
    with pytest.raises(tx.DataError, match="No city could be fitted.*Did you mean 'temperature'"):
        tx.fit_many("asthma ~ temprature", cities, by="city", exposure="pm10")


def effects(beta, se, per=1, **changes):
    shared = {"per": per, "exposure": "pm10", "lags": "lag 0"} | changes
    return [tx.Effect.wald(b, s, **shared) for b, s in zip(beta, se, strict=True)]


@pytest.mark.parametrize("scale", [1, 1e-4])
@pytest.mark.parametrize("frozen", R["pool"], ids=["reml", "fixed", "reml at zero"])
def test_pool_equals_metafor(frozen, scale):
    given = effects(scale * np.array(frozen["beta"]), scale * np.array(frozen["se"]), per=10)
    pooled = tx.pool(given, method={"REML": "reml", "FE": "fixed"}[frozen["method"]])
    effect, new, cities = pooled.effect(1 / scale), pooled.prediction(1 / scale), pooled.cities()
    ours = {
        "mean": effect.estimate, "mean_se": effect.se, "tau2": pooled.tau2 / scale**2,
        "i2": pooled.i2, "q": pooled.q, "q_pvalue": pooled.q_pvalue,
        "prediction": np.log([new.lower, new.upper]),
        "shrunken": cities["shrunken_beta"] / scale, "shrunken_se": cities["shrunken_se"] / scale,
    }  # fmt: skip
    for name, value in ours.items():
        assert_allclose(value, frozen[name], atol=1e-8, err_msg=name)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"per": 10}, "increments"), ({"lags": "lag 1"}, "lags"), ({"exposure": "no2"}, "exposures")],
)
def test_pool_refuses_effects_of_different_things(change, message):
    with pytest.raises(tx.DataError, match=f"different {message} cannot be pooled"):
        tx.pool(effects([0.1], [0.1]) + effects([0.1], [0.1], **change))


def test_pool_refuses_fits_at_different_lags(year):
    fits = [
        tx.DailyCountModel("asthma ~ 1", year, exposure="pm10", lag=lag).fit() for lag in (0, 1)
    ]
    with pytest.raises(tx.DataError, match="lag 0.*lag 1"):
        tx.pool(fits)
    assert tx.pool(fits[:1]).effect().se == pytest.approx(fits[0].effect().se)


def test_pooled_sensitivity_pools_each_fraction(cities):
    options = {"by": "city", "exposure": "pm10", "lag": 1}
    template = tx.MonitorError(0.5, predictors="stagnation")
    table = tx.pooled_sensitivity(FORMULA, cities, [0, 0.1, 0.99], error=template, per=5, **options)
    error = tx.MonitorError(0.1, predictors="stagnation")
    pooled = tx.pool(tx.fit_many(FORMULA, cities, error=error, **options))
    assert list(table["cities"]) == [3, 3, 0]
    assert table["lower"][1] == pytest.approx(pooled.effect(5).lower)
    assert "rule out" in table["note"][2]
    with pytest.raises(tx.OptionError, match="interquartile"):
        tx.pooled_sensitivity(FORMULA, cities, per="IQR", **options)


@pytest.mark.parametrize("far", [10, 30], ids=["the first peak", "the last"])
def test_reml_takes_the_higher_of_two_peaks(far):
    beta, se = np.array([-0.1, 0.1, -0.1, 0.1, far]), np.array([0.01, 0.01, 0.01, 0.01, 2.2])
    contrasts, grid = null_space(np.ones((1, 5))), np.geomspace(1e-4, 1e4, 1500)
    likelihood = np.array(
        [
            multivariate_normal.logpdf(beta @ contrasts, cov=contrasts.T * (se**2 + t) @ contrasts)
            for t in grid
        ]
    )
    peaks = grid[argrelmax(likelihood)]
    assert len(peaks) == 2
    assert grid[likelihood.argmax()] == peaks[int(far == 30)]
    assert tx.pool(effects(beta, se)).tau2 == pytest.approx(grid[likelihood.argmax()], rel=0.02)
