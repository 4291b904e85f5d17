"""What an area fit assumes unasked, and what it notices."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from scipy import stats
from statsmodels.api import families

import tsexposure as tx


def by_age(areas=12, ages=16):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"zone": np.repeat(range(areas), ages), "age": np.tile(range(ages), areas)})
    x, own = rng.uniform(10, 30, areas)[data["zone"]], rng.normal(0, 0.2, areas)[data["zone"]]
    return data.assign(
        x=x, people=1e4, y=rng.poisson(20 * np.exp(0.1 * data["age"] + 0.02 * x + own))
    )


def model(data, **options):
    usual = {"exposure": "x", "population": "people", "area": "zone"}
    return tx.AreaModel("y ~ 1", data, **usual | options)


def test_an_areas_strata_are_one_cluster_even_with_more_strata_than_areas():
    data = by_age()
    result = model(data, strata="age").fit()

    def beta(rows):
        return smf.glm("y ~ C(age) + x", rows, family=families.Poisson()).fit().params["x"]

    changes = [beta(data[data["zone"] != zone]) - beta(data) for zone in range(12)]
    assert result.bse["x"] == pytest.approx(np.linalg.norm(changes), rel=0.03)
    effect = result.effect()
    assert np.log(effect.upper / effect.ratio) == pytest.approx(stats.t.ppf(0.975, 10) * effect.se)
    assert result.effect(interval="profile").upper == pytest.approx(effect.upper, rel=1e-3)
    assert "too narrow" in result.with_cov("model").notes[-1]


def test_the_words_and_the_figure_have_the_strata():
    result = model(by_age(), strata="age").fit()
    assert "its own rate: age" in " ".join(str(result.summary()).split())
    assert "adjusted for strata of age" in tx.report.methods_paragraph(result)
    assert len(tx.report.plot_areas(result).collections[0].get_offsets()) == 12
    pyplot.close("all")


def test_the_same_areas_in_several_years_are_noticed():
    data = by_age(ages=3).rename(columns={"age": "year"})
    with pytest.warns(tx.TsExposureWarning, match="--area zone --strata year"):
        model(data, area=None).fit()
    first = data[data["year"] == 0].drop(columns="x")
    with pytest.warns(tx.TsExposureWarning, match="column 'year' has several values"):
        model(first, exposure=tx.SubAreas(data, value="x")).fit()


def test_a_national_table_of_sub_areas_or_people_serves_one_region():
    parts = by_age(areas=20, ages=4).drop(columns="age")[::-1]
    parts["x"] += np.random.default_rng(2).normal(size=80)
    parts.loc[parts["zone"] == 19, "x"] = np.nan
    region = parts[parts["zone"] < 12]
    areas = region.groupby("zone", as_index=False)[["y", "people"]].sum()
    for kind in (tx.SubAreas, tx.Sample):
        whole, own = (
            model(areas, exposure=kind(each, value="x")).fit() for each in (parts, region)
        )
        assert whole.params["x"] == pytest.approx(own.params["x"])
        assert "for 8 areas that are not in the table of areas" in whole.notes[0]
        assert whole.description.exposure.startswith("x in 48 s")


def test_the_variance_between_over_within_areas_is_reported_and_warned_of():
    rng = np.random.default_rng(1)
    areas = pd.DataFrame({"zone": range(400), "x": rng.normal(0, 1, 400), "people": 1e4})
    areas["y"] = rng.poisson(100 * np.exp(0.2 * areas["x"]))
    ratio = f"{areas['x'].var() / 4:.2g}"
    assert model(areas, exposure=tx.Normal("x", 4)).fit().description.variation == ratio
    assert model(areas, exposure=tx.Uniform("x", 12**0.5)).fit().description.variation == ratio
    people = areas.loc[areas.index.repeat(6)].assign(x=lambda d: d["x"] + rng.normal(0, 2, 2400))
    with pytest.warns(tx.TsExposureWarning, match="varies less between areas"):
        result = model(areas, exposure=tx.Sample(people, value="x")).fit()
    assert float(result.description.variation) == pytest.approx(float(ratio), rel=0.2)


def test_an_area_without_people_is_dropped_under_expected_counts():
    data = by_age(ages=1).assign(expected=20.0)
    data.loc[3, ["y", "expected"]] = 0
    assert model(data, population=None, expected="expected").fit().nobs == 11


def test_a_models_settings_cannot_be_changed_under_its_results():
    with pytest.raises(AttributeError, match="Make a new AreaModel"):
        model(by_age(ages=1)).formula = "y ~ people"


def test_a_stratum_in_one_area_only_is_warned_of():
    data = by_age(areas=20, ages=4)
    data["age"] = "group " + data["age"].astype(str)
    data.loc[4, "age"] = "group\N{NO-BREAK SPACE}0"
    with pytest.warns(tx.TsExposureWarning, match=r"xa00' is in one area only \(1\)"):
        model(data, strata="age").fit()
