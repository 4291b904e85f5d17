"""The test between many subgroups allows for the noise in their covariance."""

import numpy as np
import pytest
from scipy import stats

import tsexposure as tx
from tsexposure.comparison.differences import Correlations, difference_test, subgroup_correlations
from tsexposure.series.effects.rows import Increments


def between(estimates, cov, freedom):
    se = np.sqrt(cov.diagonal())
    effects = [
        tx.Effect.wald(b, s, per=1, exposure="x") for b, s in zip(estimates, se, strict=True)
    ]
    return difference_test(
        [effects], [Correlations(cov / np.outer(se, se), freedom)], "fixed", None
    )


def test_it_keeps_its_size_where_the_covariance_is_wisharts():
    rng, freedom = np.random.default_rng(1), 60
    covariances = stats.wishart.rvs(freedom, np.eye(18) / freedom, 1000, rng)
    tests = [between(rng.normal(size=18), cov, freedom) for cov in covariances]
    assert stats.kstest([each.pvalue for each in tests], "uniform").statistic < 0.05
    assert tests[0].pvalue == pytest.approx(stats.chi2.sf(tests[0].statistic, 17))


def test_with_more_subgroups_than_the_days_can_tell_apart_there_is_no_test():
    assert np.isnan(between(np.arange(30.0), np.eye(30), 20).pvalue)


def test_four_subgroups_keep_walds_test():
    assert between([0, 1, 2, 3], np.eye(4), 200).statistic == pytest.approx(5)


def test_the_degrees_of_freedom_equal_a_sum_over_all_pairs_of_days():
    data = tx.simulate_series(200, baseline=40, seed=1)
    x, rng = data["pm10"].to_numpy(), np.random.default_rng(1)
    fits = [
        tx.DailyCountModel("y ~ 1", data.assign(y=rng.poisson(mean, 200)), exposure="pm10").fit()
        for mean in (10, 50)
    ]
    shares = 0
    for mu in (each.fittedvalues.to_numpy() for each in fits):
        own = mu * (x - np.average(x, weights=mu)) ** 2
        shares = shares + own / own.sum() / 2
    weights = (1 - np.abs(np.arange(200) - np.arange(200)[:, None]) / 5).clip(0)  # 4 lags
    (found,) = subgroup_correlations(fits, Increments(10, 0.95)).values()
    assert found.freedom == pytest.approx(1 / (shares @ weights**2 @ shares))
