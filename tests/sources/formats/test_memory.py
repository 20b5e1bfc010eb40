"""Reading holds no more than `tile_memory` says, which is less than the source."""

import tracemalloc

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from daskjl.sources.opening import open_source
from tests.sources.formats.writers import hdf5, netcdf

pytestmark = pytest.mark.system


def one_row_group(folder, values):
    pq.write_table(pa.table({"v": pa.FixedSizeListArray.from_arrays(values.ravel(), 1000)}), folder / "t.parquet")


def parts(write, suffix):
    return lambda folder, values: [
        write(folder / f"{at}{suffix}", part) for at, part in enumerate(np.split(values, 40))
    ]


@pytest.mark.parametrize(
    "write",
    [
        one_row_group,
        lambda folder, values: one_row_group(folder, np.where(values > 0.9, 1, 0).cumsum(axis=1, dtype=np.int32)),
        lambda folder, values: netcdf(folder / "x.nc", values, format="NETCDF3_64BIT", unlimited_dims=["time"]),
        lambda folder, values: hdf5(folder / "x.h5", values, chunks=(50, 100)),
        parts(np.save, ".npy"),
        parts(lambda path, part: hdf5(path, part, chunks=(500, 1000), compression=0), ".h5"),
    ],
    ids=["parquet", "parquet with short runs", "netcdf", "hdf5", "npy parts", "gzip parts"],
)
def test_the_prediction_holds(tmp_path, write):
    write(tmp_path, np.random.default_rng(0).random((40_000, 1000), np.float32))
    source, before = open_source(tmp_path), pa.total_allocated_bytes()
    tracemalloc.start()
    try:
        in_arrow = max(pa.total_allocated_bytes() - before for _ in source.tiles(0, source.rows, min_rows=16))
        peak = tracemalloc.get_traced_memory()[1] + max(in_arrow, 0)
    finally:
        tracemalloc.stop()
    assert 1e6 < peak <= source.tile_memory(source.rows, 16) < 0.6 * source.nbytes
