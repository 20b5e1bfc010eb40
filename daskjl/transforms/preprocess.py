"""Steps that are applied to each row before it is projected: `unit`, `total=N` and `log1p`.

NaN and infinity stay in place, and count as 0 in a row's sum. No way of cutting or storing a row changes a bit.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from daskjl.arrays import Block, Dense
from daskjl.checks import suggestion
from daskjl.errors import InputError
from daskjl.transforms.csr import csr_positions
from daskjl.transforms.inputs import result_dtype
from daskjl.transforms.kernels import steps as kernels
from daskjl.transforms.kernels.copying import reads_in_place
from daskjl.transforms.screening import first_marked, stored_values

_NAMES = ["unit", "total", "log1p"]
_LARGEST_TOTAL = 1e30

# Sums of float64 outside this range have overflowed, or may have lost terms. A power of two brings them back.
_SAFE_SIZES = 2.0**-450, 2.0**1000
_SHIFT = 2.0**600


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


class Sizes(NamedTuple):
    """The sums or lengths of some rows as they reach a step, after they were multiplied by `shifts`."""

    sizes: Dense
    shifts: Dense


Pieces = Callable[[], Iterable[tuple[int, int, Block]]]
"""Makes one pass over some rows: blocks, each after the row and column at which it starts."""


@dataclass(frozen=True)
class Preprocessor:
    """Applies steps to blocks, dense or CSR with sorted, distinct indices. `rows` are their numbers, for messages."""

    steps: tuple[str, ...]
    dtype: np.dtype[Any]
    source_name: str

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
        values = stored_values(block)
        out = (np.empty(values.size, self.dtype) if room is None else room[: values.size]).reshape(values.shape)
        for at, step in enumerate(self.steps if measured is None else self.steps[: len(measured)]):
            self._check_domain(step, block, rows, column)
            arrays, types = _kernel_arguments(block)
            if step == "log1p":
                kernels.log1p(*arrays, out, dtype=self.dtype, **types)
            else:
                found = measured and measured[at]
                sizes, shifts = found or _measure(step, lambda: [(0, 0, block)], len(rows))  # noqa: B023
                wanted = 1.0 if step == "unit" else float(step.partition("=")[2])
                kernels.rescale(*arrays, shifts, sizes, wanted, out, dtype=self.dtype, **types)
            block = (
                out if isinstance(block, np.ndarray) else type(block)((out, block.indices, block.indptr), block.shape)
            )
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


def of_rows(measured: Sequence[Sizes | None], rows: range, wanted: range) -> list[Sizes | None]:
    """What was measured of `rows`, cut down to some of them."""
    part = slice(wanted.start - rows.start, wanted.stop - rows.start)
    return [found and Sizes(found.sizes[part], found.shifts[part]) for found in measured]


def _measure(step: str, pieces: Pieces, rows: int, shifts: Dense | None = None) -> Sizes:
    found, may_be_extreme = Sizes(np.zeros(rows), np.ones(rows) if shifts is None else shifts), False
    parts = np.zeros((rows, kernels.LANES))
    for top, column, block in pieces():
        arrays, types = _kernel_arguments(block)
        own, turn = parts[top : top + block.shape[0]], column % kernels.LANES
        # The kernel counts columns from the start of the block.
        turned = np.roll(own, -turn, axis=1) if turn else own
        kernels.add_sums(*arrays, found.shifts[top:], turned, found.sizes[top:], squares=step == "unit", **types)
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
