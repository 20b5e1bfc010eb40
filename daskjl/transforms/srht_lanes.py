"""The block SRHT of sparse rows that reach most of their blocks, with one row in each vector lane.

No stage then crosses lanes, and a sign is the same for a whole vector. The stages keep their order, and so their bits.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from daskjl.jit.code import Code
from daskjl.jit.compiler import Kernel
from daskjl.jit.values import Pointer, Value
from daskjl.transforms.kernels.copying import vector_lanes
from daskjl.transforms.kernels.hadamard import SIGN_PADDING, SIGN_SETS, flipped, hidden_one, stage
from daskjl.transforms.kernels.philox import Stream, fill_words

LARGEST_BLOCK = 1024
"""Larger ones, for a vector of rows, would leave the cache."""

_INNER, _MIDDLE = range(4), range(4, 7)
_PART = 1 << _MIDDLE.stop


def work_bytes(size: int) -> int:
    """A vector for each position of the total and of the padded block, and a number for each sign."""
    return 64 * (2 * size + size // _PART) + 8 * SIGN_SETS * size


class _Block:
    """Writes passes over a block of vectors. Each part of it is followed by a gap, or all would share a cache set."""

    def __init__(self, start: Pointer, lanes: int, one: Value) -> None:
        self._start, self._lanes, self._one = start, lanes, one

    def place(self, position: Value) -> Pointer:
        offset: Value = self._offset(position)
        return self._start + offset

    def load(self, at: Value, bits: range) -> list[Value]:
        first = self.place(at)
        return [first.load(self._offset(step << bits.start), self._lanes) for step in range(1 << len(bits))]

    def store(self, at: Value, bits: range, vectors: list[Value]) -> None:
        first = self.place(at)
        for step, vector in enumerate(vectors):
            first[self._offset(step << bits.start)] = vector

    def stages(self, vectors: list[Value], bits: range, order: Iterable[int]) -> list[Value]:
        for bit in order:
            vectors = stage(vectors, 1 << (bit - bits.start), self._one)
        return vectors

    def sweep(self, at: Value, bits: range, order: Iterable[int]) -> None:
        self.store(at, bits, self.stages(self.load(at, bits), bits, order))

    def _offset(self, position: Any) -> Any:
        return (position + (position >> _MIDDLE.stop)) * self._lanes


@Kernel
def project_in_lanes(
    code: Code,
    seed: Value,
    d: Value,
    rows: Value,
    row_starts: Value,
    columns: Value,
    values: Value,
    work: Value,
    sample: Value,
    k: Value,
    scale: Value,
    out: Value,
    *,
    size: int,
    index: np.dtype[Any],
    dtype: np.dtype[Any],
) -> None:
    """Project CSR rows. `work` has `work_bytes`, all zero."""
    lanes, unit, total = vector_lanes(dtype), hidden_one(code, dtype), work.pointer(dtype)
    signs = total + size * lanes
    block = _Block(signs + SIGN_SETS * size, lanes, unit)
    bits, cursors = code.local(SIGN_SETS * size // 8 + SIGN_PADDING, np.uint8), code.local(lanes, np.int64)

    def take_entries(lane: Value, stop: Value, first_column: Value) -> None:
        entry = code.variable(cursors[lane])

        def position() -> Value:
            return columns.pointer(index)[entry.value.at_most(stop - 1)].to(np.int64) - first_column

        with code.when(entry.value < stop), code.repeat_while(lambda: (entry.value < stop) & (position() < size)):
            at = position()
            block.place(at)[lane] = values.pointer(dtype)[entry.value] * signs[at]
            entry.value += 1
        cursors[lane] = entry.value

    for top in code.range(0, rows, lanes):
        count, starts = (rows - top).at_most(lanes), row_starts.pointer(index) + top
        for lane in code.range(0, count):
            cursors[lane] = starts[lane].to(np.int64)
        for first in code.range(0, d, size):
            code.call(fill_words.address(), seed, Stream.SRHT_SIGNS, first // size, 1, 0, SIGN_SETS * size // 32, bits)
            for at in code.range(0, SIGN_SETS * size, 8):
                signs[at] = flipped(code, unit.spread(8), bits + (at >> 3))
            taken = code.variable(0)
            for lane in code.range(0, count):
                before = cursors[lane]
                take_entries(lane, starts[lane + 1].to(np.int64), first)
                taken.value += cursors[lane] - before
            with code.when(taken.value > 0):
                _move_to_total(code, block, signs + size, total, size, lanes)
        factor = scale.view(np.float64).to(dtype)
        for lane in code.range(0, count):
            projected = out.pointer(dtype) + (top + lane) * k
            for at in code.range(0, k):
                projected[at] = (total + lane)[sample.pointer(np.uint32)[at].to(np.int64) * lanes] * factor
        code.clear(total, size * lanes)


def _move_to_total(code: Code, block: _Block, signs: Pointer, total: Pointer, size: int, lanes: int) -> None:
    """total += S3 H S2 H block, which is left zero."""
    outer = range(_MIDDLE.stop, size.bit_length() - 1)
    for part in code.range(0, size, _PART):
        for at in code.range(part, part + _PART, 1 << _INNER.stop):
            block.sweep(at, _INNER, _INNER)
        for at in code.range(part, part + (1 << _MIDDLE.start)):
            block.sweep(at, _MIDDLE, _MIDDLE)
    for at in code.range(0, _PART):
        vectors = block.stages(block.load(at, outer), outer, outer)
        vectors = [vector * (signs + at)[step * _PART] for step, vector in enumerate(vectors)]
        block.store(at, outer, block.stages(vectors, outer, reversed(outer)))
    for part in code.range(0, size, _PART):
        for at in code.range(part, part + (1 << _MIDDLE.start)):
            block.sweep(at, _MIDDLE, reversed(_MIDDLE))
        for at in code.range(part, part + _PART, 1 << _INNER.stop):
            vectors, sums = block.stages(block.load(at, _INNER), _INNER, reversed(_INNER)), total + at * lanes
            block.store(at, _INNER, [code.zeros(lanes, total.dtype)] * len(vectors))
            for step, vector in enumerate(vectors):
                sums[step * lanes] = vector.multiply_add((signs + at)[size + step], sums.load(step * lanes, lanes))
