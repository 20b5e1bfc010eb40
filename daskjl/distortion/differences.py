"""Squared distances of chosen pairs, from differences in float64: nothing cancels, wherever the rows lie.

Each sum has a fixed order, so a pair's distance has the same bits in any task on any CPU.
"""

from typing import Any, NamedTuple

import numpy as np

from daskjl.arrays import Block, Dense
from daskjl.distortion.rows import SEGMENT, Rows, spans
from daskjl.jit.code import Code
from daskjl.jit.compiler import Kernel
from daskjl.jit.values import Value

LEAST_DISTANCE = 1e-300
"""A squared distance below this, unless it is 0, has lost digits to underflow."""

_LANES = 16


class Query(NamedTuple):
    """Asks for `|left[i] - right[j]|²` for each entry of `i` and `j`."""

    right: Rows
    i: Dense
    j: Dense


def pair_distances(left: Rows, *queries: Query) -> list[Dense]:
    """An answer for each query, from one reading of `left`."""
    answers = [np.zeros(len(query.i)) for query in queries]
    for columns in spans(left.columns, min([left.width, *(query.right.width for query in queries)])):
        block = left.block(columns)
        for totals, (right, i, j) in zip(answers, queries, strict=True):
            add_distances(totals, block, block if right is left else right.block(columns), i, j)
    return answers


def add_distances(totals: Dense, left: Block, right: Block, i: Dense, j: Dense) -> None:
    """Add the share of these columns, which start at a multiple of SEGMENT. Both blocks are dense, or both sparse."""
    if not len(totals):
        return
    i, j = _positions(i, left.shape[0], len(totals)), _positions(j, right.shape[0], len(totals))
    if left.shape[1] != right.shape[1] or totals.dtype != np.float64 or not totals.flags.c_contiguous:
        raise ValueError(f"Cannot add distances between {left.shape} and {right.shape} to {totals.dtype} totals.")
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        left, right = _loadable(left), _loadable(right)
        sides = left, left.strides[0], i, right, right.strides[0], j
        _add_dense(totals, len(totals), left.shape[1], *sides, left_type=left.dtype, right_type=right.dtype)
    else:
        _add_sparse(totals, len(totals), *_entries(left), i, *_entries(right), j)


def _positions(values: Dense, rows: int, count: int) -> Dense:
    """The kernels check no bounds."""
    if len(values) != count or values.min() < 0 or values.max() >= rows:
        raise IndexError(f"Expected {count} positions below {rows}.")
    return np.ascontiguousarray(values, np.int64)


def _loadable(block: Dense) -> Dense:
    """In a type that every CPU converts quickly, with neighbouring columns next to each other."""
    if block.dtype.kind == "b":
        block = block.astype(np.uint8)
    elif block.dtype.kind == "f" and block.dtype not in (np.float32, np.float64):
        block = block.astype(np.float32 if block.itemsize < 4 else np.float64)
    if block.strides[1] != block.itemsize or not block.dtype.isnative:
        return np.ascontiguousarray(block, block.dtype.newbyteorder("="))
    return block


def _entries(block: Any) -> tuple[Dense, Dense, Dense]:
    starts, columns = (np.ascontiguousarray(indices, np.int64) for indices in (block.indptr, block.indices))
    return starts, columns, np.ascontiguousarray(block.data, np.float64)


@Kernel
def _add_dense(
    code: Code,
    totals: Value,
    count: Value,
    columns: Value,
    left: Value,
    left_stride: Value,
    i: Value,
    right: Value,
    right_stride: Value,
    j: Value,
    *,
    left_type: np.dtype[Any],
    right_type: np.dtype[Any],
) -> None:
    """Strides are in bytes. Segments are the outer loop, so that the rows in use stay in the cache."""
    for first in code.range(0, columns, SEGMENT):
        width = (columns - first).at_most(SEGMENT)
        whole = width & -_LANES
        for pair in code.range(0, count):
            rows = (
                (left + i.pointer(np.int64)[pair] * left_stride).pointer(left_type) + first,
                (right + j.pointer(np.int64)[pair] * right_stride).pointer(right_type) + first,
            )
            running = code.variable(code.zeros(_LANES, np.float64))
            for column in code.range(0, whole, _LANES):
                running.value += _squared_difference(*(row.load(column, _LANES) for row in rows))
            sums = running.value
            while (half := sums.lanes // 2) > 1:
                sums = sums.shuffle(range(half)) + sums.shuffle(range(half, 2 * half))
            halves = code.local(2, np.float64)
            halves[0] = sums
            total = code.variable(halves[0] + halves[1])
            for column in code.range(whole, width):
                total.value += _squared_difference(*(row[column] for row in rows))
            totals.pointer(np.float64).add(pair, total.value)


def _squared_difference(left: Value, right: Value) -> Value:
    first, second = (value if value.dtype == np.float64 else value.to(np.float64) for value in (left, right))
    difference = first - second
    return _square(difference) if np.float64 in (left.dtype, right.dtype) else difference * difference


def _square(value: Value) -> Value:
    """Never 0 for a value that is not, so that only equal rows are at distance 0."""
    square = value * value
    return (square.view(np.uint64) | (square.equals(0.0) & value.differs(0.0)).to(np.uint64)).view(np.float64)


@Kernel
def _add_sparse(
    code: Code,
    totals: Value,
    count: Value,
    left_starts: Value,
    left_columns: Value,
    left_values: Value,
    i: Value,
    right_starts: Value,
    right_columns: Value,
    right_values: Value,
    j: Value,
) -> None:
    """Merges each two rows without branches, which the CPU could not predict."""
    columns = left_columns.pointer(np.int64), right_columns.pointer(np.int64)
    values = left_values.pointer(np.float64), right_values.pointer(np.float64)
    for pair in code.range(0, count):
        rows = (
            left_starts.pointer(np.int64) + i.pointer(np.int64)[pair],
            right_starts.pointer(np.int64) + j.pointer(np.int64)[pair],
        )
        at, ends = [code.variable(row[0]) for row in rows], [row[1] for row in rows]
        total = code.variable(code.zeros(1, np.float64))
        with code.repeat_while(lambda: (at[0].value < ends[0]) & (at[1].value < ends[1])):  # noqa: B023 - called at once
            left, right = columns[0][at[0].value], columns[1][at[1].value]
            steps = (left < right + 1).to(np.int64), (right < left + 1).to(np.int64)
            taken = [values[side].view(np.int64)[at[side].value] & (steps[side] * -1) for side in (0, 1)]
            total.value += _squared_difference(*(bits.view(np.float64) for bits in taken))
            for position, step in zip(at, steps, strict=True):
                position.value += step
        for side in (0, 1):
            for entry in code.range(at[side].value, ends[side]):
                total.value += _square(values[side][entry])
        totals.pointer(np.float64).add(pair, total.value)
