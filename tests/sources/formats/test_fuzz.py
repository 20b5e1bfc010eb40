"""The headers that daskjl parses itself, changed at random.

Each file must be refused as bad input or read; and if the format's own library reads it too, both must agree.
DASKJL_FUZZ_CASES sets the number of cases, for a longer search.
"""

import io
import os
import random
import re
import struct
import zipfile

import numpy as np
import pytest
import safetensors.numpy
import scipy.io
import scipy.sparse
import xarray as xr

from daskjl.errors import InputError
from daskjl.sources.opening import open_source
from tests.sources.helpers import dense, numbers, sparse_numbers

pytestmark = pytest.mark.filterwarnings("ignore")

CASES = int(os.environ.get("DASKJL_FUZZ_CASES", "300"))
VALUES = numbers((6, 2, 3))
NUMBERS = [0, 1, 2, 3, 5, 6, 11, 12, 65, 255, 2**16, 2**31 - 1, 2**31, 2**32 - 1, 2**40, 2**63, 2**64, -1, -8]
WORDS = ["", "[]", "{}", "()", "null", "None", "true", "True", "1.5", "1e999", '"x"', "'O'", '"F8_E4M3"', '"BF16"']
WORDS += ["'>i2'", "'<c8'", "'(2,)f4'", "'S0'", "'<U3'", "'M8[s]'", "[('a', 'f4')]", "'<f16'", "[[1]]", '"BOOL"']


def changed_bytes(content, rng):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 4])):
        at, kind = rng.randrange(len(content)), rng.random()
        if kind < 0.4:
            content[at] = rng.choice([rng.randrange(256), content[at] ^ 1 << rng.randrange(8)])
        elif kind < 0.9:
            content[at - at % 4 : at - at % 4 + 4] = struct.pack(">I", rng.choice(NUMBERS) % 2**32)
        else:
            content[at : at + rng.randrange(9)] = rng.randbytes(rng.randrange(1, 9))
    return bytes(content)


def changed_text(text, rng):
    """With a number, a string or a list replaced."""
    pattern = rng.choice([r"\d+", r"\d+", r"'[^']*'|\"[^\"]*\"|False", r"\[[^]]*\]|\([^)]*\)"])
    found = rng.choice(list(re.finditer(pattern, text)))
    return text[: found.start()] + str(rng.choice(rng.choice([NUMBERS, WORDS]))) + text[found.end() :]


def changed_npy(content, rng):
    if rng.random() < 0.3:
        return changed_bytes(content, rng)
    end = 10 + int.from_bytes(content[8:10], "little")
    header = changed_text(content[10:end].decode(), rng).encode()
    return content[:8] + struct.pack("<H", len(header)) + header + content[end:]


def fuzz(path, change, reference=None, **options):
    """`change(rng)` gives a file's content, and `reference(path)` its values."""
    refused = 0
    for seed in range(CASES):
        path.write_bytes(change(random.Random(seed)))
        try:
            source = open_source(path, **options)
            source.tile_memory(source.rows), source.fingerprints([range(source.rows)])
            source.description.schema and source.description.schema.to_text()
            values = source.read(0, min(source.rows, 100))
            source.ids and source.ids.read(0, values.shape[0])
        except InputError:
            refused += 1
            continue
        except Exception as error:
            error.add_note(f"with the seed {seed}")
            raise
        try:
            expected = reference(path)
        except Exception:
            continue
        np.testing.assert_array_equal(dense(values), expected.reshape(len(expected), -1)[:100], f"seed {seed}")
    assert 0 < refused < CASES


def test_npy(tmp_path):
    np.save(buffer := io.BytesIO(), VALUES)
    fuzz(tmp_path / "x.npy", lambda rng: changed_npy(buffer.getvalue(), rng), np.load)


def test_safetensors(tmp_path):
    content = safetensors.numpy.save({"x": VALUES, "ids": np.arange(6)}, {"note": "text"})
    end = 8 + int.from_bytes(content[:8], "little")

    def change(rng):
        if rng.random() < 0.3:
            return changed_bytes(content, rng)
        header = changed_text(content[8:end].decode(), rng).encode()
        return struct.pack("<Q", len(header)) + header + content[end:]

    def reference(path):
        (matrix,) = (tensor for tensor in safetensors.numpy.load(path.read_bytes()).values() if tensor.ndim > 1)
        return matrix

    fuzz(tmp_path / "x.safetensors", change, reference, ids="ids")


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
def test_netcdf_3(tmp_path, form):
    times = ("time", np.arange(6.0), {"units": "days since 2000-01-01", "calendar": "standard"})
    cube = xr.Dataset({"x": (("time", "y", "z"), VALUES, {"units": "K"})}, {"time": times, "y": ["a", "bc"], "h": 2.0})
    packing = {"x": {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}}
    cube.to_netcdf(path := tmp_path / "x.nc", engine="netcdf4", format=form, unlimited_dims=["time"], encoding=packing)
    content = path.read_bytes()

    def reference(path):
        """By SciPy, which lacks the 64-bit data format: the netCDF library itself can crash on such files."""
        with xr.open_dataset(io.BytesIO(path.read_bytes()), engine="scipy", decode_times=False) as decoded:
            return decoded["x"].values

    fuzz(path, lambda rng: changed_bytes(content, rng), reference if "CLASSIC" in form else None)


def test_sparse_npz(tmp_path):
    archives = []
    for form in ("csr", "csc", "coo", "bsr", "dia"):
        scipy.sparse.save_npz(buffer := io.BytesIO(), sparse_numbers((6, 6), 0.5).asformat(form))
        with zipfile.ZipFile(buffer) as archive:
            archives.append({name: archive.read(name) for name in archive.namelist()})

    def change(rng):
        members = rng.choice(archives)
        chosen = rng.choice(list(members))
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
            for name, content in members.items():
                if name == chosen and rng.random() < 0.5:
                    content = changed_npy(content, rng)
                elif name == chosen:
                    content = content[:128] + changed_bytes(content[128:], rng)
                archive.writestr(name, content)
        return buffer.getvalue()

    fuzz(tmp_path / "x.npz", change)
