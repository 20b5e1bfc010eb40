"""Which axis gives the rows of a Zarr store or an xarray object, and what names them."""

import shutil

import anndata
import numpy as np
import pandas as pd
import pytest
import xarray
import zarr

from daskjl.errors import DaskJLWarning, InputError
from daskjl.sources.opening import open_source
from tests.sources.helpers import assert_reads, counted, names_of, numbers, sparse_numbers
from tests.sources.test_layouts import edit

pytestmark = pytest.mark.filterwarnings("ignore")

CUBE = numbers((4, 5, 6))
TIMES = pd.date_range("2001-02-03", periods=5, freq="6h").values
CELLS = ["AAAC-1", "=cmd", "007", "zé"]


def cube(times=TIMES):
    return xarray.Dataset(
        {
            "sst": (("level", "time", "x"), CUBE),
            "edges": (("time", "two"), np.ones((5, 2))),
            "x_bnds": (("x", "two"), np.ones((6, 2))),
        },
        {
            "time": ("time", times, {"bounds": "edges"}),
            "x": np.arange(6) / 2,
            "step": ("time", list("abcde")),
            "lat": (("level", "x"), CUBE[:, 0]),
        },
    )


@pytest.mark.parametrize("held", ["v2", "v3", "shards", "zip", "memory store", "lazy", "chunked", "loaded"])
def test_any_dimension_gives_the_rows_and_its_coordinate_names_them(tmp_path, held):
    store = {} if held == "memory store" else tmp_path / "a"
    encoding = {"sst": {"chunks": (2, 2, 3), **({"shards": (4, 4, 3)} if held == "shards" else {})}}
    cube().to_zarr(store, zarr_format=2 if held == "v2" else 3, encoding=encoding)
    given = {
        "zip": lambda: shutil.make_archive(store, "zip", store),
        "memory store": lambda: zarr.open_group(store),
        "lazy": lambda: xarray.open_zarr(store, chunks=None),
        "chunked": lambda: xarray.open_zarr(store),
        "loaded": cube,
    }.get(held, lambda: store)()
    sources = [open_source(given, row_dimension=name) for name in ("level", "time", "x")]
    for axis, source in enumerate(sources):
        assert_reads(source, np.moveaxis(CUBE, axis, 0))
        assert source.description.row_shape == np.moveaxis(CUBE, axis, 0).shape[1:]
        assert counted(source) == (12 * (held != "loaded"), 0)
        source.check_unchanged()
    assert sources[0].ids is None
    np.testing.assert_array_equal(names_of(sources[1]), TIMES)
    assert names_of(sources[2]) == [0, 0.5, 1, 1.5, 2, 2.5]
    assert names_of(open_source(given, row_dimension="time", ids="step")) == list("abcde")
    with pytest.raises(InputError, match=r"no dimension 'day' .* Choose among level, time, x"):
        open_source(given, row_dimension="day")
    with pytest.raises(InputError, match='ids="x" is n'):
        open_source(given, row_dimension="time", ids="x")


def test_a_models_calendar_gives_text(tmp_path):
    dataset = cube(xarray.date_range("2001-02-28", periods=5, calendar="360_day", use_cftime=True))
    dataset.to_zarr(tmp_path / "a")
    for given in (dataset, tmp_path / "a"):
        assert names_of(open_source(given, row_dimension="time"))[2] == "2001-02-30T00:00:00"


def test_names_tell_when_they_may_have_changed(tmp_path):
    cube().to_zarr(tmp_path, mode="w", encoding={"time": {"chunks": (2,)}})
    ids = open_source(tmp_path, row_dimension="time").ids
    before = ids.version(0, 2), ids.version(2, 4)
    zarr.open_array(tmp_path / "time")[3] = 1000
    assert ids.version(0, 2) == before[0] is not None
    assert ids.version(2, 4) != before[1]


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_anndata_stores(tmp_path, zarr_format):
    obs = pd.DataFrame(
        {"kind": pd.Categorical(["b", None, "a", "b"]), "count": pd.array([1, None, 3, 4], "Int64")}, CELLS
    )
    matrix = sparse_numbers((4, 6), 0.5)
    cells = anndata.AnnData(
        matrix, obs, layers={"counts": matrix}, obsm={"X": CUBE[:, 0]}, varm={"loadings": CUBE[0].T}
    )
    cells.raw = cells
    anndata.io.write_elem(zarr.open_group(tmp_path, mode="w", zarr_format=zarr_format), "/", cells)
    for inside in ("", "X", "layers/counts", "obsm/X", "raw/X"):
        source = open_source(tmp_path / inside)
        assert (source.ids.name, names_of(source)) == ("obs_names", CELLS)
    assert names_of(open_source(tmp_path / "varm/loadings")) == list("012345")
    assert names_of(open_source(tmp_path, ids="kind")) == ["b", "", "a", "b"]
    assert names_of(open_source(tmp_path, ids="obs/count")) == ["1", "", "3", "4"]
    with pytest.raises(InputError, match='ids="donor" is neither'):
        open_source(tmp_path, ids="donor")


def test_names_that_lag_behind_an_append(tmp_path):
    cube().drop_vars(["edges", "lat"]).to_zarr(tmp_path, mode="w")
    array = zarr.open_array(tmp_path / "sst")
    array.resize((4, 6, 7))
    assert np.isnat(names_of(open_source(tmp_path, row_dimension="time"))).tolist() == [False] * 5 + [True]
    source = open_source(tmp_path, row_dimension="x")
    assert source.ids is None
    assert "x has fewer values" in " ".join(source.description.notes)


def test_any_array_beside_the_matrix_can_name_its_rows(tmp_path):
    group = zarr.open_group(tmp_path)
    group.create_array("vectors", data=CUBE[:, 0])
    group.create_array("key", shape=(4,), dtype=str)[:] = CELLS
    assert open_source(tmp_path).ids is None
    assert names_of(open_source(tmp_path, ids="key")) == CELLS


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("link", "broken link"), ("cut", "Reading the names in time failed"), ("pickle", "could run code")],
)
def test_names_that_cannot_be_read_stop_only_those_who_chose_them(tmp_path, fault, cause):
    cube().to_zarr(tmp_path, mode="w", zarr_format=2)
    chunk = tmp_path / "time/0"
    if fault == "link":
        chunk.unlink()
        chunk.symlink_to(tmp_path / "annex/absent")
    elif fault == "cut":
        chunk.write_bytes(b"cut")
    else:
        edit(tmp_path / "time/.zarray", filters=[{"id": "pickle"}])
    with pytest.warns(DaskJLWarning, match=f"go without their names.*{cause}"):
        assert open_source(tmp_path, row_dimension="time").ids is None
    with pytest.raises(InputError, match=cause):
        open_source(tmp_path, row_dimension="time", ids="time")
