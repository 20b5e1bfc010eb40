"""Projected rows in a few bits a column. docs/internals/codes.md explains the codes and how they were chosen.

A stored row is its codes, packed from the lowest bit of the first byte on, and then a float32 scale. Each code names
a level, and the decoded row is its levels times the scale. With 8 bits the level is the code itself, as a signed byte.
Fewer bits are trellis codes (Marcellin and Fischer 1990): the lowest bits of the last seven codes, called the
register, pick one of 16 subsets of the levels, and the code's other bits pick a level in that subset.

Every constant here defines stored rows, so none may ever change.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskjl.arrays import Dense
from daskjl.jit.code import Code
from daskjl.jit.compiler import Kernel
from daskjl.jit.values import Pointer, Value
from daskjl.transforms.buffers import borrow, borrowed, cached_table

MOST_BITS = 8
SCALE_BYTES = 4

UNWRITTEN = 255
"""A row of this byte has the scale NaN, and so decodes to NaN."""

_STATES = 64
_SUBSETS = 16
_TAPS = 0b0001000, 0b0011100, 0b0101110, 0b1000011
"""Bit i of a register's subset is the parity of the register's bits under tap i."""

_SUBSET_OF = np.array(
    [sum((register & tap).bit_count() % 2 << bit for bit, tap in enumerate(_TAPS)) for register in range(2 * _STATES)],
    np.uint8,
)

_LINE = np.dtype([("costs", np.int16, (2, _STATES // 2)), ("levels", np.uint16, _SUBSETS)])
"""A line of the encoder's table: costs of the even and odd registers below 64, and each subset's nearest level."""


class _Spacing(NamedTuple):
    """The levels are u / sqrt(1 - bend u²), for evenly spaced u. They suit a standard deviation of `spread`."""

    bend: float
    spread: float


_SPACINGS = {
    1: _Spacing(0.62, 0.84),
    2: _Spacing(0.76, 0.79),
    3: _Spacing(0.82, 0.77),
    4: _Spacing(0.86, 0.77),
    5: _Spacing(0.88, 0.77),
    6: _Spacing(0.89, 0.74),
    7: _Spacing(0.91, 0.78),
}

_REACH = 4.5
"""The encoder's tables cover this many standard deviations. A row with a larger value is scaled down to fit."""

_CELLS_PER_NOISE = 4
_COSTS_PER_NOISE = 8
"""The resolution of those tables, in values and in squared errors, relative to the noise at Shannon's limit."""

_LARGEST_COST = 2047
_COLUMNS_BETWEEN_RESETS = 8
_IMPOSSIBLE = 8 * _LARGEST_COST
"""Any state is six columns from any other, so with these three the costs of paths stay within int16."""

_LONGEST = float(np.finfo(np.float32).max)

_ROUNDS_TO_WHOLE = 1.5 * 2.0**52
"""Adding this to a float64 rounds it to a whole number, which then stands in its lowest bits."""


@dataclass(frozen=True)
class Codes:
    """The codes of rows of `k` columns. A row's bytes depend on that row alone, and are the same on any CPU."""

    k: int
    bits: int

    @property
    def row_bytes(self) -> int:
        return -(-self.k * self.bits // 8) + SCALE_BYTES

    def encode(self, rows: Dense) -> Dense:
        """A line of bytes for each row. A row whose length is not a finite float32 gets `UNWRITTEN` throughout."""
        with np.errstate(over="ignore"):
            rows = _contiguous(rows, self.k, np.float32)
        out = np.full((len(rows), self.row_bytes), UNWRITTEN, np.uint8)
        if self.bits == MOST_BITS:
            _encode_bytes(rows, len(rows), self.k, out)
            return out
        table = cached_table(("costs", self.bits), lambda: _encoding_table(self.bits))
        with borrowed((self.k,), np.int32) as cells, borrowed((self.k,), np.uint64) as decisions:
            _encode_trellis(
                rows, len(rows), self.k, table, _SUBSET_OF, _levels(self.bits) ** 2, cells, decisions, out,
                self.row_bytes, bits=self.bits,
            )  # fmt: skip
        return out

    def decode(self, stored: Dense) -> Dense:
        """The float32 rows that `encode`'s bytes stand for. Each has the length of the row that was encoded."""
        stored, out = _contiguous(stored, self.row_bytes, np.uint8), np.empty((len(stored), self.k), np.float32)
        if self.bits == MOST_BITS:
            _decode_bytes(stored, len(stored), self.k, out)
        else:
            by_register = _levels(self.bits).reshape(-1, _SUBSETS)[:, _SUBSET_OF].astype(np.float32, order="C")
            _decode_trellis(stored, len(stored), self.row_bytes, self.k, by_register, out, bits=self.bits)
        return out

    def rounded(self, rows: Dense) -> Dense:
        """The rows as they come back from being stored."""
        return self.decode(self.encode(rows))


def _contiguous(rows: Dense, width: int, dtype: type) -> Dense:
    """Kernels check no bounds, so the width is checked here."""
    if rows.ndim != 2 or rows.shape[1] != width:
        raise ValueError(f"Expected rows of {width} columns, not the shape {rows.shape}.")
    return np.ascontiguousarray(rows, dtype)


def _levels(bits: int) -> Dense:
    """In rising order, which deals them out to the subsets in turn."""
    count = _SUBSETS << (bits - 1)
    even = (2 * np.arange(count) + 1) / count - 1
    levels: Dense = even / np.sqrt(1 - _SPACINGS[bits].bend * even * even)
    return levels


def _last_cell(bits: int) -> int:
    """The encoder first rounds each value to a cell, from minus this to plus this."""
    return int(_REACH * (_CELLS_PER_NOISE << bits))


def _encoding_table(bits: int) -> Dense:
    """A `_LINE` for each cell. A register's cost is the squared error of the nearest level in its subset."""
    values = np.arange(-_last_cell(bits), _last_cell(bits) + 1) / (_CELLS_PER_NOISE << bits)
    levels = (_levels(bits) / _SPACINGS[bits].spread).reshape(-1, _SUBSETS)
    choices = np.stack([np.searchsorted((own[1:] + own[:-1]) / 2, values) for own in levels.T], axis=1)
    errors = np.square(values[:, None] - np.take_along_axis(levels, choices, axis=0))
    costs = np.rint((errors - errors.min(axis=1, keepdims=True)) * (_COSTS_PER_NOISE * 4**bits))
    table = borrow((len(values),), _LINE)  # It starts on a cache line.
    table["costs"] = np.minimum(costs, _LARGEST_COST)[:, _SUBSET_OF[:_STATES].reshape(-1, 2).T]
    table["levels"] = choices * _SUBSETS + np.arange(_SUBSETS)
    return table


@Kernel
def _encode_bytes(code: Code, values: Value, rows: Value, k: Value, out: Value) -> None:
    """Round each value to a signed byte, with the largest at 127."""
    for row in code.range(0, rows):
        own, stored = values.pointer(np.float32) + row * k, out.pointer(np.int8) + row * (k + SCALE_BYTES)
        length, largest = _length_and_largest(code, own, k)
        with code.when(_is_storable(length)):
            gain = largest.equals(0).choose(largest, code.constant(127, np.float64) / largest)
            squares = {lanes: code.variable(code.zeros(lanes, np.float64)) for lanes in (16, 1)}
            for at, lanes in code.spans(k, 16):
                shifted = own.load(at, lanes).to(np.float64) * gain + _ROUNDS_TO_WHOLE
                stored[at], level = shifted.view(np.int64).to(np.int8), shifted - _ROUNDS_TO_WHOLE
                squares[lanes].value = level.multiply_add(level, squares[lanes].value)
            (stored + k).view(np.float32)[0] = _scale(length, _sum(squares[16].value) + squares[1].value)


@Kernel
def _decode_bytes(code: Code, stored: Value, rows: Value, k: Value, out: Value) -> None:
    for row in code.range(0, rows):
        own, decoded = stored.pointer(np.int8) + row * (k + SCALE_BYTES), out.pointer(np.float32) + row * k
        scale = (own + k).view(np.float32)[0]
        for at, lanes in code.spans(k, 16):
            decoded[at] = own.load(at, lanes).to(np.float32) * scale


@Kernel
def _encode_trellis(
    code: Code,
    values: Value,
    rows: Value,
    k: Value,
    table: Value,
    subset_of: Value,
    level_squares: Value,
    cells: Value,
    decisions: Value,
    out: Value,
    row_bytes: Value,
    *,
    bits: int,
) -> None:
    """Find each row's codes of least squared error, by Viterbi's algorithm. `cells` and `decisions` are work space."""
    middle = table.pointer(np.uint8) + _last_cell(bits) * _LINE.itemsize

    def line_of(column: Value) -> Pointer:
        return middle + cells.pointer(np.int32)[column].to(np.int64)

    for row in code.range(0, rows):
        own, stored = values.pointer(np.float32) + row * k, out.pointer(np.uint8) + row * row_bytes
        length, largest = _length_and_largest(code, own, k)
        with code.when(_is_storable(length)):
            deviation = _larger(length / k.to(np.float64).sqrt(), largest / _REACH)
            gain = largest.equals(0).choose(largest, code.constant(_CELLS_PER_NOISE << bits, np.float64) / deviation)
            for at, lanes in code.spans(k, 16):
                shifted = own.load(at, lanes).to(np.float64) * gain + _ROUNDS_TO_WHOLE
                cells.pointer(np.int32)[at] = shifted.view(np.int64).to(np.int32) * _LINE.itemsize

            costs = code.variable(code.constant([0] + [_IMPOSSIBLE] * (_STATES - 1), np.int16))
            for first in code.range(0, k, _COLUMNS_BETWEEN_RESETS):
                costs.value -= costs.value.part(0, 1)
                for column in code.range(first, (first + _COLUMNS_BETWEEN_RESETS).at_most(k)):
                    errors = line_of(column).view(np.int16).load(0, _STATES)
                    costs.value, decisions.pointer(np.uint64)[column] = _extend_paths(code, costs.value, errors)

            state, squares = code.variable(_cheapest(code, costs.value)), code.variable(code.zeros(1, np.float64))
            packed = code.variable(0)
            for first, count in _spans_backwards(code, k, 4):
                for offset in reversed(range(count)):
                    column = first + offset
                    oldest = decisions.pointer(np.int64)[column] >> state.value & 1
                    subset = subset_of.pointer(np.uint8)[state.value | oldest << 6].to(np.int64)
                    level = (line_of(column).view(np.uint16) + _STATES)[subset].to(np.int64)
                    squares.value += level_squares.pointer(np.float64)[level]
                    packed.value = packed.value << bits | (level >> 4 << 1 | state.value & 1)
                    state.value = state.value >> 1 | oldest << 5
                # Each store repeats the later codes, and may reach into the scale, which is written last.
                place = first * bits
                (stored + (place >> 3)).view(np.uint32)[0] = (packed.value << (place & 7)).to(np.uint32)
            (stored + (row_bytes - SCALE_BYTES)).view(np.float32)[0] = _scale(length, squares.value)


def _extend_paths(code: Code, costs: Value, errors: Value) -> tuple[Value, Value]:
    """The least cost of each state after one more column, and for each state the oldest bit of its best register.

    A state is a register without its oldest bit, so states 2s and 2s + 1 both come from s or from s + 32. The oldest
    bit changes a register's subset just as the newest does, so the four ways share two errors.
    """
    half = _STATES // 2
    (low, high), (even, odd) = ((both.part(0, half), both.part(half, half)) for both in (costs, errors))
    ways = (low + even, high + odd), (low + odd, high + even)
    best = [second.at_most(first) for first, second in ways]
    # Taking alternate bytes of the two masks puts them in the order of the states with one instruction.
    masks = [(second < first).choose(code.constant([-1] * half, np.int16), 0).view(np.int8) for first, second in ways]
    oldest = masks[0].shuffle((state + state % 2 * _STATES for state in range(_STATES)), masks[1]) < 0
    return best[0].interleave(best[1]), oldest.view(np.uint64)


def _spans_backwards(code: Code, count: Value, lanes: int) -> Iterator[tuple[Value, int]]:
    """The spans of `Code.spans`, from the last to the first."""
    whole = count & -lanes
    for step in code.range(whole, count):
        yield count - 1 + whole - step, 1
    for step in code.range(0, whole, lanes):
        yield whole - lanes - step, lanes


def _cheapest(code: Code, costs: Value) -> Value:
    """The first state of the least cost."""
    keys = costs.to(np.int32) * _STATES + code.constant(list(range(_STATES)), np.int32)
    while half := keys.lanes // 2:
        keys = keys.part(0, half).at_most(keys.part(half, half))
    return keys.to(np.int64) & (_STATES - 1)


@Kernel
def _decode_trellis(
    code: Code, stored: Value, rows: Value, row_bytes: Value, k: Value, levels: Value, out: Value, *, bits: int
) -> None:
    """`levels` has a line for each choice within a subset, and in it a level for each register."""
    for row in code.range(0, rows):
        own, decoded = stored.pointer(np.uint8) + row * row_bytes, out.pointer(np.float32) + row * k
        scale, history = (own + (row_bytes - SCALE_BYTES)).view(np.float32)[0], code.variable(0)
        for at, count in code.spans(k, 4):
            # Four codes lie within four bytes. Past the last code, those are the scale's.
            packed = (own + (at * bits >> 3)).view(np.uint32)[0].to(np.int64) >> (at * bits & 7)
            for offset in range(count):
                own_code = packed >> offset * bits & (2**bits - 1)
                history.value = history.value * 2 + (own_code & 1)
                place = (own_code >> 1) * (2 * _STATES) + (history.value & (2 * _STATES - 1))
                (decoded + at)[offset] = levels.pointer(np.float32)[place] * scale


def _length_and_largest(code: Code, row: Pointer, k: Value) -> tuple[Value, Value]:
    """In float64, where the squares of float32 are exact and can neither overflow nor vanish."""
    squares = {lanes: code.variable(code.zeros(lanes, np.float64)) for lanes in (16, 1)}
    sizes = code.variable(code.zeros(16, np.int32))
    for at, lanes in code.spans(k, 16):
        values = row.load(at, lanes)
        squares[lanes].value = values.to(np.float64).multiply_add(values.to(np.float64), squares[lanes].value)
        # Without its sign bit, a float's bits are in the order of its size.
        sizes.value = _larger(sizes.value, values.view(np.int32) & 0x7FFFFFFF)
    largest = sizes.value
    while half := largest.lanes // 2:
        largest = _larger(largest.part(0, half), largest.part(half, half))
    return (_sum(squares[16].value) + squares[1].value).sqrt(), largest.view(np.float32).to(np.float64)


def _is_storable(length: Value) -> Value:
    """Compares the bits, by which NaN is larger than any length."""
    return length.view(np.uint64) < int(np.float64(_LONGEST).view(np.uint64))


def _scale(length: Value, level_squares: Value) -> Value:
    """The factor that gives the levels the row's length."""
    return length.equals(0).choose(length, length / level_squares.sqrt()).to(np.float32)


def _larger(first: Value, second: Value) -> Value:
    return (first > second).choose(first, second)


def _sum(vector: Value) -> Value:
    while half := vector.lanes // 2:
        vector = vector.part(0, half) + vector.part(half, half)
    return vector
