"""Advice never leads to a worse number: each test provokes a message, and then does as it says.

The data are simulated. Unless a test is of precision, the counts are their own means, so that an
estimate's distance from the truth owes nothing to their noise.
"""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.hermite_e import hermegauss

import tsexposure as tx
from tests.support import autoregression, lag_mean, with_error

EFFECT = 0.002
SEEDS = range(5)
USUAL = "y ~ ns(date, per_year=7) + weekday(date)"
WEATHER = "stagnation + harmonic(date, 1) + weekday(date)"  # all that simulate_series uses


def table(truth, readings=None, effect=EFFECT, **others):
    columns = {
        "date": pd.date_range("2001", periods=len(truth)),
        "x": truth,
        "w": truth if readings is None else readings,
        "y": 150 * np.exp(effect * truth),
    }
    return pd.DataFrame(columns | others)


def normal(rng, days):
    return 40 + 10 * autoregression(rng, days)


def lognormal(rng, days, sd=0.4):
    return 25 * np.exp(sd * autoregression(rng, days))


def near_zero(rng, days):
    """A level that is nearly normal, and low enough for additive error to take it below zero."""
    return 4 * np.logaddexp(0, (36 + 15 * autoregression(rng, days)) / 4) + 2


def of_sites(values):
    dates = pd.date_range("2001", periods=len(values[0]))
    return pd.DataFrame(np.transpose(values)).assign(date=dates).melt("date", var_name="site")


def fit(data, error=None, formula="y ~ 1", cov_type="model", **options):
    model = tx.DailyCountModel(formula, data, **{"exposure": "w", "error": error} | options)
    return model._fit(cov_type)


def said(messages, words):
    found = re.search(words, " ".join(messages))
    assert found, messages
    return found


def miss(*fits, truth=EFFECT, **which):
    """The root mean square of the estimates' errors, as a share of the truth."""
    return np.sqrt(np.mean([(each.effect(1, **which).estimate / truth - 1) ** 2 for each in fits]))


@pytest.mark.slow
def test_an_autoregression_in_place_of_an_impossible_band():
    banded, advised = [], []
    for seed in range(8):
        data = tx.simulate_series(
            3000, correlation="ar", rho=(0.75, 0.5, 0.25), error_fraction=0.2, seed=seed
        )
        data = data.assign(w=data["pm10"], y=150 * np.exp(EFFECT * data["true_pm10"]))
        first = fit(data, tx.MonitorError(0.2, correlation="banded", predictors=WEATHER))
        if first.warnings:
            option = said(first.warnings, "correlation='(.*)' is safer")[1]
            banded.append(first)
            advised.append(fit(data, tx.MonitorError(0.2, correlation=option, predictors=WEATHER)))
    assert len(banded) >= 4
    assert not any(each.warnings for each in advised)
    assert miss(*advised) <= miss(*banded) < 0.02


@pytest.mark.parametrize(
    ("given", "change", "words"),
    [
        ({"expansion": "raw"}, {"moments": 20}, "Try more moments="),
        ({"expansion": "raw"}, {"expansion": "centred"}, "or expansion='centred'"),
        ({"moments": 2}, {"moments": 8}, r"Try more moments=\."),
    ],
    ids=["raw, more moments", "centred", "centred, more moments"],
)
def test_a_polynomial_that_has_not_settled(given, change, words):
    """The counts are the exact averages over the true level, so only the polynomial can err."""
    rng, error = np.random.default_rng(0), {"variance": 0.02}
    truth = lognormal(rng, 600)
    data = table(truth, with_error(rng, truth, 0.02))
    level = fit(data, tx.MonitorError(**error)).exposure_model.moments
    nodes, weights = hermegauss(20)
    logs = level["log_mean"].to_numpy() + np.outer(nodes, np.sqrt(level["log_variance"]))
    data["y"] = weights @ np.exp(0.03 * np.exp(logs))
    first, advised = (fit(data, tx.MonitorError(**error | o)) for o in (given, given | change))
    said(first.warnings, words)
    assert "polynomial" not in " ".join(advised.warnings)
    assert miss(advised, truth=0.03) < min(miss(first, truth=0.03), 1e-4)


@pytest.mark.parametrize("seed", SEEDS)
def test_calibrating_an_additive_fit_that_fails_its_check(seed):
    rng = np.random.default_rng(seed)
    truth = lognormal(rng, 3000, 0.6)
    data = table(truth, truth + rng.normal(0, 14, 3000), 0.015)
    first = fit(data, tx.MonitorError(variance=14**2, scale="additive"))
    said(first.warnings, "too large. Use calibrate=True")
    advised = fit(data, tx.MonitorError(variance=14**2, scale="additive", calibrate=True))
    assert advised.warnings == []
    assert miss(advised, truth=0.015) < miss(first, truth=0.015) / 2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, 'counted as missing.* To keep them, use scale="additive"'),
        ({}, 'check of the correction finds .* Use scale="additive"'),
        ({"scale": "log", "calibrate": True}, 'far too large, so use scale="additive"'),
    ],
    ids=["the note", "a failed check", "calibrated"],
)
def test_the_additive_scale_for_a_fraction_with_readings_below_zero(options, words):
    first, advised = [], []
    for rng in map(np.random.default_rng, SEEDS):
        truth = near_zero(rng, 3000)
        data = table(truth, truth + rng.normal(0, 7, 3000))
        error = options | {"fraction": 7**2 / data["w"].var()}
        first.append(fit(data, tx.MonitorError(**error)))
        said(first[-1].notes, words)
        advised.append(fit(data, tx.MonitorError(**error | {"scale": "additive"})))
        assert (advised[-1].nobs, advised[-1].warnings) == (3000, [])
    assert miss(*advised) < min(miss(*first), 0.02)


def test_combining_sites_additively_when_some_read_below_zero():
    rng = np.random.default_rng(0)
    truth = near_zero(rng, 3000)
    readings = of_sites(truth + rng.normal(0, 7, (3, 3000)))
    cities = [tx.combine_monitors(readings, scale=scale) for scale in (None, "additive")]
    said(cities[0].notes, 'scale="additive" .* counts them all')
    assert cities[1].notes == []
    on_logs, additive = (np.std(city.daily["value"] - truth) for city in cities)
    assert additive < on_logs
    first, advised = (fit(table(truth, city.daily["value"]), city.error()) for city in cities)
    assert miss(advised) < miss(first)


def test_blanking_the_readings_that_are_named_as_far_above_the_rest():
    rng, error = np.random.default_rng(0), tx.MonitorError(0.2)  # 0.04 of 0.04 + 0.4 ** 2
    truth = lognormal(rng, 1500)
    data = table(truth, with_error(rng, truth))
    data.loc[rng.choice(1500, 8, replace=False), "w"] = rng.uniform(2000, 5000, 8)
    first = fit(data, error)
    named = said(first.warnings, "far above the rest: (.*) Check them, and blank")[1]
    faults = data["date"].isin(pd.to_datetime(re.findall(r"\d{4}-\d\d-\d\d", named)))
    advised = fit(data.assign(w=data["w"].mask(faults)), error)
    assert advised.warnings == []
    assert miss(advised) < 0.05 < miss(first)


def test_predictors_in_place_of_a_formula_that_lacks_a_confounder():
    rng = np.random.default_rng(0)
    heat, wind, own = (autoregression(rng, 3000) for _ in range(3))
    truth = 30 * np.exp(0.3 * heat + 0.05 * wind + 0.15 * own)
    data = table(truth, with_error(rng, truth, 0.01), heat=heat, wind=wind)
    first = fit(data, tx.MonitorError(variance=0.01, formula="wind"), "y ~ heat")
    said(first.warnings, "formula= lacks heat.* as predictors= instead")
    advised = fit(data, tx.MonitorError(variance=0.01, predictors="wind"), "y ~ heat")
    assert advised.warnings == []
    assert miss(advised) < 0.05 < miss(first)


def test_a_modifier_in_place_of_a_product_made_by_hand():
    rng, error = np.random.default_rng(0), tx.MonitorError(variance=0.04)
    truth, warm = lognormal(rng, 3000), np.arange(3000) // 180 % 2
    data = table(truth, with_error(rng, truth), EFFECT * (1 + warm), warm=warm)
    first = fit(data.assign(product=data["w"] * warm), error, "y ~ warm + product")
    said(first.warnings, "Give modifier=")
    advised = fit(data, error, modifier="warm")
    assert advised.warnings == []
    truths = EFFECT * np.array([1, 2])
    by_hand = first.params[["w", "product"]].cumsum().to_numpy()
    by_group = np.array([advised.effect(1, group=group).estimate for group in (0, 1)])
    assert abs(by_group / truths - 1).max() < 0.06 < abs(by_hand / truths - 1).max()


def test_listing_a_second_pollutant_that_has_the_same_error():
    rng, error = np.random.default_rng(0), tx.MonitorError(0.2, scale="additive")
    truth = normal(rng, 3000)
    gas = 0.6 * truth + 0.8 * normal(rng, 3000)
    data = table(truth, truth + rng.normal(0, 5, 3000), no2=gas + rng.normal(0, 5, 3000))
    first = fit(data, error, "y ~ no2")
    said(first.notes, "no2 is taken as exact.* list them in exposure=")
    advised = fit(data, error, exposure=["w", "no2"])
    assert miss(advised, exposure="w") < 0.05 < miss(first)
    assert abs(advised.params["no2"]) < abs(first.params["no2"])


@pytest.mark.slow
def test_dropping_the_days_whose_imputation_is_warned_of():
    error, first, advised = tx.MonitorError(variance=2.5**2, scale="additive"), [], []
    for rng in map(np.random.default_rng, range(20)):
        truth = normal(rng, 1500)
        gas = 0.6 * truth + 0.8 * normal(rng, 1500)
        readings, gas = np.array([truth, gas]) + rng.normal(0, 2.5, (2, 1500))
        data = table(truth, np.where(rng.random(1500) < 0.5, readings, np.nan), gas=gas)
        first.append(fit(data, error, exposure=["w", "gas"], missing="impute"))
        option = said(first[-1].warnings, "Use missing='(.*?)'")[1]
        advised.append(fit(data, error, exposure=["w", "gas"], missing=option))
        assert advised[-1].warnings == []
    assert miss(*advised, exposure="w") < miss(*first, exposure="w")


def test_taking_the_series_and_its_error_from_one_call():
    rng = np.random.default_rng(0)
    truth = lognormal(rng, 1500)
    values = [with_error(rng, truth) for _ in range(4)]
    city = tx.combine_monitors(of_sites(values))
    first = fit(table(truth, values[0]), city.error())
    said(first.warnings, "Take both from one call of combine_monitors")
    advised = fit(table(truth, city.daily["value"]), city.error())
    assert advised.warnings == []
    assert miss(advised) < 0.03 < miss(first)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "many", "words"),
    [(15, 8, "More sites would steady it"), (25, 24, "without more sites")],
    ids=["disagree", "mostly error"],
)
def test_more_sites_where_two_disagree(noise, many, words):
    fits = {2: [], many: []}
    for rng in map(np.random.default_rng, SEEDS):
        truth = 40 + 10 * autoregression(rng, 3000, 0.2)  # a smoother one may rule the error out
        values = truth + rng.normal(0, noise, (many, 3000))
        for sites, found in fits.items():
            city = tx.combine_monitors(of_sites(values[:sites]), scale="additive")
            found.append(fit(table(truth, city.daily["value"]), city.error()))
        said(fits[2][-1].warnings, words)
        assert fits[many][-1].warnings == []
    assert miss(*fits[many]) < miss(*fits[2])


@pytest.mark.slow
def test_four_sites_for_two_pollutants():
    fits = {2: [], 4: []}
    for rng in map(np.random.default_rng, range(15)):
        truth = normal(rng, 500)
        levels = {"w": truth, "gas": 0.6 * truth + 0.8 * normal(rng, 500)}
        values = {  # each site swings to its own degree
            name: 40 + rng.normal(1, 0.15, (4, 1)) * (level - 40) + rng.normal(0, 3, (4, 500))
            for name, level in levels.items()
        }
        for sites, found in fits.items():
            cities = {
                name: tx.combine_monitors(of_sites(each[:sites]), scale="additive")
                for name, each in values.items()
            }
            data = table(truth, **{name: city.daily["value"] for name, city in cities.items()})
            errors = {name: city.error() for name, city in cities.items()}
            found.append(fit(data, errors, exposure=list(cities)))
        said(fits[2][-1].warnings, "Use 4 or more")
        assert fits[4][-1].warnings == []
    assert miss(*fits[4], exposure="w") < miss(*fits[2], exposure="w")


@pytest.mark.slow
def test_fewer_lags_settle_a_check_that_is_too_uncertain():
    error, first, advised = tx.MonitorError(variance=0.08), [], []
    for rng in map(np.random.default_rng, range(10)):
        truth = lognormal(rng, 365)
        data = table(lag_mean(truth, 0, 1), with_error(rng, truth, 0.08))
        many = fit(data, error, "y ~ ns(date, 14)", lag=tx.DistributedLag(0, 60))
        if "fewer lags, would settle it" in " ".join(many.notes):
            first.append(many)
            advised.append(fit(data, error, "y ~ ns(date, 14)", lag=tx.DistributedLag(0, 1)))
    assert len(first) >= 5
    assert sum("too uncertain" in " ".join(each.notes) for each in advised) < len(first) / 2
    assert miss(*advised) < miss(*first)


def seasonal(rng, days):
    season = np.cos(2 * np.pi * np.arange(days) / 365.25)
    data = table(normal(rng, days) + 10 * season)
    return data.assign(y=data["y"] * np.exp(0.2 * season))


@pytest.mark.parametrize("months", [[6, 7, 8], [11, 12, 1, 2]], ids=["summers", "winters"])
def test_a_seasons_own_trend_is_more_precise_and_leaves_no_confounding(months):
    rng = np.random.default_rng(0)
    data = seasonal(rng, 2922)
    data = data[data["date"].dt.month.isin(months)]
    term = said(fit(data, formula=USUAL).warnings, r"use (season_trend\(.*\))")[1]
    formula = f"y ~ {term} + weekday(date)"
    assert miss(fit(data, formula=formula)) < 0.01
    noisy = data.assign(y=rng.poisson(data["y"]))
    first, advised = (fit(noisy, formula=each) for each in (USUAL, formula))
    assert advised.warnings == []
    assert advised.effect().se < first.effect().se


def test_harmonics_in_place_of_a_trend_for_a_forecast():
    rng = np.random.default_rng(0)
    data = seasonal(rng, 1461)
    past, future = data[:1096].assign(y=rng.poisson(data["y"][:1096])), data[1096:]
    with pytest.warns(tx.TsExposureWarning, match=r"model the season with harmonic\(\)"):
        first = fit(past, formula="y ~ ns(date, per_year=7)").predict(future)
    advised = fit(past, formula="y ~ harmonic(date, 2)").predict(future)
    assert abs(advised / future["y"] - 1).max() < 0.03 < abs(first / future["y"] - 1).max()


def covered(fits):
    return np.mean([each.effect(1).lower < np.exp(EFFECT) < each.effect(1).upper for each in fits])


@pytest.mark.slow
def test_the_spectral_interval_with_many_columns_for_the_days():
    first = []
    for rng in map(np.random.default_rng, range(200)):
        data = table(normal(rng, 200))
        first.append(fit(data.assign(y=rng.poisson(data["y"])), None, "y ~ ns(date, 40)", "weave"))
        option = said(first[-1].notes, 'too narrow. cov_type="(.*?)"')[1]
    advised = [each.with_cov(option) for each in first]
    assert abs(covered(advised) - 0.95) < abs(covered(first) - 0.95)
    assert covered(advised) == pytest.approx(0.95, abs=0.035)


@pytest.mark.slow
def test_the_spectral_interval_where_a_sandwich_is_far_below_glms():
    """A few high days carry the estimate, and by chance their residuals may all be small."""
    first = []
    for rng in map(np.random.default_rng, range(300)):
        data = table(lognormal(rng, 60, 1))
        result = fit(data.assign(y=rng.poisson(data["y"])), cov_type="weave")
        if re.search('So small a one.* cov_type="spectral"', " ".join(result.notes)):
            first.append(result)
    assert len(first) >= 30
    for cov_type in ("model", "spectral"):
        assert covered(first) < 0.85 < covered([each.with_cov(cov_type) for each in first])


@pytest.mark.parametrize("term", ["ns(date, per_year=7)", "epidemic"])
def test_a_trend_or_a_term_for_epidemics_where_residuals_are_autocorrelated(term):
    first, advised = [], []
    for rng in map(np.random.default_rng, range(10)):
        epidemic = np.maximum(np.cos(2 * np.pi * np.arange(1461) / 300), 0) ** 2
        data = table(40 + 10 * autoregression(rng, 1461, 0.8), epidemic=epidemic)
        data["y"] = rng.poisson(data["y"] * np.exp(0.4 * epidemic))
        result = fit(data, cov_type="weave")
        if "a more flexible trend or a term for epidemics" in " ".join(result.notes):
            first.append(result)
            advised.append(fit(data, None, f"y ~ {term}", "weave"))
    assert len(first) >= 3
    assert miss(*advised) < miss(*first) / 2


def test_a_curve_where_residuals_are_largest_at_unusual_exposure():
    rng = np.random.default_rng(0)
    data = table(40 + 10 * autoregression(rng, 3000, 0))
    data["y"] = rng.poisson(400 * np.exp(0.0005 * (data["x"] - 30) ** 2))
    first = fit(data, cov_type="weave")
    said(first.notes, "look for a missing confounder or a curved response")
    advised = fit(data, cov_type="weave", shape=tx.Spline(4))
    truth = 0.0005 * (30**2 - 10**2)
    line, curve = (each.effect(at=60, reference=40).estimate / truth for each in (first, advised))
    assert abs(curve - 1) < 0.1 < abs(line - 1)


def test_a_term_for_the_episode_that_a_note_names():
    rng = np.random.default_rng(0)
    truth, wave = normal(rng, 1500), np.isin(np.arange(1500), range(580, 589))
    data = table(np.where(wave, 90 + rng.normal(size=1500), truth))
    data["y"] = rng.poisson(data["y"] * np.exp(0.5 * wave))
    first = fit(data, cov_type="weave")
    day = said(first.notes, r"the days around ([\d-]+), .* a term for that episode")[1]
    data["episode"] = (abs(data["date"] - pd.Timestamp(day)).dt.days <= 8) & (data["w"] > 80)
    advised = fit(data, None, "y ~ episode", "weave")
    assert advised.notes == []
    assert miss(advised) < miss(first) / 2


@pytest.mark.parametrize("column", ["w", "heat", "y"])
@pytest.mark.parametrize("remedy", ["NaN", "na_values"])
def test_a_code_that_is_made_missing(tmp_path, column, remedy):
    rng = np.random.default_rng(0)
    heat = 15 + 5 * autoregression(rng, 730)
    data = table(normal(rng, 730) + heat, heat=heat)
    data["y"] *= np.exp(0.01 * heat)
    data.loc[::25, column] = 888
    data.to_csv(path := tmp_path / "days.csv", index=False)
    first = fit(tx.read_table(path), formula="y ~ heat")
    code = said(first.warnings, r"has exactly (\d+) .* make it NaN, or .* na_values=")[1]
    if remedy == "NaN":
        mended = data.replace({column: {int(code): np.nan}})
    else:
        mended = tx.read_table(path, na_values=[code])
    advised = fit(mended, formula="y ~ heat")
    assert advised.warnings == []
    assert miss(advised) < 1e-6 < 0.05 < miss(first)


@pytest.mark.parametrize("least", [5, 10])
def test_giving_the_range_of_blank_counts(least):
    rng = np.random.default_rng(0)
    truth = normal(rng, 3000)
    counts = rng.poisson(1.1 * least * np.exp(0.02 * (truth - 40)))
    data = table(truth, y=np.where((counts > 0) & (counts < least), np.nan, counts))
    first = fit(data)
    hidden = said(first.warnings, r"tx.mark_suppressed \(--suppressed blank=(.*?)\)")[1]
    advised = fit(tx.mark_suppressed(data, "y", {"": hidden}))
    assert advised.warnings == []
    assert abs(advised.params["w"] - 0.02) < 3 * advised.bse["w"] < abs(first.params["w"] - 0.02)


def test_one_unit_of_an_exposure_of_0_or_1():
    smoke = (autoregression(np.random.default_rng(0), 700) > 1.2).astype(int)
    result = fit(table(smoke, effect=np.log(1.1)))
    with pytest.warns(tx.TsExposureWarning, match="Give per=1 "):
        assert result.effect(per=10).ratio > 2
    assert result.effect(per=1).ratio == pytest.approx(1.1)


def test_the_region_that_a_note_on_holidays_names():
    dates = pd.date_range("2001", periods=1461)
    easter = pd.DatetimeIndex([dates[0] + pd.offsets.Easter(year) for year in range(1, 5)])
    august = dates[(dates.month == 8) & (dates.day > 24) & (dates.day_of_week == 0)]
    english = dates.isin(august.union(easter + pd.Timedelta(days=1)))
    data = table(normal(np.random.default_rng(0), 1461) - 15 * english)
    data["y"] *= np.exp(-0.3 * english)
    first = fit(data, formula="y ~ holiday(date, 'GB')")
    region = said(first.notes, r"such as (\w+), need subdiv=")[1]
    advised = fit(data, formula=f"y ~ holiday(date, 'GB', subdiv='{region}')")
    assert "subdiv=." not in " ".join(advised.notes)
    assert miss(advised) < miss(first)


def attributable(data):
    return np.sum(data["y"] * -np.expm1(-EFFECT * data["x"]))


def test_adding_a_centred_series_level_back_for_attributable_cases():
    data = table(lognormal(np.random.default_rng(0), 730))
    level = data["w"].mean()
    centred = data.assign(w=data["w"] - level)
    with pytest.warns(tx.TsExposureWarning, match="add the series' level back and refit"):
        assert fit(centred).attributable().cases < attributable(data) / 2
    advised = fit(centred.assign(w=centred["w"] + level)).attributable()
    assert advised.cases == pytest.approx(attributable(data))


def test_the_whole_tables_cases_where_few_days_are_read():
    data = table(lognormal(np.random.default_rng(0), 1461))
    with pytest.warns(tx.TsExposureWarning, match="For the whole period, table_cases"):
        found = fit(data.assign(w=data["w"].where(data.index % 3 == 0))).attributable()
    assert found.cases < attributable(data) / 2
    assert found.table_cases == pytest.approx(attributable(data), rel=0.03)


def test_pooling_results_and_not_their_effects_for_a_bias_analysis():
    fits = []
    for rng in map(np.random.default_rng, SEEDS):
        truth = normal(rng, 1500)
        data = table(truth, truth + rng.normal(0, 5, 1500))
        fits.append(fit(data, tx.MonitorError(0.2, scale="additive")))
    with pytest.warns(tx.TsExposureWarning, match="pool the cities' results instead"):
        first = tx.pool([each.effect() for each in fits]).bias_analysis(attenuation=0.8, spread=0)
    advised = tx.pool(fits).bias_analysis(attenuation=0.8, spread=0)
    assert np.log(first.ratio) > 1.2 * 10 * EFFECT
    assert np.log(advised.ratio) == pytest.approx(10 * EFFECT, rel=0.03)


def test_the_measured_correction_in_place_of_a_bias_analysis():
    rng = np.random.default_rng(0)
    truth = lognormal(rng, 1500)
    city = tx.combine_monitors(of_sites([with_error(rng, truth) for _ in range(4)]))
    result = fit(table(truth, city.daily["value"]), city.error())
    with pytest.warns(tx.TsExposureWarning, match="measured correction needs no bias analysis"):
        scaled = result.bias_analysis()
    assert miss(result) < 0.03 < abs(np.log(scaled.ratio) / (10 * EFFECT) - 1)
