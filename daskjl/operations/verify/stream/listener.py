"""What runs on the workers during the pass: cutting the rows into units, and examining each."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np
import scipy.sparse

from daskjl.arrays import Block, Dense
from daskjl.checks import check_deadline
from daskjl.distortion.rows import HeldRows
from daskjl.distortion.stream.pairs import Checked, Points, distinct
from daskjl.distortion.stream.sketches import shard_keys
from daskjl.distortion.stream.unit import Examiner
from daskjl.distortion.stream.witnesses import ENTRY
from daskjl.operations.scan import CleanTile, RowReader, scan
from daskjl.operations.verify.reading import Selection, rows_decoded
from daskjl.operations.verify.stream.holding import holding_for, joined_sketches
from daskjl.operations.verify.stream.seams import Edge, Seams
from daskjl.sources.source import Source
from daskjl.transforms.screening import first_non_finite, zero_non_finite


@dataclass(frozen=True)
class Setup:
    """What all tasks of a stream share."""

    token: str
    examiner: Examiner
    non_finite: str
    caching: bool

    units_fit: bool
    """Whether a task can hold the rows of a unit."""

    unit_room: int
    holding_room: int


Briefing = tuple[Setup, Dense, float]
"""With the floors of the lists and of the worst pairs so far. They save work, and change no result."""


@dataclass
class Heard:
    """What a task has learnt of its rows, which are none if it could not listen."""

    rows: range
    checked: Checked = field(default_factory=Checked)
    entries: Dense = field(default_factory=lambda: np.zeros(0, ENTRY))
    sampled: Dense = field(default_factory=lambda: np.zeros(0, ENTRY))
    seams: Seams = field(default_factory=Seams)

    skipped: Counter[int] = field(default_factory=Counter)
    """Rows, for each band."""

    suspects: list[Dense] = field(default_factory=list)
    """For the cache: each unit's worst pair, and its seams."""

    rows_read: int = 0


class _Task:
    def __init__(self, briefing: Briefing, rows: range) -> None:
        self._setup, self._floors, self._floor = briefing
        self._examiner = self._setup.examiner
        self._holding = holding_for(self._setup.token, self._examiner.design, self._setup.holding_room)
        self._heard = Heard(rows)
        self._entries, self._sampled = [self._heard.entries], [self._heard.sampled]
        self._sketches: list[Dense] = []

    def examine(self, unit: range, points: Points | None) -> None:
        """`points` are its rows that are not skipped."""
        check_deadline()
        heard, design, criteria = self._heard, self._examiner.design, self._examiner.criteria
        if skipped := len(unit) - (0 if points is None else len(points.rows)):
            heard.skipped[unit.start // design.band_rows] += skipped
        suspects = heard.seams.join({unit.start: Edge.of(points, unit[0]), unit.stop: Edge.of(points, unit[-1])})
        if suspects:
            heard.checked += Checked.of(distinct(suspects), criteria)
        if points is not None:
            found = self._examiner.examine(points, max(self._floor, heard.checked.floor))
            heard.checked += found.checked
            suspects.append(found.suspects)
            self._entries.append(self._holding.offer(points, found.entries, self._floors))
            self._sampled.append(found.entries[design.is_sampled(points.rows)])
            self._sketches.append(found.sketches)
        if self._setup.caching:
            heard.suspects += suspects

    def finish(self) -> Heard:
        heard, sketches = self._heard, joined_sketches(self._sketches)
        if (share := self._examiner.design.sketch_share) < 1:
            sketches = sketches[shard_keys(sketches, self._examiner.criteria) < share]
        self._holding.cover(heard.rows, sketches)
        heard.entries, heard.sampled = np.concatenate(self._entries), np.concatenate(self._sampled)
        return heard


class StreamListener:
    """Listens to a scan of whole bands. After each strip, it must be told the same rows of the target."""

    def __init__(self, briefing: Briefing, source: Source, rows: range) -> None:
        self._setup, self._columns = briefing[0], source.columns
        self._task = _Task(briefing, rows) if self._setup.units_fit else None
        self._units = self._setup.examiner.design.units(rows)
        self._unit: range | None = None
        self._parts: list[tuple[Block, Block, Dense]] = []
        self._buffers: dict[str, Dense] = {}

    def add(self, tile: CleanTile) -> None:
        height, width = tile.values.shape
        if self._task is None:
            return
        if tile.column == 0:
            self._top, self.strip, self._gaps = tile.row, tile.values, np.zeros(height, np.int64)
        self._gaps += tile.non_finite
        if width < self._columns:
            if height * self._columns * tile.values.dtype.itemsize > self._setup.unit_room:
                self._task = None
                return
            self.strip = self._buffer("strip", (height, self._columns), tile.values.dtype)
            self.strip[:, tile.column : tile.column + width] = tile.values

    @property
    def is_listening(self) -> bool:
        return self._task is not None

    def projected(self, values: Block) -> None:
        """`values` are the last strip's rows as they are stored."""
        if self._task is None:
            return
        is_kept = self._gaps == 0 if self._setup.non_finite == "skip" else np.ones(len(self._gaps), bool)
        if first_non_finite(values) is not None and zero_non_finite(values)[1][is_kept].any():
            self._task = None  # whoever reads the rows can say whose fault it is
            return
        row, stop = self._top, self._top + len(is_kept)
        while row < stop:
            unit = self._unit = self._unit or next(self._units)
            piece = range(row, min(unit.stop, stop))
            inside = slice(piece.start - self._top, piece.stop - self._top)
            source, target = (
                block[inside] if piece == unit else self._carried(name, block[inside], piece, unit)
                for name, block in (("source", self.strip), ("target", values))
            )
            self._parts.append((source, target, is_kept[inside]))
            if piece.stop == unit.stop:
                self._task.examine(unit, self._points(unit))
                self._unit, self._parts = None, []
            row = piece.stop

    def finish(self) -> Heard:
        return Heard(range(0)) if self._task is None else self._task.finish()

    def _carried(self, name: str, block: Block, piece: range, unit: range) -> Block:
        """A copy that outlives the tile. For dense rows, it is the whole unit so far."""
        if not isinstance(block, np.ndarray):
            return block.copy()
        buffer = self._buffer(name, (len(unit), block.shape[1]), block.dtype)
        buffer[piece.start - unit.start : piece.stop - unit.start] = block
        return buffer

    def _buffer(self, name: str, shape: tuple[int, int], dtype: np.dtype[Any]) -> Dense:
        if name not in self._buffers or len(self._buffers[name]) < shape[0]:
            self._buffers[name] = np.empty(shape, dtype)
        return self._buffers[name][: shape[0]]

    def _points(self, unit: range) -> Points | None:
        *sides, marks = zip(*self._parts, strict=True)
        kept = np.flatnonzero(np.concatenate(marks))
        blocks = [
            parts[-1] if isinstance(parts[-1], np.ndarray) else scipy.sparse.vstack(parts, format="csr")
            for parts in sides
        ]
        source, target = blocks if len(kept) == len(unit) else (block[kept] for block in blocks)
        return Points.held(unit.start + kept, source, target) if len(kept) else None


def read_bands(briefing: Briefing, rows: range, selection: Selection) -> Heard:
    """The pass without a projection. `selection` is of the first and the last of `rows`."""
    setup, source = briefing[0], selection.source.source
    reader, listener = RowReader(source, setup.non_finite), StreamListener(briefing, source, rows)
    target, rows_read = _TargetStrips(selection, rows), 0
    if listener.is_listening:
        rows_read = rows_decoded(source, rows)
        for tile in scan(reader, rows, [listener]):
            if tile.column + tile.values.shape[1] == source.columns:
                listener.projected(target.strip(range(tile.row, tile.row + tile.values.shape[0]), listener.strip))
            if not listener.is_listening:
                break
    heard = listener.finish() if listener.is_listening else _read_by_columns(briefing, rows, selection)
    heard.rows_read = rows_read
    return heard


def _read_by_columns(briefing: Briefing, rows: range, selection: Selection) -> Heard:
    """The same result for rows that are too wide to hold, from several readings of each unit."""
    setup, task = briefing[0], _Task(briefing, rows)
    for unit in setup.examiner.design.units(rows):
        kept = np.arange(unit.start, unit.stop)
        if setup.non_finite == "skip":
            kept = kept[_gaps(selection, kept) == 0]
        task.examine(unit, opened_points(selection._replace(rows=kept)) if len(kept) else None)
    return task.finish()


def _gaps(selection: Selection, rows: Dense) -> Dense:
    gaps = np.zeros(len(rows), np.int64)
    for tile in scan(RowReader(selection.source.source, "skip"), range(rows[0], rows[-1] + 1)):
        gaps[tile.row - rows[0] :][: len(tile.non_finite)] += tile.non_finite
    return gaps


def opened_points(selection: Selection) -> Points:
    """In memory if they fit its room, else read piece by piece whenever they are needed."""
    band = selection.open()
    source, target = (
        HeldRows(rows.block(range(rows.columns))) if rows.width == rows.columns else rows
        for rows in (band.source, band.target)
    )
    return Points.of(band.rows, source, target)


@runtime_checkable
class Unwritten(Protocol):
    """A target that is computed from the source. Reading it would decode the source a second time."""

    def image_of(self, source_rows: Block) -> Dense: ...


class _TargetStrips:
    """Reads on to the end of the target's chunk, so that strips which are lower do not each decode it."""

    def __init__(self, selection: Selection, rows: range) -> None:
        self._target, self._stop = selection.target.source, rows.stop
        self._most_rows = int(selection.room * self._target.rows / self._target.nbytes)
        self._held = range(0)
        self._block: Block | None = None

    def strip(self, rows: range, source_rows: Block) -> Block:
        if isinstance(self._target, Unwritten):
            return self._target.image_of(source_rows)
        if self._block is None or rows.stop > self._held.stop:
            stop = min(rows.stop + -rows.stop % self._target.chunk_rows, rows.start + self._most_rows, self._stop)
            self._held = range(rows.start, max(stop, rows.stop))
            self._block = RowReader(self._target, searches=False).read(self._held).values
        return self._block[rows.start - self._held.start : rows.stop - self._held.start]
