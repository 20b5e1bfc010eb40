"""Cutting the rows into tasks that fit the workers. No result depends on these cuts."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from daskjl.arrays import Dense
from daskjl.checks import check_deadline, one_of
from daskjl.distortion.rows import SEGMENT, spans
from daskjl.distortion.tally import Criteria
from daskjl.errors import InputError
from daskjl.execution.runner import Runner
from daskjl.operations.scan import POLICIES
from daskjl.operations.verify.cache import Cache
from daskjl.operations.verify.reading import (
    RowCount,
    Selection,
    SourceReader,
    TargetReader,
    counted,
    load,
    rows_decoded,
)
from daskjl.sources.source import Source
from daskjl.units import size_text

T = TypeVar("T")

# Shares of a task's memory. What is left goes to decoding and to copies in flight.
ANCHOR_SHARE = 0.3
BAND_SHARE = 0.25
WORK_SHARE = 0.2

_TASK_BYTES = 128_000_000


def values_per_row(array: Source) -> int:
    """A sparse entry counts with its index."""
    return array.columns if array.nonzeros is None else 2 * array.nonzeros // array.rows + 1


@dataclass(frozen=True)
class Comparison:
    """Two arrays to compare, and the runner that will."""

    source: Source
    target: Source
    non_finite: str
    criteria: Criteria
    runner: Runner
    memory: int
    """The bytes that the shares refer to: a task's memory, or less if large chunks take more than is left for them."""

    skipped: Dense = field(default_factory=lambda: np.zeros(0, np.int64))
    cache: Cache | None = None

    checksum: bool = False
    """Whether only the values, and not the sizes and times of files, can tell that rows are unchanged."""

    source_rows: RowCount = field(default_factory=RowCount)
    """Those that were decoded so far."""

    @classmethod
    def of(cls, source: Source, target: Source, non_finite: str, criteria: Criteria, runner: Runner) -> "Comparison":
        memory, largest = runner.memory, max(source, target, key=lambda array: array.tile_memory(1))
        if (decoding := largest.tile_memory(1)) > memory:
            raise InputError(
                f"Decoding a chunk of {largest.name} takes {size_text(decoding)}, but a task may use "
                f"{size_text(memory)}. Give each worker more memory or fewer threads, or store it in smaller chunks."
            )
        usable = min(memory, max(int((memory - decoding) / (ANCHOR_SHARE + BAND_SHARE + WORK_SHARE)), memory // 4))
        return cls(source, target, one_of("non_finite", non_finite, POLICIES), criteria, runner, usable)

    def map(self, function: Callable[..., T], jobs: Iterable[tuple[Any, ...]]) -> Iterator[tuple[int, T]]:
        """`Runner.map`, counting the source rows that the tasks read through a Selection."""
        for position, (result, rows) in self.runner.map(counted, ((function, *job) for job in jobs)):
            self.source_rows.add(rows)
            yield position, result

    def load(self, blocks: list[Dense], *, digests: bool = False) -> list[Any]:
        """A handle for each block of rows, which a task turns into Points with `opened`."""
        selections = [self.select(rows) for rows in blocks]
        self.source_rows.add(sum(rows_decoded(self.source, each.rows) for each in selections if each.fits))
        return self.runner.keep_all(load, [(selection, digests) for selection in selections])

    def bytes_held(self, rows: range) -> float:
        """What `load` keeps on the workers for these rows."""
        ends = np.array([rows.start, rows.stop])
        return float(sum(np.diff(array.row_offsets(ends))[0] for array in self.arrays))

    @property
    def work_room(self) -> int:
        """For the engine."""
        return int(2 * WORK_SHARE * self.memory)

    @property
    def arrays(self) -> tuple[Source, Source]:
        return self.source, self.target

    @property
    def rows(self) -> int:
        """Those that take part."""
        return self.source.rows - len(self.skipped)

    @property
    def row_values(self) -> int:
        return sum(map(values_per_row, self.arrays))

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays)

    def rows_in(self, band: range) -> Dense:
        first, last = np.searchsorted(self.skipped, [band.start, band.stop])
        return np.delete(np.arange(band.start, band.stop), self.skipped[first:last] - band.start)

    def select(self, rows: Dense) -> Selection:
        span = int(rows[0]), int(rows[-1]) + 1
        # Under `skip`, NaN in a row that takes part has come since the rows were looked through.
        source = SourceReader(self.source.part(*span), "zero" if self.non_finite == "zero" else "error")
        return Selection(source, TargetReader(self.target.part(*span)), rows, int(BAND_SHARE * self.memory))

    def row_bytes(self, rows: Dense) -> Dense:
        return np.asarray(sum(array.row_offsets(rows + 1) - array.row_offsets(rows) for array in self.arrays))

    def band_height(self, most: int, wanted: int, least: int = 1) -> int:
        """Near `wanted`, never over `most`, and if possible in whole chunks. Below `least`, rows are cut by columns."""
        room = BAND_SHARE * self.memory
        fit = max(int(room * self.source.rows / self.nbytes), least)
        source, target = (min(array.chunk_rows, array.rows) for array in self.arrays)
        unit = next((unit for unit in (math.lcm(source, target), source) if unit <= min(fit, most)), None)
        if unit is not None:
            # A band lower than the target's chunks would decode each of them several times.
            return min(-(-max(wanted, target) // unit), min(fit, most) // unit) * unit
        array = self.source
        if not array.sparse and array.chunk_columns < array.columns:
            fit = max(fit, int(room / (max(SEGMENT, array.chunk_columns) * array.dtype.itemsize)))
        return -(-source // -(-source // max(min(fit, most), 1)))

    def streaming_height(self, work_per_row: float, least: int = 1) -> int:
        """For a pass in which each row needs `work_per_row` bytes beside its values."""
        rows = self.source.rows
        wanted = min(_TASK_BYTES / (self.nbytes / rows + work_per_row), rows / (3 * self.runner.slots))
        return self.band_height(max(int(WORK_SHARE * self.memory / work_per_row), 1), max(int(wanted), 256), least)

    def bands(self, height: int, within: range | None = None) -> Iterator[Dense]:
        """The rows that take part."""
        rows = range(self.source.rows) if within is None else within
        for band in spans(len(rows), height):
            check_deadline()
            yield from self.halved_to_fit(self.rows_in(rows[band.start : band.stop]))

    def bands_of(self, rows: Dense, height: int) -> Iterator[Dense]:
        for group in np.split(rows, np.flatnonzero(np.diff(rows // height)) + 1):
            yield from self.halved_to_fit(group)

    def halved_to_fit(self, rows: Dense) -> Iterator[Dense]:
        """Sparse rows differ in length, and cannot be cut by columns."""
        if len(rows) > 1 and any(array.sparse for array in self.arrays):
            sizes = (a.row_offsets(rows + 1) - a.row_offsets(rows) for a in self.arrays if a.sparse)
            # Sparse arithmetic makes several copies, in wider types.
            if sum(size.sum() for size in sizes) > BAND_SHARE * self.memory / 6:
                for half in np.array_split(rows, 2):
                    yield from self.halved_to_fit(half)
                return
        if len(rows):
            yield rows
