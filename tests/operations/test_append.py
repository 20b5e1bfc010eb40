"""Rows that are appended, batch by batch, and then thrown away."""

import itertools
import os
import shutil
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask.array
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr

import daskjl
from daskjl.api.append import append, preview
from daskjl.execution.threads import ThreadRunner
from tests.operations.stores import assert_projection_of, assert_same_bits, random_rows, snapshot, stored, values_of

X = random_rows(120)
NAMES = [f"row {row}" for row in range(120)]


@pytest.fixture(autouse=True)
def small_files(monkeypatch):
    """Bands of 7 rows at k = 32, so that batches begin and end inside bands, pages and files of names."""
    monkeypatch.setattr("daskjl.operations.partition.APPENDED_CHUNK_BYTES", 7 * 32 * 4)
    monkeypatch.setattr("daskjl.targets.ledger._PER_PAGE", 2)
    for module in ("operations.project.row_ids", "targets.ids"):  # The first is imported before the patch.
        monkeypatch.setattr(f"daskjl.{module}.APPENDED_ROWS_PER_FILE", 10)


def add(target, start, stop, **keywords):
    return append(X[start:stop], target, batch=f"from {start}", ids=NAMES[start:stop], **keywords)


def assert_holds(target, edges, **options):
    opened, state = daskjl.open_target(target, **options), daskjl.status(target, check=True, **options)
    assert_same_bits(opened.values, daskjl.Projection(700, 32).apply(X[: edges[-1]]))
    assert list(opened["id"].values) == NAMES[: edges[-1]]
    assert list(opened["batch"].values) == [f"from {a}" for a, b in itertools.pairwise(edges) for _ in range(a, b)]
    assert (state.batches, state.last_batch, state.exit_code) == (len(edges) - 1, f"from {edges[-2]}", 0)


@pytest.mark.parametrize("place", ["disk", "cluster", pytest.param("s3", marks=pytest.mark.system)])
def test_batches_add_up_and_a_loop_may_start_over(tmp_path, request, place):
    home, options = request.getfixturevalue("bucket") if place == "s3" else (tmp_path, None)
    where = {"storage_options": options, "client": request.getfixturevalue("client") if place == "cluster" else None}
    target, edges = f"{home}/y", [0, 3, 4, 14, 21, 70]
    for start, stop in itertools.pairwise(edges):
        result = add(target, start, stop, k=None if start else 32, **where)
        assert (result.rows, result.rows_projected, result.changes.rows) == (stop, stop - start, ((start, stop),))
    before = snapshot(tmp_path)
    assert not any(add(target, start, stop, k=32, **where).rows_projected for start, stop in itertools.pairwise(edges))
    assert snapshot(tmp_path) == before
    assert_holds(target, edges, storage_options=options)


def test_the_same_rows_are_known_in_any_layout_and_others_are_refused(tmp_path):
    append(X[:20], tmp_path / "y", batch="a", k=32, bits=1)
    for same in (stored(tmp_path / "x", X[:20], (3, 99)), X[:20].astype("f8"), dask.array.from_array(X[:20], 9)):
        assert append(same, tmp_path / "y", batch="a").rows_projected == 0
    nearly = X[:20].copy()
    nearly[7, 7] = np.nextafter(nearly[7, 7], 9)
    for other in (nearly, X[:19], X[:20][::-1]):
        with pytest.raises(daskjl.InputError, match="batch 'a' already, with other rows"):
            append(other, tmp_path / "y", batch="a")
    assert [append(X[:2], tmp_path / "y").last_batch for _ in "12"] == ["#2", "#3"]


@pytest.mark.filterwarnings("ignore:.*NaN")
@pytest.mark.parametrize(
    "settings",
    [
        {"bits": 3, "k": 32, "non_finite": "skip", "preprocess": "unit"},
        {"k": 32, "dtype": "float16", "method": "sparse", "seed": 4, "non_finite": "zero", "weights": X[0] > 0},
    ],
)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_later_calls_need_no_settings(tmp_path, settings, form):
    rows = np.where(X > 3.7, np.nan, X)
    for start, stop in itertools.pairwise([0, 5, 50, 120]):
        result = append(form(rows[start:stop]), tmp_path / "y", batch=str(start), **({} if start else settings))
    whole = daskjl.project(form(rows), tmp_path / "z", **settings)
    np.testing.assert_array_equal(values_of(tmp_path / "y"), values_of(tmp_path / "z"))
    assert (result.rows_skipped, result.non_finite_values) == (whole.rows_skipped, whole.non_finite_values)
    assert append(form(rows[5:50]), tmp_path / "y", batch="5").rows_projected == 0


def test_few_wide_rows_are_shared_out_by_columns(tmp_path):
    rows = random_rows(5, 300_000)
    for batch in (rows[:2], rows[2:]):
        append(batch, tmp_path / "y", k=32, client=ThreadRunner(2))
    assert_projection_of(tmp_path / "y", rows)


def test_what_does_not_fit_is_refused_and_nothing_is_lost(tmp_path):
    add(target := tmp_path / "y", 0, 10, k=32)
    for rows, keywords, match in [
        (X[:2, :9], {"ids": ["a", "b"]}, "d 700, not 9"),
        (X[:2], {"ids": ["a", "b"], "seed": 1}, "seed 0, not 1"),
        (X[:2], {}, "have names, but these have none"),
        (X[:2], {"ids": ["a"]}, "sequence of 2 names"),
        (X[:10], {"ids": NAMES[1:11], "batch": "from 0"}, "other rows or row names"),
        (np.vstack([X[:1] * np.inf, X[1:9]]), {"ids": list("abcdefghi")}, "NaN or infinity at row 0"),
    ]:
        with pytest.raises(daskjl.InputError, match=match):
            append(rows, target, **keywords)
    add(target, 10, 12)
    assert_holds(target, [0, 10, 12])
    with pytest.warns(daskjl.DaskJLWarning, match=r"'row 11' comes twice, as row 11 \(in from 10\) and as row 12"):
        assert append(X[:1] * np.nan, target, ids=["row 11"], non_finite="skip").rows_skipped == 1


def test_names_keep_their_type_and_columns_their_order(tmp_path):
    table = pd.DataFrame(X[:20], pd.Index(range(100, 120), name="cell"), [f"g{column}" for column in range(700)])
    append(table[:10], tmp_path / "y", k=32)
    append(table[10:].iloc[:, ::-1], tmp_path / "y")
    assert_projection_of(tmp_path / "y", X[:20])
    for ids in (["a"], [0.5]):
        with pytest.raises(daskjl.InputError, match="names of the type int64"):
            append(X[:1], tmp_path / "y", ids=ids)
    assert list(daskjl.open_target(tmp_path / "y")["cell"]) == list(range(100, 120))


def test_a_date_that_the_earlier_unit_cannot_reach_is_refused(tmp_path):
    append(X[:1], tmp_path / "y", ids=np.array(["2001-01-01"], "M8[ns]"), k=32)
    with pytest.raises(daskjl.InputError, match="cannot hold such names"):
        append(X[1:2], tmp_path / "y", ids=np.array(["3000-01-01"], "M8[ms]"))


def test_project_and_append_keep_to_their_own_targets(tmp_path):
    daskjl.project(X, tmp_path / "mirror", k=32)
    with pytest.raises(daskjl.InputError, match=r"made by project.*like="):
        append(X, tmp_path / "mirror")
    append(X[:9], tmp_path / "y", like=tmp_path / "mirror")
    with pytest.raises(daskjl.InputError, match="made by append"):
        daskjl.project(X, tmp_path / "y", k=32, relocate=True)
    assert_same_bits(daskjl.Projection.from_store(tmp_path / "y").apply(X[:9]), values_of(tmp_path / "y"))
    daskjl.project(X, tmp_path / "y", k=32, overwrite=True)
    assert daskjl.status(tmp_path / "y").batches is None and not (tmp_path / "y/daskjl-batches").exists()


def test_appends_that_meet_take_turns(tmp_path, monkeypatch):
    monkeypatch.setattr("daskjl.targets.claim.BEAT_SECONDS", 0.05)
    starts = [0, 0, 5, 10, 5, 15, 20, 25]  # Two batches are sent twice.
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda start: add(tmp_path / "y", start, start + 5, k=32), starts))
    opened = daskjl.open_target(tmp_path / "y")
    rows = [NAMES.index(name) for name in opened["id"].values]
    assert sorted(rows) == list(range(30)) and sum(result.rows_projected for result in results) == 30
    assert_projection_of(tmp_path / "y", X[rows])


def test_searches_and_reports_name_the_rows_of_every_batch(tmp_path):
    for start in range(0, 120, 40):
        report = add(tmp_path / "y", start, start + 40, k=32, verify={"cache": tmp_path / "cache"}).verification
    assert {(pair.i_id, pair.j_id) for pair in report.worst_pairs} == {
        (NAMES[pair.i], NAMES[pair.j]) for pair in report.worst_pairs
    }
    assert list(daskjl.nearest(tmp_path / "y", X[::17], neighbours=1).ids[:, 0]) == NAMES[::17]


def test_a_violation_stands_until_a_larger_eps_allows_it(tmp_path):
    target, cache = tmp_path / "y", tmp_path / "cache"
    first = add(target, 0, 60, k=128, eps=0.01, verify={"cache": cache}).verification
    milder = add(target, 60, 62, verify={"eps": 0.01}).verification
    assert milder.verdict == "violated" and milder.worst.distortion < first.worst.distortion
    clean = add(target, 62, 64, verify={"eps": 0.3})
    assert (clean.verification.verdict, clean.verification.rows_covered) == ("no-violation-found", ((62, 64),))
    assert "violation of eps on record" in str(clean)
    add(target, 64, 66)
    state = daskjl.status(target, check=True)
    assert (state.exit_code, state.verification["worst"]["distortion"]) == (1, first.worst.distortion)
    with pytest.raises(daskjl.InputError, match=r"eps 0\.01, not 0\.9"):
        add(target, 66, 68, eps=0.9)
    add(target, 66, 68, eps=first.worst.distortion + 0.001, verify=True)
    assert daskjl.status(target).verdict == "no-violation-found"


def test_or_the_min_distance_that_was_advised(tmp_path):
    rows, target = np.concatenate([X[:5], X[:1] + 1e-5 * X[5:6]]), tmp_path / "y"
    advised = append(rows, target, k=600, eps=0.5, dtype="float16", verify=True).verification.suggested_min_distance
    for start, floor, verdict in ((10, advised / 10, "violated"), (20, advised, "no-violation-found")):
        append(X[start : start + 5], target, min_distance=floor, verify=True)
        assert daskjl.status(target).verdict == verdict


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_batch_is_there_whole_or_not_at_all(tmp_path, monkeypatch, zarr_format):
    zarr.consolidate_metadata(zarr.create_group(tmp_path / "base", zarr_format=zarr_format).store)
    add(tmp_path / "base/y", 0, 9, k=32)
    rename, seen = os.replace, set()
    for moment in itertools.count():
        target, renames = shutil.copytree(tmp_path / "base", tmp_path / str(moment)) / "y", itertools.count()

        def stop(draft, file, moment=moment, renames=renames):
            if "beat" not in file and next(renames) == moment:
                raise KeyboardInterrupt
            rename(draft, file)

        with monkeypatch.context() as patched:
            patched.setattr(os, "replace", stop)
            try:
                append(-X[9:23], target, batch="from 9", ids=NAMES[-14:], client=ThreadRunner(0))
                break
            except KeyboardInterrupt:
                pass
        seen.add(rows := daskjl.status(target).rows)
        if rows == 9:
            assert_holds(target, [0, 9])
            add(target, 9, 12)
            assert_holds(target, [0, 9, 12])
        else:
            assert append(-X[9:23], target, batch="from 9", ids=NAMES[-14:]).rows_projected == 0
            assert zarr.open_consolidated(target.parent)["y"].shape == (23, 32)
    assert seen == {9, 23}


def save(folder, number, rows=None, age=3600):
    folder.mkdir(exist_ok=True)
    np.save(file := folder / f"{number}.npy", X[10 * number : 10 * number + 10] if rows is None else rows)
    os.utime(file, (time.time() - age,) * 2)
    return str(file)


def test_a_spool_whose_files_expire(tmp_path, monkeypatch):
    monkeypatch.setattr("daskjl.operations.append.operation.STEP_BYTES", 15 * 700 * 4)
    spool, target = tmp_path / "spool", tmp_path / "y"
    names = [save(spool, number) for number in range(5)]
    assert append(spool, target, k=32).changes.added == tuple(names)
    Path(names[0]).unlink()
    assert daskjl.status(target, check=True).exit_code == 0
    names.append(save(spool, 5))
    told = [daskjl.status(target), preview(spool, target=target), append(f"{spool}/*.npy", target)]
    assert [each.changes.added for each in told] == [(names[5],)] * 3 and told[0].state == "stale"
    assert append(names[3], target).rows_projected == 0
    copy = shutil.copytree(spool, tmp_path / "copy", copy_function=shutil.copy)
    assert append(copy, target, relocate=True).rows_projected == 0
    for name in names[1:]:
        Path(name).unlink()
    assert append(spool, target).rows_projected == 0
    assert_projection_of(target, X[:60])
    assert list(daskjl.open_target(target)["batch"].values[::10]) == names


def test_a_changed_file_is_reported_and_a_touched_one_is_not(tmp_path):
    spool, target = tmp_path / "spool", tmp_path / "y"
    save(spool, 0), save(spool, 1)
    append(spool, target, k=32)
    save(spool, 0, age=9), save(spool, 2)
    changed = save(spool, 1, -X[:10], age=9)
    with pytest.warns(daskjl.DaskJLWarning, match=r"1\.npy has changed since"):
        assert append(spool, target).changes.replaced == (changed,)
    assert_projection_of(target, X[:30])
    assert daskjl.status(target).changes.replaced == (changed,)


def test_a_bad_file_is_named_and_one_without_rows_does_not_wait(tmp_path):
    spool, target = tmp_path / "spool", tmp_path / "y"
    save(spool, 0), save(spool, 1, X[:0])
    append(spool, target, k=32)
    assert daskjl.status(target).state == "complete"
    save(spool, 2, X[:5, :600]), save(spool, 3)
    with pytest.raises(daskjl.InputError, match=r"700 columns, and .*2\.npy has 600"):
        append(spool, target)
    save(spool, 2), save(spool, 3, np.where(np.arange(9)[:, None] == 4, np.nan, X[:9]))
    with pytest.raises(daskjl.InputError, match=r"row 4 of the file .*3\.npy"):
        append(spool, target)
    assert_projection_of(target, X[:10])


def test_a_folder_that_has_moved_is_not_appended_again(tmp_path):
    spool, moved, target = tmp_path / "spool", tmp_path / "moved", tmp_path / "y"
    save(spool, 0), save(spool, 1)
    append(spool, target, k=32)
    save(moved, 0, age=9), save(moved, 1, X[20:30])  # The second only has the name, size and time of a batch.
    with pytest.warns(daskjl.DaskJLWarning, match=r"rows of .*spool/0\.npy again"):
        assert append(moved, target).changes.added == (str(moved / "1.npy"),)
    assert [append(rows, target).rows_projected for rows in (moved, moved / "0.npy", spool)] == [0, 0, 0]
    assert_projection_of(target, X[:30])


def test_a_run_without_new_files_verifies_the_last_one_once(tmp_path):
    spool, target = tmp_path / "spool", tmp_path / "y"
    save(spool, 0), save(spool, 1)
    append(spool, target, k=32)
    assert append(spool, target, verify=True).verification.rows_covered == ((10, 20),)
    (spool / "1.npy").unlink()
    assert append(spool, target, verify=True).verification.rows_covered == ((10, 20),)
    assert "Nothing was verified" in str(append(spool, target, verify={"eps": 0.5}))


@pytest.mark.parametrize("settings", [{"k": 32, "bits": 4}, {"eps": 0.9, "dtype": "float16", "preprocess": "unit"}])
def test_a_run_without_new_files_still_refuses_other_settings(tmp_path, settings):
    spool, target = tmp_path / "spool", tmp_path / "y"
    save(spool, 0)
    append(spool, target, **settings)
    assert append(spool, target, **settings).rows_projected == 0
    with pytest.raises(daskjl.InputError, match=r"other parameters: .*seed 0, not 1"):
        append(spool, target, seed=1)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not tell whether a file is open")
def test_a_file_that_looks_whole_waits_while_its_writer_has_it_open(tmp_path):
    save(spool := tmp_path / "spool", 0)
    rows = np.lib.format.open_memmap(spool / "1.npy", "w+", np.float32, (10, 700))
    with pytest.warns(daskjl.DaskJLWarning, match=r"1\.npy is still being written"):
        assert append(spool, tmp_path / "y", k=32).rows == 10
    rows[:] = X[10:20]
    del rows
    append(spool, tmp_path / "y")
    assert_projection_of(tmp_path / "y", X[:20])


def test_so_does_a_new_store_that_lacks_chunks(tmp_path):
    stored(tmp_path / "part-0.zarr", X[:10])
    later = zarr.create_array(tmp_path / "part-1.zarr", shape=(10, 700), chunks=(5, 700), dtype="f4")
    later[:5] = X[10:15]
    with pytest.warns(daskjl.DaskJLWarning, match=r"part-1\.zarr is still being written"):
        assert append(tmp_path / "part-*.zarr", tmp_path / "y", k=32).rows == 10
    later[5:] = X[15:20]
    append(tmp_path / "part-*.zarr", tmp_path / "y")
    assert_projection_of(tmp_path / "y", X[:20])


def test_a_file_that_is_being_written_waits(tmp_path, monkeypatch):
    spool, target = tmp_path / "spool", tmp_path / "y"
    save(spool, 0)
    os.truncate(save(spool, 1), 999)
    (spool / "2.npy").touch()
    save(spool, 3, X[30:35], age=0)  # It reads well, but grows during the wait.
    monkeypatch.setattr("daskjl.operations.append.spool.STILL_SECONDS", 60)
    monkeypatch.setattr("daskjl.operations.append.spool.comes_true", lambda *_: save(spool, 3))
    with pytest.warns(daskjl.DaskJLWarning, match=r"1\.npy, .*2\.npy and 1 more are still being written"):
        assert append(spool, target, k=32).rows == 10
    os.utime(spool / "1.npy", (1, 1))
    with pytest.raises(daskjl.InputError, match=r"1\.npy.* truncated"):
        append(spool, target)
    save(spool, 1), save(spool, 2)
    append(spool, target)
    assert_projection_of(target, X[:40])


def test_a_pattern_of_stores_and_maps_that_come_one_by_one(tmp_path):
    days = np.arange("2026-01-01", "2026-01-04", dtype="datetime64[D]").astype("datetime64[ns]")
    for day in range(3):
        stored(tmp_path / f"part-{day}.zarr", X[10 * day : 10 * day + 10])
        xr.DataArray(X[day].reshape(20, 35), {"time": days[day]}, ("y", "x"), "t").to_netcdf(tmp_path / f"{day}.nc")
        assert append(tmp_path / "part-*.zarr", tmp_path / "y", k=32).rows_projected == 10
        append(tmp_path / f"{day}.nc", tmp_path / "maps", k=32)
    assert_projection_of(tmp_path / "y", X[:30])
    assert_projection_of(tmp_path / "maps", X[:3])
    assert (daskjl.open_target(tmp_path / "maps")["time"] == days).all()


def test_a_lost_chunk_is_noticed_and_never_written_over(tmp_path):
    add(tmp_path / "y", 0, 10, k=32)
    (tmp_path / "y/c/1/0").unlink()
    assert "is damaged" in str(state := daskjl.status(tmp_path / "y", check=True)) and state.exit_code == 3
    with pytest.raises(daskjl.InputError, match="missing or damaged"):
        add(tmp_path / "y", 10, 12)
