"""A shape that is added as docs/architecture.md says works everywhere."""

import pickle
import runpy
import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsexposure as tx
from tsexposure.core.hinges import Hinges
from tsexposure.series.terms.shapes import Shape

FORMULA = "asthma ~ ns(date, 4)"


@dataclass(frozen=True)
class BrokenStick(Shape):
    """Two slopes that meet at a knot, by default the median."""

    knot: float | None = None

    def _learn(self, readings, name):
        return self if self.knot is not None else BrokenStick(float(np.nanmedian(readings)))

    def _functions(self):
        return Hinges(((self.knot, 1),), np.array([[0.0, 1, 0], [0, 0, 1]]))

    def __str__(self):
        return f"a broken stick at {self.knot}"


@dataclass(frozen=True)
class SquaredExcess(Shape):
    """One coefficient, and no straight line among its special cases."""

    def _functions(self):
        return Hinges(((20.0, 2),), np.array([[0.0, 0, 1]]))

    def __str__(self):
        return "a squared excess"


@pytest.fixture
def cities():
    return pd.concat(
        tx.simulate_series(400, baseline=60, correlation="ar", seed=n).assign(city=n)
        for n in range(3)
    )


def test_cities_share_its_knot_and_fit_its_own_columns(cities):
    fits = tx.fit_many(FORMULA, cities, by="city", exposure="pm10", shape=BrokenStick())
    knot = cities["pm10"].median()
    by_hand = cities[cities["city"] == 1].assign(excess=lambda d: (d["pm10"] - knot).clip(0))
    theirs = tx.DailyCountModel(f"{FORMULA} + excess", by_hand, exposure="pm10").fit().params
    assert_allclose(fits[1].params.iloc[-2:], theirs[["pm10", "excess"]], rtol=1e-6)
    assert fits[1].model.shape == BrokenStick(knot)


@pytest.mark.filterwarnings("ignore:.*The exposure is spiky")  # as a squared excess is
@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("by", [None, "city"])
@pytest.mark.parametrize("shape", [BrokenStick(), SquaredExcess()], ids=["stick", "square"])
def test_it_is_compared_stored_and_reported(cities, shape, by, tmp_path, monkeypatch):
    data, levels = cities if by else cities[cities["city"] == 0], {"at": 40, "reference": 15}
    options = {"exposure": "pm10", "shape": shape, "error": tx.MonitorError(0.1, scale="additive")}
    if by:
        fit = pickle.loads(pickle.dumps(tx.fit_many(FORMULA, data, by=by, **options)))
    else:
        fit = pickle.loads(pickle.dumps(tx.DailyCountModel(FORMULA, data, **options).fit()))
    effect = (pickle.loads(pickle.dumps(tx.pool(fit))) if by else fit).effect(**levels)
    found = tx.compare(
        FORMULA, data, exposures="pm10", shape=shape, errors=[0, options["error"]], by=by, **levels
    )
    found = pickle.loads(pickle.dumps(found))
    assert found.table["ratio"].iloc[1] == pytest.approx(effect.ratio)

    monkeypatch.setattr(sys, "argv", ["analysis.py"])
    for name, what, asked in (("table", found, {}), ("fit", fit, levels)):
        tx.report.write_folder(tmp_path / name, what, attributable=15, **asked)
        html = (tmp_path / name / "report.html").read_text(encoding="utf-8")
        assert f"The response to pm10 was {str(shape)[:14]}" in html
        assert ("Linearity in pm10" in html) == isinstance(shape, BrokenStick)
        assert (tmp_path / name / "tables/curve.csv").exists()
        again = runpy.run_path(str(tmp_path / name / "analysis.py"))["table"]
        assert again["ratio"].iloc[1] == pytest.approx(effect.ratio)
