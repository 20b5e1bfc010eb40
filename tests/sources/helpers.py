import pickle
import threading
import tracemalloc
import warnings

import numpy as np
import scipy.sparse
import zarr

from daskjl.sources.chunks.seeking import _idle


def dense(block):
    if not scipy.sparse.issparse(block):
        return block
    assert block.format == "csr"
    for first, last in zip(block.indptr[:-1], block.indptr[1:], strict=True):
        assert (np.diff(block.indices[first:last]) > 0).all()
    return block.toarray()


def from_tiles(source, start, stop, min_rows=1, columns=None):
    """The band, put together while checking every promise that `tiles` makes."""
    wanted = range(source.columns) if columns is None else columns
    strips, pieces, row, column = [], [], start, wanted.start
    for tile in source.tiles(start, stop, min_rows=min_rows, columns=columns):
        height, width = tile.values.shape
        assert (tile.row, tile.column) == (row, column)
        assert 0 < height <= source.strip_rows(stop - start, min_rows)
        assert tile.values.dtype.isnative
        if not source.sparse:
            assert tile.values.dtype == source.dtype
            assert height >= min(min_rows, stop - row)
            assert width == 1 or tile.values.strides[1] == tile.values.itemsize
        pieces.append(dense(tile.values).copy())
        column += width
        if column == wanted.stop:
            strips.append(np.hstack(pieces))
            pieces, row, column = [], row + height, wanted.start
    assert row == stop
    return np.vstack(strips)


def assert_reads(source, values, seed=0):
    """Every way in gives these values, also after the trip to a worker."""
    expected = np.asarray(values).reshape(len(values), -1)
    assert (source.rows, source.columns) == expected.shape
    random = np.random.default_rng(seed)
    start, stop = sorted(random.choice(source.rows + 1, 2, replace=False).tolist())
    left, right = sorted(random.choice(source.columns + 1, 2, replace=False).tolist())
    rows = start + np.flatnonzero(random.random(stop - start) < random.random())
    part = pickle.loads(pickle.dumps(source.part(start, stop)))
    same = np.testing.assert_array_equal
    same(dense(source.read(0, source.rows)), expected)
    same(from_tiles(source, 0, source.rows), expected)
    same(
        from_tiles(part, start, stop, int(random.integers(1, 9)), range(left, right)), expected[start:stop, left:right]
    )
    same(dense(part.read(start, stop, range(left, right))), expected[start:stop, left:right])
    same(dense(part.take(rows)), expected[rows])


def counted(source, stop=None):
    """The chunks that are present, and those that are absent."""
    return tuple(map(sum, zip((0, 0), *source.chunk_counts(stop), strict=True)))


def peak_of(work):
    _idle.take(threading.get_ident())  # An earlier read's buffers would be reused, and not be counted.
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def names_of(source):
    """Also as a task would get them."""
    names = source.ids.read(0, source.rows)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(source.ids.part(1, 3))).read(1, 3), names[1:3])
    return names if names.dtype.kind == "M" else names.tolist()


def write_array(path, values, **settings):
    with warnings.catch_warnings(action="ignore"):
        array = zarr.create_array(path, shape=values.shape, dtype=values.dtype, overwrite=True, **settings)
        array[...] = values
    return array


def write_sparse(path, matrix, chunk=16, options=None, **replaced):
    """As AnnData lays it out, without AnnData's checks."""
    group = zarr.open_group(path, mode="w", storage_options=options)
    group.attrs.update({"encoding-type": f"{matrix.format}_matrix", "shape": list(matrix.shape)})
    for name in ("data", "indices", "indptr"):
        vector = np.asarray(replaced.get(name, getattr(matrix, name)))
        group.create_array(name, shape=vector.shape, dtype=vector.dtype, chunks=(chunk,))[...] = vector
    return group


def numbers(shape, dtype="float32", seed=0):
    """Never 0, so that no chunk is left out as fill."""
    return np.random.default_rng(seed).integers(1, 100, shape).astype(dtype)


def sparse_numbers(shape, density=0.2, dtype="float32", seed=0):
    return scipy.sparse.csr_array(
        numbers(shape, dtype, seed) * (np.random.default_rng(seed + 1).random(shape) < density)
    )
