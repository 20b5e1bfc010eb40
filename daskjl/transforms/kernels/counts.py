"""The sparse matrix of `scatter` applied to counts, by dot products of bytes. It needs AVX-512 with VNNI.

Sums of whole numbers are exact in any order, so the bits are those of `scatter`. Each range of outputs is cut into
slices of at most `MOST_CELLS`, and a panel gives each of 16 lanes one slice, with its sums in registers. A row of the
matrix has at most one entry in a slice. If that is at cell 3b + a, its code is the byte sign | b << 1 | 16 << a,
else 0. Counts routed by a, times signs looked up by b, then reach that cell alone.
"""

from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.jit.code import Code
from daskjl.jit.compiler import Kernel
from daskjl.jit.values import Value

LANES = 16
MOST_CELLS = 24

SIGNS_BY_CODE = np.array([[(code % 16 // 2 == b) * (-1) ** code for code in range(64)] for b in range(8)], np.int8)

_ENTRIES_AHEAD = 24


def entry_codes(cells: Dense) -> Dense:
    """Of positive entries."""
    codes: Dense = cells // 3 << 1 | 16 << cells % 3
    return codes


@Kernel
def split_bytes(
    code: Code, values: Value, count: Value, small: Value, others: Value, room: Value, *, dtype: np.dtype[Any]
) -> None:
    """small = the values that fit a byte, else 0. others = their number, or more than `room`; then their positions."""
    listed, found = others.pointer(np.int64), code.variable(0)

    def as_byte(number: Value) -> tuple[Value, Value]:
        byte = (number + 2.0 ** np.finfo(dtype).nmant).view(f"u{dtype.itemsize}") & 255
        return byte.to(np.uint8), byte.view(f"i{dtype.itemsize}").to(dtype).differs(number)

    for at, lanes in code.spans(count, 16):
        byte, is_other = as_byte(values.pointer(dtype).load(at, lanes))
        small.pointer(np.uint8)[at] = byte
        with code.when(is_other.any() if lanes > 1 else is_other):
            for each in code.range(at, at + lanes):
                with code.when(as_byte(values.pointer(dtype)[each])[1]):
                    found.value += 1
                    listed[0], small.pointer(np.uint8)[each] = found.value, code.zeros(1, np.uint8)
                    with code.when(found.value > room):
                        code.leave()
                    listed[found.value] = each


@Kernel
def sum_panel(
    code: Code,
    codes: Value,
    signs_by_code: Value,
    edges: Value,
    rows: Value,
    row_starts: Value,
    columns: Value,
    small: Value,
    k: Value,
    out: Value,
    *,
    cells: int,
    index: np.dtype[Any],
    dtype: np.dtype[Any],
) -> None:
    """Set the outputs edges[0]:edges[16] of CSR rows, from codes[d, 16]."""
    starts, stored = row_starts.pointer(index), code.local(cells * LANES, dtype)
    last = starts[rows].to(np.int64) - 1

    def codes_of(entry: Value) -> Any:
        return codes.pointer(np.uint8) + columns.pointer(index)[entry].to(np.int64) * LANES

    def add_four(entries: list[Value], counts: Value) -> None:
        first, second, third, fourth = (codes_of(entry).load(0, LANES) for entry in entries)
        both = first.shuffle(range(32), second), third.shuffle(range(32), fourth)
        own = both[0].shuffle((byte % 4 * LANES + byte // 4 for byte in range(64)), both[1])
        routed = [(own & 16 << a).differs(0).choose(counts.spread(LANES).view(np.uint8), 0) for a in range(3)]
        for cell, total in enumerate(sums):
            if cell % 3 == 0:
                signs = signs_by_code.pointer(np.uint8).load(cell // 3 * 64, 64).native("x86.avx512.pshuf.b.512", own)
            total.value = total.value.native(
                "x86.avx512.vpdpbusd.512", routed[cell % 3].view(np.int32), signs.view(np.int32)
            )

    for row in code.range(0, rows):
        sums = [code.variable(code.zeros(LANES, np.int32)) for _ in range(cells)]
        start, stop = starts[row].to(np.int64), starts[row + 1].to(np.int64)
        whole = start + ((stop - start) & -4)
        for at in code.range(start, whole, 4):
            coming = (at + _ENTRIES_AHEAD).at_most(last - 3)
            for step in range(4):
                codes_of(coming + step).prefetch()
            add_four([at + step for step in range(4)], (small + at).pointer(np.uint32)[0])
        for at in code.range(whole, stop):
            add_four([at] * 4, small.pointer(np.uint8)[at].to(np.uint32))
        for cell, total in enumerate(sums):
            stored[cell * LANES] = total.value.to(dtype)
        for lane in code.range(0, LANES):
            first, end = edges.pointer(np.int64)[lane], edges.pointer(np.int64)[lane + 1]
            for at in code.range(0, end - first):
                (out.pointer(dtype) + (row * k + first))[at] = (stored + lane)[at * LANES]
