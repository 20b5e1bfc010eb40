"""Bad input is refused with its cause, and changes nothing on disk."""

import errno
import json
import os
import re
import shutil
from pathlib import Path

import dask.array
import numpy as np
import pytest
import zarr

import daskjl
from daskjl.execution.threads import ThreadRunner
from tests.operations.stores import assert_projection_of, interrupt, random_rows, runner_that, snapshot, stored


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stored(tmp_path / "store/x", random_rows())
    return tmp_path


def refused(home, match, source="store/x", target="new/y", **keywords):
    before = snapshot(home)
    with pytest.raises(daskjl.InputError, match=match) as caught:
        daskjl.project(source, target, **keywords)
    assert snapshot(home) == before
    return str(caught.value)


@pytest.mark.parametrize(
    ("keywords", "match"),
    [
        ({}, "give eps"),
        ({"eps": 0}, "between 0 and 1"),
        ({"eps": float("nan")}, "between 0 and 1"),
        ({"k": 0}, "at least 1"),
        ({"k": 2.5}, "whole number"),
        ({"k": 10**12}, "limit"),
        ({"k": 8, "seed": -1}, "at least 0"),
        ({"k": 8, "method": "gausian"}, "Did you mean 'gaussian'"),
        ({"k": 8, "dtype": "int8"}, "float32 or float64"),
        ({"k": 8, "non_finite": "drop"}, "error, zero, skip"),
        ({"k": 8, "overwite": 1}, "Did you mean .overwrite"),
        ({"k": 8, "attempts": 2}, "needs an eps"),
        ({"k": 8, "verify": {"modus": "exact"}}, "Did you mean 'mode'"),
        ({"k": 8, "verify": {"mode": "exact", "pairs": 10}}, "44,?850"),
        ({"k": 8, "method": "isometry"}, "takes no k"),
        ({"k": 701, "method": "orthogonal"}, "701"),
        ({"k": 8, "source": "absent"}, "absent"),
        ({"projection": daskjl.Projection(9, 4)}, "9 columns, but the source has 700"),
        ({"projection": daskjl.Projection(700, 4), "seed": 1}, "seed 0, not 1"),
        ({"like": "store/x"}, "store/x"),
        ({"k": 8, "client": "tcp://127.0.0.1:1"}, "Client"),
        ({"k": 8, "client": ThreadRunner(1, 1_000_000)}, "needs .* of memory.*more memory or fewer threads"),
    ],
)
@pytest.mark.filterwarnings("ignore::daskjl.DaskJLWarning")
def test_bad_arguments(home, keywords, match):
    refused(home, match, **keywords)


def test_an_eps_that_cannot_shrink_names_the_smallest_that_can(home):
    message = refused(home, f"k = {daskjl.min_dim(300, 0.1)} for 300 rows.*d = 700", eps=0.1)
    smallest = float(re.search(r"shrink it is ([\d.]+)", message)[1])
    assert daskjl.min_dim(300, smallest) < 700 <= daskjl.min_dim(300, smallest - 0.002)


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize(
    ("target", "relation"),
    [
        ("store/x", "is"),
        ("store/../store/x/", "is"),
        ("link", "is"),
        ("file://{home}/store/x", "is"),
        ("store", "contains"),
        (".", "contains"),
        ("store/x/y", "lies inside"),
        ("link/c/0/new", "lies inside"),
    ],
)
def test_a_target_may_not_overlap_its_source(home, target, relation, overwrite):
    Path("link").symlink_to("store/x")
    refused(home, f"{relation} the source", target=target.format(home=home), k=8, overwrite=overwrite)


@pytest.mark.parametrize("opened", [zarr.open_array, dask.array.from_zarr])
def test_nor_a_source_that_is_already_open(home, opened):
    refused(home, "is the source", source=opened("store/x"), target="store/x", k=8, overwrite=True)


@pytest.mark.parametrize(
    ("target", "match"),
    [
        ("group", "is a Zarr group"),
        ("folder", "holds other files.*thesis.txt"),
        ("folder/thesis.txt", "is a file"),
        ("folder/thesis.txt/y", "is a file"),
        ("annotated", "beside its array.*notes.txt"),
        ("annotated/y", "inside the Zarr array"),
        ("y.zarr.zip", "Zarr folder"),
        ("http://127.0.0.1:1/y", "cannot be written"),
    ],
)
def test_overwrite_replaces_nothing_but_an_array(home, target, match):
    zarr.create_group("group")
    Path("folder").mkdir()
    Path("folder/thesis.txt").write_text("mine")
    (stored(home / "annotated", np.ones((2, 2))) / "notes.txt").write_text("mine")
    refused(home, match, target=target, k=8, overwrite=True)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_foreign_array_is_replaced_only_when_asked_and_then_wholly(home, zarr_format):
    stored(home / "y", np.ones((900, 9)), (10, 3), zarr_format=zarr_format)
    refused(home, "did not write.*overwrite=True", target="y", k=32)
    daskjl.project("store/x", "y", k=32, overwrite=True)
    daskjl.project("store/x", "clean", k=32)
    assert_projection_of("y", random_rows())
    assert {p.relative_to("y") for p in snapshot("y")} == {p.relative_to("clean") for p in snapshot("clean")}


@pytest.mark.parametrize(
    ("change", "match"),
    [
        ({"eps": 0.6}, "eps 0.5, not 0.6"),
        ({"k": 9}, r"k \d+, not 9"),
        ({"seed": 1}, "seed 0, not 1"),
        ({"method": "srht", "s": None}, "method sparse, not srht"),
        ({"s": 2}, "s 4, not 2"),
        ({"dtype": "float64"}, "dtype float32, not float64"),
        ({"bound": "dasgupta-gupta"}, "bound exact, not dasgupta-gupta"),
        ({"delta": 0.5}, "delta 0.01, not 0.5"),
        ({"expected_rows": 10**6}, r"k \d+, not \d+"),
        ({"non_finite": "zero"}, "non-finite error, not zero"),
        ({"preprocess": "unit"}, r"preprocess \[\], not \['unit'\]"),
        ({"source": "twin"}, "another source.*relocate=True"),
    ],
)
def test_other_parameters_need_overwrite(home, change, match):
    stored(home / "twin", random_rows())
    first = {"source": "store/x", "target": "y", "eps": 0.5, "method": "sparse", "s": 4}
    daskjl.project(**first)
    refused(home, match, **{**first, **change})
    assert daskjl.project(**{**first, **change}, overwrite=True).rows_projected == 300


def test_another_array_in_memory_is_another_source(home):
    daskjl.project(random_rows(), "y", k=8)
    assert daskjl.project(random_rows(), "y", k=8).rows_reused == 300
    refused(home, "another source", source=random_rows(seed=1), target="y", k=8)


@pytest.mark.skipif(not Path("/proc/self").exists(), reason="needs Linux, where not even root can write to /proc")
def test_an_unwritable_target(home):
    refused(home, "Cannot write to /proc/y", target="/proc/y", k=8)


def test_a_target_from_a_newer_release(home):
    daskjl.project("store/x", "y", k=8)
    metadata = json.loads(Path("y/zarr.json").read_text())
    metadata["attributes"]["daskjl"]["format"] = 99
    Path("y/zarr.json").write_text(json.dumps(metadata))
    refused(home, "format 99.*Upgrade", target="y", k=8)


def test_a_target_larger_than_its_disk_is_refused_with_both_sizes(home):
    rows = 10 * shutil.disk_usage(home).free // 4000
    zarr.create_array("huge", shape=(rows, 2000), chunks=(1000, 2000), dtype="f4")
    refused(
        home, r"needs [\d.,]+ [KMGTP]B, but its disk has only [\d.,]+ [KMGT]B free.*accept_low_space", "huge", k=1000
    )
    with pytest.raises(KeyboardInterrupt):
        daskjl.project("huge", "y", k=1000, accept_low_space=True, client=runner_that(interrupt, after=0))


def test_space_that_the_target_holds_already_counts_as_free(home, monkeypatch):
    daskjl.project("store/x", "y", k=32)
    monkeypatch.setattr("daskjl.storage.files.free_space", lambda place: 5000)
    assert daskjl.project("store/x", "y", k=32, overwrite=True).rows_projected == 300
    zarr.open_array("store/x").append(random_rows())
    refused(home, "(?i)5.* kB free", target="y", k=32)


@pytest.mark.parametrize(
    ("target", "match"),
    [
        ("out.parquet", "Zarr folder, not a .parquet file"),
        ("out.NPY", "Zarr folder, not a .npy file"),
        ("obsm/X_jl", r'folder named obsm.*adata.obsm\["X_jl"\] = daskjl.project\(adata, "X_jl.zarr", ...\).array'),
    ],
)
def test_a_name_that_was_meant_otherwise_warns(home, target, match):
    with pytest.warns(daskjl.DaskJLWarning, match=match):
        daskjl.project(random_rows(), target, k=32)
    assert_projection_of(target, random_rows())


def test_a_full_disk_fails_the_run_and_a_rerun_finishes_it(home, monkeypatch):
    rename = os.replace

    def fill_up(draft, final):
        if str(final).endswith("c/5/0"):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        rename(draft, final)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", fill_up)
        with pytest.raises(daskjl.RunError, match=r"(?i)space|full"):
            daskjl.project("store/x", "y", k=32, client=ThreadRunner(0))
    assert daskjl.status("y").state == "incomplete"
    assert daskjl.project("store/x", "y", k=32).rows_reused == 125
    assert_projection_of("y", random_rows())
