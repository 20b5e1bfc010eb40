"""A stand-in for a source of which only the shape is known. It can be planned with, but holds no values."""

import os

from daskjl.sources.source import Source
from daskjl.sources.zarr.array import ZarrSource
from daskjl.storage.local import LocalFolder
from daskjl.storage.location import Location
from daskjl.storage.nodes import Node

CHUNK_VALUES = 2**21
CHUNK_COLUMNS = 2**15


class _Placeholder(ZarrSource):
    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self.name = f"a source of {self.rows:,} x {self.columns:,}"

    def _check_limits(self) -> None:
        """Any size can be planned for, since nothing is read."""


def placeholder_source(rows: int, columns: int) -> Source:
    width = max(min(columns, CHUNK_COLUMNS), columns >> 20)
    document = {
        "zarr_format": 3,
        "shape": [rows, columns],
        "data_type": "float32",
        "fill_value": 0,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [min(rows, CHUNK_VALUES // width), width]}},
        "chunk_key_encoding": {"name": "default"},
        "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "zstd"}],
        "attributes": {},
    }
    source = _Placeholder(Node(LocalFolder(Location("file", os.devnull)), document, is_array=True))
    return source.noted("Sizes, tasks and memory assume float32 in compressed chunks of 8 MB.")
