"""A transform applied to a Dask array, as a graph.

Each band of rows is a chain of tasks that takes its column chunks from left to right, so that no task holds a
whole band of a wide array and the sums are made in the usual order.
"""

import copy
import math
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.projection.rules import Mapper
from daskjl.transforms.base import Accumulator
from daskjl.transforms.inputs import dense_rows, is_sparse, result_dtype, sparse_rows, unwrapped

STEP_BYTES = 2**27
"""A task takes column chunks until it has this much."""

_ROWS_IF_UNKNOWN = 4096

Carried = Accumulator | list[Any] | None


class _Stretch(NamedTuple):
    """Where a task's chunks lie, by the array's own account. Rows that it cannot count are NaN."""

    top: float
    height: float
    left: int
    widths: tuple[int, ...]


def apply_lazily(mapper: Mapper, x: Any) -> Any:
    x = x.rechunk(dict.fromkeys(range(2, x.ndim), -1)) if x.ndim > 2 else x
    transform, later = mapper.transform, (0,) * (x.ndim - 2)
    definition = type(transform).__name__, transform.k, transform.seed, transform.options, mapper.preprocessor
    name = f"project-{tokenize(x.name, definition, mapper.dtype, mapper.non_finite, mapper.may_round, mapper.order)}"
    widths = tuple(width * math.prod(x.shape[2:]) for width in x.chunks[1])
    graph: dict[Any, Any] = {}
    top = 0
    for band, height in enumerate(x.chunks[0]):
        column_bytes = (_ROWS_IF_UNKNOWN if math.isnan(height) else height) * x.dtype.itemsize
        carried, first, left, right = None, 0, 0, 0
        for stop, width in enumerate(widths, 1):
            right += width
            is_last = stop == len(widths)
            if is_last or ((right - left) * column_bytes >= STEP_BYTES and not mapper.needs_whole_rows):
                key = (name, band, 0) if is_last else (f"partly-{name}", band, stop)
                task = partial(_finish if is_last else _carry, mapper, _Stretch(top, height, left, widths[first:stop]))
                graph[key] = (task, carried, [(x.name, band, at, *later) for at in range(first, stop)])
                carried, first, left = key, stop, right
        top += height
    layers = HighLevelGraph.from_collections(name, graph, dependencies=[x])
    return da.Array(layers, name, (x.chunks[0], (transform.k,)), meta=np.empty((0, 0), mapper.dtype))


def _carry(mapper: Mapper, stretch: _Stretch, earlier: Carried, chunks: list[Any]) -> Carried:
    """Sparse chunks are only collected, since they are projected as whole rows."""
    blocks, left = _checked(stretch, chunks), stretch.left
    if isinstance(earlier, list) or (earlier is None and is_sparse(blocks[0])):
        return [*(earlier or []), *blocks]
    # A task may run twice, so it leaves its input as it was.
    state = mapper.transform.accumulator(len(blocks[0]), mapper.dtype) if earlier is None else copy.deepcopy(earlier)
    for block in blocks:
        mapper.check(block, stretch.top, left)
        state.add(mapper.clean(sparse_rows(block, mapper.dtype).toarray() if is_sparse(block) else block))
        left += block.shape[1]
    return state


def _finish(mapper: Mapper, stretch: _Stretch, earlier: Carried, chunks: list[Any]) -> Dense:
    if earlier is None and len(chunks) == 1:
        return mapper.project(_checked(stretch, chunks)[0], stretch.top)
    if mapper.needs_whole_rows and not any(is_sparse(unwrapped(chunk)) for chunk in chunks):
        return mapper.project(np.hstack(_checked(stretch, chunks)), stretch.top)
    state = _carry(mapper, stretch, [] if mapper.needs_whole_rows else earlier, chunks)
    if isinstance(state, Accumulator):
        return mapper.finish(state.finish())
    from scipy.sparse import csr_array, hstack

    parts = [part if is_sparse(part) else csr_array(part.astype(np.result_type(part, "f4"))) for part in state or ()]
    return mapper.project(hstack([sparse_rows(part, part.dtype) for part in parts], format="csr"), stretch.top)


def _checked(stretch: _Stretch, chunks: list[Any]) -> list[Any]:
    """The chunks as matrices, in the type that they really have. Dask never checks them against what it declares."""
    blocks = []
    for chunk, width in zip(map(unwrapped, chunks), stretch.widths, strict=True):
        block = chunk if is_sparse(chunk) else dense_rows(chunk)
        result_dtype(block.dtype, None)
        if block.ndim < 2 or math.prod(block.shape[1:]) != width or abs(block.shape[0] - stretch.height) > 0:
            raise InputError(
                f"A block of the Dask array has shape {block.shape}, where the array declares {stretch.height} rows of "
                f"{width} values. Correct the chunks that were given to map_blocks or from_delayed."
            )
        blocks.append(block.reshape((block.shape[0], width)))
    return blocks
