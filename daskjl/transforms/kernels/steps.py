"""Kernels of the preprocessing steps. They compute in float64, from plain arithmetic only, and round once.

Rows are dense, `row_bytes` apart and `width` long, or CSR if there is an `index` type. A row's sum is kept in `LANES`
parts, by column number, so it depends neither on how the row is cut nor on whether its zeros are stored.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from daskjl.jit.code import Code
from daskjl.jit.compiler import Kernel, cpu
from daskjl.jit.values import Value
from daskjl.transforms.kernels.copying import load_as

LANES = 16

_DOUBLE = np.dtype(np.float64)
_LN_2 = 0.6931471805599453
_ONE_BITS, _ROOT_HALF_BITS, _TWO_TO_52_BITS = 0x3FF << 52, 0x3FE6A09E667F3BCD, 0x433 << 52


@Kernel
def add_sums(
    code: Code,
    values: Value,
    rows: Value,
    row_bytes: Value,
    width: Value,
    starts: Value,
    columns: Value,
    shifts: Value,
    parts: Value,
    sizes: Value,
    *,
    source: np.dtype[Any],
    index: np.dtype[Any] | None,
    squares: bool,
) -> None:
    """Add the finite values, or their squares, to parts[rows, LANES], and put each row's sum or length in `sizes`.

    float64 values are first multiplied by their row's entry in `shifts`.
    """
    sums = code.local(LANES, _DOUBLE)

    def add_row(row: Value, start: Value, first: Value, count: Value, *, screens: bool) -> None:
        def added(total: Value, at: Value) -> Value:
            number = _load(start, at, total.lanes, source, shifts, row)
            if screens:
                number = _is_not_finite(number).choose(code.zeros(number.lanes, _DOUBLE), number)
            if not squares:
                return total + number
            is_exact = source.itemsize <= 2 or source == np.float32
            return number.multiply_add(number, total) if is_exact else number * number + total

        running = code.variable(parts.pointer(_DOUBLE).load(row * LANES, LANES))
        whole = count & (-LANES if index is None else 0)
        for at in code.range(0, whole, LANES):
            running.value = added(running.value, at)
        sums[0] = running.value
        for at in code.range(whole, count):
            lane = (at if index is None else columns.pointer(index)[first + at].to(np.int64)) & (LANES - 1)
            sums[lane] = added(sums[lane], at)

    for row, *span in _each_row(code, values, rows, row_bytes, width, starts, source, index):
        add_row(row, *span, screens=False)
        if source.kind == "f":
            with code.when(_is_not_finite(sums.load(0, LANES)).any()):
                add_row(row, *span, screens=True)
        total = parts.pointer(_DOUBLE)[row * LANES] = sums.load(0, LANES)
        while half := total.lanes // 2:
            total = total.part(0, half) + total.part(half, half)
        sizes.pointer(_DOUBLE)[row] = total.sqrt() if squares else total


@Kernel
def rescale(
    code: Code,
    values: Value,
    rows: Value,
    row_bytes: Value,
    width: Value,
    starts: Value,
    columns: Value,
    shifts: Value,
    sizes: Value,
    wanted: Value,
    out: Value,
    *,
    source: np.dtype[Any],
    index: np.dtype[Any] | None,
    dtype: np.dtype[Any],
) -> None:
    """out = values / sizes * wanted. It may be `values` itself. Rows that are multiples of each other become equal."""
    for row, start, first, count in _each_row(code, values, rows, row_bytes, width, starts, source, index):
        size, goal = sizes.pointer(_DOUBLE)[row], wanted.view(_DOUBLE)
        size = size.equals(0).choose(goal, size)
        factor, target = goal / size, out.pointer(dtype) + first
        for at, lanes in _spans(code, count):
            number = _load(start, at, lanes, source, shifts, row)
            # The error of a reciprocal is lost in the rounding to float32, but would show in float64.
            target[at] = number / size * goal if dtype == _DOUBLE else (number * factor).to(dtype)


@Kernel
def log1p(
    code: Code,
    values: Value,
    rows: Value,
    row_bytes: Value,
    width: Value,
    starts: Value,
    columns: Value,
    out: Value,
    *,
    source: np.dtype[Any],
    index: np.dtype[Any] | None,
    dtype: np.dtype[Any],
) -> None:
    """out = ln(1 + values), by a series of its own: libraries' logarithms differ between machines."""
    for _, start, first, count in _each_row(code, values, rows, row_bytes, width, starts, source, index):
        for at, lanes in code.spans(count, 8):
            number = load_as(start, at, lanes, source, _DOUBLE)
            logarithm = _log1p(number, terms=11 if dtype == _DOUBLE else 7)
            (out.pointer(dtype) + first)[at] = _is_not_finite(number).choose(number, logarithm).to(dtype)


def _log1p(number: Value, terms: int) -> Value:
    whole = number + 1
    bits = whole.view(np.uint64)
    biased = (bits + (_ONE_BITS - _ROOT_HALF_BITS)) >> 52
    exponent = (biased | _TWO_TO_52_BITS).view(_DOUBLE) - (2.0**52 + 1023)
    near_one = (bits + _ONE_BITS - (biased << 52)).view(_DOUBLE)
    ratio = (near_one - 1) / (near_one + 1)
    lost_in_adding = (number - (whole - 1)) / whole
    inverse_tanh = (ratio * ratio).series([1 / (2 * term + 1) for term in range(terms)])
    return exponent * _LN_2 + (inverse_tanh * (ratio + ratio) + lost_in_adding)


def _each_row(
    code: Code,
    values: Value,
    rows: Value,
    row_bytes: Value,
    width: Value,
    starts: Value,
    source: np.dtype[Any],
    index: np.dtype[Any] | None,
) -> Iterator[tuple[Value, Value, Value, Value]]:
    """Each row's number, its address, how many values lie before it, and how many it has."""
    for row in code.range(0, rows):
        if index is None:
            yield row, values + row * row_bytes, row * width, width
        else:
            first, stop = (starts.pointer(index)[row + offset].to(np.int64) for offset in (0, 1))
            yield row, values + first * source.itemsize, first, stop - first


def _spans(code: Code, count: Value) -> Iterator[tuple[Value, int]]:
    """As `Code.spans`, in vectors that convert between the two floats with one instruction."""
    lanes, whole = 8 if cpu().wide else 4, count & -32
    for at in code.range(0, whole, 32):
        yield from ((at + offset, lanes) for offset in range(0, 32, lanes))
    for at in code.range(whole, count):
        yield at, 1


def _load(start: Value, at: Value, lanes: int, source: np.dtype[Any], shifts: Value, row: Value) -> Value:
    number = load_as(start, at, lanes, source, _DOUBLE)
    return number * shifts.pointer(_DOUBLE)[row] if source == _DOUBLE else number


def _is_not_finite(number: Value) -> Value:
    return (number - number).differs(0)
