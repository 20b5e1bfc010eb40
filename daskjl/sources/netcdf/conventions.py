"""What the CF conventions say of a dataset's variables."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from daskjl.sources.cf_encoding import CfEncoding, cf_encoding_of

_NAMING = ("bounds", "climatology", "coordinates")
PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
ATTRIBUTES = (*_NAMING, *PACKING, "units", "calendar")
"""All that decide how a variable is read."""

# The library's NC_FILL constants. It advises against taking those of single bytes for missing values.
_DEFAULT_FILLS = {
    "i2": -(2**15) + 1,
    "u2": 2**16 - 1,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
    "f4": 15.0 * 2**119,
    "f8": 15.0 * 2**119,
}


def default_fill(dtype: np.dtype[Any]) -> float | None:
    """What netCDF stores for a missing value of this type, in a variable that has no `_FillValue`."""
    return _DEFAULT_FILLS.get(dtype.str[1:])


def text_of(stored: bytes) -> str:
    """Names and attributes should be UTF-8, but older programs wrote Latin-1."""
    try:
        return stored.decode()
    except UnicodeDecodeError:
        return stored.decode("latin-1")


def auxiliary_names(variables: Mapping[str, Mapping[str, Any]]) -> set[str]:
    """Of the variables that only describe others, such as `time_bnds` or a curved grid's latitudes.

    `variables` maps paths to attributes. Subsetting often loses the attribute `bounds`, so the usual names count too.
    """
    named = {word for found in variables.values() for key in _NAMING for word in str(found.get(key, "")).split()}
    named |= {f"{path.rpartition('/')[2]}_{end}" for path in variables for end in ("bnds", "bounds")}
    return {path for path in variables if path.rpartition("/")[2] in named or path.endswith("_bnds")}


def plain_attributes(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """With Python's numbers and lists in place of NumPy's."""
    return {
        key: value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        for key, value in attributes.items()
    }


def typed_encoding(name: str, attributes: Mapping[str, Any], dtype: np.dtype[Any]) -> CfEncoding | None:
    """Attributes have types in netCDF, unlike in Zarr, and xarray unpacks in float32 if theirs is that."""
    cf = cf_encoding_of(name, {"attributes": {**plain_attributes(attributes), "_ARRAY_DIMENSIONS": [name]}}, dtype)
    scale, offset = attributes.get("scale_factor"), attributes.get("add_offset")
    is_int32 = dtype.kind in "iu" and dtype.itemsize == 4
    single = isinstance(scale, np.float32) and (offset is None or (isinstance(offset, np.float32) and not is_int32))
    return replace(cf, dtype=np.dtype(np.float32)) if cf and single else cf


def with_default_fill(cf: CfEncoding | None, name: str, dtype: np.dtype[Any], *, has_gaps: bool) -> CfEncoding | None:
    """For a variable without `_FillValue`. Plain integers become floats only if it is known to have gaps."""
    dtype = dtype.newbyteorder("=")
    if (fill := default_fill(dtype)) is None or (cf and cf.stored_as != dtype):
        return cf
    if cf is None and has_gaps and dtype.kind != "f":
        return CfEncoding(dtype, np.promote_types(dtype, np.float32), (fill,), None, None, False)
    return replace(cf or CfEncoding(dtype, dtype, (), None, None, False), default_fill=fill, name=name)
