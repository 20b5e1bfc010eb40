"""A source as it is after preprocessing, so that whatever reads it sees the new values."""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from daskjl.arrays import Block, Dense
from daskjl.sources.source import Source, Tile
from daskjl.sources.strips import whole_rows, with_gaps_as_nan
from daskjl.sources.views import View
from daskjl.storage.cache import ExpiringCache, new_token
from daskjl.transforms.preprocess import Preprocessor, Sizes, Weights, of_rows, parse_steps, steps_dtype
from daskjl.transforms.screening import stored_values

HELD_BYTES = 2**27
"""A strip of several tiles is held until its rows are whole. One that is larger is read again for each sum instead."""

_TILE_BYTES = 2**20
_BYTES_FOR_A_ROWS_SUMS = 320

_remembered: ExpiringCache[list[Sizes | None]] = ExpiringCache(capacity=1024, seconds=600)
"""The sums of a band's rows. Tasks that read different columns of the band share the passes that found them."""


def preprocessed(
    source: Source, steps: object, dtype: DTypeLike | None = None, weights: Weights | None = None
) -> Source:
    """`source` with these steps and weights in place of any that it had. `dtype` is the target's."""
    source = unprocessed(source)
    if not (parsed := parse_steps(steps)) and weights is None:
        return source
    return Preprocessed(source, Preprocessor(parsed, steps_dtype(source.dtype, dtype), source.name, weights))


def unprocessed(source: Source) -> Source:
    return source.inner if isinstance(source, Preprocessed) else source


def preprocessing_of(source: Source) -> tuple[tuple[str, ...], Weights | None]:
    """The steps and weights that it is read with."""
    return (source.preprocessor.steps, source.preprocessor.weights) if isinstance(source, Preprocessed) else ((), None)


class Preprocessed(View):
    def __init__(self, inner: Source, preprocessor: Preprocessor) -> None:
        super().__init__(inner)
        self.preprocessor, self.dtype, self.chunk_columns = preprocessor, preprocessor.dtype, inner.chunk_columns
        self.missing_integer = None
        self._reading = new_token()
        """Tells this run's sums from those of an earlier run, when the values may have been others."""

    def read(self, start: int, stop: int, columns: range | None = None) -> Block:
        measured = None if self._are_all(columns) else self._measured(range(start, stop))
        block = self.inner.read(start, stop, columns)
        return self._apply_to_own(block, range(start, stop), columns.start if columns else 0, measured)

    def take(self, rows: Dense) -> Block:
        return self._apply_to_own(self.inner.take(rows), rows, 0, None)

    def tiles(self, start: int, stop: int, *, min_rows: int = 1, columns: range | None = None) -> Iterator[Tile]:
        source, band, room = self.inner, range(start, stop), np.empty(0, self.dtype)
        holds = self._are_all(columns) and self._held_bytes(len(band), min_rows) <= HELD_BYTES
        measured = None if holds else self._measured(band)
        tiles = source.tiles(start, stop, min_rows=min_rows, columns=columns)
        for top, left, block in self._whole_rows(tiles, min_rows) if holds else tiles:
            if len(room) < (size := stored_values(block).size):
                room = np.empty(size + size // 16, self.dtype)
            rows = range(top, top + block.shape[0])
            sizes = measured and of_rows(measured, band, rows)
            yield Tile(top, left, self.preprocessor.apply(self._with_nan(block), rows, left, sizes, room))

    def tile_memory(self, rows: int, min_rows: int = 1) -> int:
        source = self.inner
        reading, held = source.tile_memory(rows, min_rows), self._held_bytes(rows, min_rows)
        strip = source.strip_rows(rows, min_rows)
        # A tile is at most a strip, and at most what reading holds. Steps may need a converted copy and a mask of it.
        tile = reading if source.sparse else min(reading, strip * source.columns * source.dtype.itemsize)
        if held > HELD_BYTES:
            held, strip = 0, rows
        run = 2 * (min_rows * source.columns * source.dtype.itemsize + _TILE_BYTES)
        new_values = max(tile, min(run, held)) // source.dtype.itemsize * (self.dtype.itemsize + 3)
        weighing = 0 if self.preprocessor.weights is None else 16 * source.columns + 3 * tile * source.sparse
        return reading + held + new_values + strip * _BYTES_FOR_A_ROWS_SUMS * len(self.preprocessor.steps) + weighing

    def _are_all(self, columns: range | None) -> bool:
        return columns is None or len(columns) == self.columns

    def _held_bytes(self, rows: int, min_rows: int) -> int:
        source = self.inner
        if source.sparse or not self.preprocessor.needs_whole_rows:
            return 0
        return source.strip_rows(rows, min_rows) * source.columns * source.dtype.itemsize

    def _whole_rows(self, tiles: Iterable[Tile], min_rows: int) -> Iterator[Tile]:
        """Joins the tiles of a strip, and cuts it again into runs of rows that stay in the cache."""
        if self.sparse or not self.preprocessor.needs_whole_rows:
            yield from tiles
            return
        least = max(min_rows, math.ceil(_TILE_BYTES / (self.columns * self.inner.dtype.itemsize)))
        for top, _, strip in whole_rows(tiles, self.columns):
            runs = max(strip.shape[0] // least, 1)
            for first, last in pairwise(strip.shape[0] * run // runs for run in range(runs + 1)):
                yield Tile(top + first, 0, strip[first:last])

    def _measured(self, rows: range) -> list[Sizes | None]:
        measure = partial(self.preprocessor.measure, partial(self._pieces, rows), rows)
        return _remembered.share((self._reading, rows), measure)

    def _pieces(self, rows: range) -> Iterator[Tile]:
        return (tile._replace(values=self._with_nan(tile.values)) for tile in self.inner.tiles(rows.start, rows.stop))

    def _with_nan(self, block: Block) -> Any:
        return with_gaps_as_nan(block, self.inner.missing_integer)

    def _apply_to_own(self, block: Block, rows: Any, column: int, measured: list[Sizes | None] | None) -> Block:
        """Overwrites `block` where it can, so that reading takes no more memory than it would without steps."""
        values = stored_values(block := self._with_nan(block))
        fits = values.dtype == self.dtype and values.flags.c_contiguous and values.flags.writeable
        return self.preprocessor.apply(block, rows, column, measured, values.reshape(-1) if fits else None)
