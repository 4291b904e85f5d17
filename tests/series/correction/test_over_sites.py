"""The variance over sites, against dense matrices and against simulated networks."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tsexposure as tx
from tests.support import autoregression

FORMULA = "y ~ temp"


def network(sites=3, days=500, seed=0, noise=3.0, swing=0.15, gaps=0.15, cases=200):
    """Simulated counts, and two pollutants' sites, each of which swings to its own degree."""
    rng, dates = np.random.default_rng(seed), pd.date_range("2001", periods=days)
    temp, first = autoregression(rng, days), autoregression(rng, days)
    truths = {"a": first + 0.3 * temp, "b": 0.5 * first + 0.8 * autoregression(rng, days)}
    parts = [
        pd.DataFrame({"date": dates, "site": f"s{site}", "pollutant": name, "value": value})
        for name, truth in truths.items()
        for site in range(sites)
        for value in [60 + 2 * site + 8 * rng.normal(1, swing) * truth + rng.normal(0, noise, days)]
    ]
    readings = pd.concat(parts, ignore_index=True)
    mean = cases * np.exp(0.005 * 8 * truths["a"] + 0.02 * temp)
    counts = pd.DataFrame({"date": dates, "temp": temp, "y": rng.poisson(mean)})
    return counts.assign(late=dates.day > 15), readings[rng.random(len(readings)) > gaps]


def model(counts, readings, names="a", formula=FORMULA, error=lambda city: city.error(), **options):
    cities = {name: tx.combine_monitors(readings, pollutant=name) for name in names}
    data = tx.join_readings(counts, list(cities.values()))
    errors = {name: error(city) for name, city in cities.items()}
    return tx.DailyCountModel(formula, data, exposure=list(names), error=errors, **options)


def taken_as_known(city):
    return replace(city.error(scale="additive"), measured=None)


def dense_shares(readings, dates):
    """One column a site, from a regression on indicators of every site and day."""
    indicators = pd.get_dummies(readings[["date", "site"]].astype(str)).to_numpy(float)
    fitted = indicators @ np.linalg.lstsq(indicators, readings["value"], rcond=None)[0]
    wide = readings.assign(d=readings["value"] - fitted).pivot(index="date", columns="site")["d"]
    wide = wide.loc[wide.index.isin(dates)]
    n = wide.notna().sum(axis=1)
    raised = np.sqrt((1 / n).sum() / (1 / n[n > 1]).sum())
    return raised * wide.div(np.sqrt(n * (n - 1)).where(n > 1), axis=0).fillna(0)


def dense_variance(result, readings, lags, shape=None, strata=False, groups=None):
    data, dates = result.model.data.set_index("date"), pd.DatetimeIndex(result.dates)
    read = pd.DatetimeIndex(np.concatenate([dates - pd.Timedelta(days=lag) for lag in lags]))

    def lagged(series):
        found = np.column_stack([series.shift(lag, "D").reindex(dates) for lag in lags])
        found = found @ np.array(list(lags.values()), dtype=float)
        if groups is None:
            return found
        return np.hstack(
            [found * (data.loc[dates, "late"] == g).to_numpy()[:, None] for g in groups]
        )

    functions = shape or [(lambda x: x, lambda x: 0 * x + 1)]
    names, mu = result.model.exposures, result.fittedvalues.to_numpy()
    z = [data.loc[dates, ["temp", *(["late"] if groups else [])]].to_numpy(float)]
    z.append(pd.get_dummies(dates.strftime("%Y %m %a")) if strata else np.ones((len(mu), 1)))
    z = np.hstack(z) * np.sqrt(mu)[:, None]

    def adjusted(columns):
        columns = columns * np.sqrt(mu)[:, None]
        return columns - z @ np.linalg.lstsq(z, columns, rcond=None)[0]

    w = adjusted(np.hstack([lagged(f(data[name])) for name in names for f, _ in functions]))
    shares = {n: dense_shares(readings[readings["pollutant"] == n], read) for n in names}
    ds = [
        adjusted(
            np.hstack(
                [lagged(s(data[n].dropna()) * shares[n][site]) for n in names for _, s in functions]
            )
        )
        for site in readings["site"].unique()
    ]
    y = adjusted((np.log(mu) + (result.counts.to_numpy() - mu) / mu)[:, None])
    pulls = np.linalg.solve(w.T @ w - sum(d.T @ d for d in ds), np.hstack([d.T @ y for d in ds]))
    return pulls @ pulls.T


ABOVE = [(lambda x: (x - 60).clip(lower=0), lambda x: 1.0 * (x > 60))]


@pytest.mark.parametrize(
    ("options", "dense"),
    [
        ({}, {"lags": {0: [1]}}),
        ({"lag": tx.MeanLag(1, 2)}, {"lags": {1: [0.5], 2: [0.5]}}),
        ({"lag": tx.DistributedLag(0, 1)}, {"lags": {0: [1, 0], 1: [0, 1]}}),
        ({"names": "ab"}, {"lags": {0: [1]}}),
        ({"shape": tx.Threshold(60)}, {"lags": {0: [1]}, "shape": ABOVE}),
        ({"strata": "month-weekday"}, {"lags": {0: [1]}, "strata": True}),
        ({"modifier": "late"}, {"lags": {0: [1]}, "groups": [False, True]}),
    ],
    ids=["line", "mean lag", "lags", "two", "threshold", "strata", "modifier"],
)
def test_the_variance_over_sites_equals_a_dense_version(options, dense):
    counts, readings = network(days=300)
    result = model(counts, readings, error=lambda c: c.error(scale="additive"), **options)._fit(
        "weave"
    )
    known = model(counts, readings, error=taken_as_known, **options)._fit("weave")
    expected = dense_variance(result, readings, **dense)
    size = len(expected)
    assert_allclose(result.params, known.params)
    added = (result.cov_params() - known.cov_params()).to_numpy()
    assert_allclose(added[-size:, -size:], expected, rtol=1e-5, atol=1e-7 * expected.max())
    assert_allclose(added[:-size], 0, atol=1e-15)


def test_a_splines_variance_over_sites_equals_that_of_a_dense_basis():
    counts, readings = network(days=300)
    shape = tx.Spline(knots=[60], boundary_knots=[45, 80])
    result = model(counts, readings, shape=shape)._fit("weave")
    known = model(counts, readings, shape=shape, error=taken_as_known)._fit("weave")

    def cubic(x, power=3):  # the natural spline with these three knots, or a third of its slope
        first, middle, last = ((x - knot).clip(lower=0) ** power for knot in (45, 60, 80))
        return (first - last) / 35 - (middle - last) / 20

    basis = [(lambda x: x, lambda x: 0 * x + 1), (cubic, lambda x: 3 * cubic(x, 2))]
    contrast = np.array([np.diff(f(pd.Series([55.0, 70.0])))[0] for f, _ in basis])
    expected = contrast @ dense_variance(result, readings, {0: [1]}, basis) @ contrast
    ours, theirs = (each.effect(at=70, reference=55).se ** 2 for each in (result, known))
    assert ours - theirs == pytest.approx(expected, rel=1e-5)


def test_every_interval_is_students_and_the_test_of_no_effect_is_as_before():
    counts, readings = network(sites=2, cases=2000)
    result = model(counts, readings, error=lambda c: c.error(scale="additive")).fit()
    known = model(counts, readings, error=taken_as_known).fit()
    effect, before = result.effect(1, level=0.9), known.effect(1, level=0.9)
    df = (2 - 1) * (1 + before.se**2 / (effect.se**2 - before.se**2)) ** 2
    assert df < 10
    upper = effect.estimate + stats.t.ppf(0.95, df) * effect.se
    for found in (
        np.log(effect.upper),
        np.log(result.lag_effects(1, level=0.9)["upper"][0]),
        np.log(result.curve([61], 60, level=0.9)["upper"][0]),
        np.log(result.joint_effect({"a": 1}, level=0.9).upper),
        np.log(result.model.sensitivity([result.model.error], per=1, level=0.9)["upper"][0]),
        result.conf_int(0.1)[1]["a"],
        result.tidy(level=0.9)["upper"].iloc[-1],
    ):
        assert found == pytest.approx(upper, rel=1e-9)
    assert np.log(effect.pvalue) == pytest.approx(np.log(before.pvalue))
    assert_allclose(result.pvalues, known.pvalues, rtol=1e-6)
    assert_allclose(result.conf_int()[:-1], known.conf_int()[:-1])
    excess = (result.model.data["a"] - 0)[result.dates.index]
    cases = (result.counts * -np.expm1(-upper * excess)).sum()
    assert result.attributable(level=0.9).cases_upper == pytest.approx(cases, rel=1e-6)
    assert tx.pool([result, known], method="fixed").cities(1)["se"][0] == pytest.approx(effect.se)


def test_a_stored_result_keeps_its_sites():
    result = model(*network(sites=2, days=200), lag=tx.DistributedLag(0, 1)).fit()
    opened = pickle.loads(pickle.dumps(result))
    assert opened.summary() == result.summary()
    assert opened.model.error == result.model.error
    assert opened.with_cov("model").effect() == result.with_cov("model").effect()


@pytest.mark.slow
def test_the_interval_covers_over_networks_whose_sites_swing_differently():
    covered = []
    for seed in range(200):
        counts, readings = network(sites=3, seed=seed, gaps=0, cases=2000)
        fits = [
            model(counts, readings, error=e)._fit("model")
            for e in (tx.CitySeries.error, taken_as_known)
        ]
        covered.append(
            [each.effect(1).lower < np.exp(0.005) < each.effect(1).upper for each in fits]
        )
    with_sites, without = np.mean(covered, axis=0)
    assert without < 0.65
    assert 0.88 < with_sites < 0.99


@pytest.mark.parametrize(
    ("noise", "words"), [(3, None), (10, "often out by 15%"), (22, "mostly error")]
)
def test_sites_that_hardly_agree_are_warned_of(noise, words):
    counts, readings = network(sites=2, days=3000, noise=noise, swing=0, gaps=0)
    city = tx.combine_monitors(readings, pollutant="a", scale="additive")
    data = tx.join_readings(counts, city)
    result = tx.DailyCountModel(FORMULA, data, exposure="a", error=city.error())._fit("model")
    if words is None:
        assert result.warnings == []
        return
    (told,) = [each for each in result.warnings if words in each]
    share = int(re.search(r"agree on only (\d+)%", told)[1]) / 100
    assert share == pytest.approx(64 / (64 + noise**2 / 2), abs=0.04)


@pytest.mark.parametrize(("sites", "warned"), [(3, True), (4, False)])
def test_two_pollutants_want_four_sites(sites, warned):
    result = model(*network(sites=sites), names="ab")._fit("model")
    assert any("corrected together from only 3 sites" in w for w in result.warnings) == warned
    assert len(result.warnings) == warned


@pytest.mark.parametrize("calibrate", [False, True])
def test_a_series_in_other_units_has_its_error_in_them(calibrate):
    usual = model(*network(), error=lambda city: city.error(calibrate=calibrate))
    data = usual.data.assign(a=usual.data["a"] / 1.96)
    other = tx.DailyCountModel(FORMULA, data, exposure="a", error=usual.error).fit()
    expected, found = usual.fit().effect(10), other.effect(10 / 1.96)
    assert_allclose([found.ratio, found.upper], [expected.ratio, expected.upper], rtol=1e-7)
    assert "a is 0.5102 times its sites' series" in " ".join(other.notes)


def test_another_series_than_the_sites_own_is_warned_of():
    both = model(*network(gaps=0), names="ab")
    wrong = tx.DailyCountModel(FORMULA, both.data, exposure="b", error=both.errors["a"])
    with pytest.warns(tx.TsExposureWarning, match="'b' is not the series of the sites"):
        wrong.fit()


def test_subgroups_share_their_sites_so_their_test_leaves_that_variance_out():
    counts, readings = network(sites=2, cases=2000)
    city = tx.combine_monitors(readings, pollutant="a")
    data = tx.join_readings(counts, city)
    other = np.random.default_rng(1).poisson(
        data["y"] * np.exp(0.001 * (data["a"].fillna(60) - 60))
    )
    data = pd.concat([data.assign(age="young"), data.assign(age="old", y=other)])
    tests = [
        tx.compare(FORMULA, data, exposures="a", errors=[error], subgroup="age").differences
        for error in (city.error(scale="additive"), taken_as_known(city))
    ]
    assert tests[0]["statistic"][0] == pytest.approx(tests[1]["statistic"][0])


def test_sites_with_one_reading_do_not_narrow_the_interval():
    counts, readings = network(sites=5, gaps=0, cases=2000)
    two = readings["site"].isin(["s0", "s1"])
    alone, with_more = (
        model(counts, readings[kept])._fit("model").effect()
        for kept in (two, two | (readings["date"] == "2001-05-05"))
    )
    margins = [np.log(each.upper) / each.estimate - 1 for each in (alone, with_more)]
    assert margins[1] == pytest.approx(margins[0], rel=0.25)  # three more sites would halve it


def test_a_few_wild_days_do_not_swamp_a_curves_interval():
    widths = []
    for seed in range(12):
        counts, readings = network(sites=2, seed=seed, gaps=0, swing=0)
        wild = readings.index[(readings["site"] == "s0") & (readings["pollutant"] == "a")][
            [50, 300]
        ]
        readings.loc[wild, "value"] += 60
        fits = (
            model(counts, readings, error=e, shape=tx.Spline(3))._fit("model")
            for e in (tx.CitySeries.error, taken_as_known)
        )
        ours, known = (each.effect(at=66, reference=55) for each in fits)
        widths.append(ours.se / known.se)
    assert max(widths) < 1.5


def test_sites_that_never_overlap_in_the_fit_are_not_claimed():
    counts, readings = network(sites=2, gaps=0)
    readings = readings[(readings["site"] == "s0") | (readings["date"] < "2001-05")]
    result = model(counts[counts["date"] > "2001-06"], readings).fit()
    assert "does not allow for the choice of sites" in " ".join(result.notes)
    assert "choice of sites" not in tx.report.methods_paragraph(result)
    assert "choice of sites" in tx.report.methods_paragraph(model(*network(sites=2)).fit())


def test_a_converted_series_that_was_rounded_or_capped_keeps_its_error():
    usual = model(*network(gaps=0), error=lambda city: city.error(calibrate=True))
    converted = usual.data["a"] / 1.88
    for column in (converted.round(), converted.clip(upper=converted.quantile(0.95))):
        other = tx.DailyCountModel(
            FORMULA, usual.data.assign(a=column), exposure="a", error=usual.error
        )
        assert other.fit().error_fraction == pytest.approx(usual.fit().error_fraction, rel=0.15)
    alone = other.with_error(replace(usual.error, sites=None))
    with pytest.warns(tx.TsExposureWarning, match="in their units"):
        tx.DailyCountModel(
            FORMULA, usual.data.eval("a = a * 2"), exposure="a", error=alone.error
        ).fit()
