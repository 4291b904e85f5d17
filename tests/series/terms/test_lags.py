"""Constraints on the lags, against dlnmpy's bases."""

import pickle

import dlnmpy
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import tsexposure as tx

TIES = {
    "breaks": ({"breaks": [1, 3]}, {"fun": "strata", "breaks": [1, 3]}),
    "degree": ({"degree": 3}, {"fun": "poly", "degree": 3}),
    "knots": ({"knots": [1, 2.5]}, {"fun": "ns", "knots": [1, 2.5]}),
}


def glm(counts, columns):
    design = sm.add_constant(np.asarray(columns))
    return sm.GLM(counts, design, sm.families.Poisson(), missing="drop").fit(scale="X2", tol=1e-12)


@pytest.mark.parametrize("name", TIES)
def test_the_exposures_lag_effects_equal_dlnmpys(year, name):
    ours, theirs = TIES[name]
    lag = tx.DistributedLag(0, 7, **ours)
    result = tx.DailyCountModel("asthma ~ 1", year, exposure="pm10", lag=lag).fit("model")
    basis = dlnmpy.crossbasis(year["pm10"], lag=7, argvar={"fun": "lin"}, arglag=theirs)
    peer = glm(year["asthma"], basis)
    coefficients, cov = np.asarray(peer.params)[1:], np.asarray(peer.cov_params())[1:, 1:]
    expected = dlnmpy.crosspred(basis, coef=coefficients, vcov=cov, at=[10], model_link="log")
    table = pickle.loads(pickle.dumps(result)).lag_effects(per=10)
    assert_allclose(table["estimate"], np.ravel(expected.matfit), atol=1e-8)
    assert_allclose(table["se"], np.ravel(expected.matse), rtol=1e-5)


@pytest.mark.parametrize("name", TIES)
def test_a_crossbasis_takes_the_same_constraints(year, name):
    ours, theirs = TIES[name]
    term = f"crossbasis(temperature, lag=7, df=2, lag_{name}={ours[name]})"
    result = tx.DailyCountModel(f"asthma ~ {term}", year, exposure="pm10").fit("model")
    basis = dlnmpy.crossbasis(year["temperature"], lag=7, argvar={"df": 2}, arglag=theirs)
    peer = glm(year["asthma"], np.column_stack([np.asarray(basis), year["pm10"]]))
    assert_allclose(result.fittedvalues, peer.fittedvalues, rtol=1e-7)


def test_stretches_of_lags_are_named():
    names = tx.DistributedLag(0, 7, breaks=[1, 3]).names("x")
    assert names == ["x[lag 0]", "x[lags 1-2]", "x[lags 3-7]"]


@pytest.mark.parametrize(
    ("ties", "message"),
    [
        ({"df": 3, "degree": 2}, "just one of"),
        ({"breaks": [0, 3]}, "from 1 to 7; found 0"),
        ({"breaks": [3, 1]}, "must increase"),
        ({"breaks": [1.5]}, "whole number"),
        ({"degree": 8}, "from 0 to 7"),
        ({"knots": [9]}, "between 0 and 7"),
        ({"knots": [0.1, 0.2, 0.3, 0.4, 0.5]}, "too close"),
    ],
)
def test_impossible_constraints_are_refused(ties, message):
    with pytest.raises(tx.OptionError, match=message):
        tx.DistributedLag(0, 7, **ties)
