"""Step 4: bring near-duplicates together, however far apart they are stored, by a few numbers a row and two sorts.

Rounding and damage show most in such pairs, yet their rows' own scores are ordinary.
"""

from functools import cache
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.differences import loadable
from daskjl.distortion.rows import Points, Rows, spans
from daskjl.distortion.sampling import scramble
from daskjl.distortion.tally import Criteria
from daskjl.jit.code import Code
from daskjl.jit.compiler import Kernel
from daskjl.jit.values import Value
from daskjl.transforms.kernels.product import product

_COLUMNS, _SORTED_COLUMNS = 6, 4
SKETCH = np.dtype([("row", "i8"), ("signature", "u8"), ("values", "f4", _COLUMNS)])
"""`values` are close for rows that are close in the target; `signature` is equal for rows equal in the source."""

CANDIDATE = np.dtype([("gap", "f8"), ("i", "i8"), ("j", "i8")])
"""`gap` is the distance between two sketches over their length, and -1 for equal rows whose images differ."""

MOST_SKETCHES = 2**24
"""Of more rows than this, only those whose keys are lowest are sketched. Near-duplicates share their key."""

SKETCHES_PER_TASK = 2**20
MOST_CANDIDATES = 256
_WIDEST_GAP = 1e-3
_LANES = 16


def sketch(points: Points, outlines: Dense) -> Dense:
    sketches = np.empty(len(points), SKETCH)
    sketches["row"], sketches["signature"] = points.rows, signatures(points.source)
    values = product(outlines, _directions(outlines.shape[1]).astype(outlines.dtype))
    sketches["values"] = np.nan_to_num(np.clip(values, -1e37, 1e37))
    return sketches


@cache
def _directions(columns: int) -> Dense:
    return (scramble(np.arange(1, 1 + _COLUMNS * columns, dtype=np.uint64)) * 2.0**-64 - 0.5).reshape(columns, -1)


def with_keys(sketches: Dense, criteria: Criteria, low: float, high: float) -> Dense:
    """Those with a key in that range. A sketch has two keys in [0, 1): one for near-duplicates, and one for copies."""
    if low <= 0 and high >= 1:
        return sketches
    cells = np.ascontiguousarray(sketches["values"][:, 0]).view(np.uint32) >> (11 if criteria.precision < 1e-5 else 20)
    keys = (scramble(np.array([cells, sketches["signature"]], np.uint64)) >> np.uint64(11)) * 2.0**-53
    return np.compress(((keys >= low) & (keys < high)).any(axis=0), sketches)


def rounding_gap(criteria: Criteria) -> float:
    """Up to this gap, rounding the target can distort a pair noticeably."""
    return max(64 * criteria.precision, 1e-5) if criteria.precision < 1e-5 else 8 * criteria.precision


def candidates(sketches: Dense, criteria: Criteria) -> Dense:
    """Equal rows whose images differ, and other rows whose images are close. Plain copies cannot be wrong.

    `sketches` ascend by row.
    """
    if len(sketches) < 2:
        return np.zeros(0, CANDIDATE)
    widest, found = max(_WIDEST_GAP, rounding_gap(criteria)), []
    by_signature = np.argsort(sketches["signature"], kind="stable")
    are_equal = np.diff(sketches["signature"][by_signature]) == 0
    copies = _pairs(sketches, by_signature[:-1][are_equal], by_signature[1:][are_equal])
    split = copies[copies["gap"] > criteria.split]
    split["gap"] = -1
    order = _z_order(sketches["values"])
    values = np.take(sketches["values"], order, axis=0)
    for step in (1, 2):
        # One column alone rules out nearly all pairs.
        at = np.flatnonzero(np.abs(values[step:, -1] - values[:-step, -1]) <= 3 * widest * np.abs(values[step:]).max(1))
        at = at[sketches["signature"][order[at]] != sketches["signature"][order[at + step]]]
        pairs = _pairs(sketches, order[at], order[at + step])
        found.append(pairs[pairs["gap"] <= widest])
    return np.concatenate([split, *found])


def closest_first(pairs: Dense) -> Dense:
    ordered = pairs[np.lexsort((pairs["j"], pairs["i"], pairs["gap"]))[: 4 * MOST_CANDIDATES]]
    return np.unique(ordered)[:MOST_CANDIDATES]


def _pairs(sketches: Dense, first: Dense, second: Dense) -> Dense:
    pairs = np.empty(len(first), CANDIDATE)
    first, second = np.sort([first, second], axis=0)
    pairs["i"], pairs["j"] = sketches["row"][first], sketches["row"][second]
    one, other = (sketches["values"][positions].astype(np.float64) for positions in (first, second))
    pairs["gap"] = np.linalg.norm(one - other, axis=1) / np.maximum(np.linalg.norm(other, axis=1), 1e-300)
    return pairs


def _z_order(values: Dense) -> Dense:
    """The order along a curve that keeps close points together. Each coordinate is squashed into 16 bits."""
    spread_bits = sum((np.arange(256, dtype=np.uint64) >> bit & 1) << _SORTED_COLUMNS * bit for bit in range(8))
    spread = (np.asarray(spread_bits)[:, None] << np.uint64(32) | spread_bits).ravel()
    codes = np.zeros(len(values), np.uint64)
    for column in range(_SORTED_COLUMNS):
        line = values[:, column].astype(np.float64)
        low, high = np.quantile(line[:: len(line) // 4096 + 1], [0.1, 0.9])
        # Off the middle, where symmetric data would have a cell's edge run through their densest part.
        line -= 0.47 * low + 0.53 * high
        line /= np.abs(line) + max(high - low, 1e-44)
        codes |= spread[((line + 1) * 32767).astype(np.uint16)] << np.uint64(column)
    return np.argsort(codes, kind="stable")


def signatures(rows: Rows) -> Dense:
    """64 bits for each row: equal for equal rows, and hardly ever for others."""
    totals = np.zeros(rows.count, np.uint64)
    for columns in spans(rows.columns, rows.width):
        block = rows.block(columns)
        if not isinstance(block, np.ndarray):
            mixed = scramble(block.data.astype(np.float64).view(np.uint64) + scramble(block.indices.astype(np.uint64)))
            return np.diff(np.append(np.uint64(0), (mixed * (block.data != 0)).cumsum())[block.indptr])
        block = loadable(block)
        word = np.dtype(f"u{min(block.itemsize, 4)}")
        words = block.itemsize // word.itemsize
        _add_hashes(totals, rows.count, block, block.strides[0], len(columns) * words, columns.start * words, word=word)
    return totals


@Kernel
def _add_hashes(
    code: Code, totals: Value, count: Value, rows: Value, stride: Value, words: Value, first: Value,
    *, word: np.dtype[Any],
) -> None:  # fmt: skip
    """Sums a hash of each word and its position. Even words go to the low half of the sum, and odd ones to the high."""
    offsets = code.constant(list(range(_LANES)), np.uint32)
    for row in code.range(0, count):
        vector, single = code.variable(code.zeros(_LANES // 2, np.uint64)), code.variable(code.zeros(1, np.uint64))
        for at, lanes in code.spans(words, _LANES):
            bits, position = (
                (rows + row * stride).pointer(word).load(at, lanes).to(np.uint32),
                (at + first).to(np.uint32),
            )
            mixed = (bits ^ (bits >> 16)) * ((offsets + position if lanes > 1 else position) * 0x3C6EF372 + 0x9E3779B1)
            mixed ^= mixed >> 15
            if lanes > 1:
                vector.value += mixed.view(np.uint64)
            else:
                single.value += mixed.to(np.uint64) << ((at & 1) * 32).view(np.uint64)
        totals.pointer(np.uint64).add(row, vector.value.across(lambda a, b: a + b) + single.value)
