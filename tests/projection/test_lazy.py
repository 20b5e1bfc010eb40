import dask
import dask.array as da
import numpy as np
import pytest
import xarray
from scipy.sparse import csr_array

from daskjl import InputError, Projection
from tests.transforms.helpers import assert_same_bits, every_method, normal_rows

X = normal_rows(23, 2600)


def never(*_, **__):
    raise AssertionError("computed while the graph was built")


@pytest.fixture
def short_steps(monkeypatch):
    monkeypatch.setattr("daskjl.projection.lazy.STEP_BYTES", 20_000)


@every_method
@pytest.mark.parametrize("chunks", [-1, (5, -1), (10, 333), ((0, 20, 3), (1, 0, 2047, 552))])
def test_any_chunking_gives_the_same_bits(method, chunks, short_steps):
    projection = Projection(2600, 40, method=method)
    with dask.config.set(scheduler=never):
        lazy = projection.apply(da.from_array(X, chunks))
    assert (lazy.shape, lazy.dtype) == ((23, 40), np.float32)
    assert_same_bits(lazy.compute(scheduler="threads"), projection.apply(X))


@pytest.mark.system
def test_partial_sums_travel_between_worker_processes(client, short_steps):
    for method in ("srht", "sparse"):
        projection = Projection(2600, 40, method=method)
        lazy = projection.apply(da.from_array(X, (10, 333)))
        assert len(lazy.dask.layers[lazy.name]) > lazy.npartitions
        assert_same_bits(client.compute(lazy).result(), projection.apply(X))


def test_unknown_row_counts():
    projection, x = Projection(2600, 40), da.from_array(X, (4, 1000))
    with dask.config.set(scheduler=never):
        lazy = projection.apply(x[x[:, 0] > 0.5], "float64")
    assert_same_bits(lazy.compute(scheduler="sync"), projection.apply(X[X[:, 0] > 0.5], "float64"))


@pytest.mark.parametrize("width", [700, 2600])
def test_sparse_chunks(width, short_steps):
    projection, x = Projection(2600, 40, method="gaussian"), X * (X > 1)
    lazy = projection.apply(da.from_array(x, (10, width)).map_blocks(csr_array))
    assert_same_bits(lazy.compute(scheduler="sync"), projection.apply(csr_array(x)))


def test_one_row_and_xarray_stay_lazy():
    projection, x = Projection(2600, 40), da.from_array(X, 1000)
    with dask.config.set(scheduler=never):
        row, wrapped = projection.apply(x[3]), projection.apply(xarray.DataArray(x))
    assert_same_bits(row.compute(scheduler="sync"), wrapped.compute(scheduler="sync")[3])


def test_different_projections_do_not_share_tasks():
    x, base = da.from_array(X), Projection(2600, 40, method="sparse")
    others = [base.with_seed(1), Projection(2600, 40, method="sparse", s=1), Projection(2600, 40, method="countsketch")]
    names = {each.apply(x, dtype).name for each in (base, base, *others) for dtype in ("f4", "f8")}
    assert len(names) == 8


def test_bad_input_is_refused_before_computing():
    projection, x = Projection(2600, 40), da.from_array(X)
    for bad, message in [(x[:, 1:], "2599 columns"), (x[:, x[0] > 0], "unknown"), (x.astype(complex), "complex")]:
        with pytest.raises(InputError, match=message):
            projection.apply(bad)
