"""Cutting a projection into bands and tasks, and predicting a task's memory.

A band is one chunk of the target and the unit of resuming. Its height depends on the source and k alone, and is kept
for the target's life. A task is a run of bands, sized anew for each run's workers and memory.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from daskjl.errors import InputError
from daskjl.sources.source import Source
from daskjl.spelling import option
from daskjl.transforms.base import Transform
from daskjl.units import size_text

# Of source and target together. A small band makes updates cheap; a tiny one is all overhead.
LEAST_BAND_BYTES = 2**16
USUAL_BAND_BYTES = 2**25
BANDS_IN_SMALL_TARGET = 32
MOST_CHUNK_BYTES = 2**24
APPENDED_CHUNK_BYTES = 2**20

# A task should dwarf the scheduler's few milliseconds, yet leave no worker idle at the end.
USUAL_TASK_BYTES = 2**29
TASKS_PER_SLOT = 4
# On an object store each task begins and ends with requests that nothing overlaps.
REMOTE_TASKS_PER_SLOT = 2

# The scheduler hands out tasks one at a time, so beyond this many slots each further one makes every task longer.
SLOTS_EASILY_FED = 32
TASK_BYTES_PER_FURTHER_SLOT = 2**24


def choose_band_rows(source: Source, k: int, dtype: np.dtype[Any], expected_rows: int) -> int:
    """A multiple or else a divisor of the source's chunk height, where there is one."""
    row_bytes = source.nbytes / source.rows + k * dtype.itemsize
    most = max(MOST_CHUNK_BYTES // (k * dtype.itemsize), 1)
    wanted = min(USUAL_BAND_BYTES / row_bytes, expected_rows / BANDS_IN_SMALL_TARGET)
    wanted = min(max(wanted, LEAST_BAND_BYTES / row_bytes), most)
    height = source.chunk_rows
    if height <= most:
        return height * max(int(wanted // height), 1)
    return next((rows for rows in range(most, most // 8, -1) if height % rows == 0), most)


def appended_band_rows(source: Source, k: int, dtype: np.dtype[Any]) -> int:
    """Each append writes the last chunk again, so it is small, whatever the size of the first batch."""
    return max(int(min(APPENDED_CHUNK_BYTES / (k * dtype.itemsize), USUAL_TASK_BYTES * source.rows / source.nbytes)), 1)


@dataclass(frozen=True)
class Partition:
    source: Source
    band_rows: int

    step: int
    """Tasks begin on multiples of this many bands."""

    bands_per_task: Fraction
    """On average, so that a short run ends on all workers at once. Where rows differ in size, tasks are cut finer."""

    min_rows: int
    """The least height of a strip."""

    column_shares: tuple[range, ...]
    """More than one when there are too few rows to keep every worker busy."""

    memory_per_task: int

    def count_tasks(self) -> int:
        bands = -(-self.source.rows // self.band_rows)
        if self.source.sparse:
            return sum(1 for _ in self.tasks([range(bands)]))
        shares = len(self.column_shares)
        last_start = (bands - 1) // self.step * self.step
        return (last_start // self.bands_per_task + 1) * (shares + 1 if shares > 1 else 1)

    def tasks(self, runs: Iterable[range]) -> Iterator[range]:
        """Runs of bands, cut lazily into tasks."""
        for run in runs:
            first = run.start
            while first < run.stop:
                edge = (first // self.bands_per_task + 1) * self.bands_per_task
                stop = min(math.ceil(edge / self.step) * self.step, run.stop)
                yield from self._balanced(range(first, stop))
                first = stop

    def _balanced(self, bands: range) -> Iterator[range]:
        """Halve a sparse task for as long as it holds far more than its share of the non-zeros."""
        source = self.source
        middle = bands.start + len(bands) // 2
        if source.sparse and len(bands) > 1 and len(bands) * self.band_rows > source.chunk_rows:
            ends = np.minimum([bands.start * self.band_rows, bands.stop * self.band_rows], source.rows)
            before, through = source.row_offsets(ends)
            if through - before > 1.5 * source.nbytes / source.rows * self.bands_per_task * self.band_rows:
                yield from self._balanced(range(bands.start, middle))
                yield from self._balanced(range(middle, bands.stop))
                return
        yield bands


def partition_work(
    source: Source,
    transform: Transform,
    dtype: np.dtype[Any],
    band_rows: int,
    *,
    slots: int,
    memory: int | None,
    rows_to_do: int | None = None,
    cleans: bool = False,
    remote: bool = False,
) -> Partition:
    """The tasks that suit `slots` and fit `memory`. `dtype` is that of the arithmetic.

    `cleans` says that tiles with NaN in them are copied, and `remote` that the target lies on an object store.
    """
    row_bytes = source.nbytes / source.rows + transform.k * dtype.itemsize
    rows_to_do = source.rows if rows_to_do is None else rows_to_do
    min_rows = 1 if source.sparse else transform.efficient_rows
    remote = remote or not (source.location is None or source.location.is_local)
    tasks = slots * (REMOTE_TASKS_PER_SLOT if remote else TASKS_PER_SLOT)
    wanted = min(max(USUAL_TASK_BYTES / row_bytes, min_rows), rows_to_do / tasks)
    least = max(min_rows, (slots - SLOTS_EASILY_FED) * TASK_BYTES_PER_FURTHER_SLOT / row_bytes)
    wanted = max(wanted, min(least, rows_to_do / slots))
    # Whole chunks of the source, so that none is decoded twice.
    step = -(-min(source.chunk_rows, source.rows) // band_rows)
    average = max(Fraction(wanted) / band_rows, Fraction(step))
    bands = math.ceil(average / step) * step

    def needed() -> int:
        rows = min(bands * band_rows, source.rows)
        reading = source.tile_memory(rows, min_rows) * (3 if cleans and source.dtype.kind == "f" else 1)
        # A band is held as values, as bytes, and once more while it is padded or uploaded.
        writing = 3 * band_rows * transform.k * dtype.itemsize
        strip = source.strip_rows(rows, min_rows)
        # The last strip's result is still being written while the next is made.
        last_strip = strip * transform.k * dtype.itemsize if rows > strip else 0
        return reading + transform.memory(strip, dtype) + last_strip + writing

    while memory is not None and needed() > memory:
        if min_rows > 1:
            min_rows //= 2
        elif bands > 1:
            bands = bands // (2 * step) * step if bands >= 2 * step else min(step, -(-bands // 2))
        else:
            raise _cannot_fit(source, band_rows, needed(), memory)

    step, average = min(step, bands), min(average, Fraction(bands))
    rows = min(bands * band_rows, source.rows)
    shares = _column_shares(source, transform, math.ceil(rows_to_do / (average * band_rows)), slots)
    partial_sums = -(-source.columns // transform.segment) * rows * transform.k * dtype.itemsize
    if len(shares) > 1 and (memory is None or needed() + 2 * partial_sums <= memory):
        return Partition(source, band_rows, step, average, min_rows, shares, needed() + 2 * partial_sums)
    return Partition(source, band_rows, step, average, min_rows, (range(source.columns),), needed())


def _column_shares(source: Source, transform: Transform, row_tasks: int, slots: int) -> tuple[range, ...]:
    segments = -(-source.columns // transform.segment)
    count = 1 if source.sparse or slots == 1 or row_tasks >= 2 * slots else min(segments, -(-2 * slots // row_tasks))
    edges = [min(share * segments // count * transform.segment, source.columns) for share in range(count + 1)]
    return tuple(map(range, edges, edges[1:]))


def _cannot_fit(source: Source, band_rows: int, needed: int, memory: int) -> InputError:
    reading = source.tile_memory(min(band_rows, source.rows))
    cure = "store the source in smaller chunks" if 2 * reading > needed else "choose a smaller k or another method"
    return InputError(
        f"Even the smallest task on {source.name} needs {size_text(needed)} of memory, {size_text(reading)} of it for "
        f"reading, but a task may use {size_text(memory)}. "
        f"Give each worker more {option('memory')} or fewer {option('threads')}, or {cure}."
    )
