"""A target's own source, at a new place or in a new object."""

import shutil

import dask.array
import numpy as np
import pytest
import scipy.sparse
import zarr

import daskjl
from tests.operations.stores import assert_projection_of, interrupt, random_rows, runner_that, snapshot, stored

X = random_rows()


def saved(path):
    np.save(path.with_suffix(".npy"), X)
    return path.with_suffix(".npy")


MOVES = {
    "moved": lambda old, new: old.rename(new),
    "copied": lambda old, new: shutil.copytree(old, new, copy_function=shutil.copy),
    "restored in place": lambda old, new: stored(old, X, overwrite=True),
    "rechunked in place": lambda old, new: stored(old, X, (70, 700), overwrite=True),
    "sharded": lambda old, new: stored(new, X, (10, 100), shards=(100, 700)),
    "converted": lambda old, new: saved(new),
    "loaded": lambda old, new: X,
    "lazy": lambda old, new: dask.array.from_array(X, (40, 300)),
}


@pytest.mark.parametrize("checksum", [False, True])
@pytest.mark.parametrize("move", MOVES)
def test_the_same_rows_elsewhere_cost_no_write(tmp_path, move, checksum):
    old, target = stored(tmp_path / "x", X), tmp_path / "y"
    first = daskjl.project(old, target, eps=0.6, seed=7, verify=True, checksum=checksum)
    chunks, new = snapshot(target / "c"), MOVES[move](old, tmp_path / "new")
    result = daskjl.project(new, target, eps=0.6, seed=7, relocate=True, checksum=checksum)
    assert (result.k, result.seed, result.rows_projected, snapshot(target / "c")) == (first.k, 7, 0, chunks)
    state = daskjl.status(target)
    assert (state.state, state.source, state.verdict) == ("complete", result.source, "certified")
    assert state.verification["source"] == result.source
    assert daskjl.project(new, target, eps=0.6, seed=7, checksum=move == "lazy").rows_projected == 0


@pytest.mark.filterwarnings("ignore:.*outgrown:daskjl.DaskJLWarning")
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, lambda x: dask.array.from_array(x, (50, 700))])
def test_an_object_that_has_grown_keeps_the_matrix_without_being_told_it(tmp_path, form):
    first = daskjl.project(form(X[:200]), tmp_path / "y", eps=0.6, method="sparse", s=4, seed=7, dtype="float64")
    grown, height = X.copy(), zarr.open_array(tmp_path / "y").chunks[0]
    grown[3] += 1
    result = daskjl.project(form(grown), tmp_path / "y", relocate=True)
    assert result.rows_reused == 200 // height * height - height > 0
    expected = grown @ daskjl.Projection(700, first.k, method="sparse", s=4, seed=7).matrix()
    np.testing.assert_allclose(result.array.compute(), expected, atol=1e-10)
    with pytest.raises(daskjl.InputError, match="seed 7, not 8"):
        daskjl.project(form(grown), tmp_path / "y", relocate=True, seed=8)


@pytest.mark.parametrize("stage", ["Comparing", "Projecting"])
def test_an_interrupted_move_leaves_no_old_row_current(tmp_path, stage):
    daskjl.project(X, tmp_path / "y", k=32)
    with pytest.raises(KeyboardInterrupt):
        daskjl.project(X + 1, tmp_path / "y", relocate=True, client=runner_that(interrupt, stage))
    daskjl.project(X + 1, tmp_path / "y", relocate=True)
    assert_projection_of(tmp_path / "y", X + 1)


def test_equal_sizes_and_times_prove_nothing_of_another_place(tmp_path):
    daskjl.project(stored(tmp_path / "x", X, compressors=None), tmp_path / "y", k=32)
    other = stored(tmp_path / "other", -X, compressors=None)
    for chunk in (tmp_path / "x/c").rglob("*"):
        shutil.copystat(chunk, other / chunk.relative_to(tmp_path / "x"))
    daskjl.project(other, tmp_path / "y", relocate=True)
    assert_projection_of(tmp_path / "y", -X)


@pytest.mark.filterwarnings("ignore:.*absent:daskjl.DaskJLWarning")
def test_finer_chunks_of_mostly_zeros_have_not_vanished(tmp_path):
    x = X * (np.arange(700) < 100)
    daskjl.project(stored(tmp_path / "x", x, (25, 700)), tmp_path / "y", k=32)
    assert daskjl.project(stored(tmp_path / "fine", x, (25, 100)), tmp_path / "y", relocate=True).rows_projected == 0


def test_an_isometry_moves_whole_or_not_at_all(tmp_path):
    daskjl.project(X[:30], tmp_path / "y", method="isometry")
    before = snapshot(tmp_path / "y")
    with pytest.raises(daskjl.InputError, match="isometry depends on all the data"):
        daskjl.project(X[1:31], tmp_path / "y", relocate=True)
    assert snapshot(tmp_path / "y") == before
    assert daskjl.project(stored(tmp_path / "x", X[:30]), tmp_path / "y", relocate=True).rows_projected == 0
    assert daskjl.status(tmp_path / "y", check=True).exit_code == 0
