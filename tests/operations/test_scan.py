"""The one way from a source to its rows."""

import numpy as np
import pytest
import scipy.sparse

from daskjl import InputError
from daskjl.operations.scan import RowReader, batches, open_rows, scan
from tests.operations.stores import random_rows, stored

X = random_rows(60, 50)
X[7, 3], X[7, 44], X[31, 20] = np.nan, np.inf, -np.inf
FINITE = np.where(np.isfinite(X), X, 0)


@pytest.fixture(params=["zarr", "sparse"])
def source(request, tmp_path):
    return open_rows(stored(tmp_path / "x", X, (8, 16)) if request.param == "zarr" else scipy.sparse.csr_array(X))


def dense(block):
    return block.toarray() if scipy.sparse.issparse(block) else block


class Collector:
    def __init__(self):
        self.values, self.non_finite = np.zeros_like(X), np.zeros(len(X), int)

    def add(self, tile):
        height, width = tile.values.shape
        self.values[tile.row : tile.row + height, tile.column : tile.column + width] += dense(tile.values)
        self.non_finite[tile.row : tile.row + height] += tile.non_finite


@pytest.mark.parametrize("policy", ["zero", "skip"])
def test_every_listener_hears_each_value_once(source, policy):
    first, second, caller = Collector(), Collector(), Collector()
    for tile in scan(RowReader(source, policy), range(60), [first, second]):
        caller.add(tile)
    for heard in (first, second, caller):
        np.testing.assert_array_equal(heard.values, FINITE)
        np.testing.assert_array_equal(heard.non_finite, (~np.isfinite(X)).sum(axis=1))


@pytest.mark.parametrize("rows", [range(5, 40), np.array([2, 7, 31, 59])])
def test_chosen_rows(source, rows):
    columns = range(50) if source.sparse else range(16, 48)
    tile = RowReader(source, "zero").read(rows, columns)
    np.testing.assert_array_equal(dense(tile.values), FINITE[rows][:, columns])
    np.testing.assert_array_equal(tile.non_finite, (~np.isfinite(X[rows][:, columns])).sum(axis=1))


def test_an_error_names_row_and_column_however_it_is_met(source):
    trusting = RowReader(source, searches=False)
    assert np.isinf(dense(trusting.read(range(31, 32)).values)).any()
    trusting.check(30)
    for read in (lambda: trusting.check(31), lambda: RowReader(source).read(np.array([2, 31]))):
        with pytest.raises(InputError, match=r'row 31, column 20\..*non_finite="zero"'):
            read()


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    ("value", "dtype"),
    [(2**53 + 1, "i8"), (-(2**53) - 1, "i8"), (2**63 - 1, "i8"), (2**64 - 1, "u8"), (1_700_000_000_000_000_001, "i8")],
)
def test_integers_that_float64_would_round_are_refused(kind, value, dtype):
    rows = np.array([[0, 1, 2**53], [3, 2**62, 2**60 + 2**8]], dtype)
    rows[0, 1] = np.iinfo(dtype).min
    np.testing.assert_array_equal(dense(RowReader(open_rows(kind(rows))).read(range(2)).values), rows)
    assert int(float(value)) != value
    rows[1, 2] = value
    with pytest.raises(InputError, match=f"holds {value} at row 1, column 2"):
        RowReader(open_rows(kind(rows)), searches=False).read(range(2))


def test_batches_are_cut_between_chunks(tmp_path):
    rows = np.arange(1, 60, 2)
    cut = batches(open_rows(stored(tmp_path / "x", X, (8, 16))), rows, most_bytes=8 * X[0].nbytes)
    assert [batch.tolist() for batch in cut] == [
        list(range(start + 1, min(start + 16, 60), 2)) for start in (0, 16, 32, 48)
    ]
