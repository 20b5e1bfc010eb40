"""A shortcut for the method `sparse` on rows of counts, where the CPU allows it. It changes no bit."""

from collections.abc import Callable, Hashable

import numpy as np

from daskjl.arrays import Dense
from daskjl.jit.compiler import cpu
from daskjl.transforms.buffers import borrowed
from daskjl.transforms.kernels.counts import LANES, MOST_CELLS, SIGNS_BY_CODE, entry_codes, split_bytes, sum_panel
from daskjl.transforms.tables import cached_table

Parts = tuple[Dense, Dense, Dense]
"""Row starts, columns and values."""

_EXACT_IN_FLOAT32 = 2**24
_LARGEST_TABLE_BYTES = 2**23
_RANGES_TO_REPAY_A_PANEL = 4
_ROWS_OF_TABLE_AT_ONCE = 1024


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
