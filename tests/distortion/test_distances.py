"""The arithmetic, against SciPy."""

import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist, pdist

from daskjl.distortion.all_pairs import TOLERANCE, squared_distances
from daskjl.distortion.differences import QUICK_TOLERANCE, add_distances, distances
from daskjl.distortion.gram import Gram
from daskjl.distortion.rows import SEGMENT, HeldRows, Points
from daskjl.distortion.tally import Criteria, Measured, Tally


def every_pair(rows):
    return np.triu_indices(rows.shape[0], 1)


@pytest.mark.parametrize("dtype", ["?", "u1", "i2", "u4", "i8", "u8", "f2", "f4", ">f4", "f8"])
@pytest.mark.parametrize("columns", [1, 16, 2 * SEGMENT + 37])
def test_differences_match_scipy_for_every_type(dtype, columns):
    rows = np.asfortranarray((np.random.default_rng(0).random((9, columns)) * 250).round() % 7 * 36).astype(dtype)
    found = distances(HeldRows(rows), HeldRows(rows), *every_pair(rows))
    assert np.array_equal(found, pdist(rows.astype(float), "sqeuclidean"))


@pytest.mark.parametrize("scale", [1, 1e-30, 1e25])
@pytest.mark.parametrize("columns", [31, 3 * SEGMENT - 1])
def test_quick_distances_keep_their_tolerance_at_any_scale(scale, columns):
    rows = (np.random.default_rng(0).standard_normal((12, columns)) * scale).astype(np.float32)
    rows[5] = rows[2]
    found = distances(HeldRows(rows), HeldRows(rows), *every_pair(rows), quick=True)
    np.testing.assert_allclose(found, pdist(rows.astype(float), "sqeuclidean"), rtol=QUICK_TOLERANCE)


def test_cutting_columns_changes_no_bit():
    rows = np.random.default_rng(0).standard_normal((12, 3 * SEGMENT + 5))
    whole, cut = HeldRows(rows), HeldRows(rows)
    cut.width = SEGMENT
    assert np.array_equal(*(distances(left, whole, *every_pair(rows)) for left in (whole, cut)))


def test_sparse_differences_match_scipy():
    rows = scipy.sparse.random_array((40, 60), density=0.05, rng=0, format="csr")
    found = distances(HeldRows(rows), HeldRows(rows), *every_pair(rows))
    np.testing.assert_allclose(found, pdist(rows.toarray(), "sqeuclidean"), rtol=1e-14)


def test_a_position_outside_the_block_never_reaches_the_kernel():
    rows = np.ones((3, 4))
    with pytest.raises(IndexError):
        add_distances(np.zeros(1), rows, rows, np.array([3]), np.array([0]))


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_the_error_bound_of_the_product_holds_where_it_cancels(kind):
    random = np.random.default_rng(0)
    rows = 1e7 * random.standard_normal((2, 3000))[np.arange(60) % 2] + random.standard_normal((60, 3000))
    gram = Gram(HeldRows(kind(rows[:25])), HeldRows(kind(rows[25:])))
    errors = np.abs(gram.distances - cdist(rows[:25], rows[25:], "sqeuclidean"))
    assert errors.max() > 1
    assert (errors <= np.add.outer(gram.left_error, gram.right_error)).all()


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("density", [0.004, 0.3])
def test_all_squared_distances_are_exactly_zero_for_equal_rows(kind, density):
    rows = scipy.sparse.random_array((150, 900), density=density, rng=1).toarray()
    rows[40:120], rows[120:130], rows[130] = rows[3], 0, rows[4] * (1 + 1e-12)
    np.testing.assert_allclose(squared_distances(kind(rows)), pdist(rows, "sqeuclidean"), rtol=TOLERANCE)


def test_bins_add_up_and_give_quantiles():
    values = np.random.default_rng(0).lognormal(0, 20, 20_000)
    side = Points.held(np.arange(len(values)), values[:, None], values[:, None])
    parts = [Measured(part, part, side, side, lambda pairs: (pairs, pairs + 1)) for part in np.array_split(values, 7)]
    spread = Tally.joined([Tally.of(part, Criteria(None, 0)) for part in parts]).before.spread()
    assert spread.total == len(values)
    for share in (0.001, 0.5, 0.999):
        assert spread.quantile(share) == pytest.approx(np.quantile(values, share, method="inverted_cdf"), rel=0.004)
