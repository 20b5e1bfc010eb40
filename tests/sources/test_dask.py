import os
import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from dask import delayed

from daskjl.errors import DaskJLWarning, InputError
from daskjl.execution.choose import runner_for
from daskjl.execution.threads import ThreadRunner
from daskjl.sources.opening import open_source
from tests.sources.helpers import assert_reads, numbers, peak_of, sparse_numbers, write_array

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


@pytest.mark.parametrize(
    "function",
    [lambda block: block[:, :2], lambda block: block / 3, lambda block: block.astype(str), lambda block: block.nothing],
)
def test_a_graph_that_fails_or_is_not_what_it_declares(function):
    array = da.ones((4, 4), dtype="i4", chunks=2).map_blocks(function, meta=np.empty((0, 0), "i4"), chunks=(2, 4))
    with pytest.raises(InputError, match="the Dask array"):
        open_source(array).read(0, 4)


@pytest.mark.system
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


def declared_as(values, dtype):
    return da.from_array(values, (10, 6)).map_blocks(np.copy, meta=np.empty((0, 0), dtype))


@pytest.mark.parametrize(
    ("values", "dtype"),
    [
        (VALUES.astype("u2") * 10, "u1"),
        (-VALUES.astype("i1"), "u1"),
        (VALUES.astype("u8") + 2**63, "i8"),
        (VALUES.astype("i8") + 17 * 10**17, "f8"),
        (VALUES.astype("f8") + 1e12, "f4"),
        (VALUES.astype("f8") * 1e300, "f4"),
        (VALUES, "bool"),
    ],
)
@pytest.mark.parametrize("sparse", [False, True])
def test_blocks_that_the_declared_type_would_change(values, dtype, sparse):
    array = declared_as(values, dtype)
    if sparse:
        array = array.map_blocks(scipy.sparse.csr_array, meta=scipy.sparse.csr_array((0, 0), dtype=dtype))
    with pytest.raises(InputError, match=f"holds {values.dtype} values that the declared {np.dtype(dtype)} would"):
        open_source(array).read(0, 20)


def test_blocks_that_the_declared_type_holds():
    assert_reads(open_source(declared_as(VALUES.astype("i8"), "u1")), VALUES)
    thirds = np.where(VALUES > 90, np.nan, VALUES.astype("f8") / 3)
    assert_reads(open_source(declared_as(thirds, "f4")), thirds.astype("f4"))


@pytest.mark.parametrize("becomes", ["coo_matrix", "coo_array", "csc_array", "lil_matrix", "dense"])
def test_blocks_that_are_no_longer_csr(becomes):
    values = sparse_numbers((20, 12)).toarray()
    convert = getattr(scipy.sparse, becomes, np.asarray)
    source = open_source(
        da.from_array(values, (6, 5)).map_blocks(convert, meta=scipy.sparse.csr_matrix((0, 0), dtype="f4"))
    )
    assert source.nonzeros == np.count_nonzero(values)
    assert_reads(source, values)


@pytest.mark.system
@pytest.mark.parametrize("fill", [0, np.nan])
@pytest.mark.parametrize("lazy", [False, True])
def test_pydata_sparse(fill, lazy):
    sparse = pytest.importorskip("sparse")
    values = np.where(VALUES > 70, VALUES, fill).astype("f4").reshape(20, 4, 3)
    whole = sparse.COO.from_numpy(values, fill_value=fill)
    blocks = da.from_array(values, (6, 2, 3)).map_blocks(sparse.COO.from_numpy, fill_value=fill, meta=whole[:0, :0, :0])
    source = open_source(blocks if lazy else whole)
    assert source.sparse == (fill == 0)
    assert_reads(source, values)


TALL = numbers((320, 12), "f8")
GRAPHS = {
    "centred": (lambda x: x - x.mean(0), 2),
    "centred, then scaled": (lambda x: (y := x - x.mean(0)) / abs(y).max(), 3),
    "by its own Gram matrix": (lambda x: x @ (x.T @ x), 2),
    "running sums": (lambda x: x.cumsum(0), 2.1),
    "rechunked": (lambda x: x.rechunk((1, 12)), 1),
    "less its first row": (lambda x: x - x[0], 1.1),
    "centred, then joined": (lambda x: da.concatenate([(y := x - x.mean(0))[:160], y[160:]]), 2),
    "differences": (lambda x: x - da.roll(x, 10, 0), 1),
    "unshared": (lambda x: x + 1, 1),
}


def counted_blocks(computed):
    def block(number):
        computed.append(number)
        return TALL[10 * number : 10 * number + 10]

    return da.concatenate([da.from_delayed(delayed(block)(number), (10, 12), "f8") for number in range(32)])


@pytest.mark.parametrize("name", GRAPHS)
def test_shared_work_is_done_once(name):
    (build, passes), computed = GRAPHS[name], []
    source = open_source(build(counted_blocks(computed)))
    source.compute_shared(ThreadRunner(2).compute, 1 << 30)
    found = np.vstack([source.part(top, top + 10).read(top, top + 10) for top in range(0, 320, 10)])
    expected = build(da.from_array(TALL, -1)).compute()
    np.testing.assert_allclose(found, expected, rtol=1e-12)
    assert 32 <= len(computed) <= 32 * passes


def test_shared_work_holds_few_blocks_at_once():
    """Dask alone keeps every block of this graph until the mean is known."""
    x = da.random.default_rng(0).random((32_000, 128), chunks=(1000, 128))
    centred = x - x.mean(0)
    source = open_source(centred / centred.std(0))
    assert peak_of(lambda: source.compute_shared(ThreadRunner(0).compute, 1 << 27)) < x.nbytes / 4
    assert len(pickle.dumps(source.part(0, 1000))) < 20_000


def test_a_shared_result_that_is_too_large_is_not_held(monkeypatch):
    monkeypatch.setattr("daskjl.sources.objects.dask_array._TILE_BYTES", 1000)
    source = open_source((da.from_array(TALL, (320, 1)) + 1).rechunk((10, 12), method="tasks", threshold=1000))
    with pytest.warns(DaskJLWarning, match="Up to 32 blocks .* computed again for each"):
        source.compute_shared(ThreadRunner(0).compute, 16_000)
    assert_reads(source, TALL + 1)


def test_shared_work_on_a_cluster(client):
    x = da.from_array(TALL, (10, 12))
    for lazy in (x, client.persist(x)):
        source = open_source(lazy - lazy.mean(0))
        source.compute_shared(runner_for(client).compute, 1 << 30)
        part = source.part(0, 10)
        assert len(part._graph.tasks) < 6
        np.testing.assert_allclose(client.submit(part.read, 0, 10).result(60), (TALL - TALL.mean(0))[:10])


def test_a_graph_that_cannot_be_pickled_is_computed_here(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        x = da.from_array(file.create_dataset("x", data=TALL), (100, 5))
        source = open_source(x - x.max(0))
        source.compute_shared(lambda graph, keys: pickle.dumps(graph), 1 << 30)
        assert_reads(source, TALL - TALL.max(0))
