"""The derivatives in the Liang-Liu term, against levels worked out again at moved values."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsexposure as tx
from tsexposure.series.error.process import estimated_entries
from tsexposure.series.terms.term import joint_reach

Error, BOTH = tx.MonitorError, ["pm10", "no2"]
CASES = {
    "a fraction": {"error": Error(0.2)},
    "additive": {"error": Error(0.2, scale="additive"), "lag": tx.DistributedLag(0, 3)},
    "a variance": {
        "error": Error(variance=0.03, autocorrelation=0.3),
        "lag": tx.MeanLag(0, 3),
        "missing": "impute",
    },
    "personal": {
        "error": Error(0.1, correlation="banded"),
        "personal": tx.PersonalExposure(0.5, sd=0.1),
    },
    "banded": {"error": Error(variance=0.02, correlation="banded"), "lag": tx.MeanLag(0, 2)},
    "a curve": {"error": Error(0.1, calibrate=False), "shape": tx.Spline(3)},
    "two": {
        "error": {"pm10": Error(0.1, calibrate=False), "no2": Error(0.2, calibrate=False)},
        "exposure": BOTH,
        "error_correlation": 0.3,
        "lag": tx.MeanLag(0, 1),
    },
    "one exact": {"error": {"pm10": Error(0.1, calibrate=False)}, "exposure": BOTH},
}


def moved(model, index, step):
    """The exposure model with a log s2, or one of the correlations after them, a step larger."""
    other = copy.copy(model)
    other.pollutants = [copy.copy(each) for each in model.pollutants]
    other._variance, other.acf = model._variance.copy(), model.acf.copy()
    if index < len(model.pollutants):
        other._variance[index] *= np.exp(step)
        if model.pollutants[index].error.fraction:
            other.pollutants[index].site_variance *= np.exp(step)
    else:
        k, p, q = estimated_entries(model.acf)[index - len(model.pollutants)]
        other.acf[k, p, q] += step
        other.acf[0, q, p] = other.acf[0, p, q]
    other._site_variance = np.array([each.site_variance for each in other.pollutants])
    other.process = other._process_for(1)
    return other


@pytest.mark.parametrize("name", CASES)
def test_the_log_risks_derivatives_equal_central_differences(name):
    # The effect is large, so that the levels' covariances matter beside their means.
    data = tx.simulate_series(
        300, baseline=40, effect=0.03, correlation="ar", co_pollutant=0.5, seed=1
    )
    data.loc[[9, 50, 51, 52, 53, 120], "pm10"] = np.nan
    model = tx.DailyCountModel("asthma ~ ns(date, 4)", data, **{"exposure": "pm10"} | CASES[name])
    solved = model._fit("sandwich")._estimate
    exposure, fitted, beta = solved.exposure, solved.exposure_fit, solved.fit.beta
    reach = joint_reach(exposure.terms)
    ours = exposure.risk_slopes(beta, exposure.level_slopes(beta), fitted.moves(reach))

    def log_risk(index, step):
        levels = moved(fitted, index, step).levels([p.readings for p in fitted.pollutants], reach)
        return replace(exposure, ambient=levels).value(beta).log_risk

    assert ours.shape[1] == len(fitted.parameter_covariance)
    for index, found in enumerate(ours.T):
        expected = (log_risk(index, 1e-5) - log_risk(index, -1e-5)) / 2e-5
        # In the term in beta squared, a curve's derivative holds the curve's slopes fixed.
        share = 0.03 if name == "a curve" else 1e-4
        assert_allclose(found, expected, atol=share * np.abs(expected).max() + 1e-9)
