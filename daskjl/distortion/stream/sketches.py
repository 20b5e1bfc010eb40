"""Bringing near-duplicates together, however far apart they are stored: a few numbers for each row, and one sort."""

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.sampling import scramble
from daskjl.distortion.stream.kernels import signatures
from daskjl.distortion.stream.pairs import Points
from daskjl.distortion.tally import Criteria

_COLUMNS = 6
SKETCH = np.dtype([("row", "i8"), ("values", "f4", _COLUMNS), ("signature", "u4"), ("mark", "i2")], align=True)
"""`values` are close for rows that are close in the target; `signature` is equal for rows equal in the source."""

CANDIDATE = np.dtype([("gap", "f8"), ("i", "i8"), ("j", "i8"), ("first_mark", "i2"), ("second_mark", "i2")])
"""`gap` is the distance between two sketches over their length."""

_LOOKED_AHEAD = (1, 2)
_SORTED_COLUMNS = 4


def sketch(points: Points, outlines: Dense, marks: Dense) -> Dense:
    sketches = np.zeros(len(marks), SKETCH)
    sketches["row"], sketches["signature"], sketches["mark"] = points.rows, signatures(points.source), marks
    bits = scramble(np.arange(1, 1 + _COLUMNS * outlines.shape[1], dtype=np.uint64))
    with np.errstate(all="ignore"):
        values = np.einsum("ij,kj->ik", outlines, (bits * 2.0**-64 - 0.5).reshape(_COLUMNS, -1))
    sketches["values"] = np.nan_to_num(np.clip(values, -1e37, 1e37))
    return sketches


def rounding_gap(criteria: Criteria) -> float:
    """Up to this gap, rounding the target can distort a pair noticeably."""
    return max(64 * criteria.precision, 1e-5) if criteria.precision < 1e-5 else 8 * criteria.precision


def shard_keys(sketches: Dense, criteria: Criteria) -> Dense:
    """A uniform number in [0, 1) for each, which near-duplicates nearly always share."""
    dropped = 11 if criteria.precision < 1e-5 else 20
    cells = np.ascontiguousarray(sketches["values"][:, 0]).view(np.uint32) >> dropped
    return (scramble(cells.astype(np.uint64)) >> np.uint64(11)) * 2.0**-53


def closest(sketches: Dense, criteria: Criteria, widest: float) -> Dense:
    """The pairs that are neighbours along a Z-order curve and at most `widest` apart. `sketches` ascend by row.

    Left out are copies of one row whose images agree, since nothing can be wrong with them.
    """
    if len(sketches) < 2:
        return np.zeros(0, CANDIDATE)
    order = _z_order(sketches["values"])
    values, found = np.take(sketches["values"], order, axis=0).astype(np.float64), []
    lengths = np.einsum("ij,ij->i", values, values)
    for step in _LOOKED_AHEAD:
        offsets = values[step:] - values[:-step]
        squares = np.einsum("ij,ij->i", offsets, offsets)
        near = np.flatnonzero(squares <= widest**2 * lengths[step:])
        gaps = np.sqrt(squares[near] / np.maximum(lengths[near + step], 1e-300))
        first, second = (sketches[pick(order[near], order[near + step])] for pick in (np.minimum, np.maximum))
        pairs = np.empty(len(near), CANDIDATE)
        pairs["gap"], pairs["i"], pairs["j"] = gaps, first["row"], second["row"]
        pairs["first_mark"], pairs["second_mark"] = first["mark"], second["mark"]
        found.append(pairs[(first["signature"] != second["signature"]) | (gaps > criteria.split)])
    return np.concatenate(found)


def _z_order(values: Dense) -> Dense:
    """Each coordinate is squashed into 16 bits, most finely where most rows lie."""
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
