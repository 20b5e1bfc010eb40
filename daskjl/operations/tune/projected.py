"""A target that is never written: its rows are projected whenever they are read."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from daskjl.arrays import Block, Dense
from daskjl.errors import InputError
from daskjl.operations.non_finite import first_non_finite, non_finite_error, zero_non_finite
from daskjl.projection import Projection
from daskjl.sources.source import Fingerprint, Source, Tile

_STRIP_BYTES = 32_000_000


class ProjectedSource(Source):
    """Holds the bits that `project` would write."""

    def __init__(self, source: Source, projection: Projection, dtype: np.dtype[Any], non_finite: str) -> None:
        self._source = source
        self._projection = projection
        self._non_finite = non_finite
        self.name = f"its projection to k {projection.k} with seed {projection.seed}"
        self.location = None
        self.rows, self.columns = source.rows, projection.k
        self.dtype = dtype
        self.nonzeros = None
        self.chunk_rows = source.chunk_rows
        self.notes = ()

    def identity(self) -> str:
        return f"{self._source.identity()} {self._projection.to_dict()}"

    def tiles(self, start: int, stop: int, *, min_rows: int = 1, columns: range | None = None) -> Iterator[Tile]:
        yield Tile(start, columns.start if columns else 0, self.read(start, stop, columns))

    def read(self, start: int, stop: int, columns: range | None = None) -> Dense:
        strips = self._strips(np.arange(start, stop))
        values = np.concatenate([self._project(self._source.read(int(s[0]), int(s[-1]) + 1), s) for s in strips])
        return values if columns is None else values[:, columns.start : columns.stop].copy()

    def take(self, rows: Dense) -> Dense:
        if not len(rows):
            return np.empty((0, self.columns), self.dtype)
        return np.concatenate([self._project(self._source.take(strip), strip) for strip in self._strips(rows)])

    def tile_memory(self, rows: int, min_rows: int = 1) -> int:
        strip = min(rows, self._strip_rows() + self.chunk_rows - 1)
        reading = self._source.tile_memory(strip) + self._source.nbytes * strip // self.rows
        return reading + self._projection.transform.memory(strip, self.dtype) + self.nbytes * rows // self.rows

    def fingerprints(self, bands: Sequence[range], *, checksum: bool = False) -> list[Fingerprint]:
        return [Fingerprint(None, 0) for _ in bands]

    def part(self, start: int, stop: int) -> Source:
        return ProjectedSource(self._source.part(start, stop), self._projection, self.dtype, self._non_finite)

    def _strip_rows(self) -> int:
        return max(_STRIP_BYTES * self.rows // max(self._source.nbytes, 1), 1)

    def _strips(self, rows: Dense) -> list[Dense]:
        """Cut only between the source's chunks, so that none is decoded twice."""
        starts = np.flatnonzero(np.diff(rows // self.chunk_rows)) + 1
        return np.split(rows, starts[np.diff(starts // self._strip_rows(), prepend=0) > 0])

    def _project(self, values: Block, rows: Dense) -> Dense:
        clean, gaps = (values, None) if self._non_finite == "error" else zero_non_finite(values)
        projected: Dense = self._projection.apply(clean, self.dtype)
        if overflow := first_non_finite(projected):
            if gap := first_non_finite(clean):
                raise non_finite_error(self._source, int(rows[gap[0]]), gap[1])
            raise InputError(
                f"Row {rows[overflow[0]]} of {self._source.name} is so large that its projection overflows "
                f"{self.dtype}. Scale the source down."
            )
        if gaps is not None and self._non_finite == "skip":
            projected[gaps > 0] = np.nan
        return projected
