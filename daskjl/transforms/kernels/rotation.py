"""Kernels of the rotation. Each lane of a vector follows one row, so a permutation of columns is mere addressing.

A table has a line for each group: the positions that it mixes, then a word whose low bits are their signs.
"""

from typing import Any

import numpy as np

from daskjl.jit.code import Code
from daskjl.jit.compiler import Kernel
from daskjl.jit.values import Pointer, Value
from daskjl.transforms.kernels.copying import load_as, transposed, vector_lanes

GROUP = 16

_PREFETCHES = 4


@Kernel
def rotate_rows(
    code: Code,
    mixing: Value,
    table: Value,
    groups: Value,
    values: Value,
    rows: Value,
    d: Value,
    row_bytes: Value,
    work: Value,
    kept: Value,
    k: Value,
    scale: Value,
    out: Value,
    *,
    source: np.dtype[Any],
    dtype: np.dtype[Any],
) -> None:
    """out = the columns `kept` of the mixed rows, scaled. `work` holds `d` vectors; spare lanes repeat a row."""
    lanes, columns, factor = vector_lanes(dtype), work.pointer(dtype), scale.view(np.float64).to(dtype)
    for top in code.range(0, rows, lanes):
        own = [(top + lane).at_most(rows - 1) for lane in range(lanes)]
        starts = [values + row * row_bytes for row in own]
        for at, count in code.spans(d, lanes):
            tile = [load_as(start, at, count, source, dtype) for start in starts]
            for offset, vector in enumerate(transposed(tile) if count > 1 else tile):
                columns[at * lanes + offset * count] = vector
        step = (row_bytes * lanes // (groups * _PREFETCHES) + 1).at_most(64)
        code.call(mixing, table, groups, work, starts[-1] + row_bytes, step)
        targets = [out.pointer(dtype) + row * k for row in own]
        for at, count in code.spans(k, lanes):
            positions = [(kept.pointer(np.uint32) + at)[offset].to(np.int64) for offset in range(count)]
            tile = [columns.load(position * lanes, lanes) * factor for position in positions]
            tile = transposed(tile) if count > 1 else [tile[0].part(lane, 1) for lane in range(lanes)]
            for target, vector in zip(targets, tile, strict=True):
                target[at] = vector


@Kernel
def mix(
    code: Code,
    table: Value,
    groups: Value,
    work: Value,
    upcoming: Value,
    step: Value,
    *,
    size: int,
    lanes: int,
    backwards: bool,
    dtype: np.dtype[Any],
) -> None:
    """Mix the groups of `size` vectors in turn, in place, or undo that. Meanwhile prefetch from `upcoming` on."""
    weight, factors = 0.25 if size == GROUP else 1, code.local(64, dtype)
    # Each set of four signs has its factors in a row.
    factors[0] = code.constant(
        [-weight if bits >> bit & 1 else weight for bits in range(16) for bit in range(4)], dtype
    )

    def signed(vectors: list[Value], word: Value) -> list[Value]:
        rows = [factors + (word >> first & 15) * 4 for first in range(0, size, 4)]
        return [vector * rows[at // 4][at % 4] for at, vector in enumerate(vectors)]

    for group in code.range(0, groups):
        for turn in range(_PREFETCHES):
            (upcoming + (group * _PREFETCHES + turn) * step).pointer(np.uint8).prefetch()
        line = table.pointer(np.uint32) + (groups - 1 - group if backwards else group) * (size + 1)
        places: list[Pointer] = [work.pointer(dtype) + line[at].to(np.int64) * lanes for at in range(size)]
        vectors, word = [place.load(0, lanes) for place in places], line[size].to(np.int64)
        vectors = signed(_block(vectors, word), word) if backwards else _block(signed(vectors, word), word)
        for place, vector in zip(places, vectors, strict=True):
            place[0] = vector


def _block(vectors: list[Value], word: Value) -> list[Value]:
    """Times a symmetric matrix: Hadamard's of 16, or for a pair the reflection that the word's high bits choose."""
    if len(vectors) == 2:
        (first, second), slope = vectors, (word >> 8).to(np.float64) * 2.0**-24
        square = slope * slope
        cosine, sine = ((part / (square + 1)).to(first.dtype) for part in (-square + 1, slope + slope))
        return [first * cosine + second * sine, first * sine - second * cosine]
    for step in (1, 2, 4, 8) if len(vectors) == GROUP else ():
        vectors = [vectors[i ^ step] - vectors[i] if i & step else vectors[i] + vectors[i ^ step] for i in range(GROUP)]
    return vectors
