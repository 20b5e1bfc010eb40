"""Checks of the rows that users hand to a transform, and the type of the result."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from daskjl.arrays import Dense, Sparse
from daskjl.errors import InputError
from daskjl.transforms.screening import first_inexact

_DEEPEST = 16
_NO_SEQUENCES = str, bytes, memoryview, Mapping


def is_sparse(x: object) -> bool:
    # Without importing SciPy: whoever holds a sparse matrix already has.
    issparse = getattr(sys.modules.get("scipy.sparse"), "issparse", None)
    return issparse is not None and bool(issparse(x))


def dask_array(x: Any) -> Any:
    """The Dask array that `x` is or, like xarray's, wraps; else None."""
    wrapped = x.data if hasattr(x, "dims") and getattr(x, "chunks", None) and hasattr(x, "data") else x
    return wrapped if isinstance(wrapped, getattr(sys.modules.get("dask.array"), "Array", ())) else None


def result_dtype(source: np.dtype[Any], requested: DTypeLike | None) -> np.dtype[Any]:
    """float64 for float64 or wider and float32 for all else, unless another is requested."""
    if source.kind not in "biuf":
        raise InputError(f"The rows hold values of type {source}, not real numbers. Convert them to float32 first.")
    if requested is None:
        return np.dtype(np.float64 if source.kind == "f" and source.itemsize >= 8 else np.float32)
    refusal = InputError(f"dtype must be float16, float32 or float64, not {requested!r}.")
    try:
        dtype = np.dtype(requested)
    except (TypeError, ValueError):
        raise refusal from None
    if dtype not in (np.float16, np.float32, np.float64):
        raise refusal
    return dtype


def unwrapped(x: Any) -> Any:
    """The matrix of an AnnData, in memory; pydata's sparse rows as SciPy's; bfloat16 as float32; else `x`."""
    anndata: Any = getattr(sys.modules.get("anndata"), "AnnData", ())
    if isinstance(x, anndata):
        if x.X is None:
            raise InputError("The AnnData has no X. Pass one of its layers, or an entry of its obsm.")
        x = x.X
    if str(getattr(x, "dtype", "")) == "bfloat16":
        x = x.astype(np.float32)
    if hasattr(x, "to_scipy_sparse") and x.ndim == 2:
        return x.todense() if x.fill_value != 0 else x.to_scipy_sparse()
    return x.to_memory() if getattr(x, "format", None) in ("csr", "csc") and hasattr(x, "to_memory") else x


def dense_rows(x: Any) -> Dense:
    """`x` as a plain NumPy array, without a copy if it is one. Masked values become NaN."""
    try:
        return _as_array(x, _DEEPEST)
    except (LookupError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"The input, of type {type(x).__name__}, is not an array of numbers: {error}") from error


def _as_array(x: Any, depth: int) -> Dense:
    """Walks sequences itself: NumPy drops their items' masks, and never ends if those are sequences without end."""
    is_array = any(hasattr(x, name) for name in ("__array__", "__array_interface__", "__array_struct__"))
    if hasattr(x, "__len__") and hasattr(x, "__getitem__") and not (is_array or isinstance(x, _NO_SEQUENCES)):
        if not depth:
            raise ValueError("its items are nested without end. Pass the array that it holds.")
        x = x if isinstance(x, list | tuple) else [x[at] for at in range(len(x))]
        if not all(issubclass(kind, int | float | np.generic) for kind in set(map(type, x))):
            x = [_as_array(item, depth - 1) for item in x]
    array = np.asanyarray(x)
    if np.ma.is_masked(array) and array.dtype.kind in "biuf":
        if first_inexact(np.ma.filled(array, 0).reshape(1, -1)):
            raise ValueError("it holds integers that float64 would round, beside masked ones. Subtract their offset.")
        return np.where(np.ma.getmaskarray(array), np.float32(np.nan), np.asarray(array))
    return np.asarray(array)


def sparse_rows(x: Any, dtype: np.dtype[Any]) -> Sparse:
    """`x` as CSR rows with sorted, distinct indices. `x` itself is left as it is."""
    from scipy.sparse import coo_array, csr_array

    if x.format in ("csr", "csc", "bsr"):
        _check_indices(x)
    if x.ndim == 1:
        x = x.reshape((1, x.shape[0]))
    # Repeated entries are added as floats, since small integers would wrap around.
    summed = dtype if x.dtype.kind in "iu" else x.dtype
    if x.format == "coo":
        x = coo_array((x.data.astype(summed, copy=False), (x.row, x.col)), shape=x.shape)
    # A new object, as SciPy trusts what it once noted about the order of an old one's indices.
    rows = csr_array(x)
    rows = csr_array((rows.data, rows.indices, rows.indptr), shape=rows.shape)
    if not rows.has_canonical_format:
        rows = csr_array((rows.data.astype(summed), rows.indices.copy(), rows.indptr.copy()), shape=rows.shape)
        rows.sum_duplicates()
    return rows


def _check_indices(x: Any) -> None:
    """SciPy does not, and compiled code would read out of bounds."""
    starts, indices = x.indptr, x.indices
    limit = x.shape[0] if x.format == "csc" else x.shape[-1] // getattr(x, "blocksize", (1, 1))[1]
    if starts[0] != 0 or starts[-1] > min(len(indices), len(x.data)) or (starts[1:] < starts[:-1]).any():
        raise InputError("The sparse matrix is damaged: its indptr does not rise from 0 to its number of entries.")
    used = indices[: starts[-1]]
    if len(used) and not 0 <= used.min() <= used.max() < limit:
        raise InputError(
            f"The sparse matrix is damaged: its indices run from {used.min()} to {used.max()}, "
            f"outside 0 to {limit - 1}."
        )
