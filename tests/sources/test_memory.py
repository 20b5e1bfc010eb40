"""`tile_memory` against traced peaks, and tiles of a useful size."""

import numcodecs
import numpy as np
import pytest
import scipy.sparse
import zarr
from zarr import codecs

from daskjl.sources.opening import open_source
from daskjl.sources.sparse import scanned
from tests.sources.helpers import peak_of, sparse_numbers, write_array, write_sparse
from tests.sources.test_layouts import stored


def assert_truthful(source, rows, min_rows=1, times=4):
    peak = peak_of(lambda: [None for _ in source.tiles(3, 3 + rows, min_rows=min_rows)])
    assert peak <= source.tile_memory(rows, min_rows) <= times * peak


@pytest.fixture(scope="module")
def noise():
    """Does not compress, which is the worst case."""
    return np.random.default_rng(0).integers(0, 2**32, (1024, 3000), "u4")


@pytest.mark.parametrize(
    ("layout", "min_rows", "where"),
    [
        ({"chunks": (1024, 3000)}, 1, "local"),
        ({"chunks": (256, 2000)}, 600, "local"),
        ({"chunks": (1024, 1500), "compressors": codecs.GzipCodec(level=0)}, 1, "local"),
        ({"chunks": (1024, 1500), "zarr_format": 2, "order": "F"}, 1, "local"),
        ({"chunks": (1024, 3000), "compressors": None}, 1, "local"),
        ({"chunks": (1024, 1500), "zarr_format": 2, "compressors": numcodecs.Shuffle()}, 1, "local"),
        ({"chunks": (1024, 30)}, 1, "local"),
        ({"chunks": (512, 3000), "dimension_names": ["y", "x"], "attributes": {"scale_factor": 0.5}}, 1, "local"),
        ({"chunks": (64, 500), "shards": (1024, 3000)}, 1, "remote"),
        ({"chunks": (512, 1500)}, 1, "zip"),
    ],
)
def test_dense_layouts(tmp_path, noise, layout, min_rows, where):
    write_array(tmp_path / "a", noise, **layout)
    # Reading parts of a raw chunk is allowed two spans for picking columns, which whole rows do not need.
    times = 10 if layout.get("compressors", True) is None else 4
    assert_truthful(open_source(stored(tmp_path / "a", where)), 1000, min_rows, times)


@pytest.mark.parametrize("form", ["csr", "csc", "npz"])
def test_sparse_layouts_with_crowded_rows(tmp_path, monkeypatch, form):
    monkeypatch.setattr(scanned, "SCAN_BYTES", 1 << 20)
    matrix = scipy.sparse.vstack([sparse_numbers((500, 4000), 0.9), scipy.sparse.csr_array((9500, 4000), dtype="f4")])
    if form == "npz":
        scipy.sparse.save_npz(tmp_path / "a.npz", matrix, compressed=False)
    else:
        write_sparse(tmp_path / "a.npz", matrix.asformat(form), chunk=200_000)
    assert_truthful(open_source(tmp_path / "a.npz"), 600, times=6)  # it allows for indices that must be sorted


def test_one_large_chunk_is_allowed_only_what_it_takes_on_disk(tmp_path):
    write_array(tmp_path, np.ones((3000, 3000), "f4"), chunks=(3000, 3000))
    assert_truthful(open_source(tmp_path), 1000)
    assert open_source(tmp_path).tile_memory(3000) < 1.2 * 3000 * 3000 * 4


def test_a_billion_rows_open_and_read_in_little_memory(tmp_path):
    zarr.create_array(tmp_path, shape=(10**9, 1000), chunks=(1, 1000), dtype="f4")

    def work():
        source = open_source(tmp_path)
        assert source.fingerprints([range(10**9 - 5, 10**9)])[0].missing_chunks == 5
        assert next(source.tiles(0, 10**9)).values.nbytes > 500_000
        assert source.tile_memory(10**9) < 5e6

    assert peak_of(work) < 5e6


@pytest.mark.parametrize("order", "CF")
def test_very_wide_rows_come_in_bounded_tiles(tmp_path, order):
    """The file is all holes."""
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", "u1", (200, 50_000_000), fortran_order=order == "F")
    source = open_source(tmp_path / "a.npy")
    assert source.tile_memory(200, 200) < 20e6
    assert peak_of(lambda: next(source.tiles(0, 200, min_rows=200, columns=range(40_000_000, 50_000_000)))) < 20e6


@pytest.mark.parametrize("chunks", [(1, 4096), (4096, 1), (10, 10)])
def test_tiny_chunks_are_gathered(tmp_path, chunks):
    zarr.create_array(tmp_path, shape=(4096, 4096), chunks=chunks, dtype="f4")
    assert 500_000 < next(open_source(tmp_path).tiles(0, 4096)).values.nbytes < 10e6
