"""Fits that can go wrong on ordinary data: each is right, or says so and shows a way out."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest

import tsexposure as tx
from tests.support import autoregression
from tsexposure.cli import main
from tsexposure.errors import attempt

TREND = "y ~ ns(date, per_year=7) + weekday(date)"


def sampled_beside_daily(seed, every, days=1500):
    """Simulated: particles read one day in so many, and a harmless gas read daily."""
    rng = np.random.default_rng(seed)
    shared = autoregression(rng, days)
    pm, gas = 40 + 10 * shared, 40 + 6 * shared + 8 * autoregression(rng, days)
    data = pd.DataFrame(
        {"date": pd.date_range("2010", periods=days), "y": 100 * np.exp(0.004 * pm)}
    )
    read = np.arange(days) % every == 0 if every >= 3 else rng.random(days) < 1 / every
    pm, gas = np.array([pm, gas]) + rng.normal(0, 2.5, (2, days))
    return data.assign(pm=np.where(read, pm, np.nan), gas=gas)


def imputed(data, missing="impute", exposure=("pm", "gas")):
    error = tx.MonitorError(variance=2.5**2, scale="additive")
    model = tx.DailyCountModel("y ~ 1", data, exposure=exposure, error=error, missing=missing)
    return model._fit("model")


@pytest.mark.parametrize("every", [6, 3])
def test_imputing_most_days_from_another_pollutant_is_refused_with_a_way_out(every):
    tables = [sampled_beside_daily(seed, every) for seed in range(20)]
    with pytest.raises(tx.DataError, match="pm on 1,[0-9]+ days beside other.* missing='drop'"):
        imputed(tables[0])
    advised = np.mean([imputed(each, "drop").params[["pm", "gas"]] for each in tables], axis=0)
    assert advised == pytest.approx([0.004, 0], abs=1.5e-4)
    assert imputed(tables[0], exposure="pm").warnings == []


def test_the_loss_that_a_warning_on_imputation_gives_is_about_the_real_one():
    fits = [attempt(lambda s=seed: imputed(sampled_beside_daily(s, 2.3))) for seed in range(30)]
    fits = [each for each in fits if not isinstance(each, tx.ErrorFractionError)]
    assert len(fits) > 25  # such noisy correlations may by chance rule the error out
    told = float(re.search(r"about (\d+)% of its effect", fits[0].warnings[0])[1]) / 100
    assert told / 4 < 1 - np.mean([each.params["pm"] for each in fits]) / 0.004 < 1.5 * told
    assert imputed(sampled_beside_daily(0, 1.25)).warnings == []


def hidden_counts(seed, mean):
    rng = np.random.default_rng(seed)
    x = 30 + 10 * autoregression(rng, 1000)
    y = rng.poisson(mean * np.exp(0.02 * (x - 30)))
    data = pd.DataFrame({"date": pd.date_range("2010", periods=1000), "x": x, "y": y})
    return data, data.assign(y=np.where((y > 0) & (y < 10), "<10", y.astype(str)))


@pytest.mark.slow
def test_suppressed_counts_in_strata_warn_and_the_advice_removes_the_bias():
    ratios = []
    for seed in range(8):
        whole, hidden = hidden_counts(seed, 9)
        strata = [
            tx.DailyCountModel("y ~ 1", each, exposure="x", strata="month-weekday")._fit("model")
            for each in (whole, hidden)
        ]
        assert strata[0].warnings == []
        terms = re.search(r"hide \d\d% .* adjust for (.*) instead", strata[1].warnings[0])[1]
        advised = [
            tx.DailyCountModel(f"y ~ {terms}", d, exposure="x").fit() for d in (whole, hidden)
        ]
        ratios.append([fits[1].params["x"] / fits[0].params["x"] for fits in (strata, advised)])
    biased, mended = np.mean(ratios, axis=0)
    assert biased > 1.08
    assert mended == pytest.approx(1, abs=0.025)


def test_a_few_suppressed_counts_in_strata_do_not_warn():
    hidden = hidden_counts(0, 15)[1]
    assert (hidden["y"] == "<10").mean() > 0.05
    result = tx.DailyCountModel("y ~ 1", hidden, exposure="x", strata="month-weekday").fit()
    assert result.warnings == []


@pytest.mark.parametrize("confounder", ["lag_mean(temperature, 1, 2)", "gappy"])
def test_a_groups_name_changes_nothing(confounder):
    data = tx.simulate_series(250, baseline=50, correlation="ar", seed=2)
    data["gappy"] = data["temperature"].mask(data.index % 50 == 3)
    ratios = [
        tx.DailyCountModel(
            f"asthma ~ {confounder}",
            data.assign(season=np.where(data["date"].dt.month >= 5, name, "cool")),
            exposure="pm10", lag=tx.MeanLag(0, 3), modifier="season", error=tx.MonitorError(0.1),
        )._fit("model").effect(group="cool").estimate
        for name in ("warm", "a warm")
    ]  # fmt: skip
    assert ratios[0] == pytest.approx(ratios[1], rel=1e-8)


@pytest.mark.slow
def test_the_order_of_pollutants_does_not_move_a_spectral_standard_error():
    """Residuals that are nearly white leave the spectrum's likelihood nearly flat."""
    for seed in range(40):
        data = tx.simulate_series(600, correlation="ar", co_pollutant=0.5, seed=seed)
        data = data[np.random.default_rng(seed).random(600) > 0.08]
        first, second = (
            tx.DailyCountModel("asthma ~ ns(date, 10)", data, exposure=order).fit("spectral")
            for order in (["pm10", "no2"], ["no2", "pm10"])
        )
        assert first.bse["pm10"] == pytest.approx(second.bse["pm10"], rel=1e-6)


@pytest.fixture
def smoke():
    rng = np.random.default_rng(1)
    marked = (autoregression(rng, 700) > 1.2).astype(int)
    columns = {"date": pd.date_range("2010", periods=700), "smoke": marked}
    return pd.DataFrame(columns | {"y": rng.poisson(50 * 1.11**marked), "pm": rng.gamma(9, 3, 700)})


def test_an_exposure_of_0_or_1_is_for_1_against_0(smoke):
    result = tx.DailyCountModel("y ~ 1", smoke, exposure="smoke").fit()
    means = smoke.groupby("smoke")["y"].mean()
    pooled = tx.pool([result, pickle.loads(pickle.dumps(result))])
    for each in (result, pooled):
        assert each.effect().ratio == pytest.approx(means[1] / means[0])
        assert "for smoke at 1 against 0" in str(each.summary())
        with pytest.warns(tx.TsExposureWarning, match="runs only from 0 to 1.* per=1"):
            assert each.effect(per=10).ratio == pytest.approx((means[1] / means[0]) ** 10)
    with pytest.warns(tx.TsExposureWarning, match="runs only from 0 to 1"):
        assert "per=1" in tx.compare("y ~ 1", smoke, exposures="smoke", per=10).table["note"][0]
    cities = pd.concat([smoke.assign(city=1), smoke.assign(city=2)])
    for found in (
        tx.compare("y ~ 1", smoke, exposures="smoke").table["ratio"][0],
        result.model.sensitivity([0])["ratio"][0],
        result.effects()["ratio"][0],
        result.bias_analysis(attenuation=1, spread=0).ratio,
        tx.pool([result.effect(), result.effect()]).effect().ratio,
        tx.fit_many("y ~ 1", cities, by="city", exposure="smoke").tidy()["ratio"][0],
        tx.pooled_sensitivity("y ~ 1", cities, [0], by="city", exposure="smoke")["ratio"][0],
    ):
        assert found == pytest.approx(means[1] / means[0])


@pytest.mark.parametrize(
    "line", [["fit", "--co-exposure", "pm"], ["compare", "--exposure", "pm"]], ids=lambda x: x[0]
)
def test_the_commands_and_their_reports_give_1_against_0(smoke, tmp_path, capsys, line):
    smoke.astype({"smoke": bool}).to_csv(tmp_path / "days.csv", index=False)
    given = [line[0], str(tmp_path / "days.csv"), "--count", "y", "--exposure", "smoke", *line[1:]]
    with pytest.raises(SystemExit, match="0"):
        main([*given, "--json", "--report", str(tmp_path / "report.html")])
    out, err = capsys.readouterr()
    printed = json.loads(out)
    rows = printed["fits"][0]["effects"] if line[0] == "fit" else printed["fits"]
    assert [row["per"] for row in rows] == [1, 10]
    assert rows[0]["ratio"] == pytest.approx(1.11, abs=0.04)
    page = (tmp_path / "report.html").read_text()
    assert "smoke at 1 against 0" in page
    assert not re.search("units? of smoke|runs only", page + err)
    with pytest.raises(SystemExit, match="0"):
        main([*given, "--per", "10"])
    assert "runs only from 0 to 1" in "".join(capsys.readouterr())


def test_advice_on_zeros_restates_a_variance_of_logs():
    rng = np.random.default_rng(0)
    x = 30 * np.exp(0.4 * autoregression(rng, 3000))
    data = pd.DataFrame({"date": range(3000), "y": 100 * np.exp(0.002 * x)})
    data["w"] = x * np.exp(rng.normal(-0.02, 0.2, 3000))
    data.loc[data["w"].nsmallest(15).index, "w"] = 0

    def fit(data, **error):
        return tx.DailyCountModel("y ~ 1", data, exposure="w", error=tx.MonitorError(**error)).fit()

    told = " ".join(fit(data, variance=0.04).notes)
    variance = float(re.search(r"To keep them, .* variance is about ([\d.]+\d)", told)[1])
    assert fit(data, variance=variance, scale="additive").params["w"] == pytest.approx(0.002, 0.05)
    with pytest.raises(tx.DataError, match="with the variance in the readings' units"):
        fit(data.assign(w=data["w"] - 25), variance=0.04)


def test_a_band_that_no_readings_can_have_is_refused():
    data = tx.simulate_series(
        3000, correlation="ar", rho=(0.8, 0.64, 0.51), error_fraction=0.2, seed=0
    )
    error = tx.MonitorError(0.2, correlation="banded", predictors="stagnation")
    with pytest.raises(tx.ErrorFractionError, match="negative variance.* correlation='ar'"):
        tx.DailyCountModel("asthma ~ 1", data, exposure="pm10", error=error).fit()


def test_a_crowded_trend_is_told_how_few_degrees_of_freedom_will_do():
    rng, dates = np.random.default_rng(0), pd.date_range("2001", periods=2922)
    season = np.cos(2 * np.pi * np.arange(2922) / 365.25)
    x = 40 - 10 * season + 5 * autoregression(rng, 2922)
    data = pd.DataFrame({"date": dates, "x": x, "y": 100 * np.exp(0.002 * x - 0.1 * season)})
    data = data[dates.month.isin(range(4, 10))]
    told = tx.DailyCountModel(TREND, data, exposure="x")._fit("model").warnings[0]
    trend = TREND.replace("per_year=7", re.search(r"at least (per_year=\d+)", told)[1])
    advised = tx.DailyCountModel(trend, data, exposure="x").fit("model")
    assert advised.params["x"] == pytest.approx(0.002, rel=0.05)
