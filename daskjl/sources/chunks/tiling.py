"""Cutting an array, seen as a matrix, into tiles that follow its chunks and are neither tiny nor huge."""

import math
from collections.abc import Iterator
from dataclasses import replace

from daskjl.arrays import Dense
from daskjl.sources.chunks.layout import ChunkLayout, divide_up, even_step, fetched_shape
from daskjl.sources.chunks.reader import Part

TILE_BYTES = 1 << 20
REMOTE_TILE_BYTES = 8 << 20

# A consumer pays for each row of a tile as well, so tall tiles are also made wide, up to a point.
_USEFUL_WIDTH = 256
_TALL_TILE_BYTES = 32 << 20


class Tiling:
    """Columns are the later axes, flattened. Tiles are cut along one of them, `axis`, and whole in those after it.

    The values that share their position in the axes before it form a line.
    """

    def __init__(self, layout: ChunkLayout, *, seeks: bool, remote: bool) -> None:
        if remote and layout.index and not seeks:
            layout = replace(layout, chunk=fetched_shape(layout))
        self._shape, self._itemsize = layout.shape, layout.stored_type.itemsize
        self._wanted = (REMOTE_TILE_BYTES if remote and seeks else TILE_BYTES) // self._itemsize
        self._tall = _TALL_TILE_BYTES // self._itemsize
        self._chunk = layout.chunk
        self.columns = math.prod(layout.shape[1:])
        long_axes = [axis for axis in range(1, len(layout.shape)) if min(layout.chunk[axis], layout.shape[axis]) > 1]
        self._axis = long_axes[0] if long_axes else len(layout.shape) - 1
        self._slice = math.prod(layout.shape[self._axis + 1 :])
        self._line = layout.shape[self._axis] * self._slice

        self.least_rows = layout.chunk[0]
        """Strips start and end on multiples of this."""

        self.least_columns = min(layout.chunk[self._axis] * self._slice, self._line)
        """Tiles start on multiples of this within a line."""

        self._chunk_columns = self.least_columns
        if seeks:
            # As many rows as make for long reads: few in C order, thousands in F order.
            after_rows = math.prod(layout.chunk[axis] for axis in layout.order[layout.order.index(0) + 1 :])
            columns_first = after_rows < math.prod(layout.chunk[1:])
            run = self._wanted // 64 if columns_first else self._wanted
            is_one_chunk_tall = layout.chunk[0] >= layout.shape[0]
            self.least_rows = (min if is_one_chunk_tall else even_step)(layout.chunk[0], max(run // after_rows, 1))
            self.least_columns = self._slice

    def height(self, min_rows: int, width: int) -> int:
        return max(divide_up(min_rows, self.least_rows), self._wanted // width // self.least_rows, 1) * self.least_rows

    def tallest(self, rows: int, min_rows: int) -> int:
        """The height of the tallest strip in a band of that many rows, wherever the band starts."""
        height = self.height(min_rows, self.columns)
        height = max(height, min_rows + self.least_rows - 1) if min_rows > 1 else height
        return min(rows, max(self._shape[0], 1), height)  # the vectors of a sparse matrix may be empty

    def strips(self, start: int, stop: int, min_rows: int) -> Iterator[slice]:
        height = self.height(min_rows, self.columns)
        while start < stop:
            end = start - start % self.least_rows + height
            end = min(end + self.least_rows * (end - start < min_rows), stop)
            yield slice(start, end)
            start = end

    def width(self, height: int) -> int:
        """The width of the widest tile in a strip of that height."""
        wanted = max(self._wanted // height, min(_USEFUL_WIDTH, self._tall // height))
        if wanted >= self._line:
            return min(wanted - wanted % self._line, self.columns)
        if wanted * 2 >= self._chunk_columns:
            return max(wanted // self._chunk_columns, 1) * self._chunk_columns
        return max(wanted // self.least_columns, 1) * self.least_columns

    def largest_tile(self, rows: int, min_rows: int) -> int:
        """How many values it holds. A strip at the edge of a band is lower, and its tiles may be that much wider."""
        height = self.tallest(rows, min_rows)
        usual = height * max(self.width(height), self.least_columns)
        return min(max(usual, 2 * self._wanted, min(height * _USEFUL_WIDTH, self._tall)), height * self.columns)

    def tiles_are_chunks(self, min_rows: int) -> bool:
        """Whether the tiles of whole strips each lie in one chunk."""
        height = self.tallest(self._shape[0], min_rows)
        return len(self._shape) == 2 and height <= self._chunk[0] and self.width(height) <= self._chunk[1]

    def spans(self, columns: range, height: int) -> Iterator[range]:
        width, start = self.width(height), columns.start
        while start < columns.stop:
            in_line = start % self._line
            end = (
                start - in_line + (width if width >= self._line else min(in_line - in_line % width + width, self._line))
            )
            yield range(start, min(end, columns.stop))
            start = end

    def widened(self, columns: range) -> range:
        """The columns that have to be read to get these."""
        return range(columns.start - columns.start % self._slice, divide_up(columns.stop, self._slice) * self._slice)

    def boxes(self, rows: slice | Dense, columns: range, out: Dense) -> Iterator[tuple[Part, Dense]]:
        """Widened columns as parts of the array, each with the view of the matrix `out` that it fills."""
        later = self._shape[self._axis + 1 :]
        for line in range(columns.start // self._line, divide_up(columns.stop, self._line)):
            origin = line * self._line
            start, stop = max(columns.start, origin), min(columns.stop, origin + self._line)
            earlier: list[slice] = []
            for length in reversed(self._shape[1 : self._axis]):
                line, index = divmod(line, length)
                earlier.insert(0, slice(index, index + 1))
            along = slice((start - origin) // self._slice, (stop - origin) // self._slice)
            view = out[:, start - columns.start : stop - columns.start]
            part = (rows, *earlier, along, *(slice(0, length) for length in later))
            yield part, view.reshape(len(out), *[1] * len(earlier), -1, *later)

    def in_one_chunk(self, rows: slice, columns: range) -> bool:
        if len(self._shape) > 2:
            return False
        height, width = self._chunk
        same_rows: bool = rows.start // height == (rows.stop - 1) // height
        return same_rows and columns.start // width == (columns.stop - 1) // width
