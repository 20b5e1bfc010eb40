import os
import shutil

import numcodecs
import numpy as np
import pytest
import scipy.sparse
import zarr

from daskjl.checks import time_limit
from daskjl.errors import RunError
from daskjl.sources.content import content_digest
from daskjl.sources.opening import open_source
from daskjl.storage.local import LocalFolder
from tests.sources.helpers import counted, numbers, sparse_numbers, write_array, write_sparse
from tests.sources.test_layouts import edit

BANDS = [range(4), range(4, 8), range(8, 10)]


def digests(path, bands=BANDS, checksum=False):
    source = open_source(path)
    return (
        [content_digest(source, band) for band in bands]
        if checksum
        else [found.digest for found in source.fingerprints(bands)]
    )


def changed(before, after):
    assert None not in before + after
    return [band for band, (old, new) in enumerate(zip(before, after, strict=True)) if old != new]


def age(path):
    """Two writes within one tick of the clock would have the same time."""
    for file in path.rglob("*"):
        os.utime(file, ns=(0, 0))


@pytest.mark.parametrize(
    "layout", [{"chunks": (4, 3)}, {"chunks": (2, 3), "shards": (4, 6)}, {"chunks": (1, 6), "zarr_format": 2}]
)
def test_only_the_bands_that_were_touched_change(tmp_path, layout):
    array = write_array(tmp_path, numbers((10, 6)), **layout)
    age(tmp_path)
    first = digests(tmp_path)
    array.attrs["remark"] = "harmless"
    array.append(numbers((5, 6)))
    second = digests(tmp_path)
    assert set(changed(first, second)) <= {2}
    array[5, 5] = -1
    third = digests(tmp_path)
    assert changed(second, third) == [1]
    array[:4] = 0
    assert changed(third, digests(tmp_path)) == [0]


@pytest.mark.parametrize("changes", [{"fill_value": 7}, {"data_type": "int32"}, {"attributes": {"scale_factor": 2}}])
def test_metadata_that_changes_values_changes_every_band(tmp_path, changes):
    write_array(tmp_path, numbers((10, 6)), chunks=(4, 3), dimension_names=["y", "x"])
    before = digests(tmp_path)
    edit(tmp_path / "zarr.json", **changes)
    assert changed(before, digests(tmp_path)) == [0, 1, 2]


def test_checksums_follow_content_alone(tmp_path):
    values = numbers((10, 6))
    write_array(tmp_path / "a", values, chunks=(4, 3), zarr_format=2, compressors=numcodecs.GZip(1))
    array = write_array(tmp_path / "b", values, chunks=(4, 3), zarr_format=2, compressors=numcodecs.GZip(9))
    before = digests(tmp_path / "a", checksum=True)
    assert changed(before, digests(tmp_path / "b", checksum=True)) == []
    array[9, 0] = -1
    assert changed(before, digests(tmp_path / "b", checksum=True)) == [2]


@pytest.mark.parametrize("checksum", [False, True])
def test_an_append_to_csr_leaves_earlier_bands_alone(tmp_path, checksum):
    matrix = scipy.sparse.csr_array(numbers((14, 4)))
    group = write_sparse(tmp_path, matrix[:10], chunk=16)
    age(tmp_path)
    before, stamp = digests(tmp_path, checksum=checksum), open_source(tmp_path).stamp()
    assert stamp == open_source(tmp_path).stamp()
    for name in ("data", "indices", "indptr"):
        group[name].append(getattr(matrix, name)[group[name].shape[0] :])
    group.attrs["shape"] = [14, 4]
    after = digests(tmp_path, checksum=checksum)
    assert changed(before, after) == ([] if checksum else [2])
    assert open_source(tmp_path).stamp() != stamp
    group["data"][17] = -1
    assert changed(after, digests(tmp_path, checksum=checksum)) == [1]


@pytest.mark.parametrize("kind", ["csr", "csc", "sharded"])
def test_opening_and_stamping_read_no_chunk(tmp_path, monkeypatch, kind):
    if kind == "sharded":
        write_array(tmp_path, numbers((10, 6)), chunks=(2, 3), shards=(4, 6))
    else:
        write_sparse(tmp_path, sparse_numbers((10, 6), 0.9).asformat(kind))
    opened, real = [], LocalFolder.open
    monkeypatch.setattr(LocalFolder, "open", lambda self, key, **how: opened.append(key) or real(self, key, **how))
    stamp = open_source(tmp_path).stamp()
    assert set(opened) == {"zarr.json"}
    os.utime(max(file for file in tmp_path.rglob("0") if file.is_file()), ns=(0, 0))
    assert open_source(tmp_path).stamp() not in (stamp, None)


def missing(path):
    source = open_source(path)
    absent = sum(found.missing_chunks for found in source.fingerprints([range(3), range(3, source.rows)]))
    assert counted(source)[1] == absent
    return absent


@pytest.mark.parametrize("shards", [None, (10, 1000)])
def test_a_billion_absent_chunks_are_counted_without_a_look_at_each(tmp_path, shards):
    array = zarr.create_array(tmp_path, shape=(10**6, 10**5), chunks=(1, 100), shards=shards, dtype="f4")
    array[[3, 999_999], :200] = 1
    (tmp_path / "c/3.partial").write_text("litter")
    assert counted(open_source(tmp_path)) == (4, 10**9 - 4)
    assert counted(open_source(tmp_path), 500_000) == (2, 5 * 10**8 - 2)
    with time_limit(0.01), pytest.raises(RunError, match="deadline"):
        open_source(tmp_path).fingerprints([range(10**6)])


def test_empty_leading_rows_are_no_gap_but_a_lost_chunk_is(tmp_path):
    values = numbers((12, 4))
    write_sparse(tmp_path / "lost", scipy.sparse.csr_array(values), chunk=4)
    values[:7] = 0
    write_sparse(tmp_path / "empty", scipy.sparse.csr_array(values), chunk=4)
    assert not (tmp_path / "empty/indptr/c/0").exists()
    assert missing(tmp_path / "empty") == missing(tmp_path / "lost") == 0
    for count, chunk in enumerate(["data/c/2", "indices/c/5", "indptr/c/0"], 1):
        (tmp_path / "lost" / chunk).unlink()
        assert missing(tmp_path / "lost") == count


def test_members_of_a_zip_are_known_by_their_content(tmp_path):
    array = write_array(tmp_path / "a", numbers((10, 6)), chunks=(4, 3))
    before = digests(shutil.make_archive(tmp_path / "a", "zip", tmp_path / "a"))
    array[4, 0] = -1
    assert changed(before, digests(shutil.make_archive(tmp_path / "a", "zip", tmp_path / "a"))) == [1]


def test_objects_in_memory_are_known_by_their_content():
    values = numbers((10, 6))
    other = values.copy()
    other[9, 5] = -1
    for kind in (np.asarray, scipy.sparse.csr_array):
        assert open_source(kind(values)).identity() != open_source(kind(other)).identity()
        assert open_source(kind(values)).identity() != open_source(kind(values.reshape(6, 10))).identity()
    assert open_source(values).identity() == open_source(np.asfortranarray(values)).identity()
    assert (
        open_source(scipy.sparse.csr_array(values)).identity()
        == open_source(scipy.sparse.csc_matrix(values)).identity()
    )
