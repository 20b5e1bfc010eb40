"""Damage that the format lets be seen stops a read, with the file's name."""

import os
import re
import shutil
import zipfile

import numcodecs
import numpy as np
import pytest
import scipy.sparse
from zarr import codecs

from daskjl.errors import InputError, RunError
from daskjl.sources.opening import open_source
from tests.sources.helpers import from_tiles, numbers, sparse_numbers, write_array
from tests.sources.test_layouts import UNUSUAL, edit, stored, write_with_codecs

VALUES = numbers((16, 24), "i4")
LAYOUTS = {
    "raw": {"compressors": None},
    "zstd": {},
    "blosc": {"compressors": codecs.BloscCodec()},
    "stored blosc": {"compressors": codecs.BloscCodec(clevel=0)},
    "gzip": {"compressors": codecs.GzipCodec()},
    "lz4": {"zarr_format": 2, "compressors": numcodecs.LZ4()},
    "bz2": {"zarr_format": 2, "compressors": numcodecs.BZ2()},
    "v2 delta": {"zarr_format": 2, "compressors": numcodecs.Blosc(), "filters": [numcodecs.Delta("i4")]},
    "index at end": {"chunks": (4, 4), "shards": (8, 12)},
    "index at start": {"chunks": (4, 4), "shards": {"shape": (8, 12), "index_location": "start"}},
}


def write(path, name):
    """Returns the first chunk or shard."""
    if name in UNUSUAL:
        write_with_codecs(path, VALUES, (8, 12), UNUSUAL[name])
    else:
        write_array(path, VALUES, **{"chunks": (8, 12), **LAYOUTS[name]})
    return path / "c/0/0" if (path / "c").exists() else path / "0.0"


def assert_refused(path, key, error=InputError):
    for read in (lambda s: s.read(0, s.rows), lambda s: from_tiles(s, 0, 1), lambda s: s.take(np.array([0]))):
        with pytest.raises(error, match=re.escape(key) + " is truncated or corrupt"):
            read(open_source(path))


@pytest.mark.parametrize("where", ["local", "zip", "remote"])
@pytest.mark.parametrize("name", [*LAYOUTS, *UNUSUAL])
def test_a_cut_file_is_named(tmp_path, name, where):
    file = write(tmp_path / "a", name)
    whole = file.read_bytes()
    for length in (0, 3, 17, len(whole) // 2, len(whole) - 1):
        file.write_bytes(whole[:length])
        source = open_source(stored(tmp_path / "a", where))
        with pytest.raises(InputError, match=f"{file.relative_to(tmp_path / 'a')} is truncated or corrupt"):
            source.read(0, 8)


def test_damage_inside_a_nested_shard(tmp_path):
    """The inner shard is cut, and the outer index, which has no checksum, agrees."""
    inner = codecs.ShardingCodec(
        chunk_shape=(8, 6), codecs=[codecs.BytesCodec(), codecs.BloscCodec(clevel=0)], index_location="start"
    )
    outer = codecs.ShardingCodec(chunk_shape=(8, 12), codecs=[inner], index_codecs=[codecs.BytesCodec()])
    write_with_codecs(tmp_path / "a", VALUES, (8, 12), [outer])
    content = (tmp_path / "a/c/0/0").read_bytes()[:-16]
    for length in (36, len(content) - 5):
        (tmp_path / "a/c/0/0").write_bytes(content[:length] + np.array([0, length], "<u8").tobytes())
        assert_refused(tmp_path / "a", "c/0/0")


@pytest.mark.parametrize("name", ["raw", "zstd", "blosc", "gzip", "lz4", "bz2"])
@pytest.mark.parametrize("rows", [4, 16])
def test_a_whole_chunk_of_another_size(tmp_path, name, rows):
    file = write(tmp_path / "a", name)
    write_array(tmp_path / "b", VALUES, chunks=(rows, 12), **LAYOUTS[name])
    shutil.copy(tmp_path / "b" / file.relative_to(tmp_path / "a"), file)
    assert_refused(tmp_path / "a", file.name)


@pytest.mark.parametrize(
    "layout", [{"compressors": codecs.Crc32cCodec()}, {"zarr_format": 2, "compressors": numcodecs.CRC32C()}]
)
def test_a_flipped_bit_in_a_target_even_outside_the_rows_read(tmp_path, layout):
    write_array(tmp_path / "a", numbers((600, 600)), chunks=(600, 600), fill_value=np.nan, **layout)
    file = tmp_path / ("a/0.0" if "zarr_format" in layout else "a/c/0/0")
    content = bytearray(file.read_bytes())
    content[-9] ^= 1
    file.write_bytes(content)
    assert_refused(tmp_path / "a", file.name)


def test_a_large_uncompressed_chunk_cut_outside_the_rows_read(tmp_path):
    write_array(tmp_path / "a", numbers((600, 600)), chunks=(600, 600), compressors=None)
    os.truncate(tmp_path / "a/c/0/0", 1_000_000)
    assert_refused(tmp_path / "a", "c/0/0")


@pytest.mark.parametrize("compressed", [True, False])
def test_a_flipped_bit_in_an_npz(tmp_path, compressed):
    path = tmp_path / "a.npz"
    scipy.sparse.save_npz(path, sparse_numbers((300, 400), 0.5), compressed=compressed)
    with zipfile.ZipFile(path) as archive:
        entry = archive.getinfo("data.npy")
    content = bytearray(path.read_bytes())
    content[entry.header_offset + entry.compress_size - 50] ^= 1
    path.write_bytes(content)
    source = open_source(path)
    with pytest.raises(InputError, match=r"data\.npy is truncated or corrupt"):
        for start in range(0, 300, 100):
            source.read(start, start + 100)


@pytest.mark.parametrize(("save", "name"), [(np.save, "a.npy"), (np.savez, "a.npz")])
@pytest.mark.parametrize("length", [0, 20, 500])
def test_a_cut_numpy_file_is_refused_on_opening(tmp_path, save, name, length):
    save(tmp_path / name, VALUES)
    os.truncate(tmp_path / name, length)
    with pytest.raises(InputError, match=r"truncated|damaged"):
        open_source(tmp_path / name)


@pytest.mark.parametrize(
    "changes",
    [
        {"shape": [4, -1]},
        {"shape": None},
        {"codecs": []},
        {"chunk_grid": 3},
        {"fill_value": "x"},
        {"zarr_format": 4},
        {"data_type": ...},
    ],
)
def test_damaged_metadata(tmp_path, changes):
    write(tmp_path / "a", "zstd")
    edit(tmp_path / "a/zarr.json", **changes)
    with pytest.raises(InputError, match=r"metadata .* is damaged"):
        open_source(tmp_path / "a")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"storage_transformers": [{"name": "manifest"}]}, "storage transformers"),
        ({"codecs": [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "squeeze"}]}, "squeeze"),
        ({"offset": {"must_understand": True}}, "offset"),
    ],
)
def test_extensions_that_change_the_values_are_never_ignored(tmp_path, changes, cause):
    write(tmp_path / "a", "raw")
    edit(tmp_path / "a/zarr.json", **changes)
    with pytest.raises(InputError, match=cause):
        open_source(tmp_path / "a")


def test_a_chunk_that_cannot_be_read_is_never_fill(tmp_path):
    file = write(tmp_path / "a", "zstd")
    file.unlink()
    file.mkdir()
    with pytest.raises(InputError, match="c/0/0"):
        open_source(tmp_path / "a").read(0, 8)


@pytest.mark.parametrize("where", ["local", "zip"])
def test_a_store_that_vanishes_is_never_fill(tmp_path, where):
    write(tmp_path / "a", "zstd")
    path = stored(tmp_path / "a", where)
    source = open_source(path)
    shutil.move(path, tmp_path / "elsewhere")
    for look in (lambda: source.read(0, 8), source.check_unchanged):
        with pytest.raises(RunError, match="vanished"):
            look()


def test_a_store_that_is_rewritten_differently_has_changed(tmp_path):
    write(tmp_path / "a", "zstd")
    source = open_source(tmp_path / "a")
    edit(tmp_path / "a/zarr.json", attributes={"remark": "harmless"})
    source.check_unchanged()
    write(tmp_path / "a", "blosc")
    for look in (lambda: source.read(0, 8), source.check_unchanged):
        with pytest.raises(RunError, match="changed during the run"):
            look()


@pytest.mark.parametrize(("save", "name"), [(np.save, "a.npy"), (np.savez_compressed, "a.npz")])
def test_a_replaced_file_is_noticed_by_this_run_and_read_by_the_next(tmp_path, save, name):
    save(tmp_path / name, VALUES)
    source = open_source(tmp_path / name)
    source.read(0, 4)
    save(tmp_path / name, -VALUES[:8])
    with pytest.raises(RunError, match="changed during the run"):
        source.read(4, 16)
    np.testing.assert_array_equal(open_source(tmp_path / name).read(0, 4), -VALUES[:4])
