"""Lengths and products of sparse rows, in float64."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from daskjl.arrays import Dense, Sparse
from daskjl.distortion.stream.vectors import lane_sum, load_as, loadable
from daskjl.jit.code import Code
from daskjl.jit.compiler import Kernel
from daskjl.jit.values import Value

_UNROLLED = 4
_WIDEST_SCRATCH = 2**21


def sparse_lengths(block: Any) -> Dense:
    lengths, values = np.zeros(block.shape[0]), np.ascontiguousarray(block.data, np.float64)
    _fill_lengths(lengths, len(lengths), block.indptr.astype(np.int64), values)
    return lengths


@Kernel
def _fill_lengths(code: Code, lengths: Value, count: Value, starts: Value, values: Value) -> None:
    for row in code.range(0, count):
        first = starts.pointer(np.int64)[row]
        sums = {lanes: code.variable(code.zeros(lanes, np.float64)) for lanes in (8, 1)}
        for at, lanes in code.spans(starts.pointer(np.int64)[row + 1] - first, 8):
            entries = values.pointer(np.float64).load(first + at, lanes)
            sums[lanes].value += entries * entries
        lengths.pointer(np.float64)[row] = lane_sum(sums[8].value) + sums[1].value


def sparse_combination(weights: Sparse, block: Any) -> Sparse:
    """`weights @ block`. SciPy takes memory for each column, so those of very wide rows are renumbered."""
    used, columns = None, block.indices
    if block.shape[1] > _WIDEST_SCRATCH:
        used, columns = np.unique(block.indices, return_inverse=True)
    shape = block.shape[0], block.shape[1] if used is None else max(len(used), 1)
    found = csr_array(weights @ csr_array((block.data.astype(np.float64), columns, block.indptr), shape))
    found.sort_indices()
    columns = found.indices if used is None else used[found.indices]
    return csr_array((found.data, columns, found.indptr), (weights.shape[0], block.shape[1]))


def sparse_products(left: Any, right: Any, i: Dense, j: Dense) -> Dense:
    """Quickest if `i` is sorted, and the left rows are the longer ones."""
    width, columns = left.shape[1], [left.indices, right.indices]
    if width > _WIDEST_SCRATCH:
        used, numbers = np.unique(np.concatenate(columns), return_inverse=True)
        width, columns = len(used), np.split(numbers, [len(left.indices)])
    products, sides = np.empty(len(i)), []
    for block, indices, rows in zip((left, right), columns, (i, j), strict=True):
        sides += [
            block.indptr.astype(np.int64),
            np.ascontiguousarray(indices, np.int32),
            loadable(block.data[None]),
            rows,
        ]
    _fill_products(products, len(i), np.zeros(width), *sides, left_type=sides[2].dtype, right_type=sides[6].dtype)
    return products


@Kernel
def _fill_products(
    code: Code,
    products: Value,
    count: Value,
    scratch: Value,
    left_starts: Value,
    left_columns: Value,
    left_values: Value,
    i: Value,
    right_starts: Value,
    right_columns: Value,
    right_values: Value,
    j: Value,
    *,
    left_type: np.dtype[Any],
    right_type: np.dtype[Any],
) -> None:
    """One left row at a time is spread out in `scratch`, where the entries of its partners look it up."""
    float64, spread = np.dtype(np.float64), scratch.pointer(np.float64)
    starts, current = left_starts.pointer(np.int64), code.variable(-1)

    def term(at: Value) -> Value:
        column = right_columns.pointer(np.int32)[at].to(np.int64)
        return spread[column] * load_as(right_values.pointer(right_type), at, 1, float64)

    for pair in code.range(0, count):
        row = i.pointer(np.int64)[pair]
        with code.when(row.differs(current.value)):
            with code.when(current.value > -1):
                for at in code.range(starts[current.value], starts[current.value + 1]):
                    spread[left_columns.pointer(np.int32)[at].to(np.int64)] = code.zeros(1, float64)
            for at in code.range(starts[row], starts[row + 1]):
                value = load_as(left_values.pointer(left_type), at, 1, float64)
                spread[left_columns.pointer(np.int32)[at].to(np.int64)] = value
            current.value = row
        ends = right_starts.pointer(np.int64) + j.pointer(np.int64)[pair]
        whole = ends[0] + ((ends[1] - ends[0]) & -_UNROLLED)
        sums = [code.variable(code.zeros(1, float64)) for _ in range(_UNROLLED)]
        for at in code.range(ends[0], whole, _UNROLLED):
            for part, running in enumerate(sums):
                running.value += term(at + part)
        for at in code.range(whole, ends[1]):
            sums[0].value += term(at)
        products.pointer(np.float64)[pair] = (sums[0].value + sums[1].value) + (sums[2].value + sums[3].value)
