import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

import tsexposure as tx
from tsexposure.core import solver
from tsexposure.core.arrays import Strata
from tsexposure.core.families import Binomial
from tsexposure.core.risk import KnownRisk
from tsexposure.core.solver import Problem, solve


def sample(rows=300, columns=3, seed=0):
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(rows), rng.normal(size=(rows, columns - 1))])
    return rng, design, rng.normal(size=(rows, 1))


@pytest.mark.parametrize("columns", [1, 3, 60])
@pytest.mark.parametrize("rate", [0.4, 5, 1e7])
def test_log_link_equals_statsmodels(columns, rate):
    rng, design, x = sample(600, columns)
    offset = rng.normal(0, 0.3, 600)
    counts = rng.poisson(rate * np.exp(offset + 0.4 * x[:, 0])).astype(float)
    fit = solve(Problem(counts, design, KnownRisk(x), offset))
    peer = sm.GLM(counts, np.hstack([design, x]), sm.families.Poisson(), offset=offset).fit(
        atol=1e-12, tol_criterion="params"
    )
    assert_allclose(fit.params, peer.params, atol=1e-8)
    assert_allclose(fit.unscaled_cov().diagonal(), peer.bse**2, rtol=1e-7)
    assert fit.scale == pytest.approx(peer.pearson_chi2 / peer.df_resid)


def test_logit_link_equals_statsmodels():
    rng, design, x = sample()
    trials = rng.integers(1, 40, 300).astype(float)
    counts = rng.binomial(trials.astype(int), expit(0.5 + x[:, 0])).astype(float)
    fit = solve(Problem(counts, design, KnownRisk(x, "logit"), family=Binomial(trials=trials)))
    both = np.column_stack([counts, trials - counts])
    peer = sm.GLM(both, np.hstack([design, x]), sm.families.Binomial()).fit(tol=1e-13)
    assert_allclose(fit.params, peer.params, atol=1e-9)
    assert_allclose(fit.unscaled_cov(), peer.cov_params(), rtol=1e-6)


def test_absorbed_strata_equal_dummy_columns():
    rng, design, x = sample()
    labels = rng.integers(0, 25, 300)
    counts = rng.poisson(np.exp(1 + labels / 10 + 0.3 * x[:, 0])).astype(float)
    absorbed = solve(Problem(counts, design, KnownRisk(x), strata=Strata(labels)))
    dummies = solve(Problem(counts, np.hstack([np.eye(25)[labels], design[:, 1:]]), KnownRisk(x)))
    assert list(absorbed.basis.dropped) == [0]
    assert_allclose(absorbed.params, dummies.params[25:])
    assert_allclose(absorbed.unscaled_cov(), dummies.unscaled_cov()[25:, 25:], rtol=1e-6)
    assert absorbed.scale == pytest.approx(dummies.scale)


def test_nearly_collinear_columns_are_kept_and_accurate():
    rng, _, x = sample()
    years = rng.uniform(1990, 2010, 300)
    counts = rng.poisson(20 * np.exp(0.2 * x[:, 0])).astype(float)
    raw, centred = (
        solve(Problem(counts, np.vander(each, 4, increasing=True), KnownRisk(x)))
        for each in (years, years - 2000)
    )
    assert len(raw.params) == 5
    assert_allclose(raw.params[-2:], centred.params[-2:], rtol=1e-5)
    assert_allclose(raw.unscaled_cov()[-2:, -2:], centred.unscaled_cov()[-2:, -2:], rtol=1e-5)


def test_the_scale_of_the_counts_does_not_stop_the_solver_early():
    rng, design, x = sample()
    counts = rng.poisson(np.exp(1 + x[:, 0])).astype(float)
    one, tiny = (solve(Problem(counts * k, design, KnownRisk(x))) for k in (1, 1e-12))
    assert_allclose(tiny.beta, one.beta, rtol=1e-8)


@pytest.mark.parametrize("x", [np.arange(50.0), np.repeat([0.0, 1], 25)])
def test_an_infinite_effect_is_an_error(x):
    counts = 7.0 * (x == x.max())
    with pytest.raises(tx.ConvergenceError, match="did not converge"):
        solve(Problem(counts, np.ones((50, 1)), KnownRisk(x[:, None])))


def test_running_out_of_iterations_is_an_error(monkeypatch):
    rng, design, x = sample()
    monkeypatch.setattr(solver, "MAX_ITERATIONS", 2)
    with pytest.raises(tx.ConvergenceError, match="2 iterations"):
        solve(Problem(rng.poisson(np.exp(x[:, 0])).astype(float), design, KnownRisk(x)))
