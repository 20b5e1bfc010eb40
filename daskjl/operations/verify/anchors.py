"""Holding a few rows on the workers, in turns if they do not fit at once."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.rows import Points
from daskjl.operations.verify.comparison import ANCHOR_SHARE, Comparison
from daskjl.operations.verify.reading import Selection, rows_decoded

# About 100 MB of float32. It is not the workers' memory, because the pairs must be the same on any cluster.
_ANCHOR_VALUES = 24_000_000
_FEWEST, _MOST = 32, 4096

# With fewer in a turn, it is quicker for each task to read all anchors, a few columns at a time.
_FEWEST_IN_TURN = 4
_UNHELD_BAND_ROWS = 256


def usual_anchor_count(comparison: Comparison) -> int:
    return min(max(_ANCHOR_VALUES // comparison.row_values, _FEWEST), _MOST)


class Anchors:
    """Remembers the last turn, so that asking for the same rows again reads nothing."""

    def __init__(self, comparison: Comparison, share: float = ANCHOR_SHARE) -> None:
        """They may take that share of a task's memory."""
        self._comparison = comparison
        self._room = share * comparison.memory
        dense_row = sum(array.columns * array.dtype.itemsize for array in comparison.arrays if not array.sparse)
        self._held = _FEWEST_IN_TURN * dense_row <= self._room
        self._rows: Dense | None = None
        self._handle: Any = None

    @property
    def least_band_rows(self) -> int:
        return 1 if self._held else _UNHELD_BAND_ROWS

    def in_turns(self, rows: Dense) -> list[Dense]:
        sizes = self._comparison.row_bytes(rows) * self._held
        return np.split(rows, np.flatnonzero(np.diff(np.maximum(np.cumsum(sizes) - 1, 0) // self._room)) + 1)

    def hold(self, rows: Dense) -> None:
        if self._rows is None or not np.array_equal(rows, self._rows):
            self._rows = self._handle = None
            self._rows, self._handle = rows, self._gather(rows)

    def turns(self, rows: Dense) -> Iterator[int]:
        """Yields each turn's first position in `rows`, and holds that turn in `handle` meanwhile."""
        first = 0
        for turn in self.in_turns(rows):
            self.hold(turn)
            yield first
            first += len(turn)

    @property
    def handle(self) -> Any:
        """Arrives in a task as an argument for `opened`."""
        return self._handle

    def _gather(self, rows: Dense) -> Any:
        comparison, runner = self._comparison, self._comparison.runner
        if not self._held:
            return comparison.select(rows)
        bands = list(comparison.bands_of(rows, comparison.streaming_height(8)))
        with runner.progress.stage("Reading sampled rows", len(rows)) as advance:
            pieces = runner.keep_all(_read_whole, ((comparison.select(band),) for band in bands))
            for position, _ in runner.map(_arrived, ((piece,) for piece in pieces)):
                advance(len(bands[position]))
                comparison.source_rows.add(rows_decoded(comparison.source, bands[position]))
        # Waiting lets the pieces go before any more is read.
        handle = runner.keep(Points.joined, pieces)
        runner.gather(_arrived, [(handle,)])
        return handle


def _arrived(value: object) -> None:
    return None


def _read_whole(selection: Selection) -> Points:
    source, target = (reader.read(selection.rows).values for reader in (selection.source, selection.target))
    return Points.held(selection.rows, source, target)
