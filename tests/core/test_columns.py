"""The design operator and its basis, against plain dense arrays."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz

from tsexposure.core.arrays import Cholesky, Strata
from tsexposure.core.basis import LeastSquares
from tsexposure.core.columns import Columns
from tsexposure.core.hat import near_hat_diagonals
from tsexposure.core.lagged import lagged_gram
from tsexposure.formula.splines import NaturalSpline


def trend(rows, df):
    x = np.arange(rows, dtype=float)
    return NaturalSpline.learn(x, df).sparse(x)


def mixed(rng, rows):
    blocks = [rng.normal(size=(rows, 2)), trend(rows, 25), np.ones((rows, 1)), trend(rows, 4)]
    dense = np.hstack([each if isinstance(each, np.ndarray) else each.toarray() for each in blocks])
    return Columns.join(blocks), dense


@given(st.integers(40, 2500))
def test_every_operation_equals_the_dense_one(rows):
    rng = np.random.default_rng(rows)
    ours, dense = mixed(rng, rows)
    kept, chosen = rng.random(rows) < 0.8, rng.permutation(32)[: rng.integers(1, 33)]
    ours, dense = ours.rows(kept).select(chosen), dense[kept][:, chosen]
    weights, square = rng.random(len(dense)), rng.normal(size=(len(chosen),) * 2)
    strata = Strata(np.arange(len(dense)) // 5)
    members = np.eye(strata.count)[strata.codes]
    means = members.T @ (dense * weights[:, None]) / (members.T @ weights)[:, None]
    pairs = [
        (ours.toarray(), dense),
        (ours @ square, dense @ square),
        (ours.cross(weights), dense.T @ weights),
        (ours.gram(weights), dense.T @ (dense * weights[:, None])),
        (ours.quadratic(square), np.sum(dense @ square * dense, axis=1)),
        (ours.squares(), np.sum(dense**2, axis=0)),
        (ours.centred(strata, weights).toarray(), dense - members @ means),
    ]
    for found, expected in pairs:
        assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("lags", [0, 3, 200, 300])
@pytest.mark.parametrize("directions", [1, 2, 40])
def test_the_lagged_sum_of_a_sparse_design_equals_a_dense_one(lags, directions):
    rng = np.random.default_rng(lags)
    days = np.flatnonzero(rng.random(2600) < 0.9)
    ours, dense = mixed(rng, len(days))
    weights, scale = rng.random(lags + 1), rng.normal(size=len(days))
    towards = rng.normal(size=(32, directions))
    kernel = toeplitz(np.append(weights, np.zeros(2600 - lags)))[np.ix_(days, days)]
    scores = dense @ towards * scale[:, None]
    assert_allclose(
        lagged_gram(ours, days, weights, scale, towards), scores.T @ kernel @ scores, atol=1e-7
    )


@pytest.mark.parametrize("furthest", [0, 5, 30, 60])
@pytest.mark.parametrize("rows", [28, 1026, 1100])
def test_the_hat_matrixs_near_diagonals_equal_a_dense_ones_across_tiles(rows, furthest):
    rng = np.random.default_rng(rows)
    days, weights = np.cumsum(rng.geometric(0.8, rows)), rng.uniform(1, 2, rows)
    ours = Columns.join([rng.normal(size=(rows, 2)), trend(rows, 20)])
    weighted = ours.toarray() * np.sqrt(weights)[:, None]
    hat, apart = weighted @ np.linalg.pinv(weighted), days - days[:, None]
    found = near_hat_diagonals(ours, Cholesky(ours.gram(weights)), None, weights, days, furthest)
    assert_allclose(found, [hat[apart == k].sum() for k in range(furthest + 1)], atol=1e-7)


@pytest.mark.parametrize("gap", [slice(0, 0), slice(0, 150), slice(200, 420), slice(500, 600)])
def test_each_column_that_earlier_ones_span_is_dropped_and_no_other(gap):
    rng = np.random.default_rng(1)
    years, a = 1990 + 20 * rng.random((600, 1)), rng.normal(size=(600, 1))
    blocks = [years ** np.arange(4), a, trend(600, 30), 3 * a - years, (years - 2000) ** 2, a**2]
    kept = np.ones(600, dtype=bool)
    kept[gap] = False
    design = Columns.join(blocks).rows(kept)
    regression = LeastSquares(design)

    safe = design.toarray()
    safe[:, :4] = (years[kept] - 2000) ** np.arange(4)
    safe /= np.maximum(np.linalg.norm(safe, axis=0), 1e-300)
    ranks = [np.linalg.matrix_rank(safe[:, : k + 1], 1e-10) for k in range(design.width)]
    assert list(regression.basis.kept) == list(np.flatnonzero(np.diff([0, *ranks])))
    assert regression.columns.sparse is not None
    values = rng.normal(size=kept.sum())
    fitted = safe @ np.linalg.lstsq(safe, values, rcond=1e-10)[0]
    assert_allclose(regression.residuals(values), values - fitted, atol=1e-6)
    estimable = regression.basis.estimable(Columns.join(blocks))
    assert estimable[kept].all()
    assert not estimable[gap][40:-40].any()


@pytest.mark.parametrize("rows", [1024, 1030, 1500])
def test_a_window_holds_its_rows_inside_a_tile_across_its_margin_and_at_the_end(rows):
    columns, whole = mixed(np.random.default_rng(1), rows)
    scale = np.linspace(1, 2, rows)
    for start in (0, 495, 496, 511, 512, 1007, 1008, 1023):
        for stop in (start + 1, 528, 529, 1040, 1041, 2000):
            if stop > start:
                at, values = columns.window(start, stop, scale)
                found = np.zeros_like(whole[start:stop])
                found[:, at] = values
                np.testing.assert_array_equal(found, (whole * scale[:, None])[start:stop])
