import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz

from tests.support import dense_posterior, signal_acf
from tsexposure.series.error.posterior import Process

SIGNALS = [(), (0.4,), (0.45, 0.24, 0.15), (0.6, 0.4, 0.05), (0.3, 0.2, 0.1, 0.1, 0.05, 0.1, 0.15)]


@settings(max_examples=250)
@given(
    days=st.integers(1, 30) | st.just(700),
    rho=st.sampled_from(SIGNALS),
    model=st.sampled_from([("ar", 0), ("ar", 0.4), ("ar", -0.6), ("banded", 0)]),
    gaps=st.sampled_from([0, 0.2, 0.8]),
    width=st.sampled_from([0, 1, 5, 12]),
)
def test_the_banded_algebra_equals_a_dense_solve(days, rho, model, gaps, width):
    correlation, phi = model
    rng = np.random.default_rng(days)
    observed = rng.random(days) >= gaps
    observed[rng.integers(days)] = True
    variance = 0.03 / rng.integers(1, 5, days)
    posterior = Process(0.1, np.array(rho), correlation, variance, phi, observed).posterior

    signal = 0.1 * toeplitz(signal_acf(np.array(rho), correlation, days))
    error = np.sqrt(np.outer(variance, variance)) * toeplitz(phi ** np.arange(days))
    residuals, values = rng.normal(size=days) * observed, rng.normal(size=(days, 2))
    gain, cov = dense_posterior(signal, error, observed, np.eye(days))
    assert_allclose(posterior.mean(residuals), gain @ residuals, atol=1e-11)
    assert_allclose(posterior.adjoint(values), gain.T @ values, atol=1e-11)
    band = posterior.covariance(width)
    for k in range(min(width + 1, days)):
        assert_allclose(band[k, : days - k], np.diag(cov, k), atol=1e-12)
