"""A target inside someone else's store."""

import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import anndata
import numpy as np
import pytest
import scipy.sparse
import xarray
import zarr

import daskjl
from daskjl.storage import files
from daskjl.targets.claim import TURNS_FOLDER
from tests.operations.stores import assert_same_bits, random_rows, snapshot

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Writing zarr v2")


@pytest.fixture
def cells(tmp_path):
    x = scipy.sparse.random_array((60, 500), density=0.1, format="csr", dtype=np.float32, rng=0)
    anndata.AnnData(x, obsm={"X_pca": np.ones((60, 2))}, layers={"raw": x}).write_zarr(tmp_path / "cells.zarr")
    return x, tmp_path / "cells.zarr"


def test_a_target_under_obsm_shows_up_in_anndata(cells):
    x, store = cells
    daskjl.project(store, store / "obsm/X_jl", k=16)
    assert daskjl.project(store, store / "obsm/X_jl", k=16).rows_projected == 0
    found = anndata.read_zarr(store)
    assert_same_bits(found.obsm["X_jl"], daskjl.Projection(500, 16).apply(x))
    assert found.obsm["X_pca"].shape == (60, 2)
    assert (found.layers["raw"] != x).nnz == 0


@pytest.mark.filterwarnings("ignore::anndata.OldFormatWarning", "ignore:Variable names")
def test_obsm_is_made_where_a_store_lacks_it(tmp_path, data):
    store = shutil.copytree(data / "anndata/10x-10k-subset.zarr", tmp_path / "old.zarr", copy_function=shutil.copyfile)
    store.chmod(0o755)
    daskjl.project(store, store / "obsm/X_jl", k=8)
    assert anndata.read_zarr(store).obsm["X_jl"].shape == (10000, 8)


@pytest.mark.parametrize(
    ("rows", "path", "match"),
    [(60, "X_jl", "under obsm"), (60, "layers/jl", "under obsm"), (61, "obsm/X_jl", "61 rows .* 60 observations")],
)
def test_places_that_would_break_anndata_are_refused(cells, rows, path, match):
    before = snapshot(cells[1])
    with pytest.raises(daskjl.InputError, match=match):
        daskjl.project(random_rows(rows), cells[1] / path, k=16)
    assert snapshot(cells[1]) == before


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("consolidated", [False, True])
def test_a_target_in_a_group_opens_with_xarray_and_follows_an_append(tmp_path, zarr_format, consolidated):
    x, store = random_rows(), tmp_path / "cube.zarr"
    whole = xarray.Dataset({"v": (("time", "cell"), x)}, coords={"time": np.arange(1, 301)})
    whole.isel(time=slice(200)).to_zarr(store, zarr_format=zarr_format, consolidated=consolidated)
    daskjl.project(store, store / "small", k=32)
    whole.isel(time=slice(200, None)).to_zarr(store, append_dim="time", consolidated=consolidated)
    daskjl.project(store, store / "small", k=32)
    found = xarray.open_zarr(store, consolidated=consolidated)
    assert found["small"].dims == ("time", "small_component")
    assert found["small"].attrs["daskjl"]["state"] == "complete"
    assert_same_bits(found["small"].values, daskjl.Projection(700, 32).apply(x))
    assert zarr.open_array(store / "small").metadata.zarr_format == zarr_format


def test_a_new_folder_named_zarr_becomes_a_group_that_takes_targets_of_any_size(tmp_path):
    daskjl.project(random_rows(20), tmp_path / "plain/out.zarr/a", k=4)
    daskjl.project(random_rows(30), tmp_path / "plain/out.zarr/b", k=5)
    found = xarray.open_zarr(tmp_path / "plain/out.zarr", consolidated=False)
    assert (found["a"].shape, found["b"].shape) == ((20, 4), (30, 5))
    assert not (tmp_path / "plain/zarr.json").exists()


@pytest.mark.parametrize(("zarr_format", "remote"), [(2, False), (3, False), (3, True)])
def test_runs_into_one_consolidated_group_all_keep_their_entries(server, monkeypatch, zarr_format, remote):
    store, names = server.root / "out.zarr", ["a", "b", "inner/c"]
    zarr.open_group(store, zarr_format=zarr_format, attributes={"owner": "someone"})
    zarr.consolidate_metadata(store)
    read, start = files.read, threading.Barrier(len(names))

    def slow_read(file, *part):
        """Without turns, every run would now patch the same old content."""
        content = read(file, *part)
        time.sleep(0.05 * (file.parent.name == "out.zarr"))
        return content

    def run(name):
        start.wait()
        target = f"{server.url if remote else server.root}/out.zarr/{name}"
        daskjl.project(random_rows(20), target, k=4, storage_options=server.options)

    monkeypatch.setattr(files, "read", slow_read)
    with ThreadPoolExecutor(len(names)) as pool:
        list(pool.map(run, names))
    group = zarr.open_consolidated(store, mode="r")
    assert [group[name].attrs["daskjl"]["state"] for name in names] == ["complete"] * 3
    assert group.attrs["owner"] == "someone"
    assert not (store / TURNS_FOLDER).exists()
