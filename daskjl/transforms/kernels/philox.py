"""Philox4x32-10 (Salmon et al. 2011): every random bit as a function of seed, stream and position.

Each (stream, row) has its own sequence of 32-bit words. Words 4n to 4n + 3 are the output for the counter
(n, low half of row, high half of row, stream) under the key (low half of seed, high half of seed).
"""

from enum import IntEnum

import numpy as np

from daskjl.arrays import Dense
from daskjl.jit.code import Code
from daskjl.jit.compiler import Kernel
from daskjl.jit.values import Value

BATCH = 32
"""Words made at once, by eight counters side by side."""

_MULTIPLIERS = 0xD2511F53, 0xCD9E8D57
_KEY_STEPS = 0x9E3779B9, 0xBB67AE85
_LOW_HALF = 0xFFFFFFFF


class Stream(IntEnum):
    """These numbers define released matrices: add to them, but never change one."""

    SRHT_SIGNS = 1
    SRHT_SAMPLE = 2
    GAUSSIAN = 3
    RADEMACHER = 4
    ACHLIOPTAS = 5
    ORTHOGONAL = 6
    SPARSE = 7
    COUNTSKETCH = 8
    FJLT_SIGNS = 9
    FJLT_SAMPLE = 10
    ROTATION_ORDER = 11
    ROTATION_SIGNS = 12


class Philox:
    """Writes the generator into a kernel."""

    def __init__(self, code: Code, seed: Value, stream: Value) -> None:
        self._code, self._stream = code, stream.view(np.uint64).spread(8)
        key = seed.view(np.uint64)
        self._keys = [
            ((key + step * _KEY_STEPS[0]).spread(8), ((key >> 32) + step * _KEY_STEPS[1]).spread(8))
            for step in range(10)
        ]

    def batch(self, row: Value, first_word: Value) -> Value:
        """The `BATCH` words of `row` from `first_word`, a multiple of 4."""
        counters = self._code.constant(list(range(8)), np.uint64) + (first_word >> 2)
        front, back = self.outputs(counters, row.view(np.uint64).spread(8))
        return front.interleave(back).view(np.uint32)

    def outputs(self, counters: Value, rows: Value) -> tuple[Value, Value]:
        """Words 0 and 1, and words 2 and 3, of eight counters, each pair in a 64-bit lane."""
        # A word sits in the low half of a lane, under rubbish that the multiplication ignores.
        a, b, c, d = counters, rows, rows >> 32, self._stream
        for low_key, high_key in self._keys:
            first, second = (a & _LOW_HALF) * _MULTIPLIERS[0], (c & _LOW_HALF) * _MULTIPLIERS[1]
            a, b, c, d = (second >> 32) ^ b ^ low_key, second, (first >> 32) ^ d ^ high_key, first
        return (a & _LOW_HALF) | (b << 32), (c & _LOW_HALF) | (d << 32)


@Kernel
def fill_words(
    code: Code, seed: Value, stream: Value, first_row: Value, rows: Value, first: Value, count: Value, out: Value
) -> None:
    """out[rows, count] = words of consecutive rows. `first` is a multiple of 4, and `count` of `BATCH`."""
    generator, words = Philox(code, seed, stream), out.pointer(np.uint32)
    for row in code.range(0, rows):
        for at in code.range(0, count, BATCH):
            words[row * count + at] = generator.batch(first_row + row, first + at)


def random_words(seed: int, stream: int, first_row: int, rows: int, count: int, first: int = 0) -> Dense:
    """`count` words of each of `rows` consecutive rows, from word `first`, a multiple of 4."""
    words = np.empty((rows, count + -count % BATCH), np.uint32)
    fill_words(seed, stream, first_row, rows, first, words.shape[1], words)
    return words[:, :count]


def signs_of(words: Dense) -> Dense:
    """-1 for each set bit and 1 for each clear one, from the lowest bit of the first word on."""
    return 1 - 2 * np.unpackbits(words.view(np.uint8), bitorder="little").view(np.int8)
