"""Penalised smooths and the negative binomial, against mgcv, MASS and dense matrices."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsexposure as tx
from tests.support import REFERENCE, ROOT, autoregression, chicago, shared
from tsexposure.core import outer
from tsexposure.core.families import NegativeBinomial
from tsexposure.core.hat import hat_diagonals
from tsexposure.core.smoothing import _Criterion
from tsexposure.core.solver import refit
from tsexposure.series.correction.calibration import Adjustment

MGCV = json.loads((REFERENCE / "smooths.json").read_text())
CR, NB = MGCV["cases"][0]["formula"], "negative-binomial"


@pytest.fixture(scope="module")
def data():
    days = pd.read_csv(ROOT / "data" / "simulated_asthma.csv", parse_dates=["date"])[:1100]
    days = days.assign(time=days.index + 1, doy=days["date"].dt.day_of_year, y=MGCV["y"], one=1)
    days.loc[np.r_[:20, 499:520], "pm10"] = np.nan
    return days.assign(summer=days["y"].where(days["doy"].between(121, 269)))


def model(data, formula=CR, **options):
    if "stratum" in formula:
        formula, options["strata"] = formula.replace(" + stratum", ""), "month-weekday"
    return tx.DailyCountModel(formula, data, exposure="pm10", **options)


@pytest.mark.parametrize("case", MGCV["cases"], ids=lambda e: f"{e['formula']}, {e['family']}")
def test_a_fit_is_mgcvs(data, case):
    result = model(data, case["formula"], family=case["family"], smoothing=case["smoothing"])
    result = pickle.loads(pickle.dumps(result.fit("model")))
    # Rounding decides which of cs's two least penalties goes to which direction.
    slack = 300 if '"cs"' in case["formula"] else 1
    assert result.params["pm10"] == pytest.approx(case["beta"], abs=1e-3 * case["se"] * slack**0.5)
    assert_allclose([result.bse["pm10"], result.scale], [case["se"], case["scale"]], 5e-5 * slack)
    assert_allclose(result.edf, case["edf"], atol=0.003 * slack)
    assert result.theta == (case["theta"] and pytest.approx(case["theta"], rel=1e-3))
    if case["temperature"]:
        ends = result.smooth("temperature").iloc[[0, -1]]
        assert_allclose(ends["estimate"], case["temperature"]["fit"], atol=1e-4)
        assert_allclose(ends["se"], case["temperature"]["se.fit"], rtol=1e-3)
    if case["beyond"]:
        new = data[:1].assign(time=1110, pm10=30, temperature=40, stagnation=5)
        with pytest.warns(tx.TsExposureWarning, match="knows nothing of them"):
            predicted = result.predict(new.assign(date=pd.Timestamp("1991")))
        assert [np.log(predicted.item())] == pytest.approx(case["beyond"], abs=1e-3 * slack**0.5)


def test_the_negative_binomial_without_smooths_is_glm_nbs(data):
    result, theirs = (
        model(data.dropna(subset="pm10"), "y ~ ns(time, 20) + temperature", family=NB),
        MGCV["glm_nb"],
    )
    result = result.fit("model")
    ours = {
        "beta": result.params["pm10"],
        "se": result.bse["pm10"],
        "theta": result.theta,
        "aic": tx.qaic([result])["qaic"].item(),
        "deviance": np.sum(result.resid_deviance**2),
        "pearson": np.sum(result.resid_pearson**2),
    }
    assert ours == pytest.approx(theirs, rel=2e-4)
    with pytest.raises(tx.OptionError, match="compares only with"):
        tx.qaic([result, model(data, "y ~ 1").fit()])


def test_many_series_have_the_negative_binomial_of_one_with_their_strata(data):
    case, error = MGCV["cases"][-1], tx.MonitorError(variance=30, scale="additive", calibrate=True)
    stacked = model(data, case["formula"], family=NB, series="one")
    result, single = stacked.fit("model"), model(data, case["formula"], family=NB)
    assert [result.bse["pm10"], result.theta] == pytest.approx(
        [case["se"], case["theta"]], rel=1e-3
    )
    for kind in ("sandwich", "month"):
        ours, theirs = result.with_cov(kind), single.fit(kind)
        assert_allclose(ours.conf_int().loc["pm10"], theirs.conf_int().loc["pm10"], rtol=1e-3)
    assert_allclose(result.resid_pearson, theirs.resid_pearson, rtol=1e-3, atol=1e-9)
    ours, theirs = (each.with_error(error).fit().params["pm10"] for each in (stacked, single))
    assert ours == pytest.approx(theirs, rel=0.05)
    assert ours > 1.1 * case["beta"]


@pytest.mark.parametrize("series", [None, "one"])
def test_counts_that_are_not_overdispersed_are_fitted_as_poissons(data, series):
    steady = data.assign(y=np.random.default_rng(0).binomial(40, 0.5, len(data)))
    ours, theirs = (model(steady, "y ~ 1", family=f, series=series).fit() for f in (NB, "poisson"))
    assert ours.theta == np.inf
    assert any("theta is infinite" in note for note in ours.notes)
    assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-5)


@pytest.mark.parametrize("series", [None, "one"])
def test_theta_from_sparse_strata_gets_a_note(data, series):
    rng = np.random.default_rng(0)
    sparse = data.assign(y=rng.poisson(rng.gamma(1, 0.25, len(data))))
    for days, noted in ((sparse, True), (data, False)):
        result = model(days, "y ~ 1 + stratum", family=NB, series=series).fit()
        assert any("theta tends to be too large" in note for note in result.notes) == noted


@pytest.mark.parametrize("theta", [3, 999, 1001, 1e9])
def test_the_log_likelihood_keeps_its_digits_at_any_theta(theta):
    counts, mean = np.array([0.0, 1, 7, 300]), 9.0
    exact = [
        np.log1p(np.arange(y) / theta).sum() - np.log(np.arange(1, y + 1)).sum() for y in counts
    ] + (counts * np.log(mean) - (counts + theta) * np.log1p(mean / theta))
    found = NegativeBinomial(theta=theta).log_likelihoods(counts, np.full(4, mean))
    assert_allclose(found, exact, rtol=0, atol=1e-10)


@pytest.mark.parametrize("strata", [None, "month"])
@pytest.mark.parametrize(
    ("family", "method"),
    [("quasi-poisson", "gcv"), ("poisson", "gcv"), (NB, "reml"), ("quasi-poisson", "reml")],
)
def test_the_criterions_gradient_is_exact(data, family, method, strata):
    fit = model(data, family=family, strata=strata).fit()._estimate.fit
    if family == NB:
        fit = refit(fit, family=NegativeBinomial(theta=5, observed=True))

    def at(rho):
        weights = dict(enumerate(np.exp(rho)))
        return _Criterion(refit(fit, penalty=fit.problem.penalty.with_weights(weights)), method)

    rho = np.log([each.weight for each in fit.problem.penalty.parts]) - [2, 1]
    gradient, hessian = at(rho).derivatives()
    sides = [(at(rho + step), at(rho - step)) for step in 0.003 * np.eye(2)]
    assert_allclose(gradient, [(up.value - down.value) / 0.006 for up, down in sides], atol=1e-4)
    slopes = [(up.derivatives()[0] - down.derivatives()[0]) / 0.006 for up, down in sides]
    assert_allclose(hessian, slopes, atol=0.03 * np.abs(hessian).max())


@pytest.mark.parametrize("family", ["quasi-poisson", NB])
def test_a_sandwich_has_the_penalised_bread_and_the_smoothing_bias(data, family):
    result = model(data, family=family).fit("sandwich")
    fit, days = result._estimate.fit, result._estimate.days
    x = np.column_stack([fit.confounders.toarray(), data["pm10"].dropna()])
    root = np.vstack([each.in_design(x.shape[1]) for each in fit.problem.penalty.parts])
    widening = 1 + fit.fitted / (result.theta or np.inf)
    weights, scores = fit.fitted / widening, x * (fit.residuals / widening)[:, None]
    bread = np.linalg.inv(x.T * weights @ x + root.T @ root)
    cov = bread @ (scores.T @ scores + result.scale * root.T @ root) @ bread
    assert_allclose(result.bse, np.sqrt(cov.diagonal()), rtol=1e-6)
    rooted = np.zeros((days[-1] + 1, x.shape[1]))
    rooted[days] = x * np.sqrt(weights)[:, None]
    ours = hat_diagonals(fit.gradient, None, fit.weights, days, fit.penalty)
    assert_allclose(
        ours[:40], [np.trace(rooted @ bread @ rooted.T, k) for k in range(40)], atol=1e-6
    )
    assert ours[0] == pytest.approx(result.nobs - result.df_resid)
    for kind in ("weave", "weave-smooth", "newey-west", "spectral", "month"):
        assert result.with_cov(kind).bse["pm10"] == pytest.approx(result.bse["pm10"], rel=0.2)


@pytest.mark.parametrize("family", ["quasi-poisson", NB])
@pytest.mark.parametrize("calibrate", [False, True])
def test_the_correction_holds_the_smoothness_and_recovers_the_truth(family, calibrate):
    rng, time = np.random.default_rng(0), np.arange(6000)
    true = 50 + 10 * np.cos(time / 58) + 10 * autoregression(rng, 6000)
    mean = 3000 * np.exp(0.2 * np.cos(time / 58) + 0.005 * (true + np.roll(true, 1)) / 2)
    days = pd.DataFrame({"date": time, "pm10": true + rng.normal(0, 5, 6000)})
    days["y"] = rng.poisson(rng.gamma(2000, mean / 2000))
    plain = model(days, 'y ~ s(date, k=120, bs="ps")', family=family, lag=tx.MeanLag(0, 1))
    error = tx.MonitorError(variance=25, scale="additive", calibrate=calibrate)
    before, after = plain.fit(), plain.with_error(error).fit()
    assert before.params["pm10"] < 0.9 * 0.005
    assert after.params["pm10"] == pytest.approx(0.005, rel=0.03)
    assert after.theta == before.theta
    assert_allclose(after.edf, before.edf, atol=0.05)


def test_a_trend_that_leaves_confounding_is_noted_and_the_advice_gives_the_other_number():
    rng, time = np.random.default_rng(0), np.arange(2000)
    ripple = np.sin(time / 9)
    days = pd.DataFrame({"date": time, "pm10": 30 + 4 * ripple + rng.normal(0, 5, 2000)})
    days["y"] = rng.poisson(100 * np.exp(0.1 * np.cos(time / 58) + 0.012 * ripple))
    (note,) = (n for n in model(days, 'y ~ s(date, k=120, bs="cr")').fit().notes if "unpenal" in n)
    fixed = model(days, 'y ~ s(date, k=120, bs="cr", fx=TRUE)').fit()
    assert f"to {fixed.effect().ratio:.4f}." in note
    assert fixed.effect().pvalue > 0.05
    assert fixed.notes == []
    (note,) = (n for n in model(days, "y ~ s(date)").fit().notes if "a year" in n)
    advised = model(days, f"y ~ s(date, {re.search('give it (.*).', note)[1]})").fit()
    assert advised.edf.item() / (2000 / 365.25) == pytest.approx(7, abs=0.2)


def test_the_trend_is_varied_as_a_natural_spline_whatever_counts_the_days(data):
    found = model(data).trend_sensitivity([6])["beta"].item()
    same = model(data, 'y ~ ns(date, per_year=6) + s(temperature, bs="cr")').fit()
    assert found == pytest.approx(same.params["pm10"])


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("options", [{"smoothing": "gcv"}, {"family": NB}], ids=["gcv", NB])
def test_tables_cities_and_reports_have_the_single_fits_numbers(data, options, tmp_path, cli):
    single = [model(data, lag=lag, **options).with_error(0.1).fit() for lag in (0, 30)]
    asked = {"exposures": "pm10", "lags": [0, 30], "errors": 0.1} | options
    found = pickle.loads(pickle.dumps(tx.compare(CR, data, **asked)))
    assert_allclose(found.table["se"], [each.effect(1).se for each in single], rtol=1e-6)
    cities = pd.concat([data.assign(one=1), data[:800].assign(one=2)])
    fits = tx.fit_many(CR, cities, by="one", exposure="pm10", error=tx.MonitorError(0.1), **options)
    assert_allclose(fits[1].edf, single[0].edf)
    assert "effective degrees of freedom" in tx.report.methods_paragraph(fits)

    data.to_csv(path := tmp_path / "days.csv", index=False)
    flags = ["fit", path, "--formula", CR, "--exposure", "pm10", "--error-fraction", 0.1]
    flags += [each for name, value in options.items() for each in (f"--{name}", value)]
    printed = json.loads(cli(*flags, "--json")[1])["fits"][1]
    assert printed["edf"] == pytest.approx(single[0].edf.to_dict())
    assert printed["theta"] == pytest.approx(single[0].theta)
    words = f"{single[0].edf.iloc[0]:.2f} effective df of 39"
    assert words in single[0].summary()
    assert words in cli(*flags, "--vary-trend", 4, "--out", tmp_path / "out")[1]
    assert len(list(tmp_path.glob("out/figures/smooth-*.png"))) == 2
    assert "trend unpenalised" in (tmp_path / "out" / "tables" / "checks.csv").read_text()
    ((name, value),) = options.items()
    assert f"{name}={value!r}" in (tmp_path / "out" / "analysis.py").read_text()


def test_the_figure_draws_the_smooth(data):
    result = model(data, "y ~ s(date, k=20) + s(temperature)").fit()
    for term in ("date", "s(temperature)"):
        line = tx.report.plot_smooth(result, term).lines[1]
        assert_allclose(line.get_ydata(), result.smooth(term)["ratio"])
    assert result.smooth("date")["value"].iloc[0] == pd.Timestamp("1987-01-21")
    with pytest.raises(tx.OptionError, match="term must be one of"):
        result.smooth()


@pytest.mark.parametrize("furthest", [3, 60])
def test_the_calibration_absorbs_error_by_the_penalised_smoother(data, furthest):
    solved = model(data).fit()._estimate
    fit, size = solved.fit, len(solved.fit.gamma)
    columns = fit.gradient.toarray()[:, :size] * np.sqrt(fit.weights)[:, None]
    hat = columns @ np.linalg.solve(columns.T @ columns + fit.penalty[:size, :size], columns.T)
    apart = solved.days[:, None] - solved.days
    expected = [hat[apart == k].sum() / len(hat) for k in range(furthest + 1)]
    assert_allclose(Adjustment(fit, solved.days).absorbed(furthest), expected, atol=1e-8)


def test_a_long_trend_stays_sparse(data):
    assert model(data).fit()._estimate.fit.gradient.sparse.nnz <= 5 * len(data)


def test_an_unpenalised_smooth_serves_many_series_and_patsys_te_still_works(data):
    formula, own = 'y ~ s(temperature, k=5, bs="cr", fx=TRUE)', data.dropna(subset="pm10")
    ours, theirs = (model(own, formula, series=each).fit("model") for each in ("one", None))
    assert_allclose(ours.smooth()["estimate"], theirs.smooth()["estimate"], atol=1e-6)
    surface = "y ~ te(cr(temperature, df=4), cr(stagnation, df=4), constraints='center')"
    assert len(model(data, surface).fit().params) == 17


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("te(time, temperature)", {}, "surfaces .* not offered.*another model"),
        ("s(time, temperature)", {}, "surfaces .* not offered"),
        ("ti(time, temperature)", {}, "surfaces .* not offered"),
        ("s(time, by=one)", {}, "by= is not offered.*another model"),
        ("s(time):C(doy > 100)", {}, "by= is not offered"),
        ('s(one, bs="re")', {}, "random effects are not offered.*another model"),
        ("(1 | one)", {}, "random effects are not offered"),
        ("time | temperature", {}, "Zero inflation is not offered"),
        ("1", {"family": "ziP"}, "Zero inflation is not offered.*another model"),
        ("s(I(doy // 100))", {}, "k of 10 is not offered for the 4 distinct.*another model"),
        ("s(time, 4)", {}, "degrees of freedom.*not offered"),
        ("s(time, select=TRUE)", {}, "select= is not offered"),
        ("s(time, sp=1)", {}, "sp= is not offered with the thin plate"),
        ('s(time, bs="ad")', {}, "bs must be one of"),
        ("I(s(time))", {}, "a term of its own"),
        ("s(pm10)", {}, "shape=tx.Spline"),
        ("0 + s(time)", {}, "needs its intercept"),
        ("s(time)", {"series": "one"}, "not offered in a model of many series.*fx=TRUE"),
        ("s(time)", {"family": NB, "smoothing": "gcv"}, "chosen by REML"),
        ("s(time)", {"smoothing": "ml"}, "smoothing must be one of"),
    ],
)
def test_what_is_not_offered_says_what_comes_nearest(data, formula, options, message):
    with pytest.raises(tx.TsExposureError, match=message):
        model(data, f"y ~ {formula}", **options).fit()


def test_suppressed_counts_and_areas_are_refused_a_penalty(data):
    hidden = data.assign(y=data["y"].astype(str).mask(data["y"] < 15, "<15"))
    for formula, options in ((CR, {}), ("y ~ 1", {"family": NB})):
        with pytest.raises(tx.OptionError, match="not offered for suppressed counts"):
            model(hidden, formula, **options)
    assert model(hidden, "y ~ s(time, fx=TRUE)").fit().edf.item() == 9
    with pytest.raises(tx.FormulaError, match="not offered in a model of areas"):
        tx.AreaModel("y ~ s(temperature)", data, exposure="pm10", population="time").fit()


def test_smoothness_that_does_not_settle_is_an_error(data, monkeypatch):
    monkeypatch.setattr(outer, "_MOST_ROUNDS", 2)
    with pytest.raises(tx.ConvergenceError, match="smoothness did not settle"):
        model(data).fit()


@pytest.mark.slow
def test_real_series_equal_mgcv():
    expected = json.loads(shared("series/reference_smooths.json").read_text())
    real = {
        "hk": pd.read_csv(shared("series/hong_kong_admissions.csv"), parse_dates=["date"]),
        "chicago": chicago(),
    }
    call = r"[\w.]+\((\w+) ~ (\w+) \+ (.*?), (quasipoisson|poisson|nb|hong_kong)"
    for key, own in list(expected.items())[1:]:
        count, exposure, terms, family = re.match(call, own["r_call"]).groups()
        days, within = real[key.partition("_")[0]], own["tolerance"]
        dates = days["date"].dt
        result = tx.DailyCountModel(
            f"{count} ~ {terms.replace(' + stratum', '')}",
            days.assign(time=days.index + 1, doy=dates.day_of_year, dow=dates.day_name()),
            exposure=exposure,
            strata="month-weekday" if "stratum" in own else None,
            family={"quasipoisson": "quasi-poisson", "poisson": "poisson"}.get(family, NB),
            smoothing="gcv" if key.endswith(("gcv", "ubre")) else "reml",
        ).fit("model")
        assert result.nobs == own["nobs"]
        assert abs(result.params[exposure] - own["beta"]) <= within["beta"] * own["se"], key
        assert_allclose(result.edf, own.get("edf", []), atol=within.get("edf", 0), err_msg=key)
        ours = {"se": result.bse[exposure], "dispersion": result.scale, "theta": result.theta}
        for name in ours.keys() & within.keys():
            assert ours[name] == pytest.approx(own[name], rel=within[name]), key
