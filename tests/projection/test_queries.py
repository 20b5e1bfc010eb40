"""A query lands where the same row did, and whatever holds it is read as the numbers that it means."""

import pickle

import anndata
import dask.array as da
import h5netcdf
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray
import zarr

import daskjl
from daskjl import DaskJLWarning, InputError, Projection
from daskjl.sklearn import JLProjection
from tests.transforms.helpers import assert_close, assert_same_bits, normal_rows

X = normal_rows(6, 400)
PLAIN = Projection(400, 16)


def computed(lazy):
    return lazy.compute(scheduler="sync")


@pytest.mark.filterwarnings("ignore::daskjl.DaskJLWarning")
@pytest.mark.parametrize(("non_finite", "source", "dtype"), [("zero", "f4", "f8"), ("skip", "f8", "f4")])
def test_a_query_follows_the_rules_of_its_target(non_finite, source, dtype, tmp_path, monkeypatch):
    monkeypatch.setattr("daskjl.projection.lazy.STEP_BYTES", 500)
    cube, path = X.astype(source).reshape(6, 20, 20), tmp_path / "y.zarr"
    cube[1, 2, 3], cube[4, 19, 19] = np.nan, -np.inf
    daskjl.project(cube, path, k=16, non_finite=non_finite, dtype=dtype)
    stored, found = zarr.open_array(path, mode="r"), Projection.from_store(path)
    for projection in (found, pickle.loads(pickle.dumps(found)), Projection.from_store(stored)):
        assert (projection, hash(projection), projection.to_dict()) == (PLAIN, hash(PLAIN), PLAIN.to_dict())
        for query in (cube, cube.reshape(6, 400), np.ma.masked_invalid(cube)):
            assert_same_bits(projection.apply(query), stored[:])
            assert_same_bits(projection.apply(query[4]), stored[4])
            assert_same_bits(projection.apply(query[1:2]), stored[1:2])
            assert_same_bits(computed(projection.apply(da.from_array(query, 5))), stored[:])
            assert_same_bits(computed(projection.apply(da.from_array(query[4], 7))), stored[4])
        np.testing.assert_allclose(projection.apply(sp.coo_array(cube.reshape(6, 400))), stored[:], atol=1e-4)
    lazy = da.from_array(cube)
    assert found.apply(lazy).name != PLAIN.apply(lazy, dtype).name
    assert found.apply(cube, source).dtype == source


@pytest.mark.system
def test_a_query_may_be_bfloat16_or_pydata_sparse():
    half, sparse = X.astype(pytest.importorskip("ml_dtypes").bfloat16), pytest.importorskip("sparse")
    for query in (half, da.from_array(half, (4, 150))):
        assert_same_bits(np.asarray(PLAIN.apply(query)), PLAIN.apply(half.astype(np.float32)))
    for query in (sparse.COO(X), sparse.COO(X, fill_value=X[0, 0]), da.from_array(sparse.COO(X), (4, 150))):
        assert_close(np.asarray(PLAIN.apply(query)), PLAIN.apply(X))


def test_a_query_of_another_shape_or_order_than_the_recorded_rows(tmp_path):
    daskjl.project(X, tmp_path / "y.zarr", k=16)
    stored = zarr.open_array(tmp_path / "y.zarr")
    record = stored.attrs["daskjl"]
    record["row_shape"], record["source"]["options"] = [20, 20], {"row_dimension": "time"}
    stored.attrs["daskjl"] = record
    found, cube = Projection.from_store(stored), xarray.DataArray(X.reshape(6, 20, 20), dims=["time", "lat", "lon"])
    assert_same_bits(found.apply(cube.transpose("lat", "time", "lon")), stored[:])
    with pytest.raises(InputError, match=r"each of shape \(20, 20\), not shape \(6, 10, 40\)"):
        found.apply(X.reshape(6, 10, 40))


def test_without_a_target_only_the_first_axis_counts_rows():
    assert_same_bits(PLAIN.apply(X.reshape(6, 4, 10, 10)), PLAIN.apply(X))
    with pytest.raises(InputError, match="20 columns, but the projection takes 400"):
        PLAIN.apply(X[0].reshape(20, 20))


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_matrix])
def test_an_anndata_stands_for_its_matrix(kind, tmp_path):
    anndata.AnnData(kind(X)).write_h5ad(tmp_path / "x.h5ad")
    for backed in (None, "r"):
        cells = anndata.read_h5ad(tmp_path / "x.h5ad", backed=backed)
        assert_same_bits(PLAIN.apply(cells), PLAIN.apply(kind(X)))
        assert_same_bits(JLProjection(16, random_state=0).fit_transform(cells), PLAIN.apply(kind(X)))
    with pytest.raises(InputError, match="has no X"):
        PLAIN.apply(anndata.AnnData(shape=(2, 400)))


class Endless:
    def __len__(self):
        return 400

    def __getitem__(self, at):
        return self


class Cyclic:
    """Its iteration never stops, whatever its length says."""

    def __len__(self):
        return len(X)

    def __getitem__(self, at):
        return X[at % len(X)]


def test_sequences_without_end():
    assert_same_bits(PLAIN.apply(Cyclic()), PLAIN.apply(X))
    fitted = JLProjection(16).fit(X)
    for endless in (Endless(), [Endless()]):
        for call in (PLAIN.apply, fitted.transform, fitted.inverse_transform, JLProjection(16).fit):
            with pytest.raises(InputError, match="nested without end"):
                call(endless)
    assert_same_bits(fitted.transform([anndata.AnnData(X[:2]), anndata.AnnData(X[2:])]), fitted.transform(X))


@pytest.mark.parametrize("dtype", ["f4", "i4"])
def test_a_mask_is_never_dropped(dtype, tmp_path):
    values = np.ma.masked_array((X * 100).astype(dtype))
    values[2, 7] = np.ma.masked
    with netCDF4.Dataset(tmp_path / "x.nc", "w") as file:
        file.createDimension("row", 6), file.createDimension("column", 400)
        variable = file.createVariable("x", dtype, ("row", "column"), fill_value=-999)
        variable[:] = values
        lazy = da.from_array(variable, (4, 300), asarray=False, lock=True)  # netCDF-C is not thread-safe
        results = [np.asarray(PLAIN.apply(each, "f4")) for each in (variable, values, list(values), lazy)]
        for result in results:
            assert np.isnan(result).all(axis=1).tolist() == [row == 2 for row in range(6)]
            assert_same_bits(result[3:], PLAIN.apply(values.data[3:]))
        for each in (variable, values):
            with pytest.raises(InputError, match="contains NaN"):
                JLProjection(16).fit(each)


@pytest.mark.parametrize("width", [400, 150])
def test_dask_blocks_that_are_not_as_declared(width):
    counts = da.from_array(np.abs(X * 1000).astype(np.uint16), (4, width))

    def declared_as_bytes(change):
        return computed(PLAIN.apply(counts.map_blocks(change, meta=np.empty((0, 0), np.uint8))))

    assert_close(declared_as_bytes(np.copy), computed(counts) @ PLAIN.matrix())
    for change, message in [
        (lambda block: block.astype(np.complex64), "complex64, not real numbers"),
        (lambda block: block[:, 1:], rf"shape \(\d, {width - 1}\), where the array declares \d rows of {width}"),
        (lambda block: block[1:], r"where the array declares \d rows"),
    ]:
        with pytest.raises(InputError, match=message):
            declared_as_bytes(change)


@pytest.mark.parametrize("kind", [np.asarray, sp.csc_array, lambda x: da.from_array(x, (2, 150))])
def test_integers_that_float64_would_round(kind):
    x = np.ones((5, 400), np.int64)
    x[3, 200] = 2**60
    assert_same_bits(np.asarray(PLAIN.apply(kind(x))), PLAIN.apply(x.astype(np.float32)))
    x[3, 200] += 1
    with pytest.raises(InputError, match="float64 would round, beside masked ones"):
        PLAIN.apply(np.ma.masked_equal(x, 1))
    message = f"{2**60 + 1} at row 3, column 200, which float64 cannot tell"
    with pytest.raises(InputError, match=message):
        np.asarray(PLAIN.apply(kind(x)))
    with pytest.warns(DaskJLWarning, match=message):
        np.asarray(PLAIN.apply(kind(x), "float64"))


GRID = xarray.DataArray(X.reshape(6, 20, 20), {"lat": np.arange(20.0), "lon": range(20)}, ("row", "lat", "lon"))


@pytest.mark.parametrize("is_target_stacked", [False, True])
def test_a_stacked_grid_is_matched_by_its_coordinates(tmp_path, is_target_stacked):
    stacked = GRID.stack(cell=("lat", "lon"))
    daskjl.project(stacked if is_target_stacked else GRID, tmp_path / "y", k=16)
    projection, turned = Projection.from_store(tmp_path / "y"), GRID[:, ::-1].stack(cell=("lon", "lat"))
    for query in (GRID, stacked, turned, turned.reset_index("cell")):
        assert_same_bits(projection.apply(query), PLAIN.apply(X))
    for query in (stacked.roll(cell=1, roll_coords=True), turned.to_pandas()):
        with pytest.raises(InputError, match="Unstack it"):
            projection.apply(query)


def test_stored_variables_and_lists_of_labelled_rows_are_matched_too(tmp_path):
    daskjl.project(GRID, tmp_path / "y", k=16)
    flipped = GRID[:, ::-1].to_dataset(name="v")
    flipped.to_netcdf(path := tmp_path / "x.nc"), flipped.to_zarr(tmp_path / "x.zarr", consolidated=False)
    with netCDF4.Dataset(path) as first, h5py.File(path) as second, h5netcdf.File(path) as third:
        for query in (first["v"], second["v"], third["v"], zarr.open_array(tmp_path / "x.zarr/v"), list(flipped.v)):
            assert_same_bits(Projection.from_store(tmp_path / "y").apply(query), PLAIN.apply(X))
    table = pd.DataFrame(X).add_prefix("gene").rename(index=str)
    daskjl.project(table, tmp_path / "z", k=16)
    series = [row[::-1] if number % 2 == 0 else row for number, (_, row) in enumerate(table.iterrows())]
    for query in (series, [anndata.AnnData(table.iloc[:2, ::-1].copy()), anndata.AnnData(table[2:])]):
        assert_same_bits(Projection.from_store(tmp_path / "z").apply(query), PLAIN.apply(X))
