"""Resuming, and catching up with a source that has changed."""

import os
import warnings

import numpy as np
import pytest
import scipy.sparse
import zarr

import daskjl
from daskjl.execution.threads import ThreadRunner
from daskjl.operations.project.request import Keywords
from daskjl.operations.project.run import existing_target
from daskjl.operations.project.staleness import check_bands
from daskjl.operations.project.tasks import Work
from daskjl.sources.opening import open_source
from daskjl.storage.location import Location
from tests.operations.stores import (
    assert_projection_of,
    assert_same_bits,
    interrupt,
    random_rows,
    record_in,
    runner_that,
    snapshot,
    stored,
    values_of,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*absent:daskjl.DaskJLWarning")


@pytest.fixture
def paths(tmp_path):
    return stored(tmp_path / "x", random_rows(), compressors=None), tmp_path / "y"


def test_an_interrupted_run_is_finished_without_redoing_a_band(paths):
    with pytest.raises(KeyboardInterrupt):
        daskjl.project(*paths, k=32, client=runner_that(interrupt))
    state, chunks = daskjl.status(paths[1]), snapshot(paths[1] / "c")
    assert state.state == "incomplete"
    assert 0 < state.rows_done == np.isfinite(values_of(paths[1])).all(axis=1).sum() < 300
    assert daskjl.project(*paths, k=32).rows_reused == state.rows_done
    assert chunks.items() <= snapshot(paths[1] / "c").items()
    assert_projection_of(paths[1], random_rows())


def test_a_chunk_lost_in_a_power_cut_is_redone_despite_its_receipt(paths):
    with pytest.raises(KeyboardInterrupt):
        daskjl.project(*paths, k=32, client=runner_that(interrupt))
    with (paths[1] / "c/0/0").open("r+b") as chunk:
        chunk.write(bytes(64))
    daskjl.project(*paths, k=32)
    assert_projection_of(paths[1], random_rows())


@pytest.mark.parametrize("damage", [os.unlink, lambda chunk: os.truncate(chunk, 10)])
def test_a_lost_chunk_of_a_complete_target_is_noticed_and_repaired(paths, damage):
    daskjl.project(*paths, k=32)
    damage(paths[1] / "c/2/0")
    assert (daskjl.status(paths[1]).state, daskjl.status(paths[1]).rows_done) == ("incomplete", 275)
    assert daskjl.project(*paths, k=32).rows_projected == 25
    assert_projection_of(paths[1], random_rows())


def scramble_unnoticeably(files):
    for file in files:
        times = file.stat()
        file.write_bytes(bytes(times.st_size))
        os.utime(file, ns=(times.st_atime_ns, times.st_mtime_ns))


@pytest.mark.parametrize("kind", ["dense", "csr"])
def test_a_rerun_with_nothing_changed_reads_and_writes_nothing(tmp_path, kind):
    source = KINDS[kind](str(tmp_path / "x"), {})
    source.append(random_rows())
    first = daskjl.project(tmp_path / "x", tmp_path / "y", k=32, verify=True)
    scramble_unnoticeably(path for path in (tmp_path / "x").rglob("[0-9]*") if path.is_file())
    before = snapshot(tmp_path)
    again = daskjl.project(tmp_path / "x", tmp_path / "y", k=32, verify=True)
    assert (again.rows_projected, again.rows_reused) == (0, 300)
    assert again.verification.to_dict() == first.verification.to_dict()
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("first_had_checksums", [False, True])
def test_checksum_sees_content_and_ignores_times(paths, first_had_checksums):
    source, target = paths
    daskjl.project(*paths, k=32, checksum=first_had_checksums)
    scramble_unnoticeably([source / "c/3/1"])
    os.utime(source / "c/5/0", (1, 1))
    assert daskjl.status(target).state == "stale"
    assert daskjl.project(*paths, k=32, checksum=True).rows_projected == 25
    assert_projection_of(target, values_of(source))
    assert daskjl.status(target).state == "complete"


def test_growth_keeps_k_warns_drops_the_verification_and_keeps_the_users_attributes(paths):
    source, target = paths
    first = daskjl.project(*paths, eps=0.5, verify=True)
    zarr.open_array(target).attrs["owner"] = "lab"
    zarr.open_array(source).append(random_rows(60, seed=1))
    state = daskjl.status(target)
    assert (state.state, state.rows, state.rows_done, state.source_rows) == ("stale", 300, 300, 360)
    with pytest.warns(daskjl.DaskJLWarning, match=f"outgrown k = {first.k}.*k = {daskjl.min_dim(360, 0.5)}"):
        second = daskjl.project(*paths, eps=0.5)
    assert (second.k, second.rows_projected, second.rows_reused) == (first.k, 60, 300)
    assert record_in(target)["verification"] is None
    assert zarr.open_array(target).attrs["owner"] == "lab"
    assert_projection_of(target, values_of(source), first.k)


class DenseSource:
    def __init__(self, url, options):
        shape = {"shape": (0, 700), "chunks": (50, 700), "dtype": "f4"}
        self.array = zarr.create_array(url, **shape, storage_options=options or None)

    def values(self):
        return self.array[:]

    def append(self, rows):
        self.array.append(rows)

    def rewrite(self, row, seed):
        self.array[row] = random_rows(1, seed=seed)[0]

    def delete_chunk(self, row):
        self.array[row // 50 * 50 : row // 50 * 50 + 50] = 0  # zarr deletes a chunk that is all fill

    def shrink(self, rows):
        self.array.resize((rows, 700))


class SparseSource:
    """Changed in place, as AnnData's own `append` does."""

    def __init__(self, url, options):
        self.group = zarr.create_group(url, storage_options=options or None)
        self.data = self.group.create_array("data", shape=(0,), chunks=(2000,), dtype="f4")
        self.indices = self.group.create_array("indices", shape=(0,), chunks=(2000,), dtype="i4")
        self.indptr = self.group.create_array("indptr", shape=(1,), chunks=(10000,), dtype="i8")

    def values(self):
        parts = self.data[:], self.indices[:], self.indptr[:]
        return scipy.sparse.csr_array(parts, shape=(len(parts[2]) - 1, 700))

    def append(self, rows):
        more = scipy.sparse.csr_array(np.where(rows > 1.5, rows, 0))
        self.indptr.append(more.indptr[1:] + self.data.shape[0])
        self.data.append(more.data)
        self.indices.append(more.indices)
        self._describe()

    def rewrite(self, row, seed):
        self.data[int(self.indptr[row])] = seed + 0.5

    def delete_chunk(self, row):
        first = int(self.indptr[row]) // 2000 * 2000
        self.data[first : first + 2000] = 0

    def shrink(self, rows):
        for array in (self.data, self.indices):
            array.resize((int(self.indptr[rows]),))
        self.indptr.resize((rows + 1,))
        self._describe()

    def _describe(self):
        self.group.update_attributes({"encoding-type": "csr_matrix", "shape": [self.indptr.shape[0] - 1, 700]})


KINDS = {"dense": DenseSource, "csr": SparseSource}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("place", ["disk", pytest.param("s3", marks=pytest.mark.system)])
def test_any_order_of_changes_ends_as_a_fresh_run_would(request, tmp_path, client, kind, place):
    home, options = (str(tmp_path), {}) if place == "disk" else request.getfixturevalue("bucket")
    source, target = KINDS[kind](f"{home}/x", options), f"{home}/y"
    rng = np.random.default_rng(len(kind + place))
    source.append(random_rows(600))
    daskjl.project(f"{home}/x", target, k=32, client=client, storage_options=options)
    changes = ["append", "rewrite", "delete", "shrink"] * (2 if place == "s3" else 3)
    for step, change in enumerate(rng.permutation(changes)):
        rows = source.values().shape[0]
        before = source.values()
        if change == "append":
            source.append(random_rows(int(rng.integers(1, 90)), seed=step))
        elif change == "rewrite":
            source.rewrite(int(rng.integers(rows)), step)
        elif change == "delete":
            source.delete_chunk(int(rng.integers(rows)))
        else:
            source.shrink(rows - int(rng.integers(1, 60)))
        after = source.values()
        if before.shape != after.shape or (before != after).sum():
            assert daskjl.status(target, storage_options=options).state == "stale"
        result = daskjl.project(f"{home}/x", target, k=32, client=client, storage_options=options)
        assert result.rows_projected < result.rows_reused
        assert_same_bits(values_of(target, storage_options=options or None), daskjl.Projection(700, 32).apply(after))
        assert daskjl.status(target, storage_options=options).state == "complete"


def test_workers_check_ranges_of_bands_and_answer_with_runs(paths, monkeypatch):
    monkeypatch.setattr("daskjl.operations.project.staleness.BANDS_PER_LOOK", 5)
    daskjl.project(*paths, k=32)
    zarr.open_array(paths[0])[100:175] = 1
    (paths[1] / "c/11/0").unlink()
    array, record = existing_target(Location.parse(paths[1]), Keywords(source=paths[0], target=paths[1]))
    found = check_bands(Work(array, record.projection, "error"), open_source(paths[0]), ThreadRunner(2))
    assert (found.touched, found.plan.new) == ([range(100, 175)], [range(275, 300)])
    assert daskjl.project(*paths, k=32).rows_projected == 100
    assert_projection_of(paths[1], values_of(paths[0]))


def test_removed_rows_leave_no_chunk_behind(paths):
    daskjl.project(*paths, k=32)
    zarr.open_array(paths[0]).resize((100, 700))
    assert daskjl.project(*paths, k=32).rows_projected == 0
    grown = zarr.open_array(paths[1])
    grown.resize((300, 32))
    assert np.isnan(grown[100:]).all()


def test_verify_tells_a_stale_target_from_a_poor_matrix(tmp_path):
    source, target = stored(tmp_path / "x", random_rows()), tmp_path / "y"
    daskjl.project(source, target, k=32)
    with warnings.catch_warnings(action="error", category=daskjl.DaskJLWarning):
        assert daskjl.verify(source, target, eps=0.1).verdict == "violated"
    zarr.open_array(source)[260] = zarr.open_array(source)[10] + 0.01
    with pytest.warns(daskjl.DaskJLWarning, match="stale.*row 260"):
        assert daskjl.verify(source, target, eps=0.1).verdict == "violated"
