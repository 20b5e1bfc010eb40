"""The Zarr metadata of a target and its groups, as plain JSON in either format.

These few documents are written here rather than through zarr, so that each change is one atomic
file write under the run's claim, and so that a store's other entries are never parsed or rewritten.
"""

from typing import Any

import numpy as np

Documents = dict[str, dict[str, Any]]

METADATA_FILES = ("zarr.json", ".zarray", ".zattrs")


def group_documents(zarr_format: int, attributes: dict[str, Any]) -> Documents:
    if zarr_format == 2:
        return {".zattrs": attributes, ".zgroup": {"zarr_format": 2}}
    return {"zarr.json": {"zarr_format": 3, "node_type": "group", "attributes": attributes}}


def array_documents(
    zarr_format: int,
    shape: tuple[int, int],
    band_rows: int,
    dtype: np.dtype[Any],
    compressor: dict[str, Any],
    dimensions: tuple[str, str],
    attributes: dict[str, Any],
) -> Documents:
    """In the order to write them: the attributes, which say whether the array is complete, before the shape."""
    chunks = [band_rows, shape[1]]
    common = {"zarr_format": zarr_format, "shape": list(shape), "fill_value": "NaN"}
    if zarr_format == 2:
        encoding = {"dtype": dtype.newbyteorder("<").str, "order": "C", "filters": None, "compressor": compressor}
        return {
            ".zattrs": {**attributes, "_ARRAY_DIMENSIONS": list(dimensions)},
            ".zarray": {**common, "chunks": chunks, **encoding},
        }
    document = {
        **common,
        "node_type": "array",
        "data_type": dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunks}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}],
        "dimension_names": list(dimensions),
        "attributes": attributes,
    }
    return {"zarr.json": document}
