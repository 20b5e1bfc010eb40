"""A target read back: its vectors, and the names of its rows."""

import json
import pickle

import anndata
import numpy as np
import pandas as pd
import pytest
import xarray
import zarr

import daskjl
from daskjl import DaskJLWarning, InputError, Projection

ROWS = np.random.default_rng(0).normal(size=(30, 200)).astype(np.float32)
NAMES = ["=1+1", "<b>é</b>", "007", "", "two\nlines", *(f"cell-{row}" for row in range(5, 30))]


def cells(path, names):
    anndata.AnnData(ROWS[: len(names)], obs=pd.DataFrame(index=names)).write_zarr(path)
    return path


@pytest.fixture
def short_files(monkeypatch):
    for module in ("operations.project.row_ids", "targets.ids"):  # The first is imported before the patch.
        monkeypatch.setattr(f"daskjl.{module}.ROWS_PER_FILE", 8)


@pytest.mark.parametrize("dtype", ["float16", "float32"])
@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf", "scipy"])
def test_times_come_back_and_the_result_saves_as_netcdf(tmp_path, engine, dtype):
    times = pd.date_range("2026-01-01", periods=30, freq="6h")
    cube = xarray.DataArray(ROWS.reshape(30, 10, 20), {"time": times}, ("time", "y", "x"))
    daskjl.project(cube, tmp_path / "t.zarr", k=16, seed=2**64 - 1, dtype=dtype)
    zarr.open_array(tmp_path / "t.zarr").attrs["notes"] = {"nested": [1, None]}

    daskjl.open_target(tmp_path / "t.zarr").to_netcdf(tmp_path / "t.nc", engine=engine)
    with xarray.open_dataarray(tmp_path / "t.nc", engine=engine) as saved:
        assert saved.dims == ("time", "component")
        np.testing.assert_array_equal(saved["time"], times)
        np.testing.assert_array_equal(saved, zarr.open_array(tmp_path / "t.zarr")[:])
        assert Projection.from_dict(json.loads(saved.attrs["daskjl_projection"])) == Projection(200, 16, seed=2**64 - 1)


def test_it_is_verified_and_queried_as_the_target_is_also_from_netcdf(tmp_path):
    cube, target = np.abs(ROWS).reshape(30, 10, 20), tmp_path / "t.zarr"
    cube[4, 2, 3] = np.nan
    daskjl.project(cube, target, k=8, eps=0.1, non_finite="zero", preprocess="total=1e4,log1p")
    assert "preprocess    total=10000, log1p" in str(daskjl.status(target))
    by_path = daskjl.verify(cube, target)
    daskjl.open_target(target).to_netcdf(tmp_path / "t.nc")
    for labelled in (daskjl.open_target(target), xarray.load_dataarray(tmp_path / "t.nc")):
        report = daskjl.verify(cube, labelled)
        assert (report.verdict, report.eps, report.violations) == ("violated", 0.1, by_path.violations)
        np.testing.assert_array_equal(Projection.from_store(labelled).apply(cube[4]), labelled[4])

    labelled.attrs["daskjl_settings"] = "{"
    with pytest.raises(InputError, match="daskjl_settings of the target is damaged"):
        daskjl.verify(cube, labelled)


def test_names_follow_an_append_a_renaming_and_a_cut(tmp_path, short_files):
    source, target = tmp_path / "cells.zarr", tmp_path / "t.zarr"
    for names in (NAMES[:13], NAMES, NAMES[::-1], NAMES[:7]):
        daskjl.project(cells(source, names), target, k=16)
        opened = daskjl.open_target(target)
        assert opened[opened.dims[0]].values.tolist() == names
        np.testing.assert_array_equal(opened, Projection(200, 16).apply(ROWS[: len(names)]))
    assert isinstance(zarr.open(target, mode="r"), zarr.Array)


def test_workers_store_the_names_of_many_rows(tmp_path, client, monkeypatch):
    monkeypatch.setattr("daskjl.operations.project.row_ids._FILES_WITHOUT_WORKERS", 1)
    labelled = xarray.DataArray(np.ones((70_000, 4), np.float32), {"doc": 2**62 + np.arange(70_000)}, ("doc", "x"))
    daskjl.project(labelled, tmp_path / "t.zarr", k=2, client=client)
    np.testing.assert_array_equal(daskjl.open_target(tmp_path / "t.zarr")["doc"], labelled["doc"])


@pytest.mark.parametrize("damage", [lambda file: file.unlink(), lambda file: file.write_bytes(file.read_bytes()[:-3])])
def test_damaged_names_are_left_out_until_the_next_run_mends_them(tmp_path, short_files, damage):
    source, target = cells(tmp_path / "cells.zarr", NAMES), tmp_path / "t.zarr"
    daskjl.project(source, target, k=16)
    damage(target / "daskjl/ids/1")
    with pytest.warns(DaskJLWarning, match="names of the rows .* are damaged"):
        assert not daskjl.open_target(target).coords
    assert daskjl.project(source, target, k=16).rows_projected == 0
    assert daskjl.open_target(target).indexes[daskjl.open_target(target).dims[0]].tolist() == NAMES


def test_the_lazy_array_shows_the_target_as_it_is_now(tmp_path, client):
    source = zarr.create_array(tmp_path / "x.zarr", data=ROWS)
    first = client.persist(daskjl.project(tmp_path / "x.zarr", tmp_path / "t.zarr", k=16).array)
    np.testing.assert_array_equal(client.compute(first).result(), Projection(200, 16).apply(ROWS))
    source[:] = -ROWS
    second = pickle.loads(pickle.dumps(daskjl.project(tmp_path / "x.zarr", tmp_path / "t.zarr", k=16))).array
    np.testing.assert_array_equal(client.compute(second).result(), Projection(200, 16).apply(-ROWS))
    assert daskjl.open_target(tmp_path / "t.zarr").dims == ("row", "component")


def test_what_is_no_target_is_refused(tmp_path):
    zarr.create_array(tmp_path / "x.zarr", data=ROWS)
    with pytest.raises(InputError, match="not a target that daskjl wrote"):
        daskjl.open_target(tmp_path / "x.zarr")
    with pytest.raises(InputError, match=r"absent\.zarr does not exist"):
        daskjl.open_target(tmp_path / "absent.zarr")
