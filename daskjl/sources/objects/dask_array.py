"""A Dask array. A task computes the blocks that it needs, in its own thread, but not what they share with others."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from operator import attrgetter
from typing import Any

import dask.threaded
import numpy as np
import scipy.sparse

from daskjl.arrays import Block, Dense, Sparse
from daskjl.errors import InputError, warn
from daskjl.sources.limits import flattening_notes, matrix_shape, real_type, rows_first
from daskjl.sources.objects.dask_graph import Graph
from daskjl.sources.origins import LastingName, is_zarr_array, origin_of
from daskjl.sources.registry import is_instance
from daskjl.sources.source import ChunkCount, Compute, Description, Fingerprint, Source, SourceOptions, Tile
from daskjl.sources.sparse.base import STRIP_ROWS, only_columns, sparse_type
from daskjl.sources.sparse.by_rows import open_scipy
from daskjl.storage.location import Location
from daskjl.transforms.inputs import dense_rows

# Each computation costs Dask about a millisecond.
_TILE_BYTES = 8 << 20
_MOST_HELD_BYTES = 128 << 20
_HARMLESS_REPEATS = 4
_FEW_CHUNKS = 100_000

# Floats may be rounded to a narrower declared type by this share of what tells a block's rows apart.
_HARMLESS_ROUNDING = 1e-5


def open_dask(array: Any, options: SourceOptions) -> Source:
    return DaskSource(array)


class DaskSource(Source):
    is_computed = True

    def __init__(
        self,
        array: Any,
        name: str = "the Dask array",
        location: Location | None = None,
        check: Callable[[], None] | None = None,
        axis: int = 0,
        lasting: LastingName | None = None,
        earlier_identity: str | None = None,
    ) -> None:
        """`location` and `check`, which is to raise RunError once that has changed, are for an array in one store.

        `earlier_identity` is what an earlier release called it.
        """
        self.name, self.location, self._check = name, location, check
        stored = Graph.of(array, name).lasting_name()
        found = name if location else stored and f"lazy {stored}{f' along {axis}' * bool(axis)}"
        self._lasting, self._earlier_identity = lasting or (LastingName(found) if found else None), earlier_identity
        array = array.transpose(rows_first(range(array.ndim), axis)) if axis else array
        self._batch_bytes, self._held_bytes, self._is_prepared = _TILE_BYTES, 0, False
        self.dtype = real_type(name, array.dtype).newbyteorder("=")
        if np.isnan(array.shape).any():
            array = _with_chunk_sizes(array, Graph.of(array, name))
        self.rows, self.columns = matrix_shape(name, array.shape)
        self.description = Description(
            row_shape=tuple(map(int, array.shape[1:])), notes=flattening_notes(name, array.shape)
        )
        if array.ndim > 2:
            array = array.rechunk(dict.fromkeys(range(2, array.ndim), -1))
        self._graph, self._key, self._axes = Graph.of(array, name), array.name, array.ndim
        self._inputs, self._travels = self._graph.inputs()
        self._row_edges = np.cumsum([0, *array.chunks[0]])
        self._column_edges = np.cumsum([0, *array.chunks[1]]) * (self.columns // array.shape[1])
        self.chunk_rows, self.chunk_columns = int(max(array.chunks[0])), int(np.diff(self._column_edges).max())
        self.nonzeros = None
        if is_sparse(array._meta):
            self.nonzeros = sum(self._graph.measure(array, list(np.ndindex(array.numblocks)), stored_entries))
            self.dtype = sparse_type(self.dtype)

    def identity(self) -> str:
        return f"dask {self._key}" if self._lasting is None else self._lasting.name

    def is_known_as(self, identity: str) -> bool:
        return identity in (self.identity(), f"dask {self._key}", self._earlier_identity)

    def reads_from(self) -> list[Location]:
        return list(dict.fromkeys([*super().reads_from(), *filter(None, map(origin_of, self._inputs))]))

    def chunk_counts(self, stop: int | None = None) -> Iterator[ChunkCount]:
        """Counts the whole Zarr arrays that it reads, except huge ones of which it takes a small part."""
        for array in filter(is_zarr_array, self._inputs):
            if array.ndim > 1 and (array.size <= 4 * self.rows * self.columns or array.nchunks <= _FEW_CHUNKS):
                from daskjl.sources.zarr.any_store import count_stored_chunks

                yield from count_stored_chunks(array)

    def compute_shared(self, compute: Compute, memory: int) -> None:
        if self._is_prepared:
            return
        blocks = product(range(len(self._row_edges) - 1), range(len(self._column_edges) - 1))
        compute = compute if self._travels else dask.threaded.get
        budget = min(memory // 16, _MOST_HELD_BYTES)
        shared = self._graph.with_shared_results({self._block_key(*at): at[0] for at in blocks}, compute, budget)
        self._graph = replace(self._graph, tasks=shared.tasks)
        self._held_bytes, self._is_prepared = shared.held_bytes, True
        if shared.repeats > 1:  # blocks that are computed together do share their work
            together = shared.repeats * self.chunk_rows * self.nbytes // self.rows
            self._batch_bytes = max(min(2 * together, budget), _TILE_BYTES)
            if together > _HARMLESS_REPEATS * self._batch_bytes and shared.repeats > _HARMLESS_REPEATS:
                warn(
                    f"Up to {shared.repeats} blocks of {self.name} share a result that is too large to hold, so it is "
                    "computed again for each. Persist the array on a cluster, or store it as Zarr first."
                )

    def tiles(self, start: int, stop: int, *, min_rows: int = 1, columns: range | None = None) -> Iterator[Tile]:
        columns = range(self.columns) if columns is None else columns
        for rows in _runs(self._row_edges, range(start, stop), self._wanted_rows(min_rows)):
            if self.sparse:
                strip, height = self.read(rows.start, rows.stop, columns), self.strip_rows(len(rows), min_rows)
                for top in range(0, len(rows), height):
                    yield Tile(rows.start + top, columns.start, strip[top : top + height])
                continue
            for span in _runs(self._column_edges, columns, self._batch_bytes // self.dtype.itemsize // len(rows)):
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
        blocks = height * share * self.nbytes / self.rows + min(self._batch_bytes, self.nbytes)
        sent = 0 if self._travels else 2 * rows * self.nbytes // self.rows
        return int(4 * blocks) + sent + 2 * self._held_bytes

    def fingerprints(self, bands: Sequence[range]) -> list[Fingerprint]:
        """They are mostly unknown, since the same graph may give other values once its inputs change."""
        return [Fingerprint(None if self._lasting is None else self._lasting.version, 0)] * len(bands)

    def part(self, start: int, stop: int) -> "DaskSource":
        part = copy.copy(self)
        part._inputs = []
        blocks = product(_blocks(self._row_edges, range(start, stop)), range(len(self._column_edges) - 1))
        keys = [self._block_key(*block) for block in blocks]
        part._graph = replace(self._graph.culled(keys), wanted=() if self._travels else tuple(keys))
        return part

    def has_grown(self) -> bool:
        if self._check is not None:
            self._check()
        return False

    def _wanted_rows(self, min_rows: int) -> int:
        return max(min_rows, self._batch_bytes * self.rows // self.nbytes)

    def _block_key(self, down: int, right: int) -> tuple[Any, ...]:
        return self._key, down, right, *[0] * (self._axes - 2)

    def _dense_rows(self, rows: Dense, columns: range) -> Dense:
        out = np.empty((len(rows), len(columns)), self.dtype)
        for into, wanted, held, block in self._computed(rows, columns):
            low, high = max(columns.start, held.start), min(columns.stop, held.stop)
            picked = slice(wanted[0], wanted[-1] + 1) if wanted[-1] - wanted[0] < len(wanted) else wanted
            values = block[picked, low - held.start : high - held.start]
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
        block_bytes = self.nbytes * self.chunk_rows * self.chunk_columns / (self.rows * self.columns)
        step, as_declared = int(self._batch_bytes / block_bytes) or 1, sparse_block if self.sparse else dense_block
        for first in range(0, len(blocks), step):
            batch = blocks[first : first + step]
            computed = self._graph.compute([self._block_key(*block) for block in batch])
            for (down, right), block in zip(batch, computed, strict=True):
                top, bottom = self._row_edges[down : down + 2]
                held = range(*self._column_edges[right : right + 2])
                declared = as_declared(self.name, block, (int(bottom - top), len(held)), self.dtype)
                into = slice(cuts[down], cuts[down + 1])
                yield into, rows[into] - top, held, declared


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


def is_sparse(block: Any) -> bool:
    """SciPy's, or pydata/sparse's unless what it leaves out is not 0."""
    return bool(scipy.sparse.issparse(block) or (_is_pydata(block) and block.fill_value == 0))


def stored_entries(block: Any) -> int:
    return int(block.nnz if is_sparse(block) else np.count_nonzero(_dense(block)))


def dense_block(name: str, block: Any, shape: tuple[int, int], dtype: np.dtype[Any]) -> Dense:
    """A computed block, as its array declares it. Dask takes on trust what `map_blocks` is told."""
    if np.ma.is_masked(block) and dtype.kind != "f":
        raise InputError(f"{name} has masked {dtype} values. Convert it to floats, or fill them.")
    return _declared(name, _matrix(name, _dense(block), shape), dtype)


def sparse_block(name: str, block: Any, shape: tuple[int, int], dtype: np.dtype[Any]) -> Any:
    """A computed block as a SciPy matrix of any format, with the declared shape and type."""
    if not is_sparse(block):
        return scipy.sparse.csr_array(dense_block(name, block, shape, dtype))
    block = _matrix(name, block, shape)
    if _is_pydata(block):
        block = block.to_scipy_sparse()
    if block.dtype == dtype:
        return block
    entries = block.tocoo()
    return scipy.sparse.coo_array((_declared(name, entries.data, dtype), (entries.row, entries.col)), shape=shape)


def _is_pydata(block: Any) -> bool:
    return is_instance(block, "sparse", "SparseArray")


def _dense(block: Any) -> Dense:
    if hasattr(block, "toarray"):
        block = block.toarray()
    return dense_rows(block.todense() if _is_pydata(block) else block)


def _matrix(name: str, block: Any, shape: tuple[int, int]) -> Any:
    if (*block.shape[:1], math.prod(block.shape[1:])) != shape:
        raise _not_as_declared(name, f"has shape {block.shape}, not the declared {shape[0]} rows of {shape[1]} values")
    return block if block.ndim == 2 else block.reshape(shape)


def _declared(name: str, values: Dense, dtype: np.dtype[Any]) -> Dense:
    if values.dtype == dtype or (values.dtype.itemsize < 8 and np.can_cast(values.dtype, dtype)):
        return values.astype(dtype, copy=False)
    if values.dtype.kind in "biuf":
        with np.errstate(all="ignore"):
            cast = values.astype(dtype)
            # Both ways round, since either comparison alone may wrap or round.
            changed = ((cast != values) | (cast.astype(values.dtype) != values)) & ~(np.isnan(cast) & np.isnan(values))
            if not changed.any():
                return cast
            if values.dtype.kind == dtype.kind == "f":
                finite = np.where(np.isfinite(values), values, np.nan)
                along = 0 if len(values) > 1 else None
                spread = np.fmax.reduce(np.fmax.reduce(finite, along) - np.fmin.reduce(finite, along), None)
                if np.abs(cast[changed] - values[changed]).max() <= _HARMLESS_ROUNDING * spread:
                    return cast
    raise _not_as_declared(name, f"holds {values.dtype} values that the declared {dtype} would change")


def _not_as_declared(name: str, fault: str) -> InputError:
    return InputError(f"A block of {name} {fault}. Give the right `chunks`, `dtype` and `meta` where it is built.")
