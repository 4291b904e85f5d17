"""Clustered intervals and the correction of many series, against dense algebra and known truths."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import tsexposure as tx
from tests.series.stacked.test_fits import KEYS, model, several_pieces  # noqa: F401
from tests.support import autoregression, by_date, stacked_areas


class Dense:
    """A fit's rows, and its exposure's columns less their regression on all the rest."""

    def __init__(self, result, data, columns, confounders=("temp",)):
        self.rows = rows = data.loc[result.counts.index]
        self.mu, self.residuals = result.fittedvalues.to_numpy(), result.resid_response.to_numpy()
        self.strata = rows["area"] + rows["date"].dt.strftime(KEYS[result.model.strata])
        others = np.hstack([pd.get_dummies(self.strata), rows[list(confounders)]]).astype(float)
        axes = linalg.orth(others * np.sqrt(self.mu)[:, None])
        self.leaving = np.eye(len(rows)) - axes @ axes.T
        self.weighted = self.leaving @ (rows[columns].to_numpy() * np.sqrt(self.mu)[:, None])
        self.information = self.weighted.T @ self.weighted

    def clustered(self, clusters, contrast, stretch=1):
        root = np.linalg.inv(linalg.sqrtm(self.information))
        scores = self.weighted * (stretch * self.residuals / np.sqrt(self.mu))[:, None]
        q, variance, squares = root @ contrast / np.linalg.norm(root @ contrast), 0, 0
        for own in pd.get_dummies(clusters).to_numpy().T:
            share = root @ self.weighted[own].T @ self.weighted[own] @ root
            adjusting = np.linalg.inv(linalg.sqrtm(np.eye(len(share)) - share))
            variance += (contrast @ root @ adjusting @ root @ scores[own].sum(axis=0)) ** 2
            squares += (q @ share @ q) ** 2
        return np.sqrt(variance), 1 / squares - 1


def with_lags(data, name="x"):
    return data.assign(**{f"{name}{lag}": by_date(data, name, lag) for lag in range(3)})


def assert_interval(effect, se, df):
    assert effect.se == pytest.approx(se, rel=1e-5)
    assert np.log(effect.upper) == pytest.approx(
        effect.estimate + stats.t.ppf(0.975, df) * se, 1e-5
    )
    assert effect.pvalue == pytest.approx(2 * stats.t.sf(abs(effect.estimate) / se, df), 1e-4)


@pytest.mark.parametrize(
    ("kind", "strata"), [("month", "month-weekday"), ("month", None), ("series", "month")]
)
def test_the_clustered_interval_equals_a_dense_version(kind, strata):
    data = with_lags(stacked_areas(4, 200, gaps=0.05))
    result = model(data, strata=strata, lag=tx.DistributedLag(0, 1)).fit(kind)
    dense = Dense(result, data, ["x0", "x1"])
    clusters = dense.rows["date"].dt.month if kind == "month" else dense.rows["area"]
    assert_interval(result.effect(1), *dense.clustered(clusters, np.ones(2)))
    se, df = dense.clustered(clusters, np.array([0, 1]))
    upper = result.params.iloc[-1] + stats.t.ppf(0.975, df) * se
    assert result.conf_int().iloc[-1, 1] == pytest.approx(upper, rel=1e-5)
    assert np.log(result.lag_effects(1)["upper"][1]) == pytest.approx(upper, rel=1e-5)


def test_hundreds_of_clusters_have_the_dense_degrees_of_freedom():
    data = stacked_areas(450, 3, mean=2).assign(x=lambda d: d["x"] ** 2 / 50)
    result = model(data, strata=None).fit("series")
    dense = Dense(result, data, ["x"])
    assert_interval(result.effect(1), *dense.clustered(dense.rows["area"], np.ones(1)))


def test_a_short_study_is_clustered_by_week_and_warns():
    data = stacked_areas(5, 100)
    with pytest.warns(tx.TsExposureWarning, match="only 4 months.* by weeks"):
        result = model(data).fit()
    dense = Dense(result, data, ["x"])
    weeks = (dense.rows["date"] - dense.rows["date"].min()).dt.days // 7
    sizes = [
        dense.strata.groupby(by).transform("size") for by in ([dense.strata, weeks], dense.strata)
    ]
    stretch = 1 / np.sqrt(1 - np.minimum(sizes[0] / sizes[1], 0.5).to_numpy())
    assert_interval(result.effect(1), *dense.clustered(weeks, np.ones(1), stretch))
    assert "clustered by week, with 15 clusters" in result.summary()


def test_an_exposure_that_varies_in_one_month_is_not_clustered_by_month():
    data = stacked_areas(5, 300)
    data["x"] = data["x"].where(data["date"].dt.month == 5, 30)
    with pytest.warns(tx.TsExposureWarning, match="one or two months"):
        result = model(data).fit()
    assert 0.4 < result.effect().se / result.with_cov("model").effect().se < 2


@pytest.mark.parametrize("own_trends", [False, True])
def test_strata_that_span_months_take_the_wider_of_two_intervals(own_trends):
    data = with_lags(stacked_areas(7, 190, mean=200))
    if own_trends:
        drift = (data["date"] - data["date"].mean()).dt.days * (data["area"].str[1].astype(int) - 3)
        data = data.assign(
            x=data["x"] + drift / 30,
            y=np.rint(
                data["y"] * np.exp(drift.abs() / 900 * np.sign(drift) * (-1) ** data["poor"])
            ),
        )
    else:
        data["y"] = np.rint(
            data["y"] * np.exp(0.1 * np.tile(autoregression(np.random.default_rng(0), 190), 7))
        )
    result = model(data, strata=None).fit()
    dense = Dense(result, data, ["x"])
    both = [
        dense.clustered(by, np.ones(1)) for by in (dense.rows["date"].dt.month, dense.rows["area"])
    ]
    wider = max(both, key=lambda each: each[0] * stats.t.ppf(0.975, each[1]))
    assert wider is both[own_trends]
    assert_interval(result.effect(1), *wider)
    assert f"which is by {'series' if own_trends else 'month'}" in " ".join(result.notes)


def test_a_test_of_one_contrast_is_students_and_of_too_many_is_not_given():
    data = stacked_areas(4, 220)
    result = model(data, modifier="poor").fit()
    dense = Dense(
        result, data.assign(a=data["x"] * ~data["poor"], b=data["x"] * data["poor"]), ["a", "b"]
    )
    se, df = dense.clustered(dense.rows["date"].dt.month, np.array([-1, 1]))
    expected = 2 * stats.t.sf(abs(np.diff(result.params[-2:])[0]) / se, df)
    assert result.modification().pvalue == pytest.approx(expected, rel=1e-4)
    surface = model(data, shape=tx.Spline(4), lag=tx.DistributedLag(0, 3))._fit(None)
    assert "not tested" in str(surface.linearity())


@pytest.mark.slow
def test_intervals_cover_and_tests_keep_their_size_under_shared_shocks():
    found = []
    for seed in range(300):
        data, rng = stacked_areas(8, 400, seed=seed, mean=30), np.random.default_rng(seed + 1000)
        data["y"] = rng.poisson(data["mean"] * np.exp(0.08 * np.tile(autoregression(rng, 400), 8)))
        result = model(data, offset="np.log(people)")._fit(None)
        effects = (result.effect(1), result.with_cov("model").effect(1))
        test = model(data, offset="np.log(people)", shape=tx.Spline(4))._fit(None).linearity()
        found.append([*(e.lower < np.exp(0.01) < e.upper for e in effects), test.pvalue < 0.05])
    clustered, plain, rejected = np.mean(found, axis=0)
    assert plain < 0.8 < 0.91 < clustered < 0.985
    assert 0.015 < rejected < 0.085


def dense_lambda(dense, lags, errors, sources, correlation=0.0):
    """One less the share of the information that is error. ``lags`` has each column's pollutant,
    lag and rows, and ``errors`` each pollutant's variance and autocorrelation."""
    days = (dense.rows["date"] - dense.rows["date"].min()).dt.days.to_numpy()
    same = (sources.to_numpy()[:, None] == sources.to_numpy()) * np.sqrt(
        np.outer(dense.mu, dense.mu)
    )
    lost = np.zeros((len(lags), len(lags)))
    for (a, (p, i, first)), (b, (q, j, second)) in product(enumerate(lags), repeat=2):
        apart = (days[:, None] - i) - (days - j)
        cov = np.where(apart >= 0, errors[p][1], errors[q][1]) ** np.abs(apart)
        cov *= np.sqrt(errors[p][0] * errors[q][0]) * (1 if p == q else correlation)
        lost[a, b] = np.sum(dense.leaving * same * cov * np.outer(first, second))
    return np.eye(len(lags)) - np.linalg.solve(dense.information, lost)


@pytest.mark.parametrize("monitors", [4, 2, 1])
@pytest.mark.parametrize("strata", ["month-weekday", "month"])
def test_the_correction_equals_a_dense_version(monitors, strata):
    data = stacked_areas(4, 200, error=3)
    source = data["area"].str[1].astype(int) % monitors
    for name in ("w", "gas"):
        data[name] = data.groupby([source, "date"])[name].transform("first")
    data, errors = with_lags(data, "w"), {"w": (9, 0.4), "gas": (2, 0.1)}
    data["late"] = data["date"].dt.day > 12
    options = {"exposure": ["w", "gas"], "lag": {"w": tx.DistributedLag(0, 1)}, "modifier": "late"}
    plain = model(data, "y ~ temp + flu", strata=strata, error_correlation=0.3, **options)
    given = {
        name: tx.MonitorError(variance=variance, autocorrelation=phi, scale="additive")
        for name, (variance, phi) in errors.items()
    }
    before, after = plain._fit(None), plain.with_error(given)._fit(None)
    own = [("w", 0, False), ("w", 1, False), ("w", 0, True), ("w", 1, True)]
    own += [("gas", 0, False), ("gas", 0, True)]
    columns = {
        str(at): by_date(data, p, lag) * (data["late"] == g) for at, (p, lag, g) in enumerate(own)
    }
    dense = Dense(before, data.assign(**columns), list(columns), ["temp", "flu", "late"])
    lags = [(p, lag, (dense.rows["late"] == group).to_numpy()) for p, lag, group in own]
    dividing = np.linalg.inv(dense_lambda(dense, lags, errors, source[dense.rows.index], 0.3))
    assert_allclose(after.params[-6:], dividing @ before.params[-6:], rtol=1e-4, atol=1e-7)
    contrast = np.array([1, 1, 0, 0, 0, 0]) @ dividing
    effect = after.effect(1, exposure="w", group=False)
    assert_interval(effect, *dense.clustered(dense.rows["date"].dt.month, contrast))


@pytest.mark.parametrize("lag", [0, tx.MeanLag(0, 1), tx.DistributedLag(0, 2)], ids=str)
def test_a_known_error_is_corrected_and_its_fraction_means_the_same(lag):
    data = stacked_areas(40, 500, error=4)
    lags = [0] if lag == 0 else lag.lags
    data["y"] = 3 * np.exp(0.01 * np.mean([by_date(data, "x", each) for each in lags], axis=0))
    plain = model(data, exposure="w", lag=lag)
    known = plain.with_error(tx.MonitorError(variance=16, scale="additive"))._fit("model")
    assert plain._fit("model").effect(1).estimate < 0.009
    assert known.effect(1).estimate == pytest.approx(0.01, rel=0.02)
    by_fraction = plain.with_error(known.error_fraction)._fit("model")
    assert by_fraction.model.error.scale == "additive"
    assert_allclose(by_fraction.params, known.params)
    assert known.error_fraction == pytest.approx(16 / (16 + 2 * 36), abs=0.025)


def test_matched_sets_are_corrected_as_their_areas_are():
    data = stacked_areas(5, 240, mean=1, error=4)
    sets = tx.matched_days(data.loc[data.index.repeat(data["y"]), ["area", "date"]]).merge(data)
    error = tx.MonitorError(variance=16, scale="additive")
    expected = model(data, "y ~ 1", exposure="w", error=error).fit().effect()
    for table in (sets, sets.drop(columns="date")):
        found = model(table, "case ~ 1", exposure="w", error=error, series="set", strata=None)
        assert found.fit().effect().estimate == pytest.approx(expected.estimate)


def test_a_refused_error_gives_the_largest_that_is_allowed():
    plain = model(stacked_areas(4, 240), lag=tx.DistributedLag(0, 3))
    with pytest.raises(tx.ErrorFractionError, match="rule out an error fraction of 0.5") as refused:
        plain.with_error(0.5).fit()
    assert plain.with_error(0.999 * refused.value.largest)._fit(None).corrected
    assert plain.sensitivity([0, 0.5])["nobs"].tolist()[1] == 0


def test_a_curves_end_that_rests_on_one_month_has_a_note():
    rng = np.random.default_rng(0)
    days = pd.date_range("2020", periods=300)
    data = pd.DataFrame({"date": np.tile(days, 4), "area": np.repeat(list("abcd"), 300)})
    data = data.assign(x=rng.uniform(0, 10, 1200), y=rng.poisson(9, 1200))

    def notes(table):
        own = {"series": "area", "strata": "month", "shape": tx.Spline(knots=[5, 9, 12])}
        return " ".join(tx.DailyCountModel("y ~ 1", table, exposure="x", **own).fit().notes)

    assert "very wide" in notes(
        data.assign(x=data["x"].mask(data["date"].dt.month == 7, 4 * data["x"]))
    )
    assert "very wide" not in notes(data.assign(x=2 * data["x"]))
