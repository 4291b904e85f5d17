"""The bias analysis, against closed forms and simulation, and by every way to it."""

import json
import pickle
import runpy
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsexposure as tx

FORMULA = "asthma ~ ns(date, per_year=4) + weekday(date)"


def series(seed=1, **options):
    return tx.simulate_series(400, baseline=40, correlation="ar", seed=seed, **options)


def fit(data=None, **options):
    data = series() if data is None else data
    return tx.DailyCountModel(FORMULA, data, **{"exposure": "pm10"} | options).fit()


def cities():
    return pd.concat(series(n).assign(city=f"c{n}") for n in range(3))


def numbers(effect):
    return [effect.ratio, effect.lower, effect.upper]


def test_a_known_attenuation_divides_the_effect_and_its_limits():
    result = fit()
    plain, found = (
        result.effect(5, level=0.9),
        result.bias_analysis(5, attenuation=0.8, spread=0, level=0.9),
    )
    assert_allclose(np.log(numbers(found)), np.log(numbers(plain)) / 0.8)
    assert found.se == pytest.approx(plain.se / 0.8)
    assert "90% bias-analysis interval" in str(found)


@pytest.mark.parametrize("effect", [0.01, 0, -0.004])
def test_it_is_the_distribution_of_a_drawn_slope_over_a_drawn_attenuation(effect):
    result, rng = fit(series(effect=effect)), np.random.default_rng(1)
    plain, found = result.effect(), result.bias_analysis()
    drawn = rng.normal(plain.estimate, plain.se, 10**6) / rng.lognormal(np.log(0.85), 0.2, 10**6)
    expected = np.quantile(drawn, [0.5, 0.025, 0.975])
    assert_allclose(np.log(numbers(found)), expected, atol=0.05 * drawn.std())
    assert found.se == pytest.approx(drawn.std(), rel=0.03)


def test_it_starts_from_the_uncorrected_fit_alone_or_pooled():
    error = tx.MonitorError(0.1, calibrate=True)
    stored = pickle.loads(pickle.dumps(fit(error=error)))
    assert_allclose(numbers(stored.bias_analysis()), numbers(fit().bias_analysis()))
    plain, corrected = (
        tx.pool(tx.fit_many(FORMULA, cities(), by="city", exposure="pm10", error=each))
        for each in (None, error)
    )
    assert_allclose(numbers(corrected.bias_analysis()), numbers(plain.bias_analysis()))
    known = corrected.bias_analysis(attenuation=0.5, spread=0)
    assert_allclose(numbers(known), np.square(numbers(plain.effect())))
    assert "shared by the cities" in str(known)
    assert str(
        pickle.loads(pickle.dumps(corrected)).bias_analysis(attenuation=0.5, spread=0)
    ) == str(known)


def test_it_warns_of_what_it_cannot_know_or_leaves_out():
    with pytest.warns(tx.TsExposureWarning, match="corrects them twice"):
        tx.pool([fit(series(n)).effect() for n in range(3)]).bias_analysis()
    with pytest.warns(tx.TsExposureWarning, match="With several pollutants"):
        fit(series(co_pollutant=0.5), exposure=["pm10", "no2"]).bias_analysis(exposure="no2")
    measured = fit(series().assign(sites=3), error=tx.MonitorError(variance=0.02, sites="sites"))
    with pytest.warns(tx.TsExposureWarning, match="that of one monitor"):
        measured.bias_analysis()


@pytest.mark.parametrize(
    ("model", "asked", "message"),
    [
        ({"shape": tx.Spline(2)}, {}, "give a range of error fractions"),
        ({"shape": tx.Threshold(25)}, {}, "give a range of error fractions"),
        ({}, {"attenuation": 85}, "attenuation"),
        ({}, {"spread": -0.1}, "spread"),
    ],
)
def test_what_has_no_bias_analysis_is_refused(model, asked, message):
    with pytest.raises(tx.OptionError, match=message):
        fit(**model).bias_analysis(**asked)


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("by", [None, "city"])
@pytest.mark.parametrize("command", ["fit", "compare"])
def test_the_commands_the_report_and_its_script_agree(cli, tmp_path, monkeypatch, command, by):
    data = cities() if by else series()
    data.to_csv(tmp_path / "days.csv", index=False)
    result = tx.pool(tx.fit_many(FORMULA, data, by=by, exposure="pm10")) if by else fit(data)
    expected = result.bias_analysis(attenuation=0.7)
    line = [command, tmp_path / "days.csv", "--formula", FORMULA, "--exposure", "pm10"]
    line += ["--error-fraction", "0.1", "--attenuation", "0.7", *(["--by", by] if by else [])]
    assert str(expected) in cli(*line)[1]
    (record,) = json.loads(cli(*line, "--json", "--out", tmp_path / "a")[1])["bias_analysis"]
    assert_allclose([record[key] for key in ("ratio", "lower", "upper")], numbers(expected))

    monkeypatch.setattr(sys, "argv", ["analysis.py", str(tmp_path / "b")])
    runpy.run_path(str(tmp_path / "a" / "analysis.py"))
    table = pd.read_csv(tmp_path / "b" / "tables" / "bias-analysis.csv")
    assert_allclose(table[["ratio", "lower", "upper"]], [numbers(expected)])
    page = (tmp_path / "b" / "report.html").read_text(encoding="utf-8")
    assert f"interval were {expected.ratio:.4f} ({expected.lower:.4f} to" in page
    assert ("shared by the cities" in page) == bool(by)
    assert "A bias analysis divided" in (tmp_path / "b" / "methods.txt").read_text(encoding="utf-8")
