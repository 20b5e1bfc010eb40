"""A Dask array. A task computes the blocks that it needs, in its own thread."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from operator import attrgetter
from typing import Any

import numpy as np
import scipy.sparse

from daskjl.arrays import Block, Dense, Sparse
from daskjl.errors import InputError
from daskjl.sources.content import by_content
from daskjl.sources.lazy.graph import Graph
from daskjl.sources.limits import flattening_notes, matrix_shape, real_type
from daskjl.sources.source import Fingerprint, Source, SourceOptions, Tile
from daskjl.sources.sparse.base import STRIP_ROWS, only_columns, sparse_type
from daskjl.sources.sparse.from_scipy import open_scipy
from daskjl.storage.location import Location

# Each computation costs Dask about a millisecond.
_TILE_BYTES = 8 << 20


def open_dask(array: Any, options: SourceOptions) -> Source:
    return DaskSource(array)


class DaskSource(Source):
    def __init__(
        self,
        array: Any,
        name: str = "the Dask array",
        location: Location | None = None,
        check: Callable[[], None] | None = None,
    ) -> None:
        """`location` and `check`, which is to raise RunError once that has changed, are for an array in one store."""
        self.name, self.location, self._check = name, location, check
        self._identity = f"dask {array.name}" if location is None else name
        self.dtype = real_type(name, array.dtype).newbyteorder("=")
        if np.isnan(array.shape).any():
            array = _with_chunk_sizes(array, Graph.of(array, name))
        self.rows, self.columns = matrix_shape(name, array.shape)
        self.notes, self.row_shape = flattening_notes(name, array.shape), tuple(map(int, array.shape[1:]))
        if array.ndim > 2:
            array = array.rechunk(dict.fromkeys(range(2, array.ndim), -1))
        self._graph, self._key, self._axes = Graph.of(array, name), array.name, array.ndim
        self._row_edges = np.cumsum([0, *array.chunks[0]])
        self._column_edges = np.cumsum([0, *array.chunks[1]]) * (self.columns // array.shape[1])
        self.chunk_rows, self.chunk_columns = int(max(array.chunks[0])), int(np.diff(self._column_edges).max())
        self.nonzeros = None
        if scipy.sparse.issparse(array._meta):
            self.nonzeros = sum(self._graph.measure(array, list(np.ndindex(array.numblocks)), attrgetter("nnz")))
            self.dtype = sparse_type(self.dtype)

    def identity(self) -> str:
        return self._identity

    def reads_from(self) -> list[Location]:
        return list(dict.fromkeys([*super().reads_from(), *self._graph.origins()]))

    def tiles(self, start: int, stop: int, *, min_rows: int = 1, columns: range | None = None) -> Iterator[Tile]:
        columns = range(self.columns) if columns is None else columns
        for rows in _runs(self._row_edges, range(start, stop), self._wanted_rows(min_rows)):
            if self.sparse:
                strip, height = self.read(rows.start, rows.stop, columns), self.strip_rows(len(rows), min_rows)
                for top in range(0, len(rows), height):
                    yield Tile(rows.start + top, columns.start, strip[top : top + height])
                continue
            for span in _runs(self._column_edges, columns, _TILE_BYTES // self.dtype.itemsize // len(rows)):
                yield Tile(rows.start, span.start, self.read(rows.start, rows.stop, span))

    def read(self, start: int, stop: int, columns: range | None = None) -> Block:
        if self.sparse:
            return only_columns(self._sparse_rows(np.arange(start, stop)), columns)
        return self._dense_rows(np.arange(start, stop), range(self.columns) if columns is None else columns)

    def take(self, rows: Dense) -> Block:
        rows = np.asarray(rows, np.int64)
        return self._sparse_rows(rows) if self.sparse else self._dense_rows(rows, range(self.columns))

    def strip_rows(self, rows: int, min_rows: int = 1) -> int:
        tallest = max(min_rows, STRIP_ROWS) if self.sparse else self._wanted_rows(min_rows) + self.chunk_rows - 1
        return min(rows, tallest)

    def tile_memory(self, rows: int, min_rows: int = 1) -> int:
        """What the graph needs to make a block cannot be known; twice the block is allowed for it."""
        height = max(min(rows, self._wanted_rows(min_rows) + self.chunk_rows - 1), self.chunk_rows)
        share = 1 if self.sparse else self.chunk_columns / self.columns
        return int(4 * (height * share * self.nbytes / self.rows + min(_TILE_BYTES, self.nbytes)))

    def fingerprints(self, bands: Sequence[range], *, checksum: bool = False) -> list[Fingerprint]:
        """The same name may stand for other values once the graph's inputs have changed."""
        unknown = [Fingerprint(None, 0)] * len(bands)
        return by_content(self, bands, unknown) if checksum else unknown

    def part(self, start: int, stop: int) -> "DaskSource":
        part = copy.copy(self)
        blocks = product(_blocks(self._row_edges, range(start, stop)), range(len(self._column_edges) - 1))
        part._graph = self._graph.culled([self._block_key(*block) for block in blocks])
        return part

    def check_unchanged(self) -> None:
        if self._check is not None:
            self._check()

    def _wanted_rows(self, min_rows: int) -> int:
        return max(min_rows, _TILE_BYTES * self.rows // self.nbytes)

    def _block_key(self, down: int, right: int) -> tuple[Any, ...]:
        return self._key, down, right, *[0] * (self._axes - 2)

    def _dense_rows(self, rows: Dense, columns: range) -> Dense:
        out = np.empty((len(rows), len(columns)), self.dtype)
        for into, wanted, held, block in self._computed(rows, columns):
            if np.ma.is_masked(block):
                if self.dtype.kind != "f":
                    raise InputError(f"{self.name} has masked {self.dtype} values. Convert it to floats, or fill them.")
                block = block.filled(np.nan)
            low, high = max(columns.start, held.start), min(columns.stop, held.stop)
            picked = slice(wanted[0], wanted[-1] + 1) if wanted[-1] - wanted[0] < len(wanted) else wanted
            values = np.asarray(block).reshape(-1, len(held))[picked, low - held.start : high - held.start]
            out[into, low - columns.start : high - columns.start] = values
        return out

    def _sparse_rows(self, rows: Dense) -> Sparse:
        strips: dict[int, list[Any]] = {}
        for into, wanted, _, block in self._computed(rows, range(self.columns)):
            strips.setdefault(into.start, []).append(open_scipy(block, self.name).take(wanted))
        stacked: Any = scipy.sparse.block_array
        empty = scipy.sparse.csr_array((0, self.columns), dtype=self.dtype)
        return stacked(list(strips.values()), format="csr") if strips else empty

    def _computed(self, rows: Dense, columns: range) -> Iterator[tuple[slice, Dense, range, Any]]:
        """For each block: which of `rows` it has, their places in it, its columns, and the block. A few at a time."""
        cuts = rows.searchsorted(self._row_edges)
        blocks = list(product(np.flatnonzero(np.diff(cuts)).tolist(), _blocks(self._column_edges, columns)))
        step = int(_TILE_BYTES * self.rows * self.columns / (self.nbytes * self.chunk_rows * self.chunk_columns)) or 1
        for first in range(0, len(blocks), step):
            batch = blocks[first : first + step]
            computed = self._graph.compute([self._block_key(*block) for block in batch])
            for (down, right), block in zip(batch, computed, strict=True):
                top, bottom = self._row_edges[down : down + 2]
                held = range(*self._column_edges[right : right + 2])
                self._check_block(block, (bottom - top, len(held)))
                into = slice(cuts[down], cuts[down + 1])
                yield into, rows[into] - top, held, block

    def _check_block(self, block: Any, shape: tuple[int, int]) -> None:
        """Dask takes on trust what `map_blocks` is told, and copying such a block would change its values silently."""
        same_shape = (block.shape[0], math.prod(block.shape[1:])) == shape
        same_kind = np.can_cast(block.dtype, self.dtype, "same_kind") and scipy.sparse.issparse(block) == self.sparse
        if not (same_shape and same_kind):
            raise InputError(
                f"A block of {self.name} is a {type(block).__name__} of {block.dtype} with shape {block.shape}, which "
                "is not what the array declares. Give the right `chunks`, `dtype` and `meta` where it is built."
            )


def _with_chunk_sizes(array: Any, graph: Graph) -> Any:
    chunks = list(array.chunks)
    for axis in np.flatnonzero(np.isnan(array.shape)):
        along = [(*[0] * axis, block, *[0] * (array.ndim - axis - 1)) for block in range(array.numblocks[axis])]
        chunks[axis] = tuple(shape[axis] for shape in graph.measure(array, along, attrgetter("shape")))
    return type(array)(array.dask, array.name, tuple(chunks), meta=array._meta)


def _blocks(edges: Dense, wanted: range) -> list[int]:
    """The blocks that hold any of the wanted positions."""
    first, stop = int(edges.searchsorted(wanted.start, "right")) - 1, int(edges.searchsorted(wanted.stop))
    return [block for block in range(first, stop) if edges[block] < edges[block + 1]]


def _runs(edges: Dense, wanted: range, least: int) -> Iterator[range]:
    """The range cut at edges, into runs of at least that length."""
    start = wanted.start
    while start < wanted.stop:
        stop = min(int(edges[edges.searchsorted(min(start + max(least, 1), wanted.stop))]), wanted.stop)
        yield range(start, stop)
        start = stop
