import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_lyapunov, toeplitz

from tests.support import dense_posterior, signal_acf, stacked
from tsexposure.series.error import process
from tsexposure.series.error.posterior import Process

SIGNALS = [(), (0.4,), (0.45, 0.24, 0.15), (0.6, 0.4, 0.05), (0.3, 0.2, 0.1, 0.1, 0.05, 0.1, 0.15)]


def check(own, signal, error, width, rng):
    """``signal`` and ``error`` are dense covariances, laid out day by day."""
    (days, size), observed = own.observed.shape, own.observed.ravel()
    residuals = rng.normal(size=(days, size)) * own.observed
    values = rng.normal(size=(days, size, 2))
    gain, cov = dense_posterior(signal, error, observed, np.eye(days * size))
    assert_allclose(own.posterior.mean(residuals).ravel(), gain @ residuals.ravel(), atol=1e-10)
    adjoint = own.posterior.adjoint(values).reshape(-1, 2)
    assert_allclose(adjoint, gain.T @ values.reshape(-1, 2), atol=1e-10)
    band = own.posterior.covariance(width)
    for p, q, k in np.ndindex(size, size, min(width + 1, days)):
        assert_allclose(band[p, q, k, : days - k], np.diag(cov[p::size, q::size], k), atol=1e-11)


@settings(max_examples=250)
@given(
    days=st.integers(1, 30) | st.just(700),
    rho=st.sampled_from(SIGNALS),
    model=st.sampled_from([("ar", 0), ("ar", 0.4), ("ar", -0.6), ("banded", 0)]),
    gaps=st.sampled_from([0, 0.2, 0.8]),
    width=st.sampled_from([0, 1, 5, 12]),
)
@pytest.mark.slow
def test_the_banded_algebra_equals_a_dense_solve(days, rho, model, gaps, width):
    correlation, phi = model
    rng = np.random.default_rng(days)
    observed = rng.random((days, 1)) >= gaps
    observed[rng.integers(days)] = True
    variance = 0.03 / rng.integers(1, 5, (days, 1))
    cov = 0.1 * np.append(1, rho)[:, None, None]
    own = Process(cov, correlation, variance, np.array([phi]), np.eye(1), observed)
    signal = 0.1 * toeplitz(signal_acf(np.array(rho), correlation, days))
    error = np.sqrt(np.outer(variance, variance)) * toeplitz(phi ** np.arange(days))
    check(own, signal, error, width, rng)


def autoregression_of_order_2(rng, size, days):
    """A random vector autoregression's covariances, from its companion form."""
    companion = np.eye(2 * size, k=-size)
    companion[:size] = rng.uniform(-0.2, 0.45, (size, 2 * size)) / size
    noise = np.zeros((2 * size, 2 * size))
    noise[:size, :size] = 0.05 * (np.eye(size) + 1)
    state = solve_discrete_lyapunov(companion, noise)
    return np.array(
        [(np.linalg.matrix_power(companion, k) @ state)[:size, :size] for k in range(days)]
    )


@settings(max_examples=120)
@given(
    days=st.integers(1, 12) | st.just(90),
    size=st.sampled_from([2, 3, 5]),
    persistent=st.booleans(),
    together=st.sampled_from([0, 0.4]),
    gaps=st.sampled_from([0, 0.3]),
    width=st.sampled_from([0, 1, 6]),
)
@pytest.mark.slow
def test_several_pollutants_equal_a_dense_solve(days, size, persistent, together, gaps, width):
    rng = np.random.default_rng(days + size)
    cov = autoregression_of_order_2(rng, size, max(days, 4))
    observed = rng.random((days, size)) >= gaps
    observed[0, 0] = True
    variance = 0.03 / rng.integers(1, 5, (days, size))
    phi = np.linspace(0, 0.5, size) * persistent
    same_day = together + (1 - together) * np.eye(size)
    own = Process(cov[:4], "ar", variance, phi, same_day, observed)
    lags = min(len(own.signal_autocovariance), len(cov))
    assert_allclose(own.signal_autocovariance[:lags], cov[:lags], atol=1e-12)
    error = stacked([np.diag(phi**k) @ same_day for k in range(days)])
    check(own, stacked(cov[:days]), error * np.sqrt(np.outer(variance, variance)), width, rng)


def test_a_covariance_without_pairs_gets_the_value_that_the_shorter_lags_imply():
    cov = autoregression_of_order_2(np.random.default_rng(1), 2, 5)
    lacking = cov.copy()
    lacking[3, 0], lacking[4, 1, 0] = np.nan, np.nan
    assert_allclose(process.completed(lacking, "ar"), cov)


@pytest.mark.slow
def test_the_sample_moments_covariances_are_those_of_a_simulation():
    rng, days = np.random.default_rng(1), 500
    cov = autoregression_of_order_2(np.random.default_rng(4), 2, days)
    draws = (rng.normal(size=(3000, 2 * days)) @ np.linalg.cholesky(stacked(cov)).T).reshape(
        -1, days, 2
    )
    observed, sd = np.ones((days, 2), dtype=bool), np.sqrt(cov[0].diagonal())
    found = np.array([process.autocorrelations(each, observed, 1) for each in draws])
    entries, acf = process.estimated_entries(found[0]), cov / np.outer(sd, sd)
    simulated = np.cov(found[:, entries[:, 0], entries[:, 1], entries[:, 2]].T)
    ours = process.correlation_covariance(acf, entries, observed.sum(axis=0))
    assert ours == pytest.approx(simulated, abs=0.07 * simulated.max())
    of_logs = np.cov(np.log(np.mean(draws**2, axis=1)).T)
    assert process.variance_covariance(acf, observed) == pytest.approx(of_logs, rel=0.12)
