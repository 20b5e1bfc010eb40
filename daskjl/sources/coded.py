"""A target with `bits`, read as the float32 rows that its codes stand for."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.sources.source import Source, Tile
from daskjl.sources.views import View
from daskjl.transforms.codes import MOST_BITS, Codes


def decoded(source: Source, attributes: Mapping[str, Any]) -> Source:
    """`source` itself, unless its attributes say that its bytes are codes. Nothing must take those for numbers."""
    record = attributes.get("daskjl")
    if not isinstance(record, Mapping) or (bits := record.get("bits")) is None or source.dtype != np.uint8:
        return source
    k = record["projection"].get("k") if isinstance(record.get("projection"), Mapping) else None
    is_sound = isinstance(k, int) and isinstance(bits, int) and k > 0 and 0 < bits <= MOST_BITS
    if not is_sound or (codes := Codes(k, bits)).row_bytes != source.columns:  # type: ignore[arg-type]
        raise InputError(
            f"{source.name} has {source.columns} bytes a row, which does not fit the k {k} and bits {bits} in its "
            "attribute 'daskjl'. Restore it from a good copy."
        )
    return _Decoded(source, codes)


class _Decoded(View):
    def __init__(self, inner: Source, codes: Codes) -> None:
        super().__init__(inner)
        self._codes = self.codes = codes
        self.columns = self.chunk_columns = codes.k
        self.dtype, self.description = np.dtype(np.float32), replace(inner.description, row_shape=None, schema=None)

    def tiles(self, start: int, stop: int, *, min_rows: int = 1, columns: range | None = None) -> Iterator[Tile]:
        height = self._strip_height(min_rows)
        for top in range(start - start % height, stop, height):
            first = max(top, start)
            yield Tile(first, columns.start if columns else 0, self.read(first, min(top + height, stop), columns))

    def read(self, start: int, stop: int, columns: range | None = None) -> Dense:
        stored = np.asarray(self.inner.read(start, stop))
        if columns is None:
            return self._codes.decode(stored)
        # A caller who asks for some columns has no room for all of them.
        out, height = np.empty((len(stored), len(columns)), self.dtype), self.chunk_rows
        for top in range(0, len(out), height):
            out[top : top + height] = self._codes.decode(stored[top : top + height])[:, columns.start : columns.stop]
        return out

    def take(self, rows: Dense) -> Dense:
        return self._codes.decode(np.asarray(self.inner.take(rows)))

    def strip_rows(self, rows: int, min_rows: int = 1) -> int:
        return min(rows, self._strip_height(min_rows))

    def tile_memory(self, rows: int, min_rows: int = 1) -> int:
        strip = self.strip_rows(rows, min_rows)
        return self.inner.tile_memory(strip) + strip * (self._codes.row_bytes + self.columns * self.dtype.itemsize)

    def _strip_height(self, min_rows: int) -> int:
        return -(-min_rows // self.chunk_rows) * self.chunk_rows
