"""The arrays of CSR rows, as kernels read them."""

from typing import Any

import numpy as np

from daskjl.arrays import Dense, Sparse
from daskjl.transforms.precision import require_arithmetic


def csr_positions(rows: Sparse) -> tuple[Dense, Dense]:
    """Row starts and columns, contiguous and of one type."""
    index = np.int32 if rows.indptr.dtype == rows.indices.dtype == np.int32 else np.int64
    return np.ascontiguousarray(rows.indptr, index), np.ascontiguousarray(rows.indices, index)


def csr_parts(rows: Sparse, dtype: np.dtype[Any]) -> tuple[Dense, Dense, Dense]:
    """Its positions, and its values in `dtype`."""
    with np.errstate(all="ignore"):
        return *csr_positions(rows), np.ascontiguousarray(rows.data, require_arithmetic(dtype))
