"""Reading the caller's arrays, dense or CSR, of any real type and layout."""

from typing import Any

import numpy as np

from daskjl.arrays import Dense, Sparse
from daskjl.jit.code import Code
from daskjl.jit.compiler import Kernel, cpu
from daskjl.jit.values import Value
from daskjl.transforms.precision import require_arithmetic

_TILE = 16
_WORTH_COMPILING = 2**14


def vector_lanes(dtype: np.dtype[Any]) -> int:
    return (64 if cpu().wide else 32) // dtype.itemsize


def reads_in_place(piece: Dense) -> bool:
    """Whether `load_as` can read the rows of `piece` as they lie."""
    dtype = piece.dtype
    if piece.strides[1] != dtype.itemsize or not dtype.isnative or dtype.itemsize > 8:
        return False
    return dtype != np.float16 or cpu().has("f16c")


def load_as(address: Value, at: Value, lanes: int, source: np.dtype[Any], dtype: np.dtype[Any]) -> Value:
    if source.kind == "b":
        return address.pointer(np.uint8).load(at, lanes).differs(0).to(dtype)
    return address.pointer(source).load(at, lanes).to(dtype)


def transposed(tile: list[Value]) -> list[Value]:
    """A square of vectors, by perfect shuffles."""
    size, half = len(tile), len(tile) // 2
    for _ in range(size.bit_length() - 1):
        pairs = [tile[line].interleave(tile[line + half]) for line in range(half)]
        tile = [pair.shuffle(range(at, at + size)) for pair in pairs for at in (0, size)]
    return tile


def copy_rows(target: Dense, piece: Dense) -> None:
    """target[:] = piece, for a target of floats whose rows are contiguous."""
    rows = columns = 0
    # NumPy would fetch a cache line for each value of an array in F order, such as a data frame's.
    if piece.size >= _WORTH_COMPILING and reads_in_place(piece.T) and not reads_in_place(piece):
        rows, columns = (count - count % _TILE for count in piece.shape)
        _copy_columns(
            piece, piece.strides[1], rows, columns, target, target.strides[0], source=piece.dtype, dtype=target.dtype
        )
    with np.errstate(all="ignore"):
        target[rows:] = piece[rows:]
        target[:rows, columns:] = piece[:rows, columns:]


@Kernel
def _copy_columns(
    code: Code,
    values: Value,
    column_bytes: Value,
    rows: Value,
    columns: Value,
    target: Value,
    row_bytes: Value,
    *,
    source: np.dtype[Any],
    dtype: np.dtype[Any],
) -> None:
    for first in code.range(0, columns, _TILE):
        for top in code.range(0, rows, _TILE):
            starts = [values + (first + column) * column_bytes for column in range(_TILE)]
            tile = [load_as(start, top, _TILE, source, dtype) for start in starts]
            for start in starts:
                ((start + column_bytes * _TILE).pointer(np.uint8) + top * source.itemsize).prefetch()
            for row, line in enumerate(transposed(tile)):
                (target + (top + row) * row_bytes).pointer(dtype)[first] = line


def csr_positions(rows: Sparse) -> tuple[Dense, Dense]:
    """Row starts and columns, contiguous and of one type."""
    index = np.int32 if rows.indptr.dtype == rows.indices.dtype == np.int32 else np.int64
    return np.ascontiguousarray(rows.indptr, index), np.ascontiguousarray(rows.indices, index)


def csr_parts(rows: Sparse, dtype: np.dtype[Any]) -> tuple[Dense, Dense, Dense]:
    """Row starts, columns, and the values in `dtype`."""
    with np.errstate(all="ignore"):
        return *csr_positions(rows), np.ascontiguousarray(rows.data, require_arithmetic(dtype))
