"""A target's array: its shape, its bands, its Zarr metadata and the bytes of a chunk.

The metadata is written here rather than through zarr, so that each change is one atomic file write under the run's
claim, and so that a store's other entries are never parsed or rewritten.
"""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.storage import files
from daskjl.storage.finding import find
from daskjl.storage.location import Location
from daskjl.storage.nodes import Node, read_node
from daskjl.targets.encodings import CHECKSUM_BYTES, Crc32c, Encoding, StoredZlib
from daskjl.targets.record import Record
from daskjl.transforms.codes import SCALE_BYTES, UNWRITTEN, Codes
from daskjl.transforms.precision import rounded

Documents = dict[str, dict[str, Any]]
"""Metadata files by their names."""

METADATA_FILES = ("zarr.json", ".zarray", ".zattrs")


@dataclass(frozen=True)
class TargetArray:
    """One chunk is one band: `band_rows` whole rows, uncompressed, then their checksum."""

    location: Location
    zarr_format: int
    rows: int
    k: int
    band_rows: int
    dtype: np.dtype[Any]
    """Of the rows as they are read. With `bits` that is float32, though the array holds bytes."""

    bits: int | None = None

    crc32c_in_v2: bool = False
    """As release 1 wrote version 2. Such a target keeps its encoding."""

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
            if (bits := node.attributes.get("daskjl", {}).get("bits")) is not None:
                k, dtype = int(node.attributes["daskjl"]["projection"]["k"]), np.dtype(np.float32)
        except (AttributeError, KeyError, TypeError, ValueError):
            return None
        is_old_v2 = document.get("compressor") == Crc32c.compressor
        array = cls(location, node.zarr_format, rows, k, band_rows, dtype, bits, is_old_v2)
        *_, ours = array.documents(("", ""), {}).values()
        same = all(document.get(key) == ours[key] for key in ours.keys() - {"attributes", "dimension_names"})
        # Under another separator readers would look for the chunks elsewhere.
        return array if same and (document.get("dimension_separator") or ".") == "." else None

    def documents(self, dimensions: tuple[str, str], attributes: dict[str, Any]) -> Documents:
        """In the order to write them: the attributes, which say whether the array is complete, before the shape."""
        chunks = [self.band_rows, self.width]
        fill, order = (UNWRITTEN, {}) if self.bits else ("NaN", {"configuration": {"endian": "little"}})
        common = {"zarr_format": self.zarr_format, "shape": [self.rows, self.width], "fill_value": fill}
        if self.zarr_format == 2:
            layout = {"chunks": chunks, "dtype": self.stored_dtype.str, "order": "C", "filters": None}
            return {
                ".zattrs": {**attributes, "_ARRAY_DIMENSIONS": list(dimensions)},
                ".zarray": {**common, **layout, "compressor": self.encoding.compressor},
            }
        document = {
            **common,
            "node_type": "array",
            "data_type": self.stored_dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunks}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "codecs": [{"name": "bytes", **order}, {"name": "crc32c"}],
            "dimension_names": list(dimensions),
            "attributes": attributes,
        }
        return {"zarr.json": document}

    @property
    def encoding(self) -> type[Encoding]:
        return StoredZlib if self.zarr_format == 2 and not self.crc32c_in_v2 else Crc32c

    @property
    def codes(self) -> Codes | None:
        return None if self.bits is None else Codes(self.k, self.bits)

    @property
    def width(self) -> int:
        """The columns of the Zarr array."""
        return self.codes.row_bytes if self.codes else self.k

    @property
    def stored_dtype(self) -> np.dtype[Any]:
        return np.dtype(np.uint8) if self.bits else self.dtype.newbyteorder("<")

    @property
    def row_bytes(self) -> int:
        return self.width * self.stored_dtype.itemsize

    def as_stored(self, projected: Dense) -> Dense:
        """Rows of the Zarr array, from rows in the type of the arithmetic."""
        return self.codes.encode(projected) if self.codes else rounded(projected, self.dtype)

    def decoded(self, stored: Dense) -> Dense:
        """Rows of the Zarr array as a reader gets them."""
        return self.codes.decode(stored) if self.codes else stored

    def lacks_values(self, stored: Dense) -> Dense:
        """For each row of the Zarr array, whether it reads as NaN or infinity."""
        if self.bits:
            return np.asarray((stored[:, -SCALE_BYTES:] == UNWRITTEN).all(axis=1))
        return np.asarray(~np.isfinite(stored).all(axis=1))

    @property
    def bands(self) -> int:
        return -(-self.rows // self.band_rows)

    @property
    def chunk_bytes(self) -> int:
        """Without the checksum."""
        return self.encoding.body_bytes(self.band_rows * self.row_bytes)

    def rows_of(self, bands: range | int) -> range:
        first, stop = (bands, bands + 1) if isinstance(bands, int) else (bands.start, bands.stop)
        return range(first * self.band_rows, min(stop * self.band_rows, self.rows))

    def bands_with(self, runs: Iterable[range]) -> list[range]:
        """For each run of rows, the run of bands that holds it."""
        return [range(rows.start // self.band_rows, -(-rows.stop // self.band_rows)) for rows in runs]

    def chunk(self, band: int) -> Location:
        return self.location / self.chunk_key(band)

    def chunk_key(self, band: int) -> str:
        return f"{band}.0" if self.zarr_format == 2 else f"c/{band}/0"

    def encode(self, values: Dense) -> tuple[memoryview, bytes]:
        """A band's chunk as its body, which may be a view of `values`, and its checksum."""
        if len(values) < self.band_rows:
            values = np.concatenate(
                [
                    values,
                    np.full(
                        (self.band_rows - len(values), self.width), UNWRITTEN if self.bits else np.nan, values.dtype
                    ),
                ]
            )
        stored = np.ascontiguousarray(values, self.stored_dtype)
        return self.encoding.encode(stored.reshape(-1).view(np.uint8))

    def read_band(self, band: int) -> Dense:
        """The band's rows as they are stored."""
        content = files.read(self.chunk(band)) or b""
        if len(content) != self.chunk_bytes + CHECKSUM_BYTES or not self.encoding.is_sound(content):
            raise InputError(f"The chunk {self.chunk(band)} is missing or damaged. Restore it from a good copy.")
        values = np.frombuffer(self.encoding.decode(content), self.stored_dtype)
        return values.reshape(self.band_rows, -1)[: len(self.rows_of(band))]

    def differing_rows(self, band: int, values: Dense) -> range:
        """From the first to the last row that is not stored with just these bits."""
        rows = self.rows_of(band)
        try:
            stored = self.read_band(band)
        except InputError:
            return rows
        differs = stored.view(np.uint8) != np.ascontiguousarray(values, stored.dtype).view(np.uint8)
        found = np.flatnonzero(differs.any(axis=1))
        return rows[found[0] : found[-1] + 1] if len(found) else range(0)


def record_of(node: Node | None, name: str) -> Record | None:
    if node is None or not node.is_array or "daskjl" not in node.attributes:
        return None
    return Record.from_attribute(node.attributes["daskjl"], name)


def read_record(target: object, storage_options: Mapping[str, Any] | None = None) -> Record | None:
    """What daskjl recorded in a target, given as a path or an open array; None if it is no target of ours."""
    if isinstance(target, str | os.PathLike):
        target = Location.parse(target, storage_options)
    if isinstance(target, Location):
        found = find(target)
        return record_of(read_node(found.folder) if found.file is None else None, str(target))
    return Record.from_attributes(getattr(target, "attrs", {}), "the target")
