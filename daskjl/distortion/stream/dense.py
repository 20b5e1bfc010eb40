"""Squared distances of many pairs of dense rows, strip by strip, from copies of the strips that stay in the cache.

A strip is summed in the rows' own precision, and the strips in float64. Both kernels add in the same order.
"""

from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.rows import spans
from daskjl.distortion.stream.vectors import LANES, arithmetic, lane_sum, load_as, loadable
from daskjl.jit.code import Code
from daskjl.jit.compiler import Kernel
from daskjl.jit.values import Pointer, Value

_STRIP_BYTES = 1024
_GROUP_ROWS = 512
_TILE = 4

# A pair in a tile takes under half the time of one in a list. For narrow rows, arranging them does not pay.
_TILED_FROM_SHARE = 0.4
_WIDE_COLUMNS = 1024


def add_dense_distances(totals: Dense, left: Dense, right: Dense, i: Dense, j: Dense, columns: int) -> None:
    """Add the share of these columns, which are some of `columns` and start at a multiple of SEGMENT."""
    left, right = loadable(left), loadable(right)
    strip = min(_STRIP_BYTES // arithmetic(left.dtype, right.dtype).itemsize, 256 if columns > 384 else 128)
    types = {"left_type": left.dtype, "right_type": right.dtype, "strip": strip if columns > 64 else 64}
    rights, places = _in_use(j, len(right))
    group_rows = len(rights) if columns < _WIDE_COLUMNS else _GROUP_ROWS
    buffer = np.empty((min(len(rights), group_rows) + _TILE) * _STRIP_BYTES + 64, np.uint8)
    arrays = left, left.strides[0], right, right.strides[0], left.shape[1], buffer[-buffer.ctypes.data % 64 :]

    wanted = None
    if columns >= _WIDE_COLUMNS:
        lefts, left_places = _in_use(i, len(left))
        wanted = _tiles(left_places, places, len(lefts), len(rights))
    if wanted is not None:
        lefts, rights = (np.pad(rows, (0, -len(rows) % _TILE), "edge") for rows in (lefts, rights))
        sums = np.zeros((*wanted.shape, _TILE, _TILE))
        at = left_places // _TILE, places // _TILE, left_places % _TILE, places % _TILE
        sums[at] = totals
        for group in spans(len(rights), _GROUP_ROWS):
            tiles = sums[:, group.start // _TILE :], wanted[:, group.start // _TILE :], wanted.shape[1]
            _add_tiles(*arrays, rights[group.start :], len(group), lefts, len(lefts), *tiles, **types)
        totals[:] = sums[at]
    elif len(rights) <= group_rows:
        _add_listed(*arrays, rights, len(rights), i, places, totals, len(i), **types)
    else:
        groups = (places // _GROUP_ROWS).astype(np.min_scalar_type(len(rights) // _GROUP_ROWS))
        in_groups = np.split(np.argsort(groups, kind="stable"), np.bincount(groups).cumsum()[:-1])
        for group, pairs in zip(spans(len(rights), _GROUP_ROWS), in_groups, strict=False):
            sums, listed = totals[pairs], (i[pairs], places[pairs] - group.start)
            _add_listed(*arrays, rights[group.start :], len(group), *listed, sums, len(sums), **types)
            totals[pairs] = sums


def _tiles(left_places: Dense, places: Dense, lefts: int, rights: int) -> Dense | None:
    """Which tiles hold a pair; None if they are so empty that a list is quicker."""
    shape = -(-lefts // _TILE), -(-rights // _TILE)
    if len(places) < shape[0] * shape[1]:
        return None
    wanted = np.zeros(shape, np.uint8)
    wanted[left_places // _TILE, places // _TILE] = 1
    return wanted if len(places) >= _TILED_FROM_SHARE * _TILE**2 * np.count_nonzero(wanted) else None


def _in_use(positions: Dense, count: int) -> tuple[Dense, Dense]:
    """The rows to copy, which are all if most will be needed, and the place of each position among them."""
    if len(positions) > 16 * count:
        return np.arange(count), positions
    is_used = np.zeros(count, bool)
    is_used[positions] = True
    return np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[positions]


def _copy_strip(code: Code, into: Pointer, row: Pointer, width: Value, strip: int) -> None:
    """Zeros fill up the last strip of a row."""
    with code.when(width < strip):
        code.clear(into, strip)
    for at, lanes in code.spans(width, LANES):
        into[at] = load_as(row, at, lanes, into.dtype)
        if lanes > 1:
            (row + at + strip).prefetch()


def _in_float64(value: Value) -> Value:
    return value if value.dtype == np.float64 else value.to(np.float64)


@Kernel
def _add_listed(
    code: Code,
    left: Value,
    left_stride: Value,
    right: Value,
    right_stride: Value,
    columns: Value,
    buffer: Value,
    group: Value,
    group_rows: Value,
    i: Value,
    places: Value,
    totals: Value,
    count: Value,
    *,
    left_type: np.dtype[Any],
    right_type: np.dtype[Any],
    strip: int,
) -> None:
    """A left row's strip stays in registers while its partners pass. `places` are positions in `group`."""
    dtype, lefts, pair = arithmetic(left_type, right_type), i.pointer(np.int64), code.variable(0)
    own, packed, current = code.local(strip, dtype), buffer.pointer(dtype), code.variable(0)
    for first in code.range(0, columns, strip):
        width = (columns - first).at_most(strip)
        for place in code.range(0, group_rows):
            row = (right + group.pointer(np.int64)[place] * right_stride).pointer(right_type)
            _copy_strip(code, packed + place * strip, row + first, width, strip)
        pair.value = code.constant(0)
        with code.repeat_while(lambda: pair.value < count):
            current.value = lefts[pair.value]
            _copy_strip(code, own, (left + current.value * left_stride).pointer(left_type) + first, width, strip)
            held = {at: own.load(at, LANES) for at in range(0, strip, LANES)}
            with code.repeat_while(
                lambda: (pair.value < count) & lefts[pair.value.at_most(count - 1)].equals(current.value)
            ):
                partner, running = packed + places.pointer(np.int64)[pair.value] * strip, code.zeros(LANES, dtype)
                for at, values in held.items():
                    difference = values - partner.load(at, LANES)
                    running += difference * difference
                totals.pointer(np.float64).add(pair.value, _in_float64(lane_sum(running)))
                pair.value += 1


@Kernel
def _add_tiles(
    code: Code,
    left: Value,
    left_stride: Value,
    right: Value,
    right_stride: Value,
    columns: Value,
    buffer: Value,
    group: Value,
    group_rows: Value,
    lefts: Value,
    left_rows: Value,
    totals: Value,
    wanted: Value,
    tiles_across: Value,
    *,
    left_type: np.dtype[Any],
    right_type: np.dtype[Any],
    strip: int,
) -> None:
    """Four rows against four, as in a matrix product."""
    dtype = arithmetic(left_type, right_type)
    own, packed = code.local(_TILE * strip, dtype), buffer.pointer(dtype)
    for first in code.range(0, columns, strip):
        width = (columns - first).at_most(strip)
        for place in code.range(0, group_rows):
            row = (right + group.pointer(np.int64)[place] * right_stride).pointer(right_type)
            _copy_strip(code, packed + place * strip, row + first, width, strip)
        for top in code.range(0, left_rows, _TILE):
            for line in code.range(0, _TILE):
                row = (left + lefts.pointer(np.int64)[top + line] * left_stride).pointer(left_type)
                _copy_strip(code, own + line * strip, row + first, width, strip)
            for place in code.range(0, group_rows, _TILE):
                tile = top // _TILE * tiles_across + place // _TILE
                with code.when(wanted.pointer(np.uint8)[tile].differs(0)):
                    sums = _tile_sums(code, own, packed + place * strip, strip)
                    totals.pointer(np.float64).add(tile * _TILE**2, _in_float64(sums))


def _tile_sums(code: Code, own: Pointer, partners: Pointer, strip: int) -> Value:
    """The sixteen sums, each in a lane."""
    running = [code.variable(code.zeros(LANES, own.dtype)) for _ in range(_TILE**2)]
    for at in code.range(0, strip, LANES):
        firsts, seconds = ([rows.load(at + line * strip, LANES) for line in range(_TILE)] for rows in (own, partners))
        for position, total in enumerate(running):
            difference = firsts[position // _TILE] - seconds[position % _TILE]
            total.value += difference * difference
    sums, size = [total.value for total in running], LANES
    while (size := size // 2) >= 1:
        low = [lane for lane in range(2 * LANES) if not lane & size]
        high = [lane + size for lane in low]
        sums = [a.shuffle(low, b) + a.shuffle(high, b) for a, b in zip(sums[::2], sums[1::2], strict=True)]
    return sums[0]
