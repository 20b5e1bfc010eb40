"""How a budget of pairs is spent. It follows from the shapes and the seed, so any task can ask about any pair.

docs/internals/stream.md has the measurement behind each number.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.rows import even_height, ranges_to_indices, spans
from daskjl.distortion.sampling import lottery
from daskjl.operations.partition import choose_band_rows
from daskjl.operations.verify.comparison import values_per_row
from daskjl.operations.verify.settings import SAMPLE_PER_ROOT, UNIT_ROWS, pair_count, usual_witnesses
from daskjl.operations.verify.stream.near_duplicates import MOST_SKETCHES, SKETCH
from daskjl.sources.source import Source

# A batch has about 40 MB of float32, within these limits.
_BATCH_VALUES = 10_000_000
_LEAST_BATCH_ROWS, _MOST_BATCH_ROWS = 64, 4096

MOST_RANKED_WITNESSES = 2048
"""Up to this many witnesses, a budget that is too small for all their pairs goes to the most promising ones."""

# Shares of a task's memory: for the batch at hand, and for the rows that the task keeps.
BATCH_SHARE, KEPT_SHARE = 0.45, 0.35

# For each row of a batch: its outline, its distances to the centres, and its pairs.
_WORK_PER_ROW = 3000


@dataclass(frozen=True)
class Design:
    """A band is cut into *batches*, whose rows are in memory together, and a batch into *units*."""

    rows: int
    k: int
    values: int
    """Those of one row, in source and target together."""

    band_rows: int
    batch_rows: int
    unit_rows: int
    seed: int
    budget: int

    reach: int
    """In a unit that is a series, two rows are paired if they are at most this far apart."""

    picks: int
    """How many of the anchors each row is paired with."""

    witnesses: int

    ranks_pairs: bool
    """Whether the budget is too small for all pairs of the witnesses, and goes to the most promising ones."""

    fresh: Dense = field(default_factory=lambda: np.zeros(0, np.int64))
    """The edges of the runs of rows that this pass reads. The cache covers the others."""

    anchors: Dense = field(default_factory=lambda: np.zeros(0, np.int64))
    """Rows that were drawn uniformly, with replacement."""

    series: Dense = field(default_factory=lambda: np.zeros(0, np.int64))
    """The edges of the units in which a row resembles its neighbours more than other rows. The pass finds them."""

    keeps_all: bool = False
    """Whether every fresh row meets the witnesses, whatever its scores."""

    @classmethod
    def of(cls, source: Source, k: int, band_rows: int | None, budget: int, seed: int, rows: int = 0) -> "Design":
        """Without `band_rows`, nothing depends on how the source is chunked. `rows` replaces the source's number."""
        rows, values = rows or source.rows, values_per_row(source) + k
        most = min(max(_BATCH_VALUES // values, _LEAST_BATCH_ROWS), _MOST_BATCH_ROWS)
        batch_rows = even_height(band_rows, most) if band_rows else most
        if band_rows and most // 2 < source.chunk_rows <= most:
            batch_rows = source.chunk_rows  # the decoded chunk is then used where it lies
        unit_rows, per_row = even_height(batch_rows, UNIT_ROWS), budget / rows
        reach = unit_rows if per_row >= unit_rows else max(int(per_row / 6), 1)
        sampled = min(SAMPLE_PER_ROOT * math.isqrt(rows), math.isqrt(budget // 2))
        affordable = max(rows_for(budget - rows * (min(reach, unit_rows // 2) + 2)) - sampled, 1)
        most_kept = rows // 2 if band_rows else rows  # A search may read rows again, so it can rank them all.
        ranked = min(6 * affordable, MOST_RANKED_WITNESSES, usual_witnesses(rows, values), most_kept)
        return cls(
            rows=rows,
            k=k,
            values=values,
            band_rows=band_rows or batch_rows,
            batch_rows=batch_rows,
            unit_rows=unit_rows,
            seed=seed,
            budget=budget,
            reach=reach,
            picks=1 if per_row < 32 else 2,
            witnesses=max(affordable, ranked),
            ranks_pairs=ranked > 1.1 * affordable,
        )

    def batches(self, rows: range) -> Iterator[range]:
        start = rows.start
        while start < rows.stop:
            band_stop = start - start % self.band_rows + self.band_rows
            stop = min(start - start % self.band_rows % self.batch_rows + self.batch_rows, band_stop, rows.stop)
            yield range(start, stop)
            start = stop

    def unit_of(self, rows: Dense) -> Dense:
        """The first row of each row's unit."""
        starts: Dense = rows - rows % self.band_rows % self.batch_rows % self.unit_rows
        return starts

    def is_fresh(self, rows: Dense) -> Dense:
        return lie_in(self.fresh, rows)

    @property
    def fresh_rows(self) -> int:
        return int(self.fresh[1::2].sum() - self.fresh[::2].sum())

    def sample_share(self, rows: int) -> float:
        """Of that many rows that take part. The sample's pairs stay under a quarter of the budget."""
        return min(SAMPLE_PER_ROOT * math.sqrt(rows), 0.8 * self.most_sampled) / max(rows, 1)

    @property
    def most_sampled(self) -> int:
        return math.isqrt(self.budget // 2)

    def lots(self, rows: Dense) -> Dense:
        """A row is sampled if its lot is below the sample's share. The lot is the same on every night."""
        return lottery(rows, self.seed)

    def rows_with_lots(self, runs: list[range], low: float, high: float) -> Dense:
        numbers = (run.start + np.arange(span.start, span.stop) for run in runs for span in spans(len(run), 2**18))
        return np.concatenate([rows[((lots := self.lots(rows)) >= low) & (lots < high)] for rows in numbers])

    def anchors_of(self, rows: Dense) -> Dense:
        """A line for each row, with the anchors that it picks."""
        if not len(self.anchors):
            return np.zeros((len(rows), 0), np.int64)
        draws = np.column_stack([lottery(rows, self.seed, 1 + pick) for pick in range(self.picks)])
        picked: Dense = self.anchors[(draws * len(self.anchors)).astype(np.int64)]
        return picked

    def are_neighbours(self, i: Dense, j: Dense) -> Dense:
        """Whether the pass pairs these fresh rows for being stored near each other."""
        apart = np.abs(i - j)
        in_series = (apart <= self.reach) & (self.unit_of(i) == self.unit_of(j)) & lie_in(self.series, i)
        are_near: Dense = (apart == 1) | in_series
        return are_near

    def are_paired(self, i: Dense, j: Dense) -> Dense:
        """Whether the pass pairs these rows, for any reason."""
        picked = (self.anchors_of(i) == j[:, None]).any(axis=1) | (self.anchors_of(j) == i[:, None]).any(axis=1)
        are_paired: Dense = (self.are_neighbours(i, j) | picked) & self.is_fresh(i) & self.is_fresh(j)
        return are_paired

    def known_pairs(self, left: Dense, right: Dense, listed: Dense) -> Dense:
        """The positions of the pairs between two sets of rows that the pass has checked, or that are `listed`.

        `listed` has two lines of row numbers, and the result two lines of positions, as the engine takes them.
        """
        reach = np.where(lie_in(self.series, left), self.reach, 1)
        first, last = np.searchsorted(right, left - reach), np.searchsorted(right, left + reach, "right")
        near = np.repeat(left, last - first), right[ranges_to_indices(first, last - first)]
        both = np.concatenate([left, right])
        picked = self.anchors_of(both)
        i, j = np.hstack([near, [np.repeat(both, picked.shape[1]), picked.ravel()]])
        return positions_of(np.hstack([np.array([i, j])[:, self.are_paired(i, j)], listed]), left, right)

    def batch_memory(self, source: Source, row_bytes: float) -> int:
        """To hold a batch, its rows that are not skipped, and a strip that comes in several tiles."""
        is_tiled = not source.sparse and source.chunk_columns < source.columns
        strip = source.strip_rows(max(source.chunk_rows, self.batch_rows)) if is_tiled else 0
        return int(self.batch_rows * _WORK_PER_ROW + (2 * self.batch_rows + strip) * row_bytes)


def edges_of(runs: list[range]) -> Dense:
    """The starts and stops, in turn, of sorted runs of rows."""
    return np.array([(run.start, run.stop) for run in runs], np.int64).ravel()


def lie_in(edges: Dense, rows: Dense) -> Dense:
    return np.asarray(np.searchsorted(edges, rows, side="right") % 2 == 1)


def positions_of(pairs: Dense, left: Dense, right: Dense) -> Dense:
    """Of the distinct pairs of row numbers that join the two sets, in either order. Within one set, i < j."""
    first, second = np.sort(pairs, axis=0) if left is right else np.hstack([pairs, pairs[::-1]])
    joins = np.isin(first, left) & np.isin(second, right) & (first != second)
    numbers = distinct(np.searchsorted(left, first[joins]) * len(right) + np.searchsorted(right, second[joins]))
    return np.array(np.divmod(numbers, max(len(right), 1)))


def distinct(numbers: Dense) -> Dense:
    """Like `np.unique`, for numbers that are not negative. NumPy's hash table is far slower on millions of them."""
    numbers = np.sort(numbers)
    return np.asarray(numbers[np.diff(numbers, prepend=-1) != 0])


def rows_for(pairs: int) -> int:
    """The most rows that have no more pairs than this."""
    rows = math.isqrt(2 * max(pairs, 0)) + 1
    return rows - (pair_count(rows) > pairs)


def row_bytes(source: Source, k: int) -> float:
    """In both arrays. The target's values are taken to be as wide as the source's, and float32 at least."""
    return source.nbytes / source.rows + k * max(source.dtype.itemsize, 4)


def stream_memory(source: Source, k: int, dtype: np.dtype[Any], budget: int) -> tuple[int, int]:
    """Bytes for each task, and for what all workers together keep. With less, rows are read again."""
    design = Design.of(source, k, choose_band_rows(source, k, dtype, source.rows), budget, 0)
    size = row_bytes(source, k)
    # The pass keeps about twice as many rows as become witnesses, and a sketch of each row.
    rows = min(2 * design.witnesses + design.sample_share(source.rows) * source.rows, source.rows)
    sketches = SKETCH.itemsize * min(source.rows, MOST_SKETCHES)
    return int(design.batch_memory(source, size) + min(40e6, 300 * size)), int(rows * size + sketches)
