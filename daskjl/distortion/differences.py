"""Squared distances of chosen pairs, from differences: nothing cancels, wherever the rows lie.

Each sum has a fixed order, so a pair's distance has the same bits in any task on any CPU.
"""

import operator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from daskjl.arrays import Block, Dense
from daskjl.distortion.rows import SEGMENT, Rows, side_by_side
from daskjl.jit.code import Code
from daskjl.jit.compiler import Kernel
from daskjl.jit.values import Value

LEAST_DISTANCE = 1e-300
"""A squared distance below this, unless it is 0, has lost digits to underflow."""

QUICK_TOLERANCE = 1e-5
"""No quick distance is further than this from the truth, relatively: each term is rounded at most 72 times."""

_LEAST_QUICK = 1e-25
_VECTOR_BYTES = 128


def distances(left: Rows, right: Rows, i: Dense, j: Dense, *, quick: bool = False, inner: bool = False) -> Dense:
    """`|left[i] - right[j]|²` in float64, which is 0 only for equal rows; with `inner`, their inner products.

    With `quick`, rows that float32 holds are summed in float32, to within QUICK_TOLERANCE.
    """
    totals = np.zeros(len(i))
    if not len(i):
        return totals
    for first, second in side_by_side(left, right):
        add_distances(totals, first, second, i, j, quick=quick, inner=inner)
    if quick and not inner and len(out_of_range := np.flatnonzero(~((totals > _LEAST_QUICK) & (totals < np.inf)))):
        totals[out_of_range] = distances(left, right, i[out_of_range], j[out_of_range])
    return totals


def add_distances(
    totals: Dense, left: Block, right: Block, i: Dense, j: Dense, *, quick: bool = False, inner: bool = False
) -> None:
    """Add the share of these columns, which start at a multiple of SEGMENT. Both blocks are dense, or both sparse."""
    if not len(totals):
        return
    i, j = _positions(i, left.shape[0], len(totals)), _positions(j, right.shape[0], len(totals))
    if left.shape[1] != right.shape[1] or totals.dtype != np.float64 or not totals.flags.c_contiguous:
        raise ValueError(f"Cannot add distances between {left.shape} and {right.shape} to {totals.dtype} totals.")
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        left, right = loadable(left), loadable(right)
        sides = left, left.strides[0], i, right, right.strides[0], j
        work = exact_in(left.dtype, right.dtype) if quick else np.dtype(np.float64)
        _add_dense(
            totals,
            len(totals),
            left.shape[1],
            *sides,
            left_type=left.dtype,
            right_type=right.dtype,
            work=work,
            inner=inner,
        )
    else:
        _add_sparse(totals, len(totals), *_entries(left), i, *_entries(right), j, inner=inner)


def _positions(values: Dense, rows: int, count: int) -> Dense:
    """The kernels check no bounds."""
    if len(values) != count or values.min() < 0 or values.max() >= rows:
        raise IndexError(f"Expected {count} positions below {rows}.")
    return np.ascontiguousarray(values, np.int64)


def exact_in(*dtypes: np.dtype[Any]) -> np.dtype[Any]:
    """float32 if it holds every value of these types, and else float64."""
    return _loadable_type(np.result_type(np.float32, *dtypes))


def is_loadable(block: Dense) -> bool:
    """Whether it has a type that every CPU converts quickly, and neighbouring columns next to each other."""
    return block.strides[1] == block.itemsize and block.dtype == _loadable_type(block.dtype)


def loadable(block: Dense) -> Dense:
    return block if is_loadable(block) else np.ascontiguousarray(block, _loadable_type(block.dtype))


def _loadable_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    if dtype.kind == "f":
        return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    return np.dtype(np.uint8) if dtype.kind == "b" else dtype.newbyteorder("=")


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
    work: np.dtype[Any],
    inner: bool,
) -> None:
    """Strides are in bytes. Segments are the outer loop, so that the rows in use stay in the cache."""
    lanes, term = _VECTOR_BYTES // work.itemsize, _product if inner else _squared_difference
    for first in code.range(0, columns, SEGMENT):
        width = (columns - first).at_most(SEGMENT)
        whole = width & -lanes
        for pair in code.range(0, count):
            rows = (
                (left + i.pointer(np.int64)[pair] * left_stride).pointer(left_type) + first,
                (right + j.pointer(np.int64)[pair] * right_stride).pointer(right_type) + first,
            )
            running = code.variable(code.zeros(lanes, work))
            for column in code.range(0, whole, lanes):
                running.value += term(work, *(row.load(column, lanes) for row in rows))
            total = code.variable(running.value.across(operator.add))
            for column in code.range(whole, width):
                total.value += term(work, *(row[column] for row in rows))
            totals.pointer(np.float64).add(pair, total.value.to(np.float64))


def _product(work: DTypeLike, left: Value, right: Value) -> Value:
    return left.to(work) * right.to(work)


def _squared_difference(work: DTypeLike, left: Value, right: Value) -> Value:
    difference = left.to(work) - right.to(work)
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
    *,
    inner: bool,
) -> None:
    """Merges each two rows without branches, which the CPU could not predict."""
    term = _product if inner else _squared_difference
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
            total.value += term(np.float64, *(bits.view(np.float64) for bits in taken))
            for position, step in zip(at, steps, strict=True):
                position.value += step
        for side in () if inner else (0, 1):
            for entry in code.range(at[side].value, ends[side]):
                total.value += _square(values[side][entry])
        totals.pointer(np.float64).add(pair, total.value)
