"""Small files that declare more than can be read are refused as bad input, before anything large is allocated."""

import json
import struct

import h5py
import netCDF4
import numpy as np
import pytest
import zarr

from daskjl.errors import InputError
from daskjl.operations.scan import open_rows
from daskjl.sources.opening import open_source
from tests.sources.formats.writers import h5ad
from tests.sources.helpers import numbers, peak_of


def assert_refused(source, message, **options):
    def attempt():
        with pytest.raises(InputError, match=message) as refusal:
            open_source(source, **options)
        assert len(str(refusal.value)) < 600

    assert peak_of(attempt) < 100e6


@pytest.mark.parametrize(
    ("shape", "chunks", "message"),
    [
        ((10**8, 1000), (1, 1), "100,000,000,000 chunks, past the limit of 4,294,967,296"),
        ((100, 10**11), (1, 10**6), "past the limit"),
    ],
)
def test_huge_arrays_in_every_format(tmp_path, shape, chunks, message):
    zarr.create_array(tmp_path / "x.zarr", shape=shape, chunks=chunks, dtype="f4")
    with h5py.File(tmp_path / "x.h5", "w") as file:
        assert_refused(file.create_dataset("x", shape, "f4", chunks=chunks), message)
    with netCDF4.Dataset(tmp_path / "x.nc", "w") as file:
        file.createDimension("row", shape[0]), file.createDimension("cell", shape[1])
        assert_refused(file.createVariable("x", "f4", ("row", "cell"), chunksizes=chunks), message)
    for name in ("x.zarr", "x.h5", "x.nc", "*.h5"):
        assert_refused(tmp_path / name, message)


@pytest.mark.parametrize("shape", [(100, 10**11), (10**11, 100), (10**7, 10**7)])
@pytest.mark.parametrize("chunks", [None, (100, 100), "one written"])
def test_a_huge_dataset_with_next_to_nothing_written(tmp_path, shape, chunks):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        dataset = file.create_dataset("x", shape, "f4", chunks=chunks and (100, 100))
        if chunks == "one written":
            dataset[0, 0] = 1
    assert_refused(tmp_path / "x.h5", "past the limit")


def test_a_billion_tiny_chunks_that_were_never_written(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", (10**6, 1000), "f4", chunks=(1, 1))[0, 0] = 1
    assert_refused(tmp_path / "x.h5", "past the limit of .* 67,108,864 chunks")


def test_a_record_far_beyond_the_others(tmp_path):
    with netCDF4.Dataset(tmp_path / "x.nc", "w") as file:
        file.createDimension("time", None), file.createDimension("cell", 1000)
        file.createVariable("x", "f4", ("time", "cell"))[0] = 1
        file.createVariable("time", "f8", ("time",))[10**9] = 1
    assert_refused(tmp_path / "x.nc", "under 1 in 1,000 of its chunks was written")


def test_very_long_names(tmp_path):
    message = "takes 100,000,000 bytes, past the limit of 65,536"
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["x"] = numbers((50, 4))
        file.create_dataset("ids", (50,), "S100000000")
    assert_refused(tmp_path / "x.h5", message, ids="ids")
    for table, length in [("obs", 50), ("var", 4)]:
        h5ad(tmp_path / "x.h5ad", numbers((50, 4)))
        with h5py.File(tmp_path / "x.h5ad", "a") as file:
            del file[f"{table}/_index"]
            file.create_dataset(f"{table}/_index", (length,), "S100000000")
        assert_refused(tmp_path / "x.h5ad", message)
    for form in ("NETCDF4", "NETCDF3_64BIT_DATA"):
        with netCDF4.Dataset(tmp_path / "x.nc", "w", format=form) as file:
            file.set_fill_off()
            file.createDimension("row", 2), file.createDimension("letter", 10**8)
            file.createVariable("x", "f4", ("row", "row"))
            file.createVariable("ids", "S1", ("row", "letter"))
        assert_refused(tmp_path / "x.nc", message, ids="ids")


def test_wide_names_within_the_limit_are_read_in_pieces(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["x"] = numbers((3000, 2))
        file.create_dataset("ids", (3000,), "S60000", chunks=(10,))[2999] = b"last"
    ids = open_source(tmp_path / "x.h5", ids="ids").ids
    assert peak_of(lambda: np.testing.assert_array_equal(ids.read(0, 3000), [""] * 2999 + ["last"])) < 60e6


def safetensors_file(path, header):
    path.write_bytes(struct.pack("<Q", len(text := json.dumps(header).encode())) + text + bytes(4))
    return path


def classic_file(path, dimensions, axes):
    """With one variable, all of whose axes are the first dimension."""
    name = struct.pack(">i4s", 1, b"x")
    header = b"CDF\1" + struct.pack(">3i", 0, 10, dimensions) + (name + struct.pack(">i", 2**31 - 1)) * dimensions
    header += struct.pack(">4i", 0, 0, 11, 1) + name + struct.pack(">i", axes) + bytes(4 * axes)
    path.write_bytes(header + struct.pack(">5i", 0, 0, 5, 4, 0))
    return path


def test_very_many_axes(tmp_path):
    message = "200,000 axes, past the limit of 64"
    for length in (1, 2**40):
        tensor = {"dtype": "F32", "shape": [length] * 200_000, "data_offsets": [0, 4]}
        assert_refused(safetensors_file(tmp_path / "x.safetensors", {"x": tensor}), message)
    assert_refused(classic_file(tmp_path / "x.nc", 1, 200_000), message)
    zarr.create_array(tmp_path / "x.zarr", shape=(1, 1), dtype="f4", zarr_format=2)
    document = json.loads((metadata := tmp_path / "x.zarr/.zarray").read_text())
    metadata.write_text(json.dumps(document | {"shape": [1] * 200_000, "chunks": [1] * 200_000}))
    assert_refused(tmp_path / "x.zarr", message)


def test_very_long_headers(tmp_path):
    path = safetensors_file(tmp_path / "x.safetensors", {"__metadata__": {"note": "x" * 2**24}})
    assert_refused(path, "header of .* is longer than the limit of 16")
    assert_refused(classic_file(tmp_path / "x.nc", 300_000, 2), "than the limit of 262,144")


@pytest.mark.parametrize("shape", [(200, -8, -8), (-200, 64), (True, 64), (1,) * 100])
def test_impossible_shapes_in_npy(tmp_path, shape):
    with (tmp_path / "x.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
        file.write(bytes(200 * 64 * 4))
    assert_refused(tmp_path / "x.npy", "negative or no number|past the limit")


def test_negative_lengths_in_zarr(tmp_path):
    zarr.create_array(tmp_path, shape=(200, 8, 8), dtype="f4", zarr_format=2)
    document = json.loads((tmp_path / ".zarray").read_text())
    (tmp_path / ".zarray").write_text(json.dumps(document | {"shape": [200, -8, -8]}))
    assert_refused(tmp_path, "damaged")


def test_an_unwritten_zarr_array_is_refused_if_very_wide_but_not_if_very_tall(tmp_path):
    zarr.create_array(tmp_path / "wide", shape=(100, 10**11), chunks=(100, 10**5), dtype="f4")
    assert_refused(tmp_path / "wide", "under 1 in 1,000,000 of its chunks was written")
    zarr.create_array(tmp_path / "tall", shape=(10**11, 100), chunks=(10**4, 100), dtype="f4")
    assert not open_rows(tmp_path / "tall").read(5, 7).any()


def test_very_wide_rows_with_few_chunks_are_sound(tmp_path):
    zarr.create_array(tmp_path, shape=(100, 2**33), chunks=(1, 2**22), dtype="f4")[7, 5] = 1
    assert open_rows(tmp_path).read(7, 8, range(4, 7)).tolist() == [[0, 1, 0]]
