"""Verifying after projecting, and trying further seeds."""

import numpy as np
import pytest
import zarr
from scipy.spatial.distance import pdist

import daskjl
from tests.operations.stores import assert_projection_of, random_rows, record_in, stored

X = random_rows(40, 300)


def worst(seed):
    y = X.astype(float) @ daskjl.Projection(300, 32, seed=seed).matrix()
    return np.abs(pdist(y, "sqeuclidean") / pdist(X.astype(float), "sqeuclidean") - 1).max()


@pytest.fixture(scope="module")
def third_time_lucky():
    """A first seed, and an eps that it and the next violate but the third keeps."""
    worsts = [worst(seed) for seed in range(40)]
    first = next(s for s in range(38) if worsts[s + 2] < min(*worsts[s : s + 2], 1) - 0.02)
    return {"seed": first, "eps": worsts[first + 2] + 0.01, "k": 32}


def test_the_seed_that_held_is_recorded_and_kept(tmp_path, third_time_lucky):
    source, target, held = stored(tmp_path / "x", X), tmp_path / "y", third_time_lucky["seed"] + 2
    result = daskjl.project(source, target, attempts=5, **third_time_lucky)
    assert (result.seed, result.attempts, result.verification.verdict) == (held, 3, "certified")
    assert record_in(target)["verification"] == result.verification.to_dict()
    assert_projection_of(target, X, seed=held)

    assert daskjl.project(source, target, attempts=5, **third_time_lucky).rows_projected == 0
    stretched = X[:1] + 10 * daskjl.Projection(300, 32, seed=held).matrix()[:, 0].astype(np.float32)
    zarr.open_array(source).append(stretched)
    grown = daskjl.project(source, target, attempts=5, **third_time_lucky)
    assert (grown.seed, grown.verification.verdict) == (held, "violated")
    assert_projection_of(target, np.concatenate([X, stretched]), seed=held)


def test_when_no_seed_holds_a_larger_k_is_named(tmp_path, third_time_lucky):
    result = daskjl.project(X, tmp_path / "y", attempts=2, **third_time_lucky)
    assert (result.attempts, result.verification.verdict) == (2, "violated")
    assert result.verification.suggested_k > 32
    assert f"k = {result.verification.suggested_k} probably would hold" in str(result)


@pytest.mark.parametrize("first", [{}, {"verify": True}, {"attempts": 2}])
def test_a_finished_target_keeps_its_vectors(tmp_path, third_time_lucky, first):
    seed = daskjl.project(X, tmp_path / "y", **third_time_lucky, **first).seed
    zarr.open_array(tmp_path / "y").attrs["owner"] = "lab"
    again = daskjl.project(X, tmp_path / "y", attempts=5, **third_time_lucky)
    assert (again.seed, again.rows_projected, again.verification.verdict) == (seed, 0, "violated")
    assert f"Seed {seed} is kept" in str(again)
    assert zarr.open_array(tmp_path / "y").attrs["owner"] == "lab"
    assert_projection_of(tmp_path / "y", X, seed=seed)


@pytest.mark.parametrize("stages_begun", [1, 2, 3, 4])
def test_an_interrupted_run_goes_on_trying(tmp_path, third_time_lucky, stages_begun):
    begun = []

    def stop(stage, done, total):
        begun.extend([stage] * (done == 0))
        if len(begun) == stages_begun:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        daskjl.project(X, tmp_path / "y", attempts=5, progress=stop, **third_time_lucky)
    zarr.open_array(tmp_path / "y").attrs["owner"] = "lab"
    with pytest.raises(daskjl.InputError, match="still trying seeds"):
        daskjl.project(X, tmp_path / "z", like=tmp_path / "y")
    result = daskjl.project(X, tmp_path / "y", attempts=5, **third_time_lucky)
    assert (result.seed, result.verification.verdict) == (third_time_lucky["seed"] + 2, "certified")
    assert zarr.open_array(tmp_path / "y").attrs["owner"] == "lab"


@pytest.mark.filterwarnings("ignore:.*outgrown:daskjl.DaskJLWarning")
def test_a_target_remade_like_itself_still_serves_its_job(tmp_path, third_time_lucky):
    source = stored(tmp_path / "x", X)
    jobs = {tmp_path / "by eps": {"eps": 0.9}, tmp_path / "retried": {**third_time_lucky, "attempts": 5}}
    first = {target: daskjl.project(source, target, **job) for target, job in jobs.items()}
    zarr.open_array(source).append(random_rows(100, 300, seed=1))
    for target, job in jobs.items():
        daskjl.project(source, target, like=target, overwrite=True)
        again = daskjl.project(source, target, **job)
        assert (again.k, again.seed, again.rows_projected) == (first[target].k, first[target].seed, 0)


def test_a_given_matrix_is_the_one_stored(tmp_path, third_time_lucky):
    given = daskjl.Projection(300, 32, seed=third_time_lucky["seed"])
    result = daskjl.project(X, tmp_path / "a", third_time_lucky["eps"], projection=given, attempts=5)
    assert (daskjl.Projection.from_store(tmp_path / "a"), result.verification.verdict) == (given, "violated")
    moved = daskjl.project(X, tmp_path / "b", attempts=5, **third_time_lucky).seed
    for matrix in ({"like": tmp_path / "a"}, {"projection": given}):
        with pytest.raises(daskjl.InputError, match=f"seed {moved}, not {given.seed}"):
            daskjl.project(X, tmp_path / "b", **matrix)


@pytest.mark.parametrize("given", [{"eps": 0.01}, {"verify": {"eps": 0.01}}])
def test_an_eps_first_given_on_a_rerun_is_stored_and_used(tmp_path, given):
    daskjl.project(X, tmp_path / "y", k=32)
    daskjl.project(X, tmp_path / "y", k=32, **given)
    assert daskjl.status(tmp_path / "y").eps == 0.01
    assert daskjl.verify(X, tmp_path / "y").verdict == "violated"
    assert daskjl.project(X, tmp_path / "y", k=32, verify=True).verification.verdict == "violated"


def test_an_eps_of_the_verification_alone_binds_no_later_run(tmp_path):
    daskjl.project(X, tmp_path / "y", k=32, verify={"eps": 0.01})
    assert daskjl.project(X, tmp_path / "y", k=32, eps=0.9).eps == daskjl.status(tmp_path / "y").eps == 0.9


def test_a_stored_verification_that_lacks_a_key_is_made_anew(tmp_path):
    first = daskjl.project(X, tmp_path / "y", k=32, verify=True).verification
    record = record_in(tmp_path / "y")
    del record["verification"]["verdict"], record["verification"]["mode"]
    zarr.open_array(tmp_path / "y").attrs["daskjl"] = record
    assert "none" in str(daskjl.status(tmp_path / "y"))
    assert daskjl.project(X, tmp_path / "y", k=32, verify=True).verification.worst == first.worst


def test_other_settings_verify_anew(tmp_path):
    assert daskjl.project(X, tmp_path / "y", k=32, verify=True).verification.verdict == "measured"
    assert daskjl.project(X, tmp_path / "y", k=32, verify={"eps": 0.01}).verification.verdict == "violated"
