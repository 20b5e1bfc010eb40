import os
import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from dask import delayed

from daskjl.errors import InputError
from daskjl.sources.opening import open_source
from tests.sources.helpers import assert_reads, numbers, sparse_numbers, write_array

VALUES = numbers((20, 12))


@pytest.mark.parametrize("chunks", [(20, 12), (3, 5), ((7, 0, 13), (1, 11))])
def test_any_chunking(chunks):
    for seed in range(4):
        assert_reads(open_source(da.from_array(VALUES, chunks) * 2), VALUES * 2, seed)


def test_more_dimensions_and_unknown_chunk_sizes():
    values = numbers((9, 4, 5))
    assert_reads(open_source(da.from_array(values, (2, 3, 2))), values)
    array = da.from_array(VALUES, (3, 5))
    filtered = array[array[:, 0] > 50]
    assert_reads(open_source(filtered), VALUES[VALUES[:, 0] > 50])
    assert np.isnan(filtered.shape[0])


def test_sparse_blocks_stay_sparse():
    matrix = sparse_numbers((20, 12))
    source = open_source(da.from_array(matrix.toarray(), (6, 5)).map_blocks(scipy.sparse.csr_matrix))
    assert source.nonzeros == matrix.nnz
    assert_reads(source, matrix.toarray())


def test_only_the_blocks_needed_are_computed_or_shipped():
    computed = []

    def block(number):
        computed.append(number)
        return np.full((2, 3), number)

    source = open_source(da.concatenate([da.from_delayed(delayed(block)(n), (2, 3), int) for n in range(9)]))
    assert source.fingerprints([range(18)])[0].digest is None
    assert source.take(np.array([5, 16]))[:, 0].tolist() == sorted(computed) == [2, 8]
    assert len(pickle.dumps(open_source(da.from_array(numbers((2000, 100)), (10, 100)) + 1).part(20, 30))) < 10_000


def test_the_stores_in_a_graph_are_found(tmp_path):
    write_array(tmp_path / "a", VALUES, chunks=(5, 5))
    array = da.from_zarr(tmp_path / "a", inline_array=True)[1:] + da.from_zarr(tmp_path / "a")[:-1]
    assert [place.path for place in open_source(array).reads_from()] == [str(tmp_path / "a")]


@pytest.mark.parametrize("function", [lambda block: block[:, :2], lambda block: block / 3, lambda block: block.nothing])
def test_a_graph_that_fails_or_is_not_what_it_declares(function):
    array = da.ones((4, 4), dtype="i4", chunks=2).map_blocks(function, meta=np.empty((0, 0), "i4"), chunks=(2, 4))
    with pytest.raises(InputError, match="the Dask array"):
        open_source(array).read(0, 4)


def test_persisted_arrays_on_workers_that_are_all_busy_reading_them(client):
    here = os.getpid()
    array = da.from_array(VALUES, (3, 5)).map_blocks(lambda block: block * (os.getpid() != here), dtype="f4")
    persisted = client.persist(array)
    for lazy, expected in ((persisted, VALUES), (persisted[persisted[:, 0] > 50] + 1, VALUES[VALUES[:, 0] > 50] + 1)):
        source = open_source(lazy)
        rows = range(source.rows)
        futures = [
            client.submit(lambda part, row: part.read(row, row + 1), source.part(r, r + 1), r, pure=False) for r in rows
        ]
        np.testing.assert_array_equal(np.vstack([future.result(60) for future in futures]), expected)
        np.testing.assert_array_equal(source.read(0, source.rows), expected)
    np.testing.assert_array_equal(client.compute(persisted).result(60), VALUES)
