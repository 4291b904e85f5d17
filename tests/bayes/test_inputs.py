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


def survey(areas, people, **options):
    model = bayes.PropensityModel(
        "y ~ 1", areas, area="area", expected="e", exposure="x", survey=people,
        **{"confounders": "answer"} | options,
    )  # fmt: skip
    found, asked = model._inputs
    return asked.names, asked.arrays(found.rows.kept)[0], told(found)


def test_words_are_categories_against_the_commonest(areas):
    words = ["Degree", "none", "School", " school.", None, "unknown", "Ｓchool"]
    people = pd.DataFrame({"area": np.repeat(range(30), len(words)), "answer": words * 30})
    names, arrays, notes = survey(areas, people)
    assert names == ["answer[Degree]", "answer[none]"]
    assert (arrays["people"] == 5).all()
    assert (arrays["total"] == 1).all()
    assert "compared with that of School" in notes
    assert "'unknown' is no answer" in notes


def test_numbers_are_categories_only_if_you_say_so(areas):
    people = pd.DataFrame({"area": np.arange(120) % 30, "answer": np.arange(120) // 35 + 1.0})
    assert "was taken for a quantity" in survey(areas, people)[2]
    names, _, notes = survey(areas, people, families={"answer": "categorical"})
    assert names == ["answer[2]", "answer[3]", "answer[4]"]
    assert "quantity" not in notes
    with pytest.raises(tx.DataError, match="2 to 20 categories, and has 120"):
        survey(areas, people.assign(answer=range(120)), families={"answer": "categorical"})
    with pytest.raises(tx.DataError, match="survey alone"):
        survey(areas.assign(answer=1), people, families={"answer": "categorical"})
    with pytest.raises(tx.DataError, match="row 1 .*'many'"):
        survey(areas, people.assign(answer=["many", *people["answer"][1:]]))


def test_weights_give_the_weighted_share_at_the_effective_size(areas):
    one = pd.DataFrame({"answer": [1, 0, 0, 1, np.nan], "w": [30, 10, 10, 0, 5]})
    people = pd.concat([one.assign(area=area, w=one["w"] * (1 + area)) for area in range(30)])
    _, arrays, notes = survey(areas, people, weights="w")
    effective = 50**2 / (30**2 + 10**2 + 10**2)
    np.testing.assert_allclose(arrays["people"], effective)
    np.testing.assert_allclose(arrays["total"], 0.6 * effective)
    assert "90 surveyed people count as 68" in notes
    with pytest.raises(tx.DataError, match="missing or negative in 30 rows; the first is row 2"):
        survey(areas, people.assign(w=[1, None, 1, 1, None] * 30), weights="w")


def test_yes_and_no(areas):
    found = answers(areas, ["Yes", "no", None, "NO"] * 30)[0]
    np.testing.assert_array_equal(found[:4], [1, 0, np.nan, 0])
    with pytest.raises(tx.DataError, match="also 'Refused'"):
        answers(areas, ["Yes", "No", "Refused"] * 30)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"expected": "e", "link": "logit"}, "needs each area's population="),
        ({"expected": "e", "exposure": tx.Gamma("x", 1)}, "infinite mean risk"),
        ({"expected": "e", "exposure": tx.Normal("x", 1, approximation="probit")}, "quadrature"),
        ({"population": "y", "link": "logit"}, "Everyone is a case"),
    ],
)
def test_what_the_logit_link_and_distributions_refuse(areas, options, message):
    with pytest.raises(tx.TsExposureError, match=message):
        bayes.SpatialModel("y ~ 1", areas, area="area", **{"exposure": "x"} | options)
