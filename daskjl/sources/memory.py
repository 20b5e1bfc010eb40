"""A dense array in this process: NumPy's, or one of another library, such as h5py's, that is read a slice at a time."""

import copy
import hashlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.sources.chunks.layout import divide_up
from daskjl.sources.chunks.tiling import TILE_BYTES
from daskjl.sources.limits import flattening_notes, real_type
from daskjl.sources.origins import LastingName
from daskjl.sources.source import Description, Fingerprint, Source, Tile
from daskjl.storage.location import Location

IN_MEMORY = Fingerprint("in memory", 0)
"""An array in memory with other values has another identity, so its fingerprint need never change."""

_ROWS_TO_TRANSPOSE = 64


class ArraySource(Source):
    def __init__(
        self, name: str, values: Any, origins: Sequence[Location] = (), lasting: LastingName | None = None
    ) -> None:
        self.name, self._lasting = name, lasting
        self.rows, self.columns = int(values.shape[0]), int(np.prod(values.shape[1:]))
        self.description = Description(
            row_shape=tuple(map(int, values.shape[1:])), notes=flattening_notes(name, values.shape)
        )
        self.dtype = real_type(name, values.dtype).newbyteorder("=")
        self.chunk_rows = int((getattr(values, "chunks", None) or [1])[0])
        if isinstance(values, np.ndarray) and (values.ndim <= 2 or values.flags.c_contiguous):
            values = values.reshape(self.rows, self.columns)
        self._values, self._origins = values, list(origins)
        self._first = 0
        self._identity: str | None = None

    def identity(self) -> str:
        if self._lasting is not None:
            return self._lasting.name
        if self._identity is None:
            # Row by row, so that the same numbers in another memory order are the same source.
            digest = hashlib.sha256(f"{self.rows} {self.columns} {self.dtype}".encode())
            height = max(TILE_BYTES // self.dtype.itemsize // self.columns // self.chunk_rows, 1) * self.chunk_rows
            for top in range(0, self.rows, height):
                strip = self._matrix(slice(top, min(top + height, self.rows)))
                digest.update(np.ascontiguousarray(self._plain(strip)).data)
            self._identity = f"array {digest.hexdigest()[:32]}"
        return self._identity

    def reads_from(self) -> list[Location]:
        return self._origins

    def tiles(self, start: int, stop: int, *, min_rows: int = 1, columns: range | None = None) -> Iterator[Tile]:
        columns = range(self.columns) if columns is None else columns
        height = self.strip_rows(self.rows, min_rows)
        for top in range(start, stop, height):
            strip = self._matrix(slice(top - self._first, min(top + height, stop) - self._first))
            width = max(TILE_BYTES // self.dtype.itemsize // len(strip), 256)
            for left in range(columns.start, columns.stop, width):
                yield Tile(top, left, self._plain(strip[:, left : min(left + width, columns.stop)]))

    def read(self, start: int, stop: int, columns: range | None = None) -> Dense:
        band = self._matrix(slice(start - self._first, stop - self._first))
        band = self._plain(band if columns is None else band[:, columns.start : columns.stop])
        return band if band.flags.owndata else band.copy()

    def take(self, rows: Dense) -> Dense:
        if not len(rows):
            return np.empty((0, self.columns), self.dtype)
        return self._plain(self._matrix(np.asarray(rows, np.int64) - self._first))

    def strip_rows(self, rows: int, min_rows: int = 1) -> int:
        least = _ROWS_TO_TRANSPOSE if self._is_matrix and not self._has_rows_in_line(self._values) else 1
        height = max(min_rows, least, TILE_BYTES // self.dtype.itemsize // self.columns)
        return min(divide_up(height, self.chunk_rows) * self.chunk_rows, rows)

    def tile_memory(self, rows: int, min_rows: int = 1) -> int:
        """It includes the band itself, since a worker is sent that."""
        row_bytes, height = self.columns * self.dtype.itemsize, self.strip_rows(rows, min_rows)
        tile = min(max(TILE_BYTES, 256 * height * self.dtype.itemsize), height * row_bytes)
        return rows * row_bytes + 3 * (tile if self._is_matrix else max(height, self.chunk_rows) * row_bytes)

    def fingerprints(self, bands: Sequence[range]) -> list[Fingerprint]:
        return [IN_MEMORY if self._lasting is None else Fingerprint(self._lasting.version, 0)] * len(bands)

    def part(self, start: int, stop: int) -> "ArraySource":
        part = copy.copy(self)
        part._values, part._first = np.asarray(self._values[start - self._first : stop - self._first]), start
        return part

    @property
    def _is_matrix(self) -> bool:
        return isinstance(self._values, np.ndarray) and self._values.ndim == 2

    @staticmethod
    def _has_rows_in_line(values: Dense) -> bool:
        return values.shape[1] == 1 or values.strides[1] == values.itemsize

    def _matrix(self, rows: slice | Dense) -> Dense:
        return np.asarray(self._values[rows]).reshape(-1, self.columns)

    def _plain(self, values: Dense) -> Dense:
        is_plain = values.dtype == self.dtype and values.flags.aligned and self._has_rows_in_line(values)
        return values if is_plain else values.astype(self.dtype, order="C")
