"""How a budget of pairs is spent. It follows from the shapes and the seed, so any task can ask about any pair."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.rows import ranges_to_indices
from daskjl.distortion.sampling import scramble

RUN_ROWS = 256
"""Neighbouring rows that are measured about their own mean."""

LAGS = (*range(1, 13), 14, 16, 18, 20, 23, 26, 30, 35, 40, 48, 56, 64, 80, 96)

_LEAST_PAIRS_PER_ROW, _MOST_PAIRS_PER_ROW = 40, 200
_FEW_ROWS = 40_000

_UNIT_VALUES = 2**23
_LEAST_UNIT_ROWS, _MOST_UNIT_ROWS = 64, 4096

# Each of these three is so many times the square root of the number of rows.
_SAMPLED = 3
_LEAST_DEPTH, _MOST_DEPTH = 5, 24
_SKETCHED = 4096

# Narrow rows are cheap to hold, so their lists are as deep as this allows.
_LIST_VALUES = 2**24


@dataclass(frozen=True)
class Design:
    rows: int
    band_rows: int

    unit_rows: int
    """A band is cut into units, whose rows are in memory together."""

    seed: int
    budget: int

    picks: int
    """Anchors that each row is paired with."""

    lags: int
    """How many of LAGS are checked where neighbouring rows are alike. The first always is."""

    run_limit: int
    """Two rows of a run are paired if their ranks in it multiply to at most this."""

    sample_share: float
    most_sampled: int
    sketch_share: float

    depth: int
    """How many of the most stretched rows each score keeps."""

    shrunk_share: float
    """Of the depth and the pairs, for shrunk rows. Stretching is the longer tail, the more so the smaller k is."""

    anchors: Dense = field(default_factory=lambda: np.zeros(0, np.int64))
    """Rows that were drawn with replacement."""

    @classmethod
    def of(cls, rows: int, row_values: int, k: int, band_rows: int, budget: int, seed: int) -> "Design":
        root, per_row = math.sqrt(rows), budget / rows
        most_rows = min(max(_UNIT_VALUES // row_values * 5 // 4, _LEAST_UNIT_ROWS), _MOST_UNIT_ROWS)
        unit_rows = -(-band_rows // -(-band_rows // most_rows))
        most_sampled = math.isqrt(budget // 2)
        # Room for six standard deviations, so that the cap never decides.
        sampled = min(_SAMPLED * root, max((math.sqrt(most_sampled + 9) - 3) ** 2, most_sampled / 2))
        depth = max(_LIST_VALUES / row_values / root, _LEAST_DEPTH * math.sqrt(max(per_row / 200, 1)))
        return cls(
            rows=rows,
            band_rows=band_rows,
            unit_rows=unit_rows,
            seed=seed,
            budget=budget,
            picks=1 if per_row < 32 else 2,
            lags=min(max(int(per_row / 6), 1), len(LAGS)),
            run_limit=_run_limit(min(unit_rows, RUN_ROWS), min(per_row / 20, 6 if row_values < 4096 else 2)),
            sample_share=sampled / rows,
            most_sampled=most_sampled,
            sketch_share=min(_SKETCHED / root, 1),
            depth=math.ceil(min(depth, _MOST_DEPTH * math.sqrt(per_row / 200)) * root),
            shrunk_share=min(0.12 + math.sqrt(k) / 500, 0.4),
        )

    def units(self, rows: range) -> Iterator[range]:
        """`rows` are whole bands."""
        for band in range(rows.start, rows.stop, self.band_rows):
            stop = min(band + self.band_rows, rows.stop)
            yield from (range(top, min(top + self.unit_rows, stop)) for top in range(band, stop, self.unit_rows))

    def unit_start(self, rows: Dense) -> Dense:
        starts: Dense = rows - rows % self.band_rows % self.unit_rows
        return starts

    def run_start(self, rows: Dense) -> Dense:
        starts: Dense = rows - (rows - self.unit_start(rows)) % RUN_ROWS
        return starts

    def lottery(self, rows: Dense, draw: int = 0) -> Dense:
        """A uniform number in [0, 1) for each row, the same on every night."""
        key = np.random.SeedSequence([self.seed, draw]).generate_state(1, np.uint64)
        return (scramble(scramble(rows.astype(np.uint64) + key)) >> np.uint64(11)) * 2.0**-53

    def is_sampled(self, rows: Dense) -> Dense:
        return self.lottery(rows) < self.sample_share

    def anchors_of(self, rows: Dense) -> Dense:
        """A line for each row, with the anchors that it picks."""
        if not len(self.anchors):
            return np.zeros((len(rows), 0), np.int64)
        draws = np.column_stack([self.lottery(rows, 1 + pick) for pick in range(self.picks)])
        picked: Dense = self.anchors[(draws * len(self.anchors)).astype(np.int64)]
        return picked

    def are_local(self, i: Dense, j: Dense, first_marks: Dense, second_marks: Dense) -> Dense:
        """Whether the pass pairs these rows for being near each other.

        A row's mark is its rank in its run, negative where neighbouring rows are alike, and 0 if the cache stood in.
        """
        lag, ranks = np.abs(i - j), first_marks.astype(np.int64) * second_marks
        lagged = (first_marks < 0) & (self.unit_start(i) == self.unit_start(j)) & np.isin(lag, LAGS[: self.lags])
        ranked = (self.run_start(i) == self.run_start(j)) & (ranks <= self.run_limit)
        local: Dense = (ranks != 0) & ((lag == 1) | lagged | ranked)
        return local

    def following(self, rows: Dense, others: Dense) -> tuple[Dense, Dense]:
        """Positions of the pairs in which the other row comes soon enough after the first to be local."""
        starts = np.searchsorted(others, rows, side="right")
        counts = np.searchsorted(others, rows + RUN_ROWS) - starts
        return np.repeat(np.arange(len(rows)), counts), ranges_to_indices(starts, counts)

    def are_checked(self, i: Dense, j: Dense, first_marks: Dense, second_marks: Dense) -> Dense:
        """Whether the pass pairs these rows for any reason."""
        checked = self.are_local(i, j, first_marks, second_marks)
        for row, other, marks in ((i, j, first_marks), (j, i, second_marks)):
            checked |= (marks != 0) & (self.anchors_of(row) == other[:, None]).any(axis=1)
        return checked


def usual_budget(rows: int) -> int:
    """The more rows, the more the worst pair stands out, and the fewer pairs a row find it."""
    return int(
        rows * min(max(_MOST_PAIRS_PER_ROW * (_FEW_ROWS / rows) ** 0.4, _LEAST_PAIRS_PER_ROW), _MOST_PAIRS_PER_ROW)
    )


def rank_pairs(rows: int, limit: int) -> tuple[Dense, Dense]:
    """The pairs of ranks, from 1 to `rows`, whose product is at most `limit`: the greater rank, and the lesser."""
    ranks = np.arange(1, rows + 1)
    partners = np.minimum(limit // ranks, ranks - 1)
    return np.repeat(ranks, partners), ranges_to_indices(np.ones(rows, np.int64), partners)


def _run_limit(rows: int, per_row: float) -> int:
    products = np.sort(np.multiply(*rank_pairs(rows, rows**2)))
    return int(products[int(per_row * rows)]) - 1 if int(per_row * rows) < len(products) else rows**2
