"""Step 2: what a task does with its rows, as they are read or projected.

It pairs each row with its neighbours and with a few anchors, scores it and sketches it. It sends the client a summary,
and keeps on the worker the rows that may be needed again.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import scipy.sparse

from daskjl.arrays import Block, Dense
from daskjl.checks import check_deadline
from daskjl.distortion.differences import distances
from daskjl.distortion.engine import Checker
from daskjl.distortion.rows import HeldRows, Points, ranges_to_indices, spans
from daskjl.distortion.sampling import find_sorted
from daskjl.distortion.tally import PAIR, Criteria, Tally
from daskjl.operations.changes import merged
from daskjl.operations.scan import CleanTile, RowReader, is_skipped, scan
from daskjl.operations.verify.reading import Selection
from daskjl.operations.verify.stream import near_duplicates
from daskjl.operations.verify.stream.design import Design, edges_of, lie_in
from daskjl.operations.verify.stream.scouting import Scouted, values_to_send
from daskjl.operations.verify.stream.witnesses import ENTRY, Centres, may_enter, most_extreme, outline, score
from daskjl.sources.source import Source
from daskjl.transforms.screening import first_non_finite, zero_non_finite

_PROBED_ROWS = 32


class Rules(NamedTuple):
    """What all tasks of a pass share."""

    design: Design
    criteria: Criteria
    non_finite: str
    is_cached: bool

    sample_share: float
    """Rows whose lot is below this are kept."""

    batches_fit: bool
    """Whether a task can hold the rows of a batch."""

    room: int
    """The bytes for the batch at hand, and for the engine."""


class Hints(NamedTuple):
    """What the client knows when it sends a task. They save work and memory, and change no result."""

    floor: float
    score_limits: Dense

    room_to_keep: float


@dataclass
class Summary:
    """What a task reports to the client. `rows` is empty if it could not examine them, and they must be read again."""

    rows: range
    checked: Tally = field(default_factory=Tally)
    entries: Dense = field(default_factory=lambda: np.zeros(0, ENTRY))
    sampled: Dense = field(default_factory=lambda: np.zeros(0, np.int64))

    series: list[range] = field(default_factory=list)

    kept_rows: Dense = field(default_factory=lambda: np.zeros(0, np.int64))
    kept_bytes: int = 0

    ends: dict[int, Points | None] = field(default_factory=dict)
    """At `rows.start` the first row, and at `rows.stop` the last, unless skipped. None for one too wide to send."""

    skipped: Counter[int] = field(default_factory=Counter)
    """How many rows were skipped in each batch. A batch is known by its first row."""

    violating: Dense = field(default_factory=lambda: np.zeros(0, PAIR))
    """For the cache: each batch's worst violating pair, which stays true for as long as its rows are unchanged."""


class Kept(NamedTuple):
    """What a task leaves on its worker."""

    parts: list[Points]
    sketches: Dense


class _Examiner:
    """Takes a task's batches in order."""

    def __init__(self, rules: Rules, scouted: Scouted, hints: Hints, rows: range) -> None:
        self._rules, self._design, self._scouted, self._hints = rules, rules.design, scouted, hints
        self._summary, self._parts = Summary(rows), list[Points]()
        self._sketches = [np.zeros(0, near_duplicates.SKETCH)]
        self._previous: Points | None = None

    def examine(self, batch: range, points: Points | None) -> None:
        """`points` are its rows that are not skipped."""
        check_deadline()
        summary, design = self._summary, self._design
        if skipped := len(batch) - len(points or ()):
            summary.skipped[batch.start] += skipped
        if points:
            outlines = outline(points.target)
            series = list(_series(design, batch, points.rows, outlines))
            summary.series = merged(summary.series + series)
            self._check_pairs(points, series)
            self._keep(points, outlines)
            sketches = near_duplicates.sketch(points, outlines)
            share = near_duplicates.MOST_SKETCHES / design.rows
            self._sketches.append(near_duplicates.with_keys(sketches, self._rules.criteria, 0, share))

    def finish(self) -> tuple[Summary, Kept]:
        return self._summary, Kept(self._parts, np.concatenate(self._sketches))

    def _check_pairs(self, points: Points, series: list[range]) -> None:
        rules, summary, rows = self._rules, self._summary, points.rows
        design = replace(self._design, series=edges_of(merged(series)))
        floor, eps = max(self._hints.floor, summary.checked.floor), rules.criteria.eps or math.inf
        checker = Checker(rules.criteria, rules.room, min(floor, eps) if rules.is_cached else floor)
        in_series, are_whole = lie_in(design.series, rows), design.reach >= design.unit_rows
        for unit in map(points.among, series if are_whole else []):
            checker.all_pairs(unit, unit)
        reach, after = np.where(in_series & (not are_whole), design.reach, 1), np.arange(1, len(rows) + 1)
        following = np.searchsorted(rows, rows + reach, side="right") - after
        i, j = np.repeat(after - 1, following), ranges_to_indices(after, following)
        is_done = in_series[i] & are_whole & (design.unit_of(rows[i]) == design.unit_of(rows[j]))
        is_due = design.are_neighbours(rows[i], rows[j]) & ~is_done
        checker.listed(points, points, i[is_due], j[is_due])
        if self._previous is not None and self._previous.rows[0] + 1 == rows[0]:
            checker.listed(self._previous, points, *np.zeros((2, 1), np.int64))
        if (anchors := self._scouted.anchors) is not None:
            checker.listed(points, anchors, *_anchor_pairs(design, rows, anchors.rows))

        # A batch's buffer is reused, so its first and last rows are copied.
        first, self._previous = (points.copy_of(np.array([at])) for at in (0, len(rows) - 1))
        for end, offset, edge in ((first, 0, summary.rows.start), (self._previous, 1, summary.rows.stop)):
            if end.rows[0] + offset == edge:
                summary.ends[edge] = end if end.is_held else None
        tally = checker.tally
        summary.checked += tally
        if rules.is_cached and (tally.violations or tally.split_zero_pairs):
            summary.violating = np.concatenate([summary.violating, tally.worst[:1], tally.split[:1]])

    def _keep(self, points: Points, outlines: Dense) -> None:
        design, summary = self._design, self._summary
        centres = self._scouted.centres or Centres.fit(points, outlines, values_to_send(design) // design.values)
        entries = score(points, outlines, design.unit_of(points.rows), centres)
        offered = np.arange(len(points))
        if not design.keeps_all:
            # A batch offers its even share of the witnesses, and room for chance. More would mostly be copied in vain.
            share = design.witnesses * len(points) / design.rows
            offered = most_extreme(entries, math.ceil(share + 2 * math.sqrt(share) + 1))
            offered = offered[may_enter(entries[offered], self._hints.score_limits)]
        sampled = np.flatnonzero(design.lots(points.rows) < self._rules.sample_share)
        summary.entries = np.concatenate([summary.entries, entries[offered]])
        summary.sampled = np.concatenate([summary.sampled, points.rows[sampled]])
        wanted = np.union1d(offered, sampled)
        if len(wanted) and points.is_held and summary.kept_bytes < self._hints.room_to_keep:
            self._parts.append(part := points.copy_of(wanted))
            summary.kept_rows = np.concatenate([summary.kept_rows, part.rows])
            summary.kept_bytes += part.nbytes


def _series(design: Design, batch: range, rows: Dense, outlines: Dense) -> Iterator[range]:
    """The batch's units in which rows resemble those that follow them, as in a time series.

    There the worst pair is often one of neighbours, whatever their scores. Elsewhere neighbours are just random pairs.
    A few rows of each unit are probed: is the nearest of the next rows much nearer than that of as many distant rows?
    """
    window = min(_PROBED_ROWS, len(rows) // 4)
    probes, votes = np.arange(0, len(rows), max(window // 2, 1)), np.ones(1)
    if window > 1:
        lags = np.add.outer([1, min(3 * window, (len(rows) - window) // 2)], np.arange(window)).ravel()
        i, held = np.repeat(probes, len(lags)), HeldRows(outlines)
        gaps = distances(held, held, i, (i + np.tile(lags, len(probes))) % len(rows), quick=True)
        near, far = gaps.reshape(-1, 2, window).min(axis=2).T
        votes = (near < far / 2).astype(int) - (far < near / 2)
    for unit in spans(len(batch), design.unit_rows):
        inside = (rows[probes] - batch.start) // design.unit_rows == unit.start // design.unit_rows
        if 3 * (inside * votes).sum() >= inside.sum():
            yield batch[unit.start : unit.stop]


def _anchor_pairs(design: Design, rows: Dense, anchors: Dense) -> tuple[Dense, Dense]:
    """Without the pairs of neighbours, those that a row draws twice, and those that the anchor draws in its turn."""
    picked = np.sort(design.anchors_of(rows))
    is_new = (np.diff(picked, prepend=-1) != 0).ravel()
    present, j = find_sorted(anchors, picked.ravel()[is_new])
    i = np.repeat(np.arange(len(rows)), picked.shape[1])[is_new][present]
    row, anchor = rows[i], anchors[j]
    is_returned = (design.anchors_of(anchors)[j] == row[:, None]).any(axis=1) & (anchor < row)
    kept = (row != anchor) & ~is_returned & ~design.are_neighbours(row, anchor)
    return i[kept], j[kept]


class StreamListener:
    """Listens to a scan, and cuts it into batches. After each strip it must be told the same rows of the target."""

    def __init__(self, rules: Rules, scouted: Scouted, hints: Hints, source: Source, rows: range) -> None:
        self._rules, self._columns = rules, source.columns
        self._examiner = _Examiner(rules, scouted, hints, rows) if rules.batches_fit else None
        self._batches = rules.design.batches(rows)
        self._batch: range | None = None
        self._pieces: list[tuple[Block, Block, Dense]] = []
        self._buffers: dict[str, Dense] = {}

    @property
    def is_listening(self) -> bool:
        return self._examiner is not None

    def add(self, tile: CleanTile) -> None:
        height, width = tile.values.shape
        if self._examiner is None:
            return
        if tile.column == 0:
            self._top, self.strip, self._gaps = tile.row, tile.values, np.zeros(height, np.int64)
        self._gaps += tile.non_finite
        if width < self._columns:
            if height * self._columns * tile.values.dtype.itemsize > self._rules.room:
                self._examiner = None
                return
            self.strip = self._buffer("strip", (height, self._columns), tile.values.dtype)
            self.strip[:, tile.column : tile.column + width] = tile.values

    def projected(self, values: Block) -> None:
        """`values` are the last strip's rows as they are stored."""
        if self._examiner is None:
            return
        is_kept = ~is_skipped(self._rules.non_finite, self._gaps)
        if first_non_finite(values) is not None and zero_non_finite(values)[1][is_kept].any():
            self._examiner = None  # The rows are read again, and that reading says which array is at fault.
            return
        row, stop = self._top, self._top + len(is_kept)
        while row < stop:
            batch = self._batch = self._batch or next(self._batches)
            piece = range(row, min(batch.stop, stop))
            inside = slice(piece.start - self._top, piece.stop - self._top)
            source, target = (
                block[inside] if piece == batch else self._carried(name, block[inside], piece, batch)
                for name, block in (("source", self.strip), ("target", values))
            )
            self._pieces.append((source, target, is_kept[inside]))
            if piece.stop == batch.stop:
                self._examiner.examine(batch, self._points(batch))
                self._batch, self._pieces = None, []
            row = piece.stop

    def finish(self) -> tuple[Summary, Kept | None]:
        return (Summary(range(0)), None) if self._examiner is None else self._examiner.finish()

    def _carried(self, name: str, block: Block, piece: range, batch: range) -> Block:
        """A copy that outlives the tile. For dense rows, it is the whole batch so far."""
        if not isinstance(block, np.ndarray):
            return block.copy()
        buffer = self._buffer(name, (len(batch), block.shape[1]), block.dtype)
        buffer[piece.start - batch.start : piece.stop - batch.start] = block
        return buffer

    def _buffer(self, name: str, shape: tuple[int, int], dtype: np.dtype[Any]) -> Dense:
        if name not in self._buffers or len(self._buffers[name]) < shape[0]:
            self._buffers[name] = np.empty(shape, dtype)
        return self._buffers[name][: shape[0]]

    def _points(self, batch: range) -> Points:
        *sides, are_kept = zip(*self._pieces, strict=True)
        blocks = [
            parts[-1] if isinstance(parts[-1], np.ndarray) else scipy.sparse.vstack(parts, format="csr")
            for parts in sides
        ]
        return Points.held(np.arange(batch.start, batch.stop), *blocks).take(np.flatnonzero(np.concatenate(are_kept)))


def read_and_examine(
    selection: Selection, rows: range, rules: Rules, scouted: Scouted, hints: Hints
) -> tuple[tuple[float, Summary], Kept | None]:
    """The pass without a projection. `selection` reaches all `rows`. The number is that of the source rows decoded."""
    selection = selection.counted()
    source = selection.source.source
    listener, target = StreamListener(rules, scouted, hints, source, rows), _TargetStrips(selection, rows)
    if listener.is_listening:
        selection.source.note_read(rows)
        for tile in scan(RowReader(source, rules.non_finite), rows, [listener]):
            if tile.column + tile.values.shape[1] == source.columns:
                listener.projected(target.strip(range(tile.row, tile.row + tile.values.shape[0]), listener.strip))
            if not listener.is_listening:
                break
    summary, kept = listener.finish()
    if not listener.is_listening:
        # Rows that are too wide to hold give the same result, from several readings of each batch.
        examiner = _Examiner(rules, scouted, hints, rows)
        for batch in rules.design.batches(rows):
            # One piece of the columns is still held while the next is read, so each gets half of the room.
            chosen = selection._replace(rows=np.arange(batch.start, batch.stop), room=selection.room // 2)
            chosen = chosen.without_gaps() if rules.non_finite == "skip" else chosen
            examiner.examine(batch, chosen.open() if len(chosen.rows) else None)
        summary, kept = examiner.finish()
    return (selection.source.count.total, summary), kept


@runtime_checkable
class _Unwritten(Protocol):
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
        if isinstance(self._target, _Unwritten):
            return self._target.image_of(source_rows)
        if self._block is None or rows.stop > self._held.stop:
            stop = min(rows.stop + -rows.stop % self._target.chunk_rows, rows.start + self._most_rows, self._stop)
            self._held = range(rows.start, max(stop, rows.stop))
            self._block = RowReader(self._target, searches=False).read(self._held).values
        return self._block[rows.start - self._held.start : rows.stop - self._held.start]
