"""Zarr stores as other programs write and serve them."""

import json

import numpy as np
import pytest
import zarr

from daskjl.errors import InputError
from daskjl.sources.opening import open_source
from tests.sources.helpers import assert_reads, counted, numbers

VALUES = numbers((8, 6))


@pytest.mark.parametrize("size", [None, "2", "0"])
@pytest.mark.parametrize("mode", ["zarr", "nczarr"])
def test_netcdf_c(tmp_path, mode, size):
    netcdf = pytest.importorskip("netCDF4")
    with netcdf.Dataset(f"file://{tmp_path}/a.zarr#mode={mode},file", "w") as store:
        store.createDimension("time", 8)
        store.createDimension("x", 6)
        variable = store.createVariable("v", "i2", ["time", "x"], zlib=True, fill_value=-5, chunksizes=(3, 4))
        variable.scale_factor = 0.5
        variable[:] = np.ma.masked_greater(VALUES, 80)
    if mode == "nczarr":  # inside groups, its earlier versions name the dimensions only in their own way
        del zarr.open_array(tmp_path / "a.zarr/v").attrs["_ARRAY_DIMENSIONS"]
    if size is not None:  # as its earlier versions write it
        document = json.loads((file := tmp_path / "a.zarr/v/.zarray").read_text())
        document["filters"][0]["elementsize"], document["compressor"]["level"] = size, "4"
        file.write_text(json.dumps(document))
    assert_reads(open_source(tmp_path / "a.zarr"), np.where(VALUES > 80, np.nan, VALUES))


@pytest.mark.parametrize("form", ["v2", "v3", "shards", "big-endian"])
def test_bfloat16_from_tensorstore(tmp_path, form):
    tensorstore, bfloat16 = pytest.importorskip("tensorstore"), pytest.importorskip("ml_dtypes").bfloat16
    metadata = (
        ({"dtype": "bfloat16"} if form == "v2" else {"data_type": "bfloat16"})
        | {"fill_value": 1.5}
        | ({"codecs": [{"name": "bytes", "configuration": {"endian": "big"}}]} if form == "big-endian" else {})
    )
    array = tensorstore.open(
        {"driver": "zarr" if form == "v2" else "zarr3", "kvstore": f"file://{tmp_path}", "metadata": metadata},
        create=True,
        dtype=tensorstore.bfloat16,
        shape=(8, 6),
        chunk_layout=tensorstore.ChunkLayout(
            read_chunk_shape=(2, 3), write_chunk_shape=(4, 6) if form == "shards" else (2, 3)
        ),
    ).result()
    array[:6].write((VALUES[:6] / 7).astype(bfloat16)).result()
    source = open_source(tmp_path)
    assert (source.dtype, counted(source)) == (np.float32, (6, 2))
    assert_reads(source, array.read().result().astype("f4"))


@pytest.mark.filterwarnings("ignore:Consolidated")
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_web_server_that_cannot_list(server, zarr_format):
    group = zarr.open_group(server.root / "a.zarr", zarr_format=zarr_format)
    array = group.create_array("deep/values", data=VALUES[:5], chunks=(4, 6))
    group.create_array("time", data=np.arange(5))
    with pytest.raises(InputError, match="cannot list it, name the array by its path"):
        open_source(f"{server.web_url}/a.zarr")
    zarr.consolidate_metadata(server.root / "a.zarr")
    array.append(VALUES[5:])
    assert_reads(open_source(f"{server.web_url}/a.zarr"), VALUES)


@pytest.mark.parametrize("link", [".zattrs", ".zarray", "1.0"])
def test_a_broken_link_is_never_an_absent_file(tmp_path, link):
    group = zarr.open_group(tmp_path, zarr_format=2)
    group.create_array(
        "v", data=VALUES, chunks=(4, 6), attributes={"_ARRAY_DIMENSIONS": ["time", "x"], "scale_factor": 2}
    )
    (tmp_path / "v" / link).unlink()
    (tmp_path / "v" / link).symlink_to(tmp_path / "annex/absent")
    with pytest.raises(InputError, match="is a broken link"):
        open_source(tmp_path / "v").read(0, 8)


@pytest.mark.system
def test_names_on_an_object_store_are_no_patterns(server):
    for name, values in {
        "run[1].zarr": VALUES,
        "run1.zarr": -VALUES,
        "run*.zarr": 2 * VALUES,
        "run?.zarr": 3 * VALUES,
    }.items():
        zarr.open_group(server.root / name).create_array("v", data=values, chunks=(2, 3))
    for name, factor in {"run[1].zarr": 1, "run*.zarr": 2, "run?.zarr": 3}.items():
        source = open_source(f"{server.url}/{name}", server.options)
        assert_reads(source, factor * VALUES)
        assert counted(source) == (8, 0)
