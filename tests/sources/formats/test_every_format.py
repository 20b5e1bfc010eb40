"""What holds for all formats alike."""

import sys

import numpy as np
import pytest

from daskjl.errors import InputError, RunError
from daskjl.sources.opening import open_source
from tests.sources.formats.writers import WRITERS, write_parts
from tests.sources.helpers import assert_reads, numbers

VALUES = numbers((60, 12))
every_format = pytest.mark.parametrize("kind", WRITERS)


@pytest.mark.system
@every_format
def test_parts_on_disk_and_on_s3(server, kind):
    write_parts(server.root / "d", kind, VALUES, [0, 25, 25, 26])
    assert_reads(open_source(server.root / "d"), VALUES)
    assert_reads(open_source(f"{server.url}/d", server.options), VALUES, 1)


@pytest.mark.system
@pytest.mark.parametrize("kind", ["wide.parquet", "four.nc", "tensors.safetensors"])
def test_a_larger_remote_file_is_fetched_once_in_few_requests(server, kind):
    values = numbers((4000, 100)) / numbers((4000, 100), seed=1)
    settings = {"wide.parquet": {"row_group_size": 2000}, "four.nc": {"unlimited_dims": ["time"]}}.get(kind, {})
    WRITERS[kind](server.root / kind, values, **settings)
    np.testing.assert_array_equal(open_source(f"{server.url}/{kind}", server.options).read(0, 4000), values)
    assert len(server.requests) <= 12
    assert server.downloaded(kind) <= 1.1 * (server.root / kind).stat().st_size


@every_format
def test_a_cut_file_is_bad_input(tmp_path, kind):
    WRITERS[kind](path := tmp_path / kind, VALUES)
    content = path.read_bytes()
    for length in (0, 6, len(content) // 2, len(content) - 9):
        path.write_bytes(content[:length])
        with pytest.raises(InputError, match=f"{kind}.* (truncated|damaged)"):
            open_source(path).read(0, 60)


@every_format
def test_a_file_that_is_replaced_is_noticed(tmp_path, kind):
    WRITERS[kind](path := tmp_path / kind, VALUES)
    source = open_source(path)
    before = source.fingerprints([range(60)])
    WRITERS[kind](path, VALUES[:50] + 1)
    assert open_source(path).fingerprints([range(50)]) != before
    with pytest.raises(RunError, match="changed during the run"):
        source.check_unchanged()


@pytest.mark.parametrize(
    ("kind", "module", "extra"),
    [("lists.parquet", "pyarrow.parquet", "parquet"), ("csr.h5ad", "h5py", "hdf5"), ("four.nc", "h5py", "netcdf")],
)
def test_a_missing_library_gives_the_line_to_install(tmp_path, monkeypatch, kind, module, extra):
    write_parts(tmp_path, kind, VALUES, [30])
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"pip install 'daskjl\[{extra}\]'"):
        open_source(tmp_path)
