"""What the Bayesian models make of their tables, before any sampling."""

import numpy as np
import pandas as pd
import pytest

import tsexposure as tx
from tsexposure import bayes


@pytest.fixture
def areas():
    rng = np.random.default_rng(1)
    found = {"area": range(30), "x": rng.normal(size=30), "y": rng.poisson(20, 30)}
    return pd.DataFrame(found).assign(people=5000, e=20)


def spatial(data, **options):
    return bayes.SpatialModel("y ~ 1", data, area="area", exposure="x", **options)._areas


def told(areas):
    return " ".join(areas.rows.table.notes)


def test_people_given_as_expected_counts_and_rates_as_counts_are_noticed(areas):
    assert spatial(areas, population="people").smr == pytest.approx(areas["y"] / areas["y"].mean())
    assert "give it as population=" in told(spatial(areas, expected="people"))
    rates = spatial(areas.assign(y=areas["y"] / 1.7), expected="e")
    assert "if they are rates" in " ".join(rates.rows.table.doubts.values())
    with pytest.raises(tx.OptionError, match="not both"):
        spatial(areas)


def test_a_stratum_without_a_count_takes_its_expected_count_with_it(areas):
    cells = pd.concat([areas.assign(age=0), areas.assign(age=1)], ignore_index=True)
    cells.loc[[0, 1, 31], "y"] = np.nan
    found = spatial(cells, expected="e", strata="age")
    assert list(found.expected[:2]) == [20, 40]
    assert list(found.counts[:2]) == [areas["y"][0], 2 * areas["y"][2]]
    with pytest.raises(tx.DataError, match="x varies between an area's strata"):
        spatial(cells.assign(x=range(60)), expected="e", strata="age")


def test_a_list_of_neighbours_may_be_national_but_not_a_fragment(areas):
    chain = pd.DataFrame({"a": range(99), "b": range(1, 100)})
    national = spatial(areas, expected="e", neighbours=chain)
    assert national.graph.describe().startswith("29 pairs")
    assert "for 70 areas that are not in the table" in told(national)
    assert "24 of the 30 areas have no neighbour" in told(
        spatial(areas, expected="e", neighbours=chain[:5])
    )


def answers(areas, values):
    people = pd.DataFrame({"area": np.arange(len(values)) % 30, "answer": values})
    model = bayes.PropensityModel(
        "y ~ 1", areas, area="area", expected="e", exposure="x", survey=people, confounders="answer"
    )
    return model._inputs[1].answers[0], told(model._inputs[0])


def test_a_surveys_codes_for_no_answer_are_missing(areas):
    bmi = np.random.default_rng(2).normal(27, 4, 200).round(1)
    found, notes = answers(areas, np.append(bmi, [-1, -8, -9] * 5))
    np.testing.assert_array_equal(found, np.append(bmi, [np.nan] * 15))
    assert "-9, -8, -1 was taken for no answer (15 rows)" in notes
    assert "used as data" not in notes
    assert not np.isnan(answers(areas, (bmi - 27).round())[0]).any()


def test_yes_and_no(areas):
    found = answers(areas, ["Yes", "no", None, "NO"] * 30)[0]
    np.testing.assert_array_equal(found[:4], [1, 0, np.nan, 0])
    with pytest.raises(tx.DataError, match="also 'Refused'"):
        answers(areas, ["Yes", "No", "Refused"] * 30)
