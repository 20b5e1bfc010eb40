"""What is done for every row and every pair, dense or sparse."""

from typing import Any

import numpy as np

from daskjl.arrays import Block, Dense, Sparse
from daskjl.distortion.differences import Query, pair_distances
from daskjl.distortion.rows import SEGMENT, Rows, side_by_side, spans, squared_lengths
from daskjl.distortion.stream.dense import add_dense_distances
from daskjl.distortion.stream.sparse import sparse_combination, sparse_lengths, sparse_products
from daskjl.distortion.stream.vectors import LANES, arithmetic, lane_sum, load_as, loadable
from daskjl.jit.code import Code
from daskjl.jit.compiler import Kernel
from daskjl.jit.values import Value

TOLERANCE = 4e-6
"""No quick distance is further than this from the truth, relatively: each term is rounded at most 23 times."""

_LEAST_QUICK = 1e-25
_MOST_CANCELLED = 1e-5


def quick_distances(left: Rows, right: Rows, i: Dense, j: Dense) -> Dense:
    """`|left[i] - right[j]|²`, within TOLERANCE and 0 only for equal rows. Quickest if `i` is sorted."""
    totals = np.zeros(len(i))
    if not len(i):
        return totals
    if len(i) != len(j) or min(i.min(), j.min()) < 0 or i.max() >= left.count or j.max() >= right.count:
        raise IndexError("A pair lies outside the rows.")
    i, j = np.ascontiguousarray(i, np.int64), np.ascontiguousarray(j, np.int64)
    least: Dense | float = _LEAST_QUICK
    for first, second in side_by_side(left, right):
        if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
            add_dense_distances(totals, first, second, i, j, left.columns)
            continue
        with np.errstate(all="ignore"):
            lengths = sparse_lengths(first)[i] + sparse_lengths(second)[j]
            if 4 * right.count < left.count:  # a few long rows, such as centres
                order = np.argsort(j, kind="stable")
                totals[order] = sparse_products(second, first, j[order], i[order])
            else:
                totals = sparse_products(first, second, i, j)
            totals = lengths - 2 * totals
            least = np.maximum(_MOST_CANCELLED * lengths, _LEAST_QUICK)
    doubtful = np.flatnonzero(~((totals > least) & (totals < np.inf)))
    if len(doubtful):
        (totals[doubtful],) = pair_distances(left, Query(right, i[doubtful], j[doubtful]))
    return totals


def quick_lengths(rows: Rows) -> Dense:
    """Squared distances from the origin."""
    totals, everyone = np.zeros(rows.count), np.arange(rows.count)
    for block, _ in side_by_side(rows, rows):
        if not isinstance(block, np.ndarray):
            return sparse_lengths(block)
        origin = np.zeros((1, block.shape[1]), np.float32)
        add_dense_distances(totals, block, origin, everyone, np.zeros_like(everyone), rows.columns)
    doubtful = ~((totals > _LEAST_QUICK) & (totals < np.inf))
    return np.where(doubtful, squared_lengths(rows), totals) if doubtful.any() else totals


def combine(rows: Rows, weights: Sparse) -> Block:
    """`weights @ rows`: points whose images are known, since the projection is linear."""
    combined: Any = None
    for columns in spans(rows.columns, rows.width):
        block = rows.block(columns)
        if not isinstance(block, np.ndarray):
            return sparse_combination(weights, block)
        block, terms = loadable(block), weights.tocoo()
        if combined is None:
            combined = np.zeros((weights.shape[0], rows.columns), arithmetic(block.dtype))
        out = combined[:, columns.start :], combined.strides[0], terms.row.astype(np.int64)
        given = block, block.strides[0], terms.col.astype(np.int64)
        _add_multiples(terms.data.astype(combined.dtype), terms.nnz, len(columns), *out, *given, given_type=block.dtype)
    return np.asarray(combined)


def signatures(rows: Rows) -> Dense:
    """32 bits for each row: equal for equal rows, and hardly ever for others."""
    totals = np.zeros(rows.count, np.uint32)
    for columns in spans(rows.columns, rows.width):
        block = rows.block(columns)
        if isinstance(block, np.ndarray):
            block = loadable(block)
            word = np.dtype(f"u{min(block.itemsize, 4)}")
            words = block.itemsize // word.itemsize
            _add_hashes(
                totals, rows.count, block, block.strides[0], len(columns) * words, columns.start * words, word=word
            )
            continue
        bits = block.data.astype(np.float64).view(np.uint64)
        mixed = (bits ^ (bits >> np.uint64(32))).astype(np.uint32) * (2 * block.indices.astype(np.uint32) + 1)
        totals = np.diff(np.append(np.uint32(0), mixed.cumsum(dtype=np.uint32))[block.indptr])
    return totals


@Kernel
def _add_multiples(
    code: Code,
    weights: Value,
    count: Value,
    columns: Value,
    out: Value,
    out_stride: Value,
    i: Value,
    given: Value,
    given_stride: Value,
    j: Value,
    *,
    given_type: np.dtype[Any],
) -> None:
    dtype = arithmetic(given_type)
    for first in code.range(0, columns, SEGMENT):
        for term in code.range(0, count):
            into = (out + i.pointer(np.int64)[term] * out_stride).pointer(dtype) + first
            row = (given + j.pointer(np.int64)[term] * given_stride).pointer(given_type) + first
            weight = weights.pointer(dtype)[term]
            for column, lanes in code.spans((columns - first).at_most(SEGMENT), LANES):
                into.add(column, load_as(row, column, lanes, dtype) * weight)


@Kernel
def _add_hashes(
    code: Code,
    totals: Value,
    count: Value,
    rows: Value,
    stride: Value,
    words: Value,
    first: Value,
    *,
    word: np.dtype[Any],
) -> None:
    uint32, offsets = np.dtype(np.uint32), code.constant(list(range(LANES)), np.uint32)
    for row in code.range(0, count):
        values = (rows + row * stride).pointer(word)
        sums = {lanes: code.variable(code.zeros(lanes, uint32)) for lanes in (LANES, 1)}
        for at, lanes in code.spans(words, LANES):
            position = (at + first).to(uint32)
            mixed = load_as(values, at, lanes, uint32) * (
                (offsets + position if lanes > 1 else position) * 0x3C6EF372 + 1
            )
            sums[lanes].value += mixed ^ (mixed >> 15)
        totals.pointer(uint32).add(row, lane_sum(sums[LANES].value) + sums[1].value)
