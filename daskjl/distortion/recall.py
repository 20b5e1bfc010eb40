"""The nearest rows of some queries, among rows that come band by band; and an interval for their mean recall."""

from dataclasses import dataclass, field, replace

import numpy as np

from daskjl.arrays import Dense
from daskjl.checks import check_deadline
from daskjl.distortion.all_pairs import TOLERANCE, Distances
from daskjl.distortion.differences import QUICK_TOLERANCE, distances
from daskjl.distortion.engine import can_screen, encode, tile_rows
from daskjl.distortion.rows import Rows, spans
from daskjl.distortion.screen import TILE, Screen

NEIGHBOUR = np.dtype([("query", np.int64), ("row", np.int64), ("distance", np.float64), ("before", np.float64)])
"""`distance` is squared. `before` is free for the caller, and travels with the record."""

# With more of a tile's pairs in doubt than this, matrix products cost less than the pairs' differences.
_MOST_IN_DOUBT = 0.25
_STAKES = np.geomspace(0.02, 0.98, 10)


@dataclass(frozen=True)
class Nearest:
    """The `count` nearest rows of each query, so far. Sets of them add up exactly, in any order."""

    queries: int
    count: int
    found: Dense = field(default_factory=lambda: np.zeros(0, NEIGHBOUR))
    """By query, and then the nearest first; of rows at one distance, the earlier."""

    def __add__(self, other: "Nearest") -> "Nearest":
        return self.with_records(other.found)

    def with_records(self, records: Dense) -> "Nearest":
        joined = np.concatenate([self.found, records])
        ordered = joined[np.lexsort((joined["row"], joined["distance"], joined["query"]))]
        return replace(self, found=ordered[_ranks(ordered) < self.count])

    def limits(self) -> Dense:
        """Each query's squared distance to its last neighbour; infinite while it lacks some."""
        limits, last = np.full(self.queries, np.inf), self.found[_ranks(self.found) == self.count - 1]
        limits[last["query"]] = last["distance"]
        return limits


def find_nearest(
    queries: Rows, others: Rows, numbers: Dense, count: int, limits: Dense, room: int, own: Dense | None = None
) -> Nearest:
    """The nearest of `others`, whose row numbers are `numbers`, by float64 differences. It works in `room` bytes.

    Rows beyond a query's limit are known not to be among its nearest. `own` is each query's own row, which is left out.
    """
    nearest, size = Nearest(queries.count, count), tile_rows(room, queries)
    codes = encode(queries, others) if size >= TILE and can_screen(room, queries, others) else None
    screen, start = Screen(size**2 * (codes is not None)), 0
    while start < others.count:
        check_deadline()
        # Until a query has a limit, every row is in doubt. So the tiles start narrow, and double.
        width = size if codes is None or (np.isfinite(limits).all() and not start) else min(max(start, TILE), size)
        columns, found = range(start, min(start + width, others.count)), []
        for rows in spans(queries.count, size):
            doubts = None if codes is None else screen.near(codes[0], codes[1], rows, columns, limits)
            if doubts is None or len(doubts.i) > _MOST_IN_DOUBT * len(rows) * len(columns):
                i, j = _contenders(queries, others, rows, columns, count + (own is not None), limits)
            else:
                is_near = distances(queries, others, *doubts[:2], quick=True) <= limits[doubts.i] * (
                    1 + QUICK_TOLERANCE
                )
                i, j = doubts.i[is_near], doubts.j[is_near]
            records = np.zeros(len(i), NEIGHBOUR)
            records["query"], records["row"], records["distance"] = i, numbers[j], distances(queries, others, i, j)
            found.append(records if own is None else records[own[i] != numbers[j]])
        if len(records := np.concatenate(found)):
            nearest = nearest.with_records(records)
            limits = np.minimum(limits, nearest.limits())
        start = columns.stop
    return nearest


def _contenders(
    queries: Rows, others: Rows, rows: range, columns: range, count: int, limits: Dense
) -> tuple[Dense, Dense]:
    """The pairs of one tile that may be among the nearest, from float64 products."""
    tile = queries.take(slice(rows.start, rows.stop)), others.take(slice(columns.start, columns.stop))
    rough, slack = Distances(*tile).values.reshape(len(rows), len(columns)), 1 + 4 * TOLERANCE
    near = rough <= slack * limits[rows.start : rows.stop, None]
    if len(crowded := np.flatnonzero(np.count_nonzero(near, axis=1) > count)):
        crowd = np.where(near[crowded], rough[crowded], np.inf)
        near[crowded] &= crowd <= slack * np.partition(crowd, count - 1, axis=1)[:, count - 1 : count]
        # A distance of 0 is exact, so of a query's many copies the first will do.
        near[crowded] &= (crowd > 0) | (np.cumsum(crowd == 0, axis=1) <= count)
    i, j = np.nonzero(near)
    return i + rows.start, j + columns.start


def _ranks(records: Dense) -> Dense:
    ranks: Dense = np.arange(len(records)) - np.searchsorted(records["query"], records["query"])
    return ranks


def mean_interval(shares: Dense, confidence: float) -> tuple[float, float]:
    """Holds the mean of any law on [0, 1] that `shares` were drawn from, even if their number was chosen on the way."""
    risk = (1 - confidence) / 2
    return _least_mean(shares, risk), 1 - _least_mean(1 - shares, risk)


def _least_mean(shares: Dense, risk: float) -> float:
    """The lower end of a betting confidence sequence.

    Bet, with several stakes, that the mean is above m. If it is m the game is fair, and by Ville's inequality the money
    grows to 1 / risk with probability `risk` at most. So each m at which it has grown that far is ruled out.
    """
    values, counts = np.unique(shares, return_counts=True)
    low, high = 0.0, float(shares.mean())
    while high - low > 1e-9:
        middle = (low + high) / 2
        growth = np.log1p(np.outer(_STAKES, values / middle - 1)) @ counts
        low, high = (middle, high) if np.logaddexp.reduce(growth) >= np.log(len(_STAKES) / risk) else (low, middle)
    return low
