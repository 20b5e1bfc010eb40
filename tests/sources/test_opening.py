"""Paths, groups, objects, and what is refused."""

import gc
import json
import pickle
import shutil
import time
import zipfile

import numpy as np
import pandas as pd
import pytest
import zarr

from daskjl.errors import InputError
from daskjl.sources.opening import open_source
from daskjl.sources.zarr.opening import open_node
from daskjl.storage.cache import ExpiringCache
from tests.sources.helpers import assert_reads, numbers, write_array
from tests.sources.test_layouts import edit

VALUES = numbers((7, 6))


def group_of(path, zarr_format=3, **arrays):
    group = zarr.open_group(path, mode="w", zarr_format=zarr_format)
    for name, values in arrays.items():
        group.create_array(name.replace("__", "/"), data=values)
    return group


def test_every_spelling_of_a_path_is_one_source(tmp_path, monkeypatch):
    path = tmp_path / "mes données #1 {0} 100%.zarr"
    write_array(path, VALUES)
    (tmp_path / "link").symlink_to(path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    spellings = [
        path,
        f"{path}/",
        path.name,
        f"~/{path.name}",
        path.as_uri(),
        f"file://{path}",
        "link",
        path / "zarr.json",
    ]
    sources = [open_source(spelling, {"anon": "ignored"}) for spelling in spellings]
    monkeypatch.chdir("/")
    assert {source.identity() for source in sources} == {str(path)}
    assert_reads(sources[2], VALUES)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.filterwarnings("ignore:Consolidated")
def test_consolidated_metadata_is_not_believed(tmp_path, zarr_format):
    group = group_of(tmp_path, zarr_format, deep__values=VALUES, time=np.arange(7))
    zarr.consolidate_metadata(tmp_path)
    group["deep/values"].append(VALUES)
    assert_reads(open_source(tmp_path), np.vstack([VALUES, VALUES]))
    if zarr_format == 2:
        (tmp_path / ".zmetadata").write_text("{broken")
    else:
        edit(tmp_path / "zarr.json", consolidated_metadata={"kind": "broken", "metadata": 7})
    assert open_source(tmp_path).rows == open_node(tmp_path)["deep/values"].shape[0] == 14


def test_a_group_with_several_matrices_lists_them_but_targets_do_not_count(tmp_path):
    group = group_of(tmp_path, first=VALUES, inner__second=VALUES[:, :2])
    with pytest.raises(InputError, match=r"first \(7, 6\), inner/second \(7, 2\)"):
        open_source(tmp_path)
    group["inner/second"].attrs["daskjl"] = {}
    source = open_source(tmp_path)
    assert source.location.path == str(tmp_path / "first")
    assert "first" in source.description.notes[0]
    assert open_source(tmp_path / "inner").columns == 2


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2])
@pytest.mark.parametrize("top", ["", "dätä.zarr/", "home/dätä.zarr/"])
def test_zips_however_they_were_made(tmp_path, method, top):
    group_of(tmp_path / "a", values=VALUES)
    with zipfile.ZipFile(tmp_path / "a.zip", "w", method) as archive:
        archive.writestr("__MACOSX/._a", "litter")
        for file in (tmp_path / "a").rglob("*"):
            archive.write(file, f"{top}{file.relative_to(tmp_path / 'a')}")
    for inside in ("", "values", f"{top}values"):
        source = open_source(tmp_path / "a.zip" / inside)
        assert source.location.path == str(tmp_path / "a.zip")
        assert_reads(open_source(source.identity()), VALUES)
    np.testing.assert_array_equal(open_node(tmp_path / "a.zip")["values"][...], VALUES)
    with pytest.raises(InputError, match="does not exist"):
        open_source(tmp_path / "a.zip/other")


def test_dense_npz(tmp_path):
    np.savez(tmp_path / "a.npz", values=VALUES, labels=np.array(list("abcdefg"), object))
    assert_reads(open_source(open_source(tmp_path / "a.npz").identity()), VALUES)
    np.savez(tmp_path / "a.npz", first=VALUES, second=-VALUES)
    with pytest.raises(InputError, match=r"first \(7, 6\), second"):
        open_source(tmp_path / "a.npz")
    assert_reads(open_source(tmp_path / "a.npz/second"), -VALUES)


@pytest.mark.parametrize(
    "values",
    [
        VALUES.T,
        VALUES[::-1, ::2],
        VALUES.astype(">f8"),
        VALUES > 50,
        numbers((5, 3, 4)),
        numbers((5, 3, 4)).T,
        VALUES.tolist(),
        pd.DataFrame(VALUES),
    ],
)
def test_arrays_in_memory(values):
    source = open_source(values)
    assert_reads(source, values)
    assert bool(source.description.notes) == (np.ndim(values) > 2)
    assert not np.shares_memory(source.read(0, 2), np.asarray(values))


def test_masked_values_are_gaps():
    assert_reads(open_source(np.ma.masked_greater(VALUES.astype("i4"), 50)), np.where(VALUES > 50, np.nan, VALUES))


def test_a_part_of_an_array_in_memory_pickles_small():
    values = numbers((2000, 100))
    for held in (values, np.asfortranarray(values), zarr.array(values, chunks=(50, 50))):
        assert_reads(open_source(held), values)
        assert len(pickle.dumps(open_source(held).part(500, 510))) < 6000


def test_a_store_that_only_zarr_knows(tmp_path):
    write_array(tmp_path, VALUES, chunks=(3, 4))
    wrapped = zarr.storage.WrapperStore(zarr.storage.LocalStore(tmp_path, read_only=True))
    assert_reads(open_source(zarr.open_array(wrapped, mode="r")), VALUES)


def test_objects_backed_by_files_are_their_paths(tmp_path):
    group = group_of(tmp_path / "a", values=VALUES)
    np.save(tmp_path / "a.npy", VALUES)
    zipped = shutil.make_archive(tmp_path / "a", "zip", tmp_path / "a")
    with zarr.storage.ZipStore(zipped, mode="r") as store:
        objects = {
            "a/values": [group, group["values"], open_node(tmp_path / "a")["values"]],
            "a.zip/values": [zarr.open_array(store, path="values", mode="r")],
            "a.npy": [np.load(tmp_path / "a.npy", mmap_mode="r")],
        }
        for path, held in objects.items():
            assert {open_source(value).identity() for value in held} == {str(tmp_path / path)}


def test_other_memory_maps(tmp_path):
    mapped = np.memmap(tmp_path / "raw", "f4", "w+", offset=3, shape=(7, 6), order="F")
    mapped[:] = VALUES
    assert_reads(open_source(mapped), VALUES)
    assert_reads(open_source(mapped[2:5]), VALUES[2:5])
    assert [place.path for place in open_source(mapped[2:5]).reads_from()] == [str(tmp_path / "raw")]
    private = np.memmap(tmp_path / "raw", "f4", "c", offset=3, shape=(7, 6), order="F")
    private *= 2
    assert_reads(open_source(private), 2 * VALUES)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("where", ["memory", "npy", "v2", "v3"])
@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (np.full((2, 2), "a"), "strings"),
        (np.ones((2, 2), "c8"), "complex"),
        (np.ones((2, 2), "i4,f4"), "structured"),
        (np.ones((2, 2), "M8[s]"), "date"),
        (np.ones((0, 2)), "no rows"),
        (np.ones((2, 0)), "no columns"),
        (np.ones(4), "two dimensions"),
        (np.ones(()), "two dimensions"),
    ],
)
def test_what_is_no_matrix_of_real_numbers(tmp_path, where, values, cause):
    path = tmp_path / "a.npy"
    if where == "npy":
        np.save(path, values)
    elif where != "memory":
        zarr.create_array(
            path, shape=values.shape, dtype=values.dtype, chunks=(1,) * values.ndim, zarr_format=int(where[1])
        )
    with pytest.raises(InputError, match=cause):
        open_source(values if where == "memory" else path)


@pytest.mark.parametrize(
    ("shape", "chunks"),
    [((2**49, 2), (1, 2)), ((2, 2**41), (1, 2**20)), ((2, 2**39), (1, 2)), ((2**20, 2**20), (2**20, 2**20))],
)
def test_limits(tmp_path, shape, chunks):
    zarr.create_array(tmp_path, shape=shape, chunks=chunks, dtype="f4")
    with pytest.raises(InputError, match="past the limit"):
        open_source(tmp_path)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("absent.zarr", "does not exist"),
        ("folder", "no Zarr array or group.*It holds inner"),
        ("notes.txt", "none of the formats that can be read: Zarr, .*npy"),
        ("notes.txt/X", "no zip file|none of the formats"),
        ("vectors", "no array with two or more"),
        ("broken", "not valid JSON"),
        ("pickled", "could run code"),
        ("a\0b", "not a usable path"),
    ],
)
def test_paths_that_hold_no_source(tmp_path, name, cause):
    write_array(tmp_path / "folder/inner", VALUES)
    (tmp_path / "notes.txt").write_text("1 2 3")
    group_of(tmp_path / "vectors", time=np.arange(3))
    for folder in ("broken", "pickled"):
        write_array(tmp_path / folder, VALUES, zarr_format=2)
    (tmp_path / "broken/.zarray").write_text(json.dumps({"shape": [1]})[:-3])
    edit(tmp_path / "pickled/.zarray", filters=[{"id": "pickle"}])
    with pytest.raises(InputError, match=cause):
        open_source(f"{tmp_path}/{name}")


def test_a_missing_target_is_called_a_target(tmp_path):
    with pytest.raises(InputError, match=r"^The target .*absent\.zarr does not exist"):
        open_source(tmp_path / "absent.zarr", role="target")


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (None, "cannot be a NoneType"),
        ({"a": 1}, "cannot be a dict"),
        ([[1, 2], [3]], "cannot be made a NumPy array"),
        ("", "path is empty"),
        ("nowhere://bucket/a", "Cannot reach nowhere://bucket/a"),
        ("zip::s3://bucket/a", "Chained URLs"),
    ],
)
def test_other_things_are_input_errors(value, cause):
    with pytest.raises(InputError, match=cause):
        open_source(value)


@pytest.mark.parametrize("name", ["column", "ids", "row_dimension"])
def test_an_option_that_cannot_apply_is_refused(name):
    with pytest.raises(InputError, match=f'so {name}="time" cannot apply'):
        open_source(VALUES, **{name: "time"})


def test_the_cache_is_bounded_and_empties_itself():
    cache = ExpiringCache(capacity=2, seconds=60)
    for key in "abc":
        cache.put(key, key)
    assert [cache.take(key) for key in "abc"] == [None, "b", "c"]
    cache = ExpiringCache(capacity=2, seconds=0.01)
    cache.put("a", "old")
    assert any(time.sleep(0.05) or cache.share("a", lambda: "new") == "new" for _ in range(200))


def test_only_a_finished_read_touches_the_cache(tmp_path, monkeypatch):
    """The garbage collector ends an abandoned one at any moment, also on a thread that holds the cache's lock."""
    values = np.ones((40, 2**16), np.float32)
    np.save(tmp_path / "x.npy", values)
    source, cached = open_source(next(tmp_path.iterdir())), []
    monkeypatch.setattr("daskjl.sources.chunks.seeking._idle.put", lambda key, item: cached.append(item))
    abandoned = source.tiles(0, 40)
    next(abandoned)
    cached.clear()
    del abandoned
    gc.collect()
    assert not cached
    assert sum(tile.values.sum() for tile in source.tiles(0, 40)) == values.size
    assert len(cached) == 2  # to borrow, and to give back


def test_links_that_lead_back_into_a_group_are_not_followed(tmp_path):
    group_of(tmp_path, values=VALUES)
    for name in "abc":
        (tmp_path / name).symlink_to(tmp_path)
    assert_reads(open_source(tmp_path), VALUES)
