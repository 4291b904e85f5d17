import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tsexposure as tx


def fit(data, personal, exposure="pm10", **options):
    return tx.DailyCountModel(
        "asthma ~ temperature", data, exposure=exposure, personal=personal, **options
    ).fit()


@pytest.mark.parametrize("error", [None, tx.MonitorError(0.1)])
@pytest.mark.parametrize("lag", [0, tx.MeanLag(0, 1), tx.DistributedLag(0, 2)])
def test_half_the_ambient_level_doubles_beta(year, error, lag):
    whole, half = (fit(year, each, error=error, lag=lag).effect() for each in (None, 0.5))
    assert (half.estimate, half.se) == pytest.approx((2 * whole.estimate, 2 * whole.se), rel=1e-8)
    assert "personal exposure to pm10" in str(half)


def test_the_fraction_follows_from_its_parts_by_day(year):
    year["open"] = np.linspace(0.3, 2, 365)
    year["breathed"] = year["pm10"] * (0.1 + 0.9 * 0.8 * year["open"] / (0.4 + year["open"]))
    parts = tx.PersonalExposure(outdoors=0.1, penetration=0.8, air_exchange="open", deposition=0.4)
    assert_allclose(fit(year, parts, lag=1).params, fit(year, None, "breathed", lag=1).params)


def test_variation_between_people_equals_numerical_integration(year):
    result = fit(year, tx.PersonalExposure(0.6, sd=0.2, spatial_variance=0.05))
    beta, reading = result.params["pm10"], year["pm10"][0]
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    places = np.exp(np.sqrt(0.05) * nodes - 0.025)
    risk = stats.beta(3, 2).expect(
        lambda a: np.average(np.exp(beta * a * places * reading), weights=weights)
    )
    baseline = np.exp(
        result.params["Intercept"] + result.params["temperature"] * year["temperature"][0]
    )
    assert result.fittedvalues[0] == pytest.approx(baseline * risk, rel=1e-8)


@pytest.mark.parametrize(
    ("personal", "message"),
    [
        (lambda: 50, "at most 1"),
        (lambda: 0, "must be above 0"),
        (lambda: "stagnation", "must be from 0 to 1"),
        (lambda: tx.PersonalExposure(0.9, sd=0.4), "must exceed sd"),
        (lambda: tx.PersonalExposure(outdoors=0.1), "needs penetration"),
    ],
)
def test_an_impossible_fraction_is_refused(year, personal, message):
    with pytest.raises(tx.TsExposureError, match=message):
        fit(year, personal())
