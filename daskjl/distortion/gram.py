"""All squared distances between two sets of rows as |a|² + |b|² - 2ab: fast, with a bound on what cancels."""

import operator
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from daskjl.arrays import Block, Dense, Sparse
from daskjl.distortion.differences import LEAST_DISTANCE, loadable
from daskjl.distortion.rows import Rows, side_by_side, spans
from daskjl.jit.code import Code
from daskjl.jit.compiler import Kernel
from daskjl.jit.values import Value

SLAB = 2048
"""Columns that are turned into float64 at once."""

_CENTRE_ROWS = 32

# A sparse product costs some hundred times as much for each term as BLAS does.
_SPARSE_BELOW = 0.02
_DENSE_COLUMN_ABOVE = 0.002


class Gram:
    """`distances[i, j]` is within `left_error[i] + right_error[j]` of the truth. Pass one set twice for its own."""

    def __init__(self, left: Rows, right: Rows) -> None:
        self._products: Dense | None = None
        self._left_lengths, self._right_lengths = np.zeros(left.count), np.zeros(right.count)
        self._longest_sum, self._sums = 0, 0
        for left_block, right_block in side_by_side(left, right):
            self._add(left_block, right_block)
        self.distances = np.zeros((left.count, right.count)) if self._products is None else self._products
        _finish(self.distances, left.count, right.count, self._left_lengths, self._right_lengths)
        # The textbook bound for sums in any order, with room for centring and the last three steps.
        rounding = (self._longest_sum + self._sums + 8) * np.finfo(np.float64).eps
        self.left_error = rounding * self._left_lengths + LEAST_DISTANCE
        self.right_error = rounding * self._right_lengths

    def _add(self, left: Block, right: Block) -> None:
        if isinstance(left, np.ndarray) and not (mostly_zeros(left) and mostly_zeros(np.asarray(right))):
            for columns in spans(left.shape[1], SLAB):
                slab = left[:, columns.start : columns.stop]
                self._add_dense(slab, slab if right is left else np.asarray(right)[:, columns.start : columns.stop])
            return
        compressed = _as_sparse(left)
        self._add_sparse(compressed, compressed if right is left else _as_sparse(right))

    def _add_dense(self, left: Dense, right: Dense) -> None:
        centre = left[:: len(left) // _CENTRE_ROWS + 1].mean(axis=0, dtype=np.float64)
        moved, lengths = _centred(left, centre)
        other, other_lengths = (moved, lengths) if right is left else _centred(right, centre)
        self._accumulate(moved @ other.T, lengths, other_lengths, terms=left.shape[1])

    def _add_sparse(self, left: Sparse, right: Sparse) -> None:
        """The columns that many rows share go to BLAS."""
        same = right is left
        by_columns = _by_columns([left] if same else [left, right])
        left_columns, right_columns = by_columns[0], by_columns[-1]
        terms = np.diff(left_columns.indptr).astype(np.int64) * np.diff(right_columns.indptr)
        is_full = terms > _DENSE_COLUMN_ABOVE * left.shape[0] * right.shape[0]
        full, thin = np.flatnonzero(is_full), np.flatnonzero(~is_full)
        for columns in spans(len(full), SLAB):
            chosen = full[columns.start : columns.stop]
            slab = left_columns[:, chosen].toarray()
            self._add_dense(slab, slab if same else right_columns[:, chosen].toarray())
        if len(thin):
            left_rest = left_columns[:, thin]
            right_rest = left_rest if same else right_columns[:, thin]
            longest = max(np.diff(left.indptr).max(), np.diff(right.indptr).max())
            lengths = (np.bincount(rest.indices, rest.data**2, rest.shape[0]) for rest in (left_rest, right_rest))
            self._accumulate((left_rest.tocsr() @ right_rest.T).toarray(), *lengths, terms=int(longest))

    def _accumulate(self, products: Dense, *lengths: Dense, terms: int) -> None:
        if self._products is None:
            self._products = np.ascontiguousarray(products, np.float64)
        else:
            self._products += products
        self._left_lengths += lengths[0]
        self._right_lengths += lengths[1]
        self._longest_sum = max(self._longest_sum, terms)
        self._sums += 1


def _centred(rows: Dense, centre: Dense) -> tuple[Dense, Dense]:
    """The rows less the centre, in float64, and their squared lengths."""
    rows, moved, lengths = loadable(rows), np.empty(rows.shape), np.empty(len(rows))
    _subtract(rows, rows.strides[0], *rows.shape, centre, moved, lengths, dtype=rows.dtype)
    return moved, lengths


@Kernel
def _subtract(
    code: Code, rows: Value, stride: Value, count: Value, columns: Value, centre: Value, moved: Value, lengths: Value,
    *, dtype: np.dtype[Any],
) -> None:  # fmt: skip
    for row in code.range(0, count):
        given, line = (rows + row * stride).pointer(dtype), moved.pointer(np.float64) + row * columns
        sums = {lanes: code.variable(code.zeros(lanes, np.float64)) for lanes in (16, 1)}
        for at, lanes in code.spans(columns, 16):
            line[at] = value = given.load(at, lanes).to(np.float64) - centre.pointer(np.float64).load(at, lanes)
            sums[lanes].value += value * value
        lengths.pointer(np.float64)[row] = sums[16].value.across(operator.add) + sums[1].value


@Kernel
def _finish(code: Code, products: Value, rows: Value, columns: Value, left: Value, right: Value) -> None:
    """From products to distances in place, given the squared lengths."""
    for row in code.range(0, rows):
        line, length = products.pointer(np.float64) + row * columns, left.pointer(np.float64)[row]
        for at, lanes in code.spans(columns, 8):
            line[at] = line.load(at, lanes) * -2.0 + length + right.pointer(np.float64).load(at, lanes)


def _by_columns(blocks: list[Sparse]) -> list[Any]:
    """As float64 CSC. Where most columns are unused the rest are renumbered, since SciPy takes memory for each."""
    width, indices = blocks[0].shape[1], [block.indices for block in blocks]
    if width > sum(map(len, indices)):
        used, numbers = np.unique(np.concatenate(indices), return_inverse=True)
        width, indices = len(used), np.split(numbers, [len(indices[0])])
    return [
        csr_array((block.data.astype(np.float64), columns, block.indptr), shape=(block.shape[0], width)).tocsc()
        for block, columns in zip(blocks, indices, strict=False)
    ]


def mostly_zeros(block: Block) -> bool:
    """Whether sparse products are the quickest."""
    if not isinstance(block, np.ndarray):
        return block.nnz < _SPARSE_BELOW * block.shape[0] * block.shape[1]
    # A look at a few rows settles it for most data.
    return all(np.count_nonzero(rows) < _SPARSE_BELOW * rows.size for rows in (block[:: len(block) // 4 + 1], block))


def _as_sparse(block: Block) -> Any:
    if not isinstance(block, np.ndarray):
        return block
    found = [np.flatnonzero(row != 0) for row in block]
    values = np.concatenate([row[columns] for row, columns in zip(block, found, strict=True)], dtype=np.float64)
    return csr_array((values, np.concatenate(found), np.cumsum([0, *map(len, found)])), shape=block.shape)
