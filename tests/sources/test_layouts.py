"""The direct path against what was written, and so against zarr, on generated layouts."""

import gzip
import json
import shutil
import tempfile
import uuid
import warnings
from pathlib import Path
from unittest import mock

import fsspec
import numcodecs
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from zarr import codecs

from daskjl.sources.chunks import seeking, tiling, versions
from daskjl.sources.opening import open_source
from tests.sources.helpers import assert_reads, counted, numbers, write_array

TYPES = ["bool", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8"]
V2_COMPRESSORS = [
    None,
    *(getattr(numcodecs, name)() for name in ("Zstd", "Blosc", "Zlib", "GZip", "LZ4", "BZ2", "CRC32C")),
]
V3_COMPRESSORS = [
    [],
    [codecs.ZstdCodec()],
    [codecs.ZstdCodec(checksum=True), codecs.Crc32cCodec()],
    [codecs.BloscCodec(shuffle="bitshuffle")],
    [codecs.GzipCodec()],
    [codecs.Crc32cCodec()],
    [codecs.Crc32cCodec(), codecs.BloscCodec()],
]


@st.composite
def arrays(draw):
    axes = draw(st.sampled_from([2, 2, 2, 3, 4]))
    shape = tuple(draw(st.integers(1, {2: 14, 3: 6, 4: 4}[axes])) for _ in range(axes))
    chunks = tuple(draw(st.integers(max(length // 4, 1), length + 2)) for length in shape)
    dtype = np.dtype(draw(st.sampled_from(TYPES)))
    values = numbers(shape, "i8", draw(st.integers(0, 99)))
    values = (values % 2 if dtype.kind == "b" else values).astype(dtype)
    fill = draw(st.sampled_from([0, 1]))
    values[: draw(st.integers(0, shape[0]))] = fill
    layout = {"chunks": chunks, "fill_value": fill}
    big_endian = draw(st.booleans())
    if draw(st.booleans()):
        keys = {"name": "v2", "separator": draw(st.sampled_from("./"))}
        layout |= {"zarr_format": 2, "order": draw(st.sampled_from("CF")), "chunk_key_encoding": keys}
        layout["compressors"] = draw(st.sampled_from(V2_COMPRESSORS))
        return values.astype(dtype.newbyteorder(">" if big_endian else "<")), layout
    layout["compressors"] = draw(st.sampled_from(V3_COMPRESSORS))
    layout["serializer"] = codecs.BytesCodec(endian="big" if big_endian else "little")
    layout["chunk_key_encoding"] = {
        "name": draw(st.sampled_from(["default", "v2"])),
        "separator": draw(st.sampled_from("./")),
    }
    if draw(st.booleans()):
        layout["filters"] = [codecs.TransposeCodec(order=draw(st.permutations(range(axes))))]
    if draw(st.booleans()):
        shard = tuple(length * draw(st.integers(1, 3)) for length in chunks)
        layout["shards"] = {"shape": shard, "index_location": draw(st.sampled_from(["start", "end"]))}
    return values, layout


def stored(path, where):
    """The same store in a zip file, or in a file system that is read as a remote one is."""
    if where == "zip":
        return shutil.make_archive(str(path), "zip", path)
    if where == "remote":
        url = f"memory://{uuid.uuid4().hex}"
        files = {f"{url}/{file.relative_to(path)}": file.read_bytes() for file in path.rglob("*") if file.is_file()}
        fsspec.filesystem("memory").pipe(files)
        return url
    return path


@settings(max_examples=150)
@given(
    arrays(),
    st.sampled_from(["local", "local", "zip", "remote"]),
    st.sampled_from([8, 64, 400, 2**20]),
    st.integers(0, 99),
)
def test_every_layout_gives_zarrs_values(array, where, tile_bytes, seed):
    values, layout = array
    with tempfile.TemporaryDirectory() as folder, mock.patch.multiple(tiling, TILE_BYTES=tile_bytes, _USEFUL_WIDTH=2):
        path = Path(folder) / "a.zarr"
        written = write_array(path, values, **layout)
        source = open_source(stored(path, where))
        assert_reads(source, written[...], seed)
        cut = seed % source.rows
        missing = sum(found.missing_chunks for found in source.fingerprints([range(cut), range(cut, source.rows)]))
        assert missing == chunks_of_fill(values, layout)
        for many_files in (0, 10_000):
            with mock.patch.object(versions, "_FEW_TO_LOOK_UP", many_files):
                present, absent = counted(source, cut + 1)
            height = -(-(cut + 1) // layout["chunks"][0]) * layout["chunks"][0]
            assert absent == chunks_of_fill(values[:height], layout)
            assert present + absent == np.prod(np.ceil(np.divide(values[:height].shape, layout["chunks"])))


def chunks_of_fill(values, layout):
    counts = [-(-length // step) for length, step in zip(values.shape, layout["chunks"], strict=True)]
    return sum(
        (
            values[tuple(slice(i * step, (i + 1) * step) for i, step in zip(at, layout["chunks"], strict=True))]
            == layout["fill_value"]
        ).all()
        for at in np.ndindex(*counts)
    )


@settings(max_examples=120)
@given(
    st.lists(st.integers(1, 9), min_size=2, max_size=4),
    st.sampled_from(["<f4", ">f8", "u1", ">i2"]),
    st.sampled_from("CF"),
    st.sampled_from([np.save, np.savez, np.savez_compressed]),
    st.sampled_from([8, 64, 400, 2**20]),
    st.sampled_from([8, 100, 2**22]),
    st.integers(0, 99),
)
def test_numpy_files_read_in_any_pieces(shape, dtype, order, save, tile_bytes, span_bytes, seed):
    values = np.asarray(numbers(shape, dtype, seed), order=order)
    with (
        tempfile.NamedTemporaryFile() as file,
        mock.patch.multiple(tiling, TILE_BYTES=tile_bytes, _USEFUL_WIDTH=2),
        mock.patch.object(seeking, "SPAN_BYTES", span_bytes),
    ):
        save(file, values)
        file.flush()
        assert_reads(open_source(file.name), values, seed)


@pytest.mark.parametrize(
    "layout",
    [
        {"chunks": (300, 500)},
        {"chunks": (301, 700), "shards": (602, 700)},
        {"chunks": (300, 500), "zarr_format": 2, "order": "F"},
        {"chunks": (300, 500), "serializer": codecs.BytesCodec(endian="big")},
    ],
)
def test_large_uncompressed_chunks_are_read_in_part(tmp_path, layout):
    values = numbers((700, 1200), "f8")
    write_array(tmp_path / "a", values, compressors=None, **layout)
    for seed in range(3):
        assert_reads(open_source(tmp_path / "a"), values, seed)


def test_large_chunks_are_lent_and_never_stale(tmp_path):
    values = numbers((1300, 1100))
    values[600:1200, :500] = 0
    array = write_array(tmp_path / "a", values, chunks=(600, 500))
    source = open_source(tmp_path / "a")
    for seed in range(3):
        assert_reads(source, values, seed)
    addresses = {tile.values.ctypes.data for band in (0, 600) for tile in source.tiles(band, band + 600)}
    assert len(addresses) == 1
    assert source.read(0, 1, range(5))[0, 0] == values[0, 0]
    array[0, 0] = -1
    assert source.read(0, 1, range(5))[0, 0] == -1


def write_with_codecs(path, values, chunk, chain):
    with warnings.catch_warnings(action="ignore"):
        zarr.create(values.shape, chunks=chunk, dtype=values.dtype, store=path, codecs=chain)[...] = values


def sharding(chunk, inner, **settings):
    return codecs.ShardingCodec(chunk_shape=chunk, codecs=inner, **settings)


PLAIN = [codecs.BytesCodec(), codecs.BloscCodec()]
DELTA = {"name": "numcodecs.delta", "configuration": {"dtype": "int32"}}
UNUSUAL = {
    "delta": [DELTA, *PLAIN],
    "transposed delta": [codecs.TransposeCodec(order=(1, 0)), DELTA, *PLAIN],
    "lzma": [codecs.BytesCodec(), {"name": "numcodecs.lzma", "configuration": {}}],
    "shuffle, zlib": [
        codecs.BytesCodec(),
        *({"name": f"numcodecs.{n}", "configuration": {}} for n in ("shuffle", "zlib")),
    ],
    "transposed shard": [codecs.TransposeCodec(order=(1, 0)), sharding((4, 2), PLAIN)],
    "nested shards": [sharding((4, 4), [sharding((2, 2), PLAIN, index_location="start")])],
    "compressed shard": [sharding((4, 4), PLAIN), codecs.ZstdCodec()],
    "index without checksum": [sharding((4, 4), PLAIN, index_codecs=[codecs.BytesCodec()])],
}


@pytest.mark.parametrize("name", UNUSUAL)
def test_unusual_codecs(tmp_path, name):
    values = numbers((13, 19), "i4")
    write_with_codecs(tmp_path / "a", values, (8, 12), UNUSUAL[name])
    if name == "transposed delta":  # zarr 3.1 does not get back what it writes
        with warnings.catch_warnings(action="ignore"):
            values = zarr.open_array(tmp_path / "a")[...]
    with warnings.catch_warnings(action="error"):
        assert_reads(open_source(tmp_path / "a"), values)


@pytest.mark.parametrize("order", "CF")
def test_version_2_filters(tmp_path, order):
    values = numbers((13, 19), "f8") / 4
    filters = [numcodecs.FixedScaleOffset(0, 4, "f8", "i2"), numcodecs.Delta("i2")]
    write_array(tmp_path / "a", values, chunks=(5, 7), zarr_format=2, filters=filters, order=order)
    assert_reads(open_source(tmp_path / "a"), values)


def test_zstd_frames_that_are_split_or_do_not_say_their_size(tmp_path):
    values = numbers((4, 50), "u1")
    write_array(tmp_path / "a", values, chunks=(2, 50))
    (tmp_path / "a/c/0/0").write_bytes(b"".join(numcodecs.Zstd().encode(row) for row in values[:2]))
    last_raw_block = (100 << 3 | 1).to_bytes(3, "little")
    (tmp_path / "a/c/1/0").write_bytes(b"\x28\xb5\x2f\xfd\x00\x00" + last_raw_block + values[2:].tobytes())
    assert_reads(open_source(tmp_path / "a"), values)


def test_gzip_streams_that_are_long_or_follow_one_another(tmp_path):
    values = numbers((2, 400_000), "u1")
    values[1] = 7
    write_array(tmp_path, values, chunks=values.shape, compressors=codecs.GzipCodec(level=0))
    (tmp_path / "c/0/0").write_bytes(b"".join(gzip.compress(row.tobytes(), 1) for row in values))
    assert_reads(open_source(tmp_path), values)


def edit(file, **changes):
    document = json.loads(file.read_text()) | changes
    file.write_text(json.dumps({key: value for key, value in document.items() if value is not ...}))


@pytest.mark.parametrize(("fill", "value"), [("NaN", np.nan), ("-Infinity", -np.inf), ("0x3fc00000", 1.5), (2, 2)])
def test_spellings_of_the_fill_value(tmp_path, fill, value):
    zarr.create_array(tmp_path / "a", shape=(2, 3), dtype="f4")
    edit(tmp_path / "a/zarr.json", fill_value=fill)
    assert_reads(open_source(tmp_path / "a"), np.full((2, 3), value))


def test_null_fill_and_nested_keys_that_are_not_declared(tmp_path):
    values = numbers((6, 6))
    values[4:] = 0
    write_array(
        tmp_path / "a", values, chunks=(2, 3), zarr_format=2, chunk_key_encoding={"name": "v2", "separator": "/"}
    )
    edit(tmp_path / "a/.zarray", dimension_separator=..., fill_value=None)
    assert_reads(open_source(tmp_path / "a"), values)


@pytest.mark.skipif(not hasattr(zarr.Array, "read_chunk_sizes"), reason="this zarr has regular grids only")
def test_a_grid_that_only_zarr_knows(tmp_path):
    values = numbers((10, 6))
    with zarr.config.set({"array.rectilinear_chunks": True}):
        write_array(tmp_path / "a", values, chunks=[[2, 5, 3], [4, 2]])
        assert_reads(open_source(tmp_path / "a"), values)
