"""Suppressed counts, against the likelihood of their ranges maximised by brute force."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit
from statsmodels.tools.numdiff import approx_hess

import tsexposure as tx
from tsexposure.areas.intervals import as_published
from tsexposure.core.censoring import Censoring


def hide(counts, low=0, high=4, text="<5"):
    return np.where((counts >= low) & (counts <= high), text, np.asarray(counts).astype(str))


def brute_force(distribution, design, counts, low, high):
    """The estimates and their standard errors."""
    hidden = (counts >= low) & (counts <= high)

    def minus(params):
        law = distribution(design @ params)
        ranges = np.log(law.cdf(high) - law.cdf(low - 1))
        return -np.where(hidden, ranges, law.logpmf(counts)).sum()

    found = optimize.minimize(
        minus, np.zeros(design.shape[1]), method="BFGS", jac="3-point", tol=1e-9
    ).x
    return found, np.sqrt(np.linalg.inv(approx_hess(found, minus)).diagonal())


def calm(rng, distribution):
    """Counts that vary less than their distribution, so that it serves with a dispersion of 1."""
    return distribution.ppf(rng.uniform(0.1, 0.9, len(distribution.mean()))).astype(int)


@pytest.mark.parametrize("link", ["log", "logit"])
@pytest.mark.parametrize(("low", "text"), [(0, "<5"), (1, "1-4"), (1, "≤ 4")])
def test_an_area_fit_maximises_the_likelihood_of_the_ranges(link, low, text):
    rng = np.random.default_rng(1)
    x, people = rng.normal(size=150), rng.integers(12, 30, 150)

    def distribution(eta):
        if link == "log":
            return stats.poisson(people * np.exp(eta - 1.8))
        return stats.binom(people, expit(eta - 1.8))

    y = calm(rng, distribution(0.5 * x))
    data = pd.DataFrame({"x": x, "people": people, "y": hide(y, low, 4, text)})
    result = tx.AreaModel("y ~ 1", data, exposure="x", population="people", link=link).fit(
        "unscaled"
    )
    assert (y == 0).any()
    assert result.scale < 1
    params, se = brute_force(distribution, np.column_stack([x**0, x]), y, low, 4)
    assert_allclose(result.params, params - [1.8, 0], atol=1e-5)
    assert_allclose(result.bse, se, rtol=1e-3 if link == "log" else 0.02)
    law, values = distribution(params[0] + params[1] * x), np.arange(low, 5)[:, None]
    squares = np.average((values - law.mean()) ** 2, axis=0, weights=law.pmf(values))
    squares = np.where((y >= low) & (y <= 4), squares, (y - law.mean()) ** 2)
    assert result.scale == pytest.approx(np.sum(squares / law.var()) / 148, rel=1e-4)
    assert f"{text!r} as {low} to 4" in " ".join(result.notes)
    profile = result.effect(interval="profile")
    assert profile.upper == pytest.approx(result.effect().upper, rel=0.01)


def test_expected_counts_are_at_the_rate_that_the_ranges_make_likeliest():
    rng = np.random.default_rng(1)
    people = rng.integers(100, 900, 80)
    y = rng.poisson(people / 100)
    data = pd.DataFrame({"people": people, "y": hide(y)})
    rate = brute_force(
        lambda eta: stats.poisson(people / 100 * np.exp(eta)), np.ones((80, 1)), y, 0, 4
    )[0]
    found = tx.expected_counts(data, count="y", population="people")
    assert_allclose(found["expected"], people / 100 * np.exp(rate), rtol=1e-5)


@pytest.mark.parametrize("strata", [None, "month-weekday"])
def test_a_daily_fit_does_too(strata):
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"date": pd.date_range("2001", periods=59), "x": rng.normal(size=59)})
    y = calm(rng, stats.poisson(6.5 * np.exp(0.4 * data["x"].to_numpy())))
    model = tx.DailyCountModel("y ~ 1", data.assign(y=hide(y)), exposure="x", strata=strata)
    result = pickle.loads(pickle.dumps(model.fit("model")))
    groups = (7 * data["date"].dt.month + data["date"].dt.day_of_week) * bool(strata)
    design = np.column_stack([pd.get_dummies(groups), data["x"]]).astype(float)
    params, se = brute_force(lambda eta: stats.poisson(6 * np.exp(eta)), design, y, 0, 4)
    assert result.nobs == 59
    assert result.params["x"] == pytest.approx(params[-1], abs=1e-5)
    assert result.bse["x"] == pytest.approx(se[-1] * np.sqrt(result.scale), rel=1e-3)
    assert result.diagnostics().influence["leverage"].sum() == pytest.approx(design.shape[1])

    law = stats.poisson(result.fittedvalues)
    loglik = np.where(y < 5, law.logcdf(4), law.logpmf(y)).sum()
    other = model.with_error(tx.MonitorError(0.02, scale="additive"))._fit("model")
    assert tx.qaic([result, other])["loglik"][0] == pytest.approx(loglik)


def test_overdispersed_counts_give_the_effect_and_the_dispersion_of_the_whole_data():
    rng = np.random.default_rng(3)
    x = rng.normal(size=20_000)
    data = pd.DataFrame(
        {"x": x, "y": rng.poisson(rng.gamma(7 * np.exp(0.4 * x) / 1.5, 1.5)), "e": 1}
    )
    whole, hidden = (
        tx.AreaModel("y ~ 1", each, exposure="x", expected="e").fit()
        for each in (data, data.assign(y=hide(data["y"])))
    )
    # These counts are negative binomial, for which the double Poisson is an approximation. At
    # this dispersion it errs by 2%, where a plain Poisson likelihood errs by 8%.
    assert hidden.params["x"] == pytest.approx(whole.params["x"], rel=0.04)
    assert hidden.scale == pytest.approx(whole.scale, rel=0.1)
    assert hidden.with_cov("sandwich").bse["x"] == pytest.approx(hidden.bse["x"], rel=0.05)


@pytest.mark.parametrize("calibrate", [False, True])
def test_a_correction_gives_what_it_would_on_the_whole_counts(calibrate):
    data = tx.simulate_series(20_000, baseline=3.5, effect=0.01, correlation="ar", seed=1)
    error = tx.MonitorError(0.1, calibrate=calibrate)
    whole, hidden = (
        tx.DailyCountModel("asthma ~ 1", each, exposure="pm10", error=error).fit()
        for each in (data, data.assign(asthma=hide(data["asthma"])))
    )
    assert np.mean(data["asthma"] < 5) > 0.25
    assert hidden.params["pm10"] == pytest.approx(whole.params["pm10"], rel=0.02)
    assert hidden.se_nuisance == pytest.approx(whole.se_nuisance, rel=0.25)
    assert hidden.diagnostics().calibration == pytest.approx(
        whole.diagnostics().calibration, abs=0.02
    )


@pytest.fixture
def small():
    rng = np.random.default_rng(4)
    data = pd.DataFrame({"date": pd.date_range("2001", periods=200), "x": rng.gamma(9, 3, 200)})
    return data.assign(y=rng.poisson(5, 200))


def test_a_mark_is_refused_until_its_range_is_given(small, cli, tmp_path):
    expected = tx.DailyCountModel(
        "y ~ 1", small.assign(y=hide(small["y"], 1, 4, "1-4")), exposure="x"
    ).fit()
    starred = small.assign(y=hide(small["y"], 1, 4, "*"))
    with pytest.raises(tx.DataError, match=r"has '\*'.*--suppressed") as refusal:
        tx.DailyCountModel("y ~ 1", starred, exposure="x")
    assert "--na-value" not in str(refusal.value)
    marked = tx.mark_suppressed(starred, "y", {"*": "1-4"})
    assert_allclose(tx.DailyCountModel("y ~ 1", marked, exposure="x").fit().params, expected.params)
    with pytest.raises(tx.OptionError, match="found 'few'"):
        tx.mark_suppressed(starred, "y", {"*": "few"})

    starred.replace("*", "").to_csv(tmp_path / "a.csv", index=False)
    usual = ["fit", tmp_path / "a.csv", "--formula", "y ~ 1", "--exposure", "x"]
    assert "--suppressed blank=0-4" in cli(*usual)[1]
    report = ["--error-fraction", "0.1", "--report", tmp_path / "r.html"]
    assert f"{expected.effect().ratio:.4f}" in cli(*usual, "--suppressed", "blank=1-4", *report)[1]
    assert "the middle of its range" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_ranges_are_refused_where_they_cannot_be_fitted(small):
    hidden = small.assign(y=hide(small["y"]))
    for formula in ("I(y + 1) ~ 1", "y ~ lag(y, 1)"):
        with pytest.raises(tx.TsExposureError, match="only in the counts"):
            tx.DailyCountModel(formula, hidden, exposure="x")
    with pytest.raises(tx.DataError, match="All counts in the fit are suppressed"):
        tx.DailyCountModel("y ~ 1", small.assign(y="<5"), exposure="x").fit()


def test_simulated_counts_are_suppressed_as_the_real_ones_were(small):
    table = small.assign(y=hide(small["y"], 1, 4, "1-4"), e=1)
    problem = tx.AreaModel("y ~ 1", table, exposure="x", expected="e").fit()._estimate.fit.problem
    counts = np.arange(200.0) % 9
    found = as_published(problem, counts).censoring
    assert list(found.rows) == list(np.flatnonzero((counts > 0) & (counts < 5)))
    assert (set(found.low), set(found.high)) == ({1}, {4})


@pytest.mark.parametrize("dispersion", [1, 2.5])
@pytest.mark.parametrize("trials", [None, 6])
def test_a_ranges_moments_are_those_of_efrons_distribution(trials, dispersion):
    def law(mean):
        return stats.binom(trials, mean / trials) if trials else stats.poisson(mean)

    y, mean = np.arange(5), 2.4
    chances = law(mean).pmf(y) ** (1 / dispersion) * law(y).pmf(y) ** (1 - 1 / dispersion)
    censoring = Censoring(np.array([0]), np.array([0]), np.array([4]), dispersion)
    found = censoring.moments(np.log([mean / (trials or 1)]), trials and np.array([trials]))
    assert found.mean == pytest.approx(np.average(y, weights=chances))
    assert found.variance == pytest.approx(np.average((y - found.mean) ** 2, weights=chances))
    assert found.objective == pytest.approx(dispersion * np.log(chances.sum()))
