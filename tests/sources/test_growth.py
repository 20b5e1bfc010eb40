"""An open source stays a view of the rows that it had."""

import threading

import numpy as np
import pytest
import scipy.sparse

from daskjl.errors import RunError
from daskjl.sources.opening import open_source
from tests.sources.helpers import assert_reads, numbers, write_array, write_sparse

VALUES = numbers((14, 4))
MATRIX = scipy.sparse.csr_array(VALUES)


def append_vector(group, name):
    group[name].append(getattr(MATRIX, name)[group[name].shape[0] :])


@pytest.mark.parametrize("layout", [{"chunks": (4, 3)}, {"chunks": (2, 2), "shards": (4, 4)}])
def test_an_array_may_grow_but_not_shrink_or_widen(tmp_path, layout):
    array = write_array(tmp_path, VALUES[:10], **layout)
    source = open_source(tmp_path)
    assert not source.has_grown()
    array.append(VALUES[10:])
    assert source.has_grown()
    assert_reads(source, VALUES[:10])
    for shape in [(14, 5), (9, 4)]:
        array.resize(shape)
        with pytest.raises(RunError, match="changed during the run"):
            source.check_unchanged()


def test_a_numpy_file_may_grow_unless_that_moves_its_rows(tmp_path):
    np.save(tmp_path / "c.npy", VALUES[:10])
    np.save(tmp_path / "f.npy", np.asfortranarray(VALUES[:10]))
    by_rows, by_columns = open_source(tmp_path / "c.npy"), open_source(tmp_path / "f.npy")
    np.save(tmp_path / "c.npy", VALUES)
    np.save(tmp_path / "f.npy", np.asfortranarray(VALUES))
    assert by_rows.has_grown()
    assert_reads(by_rows, VALUES[:10])
    with pytest.raises(RunError, match="changed during the run"):
        by_columns.check_unchanged()


def test_csr_is_read_at_every_step_of_an_append(tmp_path):
    group = write_sparse(tmp_path, MATRIX[:10])
    source = open_source(tmp_path)
    group.attrs["shape"] = [14, 4]
    for name in ("data", "indptr", "indices"):
        assert source.has_grown()
        assert_reads(source, VALUES[:10])
        append_vector(group, name)
    group.attrs["shape"] = [14, 5]
    with pytest.raises(RunError, match="changed during the run"):
        source.check_unchanged()


def test_opening_csr_waits_for_the_end_of_an_append(tmp_path, monkeypatch):
    monkeypatch.setattr("daskjl.sources.zarr.opening.STILL_SECONDS", 30)
    group = write_sparse(tmp_path, MATRIX[:10])
    append_vector(group, "indptr")

    def finish():
        append_vector(group, "indices")
        append_vector(group, "data")
        group.attrs["shape"] = [14, 4]

    writer = threading.Timer(0.2, finish)
    writer.start()
    source = open_source(tmp_path)
    writer.join()
    assert_reads(source, VALUES)


def test_reading_csr_waits_for_pointers_that_are_not_yet_written(tmp_path, monkeypatch):
    monkeypatch.setattr("daskjl.sources.zarr.opening.STILL_SECONDS", 30)
    pointers = write_sparse(tmp_path, MATRIX)["indptr"]
    pointers[11:] = 0
    writer = threading.Timer(0.2, pointers.__setitem__, [..., MATRIX.indptr])
    writer.start()
    assert_reads(open_source(tmp_path), VALUES)
    writer.join()
