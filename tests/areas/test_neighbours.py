"""Neighbours, Moran's I and expected counts, on a map small enough to work by hand.

a b        e is an island
c d f      d touches a at a corner, and f touches b at one
"""

import itertools

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import sparse, stats

import tsexposure as tx
from tsexposure.areas.spatial.graph import Graph
from tsexposure.areas.spatial.moran import moran
from tsexposure.areas.spatial.neighbours import read_pairs

CORNERS = {"f": (2, 0), "e": (7, 7), "a": (0, 1), "d": (1, 0), "c": (0, 0), "b": (1, 1)}
PAIRS = ["ab", "ac", "ad", "bc", "bd", "bf", "cd", "df"]
NAMES = list("abcdef")
MATRIX = np.array([[a + b in PAIRS or b + a in PAIRS for b in NAMES] for a in NAMES], dtype=int)


@pytest.fixture
def shapes():
    boxes = [shapely.box(x, y, x + 1, y + 1) for x, y in CORNERS.values()]
    return geopandas.GeoDataFrame({"Area": list(CORNERS)}, geometry=boxes, crs=4326)


@pytest.fixture
def areas():
    counts = {"cases": [30, 22, 41, 18, 27, 12], "x": [3, 1, 4, 2, 6, 5]}
    return pd.DataFrame({"area": NAMES, "people": 1000} | counts)


def touching(table):
    return sorted("".join(sorted(pair)) for pair in table.to_numpy())


@pytest.mark.parametrize("suffix", [None, "shp", "gpkg", "geojson"])
def test_each_touching_pair_once(shapes, suffix, tmp_path):
    if suffix:
        shapes.to_file(tmp_path / f"map.{suffix}")
    pairs = tx.neighbours_from_shapes(tmp_path / f"map.{suffix}" if suffix else shapes, area="area")
    assert touching(pairs) == PAIRS
    assert pairs.attrs["notes"] == ["These areas touch no other: e."]


@pytest.mark.parametrize(("crs", "side"), [(27700, 1000), (2263, 3000), (4326, 0.01), (None, 1)])
def test_rounding_parts_no_neighbours(crs, side):
    def grid(gap):
        corners = side * np.array(list(itertools.product(range(3), repeat=2)))
        boxes = [shapely.box(*each, *(each + side * (1 - gap))) for each in corners]
        return geopandas.GeoDataFrame({"a": range(9)}, geometry=boxes, crs=crs)

    def pairs(gap, **options):
        return len(tx.neighbours_from_shapes(grid(gap), area="a", **options))

    assert (pairs(1e-6), pairs(1e-6, tolerance=0), pairs(0.01)) == (20, 0, 0)
    metres = 1000 if crs else 1  # a side, near enough
    assert [pairs(0.01, tolerance=share * metres) for share in (0.008, 0.017)] == [0, 20]


def test_separate_parts_are_told(shapes):
    shapes.loc[0, "geometry"] = shapely.box(8, 7, 9, 8)
    (note,) = tx.neighbours_from_shapes(shapes, area="area").attrs["notes"]
    assert "2 separate parts, of 4, 2 areas" in note


def test_a_layer_is_chosen_or_told(shapes, tmp_path):
    path = tmp_path / "map.gpkg"
    shapes[:3].to_file(path, layer="old")
    shapes.to_file(path, layer="new")
    with pytest.warns(tx.TsExposureWarning, match="first layer.*'old'.*map.gpkg:new"):
        assert not len(tx.neighbours_from_shapes(path, area="area"))
    assert touching(tx.neighbours_from_shapes(path, area="area", layer="new")) == PAIRS
    assert touching(tx.neighbours_from_shapes(f"{path}:new", area="area")) == PAIRS
    with pytest.raises(tx.DataError, match="no layer 'newer'"):
        tx.neighbours_from_shapes(path, area="area", layer="newer")


def test_an_area_in_several_parts_is_one(shapes):
    shapes.loc[1, "Area"] = "a"
    assert touching(tx.neighbours_from_shapes(shapes, area="Area")) == PAIRS


def test_an_adjacency_matrix_in_any_form(areas, tmp_path):
    labelled = pd.DataFrame(MATRIX, NAMES, NAMES)
    labelled[::-1].to_csv(tmp_path / "w.csv")
    for form in (MATRIX, sparse.csr_array(MATRIX), labelled[::-1], tmp_path / "w.csv"):
        assert touching(read_pairs(form, areas["area"])) == PAIRS
    with pytest.raises(tx.DataError, match="same order"):
        read_pairs(MATRIX[::-1], areas["area"])
    with pytest.raises(tx.DataError, match="each of the 5 areas"):
        read_pairs(MATRIX, areas["area"][:5])


def test_codes_that_differ_in_a_last_zero_stay_apart(tmp_path):
    (tmp_path / "n.csv").write_text("a,b\n1.1,1.10\n1.1,1.2\n1.10,1.20\n")
    (tmp_path / "a.csv").write_text("zone,x\n1.1,1.5\n1.10,1.5\n1.2,2.50\n1.20,2.5\n")
    table = tx.read_table(tmp_path / "a.csv")
    assert list(table["x"]) == [1.5, 1.5, 2.5, 2.5]
    graph = Graph.among(read_pairs(tmp_path / "n.csv"), pd.Index(table["zone"]))
    assert graph.edges.tolist() == [[0, 1], [0, 2], [1, 3]]


def test_morans_i_by_hand_and_over_every_order():
    graph = Graph.of(6, np.argwhere(MATRIX))
    values = np.array([2.0, 1, 0, -1, 1, -3])
    # Each value times its neighbours' mean: 2 * 0, 1 * -2/4, 0, -1 * 0, none, and -3 * 0.
    assert moran(values, graph).statistic == pytest.approx(6 / 5 * -0.5 / 16)
    every = [moran(np.array(order), graph).statistic for order in itertools.permutations(values)]
    z = (every[0] - np.mean(every)) / np.std(every)
    assert moran(values, graph).pvalue == pytest.approx(stats.norm.sf(z))


def test_a_fits_residuals_on_shapes_in_another_order(areas, shapes):
    result = tx.AreaModel("cases ~ 1", areas, area="area", population="people", exposure="x").fit()
    z = result.resid_pearson.to_numpy() - result.resid_pearson.mean()
    weights = MATRIX / np.maximum(MATRIX.sum(axis=1, keepdims=True), 1)
    assert result.moran(shapes).statistic == pytest.approx(6 / 5 * z @ weights @ z / (z @ z))
    with pytest.raises(tx.DataError, match="no shape: f"):
        result.moran(shapes[1:])

    ax = tx.report.plot_map(result, shapes, column="smr")
    assert_allclose(
        ax.collections[0].get_array(), areas.set_index("area")["cases"][list(CORNERS)] / 25
    )
    pyplot.close("all")


def test_like_neighbours_are_warned_of_and_a_national_list_serves_a_region():
    x = np.random.default_rng(1).normal(size=40)
    data = pd.DataFrame({"area": range(40), "x": x, "y": 100 + np.arange(40), "e": 120})
    result = tx.AreaModel("y ~ 1", data, area="area", expected="e", exposure="x").fit()
    with pytest.warns(tx.TsExposureWarning, match="spatial model"):
        found = result.moran(pd.DataFrame({"a": range(99), "b": range(1, 100)}))
    assert found.statistic > 0.8


def test_expected_counts_and_the_table_of_areas_by_hand():
    data = pd.DataFrame(
        {
            "area": list("aabbcc"), "age": ["young", "old"] * 3, "x": [1, 1, 2, 2, 4, 4],
            "people": [100, 10, 200, 40, 700, 50], "cases": [2, 3, 1, 7, 7, 10],
        }
    )[::-1]  # fmt: skip
    # The rates are 10 in 1,000 and 20 in 100.
    expected = {"c": 7 + 10, "b": 2 + 8, "a": 1 + 2}
    options = {"population": "people", "strata": "age", "area": "area"}
    table = tx.expected_counts(data, count="cases", **options)
    assert dict(zip(table["area"], table["expected"], strict=True)) == pytest.approx(expected)
    fitted = tx.AreaModel("cases ~ 1", data, exposure="x", **options).fit().areas()
    assert dict(zip(fitted["area"], fitted["expected"], strict=True)) == pytest.approx(expected)
    assert list(fitted["smr"]) == pytest.approx([1, 0.8, 5 / 3])
