"""A computed block, as its Dask array declares it. Dask takes on trust what `map_blocks` is told."""

import math
import sys
from typing import Any

import numpy as np
import scipy.sparse

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.transforms.inputs import dense_rows

# Floats may be rounded to a narrower declared type by this share of what tells a block's rows apart.
_HARMLESS_ROUNDING = 1e-5


def is_sparse(block: Any) -> bool:
    """SciPy's, or pydata/sparse's unless what it leaves out is not 0."""
    return bool(scipy.sparse.issparse(block) or (_is_pydata(block) and block.fill_value == 0))


def stored_entries(block: Any) -> int:
    return int(block.nnz if is_sparse(block) else np.count_nonzero(_dense(block)))


def dense_block(name: str, block: Any, shape: tuple[int, int], dtype: np.dtype[Any]) -> Dense:
    if np.ma.is_masked(block) and dtype.kind != "f":
        raise InputError(f"{name} has masked {dtype} values. Convert it to floats, or fill them.")
    return _declared(name, _matrix(name, _dense(block), shape), dtype)


def sparse_block(name: str, block: Any, shape: tuple[int, int], dtype: np.dtype[Any]) -> Any:
    """In any of SciPy's formats."""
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
    return isinstance(block, getattr(sys.modules.get("sparse"), "SparseArray", ()))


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
