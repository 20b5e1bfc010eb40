"""bfloat16, which NumPy lacks: the upper half of a float32. Sources give its values as float32, exactly."""

import numpy as np

from daskjl.arrays import Dense

NAME = "bfloat16"


def widened(bits: Dense, out: Dense | None = None) -> Dense:
    """From uint16 to float32."""
    out = np.empty(bits.shape, np.float32) if out is None else out
    np.left_shift(bits, 16, out=out.view(np.uint32), dtype=np.uint32)
    return out


def bits_of(value: float) -> np.uint16:
    """Of the nearest bfloat16; a tie goes to the even one."""
    with np.errstate(over="ignore"):
        wide = int(np.float32(value).view(np.uint32))
    return np.uint16((wide + 0x7FFF + (wide >> 16 & 1)) >> 16)
