"""A target that is never written: its rows are projected whenever they are read."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from daskjl.arrays import Block, Dense
from daskjl.operations.scan import RowReader, batches
from daskjl.operations.trials.trial import image, overflow_error
from daskjl.projection import Projection
from daskjl.sources.source import Fingerprint, Source, Tile
from daskjl.transforms.precision import arithmetic_dtype
from daskjl.transforms.screening import first_non_finite

_STRIP_BYTES = 32_000_000


class ProjectedSource(Source):
    """Holds the bits that `project` would write."""

    def __init__(self, reader: RowReader, projection: Projection, dtype: np.dtype[Any]) -> None:
        source = reader.source
        self._reader, self._source, self._projection = reader, source, projection
        self.name = f"its projection to k {projection.k} with seed {projection.seed}"
        self.location = self.nonzeros = None
        self.rows, self.columns = source.rows, projection.k
        self.dtype = dtype
        self.chunk_rows = source.chunk_rows

    def identity(self) -> str:
        return f"{self._source.identity()} {self._projection.to_dict()}"

    def tiles(self, start: int, stop: int, *, min_rows: int = 1, columns: range | None = None) -> Iterator[Tile]:
        yield Tile(start, columns.start if columns else 0, self.read(start, stop, columns))

    def read(self, start: int, stop: int, columns: range | None = None) -> Dense:
        values = self.take(np.arange(start, stop))
        return values if columns is None else values[:, columns.start : columns.stop].copy()

    def take(self, rows: Dense) -> Dense:
        if not len(rows):
            return np.empty((0, self.columns), self.dtype)
        return np.concatenate([self._project(strip) for strip in batches(self._source, rows, _STRIP_BYTES)])

    def tile_memory(self, rows: int, min_rows: int = 1) -> int:
        strip = min(rows, _STRIP_BYTES * self.rows // max(self._source.nbytes, 1) + self.chunk_rows)
        reading = self._source.tile_memory(strip) + self._source.nbytes * strip // self.rows
        return (
            reading
            + self._projection.transform.memory(strip, arithmetic_dtype(self.dtype))
            + self.nbytes * rows // self.rows
        )

    def fingerprints(self, bands: Sequence[range], *, checksum: bool = False) -> list[Fingerprint]:
        return [Fingerprint(None, 0) for _ in bands]

    def part(self, start: int, stop: int) -> Source:
        return ProjectedSource(self._reader.part(start, stop), self._projection, self.dtype)

    def image_of(self, source_rows: Block) -> Dense:
        return image(self._projection, source_rows, self.dtype)

    def _project(self, rows: Dense) -> Dense:
        tile = self._reader.read(rows)
        projected = self.image_of(tile.values)
        if overflow := first_non_finite(projected):
            self._reader.check(int(rows[overflow[0]]))
            raise overflow_error(int(rows[overflow[0]]), self._source.name, self.dtype)
        if self._reader.non_finite == "skip":
            projected[tile.non_finite > 0] = np.nan
        return projected
