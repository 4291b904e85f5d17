"""A small fit keeps to one BLAS thread, and leaves the user's setting as it was."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import tsexposure as tx
from tsexposure.core import arrays
from tsexposure.core.threads import one_thread


def threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def users_own():
    with threadpool_limits(3, user_api="blas"):
        if threads() != {3}:
            pytest.skip("This BLAS has no threads to set.")
        yield
        assert threads() == {3}


def fit(error=0.1):
    data = tx.simulate_series(200, seed=1)
    return tx.DailyCountModel("asthma ~ ns(date, 3)", data, exposure="pm10", error=error).fit()


def test_a_fit_and_what_is_asked_of_it_use_one_thread(monkeypatch):
    seen, solve = [], arrays.Cholesky.solve
    monkeypatch.setattr(
        arrays.Cholesky, "solve", lambda *given: seen.append(threads()) or solve(*given)
    )
    result = fit(tx.MonitorError(0.1))
    result.effect(), result.summary(), result.with_cov("sandwich").bse, result.diagnostics()
    assert set().union(*seen) == {1}


def test_the_setting_comes_back_after_an_error():
    with pytest.raises(tx.TsExposureError):
        fit(tx.MonitorError(variance=50.0))


def test_the_setting_comes_back_after_fits_that_overlap():
    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(lambda _: fit(None).params["pm10"], range(8)))) == 1


def test_large_work_keeps_its_threads():
    with one_thread(rows=10**6, columns=200):
        assert threads() == {3}
