"""NaN, infinity, overflow and absent chunks."""

import re
import warnings

import numpy as np
import pytest
import scipy.sparse
import zarr

import daskjl
from daskjl.checks import time_limit
from daskjl.execution.threads import ThreadRunner
from tests.operations.stores import assert_projection_of, random_rows, record_in, snapshot, stored, values_of


@pytest.fixture(params=["dense", "sparse"])
def gappy(request, tmp_path):
    x = random_rows()
    x[210, 456], x[210, 600], x[290, 0] = np.nan, np.inf, -np.inf
    if request.param == "dense":
        return x, stored(tmp_path / "x", x)
    scipy.sparse.save_npz(tmp_path / "x.npz", scipy.sparse.csr_array(x))
    return x, tmp_path / "x.npz"


def test_nan_stops_the_run_names_its_place_and_leaves_an_incomplete_target(tmp_path, gappy):
    with pytest.raises(daskjl.InputError, match="row 210, column 456"):
        daskjl.project(gappy[1], tmp_path / "y", k=32, client=ThreadRunner(0))
    assert daskjl.status(tmp_path / "y").state == "incomplete"
    assert np.isnan(values_of(tmp_path / "y")[210:]).all()
    with pytest.raises(daskjl.InputError, match="incomplete"):
        daskjl.verify(gappy[1], tmp_path / "y")


@pytest.mark.parametrize("policy", ["zero", "skip"])
def test_a_run_that_stopped_on_nan_goes_on_under_another_policy(tmp_path, gappy, policy):
    x, source = gappy
    with pytest.raises(daskjl.InputError):
        daskjl.project(source, tmp_path / "y", k=32, client=ThreadRunner(0))
    with pytest.warns(daskjl.DaskJLWarning, match="3 NaN or infinite"):
        result = daskjl.project(source, tmp_path / "y", k=32, non_finite=policy, verify=True)
    expected = np.nan_to_num(x, posinf=0, neginf=0) @ daskjl.Projection(700, 32).matrix()
    skipped = 2 if policy == "skip" else 0
    expected[[210, 290][:skipped]] = np.nan
    np.testing.assert_allclose(values_of(tmp_path / "y"), expected, atol=1e-4)
    assert result.rows_reused > 0
    assert (result.non_finite_values, result.rows_skipped) == (3, skipped)
    assert record_in(tmp_path / "y")["non_finite"] == policy
    assert result.verification.pairs_total == (300 - skipped) * (299 - skipped) // 2


@pytest.mark.filterwarnings("ignore::daskjl.DaskJLWarning")
def test_bands_with_gaps_are_redone_when_the_policy_changes(tmp_path):
    x = random_rows()
    x[3, 3] = np.nan
    daskjl.project(stored(tmp_path / "x", x), tmp_path / "y", k=32, non_finite="skip")
    array = zarr.open_array(tmp_path / "y")
    array.attrs["daskjl"] = {**array.attrs["daskjl"], "state": "incomplete"}
    assert daskjl.project(tmp_path / "x", tmp_path / "y", k=32, non_finite="zero").rows_projected == 25
    assert_projection_of(tmp_path / "y", np.nan_to_num(x))


@pytest.mark.parametrize(("dtype", "value", "wider"), [("float32", 3e38, "float64"), ("float16", 6e4, "float32")])
@pytest.mark.parametrize("policy", ["error", "zero", "skip"])
def test_overflow_is_not_mistaken_for_a_gap(tmp_path, policy, dtype, value, wider):
    x = random_rows()
    x[17], x[16, 0] = value, 0 if policy == "error" else np.nan
    with pytest.raises(daskjl.InputError, match=f"Row 17 .* overflows {dtype}.*dtype=.{wider}"):
        daskjl.project(x, tmp_path / "y", k=32, non_finite=policy, dtype=dtype)
    assert not np.isinf(values_of(tmp_path / "y")).any()


def test_absent_chunks_are_counted_or_refused(tmp_path):
    x = random_rows()
    source = stored(tmp_path / "x", x)
    for key in ("c/0/0", "c/7/3"):
        (source / key).unlink()
    before = snapshot(tmp_path)
    with pytest.raises(daskjl.InputError, match="2 absent"):
        daskjl.project(source, tmp_path / "y", k=32, strict=True)
    assert snapshot(tmp_path) == before
    for _ in range(2):
        with pytest.warns(daskjl.DaskJLWarning, match="2 chunks"):
            assert daskjl.project(source, tmp_path / "y", k=32).missing_chunks == 2
    assert_projection_of(tmp_path / "y", values_of(source))


def test_strict_refuses_a_billion_absent_chunks_without_looking_for_each(tmp_path):
    zarr.create_array(tmp_path / "x", shape=(10**6, 10**5), chunks=(1, 100), dtype="f4")[0, :100] = 1
    with time_limit(60), pytest.raises(daskjl.InputError, match="999999999 absent"):
        daskjl.project(tmp_path / "x", tmp_path / "y", k=8, strict=True)


@pytest.mark.parametrize("method", [{"k": 8}, {"method": "isometry"}])
def test_skipping_every_row_is_bad_input(tmp_path, method):
    x = random_rows(20)
    x[:, 3] = np.nan
    for _ in range(2):
        with pytest.raises(daskjl.InputError, match="All 20 rows"):
            daskjl.project(x, tmp_path / "y", non_finite="skip", **method)
    assert daskjl.status(tmp_path / "y").state == "incomplete"
    assert re.search("rows skipped +0", str(daskjl.project(x[:, 4:], tmp_path / "z", non_finite="skip", **method)))


def test_integers_that_the_arithmetic_cannot_tell_apart(tmp_path):
    small = np.random.default_rng(0).integers(0, 100, (20, 50))
    with pytest.raises(daskjl.InputError, match="float64 cannot tell from its neighbours"):
        daskjl.project(small + 17 * 10**17, tmp_path / "y", k=8)
    small[7, 3] = 1_700_000_001
    with pytest.warns(daskjl.DaskJLWarning, match="Row 7 .* integers that float32 rounds"):
        daskjl.project(small, tmp_path / "z", k=8)
    with warnings.catch_warnings(action="error", category=daskjl.DaskJLWarning):
        daskjl.project(small, tmp_path / "wide", k=8, dtype="float64")
        daskjl.project(small % 100 * 2**30, tmp_path / "exact", k=8)


def test_every_operation_warns_of_absent_chunks(tmp_path):
    source = stored(tmp_path / "x", random_rows())
    target = stored(tmp_path / "y", values_of(source))
    operations = [
        lambda: daskjl.verify(source, target),
        lambda: daskjl.sweep(source, [8], trials=1, distortion_only=True),
        lambda: daskjl.tune(source, 0.9, tries=1),
    ]
    with warnings.catch_warnings(action="error", category=daskjl.DaskJLWarning):
        for operation in operations:
            operation()
    (target / "c/2/1").unlink()
    with pytest.warns(daskjl.DaskJLWarning, match=r"1 chunk of .*y is absent"):
        daskjl.verify(source, target)
    target = values_of(source)
    for key in ("c/0/0", "c/7/3", "c/11/3"):
        (source / key).unlink()
    for operation in operations:
        with pytest.warns(daskjl.DaskJLWarning, match=r"3 chunks of .*x are absent"):
            operation()
