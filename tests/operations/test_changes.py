"""What an update tells of the files that changed, and what becomes of names, columns and verdicts."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import daskjl
from daskjl.api.project import preview
from daskjl.execution.threads import ThreadRunner
from tests.operations.stores import assert_projection_of, random_rows, record_in, snapshot, stored

without_warnings = pytest.mark.filterwarnings("error::daskjl.DaskJLWarning")

X = random_rows(120)


def write_part(folder, number, rows, names=None):
    folder.mkdir(exist_ok=True)
    names = names or [f"{number}-{row:02}" for row in range(len(rows))]
    table = pd.DataFrame({"name": names, "vector": list(rows)})
    table.to_parquet(path := folder / f"{number}.parquet", compression=None, use_dictionary=False)
    return str(path)


@pytest.fixture
def paths(tmp_path):
    """Files 1 to 4, of 30 rows each, and their target."""
    for number in range(4):
        write_part(tmp_path / "parts", number + 1, X[30 * number : 30 * number + 30])
    first = daskjl.project(tmp_path / "parts", tmp_path / "y", k=32, ids="name")
    assert (len(first.changes.added), first.changes.rows) == (4, ((0, 120),))
    return tmp_path / "parts", tmp_path / "y"


@without_warnings
def test_status_the_dry_run_and_the_run_tell_the_same_changes(paths):
    folder, target = paths
    before = zarr.open_array(target)[:]
    replaced, added = write_part(folder, 1, -X[:30]), write_part(folder, 5, X[:40] * 2)
    (folder / "4.parquet").unlink()
    told = [daskjl.status(target), preview(source=folder, target=target), daskjl.project(*paths)]
    changes = told[0].to_dict()["changes"]
    assert all(each.to_dict()["changes"] == changes and "1 file replaced" in str(each) for each in told)
    assert (changes["added"], changes["replaced"], changes["removed"]) == ([added], [replaced], [f"{folder}/4.parquet"])
    is_listed = np.zeros(130, bool)
    for start, stop in changes["rows"]:
        is_listed[start:stop] = True
    assert is_listed[120:].all() and not is_listed.all()
    assert is_listed[:120][(zarr.open_array(target)[:120] != before).any(axis=1)].all()
    assert list(daskjl.open_target(target)["file"][[0, 129]]) == [replaced, added]
    assert daskjl.project(*paths).changes == daskjl.status(target).changes == type(told[0].changes)()
    assert len(list((target / "daskjl/attached").iterdir())) <= 2


def test_renumbered_rows_are_warned_of(paths):
    (paths[0] / "2.parquet").unlink()
    with pytest.warns(daskjl.DaskJLWarning, match="renumbered, from the earlier row 60 on.*append"):
        daskjl.project(*paths)


def test_so_is_a_folder_whose_files_are_mostly_others(paths):
    for number in (2, 3, 4):
        (paths[0] / f"{number}.parquet").rename(paths[0] / f"1{number}.parquet")
    with pytest.warns(daskjl.DaskJLWarning, match=r"earlier files are gone \(3 of them\), and 3 others"):
        daskjl.project(*paths)


@pytest.mark.parametrize("has_list", [True, False])
@pytest.mark.parametrize("number", [1, 4])
@pytest.mark.filterwarnings("ignore:.*renumbered")
def test_a_part_that_has_lost_its_bytes_is_damage(paths, number, has_list):
    if not has_list:
        record = record_in(paths[1])
        del record["source"]["listing"]
        zarr.open_array(paths[1]).attrs["daskjl"] = record
    (paths[0] / f"{number}.parquet").write_bytes(b"")
    before = snapshot(paths[1])
    with pytest.raises(daskjl.InputError, match=f"{number}.parquet is damaged: it had rows and now has 0 bytes"):
        daskjl.project(*paths)
    assert snapshot(paths[1]) == before
    assert daskjl.project(*paths, accept_vanished=True).rows == daskjl.project(*paths).rows == 90


def test_checksum_finds_the_part_that_kept_its_size_and_time_and_takes_its_names(paths):
    times = (paths[0] / "2.parquet").stat()
    part = write_part(paths[0], 2, X[30:60][::-1], [f"b-{row:02}" for row in range(30)])
    os.utime(part, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert daskjl.status(paths[1]).state == "complete"
    assert daskjl.project(*paths, checksum=True).changes.replaced == (part,)
    assert daskjl.open_target(paths[1])["name"][30] == "b-00"


@without_warnings
def test_a_moved_folder_has_no_changes(paths, tmp_path):
    copy = shutil.copytree(paths[0], tmp_path / "copy", copy_function=shutil.copy)
    assert not any(vars(daskjl.project(copy, paths[1], relocate=True).changes).values())


def test_names_that_come_twice(paths):
    write_part(paths[0], 5, X[:3] * 2, ["new", "1-07", "2-01"])
    with pytest.warns(daskjl.DaskJLWarning, match=r"2 rows .* '1-07' .*row 7 \(in .*1.parquet.*row 121 \(in .*5.parq"):
        daskjl.project(*paths)


@pytest.mark.parametrize(
    ("factor", "keywords", "match"),
    [(0, {"preprocess": "unit"}, "all zeros"), (1e-9, {"dtype": "float16"}, "so small that float16")],
)
@without_warnings
def test_rows_that_vanish(tmp_path, factor, keywords, match):
    daskjl.project(X, tmp_path / "sound", k=32, **keywords)
    with pytest.warns(daskjl.DaskJLWarning, match=f"2 rows of .*, from row 7 on, are {match}"):
        daskjl.project(
            X * np.where(np.isin(np.arange(120), [7, 99]), factor, 1)[:, None], tmp_path / "y", k=32, **keywords
        )


@pytest.mark.filterwarnings("ignore:.*NaN")
@pytest.mark.parametrize("size", [{"k": 40, "eps": 0.9}, {"eps": 0.9, "bound": "dasgupta-gupta", "expected_rows": 500}])
def test_a_rerun_needs_only_source_and_target(tmp_path, size):
    source = stored(tmp_path / "x", X)
    settings = {"method": "sparse", "s": 3, "seed": 5, "dtype": "float64", "non_finite": "zero", "preprocess": "unit"}
    daskjl.project(source, tmp_path / "y", **size, **settings)
    zarr.open_array(source).append(np.where(X > 3, np.nan, X + 1))
    again, fresh = daskjl.project(source, tmp_path / "y"), daskjl.project(source, tmp_path / "z", **size, **settings)
    assert again.rows_reused and again.eps == 0.9
    np.testing.assert_array_equal(again.array, fresh.array)
    assert daskjl.project(source, tmp_path / "like", like=tmp_path / "y").non_finite == "zero"
    with pytest.raises(daskjl.InputError, match="non-finite zero, not error"):
        daskjl.project(source, tmp_path / "y", non_finite="error")


def test_an_eps_that_is_given_to_be_verified_keeps_k(tmp_path):
    daskjl.project(source := stored(tmp_path / "x", X), tmp_path / "y", k=32)
    with pytest.raises(daskjl.InputError, match="k 32, not"):
        daskjl.project(source, tmp_path / "y", eps=0.5)
    result = daskjl.project(source, tmp_path / "y", eps=0.5, verify=True)
    assert (result.k, result.rows_projected, result.verification.verdict) == (32, 0, "violated")


def test_every_way_in_is_matched_with_the_recorded_columns(tmp_path):
    grid = {"lat": np.arange(20.0), "lon": np.arange(35.0)}
    cube, target = xr.DataArray(X.reshape(120, 20, 35), grid, ("time", "lat", "lon"), "t"), tmp_path / "y"
    daskjl.project(cube, target, k=32)
    turned, other = (
        cube.isel(lat=slice(None, None, -1)).transpose("time", "lon", "lat"),
        cube.assign_coords(lat=grid["lat"] + 0.5),
    )
    daskjl.project(turned, tmp_path / "like", like=target)
    assert_projection_of(tmp_path / "like", X)
    daskjl.project(turned, tmp_path / "given", projection=daskjl.Projection.from_store(target))
    assert_projection_of(tmp_path / "given", X)
    assert daskjl.project(turned, target, relocate=True).rows_projected == 0
    daskjl.project(X, tmp_path / "unlabelled", like=target)
    for followed in (target, tmp_path / "unlabelled"):
        with pytest.raises(daskjl.InputError, match=r"column 0 is lat 0\.5"):
            daskjl.project(other, tmp_path / "z", like=followed)
    with pytest.raises(daskjl.InputError, match=r"column 0 is lat 0\.5"):
        daskjl.project(other, target, relocate=True)


def twins():
    """Rows 0 and 1 are equal, and then differ by less than float16 shows."""
    rows = random_rows(20) + 1
    rows[1] = rows[0]
    changed = rows.copy()
    changed[1, 0] += 2e-6
    return rows, changed


@pytest.mark.parametrize("had_checksums", [False, True])
@pytest.mark.parametrize("way", [{"checksum": True}, {"relocate": True}, {"checksum": True, "relocate": True}])
def test_equal_vectors_do_not_keep_a_certificate(tmp_path, way, had_checksums):
    (rows, changed), settings = twins(), {"k": 256, "eps": 0.6, "dtype": "float16"}
    source = stored(tmp_path / "x", rows)
    first = daskjl.project(source, tmp_path / "y", verify=True, checksum=had_checksums, **settings)
    zarr.open_array(source)[:] = changed
    assert (first.verification.verdict, daskjl.project(source, tmp_path / "y", **way).rows_projected) == (
        "certified",
        0,
    )
    assert daskjl.status(tmp_path / "y").verdict == "violated"


def test_nor_does_a_row_that_changes_so_while_it_is_certified(tmp_path):
    rows, changed = twins()
    source = zarr.open_array(stored(tmp_path / "x", rows, (5, 700)))

    def change(stage, done, total):
        if "pairs" in stage and done == total and (source[1] == rows[1]).all():
            source[1] = changed[1]

    settings = {"k": 256, "eps": 0.6, "dtype": "float16", "progress": change, "client": ThreadRunner(0)}
    assert daskjl.project(source, tmp_path / "y", verify=True, **settings).verification.verdict == "violated"


def test_an_array_in_memory_is_compared_under_checksum_too(tmp_path):
    daskjl.project(X, tmp_path / "y", k=32, checksum=True)
    daskjl.project(X + 1, tmp_path / "y", checksum=True, relocate=True)
    assert_projection_of(tmp_path / "y", X + 1)


@pytest.mark.filterwarnings("ignore:.*renumbered")
def test_a_violation_stands_until_its_rows_change(tmp_path):
    folder, target = tmp_path / "parts", tmp_path / "y"
    write_part(folder, 1, twins()[1])
    assert daskjl.project(folder, target, k=256, eps=0.6, dtype="float16", verify=True).verification.violations == 1
    for number, pair in ((2, [0, 1]), (0, [10, 11])):
        write_part(folder, number, random_rows(10, seed=number + 5))
        assert daskjl.project(folder, target).verification is None
        state = daskjl.status(target, check=True)
        assert (state.exit_code, [state.verification["worst"][row] for row in "ij"]) == (1, pair)
    assert daskjl.project(folder, target, verify=True).verification.rows == 40
    write_part(folder, 1, twins()[0])
    daskjl.project(folder, target)
    assert daskjl.status(target, check=True).exit_code == 0


def test_weights_and_min_distance_are_recorded_and_replayed(tmp_path):
    source, target, weights = stored(tmp_path / "x", X[:60]), tmp_path / "y", np.arange(700) % 3
    daskjl.project(source, target, k=32, weights=weights, min_distance=2)
    zarr.open_array(source).append(X[60:])
    again = daskjl.project(source, target)
    assert (again.rows_reused, again.min_distance, record_in(target)["format"]) == (50, 2, 3)
    assert_projection_of(target, X * weights.astype(np.float32))
    with pytest.raises(daskjl.InputError, match="made with other weights"):
        daskjl.project(source, target, weights=weights + 1)
