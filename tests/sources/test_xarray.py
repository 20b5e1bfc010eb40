"""xarray itself is the reference."""

import numpy as np
import pytest
import xarray
import zarr

from daskjl.errors import InputError
from daskjl.sources.opening import open_source
from tests.sources.helpers import assert_reads, write_array

pytestmark = pytest.mark.filterwarnings("ignore")

STORED = np.arange(-12, 12).reshape(4, 6)


def write(path, zarr_format, dtype, attributes, fill=None):
    group = zarr.open_group(path, mode="w", zarr_format=zarr_format)
    attributes = dict(attributes)
    if zarr_format == 2:
        attributes["_ARRAY_DIMENSIONS"] = ["time", "x"]
        settings = {"fill_value": fill}
    else:
        attributes |= {} if fill is None else {"_FillValue": fill}
        settings = {"dimension_names": ["time", "x"]}
    return group.create_array("v", data=STORED.astype(dtype), chunks=(3, 4), attributes=attributes, **settings)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    ("dtype", "attributes", "fill"),
    [
        ("i2", {}, None),
        ("i2", {}, -3),
        ("i4", {}, 0),
        ("i2", {"scale_factor": -0.1, "add_offset": 273.15}, -3),
        ("i4", {"add_offset": 0.5}, None),
        ("f4", {"scale_factor": 0.3}, None),
        ("f4", {"missing_value": [1.0, 2.0]}, None),
        ("i8", {"missing_value": 5}, 6),
        ("i1", {"_Unsigned": "true"}, None),
        ("i1", {"_Unsigned": "true", "scale_factor": 0.5}, -1),
        ("u1", {"_Unsigned": "false"}, 3),
    ],
)
def test_values_and_type_are_xarrays(tmp_path, zarr_format, dtype, attributes, fill):
    write(tmp_path, zarr_format, dtype, attributes, fill)
    expected = xarray.open_zarr(tmp_path, consolidated=False, chunks=None)["v"].values
    source = open_source(tmp_path)
    assert_reads(source, expected)
    assert (source.dtype, source.description.row_dimension) == (expected.dtype, "time")


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("fill", [np.nan, -9999.9, 1e20])
def test_float_gaps_as_xarray_writes_them(tmp_path, zarr_format, fill):
    values = np.where(STORED % 5, STORED, np.nan).astype("f4")
    dataset = xarray.Dataset({"v": (("time", "x"), values)}, {"time": np.arange(4)})
    dataset.to_zarr(tmp_path / "a", zarr_format=zarr_format, encoding={"v": {"_FillValue": fill}})
    assert_reads(open_source(tmp_path / "a"), values)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_elsewhere_a_fill_value_is_a_number(tmp_path, zarr_format):
    write_array(
        tmp_path, STORED, zarr_format=zarr_format, fill_value=0, attributes={"scale_factor": 2, "_FillValue": 1}
    )
    assert_reads(open_source(tmp_path), STORED)


def test_the_fill_value_that_hides_zeros_is_named(tmp_path):
    write(tmp_path, 2, "f4", {}, 0)
    assert "fill value 0" in open_source(tmp_path).non_finite_hint()
    write(tmp_path, 2, "f4", {}, 7)
    assert "fill value 0" not in open_source(tmp_path).non_finite_hint()


def test_nonsense_attributes(tmp_path):
    write(tmp_path, 3, "i2", {"scale_factor": "large"})
    with pytest.raises(InputError, match="scale_factor"):
        open_source(tmp_path)


@pytest.mark.parametrize("chunks", [None, {}])
def test_xarray_objects_stay_lazy_and_tell_their_store(tmp_path, chunks):
    write(tmp_path, 3, "i2", {"scale_factor": 0.5}, -3)
    dataset = xarray.open_zarr(tmp_path, consolidated=False, chunks=chunks)
    source = open_source(dataset["v"].T)
    assert [place.path for place in source.reads_from()] == [str(tmp_path / "v")]
    assert source.description.row_dimension == "x"
    assert_reads(source, dataset["v"].values.T)
    assert_reads(open_source(dataset.compute()), dataset["v"].values)


def test_a_zarr_array_in_memory_follows_the_same_rules():
    array = write({}, 2, "i2", {"scale_factor": 0.5}, -3)
    assert_reads(open_source(array), np.where(STORED == -3, np.nan, STORED * 0.5))
