"""Squared distances from 8-bit codes, each with a proven margin, and the few pairs that they leave in doubt.

For rows i and j, `squares[i] + squares[j] - 2 * product` is within `margins[i] + margins[j]` of the true squared
distance. docs/internals/pairs.md derives that margin. The kernels only ever prove a pair harmless: an overflow or a NaN
leaves it in doubt.
"""

import operator
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from daskjl.arrays import Block, Dense
from daskjl.distortion.differences import QUICK_TOLERANCE, distances, exact_in, is_loadable, loadable
from daskjl.distortion.rows import HeldRows
from daskjl.jit.code import Code
from daskjl.jit.compiler import Kernel, cpu
from daskjl.jit.values import Pointer, Value

TILE = 128
"""Products are made for this many rows at a time. Ranges of rows must start at a multiple of it."""

PANEL = 16
"""The codes of this many rows are interleaved, four columns at a time, so that one load serves several rows."""

SLACK = 1e-6
"""A bound on distortion may be too low by this share of itself, since it is a quotient in float32."""

# A slab is at most this many columns, which are rotated together and share one scale.
_SLAB = 512
_STRIP_ROWS = 1024
# Without VNNI, the products of a group of columns are summed in two 16-bit halves. Those sums stay exact if the codes
# of a half, as a vector, are at most this long before they are rounded.
_GROUP = 64
_LONGEST_HALF = 178


class Instructions(NamedTuple):
    """How a CPU multiplies bytes."""

    lanes: int
    """The 32-bit sums in a register."""

    vnni: bool
    """Whether one instruction multiplies and adds into 32 bits."""

    @property
    def largest_code(self) -> int:
        """Codes are stored with this added. Without VNNI, the sum of two products must fit 16 bits."""
        return 127 if self.vnni else 90


@cache
def instructions() -> Instructions | None:
    """None if this CPU has no 8-bit products that the kernels know."""
    if cpu().has("avx512bw"):
        return Instructions(16, cpu().has("avx512vnni"))
    return Instructions(8, cpu().has("avxvnni")) if cpu().has("avx2") else None


class Layout(NamedTuple):
    """The order in which rows are coded, and the centre that each is taken from."""

    order: Dense
    groups: Dense
    """Both have an entry for each place. The places of a panel share one centre."""

    @classmethod
    def plain(cls, count: int) -> "Layout":
        return cls(np.arange(count), np.zeros(count, np.int64))


class ByteRows:
    """Rows, less a centre, rotated and rounded. Only codes about the same centres can be compared.

    `squares` and `margins` have a line for each centre, which serves the pairs whose other row belongs to that centre.
    """

    def __init__(self, rows: Block, centres: Dense, layout: Layout | None = None, table: Dense | None = None) -> None:
        """Several centres need a `layout`, and the `table` that `to_centres` gives for all rows."""
        kind = instructions()
        assert kind is not None
        order, groups = layout or Layout.plain(rows.shape[0])
        self.count, columns = len(order), rows.shape[1]
        slabs, signs = _slabs(columns)
        width, padded = len(signs), -(-self.count // TILE) * TILE
        centres = np.ascontiguousarray(np.atleast_2d(centres), exact_in(rows.dtype))
        if centres.shape != (1 if table is None else len(table), columns):
            raise ValueError(f"Centres of shape {centres.shape} do not fit rows of {columns} columns.")
        self._codes = np.empty((slabs, padded, width), np.uint8)
        self._scales = np.zeros((slabs, padded), np.float32)
        self._groups, sums = np.zeros(padded, np.int64), np.zeros((2, padded))
        self._groups[: self.count] = groups
        for strip, values, positions in _strips(rows, order):
            _encode(
                values, values.strides[0], positions, self._groups[strip], len(positions), columns, centres, signs,
                slabs, width, padded, *(array[0, strip] for array in (self._codes, self._scales, sums)),
                dtype=values.dtype, kind=kind,
            )  # fmt: skip
        with np.errstate(all="ignore"):
            self.squares: Dense = sums[:1].astype(np.float32)
            self.margins = _margins(sums[0], sums[1], slabs, kind)[None]
            if table is not None:
                far = table.take(np.pad(order, (0, padded - self.count)), axis=1)
                halves = (to_centres(centres, np.arange(len(centres)), centres) / 2).take(self._groups, axis=1)
                self.squares = far - halves
                # In place, since fresh memory for these tables costs more than the arithmetic.
                far += halves
                far *= 2 * QUICK_TOLERANCE
                self.margins = np.add(far, self.margins, out=far)
        arrays = self._codes, self._groups, self._scales, self.squares, self.margins
        self.description = np.array([*(array.ctypes.data for array in arrays), slabs, width, padded], np.int64)
        """What the kernels read through `_Described`."""


def to_centres(rows: Block, chosen: Dense, centres: Dense) -> Dense:
    """The squared distances of the chosen rows, in float32 and with a line for each centre."""
    table, count = np.empty((len(centres), len(chosen)), np.float32), len(centres)
    numbers = np.tile(np.arange(count), min(len(chosen), _STRIP_ROWS))
    for strip, values, positions in _strips(rows, chosen):
        i = np.repeat(positions, count)
        found = distances(HeldRows(values), HeldRows(centres), i, numbers[: len(i)], quick=True)
        with np.errstate(over="ignore"):
            table[:, strip] = found.reshape(-1, count).T
    return table


def _strips(rows: Any, chosen: Dense) -> Iterator[tuple[slice, Dense, Dense]]:
    """Each strip of `chosen`, an array that the kernels can read, and the positions of the strip's rows in it."""
    is_direct = isinstance(rows, np.ndarray) and is_loadable(rows)
    # Sparse rows, and those that must be converted, are copied a few at a time.
    height = _STRIP_ROWS if is_direct else min(PANEL * max(2**14 // rows.shape[1], 1), _STRIP_ROWS)
    for start in range(0, len(chosen), height):
        strip = slice(start, start + height)
        if is_direct:
            yield strip, rows, chosen[strip]
        else:
            some = rows[chosen[strip]]
            yield strip, loadable(some if isinstance(some, np.ndarray) else some.toarray()), np.arange(some.shape[0])


def _margins(squares: Dense, residuals: Dense, slabs: int, kind: Instructions) -> Dense:
    """From each row's squared length, and that of what rounding left of it."""
    longest = (np.sqrt(squares) + np.sqrt(residuals)) ** 2
    # Any share is valid here. The margin is tightest with a residual's usual share of its row's length.
    share = 1 / kind.largest_code
    rounding_to_codes = residuals / share + longest * share
    float32_steps = (2.0**-14 + slabs * 2.0**-22) * (longest + rounding_to_codes)
    margins = rounding_to_codes + float32_steps + slabs * 1e-30
    return np.where(longest < 1e37, margins, np.inf).astype(np.float32)


@cache
def _slabs(columns: int) -> tuple[int, Dense]:
    """How many slabs of equal width hold the columns; and a slab's random signs, scaled so that lengths stay."""
    slabs = -(-columns // _SLAB)
    width = -(-columns // (slabs * _GROUP)) * _GROUP
    mixed = width // 8 & -(width // 8)
    signs = np.random.default_rng(0).choice([-1, 1], width) / np.sqrt(mixed)
    return -(-columns // width), signs.astype(np.float32)


class Doubts(NamedTuple):
    """Positions of pairs in the two sets of rows, and what the codes prove about each."""

    i: Dense
    j: Dense
    bounds: Dense

    def take(self, chosen: Dense) -> "Doubts":
        return Doubts(self.i[chosen], self.j[chosen], self.bounds[chosen])


class Screen:
    """Runs the kernels on up to `most_pairs` pairs at a time. Each call overwrites the result of the last."""

    def __init__(self, most_pairs: int) -> None:
        self._found = Doubts(*(np.empty(most_pairs + 1, kind) for kind in (np.int64, np.int64, np.float32)))
        self._count = np.zeros(1, np.int64)

    def distorted(
        self,
        before: list[ByteRows],
        after: list[ByteRows],
        rows: range,
        columns: range,
        level: float,
        least_square: float,
    ) -> Doubts:
        """The pairs that may be equal in the source, or whose distortion may reach `level`; with a bound on it.

        `least_square` is that of `min_distance`. Of one set given twice, only pairs with i < j are looked at.
        """
        limits = np.minimum([level, least_square], 1e30) * (1 - SLACK)
        return self._run([*before, *after], rows, columns, limits, ordered=before[0] is before[1])

    def near(self, queries: ByteRows, others: ByteRows, rows: range, columns: range, limits: Dense) -> Doubts:
        """The pairs whose squared distance may be at most the query's limit; with a lower bound on that distance."""
        if len(limits) != queries.count:
            raise ValueError(f"{queries.count} queries need as many limits, not {len(limits)}.")
        with np.errstate(over="ignore"):
            rounded_up = np.nextafter(limits.astype(np.float32), np.inf)
        return self._run([queries, others], rows, columns, rounded_up, ordered=False)

    def _run(self, codes: list[ByteRows], rows: range, columns: range, limits: Dense, ordered: bool) -> Doubts:
        fits = all(span.stop <= side.count for span, side in zip((rows, columns) * 2, codes, strict=False))
        if not fits or rows.start % TILE or columns.start % TILE or len(rows) * len(columns) >= len(self._found.i):
            raise ValueError(f"Cannot screen {rows} against {columns}.")
        kind = instructions()
        assert kind is not None
        described = np.concatenate([side.description for side in codes])
        _screen(
            _multiply.address(kind=kind), described, rows.start, rows.stop, columns.start, columns.stop, int(ordered),
            np.ascontiguousarray(limits, np.float32), *self._found, self._count,
            lanes=kind.lanes, spaces=len(codes) // 2,
        )  # fmt: skip
        return Doubts(*(found[: self._count[0]] for found in self._found))


class _Described:
    """A `ByteRows` inside a kernel."""

    def __init__(self, descriptions: Value, position: int) -> None:
        self.fields = descriptions.pointer(np.int64) + 8 * position
        self.codes, self.groups = self.fields[0].pointer(np.uint8), self.fields[1].pointer(np.int64)
        self.scales, self.squares, self.margins = (self.fields[at].pointer(np.float32) for at in (2, 3, 4))
        self.slabs, self.width, self.padded = (self.fields[at] for at in (5, 6, 7))

    def words(self, slab: Value, row: Value) -> Pointer:
        """The row's first four codes in that slab, as one word. Its next four lie PANEL words on."""
        panel = self.codes + (slab * self.padded + (row & -PANEL)) * self.width
        return panel.view(np.int32) + (row & (PANEL - 1))


@Kernel
def _encode(
    code: Code,
    rows: Value,
    stride: Value,
    order: Value,
    groups: Value,
    count: Value,
    columns: Value,
    centres: Value,
    signs: Value,
    slabs: Value,
    width: Value,
    padded: Value,
    codes: Value,
    scales: Value,
    sums: Value,
    *,
    dtype: np.dtype[Any],
    kind: Instructions,
) -> None:
    """Adds to `sums` the squared lengths of the rows, and after them those of their residuals."""
    work, values = exact_in(dtype), code.local(_SLAB, np.float32)
    for top in code.range(0, count, PANEL):
        for slab in code.range(0, slabs):
            first = slab * width
            used = (columns - first).at_most(width)
            panel = (codes.pointer(np.uint8) + (slab * padded + top) * width).view(np.uint32)
            for row in code.range(top, (top + PANEL).at_most(count)):
                given, following = (
                    (rows + order.pointer(np.int64)[place] * stride).pointer(dtype) + first
                    for place in (row, (row + 1).at_most(count - 1))
                )
                centre = centres.pointer(work) + (groups.pointer(np.int64)[row] * columns + first)
                code.clear(values + (used & -16), width - (used & -16))
                for at, lanes in code.spans(used, 8):
                    (following + at).prefetch()
                    value = given.load(at, lanes).to(work) - centre.load(at, lanes)
                    values[at] = value.to(np.float32) * signs.pointer(np.float32).load(at, lanes)
                _rotate(code, values, width)
                scale, square = _scale_of(code, values, width, kind)
                residual = _round(code, values, width, scale, panel + (row - top), kind)
                scales.pointer(np.float32)[slab * padded + row] = scale
                sums.pointer(np.float64).add(row, square.to(np.float64))
                sums.pointer(np.float64).add(padded + row, residual.to(np.float64))


def _rotate(code: Code, values: Pointer, width: Value) -> None:
    """A Hadamard transform between whole vectors, which spreads a large value over the slab without any shuffle."""

    def butterflies(step: Value, radix: int) -> None:
        for start in code.range(0, width, step * radix):
            for at in code.range(start, start + step, 8):
                vectors = [values.load(at + step * position, 8) for position in range(radix)]
                for _ in range(radix.bit_length() - 1):
                    pairs = list(zip(vectors[::2], vectors[1::2], strict=True))
                    vectors = [a + b for a, b in pairs] + [a - b for a, b in pairs]
                for position, vector in enumerate(vectors):
                    values[at + step * position] = vector

    step = code.variable(width // (width & width * -1) * 8)
    for radix in (8, 2):
        with code.repeat_while(lambda: step.value * radix < width + 1):  # noqa: B023 - called at once
            butterflies(step.value, radix)
            step.value *= radix


def _scale_of(code: Code, values: Pointer, width: Value, kind: Instructions) -> tuple[Value, Value]:
    """The least scale at which the codes keep their limits, and the slab's squared length."""
    peak, total = (code.variable(code.zeros(8, np.float32)) for _ in range(2))
    longest = code.variable(code.zeros(1, np.float32))
    for start in code.range(0, width, _GROUP):
        squares = [vector * vector for vector in (values.load(start + 8 * at, 8) for at in range(8))]
        for first in (0, 2):
            a, b, c, d = (squares[first + at] for at in (0, 1, 4, 5))
            half = (a + b) + (c + d)
            peak.value = _larger(_larger(_larger(a, b), _larger(c, d)), peak.value)
            total.value += half
            if not kind.vnni:
                longest.value = _larger(half.across(operator.add), longest.value)
    squared = _larger(peak.value.across(_larger) * kind.largest_code**-2, longest.value * _LONGEST_HALF**-2)
    # Below this least scale the squares above may have underflowed.
    return squared.sqrt().at_least(1e-18), total.value.across(operator.add)


def _larger(a: Value, b: Value) -> Value:
    """Of two floats that are not negative, whose bits sort as they do."""
    return a.view(np.int32).at_least(b.view(np.int32)).view(np.float32)


def _round(code: Code, values: Pointer, width: Value, scale: Value, words: Pointer, kind: Instructions) -> Value:
    """Stores the codes, and returns the squared length of the residual."""
    # Adding this to a float32 rounds it to a whole number, and leaves the code to be stored in the lowest byte.
    rounder = 1.5 * 2**23 + kind.largest_code
    inverse, residual = code.constant(1.0, np.float32) / scale, code.variable(code.zeros(8, np.float32))
    for start in code.range(0, width, 32):
        packed, squares = code.zeros(8, np.uint32), []
        for byte in range(4):
            vector = values.load(start + 8 * byte, 8)
            rounded = vector.multiply_add(inverse, rounder)
            left = (rounded - rounder).multiply_add(-scale, vector)
            squares.append(left * left)
            packed |= (rounded.view(np.uint32) & 255) << 8 * byte
        residual.value += (squares[0] + squares[1]) + (squares[2] + squares[3])
        for lane in range(8):
            (words + start * (PANEL // 4))[lane * PANEL] = packed.part(lane, 1)
    return residual.value.across(operator.add)


def add_byte_products(sums: Value, unsigned: Value, signed: Value, kind: Instructions) -> Value:
    """All three hold 32-bit words. Without VNNI, a word of `sums` is two 16-bit halves, which may wrap around."""
    if kind.vnni:
        return sums.native(f"x86.avx512.vpdpbusd.{32 * kind.lanes}", unsigned, signed)
    name = "x86.avx2.pmadd.ub.sw" if kind.lanes == 8 else "x86.avx512.pmaddubs.w.512"
    products = unsigned.view(np.uint8).native(name, signed.view(np.int8), result=np.int16)
    return (sums.view(np.int16) + products).view(np.int32)


def _whole_sums(code: Code, sums: Value, kind: Instructions) -> Value:
    if kind.vnni:
        return sums
    name = "x86.avx2.pmadd.wd" if kind.lanes == 8 else "x86.avx512.pmaddw.d.512"
    return sums.view(np.int16).native(name, code.constant([1] * 2 * kind.lanes, np.int16), result=np.int32)


@Kernel
def _multiply(
    code: Code, sides: Value, top: Value, bottom: Value, column: Value, out: Value, *, kind: Instructions
) -> None:
    """Sets `out[i - top, j - column]` to the product of two rows as their codes give it, for two vectors of rows j."""
    left, right, lanes = _Described(sides, 0), _Described(sides, 1), kind.lanes
    # With VNNI a whole slab is one group, since its sums have 32 bits.
    height, steps = lanes // 2, left.width // 4 if kind.vnni else code.constant(_GROUP // 4)
    groups = code.constant(1) if kind.vnni else left.width // _GROUP
    signed, starts = code.local(_SLAB // 4 * 2 * lanes, np.int32), code.local(_SLAB // _GROUP * 2 * lanes, np.int32)
    zero_codes = code.constant([kind.largest_code] * 4 * lanes, np.uint8)
    places = [(row, vector) for row in range(height) for vector in range(2)]
    for slab in code.range(0, left.slabs):
        # The instructions want one factor unsigned. So the left codes keep their offset, the right ones lose it,
        # and each sum starts from minus what the offset will add.
        columns = [right.words(slab, column + vector * lanes) for vector in range(2)]
        for group in code.range(0, groups):
            excesses = [code.variable(code.zeros(lanes, np.int32)) for _ in columns]
            for step in code.range(group * steps, group * steps + steps):
                for vector, excess in enumerate(excesses):
                    word = (columns[vector].load(step * PANEL, lanes).view(np.uint8) - zero_codes).view(np.int32)
                    signed[(step * 2 + vector) * lanes] = word
                    excess.value = add_byte_products(excess.value, zero_codes.view(np.int32), word, kind)
            for vector, excess in enumerate(excesses):
                start = excess.value.view(np.int32 if kind.vnni else np.int16) * -1
                starts[(group * 2 + vector) * lanes] = start.view(np.int32)
        for row in code.range(top, bottom, height):
            words = left.words(slab, row)
            totals = {place: code.variable(code.zeros(lanes, np.int32)) for place in places}
            for group in [code.constant(0)] if kind.vnni else code.range(0, groups):
                sums = {place: code.variable(starts.load((group * 2 + place[1]) * lanes, lanes)) for place in places}
                for step in code.range(group * steps, group * steps + steps):
                    others = [(signed + step * 2 * lanes).load(vector * lanes, lanes) for vector in range(2)]
                    for (at, vector), total in sums.items():
                        word = (words + step * PANEL)[at].spread(lanes)
                        total.value = add_byte_products(total.value, word, others[vector], kind)
                for place in places:
                    totals[place].value += _whole_sums(code, sums[place].value, kind)
            tile, products = out.pointer(np.float32) + (row - top) * 2 * lanes, {}
            theirs = [right.scales.load(slab * right.padded + column + vector * lanes, lanes) for vector in range(2)]
            ours = left.scales + (slab * left.padded + row)
            for (at, vector), total in totals.items():
                products[(at * 2 + vector) * lanes] = total.value.to(np.float32) * (theirs[vector] * ours[at])
            with code.when(slab.equals(0)):
                for position, product in products.items():
                    tile[position] = product
            with code.when(slab > 0):
                for position, product in products.items():
                    tile.add(position, product)


@Kernel
def _screen(
    code: Code, multiply: Value, sides: Value, top: Value, bottom: Value, first: Value, last: Value, ordered: Value,
    limits: Value, found_i: Value, found_j: Value, bounds: Value, count: Value,
    *, lanes: int, spaces: int,
) -> None:  # fmt: skip
    """With two spaces, finds the pairs that may be distorted; with one, those that may be near."""
    lefts, rights = ([_Described(sides, 2 * space + side) for space in range(spaces)] for side in (0, 1))
    tiles = [code.local(TILE * 2 * lanes, np.float32) for _ in range(spaces)]
    limit, found, is_ordered = limits.pointer(np.float32), code.variable(0), ordered.differs(0)
    of_lanes = code.local(lanes, np.float32)
    level, least_square = (limit[0], limit[1]) if spaces == 2 else (0.0, 0.0)

    def compare(row: Value, stop: Value, column: Value, j: Value) -> None:
        """The rows from `row` to `stop` with one vector of other rows."""
        line = rights[0].groups[j] * lefts[0].padded
        ours = [(left.squares + line, left.margins + line) for left in lefts]
        for panel in code.range(row, stop, PANEL):
            at = lefts[0].groups[panel] * rights[0].padded + j
            theirs = [(right.squares.load(at, lanes), right.margins.load(at, lanes)) for right in rights]
            for i in code.range(panel, (panel + PANEL).at_most(stop)):
                squares, margins = [], []
                for tile, own, other in zip(tiles, ours, theirs, strict=True):
                    product = tile.load((i - row) * 2 * lanes + (j - column), lanes)
                    squares.append(product.multiply_add(-2.0, other[0] + own[0][i]))
                    margins.append(other[1] + own[1][i])
                least = squares[0] - margins[0]
                # Every comparison with a NaN holds, so a NaN leaves its pair in doubt.
                if spaces == 1:
                    in_doubt = least < limit[i]
                else:
                    change = abs(squares[1] - squares[0]) + (margins[0] + margins[1])
                    divisor = (least > 0.0).choose(least.at_least(least_square), 0.0)
                    in_doubt = change - divisor * level > 0.0
                with code.when(in_doubt.any()):
                    note(i, j, in_doubt, least if spaces == 1 else change / divisor)

    def note(i: Value, j: Value, in_doubt: Value, bound: Value) -> None:
        """Writes down each lane that is in doubt and is a pair."""
        of_lanes[0], flags = bound, code.variable(in_doubt.view(f"u{lanes // 8}").to(np.int64))
        with code.repeat_while(lambda: flags.value.differs(0)):
            at, lane = found.value, flags.value.trailing_zeros()
            found_i.pointer(np.int64)[at], found_j.pointer(np.int64)[at] = i, j + lane
            bounds.pointer(np.float32)[at] = of_lanes[lane]
            found.value += ((j + lane > is_ordered.choose(i, -1)) & (j + lane < last)).to(np.int64)
            flags.value &= flags.value - 1

    for row in code.range(top, bottom, TILE):
        for column in code.range(is_ordered.choose(row.at_least(first), first), last, 2 * lanes):
            stop = (row + TILE).at_most(is_ordered.choose((column + 2 * lanes).at_most(bottom), bottom))
            for left, tile in zip(lefts, tiles, strict=True):
                code.call(multiply, left.fields, row, stop, column, tile)
            for j in code.range(column, (column + 2 * lanes).at_most(last), lanes):
                compare(row, stop, column, j)
    count.pointer(np.int64)[0] = found.value
