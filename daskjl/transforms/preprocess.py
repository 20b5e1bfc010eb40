"""Steps that are applied to each row before it is projected: `unit`, `total=N` and `log1p`.

NaN and infinity stay in place, and count as 0 in a row's sum. No way of cutting or storing a row changes a bit.

The kernels compute in float64, from plain arithmetic only, and round once. Their rows are dense, `row_bytes` apart and
`width` long, or CSR if there is an `index` type. A row's sum is kept in `LANES` parts, by column number, so it depends
neither on how the row is cut nor on whether its zeros are stored.
"""

import base64
import hashlib
import math
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from daskjl.arrays import Block, Dense
from daskjl.checks import suggestion
from daskjl.errors import InputError
from daskjl.jit.code import Code
from daskjl.jit.compiler import Kernel, cpu
from daskjl.jit.values import Value
from daskjl.transforms.inputs import result_dtype
from daskjl.transforms.kernels.copying import csr_positions, load_as, reads_in_place
from daskjl.transforms.screening import first_marked, stored_values

_NAMES = ["unit", "total", "log1p"]
_LARGEST_TOTAL = 1e30

# Sums of float64 outside this range have overflowed, or may have lost terms. A power of two brings them back.
_SAFE_SIZES = 2.0**-450, 2.0**1000
_SHIFT = 2.0**600

LANES = 16

_DOUBLE = np.dtype(np.float64)
_LN_2 = 0.6931471805599453
_ONE_BITS, _ROOT_HALF_BITS, _TWO_TO_52_BITS = 0x3FF << 52, 0x3FE6A09E667F3BCD, 0x433 << 52


def parse_steps(steps: object) -> tuple[str, ...]:
    """The steps in their one spelling, from None, a list, or text with commas."""
    listed = [steps] if isinstance(steps, str) else [] if steps is None else steps
    if not isinstance(listed, list | tuple) or not all(isinstance(each, str) for each in listed):
        raise InputError(f'preprocess must be a list of steps, or text such as "total=1e4,log1p"; not {steps!r}.')
    return tuple(_parse_step(step) for text in listed if text.strip() for step in text.split(","))


def _parse_step(step: str) -> str:
    name, equals, number = (part.strip() for part in step.partition("="))
    if name not in _NAMES or (equals and name != "total"):
        raise InputError(
            f"Unknown preprocessing step {step!r}.{suggestion(name, _NAMES)} Choose from: unit, total=N, log1p."
        )
    if name != "total":
        return name
    try:
        total = float(number)
    except ValueError:
        total = math.nan
    if not 1 / _LARGEST_TOTAL <= total <= _LARGEST_TOTAL:
        raise InputError(f"The step {step!r} needs the sum that rows should have, from 1e-30 to 1e30: as in total=1e4.")
    return f"total={total!r}".removesuffix(".0")


def steps_dtype(source: np.dtype[Any], target: Any = None) -> np.dtype[Any]:
    """The type of the new values: float64 if the source or the target has it, else float32."""
    return np.promote_types(result_dtype(source, None), np.float32 if target is None else target)


class Weights:
    """A factor for each column, applied after the steps. It pickles compressed, since every task is sent it."""

    def __init__(self, values: Dense) -> None:
        self.values = values.astype("<f8").ravel() + 0.0  # adding turns -0 into 0
        self.values.flags.writeable = False

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.values.data).hexdigest()[:32]

    @cached_property
    def text(self) -> str:
        """As a target stores them: little-endian float64, compressed by zlib, in base64."""
        return base64.b64encode(zlib.compress(self.values.data, 1)).decode()

    @classmethod
    def from_text(cls, text: str) -> "Weights":
        try:
            return cls(np.frombuffer(zlib.decompress(base64.b64decode(text)), "<f8"))
        except (TypeError, ValueError, zlib.error) as error:
            raise InputError(
                "The stored weights are damaged, or are only the digest that a target's record holds. "
                "Take the projection from the target with Projection.from_store."
            ) from error

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Weights) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_text, (self.text,)

    def apply(self, block: Block, column: int, out: Dense) -> None:
        """`block` starts at `column`. A column of weight 0 gives 0, whatever it holds."""
        factors = self.values[column : column + block.shape[1]]
        factors = factors if isinstance(block, np.ndarray) else factors[block.indices]
        with np.errstate(invalid="ignore", over="ignore"):
            np.multiply(stored_values(block), factors, out=out, casting="same_kind")
        if not factors.all():
            np.copyto(out, 0, where=factors == 0)


class Sizes(NamedTuple):
    """The sums or lengths of some rows as they reach a step, after they were multiplied by `shifts`."""

    sizes: Dense
    shifts: Dense


Pieces = Callable[[], Iterable[tuple[int, int, Block]]]
"""Makes one pass over some rows: blocks, each after the row and column at which it starts."""


@dataclass(frozen=True)
class Preprocessor:
    """Applies steps and weights to blocks, dense or CSR with sorted, distinct indices. `rows` are their numbers."""

    steps: tuple[str, ...]
    dtype: np.dtype[Any]
    source_name: str
    weights: Weights | None = None

    @property
    def changes_values(self) -> bool:
        return bool(self.steps) or self.weights is not None

    @property
    def needs_whole_rows(self) -> bool:
        return any(step != "log1p" for step in self.steps)

    def apply(
        self,
        block: Block,
        rows: Sequence[Any] | Dense,
        column: int = 0,
        measured: Sequence[Sizes | None] | None = None,
        room: Dense | None = None,
    ) -> Block:
        """The new values, in `room` if there is any. Rows that are not whole need what `measure` found for them."""
        if not self.changes_values:
            return block
        values = stored_values(block)
        out = (np.empty(values.size, self.dtype) if room is None else room[: values.size]).reshape(values.shape)
        for at, step in enumerate(self.steps if measured is None else self.steps[: len(measured)]):
            self._check_domain(step, block, rows, column)
            arrays, types = _kernel_arguments(block)
            if step == "log1p":
                log1p(*arrays, out, dtype=self.dtype, **types)
            else:
                found = measured and measured[at]
                sizes, shifts = found or _measure(step, lambda: [(0, 0, block)], len(rows))  # noqa: B023
                wanted = 1.0 if step == "unit" else float(step.partition("=")[2])
                rescale(*arrays, shifts, sizes, wanted, out, dtype=self.dtype, **types)
            block = _with_values(block, out)
        if self.weights is not None and (measured is None or len(measured) == len(self.steps)):
            self.weights.apply(block, column, out)
            block = _with_values(block, out)
        return block

    def measure(self, pieces: Pieces, rows: range) -> list[Sizes | None]:
        """For each step, the sizes of rows that come in pieces. Every step that needs them takes a pass."""
        measured: list[Sizes | None] = []

        def so_far() -> Iterable[tuple[int, int, Block]]:
            for top, column, block in pieces():
                own = range(top, top + block.shape[0])
                yield top - rows.start, column, self.apply(block, own, column, of_rows(measured, rows, own))

        for step in self.steps:
            measured.append(None if step == "log1p" else _measure(step, so_far, len(rows)))
        return measured

    def _check_domain(self, step: str, block: Block, rows: Sequence[Any] | Dense, column: int) -> None:
        values = stored_values(block)
        if step == "unit" or values.dtype.kind in "bu" or values.min(initial=0) >= 0:
            return
        outside = (values <= -1 if step == "log1p" else values < 0) & np.isfinite(values)
        if found := first_marked(block, outside):
            domain = "values above -1" if step == "log1p" else "no negative values"
            earlier = "" if step == self.steps[0] else ", after the earlier steps,"
            raise InputError(
                f"{self.source_name} holds{earlier} {block[found]:g} at row {rows[found[0]]}, column "
                f"{column + found[1]}, but the step {step} takes {domain}. It is meant for counts: correct the value, "
                "or leave the step out."
            )


def _with_values(block: Block, values: Dense) -> Block:
    return values if isinstance(block, np.ndarray) else type(block)((values, block.indices, block.indptr), block.shape)


def of_rows(measured: Sequence[Sizes | None], rows: range, wanted: range) -> list[Sizes | None]:
    """What was measured of `rows`, cut down to some of them."""
    part = slice(wanted.start - rows.start, wanted.stop - rows.start)
    return [found and Sizes(found.sizes[part], found.shifts[part]) for found in measured]


def _measure(step: str, pieces: Pieces, rows: int, shifts: Dense | None = None) -> Sizes:
    found, may_be_extreme = Sizes(np.zeros(rows), np.ones(rows) if shifts is None else shifts), False
    parts = np.zeros((rows, LANES))
    for top, column, block in pieces():
        arrays, types = _kernel_arguments(block)
        own, turn = parts[top : top + block.shape[0]], column % LANES
        # The kernel counts columns from the start of the block.
        turned = np.roll(own, -turn, axis=1) if turn else own
        add_sums(*arrays, found.shifts[top:], turned, found.sizes[top:], squares=step == "unit", **types)
        if turn:
            own[:] = np.roll(turned, turn, axis=1)
        may_be_extreme |= types["source"] == np.float64
    if shifts is not None or not may_be_extreme:
        return found
    shifts = np.select([found.sizes < _SAFE_SIZES[0], found.sizes > _SAFE_SIZES[1]], [_SHIFT, 1 / _SHIFT], 1.0)
    return found if (shifts == 1).all() else _measure(step, pieces, rows, shifts)


def _kernel_arguments(block: Block) -> tuple[tuple[Any, ...], dict[str, Any]]:
    values = stored_values(block)
    if not reads_in_place(np.atleast_2d(values)):
        exact = np.float64 if values.itemsize > 8 else np.promote_types(values.dtype, np.float32)
        values = values.astype(exact, order="C")
    if isinstance(block, np.ndarray):
        return (values, len(values), values.strides[0], values.shape[1], 0, 0), {"source": values.dtype, "index": None}
    starts, columns = csr_positions(block)
    return (values, block.shape[0], 0, 0, starts, columns), {"source": values.dtype, "index": columns.dtype}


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
