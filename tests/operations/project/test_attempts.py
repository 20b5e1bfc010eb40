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
    assert daskjl.project(X, tmp_path / "y", attempts=3, **third_time_lucky).verification.verdict == "certified"


def test_other_settings_verify_anew(tmp_path):
    assert daskjl.project(X, tmp_path / "y", k=32, verify=True).verification.verdict == "measured"
    assert daskjl.project(X, tmp_path / "y", k=32, verify={"eps": 0.01}).verification.verdict == "violated"
