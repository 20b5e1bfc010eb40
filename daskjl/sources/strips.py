"""Putting tiles together: side by side into whole rows, and low strips on top of each other into tall ones."""

from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.sources.source import Rows, Tile

Stretch = tuple[range, Callable[[int, int], Iterable[Tile]]]
"""Some rows, such as those of one file, and what gives the tiles from any of them to any later one."""


class _Strip:
    """A reused buffer in which tiles are gathered, since their own buffers are about to be overwritten."""

    def __init__(self, columns: range) -> None:
        self._columns, self._values = columns, np.empty((0, 0))
        self.rows = 0
        """How many whole rows it holds."""

    def add(self, tile: Tile, height: int) -> bool:
        """Puts a dense tile below the whole rows, in a strip of that height. Returns whether it ended its rows."""
        block: Any = tile.values
        if len(self._values) < height:
            self._values = np.empty((0, 0))  # frees the old buffer first
            self._values = np.empty((height, len(self._columns)), block.dtype)
        left = tile.column - self._columns.start
        self._values[self.rows : self.rows + len(block), left : left + block.shape[1]] = block
        is_last = left + block.shape[1] == len(self._columns)
        self.rows += len(block) * is_last
        return bool(is_last)

    def flush(self, stop: int) -> Tile:
        """Its rows, which end at row `stop` of the source."""
        rows, self.rows = self.rows, 0
        return Tile(stop - rows, self._columns.start, self._values[:rows])


def whole_rows(tiles: Iterable[Tile], columns: int) -> Iterator[Tile]:
    """Each strip as one tile."""
    strip = _Strip(range(columns))
    for tile in tiles:
        height, width = tile.values.shape
        if width == columns:
            yield tile
        elif strip.add(tile, height):
            yield strip.flush(tile.row + height)


def tall_strips(stretches: Iterable[Stretch], rows: range, columns: range, min_rows: int) -> Iterator[Tile]:
    """The tiles of `rows`, which the stretches cover in order. Dense strips lower than `min_rows` are joined."""
    strip, wanted = _Strip(columns), min(min_rows, len(rows))
    for own, tiles in stretches:
        # First come the rows that fill up a strip from earlier stretches.
        lacking = wanted - strip.rows if strip.rows else 0
        for top, bottom in pairwise(sorted({own.start, min(own.start + lacking, own.stop), own.stop})):
            for tile in tiles(top, bottom):
                height = tile.values.shape[0]
                is_low = strip.rows or height < min(min_rows, rows.stop - tile.row)
                if not (is_low and isinstance(tile.values, np.ndarray)):
                    yield tile
                elif strip.add(tile, wanted) and (strip.rows == wanted or tile.row + height == rows.stop):
                    yield strip.flush(tile.row + height)


def converted(values: Dense, dtype: np.dtype[Any], name: object) -> Dense:
    """The values in a type that NumPy promotes them to. Refuses 64-bit integers that this would round."""
    if values.dtype.kind in "iu" and values.itemsize == 8 and dtype.kind == "f" and values.size:
        large = values[(values > 2**53) | (values < -(2**53))].tolist()
        if (inexact := next((value for value in large if float(value) != value), None)) is not None:
            raise InputError(
                f"{name} holds the integer {inexact}, which would be rounded: nulls or other values beside it make "
                f"the source {dtype}. If these numbers name the rows, they do not belong in the matrix."
            )
    return values.astype(dtype, copy=False)


def with_gaps_as_nan(block: Any, missing_integer: int | None) -> Any:
    """`block` itself, unless it holds the integer that marks a gap. Then it is converted to float64."""
    if missing_integer is None or not (gaps := block == missing_integer).any():
        return block
    return np.where(gaps, np.nan, converted(np.where(gaps, 0, block), np.dtype(np.float64), "The source"))


def usual_chunk_rows(heights: Dense) -> int:
    """`chunk_rows` for row groups or files of these heights, which need not be equal. The last is often short."""
    heights = heights[heights > 0]
    return int(np.sort(heights[:-1] if len(heights) > 1 else heights)[(len(heights) - 1) // 2])


def gathered(source: Rows, start: int, stop: int, columns: range | None) -> Dense:
    """`read` for a dense source that has `tiles` of its own."""
    columns = range(source.columns) if columns is None else columns
    out = np.empty((stop - start, len(columns)), source.dtype)
    for row, column, values in source.tiles(start, stop, columns=columns):
        top, left, (height, width) = row - start, column - columns.start, values.shape
        out[top : top + height, left : left + width] = values
    return out
