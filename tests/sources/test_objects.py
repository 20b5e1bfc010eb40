"""Objects of other libraries, against what those libraries read."""

import pickle
import shutil

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray
import zarr

from daskjl.errors import InputError
from daskjl.sources.opening import open_source
from tests.sources.helpers import assert_reads, counted, names_of, numbers, sparse_numbers, write_array

pytestmark = pytest.mark.filterwarnings("ignore")

VALUES = numbers((7, 6))
NAMES = list("abcdefg")
GAPPED = np.where(VALUES > 80, np.nan, VALUES)


@pytest.mark.parametrize("has_maps", [True, False])
@pytest.mark.parametrize("fate", ["replaced", "removed", "kept"])
def test_a_memory_map_is_the_array_that_was_passed(tmp_path, monkeypatch, fate, has_maps):
    if not has_maps:
        monkeypatch.setattr("daskjl.sources.numpy_files._MAPS", tmp_path / "absent")
    np.save(path := tmp_path / "a.npy", VALUES)
    mapped = np.load(path, mmap_mode="r")
    if fate != "kept":
        path.unlink()
    if fate == "replaced":
        np.save(path, np.vstack([VALUES[:-1], -VALUES[-1:]]))
    source = open_source(mapped)
    assert_reads(source, VALUES)
    assert (source.identity() == str(path)) == (fate == "kept")


def test_an_open_zip_store_is_the_array_that_was_passed(tmp_path):
    for name, values in (("old", VALUES), ("new", -VALUES)):
        write_array(tmp_path / name, values)
        shutil.make_archive(tmp_path / name, "zip", tmp_path / name)
    with zarr.storage.ZipStore(tmp_path / "old.zip", mode="r") as store:
        array = zarr.open_array(store, mode="r")
        (tmp_path / "new.zip").replace(tmp_path / "old.zip")
        assert_reads(open_source(array), VALUES)


def test_a_raw_file_opens_again_and_may_grow(tmp_path):
    VALUES.astype(">f4").tofile(path := tmp_path / "raw (1).bin")
    before, grown, other = (np.memmap(path, ">f4", "r", shape=shape) for shape in [(5, 6), (7, 6), (7, 5)])
    identity = open_source(before).identity()
    assert_reads(open_source(identity), VALUES[:5])
    assert open_source(grown).is_known_as(identity)
    assert not open_source(other).is_known_as(identity)


@pytest.mark.parametrize("form", ["dense", "csr", "csc"])
@pytest.mark.parametrize("backed", ["r", "r+", None])
def test_anndata(tmp_path, form, backed):
    matrix = sparse_numbers((7, 6), 0.5)
    obs = pd.DataFrame({"batch": pd.Categorical(["x", "y", None, *"xxyy"])}, index=NAMES)
    anndata.AnnData(matrix.toarray() if form == "dense" else matrix.asformat(form), obs).write_h5ad(tmp_path / "a.h5ad")
    cells = anndata.read_h5ad(tmp_path / "a.h5ad", backed=backed)
    source = open_source(cells)
    assert_reads(source, matrix.toarray())
    assert (source.sparse, source.ids.name, names_of(source)) == (form != "dense", "obs_names", NAMES)
    assert names_of(open_source(cells, ids="batch")) == ["x", "y", "", *"xxyy"]
    with pytest.raises(InputError, match=r'ids="donor" is no column .* Choose among batch'):
        open_source(cells, ids="donor")
    assert_reads(open_source(cells.file["X"] if backed else cells.X), matrix.toarray())
    assert_reads(open_source(cells[2:5]), matrix.toarray()[2:5])
    (tmp_path / "a.h5ad").unlink()
    assert_reads(open_source(cells), matrix.toarray())


def test_names_in_memory_do_not_travel_with_every_task(tmp_path):
    anndata.AnnData(scipy.sparse.csr_array((5000, 3), dtype="f4")).write_h5ad(tmp_path / "a.h5ad")
    for backed in ("r", None):
        source = open_source(anndata.read_h5ad(tmp_path / "a.h5ad", backed=backed))
        assert len(pickle.dumps(source.part(0, 5))) < 5000


def test_an_h5py_dataset(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        source = open_source(file.create_dataset("x", data=VALUES.reshape(7, 2, 3).astype(">f4"), chunks=(2, 2, 2)))
        assert_reads(source, VALUES)
        assert source.identity() == open_source(VALUES).identity()
    with pytest.raises(InputError, match="Reading the h5py dataset failed"):
        source.read(0, 7)


@pytest.mark.parametrize(("dtype", "scale"), [("f4", None), ("i2", None), ("i2", 0.5)])
def test_a_netcdf_variable_keeps_its_mask(tmp_path, dtype, scale):
    netcdf = pytest.importorskip("netCDF4")
    with netcdf.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("x", 6)
        file.createDimension("time", 7)
        time = file.createVariable("time", "i4", ["time"])
        time.units, time[:] = "days since 2001-02-03", range(7)
        variable = file.createVariable("v", dtype, ["x", "time"], fill_value=-999)
        if scale:
            variable.scale_factor = scale
        variable[:] = np.ma.masked_greater(VALUES.T, 80)
        source = open_source(variable, row_dimension="time")
        assert_reads(source, GAPPED)
        assert_reads(open_source(variable), GAPPED.T)
        np.testing.assert_array_equal(names_of(source), np.arange("2001-02-03", "2001-02-10", dtype="M8[D]"))
        variable[:] = VALUES.T
        assert open_source(variable).dtype == variable[:].dtype


def as_frame(kind, columns):
    if kind == "pandas":
        return pd.DataFrame(columns).convert_dtypes()
    return (
        pytest.importorskip("polars").DataFrame(columns)
        if kind == "polars"
        else pytest.importorskip("pyarrow").table(columns)
    )


@pytest.mark.parametrize("kind", ["pandas", "polars", "arrow"])
def test_data_frames(kind):
    columns = {"count": [1, None, 3], "name": ["a", None, "c"], "flag": [True, False, None], "size": [0.5, 1.5, 2.5]}
    source = open_source(as_frame(kind, {**columns, "key": [7, 8, 9]}), ids="key")
    assert_reads(source, [[1, 1, 0.5], [np.nan, 0, 1.5], [3, np.nan, 2.5]])
    assert (names_of(source), source.description.notes[0][-15:]) == ([7, 8, 9], "left out: name.")

    lists = {**columns, "vector": [[1.0, 2.0], None, [3.0, None]]}
    source = open_source(as_frame(kind, lists), ids="name")
    assert_reads(source, [[1, 2], [np.nan, np.nan], [3, np.nan]])
    assert names_of(source) == ["a", "", "c"]
    both = as_frame(kind, {**lists, "ragged": [[1], [2], [3, 4]]})
    assert open_source(both, column="vector").columns == 2
    for options, cause in [
        ({}, "lists in vector, ragged. Choose one with column"),
        ({"column": "ragged"}, "Row 2 of the data frame has 2 values in ragged"),
        ({"column": "name"}, "has no numbers, or lists of them, in name"),
        ({"ids": "nam"}, 'ids="nam" is no column of the data frame. It has count, name'),
    ]:
        with pytest.raises(InputError, match=cause):
            open_source(both, **options)


def test_pandas_in_particular():
    assert open_source(pd.DataFrame(VALUES)).ids is None
    assert open_source(pd.DataFrame(VALUES)).identity() == open_source(VALUES).identity()
    assert open_source(pd.DataFrame(VALUES).astype("Int64")).dtype == np.int64
    assert names_of(open_source(pd.DataFrame(VALUES, NAMES))) == NAMES
    assert_reads(open_source(pd.Series(list(VALUES))), VALUES)
    with pytest.raises(InputError, match="two dimensions"):
        open_source(pd.Series(VALUES[0]))
    days = pd.date_range("2001-01-01", periods=7, tz="Europe/Paris")
    assert names_of(open_source(pd.DataFrame(VALUES, days)))[0] == np.datetime64("2000-12-31T23:00")
    with pytest.raises(InputError, match="column b of the data frame has 'n/a' among its numbers"):
        open_source(pd.DataFrame({"a": [1, 2], "b": ["n/a", 1.5]}))


def test_large_integers_are_not_rounded_to_make_room_for_gaps():
    large = VALUES.astype("i8") + 17 * 10**17
    for value in (np.ma.masked_greater(large, large.max() - 1), pd.DataFrame(large).assign(half=0.5)):
        with pytest.raises(InputError, match="integers that float64"):
            open_source(value)


def test_bfloat16_in_memory():
    values = (VALUES / 7).astype(pytest.importorskip("ml_dtypes").bfloat16)
    for value in (values, values.T.copy().T, da.from_array(values, (3, 4)), xarray.DataArray(values)):
        source = open_source(value)
        assert source.dtype == np.float32
        assert_reads(source, values.astype("f4"))


@pytest.mark.parametrize("chunks", [None, {}])
@pytest.mark.parametrize("engine", ["zarr", "netcdf4", "h5netcdf", "scipy"])
def test_a_lazily_opened_variable_is_the_same_source_each_time(tmp_path, engine, chunks):
    def opened(name="v", **decoding):
        return xarray.open_dataset(tmp_path / "a", engine=engine, chunks=chunks, **decoding)[name]

    dataset = xarray.Dataset({name: (("time", "x"), GAPPED, {}, {"_FillValue": -1.0}) for name in "vw"})
    dataset.to_zarr(tmp_path / "a") if engine == "zarr" else dataset.to_netcdf(tmp_path / "a", engine=engine)
    variable = opened()
    source = open_source(variable)
    assert_reads(source, GAPPED)
    assert open_source(variable).identity() == open_source(opened()).identity() == source.identity()
    assert open_source(variable[1:]).identity() == open_source(opened()[1:]).identity()
    others = [variable, variable[1:], variable[:-1], variable.T, opened("w"), opened(mask_and_scale=False)]
    identities = [
        *(open_source(other).identity() for other in others),
        open_source(variable, row_dimension="x").identity(),
    ]
    assert len(set(identities)) == len(identities)


def test_icechunk(tmp_path):
    icechunk = pytest.importorskip("icechunk")

    def repository(name):
        made = icechunk.Repository.create(icechunk.local_filesystem_storage(str(tmp_path / name)))
        session = made.writable_session("main")
        dataset = xarray.Dataset({"v": (("time", "x"), VALUES)}, {"time": NAMES})
        dataset.to_zarr(session.store, consolidated=False, encoding={"v": {"chunks": (2, 6)}})
        session.commit("first")
        return made

    def committed(made):
        return open_source(zarr.open_group(made.readonly_session("main").store, mode="r"))

    def through_xarray():
        return open_source(xarray.open_zarr(made.readonly_session("main").store, consolidated=False))

    def version(source):
        return source.fingerprints([range(7)])[0].digest

    made = repository("a")
    first, lazy = committed(made), through_xarray()
    assert (names_of(first), counted(first)) == (NAMES, (4, 0))
    assert version(first) == version(committed(made)) is not None
    session = made.writable_session("main")
    array = zarr.open_array(session.store, path="v")
    array[0] = 5
    changed, writable = array[...], open_source(array)
    assert_reads(writable, changed)
    assert_reads(open_source(xarray.open_zarr(session.store, consolidated=False)), changed)
    assert version(writable) is None
    session.commit("second")
    second = committed(made)
    assert_reads(second, changed)
    assert_reads(first, VALUES)
    assert version(second) != version(first)
    assert first.identity() == writable.identity() == second.identity() != committed(repository("b")).identity()
    assert through_xarray().identity() == lazy.identity()


@pytest.mark.parametrize(
    "layout", [{"chunks": (2, 3)}, {"chunks": (2, 3), "shards": (4, 6)}, {"chunks": (2, 3), "zarr_format": 2}]
)
@pytest.mark.parametrize("held", ["in memory", "wrapped", "under Dask"])
def test_absent_chunks_are_counted_in_any_store(tmp_path, layout, held):
    array = write_array({} if held == "in memory" else tmp_path, VALUES, name="deep/v", fill_value=0, **layout)
    array[2:4, :3] = array[4:] = 0
    if held == "wrapped":
        array = zarr.open_array(zarr.storage.WrapperStore(array.store), path="deep/v")
    assert counted(open_source(da.from_zarr(array) + 1 if held == "under Dask" else array)) == (3, 5)
