"""Tables of pooled effects compare like with like."""

import pickle
from dataclasses import replace

import pandas as pd
import pytest

import tsexposure as tx

OPTIONS = {"by": "city", "exposure": "pm10"}


@pytest.fixture
def cities():
    """The last two are too persistent to hold much error, and have a larger effect."""
    kinds = {"a": (0.5, 0.001), "b": (0.5, 0.001), "c": (0.95, 0.006), "d": (0.97, 0.006)}
    frames = [
        tx.simulate_series(
            700, baseline=100, effect=effect, rho=[rho], correlation="ar", error_fraction=0.01,
            residual_variance=0.3, seed=seed,
        ).assign(city=name)
        for seed, (name, (rho, effect)) in enumerate(kinds.items())
    ]  # fmt: skip
    return pd.concat(frames)


def test_a_city_that_rules_out_one_fraction_leaves_every_row(cities):
    error = tx.MonitorError(0, predictors="stagnation + weekday(date)")
    with pytest.warns(tx.TsExposureWarning, match="was not fitted"):
        table = tx.pooled_sensitivity("asthma ~ 1", cities, [0, 0.2], error=error, **OPTIONS)
    assert list(table["cities"]) == [2, 2]
    assert table["note"].str.contains("Every row leaves out c, d").all()
    kept = tx.fit_many("asthma ~ 1", cities[cities["city"] < "c"], **OPTIONS)
    assert table["beta"][0] == pytest.approx(tx.pool(kept).params["pm10"])
    assert table["beta"][1] > table["beta"][0]


@pytest.mark.parametrize("jobs", [1, 2])
@pytest.mark.slow
def test_the_largest_fraction_that_all_cities_allow_is_kept(cities, jobs):
    bounds = []
    for _, city in cities.groupby("city"):
        with pytest.raises(tx.ErrorFractionError) as refused:
            tx.DailyCountModel(
                "asthma ~ 1", city, exposure="pm10", error=tx.MonitorError(0.9)
            ).fit()
        bounds.append(refused.value.largest)
    with pytest.raises(tx.ErrorFractionError, match="No city could be fitted") as refused:
        tx.fit_many("asthma ~ 1", cities, error=tx.MonitorError(0.9), jobs=jobs, **OPTIONS)
    assert refused.value.largest == pytest.approx(min(bounds))


def test_odds_ratios_pool_to_an_odds_ratio_and_not_with_relative_risks():
    risk = tx.Effect.wald(0.1, 0.02, per=1, exposure="no2")
    odds = replace(risk, measure="Odds ratio")
    pooled = pickle.loads(pickle.dumps(tx.pool([odds, odds])))
    assert pooled.effect().measure == "Odds ratio"
    assert "Relative risk" not in pooled.summary()
    assert " RR " not in pooled.summary()
    with pytest.raises(tx.DataError, match="1 has the odds ratio; 2 has the relative risk"):
        tx.pool([odds, risk])
