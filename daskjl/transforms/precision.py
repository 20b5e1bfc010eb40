"""float16 is a type to store: results are computed in float32, and rounded once."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from daskjl.arrays import Dense
from daskjl.jit.code import Code
from daskjl.jit.compiler import Kernel, cpu
from daskjl.jit.values import Value


def arithmetic_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    """What a transform computes in, for a result of this type."""
    return np.promote_types(dtype, np.float32)


def require_arithmetic(dtype: DTypeLike) -> np.dtype[Any]:
    """Kernels check no bounds, so another type would write past their buffers."""
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"Transforms compute in float32 or float64, not {np.dtype(dtype)}.")
    return np.dtype(dtype)


def rounded(values: Dense, dtype: DTypeLike) -> Dense:
    """`values` itself if it has that type, else its nearest values. What is too large becomes infinite."""
    # NumPy converts one value at a time, which takes longer than projecting a narrow row.
    if np.dtype(dtype) == np.float16 and values.dtype == np.float32 and cpu().has("f16c"):
        out = np.empty(values.shape, np.float16)
        _to_half(np.ascontiguousarray(values), values.size, out)
        return out
    with np.errstate(over="ignore"):
        return values.astype(dtype, copy=False)


@Kernel
def _to_half(code: Code, values: Value, count: Value, out: Value) -> None:
    for at, lanes in code.spans(count, 16):
        out.pointer(np.float16)[at] = values.pointer(np.float32).load(at, lanes).to(np.float16)
