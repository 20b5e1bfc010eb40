"""Walsh-Hadamard transforms with random signs, unnormalised and in natural order.

A stage combines the elements whose positions differ in one bit. A first round takes the bits from low to high and a
second from high to low. That order alone decides the rounding, so stages are grouped into passes as the CPU suits.
"""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from daskjl.jit.code import Code
from daskjl.jit.compiler import Kernel, cpu
from daskjl.jit.values import Pointer, Value
from daskjl.transforms.kernels.copying import load_as

MIN_SIZE = 1024
SIGN_SETS = 3
"""Two rounds take signs before, between and after them."""

SIGN_PADDING = 8
"""Bytes that may be read past the last sign."""


class _Butterflies:
    """Writes stages on a group of vectors held in registers."""

    def __init__(self, code: Code, dtype: np.dtype[Any]) -> None:
        self.code, self.dtype = code, dtype
        self._one = hidden_one(code, dtype)
        single = dtype.itemsize == 4
        self.lanes = 16 if cpu().wide and single else 8
        self.lane_bits = self.lanes.bit_length() - 1
        self.radix_bits = 4 if cpu().wide else 3 if single else 2
        self.inner_bits = range(self.lane_bits + self.radix_bits)

    def passes(self, size: int) -> list[range]:
        """The bits of each pass after the innermost, spread evenly."""
        first, left = self.inner_bits.stop, size.bit_length() - 1 - self.inner_bits.stop
        count = -(-left // self.radix_bits)
        return [range(*ends) for ends in pairwise(first + left * step // count for step in range(count + 1))]

    def offsets(self, bits: range) -> range:
        """Where the vectors of one group lie."""
        return range(0, 1 << bits.stop, max(1 << bits.start, self.lanes))

    def load(self, array: Pointer, bits: range) -> list[Value]:
        return [array.load(offset, self.lanes) for offset in self.offsets(bits)]

    def store(self, array: Pointer, bits: range, vectors: list[Value]) -> None:
        for offset, vector in zip(self.offsets(bits), vectors, strict=True):
            array[offset] = vector

    def stages(self, vectors: list[Value], bits: range, order: Iterable[int]) -> list[Value]:
        for bit in order:
            if bit < self.lane_bits:
                vectors = [self._across_lanes(vector, 1 << bit) for vector in vectors]
            else:
                step = 1 << (bit - max(bits.start, self.lane_bits))
                # Stages across lanes keep the multipliers busy enough.
                vectors = stage(vectors, step, self._one if bits.start and cpu().wide else None)
        return vectors

    def flip(self, vectors: list[Value], bits: range, signs: Pointer) -> list[Value]:
        placed = zip(self.offsets(bits), vectors, strict=True)
        return [flipped(self.code, vector, signs + at // 8) for at, vector in placed]

    def sweep(self, work: Pointer, bits: range, order: Iterable[int]) -> None:
        """One pass, in place, over 2**bits.stop elements."""
        for at in self.code.range(0, 1 << bits.start, self.lanes):
            self.store(work + at, bits, self.stages(self.load(work + at, bits), bits, order))

    def ascend(self, work: Pointer, start: Value, passes: list[range]) -> Iterator[Value]:
        """Loop over the innermost spans, and follow them by `passes`, depth first so as to stay in cache."""
        if len(passes) > 1:
            for part in self.code.range(start, start + (1 << passes[-1].stop), 1 << passes[-1].start):
                yield from self.ascend(work, part, passes[:-1])
        else:
            yield start
        if passes:
            self.sweep(work + start, passes[-1], passes[-1])

    def descend(self, work: Pointer, start: Value, passes: list[range]) -> Iterator[Value]:
        """The mirror image of `ascend`, down to single groups."""
        if not passes:
            yield start
            return
        self.sweep(work + start, passes[-1], reversed(passes[-1]))
        for part in self.code.range(start, start + (1 << passes[-1].stop), 1 << passes[-1].start):
            yield from self.descend(work, part, passes[:-1])

    def _across_lanes(self, vector: Value, step: int) -> Value:
        signs = self.code.constant([-1 if lane & step else 1 for lane in range(self.lanes)], self.dtype)
        return vector.multiply_add(signs, vector.shuffle(lane ^ step for lane in range(self.lanes)))


def hidden_one(code: Code, dtype: np.dtype[Any]) -> Value:
    """A 1 that the compiler cannot see through: no kernel's first argument is the most negative integer."""
    return code.arguments[0].differs(-(2**63)).to(dtype)


def stage(vectors: list[Value], step: int, one: Value | None = None) -> list[Value]:
    """Butterflies of vectors `step` apart. With `one`, sums go to the multipliers, which would otherwise be idle."""
    mixed = list(vectors)
    for low in (i for i in range(len(vectors)) if not i & step):
        first, second = vectors[low], vectors[low + step]
        mixed[low] = first + second if one is None else first.multiply_add(one, second)
        mixed[low + step] = first - second
    return mixed


def flipped(code: Code, vector: Value, signs: Pointer) -> Value:
    """Negate the lanes whose bit in the bytes `signs` is set."""
    if cpu().wide:
        return signs.view(f"u{vector.lanes // 8}")[0].view(bool).choose(-vector, vector)
    word, top = np.dtype(f"u{vector.dtype.itemsize}"), 8 * vector.dtype.itemsize - 1
    shifts = code.constant([top - lane for lane in range(vector.lanes)], word)
    return (vector.view(word) ^ ((signs.view(word)[0].spread(vector.lanes) << shifts) & (1 << top))).view(vector.dtype)


@Kernel
def open_round(
    code: Code,
    values: Value,
    signs: Value,
    work: Value,
    start: Value,
    stop: Value,
    *,
    source: np.dtype[Any],
    dtype: np.dtype[Any],
) -> None:
    """work[start:stop] = values[start:stop], converted, signed and taken through the innermost pass."""
    butterflies = _Butterflies(code, dtype)
    bits = butterflies.inner_bits
    for at in code.range(start, stop, 1 << bits.stop):
        vectors = [
            load_as(values, at + offset, butterflies.lanes, source, dtype) for offset in butterflies.offsets(bits)
        ]
        vectors = butterflies.flip(vectors, bits, signs.pointer(np.uint8) + (at >> 3))
        butterflies.store(work.pointer(dtype) + at, bits, butterflies.stages(vectors, bits, bits))


@Kernel
def one_round(
    code: Code, opening: Value, values: Value, signs: Value, work: Value, *, size: int, dtype: np.dtype[Any]
) -> None:
    """work = H S values. `opening` is the `open_round` for the type of `values`, which may be `work` itself."""
    butterflies = _Butterflies(code, dtype)
    passes = butterflies.passes(size)
    for start in butterflies.ascend(work.pointer(dtype), code.constant(0), passes):
        code.call(opening, values, signs, work, start, start + (1 << passes[0].stop))


@Kernel
def add_two_rounds(
    code: Code,
    opening: Value,
    values: Value,
    signs: Value,
    work: Value,
    total: Value,
    upcoming: Value,
    itemsize: Value,
    *,
    size: int,
    dtype: np.dtype[Any],
) -> None:
    """total += S3 H S2 H S1 values, the three sets of signs following each other.

    Meanwhile it prefetches the next block, at `upcoming`, so that memory and arithmetic overlap.
    """
    butterflies, buffer = _Butterflies(code, dtype), work.pointer(dtype)
    *middle, outer = butterflies.passes(size)
    inner, part_size = butterflies.inner_bits, 1 << outer.start
    second, third = (signs.pointer(np.uint8) + round_ * size // 8 for round_ in (1, 2))
    cursor = code.variable(upcoming)

    def prefetch_half_of(bits: range) -> None:
        elements = len(butterflies.offsets(bits)) * butterflies.lanes // 2
        for element in range(0, elements, 16):
            (cursor.value + itemsize * element).pointer(np.uint8).prefetch()
        cursor.value += itemsize * elements

    if middle:
        for part in code.range(0, size, part_size):
            for start in butterflies.ascend(buffer, part, middle):
                code.call(opening, values, signs, work, start, start + (1 << middle[0].stop))
    else:
        code.call(opening, values, signs, work, 0, size)

    # The outermost pass ends the first round and begins the second.
    for at in code.range(0, part_size, butterflies.lanes):
        prefetch_half_of(outer)
        vectors = butterflies.stages(butterflies.load(buffer + at, outer), outer, outer)
        vectors = butterflies.flip(vectors, outer, second + (at >> 3))
        butterflies.store(buffer + at, outer, butterflies.stages(vectors, outer, reversed(outer)))

    for part in code.range(0, size, part_size):
        for at in butterflies.descend(buffer, part, middle):
            prefetch_half_of(inner)
            vectors = butterflies.stages(butterflies.load(buffer + at, inner), inner, reversed(inner))
            vectors = butterflies.flip(vectors, inner, third + (at >> 3))
            sums = total.pointer(dtype) + at
            for offset, vector in zip(butterflies.offsets(inner), vectors, strict=True):
                sums.add(offset, vector)
