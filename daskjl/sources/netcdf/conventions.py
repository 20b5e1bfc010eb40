"""What the CF conventions say of a dataset's variables."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from daskjl.sources.cf_encoding import CfEncoding, cf_encoding_of

_NAMING = ("bounds", "climatology", "coordinates")
ATTRIBUTES = (*_NAMING, "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned", "units", "calendar")
"""All that are looked at."""


def auxiliary_names(variables: Mapping[str, Mapping[str, Any]]) -> set[str]:
    """Of the variables that only describe others, such as `time_bnds` or a curved grid's latitudes.

    `variables` maps paths to attributes. Subsetting often loses the attribute `bounds`, so the usual names count too.
    """
    named = {word for found in variables.values() for key in _NAMING for word in str(found.get(key, "")).split()}
    named |= {f"{path.rpartition('/')[2]}_{end}" for path in variables for end in ("bnds", "bounds")}
    return {path for path in variables if path.rpartition("/")[2] in named or path.endswith("_bnds")}


def typed_encoding(name: str, attributes: Mapping[str, Any], dtype: np.dtype[Any]) -> CfEncoding | None:
    """Attributes have types in netCDF, unlike in Zarr, and xarray unpacks in float32 if theirs is that."""
    plain = {
        key: value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        for key, value in attributes.items()
    }
    cf = cf_encoding_of(name, {"attributes": {**plain, "_ARRAY_DIMENSIONS": [name]}}, dtype)
    scale, offset = attributes.get("scale_factor"), attributes.get("add_offset")
    is_int32 = dtype.kind in "iu" and dtype.itemsize == 4
    single = isinstance(scale, np.float32) and (offset is None or (isinstance(offset, np.float32) and not is_int32))
    return replace(cf, dtype=np.dtype(np.float32)) if cf and single else cf
