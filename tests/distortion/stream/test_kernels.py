import numpy as np
import pytest
import scipy.sparse

from daskjl.distortion.rows import HeldRows
from daskjl.distortion.stream.kernels import TOLERANCE, combine, quick_distances, quick_lengths, signatures


class InPieces(HeldRows):
    def __init__(self, values):
        super().__init__(values)
        self.width = 1024


def true_distances(values, i, j):
    return ((values[i].astype(np.float64) - values[j]) ** 2).sum(axis=1)


@pytest.mark.parametrize(
    ("dtype", "columns", "scale"),
    [
        ("f4", 3, 1),
        ("f4", 200, 1e25),
        ("f4", 200, 1e-25),
        ("f4", 2100, 1),
        ("f8", 1100, 1),
        ("f2", 200, 1),
        ("i4", 200, 9),
    ],
)
def test_distances_are_within_the_tolerance_far_from_the_origin(dtype, columns, scale):
    values = (scale * (100 + np.random.default_rng(0).standard_normal((30, columns)))).astype(dtype)
    values[1] = values[0]
    i, j = np.triu_indices(30, 1)
    rows = HeldRows(values)
    np.testing.assert_allclose(quick_distances(rows, rows, i, j), true_distances(values, i, j), rtol=TOLERANCE)
    np.testing.assert_allclose(quick_lengths(rows), (values.astype(np.float64) ** 2).sum(axis=1), rtol=TOLERANCE)


def test_a_pair_has_the_same_bits_in_a_tile_in_a_list_in_pieces_and_in_reverse():
    values = np.random.default_rng(0).standard_normal((601, 2100), dtype=np.float32)
    rows, (i, j) = HeldRows(values), np.triu_indices(601, 1)
    tiled = quick_distances(rows, rows, i, j)
    some = np.arange(0, len(i), 37)
    np.testing.assert_allclose(tiled[some], true_distances(values, i[some], j[some]), rtol=TOLERANCE)
    np.testing.assert_array_equal(quick_distances(rows, rows, i[some], j[some]), tiled[some])
    np.testing.assert_array_equal(quick_distances(rows, InPieces(values), j[some], i[some]), tiled[some])


@pytest.mark.parametrize("stride", [1, 2**24])
def test_sparse_distances_are_those_of_the_dense_rows_even_where_products_cancel(stride):
    values = scipy.sparse.random_array((40, 60), density=0.3, rng=0).toarray()
    values[1], values[2], values[3] = values[0], values[0] * (1 + 1e-9), 0
    narrow = scipy.sparse.csr_array(values)
    rows = HeldRows(scipy.sparse.csr_array((narrow.data, narrow.indices * stride, narrow.indptr), (40, 60 * stride)))
    i, j = np.triu_indices(40, 1)
    np.testing.assert_allclose(quick_distances(rows, rows, i, j), true_distances(values, i, j), rtol=1e-9)
    few = HeldRows(rows.values[:4])
    np.testing.assert_allclose(quick_distances(rows, few, j, i % 4), true_distances(values, j, i % 4), rtol=1e-9)


def test_a_position_outside_the_rows_is_refused():
    rows = HeldRows(np.ones((3, 4), np.float32))
    with pytest.raises(IndexError, match="outside the rows"):
        quick_distances(rows, rows, np.array([0]), np.array([3]))


def test_combine_is_the_matrix_product():
    values = np.random.default_rng(0).standard_normal((20, 2100), dtype=np.float32)
    weights = scipy.sparse.random_array((5, 20), density=0.4, rng=0, format="csr")
    np.testing.assert_allclose(combine(InPieces(values), weights), weights @ values, atol=1e-5)


@pytest.mark.parametrize("kind", [HeldRows, InPieces, lambda values: HeldRows(scipy.sparse.csr_array(values))])
def test_signatures_tell_rows_apart_by_their_last_bit_and_by_their_order(kind):
    values = np.tile(np.random.default_rng(0).standard_normal(2100, dtype=np.float32), (5, 1))
    values[2, -1], values[3, 5] = np.nextafter(values[2, -1], 9), np.nextafter(values[3, 5], 9)
    values[4] = values[4, ::-1]
    found = signatures(kind(values))
    assert found[0] == found[1]
    assert len(set(found)) == 4
