"""The check of kriging on a user's own layout."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsexposure as tx
from tsexposure.studies import _convolution, _kriging

MONITORS, PARTS = _convolution.simulate(1, np.random.default_rng(3))
PARTS = PARTS[PARTS["distance"] < 0.5]
AREAS = PARTS.groupby("area", as_index=False)[["cases", "people"]].sum()
NEAREST = ("ecological", "nearest monitor")


def fitted(link="log", **options):
    field = tx.Field(MONITORS, value="value", decay_range=(0.12, 1.15), **{"cap": 8} | options)
    exposure = tx.SubAreas(PARTS, value=field, population="people")
    return tx.AreaModel("cases ~ 1", AREAS, area="area", exposure=exposure, link=link)._fit()


def layout(result, monkeypatch):
    monkeypatch.setattr(_kriging, "run_study", lambda plan, *_: plan.replicate.__self__)
    return tx.studies.kriging(result)


def test_it_finds_the_papers_directions(tmp_path):
    study = tx.studies.kriging(fitted(), 40, effect=0.6, out=tmp_path)
    table = study.table.set_index(["model", "exposure"])
    assert abs(table["bias"]["convolution", "true"]) < 0.015
    assert table["coverage"]["convolution", "true"] > 0.85
    assert table["median"][NEAREST] < table["median"].drop(NEAREST).min()
    assert table["bias"][NEAREST] < 0
    assert table["bias"]["ecological", "true"] > 0.03
    assert table["sd"]["convolution", "kriged"] > 3 * table["sd"]["convolution", "true"]
    assert 0.5 < table["correlation"]["convolution", "kriged"] < 0.95
    pd.testing.assert_frame_equal(
        tx.studies.kriging(fitted(), 40, effect=0.6, out=tmp_path).table, study.table
    )
    with pytest.raises(tx.OptionError, match="other settings .data is"):
        tx.studies.kriging(fitted(cap=9), 40, effect=0.6, out=tmp_path)


def test_the_draws_have_the_fields_covariance_with_noise_at_the_monitors_only(monkeypatch):
    own, rng = layout(fitted(nugget=0.4, cap=None), monkeypatch), np.random.default_rng(1)
    draws = np.log([np.concatenate(own.draw(rng))[:40] for _ in range(6000)])
    points, field = np.vstack([MONITORS[["x", "y"]], PARTS[["x", "y"]]])[:40], own.field
    expected = 0.6 * np.exp(-field.decay * np.linalg.norm(points[:, None] - points, axis=2))
    expected += np.diag(0.4 * (np.arange(40) < 16))
    assert_allclose(np.cov(draws.T) / field.variance, expected, atol=0.07)
    assert draws.mean() == pytest.approx(field.mean, abs=0.02)


def test_a_replicates_field_is_the_one_that_its_readings_give():
    field, readings = fitted().model.exposure.value, MONITORS["value"].to_numpy()[::-1]
    anew = tx.Field(MONITORS.assign(value=readings), value="value", decay_range=(0.12, 1.15), cap=8)
    assert_allclose(field._refitted(readings).predict(PARTS), anew.predict(PARTS))


@pytest.mark.parametrize("link", ["log", "logit"])
def test_a_replicate_expects_the_cases_that_were_observed(link, monkeypatch):
    own, rng = layout(fitted(link), monkeypatch), np.random.default_rng(1)
    totals = [own.counts(own.draw(rng)[1], rng).sum() for _ in range(50)]
    observed = AREAS["cases"].sum()
    assert np.mean(totals) == pytest.approx(observed, abs=4 * np.sqrt(observed / 50))


def test_it_needs_a_kriged_fit():
    plain = tx.SubAreas(PARTS, value="known", population="people")
    with pytest.raises(tx.OptionError, match="with a Field"):
        tx.studies.kriging(tx.AreaModel("cases ~ 1", AREAS, area="area", exposure=plain)._fit())
    with pytest.raises(tx.OptionError, match="cannot be 0"):
        tx.studies.kriging(fitted(), effect=0)


def test_the_command_line(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, table in {"areas": AREAS, "parts": PARTS, "sites": MONITORS}.items():
        table.to_csv(f"{name}.csv", index=False)
    flags = "--count cases --population people --exposure value --sub-areas parts.csv --cap 8"
    flags += " --monitors sites.csv --check-kriging 5"
    assert "nearest monitor" in cli("areas", "areas.csv", *flags.split(), "--report", "r.html")[1]
    assert "nearest monitor" in (tmp_path / "r.html").read_text()
    found = json.loads(cli("areas", "areas.csv", *flags.split(), "--json")[1])
    assert [row["truth"] for row in found["kriging_check"]] == [found["fits"][-1]["beta"]] * 5
