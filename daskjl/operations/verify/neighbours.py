"""Recall over the whole corpus: every row streams past uniformly drawn queries."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.recall import Nearest, find_nearest, mean_interval, measure_pairs
from daskjl.distortion.rows import HeldRows, Points, Rows, side_by_side
from daskjl.distortion.sampling import around
from daskjl.operations.verify.anchors import Anchors
from daskjl.operations.verify.comparison import WORK_SHARE, Comparison
from daskjl.operations.verify.reading import Selection, opened
from daskjl.projection import Projection

T = TypeVar("T")

_FIRST_DRAWS = 1000
_MOST_DRAWS = 20_000
_HALF_WIDTH = 0.02

# Distances that single precision cannot tell apart are a tie, as in a sweep.
_TIE = 2.0**-23

# Of a task's memory, beside the anchors' share.
_QUERY_SHARE = 0.15


class Recall(NamedTuple):
    mean: float
    interval: tuple[float, float]
    queries: int


class NeighbourSearch:
    """Finds the `count` nearest rows of the queries in both arrays, in another's pass over all rows or in its own."""

    def __init__(
        self,
        comparison: Comparison,
        count: int,
        seed: int,
        metric: str = "euclidean",
        projection: Mapping[str, Any] | None = None,
    ) -> None:
        """In a target with `bits`, the queries are mapped by its `projection` and not rounded, as `nearest` does it."""
        self._comparison, self._count, self._inner = comparison, min(count, comparison.rows - 1), metric == "inner"
        self._projection = None
        if getattr(comparison.target, "codes", None) and projection and projection["method"] != "isometry":
            self._projection = projection if projection["d"] == comparison.source.columns else None
        self._generator = np.random.default_rng([seed, 2])
        self._anchors = Anchors(comparison, _QUERY_SHARE)
        self._draws = self._drawn(np.zeros(0, np.int64), _FIRST_DRAWS)
        self._recalls: dict[int, float] = {}

    def alongside(self, function: Callable[..., T], jobs: Iterable[tuple[Any, ...]]) -> Iterator[tuple[int, T]]:
        """Like `Comparison.map`, for jobs that begin with a Selection and cover each row once. It arrives opened.

        Serves as many queries as the workers can hold.
        """
        queries = self._anchors.in_turns(self._waiting())[0]
        self._anchors.hold(queries)
        in_source = in_target = Nearest(len(queries), self._count)
        handle = self._anchors.handle
        unrounded = self._projection and self._comparison.runner.keep(_projected, handle, self._projection)
        shared = handle, unrounded, self._count, self._inner, int(WORK_SHARE * self._comparison.memory)
        joined = ((*shared, (in_source.limits(), in_target.limits()), function, *job) for job in jobs)
        for position, (found, result) in self._comparison.map(_search_and_call, joined):
            in_source, in_target = in_source + found[0], in_target + found[1]
            yield position, result
        # A neighbour in the target is kept if it is, or ties with, one of those in the source.
        query = in_target.found["query"]
        reach = in_source.limits()[query]
        is_kept = in_target.found["before"] <= reach + _TIE * np.abs(reach)
        recalls = np.bincount(query[is_kept], minlength=len(queries)) / self._count
        self._recalls.update(zip(queries.tolist(), recalls.tolist(), strict=True))

    def recall(self, confidence: float) -> Recall:
        """Where the rows' recalls vary so much that the interval is wide, more queries take another pass."""
        first = self._estimate(confidence)
        half_width = (first.interval[1] - first.interval[0]) / 2
        if half_width <= 1.1 * _HALF_WIDTH:
            return first
        wanted = math.ceil(len(self._draws) * (half_width / _HALF_WIDTH) ** 2)
        self._draws = self._drawn(self._draws, min(wanted, _MOST_DRAWS))
        return self._estimate(confidence)

    def _estimate(self, confidence: float) -> Recall:
        comparison = self._comparison
        while len(self._waiting()):
            height = comparison.streaming_height(comparison.row_values, self._anchors.least_band_rows)
            jobs = ((comparison.select(rows),) for rows in comparison.bands(height))
            stage = comparison.runner.progress.stage("Finding neighbours", comparison.rows, nbytes=comparison.nbytes)
            with stage as advance:
                for _, rows in self.alongside(_row_count, jobs):
                    advance(rows)
        shares = np.array([self._recalls[row] for row in self._draws.tolist()])
        mean = float(shares.mean())
        interval = (mean, mean) if len(shares) == comparison.rows else mean_interval(shares, confidence)
        return Recall(mean, interval, len(self._recalls))

    def _drawn(self, draws: Dense, total: int) -> Dense:
        """Independent draws, so a row may come twice; or each row once, if there are no more than that."""
        rows, skipped = self._comparison.rows, self._comparison.skipped
        if total >= rows:
            return around(skipped, np.arange(rows))
        return np.concatenate([draws, around(skipped, self._generator.integers(rows, size=total - len(draws)))])

    def _waiting(self) -> Dense:
        return np.setdiff1d(self._draws, np.array(list(self._recalls), np.int64))


def _projected(held: Points | Selection, spec: Mapping[str, Any]) -> Rows:
    """The queries' source rows have been through the steps already, so only the matrix is left to apply."""
    transform, rows, dtype = Projection.from_dict(spec).transform, opened(held).source, np.dtype(np.float32)
    sums = transform.accumulator(rows.count, dtype)
    for block, _ in side_by_side(rows, rows):
        if not isinstance(block, np.ndarray):
            return HeldRows(transform.apply_sparse(block, dtype))
        sums.add(block)
    return HeldRows(sums.finish())


def _search_and_call(
    held: Points | Selection,
    unrounded: Rows | None,
    count: int,
    inner: bool,
    room: int,
    limits: tuple[Dense, Dense],
    function: Callable[..., T],
    selection: Selection,
    *rest: Any,
) -> tuple[list[Nearest], T]:
    queries, band = opened(held), selection.open()
    result = function(band, *rest)
    asked = queries.source, unrounded or queries.target
    found = [
        find_nearest(ours, theirs, band.rows, count, limit, room, inner=inner, own=queries.rows)
        for ours, theirs, limit in zip(asked, band.spaces, limits, strict=True)
    ]
    records = found[1].found
    pairs = records["query"], band.rows.searchsorted(records["row"])
    records["before"] = measure_pairs(queries.source, band.source, *pairs, inner)
    return found, result


def _row_count(band: Points) -> int:
    return len(band)
