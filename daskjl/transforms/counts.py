"""A shortcut for the method `sparse` on rows of counts, by dot products of bytes. It needs AVX-512 with VNNI.

Sums of whole numbers are exact in any order, so the shortcut changes no bit. Each range of outputs is cut into
slices of at most `MOST_CELLS`, and a panel gives each of 16 lanes one slice, with its sums in registers. A row of the
matrix has at most one entry in a slice. If that is at cell 3b + a, its code is the byte sign | b << 1 | 16 << a,
else 0. Counts routed by a, times signs looked up by b, then reach that cell alone.
"""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.jit.code import Code
from daskjl.jit.compiler import Kernel, cpu
from daskjl.jit.values import Value
from daskjl.transforms.buffers import borrowed, cached_table

Parts = tuple[Dense, Dense, Dense]
"""Row starts, columns and values."""

_EXACT_IN_FLOAT32 = 2**24
_LARGEST_TABLE_BYTES = 2**23
_RANGES_TO_REPAY_A_PANEL = 4
_ROWS_OF_TABLE_AT_ONCE = 1024

LANES = 16
MOST_CELLS = 24

SIGNS_BY_CODE = np.array([[(code % 16 // 2 == b) * (-1) ** code for code in range(64)] for b in range(8)], np.int8)

_ENTRIES_AHEAD = 24


class Panels:
    """`edges` bound the matrix's ranges, and `entries(start, stop)` gives those rows' columns and values."""

    def __init__(self, d: int, edges: Dense, entries: Callable[[int, int], tuple[Dense, Dense]], key: Hashable) -> None:
        self._d, self._entries, self._key = d, entries, (key, "panels")
        widths = np.diff(edges)
        cuts = -(-int(widths.max()) // MOST_CELLS)
        self._count = -(-len(widths) * cuts // LANES)
        size, repays = d * self._count * LANES, self._count * _RANGES_TO_REPAY_A_PANEL <= len(widths)
        self.table_bytes = size if repays and size <= _LARGEST_TABLE_BYTES else 0
        if self.table_bytes:
            starts = edges[:-1, None] + widths[:, None] * np.arange(cuts) // cuts
            self._edges = np.append(starts, [edges[-1]] * (self._count * LANES + 1 - starts.size))

    def take_counts(self, parts: Parts, out: Dense) -> Parts:
        """Put the sums of the values that fit a byte in `out`, if that pays. Returns what is left to add."""
        starts, columns, values = parts
        if not (self.table_bytes and cpu().has("avx512vnni")):
            return parts
        room = len(values) // 16
        with borrowed((len(values),), np.uint8) as small, borrowed((room + 1,), np.int64) as listed:
            listed[0] = 0
            split_bytes(values, len(values), small, listed, room, dtype=out.dtype)
            if listed[0] > room:
                return parts
            others = listed[1 : 1 + listed[0]]
            rest = np.searchsorted(others, starts).astype(starts.dtype), columns[others], values[others]
            if not _sums_are_exact(np.diff(starts), rest):
                return parts
            variant = {"cells": int(np.diff(self._edges).max()), "index": columns.dtype, "dtype": out.dtype}
            for panel, codes in enumerate(cached_table(self._key, self._build_codes)):
                job = len(out), starts, columns, small, out.shape[1], out
                sum_panel(codes, SIGNS_BY_CODE, self._edges[panel * LANES :], *job, **variant)
        return rest

    def _build_codes(self) -> Dense:
        table = np.zeros((self._count, self._d, LANES), np.uint8)
        slice_of = np.repeat(np.arange(len(self._edges) - 1), np.diff(self._edges))
        place_of = slice_of // LANES * table[0].size + slice_of % LANES
        code_of = entry_codes(np.arange(len(slice_of)) - self._edges[slice_of]).astype(np.uint8)
        for start in range(0, self._d, _ROWS_OF_TABLE_AT_ONCE):
            columns, values = self._entries(start, min(start + _ROWS_OF_TABLE_AT_ONCE, self._d))
            places = place_of[columns] + np.arange(start, start + len(columns))[:, None] * LANES
            table.reshape(-1)[places] = code_of[columns] | (values < 0)
        return table


def _sums_are_exact(lengths: Dense, large: Parts) -> bool:
    starts, _, values = large
    rows = np.repeat(np.arange(len(lengths)), np.diff(starts))
    sizes = 255.0 * lengths + np.bincount(rows, np.abs(values), len(lengths))
    return bool((sizes <= _EXACT_IN_FLOAT32).all() and (values == np.floor(values)).all())


def entry_codes(cells: Dense) -> Dense:
    """The codes of positive entries at these cells. A negative entry also sets the lowest bit."""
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
