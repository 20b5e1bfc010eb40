"""Independent normal entries."""

import math

import numpy as np

from daskjl.jit.code import Code
from daskjl.jit.values import Value
from daskjl.transforms.independent import IndependentEntries
from daskjl.transforms.kernels.philox import Stream

_LN_2 = 0.6931471805599453
_ROOT_HALF_BITS = 0x3F3504F3
_SINE = [1, -1 / 6, 1 / 120, -1 / 5040, 1 / 362880]
_COSINE = [1, -1 / 2, 1 / 24, -1 / 720, 1 / 40320]
_INVERSE_TANH = [1, 1 / 3, 1 / 5, 1 / 7, 1 / 9]


class Gaussian(IndependentEntries):
    stream = Stream.GAUSSIAN

    @staticmethod
    def law(code: Code, words: Value) -> Value:
        """Box-Muller on pairs of words, with series of its own: libraries' logarithms differ between machines."""
        for_radius, for_angle = (words.shuffle(range(parity, words.lanes, 2)) for parity in (0, 1))
        uniform = ((for_radius >> 1) | 1).view(np.int32).to(np.float32) * 2.0**-31
        radius = (_logarithm(uniform) * -2).sqrt()
        # The high bits give an angle within an eighth of a turn of 0, and the lowest two pick the quadrant.
        angle = ((for_angle.view(np.int32) >> 7) | 1).to(np.float32) * (math.pi / 2**26)
        square = angle * angle
        cosine, sine = square.series(_COSINE), square.series(_SINE) * angle
        swapped = (for_angle & 1).differs(0)
        radius = (for_angle & 2).differs(0).choose(-radius, radius)
        return (swapped.choose(sine, cosine) * radius).interleave(swapped.choose(cosine, sine) * radius)


def _logarithm(number: Value) -> Value:
    bits = number.view(np.int32)
    exponent = (bits - _ROOT_HALF_BITS) >> 23
    near_one = (bits - (exponent << 23)).view(np.float32)
    ratio = (near_one - 1) / (near_one + 1)
    return exponent.to(np.float32) * _LN_2 + (ratio * ratio).series(_INVERSE_TANH) * (ratio + ratio)
