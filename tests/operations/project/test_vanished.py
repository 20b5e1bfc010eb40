"""A source that has lost most of its chunks must not turn good vectors into zeros."""

import shutil

import dask.array
import numpy as np
import pytest
import zarr

import daskjl
from daskjl.api.project import preview
from tests.operations.project.test_updates import SparseSource
from tests.operations.stores import assert_projection_of, interrupt, random_rows, runner_that, snapshot, stored

pytestmark = pytest.mark.filterwarnings("ignore:.*absent:daskjl.DaskJLWarning")


def delete(folder, count=None):
    for chunk in sorted(path for path in folder.rglob("[0-9]*") if path.is_file())[:count]:
        chunk.unlink()


def assert_refused(source, target, match="have vanished.*accept_vanished=True", **keywords):
    before = snapshot(target)
    for function in (daskjl.project, preview):
        with pytest.raises(daskjl.InputError, match=match):
            function(source=source, target=target, k=32, **keywords)
    assert snapshot(target) == before


@pytest.mark.parametrize("keywords", [{}, {"checksum": True}, {"relocate": True}])
@pytest.mark.parametrize("layout", [{}, {"zarr_format": 2}, {"shards": (25, 400)}])
def test_more_than_half_gone_is_refused_and_can_be_accepted(tmp_path, layout, keywords):
    source, target = stored(tmp_path / "x", random_rows(100), **layout), tmp_path / "y"
    daskjl.project(source, target, k=32, **keywords)
    delete(source, 5 if "shards" in layout else 10)
    assert_refused(source, target, "10 of the 16 chunks", **keywords)
    daskjl.project(source, target, k=32, accept_vanished=True, **keywords)
    assert_projection_of(target, zarr.open_array(source)[:])
    assert daskjl.project(source, target, k=32, **keywords).rows_projected == 0


def test_half_of_those_that_were_there_is_only_a_warning(tmp_path):
    source, target = stored(tmp_path / "x", random_rows(100)), tmp_path / "y"
    delete(source, 12)
    daskjl.project(source, target, k=32)
    delete(source, 2)
    zarr.open_array(source).resize((1000, 700))
    with pytest.warns(daskjl.DaskJLWarning, match="158 chunks"):
        daskjl.project(source, target, k=32)
    delete(source)
    assert_refused(source, target, "2 of the 2 chunks")


def test_an_interrupted_run_tells_chunks_that_were_never_there_from_vanished_ones(tmp_path):
    source = stored(tmp_path / "x", random_rows() * (np.arange(700) < 200))
    for name in "yz":
        with pytest.raises(KeyboardInterrupt):
            daskjl.project(source, tmp_path / name, k=32, client=runner_that(interrupt))
    assert daskjl.project(source, tmp_path / "y", k=32).rows_reused > 0
    delete(source)
    assert_refused(source, tmp_path / "z")


def test_a_target_without_its_receipts(tmp_path):
    daskjl.project(stored(tmp_path / "x", random_rows(100)), tmp_path / "y", k=32)
    shutil.rmtree(tmp_path / "y/daskjl")
    delete(tmp_path / "x")
    assert_refused(tmp_path / "x", tmp_path / "y")


def test_a_sparse_matrix_without_its_values(tmp_path):
    SparseSource(str(tmp_path / "x"), {}).append(random_rows())
    daskjl.project(tmp_path / "x", tmp_path / "y", k=32)
    delete(tmp_path / "x/data")
    assert_refused(tmp_path / "x", tmp_path / "y")


def test_a_half_restored_copy(tmp_path):
    daskjl.project(stored(tmp_path / "x", random_rows(100)), tmp_path / "y", k=32)
    delete(shutil.copytree(tmp_path / "x", tmp_path / "copy"), 12)
    assert_refused(tmp_path / "copy", tmp_path / "y", relocate=True)


def test_the_store_behind_a_dask_array(tmp_path):
    lazy = dask.array.from_zarr(stored(tmp_path / "x", random_rows(100))) * 2
    daskjl.project(lazy, tmp_path / "y", k=32)
    delete(tmp_path / "x")
    assert_refused(lazy, tmp_path / "y")


def test_a_folder_of_files(tmp_path):
    (folder := tmp_path / "parts").mkdir()
    for number in range(5):
        np.save(folder / f"{number}.npy", random_rows(10, seed=number))
    daskjl.project(folder, tmp_path / "y", k=32)
    delete(folder, 3)
    assert_refused(folder, tmp_path / "y", "3 of the 5 files")
