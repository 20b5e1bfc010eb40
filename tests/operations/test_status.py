"""What `status` tells an operator."""

import shutil

import numpy as np
import pytest
import zarr

import daskjl
from daskjl.cli.main import main
from tests.operations.stores import random_rows, record_in, stored

X = random_rows(100)


def checked(target):
    state = daskjl.status(target, check=True)
    assert (main(["status", str(target), "--check"]), main(["status", str(target)])) == (state.exit_code, 0)
    return state.state, state.source_state, state.verdict, state.exit_code


def test_check_passes_only_what_is_complete_current_and_not_violated(tmp_path):
    source, target = stored(tmp_path / "x", X), tmp_path / "y"
    daskjl.project(source, target, k=32)
    assert checked(target) == ("complete", "unchanged", None, 0)
    zarr.open_array(source)[0] = 1
    assert checked(target) == ("stale", "changed", None, 3)
    daskjl.project(source, target, k=32, eps=0.1, verify=True)
    assert checked(target) == ("complete", "unchanged", "violated", 1)
    assert "complete, but its verification found a violation" in str(daskjl.status(target))


@pytest.mark.parametrize("name", ["x.zarr", "x.npy"])
def test_a_source_that_is_gone(tmp_path, name):
    (folder := tmp_path / "data").mkdir()
    np.save(folder / "x.npy", X)
    stored(folder / "x.zarr", X)
    daskjl.project(folder / name, tmp_path / "y", k=32)
    (folder / name).rename(tmp_path / "away")
    assert checked(tmp_path / "y") == ("complete", "gone", None, 3)
    assert "complete, but its source is gone" in str(daskjl.status(tmp_path / "y"))
    with pytest.raises(daskjl.InputError, match=r"The target .* does not exist"):
        daskjl.status(folder / name)


@pytest.mark.parametrize("name", ["parts", "parts/*.npy"])
def test_so_is_an_emptied_folder(tmp_path, name):
    (tmp_path / "parts").mkdir()
    np.save(tmp_path / "parts/0.npy", X)
    daskjl.project(tmp_path / name, tmp_path / "y", k=32)
    (tmp_path / "parts/0.npy").unlink()
    assert checked(tmp_path / "y") == ("complete", "gone", None, 3)


def test_a_source_that_cannot_be_looked_at_is_not_called_gone(tmp_path):
    daskjl.project(X, tmp_path / "y", k=32)
    daskjl.project(stored(tmp_path / "x", X), tmp_path / "z", k=32)
    (tmp_path / "x/zarr.json").write_text("{")
    assert checked(tmp_path / "y") == checked(tmp_path / "z") == ("complete", "unknown", None, 3)


@pytest.mark.parametrize("as_release_1", [False, True])
@pytest.mark.parametrize(("source", "target"), [("x.zarr", "y.zarr"), ("in/x.zarr", "out/y.zarr")])
def test_a_copied_job_folder_reports_on_its_own_source(tmp_path, source, target, as_release_1):
    old, new = tmp_path / "job", tmp_path / "copies/job"
    daskjl.project(stored(old / source, X), old / target, k=32)
    if as_release_1:
        record = record_in(old / target)
        del record["source"]["seen_from"]
        zarr.open_array(old / target).attrs["daskjl"] = record
    shutil.copytree(old, new)
    zarr.open_array(old / source).append(X)
    state = daskjl.status(new / target)
    assert (state.state, state.source, state.source_rows) == ("complete", str(new / source), 100)
    assert "relocate=True" in str(state)
    zarr.open_array(new / source).append(X[:5])
    assert daskjl.status(new / target).source_rows == 105
    assert daskjl.project(new / source, new / target, relocate=True).rows_projected == 5
    assert not daskjl.status(new / target).source_moved


def test_a_target_that_moved_alone_keeps_its_source(tmp_path):
    daskjl.project(stored(tmp_path / "x", X), tmp_path / "y", k=32)
    state = daskjl.status(shutil.copytree(tmp_path / "y", tmp_path / "elsewhere/y"), check=True)
    assert (state.source, state.exit_code) == (str(tmp_path / "x"), 0)
