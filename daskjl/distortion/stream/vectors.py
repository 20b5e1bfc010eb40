"""What this package's kernels share. Each sum has a fixed order, so its bits are the same in any task on any CPU."""

from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.jit.values import Pointer, Value

LANES = 16


def loadable(block: Dense) -> Dense:
    if block.dtype.kind == "b":
        return block.astype(np.uint8)
    if block.dtype.kind == "f" and block.dtype not in (np.float32, np.float64):
        return block.astype(np.float32 if block.itemsize < 4 else np.float64, order="C")
    return block if block.strides[1] == block.itemsize else np.ascontiguousarray(block)


def arithmetic(*types: np.dtype[Any]) -> np.dtype[Any]:
    """The narrowest type that holds these exactly."""
    return np.result_type(np.float32, *types)


def load_as(row: Pointer, at: Value, lanes: int, dtype: np.dtype[Any]) -> Value:
    values = row.load(at, lanes)
    return values if values.dtype == dtype else values.to(dtype)


def lane_sum(vector: Value) -> Value:
    while (half := vector.lanes // 2) >= 1:
        vector = vector.part(0, half) + vector.part(half, half)
    return vector
