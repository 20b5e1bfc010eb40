"""A target's array: its shape, its bands and the bytes of a chunk."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numpy as np

from daskjl.arrays import Dense
from daskjl.storage.finding import find
from daskjl.storage.location import Location
from daskjl.storage.nodes import Node, read_node
from daskjl.targets.metadata import array_documents
from daskjl.targets.record import Record

CHECKSUM_BYTES = 4


@dataclass(frozen=True)
class TargetArray:
    """One chunk is one band: `band_rows` whole rows, uncompressed, then their CRC-32C."""

    location: Location
    zarr_format: int
    rows: int
    k: int
    band_rows: int
    dtype: np.dtype[Any]

    @classmethod
    def from_node(cls, location: Location, node: Node) -> "TargetArray | None":
        """None if the array is laid out otherwise, as after another program has rewritten it."""
        document = node.document
        try:
            chunks = (
                document["chunks"] if node.zarr_format == 2 else document["chunk_grid"]["configuration"]["chunk_shape"]
            )
            dtype = np.dtype(document["dtype" if node.zarr_format == 2 else "data_type"])
            (rows, k), band_rows = document["shape"], chunks[0]
        except (KeyError, TypeError, ValueError):
            return None
        *_, ours = array_documents(node.zarr_format, (rows, k), band_rows, dtype, ("", ""), {}).values()
        if any(document.get(key) != ours[key] for key in ours.keys() - {"attributes", "dimension_names"}):
            return None
        return cls(location, node.zarr_format, rows, k, band_rows, dtype)

    @property
    def bands(self) -> int:
        return -(-self.rows // self.band_rows)

    @property
    def chunk_bytes(self) -> int:
        """Without the checksum."""
        return self.band_rows * self.k * self.dtype.itemsize

    def rows_of(self, bands: range | int) -> range:
        first, stop = (bands, bands + 1) if isinstance(bands, int) else (bands.start, bands.stop)
        return range(first * self.band_rows, min(stop * self.band_rows, self.rows))

    def chunk(self, band: int) -> Location:
        return self.location / (f"{band}.0" if self.zarr_format == 2 else f"c/{band}/0")

    def encode(self, values: Dense) -> tuple[memoryview, bytes]:
        """A band's chunk as its body, which may be a view of `values`, and its checksum."""
        if len(values) < self.band_rows:
            values = np.concatenate([values, np.full((self.band_rows - len(values), self.k), np.nan, self.dtype)])
        body = np.ascontiguousarray(values, self.dtype.newbyteorder("<")).reshape(-1).view(np.uint8)
        return body.data, checksum_of(body)


def checksum_of(body: bytes | Dense) -> bytes:
    return int(google_crc32c.value(body)).to_bytes(CHECKSUM_BYTES, "little")


def record_of(node: Node | None, name: str) -> Record | None:
    if node is None or not node.is_array or "daskjl" not in node.attributes:
        return None
    return Record.from_attribute(node.attributes["daskjl"], name)


def read_record(target: object, storage_options: Mapping[str, Any] | None = None) -> Record | None:
    """What daskjl recorded in a target, given as a path or an open array; None if it is no target of ours."""
    if isinstance(target, str | os.PathLike):
        target = Location.parse(target, storage_options)
    if isinstance(target, Location):
        folder, file = find(target)
        return record_of(read_node(folder) if file is None else None, str(target))
    attributes = getattr(target, "attrs", {})
    return Record.from_attribute(attributes["daskjl"], "the target") if "daskjl" in attributes else None
