"""Other programs read a target, and notice a flipped bit."""

import json
import subprocess
import sys
import zlib
from functools import partial

import anndata
import numpy as np
import pytest
import tensorstore
import xarray
import zarr

import daskjl
from daskjl.targets.array import TargetArray
from daskjl.targets.encodings import Crc32c, StoredZlib
from tests.operations.stores import assert_projection_of, assert_same_bits, random_rows, stored, values_of
from tests.storage.helpers import environment_with

X = random_rows(100, 300)


def projected(tmp_path, zarr_format, **keywords):
    zarr.open_group(tmp_path / "out.zarr", zarr_format=zarr_format)
    daskjl.project(X, tmp_path / "out.zarr/y", k=32, **keywords)
    return tmp_path / "out.zarr/y"


def by_tensorstore(target):
    driver = "zarr3" if (target / "zarr.json").exists() else "zarr"
    return tensorstore.open({"driver": driver, "kvstore": f"file://{target}"}).result().read().result()


def by_xarray(target):
    return xarray.open_zarr(target.parent, consolidated=False)[target.name].values


def flip_a_bit(target):
    chunk = next(file for file in (target / "0.0", target / "c/0/0") if file.exists())
    content = bytearray(chunk.read_bytes())
    content[100] ^= 4
    chunk.write_bytes(content)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("dtype", ["float16", "float32", "float64"])
def test_every_reader_gets_the_values_or_an_error(tmp_path, zarr_format, dtype):
    target = projected(tmp_path, zarr_format, dtype=dtype)
    expected = daskjl.Projection(300, 32).apply(X.astype(np.promote_types(dtype, "f4"))).astype(dtype)
    for read in (values_of, by_tensorstore, by_xarray):
        assert read(target).dtype == dtype
        np.testing.assert_array_equal(read(target), expected)
    flip_a_bit(target)
    for read in (values_of, by_tensorstore, by_xarray):
        with pytest.raises((ValueError, zlib.error), match=r"(?i)checksum|digest|data check|decoding zlib"):
            read(target)


@pytest.mark.parametrize("length", [1, 0xFFFE, 0xFFFF, 0x10000, 2 * 0xFFFF, 200_000])
def test_stored_blocks_are_a_zlib_stream_at_every_length(length):
    values = np.random.default_rng(0).integers(0, 256, length, np.uint8)
    body, checksum = StoredZlib.encode(values)
    assert zlib.decompress(b"".join((body, checksum))) == values.tobytes()
    assert len(body) == StoredZlib.body_bytes(length)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_target_still_updates_after_zarr_has_rewritten_its_metadata(tmp_path, zarr_format):
    target = projected(tmp_path, zarr_format)
    zarr.open_array(target, mode="r+").attrs["owner"] = "someone"
    assert daskjl.project(X, target, k=32).rows_projected == 0
    flip_a_bit(target)
    assert 0 < daskjl.project(X, target, k=32, checksum=True).rows_projected < len(X)
    assert_projection_of(target, X)


@pytest.mark.parametrize("remote", [False, True])
def test_an_old_target_keeps_its_codec_until_it_is_converted_as_the_manual_says(server, monkeypatch, remote):
    source, target = stored(server.root / "x", X[:60]), server.root / "out.zarr/y"
    zarr.open_group(target.parent, zarr_format=2)
    zarr.consolidate_metadata(target.parent)
    given = f"{server.url}/out.zarr/y" if remote else target
    usual_command = partial(daskjl.project, source, given, k=32, seed=7, storage_options=server.options)
    with monkeypatch.context() as as_release_1:
        as_release_1.setattr(TargetArray, "encoding", Crc32c)
        usual_command()
    zarr.open_array(target).attrs["owner"] = "someone"
    zarr.open_array(source).append(X[60:])
    assert usual_command().rows_reused > 0
    document = json.loads((target / ".zarray").read_text())
    assert document["compressor"] == {"id": "crc32c"}

    (target / ".zarray").write_text(json.dumps(document | {"compressor": {"id": "zlib", "level": 0}}))
    with pytest.raises(zlib.error, match="header"):
        values_of(target)
    assert usual_command().rows_projected == len(X)
    assert_same_bits(by_tensorstore(target), daskjl.Projection(300, 32, seed=7).apply(X))
    converted = zarr.open_consolidated(target.parent, mode="r")["y"]
    assert_same_bits(converted[:], by_tensorstore(target))
    assert converted.attrs["owner"] == "someone"


READ_WITH_ZARR_2 = """
import sys, zlib, numpy, zarr
assert zarr.__version__.startswith("2.")
store = zarr.open_consolidated(sys.argv[1], mode="r")
store.visitvalues(lambda node: None)
try:
    numpy.save(sys.argv[2], store["obsm/X_jl"][:])
except zlib.error:
    sys.exit(7)
"""


@pytest.mark.system
@pytest.mark.filterwarnings("ignore:Writing zarr v2")
def test_zarr_python_2_reads_the_whole_anndata_store(tmp_path):
    environment = environment_with("DASKJL_ZARR_2", "zarr-python 2")
    store = tmp_path / "cells.zarr"
    anndata.io.write_elem(zarr.open_group(store, mode="w", zarr_format=2), "/", anndata.AnnData(X))
    zarr.consolidate_metadata(store)
    daskjl.project(store, store / "obsm/X_jl", k=32)
    command = [sys.executable, "-c", READ_WITH_ZARR_2, store, tmp_path / "read.npy"]
    subprocess.run(command, env=environment, check=True)
    assert_same_bits(np.load(tmp_path / "read.npy"), daskjl.Projection(300, 32).apply(X))
    flip_a_bit(store / "obsm/X_jl")
    assert subprocess.run(command, env=environment).returncode == 7
